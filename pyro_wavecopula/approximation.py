"""The fitted approximation: the one value that the guide wraps, and that verdicts, outputs and files are made from.

A draw is made in :meth:`Approximation.draw`: noise → y by the family, y → z by the conditioning, and then
:meth:`Setup.values` takes z onto the sites' supports.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, islice
from typing import Any

import torch
from torch import Tensor

from .conditioning.frame import Frame
from .cost import Cost
from .family.copulas import Copula
from .family.joint import WaveletCopula
from .family.leading import Leading, leading_part
from .family.marginal import WaveletMarginal
from .family.whitened import Whitened
from .model import changes
from .model.density.density import Density
from .model.density.joint import Joint
from .model.program.sites import Site, columns
from .model.sandbox.isolation import PROBE_SEED, seeded
from .model.sandbox.vectorise import rows_at_once
from .model.target import Target
from .tapes.batched import Batched
from .tapes.tape import Tape

#: Making a draw takes this many numbers in memory for each coordinate, and a gradient this many times as many as that.
_COPIES_IN_A_DRAW = 4
#: A guide's supports are compared with a model's this many SDs out on either side.
_SUPPORT_SDS = 4.0
#: A fitted model is described this many SDs out. A change that matters only further out touches 1% of the posterior.
_ELEMENT_SDS = 2.5
#: Beyond this many coordinates noise is float32, which torch draws several times faster, but cuts at 5.8 SDs.
_MAX_EXACT_NOISE = 1000
#: Sites can be drawn without the others if they are the smallest, and together hold at most this share of all.
_FEW_SHARE = 0.01
#: A summary or a plot takes the most draws that hold this many numbers, within these limits.
_SUMMARY_ELEMENTS, _FEWEST_DRAWS, _MOST_DRAWS = 30_000_000, 1000, 10_000


@dataclass
class Setup:
    """The constants that give weights their meaning. The guide's first call fixes them, and they need no model.

    The family lives on y, and ``frame`` (or nothing) takes y to z, the model's flat unconstrained vector.
    """

    sites: list[Site]
    observed: list[str]  # The sites that had data.
    constrainer: Tape  # From z to each site's value, then each one's log-determinant. Its first step splits z by site.
    dtype: torch.dtype
    common_scale: float  # What ``poutine.scale`` multiplied both the model and its guide by.
    family: Whitened
    frame: Frame | None
    note: str  # Which sites are conditioned, or why none are.
    rival: str | None  # A site in which the warm start came upon a second mode of like mass.
    options: list[Any]  # Those of the guide's arguments that decide the family.
    initial_point: Tensor  # A point at which the model is known to run.
    terms: dict[str, float] | float | None  # The log density there: see :attr:`training_density`.
    has_params: bool = False  # Whether the model has parameters of its own, whose training moves the posterior.

    def __post_init__(self) -> None:
        self.family.prepare()

    @property
    def dim(self) -> int:
        return len(self.family.loc)

    @property
    def chunk(self) -> int:
        """How many draws to make at a time."""
        of_frame = self.frame.elements // _COPIES_IN_A_DRAW if self.frame else 0
        return rows_at_once(_COPIES_IN_A_DRAW * self.dim + of_frame)

    @property
    def batch(self) -> int:
        """How many draws that are already made to work on at a time."""
        return rows_at_once(_COPIES_IN_A_DRAW * self.dim)

    @property
    def frame_cost(self) -> Cost:
        """What the conditioning adds to the cost of a gradient."""
        return self.frame.cost if self.frame else Cost(0.0, 0.0)

    @property
    def training_density(self) -> changes.Description:
        """A description by which to recognise the data and the priors that this setup was made for."""
        return changes.training_density(self.sites, self.initial_point, self.terms)

    def target(self, joint: Joint, density: Density | None = None) -> Target:
        """The posterior of a model, which must have the sites that this setup was made for."""
        joint.program.sites = self.sites
        return Target(joint, self.initial_point, self.observed, density)

    def initial_weights(self) -> Tensor:
        return torch.zeros(sum(self.family.sizes), dtype=self.dtype, device=self.initial_point.device)

    def noise(self, count: int, generator: torch.Generator | None = None, width: int | None = None) -> Tensor:
        """Standard normal, of shape ``(count, width)``. By default the width is ``dim``."""
        width = self.dim if width is None else width
        dtype = torch.float32 if width > _MAX_EXACT_NOISE else torch.float64
        device = generator.device if generator else self.initial_point.device
        return (
            torch.randn(count, width, dtype=dtype, device=device, generator=generator)
            .to(self.initial_point.device)
            .double()
        )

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

    def value_slots(self, sites: Sequence[Site]) -> list[int]:
        """Which of the constrainer's results are these sites' values."""
        names = [site.name for site in self.sites]
        return [self.constrainer.outputs[names.index(site.name)] for site in sites]

    def constrainer_of(self, sites: Sequence[Site]) -> Batched:
        """From rows of only these sites' coordinates to their values. No other site may bound them."""
        pieces = dict(zip((site.name for site in self.sites), self.constrainer.steps[0].results, strict=True))
        part = self.constrainer.select(self.value_slots(sites), [pieces[site.name] for site in sites])
        return Batched(lambda own: part(*own.split([site.size for site in sites])))

    def is_conditioned(self, site: Site) -> bool:
        return self.frame is not None and site.name in self.frame.names

    def has_own_marginals(self, site: Site) -> bool:
        """Whether each of the site's unconstrained coordinates follows one of the family's wavelet marginals."""
        return not (self.family.curved or self.is_conditioned(site))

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

    def supports(self) -> changes.Description:
        """A description of the models that this setup can serve, whatever their data and priors."""
        return changes.supports(self.setup.sites, *self._probes(_SUPPORT_SDS))

    def elements(self, joint: Joint) -> changes.Description:
        """A description of every element of a model as it is now, across this posterior."""
        points, values = self._probes(_ELEMENT_SDS)
        typical, *outer = ({name: value[row] for name, value in values.items()} for row in range(len(points)))
        return changes.elements(joint, typical, outer)

    @torch.no_grad()
    def _probes(self, sds: float) -> tuple[Tensor, dict[str, Tensor]]:
        """z and the sites' values at one draw, and so many SDs out on either side. They are the same at every call."""
        with seeded(PROBE_SEED):
            noise = self.setup.noise(1)
        z, _ = self.draw(torch.cat([noise, sds * noise.sign(), -sds * noise.sign()]))
        return z.to(self.setup.dtype), self.setup.values(z)

    @torch.no_grad()
    def chunks(
        self, count: int, names: Sequence[str], generator: torch.Generator | None = None
    ) -> Iterator[dict[str, Tensor]]:
        """Draws of the named sites, a chunk at a time. The other sites are skipped unless these need them.

        A seed gives a site the same draws whichever others are named, so separate calls can be joined.
        """
        setup = self.setup
        wanted = [site for site in setup.sites if site.name in names]
        if len(wanted) < len(setup.sites) and not any(s.dependent or setup.is_conditioned(s) for s in wanted):
            yield from self._chunks_alone(count, wanted, generator)
            return
        constrain = Batched(setup.constrainer.select(setup.value_slots(wanted)))
        noises = self._noises(count, generator)
        while made := [self.draw(noise)[0] for noise in islice(noises, setup.batch // setup.chunk)]:
            z = torch.cat(made)
            yield {site.name: value.clone() for site, value in zip(wanted, constrain(z.to(setup.dtype)))}

    def _chunks_alone(
        self, count: int, sites: Sequence[Site], generator: torch.Generator | None
    ) -> Iterator[dict[str, Tensor]]:
        """Draws of sites that are not conditioned. Those in the copula's leading part skip all other coordinates."""
        setup = self.setup
        places = setup.places(columns(setup.sites, [site.name for site in sites]).to(self.weights.device))
        curve = getattr(self.family, "curve", None)
        needed = torch.arange(setup.family.bending, device=places.device) if curve else places
        marginals, constrain = self.marginals(needed), setup.constrainer_of(sites)
        leading = self._leading
        if leading is not None and torch.isin(needed, leading.places).all():
            copula: Copula = leading.copula
            noises = self._noises(count, generator, only_leading=True)
            needed = torch.searchsorted(leading.places, needed)
        else:
            copula, noises = self.family.copula, self._noises(count, generator)
        for noise in noises:
            y = marginals.from_normal(copula.correlate(noise)[:, needed])
            values = constrain((curve(y)[0][:, places] if curve else y).to(setup.dtype))
            yield {site.name: value.clone() for site, value in zip(sites, values)}

    @cached_property
    def _leading(self) -> Leading | None:
        """In a large model, the copula of the smallest sites alone, which can be drawn without the other sites."""
        setup = self.setup
        few = torch.zeros(setup.dim, dtype=torch.bool, device=self.weights.device)
        if setup.dim > _MAX_EXACT_NOISE:
            sites = sorted(setup.sites, key=lambda site: site.size)
            totals = accumulate(site.size for site in sites)
            names = [site.name for site, total in zip(sites, totals) if total <= _FEW_SHARE * setup.dim]
            few[setup.places(columns(setup.sites, names).to(few.device))] = True
        return leading_part(self.family.copula, few)

    def _noises(self, count: int, generator: torch.Generator | None, only_leading: bool = False) -> Iterator[Tensor]:
        """Chunks of noise. Beyond any leading part it comes from a second stream, which can be left out."""
        setup, leading = self.setup, self._leading
        if leading is None:
            for first in range(0, count, setup.chunk):
                yield setup.noise(min(setup.chunk, count - first), generator)
            return

        seed = torch.randint(2**62, (), generator=generator, device=generator.device if generator else "cpu")
        second, width = torch.Generator("cpu").manual_seed(int(seed)), leading.copula.event_shape[0]
        size = rows_at_once(_COPIES_IN_A_DRAW * width)
        for first in range(0, count, size):
            noise = setup.noise(min(size, count - first), generator, width)
            if only_leading:
                yield noise
                continue
            for rows in noise.split(setup.chunk):
                yield leading.join(rows, setup.noise(len(rows), second, leading.second_width))

    def marginals(self, places: Tensor) -> WaveletMarginal:
        """The marginals at these positions in y."""
        whole = self.family.marginals
        options: dict[str, Any] = {"base": whole.base, "wavelet": whole.wavelet, "knots": whole.knots}
        return WaveletMarginal(
            whole.loc[places], whole.scale[places], whole.coefficients[places], validate_args=False, **options
        )


def affordable_draws(size: int, most: int = _MOST_DRAWS) -> int:
    """How many draws of ``size`` numbers to summarise a guide by, where no closed form does."""
    return min(most, max(_FEWEST_DRAWS, _SUMMARY_ELEMENTS // size))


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
