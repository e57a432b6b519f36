"""``fit``: the optimiser, its stopping rule, and the result with its file."""
