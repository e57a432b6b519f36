"""Runs a user's model in private, and leaves Pyro's global state and the model's own as they were."""
