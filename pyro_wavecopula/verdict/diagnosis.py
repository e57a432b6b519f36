"""The verdict on a fit, with its evidence, and how it is put into words."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import pandas as pd

from ..scouting.modes import Mode
from .drift import Drift

Status = Literal["verified", "corrected", "wrong", "unverified"]
#: A verdict names at most this many sites or problems.
_LISTED = 4


class SiteEvidence(NamedTuple):
    """The worst of a site's scalars, for each figure. NaN where it was not measured."""

    site: str
    ks: float = math.nan
    ks_at_most: float = math.nan
    ess_bulk: float = math.nan
    ess_tail: float = math.nan
    r_hat: float = math.nan


@dataclass(repr=False)
class Diagnosis:
    """The verdict, and what it rests on. Print it for the table and the verdict in words.

    >>> import pyro, pyro.distributions as dist
    >>> from pyro_wavecopula import fit
    >>> diagnosis = fit(lambda: pyro.sample("rate", dist.Gamma(3.0, 2.0)), seed=0, progress=False).diagnosis
    >>> diagnosis.status, diagnosis.scouted, bool(diagnosis.table.loc["rate", "ks_at_most"] < 0.05)
    ('verified', True, True)

    :ivar status: ``"verified"``: the guide was shown to agree with the posterior. ``"corrected"``: the draws come from
        chains that converged. ``"wrong"``: an error was found and not corrected. ``"unverified"``: nothing was settled.
    :ivar khat: The Pareto k̂ of the importance weights, or NaN if they could not be had.
    :ivar elbo: The ELBO from the same draws.
    :ivar elbo_error: Its standard error.
    :ivar problems: Sentences on what is wrong with the draws, worst first. Empty if nothing was found.
    :ivar skipped: Sentences on what could not be settled, and why.
    :ivar corrections: Sentences on the guide's errors that the chains' draws do not share.
    :ivar from_chains: Whether a fit's draws are the chains', and not the guide's.
    :ivar divergences: How many of the chains' trajectories diverged, after their warm-up.
    :ivar scouted: Whether the priors' whole range was searched for mass that the guide leaves out. If not, the status
        holds only near the mode that the guide found.
    :ivar left_out: The share of the posterior's mass that the search found beyond the guide's reach.
    :ivar modes: The posterior's separate modes, if several were found: each one's mass, and a scalar's median in it.
    :ivar labellings: How many relabellings of a mixture have the same density. The draws show one of them.
    :ivar notes: Sentences on how far the verdict reaches.
    """

    khat: float = math.nan
    draws: int = 0
    elbo: float = math.nan
    elbo_error: float = math.nan
    chains: int = 0
    gradients: int = 0
    drifts: list[Drift] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    status: Status = "unverified"
    corrections: list[str] = field(default_factory=list)
    from_chains: bool = False
    divergences: int = 0
    evidence: list[SiteEvidence] = field(default_factory=list)
    #: For a file of format 1, whose weaker checks had found no problem.
    passed_earlier_checks: bool = False
    scouted: bool = False
    left_out: float = 0.0
    modes: list[Mode] = field(default_factory=list)
    labellings: int = 1
    notes: list[str] = field(default_factory=list)
    #: What to call next, if the status is "wrong".
    remedy: str = ""

    @property
    def ok(self) -> bool:
        """Whether the status is ``"verified"`` or ``"corrected"``."""
        return self.status in ("verified", "corrected") or self.passed_earlier_checks

    @property
    def table(self) -> pd.DataFrame:
        """By site, the figures of its worst scalar. The first five are about the guide, and the rest the chains.

        ``mean_error`` (in the guide's SDs), ``too_narrow`` and ``too_wide`` (ratios of SDs) are lower bounds, on the
        unconstrained scale. ``ks`` estimates the Kolmogorov-Smirnov distance, and ``ks_at_most`` bounds it.
        """
        drifts = {drift.site: drift for drift in self.drifts}
        evidence = {found.site: found for found in self.evidence}
        rows = [
            drifts.get(site, Drift(site))._asdict() | evidence.get(site, SiteEvidence(site))._asdict()
            for site in drifts | evidence
        ]
        return pd.DataFrame(rows, columns=[*Drift._fields, *SiteEvidence._fields[1:]]).set_index("site")

    def verdict(self) -> list[str]:
        """The verdict as sentences."""
        if self.status == "verified":
            bound = max(found.ks_at_most for found in self.evidence)
            first = f"Verified: the guide's marginals are within a KS distance of {bound:.3f} of the posterior's"
        elif self.status == "corrected":
            first = "Corrected: the draws come from Hamiltonian Monte Carlo chains that converged"
        elif self.status == "wrong":
            first = f"Wrong. Do not trust this posterior: {listed(self.problems, '; ')}"
            first += f"; {self.remedy}" if self.remedy else ""
        elif self.from_chains:
            first = "Unverified: the draws come from chains that are nearer than the guide, but have not converged"
        else:
            first = "Unverified"
        sentences = [f"{first} ({self._methods()})." if self._methods() else f"{first}."]
        if self.corrections:
            sentences.append(f"In the guide alone, {listed(self.corrections, '; ')}.")
        return sentences + self.notes + self.skipped

    def __repr__(self) -> str:
        table = self.table.dropna(axis=1, how="all").round(3)
        return "\n".join(self.verdict() if table.empty else [table.to_string(), *self.verdict()])

    def _methods(self) -> str:
        methods = []
        if self.chains:
            methods.append(f"{self.chains} chains of {self.gradients:,} gradients")
            methods.append(f"{self.divergences:,} divergence{'' if self.divergences == 1 else 's'}")
        if sizes := [found.ess_bulk for found in self.evidence if not math.isnan(found.ess_bulk)]:
            methods.append(f"at least {min(sizes):,.0f} effective draws")
        if not math.isnan(self.khat):
            methods.append(f"k-hat {self.khat:.2f} on {self.draws:,} draws")
        return "; ".join(methods)


def listed(items: list[str], separator: str = ", ") -> str:
    """The first few, and how many more there are."""
    more = [f"and {len(items) - _LISTED} more"] if len(items) > _LISTED else []
    return separator.join(items[:_LISTED] + more)
