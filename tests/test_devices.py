"""The paths that a model on an accelerator takes, exercised without one."""

import random
import sys

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import config_enumerate
from support import groups, groups_data, quick_fit, regression, regression_data, train
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from pyro_wavecopula import AutoWaveletCopula, GaussianCopula, WaveletCopula, WaveletMarginal, load
from pyro_wavecopula.model.program.program import Program
from pyro_wavecopula.model.program.shards import Shards
from pyro_wavecopula.model.sandbox.isolation import plate_rows, seeded
from pyro_wavecopula.tapes.internals import leaves

FACTORIES = {"arange", "empty", "eye", "full", "linspace", "logspace", "ones", "rand", "randint", "randn", "randperm"}
FACTORIES |= {"as_tensor", "tensor", "tril_indices", "triu_indices", "zeros"}
HOST = torch.device("cpu", 0)


class Accelerator(TorchFunctionMode):
    """Meta tensors have no values, so a fit cannot run on them. This keeps the values, and the rules of a GPU.

    A tensor is on the host if the package made it with no device, moved it there, or derived it from such tensors.
    All others count as on the accelerator. ``faults`` has the lines at which a GPU would have raised an error.
    """

    def __init__(self):
        super().__init__()
        self.on_host, self.faults = WeakIdKeyDictionary(), set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        result = func(*args, **kwargs)
        tensors = [leaf for leaf in leaves([args, kwargs]) if isinstance(leaf, Tensor)]
        host = [tensor in self.on_host for tensor in tensors]
        if name == "__get__" and func.__self__.__name__ in ("device", "is_cpu"):
            return host[0] if isinstance(result, bool) else HOST if host[0] else result

        devices = [leaf for leaf in (*args[1:], kwargs.get("device")) if isinstance(leaf, torch.device | str)]
        if name == "cpu" or (devices and name in (*FACTORIES, "to")):
            to_host = name == "cpu" or devices[0] in (HOST, "cpu")
        elif name in ("to", "type_as") or name.startswith("new_"):
            to_host = host[0] if name.startswith("new_") else host[-1]
        elif not tensors:
            to_host = name in FACTORIES and self.line(nearest=True) is not None
        else:
            to_host = all(host)
            if self.is_refused(name, tensors, host) and (line := self.line()):
                self.faults.add(f"{line}: {name}")

        if isinstance(result, Tensor) and name in ("to", "cpu", "type_as") and to_host != (result in self.on_host):
            result = result.clone()
        for made in leaves(result):
            if to_host and isinstance(made, Tensor):
                self.on_host[made] = True
        return result

    @staticmethod
    def is_refused(name, tensors, host):
        if name in ("numpy", "__array__"):
            return not host[0]
        if name in ("copy_", "expand_as", "view_as", "reshape_as"):
            return False
        # Scalars and indices may stay on the host.
        indexes = name in ("__getitem__", "__setitem__") and not host[0]
        placed = {
            is_host
            for tensor, is_host in zip(tensors, host)
            if not (is_host and (tensor.dim() == 0 or (indexes and not tensor.is_floating_point())))
        }
        return len(placed) > 1

    @staticmethod
    def line(nearest=False):
        """The innermost line of the package that is running; with ``nearest``, only if it made the call itself."""
        frame = sys._getframe(2)
        while frame is not None:
            path, function = frame.f_code.co_filename, frame.f_code.co_name
            if function != "__torch_function__" and "overrides.py" not in path:
                if "/pyro_wavecopula/" in path:
                    return f"{path.split('/pyro_wavecopula/')[-1]}:{frame.f_lineno}"
                if nearest:
                    return None
            frame = frame.f_back
        return None


@pytest.fixture
def accelerator():
    with Accelerator() as mode:
        yield mode


def test_the_emulation_notices_a_stray_tensor(accelerator):
    code = compile("x + torch.zeros(2).to(x)\nx + torch.zeros(2)\nx.numpy()", "/pyro_wavecopula/stray.py", "exec")
    exec(code, {"torch": torch, "x": torch.ones(2)})
    assert accelerator.faults == {"stray.py:2: add", "stray.py:3: numpy"}


@config_enumerate
def assorted(X, y):
    """Supports of every kind, a parameter, an enumerated site and a deterministic one."""
    shares = pyro.sample("shares", dist.Dirichlet(X.new_full((2,), 20.0)))
    top = pyro.sample("top", dist.Gamma(X.new_tensor(20.0), 20.0))
    noise = pyro.sample("noise", dist.Uniform(0.5 * top, top))
    mean = pyro.deterministic("mean", X @ shares + pyro.param("offset", X.new_zeros(())))
    with pyro.plate("rows", len(X)):
        pyro.sample("y", dist.Normal(mean + pyro.sample("k", dist.Bernoulli(X.new_tensor(0.1))), noise), obs=y)


def by_row(X, y):
    """Effects that are scaled row by row, or that far outnumber the rows."""
    scales = pyro.sample("scales", dist.HalfNormal(X.new_ones(2)).to_event(1))
    z = pyro.sample("z", dist.Normal(X.new_zeros(X.shape[1]), 1.0).to_event(1))
    is_wide = X.shape[1] > len(X)
    mean = X @ (scales[0] * z) if is_wide else scales[0] * z[X.argmax(1)] + scales[0] * z[X.argmin(1)]
    pyro.sample("y", dist.Normal(mean, scales[1]).to_event(1), obs=y)


@pytest.mark.filterwarnings("ignore::pyro_wavecopula.PosteriorWarning")
@pytest.mark.parametrize(
    ("model", "data", "kwargs", "options"),
    [
        (groups, groups_data(), {}, {}),
        (assorted, regression_data(5), {}, {"copula": "lowrank", "rank": 1}),
        (regression, regression_data(), {"subsample_size": 5}, {"base": "uniform"}),
        (by_row, (torch.eye(50).repeat(2, 1), torch.arange(100.0).sin()), {}, {}),
        (by_row, (torch.arange(390.0).view(3, -1).square().sin(), torch.ones(3)), {}, {}),
    ],
    ids=["conditioned", "assorted", "subsampled", "sparse", "low_rank"],
)
def test_no_tensor_of_the_hosts_meets_one_of_the_models(accelerator, tmp_path, model, data, kwargs, options):
    guide = AutoWaveletCopula(model, **options)
    result = quick_fit(model, *data, model_kwargs=kwargs, guide=guide, check=True, effort=0.001, max_steps=10)
    result.save(tmp_path / "fit.pt")
    result = load(tmp_path / "fit.pt", model, *data, model_kwargs=kwargs)
    result.refine(effort=0.001, progress=False)
    result.to_arviz(20), result.predict(*data, num_samples=20), result.log_evidence(100), result.plot_marginals()
    guide.median(), guide._loc_scale()
    if model not in (assorted, by_row):
        train(model, guide, *data, steps=2, **kwargs)
    assert not sorted(accelerator.faults)


@pytest.mark.parametrize("base", ["normal", "uniform"])
def test_the_family_on_meta_tensors(base):
    loc = torch.zeros(3, device="meta", requires_grad=True)
    marginals = WaveletMarginal(loc, loc.exp(), loc.new_ones(3, 33), base=base, validate_args=False)
    family = WaveletCopula(marginals, GaussianCopula(torch.eye(3, device="meta"), False), validate_args=False)
    draws = family.rsample((5,))
    (gradient,) = torch.autograd.grad(family.log_prob(draws).sum(), loc)
    results = [draws, gradient, marginals.cdf(draws), marginals.icdf(torch.rand_like(draws))]
    assert all(result.is_meta for result in results) and draws.shape == (5, 3)


@pytest.mark.parametrize("options", [{}, {"conditional": False}, {"copula": "lowrank", "rank": 1}])
def test_a_guide_follows_its_weights_to_the_meta_device(options):
    guide = AutoWaveletCopula(groups, **options)
    guide(*groups_data())
    state = guide.state_dict()
    pyro.clear_param_store()
    moved = AutoWaveletCopula(groups, **options)
    moved.load_state_dict(state | {"weights": state["weights"].to("meta")})
    posterior = moved.get_posterior()
    (gradient,) = torch.autograd.grad(posterior.log_prob(posterior.rsample((4,))).sum(), list(moved.parameters()))
    assert gradient.is_meta and all(draws.is_meta for draws in moved.sample_posterior(3).values())


def test_a_plate_gets_all_its_rows_on_the_device_that_it_names():
    with plate_rows({"rows": torch.arange(4)}), pyro.plate("rows", 4, subsample_size=2, device="meta") as rows:
        assert rows.is_meta and len(rows) == 4


def test_no_seed_is_left_waiting_for_a_gpu_that_is_not_in_use(monkeypatch):
    deferred = []
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    monkeypatch.setattr(torch.cuda.random, "_lazy_call", lambda call, **kind: deferred.append(call))
    with seeded(3):
        assert not deferred
    torch.manual_seed(3)
    assert deferred


def test_every_generator_in_use_is_seeded_and_then_given_its_state_back(monkeypatch):
    gpu = torch.Generator()
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "default_generators", (gpu,))

    def draws():
        return [torch.rand((), generator=gpu).item(), torch.rand(()).item(), np.random.rand(), random.random()]

    def expected(seed):
        first = torch.rand((), generator=torch.Generator().manual_seed(seed)).item()
        return [first, first, np.random.RandomState(seed).rand(), random.Random(seed).random()]

    with seeded(1):
        with seeded(2):
            assert draws() == expected(2)
        assert draws() == expected(1)


@pytest.fixture
def process_group(monkeypatch):
    """Two processes with equal values, joined by a backend that refuses tensors on the host, as NCCL does."""

    def all_reduce(tensor, op):
        if tensor.is_cpu:
            raise RuntimeError("No backend type associated with device type cpu")
        tensor *= 2 if op == torch.distributed.ReduceOp.SUM else 1

    answers = {"is_initialized": True, "get_world_size": 2, "get_rank": 0, "get_backend_config": "cuda:nccl"}
    for name, answer in answers.items():
        monkeypatch.setattr(torch.distributed, name, lambda answer=answer: answer)
    monkeypatch.setattr(torch.distributed, "all_reduce", all_reduce)


class SecondGpu(TorchFunctionMode):
    """A tensor that is moved to cuda:1 keeps its values, and is no longer on the CPU."""

    def __init__(self):
        super().__init__()
        self.moved = WeakIdKeyDictionary()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func is Tensor.to and isinstance(args[1], torch.device):
            result = args[0].clone()
            self.moved[result] = args[1] == torch.device("cuda:1")
            return result
        if func == Tensor.is_cpu.__get__:
            return not self.moved.get(args[0])
        return func(*args, **kwargs or {})


def test_shards_send_their_sums_by_the_models_gpu_if_the_group_takes_no_others(process_group):
    program, shards = Program(regression, regression_data()), Shards("rows")
    program.device = torch.device("cuda:1")
    with SecondGpu():
        shards.check(program)
        total = shards.sum(torch.tensor([1.0, 2.0]))
        assert total.is_cpu and total.tolist() == [2, 4] and shards.max(3.0) == 3


def test_a_refusal_by_the_backend_is_passed_on_and_not_called_a_lost_process(process_group, monkeypatch):
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda: "cpu:gloo")
    with pytest.raises(ConnectionError, match="could not exchange values.*No backend type"):
        Shards("rows").max(1.0)
