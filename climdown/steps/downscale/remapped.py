"""Reaching a grid whose cells do not nest in the input's: split finer than needed, then average by overlap."""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from climdown.arrays import Region
from climdown.dataset import Field
from climdown.engine.plan import Block, Needs
from climdown.grids.grid import EARTH_RADIUS, Grid
from climdown.grids.overlap import Overlap
from climdown.grids.targets import Target, share_axes
from climdown.steps.downscale.nested import Nested, output_dtype
from climdown.steps.downscale.operators import wrapped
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

    def corrected(self, values: np.ndarray, coarse: np.ndarray, quantity: Quantity) -> np.ndarray:
        """Cells that straddle an edge mix two coarse cells; hand the difference back, within the bounds."""
        if self.crowded:
            return values
        weight = self._weight(values)
        low, high = (
            min(quantity.lower, np.nanmin(coarse, initial=np.inf)),
            max(quantity.upper, np.nanmax(coarse, initial=-np.inf)),
        )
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


@dataclass(frozen=True, eq=False)
class Remapped:
    """Makes whole fields on the target grid."""

    nested: Nested
    remapping: Remapping

    def __call__(self, region: Region) -> Block:
        target, fields = self.remapping.target, self.nested.fields
        window = region[:-2], target.rows, target.columns
        fine = self.nested.split(*window).values
        given = {name: self.nested.read(field, *window).astype("f8") for name, field in fields.items()}
        values = {
            name: np.stack(
                [
                    self._onto(field, *layer)
                    for layer in zip(fine[name].reshape(-1, *fine[name].shape[-2:]), given[name], strict=True)
                ]
            )
            for name, field in fields.items()
        }
        if order := self.nested.order:
            for name, anchor, sign in order.outer():
                values[name] = np.where(sign * (values[name] - values[anchor]) < 0, values[anchor], values[name])
        residual = {
            name: sum(
                (
                    self.remapping.residual(*layer, field.quantity)
                    for layer in zip(values[name], given[name], strict=True)
                ),
                Residual(),
            )
            for name, field in fields.items()
        }
        return Block(
            {name: array.reshape([part.stop - part.start for part in region]) for name, array in values.items()},
            residual,
        )

    def needs(self, region: Region) -> Needs:
        """The input that a region of the output is made from."""
        return self.nested.reads(region[:-2], self.remapping.target.rows, self.remapping.target.columns)

    def _onto(self, field: Field, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        remapping, quantity = self.remapping, field.quantity
        if quantity.kind is Kind.CATEGORY:
            return remapping.copied(coarse).astype(remapped_dtype(field))
        if quantity.kind is Kind.DIRECTION:
            turn = 2 * math.pi / quantity.period
            return wrapped(
                np.arctan2(*(remapping.averaged(f(fine * turn), f(coarse * turn)) for f in (np.sin, np.cos))) / turn,
                quantity,
            )
        if quantity.kind is Kind.TOTAL:
            fine, coarse = (
                v / np.where(o.areas > 0, o.areas, np.inf)
                for v, o in ((fine, remapping.fine), (coarse, remapping.coarse))
            )
        values = remapping.averaged(fine, coarse)
        values = remapping.corrected(values, coarse, quantity) if self.nested.operator.conserves else values
        return (values * remapping.areas if quantity.kind is Kind.TOTAL else values).astype("f4")


def remapped_dtype(field: Field) -> np.dtype:
    """Classes need room for "missing" here, where the target reaches beyond the input."""
    return np.result_type(output_dtype(field), np.float32)
