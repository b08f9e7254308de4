"""Arrays in temporary files, which the threads and the processes of one machine make together."""

from __future__ import annotations

import shutil
import weakref
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from climdown.arrays import Index
from climdown.errors import RunError
from climdown.folders import scratch_folder


class Scratch:
    """Each file is made once, by whoever first needs it. All are removed with the object that was not unpickled."""

    def __init__(self) -> None:
        self._folder = scratch_folder()
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def files(self, keys: Sequence[Index], make: Callable[[Index], Sequence[np.ndarray]]) -> list[Path]:
        """The file of each key, which holds the bytes of the arrays `make(key)`, one after another."""
        folder = self._folder if self._folder.is_dir() else _stand_in(self._folder)
        paths = [folder / "-".join(map(str, key)) for key in keys]
        for timeout in (0, -1):  # first all that no one else is making, and then wait for the rest
            for key, path in zip(keys, paths, strict=True):
                if not path.exists():
                    try:
                        with FileLock(path.with_suffix(".lock"), timeout):
                            if not path.exists():
                                _store(make(key), path)
                    except Timeout:
                        continue
        return paths


@cache
def _stand_in(folder: Path) -> Path:
    """On another machine than the one that made the plan."""
    return scratch_folder()


def _store(arrays: Sequence[np.ndarray], path: Path) -> None:
    draft = path.with_suffix(".draft")
    try:
        with draft.open("wb") as file:
            for values in arrays:
                file.write(np.ascontiguousarray(values).data)
    except OSError as error:
        raise RunError(
            f"cannot keep a temporary file in {path.parent}: {error.strerror}; set TMPDIR to a folder with more room"
        ) from error
    draft.replace(path)
