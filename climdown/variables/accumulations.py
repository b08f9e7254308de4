"""Telling from its values whether an amount is a running total, and where it starts again."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from climdown.arrays import load
from climdown.variables.calendars import DAY, HOUR
from climdown.variables.intervals import usual_gap

_STEPS, _CELLS, _WINDOWS, _PROBES = 48, 64, 8, 64
_FEWEST_CHANGES = 8
# The share of falls that a total may have. Packing gives a few to any; dew gives more to evaporation.
_FALLS, _SIGNED_FALLS = 0.002, 0.12


def since_each(period: float, stamps: np.ndarray) -> np.ndarray:
    """When totals began that start again at each multiple of `period`. A stamp on such a mark ends the old total."""
    return (np.ceil(stamps / period) - 1) * period


@dataclass(frozen=True, eq=False)
class Amounts:
    """A variable of (time, ..., rows, columns) with rising `stamps`, of which a thinned sample is read.

    `signed` says that a running total of it may fall. `weighed` is for fields that the first release refined in space,
    which left many falls, but tiny ones.
    """

    variable: xr.Variable
    stamps: np.ndarray
    signed: bool
    weighed: bool = False

    def starts(self, candidates: Sequence[np.ndarray], cold_starts: bool = False, least: int = 2) -> np.ndarray | None:
        """When each value began to accumulate: NaN if not known, its own stamp if it holds no earlier value.

        The total never starts again, or it follows one of the `candidates`, or with `cold_starts` it starts again
        wherever it falls. It must be seen to grow in `least` steps. None means that the values do not tell.
        """
        count = len(self.stamps)
        if not (self.signed or cold_starts):  # most sums show what they are in a few steps
            rises, falls = self._changes(self._read(slice(0, 5)))
            kept = [~(np.diff(starts[:5]) > 0) for starts in (np.zeros(count), *candidates)]
            if all(falls[own].sum() >= max(_FEWEST_CHANGES, 0.3 * rises[own].sum()) for own in kept):
                return self.stamps
        for first in range(0, min(count - 1, _WINDOWS * _STEPS), _STEPS):
            steps = slice(first, first + _STEPS + 1)
            values = self._read(steps)
            changes = self._changes(values)
            if changes.sum() < _FEWEST_CHANGES:
                continue
            found = self._signed_starts(values, self.stamps[steps], candidates) if self.signed else None
            if found is None:
                found = self._fitting(changes, steps, candidates, cold_starts, least)
            whole = count > len(values) and not self.signed
            if whole and found is not None and (found is not self.stamps) and self._may_restart(found, candidates):
                windows = (self._read(slice(i, i + _STEPS + 1)) for i in range(0, count - 1, _STEPS))
                changes = np.concatenate([self._changes(window) for window in windows], 1)
                return self._fitting(changes, slice(0, count), candidates, cold_starts, least)
            return found
        return None

    def opening(self, step: int) -> float:
        """When a total began whose first value is that step's, if the file does not say.

        One step earlier, if it holds about what one step adds. Otherwise its stamp, as nothing more is known.
        """
        values = np.abs(np.nan_to_num(self._read(slice(step, step + 9))))
        added = np.abs(np.diff(values, axis=0)).sum(1).max(initial=0)
        if not 0 < values[0].sum() <= 2.5 * added:
            return float(self.stamps[step])
        earlier = self.stamps[step] - (self.stamps[step + 1] - self.stamps[step])
        return float(max(earlier, self.stamps[step - 1]) if step else earlier)

    def contradicts(self, starts: np.ndarray) -> bool:
        """Whether the first values plainly are no totals since `starts`, as after someone took their differences."""
        rises, falls = self._changes(self._read(slice(0, 9)))[:, np.diff(starts[:9]) == 0].sum(1)
        return not self.signed and falls >= _FEWEST_CHANGES and falls > 0.3 * rises

    def mean(self) -> float:
        """The mean magnitude in the first year or so of monthly values."""
        values = np.abs(self._read(slice(0, 12)))
        return float(np.nansum(values) / max(np.isfinite(values).sum(), 1))

    def _read(self, steps: slice) -> np.ndarray:
        """(steps, cells)."""
        rows, columns = (slice(None, None, math.ceil(size / _CELLS)) for size in self.variable.shape[-2:])
        values = load(self.variable[(steps, *[0] * (self.variable.ndim - 3), rows, columns)])
        return values.astype("f8").reshape(len(values), -1)

    def _changes(self, values: np.ndarray) -> np.ndarray:
        """(2, steps - 1): in how many cells the magnitude rises, and falls."""
        change, noise = np.diff(np.abs(values), axis=0), 1e-3 * np.nanmax(np.abs(values), initial=0)
        rises, falls = (change > noise).sum(1), (change < -noise).sum(1)
        if self.weighed:
            falls = np.nansum((-change).clip(0), 1) * rises.sum() / max(np.nansum(change.clip(0)), 1e-300)
        return np.stack([rises, falls])

    def _fitting(
        self, changes: np.ndarray, steps: slice, candidates: Sequence[np.ndarray], cold_starts: bool, least: int
    ) -> np.ndarray | None:
        rises, falls = changes
        allowed = _SIGNED_FALLS if self.signed or self.weighed else _FALLS
        never = np.full(len(self.stamps), np.nan)
        restarts = [np.diff(starts[steps]) > 0 for starts in candidates]
        seen = [own for own, at in zip(candidates, restarts, strict=True) if falls[at].sum() > 3 * rises[at].sum()]
        for starts in (*seen[:1], never, *candidates) if allowed > _FALLS else (never, *candidates):
            kept = ~(np.diff(starts[steps]) > 0)
            enough = kept.sum() >= min(least, 2) and (least <= 2 or (rises[kept] > 0).sum() >= least)
            if enough and rises[kept].sum() >= _FEWEST_CHANGES and falls[kept].sum() <= allowed * rises[kept].sum():
                return starts
        fresh = falls > np.maximum(allowed * rises.sum(), 0.02 * rises)
        if cold_starts and not self.signed and 0 < fresh.sum() <= (len(fresh) + 1) / 3:
            for step in np.nonzero(fresh)[0] + steps.start + 1:
                never[step:] = self.opening(step)
            return never
        return None if self.signed or not falls.any() else self.stamps

    def _may_restart(self, found: np.ndarray, candidates: Sequence[np.ndarray]) -> bool:
        """Whether the rest of the series must be read: a total that was not seen to start again may do so later."""
        if any(found is starts for starts in candidates):
            return False
        stride = math.ceil(len(self.stamps) / _PROBES)
        if stride <= 2 or np.isfinite(found).any():
            return True
        rises, falls = self._changes(self._read(slice((len(self.stamps) - 1) % stride, None, stride)))
        return bool(falls.sum() > (_SIGNED_FALLS if self.weighed else _FALLS) * rises.sum())

    def _signed_starts(
        self, values: np.ndarray, stamps: np.ndarray, candidates: Sequence[np.ndarray]
    ) -> np.ndarray | None:
        """A total that falls too gives itself away by a jump at each restart, or by drifting ever further from 0."""
        values, gap = np.nan_to_num(values), usual_gap(stamps)
        first, smooth = int(np.searchsorted(self.stamps, stamps[0])), False
        for starts in candidates if gap <= 6 * HOUR else ():
            fresh = np.diff(starts[first : first + len(stamps)]) > 0
            (steps,) = np.nonzero(fresh & ~np.r_[True, fresh[:-1]])
            if len(steps):
                as_total = np.abs(values[steps + 1] - (values[steps] - values[steps - 1])).sum()
                as_sums = np.abs(values[steps + 1] - values[steps]).sum()
                if as_total < 0.45 * as_sums:
                    return starts
                smooth |= as_total > 1.5 * as_sums
        never, size = np.full(len(self.stamps), np.nan), np.abs(values)
        if not first and not size[0].any() and (size[1:] > 0).any(1).all():
            return never
        day = max(round(DAY / gap), 1)
        if max(day, 4) <= len(values) < day + max(day // 2, 2):  # after a day, sums are about where they began
            start, end, change = size[0].sum(), size[-1].sum(), np.abs(values[-1] - values[-2]).sum()
            return never if end > max(4 * start, 8 * change, 0.75 * size.max(0).sum()) else None
        if len(values) >= day + max(day // 2, 2):
            span = min(day, len(values) - day)
            growth = size[-span:].sum() / max(size[(len(values) - span) % day :][:span].sum(), 1e-300)
            further, nearer = (size[day:] > size[:-day]).sum(), (size[day:] < size[:-day]).sum()
            steady = np.abs(np.diff(values, axis=0)).sum() < 0.4 * size[1:].sum()
            if growth > 1.8 and further > 4 * nearer and steady:
                return never
            if smooth and growth < 1.3 and len(values) >= 2 * day:
                return self.stamps
        return None
