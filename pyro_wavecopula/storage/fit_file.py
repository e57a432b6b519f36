"""A fit's file. docs/saving.md gives the format."""

import os
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..sampler.adaptation import Tuning
from ..sampler.history import ChainHistory, Draw
from .archive import foreign_file, read_archive

FORMAT, VERSION = "pyro-wavecopula fit", 3
_CHAIN_FIELDS = ["capacity", "iterations", "gradients", "spacing", "coordinates", "costs", "jumps"]


class StoredFit(NamedTuple):
    options: dict[str, Any]
    setup: dict[str, Any]  # From ``records.encode``.
    weights: Tensor
    params: dict[str, Tensor]
    history: dict[str, Any]
    diagnosis: dict[str, Any]
    point: Tensor
    terms: dict[str, float] | None
    chains: dict[str, Any] | None  # From :func:`encode_chains`.


def read_fit(path: str | os.PathLike) -> StoredFit:
    content = read_archive(path)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise foreign_file(path)
    return from_content(content, f"'{path}'")


def to_content(stored: StoredFit) -> dict[str, Any]:
    """The dict that a file holds, as does a pickle."""
    return {"format": FORMAT, "version": VERSION, **stored._asdict()}


def from_content(content: dict[str, Any], name: str) -> StoredFit:
    if content["version"] > VERSION:
        raise ValueError(
            f"{name} is in format {content['version']}, which is newer than this release reads ({VERSION}). "
            "Upgrade pyro-wavecopula."
        )
    if content["version"] == 1:
        content = _from_format_1(content)
    if content["version"] <= 2:
        content = _from_format_2(content)
    return StoredFit(**{field: content[field] for field in StoredFit._fields})


def encode_chains(history: ChainHistory) -> dict[str, Any]:
    return {
        "positions": history.positions(),
        "kept": [draw.iteration for draw in history.draws],
        "statistics": {name: history.statistic(name) for name in history.draws[0].statistics},
        "tuning": None if history.tuning is None else history.tuning._asdict(),
        **{name: getattr(history, name) for name in _CHAIN_FIELDS},
    }


def decode_chains(stored: dict[str, Any], device: torch.device) -> ChainHistory:
    positions = stored["positions"].to(device)
    statistics = {name: values.to(device) for name, values in stored["statistics"].items()}
    draws = [
        Draw(iteration, positions[row], {name: values[row] for name, values in statistics.items()})
        for row, iteration in enumerate(stored["kept"])
    ]
    tuning = None if stored["tuning"] is None else Tuning(**stored["tuning"])
    return ChainHistory(positions[-1], draws=draws, tuning=tuning, **{name: stored[name] for name in _CHAIN_FIELDS})


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """Its checks could find errors but not rule them out, so a fit that passed them is unverified, and still ok."""
    diagnosis = content["diagnosis"]
    has_passed = bool(diagnosis["chains"]) and not diagnosis["problems"]
    notes = ["An earlier release's checks found no problem, but could not verify a fit: call check()."]
    migrated = {
        "status": "wrong" if diagnosis["problems"] else "unverified",
        "passed_earlier_checks": has_passed,
        "skipped": notes + diagnosis["skipped"] if has_passed else diagnosis["skipped"],
        "evidence": [],
    }
    return content | {"diagnosis": diagnosis | migrated, "chains": None}


def _from_format_2(content: dict[str, Any]) -> dict[str, Any]:
    """Its verdicts made no search for other modes. They keep their status, and say so."""
    note = "It was not scouted for other modes, as earlier releases could not do that: call check() to search."
    diagnosis, chains = content["diagnosis"], content["chains"]
    diagnosis = diagnosis | {"notes": [note] if diagnosis["chains"] else []}
    return content | {"diagnosis": diagnosis, "chains": chains and chains | {"jumps": None}}
