"""Pyro's AutoGuide protocol around an approximation."""
