"""What kind of thing a variable measures, which decides how it may be refined."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum


class Kind(StrEnum):
    """How values combine."""

    CONTINUOUS = "continuous"  # a cell's value is the area mean of its parts
    TOTAL = "total"  # a cell's value is the sum of its parts: area, population
    DIRECTION = "direction"  # an angle on a circle
    CATEGORY = "category"  # a class or flag: copied, never blended


class Family(StrEnum):
    """The physical family, as far as the models care."""

    OTHER = "other"
    TEMPERATURE = "temperature"  # of air, dew point or surface
    VELOCITY = "velocity"  # a signed component of wind, current or transport
    PRESSURE = "pressure"
    PRECIPITATION = "precipitation"
    MOISTURE = "moisture"
    SUNSHINE = "sunshine"  # shortwave radiation: zero at night


class Variety(StrEnum):
    """A part of a family, which a network may tell from the rest."""

    DEW_POINT = "dew point"  # whose daily cycle is less sure than the air's
    SURFACE_WIND = "surface wind"  # which follows terrain, as wind aloft does not


@dataclass(frozen=True)
class Quantity:
    """A variable's meaning. `lower` and `upper` are physical bounds; `period` is a direction's full turn."""

    kind: Kind = Kind.CONTINUOUS
    family: Family = Family.OTHER
    lower: float = -math.inf
    upper: float = math.inf
    period: float = 360.0
    variety: Variety | None = None

    @property
    def zero(self) -> float:
        """The value that means "none of it" (calm, dry), or NaN if no value does."""
        if self.family is Family.VELOCITY:
            return 0.0
        return self.lower if self.lower > -math.inf else math.nan

    def family_index(self, families: Sequence[str]) -> int:
        """Among the families and varieties that a network knows."""
        return next(families.index(name) for name in (self.variety, self.family, Family.OTHER) if name in families)

    def unnamed(self) -> Quantity:
        """With its bounds, but of no known family."""
        return replace(self, family=Family.OTHER, variety=None)
