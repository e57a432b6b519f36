"""Wavelet-copula variational inference for Pyro."""

from .errors import PosteriorWarning
from .family.copulas import GaussianCopula, IndependenceCopula
from .family.joint import WaveletCopula
from .family.marginal import WaveletMarginal
from .fitting.fit import fit
from .fitting.result import Fit, load
from .guide.auto import AutoWaveletCopula
from .report.diagnosis import Diagnosis, check
from .report.inference_data import to_arviz

__all__ = [
    "AutoWaveletCopula",
    "Diagnosis",
    "Fit",
    "GaussianCopula",
    "IndependenceCopula",
    "PosteriorWarning",
    "WaveletCopula",
    "WaveletMarginal",
    "check",
    "fit",
    "load",
    "to_arviz",
]
