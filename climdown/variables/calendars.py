"""Times in any CF calendar, as seconds since that calendar's 1970-01-01."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import xarray as xr

from climdown.errors import InputError

HOUR, DAY = 3600.0, 86400.0
EPOCH = "seconds since 1970-01-01"
_SECONDS = {
    **dict.fromkeys(("ns", "nanosecond"), 1e-9),
    **dict.fromkeys(("us", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), HOUR),
    **dict.fromkeys(("d", "day"), DAY),
    **dict.fromkeys(("w", "week"), 7 * DAY),
}
_MONTHS = {"month": 1, "year": 12}
_ALIASES = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap", "no_leap": "noleap"}
_ALIASES |= {"360": "360_day", "365": "noleap", "366": "all_leap", "": "standard"}  # as the IRI library writes them
_YEAR_DAYS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}


def unit_seconds(unit: str) -> float | None:
    """The length of `hours`, `min` and the like."""
    unit = unit.strip().lower()
    return _SECONDS.get(unit) or _SECONDS.get(unit.removesuffix("s"))


def parse_duration(text: str) -> float:
    """Seconds in `1h`, `90min`, `1.5 hours`, `1d`."""
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)?\s*([a-zA-Z]+)\s*", text)
    seconds = float(match[1] or 1) * (unit_seconds(match[2]) or 0) if match else 0
    if seconds < 1:
        raise InputError(f"{text!r} is not a length of time of a second or more; write it like 1h, 90min or 1d")
    return seconds


def format_duration(seconds: float) -> str:
    unit, size = next((u for u in (("d", DAY), ("h", HOUR), ("min", 60)) if seconds % u[1] == 0), ("s", 1))
    return f"{seconds / size:g}{unit}"


def calendar_of(variable: xr.Variable) -> str:
    """By the name that cftime knows."""
    calendar = str(variable.attrs.get("calendar", "standard")).strip().lower()
    return _ALIASES.get(calendar, calendar)


@dataclass(frozen=True)
class TimeUnits:
    """`hours since 1900-01-01` and its calendar. Months and years are those of the calendar."""

    text: str = EPOCH
    calendar: str = "standard"

    @classmethod
    def of(cls, variable: xr.Variable) -> TimeUnits | None:
        text = str(variable.attrs.get("units", "")).strip()
        match = re.match(r"(\w+)\s+since\s+\S", text, re.IGNORECASE)
        if not match or not (unit_seconds(match[1]) or match[1].lower().removesuffix("s") in _MONTHS):
            return None
        return cls(text, calendar_of(variable))

    @property
    def unit(self) -> float | None:
        """Seconds in one unit, or None for months and years."""
        return unit_seconds(self.text.split()[0])

    @property
    def _origin(self) -> Any:
        try:
            return cftime.num2date(0, f"seconds since {self.text.split(None, 2)[2]}", self.calendar)
        except (ValueError, TypeError):
            raise InputError(
                f"cannot read times in {self.text!r}, calendar {self.calendar}; mend those attributes"
            ) from None

    def seconds(self, numbers: np.ndarray) -> np.ndarray:
        numbers, origin = np.asarray(numbers, "f8"), self._origin
        if self.unit is not None:
            return np.asarray(np.round(self._count(origin) + numbers * self.unit, 3))

        def month(count: float) -> float:
            year, index = divmod(origin.month - 1 + int(count), 12)
            start = origin.replace(year=origin.year + year, month=index + 1, day=1)
            return self._count(start) + (origin.day - 1) * DAY

        months = numbers * _MONTHS[self.text.split()[0].lower().removesuffix("s")]
        start, end = (np.vectorize(month, otypes=["f8"])(np.floor(months) + i) for i in (0, 1))
        return np.asarray(start + (months - np.floor(months)) * (end - start))

    def numbers(self, seconds: np.ndarray) -> np.ndarray:
        if self.unit is not None:
            return np.asarray((seconds - self._count(self._origin)) / self.unit)
        rough = (seconds - self.seconds(np.array(0))) / np.diff(self.seconds(np.array([0, 12]))) * 12
        marks = np.arange(np.floor(rough.min() - abs(rough.min()) / 100) - 2, rough.max() + abs(rough.max()) / 100 + 3)
        return np.asarray(np.interp(seconds, self.seconds(marks), marks))

    def format(self, seconds: float) -> str:
        return str(cftime.num2date(round(seconds), EPOCH, self.calendar).isoformat()).removesuffix(":00")

    def period(self, text: str) -> tuple[float, float]:
        """The start of `2019`, `2019-03-21` or `2019-03-21T06:30`, and the start of the next such period."""
        match = re.fullmatch(
            r"(\d{1,4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d))?)?)?)?)?Z?", text.strip()
        )
        parts = [int(part) for part in match.groups() if part] if match else []
        try:
            year, month, day, hour, minute, second = parts + [1, 1, 0, 0, 0][len(parts) - 1 :]
            start = cftime.datetime(year, month, day, hour, minute, second, calendar=self.calendar)
        except (ValueError, TypeError):
            raise InputError(
                f"{text!r} is not a date in the {self.calendar} calendar; write it like 2019-03-21T06:00"
            ) from None
        if len(parts) > 2:
            return self._count(start), self._count(start) + (DAY, HOUR, 60, 1)[len(parts) - 3]
        years, index = divmod(start.month - 1 + (12, 1)[len(parts) - 1], 12)
        return self._count(start), self._count(start.replace(year=start.year + years, month=index + 1))

    def months_and_days(self, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each time's month, counted from January 1970, and the days that have passed in it."""
        dates = cftime.num2date(np.round(seconds), EPOCH, self.calendar)
        months = np.array([12 * (date.year - 1970) + date.month - 1 for date in dates])
        return months, (seconds - self.month_starts(months)) / DAY

    def month_starts(self, months: np.ndarray) -> np.ndarray:
        """The times at which months begin that are counted from January 1970."""
        unique, back = np.unique(months, return_inverse=True)
        dates = (cftime.datetime(1970 + m // 12, m % 12 + 1, 1, calendar=self.calendar) for m in unique.tolist())
        return np.array([self._count(date) for date in dates])[back]

    def solar_days(self, seconds: np.ndarray) -> np.ndarray:
        """Days since noon on 2000-01-01 of a real moment with the same season and time of day."""
        days = np.asarray(seconds) / DAY
        if self.calendar in ("standard", "proleptic_gregorian", "julian"):
            return days - 10957.5
        year = _YEAR_DAYS[self.calendar]
        return np.asarray(np.floor(np.floor(days) % year * 365.25 / year) + days % 1 - 0.5)

    def _count(self, date: Any) -> float:
        return float(
            (
                date - cftime.datetime(1970, 1, 1, calendar=self.calendar, has_year_zero=date.has_year_zero)
            ).total_seconds()
        )


def time_name(ds: xr.Dataset, variable: xr.Variable | None = None) -> str | None:
    """The variable that holds the valid times of `variable`, or of the dataset."""
    candidates = []
    for name, times in ds.variables.items():
        if times.ndim > 1 or TimeUnits.of(times) is None or "bnds" in str(name) or "bounds" in str(name):
            continue
        if variable is None or set(times.dims) <= set(variable.dims):
            listed = variable is None or name in str(variable.attrs.get("coordinates", "")).split()
            reference = times.attrs.get("standard_name") == "forecast_reference_time"
            candidates.append((-times.ndim, reference, name not in ds.dims, not listed, str(name)))
    return min(candidates)[-1] if candidates else None
