"""The clues to what a variable covers in time, each gathered when it is first asked for. `timing` weighs them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from climdown.variables import producers
from climdown.variables.accumulations import Amounts, since_each
from climdown.variables.calendars import DAY, HOUR
from climdown.variables.cell_methods import in_time
from climdown.variables.intervals import Cadence, Unit, cadence_of, folded
from climdown.variables.producers import LENGTH, Origin
from climdown.variables.quantity import Family, Place, Quantity, Timing
from climdown.variables.timeaxis import TimeAxis


@dataclass(frozen=True, eq=False)
class Evidence:
    """A variable with time first and its grid last, its file, and the user's `words` of `--kind`."""

    name: str
    variable: xr.Variable
    quantity: Quantity
    axis: TimeAxis
    words: Sequence[str]
    origin: Origin

    def starts(self, stated_sum: bool, running: bool = False) -> np.ndarray | None:
        """What the values say of a running total: see `Amounts.starts`."""
        if not self.rising:
            return None
        least = 1 if self.forecast or running else 4 if stated_sum or self.cadence.gap > DAY else 2
        cold_starts = running or bool(re.search(r"cumul.*\b(since|from)\b", producers.words_of(self.variable)))
        return self.amounts.starts(self.candidates, cold_starts, least)

    @cached_property
    def candidates(self) -> list[np.ndarray]:
        """Where producers start their totals: at each forecast, each day, or each bucket of 12 or 6 hours."""
        stamps, gap = self.axis.seconds, self.cadence.gap
        of_grib = self.ecmwf or self.text("GRIB_stepType") == "accum" or self.forced is Timing.RUNNING_TOTAL
        # Where the sun shines after noon UTC, its sums for each half of the day look like a total.
        halves = of_grib and (self.quantity.family is not Family.SUNSHINE or self.origin.has_grid_of(0.1))
        periods = [DAY] if gap <= 8 * HOUR or (halves and gap <= 12 * HOUR) else []
        if (of_grib or re.search("apcp|mixed.intervals", self.name.lower())) and not self.origin.refined_apart:
            periods += [hours * HOUR for hours in (12, 6) if gap <= hours * HOUR / 2 and len(stamps) >= 6]
        references = [] if self.origin.references is None else [self.origin.references]
        return references + [since_each(period, stamps) for period in periods if self.axis.dated]

    @cached_property
    def amounts(self) -> Amounts:
        return Amounts(self.variable, self.axis.seconds, self.quantity.lower < 0, self.origin.refined_apart)

    @cached_property
    def cadence(self) -> Cadence:
        return cadence_of(self.axis)

    @cached_property
    def stated(self) -> tuple[Timing | None, Timing | None]:
        """By `cell_methods`: the timing, and that within each day."""
        text = self.text("cell_methods")
        timing, daily = in_time(text, (self.axis.dim, self.axis.name))
        if timing is Timing.MEAN and not daily and self.usual_length > DAY:  # many leave out `within days`
            daily = producers.daily_extreme(self.name, self.variable)
        return timing, daily

    @cached_property
    def bounds(self) -> np.ndarray | None:
        """The axis's bounds, if they enclose any time."""
        bounds = self.axis.bounds if self.axis.climatology is None else folded(self.axis)
        if bounds is None or not np.isfinite(bounds).all() or not np.diff(bounds).any():
            return None
        # CDO bounds a day or a month by its first and last stamp, which leaves out one step of each.
        short = len(bounds) > 1 and 0 < np.median(bounds[1:, 0] - bounds[:-1, 1]) <= min(DAY, self.cadence.gap / 4)
        return None if short and self.origin.aggregated and self.cadence.unit is not None else bounds

    @cached_property
    def lengths(self) -> np.ndarray | None:
        """The seconds that each value covers, where the variable has its own."""
        lengths = self.origin.lengths.get(self.text(LENGTH))
        if lengths is None or not (lengths > 0).any():
            return None
        return np.where(np.isnan(lengths), np.nanmin(lengths[lengths > 0]), lengths)  # of messages that are missing

    @property
    def usual_length(self) -> float:
        return self.cadence.gap if self.bounds is None else float(np.median(np.diff(self.bounds)))

    @property
    def forced(self) -> Timing | None:
        """By `--kind`."""
        return next((Timing(word) for word in reversed(self.words) if word in list(Timing)), None)

    @property
    def place(self) -> Place | None:
        """By `--kind`."""
        return next((Place(word) for word in reversed(self.words) if word in list(Place)), None)

    @property
    def unstated(self) -> bool:
        """Whether nothing says more than the producer left in the file."""
        return not (self.forced or self.stated[0] or self.origin.aggregated)

    @property
    def forecast(self) -> bool:
        return self.axis.forecast or self.origin.references is not None

    @property
    def months_of_a_forecast(self) -> bool:
        """In GRIB, a seasonal forecast's monthly statistics are valid at their month's end."""
        starts = self.origin.references
        later = starts is not None and bool((self.axis.seconds - starts >= 27 * DAY).all())
        return self.monthly and later and bool(self.text("GRIB_stepType") or producers.is_seasonal(self.variable))

    @property
    def rising(self) -> bool:
        return len(self.axis.seconds) > 1 and bool((np.diff(self.axis.seconds) > 0).all())

    @property
    def monthly(self) -> bool:
        return self.cadence.unit is Unit.MONTH

    @property
    def at_midnight(self) -> bool:
        return bool(((self.axis.seconds + 60) % DAY <= 120).all())

    @property
    def at_midday(self) -> bool:
        """CDO stamps a day with the middle of its steps, which is 10:30 or 11:30."""
        return bool((np.abs(self.axis.seconds % DAY - 11.25 * HOUR) <= 0.77 * HOUR).all())

    @property
    def ecmwf(self) -> bool:
        """Whether it looks like one of ECMWF's accumulations."""
        return producers.is_ecmwf_sum(self.name, self.variable)

    def text(self, attribute: str) -> str:
        return str(self.variable.attrs.get(attribute, ""))
