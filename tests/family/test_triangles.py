import pytest
import torch

from pyro_wavecopula.family import kinds, whitened
from pyro_wavecopula.family.factors import TriangleProduct, Triangular
from pyro_wavecopula.family.triangles import product_norms


@pytest.mark.parametrize("size", [5, 128, 201, 530])
@pytest.mark.parametrize("order", [1, 2])
def test_the_norms_and_their_derivatives_equal_the_full_products(size, order):
    fixed, varying = torch.randn(2, size, size, dtype=torch.float64)
    fixed, varying = fixed.tril(), varying.requires_grad_()
    found = product_norms(fixed, varying.tril()), (fixed @ varying.tril()).norm(dim=1)
    assert torch.allclose(*found)
    for left in range(order, 0, -1):
        weights = torch.randn_like(found[0])
        found = [torch.autograd.grad((each * weights).sum(), varying, create_graph=left > 1)[0] for each in found]
        assert torch.allclose(*found)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 2e-3)])
def test_chaining_changes_no_draw_density_or_gradient_of_an_ill_conditioned_family(monkeypatch, dtype, tolerance):
    dim = kinds.CHAINED
    tril = 1e-4 * torch.eye(dim, dtype=torch.float64)
    tril[:, 0] = 1  # Correlations of 1 - 1e-8.
    start = Triangular(torch.logspace(-6, 6, dim, dtype=torch.float64)[:, None] * tril)
    zeros, noise = torch.zeros(dim, dtype=torch.float64), torch.randn(7, dim, dtype=torch.float64)

    def run(chained):
        monkeypatch.setattr(kinds, "CHAINED", dim + (not chained))
        family = whitened.Whitened(zeros, start, 0, zeros + 1, 1.0, True, "gaussian", zeros[:0], "normal", "db2", 64)
        weights = 0.05 * torch.randn(sum(family.sizes), generator=torch.Generator().manual_seed(0), dtype=dtype)
        weights[2 * dim : sum(family.sizes[:3])] = 0  # Unlike shapes would undo such correlations.
        joint = family(weights.requires_grad_())
        assert isinstance(joint.copula.factor, TriangleProduct) == chained
        value, log_prob = joint.from_noise(noise)
        assert torch.allclose(joint.to_noise(value)[0], noise, atol=tolerance)
        white = start.solve(value)
        gradient = torch.autograd.grad((white.square().sum(1) / 2 + log_prob).mean(), weights)[0].split(family.sizes)
        return white, log_prob, gradient[0], gradient[1], gradient[3]

    for ours, plain in zip(run(True), run(False)):
        assert torch.allclose(ours, plain, atol=tolerance, rtol=tolerance)
