"""A kernel against torch itself: each formula, then random programs."""

import math
import os
import random
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import torch.nn.functional as F
from support import quick_fit, recorded_model
from torch import special

from pyro_wavecopula.cost import by_torch
from pyro_wavecopula.model.witness.reconcile import checked_density
from pyro_wavecopula.tapes.native import library, products
from pyro_wavecopula.tapes.native.kernel import Kernel
from pyro_wavecopula.tapes.native.lower import Unsupported
from pyro_wavecopula.tapes.native.substitutes import Substitutes
from pyro_wavecopula.tapes.record import record


@pytest.fixture(autouse=True)
def extension(float64, monkeypatch):
    monkeypatch.delenv(library.SWITCH, raising=False)
    assert library.interpreter() is not None, "Build the extension: python setup.py build_ext --inplace"
    return library._extension()


def by_every_instruction_set(kernel, rows):
    """The kernel's results by each interpreter that this processor can run."""
    extension = library._extension()
    for level in range(extension.BEST_LEVEL + 1):
        kernel._interpreter = partial(extension.run, level)
        yield kernel(rows)


def with_gradient(fn):
    """From one row to ``fn`` of it, and the gradient of a weighted sum of that."""

    def both(row):
        row = row.detach().requires_grad_()
        values = fn(row[0]).double().flatten()
        total = (values * torch.arange(1, len(values) + 1).cos()).sum() + row[0, :0].sum()
        return [values.detach()[None], torch.autograd.grad(total, row)[0]]

    return both


def compare(fn, example, rows, gradient=True, assumes_finite=False):
    function = with_gradient(fn) if gradient else lambda row: [fn(row[0]).double().flatten()[None]]
    recording = record(function, example[None].clone())
    assert not recording.fault
    kernel = Kernel(recording.tape, example[None], assumes_finite=assumes_finite)
    expected = [torch.cat(results) for results in zip(*(function(row[None].clone()) for row in rows))]
    for found in by_every_instruction_set(kernel, rows):
        torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-11, equal_nan=True)
    return kernel


UNARY = [
    *(torch.abs, torch.sqrt, torch.rsqrt, torch.floor, torch.ceil, torch.neg, torch.reciprocal, torch.sign),
    *(torch.exp, torch.expm1, torch.log, torch.log1p, torch.erf, torch.erfc, torch.tanh, torch.sin, torch.cos),
    *(torch.atan, torch.lgamma, torch.digamma, torch.sigmoid, torch.logit, torch.relu, torch.isnan, torch.isinf),
    *(F.softplus, F.logsigmoid, special.log_ndtr, torch.logical_not, torch.Tensor.bool),
    *(lambda x, power=power: x**power for power in (0, 0.5, 1, 2, 3, -0.5, -1, -2, 1.7)),
    lambda x: 2**x,
    lambda x: 3 - x,
    lambda x: x.nan_to_num(),
    lambda x: x.nan_to_num(1, 0, -2),
    lambda x: x.clamp(-1, 2),
    lambda x: x.clamp(max=0),
    lambda x: F.softplus(x, 2, 5),
    lambda x: special.xlogy(2, x),
]
BINARY = [
    *(torch.add, torch.sub, torch.mul, torch.div, torch.pow, torch.maximum, torch.minimum, torch.logaddexp),
    *(torch.eq, torch.ne, torch.lt, torch.le, torch.gt, torch.ge, torch.logical_and, torch.logical_or),
    *(torch.xlogy, special.xlog1py),
    lambda x, y: torch.add(x, y, alpha=3),
    lambda x, y: torch.lerp(x, y, 0.7),
    lambda x, y: torch.lerp(x, x.cos(), y),
    lambda x, y: torch.addcmul(x, x, y, value=2),
    lambda x, y: torch.addcdiv(x, x, y, value=2),
    lambda x, y: torch.where((x > 0) & ~(y > 1) | (x < -3), x, y),
    lambda x, y: x.masked_fill(y > 0, 2.0),
    lambda x, y: F.binary_cross_entropy_with_logits(x, y, reduction="none"),
    lambda x, y: torch.stack([x, y]).logsumexp(0),
    lambda x, y: torch.stack([x, y]).log_softmax(0),
    lambda x, y: torch.stack([x, y]).softmax(0),
    lambda x, y: torch.stack([x, y, x]).amax(0),
    lambda x, y: torch.stack([x, y]).amin(),
]
EDGES = torch.tensor(
    [math.nan, -math.inf, math.inf, 0, 1, -1, 2, -2, 0.3, -0.7, 1e-12, 11.9, 12.1, -29.9, -30.1, 45, -800, 800, 1e9],
    dtype=torch.float64,
)


@pytest.mark.parametrize("fn", UNARY)
def test_a_function_of_one_number_equals_torchs(fn):
    compare(fn, torch.rand(1), EDGES[:, None], gradient=False)
    compare(fn, torch.rand(3), 3 * torch.randn(11, 3))


@pytest.mark.parametrize("fn", [torch.exp, torch.log, torch.log1p, torch.lgamma, torch.digamma, special.log_ndtr])
def test_the_interpreters_own_functions_are_exact_to_rounding(fn):
    sizes = torch.cat([torch.logspace(-307, 307, 3001), torch.linspace(0, 760, 3001), torch.linspace(0, 13, 3001)])
    rows = torch.cat([sizes, -sizes[3001:], -sizes[:1500]] if fn is not torch.digamma else [sizes])[:, None]
    kernel = Kernel(record(lambda row: [fn(row)], rows[:1]).tape, rows[:1])
    rtol, atol = {torch.lgamma: (1e-14, 2e-14), torch.digamma: (1e-14, 2e-15), special.log_ndtr: (1e-12, 1e-300)}.get(
        fn, (1e-15, 1e-320)
    )
    for (found,) in by_every_instruction_set(kernel, rows):
        torch.testing.assert_close(found, fn(rows), rtol=rtol, atol=atol, equal_nan=True)


@pytest.mark.parametrize("fn", BINARY)
def test_a_function_of_two_numbers_equals_torchs(fn):
    compare(lambda x: fn(*x), torch.rand(2), torch.cartesian_prod(EDGES[:11], EDGES[:11]), gradient=False)
    compare(lambda x: fn(x[:2], x[2:]), torch.rand(4), 3 * torch.randn(11, 4))


def positive_definite(x):
    root = x[:50].view(2, 5, 5)
    return root @ root.mT + torch.eye(5)


def written_in_place(x):
    out = x[:12].view(4, 3).clone()
    column = out[:, 1]
    for t in range(4):
        out[t] = x[t : t + 3] + out[t - 1]
    column.mul_(2)
    out.T[0].add_(x[:4].exp())
    out[torch.tensor([0, 2])] = x[10]
    return out.clamp_(min=-1)


MATRIX = torch.randn(70, 60, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
INDEX = torch.arange(200) ** 2 % 13


@pytest.mark.parametrize(
    "fn",
    [
        written_in_place,
        lambda x: MATRIX @ x,
        lambda x: (x.view(20, 3) > -1).all(1) * x[:20] + (x > -2.5).all() + (x[:0] > 0).all() + x[0].all(),
        lambda x: x.view(12, 5)[:11] @ x.view(12, 5).T,
        lambda x: torch.linalg.cholesky_ex((root := (MATRIX[:60] * x).sin()) @ root.T + torch.eye(60))[0],
        lambda x: (x * 3).long() * x,
        lambda x: x.view(6, 10).gather(-1, (10 * x[:18].sigmoid()).long().view(6, 3)).exp(),
        lambda x: x[:12].view(4, 3).scatter_add(0, (4 * x.sigmoid()).long().view(20, 3), x.view(20, 3).sin()),
        lambda x: x[:0].view(3, 0) @ x[:0].view(0, 2).exp() + x[:0].sum() + x[:2],
        lambda x: x.view(2, 30) @ MATRIX[:30, :41],
        lambda x: MATRIX[INDEX] @ x[INDEX[:60]],
        lambda x: torch.addmm(x[:6], x.view(6, 10), x.view(10, 6), beta=2, alpha=3),
        lambda x: x.view(3, 4, 5) @ x.view(3, 5, 4),
        lambda x: x.view(3, 4, 5).mean((0, -1), keepdim=True) + x.dot(x),
        lambda x: x.view(6, 10).cumsum(1) + x.view(6, 10).sigmoid().cumprod(0).detach(),
        lambda x: torch.linalg.cholesky_ex(positive_definite(x))[0],
        lambda x: torch.linalg.solve_triangular(positive_definite(x), x[:10].view(5, 2), upper=True),
        lambda x: torch.linalg.solve_triangular(positive_definite(x), x[:10].view(2, 5), upper=False, left=False),
        lambda x: torch.linalg.solve_triangular(positive_definite(x), x[:5, None], upper=False, unitriangular=True),
        lambda x: x[:13].index_add(0, INDEX[:60], x) + x[:13].scatter_add(0, INDEX[:50], x[:50]),
        lambda x: x.view(3, 20)[:, INDEX].exp() + x.view(3, 20).gather(1, INDEX.expand(3, -1)),
        lambda x: F.pad(x.view(6, 10).tril().flip(0).roll(2, 1), (1, -2), value=3.0),
        lambda x: torch.cat([x[:3].diag_embed().flatten(), MATRIX[0], x[5:7].repeat(3)]).sin(),
    ],
)
def test_products_and_indexing_need_no_help_from_torch(fn):
    assert len(compare(fn, torch.randn(60), torch.randn(9, 60)).segments) == 1


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: x.sort().values.exp(),
        lambda x: x[x.argmax()[None]] * x,
        lambda x: special.i0(x.exp()).log() * special.erfinv(x.tanh()),
        lambda x: torch.linalg.slogdet(positive_definite(x))[1] + x[0],
        lambda x: (x * 3).int() * x,
        lambda x: x.gather(0, (x[:5] > 0).long()),
        lambda x: x.view(6, 10).gather(1, (x[:8] > 0).long().view(4, 2)),
    ],
)
def test_other_operations_are_left_to_torch(fn):
    kernel = compare(fn, torch.randn(60), torch.randn(19, 60))
    assert len(kernel.segments) > 1
    rows = torch.randn(19, 60)  # The second call of a size replays a recording.
    assert torch.allclose(kernel(rows)[0], torch.stack([fn(row).flatten() for row in rows]))


def test_a_result_written_to_out_is_followed():
    def fn(x):
        out = torch.empty(2, 3)
        torch.exp(x, out=out[0])
        torch.mul(out[0], x, out=out[1])
        return out

    compare(fn, torch.randn(3), torch.randn(5, 3), gradient=False)


def test_a_failed_factorisation_still_raises():
    kernel = compare(lambda x: torch.linalg.cholesky(x.diag()), torch.ones(3), 1 + torch.rand(4, 3))
    with pytest.raises(torch.linalg.LinAlgError):
        kernel(torch.tensor([[1.0, 2.0, 3.0], [1.0, -2.0, 3.0]]))


@pytest.mark.parametrize("use", [lambda x, at: x.gather(0, at), lambda x, at: x.scatter_add(0, at, x[1:2])])
def test_a_varying_index_that_is_out_of_range_gives_nan(use):
    kernel = compare(lambda x: use(x, x[:1].long()), torch.rand(3), 3 * torch.rand(9, 3), gradient=False)
    assert kernel(torch.tensor([[-1.0], [3.0], [math.nan]]).expand(3, 3))[0].isnan().all()


def test_products_go_to_torch_once_a_circuit_has_too_many_terms(monkeypatch):
    monkeypatch.setattr(products, "_MAX_TOTAL_TERMS", 2 * 5**3)
    kernel = compare(lambda x: (m := x.view(5, 5)) @ m @ m @ m, torch.randn(25), torch.randn(3, 25), gradient=False)
    assert len(kernel.segments) == 2


def instructions(kernel):
    return sum(records["count"].sum() for records in kernel.code.segments)


@pytest.mark.parametrize("assumes_finite", [False, True])
@pytest.mark.parametrize("shape", [(1, 3, 1), (5, 7, 3), (3, 9, 6), (17, 41, 35), (40, 19, 33)])
def test_a_product_of_any_shape_with_zeros_anywhere_equals_torchs(shape, assumes_finite):
    m, k, n = shape
    left, right = (torch.randint(70, size).clamp(max=60) for size in [(m, k), (k, n)])
    left[m // 2 :, : k // 2], right[:, -1] = 60, right[:, 0]

    def product(x):
        x = F.pad(x, (0, 1))
        return torch.cat([x[left] @ x[right], x[left] @ x[left].T], 1)

    assert len(compare(product, torch.randn(60), torch.randn(9, 60), assumes_finite=assumes_finite).segments) == 1


def test_a_banded_system_costs_only_its_band_where_numbers_are_assumed_finite():
    def solved(x):
        matrix = (3 + x.exp()).diag() + x[1:].tanh().diag(1) + x[1:].tanh().diag(-1)
        return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrix)[0], x[:, None], upper=False)

    short, long = (compare(solved, torch.randn(n), torch.randn(3, n), False, assumes_finite=True) for n in (40, 120))
    assert len(long.segments) == 1 and instructions(long) < 3.5 * instructions(short)


def test_a_zero_times_an_overflow_is_nan_as_in_torch():
    rows = torch.tensor([[1.0, 2.0, 1000.0]])
    kernel = compare(lambda x: x.diag() @ x.exp()[:, None], torch.randn(3), rows, gradient=False)
    assert kernel(rows)[0][0, :2].isnan().all()


def test_complex_numbers_are_declined():
    with pytest.raises(Unsupported):
        compare(lambda x: torch.fft.fft(x).abs(), torch.randn(4), torch.randn(2, 4))


def test_repeated_rows_are_computed_once():
    groups, outcomes = torch.arange(5000) % 7, (torch.arange(5000) % 3 == 0).double()

    def likelihood(x):
        return F.binary_cross_entropy_with_logits(x[groups] + x[7], outcomes, reduction="none").sum()

    kernel = compare(likelihood, torch.randn(8), torch.randn(3, 8))
    assert instructions(kernel) < 1000


def random_program(seed):
    """A function of 70 numbers whose vectors have lengths on both sides of a strip's, and are used many times."""
    choice = random.Random(seed).choice

    def resized(x, size):
        if len(x) == size:
            return x
        index = torch.randint(choice([1, min(3, len(x)), len(x)]), (size,))
        matrix = (torch.randn(choice([2, size]), len(x)) / len(x)).repeat(size, 1)[:size]
        return choice(
            [
                lambda: x[index],
                lambda: matrix @ x,
                lambda: x.mean().expand(size),
                lambda: F.pad(x, (0, size - len(x))),
                lambda: torch.zeros(size).index_add(0, torch.randint(size, x.shape), x) / 4,
            ]
        )()

    def constant(size):
        return choice([torch.zeros, torch.ones, torch.randn, lambda n: (torch.rand(n) < choice([0.1, 0.9])) * 1.0])(
            size
        )

    def added_in_place(x, y):
        total = x.clone()
        total[::2] += y[::2]
        return total

    steps = [
        *(torch.add, torch.sub, torch.mul, torch.logaddexp, added_in_place),
        lambda x, y: x / (1 + y**2),
        lambda x, y: -(x * y[0].tanh()) * 2 + x / (2 + y[-1].sin()) - y * -1,
        lambda x, y: x.tanh() * constant(len(x)) + constant(len(x)),
        lambda x, y: torch.where(constant(len(x)) > 0, x, y),
        lambda x, y: torch.where(x > 0.123, x.sin(), y),
        lambda x, y: x.roll(1) + x.flip(0) * y.sigmoid(),
        lambda x, y: x.asinh() + y,  # Left to torch.
    ]

    def program(x):
        nonlocal choice
        choice, values = random.Random(seed).choice, [x]
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            for _ in range(25):
                size = choice([1, 5, 33, 70, 70, 70, 150, 150])
                values.append(choice(steps)(resized(choice(values[-4:]), size), resized(choice(values), size)))
        return torch.cat([value.sum()[None] for value in values[::3]] + values[-1:])

    return program


@pytest.mark.parametrize("seed", range(30))
def test_a_random_program_keeps_its_values_and_gradients(seed, monkeypatch):
    # The program's constants are drawn outside the recorder's sight, so that they are not taken for noise.
    for name in ("rand", "randn", "randint"):
        monkeypatch.setattr(torch, name, unseen(getattr(torch, name)))
    compare(random_program(seed), torch.randn(70), torch.randn(9, 70))


def unseen(draw):
    def hidden(*args):
        with torch.utils._python_dispatch._disable_current_modes():
            return draw(*args)

    return hidden


def test_threads_and_other_rows_do_not_change_a_rows_results(monkeypatch):
    rows = torch.randn(203, 60)
    kernel = compare(lambda x: (MATRIX @ x).tanh().sum(), rows[0], rows[:2])
    alone = torch.cat([kernel(row[None])[1] for row in rows])
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(kernel, "row_seconds", 1.0)
    assert torch.equal(kernel(rows)[1], alone)
    with pytest.raises(ValueError, match="rows of shape"):
        kernel(rows[:, :5])


def test_the_best_instruction_set_is_the_one_that_numpy_finds(extension):
    umath = getattr(np, "_core", None) or np.core
    features = umath._multiarray_umath.__cpu_features__
    avx2 = features["AVX2"] and features["FMA3"]
    assert avx2 + (avx2 and all(features[f"AVX512{part}"] for part in ("F", "DQ", "VL"))) == extension.BEST_LEVEL
    with pytest.raises(ValueError, match="instruction set"):
        extension.run(extension.BEST_LEVEL + 1, *[0] * 10)


FORK = """
import os, signal, torch
from pyro_wavecopula.tapes.native.kernel import Kernel
from pyro_wavecopula.tapes.record import record

torch.set_num_threads(2)
rows = torch.randn(64, 5, dtype=torch.float64)
kernel = Kernel(record(lambda row: [row.exp()], rows[:1]).tape, rows[:1])
kernel.row_seconds = 1.0
threads = len(os.listdir("/proc/self/task"))
(expected,) = kernel(rows)
print(len(os.listdir("/proc/self/task")) - threads)

child = os.fork()
if not child:
    signal.alarm(60)
    os._exit(0 if torch.equal(kernel(rows)[0], expected) else 1)
print(os.waitpid(child, 0)[1], torch.equal(kernel(rows)[0], expected), torch.get_num_threads())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Threads are counted in /proc.")
def test_a_kernel_starts_a_thread_and_still_runs_on_both_sides_of_a_fork():
    root, environment = Path(__file__).parents[2], {**os.environ, "OMP_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", FORK], capture_output=True, text=True, cwd=root, env=environment)
    assert done.stdout.split() == ["1", "0", "True", "2"], done.stderr


GUESS = torch.tensor(0.2, dtype=torch.float32)  # In float32, 1 - GUESS rounds up: the two then add to more than 1.
TAILS = {
    "a probability that saturates": lambda z: dist.Bernoulli(GUESS + (1 - GUESS) * z.sigmoid()).log_prob(
        torch.ones(())
    ),
    "a power of its complement": lambda z: -((1 - (GUESS + (1 - GUESS) * z.sigmoid())) ** 2.5),
    "a clamp to a bound": lambda z: dist.Uniform(0.1, 9.0, validate_args=False).log_prob((-z).clamp(min=0.1)),
}


@pytest.mark.parametrize("term", TAILS.values(), ids=TAILS)
def test_a_kernel_keeps_the_tails_that_a_float32_model_has(term):
    torch.set_default_dtype(torch.float32)

    def model():
        pyro.factor("term", term(pyro.sample("z", dist.Normal(0.0, 10.0))))

    density = checked_density(recorded_model(model))
    for _ in range(4):
        density.evaluate(-1 - torch.rand(4, 1))
    assert density._gradients.has_kernel(True)
    z = torch.tensor([-2.0, 10.0, 18.0, 25.0, 45.0], requires_grad=True)
    expected = dist.Normal(0.0, 10.0).log_prob(z) + term(z)
    found = density.evaluate(z.detach()[:, None])
    torch.testing.assert_close(found[0].float(), expected)
    torch.testing.assert_close(found.gradient[:, 0].float(), torch.autograd.grad(expected.sum(), z)[0])


def test_a_float32_kernel_fails_where_its_tape_does_also_beside_operations_left_to_torch():
    def fn(row):
        return [(1 - (GUESS + (1 - GUESS) * row.sigmoid())).sqrt().asinh() + row.log(), row.floor()]

    rows = torch.tensor([[1.0], [30.0], [-1.0], [0.0], [math.nan], [50.0]], dtype=torch.float32).repeat(3, 1)
    kernel = Kernel(record(fn, rows[:1]).tape, rows[:1])
    for found in by_every_instruction_set(kernel, rows):
        torch.testing.assert_close(found, fn(rows), equal_nan=True)


def test_the_substitute_for_a_bernoulli_likelihood_keeps_a_tiny_log_probability():
    logits = torch.tensor([20.0, 50.0], dtype=torch.float32)
    with Substitutes():
        found = F.binary_cross_entropy_with_logits(logits, torch.ones_like(logits), reduction="none")
    torch.testing.assert_close(found, (-logits).exp(), rtol=1e-6, atol=0)


def normal_mean():
    pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=torch.tensor(2.0))


@pytest.mark.parametrize("reason", ["set and empty", "not built"])
def test_without_the_interpreter_a_fit_is_budgeted_as_slow_and_says_so_once(reason, monkeypatch):
    fast = checked_density(recorded_model(normal_mean)).cost
    if reason == "not built":
        monkeypatch.setitem(sys.modules, "pyro_wavecopula.tapes.native._interpreter", None)
        monkeypatch.setattr(library, "_extension", library._extension.__wrapped__)
    else:
        monkeypatch.setenv(library.SWITCH, "")
    recorded = recorded_model(normal_mean)
    assert fast != checked_density(recorded).cost == by_torch(recorded.tape.select(recorded.role("term")))
    result = quick_fit(normal_mean)
    assert str(result).count("slow path") == 1 and reason in str(result)
    assert result.sample()["x"].mean().item() == pytest.approx(1, abs=0.1)


def test_naming_a_compiler_has_no_effect(monkeypatch):
    monkeypatch.setenv(library.SWITCH, "no-such-compiler")
    compare(torch.exp, torch.randn(3), torch.randn(2, 3))
    assert "slow path" not in str(quick_fit(normal_mean))
