"""A Pyro model as a log density of one flat vector. It knows no variational family."""
