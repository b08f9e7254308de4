"""Between the input and a grid whose cells do not nest in it: averaging by overlap, and keeping the means."""

from __future__ import annotations

import threading
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from climdown.grids.grid import EARTH_RADIUS, Grid
from climdown.grids.overlap import Overlap
from climdown.grids.targets import Target, share_axes
from climdown.variables.conservation import Residual
from climdown.variables.quantity import Kind, Quantity

_CORRECTIONS = 12
_building = threading.Lock()


@dataclass(frozen=True, eq=False)
class Remapping:
    """Between the part of a source grid that a target needs, and that target. Fields are two-dimensional."""

    source: Grid
    target: Target

    @cached_property
    def window(self) -> Grid:
        return self.source.cut(self.target.rows, self.target.columns)

    @cached_property
    def coarse(self) -> Overlap:
        with _building:
            return Overlap.between(self.window, self.target.grid)

    @cached_property
    def fine(self) -> Overlap:
        with _building:
            return Overlap.between(self.window.split(self.target.factor), self.target.grid)

    @cached_property
    def covered(self) -> np.ndarray:
        """The coarse cells that lie wholly within the target."""
        return np.asarray(self.coarse.onto_source(np.ones(self.target.grid.shape)) >= 0.999 * self.coarse.areas)

    @cached_property
    def areas(self) -> np.ndarray:
        return self.target.grid.areas()

    @cached_property
    def crowded(self) -> bool:
        """Whether a coarse cell holds too few target cells to absorb a correction without ringing."""
        return bool(self.covered.any() and np.median(self.coarse.areas) < 2 * np.median(self.areas))

    @cached_property
    def reach(self) -> np.ndarray:
        """The weight of the coarse cells on each target cell, or 1 where there is none."""
        reach = self.coarse.onto_target(np.ones(self.window.shape))
        return np.where(reach > 0, reach, 1)

    @cached_property
    def parents(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row and column in which each target cell's centre lies, and whether there is one."""
        grid = self.target.grid
        if share_axes(self.window, grid):
            places = self.window.index_of(grid.y.centres[:, None], grid.x.centres[None])
        else:
            places = self.window.locate(*grid.lat_lon())
        down, along = (np.nan_to_num(p, nan=-1) for p in np.broadcast_arrays(*places))
        rows, columns = self.window.shape
        inside = (np.abs(down - rows / 2) <= rows / 2 + 1e-6) & (np.abs(along - columns / 2) <= columns / 2 + 1e-6)
        return down.astype(int).clip(0, rows - 1), along.astype(int).clip(0, columns - 1), inside

    def copied(self, coarse: np.ndarray) -> np.ndarray:
        rows, columns, inside = self.parents
        return np.where(inside, coarse[rows, columns], np.nan)

    def averaged(self, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        """Missing where the coarse cell under the centre is. That cell also serves one too distorted to overlap."""
        weight, parent = self.fine.onto_target(np.isfinite(fine)), self.copied(coarse)
        mean = self.fine.onto_target(np.nan_to_num(fine)) / np.where(weight > 0, weight, 1)
        return np.where(np.isnan(parent) | (weight <= 0), parent, mean)

    def relief_of(self, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of the target's heights in each coarse cell that it covers in full."""
        weight = self._weight(heights)
        mean = self._back(heights, weight)
        return mean, np.sqrt(np.maximum(self._back(np.square(heights, dtype="f8"), weight) - mean * mean, 0))

    def corrected(
        self, values: np.ndarray, coarse: np.ndarray, quantity: Quantity, ceiling: np.ndarray | None = None
    ) -> np.ndarray:
        """Cells that straddle an edge mix two coarse cells; hand the difference back, within the bounds."""
        if self.crowded:
            return values
        weight = self._weight(values)
        low, high = (
            min(quantity.lower, np.nanmin(coarse, initial=np.inf)),
            max(quantity.upper, np.nanmax(coarse, initial=-np.inf)),
        )
        high = high if ceiling is None else np.fmin(ceiling, high)
        free = values != low  # dry stays dry
        for _ in range(_CORRECTIONS):
            error = np.nan_to_num(self._back(values, weight) - coarse)
            if np.abs(error).max() <= 1e-7 * np.nanmax(np.abs(coarse), initial=0):
                break
            values = (values - 1.3 * free * self.coarse.onto_target(error) / self.reach).clip(low, high)
        return values

    def residual(self, values: np.ndarray, coarse: np.ndarray, quantity: Quantity) -> Residual:
        weight = self._weight(values)
        if quantity.kind is Kind.CATEGORY:
            return Residual.of(values - self.copied(coarse), values)
        if quantity.kind is Kind.DIRECTION:
            turn = 2 * np.pi / quantity.period
            mean = np.arctan2(*(self._back(f(values * turn), weight) for f in (np.sin, np.cos))) / turn
            return Residual.of((mean - coarse + quantity.period / 2) % quantity.period - quantity.period / 2, coarse)
        if quantity.kind is Kind.TOTAL:
            return Residual.of(self._back(values / self.areas, weight) * self.coarse.areas - coarse, coarse)
        residual = Residual.of(self._back(values, weight) - coarse, coarse)
        if share_axes(self.source, self.target.grid):
            return residual
        # Between projections an edge is straight in one or the other, and tools differ in which they choose.
        contrast = max(np.nanmax(np.abs(np.diff(values, axis=axis)), initial=0) for axis in (0, 1))
        return replace(residual, largest=residual.largest + float(contrast) * max(self.source.spacing) / EARTH_RADIUS)

    def _weight(self, values: np.ndarray) -> np.ndarray:
        weight = self.coarse.onto_source(np.isfinite(values).astype("f8"))
        return np.where(self.covered & (weight > 0), weight, np.nan)

    def _back(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return np.asarray(self.coarse.onto_source(np.nan_to_num(values.astype("f8"))) / weight)
