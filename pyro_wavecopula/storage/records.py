"""A setup as tensors and plain values, which ``torch.load(weights_only=True)`` opens.

Tags and field names here are a stored format: see docs/saving.md before renaming any.
"""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..approximation import Setup
from ..conditioning.frame import Frame, Scaled
from ..conditioning.linalg.arrow import Arrow, Root
from ..conditioning.linalg.layout import Layout
from ..conditioning.linalg.low_rank import LowRankCurvature
from ..conditioning.warp.spline import RadialBasis, Warp
from ..family.factors import Diagonal, LowRank, Triangular
from ..family.whitened import Whitened
from ..model.program.sites import Plate, Site
from ..tapes.tape import Slot, Step, Tape
from .archive import pack, unpack
from .operations import require_pure

VERSION = 3
_RECORDS: dict[str, Any] = {
    "approximation": Setup,
    "site": Site,
    "plate": Plate,
    "whitened": Whitened,
    "diagonal": Diagonal,
    "triangular": Triangular,
    "low_rank": LowRank,
    "frame": Frame,
    "scaled": Scaled,
    "thin": LowRankCurvature,
    "warp": Warp,
    "kernel": RadialBasis,
    "layout": Layout,
    "arrow": Arrow,
    "root": Root,
    "tape": Tape,
    "step": Step,
    "slot": Slot,
}
#: By tag, the fields that earlier formats stored under other names. A field that a later format added has a default.
_RENAMED = {
    "approximation": {"height": "terms", "fingerprint": "terms", "origin": "initial_point"},
    "site": {"idle": "unused"},
    "frame": {"steps": "unit", "pull": "gradient", "slope": "log_c_gradient", "drift": "gradient_jacobian"},
}
_TAGS = {record: tag for tag, record in _RECORDS.items()}
_TORCH_CONSTANTS = (torch.dtype, torch.layout, torch.memory_format)


def encode(setup: Setup) -> dict[str, Any]:
    """It raises a ``ValueError`` if :func:`decode` would."""
    state = {"version": VERSION, "approximation": _encode(setup)}
    try:
        decode(state, setup.initial_point.device)
    except ValueError as error:
        raise ValueError(f"This guide cannot be saved, since it could not be loaded again. {error}") from error
    return state


def decode(state: dict[str, Any], device: torch.device) -> Setup:
    if state["version"] > VERSION:
        raise ValueError(
            f"This guide was stored in format {state['version']}, which is newer than this release reads "
            f"({VERSION}). Upgrade pyro-wavecopula."
        )
    return _decode(state["approximation"], device)


def to_bytes(setup: Setup) -> Tensor:
    """One uint8 tensor, for the places that hold nothing but tensors."""
    return torch.frombuffer(bytearray(pack(encode(setup))), dtype=torch.uint8)


def from_bytes(data: Tensor, device: torch.device) -> Setup:
    try:
        state = unpack(data.detach().cpu().to(torch.uint8).numpy().tobytes())
    except ValueError as error:
        raise ValueError("The guide's stored 'setup' entry is damaged. Load an intact copy, or fit again.") from error
    return decode(state, device)


def _encode(value: Any) -> Any:
    if type(value) in _TAGS:
        return {
            "type": _TAGS[type(value)],
            **{f.name: _encode(getattr(value, f.name)) for f in dataclasses.fields(value)},
        }
    if isinstance(value, Tensor):
        return value.detach().clone()
    if isinstance(value, _TORCH_CONSTANTS):
        return {"type": "torch", "name": str(value).removeprefix("torch.")}
    if isinstance(value, torch.device):
        return {"type": "device"}
    if isinstance(value, dict):
        return {"type": "dict", "items": [[key, _encode(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    return str(value) if isinstance(value, str) else value


def _decode(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, list):
        return [_decode(item, device) for item in value]
    if not isinstance(value, dict):
        return value
    tag = value["type"]
    if tag == "device":
        return device
    if tag == "dict":
        return {key: _decode(item, device) for key, item in value["items"]}
    if tag == "torch" and isinstance(constant := vars(torch).get(value["name"]), _TORCH_CONSTANTS):
        return constant
    if tag == "step":
        require_pure(value["op"])
    renamed = _RENAMED.get(tag, {})
    fields: dict[Any, Any] = {
        renamed.get(key, key): _decode(item, device) for key, item in value.items() if key != "type"
    }
    return _RECORDS[tag](**fields)
