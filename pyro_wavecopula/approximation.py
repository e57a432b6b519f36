"""The fitted approximation: the one value that the guide wraps, and that verdicts, outputs and files are made from.

A draw is made in :meth:`Approximation.draw`: noise → y by the family, y → z by the conditioning, and then
:meth:`Setup.values` takes z onto the sites' supports.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .conditioning.frame import Frame
from .errors import ModelError
from .family.joint import WaveletCopula
from .family.marginal import WaveletMarginal
from .family.whitened import Whitened
from .model.density import Density
from .model.joint import Joint
from .model.sites import Site, columns, difference
from .model.target import Target
from .tapes.batched import Batched
from .tapes.tape import Tape

_CHUNK_ELEMENTS = 2_000_000


@dataclass
class Setup:
    """The constants that give weights their meaning. The guide's first call fixes them, and they need no model.

    The family lives on y, and ``frame`` (or nothing) takes y to z, the model's flat unconstrained vector.
    """

    sites: list[Site]
    observed: list[str]
    constrainer: Tape
    dtype: torch.dtype
    common_scale: float  # See ``Joint``.
    family: Whitened
    frame: Frame | None
    note: str  # Which sites are conditioned, or why none are.
    rival: str | None  # A site in which the warm start came upon a second mode of like mass.
    options: list[Any]
    origin: Tensor  # A point,
    fingerprint: float | None  # and the log density there, by which to recognise the training data.

    def __post_init__(self) -> None:
        self.family.prepare()

    @property
    def dim(self) -> int:
        return len(self.family.loc)

    @property
    def chunk(self) -> int:
        """How many draws to make at a time."""
        return max(1, _CHUNK_ELEMENTS // (4 * self.dim + (self.frame.elements // 4 if self.frame else 0)))

    def target(self, joint: Joint, density: Density | None = None) -> Target:
        """The posterior of a model, which must have the sites that this setup was made for."""
        if change := difference(self.sites, joint.program.sites):
            raise ModelError(f"The guide was fitted to a different model, or to data of another shape: {change}.")
        joint.program.sites = self.sites
        return Target(joint, self.origin, self.observed, density)

    def initial_weights(self) -> Tensor:
        return torch.zeros(sum(self.family.sizes), dtype=self.dtype, device=self.origin.device)

    def noise(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        # torch draws float32 normals several times faster, but with tails cut at 5.8 SDs.
        dtype = torch.float32 if self.dim > 1000 else torch.float64
        return torch.randn(count, self.dim, dtype=dtype, device=self.origin.device, generator=generator).double()

    def to_model(self, y: Tensor, quickly: bool = False) -> tuple[Tensor, Tensor | float]:
        """z, and the log-determinant of the map.

        :param quickly: Whether the rounding may differ from call to call, as it may anyway for a gradient.
        """
        if self.frame is None:
            return y, 0.0
        z, log_det = self.frame.quickly(y) if quickly or y.requires_grad else self.frame(y)
        return z, log_det

    def from_model(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        """y, and the log-determinant of :meth:`to_model` there."""
        return self.frame.inverse(z.double()) if self.frame else (z.double(), 0.0)

    def constrain(self, z: Tensor) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """For rows of z, each site's values and each site's log Jacobian determinants."""
        results = self._constrainer(z.to(self.dtype))
        return results[: len(self.sites)], results[len(self.sites) :]

    def values(self, z: Tensor) -> dict[str, Tensor]:
        return {site.name: value for site, value in zip(self.sites, self.constrain(z)[0])}

    def is_conditioned(self, site: Site) -> bool:
        return self.frame is not None and site.name in self.frame.names

    def places(self, at: Tensor) -> Tensor:
        """The positions in y of these positions in z."""
        return self.frame.order[at] if self.frame else at

    @cached_property
    def _constrainer(self) -> Batched:
        return Batched(self.constrainer)


@dataclass(frozen=True, eq=False)
class Approximation:
    """A distribution over a model's latents. It is differentiable in ``weights``, which must not change meanwhile."""

    setup: Setup
    weights: Tensor

    @cached_property
    def family(self) -> WaveletCopula:
        return self.setup.family(self.weights)

    def draw(self, noise: Tensor, path_gradient: bool = False) -> tuple[Tensor, Tensor]:
        """From standard normal noise ``(count, dim)``: z ``(count, dim)`` and log q(z) ``(count,)``, in float64."""
        y, log_prob = self.family.from_noise(noise, path_gradient and self.setup.family.base == "normal")
        if self.setup.frame is None:
            return y, log_prob
        z, log_det = self.setup.to_model(y)
        return z, log_prob - log_det

    @torch.no_grad()
    def chunks(
        self, count: int, names: Sequence[str], generator: torch.Generator | None = None
    ) -> Iterator[dict[str, Tensor]]:
        """Draws of the named sites, a chunk at a time. The other sites are skipped unless these need them."""
        setup = self.setup
        wanted = [site for site in setup.sites if site.name in names]
        alone = len(wanted) < len(setup.sites) and not any(s.dependent or setup.is_conditioned(s) for s in wanted)
        at = columns(setup.sites, [site.name for site in wanted]).to(self.weights.device)
        places = setup.places(at)
        marginals = self.marginals(places) if alone else None
        outputs = [slot for site, slot in zip(setup.sites, setup.constrainer.outputs) if site.name in names]
        constrain = Batched(setup.constrainer.select(outputs))

        for first in range(0, count, setup.chunk):
            noise = setup.noise(min(setup.chunk, count - first), generator)
            if marginals is None:
                z = self.draw(noise)[0]
            else:
                z = torch.zeros_like(noise)
                z[:, at] = marginals.from_normal(self.family.copula.correlate(noise)[:, places])
            yield {site.name: value.clone() for site, value in zip(wanted, constrain(z.to(setup.dtype)))}

    def marginals(self, places: Tensor) -> WaveletMarginal:
        """The marginals at these positions in y."""
        whole = self.family.marginals
        options: dict[str, Any] = {"base": whole.base, "wavelet": whole.wavelet, "knots": whole.knots}
        return WaveletMarginal(
            whole.loc[places], whole.scale[places], whole.coefficients[places], validate_args=False, **options
        )


def gather(chunks: Iterator[dict[str, Tensor]], count: int) -> dict[str, Tensor]:
    """Join chunks of draws, without holding them twice."""
    joined: dict[str, Tensor] = {}
    first = 0
    for chunk in chunks:
        size = 0
        for name, value in chunk.items():
            if name not in joined:
                joined[name] = value.new_empty(count, *value.shape[1:])
            size = len(value)
            joined[name][first : first + size] = value
        first += size
    return joined
