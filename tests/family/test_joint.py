import pyro.distributions as dist
import pytest
import torch
from torch.autograd.functional import jacobian

from pyro_wavecopula import GaussianCopula, IndependenceCopula, WaveletCopula, WaveletMarginal
from pyro_wavecopula.family.factors import Bordered, Diagonal, LowRank, TriangleProduct, Triangular
from pyro_wavecopula.family.flow import Autoregression, Coupling, FlowCopula

pytestmark = pytest.mark.usefixtures("float64")
FACTORS = {
    "diagonal": lambda: Diagonal(torch.rand(5) + 0.5),
    "triangular": lambda: Triangular(torch.randn(5, 5).tril(-1) + torch.eye(5)),
    "chained": lambda: chained(FACTORS["triangular"](), FACTORS["triangular"]()),
    "low_rank": lambda: LowRank(torch.rand(5) + 0.5, torch.randn(5, 2), torch.randn(5, 2)),
    "bordered": lambda: Bordered(
        Triangular(torch.rand(2, 2).tril() + torch.eye(2)), torch.randn(3, 2), torch.rand(3) + 1
    ),
    "unloaded": lambda: Bordered(Diagonal(torch.rand(2) + 1), torch.zeros(3, 0), torch.rand(3) + 1),
}


def chained(outer, inner):
    return TriangleProduct(outer, inner, outer.marginal_sd(), outer.tril / outer.marginal_sd()[:, None])


def build(loc, log_coefficients, factor, bend=None, curve=None, base="normal"):
    marginals = WaveletMarginal(loc, loc.exp(), log_coefficients.exp(), base=base)
    if bend is None:
        return WaveletCopula(marginals, GaussianCopula(factor))
    leading = len(bend) // 3
    centre, unit = torch.linspace(0.1, -0.2, leading), torch.linspace(0.7, 1.4, leading)
    curve = (
        Autoregression(centre, unit, curve * torch.ones(leading, leading).triu(1).repeat(2, 2)) if leading > 1 else None
    )
    return FlowCopula(marginals, GaussianCopula(factor), Coupling(centre, unit, bend), curve)


def parameters(dim, leading=0):
    found = [0.2 * torch.randn(dim), 0.2 * torch.randn(dim, 9), 0.5 * torch.randn(dim, dim) + 2 * torch.eye(dim)]
    if leading:
        found.append(0.3 * torch.randn(3 * leading, dim - leading))
    if leading > 1:
        found.append(0.2 * torch.randn(2 * leading, 2 * leading))
    return [p.requires_grad_() for p in found]


@pytest.mark.parametrize("name", FACTORS)
def test_factor_agrees_with_its_dense_matrix(name):
    factor, x = FACTORS[name](), torch.randn(4, 5)
    matrix = factor.apply(torch.eye(5)).T
    assert torch.allclose(factor.apply(x, transposed=True), x @ matrix)
    assert torch.allclose(factor.solve(x) @ matrix.T, x)
    assert torch.allclose(factor.solve(x, transposed=True) @ matrix, x)
    assert torch.allclose(factor.log_det(), matrix.slogdet()[1])
    assert torch.allclose(factor.marginal_sd(), matrix.norm(dim=1))
    if not isinstance(factor, Bordered | TriangleProduct):
        assert torch.allclose(factor.conditional_sd(), (matrix @ matrix.T).inverse().diagonal().rsqrt())


def test_constant_coefficients_give_exactly_a_multivariate_normal():
    loc, tril = torch.randn(4), torch.randn(4, 4).tril(-1) + torch.diag(torch.rand(4) + 0.5)
    family = WaveletCopula(WaveletMarginal(loc, tril.norm(dim=1), torch.ones(33)), GaussianCopula(tril))
    normal, x = dist.MultivariateNormal(loc, scale_tril=tril), 6 * torch.randn(20, 4)
    assert torch.allclose(family.log_prob(x), normal.log_prob(x), rtol=1e-9)
    assert torch.allclose(family.sample((40_000,)).T.cov(), normal.covariance_matrix, atol=0.1, rtol=0.05)


@pytest.mark.parametrize("base", ["normal", "uniform"])
def test_joint_density_has_its_marginals(base):
    family = build(*parameters(2), base=base)
    reach = torch.linspace(-1, 1, 801)[:, None] * (7 if base == "normal" else 3.99999)
    first, second = (family.marginals.loc + reach * family.marginals.scale).detach().T
    margin = torch.trapezoid(family.log_prob(torch.cartesian_prod(first, second)).exp().view(801, 801), second)
    expected = family.marginals.log_prob(torch.stack([first, second], 1))[:, 0].exp()
    assert torch.allclose(margin[20:-20], expected[20:-20], atol=2e-3)
    assert torch.trapezoid(margin, first).item() == pytest.approx(1, abs=3e-3)


def test_copula_densities_match_closed_forms():
    u = torch.rand(10, 2)
    x, rho = torch.special.ndtri(u), 0.6
    joint = dist.MultivariateNormal(torch.zeros(2), torch.tensor([[1, rho], [rho, 1]])).log_prob(x)
    copula = GaussianCopula(torch.tensor([[5.0, 9.0], [3.0, 4.0]]))
    assert torch.allclose(copula.log_prob(u), joint - dist.Normal(0.0, 1.0).log_prob(x).sum(1))
    assert torch.special.ndtri(copula.sample((20_000,))).T.corrcoef()[0, 1].item() == pytest.approx(rho, abs=0.02)
    assert torch.equal(IndependenceCopula(2).log_prob(u), torch.zeros(10))


@pytest.mark.parametrize("leading", [0, 1, 4])
def test_one_pass_log_density_matches_the_autograd_jacobian_and_inverts(leading):
    family, noise = build(*parameters(6, leading)), torch.randn(1, 6)
    value, log_prob = family.from_noise(noise)
    matrix = jacobian(lambda e: family.from_noise(e[None])[0][0], noise[0])
    assert torch.allclose(log_prob, dist.Normal(0.0, 1.0).log_prob(noise).sum() - matrix.slogdet()[1])
    assert torch.allclose(family.log_prob(value), log_prob)
    assert torch.allclose(family.to_noise(value)[0], noise)


@pytest.mark.parametrize("leading", [0, 1, 4])
def test_path_gradient_is_that_of_the_density_with_its_parameters_held(leading):
    params, noise = parameters(6, leading), 2 * torch.randn(7, 6)
    value, log_prob = build(*params).from_noise(noise, path_gradient=True)
    held = build(*(p.detach() for p in params)).log_prob(value)
    for fast, slow in zip(*(torch.autograd.grad(x.sum(), params, retain_graph=True) for x in (log_prob, held))):
        assert torch.allclose(fast, slow, atol=1e-7)
