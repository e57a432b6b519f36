"""Tensors and plain values as the bytes of one archive: written only if they can be read, and read only if intact."""

import io
import os
import pickle
import stat
import uuid
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

_ZIP_SIGNATURE = b"PK\x03\x04"


class Damaged(ValueError):
    """The bytes are not those that were written."""


class Foreign(ValueError):
    """The bytes are intact, but are not an archive of tensors and plain values."""


def pack(content: Any) -> bytes:
    """The bytes that ``torch.save`` makes of ``content``, once they have been seen to load again."""
    stream = io.BytesIO()
    wanted_checksums = torch.serialization.get_crc32_options()
    torch.serialization.set_crc32_options(True)
    try:
        torch.save(_plain(content), stream)
        unpack(stream.getvalue())
    except (Foreign, pickle.PicklingError, TypeError) as error:
        raise ValueError(
            f"Nothing was saved, since it holds more than tensors and plain values: {error.__cause__ or error}"
        ) from error
    finally:
        torch.serialization.set_crc32_options(wanted_checksums)
    return stream.getvalue()


def unpack(data: bytes) -> Any:
    """The content of bytes from :func:`pack`, with its tensors on the CPU."""
    if not _ZIP_SIGNATURE.startswith(data[: len(_ZIP_SIGNATURE)]):
        raise Foreign
    verified = _verified_copy(data)
    try:
        return torch.load(verified, map_location="cpu", weights_only=True, mmap=False)
    except Exception as error:  # Some other archive, which fails in its own way.
        raise Foreign from error


def write_archive(path: str | os.PathLike, content: dict[str, Any]) -> None:
    """Replace the file atomically. As with ``open``, a link is followed, and an existing file keeps its mode."""
    given, path = path, Path(os.path.realpath(os.fsdecode(path)))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to '{given}': the folder '{path.parent}' does not exist.")
    if path.exists() and not path.is_file():
        error = IsADirectoryError if path.is_dir() else OSError
        raise error(f"Cannot save to '{given}', which is not a regular file.")
    data = pack(content)
    mode = stat.S_IMODE(path.stat().st_mode) if path.exists() else None
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        # It is never more widely readable than the file that it replaces.
        with open(temporary, "xb", opener=partial(os.open, mode=0o666 if mode is None else mode)) as stream:
            if mode is not None:
                temporary.chmod(mode)
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def read_archive(path: str | os.PathLike) -> Any:
    try:
        return unpack(Path(os.fsdecode(path)).read_bytes())
    except Damaged as error:
        raise ValueError(f"'{path}' is truncated or damaged. Copy it again, or fit and save again.") from error
    except Foreign as error:
        raise foreign_file(path) from error


def foreign_file(path: str | os.PathLike) -> ValueError:
    return ValueError(f"'{path}' is not a file from Fit.save().")


def _verified_copy(data: bytes) -> io.BytesIO:
    """A new archive of the entries whose checksums ``zipfile`` has just verified.

    ``torch.load`` verifies none, and no checksum covers an archive's index. With a damaged index, torch could read
    other bytes than those that were verified, so it never sees the stored index.
    """
    copy = io.BytesIO()
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(copy, "w") as target:
            for entry in source.infolist():
                target.writestr(entry.filename, source.read(entry))
    except Exception as error:  # A damaged index fails in many ways.
        raise Damaged from error
    copy.seek(0)
    return copy


def _plain(value: Any) -> Any:
    """The value with Python's scalars in place of NumPy's, which a safe load refuses."""
    if isinstance(value, np.generic):
        return value.item()
    if type(value) is dict:
        return {_plain(key): _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return value
