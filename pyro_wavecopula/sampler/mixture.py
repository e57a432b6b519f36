"""A mixture of ellipsoids that is fitted to a cloud of points, to propose jumps between its parts."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

#: Proposals are Student's t with these degrees of freedom, so that their tails are longer than the cloud's.
DEGREES_OF_FREEDOM = 6
#: A mixture has at most so many components, and at least so many points for each component and coordinate.
MAX_COMPONENTS, _POINTS_PER_COORDINATE = 24, 20
#: A defensive component has this weight, and is this many times as wide as the whole mixture.
_WIDE_SHARE, _WIDENING = 0.1, 2.0


class Mixture(NamedTuple):
    """Component k has the weight exp(``log_weights[k]``), the centre ``means[k]`` and the covariance F Fᵀ."""

    log_weights: Tensor  # (components,)
    means: Tensor  # (components, dim)
    factors: Tensor  # Each lower triangular F: (components, dim, dim).

    def normal_terms(self, points: Tensor) -> Tensor:
        """The log of each Gaussian component's part of the density, of shape ``(components, points)``."""
        return self._log_heights() - 0.5 * (self._distances(points) + points.shape[1] * math.log(2 * math.pi))

    def log_prob(self, points: Tensor) -> Tensor:
        """The log density of :meth:`sample`."""
        dim, nu = points.shape[1], DEGREES_OF_FREEDOM
        constant = math.lgamma((nu + dim) / 2) - math.lgamma(nu / 2) - dim / 2 * math.log(nu * math.pi)
        return (self._log_heights() - (nu + dim) / 2 * (self._distances(points) / nu).log1p()).logsumexp(0) + constant

    def sample(self, count: int) -> tuple[Tensor, Tensor]:
        """Draws from Student-t components, as each one's centre and its offset from that centre."""
        chosen = torch.multinomial(self.log_weights.exp(), count, replacement=True)
        # Single precision is several times quicker to draw.
        shape = (count, self.means.shape[1] + DEGREES_OF_FREEDOM)
        noise = torch.randn(shape, dtype=torch.float32, device=self.means.device).to(self.means.dtype)
        normal, radial = noise.split([self.means.shape[1], DEGREES_OF_FREEDOM], 1)
        offsets = (self.factors[chosen] * normal[:, None]).sum(2)
        return self.means[chosen], offsets * radial.square().mean(1, keepdim=True).rsqrt()

    def defended(self) -> "Mixture":
        """With one more component that is wider than the whole, to reach tails that the cloud stops short of.

        That is a defensive mixture. Without it, a point seldom jumps beyond the narrow components, or back.
        """
        weights = self.log_weights.exp()
        mean = weights @ self.means
        roots = torch.cat([self.factors, (self.means - mean)[..., None]], 2) * weights.sqrt()[:, None, None]
        # The QR factorisation gives a root of the whole's covariance, however ill-conditioned that is.
        upper = torch.linalg.qr(roots.mT.flatten(0, 1), mode="r")[1]
        factor = _WIDENING * upper.T * upper.diagonal().sign()
        weights = torch.cat([(1 - _WIDE_SHARE) * weights, weights.new_tensor([_WIDE_SHARE])])
        return Mixture(weights.log(), torch.cat([self.means, mean[None]]), torch.cat([self.factors, factor[None]]))

    def _log_heights(self) -> Tensor:
        return (self.log_weights - self.factors.diagonal(dim1=1, dim2=2).log().sum(1))[:, None]

    def _distances(self, points: Tensor) -> Tensor:
        identity = torch.diag(torch.ones_like(self.means[0]))
        inverses = torch.linalg.solve_triangular(self.factors, identity, upper=False)
        return (inverses @ (points.T.contiguous() - self.means[..., None])).square_().sum(1)


def fit_mixture(points: Tensor, iterations: int = 12, most: int = MAX_COMPONENTS) -> Mixture:
    """By the EM algorithm for Gaussians, from the k-means++ start of Arthur and Vassilvitskii (2007)."""
    count, dim = points.shape
    columns = points.T.contiguous()
    shares = _seeded_clusters(points, max(1, min(most, count // (_POINTS_PER_COORDINATE * dim))))
    ridge = (torch.finfo(points.dtype).eps * columns.var(1)).clamp(min=torch.finfo(points.dtype).tiny ** 0.5)
    for iteration in range(iterations):
        shares = shares[shares.sum(1) >= min(3, shares.sum(1).max().item())]
        sizes = shares.sum(1, keepdim=True)
        means = shares @ points / sizes
        centred = columns - means[..., None]
        scatter = (centred * shares[:, None]) @ centred.mT
        # One imaginary point with no correlation keeps a small component's covariance invertible.
        variances = scatter.diagonal(dim1=1, dim2=2) / sizes + ridge
        factors = torch.linalg.cholesky((scatter + torch.diag_embed(variances)) / (sizes[..., None] + 1))
        mixture = Mixture((sizes[:, 0] / sizes.sum()).log(), means, factors)
        if iteration + 1 < iterations:
            shares = mixture.normal_terms(points).softmax(0)
    return mixture


def _seeded_clusters(points: Tensor, clusters: int) -> Tensor:
    """Memberships ``(clusters, points)``, by the nearest of seeds that were each drawn far from the earlier ones."""
    columns = ((points - points.mean(0)) / points.std(0)).nan_to_num(0).T.contiguous()
    nearest = torch.ones_like(columns[0])
    distances: list[Tensor] = []
    for level in torch.rand(clusters, device="cpu").tolist():
        totals = nearest.cumsum(0)
        seed = torch.searchsorted(totals, level * totals[-1]).clamp(max=len(points) - 1)
        distances.append((columns - columns[:, seed, None]).square().sum(0))
        nearest = torch.minimum(nearest, distances[-1]) if len(distances) > 1 else distances[0]
    return torch.nn.functional.one_hot(torch.stack(distances, 1).argmin(1), clusters).T.to(points.dtype)
