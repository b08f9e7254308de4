"""Reading and rewriting the attribute `cell_methods` (CF 7.3 and 7.4)."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

from climdown.variables.quantity import Timing

_ENTRY = re.compile(r"((?:\w+\s*:\s*)+)(\w+)((?:\s+(?:where|over|within)\s+\w+\b(?!\s*:))*)(\s*\([^)]*\))?")
_TIME = ("time", "t", "valid_time", "forecast_period", "step", "leadtime")
_TIMINGS = {
    r"point|instant\w*": Timing.INSTANT,
    r"sum|accum\w*|total": Timing.SUM,
    r"max(imum)?(_absolute_value)?": Timing.MAXIMUM,
    r"min(imum)?(_absolute_value)?": Timing.MINIMUM,
}


class Entry(NamedTuple):
    """`area: time: mean where land (comment: ...)` as its names, its method, its clauses and its remark."""

    names: tuple[str, ...]
    method: str
    clauses: str = ""
    remark: str = ""

    def __str__(self) -> str:
        words = (*(f"{name}:" for name in self.names), self.method, self.clauses, self.remark)
        return " ".join(filter(None, words))

    @property
    def timing(self) -> Timing:
        """A median, a variance and the like describe their interval as a mean does."""
        return next((t for pattern, t in _TIMINGS.items() if re.fullmatch(pattern, self.method, re.I)), Timing.MEAN)


def entries(text: str) -> list[Entry]:
    """In the order in which they were applied."""
    return [
        Entry(tuple(re.findall(r"\w+", names)), method, clauses.strip(), remark.strip())
        for names, method, clauses, remark in _ENTRY.findall(text)
    ]


def in_time(text: str, own: Collection[str]) -> tuple[Timing | None, Timing | None]:
    """What a value is over its interval, and, if it is a mean over days, what it is within each day.

    `own` are the names of the time axis. A climatology's last method, over years, says nothing about one year.
    """
    timed = [e for e in entries(text) if any(_is_time(name, own) for name in e.names)]
    timed = [e for e in timed if "over years" not in e.clauses] or timed
    if not timed:
        return None, None
    last, before = timed[-1].timing, timed[-2].timing if len(timed) > 1 else None
    daily = last is Timing.MEAN and before is not None and "within days" in timed[-2].clauses
    return last, before if daily and before not in (Timing.MEAN, Timing.INSTANT) else None


def sums_over_cells(text: str, dims: Collection[str]) -> bool:
    """Whether a value is a total over its cell: `area: sum`, or a sum along both of the grid's `dims`."""
    summed = {name.lower() for entry in entries(text) if entry.method == "sum" for name in entry.names}
    pairs = [dims, ("lat", "lon"), ("latitude", "longitude"), ("grid_latitude", "grid_longitude"), ("y", "x")]
    pairs.append(("projection_y_coordinate", "projection_x_coordinate"))
    return "area" in summed or any({name.lower() for name in pair} <= summed for pair in pairs)


def with_timing(text: str, dim: str, own: Collection[str], timing: Timing) -> str:
    """`text`, saying `timing` along `dim` in place of what it said of time. What it says of years stays.

    A running total gets no method: it is no sum over the bounds of the time axis.
    """
    method = "point" if timing is Timing.INSTANT else str(timing)
    result, said = [], timing is Timing.RUNNING_TOTAL
    of_years = any("over years" in entry.clauses for entry in entries(text))
    for entry in entries(text):
        others = tuple(name for name in entry.names if not _is_time(name, own))
        if others == entry.names or "over years" in entry.clauses:
            result.append(entry)
        elif not said and entry.timing is timing and "days" not in entry.clauses:
            result.append(entry._replace(remark="" if "interval:" in entry.remark else entry.remark))
            said = True
        elif others:
            result.append(entry._replace(names=others))
    if not said:
        place = next((i for i, entry in enumerate(result) if "over years" in entry.clauses), len(result))
        result.insert(place, Entry((dim,), method, "within years" * of_years))
    return " ".join(map(str, result))


def _is_time(name: str, own: Collection[str]) -> bool:
    return name in own or name.lower() in _TIME
