"""Where a series' steps lie in the year, in any calendar, and the windows of steps that are adjusted together."""

from __future__ import annotations

from calendar import month_abbr
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import cftime
import numpy as np

from climdown.variables.calendars import DAY, EPOCH

DEKADS = 36  # thirds of a month; a window is three of them, or about 31 days
_AMPLE_YEARS = 20  # with fewer to learn from, a window is five dekads
BLOCK_YEARS, _BLOCK_STEP = 30, 10


@dataclass(frozen=True, eq=False)
class Dates:
    """The middles of a series' steps.

    `months` counts from January of the year 0, with the part of the month that has passed. `hours` is the
    time of day, and `lengths` are in seconds. `step` is the usual length.
    """

    months: np.ndarray
    hours: np.ndarray
    lengths: np.ndarray
    step: float

    @classmethod
    def of(cls, seconds: np.ndarray, calendar: str, step: float | None = None) -> Dates:
        """From stamps within their steps, in seconds since the calendar's 1970. A single one needs `step`."""
        if len(seconds) > 1 or step is None:
            step = float(np.round(np.quantile(np.diff(np.unique(seconds)), 0.25, method="lower")))
        first, last = (date.year for date in cftime.num2date([seconds.min(), seconds.max()], EPOCH, calendar))
        firsts = [cftime.datetime(y, m, 1, calendar=calendar) for y in range(first, last + 2) for m in range(1, 13)]
        starts = np.asarray(cftime.date2num(firsts, EPOCH, calendar), "f8")
        index = np.searchsorted(starts, seconds, "right") - 1
        month_lengths, lengths = np.diff(starts)[index], np.full(len(seconds), step)
        part = (seconds // DAY * DAY + DAY / 2 - starts[index]) / month_lengths
        if step >= 360 * DAY:
            index, part, step = index // 12 * 12 + 6, np.full(len(seconds), 0.5), 365 * DAY
        elif step >= 28 * DAY:
            part = np.full(len(seconds), 0.5)
            lengths, step = (
                (month_lengths, 30 * DAY) if step <= 31 * DAY else (lengths, round(step / 30 / DAY) * 30 * DAY)
            )
        return cls(12 * first + index + part, seconds % DAY / 3600 * (step < DAY), lengths, step)

    def __len__(self) -> int:
        return len(self.months)

    def __getitem__(self, steps: np.ndarray) -> Dates:
        return replace(self, months=self.months[steps], hours=self.hours[steps], lengths=self.lengths[steps])

    @property
    def monthly(self) -> bool:
        """Whether the steps are a month long or longer."""
        return self.step >= 28 * DAY

    @cached_property
    def month(self) -> np.ndarray:
        return np.floor(self.months).astype(int)

    @cached_property
    def season(self) -> np.ndarray:
        """0 for December to February, and so on."""
        return (self.month + 1) % 12 // 3

    @cached_property
    def year(self) -> np.ndarray:
        """Years that begin with the series' first month, so that a winter is not cut in two."""
        return (self.month - self.month.min()) // 12

    @cached_property
    def years(self) -> float:
        """How many times the series covers the months of the year that it has."""
        return len(np.unique(self.month)) / len(np.unique(self.month % 12))

    def span(self) -> str:
        return f"{self.month.min() // 12}-{self.month.max() // 12}"

    def month_names(self) -> str:
        return ", ".join(month_abbr[month + 1] for month in np.unique(self.month % 12))

    @cached_property
    def dekad(self) -> np.ndarray:
        return np.floor(self.months * 3).astype(int) % DEKADS

    def from_middle(self, dekad: int, steps: np.ndarray) -> np.ndarray:
        """The months by which `steps` lie after the middle of a dekad."""
        return (self.months[steps] - (dekad + 0.5) / 3 + 6) % 12 - 6

    @cached_property
    def blocks(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Pairs of masks: about ten years to adjust, and the thirty around them that give their quantiles."""
        present = np.unique(self.year)
        cores: dict[tuple[int, int], list[int]] = {}
        for run in np.split(present, np.flatnonzero(np.diff(present) > _BLOCK_STEP) + 1):
            for core in np.array_split(np.arange(len(run)), max(round(len(run) / _BLOCK_STEP), 1)):
                start = max(min(round(core.mean() - (BLOCK_YEARS - 1) / 2), len(run) - BLOCK_YEARS), 0)
                around = run[start : start + BLOCK_YEARS]
                cores.setdefault((around[0], around[-1]), []).extend(run[core])
        return [
            (np.isin(self.year, core), (self.year >= first) & (self.year <= last))
            for (first, last), core in cores.items()
        ]


@dataclass(frozen=True, eq=False)
class Window:
    """The steps around one dekad, at one time of day, as indices into each series.

    Each of `blocks` is the scenario's steps that are ranked together, in a seeded random order that settles
    ties, and the places among those of the steps that this window adjusts.
    """

    dekad: int
    reference: np.ndarray
    historical: np.ndarray
    blocks: list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Periods:
    """The dates of the three series. Those of the reference and the historical run cover the same months."""

    reference: Dates
    historical: Dates
    scenario: Dates
    seed: int = 0

    @property
    def short(self) -> bool:
        """Whether the scenario has too few years for quantiles of its own."""
        return self.scenario.years < min(5, 0.7 * self.historical.years)

    @cached_property
    def of_training(self) -> Periods:
        """For adjusting the historical run itself."""
        return replace(self, scenario=self.historical)

    @cached_property
    def windows(self) -> list[Window]:
        return list(self._windows())

    def _windows(self) -> Iterator[Window]:
        scenario = self.scenario
        reach = 0 if scenario.monthly else 1 if self.reference.years >= _AMPLE_YEARS - 0.25 else 2
        shuffled = np.random.default_rng(self.seed).permutation(len(scenario))
        hours = np.round(scenario.hours[shuffled], 2)
        for hour in np.unique(hours):
            own = shuffled[hours == hour]
            training = [(dates, _at_hour(dates, hour)) for dates in (self.reference, self.historical)]
            for dekad in np.unique(scenario.dekad[own]):
                near = _near(scenario, own, dekad, reach)
                blocks = []
                for core, around in scenario.blocks:
                    steps = near[around[near]]
                    (places,) = np.nonzero(core[steps] & (scenario.dekad[steps] == dekad))
                    blocks += [(steps, places)] if len(places) else []
                reference, historical = (_near(dates, steps, dekad, reach) for dates, steps in training)
                yield Window(int(dekad), reference, historical, blocks)


def _at_hour(dates: Dates, hour: float) -> np.ndarray:
    """The steps nearest to that time of day. A stamp between two intervals goes with the one that it ends."""
    nudge = -0.01 if round(hour * 3600) % dates.step == 0 else 0.01
    distance = np.abs((dates.hours - hour - nudge + 12) % 24 - 12)
    return np.flatnonzero(distance <= distance.min() + 0.005)


def _near(dates: Dates, steps: np.ndarray, dekad: int, reach: int) -> np.ndarray:
    return steps[(dates.dekad[steps] - dekad + reach) % DEKADS <= 2 * reach]
