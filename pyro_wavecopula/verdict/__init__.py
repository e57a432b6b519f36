"""Compares an approximation with its posterior, and gives the status."""
