"""What a variable's values are in time, and which interval each one covers. It is decided here and nowhere else.

The evidence ranks so: the user's `--kind`; what the file states (cell methods, GRIB's step ranges, time bounds); its
producer's conventions; the units; the values; and last the spacing of the stamps. Where the deciding evidence is weak,
`Sampling.doubt` says what was assumed.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from climdown.variables import producers
from climdown.variables.accumulations import Amounts, since_each
from climdown.variables.calendars import DAY, HOUR, format_duration, parse_duration
from climdown.variables.conservation import METHOD
from climdown.variables.evidence import Evidence
from climdown.variables.intervals import Unit, implied, joined_by_default
from climdown.variables.producers import Origin
from climdown.variables.quantity import Family, Kind, Place, Quantity, Timing, is_length
from climdown.variables.timeaxis import TimeAxis

_EXTREMES = (Timing.MINIMUM, Timing.MAXIMUM)
_SPACING = "its steps"
_ONLY_AS_MEANS = (Family.PRECIPITATION, Family.SUNSHINE)  # no one keeps one instant of these for each day
_MOST_IN_A_DAY = {"m": 0.02, "j": 5e7}  # as a mean over a region and a year: metres of water, joules on a square metre


@dataclass(frozen=True, eq=False)
class Sampling:
    """How a variable's values relate to its time stamps.

    `intervals` is (steps, 2): the seconds that each value covers as stored, or None for instants and where one stamp
    alone tells nothing. Intervals that share their start accumulate. A running total whose start is unknown is given
    its first stamp. `implied` makes the intervals for another choice of holes, if they rest on the stamps alone.
    `daily` is what a mean over days is within each day. In `doubt`, `{name}` stands for the variable.
    """

    timing: Timing
    intervals: np.ndarray | None = None
    resets: bool = False  # a running total that starts again after each 00 UTC, and only then
    stamped_at_end: bool = False
    assumed: bool = False  # neither the file nor the user states the timing
    by_grid: bool = False  # it rests on the size of the cells, which refining changes
    daily: Timing | None = None
    evidence: str = ""
    doubt: str = ""
    implied: Callable[[np.ndarray], np.ndarray] | None = None

    @cached_property
    def continues(self) -> np.ndarray:
        """For each step, whether its value includes the one before. Empty without intervals."""
        if self.intervals is None:
            return np.zeros(0, bool)
        starts, ends = self.intervals.T
        return np.r_[False, (np.abs(np.diff(starts)) < 1) & (np.diff(ends) > 0)]

    @property
    def by_spacing(self) -> bool:
        """Whether it is taken for a mean only because its steps are days or longer."""
        return self.evidence == _SPACING

    @property
    def accumulates(self) -> bool:
        """Whether it is a running total, or a mean or extreme since some start."""
        if self.intervals is None or not self.continues.any():
            return False
        return self.timing is Timing.RUNNING_TOTAL or bool((self.continues[1:] & (self._lengths[:-1] > 0)).any())

    @cached_property
    def own_intervals(self) -> np.ndarray:
        """(steps, 2): the part of each interval that the step before does not cover."""
        assert self.intervals is not None
        starts, ends = self.intervals.T
        return np.stack([np.where(self.continues, np.roll(ends, 1), starts), ends], 1)

    @cached_property
    def weights(self) -> np.ndarray:
        """(steps, 2): a value is the one before times the first, plus its own interval's value times the second."""
        if self.timing is Timing.MEAN:
            earlier = np.where(self.continues, np.roll(self._lengths, 1) / np.maximum(self._lengths, 1), 0)
            return np.stack([earlier, 1 - earlier], 1)
        return np.stack([self.continues & (self.timing not in _EXTREMES), np.ones(len(self.continues))], 1)

    @property
    def _lengths(self) -> np.ndarray:
        assert self.intervals is not None
        return self.intervals[:, 1] - self.intervals[:, 0]


def sampling_of(
    name: str,
    variable: xr.Variable,
    quantity: Quantity,
    axis: TimeAxis,
    words: Sequence[str] = (),
    origin: Origin | None = None,
) -> Sampling:
    """The variable's time dimension is its first, and its grid its last two. `words` are those of `--kind`."""
    return _Reading(name, variable, quantity, axis, words, origin or Origin()).sampling()


class _Reading(Evidence):
    """Weighs the evidence."""

    def sampling(self) -> Sampling:
        found = self._meaning()
        if self.quantity.kind in (Kind.CATEGORY, Kind.DIRECTION) and found.timing is not Timing.INSTANT:
            covers = self.bounds is not None or self.cadence.unit is not None
            found = replace(found, timing=Timing.MEAN, daily=None) if covers else Sampling(Timing.INSTANT)
        if found.timing is Timing.INSTANT:
            return found
        known = self._as_stated(found) or self._as_accumulated(found) or self._as_produced(found)
        found = known or self._as_stamped(found)
        if found.intervals is None:
            return found
        (starts, ends), lengths = found.intervals.T, np.diff(found.intervals)
        if found.daily and lengths.max() <= DAY + 1:  # a mean over one day
            found = replace(found, timing=found.daily, daily=None)
        if found.timing is Timing.SUM and found.accumulates:
            found = replace(found, timing=Timing.RUNNING_TOTAL)
        stamps = self.axis.seconds
        fresh = ~found.continues[1:] & (starts[1:] == stamps[:-1])
        resets = found.timing is Timing.RUNNING_TOTAL and fresh.any()
        resets = resets and bool((fresh == ((stamps[:-1] % DAY == 0) & (np.diff(stamps) <= DAY))).all())
        return replace(found, resets=bool(resets), stamped_at_end=bool((ends == stamps).all()))

    # What a value is

    def _meaning(self) -> Sampling:
        if self.forced:
            return Sampling(self.forced, evidence="--kind")
        named, stated, daily = producers.by_name(self.name, self.variable), *self.stated
        if named is Timing.RUNNING_TOTAL or "the total moves one way" in self.text(METHOD):
            if self.lengths is None and (stated is not Timing.SUM or self.bounds is None):
                return Sampling(Timing.RUNNING_TOTAL, evidence="its name", assumed=True)
            named = Timing.SUM
        starts = self.starts(stated_sum=False) if stated is Timing.INSTANT and named is Timing.SUM else None
        if starts is not None and starts is not self.axis.seconds:  # some call a running total a value at a point
            return Sampling(Timing.SUM, evidence="its values", assumed=True)
        if stated:
            return Sampling(stated, daily=daily, evidence="cell_methods")
        if named in _EXTREMES:  # the CDS gives mn2t the step type "max"
            seasonal = producers.is_seasonal(self.variable) or self.text("GRIB_stepType")[:4] in ("avgi", "avgu")
            return Sampling(Timing.MEAN, daily=named, evidence="its name") if seasonal else self._named(named)
        if timing := producers.by_attributes(self.variable):
            daily = Timing.SUM if timing is Timing.MEAN and named is Timing.SUM and self.monthly else None
            daily = daily or (producers.daily_extreme(self.name, self.variable) if timing is Timing.MEAN else None)
            return Sampling(timing, daily=daily if self.cadence.gap >= DAY else None, evidence="its attributes")
        if self.lengths is not None:
            return Sampling(Timing.SUM, evidence="its intervals")
        if named:
            return self._named(named)
        return self._by_units() or self._by_spacing()

    def _named(self, timing: Timing) -> Sampling:
        return Sampling(timing, evidence="its name", assumed=True)

    def _by_units(self) -> Sampling | None:
        units, words = self.text("units").lower(), producers.words_of(self.variable)
        flows = self.quantity.family in _ONLY_AS_MEANS
        if not producers.is_rate(units):
            energy = re.match(r"[km]?j\b|wh", units) and re.search("radiation|flux", words)
            if (flows and units) or energy or re.search("integral.* wrt time", words):
                return Sampling(Timing.SUM, evidence="its units", assumed=True)
            return None
        rate = producers.amount_and_period(units)
        if rate and (rate[1] > DAY or re.search(r"/ ?\d", units)) and abs(rate[1] / self.usual_length - 1) < 0.25:
            return Sampling(Timing.SUM, evidence="its units", assumed=True)  # mm/month in each month
        if flows and self.bounds is not None:
            return Sampling(Timing.MEAN, evidence="its time bounds", assumed=True)
        return None

    def _by_spacing(self) -> Sampling:
        """Values that come a day or more apart are nearly always statistics of their period."""
        origin, words = self.origin, producers.words_of(self.variable)
        flows = self.quantity.family in _ONLY_AS_MEANS
        if self.usual_length < DAY or np.isnan(self.usual_length) or not self.axis.dated:
            return Sampling(Timing.INSTANT, assumed=True)
        extreme = producers.daily_extreme(self.name, self.variable)
        labelled = re.search(r"\b(daily|monthly|annual|day|month)\b.*\b(mean|average)|\bmean (daily|monthly)", words)
        said = re.match(r"(day|mon|yr|sem)", origin.frequency) and not origin.frequency.endswith("pt")
        if origin.frequency.endswith("pt") or "instantaneous" in words:
            return Sampling(Timing.INSTANT, evidence="its attributes")
        if extreme or labelled or said or origin.aggregated or self.bounds is not None:
            evidence = "its time bounds" if self.bounds is not None else "its name" if extreme else "its attributes"
            return Sampling(Timing.MEAN, daily=extreme, evidence=evidence, assumed=True)

        if self.months_of_a_forecast:
            return Sampling(Timing.MEAN, evidence="its lead times", assumed=True)
        of_grib = "GRIB_stepRange" in self.variable.attrs or self.axis.forecast or origin.download
        if of_grib and not (self.monthly and origin.download):
            return Sampling(Timing.INSTANT, evidence="its step type")
        snapshots = origin.snapshots or "GRIB_stepType" in self.variable.attrs
        if self.cadence.unit is Unit.DAY:
            means = flows or (not snapshots and (self.at_midnight or self.at_midday))
        else:
            means = flows or (self.cadence.unit is not None and not (snapshots and self.cadence.length > 1))
        if not means:
            doubt = f"{{name}}: taken for instants; if each is the mean of its {self.cadence.label}, say "
            return Sampling(Timing.INSTANT, assumed=True, doubt=doubt + "--kind {name}=mean")
        doubt = f"{{name}}: taken for the mean of each {self.cadence.label}; for instants say --kind {{name}}=instant"
        return Sampling(Timing.MEAN, evidence=_SPACING, assumed=True, doubt=doubt)

    # What it covers

    def _as_stated(self, found: Sampling) -> Sampling | None:
        stamps, running = self.axis.seconds, found.timing is Timing.RUNNING_TOTAL
        if length := next((parse_duration(word) for word in reversed(self.words) if is_length(word)), None):
            before = {Place.START: 0, Place.MIDDLE: length / 2}.get(self.place or Place.END, length)
            starts = since_each(length, stamps) if running else stamps - before
            return replace(found, intervals=np.stack([starts, stamps if running else starts + length], 1))
        if self.place and not running:
            return None
        if self.lengths is not None:
            stated = replace(found, intervals=np.stack([stamps - self.lengths, stamps], 1))
            evidence = "GRIB step ranges" if "GRIB_stepRange" in self.variable.attrs else "its intervals"
        elif self.bounds is not None:
            stated, evidence = replace(found, intervals=self.bounds), found.evidence
        else:
            return None
        if running and not stated.continues.any():
            return None
        stated = stated if self.forced else replace(stated, evidence=evidence)
        if stated.accumulates and found.timing is Timing.SUM:
            assert stated.intervals is not None
            if self.forced or self.amounts.contradicts(stated.intervals[:, 0]):
                doubt = (
                    "{name}: taken for each step's own sum, as its values fall; else say --kind {name}=running-total"
                )
                own = stated.own_intervals.copy()
                own[0, 0] = max(own[0, 0], own[0, 1] - np.ptp(own[1]))
                return replace(stated, intervals=own, doubt="" if self.forced else doubt)
        return stated

    def _as_accumulated(self, found: Sampling) -> Sampling | None:
        running = found.timing is Timing.RUNNING_TOTAL
        if not self.rising or not (running or (found.timing is Timing.SUM and not self.forced and not self.place)):
            return None
        stamps, origin, doubt = self.axis.seconds, self.origin, ""
        starts, evidence = self.starts(self.stated[0] is Timing.SUM, running), "its values"
        if starts is None and self.name in origin.peers and self.cadence.unit is not Unit.MONTH:
            for name, peer in origin.peers.items():
                if name != self.name and re.fullmatch(r"tp|cp|lsp|ro|strd|ssrd?|rain(n?c)", name.lower()):
                    starts = Amounts(peer, stamps, False, origin.refined_apart).starts(self.candidates, running)
                    if starts is not None:
                        evidence = f"the values of {name}"
                        break
        land = self.ecmwf and origin.has_grid_of(0.1) and origin.references is None and not self.stated[0]
        if starts is stamps and (self.forced or not running):
            starts = np.full(len(stamps), np.nan) if running else stamps
        elif starts is stamps:  # WRF's name, but someone has taken the differences
            return self._as_stamped(replace(found, timing=Timing.SUM, evidence=evidence))
        elif starts is None:
            evidence = found.evidence
            if running:
                starts = np.full(len(stamps), np.nan)
            elif self.ecmwf and origin.references is not None:
                starts, doubt = origin.references, "{name}: taken for a total since the start of each forecast"
            elif land and self.cadence.gap < DAY:
                starts, doubt = since_each(DAY, stamps), "{name}: taken for ERA5-Land's total since each 00 UTC"
        if starts is None or starts is stamps:
            return None
        if self.cadence.gap > 8 * HOUR and (np.diff(starts) > 0).any() and not doubt and not running:
            doubt = "{name}: taken for a total that starts again each day"
        if np.isnan(starts[0]):
            known = [origin.simulation_start, None if origin.references is None else origin.references[0]]
            known.append(since_each(DAY, stamps)[0] if land and stamps[-1] <= np.ceil(stamps[0] / DAY) * DAY else None)
            first = next((start for start in known if start is not None and start <= stamps[0]), None)
            starts = np.where(np.isnan(starts), self.amounts.opening(0) if first is None else first, starts)
        total = Sampling(Timing.RUNNING_TOTAL, np.stack([starts, stamps], 1), assumed=found.assumed, evidence=evidence)
        if not total.continues.any():
            return replace(found, intervals=total.intervals)
        doubt += "; for separate sums say --kind {name}=sum" * bool(doubt)
        return replace(total, doubt=doubt, evidence="--kind" if self.forced else evidence)

    def _as_produced(self, found: Sampling) -> Sampling | None:
        """GRIB that has lost its step ranges on the way to NetCDF, by the habits of its centre."""
        stamps, gap, step_type = self.axis.seconds, self.cadence.gap, self.text("GRIB_stepType")
        if not (self.rising and self.unstated) or self.place or step_type not in ("accum", "avg", "max", "min"):
            return None
        otherwise = f"if it covers each step, say --kind {{name}}={format_duration(gap)}"
        starts = self.origin.averaged_since(stamps) if step_type == "avg" and gap < DAY else None
        if starts is not None and (np.diff(starts) == 0).any():
            doubt = f"{{name}}: taken for a mean since a start that steps share, as its centre's are; {otherwise}"
            return replace(found, intervals=np.stack([starts, stamps], 1), doubt=doubt)
        of_land = self.cadence.unit is Unit.DAY and self.at_midnight and found.timing is Timing.SUM
        if self.origin.download and HOUR < gap <= DAY and not of_land:
            length = min(3 * HOUR if "number" in self.variable.dims else HOUR, gap)  # the ensemble has three
            doubt = f"{{name}}: taken to cover the {format_duration(length)} before each stamp, as in ERA5; {otherwise}"
            return replace(found, intervals=stamps[:, None] - np.array([length, 0]), doubt=doubt * (length < gap))
        return None

    def _as_stamped(self, found: Sampling) -> Sampling:
        if not self.rising:
            return found
        cadence, place = self.cadence, self.place
        if place is None:
            daily = cadence.unit is Unit.DAY
            found, place = (self._in_months if self.monthly else self._in_days if daily else self._in_steps)(found)
        by_holes = partial(implied, self.axis, cadence, place)
        return replace(found, intervals=by_holes(joined_by_default(self.axis.seconds)), implied=by_holes)

    def _in_months(self, found: Sampling) -> tuple[Sampling, Place | None]:
        step_type = self.text("GRIB_stepType")
        if self.months_of_a_forecast or (self.forecast and step_type == "accum"):
            return found, Place.END
        if found.timing is Timing.SUM and self.unstated and self.ecmwf:
            return found if step_type == "accum" and not self.origin.download else self._monthly_ecmwf(found), None
        return self._maybe_sampled(found), None

    def _in_days(self, found: Sampling) -> tuple[Sampling, Place | None]:
        step_type = self.text("GRIB_stepType")
        if self.origin.aggregated or (self.at_midday and not (self.forecast and step_type)):
            return self._maybe_sampled(found), None
        if self._ends_by_habit(found) and (self.forecast or not self.at_midnight):
            return self._maybe_sampled(found), Place.END
        if found.timing is Timing.SUM and self.unstated and (self.ecmwf or step_type == "accum"):
            return self._daily_ecmwf(found)
        return found, None

    def _in_steps(self, found: Sampling) -> tuple[Sampling, Place | None]:
        cadence = self.cadence
        if cadence.gap > DAY and not (self.forecast or self.text("GRIB_stepType")):
            if cadence.unit is not None:
                return found, None
            place = Place.START if self.at_midnight else Place.MIDDLE
            doubt = f"{{name}}: each {cadence.label} is taken as {place} at its stamp; else say "
            return replace(found, doubt=doubt + "--kind {name}=ending, starting or centred"), place
        halfway = HOUR <= cadence.gap <= 3 * HOUR and (self.axis.seconds % HOUR == HOUR / 2).all()
        return self._maybe_sampled(found), Place.END if self._ends_by_habit(found) and not halfway else Place.MIDDLE

    def _ends_by_habit(self, found: Sampling) -> bool:
        """Sums end at their stamps, and so does all that comes from GRIB."""
        of_grib = producers.by_name(self.name, self.variable) or self.text("GRIB_stepType") not in ("", "instant")
        return found.timing is Timing.SUM or bool(of_grib)

    def _maybe_sampled(self, found: Sampling) -> Sampling:
        """ERA5 keeps one hour's sum or extreme for each stamp, and a download of every sixth does not say so."""
        named = producers.by_name(self.name, self.variable) is found.timing and self.name.islower()
        if not (named and self.unstated) or self.forecast or self.cadence.gap <= HOUR or found.doubt:
            return found
        if found.timing is Timing.MEAN and self.cadence.gap >= DAY:
            return found
        falls = found.timing is Timing.SUM and self.quantity.lower < 0  # so its values prove less
        or_total = "; if it accumulates, --kind {name}=running-total" * falls
        doubt = f"{{name}}: taken for the {found.timing} over each whole step; if it is ERA5's of one hour, picked at "
        return replace(found, doubt=doubt + "longer steps, say --kind {name}=1h" + or_total)

    def _monthly_ecmwf(self, found: Sampling) -> Sampling:
        """ERA5's monthly accumulations are those of a mean day, in units that do not say so."""
        if self.amounts.mean() > _MOST_IN_A_DAY.get(self.text("units")[:1].lower(), np.inf):
            doubt = "{name}: taken for each month's total; if it is the mean per day, say --kind {name}=mean"
            return replace(found, doubt=doubt)
        doubt = "{name}: taken for the mean per day, as in ERA5; if it is the month's total, say --kind {name}=sum"
        return replace(found, timing=Timing.MEAN, daily=Timing.SUM, doubt=doubt)

    def _daily_ecmwf(self, found: Sampling) -> tuple[Sampling, Place | None]:
        """At 00 UTC, ERA5-Land has the total of the day that ends. Sums that users make of ERA5's hours begin there."""
        if self.origin.has_grid_of(0.25) and not self.origin.download:
            doubt = "{name}: taken for the sum of the day that starts at each stamp; else say --kind {name}=ending"
            return replace(found, doubt=doubt, by_grid=True), None
        doubt = "{name}: taken for the sum of the day before each stamp, as in ERA5-Land; else say "
        return replace(found, doubt=doubt + "--kind {name}=starting", by_grid=True), Place.END
