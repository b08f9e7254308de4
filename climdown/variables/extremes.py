"""Finding a quantity's minimum, mean and maximum among a file's variables."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

import xarray as xr

_KNOWN = (
    ("tasmin", "tas", "tasmax"),
    ("mn2t", "t2m", "mx2t"),
    ("mn2t24", "t2m", "mx2t24"),
    ("mn2t6", "t2m", "mx2t6"),
    ("tn", "tg", "tx"),
    ("tmmn", "tmean", "tmmx"),
)


class Ordered(NamedTuple):
    """Names of variables that must keep this order. At most one is None."""

    low: str | None
    middle: str | None
    high: str | None

    def outer(self) -> list[tuple[str, str, int]]:
        """Each extreme that is held to another variable: its name, that anchor, and 1 for above or -1 for below."""
        anchor = str(self.middle or self.low)
        return [(name, anchor, sign) for name, sign in ((self.high, 1), (self.low, -1)) if name and name != anchor]


def find_ordered(variables: Mapping[str, xr.Variable]) -> list[Ordered]:
    """By the usual names, or by a stem with `min` and `max`. They must share dimensions and units."""
    names = {name.lower(): name for name in variables}
    candidates: list[tuple[str, ...]] = list(_KNOWN)
    for name in names:
        if match := re.fullmatch(r"(.*?)(_?)(min|max)(_?)(.*)", name):
            head, before, _, after, tail = match.groups()
            spelled = {word: f"{head}{before}{word}{after}{tail}" for word in ("min", "max", "mean", "avg")}
            middle = next(
                (n for n in (spelled["mean"], spelled["avg"]) if n in names), head + (before and after) + tail
            )
            candidates.append((spelled["min"], middle, spelled["max"]))
    found, used = [], set()
    for candidate in candidates:
        members = [names.get(name) if names.get(name) not in used else None for name in candidate]
        present = [variables[name] for name in members if name]
        if len(present) >= 2 and len({(v.dims, str(v.attrs.get("units"))) for v in present}) == 1:
            found.append(Ordered(*members))
            used |= set(filter(None, members))
    return found
