import gc

import pytest
import torch

from pyro_wavecopula.tapes.batched import Batched
from pyro_wavecopula.tapes.record import record, record_pure

DATA = torch.arange(1.0, 5.0)


def filled(x):
    out = torch.zeros(4)
    out[0] = x[0]
    for t in range(1, 4):
        out[t] = 0.5 * out[t - 1] + x[t]
    out += torch.tensor([1.0, 2.0, 3.0, 4.0]).mul_(2)
    return [out * DATA[DATA > 0].max().item()]


def with_gradient(x):
    y = (x.requires_grad_()[torch.tensor([0, 0, 3])].exp() * DATA[:3].log()).sum()
    return [y.detach(), *torch.autograd.grad(y, x)]


@pytest.mark.parametrize("fn", [filled, with_gradient, lambda x: list(x.view(2, 2).max(1))])
def test_replays_equal_the_function_on_new_inputs(fn):
    recording = record(fn, torch.randn(4))
    assert not recording.fault
    for x in torch.randn(3, 4):
        assert all(map(torch.allclose, recording.tape(x), fn(x.clone())))


def masked(x, through_view):
    out = x @ DATA.diag()
    view = out[:2] if through_view else out
    out.masked_fill_(x < 0, 7.0)
    return [view + 1]


@pytest.mark.parametrize("through_view", [False, True])
def test_a_write_is_recorded_as_a_copy_only_where_no_view_would_see_it(through_view):
    recording = record(lambda x: masked(x, through_view), torch.randn(4))
    assert recording.mutates == through_view
    for x in torch.randn(5, 4):
        assert torch.allclose(recording.tape(x)[0], masked(x, through_view)[0])


def test_constant_work_is_folded_away():
    tape = record(lambda x: [x * DATA.log().exp().cumsum(0), x.sin()][:1], torch.randn(4)).tape
    assert [step.name for step in tape.steps] == ["mul"]


def test_writes_in_place_are_rewritten_so_that_the_tape_batches_and_differentiates():
    batched, x = Batched(record_pure(filled, torch.randn(4)).tape), torch.randn(5, 4, requires_grad=True)
    expected = torch.stack([filled(row)[0] for row in x])
    for _ in range(3):  # By vmap at first, and then by a recording of it.
        (actual,) = batched(x)
        assert torch.allclose(actual, expected)
        assert torch.allclose(torch.autograd.grad(actual.sum(), x)[0], torch.tensor([7.5, 7, 6, 4]).expand(5, 4))


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: x * x[0].item(),
        lambda x: x if x.sum() > 0 else -x,
        lambda x: x[x > 0],
        lambda x: x * x.tolist()[0],
        lambda x: torch.from_numpy(x.numpy() * 2),
        lambda x, state=DATA.clone(): state.add_(x),  # noqa: B008
        lambda x: x * torch.rand(()).item(),
    ],
)
def test_whatever_would_be_frozen_is_reported(fn):
    assert record(lambda x: [fn(x)], torch.randn(4)).fault


def test_random_draws_are_made_afresh():
    tape = record(lambda x: [x + DATA[torch.randperm(4)]], torch.zeros(4)).tape
    assert len({tuple(tape(torch.zeros(4))[0].tolist()) for _ in range(20)}) > 5


def test_a_failed_factorisation_still_raises():
    tape = record(lambda x: [torch.linalg.cholesky(x.diag())], torch.ones(3)).tape
    with pytest.raises(torch.linalg.LinAlgError):
        tape.select(tape.outputs)(-torch.ones(3))


@pytest.mark.parametrize("enabled", [True, False])
def test_a_failed_recording_leaves_the_garbage_collector_as_it_was(enabled):
    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(IndexError):
            record(lambda x: [x[9]], torch.ones(3))
        assert gc.isenabled() == enabled
    finally:
        gc.enable()


def test_a_replayed_absolute_value_has_torchs_derivatives():
    def derivatives(fn):
        x = torch.tensor([-2.0, 0.0, 3.0, -torch.inf, torch.nan], requires_grad=True)
        (value,) = fn(x)
        (first,) = torch.autograd.grad(value.sum(), x, create_graph=True)
        return value, first, torch.autograd.grad(first.sum() + x.sum(), x)[0]

    found = derivatives(record(lambda x: [(1 - x.abs()).exp()], torch.ones(5)).tape)
    torch.testing.assert_close(found, derivatives(lambda x: [(1 - x.abs()).exp()]), equal_nan=True)
