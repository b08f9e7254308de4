"""Where the files that ship with climdown lie: in the package once it is installed, and beside it in a clone."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
WEIGHTS = _PACKAGE / "weights" if (_PACKAGE / "weights").is_dir() else _PACKAGE.parent / "weights"
