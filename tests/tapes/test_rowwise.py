import pytest
import torch

from pyro_wavecopula.tapes import routes
from pyro_wavecopula.tapes.native.library import interpreter
from pyro_wavecopula.tapes.rowwise import Rowwise


def whitened(rows):
    tril = torch.linalg.cholesky_ex(torch.diag_embed(rows.exp()) + 1)[0]
    return torch.linalg.solve_triangular(tril, rows[..., None], upper=False), tril[:, -1, -1].log()


@pytest.mark.parametrize(("width", "has_kernels"), [(4, True), (150, False)])
def test_results_and_gradients_are_the_functions_own(width, has_kernels, float64, monkeypatch):
    monkeypatch.setattr(routes, "KERNEL_PRICE", 0.0)
    rowwise = Rowwise(whitened)
    for size in (3, 3, 3, 1, 9):
        rows = torch.randn(size, width, requires_grad=True)
        found, expected = rowwise(rows), whitened(rows)
        torch.testing.assert_close(tuple(found), expected)
        weights = [torch.randn_like(result) for result in expected]
        torch.testing.assert_close(*(torch.autograd.grad(results, rows, weights) for results in (found, expected)))
    if interpreter().result():
        assert rowwise.forward.serves(2) == rowwise.backward.serves(2) == has_kernels
