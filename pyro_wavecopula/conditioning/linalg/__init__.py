"""Arrowhead, banded and low-rank precision matrices."""
