"""The BCTM's parts under their former names. New code should import ``pyro_wavecopula.transformation``."""

from pyro_wavecopula.transformation import TransformedCount, bernstein, monotone_bernstein, smoothness_tril
from pyro_wavecopula.transformation.baselines import normal_cdf

__all__ = ["TransformedCount", "bernstein", "monotone_bernstein", "normal_cdf", "smoothness_tril"]
