"""The registry of architectures: from a name in a checkpoint or a recipe to a network, and to how it is trained."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, TypeVar

from climdown.errors import InputError

Builder = TypeVar("Builder", bound=Callable[..., Any])

# Named and not imported, so that a run loads only the network that it uses.
_RESEARCH = "climdown.research.architectures"
_registered: dict[str, Architecture] = {}


class Role(Enum):
    """What a network takes and gives, which decides how it is run. The value names the task that trains it."""

    TERRAIN = "climdown.training.downscale:DownscaleTask"  # a field and its terrain, to a finer field
    FIELD = "climdown.research.training:WindowTask"  # a field alone, to a finer field
    CLIP = "climdown.research.training:SpacetimeTask"  # a few steps of several variables, finer in space and time
    FORECAST = "climdown.research.training:ForecastTask"  # a few steps, to the next ones
    INTERPOLATE = "climdown.training.interpolate:InterpolateTask"  # a first guess between two steps, to a better one
    PUBLISHED = ""  # others' weights, which are run but not trained


@dataclass(frozen=True)
class Architecture:
    """`build` takes the settings that a checkpoint stores. `defaults` are options of a recipe."""

    name: str
    role: Role
    description: str
    build: Callable[..., Any]
    defaults: Mapping[str, Any]

    @property
    def task(self) -> str:
        """The command that runs it."""
        if self.role in (Role.INTERPOLATE, Role.PUBLISHED):
            return "interpolate"
        return "forecast" if self.role is Role.FORECAST else "downscale"

    @property
    def trainer(self) -> Any:
        """The class of its training task."""
        return pkgutil.resolve_name(self.role.value)


def architecture(role: Role, **defaults: Any) -> Callable[[Builder], Builder]:
    """Register a function that builds a network. Its name is the architecture's, and its docstring describes it."""

    def register(build: Builder) -> Builder:
        name = build.__name__.replace("_", "-")
        _registered[name] = Architecture(name, role, str(build.__doc__).splitlines()[0].rstrip("."), build, defaults)
        return build

    return register


def names() -> list[str]:
    """Of all architectures, the research ones too."""
    pkgutil.resolve_name(_RESEARCH)
    return sorted(_registered)


def find_architecture(name: str) -> Architecture:
    """The architecture of that name, or an InputError."""
    if name not in _registered and name not in names():
        raise InputError(f"this climdown knows no architecture {name!r}; upgrade it, or see `climdown models`")
    return _registered[name]


@architecture(Role.TERRAIN)
def dfno(**settings: Any) -> Any:
    """The bundled downscaler: a DFNO that is arranged for speed, and knows terrain."""
    from climdown.models.dfno import DFNO

    return DFNO(**settings)


@architecture(Role.INTERPOLATE)
def modafno(**settings: Any) -> Any:
    """The bundled interpolator: a ModAFNO on top of a physical first guess."""
    from climdown.models.interpolator import Interpolator

    return Interpolator(**settings)


@architecture(Role.PUBLISHED)
def modafno_nvidia(**settings: Any) -> Any:
    """NVIDIA's published ModAFNO, for `climdown models import`."""
    from climdown.models.modafno import ModAFNO

    return ModAFNO(**settings)
