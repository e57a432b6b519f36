"""A fit's file: tensors and plain values only. docs/saving.md gives the format."""

import dataclasses
import math
import os
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..errors import ModelError
from ..guide import codec, store
from ..guide.auto import AutoWaveletCopula
from ..guide.watch import difference
from ..report.diagnosis import Diagnosis
from ..report.drift import Drift
from ..report.subject import Subject
from ..target.joint import Joint
from ..target.params import OwnParams
from ..target.program import Program
from ..target.shards import Shards
from .loop import History

FORMAT, VERSION = "pyro-wavecopula fit", 1
_OPTIONS = ["copula", "rank", "base", "wavelet", "knots", "conditional", "path_gradient"]


def write(path: str | os.PathLike, subject: Subject, params: OwnParams, history: History, diagnosis: Diagnosis) -> None:
    approximation = subject.approximation
    point = approximation.draw(subject.family(), approximation.noise(1))[0][0].to(approximation.dtype)
    content = {
        "format": FORMAT,
        "version": VERSION,
        "options": {name: getattr(subject.guide._options, name) for name in _OPTIONS},
        "setup": codec.encode(approximation),
        "weights": subject.weights.clone(),
        "params": params.unconstrained(),
        "history": dataclasses.asdict(history),
        "diagnosis": vars(diagnosis) | {"drifts": [list(drift) for drift in diagnosis.drifts]},
        "point": point,
        "terms": None if subject.joint.shards.plate or subject.obstacle() else _terms(subject.joint, point),
    }
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to '{path}': the folder '{path.parent}' does not exist.")
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as stream:
            torch.save(content, stream)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def read(
    path: str | os.PathLike, model: Callable, args: tuple, kwargs: dict[str, Any] | None
) -> tuple[Subject, OwnParams, History, Diagnosis]:
    content, params = _open(path), OwnParams()
    with params.active():
        program = Program(model, args, kwargs, [params])
        params.adopt(program.params)
        approximation = codec.decode(content["setup"], program.device)
        mismatch = f"'{path}' was fitted to a different model, or to different data"
        if change := difference(approximation.sites, program.sites):
            raise ModelError(f"{mismatch}: here, {change}.")
        if approximation.dtype != program.dtype:
            raise ModelError(f"'{path}' was fitted in {approximation.dtype}, but this model runs in {program.dtype}.")
        shapes = [
            {name: value.shape for name, value in own.items()} for own in (content["params"], params.unconstrained())
        ]
        for name, _ in shapes[0].items() ^ shapes[1].items():
            raise ModelError(f"{mismatch}: the parameter '{name}' differs.")
        params.restore(content["params"])

        guide = AutoWaveletCopula(model, **content["options"])
        guide._install(approximation, content["weights"].to(program.device))
        subject = Subject(guide, Joint(program, Shards()))
        if content["terms"] is not None:
            terms = _terms(subject.joint, content["point"].to(program.device))
            tolerance = 1e-4 if approximation.dtype == torch.float32 else 1e-7
            for name in {**content["terms"], **terms}:
                pair = content["terms"].get(name, math.nan), terms.get(name, math.nan)
                if not math.isclose(*pair, rel_tol=tolerance, abs_tol=10 * tolerance):
                    raise ModelError(
                        f"{mismatch}: the density of site '{name}' has changed. Load it with the model and arguments "
                        "that it was fitted with; predict() takes new data."
                    )
    store.supersede(guide._pyro_name)  # Or the guide would take an entry in the user's store for newer.
    diagnosis = Diagnosis(**content["diagnosis"] | {"drifts": [Drift(*row) for row in content["diagnosis"]["drifts"]]})
    return subject, params, History(**content["history"]), diagnosis


def _open(path: str | os.PathLike) -> dict[str, Any]:
    foreign = f"'{path}' is not a file from Fit.save()."
    with open(path, "rb") as stream:
        if not b"PK\x03\x04".startswith(stream.read(4)):
            raise ValueError(foreign)
        try:
            # torch.load does not verify the archive's checksums.
            intact = zipfile.ZipFile(stream).testzip() is None
        except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError, EOFError):
            intact = False
        if not intact:
            raise ValueError(f"'{path}' is truncated or damaged. Copy it again, or fit and save again.")
        stream.seek(0)
        try:
            content = torch.load(stream, map_location="cpu", weights_only=True)
        except Exception as error:  # Some other archive, which fails in its own way.
            raise ValueError(foreign) from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(foreign)
    if content["version"] > VERSION:
        raise ValueError(
            f"'{path}' is in format {content['version']}, which is newer than this release reads ({VERSION}). "
            "Upgrade pyro-wavecopula."
        )
    return content


@torch.no_grad()
def _terms(joint: Joint, point: Tensor) -> dict[str, float]:
    """Each site's log density at a point, by which to know the model and its data again."""
    terms: dict[str, float] = {}
    for weight, rows in joint.program.parts:
        for name, term in joint.by_site(point, rows).items():
            terms[name] = terms.get(name, 0.0) + weight * term.item()
    return terms
