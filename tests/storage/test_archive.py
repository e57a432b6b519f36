"""What is saved can be loaded, and what is loaded is what was saved."""

import os

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from support import assert_matches, quick_fit
from torch.nn import functional

from pyro_wavecopula import AutoWaveletCopula, load
from pyro_wavecopula.storage.archive import pack, read_archive, unpack, write_archive
from pyro_wavecopula.storage.operations import is_pure
from pyro_wavecopula.tapes.record import record, record_pure


def test_no_flipped_bit_anywhere_changes_what_is_loaded():
    content = {"weights": torch.arange(1.0, 5.0), "steps": 7}
    data = pack(content)
    refused = 0
    for position in range(len(data)):
        for bit in {position % 8, 4}:  # Bit 4 of an entry's attributes marks it as a folder.
            try:
                loaded = unpack(data[:position] + bytes([data[position] ^ 1 << bit]) + data[position + 1 :])
            except ValueError:
                refused += 1
            else:
                assert loaded["steps"] == 7 and torch.equal(loaded["weights"], content["weights"])
    assert refused > len(data) / 2


def test_numpy_scalars_are_stored_as_plain_values_and_other_objects_are_refused():
    assert unpack(pack({np.str_("a"): [np.float32(0.5), (np.int8(2), np.True_)]})) == {"a": [0.5, (2, True)]}
    with pytest.raises(ValueError, match="Nothing was saved"):
        pack({"a": np.zeros(2)})


def standard():
    with pyro.plate(np.str_("terms"), np.int64(4), dim=np.int64(-1)):
        pyro.sample(np.str_("x"), dist.Normal(0.0, 1.0))


@pytest.mark.parametrize(
    "wrap", [lambda value: np.array(value)[()], np.array, torch.tensor], ids=["scalar", "array", "tensor"]
)
def test_options_may_be_numpy_scalars_or_tensors(wrap, tmp_path):
    options = {
        "rank": 2,
        "knots": 16,
        "conditional": False,
        "path_gradient": True,
        "warm_start": True,
        "init_scale": 0.5,
    }
    names = {"copula": np.str_("lowrank"), "base": np.str_("normal"), "wavelet": np.str_("db2")}
    guide = AutoWaveletCopula(standard, **{name: wrap(value) for name, value in options.items()}, **names)
    assert guide.options == AutoWaveletCopula(standard, copula="lowrank", **options).options
    quick_fit(standard, guide=guide, max_steps=wrap(500), seed=wrap(1)).save(tmp_path / "fit.pt")
    assert_matches(load(tmp_path / "fit.pt", standard).sample(wrap(4000))["x"], dist.Normal(0.0, 1.0))


@pytest.mark.parametrize("value", [np.True_, torch.tensor(True), torch.tensor(2.0), np.array([2]), np.float64(2)])
def test_a_count_must_be_an_integer_in_any_wrapping(value):
    with pytest.raises(ValueError, match="rank must be a positive integer"):
        AutoWaveletCopula(standard, rank=value)


def written_in_place(x):
    y = x.clone()
    y[0] = x[1]
    y[:, 1:].mul_(2)
    y[y > 1] = 0.5
    return y.index_add(0, torch.tensor([1]), x[:1]).relu_()


def definite(x):
    return x @ x.T + torch.eye(3)


UNARY = "abs acos asinh atan ceil cos cosh digamma erf erfc erfinv exp2 expm1 i0 lgamma log1p log10 logit nan_to_num"
UNARY += " reciprocal round rsqrt sign sinc tan trace tril diag flipud median std var prod logdet inverse matrix_exp"
LAYERS = "celu elu gelu hardshrink hardsigmoid hardswish hardtanh leaky_relu logsigmoid mish normalize pdist relu6 selu"
LAYERS += " silu softplus softshrink softsign tanhshrink"
FUNCTIONS = [
    *(getattr(torch, name) for name in UNARY.split()),
    *(getattr(functional, name) for name in LAYERS.split()),
    *(
        getattr(torch.special, name)
        for name in ["ndtr", "ndtri", "log_ndtr", "erfcx", "i0e", "i1", "entr", "bessel_j0"]
    ),
    *(getattr(torch.linalg, name) for name in ["pinv", "svdvals", "det", "cond", "matrix_norm", "vector_norm"]),
    written_in_place,
    lambda x: torch.linalg.solve(x, x).cholesky_solve(torch.linalg.cholesky(definite(x))).cholesky_inverse(),
    lambda x: torch.linalg.eigh(definite(x))[1] @ torch.linalg.qr(x)[0] @ torch.linalg.lstsq(x, x)[0],
    lambda x: (torch.fft.irfft(torch.fft.rfft(x) * torch.polar(x, x)[:, :2], 3) + torch.fft.fft2(x).conj().imag).sin(),
    lambda x: x.cumsum(0).cumprod(1).logcumsumexp(0).cummax(1)[0].sort()[0].topk(2)[0].logsumexp(0).quantile(0.3),
    lambda x: torch.cdist(x, x) + torch.einsum("ij,jk", x, x) + torch.kron(x, x)[:3, :3] + x[0].outer(x @ x[1]),
    lambda x: x.softmax(0).log_softmax(1).diff().roll(1).repeat_interleave(2).unfold(0, 3, 1).clamp(-x[0], x[1]),
    lambda x: functional.conv1d(functional.pad(x, (1, 1), "reflect"), x[..., None]),
    lambda x: functional.interpolate(functional.max_pool1d(x[None], 2), 5, mode="linear"),
    lambda x: functional.embedding(torch.bucketize(x[0], x[1, :2]), functional.layer_norm(x, [3])),
    lambda x: functional.scaled_dot_product_attention(*[x[None, None]] * 3),
    lambda x: torch.eye(3).to_sparse() @ x + x.gather(0, x.argmax(0)[None]) + x.detach() // 2 + x % 2 + x.xlogy(x),
    lambda x: torch.where((x > 0.5) & ~x.isnan(), x.double(), 1.0).masked_fill(x < 0.2, 0).lerp(x.double(), 0.5),
]


def test_whatever_a_prior_or_its_gradient_computes_may_be_stored():
    x = torch.rand(3, 3)
    used = set()
    for fn in FUNCTIONS:

        def with_gradient(x, fn=fn):
            total = fn(x.requires_grad_()).sum()
            return [*torch.autograd.grad(total, x)] if total.requires_grad else [total]

        for recording in (record_pure(lambda x, fn=fn: [fn(x)], x.clone()), record(with_gradient, x.clone())):
            used.update(step.op for step in recording.tape.steps)
    assert len(used) > 150 and sorted(op for op in used if not is_pure(op)) == []


@pytest.mark.parametrize(
    "op",
    [
        "aten.from_file.default",
        "aten.save.default",
        "aten.set_.source_Tensor",
        "aten.resize_.default",
        "aten.manual_seed.default",
        "aten.warn.default",
        "aten.backward.default",
        "aten._backward.default",
        "aten.linalg_nothing.default",
        "aten.add.__class__",
        "prims.add.default",
        "aten.add",
    ],
)
def test_an_operation_that_is_not_known_to_be_arithmetic_is_refused(op):
    assert not is_pure(op)


@pytest.mark.skipif(os.name != "posix", reason="Modes and links are POSIX's.")
def test_writing_follows_a_link_keeps_the_mode_and_takes_the_longest_name(tmp_path):
    target, link = tmp_path / ("n" * 255), tmp_path / "latest"
    link.symlink_to(target.name)
    write_archive(link, {"version": 1})
    for mode in (0o600, 0o666):
        target.chmod(mode)
        write_archive(os.fsencode(link), {"version": mode})
        assert link.is_symlink() and target.stat().st_mode & 0o777 == mode and read_archive(target) == {"version": mode}
    assert set(tmp_path.iterdir()) == {target, link}
