"""Wavelet-copula variational inference for Pyro."""

from .errors import PosteriorWarning
from .family.copulas import GaussianCopula, IndependenceCopula
from .family.joint import WaveletCopula
from .family.marginal import WaveletMarginal
from .fitting.fit import fit
from .fitting.result import Fit, load
from .guide.auto import AutoWaveletCopula
from .output.inference_data import to_arviz
from .verdict.check import check
from .verdict.diagnosis import Diagnosis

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
