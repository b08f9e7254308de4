"""Filling a chunk of new times, each variable by its meaning."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from climdown.arrays import Region, load
from climdown.engine.plan import Block, Needs
from climdown.grids.grid import Grid
from climdown.grids.tiles import Span
from climdown.physics.clips import BEFORE, Clips
from climdown.physics.showers import Showers
from climdown.stations import Stations
from climdown.steps.ensembles import Ensemble, Layer
from climdown.steps.interpolate.companions import Flow, Wind, excess
from climdown.steps.interpolate.courses import Course
from climdown.steps.interpolate.pieces import gather
from climdown.steps.interpolate.raining import Rainmaker, station_numbers
from climdown.steps.interpolate.schedule import Schedule, Series
from climdown.steps.interpolate.splitting import daily_cycle, pieces_of, split
from climdown.steps.interpolate.tracks import Setting, Track
from climdown.steps.interpolate.verifying import residual_of
from climdown.terrain.fields import Terrain
from climdown.variables.calendars import DAY
from climdown.variables.conservation import Residual
from climdown.variables.extremes import Ordered
from climdown.variables.quantity import Kind, Timing

HALO = 32  # with the tiles, a multiple of the network's windows, so that those lie alike in every tile
_CONTEXT = BEFORE + 2


@dataclass(frozen=True, eq=False)
class Filler:
    """Makes whole fields. `series` is one variable, the instants of the group `moist`, or the extremes `cycle`.

    `winds` has the wind that carries a variable, by its name.
    The output's dimensions are time, members if there are any, the input's others, and the grid.
    """

    series: Mapping[str, Series]
    cycle: Ordered | None
    schedule: Schedule
    estimate: Callable[[Clips, int], np.ndarray] | None
    terrain: Terrain | None
    ensemble: Ensemble
    tile: int | None
    revision: int
    showers: Showers | None = None
    moist: Sequence[Course] = ()
    winds: Mapping[str, Wind] = field(default_factory=dict)
    grounds: dict[object, np.ndarray] = field(default_factory=dict)  # the terrain of each tile, for all who share it

    def __call__(self, region: Region) -> Block:
        first = next(iter(self.series.values()))
        grid, times = first.field.grid, region[0]
        member, inner = (region[1].start, region[2:-2]) if self.ensemble.members else (0, region[1:-2])
        needed = needed_steps(first, self.schedule, times)
        steps = widened(needed, _CONTEXT, first)
        # Pieces are made for whole input intervals, also beyond this chunk, so that their sums can be checked here.
        made = made_steps(first, self.schedule, needed, times)
        given = {
            name: load(s.field.variable[(steps, *inner)]).astype(output_dtype(s), copy=False)
            for name, s in self.series.items()
        }
        given = {name: values.reshape(len(values), -1, *grid.shape) for name, values in given.items()}
        values = {name: np.empty((made.stop - made.start, *given[name].shape[1:]), given[name].dtype) for name in given}
        layers = layers_in(first, inner)

        upright, speeds = grid.upright, {wind: wind.read(steps, inner) for wind in set(self.winds.values())}
        for y, x in self._tiles(upright):
            setting = self._setting(first, upright, y, x, member, layers)
            window = {name: grid.turned(v)[..., y.first : y.last, :].take(x.window, -1) for name, v in given.items()}
            results: dict[str, np.ndarray] = {}
            for names in [tuple(window)] if self.cycle else [(name,) for name in window]:
                one, wind = self.series[names[0]], self.winds.get(names[0])
                flow = Flow.on(speeds[wind], one.axis.seconds[steps], upright, y, x) if wind else None
                noise, some = self._noise(one, steps, layers, member, y, x), {name: window[name] for name in names}
                results |= self._fill(some, noise, steps, needed, made, replace(setting, flow=flow))
            if self.moist:
                self._cap(results, window, first.axis.seconds[steps], self.schedule.stamps[made])
            for name, result in results.items():
                grid.turned(values[name])[..., y.cells, x.cells] = result[..., y.core, x.core]

        residual: dict[str, Residual] = {
            name: residual_of(s, self.schedule, given[name], steps, values[name], made, times)
            for name, s in self.series.items()
        }
        own, shape = (
            slice(times.start - made.start, times.stop - made.start),
            [part.stop - part.start for part in region],
        )
        return Block({name: array[own].reshape(shape) for name, array in values.items()}, residual)

    def needs(self, region: Region) -> Needs:
        """The input that a region of the output is made from."""
        first = next(iter(self.series.values()))
        steps = widened(needed_steps(first, self.schedule, region[0]), _CONTEXT, first)
        parts = steps, *region[2 if self.ensemble.members else 1 :]
        read = {name: one for wind in self.winds.values() for name, one in wind.series.items()} | dict(self.series)
        return {name: dict(zip(s.field.variable.dims, parts, strict=True)) for name, s in read.items()}

    def _cap(
        self, results: dict[str, np.ndarray], given: Mapping[str, np.ndarray], times: np.ndarray, targets: np.ndarray
    ) -> None:
        """Lower humidity to saturation, or to as far above it as the given steps on either side are."""
        before = (np.searchsorted(times, targets, "right") - 1).clip(0)
        after, allowed = np.searchsorted(times, targets).clip(0, len(times) - 1), excess(self.moist, given)
        for name, over in excess(self.moist, results).items():
            results[name] -= (over - np.maximum(allowed[name][before], allowed[name][after])).clip(0)

    def _fill(
        self,
        given: Mapping[str, np.ndarray],
        noise: np.ndarray | None,
        steps: slice,
        needed: slice,
        made: slice,
        setting: Setting,
    ) -> dict[str, np.ndarray]:
        name = next(iter(given))
        one = self.series[name]
        joined = one.joined[steps.start : steps.stop - 1]
        if one.intervals is None:
            track = Track(given[name], one.axis.seconds[steps], joined, None, one.field.quantity, setting)
            targets = self.schedule.stamps[made]
            running = one.timing is Timing.RUNNING_TOTAL
            return {
                name: _running_total(track, targets, self.schedule.stamps, one.sampling.resets, noise)
                if running
                else _instants(track, targets, noise)
            }

        assert self.schedule.edges is not None
        intervals, edges = one.intervals[steps], self.schedule.edges[made.start : made.stop + 1]
        own = slice(needed.start - steps.start, needed.stop - steps.start)
        pieces = pieces_of(intervals, own, self.schedule.edges, setting)
        per_second = 1 / np.diff(intervals)[:, :, None, None] if one.timing is Timing.SUM else np.ones((1, 1, 1, 1))
        tracks = {
            n: Track(v * per_second, intervals.mean(1), joined, intervals, self.series[n].field.quantity, setting)
            for n, v in given.items()
        }
        if self.cycle:
            low, high = (
                replace(tracks[str(n)], setting=replace(setting, estimate=None))
                for n in (self.cycle.low, self.cycle.high)
            )
            mean = (
                tracks[self.cycle.middle] if self.cycle.middle else replace(low, values=(low.values + high.values) / 2)
            )
            parts = dict(zip(self.cycle, daily_cycle(low, mean, high, pieces), strict=True))
        else:
            seen = (
                tracks[name]
                if noise is None
                else replace(tracks[name], values=tracks[name].values + noise * per_second)
            )
            parts = {name: split(seen, tracks[name].values, pieces, one.timing)}
        return {n: gather(parts[n], pieces, edges, self.series[n].timing, one.field.quantity.kind) for n in given}

    def _tiles(self, grid: Grid) -> list[tuple[Span, Span]]:
        halo, tile = (HALO, self.tile) if self.estimate and not isinstance(grid, Stations) else (0, None)
        rows, columns = (
            [Span.around(i, min(i + (tile or size), size), size, halo, periodic) for i in range(0, size, tile or size)]
            for size, periodic in zip(grid.shape, (False, grid.periodic), strict=True)
        )
        return [(y, x) for y in rows for x in columns]

    def _setting(self, one: Series, grid: Grid, y: Span, x: Span, member: int, layers: np.ndarray) -> Setting:
        lat, lon = grid.lat_lon(y.window, x.window) if grid.placement and one.axis.dated else (None, None)
        terrain, rain, key = None, None, (grid.key, y.cells.start, x.cells.start)
        if self.terrain and self.terrain.reaches(grid):
            if key not in self.grounds:
                self.grounds[key] = self.terrain.on(grid, y.window, x.window)[:2]
            terrain = self.grounds[key]
        if self.showers:
            rows, columns = (cells.ravel() for cells in np.meshgrid(y.window, x.window, indexing="ij"))
            rain = Rainmaker.of(self.showers, (self.ensemble.seed, member), layers.tolist(), grid, rows, columns, one)
        estimate = self.estimate and partial(self.estimate, member=member)  # type: ignore[call-arg]
        return Setting(estimate, one.axis.units, lat, lon, terrain, isinstance(grid, Stations), rain)

    def _noise(self, one: Series, steps: slice, layers: np.ndarray, member: int, y: Span, x: Span) -> np.ndarray | None:
        if not self.ensemble.obs_noise or one.field.quantity.kind is Kind.CATEGORY:
            return None
        name, rows = one.field.name, station_numbers(one.field.stations) if one.field.stations else y.window

        def draw(step: int, layer: int) -> np.ndarray:
            if self.revision < 2:
                return self.ensemble.noise(f"{name} {step}", member, layer, rows, x.window)
            return self.ensemble.noise(name, member, Layer(layer, one.axis.seconds[step]), rows, x.window)

        draws = [[draw(step, int(layer)) for layer in layers] for step in range(steps.start, steps.stop)]
        return np.float32(self.ensemble.obs_noise) * np.array(draws)


def output_dtype(series: Series) -> np.dtype:
    """float32, unless the input is stored in a type that it would round: given steps come back bit for bit."""
    variable = series.field.variable
    return np.dtype("f4") if "scale_factor" in variable.encoding else np.result_type(variable.dtype, np.float32)


def needed_steps(one: Series, schedule: Schedule, times: slice) -> slice:
    """The input steps that bear directly on those output steps."""
    if one.intervals is None:
        stamps = schedule.stamps[times]
        first = np.searchsorted(one.axis.seconds, stamps[0], "right") - 1
        last = np.searchsorted(one.axis.seconds, stamps[-1]) + 1
    else:
        assert schedule.edges is not None
        first = np.searchsorted(one.intervals[:, 1], schedule.edges[times.start], "right")
        last = np.searchsorted(one.intervals[:, 0], schedule.edges[times.stop])
    first = min(max(int(first), 0), len(one.axis.seconds) - 1)
    return slice(first, min(max(int(last), first + 1), len(one.axis.seconds)))


def made_steps(one: Series, schedule: Schedule, needed: slice, times: slice) -> slice:
    """Those output steps, and on to the end of the last input interval that they need."""
    if one.intervals is None or schedule.edges is None:
        return times
    last = np.searchsorted(schedule.edges, one.intervals[needed.stop - 1, 1], "right") - 1
    return slice(times.start, max(int(last), times.stop))


def widened(steps: slice, by: int, one: Series) -> slice:
    """With so many more input steps on either side, as far as there are any."""
    return slice(max(steps.start - by, 0), min(steps.stop + by, len(one.axis.seconds)))


def layers_in(one: Series, inner: Region) -> np.ndarray:
    """The numbers of the fields of one time that lie in that part of the dimensions between time and grid."""
    shape = one.field.variable.shape[1:-2]
    return np.arange(math.prod(shape)).reshape(shape)[inner].ravel()


def _instants(track: Track, targets: np.ndarray, noise: np.ndarray | None) -> np.ndarray:
    left, fraction = track.place(targets)
    seen = track if noise is None else replace(track, values=track.values + noise)
    result = seen.sunshine(targets, targets) if track.sunlit else seen.at(targets)
    if noise is not None:  # faded out towards the given steps, which all members share
        plain = replace(
            track,
            values=noise,
            quantity=replace(track.quantity, kind=Kind.CONTINUOUS),
            setting=replace(track.setting, estimate=None),
        )
        result -= plain.at(targets) * ((1 - 2 * fraction) ** 2)[:, None, None, None].astype("f4")
    quantity = track.quantity
    for index, (step, target) in enumerate(zip(left, targets, strict=True)):
        ends = track.values[step : step + 2]
        if target in track.times[step : step + 2]:
            result[index] = ends[int(target != track.times[step])]
        elif not 0 < fraction[index] < 1:
            result[index] = np.nan
        elif quantity.lower > -np.inf or quantity.upper < np.inf:
            low, high = ends.min(0), ends.max(0)
            result[index] = result[index].clip(np.minimum(low, quantity.lower), np.maximum(high, quantity.upper))
    return result


def _running_total(
    track: Track, targets: np.ndarray, all_stamps: np.ndarray, resets: bool, noise: np.ndarray | None
) -> np.ndarray:
    """What each interval adds is split as a sum is, and added up again."""
    totals, intervals = track.values.astype("f8"), np.stack([track.times[:-1], track.times[1:]], 1)
    result = _instants(replace(track, setting=replace(track.setting, estimate=None)), targets, None)
    left, fraction = track.place(targets)
    between = (fraction > 0) & (fraction < 1)
    if not between.any():
        return result
    bases = totals[:-1] * ~(resets & (track.times[:-1] % DAY == 0))[:, None, None, None]
    lengths = np.diff(intervals)[:, :, None, None]
    rates = (totals[1:] - bases) / lengths
    sign = np.where(rates < 0, -1, 1)  # each interval's total moves one way, so the series stays monotonic
    quantity = replace(track.quantity, lower=0, upper=np.inf)
    adding = Track(
        np.abs(rates),
        intervals.mean(1),
        track.joined[1:] & track.joined[:-1],
        intervals,
        quantity,
        track.setting,
    )
    first, last = left[between].min(), left[between].max()
    pieces = pieces_of(intervals, slice(first, last + 1), all_stamps, track.setting)
    seen = adding if noise is None else replace(adding, values=adding.values + noise[1:] / lengths)
    amounts = split(seen, adding.values, pieces, Timing.SUM) * pieces.lengths[:, None, None, None]
    for step, own in pieces.by_parent():
        (wanted,) = np.nonzero(between & (left == step))
        sums = bases[step] + sign[step] * amounts[own].cumsum(0)[np.searchsorted(pieces.ends[own], targets[wanted])]
        result[wanted] = sums.clip(np.minimum(bases[step], totals[step + 1]), np.maximum(bases[step], totals[step + 1]))
    return result
