"""The package's warnings and errors."""


class PosteriorWarning(UserWarning):
    """The fitted posterior may not be the one that was asked for."""


class ModelError(ValueError):
    """The model or its data cannot be fitted as they stand."""


class Unsuitable(Exception):
    """The model does not lend itself to conditioning. The message says why."""
