"""The log joint density at one unconstrained point, site by site."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from pyro.distributions.util import scale_and_mask
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine import Trace
from torch import Tensor

from ..errors import ModelError
from .handlers import Run
from .isolation import Rows, isolated
from .program import Program
from .shards import Shards
from .sites import Message, split


@dataclass
class Joint:
    """The density of ``program``. With ``shards``, it is this process's share of it."""

    program: Program
    shards: Shards
    #: What ``poutine.scale`` multiplies both the model and its guide by, which leaves the posterior as it is.
    common_scale: float = 1.0

    def __call__(self, flat: Tensor, rows: Rows | None = None) -> Tensor:
        return sum(self.by_site(flat, rows).values())  # type: ignore[return-value]

    def by_site(self, flat: Tensor, rows: Rows | None = None, validate: bool = False) -> dict[str, Tensor]:
        run, _, log_dets = self.program.run_free(split(self.program.sites, flat), rows, validate)
        return self.terms(run, log_dets, validate)

    def terms(self, run: Run, log_dets: Sequence[Tensor], validate: bool = False) -> dict[str, Tensor]:
        """Each site's term, Jacobian included. Sites tied by an enumerated one share a term, named "a, b"."""
        terms, tied = {}, Trace()
        with isolated(validate):
            for name, msg in run.sites.items():
                if msg["mask"] is False or msg["infer"].get("_deterministic"):
                    continue
                log_prob = scale_and_mask(site_log_prob(msg), msg["scale"], msg["mask"])
                if self.program.enumerated and log_prob.dim() > self.program.nesting:
                    tied.add_node(name, **msg, log_prob=log_prob, unscaled_log_prob=log_prob)
                else:
                    terms[name] = _times(log_prob.sum(), self.shards.share(msg) / self.common_scale)
            if tied.nodes:
                total = TraceEinsumEvaluator(tied, True, self.program.nesting).log_prob(tied)
                shares = {self.shards.share(msg) for msg in tied.nodes.values()}
                if len(shares) > 1:
                    raise ModelError(f"An enumerated site among {list(tied.nodes)} ties the shards together.")
                terms[", ".join(tied.nodes)] = _times(total, shares.pop() / self.common_scale)
        for site, log_det in zip(self.program.sites, log_dets):
            term = _times(log_det.sum(), 1 / self.shards.count)
            terms[site.name] = terms[site.name] + term if site.name in terms else term
        return terms

    def culprit(self, flat: Tensor) -> str | None:
        """What makes the density or its gradient non-finite at a point, in words, or ``None`` if nothing does."""
        flat = flat.detach().to(self.program.dtype).requires_grad_()
        for site, piece in zip(self.program.sites, split(self.program.sites, flat)):
            if not piece.isfinite().all():
                return f"site '{site.name}' ran off to infinity"
        for _, rows in self.program.parts:
            with torch.enable_grad():
                try:
                    terms = self.by_site(flat, rows)
                except torch.linalg.LinAlgError as error:
                    return f"a matrix in the model is singular ({error})"
                for name, term in terms.items():
                    if not term.isfinite():
                        return f"the log density of site '{name}' is {term.item()}"
                if not _has_finite_gradient(sum(terms.values()), flat):  # type: ignore[arg-type]
                    failing = (name for name, term in terms.items() if not _has_finite_gradient(term, flat))
                    name = next(failing, next(iter(terms)))
                    return f"the gradient of site '{name}' is not finite, as at a rate or a scale of exactly 0"
        return None


def site_log_prob(msg: Message) -> Tensor:
    try:
        return msg["fn"].log_prob(msg["value"], *msg["args"], **msg["kwargs"])
    except (ValueError, TypeError, AttributeError) as error:
        if not isinstance(msg["value"], Tensor):
            raise TypeError(
                f"The data of site '{msg['name']}' are a {type(msg['value']).__name__}. Convert them with torch.tensor."
            ) from error
        if isinstance(error, ValueError):
            raise ValueError(f"At site '{msg['name']}': {error}") from error
        raise


def _times(term: Tensor, factor: float) -> Tensor:
    return term if factor == 1 else term * factor


def _has_finite_gradient(term: Tensor, flat: Tensor) -> bool:
    if not term.requires_grad:
        return True
    (gradient,) = torch.autograd.grad(term, flat, retain_graph=True, materialize_grads=True)
    return bool(gradient.isfinite().all())
