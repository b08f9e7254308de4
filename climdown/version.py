"""The version, and what keeps the runs of earlier ones finishing as they began."""

from collections.abc import Collection
from dataclasses import MISSING, asdict, fields
from typing import Any

__version__ = "0.2.0"

# Runs record this. It rises when a method changes its values, and a run that began under an earlier one ends under it.
REVISION = 2


def recorded(options: Any, always: Collection[str]) -> dict[str, Any]:
    """A dataclass of options as outputs and unfinished runs record it.

    `always` names the fields of the first release. A later field is left out while it has its default, so that adding
    one does not change the digest by which `--resume` knows a job.
    """
    defaults = {f.name: f.default if f.default_factory is MISSING else f.default_factory() for f in fields(options)}
    return {name: value for name, value in asdict(options).items() if name in always or value != defaults[name]}
