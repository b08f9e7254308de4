"""The values of a series at any time between its steps, on one tile."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from climdown.physics.clips import BEFORE, FRAMES, Clips
from climdown.physics.sun import clear_sky
from climdown.steps.interpolate.companions import Flow
from climdown.steps.interpolate.raining import Rainmaker
from climdown.variables.calendars import DAY, HOUR, TimeUnits
from climdown.variables.quantity import Family, Kind, Quantity


@dataclass(frozen=True)
class Setting:
    """Where a tile lies, and the model. `estimate` is None for linear interpolation, `lat` if the sun is unknown."""

    estimate: Callable[[Clips], np.ndarray] | None
    units: TimeUnits
    lat: np.ndarray | None
    lon: np.ndarray | None
    terrain: np.ndarray | None
    scattered: bool = False  # whether its cells are stations, which are not neighbours
    rain: Rainmaker | None = None
    flow: Flow | None = None

    def sunshine(self, start: float, end: float) -> np.ndarray:
        assert self.lat is not None and self.lon is not None
        first = float(self.units.solar_days(np.array(start)))
        return np.nan_to_num(clear_sky(first, first + (end - start) / DAY, self.lat, self.lon))


@dataclass(frozen=True)
class Track:
    """Consecutive steps, as (steps, layers, rows, columns). Means over `intervals` stand at their middles."""

    values: np.ndarray
    times: np.ndarray
    joined: np.ndarray
    intervals: np.ndarray | None
    quantity: Quantity
    setting: Setting

    @property
    def sunlit(self) -> bool:
        return (
            self.quantity.family is Family.SUNSHINE
            and self.setting.lat is not None
            and self.setting.estimate is not None
        )

    def at(self, targets: np.ndarray) -> np.ndarray:
        """Beyond the ends and in holes, the nearest step's values."""
        left, fraction = self.place(targets)
        if self.quantity.kind is Kind.CATEGORY:
            return np.asarray(self.values[left + (fraction > 0.5)])
        if self.quantity.kind is Kind.DIRECTION:
            return self._directions(left, fraction)
        right = np.minimum(left + 1, len(self.times) - 1)
        result = self.values[np.where(fraction < 1, left, right)]
        between = (fraction > 0) & (fraction < 1)
        # Beyond a day, weather has forgotten where it was, and the model has seen no such steps.
        modelled = between & (self.times[right] - self.times[left] <= DAY) & (self.setting.estimate is not None)
        for i in np.nonzero(between & ~modelled)[0]:
            result[i] += (self.values[right[i]] - result[i]) * self.values.dtype.type(fraction[i])
        if modelled.any():
            self._estimate(result, targets, left, modelled)
        return np.asarray(result)

    def sunshine(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Means over those spans: the clear sky's course, times a clearness that changes slowly between the steps."""
        spans = np.stack([self.times] * 2, 1) if self.intervals is None else self.intervals
        clear = [self.setting.sunshine(*span) for span in spans]
        result = np.empty((len(starts), *self.values.shape[1:]), self.values.dtype)
        for i, (left, fraction) in enumerate(zip(*self.place((starts + ends) / 2), strict=True)):
            # Steps count by how much sun they saw; those further off matter only where the nearest two were dark.
            near = (
                {left: 1 - fraction, min(left + 1, len(clear) - 1): fraction or 1e-9}
                if left + 1 < len(clear)
                else {left: 1.0}
            )
            far = {step: 1e-3 for step in (left - 1, left + 2) if 0 <= step < len(clear)}
            total = sum(w * self.values[k] for k, w in near.items()) + sum(
                w * np.nan_to_num(self.values[k]) for k, w in far.items()
            )
            sky = sum(w * clear[k] for k, w in (near | far).items())
            now = self.setting.sunshine(starts[i], ends[i])
            result[i] = total * now / np.maximum(sky, 0.05 * now + 1e-9)
        return result

    def place(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The step before each target, and the fraction of the way to the next: 0 or 1 where there is no way."""
        if len(self.times) == 1:
            return np.zeros(len(targets), int), np.zeros(len(targets))
        left = (np.searchsorted(self.times, targets, "right") - 1).clip(0, len(self.times) - 2)
        fraction = ((targets - self.times[left]) / np.diff(self.times)[left]).clip(0, 1)
        return left, np.where(self.joined[left], fraction, fraction.round())

    def _directions(self, left: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        """The short way round."""
        period, lower = self.quantity.period, self.quantity.lower
        first, second = self.values[left], self.values[np.minimum(left + 1, len(self.times) - 1)]
        turn = (second - first + period / 2) % period - period / 2
        return np.asarray((first + turn * fraction[:, None, None, None] - lower) % period + lower, self.values.dtype)

    def _estimate(self, result: np.ndarray, targets: np.ndarray, left: np.ndarray, wanted: np.ndarray) -> None:
        """Intervals with equally many targets go through the model together."""
        assert self.setting.estimate is not None
        batches: defaultdict[int, list[Any]] = defaultdict(list)
        for step in np.unique(left[wanted]):
            (own,) = np.nonzero(wanted & (left == step))
            batches[len(own)].append((step, own))
        runs, layers = np.r_[0, np.cumsum(~self.joined)], self.values.shape[1]
        for batch in batches.values():
            steps, places = (np.array(part) for part in zip(*batch, strict=True))
            offsets = np.arange(FRAMES) - BEFORE
            around = (steps[:, None] + offsets).clip(0, len(self.times) - 1)
            present = (around == steps[:, None] + offsets) & (runs[around] == runs[steps, None])
            frames = self.values[around].astype("f4", copy=False)
            frames[~present] = np.nan
            # Absent frames get times too, far enough out to keep the order.
            hours = np.where(present, self.times[around] - self.times[steps, None], offsets * np.ptp(self.times)) / HOUR
            setting, nowhere = self.setting, np.zeros((1, 1))
            travel = setting.flow.between(self.times[steps], self.times[steps + 1]) if setting.flow else None
            clips = Clips(
                frames.swapaxes(1, 2).reshape(-1, FRAMES, *frames.shape[-2:]),
                hours.repeat(layers, 0),
                ((targets[places] - self.times[steps, None]) / HOUR).repeat(layers, 0),
                self.quantity,
                self.intervals is not None,
                None if setting.lat is None else setting.units.solar_days(self.times[steps]).repeat(layers),
                nowhere if setting.lat is None else setting.lat,
                nowhere if setting.lon is None else setting.lon,
                setting.terrain,
                setting.scattered,
                None if travel is None else travel.reshape(-1, *travel.shape[2:]),
            )
            values = self.setting.estimate(clips)
            result[places] = values.reshape(len(steps), layers, *values.shape[1:]).swapaxes(1, 2)
