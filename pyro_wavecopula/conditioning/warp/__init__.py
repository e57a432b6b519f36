"""The learned monotone map that gives each effect its skew and its tails."""
