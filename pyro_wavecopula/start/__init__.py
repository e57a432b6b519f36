"""A log density in, a first approximation out."""
