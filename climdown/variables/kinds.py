"""The words of `--kind NAME=KIND`, which override what a variable was taken to be."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import StrEnum
from typing import Any

from climdown.errors import InputError
from climdown.variables.quantity import Kind, Quantity


class Timing(StrEnum):
    """How a value relates to its time stamp."""

    INSTANT = "instant"
    MEAN = "mean"
    SUM = "sum"
    RUNNING_TOTAL = "running-total"
    MAXIMUM = "maximum"
    MINIMUM = "minimum"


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
WORDS = (*_QUANTITIES, *map(str, Timing))


def check_kinds(kinds: Mapping[str, Sequence[str]]) -> None:
    for name, words in kinds.items():
        if unknown := [word for word in words if word not in WORDS]:
            raise InputError(f"{unknown[0]!r} is no kind for {name}; use one of {', '.join(WORDS)}")


def overridden(quantity: Quantity, words: Sequence[str]) -> Quantity:
    for word in words:
        if word == "direction" and quantity.kind is not Kind.DIRECTION:
            quantity = replace(quantity, lower=0, upper=360)
        quantity = replace(quantity, **_QUANTITIES.get(word, {}))
    return quantity


def word_for(quantity: Quantity) -> str:
    """The word that would select this quantity."""
    return next(w for w, values in _QUANTITIES.items() if all(getattr(quantity, k) == v for k, v in values.items()))
