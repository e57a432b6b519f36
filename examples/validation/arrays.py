"""Simulated NumPy data as model arguments."""

import torch


def reals(*arrays):
    """Tensors in torch's default dtype, which is also how Pyro likes its counts."""
    return tuple(torch.tensor(array, dtype=torch.get_default_dtype()) for array in arrays)


def indices(array):
    return torch.tensor(array, dtype=torch.long)
