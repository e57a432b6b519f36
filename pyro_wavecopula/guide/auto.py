"""The autoguide."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, Literal

import pyro
import pyro.distributions as dist
import torch
from pyro.nn import pyro_method
from torch import Tensor

from ..approximation import Approximation, Setup, gather
from ..arguments import choose_sites, require_count
from ..errors import ModelError
from ..model.program.sites import Site
from ..options import Options
from .base import StatefulGuide, is_training
from .monitor import Call
from .neutra import unpack
from .posterior import NoiseTransform, Posterior
from .summaries import marginal_quantiles


class AutoWaveletCopula(StatefulGuide):
    """A guide with wavelet marginals joined by a copula, for use wherever ``AutoMultivariateNormal`` is.

    Its first call finds the model's latent sites and fits a Gaussian to start from. It is then one distribution,
    whatever arguments it is called with. If it is trained on a model that has since changed, it may start again.

    >>> import pyro, pyro.distributions as dist, torch
    >>> def model(y):
    ...     pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)), 1.0), obs=y)
    >>> pyro.clear_param_store()
    >>> guide = AutoWaveletCopula(model)
    >>> svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.01}), pyro.infer.Trace_ELBO())
    >>> for _ in range(50):
    ...     loss = svi.step(torch.tensor(4.0))
    >>> round(guide.median()["mu"].item())
    2

    :param model: A Pyro model.
    :param init_loc_fn: One of Pyro's initialisers, such as ``init_to_value``.
    :param init_scale: The initial SD of each unconstrained coordinate. Without a warm start it defaults to 0.1.
    :param copula: ``"gaussian"``, ``"independent"`` or ``"lowrank"``. ``"auto"`` is Gaussian up to about 1,000
        coordinates, and low-rank beyond.
    :param rank: The rank of the low-rank copula, 10 by default.
    :param base: ``"normal"``, or ``"uniform"`` for the paper's bounded grid.
    :param wavelet: The name of an orthogonal wavelet in PyWavelets.
    :param knots: The number of points on each marginal's grid.
    :param conditional: Whether to draw a hierarchy's effects given their scales. ``"auto"`` does wherever it can,
        ``True`` raises an error where it cannot, and ``False`` is the paper's family.
    :param warm_start: Whether to start from a quick Gaussian fit. ``"auto"`` does unless ``init_loc_fn`` or
        ``init_scale`` is given. With ``True``, those say where that fit begins.
    :param path_gradient: Whether to drop the score term from the gradient, which lowers its variance. That is unbiased
        for the ELBO only: ``RenyiELBO`` and ``ReweightedWakeSleep`` need ``False``. The uniform base ignores it.
    :param steady: Whether to cap the optimiser's learning rate for this guide, and to be the running average of its
        iterates. With ``False`` the weights are wherever the optimiser last put them, as in Pyro's guides.
    :param create_plates: A function of the model's arguments that returns its subsampled plates, as in ``AutoNormal``.
    """

    def __init__(
        self,
        model: Callable,
        init_loc_fn: Callable | None = None,
        init_scale: float | None = None,
        *,
        copula: Literal["auto", "gaussian", "independent", "lowrank"] = "auto",
        rank: int | None = None,
        base: Literal["normal", "uniform"] = "normal",
        wavelet: str = "db2",
        knots: int = 64,
        conditional: bool | Literal["auto"] = "auto",
        warm_start: bool | Literal["auto"] = "auto",
        path_gradient: bool = True,
        steady: bool = True,
        create_plates: Callable | None = None,
    ) -> None:
        options = Options(
            copula=copula,
            rank=rank,
            base=base,
            wavelet=wavelet,
            knots=knots,
            conditional=conditional,
            warm_start=warm_start,
            path_gradient=path_gradient,
            init_loc_fn=init_loc_fn,
            init_scale=init_scale,
            steady=steady,
        )
        super().__init__(model, options, create_plates)

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw every latent site. Takes the model's arguments."""
        call = Call.now(args, kwargs) if self._model is not None and is_training() else None
        if call and self._setup is not None:
            self._ready(args, kwargs, called=True)  # A param store that was just loaded is what must be looked at.
            self._before_drawing(call)
        latent = self.sample_latent(*args, **kwargs)
        if call:
            self._after_drawing(call, latent)

        setup = self._setup
        assert setup is not None
        plates = self._plates(setup, args, kwargs)
        values, log_dets = setup.constrain(latent.reshape(-1, self.latent_dim))
        return {
            site.name: _sample_site(site, value, log_det, latent.shape[:-1], plates)
            for site, value, log_det in zip(setup.sites, values, log_dets)
        }

    @pyro_method
    def sample_latent(self, *args: Any, **kwargs: Any) -> Tensor:
        """Draw the flat vector of unconstrained latents, as an auxiliary site."""
        setup = self._ready(args, kwargs, called=True)
        posterior = Posterior(Approximation(setup, self._weights_to_draw_with()), self._options.path_gradient)
        return pyro.sample(f"_{self._pyro_name}_latent", posterior, infer={"is_auxiliary": True})

    def get_posterior(self, *args: Any, **kwargs: Any) -> dist.TorchDistribution:
        """The distribution of the flat vector of unconstrained latents."""
        return self._posterior(args, kwargs)

    def get_base_dist(self) -> dist.TorchDistribution:
        """The standard normal that :meth:`get_transform` maps from."""
        return dist.Normal(torch.zeros_like(self._ready().initial_point), 1.0).to_event(1)

    def get_transform(self, *args: Any, **kwargs: Any) -> torch.distributions.Transform:
        """The map from :meth:`get_base_dist` to :meth:`get_posterior`, as ``NeuTraReparam`` uses it."""
        return NoiseTransform(self._posterior(args, kwargs))

    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Each latent site's marginal medians. Those of a simplex need not sum to one."""
        return {name: value[0] for name, value in self.quantiles([0.5], *args, **kwargs).items()}

    def quantiles(self, quantiles: Sequence[float] | Tensor, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Each latent site's marginal quantiles, of shape ``(len(quantiles), *site_shape)``.

        They are exact for a site with a fixed, elementwise support. In a conditioned model, and for a simplex, a
        correlation factor or a dependent support, they come from 1,000 to 100,000 draws, the same at every call.
        """
        return marginal_quantiles(Approximation(self._ready(args, kwargs), self.weights), quantiles)

    def sample_posterior(self, num_samples: int, sites: Sequence[str] | None = None) -> dict[str, Tensor]:
        """Draws of the latent sites, or of those named, each of shape ``(num_samples, *site_shape)``."""
        num_samples = require_count("num_samples", num_samples)
        approximation = self.approximation()
        known = [site.name for site in approximation.setup.sites]
        return gather(approximation.chunks(num_samples, choose_sites(sites, known)), num_samples)

    def _loc_scale(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        """Pyro's name for the mean and the SD of the flat vector of unconstrained latents."""
        posterior = self._posterior(args, kwargs)
        return posterior.mean, posterior.stddev

    def _unpack_latent(self, latent: Tensor) -> Iterator[tuple[dict[str, Any], Tensor]]:
        """Pyro's name for splitting the flat vector by site."""
        return unpack(self._ready(), latent)

    def _posterior(self, args: tuple, kwargs: dict[str, Any]) -> Posterior:
        return Posterior(Approximation(self._ready(args, kwargs), self.weights))

    def _plates(self, setup: Setup, args: tuple, kwargs: dict[str, Any]) -> dict[str, Any]:
        plates = dict(self._create_plates(*args, **kwargs))
        chooser = (self.master() if self.master else self).create_plates
        for site in setup.sites:
            for plate in site.plates:
                if plate.opaque and chooser is None:
                    raise ModelError(
                        f"Site '{site.name}' is latent in the plate '{plate.name}', whose batch of rows the guide "
                        "cannot see. Pass create_plates, or pass all the data and index it with the plate's indices."
                    )
                if plate.name not in plates:
                    plates[plate.name] = pyro.plate(plate.name, dim=plate.dim)
        self.plates = plates
        return plates


def _sample_site(
    site: Site, value: Tensor, log_det: Tensor, particles: Sequence[int], plates: dict[str, Any]
) -> Tensor:
    """The sample statement of a value that is already drawn, at full size, with one row for each particle."""
    batch_shape = _broadcast(site, particles)
    event_shape = site.shape[len(site.batch_shape) :]
    value = value.reshape(batch_shape + event_shape)
    log_det = log_det.reshape(batch_shape)

    own = [plates[plate.name] for plate in site.plates]
    with ExitStack() as stack:
        for plate in own:
            stack.enter_context(plate)
        if any(plate.subsample_size < plate.size for plate in own):
            value = pyro.subsample(value, event_dim=site.event_dim)
            log_det = pyro.subsample(log_det, event_dim=0)
        return pyro.sample(site.name, dist.Delta(value, -log_det, site.event_dim, validate_args=False))


def _broadcast(site: Site, particles: Sequence[int]) -> list[int]:
    """A site's batch shape, with the plates of any particles to its left."""
    own = site.batch_shape
    left = max(0, len(particles) - len(own))
    if any(size != 1 for size in particles[left:]):
        raise ModelError(
            f"Site '{site.name}' has {len(own)} batch dimensions, which leaves no room for the particles. "
            "Raise max_plate_nesting, or declare the dimensions with to_event."
        )
    return [*particles[:left], *own]


def require_guide(guide: Any) -> None:
    if not isinstance(guide, AutoWaveletCopula):
        raise TypeError(f"guide must be an AutoWaveletCopula, but got {type(guide).__name__}.")
