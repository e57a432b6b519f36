"""Tensor programs recorded once, then replayed without the Python that made them. It knows no model."""
