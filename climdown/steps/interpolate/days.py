"""Filling a chunk of new times from daily values, cell by cell, with variables that know of each other."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from climdown.arrays import Region, load
from climdown.engine.plan import Block, Needs
from climdown.physics.diurnal import CONTEXT, Days
from climdown.physics.showers import Showers
from climdown.steps.ensembles import Ensemble
from climdown.steps.interpolate.courses import Course, Weather
from climdown.steps.interpolate.filling import layers_in, made_steps, needed_steps, output_dtype, widened
from climdown.steps.interpolate.pieces import Pieces, gather
from climdown.steps.interpolate.raining import Rainmaker
from climdown.steps.interpolate.schedule import Schedule, Series
from climdown.steps.interpolate.verifying import residual_of
from climdown.terrain.fields import Terrain
from climdown.variables.calendars import DAY, HOUR
from climdown.variables.physical import Physical
from climdown.variables.quantity import Timing

_VALUES_AT_ONCE = 1 << 17  # so that the work stays within a processor's cache
_MOST_PARTS = 1440


def parts_of_day(one: Series, schedule: Schedule) -> int | None:
    """Into how many even parts, hours or shorter, its days fall so that no new step cuts one. None if too many."""
    assert one.intervals is not None and schedule.edges is not None
    offsets = schedule.edges - one.intervals[0, 0]
    parts = round(DAY) // math.gcd(round(HOUR), int(np.gcd.reduce(offsets.astype(int))))
    return parts if parts <= max(_MOST_PARTS, DAY / np.diff(offsets).max()) and not (offsets % 1).any() else None


@dataclass(frozen=True, eq=False)
class DayFiller:
    """Makes one group of courses, from `series` that cover the same days.

    The output's dimensions are time, members if `ensemble` has any, the input's others, and the grid.
    """

    group: Sequence[Course]
    series: Mapping[str, Series]
    schedule: Schedule
    parts: int
    terrain: Terrain | None
    ensemble: Ensemble
    showers: Showers | None

    def __call__(self, region: Region) -> Block:
        first, times = next(iter(self.series.values())), region[0]
        assert self.schedule.edges is not None
        needed, steps = self._steps(times)
        made, inner = made_steps(first, self.schedule, needed, times), region[2 if self.ensemble.members else 1 :]
        given = {
            name: load(one.field.variable[(steps, *inner)]).astype(output_dtype(one), copy=False)
            for name, one in self.series.items()
        }
        given = {name: array.reshape(len(array), -1, math.prod(array.shape[-2:])) for name, array in given.items()}
        types = {name: array.dtype for name, array in given.items()}
        types |= {course.added: types[course.given[0]] for course in self.group if course.added}
        shape = made.stop - made.start, *given[first.field.name].shape[1:]
        values = {name: np.empty(shape, dtype) for name, dtype in types.items()}

        # Showers are joined to those of the day before and the day after.
        curved = widened(needed, 1 if self.showers else 0, first)
        intervals, edges = _intervals(first)[steps], self.schedule.edges[made.start : made.stop + 1]
        pieces = self._pieces(intervals, slice(curved.start - steps.start, curved.stop - steps.start))
        places = self._places(first, region[-2], region[-1])
        key = self.ensemble.seed, region[1].start
        width = max(_VALUES_AT_ONCE // len(pieces.parents), 16)
        for layer, number in enumerate(layers_in(first, inner[:-2])):
            for start in range(0, shape[-1], width):
                cells = slice(start, start + width)
                own = {name: array[:, layer, cells].astype("f8") for name, array in given.items()}
                rain = None
                if self.showers:
                    rows, columns = places[4:, cells].astype(int)
                    rain = partial(Rainmaker.of, self.showers, key, [number], first.field.grid, rows, columns)
                for name, timing, parts in self._fill(own, intervals, pieces, places[:4, cells], rain):
                    values[name][:, layer, cells] = gather(parts, pieces, edges, timing, first.field.quantity.kind)

        residual = {
            name: residual_of(one, self.schedule, given[name], steps, values[name], made, times)
            for name, one in self.series.items()
        }
        wanted, sizes = slice(times.start - made.start, times.stop - made.start), [p.stop - p.start for p in region]
        return Block({name: array[wanted].reshape(sizes) for name, array in values.items()}, residual)

    def needs(self, region: Region) -> Needs:
        """The input that a region of the output is made from."""
        parts = self._steps(region[0])[1], *region[2 if self.ensemble.members else 1 :]
        return {name: dict(zip(s.field.variable.dims, parts, strict=True)) for name, s in self.series.items()}

    def _steps(self, times: slice) -> tuple[slice, slice]:
        """The days that hold those times, and the same with the days around that bear on them."""
        first = next(iter(self.series.values()))
        needed = needed_steps(first, self.schedule, times)
        return needed, widened(needed, CONTEXT, first)

    def _pieces(self, intervals: np.ndarray, own: slice) -> Pieces:
        cuts = intervals[own, :1] + np.arange(self.parts + 1) * (DAY / self.parts)
        return Pieces(cuts[:, :-1].ravel(), cuts[:, 1:].ravel(), np.arange(own.start, own.stop).repeat(self.parts))

    def _places(self, one: Series, rows: slice, columns: slice) -> np.ndarray:
        """(6, cells): latitude, longitude, share of land, height in metres, row and column."""
        grid, stations = one.field.grid, one.field.stations
        lat, lon = grid.lat_lon(rows, columns) if grid.placement else (0.0, 0.0)
        height, land = np.zeros(()), np.ones(())
        if self.terrain and self.terrain.reaches(grid):
            kilometres, land = self.terrain.on(grid, rows, columns)[:2]
            height = 1e3 * kilometres
        if stations:
            height, land = height if stations.elevation is None else stations.elevation[rows, None], np.ones(())
        cells = np.broadcast_arrays(lat, lon, np.clip(land, 0, 1), height, *np.ogrid[rows, columns])
        return np.nan_to_num(np.array(cells, "f8")).reshape(6, -1)

    def _fill(
        self,
        given: Mapping[str, np.ndarray],
        intervals: np.ndarray,
        pieces: Pieces,
        places: np.ndarray,
        rain: Callable[[Series], Rainmaker] | None,
    ) -> Iterator[tuple[str, Timing, np.ndarray]]:
        """Each variable's mean or extreme in each piece; sums come as amounts per second."""
        first, own = next(iter(self.series.values())), pieces.parents[:: self.parts]
        given = {n: v / DAY if self.series[n].timing is Timing.SUM else v for n, v in given.items()}
        # Two missing days stand for a hole, so that nothing reaches across it.
        (after,) = np.nonzero(np.r_[False, intervals[1:, 0] > intervals[:-1, 1]])
        holes, starts = after.repeat(2), intervals[:, 0]
        starts = np.insert(starts, holes, np.stack([starts[after - 1] + DAY, starts[after] - DAY], 1).ravel())
        at = own + 2 * np.searchsorted(after, own, "right")
        days = Days(first.axis.units.solar_days(starts), slice(at[0], at[-1] + 1), self.parts, places[0], places[1])
        spaced = {name: np.insert(values, holes, np.nan, 0) for name, values in given.items()}
        known = first.field.grid.placement is not None and first.axis.dated
        weather = Weather(self.group, spaced, days, places[2], places[3], known)

        total = None
        for course in self.group:
            curve = weather.curve(course)[at - at[0] if len(after) else slice(None)]
            low, middle, high = course.names
            for name, sign in ((low, -1), (high, 1)):
                if name:
                    yield name, self.series[name].timing, _flat(sign * _highest(sign * curve, sign * given[name][own]))
            if course.added:
                missing = np.isnan(given[str(low)][own] + given[str(high)][own])[:, None]
                yield course.added, Timing.MEAN, _flat(np.where(missing, np.nan, curve[:, 1:-1]))
            if not middle:
                continue
            mean = given[middle][own, None]
            parts = curve[:, 1:-1].clip(
                np.minimum(course.quantity.lower, mean), np.maximum(course.quantity.upper, mean)
            )
            whole = course.quantity.physical is Physical.PRECIPITATION
            if rain and (whole or total is None):
                parts = rain(self.series[middle])(_flat(parts), given[middle], intervals, pieces).reshape(parts.shape)
            if total is not None and not whole:  # snow is a share of all precipitation, hour by hour
                parts = np.where(total[1] > 0, total[0] * (mean / np.where(total[1] > 0, total[1], 1)), parts)
            elif whole and total is None:
                total = parts, mean
            yield middle, self.series[middle].timing, _flat(parts)


def _intervals(one: Series) -> np.ndarray:
    assert one.intervals is not None
    return one.intervals


def _highest(curve: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Each part's maximum. A part reaches half-way to its neighbours, and the day's own lies in its highest."""
    parts, halves = curve[:, 1:-1], (curve[:, 1:] + curve[:, :-1]) / 2
    reach = np.maximum(parts, np.maximum(halves[:, 1:], halves[:, :-1]))
    return np.where(parts == parts.max(1, keepdims=True), given[:, None], np.minimum(reach, given[:, None]))


def _flat(parts: np.ndarray) -> np.ndarray:
    return parts.reshape(-1, parts.shape[-1])
