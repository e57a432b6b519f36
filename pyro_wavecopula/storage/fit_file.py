"""A fit's file. docs/saving.md gives the format."""

import os
from typing import Any, NamedTuple

from torch import Tensor

from .archive import foreign_file, read_archive, write_archive

FORMAT, VERSION = "pyro-wavecopula fit", 1


class StoredFit(NamedTuple):
    options: dict[str, Any]
    setup: dict[str, Any]  # From ``records.encode``.
    weights: Tensor
    params: dict[str, Tensor]
    history: dict[str, Any]
    diagnosis: dict[str, Any]
    point: Tensor
    terms: dict[str, float] | None


def write_fit(path: str | os.PathLike, stored: StoredFit) -> None:
    write_archive(path, {"format": FORMAT, "version": VERSION, **stored._asdict()})


def read_fit(path: str | os.PathLike) -> StoredFit:
    content = read_archive(path)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise foreign_file(path)
    if content["version"] > VERSION:
        raise ValueError(
            f"'{path}' is in format {content['version']}, which is newer than this release reads ({VERSION}). "
            "Upgrade pyro-wavecopula."
        )
    return StoredFit(**{name: content[name] for name in StoredFit._fields})
