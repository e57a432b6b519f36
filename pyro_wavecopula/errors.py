"""The package's warnings and errors."""

import torch

#: What a model raises at a point where it is not defined: by validation, its own checks, or ``math`` and ``linalg``.
REJECTIONS = (ValueError, ArithmeticError, AssertionError, torch.linalg.LinAlgError)


class PosteriorWarning(UserWarning):
    """The fitted posterior may not be the one that was asked for."""


class ModelError(ValueError):
    """The model or its data cannot be fitted as they stand."""


class Unsuitable(Exception):
    """The model does not lend itself to conditioning. The message says why."""
