"""What a `--true-height` output records of the ground, and the means that `check` works out again from that."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from climdown.arrays import Region, load
from climdown.dataset import Field
from climdown.engine.plan import Block, Producer, placeholder
from climdown.errors import InputError
from climdown.grids.grid import Grid
from climdown.grids.targets import Target
from climdown.grids.tiles import Span
from climdown.io.cf import free_name
from climdown.physics.lapse import REACH
from climdown.steps.downscale.ground import Ground, TargetPatch, spans_around, within
from climdown.steps.downscale.groups import Group
from climdown.steps.downscale.output import Coordinates
from climdown.variables.conservation import Residual

ALTITUDE = "surface_altitude"
_CELLS_AT_ONCE = 1 << 22
# CDO passes over a variable that is marked so, and would stop at a second grid with no coordinates.
_ON_THE_INPUT = {"comment": "on the input's cells, from the south-west; `climdown check` needs it", "cdi": "ignore"}


def record_ground(
    template: xr.Dataset,
    ground: Ground,
    target: Target,
    patch: TargetPatch | None,
    crop: tuple[slice, slice],
    grid: Grid,
    coordinates: Coordinates,
) -> tuple[list[str], list[Producer]]:
    """Add the real height, the model's height and its land fraction to the template, and give their names."""
    names = [free_name(template, name) for name in (ALTITUDE, "source_altitude", "source_land_fraction")]
    attrs = {"standard_name": ALTITUDE, "long_name": "height of the ground that the values hold at", "units": "m"}
    height, width = target.grid.shape
    template[names[0]] = xr.Variable(target.grid.dims, placeholder((height, width)), attrs | coordinates.attributes)
    spans = spans_around(grid, target.rows, target.columns, REACH)
    shape = len(spans[0].window), len(spans[1].window)
    dims = free_name(template, "source_y", shape[0]), free_name(template, "source_x", shape[1])
    described = ("height of the model's own ground", "m"), ("land fraction of the model's cells", "1")
    for name, (words, units) in zip(names[1:], described, strict=True):
        template[name] = xr.Variable(dims, placeholder(shape), {"long_name": words, "units": units} | _ON_THE_INPUT)
    fine = grid.split(target.factor)
    first = max(target.rows.start * target.factor[0], fine.real_rows.start), target.columns.start * target.factor[1]
    rows = height if patch else min(max(_CELLS_AT_ONCE // width, 1), height)
    return names, [
        Producer((names[0],), (rows, width), partial(_real, names[0], ground, patch, crop, fine, first)),
        Producer(tuple(names[1:]), shape, partial(_model, names[1:], ground, spans)),
    ]


def _real(
    name: str,
    ground: Ground,
    patch: TargetPatch | None,
    crop: tuple[slice, slice],
    fine: Grid,
    first: tuple[int, int],
    region: Region,
) -> Block:
    if patch:
        return Block({name: patch.real[0][crop]})
    cells = (np.arange(part.start, part.stop) + start for part, start in zip(region, first, strict=True))
    return Block({name: ground.terrain.metres_on(ground.fine, *fine.turned_indices(*cells))})


def _model(names: list[str], ground: Ground, spans: tuple[Span, Span], region: Region) -> Block:
    return Block(dict(zip(names, ground.model(*spans), strict=True)))


@dataclass(eq=False)
class RunningTotal:
    """Adds up a variable's moved increments as `steps.accumulation` adds up the refined ones."""

    weights: np.ndarray  # (steps, 2): of the total before, and of the step's increment
    staying: Field | None
    _latest: dict[tuple[Any, ...], np.ndarray] = field(default_factory=dict)

    def after(self, increments: np.ndarray, key: tuple[Any, ...], rows: slice, columns: slice) -> np.ndarray:
        """The totals of those (steps, rows, columns). The steps of each place must come in their order."""
        place, totals = (*key[1:], rows.start), np.empty_like(increments)
        shares = load(self.staying.variable[key][..., rows, columns]) if self.staying else np.ones(len(increments))
        total = self._latest[place] if key[0].start else np.zeros(())
        for step, (earlier, own) in enumerate(self.weights[key[0]]):
            total = totals[step] = earlier * np.nan_to_num(total) * shares[step] + own * increments[step]
        self._latest[place] = total
        return totals


@dataclass(frozen=True, eq=False)
class TrueMeans:
    """The means that a variable keeps in a `--true-height` output, which records the ground: `real` and `model`."""

    name: str
    group: Group
    target: Target
    real: xr.Variable
    model: tuple[np.ndarray, np.ndarray]
    total: RunningTotal | None = None

    def of(
        self, key: tuple[Any, ...], rows: slice, columns: slice, relief: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """(layers, rows, columns) for those leading indices and cells, whose heights have that mean and deviation."""
        grid = self.group.fields[self.name].grid
        recorded = spans_around(grid, self.target.rows, self.target.columns, REACH)
        if self.model[0].shape != tuple(len(span.window) for span in recorded):
            raise InputError(
                "the output's record of the model's ground does not fit this input; is that the right one?"
            )
        y, x = spans_around(grid, rows, columns, REACH)
        model = [plane[within(y, recorded[0]), within(x, recorded[1])] for plane in self.model]
        given = dict(self._windows(key, *grid.turned_indices(y.window, x.window)))
        means = self.group.true_means(given, model, (y.core, x.core), [grid.turned(own) for own in relief])
        moved = grid.turned(means[self.name])
        return self.total.after(moved, key, rows, columns) if self.total else moved

    def allowing(self, residual: Residual) -> Residual:
        """With room for the rounding of the physics, which works in kelvins whatever the field's units."""
        measure = next(own.measures[self.name] for own in self.group.surfaces if self.name in own.names)
        return replace(residual, magnitude=4 * (residual.magnitude + abs(measure.offset / measure.scale)))

    def _windows(self, key: tuple[Any, ...], rows: np.ndarray, columns: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        for name, own in self.group.fields.items():
            values = load(own.variable[key][..., rows.min() : rows.max() + 1, columns.min() : columns.max() + 1])
            values = values.reshape(-1, *values.shape[-2:])
            yield name, values.take(rows - rows.min(), 1).take(columns - columns.min(), 2)
