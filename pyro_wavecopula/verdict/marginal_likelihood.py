"""The marginal likelihood, over all the mass that a verdict knows of."""

import math

import torch

from ..approximation import Approximation
from ..correction.importance import KHAT_LIMIT, weigh
from ..correction.jumps import Jumps
from ..model.density.density import Density
from ..scouting.search import MAX_LEFT_OUT
from .decide import Verdict


@torch.no_grad()
def log_evidence(approximation: Approximation, density: Density, verdict: Verdict, count: int) -> tuple[float, str]:
    """The estimate from ``count`` draws, and why it may be too low, or an empty string.

    The draws are the guide's. If it leaves out mass, they come from the mixture by which the chains jump.
    """
    diagnosis, chains = verdict.diagnosis, verdict.chains
    doubt = ""
    if diagnosis.left_out > MAX_LEFT_OUT and chains is not None and chains.jumps:
        weights = Jumps.restore(approximation.setup, density, chains.jumps).weigh(count)
    else:
        weights = weigh(approximation, density, count)
        if diagnosis.left_out > MAX_LEFT_OUT:
            doubt = f"the guide leaves out about {diagnosis.left_out:.0%} of the mass, so call refine() first"
    if not weights.khat <= KHAT_LIMIT:
        doubt = doubt or f"k-hat is {weights.khat:.2f}"
    return weights.log_evidence + math.log(diagnosis.labellings), doubt
