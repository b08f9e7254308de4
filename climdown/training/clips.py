"""Drawing clips with their truth for the interpolation task: from real series, and from simulated motion."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from climdown.errors import InputError
from climdown.physics.clips import AFTER, BEFORE, FRAMES, Clips
from climdown.training.recipe import Recipe
from climdown.training.sources import Part, Source, TerrainMaps
from climdown.variables.calendars import DAY, HOUR, parse_duration
from climdown.variables.quantity import Family, Quantity, Timing

_TARGETS = 3
_SIMULATED_SIDE = 32


@dataclass(frozen=True)
class Lesson:
    """`truth` is (batch, time, rows, columns).

    For means over intervals the batch of `clips` is twice as long: its first half reaches each interval's
    early parts from the interval before, and its second half the late ones.
    """

    clips: Clips
    truth: np.ndarray
    area: np.ndarray


class Series:
    """A source as a series of evenly spaced steps, from which coarser series are cut."""

    def __init__(self, source: Source, recipe: Recipe, terrain: TerrainMaps) -> None:
        field = source.field
        assert field.time is not None
        self.source, self.axis, self.terrain = source, field.time, terrain.on(field.grid)
        self.meaning = field.sampling
        self.averaged = self.meaning.timing is not Timing.INSTANT
        self.step = float(np.median(np.diff(self.axis.seconds)))
        ratios = [parse_duration(every) / self.step for every in recipe.every] if self.step > 0 else []
        self.ratios = [round(ratio) for ratio in ratios if ratio >= 2 and abs(ratio - round(ratio)) < 1e-6]
        self.runs = np.r_[
            0, np.cumsum(np.abs(np.diff(self.axis.seconds) - self.step) > 1)
        ]  # equal within unbroken stretches

    @property
    def learnable(self) -> bool:
        """Sunshine and extremes are interpolated by rule, without the network."""
        by_rule = self.source.field.quantity.family is Family.SUNSHINE or self.meaning.timing in (
            Timing.MINIMUM,
            Timing.MAXIMUM,
        )
        return bool(self.ratios) and not by_rule

    def starts(self, part: Part, ratio: int) -> np.ndarray:
        """The steps at which a whole coarse interval begins."""
        steps = np.arange(part.steps.start, part.steps.stop - ratio)
        return np.asarray(steps[self.runs[steps] == self.runs[steps + ratio]])

    def lesson(
        self,
        starts: np.ndarray,
        layers: np.ndarray,
        ratio: int,
        within: slice,
        window: tuple[slice, slice],
        inner: np.ndarray,
    ) -> Lesson:
        """Frames outside the steps `within` count as absent. `inner` are the steps to predict, for instants."""
        hours = self.step / HOUR
        offsets = (np.arange(FRAMES) - BEFORE) * ratio
        stamps = self.axis.seconds[starts]
        if self.averaged:
            half = -(-ratio // 2)
            own = self._read(starts[:, None] + np.arange(1, ratio + 1), starts, layers, within, window)
            blocks = starts[:, None] + np.r_[offsets[0] - ratio, offsets]
            means = sum(
                self._read(blocks + i, starts, layers, within, window) for i in range(1, ratio + 1)
            ) / np.float32(ratio)
            frames, truth = np.concatenate([means[:, :-1], means[:, 1:]]), own  # type: ignore[index]
            middles = (np.arange(ratio) + 0.5 - ratio / 2) * hours
            targets = np.stack([middles[:half] + ratio * hours, middles[-half:]]).repeat(len(starts), 0)
            stamps = np.r_[stamps - ratio * self.step / 2, stamps + ratio * self.step / 2] + (
                0 if self.meaning.stamped_at_end else self.step / 2
            )
        else:
            frames = self._read(starts[:, None] + offsets, starts, layers, within, window)
            truth, targets = (
                self._read(starts[:, None] + inner, starts, layers, within, window),
                inner * hours,
            )
        grid = self.source.field.grid
        sunlit = grid.placement is not None and self.axis.dated and ratio * self.step <= DAY
        lat, lon = grid.lat_lon(*window) if grid.placement else (np.zeros((1, 1)),) * 2
        terrain = None if self.terrain is None else self.terrain[:2, window[0], window[1]]
        days = self.axis.units.solar_days(stamps) if sunlit else None
        clips = Clips(
            frames,
            np.tile(offsets * hours, (len(frames), 1)),
            targets,
            self.source.field.quantity,
            self.averaged,
            days,
            lat,
            lon,
            terrain,
        )
        area = grid.areas(*window)
        return Lesson(
            _flipped(clips, grid.turned),
            grid.turned(truth),
            grid.turned(area / area.mean()).astype("f4"),
        )

    def at_cells(
        self, steps: np.ndarray, starts: np.ndarray, layers: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """(time, samples), as `steps` are; the other arguments are (samples,). NaN beyond the stretch of `starts`."""
        cells = rows[:, None], columns[:, None]
        return self._read(steps.T, starts, layers, slice(0, len(self.runs)), cells).T

    def _read(
        self,
        steps: np.ndarray,
        starts: np.ndarray,
        layers: np.ndarray,
        within: slice,
        window: tuple[slice, slice] | tuple[np.ndarray, np.ndarray],
    ) -> np.ndarray:
        """Running totals come as the amount of each step."""
        safe = steps.clip(0, len(self.runs) - 1)
        present = (steps >= within.start) & (steps < within.stop) & (self.runs[safe] == self.runs[starts, None])
        values = self.source.values[safe, layers[:, None], window[0], window[1]]
        each = (..., *[None] * (values.ndim - 2))
        if self.meaning.timing is Timing.RUNNING_TOTAL:
            earlier = (safe - 1).clip(0)
            fresh = self.meaning.resets & (self.axis.seconds[earlier] % DAY == 0)
            values = values - self.source.values[earlier, layers[:, None], window[0], window[1]] * ~fresh[each]
            values, present = values.clip(self.source.field.quantity.lower), present & (steps > 0)
        return np.where(present[each], values, np.float32("nan"))


def draw_real(rng: np.random.Generator, series: Series, part: Part, cells: int, recipe: Recipe) -> Lesson:
    ratio = int(rng.choice([ratio for ratio in series.ratios if len(series.starts(part, ratio))]))
    _, layers, *shape = part.values.shape
    sizes = [min(size, recipe.crop) for size in shape]
    corner = [int(rng.integers(whole - size + 1)) for whole, size in zip(shape, sizes, strict=True)]
    window = slice(corner[0], corner[0] + sizes[0]), slice(corner[1], corner[1] + sizes[1])
    count = max(cells // (max(sizes[0] * sizes[1], 400) * (2 if series.averaged else 1)), 1)
    starts = rng.choice(series.starts(part, ratio), count)
    inner = np.stack([rng.permutation(np.arange(1, ratio))[:_TARGETS] for _ in starts])
    lesson = series.lesson(starts, rng.integers(layers, size=count), ratio, part.steps, window, inner)
    if not series.averaged and rng.random() < 0.25:  # as near either end of a short file
        lesson.clips.frames[:, : rng.integers(BEFORE + 1)] = lesson.clips.frames[
            :, AFTER + 1 + rng.integers(BEFORE + 1) :
        ] = np.nan
    return _vary(rng, lesson) if recipe.augment else lesson


def draw_simulated(rng: np.random.Generator, source: Source, cells: int) -> Lesson:
    """Patches of a real field, carried by a smooth flow while they turn into other patches, seen at any time at all."""
    count, side = max(cells // _SIMULATED_SIDE**2, 1), _SIMULATED_SIDE
    targets = rng.uniform(0, 1, (count, _TARGETS))
    grid = np.stack(np.meshgrid(*[np.arange(side) - side / 2] * 2, indexing="ij"))
    clips = []
    for own in targets:
        field = source.values[rng.integers(len(source.values)), rng.integers(source.values.shape[1])]
        patches = [_patch(rng, field) for _ in range(3)]
        speed = rng.uniform(0, 1) ** 1.5 * 18
        flow = rng.normal(0, speed / 1.5, (2, 1, 1)) + np.tensordot(rng.normal(0, speed / 120, (2, 2)), grid, 1)
        turning, fixed = (
            rng.uniform(0, 1) ** 2 * 1.3,
            rng.choice([0, rng.uniform(0, 1)]) * ndimage.map_coordinates(patches[2], grid + 48, order=1),
        )
        frames = []
        for time in np.r_[np.arange(-1, 3), own]:
            first, second = (
                ndimage.map_coordinates(patch, grid + 48 - flow * (time - 0.5), order=1, mode="mirror")
                for patch in patches[:2]
            )
            frames.append(np.cos(turning * time) * first + np.sin(turning * time) * second + fixed)
        clips.append(frames)
    values = np.array(clips, "f4")
    frames_around = np.pad(
        values[:, :4], ((0, 0), (BEFORE - 1, FRAMES - AFTER - 2), (0, 0), (0, 0)), constant_values=np.nan
    )
    if rng.random() < 0.3:
        frames_around[:, [BEFORE - 1, AFTER + 1]] = np.nan
    hours = np.tile(6.0 * (np.arange(FRAMES) - BEFORE), (count, 1))
    lat, lon = rng.uniform(-70, 70, (1, 1)), rng.uniform(0, 360, (1, 1))
    quantity = Quantity(family=source.field.quantity.family if rng.random() < 0.5 else Family.OTHER)
    quantity = replace(quantity, family=Family.OTHER) if quantity.family is Family.PRESSURE else quantity
    days = rng.uniform(0, 365, count) if rng.random() < 0.8 else None
    return Lesson(
        Clips(frames_around, hours, 6 * targets, quantity, False, days, lat, lon, None),
        values[:, 4:],
        np.ones((side, side), "f4"),
    )


def require_series(sources: list[Source], recipe: Recipe, terrain: TerrainMaps) -> list[Series]:
    found = [Series(s, recipe, terrain) for s in sources if s.field.time is not None and len(s.values) > 2]
    if learnable := [series for series in found if series.learnable]:
        return learnable
    raise InputError(
        f"too little data: to learn every {', '.join(recipe.every)}, a series needs a shorter step that divides it "
        "(sunshine and extremes are not learned)"
    )


def _patch(rng: np.random.Generator, field: np.ndarray) -> np.ndarray:
    """96 x 96 cells with no mean. Now and then only its strongest features, on a calm ground, as storms are."""
    top, left = (rng.integers(max(size - 96, 0) + 1) for size in field.shape)
    patch = field[top : top + 96, left : left + 96].astype("f8")
    patch = np.nan_to_num(patch - np.nansum(patch) / max(np.isfinite(patch).sum(), 1))
    patch = ndimage.gaussian_filter(
        np.pad(patch, [(0, 96 - size) for size in patch.shape], "reflect"), rng.uniform(0.3, 1.5)
    )
    if rng.random() < 0.2:
        patch = ndimage.gaussian_filter(patch - ndimage.gaussian_filter(patch, 6), rng.uniform(1, 3))
        patch = (patch - np.quantile(patch, 0.9)).clip(0) * rng.choice([-1, 1])
    return np.asarray(patch / (patch.std() + 1e-30))


def _flipped(clips: Clips, flip: Callable[[np.ndarray], np.ndarray]) -> Clips:
    return replace(
        clips,
        frames=flip(clips.frames),
        lat=flip(clips.lat),
        lon=flip(clips.lon),
        terrain=None if clips.terrain is None else flip(clips.terrain),
    )


def _vary(rng: np.random.Generator, lesson: Lesson) -> Lesson:
    """Mirror and negate; now and then hide the terrain or the family, so that neither becomes a name for one series."""
    flips = slice(None, None, int(rng.choice([-1, 1]))), slice(None, None, int(rng.choice([-1, 1])))
    clips, truth = _flipped(lesson.clips, lambda values: values[(..., *flips)]), lesson.truth[..., flips[0], flips[1]]
    if clips.quantity.family is Family.VELOCITY and rng.random() < 0.5:
        clips, truth = replace(clips, frames=-clips.frames), -truth
    if rng.random() < 0.3:
        clips = replace(clips, terrain=None)
    if rng.random() < 0.1 and clips.quantity.family is not Family.PRESSURE:
        clips = replace(clips, quantity=clips.quantity.unnamed())
    return Lesson(clips, truth, lesson.area[flips])
