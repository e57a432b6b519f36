"""Which operations a stored tape may hold."""

#: A stored tape may only compute: these operations touch files, print, or rebind memory.
_FORBIDDEN = {"from_file", "save", "print", "_print", "set_", "set"}


def require_pure(op: str) -> None:
    if not op.startswith("aten.") or op.split(".")[1] in _FORBIDDEN:
        raise ValueError(f"The stored guide uses the operation {op!r}, which is not plain tensor arithmetic.")
