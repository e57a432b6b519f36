"""Draws, prediction, ArviZ and plots."""
