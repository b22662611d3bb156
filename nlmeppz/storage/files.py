"""Files that are written whole or not at all."""

import io
import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import Any

_OURS = ("NonlinearMixedPPZ", "NonlinearMixedPPZResults")


def write_whole(path: Any, content: bytes) -> None:
    """Write to an open binary file, or replace a path's file only once the new one is complete."""
    if hasattr(path, "write"):
        path.write(content)
        return
    target = Path(os.path.expanduser(path)).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {os.fspath(Path(path).parent)!r} to write into."
        )
    if target.exists() and not target.is_file():
        target.write_bytes(content)  # a device or a pipe; a folder raises here
        return
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{os.fspath(path)!r} is read-only.")
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(scratch, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


class Stored:
    """A pickled model or result before it is rebuilt: its class's name and its state."""

    kind: str
    state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module == "nlmeppz" and name in _OURS:
            return type(name, (Stored,), {"kind": name})
        return super().find_class(module, name)


def read_stored(path: Any) -> Stored:
    """Read a saved file as far as its state."""
    if not hasattr(path, "read"):
        with open(os.path.expanduser(path), "rb") as file:
            return read_stored(file)
    if isinstance(path, io.TextIOBase):
        raise ValueError("Open the file in binary mode, 'rb', or give its path.")
    name = repr(str(path.name)) if hasattr(path, "name") else "The file"
    try:
        found = _Reader(path).load()
    except Exception as error:
        raise ValueError(
            f"{name} is truncated, damaged or not a saved result ({type(error).__name__}: {error})."
        ) from error
    if not isinstance(found, Stored):
        raise ValueError(f"{name} holds a {type(found).__name__}, not a saved nlmeppz result.")
    return found
