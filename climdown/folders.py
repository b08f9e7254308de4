"""Where the files that ship with climdown lie, and where its temporary ones go."""

from __future__ import annotations

import tempfile
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
WEIGHTS = _PACKAGE / "weights" if (_PACKAGE / "weights").is_dir() else _PACKAGE.parent / "weights"


@cache
def _root() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="climdown-", ignore_cleanup_errors=True)


def scratch_folder() -> Path:
    """A new empty folder under TMPDIR, removed when the process ends."""
    return Path(tempfile.mkdtemp(dir=_root().name))
