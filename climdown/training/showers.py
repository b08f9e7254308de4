"""Fitting the parameters of showers to hourly rain, by matching the statistics of simulated hours to the real ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from climdown.grids.grid import EARTH_RADIUS, unit_vectors
from climdown.physics.diurnal import Days
from climdown.physics.showers import Showers, conditions_of
from climdown.steps.interpolate.raining import millimetres, rains
from climdown.training.clips import Series
from climdown.variables.calendars import DAY, HOUR
from climdown.variables.quantity import Timing

WET, _TRACE = 0.1, 0.01  # mm in an hour
_LENGTHS = (24, 6)  # hours
_SAMPLES, _TRIES, _FEWEST = 1500, 20_000, 100
_AROUND = 2  # intervals on either side of the one that is compared
_ENOUGH_DAYS = 30  # a series with fewer wet days counts less
_CAUTION = 0.05  # the cost of moving a parameter by its scale, against an error of 1 in a logarithm
_RANGES = {  # each parameter's scale and bounds
    "spread": (1, -2, 2.5),
    "by_amount": (0.3, -1, 1),
    "by_neighbours": (0.5, -2, 2),
    "by_sun": (0.3, -2, 2),
    "by_length": (0.3, -1, 1),
    "by_heavy": (0.3, -1, 1),
    "by_amount_and_sun": (0.5, -1, 1),
    "cutoff": (0.3, 0.05, 1),
    "guidance": (1, 0, 3),
    "joining": (1, 0, 1),
    "memory_hours": (3, 0.3, 8),
}


@dataclass(frozen=True, eq=False)
class Spells:
    """Wet intervals of one series, each between its neighbours: (intervals, hours, samples), in mm.

    The second half of the samples is the first half again, `km` further on.
    """

    truth: np.ndarray
    course: np.ndarray
    conditions: np.ndarray
    km: np.ndarray
    weight: float

    @cached_property
    def white(self) -> np.ndarray:
        """(2, hours, pairs), long enough that smoothing does not wrap round to the middle interval."""
        return np.random.default_rng(0).standard_normal((2, max(self.truth[..., 0].size, 36), len(self.km)), "f4")

    def simulated(self, showers: Showers, samples: slice) -> np.ndarray:
        """As `truth`, with noise that is the same in every call."""
        count, hours, _ = self.truth.shape
        white, shared = self.white, showers.correlation(self.km)
        white = np.concatenate([white[0], shared * white[0] + np.sqrt(1 - shared**2) * white[1]], 1)[:, samples]
        noise = showers.remembered(white)[: count * hours].reshape(count, hours, -1)
        weights = showers.weights(
            self.course[..., samples], noise, np.ones((count, hours)), self.conditions[..., samples], np.ones(count - 1)
        )
        return np.asarray(weights * self.truth[..., samples].mean(1, keepdims=True))


def fit_showers(series: Sequence[Series], start: Showers) -> Showers | None:
    """The parameters nearest to `start` that suit the hourly rain among `series`; None if there is too little."""
    found = draw_spells(series)
    if not found:
        return None
    own, names = [slice(len(spells.km)) for spells in found], list(_RANGES)
    real = [_statistics(spells.truth[..., part]) for spells, part in zip(found, own, strict=True)]
    scales, lower, upper = np.array(list(_RANGES.values())).T
    first = np.array([getattr(start, name) for name in names]).clip(lower + 1e-3, upper - 1e-3)

    def misfit(values: np.ndarray) -> np.ndarray:
        showers = replace(start, **dict(zip(names, values, strict=True)))
        errors = [
            spells.weight * (_statistics(spells.simulated(showers, part)) - truth)
            for spells, part, truth in zip(found, own, real, strict=True)
        ]
        return np.concatenate([*errors, _CAUTION * (values - first) / scales])

    best = optimize.least_squares(misfit, first, bounds=(lower, upper), x_scale=scales, ftol=1e-3, max_nfev=20).x
    fitted = _with_reach(replace(start, **dict(zip(names, best, strict=True))), found)
    return Showers(**{name: round(float(value), 3) for name, value in asdict(fitted).items()})


def draw_spells(series: Sequence[Series]) -> list[Spells]:
    """Samples of each hourly series of precipitation, for each length of interval that it has enough of."""
    hourly = [one for one in series if rains(one.source.field.quantity) and one.step == HOUR]
    return [spells for one in hourly for length in _LENGTHS if (spells := _draw(one, length))]


def _draw(series: Series, length: int) -> Spells | None:
    source, rng = series.source, np.random.default_rng(0)
    steps, layers, *shape = source.values.shape
    if steps < length:
        return None
    starts, layer = rng.integers(steps - length + 1, size=_TRIES), rng.integers(layers, size=_TRIES)
    rows, columns = (rng.integers(size, size=_TRIES) for size in shape)
    summed = series.meaning.timing in (Timing.SUM, Timing.RUNNING_TOTAL)
    scale = millimetres(source.field, summed) / (1 if summed else 24)
    totals = series.at_cells(starts + np.arange(length)[:, None], starts, layer, rows, columns).sum(0) * scale
    (wet,) = np.nonzero(totals > 2 * WET)
    if len(wet) < _FEWEST:
        return None
    weight = (min(len(np.unique(series.axis.seconds[starts[wet]] // DAY)) / _ENOUGH_DAYS, 1) * length / 24) ** 0.5
    wet = wet[: round(_SAMPLES * weight)]
    # Each sample has a partner a few cells away.
    rows, columns = (
        np.r_[cells[wet], (cells[wet] + rng.integers(-6, 7, len(wet))).clip(0, size - 1)]
        for cells, size in zip((rows, columns), shape, strict=True)
    )
    starts, layer = np.tile(starts[wet], 2), np.tile(layer[wet], 2)
    around = starts + np.arange(-_AROUND * length, (_AROUND + 1) * length)[:, None]
    truth = (series.at_cells(around, starts, layer, rows, columns) * scale).clip(0).reshape(-1, length, len(starts))
    means, grid = truth.mean(1, dtype="f8"), source.field.grid
    lat, lon = (
        (np.broadcast_to(angle, shape)[rows, columns] for angle in grid.lat_lon())
        if grid.placement
        else np.full((2, len(rows)), np.nan)
    )
    course = Days(np.zeros(len(means)), slice(1, -1), length, lat, lon).smooth(means, 0)[:, 1:-1]
    days = series.axis.units.solar_days(series.axis.seconds[starts]) if series.axis.dated else np.array(np.nan)
    conditions = conditions_of(24 * means, np.full(len(means), length), np.ones(len(means) - 1, bool), days, lat)
    here, there = np.split(unit_vectors(lat, lon), 2)
    return Spells(
        truth[1:-1],
        course / np.maximum(means[1:-1, None], 1e-12),
        conditions[:, 1:-1],
        np.nan_to_num(np.linalg.norm(here - there, axis=-1) * EARTH_RADIUS / 1e3),
        weight,
    )


def _statistics(rain: np.ndarray) -> np.ndarray:
    """Of the middle interval: wet hours and peaks by its total and by its neighbours', and how it hangs together."""
    (before, own, after), totals = np.nan_to_num(rain), np.nan_to_num(rain).sum(1)
    beside = totals[0] + totals[2]
    classes = [*np.array_split(np.argsort(totals[1].round(6), kind="stable"), 3)]
    classes += np.array_split(np.argsort((beside / totals[1]).round(6), kind="stable"), 2)
    wet, peaks = special.expit(8 * np.log(own / WET + 1e-9)).mean(0), own.max(0)
    roots = np.sqrt([before, own, after])
    inside = np.abs(np.diff(roots[1], axis=0)).mean()
    known = np.isfinite(rain[[0, 2], 0])
    across = (np.abs([roots[0, -1] - roots[1, 0], roots[2, 0] - roots[1, -1]])[known].sum() + inside) / (
        known.sum() + 1
    )
    late = (own * np.linspace(-1, 1, len(own))[:, None]).sum(0) / totals[1]
    overall = special.expit(8 * np.log(own / _TRACE + 1e-9)).mean(), wet.mean(), *np.quantile(own, [0.98, 0.995])
    sizes = [*(part[some].mean() for part in (wet, peaks) for some in classes), inside, across]
    return np.r_[2 * np.log(overall), np.log(sizes), 5 * (late * (totals[2] - totals[0]) / (beside + totals[1])).mean()]


def _with_reach(showers: Showers, found: Sequence[Spells]) -> Showers:
    """With the reach at which partners' hours differ as much as they really do."""

    def apart(rain: np.ndarray) -> float:
        here, there = np.split(np.sqrt(rain[1]), 2, axis=1)
        return float(np.log(np.nanmean(np.abs(here - there)) + 1e-9))

    def misfit(logarithm: float) -> float:
        trial = replace(showers, reach_km=np.exp(logarithm))
        return sum((s.weight * (apart(s.simulated(trial, slice(None))) - apart(s.truth))) ** 2 for s in placed)

    placed = [spells for spells in found if spells.km.any()]
    if not placed:
        return showers
    best = optimize.minimize_scalar(misfit, bounds=np.log([1, 1000]), options={"xatol": 0.02})
    return replace(showers, reach_km=np.exp(best.x))
