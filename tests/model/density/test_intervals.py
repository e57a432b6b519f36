import pytest
import torch

from pyro_wavecopula.model.density.intervals import TRUE, output_intervals
from pyro_wavecopula.tapes.record import record_pure

DATA = torch.tensor([0.5, 1.0, 2.0])


@pytest.mark.parametrize(
    ("fn", "positive"),
    [
        (lambda x: x.exp() * DATA + 1, True),
        (lambda x: 1 - x.sigmoid(), True),
        (lambda x: 1 / (x**2).sum(), True),
        (lambda x: x.softmax(0).cumsum(0)[1:], True),
        (lambda x: torch.cat([x.abs(), DATA]).clamp(max=1), True),
        (lambda x: torch.where(x > 0, x.exp(), 2 + x.tanh()), True),
        (lambda x: x**3, False),
        (lambda x: 1 / x.tanh(), False),
        (lambda x: 1 - DATA * x.sigmoid(), False),
        (lambda x: torch.add(x.exp(), DATA, alpha=-1), False),
        (lambda x: torch.rsub(x.sigmoid(), 1, alpha=2), False),
        (lambda x: x.exp().clamp(max=-1), False),
        (lambda x: torch.nn.functional.pad(x.exp(), (1, 0), value=-1), False),
        (lambda x: torch.nn.functional.softplus(x, beta=-1), False),
        (lambda x: x.exp().log(), False),
    ],
)
def test_bounds_hold_and_prove_what_is_plainly_positive(fn, positive):
    bounds, proved = output_intervals(record_pure(lambda x: [fn(x), fn(x) >= 0], torch.ones(3)).tape)
    values = torch.stack([fn(x) for x in 4 * torch.randn(200, 3)])
    assert bounds.low <= values.min() and values.max() <= bounds.high
    assert (proved == TRUE) == positive == bool((values >= 0).all())
