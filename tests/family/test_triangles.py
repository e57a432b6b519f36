import pytest
import torch

from pyro_wavecopula.family.triangles import lower_product


@pytest.mark.parametrize("size", [5, 128, 201, 530])
def test_the_product_and_its_gradient_equal_the_full_ones(size):
    fixed, varying, weights = torch.randn(3, size, size, dtype=torch.float64)
    fixed, varying = fixed.tril(), varying.requires_grad_()
    products = lower_product(fixed, varying.tril()), fixed @ varying.tril()
    assert torch.allclose(*products)
    assert torch.allclose(*(torch.autograd.grad((product * weights).sum(), varying)[0] for product in products))
