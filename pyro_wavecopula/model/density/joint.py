"""The log joint density at one unconstrained point, site by site."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyro.distributions.util import scale_and_mask
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine import Trace
from torch import Tensor

from ...errors import ModelError
from ..program.program import Program
from ..program.shards import Shards
from ..program.sites import split
from ..program.validation import Validation, validating
from ..sandbox.handlers import Message, Run
from ..sandbox.isolation import Rows


@dataclass
class Joint:
    """The density of ``program``. With ``shards``, it is this process's share of it."""

    program: Program
    shards: Shards
    #: What ``poutine.scale`` multiplies both the model and its guide by, which leaves the posterior as it is.
    common_scale: float = 1.0

    def __call__(self, flat: Tensor, rows: Rows | None = None, validate: Validation = False) -> Tensor:
        first, *others = self.by_site(flat, rows, validate).values()
        return sum(others, first)

    def by_site(self, flat: Tensor, rows: Rows | None = None, validate: Validation = False) -> dict[str, Tensor]:
        run, _, log_dets = self.program.run_free(split(self.program.sites, flat), rows, validate)
        return self.terms(run, log_dets, validate)

    def terms(self, run: Run, log_dets: Sequence[Tensor], validate: Validation = False) -> dict[str, Tensor]:
        """Each site's term, Jacobian included. Sites tied by an enumerated one share a term, named "a, b"."""
        program = self.program
        terms, tied = {}, Trace()
        with validating(validate):
            for name, msg in run.sites.items():
                # As in TraceEnum_ELBO, an enumerated site is never masked: its probabilities must still sum to 1.
                mask = None if name in program.enumerated else msg["mask"]
                if mask is False or msg["infer"].get("_deterministic"):
                    continue
                log_prob = site_log_prob(msg)
                if program.enumerated and self._is_tied(name, log_prob, mask):
                    log_prob = scale_and_mask(log_prob, mask=mask)
                    tied.add_node(name, **msg, log_prob=log_prob, unscaled_log_prob=log_prob)
                else:
                    term = scale_and_mask(log_prob, msg["scale"], mask).sum()
                    terms[name] = _times(term, self.shards.share(msg) / self.common_scale)
        if tied.nodes:
            with validating(False):
                terms[", ".join(tied.nodes)] = self._summed_out(tied)

        for site, log_det in zip(program.sites, log_dets):
            term = _times(log_det.sum(), 1 / self.shards.count)
            terms[site.name] = terms[site.name] + term if site.name in terms else term
        return terms

    def _is_tied(self, name: str, log_prob: Tensor, mask: Tensor | bool | None) -> bool:
        """Whether a site's density varies along some dimension of enumeration."""
        shapes = [log_prob.shape, mask.shape] if isinstance(mask, Tensor) else [log_prob.shape]
        enumerated_sizes = (size for shape in shapes for size in shape[: max(0, len(shape) - self.program.nesting)])
        return name in self.program.enumerated or any(size > 1 for size in enumerated_sizes)

    def _summed_out(self, tied: Trace) -> Tensor:
        """scale × log Σₖ Π p(site | k). The scale goes outside the sum, so all the sites must share one."""
        sites: list[Message] = list(tied.nodes.values())
        shares = {self.shards.share(msg) for msg in sites}
        if len(shares) > 1:
            raise ModelError(f"An enumerated site among {list(tied.nodes)} ties the shards together.")
        scale = sites[0]["scale"]
        for msg in sites:
            by_row = isinstance(msg["scale"], Tensor) and msg["scale"].dim() > 0
            if by_row or (msg["scale"] is not scale and msg["scale"] != scale):
                raise ModelError(
                    f"Site '{msg['name']}' is summed over an enumerated site with {list(tied.nodes)}, so Pyro needs "
                    "them all under one scalar poutine.scale. Move the scale or the subsampling around them all."
                )
        total = TraceEinsumEvaluator(tied, True, self.program.nesting).log_prob(tied)
        return _times(scale_and_mask(total, scale), shares.pop() / self.common_scale)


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
