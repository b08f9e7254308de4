"""A temporary folder for this process: unpacked archives, piped files, GRIB indexes."""

from __future__ import annotations

import tempfile
from functools import cache
from pathlib import Path


@cache
def _root() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="climdown-", ignore_cleanup_errors=True)


def scratch_folder() -> Path:
    """A new empty folder under TMPDIR, removed when the process ends."""
    return Path(tempfile.mkdtemp(dir=_root().name))
