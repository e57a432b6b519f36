"""The variational family: wavelet marginals joined by a copula. It knows no model."""
