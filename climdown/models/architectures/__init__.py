"""Every architecture, one to a file. The file's name is the architecture's, and its docstring describes it.

A file has a `ROLE`, and a function `build` that takes the settings which a checkpoint stores. Its
`DEFAULTS`, if it has any, are options of a recipe.
"""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from climdown.errors import InputError


class Role(Enum):
    """What a network takes and gives, which decides how it is trained and run."""

    GUIDED = auto()  # a field and its terrain, to a finer field
    FIELD = auto()  # a field alone, to a finer field
    CLIP = auto()  # a few steps of several variables, to finer ones in space and time
    FORECAST = auto()  # a few steps, to the next ones
    INTERPOLATE = auto()  # a first guess between two steps, to a better one
    PUBLISHED = auto()  # others' weights, which are run but not trained


@dataclass(frozen=True)
class Architecture:
    name: str
    role: Role
    description: str
    build: Callable[..., Any]
    defaults: Mapping[str, Any]

    @property
    def task(self) -> str:
        if self.role in (Role.INTERPOLATE, Role.PUBLISHED):
            return "interpolate"
        return "forecast" if self.role is Role.FORECAST else "downscale"


def names() -> list[str]:
    return sorted(module.name.replace("_", "-") for module in pkgutil.iter_modules(__path__))


def find_architecture(name: str) -> Architecture:
    if name not in names():
        raise InputError(f"this climdown knows no architecture {name!r}; upgrade it, or see `climdown models`")
    module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
    description = str(module.__doc__).splitlines()[0].rstrip(".")
    return Architecture(name, module.ROLE, description, module.build, getattr(module, "DEFAULTS", {}))
