"""Runs a model that was written for float32 wholly in float64, and leaves the model and its data as they are."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from .handlers import Message
from .isolation import exclusive, patched, uncompiled


def in_float64(model: Callable) -> Callable:
    """The same model, with every floating-point tensor that it reads or makes converted to float64.

    That covers arguments, closures, globals, modules and observed values. Data keep the rounding that they were stored
    with. A model that writes to a float32 tensor from outside writes to a copy, which lasts for that run. The
    weights of a TorchScript module are not converted, so torch may refuse to multiply by them.

    >>> import pyro.distributions as dist
    >>> prior = dist.Normal(torch.zeros(2, dtype=torch.float32), 1.0)
    >>> in_float64(lambda: prior.sample().float())().dtype
    torch.float64
    """
    return model if isinstance(model, _InFloat64) else _InFloat64(model)


@dataclass(eq=False)
class _InFloat64:
    model: Callable

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        promotion = _Promotion()
        with _PromoteSites(promotion):
            return promotion.call(self.model, *args, **kwargs)


class _Promotion(TorchFunctionMode):
    """Converts the arguments and results of every torch function to float64, for one run of a model."""

    def __init__(self) -> None:
        super().__init__()
        self.paused = False
        # By id, each tensor and its one copy, so that a write in place is seen by later reads.
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}

    def call(self, fn: Callable, /, *args: Any, **kwargs: Any) -> Any:
        with exclusive(), uncompiled():
            default = torch.get_default_dtype()
            torch.set_default_dtype(torch.float64)
            try:
                with self, self._scripts(torch.jit.ScriptFunction), self._scripts(torch.ScriptMethod):
                    return fn(*args, **kwargs)
            finally:
                torch.set_default_dtype(default)

    @contextmanager
    def pausing(self) -> Iterator[None]:
        """Let tensors show their own dtypes, as :meth:`promote` needs when it is called during the run."""
        paused, self.paused = self.paused, True
        try:
            yield
        finally:
            self.paused = paused

    def promote(self, value: Any) -> Any:
        if isinstance(value, torch.dtype):
            return torch.float64 if value.is_floating_point else value
        if type(value) in (list, tuple):
            return type(value)(map(self.promote, value))
        if type(value) is dict:
            return {name: self.promote(item) for name, item in value.items()}
        if not isinstance(value, Tensor) or nn.parameter.is_lazy(value):
            return value
        if value.dtype == torch.float64 or not value.is_floating_point():
            return value
        if id(value) not in self._copies:
            with torch.enable_grad():  # The copy of a parameter must still pass gradients back to it.
                self._copies[id(value)] = value, value.double()
        return self._copies[id(value)][1]

    def _scripts(self, owner: Any) -> Any:
        """TorchScript runs out of sight of a torch function mode, so its arguments are converted on the way in."""
        run = owner.__call__

        def call(script: Any, /, *args: Any, **kwargs: Any) -> Any:
            with self.pausing():
                args, kwargs = self.promote((args, kwargs))
            return run(script, *args, **kwargs)

        return patched(owner, "__call__", call)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.paused:
            return func(*args, **kwargs)
        args, kwargs = self.promote((args, kwargs))
        if func in (Tensor.float, Tensor.half, Tensor.bfloat16):
            func = Tensor.double
        elif func is Tensor.type and len(args) > 1 and args[1] in (torch.FloatTensor, "torch.FloatTensor"):
            func, args = Tensor.double, args[:1]
        return self.promote(func(*args, **kwargs))


class _PromoteSites(Messenger):
    """Converts what each sample site holds, since its log density is computed after the model has returned."""

    def __init__(self, promotion: _Promotion) -> None:
        super().__init__()
        self.promotion = promotion

    def _pyro_sample(self, msg: Message) -> None:
        with self.promotion.pausing():
            for field in ("fn", "value", "scale"):
                msg[field] = self._converted(msg[field])

    def _pyro_param(self, msg: Message) -> None:
        """The param store must hold a module's own parameter, and not a copy of it."""
        self.promotion.paused = True

    def _pyro_post_param(self, msg: Message) -> None:
        self.promotion.paused = False

    def _converted(self, value: Any) -> Any:
        """A distribution is copied with its class kept, because the class decides how a site is treated."""
        if not isinstance(value, Distribution):
            return self.promotion.promote(value)
        fields = dict(vars(value))
        if "probs" in fields and "logits" in fields and "_param" in fields:
            # torch caches whichever of the two it was not given, clamped to the old precision.
            del fields["logits" if fields["_param"] is fields["probs"] else "probs"]
        inner, outer = object.__new__(type(value)), object.__new__(type(value))
        vars(inner).update({name: self._converted(field) for name, field in fields.items()})
        vars(outer).update(vars(inner), log_prob=partial(self.promotion.call, inner.log_prob))
        return outer
