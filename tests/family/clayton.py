"""The code map's example of a new copula: Clayton's, whose coordinates are tied in their lower tails."""

import torch

from pyro_wavecopula.family.copulas import Copula
from pyro_wavecopula.family.kinds import CopulaKind


class ClaytonCopula(Copula):
    """C(u) = (1 + Σ tⱼ)^(-1/θ), with tⱼ = uⱼ^(-θ) - 1. Coordinate j is drawn given those before it."""

    def __init__(self, theta, dim):
        self.theta = theta
        self.powers = 1 / theta + torch.arange(dim, device=theta.device)
        super().__init__(dim, theta.device, validate_args=False)

    def correlate(self, noise):
        growth = -torch.special.log_ndtr(noise) / self.powers  # Of log(1 + Σ t), at each coordinate.
        t = (growth.cumsum(-1) - growth).exp() * growth.expm1()
        return _normal_score(-t.log1p() / self.theta)

    def decorrelate(self, x):
        t = (-self.theta * torch.special.log_ndtr(x)).expm1()
        return _normal_score(-self.powers * (t / (1 + t.cumsum(-1) - t)).log1p())

    def log_density(self, x, noise):
        log_u = torch.special.log_ndtr(x)
        total = (-self.theta * log_u).expm1().sum(-1).log1p()
        constant = (self.theta * self.powers).log().sum()
        return constant - (1 + self.theta) * log_u.sum(-1) - (1 + self.powers[-1]) * total


class Clayton(CopulaKind):
    size = 1

    def build(self, scale, weights):
        return ClaytonCopula(weights[0].double().exp(), self.dim), self.start_sd * scale


def _normal_score(log_u):
    return torch.special.ndtri(log_u.exp())
