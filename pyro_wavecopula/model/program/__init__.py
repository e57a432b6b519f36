"""A model's sites, plates and data, and runs of it at chosen values."""
