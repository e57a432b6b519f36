"""Compares that density with the one that plain Pyro computes."""
