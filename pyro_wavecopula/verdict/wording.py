"""Puts the evidence into a diagnosis, with sentences for the user."""

import math

import torch
from torch import Tensor

from ..sampler.history import ChainHistory
from .diagnosis import Diagnosis, SiteEvidence, listed
from .drift import round_down
from .evidence import MAX_IMPOSSIBLE, Evidence
from .monte_carlo_error import R_HAT_LIMIT, RISK
from .quantities import Quantities

_TO_FLOAT64 = "call torch.set_default_dtype(torch.float64), convert the data with .double(), and fit again"
_TO_CORRECT = "for corrected draws, call to_arviz(guide, ..., refine=True), or refine() on a fit"
_NOT_SCOUTED = (
    "It was checked only near the mode that it found: the model is too large or too costly for a search of its priors' "
    "whole range at this effort."
)


def diagnose(evidence: Evidence, quantities: Quantities, history: ChainHistory | None) -> Diagnosis:
    status, search = evidence.status(), evidence.search
    found = Diagnosis(status=status, khat=evidence.khat, drifts=list(evidence.drifts), modes=list(evidence.modes))
    found.evidence, found.scouted, found.notes = _by_site(evidence, quantities), search is not None, _notes(evidence)
    if evidence.weights is not None:
        found.draws = len(evidence.weights.log)
        found.elbo, found.elbo_error = evidence.weights.elbo
    if history is not None:
        found.chains, found.gradients = history.chains, history.gradients
        found.divergences = int(history.statistic("diverging").sum())
    if search is not None:
        found.left_out, found.labellings = search.left_out, search.relabelling.labellings if search.relabelling else 1

    faults = _faults(evidence, quantities)
    found.from_chains = status == "corrected" or (status == "unverified" and evidence.is_faulty())
    if found.from_chains:
        found.corrections = faults
    elif shared := _shared_fault(evidence):
        found.problems, found.remedy = [shared[0], *faults], shared[1]
    else:
        found.problems = faults
        found.remedy = _TO_CORRECT if evidence.error is None or evidence.plan.refine is False else ""
    if status == "unverified" or (status == "wrong" and not found.remedy):
        found.skipped = _doubts(evidence, quantities)
    return found


def _shared_fault(evidence: Evidence) -> tuple[str, str] | None:
    """An error that chains would share, and the way out."""
    precision = str(evidence.setup.dtype).removeprefix("torch.")
    is_double = evidence.setup.dtype == torch.float64
    if tail := evidence.lost_tail:
        direction = "increases" if tail.is_upper else "decreases"
        if tail.share == math.inf:
            fault = f"it is improper, since its density does not die away as `{tail.site}` {direction}"
            return fault, f"give `{tail.site}` a proper prior"
        fault = (
            f"as `{tail.site}` {direction}, about {tail.share:.0%} of its mass lies beyond what {precision} can hold"
        )
        return fault, f"give `{tail.site}` a prior with less mass out there" + (
            "" if is_double else f", or {_TO_FLOAT64}"
        )
    if evidence.rounded:
        site, distance = evidence.rounded
        fault = f"rounding in {precision} moves `{site}` by a KS distance of about {distance:.2f}"
        return fault, f"centre `{site}` or change its units" if is_double else _TO_FLOAT64
    if effects := evidence.effect_mode:
        remedy = "constrain it to one mode, or pass guide=AutoWaveletCopula(model, conditional=False) to weigh them"
        return f"`{effects}` has another mode, which is left out", remedy
    if rival := evidence.unexplored_mode:
        fault = f"`{rival}` has another mode of about the same mass, which is left out"
        return fault, "constrain the model to one mode, or raise effort so that the modes can be weighed"
    if evidence.witness.extrapolated:
        return "validation is off, so the density goes on where the model is not defined", "turn it on, and fit again"
    return None


def _faults(evidence: Evidence, quantities: Quantities) -> list[str]:
    """What is certainly wrong with the guide, worst first."""
    faults = [
        f"Pyro rejects `{site}` at about {share:.0%} of the guide's draws"
        for site, share in evidence.witness.rejected.items()
    ]
    if evidence.weights is not None and (share := evidence.weights.impossible_share) > MAX_IMPOSSIBLE:
        faults.append(f"the model's density is zero or undefined at {share:.1%} of the guide's draws")
    left_out = f"about {evidence.search.left_out:.0%} of the mass is left out" if evidence.search else ""
    if evidence.modes:
        faults.append(f"{left_out}, in another mode of `{evidence.modes[0].scalar}`")

    complaints = {drift.site: max(found) for drift in evidence.drifts if (found := drift.complaints())}
    for comparison in filter(None, [evidence.by_weights, evidence.by_chains]):
        bounds = quantities.worst_by_site(comparison.at_least * comparison.differs)
        for site, distance in quantities.worst_by_site(comparison.distance * comparison.differs).items():
            if distance:
                sentence = (
                    f"`{site}` is off by a KS distance of about {distance:.2f} (at least {round_down(bounds[site])})"
                )
                complaints.setdefault(site, (bounds[site], sentence))
        for site in _sites_where(comparison.too_narrow, quantities):
            complaints.setdefault(
                site, (0.0, f"the 90% interval of `{site}` falls short, by over an eighth at one end")
            )
    faults += [sentence for _, sentence in sorted(complaints.values(), reverse=True)]
    return faults or ([left_out] if evidence.leaves_out_mass else [])


def _notes(evidence: Evidence) -> list[str]:
    """How far the verdict reaches."""
    if evidence.search is None:
        return [] if evidence.is_beyond_repair() else [_NOT_SCOUTED]
    notes = []
    if evidence.modes:
        places = listed([f"{mode.mass:.0%} near `{mode.scalar}` = {mode.median:.3g}" for mode in evidence.modes])
        notes.append(f"The posterior has {len(evidence.modes)} separate modes, with these masses: {places}.")
    if swap := evidence.search.relabelling:
        sites = listed([f"`{site}`" for site in swap.sites])
        notes.append(
            f"Relabelling {sites} leaves the density as it is. The draws show one labelling of {swap.labellings:,}."
        )
    return notes


def _doubts(evidence: Evidence, quantities: Quantities) -> list[str]:
    """Why nothing was settled, for which sites, and the call that would settle it."""
    sites, error = [site.name for site in evidence.setup.sites], evidence.error
    if evidence.plan.refine is False and (comparison := evidence.by_chains or evidence.by_weights):
        sites = _sites_where(~comparison.agrees, quantities) or sites
    elif error is not None:
        sites = _sites_where((error.r_hat > R_HAT_LIMIT) | (error.risk > RISK / len(error.risk)), quantities) or sites
    cause = "The run was interrupted" if evidence.interrupted else "The budget ran out"
    doubts = [f"{cause} with {listed([f'`{site}`' for site in sites])} in doubt."]

    if error is not None and error.diverging:
        doubts.append("Trajectories diverged, as they do in a funnel that the chains cannot enter.")
    elif evidence.unmixed:
        doubts.append("The chains have not begun to mix: is the posterior improper, or in separate pieces?")
    effort = max(2, math.ceil(evidence.plan.effort * min(10.0, evidence.growth)))
    doubts.append(f"To go on, call refine(effort={effort}) on a fit, or check(guide, ..., effort={effort}).")
    return doubts


def _by_site(evidence: Evidence, quantities: Quantities) -> list[SiteEvidence]:
    columns: dict[str, dict[str, float]] = {}
    comparisons = [found for found in (evidence.by_weights, evidence.by_chains) if found is not None]
    if comparisons:
        sharpest = min(comparisons, key=lambda found: found.at_most.max().item())
        columns["ks"] = quantities.worst_by_site(sharpest.distance)
        columns["ks_at_most"] = quantities.worst_by_site(sharpest.at_most)
    if evidence.error is not None:
        for name, sizes in [("ess_bulk", evidence.error.bulk_size), ("ess_tail", evidence.error.tail_size)]:
            columns[name] = {site: -size for site, size in quantities.worst_by_site(-sizes).items()}
        columns["r_hat"] = quantities.worst_by_site(evidence.error.r_hat)
    sites = next(iter(columns.values()), {})
    return [SiteEvidence(site, **{name: column[site] for name, column in columns.items()}) for site in sites]


def _sites_where(flags: Tensor, quantities: Quantities) -> list[str]:
    return [site for site, flag in quantities.worst_by_site(flags).items() if flag]
