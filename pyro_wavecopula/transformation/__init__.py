"""The parts of a Bayesian conditional transformation model (BCTM): P(Y <= y | x) = F(h(y) + shift(x)).

They are ordinary tensors and Pyro distributions, so they work with any of Pyro's inference methods.
"""

from .bases import bernstein, monotone_bernstein, smoothness_tril
from .distributions import TransformedContinuous, TransformedCount

__all__ = ["TransformedContinuous", "TransformedCount", "bernstein", "monotone_bernstein", "smoothness_tril"]
