"""The package's warnings and errors."""

import torch

#: What a model raises at a point where it is not defined: by validation, its own checks, or ``math`` and ``linalg``.
REJECTIONS = (ValueError, ArithmeticError, AssertionError, torch.linalg.LinAlgError)


class PosteriorWarning(UserWarning):
    """The fitted posterior may not be the one that was asked for.

    To stop a script at the first such warning:

    >>> import warnings
    >>> import pyro, pyro.distributions as dist
    >>> from pyro_wavecopula import fit
    >>> def model():
    ...     pyro.sample("date", dist.Normal(2_460_000.0, 0.1))  # Too narrow for float32 at this size.
    >>> with warnings.catch_warnings(action="error", category=PosteriorWarning):
    ...     fit(model, seed=0, progress=False, max_steps=100)
    Traceback (most recent call last):
    pyro_wavecopula.errors.PosteriorWarning: ...rounding in float32 moves `date`...
    """


class ModelError(ValueError):
    """The model or its data cannot be fitted as they stand."""


class Unsuitable(Exception):
    """The model does not lend itself to conditioning. The message says why."""
