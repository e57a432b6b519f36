"""A model's log density on a batch of points, by the fastest route."""
