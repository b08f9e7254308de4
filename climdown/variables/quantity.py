"""What kind of thing a variable measures, and the words of `--kind NAME=KIND` that override it."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

from climdown.errors import InputError
from climdown.variables.physical import Physical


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
    physical: Physical | None = None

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
        return replace(self, family=Family.OTHER, variety=None, physical=None)


class Timing(StrEnum):
    """How a value relates to its time stamp."""

    INSTANT = "instant"
    MEAN = "mean"
    SUM = "sum"
    RUNNING_TOTAL = "running-total"
    MAXIMUM = "maximum"
    MINIMUM = "minimum"


class Place(StrEnum):
    """Where in its interval a value's time stamp lies."""

    START = "starting"
    MIDDLE = "centred"
    END = "ending"


def _continuous(lower: float, upper: float) -> dict[str, Any]:
    return {"kind": Kind.CONTINUOUS, "lower": lower, "upper": upper}


_QUANTITIES: dict[str, dict[str, Any]] = {
    "signed": _continuous(-math.inf, math.inf),
    "nonnegative": _continuous(0, math.inf),
    "fraction": _continuous(0, 1),
    "percent": _continuous(0, 100),
    "total": {"kind": Kind.TOTAL},
    "direction": {"kind": Kind.DIRECTION},
    "category": {"kind": Kind.CATEGORY},
}
WORDS = (*_QUANTITIES, *map(str, Timing), *map(str, Place))


def check_kinds(kinds: Mapping[str, Sequence[str]]) -> None:
    for name, words in kinds.items():
        if unknown := [word for word in words if word not in WORDS and not is_length(word)]:
            raise InputError(
                f"{unknown[0]!r} is no kind for {name}; use one of {', '.join(WORDS)}, or a length like 1h"
            )


def is_length(word: str) -> bool:
    """Whether a word of `--kind` gives the length of each value's interval."""
    return re.fullmatch(r"[1-9]\d*(min|h|d)", word) is not None


def of_space(words: Sequence[str]) -> list[str]:
    """Those words of `--kind` that say nothing about time."""
    return [word for word in words if word in _QUANTITIES]


def overridden(quantity: Quantity, words: Sequence[str]) -> Quantity:
    for word in words:
        if word == "direction" and quantity.kind is not Kind.DIRECTION:
            quantity = replace(quantity, lower=0, upper=360)
        quantity = replace(quantity, **_QUANTITIES.get(word, {}))
    return quantity


def word_for(quantity: Quantity) -> str:
    """The word that would select this quantity."""
    return next(w for w, values in _QUANTITIES.items() if all(getattr(quantity, k) == v for k, v in values.items()))
