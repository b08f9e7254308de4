"""The audit of an adjustment: bias on years left out, the model's change before and after, and doubtful cells."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from climdown.steps.adjust.blocks import Group, Variable
from climdown.steps.adjust.mapping import Series, where_observed
from climdown.steps.adjust.quantiles import count, mean
from climdown.steps.adjust.seasons import Dates, Periods

PROBABILITIES = np.array([0.001, 0.01, 0.05, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.85, 0.9, 0.95, 0.98, 0.99, 0.999])
WET = 1.0  # mm/day, as in the climate indices
_AUDITED_CELLS = 1024


class State(IntEnum):
    """Of a cell. Where its layers differ, the highest holds."""

    UNUSED = -1
    UNOBSERVED = 0
    SOUND = 1
    THIN = 2
    UNTRUSTED = 3


@dataclass(frozen=True)
class Climate:
    """Statistics of one series in each audited cell.

    `mean` and `wet` (the share of wet steps) are (cells,), `monthly` is (cells, 12), `quantiles` is
    (cells, `PROBABILITIES`), and `seasonal` has those of the four seasons.
    """

    mean: np.ndarray
    wet: np.ndarray
    monthly: np.ndarray
    quantiles: np.ndarray
    seasonal: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, dates: Dates) -> Climate:
        number = count(values)[:, 0]
        wet = np.count_nonzero(values >= WET, axis=1) / np.where(number, number, np.nan)
        monthly = np.hstack([mean(values.compress(dates.month % 12 == month, 1)) for month in range(12)])
        seasonal = np.stack([_quantiles(values.compress(dates.season == season, 1)) for season in range(4)], 1)
        return cls(mean(values)[:, 0], wet, monthly, _quantiles(values), seasonal)

    @classmethod
    def joined(cls, parts: list[Climate]) -> Climate:
        return cls(*(np.concatenate(arrays) for arrays in zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True)
class Audit:
    """`states` has a `State` for every cell, and `cells` are the numbers of those that the `climates` are of.

    These are "observed", "model" and "left out" (adjusted) in the years that `Split` leaves out; and "past", "future",
    "adjusted past" and "adjusted future", between which the change is taken. All are of the first layer.
    """

    variable: Variable
    group: Group
    states: np.ndarray
    cells: np.ndarray
    stride: int
    climates: Mapping[str, Climate]


def audit(group: Group, wanted: np.ndarray) -> list[Audit]:
    """Every cell that `wanted` marks is checked for doubts. The rest is measured on at most about a thousand."""
    places, size = group.places, np.count_nonzero(wanted)
    stride = math.ceil(max(math.sqrt(size / _AUDITED_CELLS), size / min(places.shape) / _AUDITED_CELLS))
    lattice = np.zeros(places.shape, bool)
    lattice[::stride, ::stride] = True
    states = {name: np.where(wanted.ravel(), State.UNOBSERVED, State.UNUSED).astype("i1") for name in group.variables}
    cells, climates = [], defaultdict(list)
    split = Split.of(group.periods)
    shape = len(group.written), *group.layers.values(), *places.shape
    producers = [group.producer()] if wanted.all() else group.narrowed(group.producer(), wanted)
    for part, region in ((own.compute, region) for own in producers for region in own.regions(shape)):
        assert isinstance(part, Group)
        (layer, numbers), (observed, series) = part.cells(region), part.read(region)
        numbers = numbers[observed]
        for name, own in series.items():
            tests = group.variables[name].doubts(own, group.periods).values()
            state = np.select([*tests, count(own.reference)[:, 0] > 0], [State.THIN, State.UNTRUSTED, State.SOUND])
            states[name][numbers] = np.maximum(states[name][numbers], state)
        chosen = lattice.ravel()[numbers]
        if chosen.any() and not any(layer.values()):
            cells.append(numbers[chosen])
            sample = {name: Series(*(values[chosen] for values in own)) for name, own in series.items()}
            for name, label, climate in _climates(group, sample, split):
                climates[name, label].append(climate)
    audited = np.concatenate([np.zeros(0, int), *cells])
    joined = {key: Climate.joined(parts) for key, parts in climates.items()}
    return [
        Audit(variable, group, states[name], audited, stride, {k[1]: c for k, c in joined.items() if k[0] == name})
        for name, variable in group.variables.items()
    ]


def compared_years(periods: Periods) -> np.ndarray:
    """The steps of the scenario whose climate is set against that of the training years: its last thirty years."""
    return periods.scenario.blocks[-1][1]


@dataclass(frozen=True)
class Split:
    """The training years in two: the earlier half teaches, and the later is left out. The masks mark the later.

    Turning the halves round as well would prove nothing, since their errors are equal and opposite.
    """

    observed: np.ndarray
    modelled: np.ndarray
    periods: Periods

    @classmethod
    def of(cls, periods: Periods) -> Split:
        middle = np.median(np.unique(periods.reference.year))
        observed, modelled = (dates.year > middle for dates in (periods.reference, periods.historical))
        dates = periods.reference[~observed], periods.historical[~modelled], periods.historical[modelled]
        return cls(observed, modelled, Periods(*dates, periods.seed))

    def series(self, whole: Series) -> Series:
        earlier, later = (whole.historical.compress(steps, 1) for steps in (~self.modelled, self.modelled))
        return Series(whole.reference.compress(~self.observed, 1), earlier, later)


def _climates(group: Group, series: Mapping[str, Series], split: Split) -> Iterator[tuple[str, str, Climate]]:
    periods, late = group.periods, compared_years(group.periods)
    left_out = group.adjusted({name: split.series(own) for name, own in series.items()}, split.periods)
    past = group.adjusted({n: own._replace(scenario=own.historical) for n, own in series.items()}, periods.of_training)
    future = group.adjusted(series, periods)
    for name, own in series.items():
        model = where_observed(own, periods).compress(split.modelled, 1)
        gaps = np.isnan(model) | np.isnan(left_out[name])
        observed = np.where(gaps.all(1, keepdims=True), np.nan, own.reference.compress(split.observed, 1))
        yield name, "observed", Climate.of(observed, periods.reference[split.observed])
        yield name, "model", Climate.of(np.where(gaps, np.nan, model), split.periods.scenario)
        yield name, "left out", Climate.of(np.where(gaps, np.nan, left_out[name]), split.periods.scenario)
        yield name, "past", Climate.of(own.historical, periods.historical)
        yield name, "adjusted past", Climate.of(past[name], periods.historical)
        yield name, "future", Climate.of(own.scenario.compress(late, 1), periods.scenario[late])
        yield name, "adjusted future", Climate.of(future[name].compress(late, 1), periods.scenario[late])


def _quantiles(values: np.ndarray) -> np.ndarray:
    if not values.shape[1]:
        return np.full((len(values), len(PROBABILITIES)), np.nan)
    return np.take_along_axis(np.sort(values), np.round(PROBABILITIES * (count(values) - 1).clip(0)).astype(int), 1)


def average(values: np.ndarray) -> np.ndarray:
    """Over the cells that have a value, or NaN."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.asarray(np.nanmean(np.where(np.isfinite(values), values, np.nan), 0))
