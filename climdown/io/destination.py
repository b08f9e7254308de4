"""Where an output goes: checks made before any work is done, and a write that harms no older file."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from climdown.errors import InputError, RunError
from climdown.io.reading import is_utf8, is_zarr

_TAKE_ANY_NAME = (".zarr", ".csv", ".html", ".json", ".png", ".safetensors")


def require_writable(path: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    for given in inputs:
        same = path.exists() and given.exists() and path.samefile(given)
        if same or given.resolve() in path.resolve().parents or path.resolve() in given.resolve().parents:
            raise InputError(f"the output {path} would land on the input {given}; choose another name")
    if path.suffix.lower() not in _TAKE_ANY_NAME and not is_utf8(path.absolute()):
        raise InputError(f"the path of {path} is not UTF-8, which NetCDF's library needs; choose another")
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist; create it first")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"no permission to write in {path.parent}; choose another folder")
    if path.is_dir() and not is_zarr(path):
        raise InputError(f"{path} is a folder; name a file")
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError(f"{path} is a device or a pipe; use -o - to write to standard output")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; use --overwrite to replace it")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` only once it is whole."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from error
    finally:
        partial.unlink(missing_ok=True)


def require_room(folder: Path, size: int) -> None:
    free = shutil.disk_usage(folder).free
    if size > free:
        raise InputError(
            f"the output needs {format_bytes(size)} and {folder.resolve()} has {format_bytes(free)} free; "
            "ask for less (--var, --bbox, --time), or write elsewhere"
        )


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"
