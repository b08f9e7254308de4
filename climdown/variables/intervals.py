"""The intervals that time stamps imply where a file gives no bounds. All are (steps, 2), in seconds."""

from __future__ import annotations

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from climdown.variables.calendars import DAY, HOUR, format_duration
from climdown.variables.quantity import Place
from climdown.variables.timeaxis import TimeAxis

_MONTH = 30.4 * DAY


class Unit(StrEnum):
    """The periods of the calendar that values are made for."""

    DAY = "day"
    PENTAD = "pentad"  # six to a month, of which the last is 3 to 6 days long
    DEKAD = "dekad"  # three to a month
    MONTH = "month"


_FIRST_DAYS = {Unit.DEKAD: (1, 11, 21), Unit.PENTAD: (1, 6, 11, 16, 21, 26)}


class Cadence(NamedTuple):
    """The usual `gap` between stamps, and the calendar's period if they come one to each `length` of those."""

    gap: float
    unit: Unit | None = None
    length: int = 1

    @property
    def label(self) -> str:
        if self.unit is Unit.MONTH and self.length > 1:
            return "year" if self.length == 12 else f"{self.length} months"
        return str(self.unit or format_duration(self.gap))


def cadence_of(axis: TimeAxis) -> Cadence:
    """Of an axis with two different stamps or more; else the gap is NaN."""
    stamps = np.unique(axis.seconds[np.isfinite(axis.seconds)])
    if len(stamps) < 2:
        return Cadence(np.nan)
    gap = usual_gap(stamps)
    if not axis.dated or gap < DAY - 60:
        return Cadence(gap)
    if gap <= DAY + 60:
        return Cadence(DAY, Unit.DAY)
    months, days = axis.units.months_and_days(stamps)
    for unit, firsts in _FIRST_DAYS.items():
        if np.isin(days // 1 + 1, firsts).all() and abs(gap - _MONTH / len(firsts)) < 2.5 * DAY:
            return Cadence(gap, unit)
    count = round(gap / _MONTH)
    whole = count and np.diff(months).all() and not (np.diff(months) % count).any() and np.ptp(days) <= 4
    if whole and abs(gap - count * _MONTH) <= (2.5 + count / 4) * DAY:
        return Cadence(gap, Unit.MONTH, count)
    return Cadence(gap)


def usual_gap(stamps: np.ndarray) -> float:
    """The lower median of the gaps between rising stamps."""
    gaps = np.diff(stamps)
    return float(np.sort(gaps)[(len(gaps) - 1) // 2])


def joined_by_default(stamps: np.ndarray) -> np.ndarray:
    """Between each stamp and the next, that there is no hole.

    A hole is a gap of over 12 hours that is more than twice the usual one and the one before.
    """
    gaps = np.diff(stamps)
    joined = gaps <= max(2 * usual_gap(stamps), 12 * HOUR)
    for index in np.nonzero(~joined)[0]:  # a forecast's steps grow longer with lead time
        joined[index] = index > 0 and joined[index - 1] and gaps[index] <= 2 * gaps[index - 1]
    return np.asarray(joined)


def implied(axis: TimeAxis, cadence: Cadence, place: Place | None, joined: np.ndarray) -> np.ndarray:
    """Each stamp lies at that `place` of its interval; with None, somewhere in the calendar's period.

    The stamps rise. A gap that is not `joined` is a hole, which no interval covers.
    """
    stamps, units = axis.seconds, axis.units
    if cadence.unit is Unit.DAY and place is None:
        return (stamps[:, None] + 60) // DAY * DAY + np.array([0, DAY])
    if cadence.unit is Unit.MONTH:
        months, days = units.months_and_days(stamps)
        if place is Place.END:  # on the last day, or at the start of the next month
            first = months + (days > 15) - cadence.length
        elif place is Place.START or cadence.length == 1 or (cadence.length != 12 and days.max() < 1):
            first = months
        elif cadence.length == 12 and (days.max() >= 1 or not (months % 6).any()):
            first = months // 12 * 12
        elif days.min() >= 27:
            first = months + 1 - cadence.length
        else:
            first = months - (cadence.length // 2 if days.max() >= 1 else 0)
        return np.stack([units.month_starts(first), units.month_starts(first + cadence.length)], 1)
    if cadence.unit in _FIRST_DAYS and place in (None, Place.START):
        months, days = units.months_and_days(stamps)
        starts, length = stamps // DAY * DAY, 30 // len(_FIRST_DAYS[cadence.unit])
        return np.stack(
            [starts, np.where(days + length < 30, starts + length * DAY, units.month_starts(months + 1))], 1
        )
    gaps = np.where(joined, np.diff(stamps), cadence.gap)
    before, after = np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]
    if place is Place.END:
        return np.stack([stamps - before, stamps], 1)
    if place is Place.START:
        return np.stack([stamps, stamps + after], 1)
    return np.stack([stamps - before / 2, stamps + after / 2], 1)


def folded(axis: TimeAxis) -> np.ndarray:
    """The part of its own year, or day, that each step of a climatology stands for.

    Its bounds run from that part's start in the first year to its end in the last (CF 7.4).
    """
    assert axis.climatology is not None
    spans, stamps = axis.climatology, axis.seconds
    if len(spans) < 2 or not (spans[1:, 0] < spans[:-1, 1] - 1).any():
        return spans
    if usual_gap(np.sort(stamps)) < DAY:
        starts = stamps - (stamps - spans[:, 0]) % DAY
        lengths = (spans[:, 1] - spans[:, 0] - 1) % DAY + 1
        return np.stack([starts, starts + lengths], 1)
    own, first, last = (axis.units.months_and_days(times)[0] for times in (stamps, *spans.T))
    years = (own - first) // 12
    starts = years_later(axis, spans[:, 0], years)
    ends = years_later(axis, spans[:, 1], years - (last - first) // 12)
    return np.stack([starts, np.where(ends > starts, ends, years_later(axis, ends, 1))], 1)


def years_later(axis: TimeAxis, times: np.ndarray, years: np.ndarray | int) -> np.ndarray:
    """The same dates in other years. The 29th of February may become the 1st of March."""
    months, days = axis.units.months_and_days(times)
    months = months + 12 * np.asarray(years)
    return np.minimum(axis.units.month_starts(months) + days * DAY, axis.units.month_starts(months + 1))
