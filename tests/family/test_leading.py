import pytest
import torch

from pyro_wavecopula import GaussianCopula
from pyro_wavecopula.family.factors import Bordered, Diagonal, LowRank, Triangular
from pyro_wavecopula.family.leading import leading_part

FACTORS = {
    "diagonal": lambda: Diagonal(torch.rand(9) + 0.5),
    "low_rank": lambda: LowRank(torch.rand(9) + 0.5, torch.randn(9, 3), torch.randn(9, 3)),
    "rank_deficient": lambda: LowRank(torch.rand(9) + 0.5, torch.randn(9, 3), torch.ones(9, 3)),
    "rank_above_the_others": lambda: LowRank(torch.rand(9) + 0.5, torch.randn(9, 8), torch.randn(9, 8)),
    "bordered": lambda: Bordered(Triangular(torch.randn(2, 2).tril()), torch.randn(7, 2), torch.rand(7) + 0.5),
}


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("kind", FACTORS)
def test_the_joined_noise_is_standard_and_the_leading_scores_follow_from_its_first_part(kind):
    copula = GaussianCopula(FACTORS[kind]())
    leading = leading_part(copula, torch.isin(torch.arange(9), torch.tensor([2, 7])))
    widths = [leading.copula.event_shape[0], leading.second_width]
    first, second = torch.eye(sum(widths)).split(widths, 1)
    linear_map = leading.join(first, second)

    assert torch.allclose(linear_map.T @ linear_map, torch.eye(9))
    assert torch.allclose(leading.copula.correlate(first)[:, :2], copula.correlate(linear_map)[:, leading.places])
