"""One dict of tensors and plain values in one file: written atomically, and read only if it is intact."""

import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import torch


def write_archive(path: str | os.PathLike, content: dict[str, Any]) -> None:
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


def read_archive(path: str | os.PathLike) -> Any:
    with open(path, "rb") as stream:
        if not b"PK\x03\x04".startswith(stream.read(4)):
            raise foreign_file(path)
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
            raise foreign_file(path) from error
    return content


def foreign_file(path: str | os.PathLike) -> ValueError:
    return ValueError(f"'{path}' is not a file from Fit.save().")
