"""Splitting the cells of a group of variables, tile by tile."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from climdown.arrays import Region, load
from climdown.dataset import Field
from climdown.engine.plan import Block, Needs
from climdown.grids.grid import Grid, shares
from climdown.grids.tiles import Span, even_length, join_cells
from climdown.models.constraints import constrain
from climdown.models.splines import Factor
from climdown.physics.height import HUMIDITIES, TEMPERATURES
from climdown.steps.downscale import operators
from climdown.steps.downscale.ground import Ground, spans_around, within
from climdown.steps.downscale.groups import Group
from climdown.steps.downscale.operators import Operator, PlainOperator, Tile
from climdown.steps.ensembles import Ensemble, Layer, Layers
from climdown.variables.conservation import Residual
from climdown.variables.quantity import Kind


@dataclass(frozen=True, eq=False)
class Nested:
    """Refines the `cells` (rows and columns) of a group's grid, each variable with its own operator.

    The output has members on `member_axis`, if that is not None. With `ground`, the group's surface variables are
    moved to its height. Operators see the grid running south to north and west to east, so that flipping a file
    changes nothing.
    """

    group: Group
    operators: Mapping[str, Operator]
    factor: Factor
    cells: tuple[slice, slice]
    tile: tuple[int, int]
    ensemble: Ensemble
    member_axis: int | None
    layers: Layers
    ground: Ground | None = None
    true_height: bool = False

    @cached_property
    def grid(self) -> Grid:
        return next(iter(self.group.fields.values())).grid

    @cached_property
    def fine(self) -> Grid:
        return self.grid.split(self.factor)

    @cached_property
    def halo(self) -> int:
        return max(operator.halo for operator in self.operators.values())

    @cached_property
    def real_rows(self) -> slice:
        """The output's rows, among all those of the split grid. It has none beyond a pole."""
        rows, real = self.cells[0], self.fine.real_rows
        return slice(max(rows.start * self.factor[0], real.start), min(rows.stop * self.factor[0], real.stop))

    @cached_property
    def coasts(self) -> bool:
        """Whether the physics must make temperatures follow the land's outline, since no network does."""
        measures = {name: m for surface in self.group.surfaces for name, m in surface.measures.items()}
        temperatures = (name for name in self.group.movable if measures[name].physical in (*TEMPERATURES, *HUMIDITIES))
        return any(isinstance(self.operators[name], PlainOperator) for name in temperatures)

    @cached_property
    def _upright(self) -> tuple[Grid, Grid]:
        return self.grid.upright, self.fine.upright

    def __call__(self, region: Region) -> Block:
        """A region of the output, which begins and ends with whole coarse cells but for rows beyond a pole."""
        down, (rows, columns) = self.factor[0], self._parents(region)
        top, bottom = (edge + self.real_rows.start for edge in (region[-2].start, region[-2].stop))
        block = self.split(region[:-2], rows, columns, self.group.names)
        kept = slice(top - rows.start * down, bottom - rows.start * down)
        return Block({name: values[..., kept, :] for name, values in block.values.items()}, block.residual)

    def needs(self, region: Region) -> Needs:
        """The input that a region of the output is made from."""
        return self.reads(region[:-2], *self._parents(region))

    def reads(self, leading: Region, rows: slice, columns: slice) -> Needs:
        """The input that `split` reads: those cells with their halo."""
        windows = (self._span(axis, cells.start, cells.stop).window for axis, cells in enumerate((rows, columns)))
        region = *self._without_members(leading), *(slice(window.min(), window.max() + 1) for window in windows)
        return {name: dict(zip(f.variable.dims, region, strict=True)) for name, f in self.group.fields.items()}

    def _parents(self, region: Region) -> tuple[slice, slice]:
        (down, along), real, left = self.factor, self.real_rows, self.cells[1].start
        top, bottom = region[-2].start + real.start, region[-2].stop + real.start
        rows = slice(top // down, self.cells[0].stop if bottom == real.stop else bottom // down)
        return rows, slice(left + region[-1].start // along, left + region[-1].stop // along)

    def _without_members(self, leading: Region) -> Region:
        return tuple(part for axis, part in enumerate(leading) if axis != self.member_axis)

    def split(self, leading: Region, rows: slice, columns: slice, names: Sequence[str]) -> Block:
        """The coarse cells `rows` x `columns` of those variables, refined."""
        (down, along), upright = self.factor, self.grid.turned_cells(rows, columns)
        outer = spans_around(self.grid, rows, columns, self.halo)
        fields = {name: self.group.fields[name] for name in names}
        read = self.group.fields if self.ground else fields
        given = {name: self.read_window(field, leading, *outer) for name, field in read.items()}
        members, layers = self._identities(leading)
        shape = len(layers), (rows.stop - rows.start) * down, (columns.stop - columns.start) * along
        values = {name: np.empty(shape, output_dtype(field)) for name, field in fields.items()}
        residual = dict.fromkeys(fields, Residual())

        for y, x in self._tiles(*upright) if names else ():
            windows = {name: own[:, within(y, outer[0]), within(x, outer[1])] for name, own in given.items()}
            share = shares(self._upright[1], self.factor, y.cells, x.cells).astype("f4")
            tiles = {name: self._tile(f, windows[name], y, x, share, members, layers) for name, f in fields.items()}
            fine, exact = self._refined(tiles, windows)
            top, left = (y.start - outer[0].start) * down, (x.start - outer[1].start) * along
            for name, tile in tiles.items():
                error = operators.error_of(fine[name], exact[name], share, tile.quantity)
                residual[name] += Residual.of(error, exact[name][..., 0])
                place = np.s_[:, top : top + (y.stop - y.start) * down, left : left + (x.stop - x.start) * along]
                self.grid.turned(values[name])[place] = join_cells(fine[name], self.factor)
        sizes = [part.stop - part.start for part in leading]
        return Block({name: array.reshape(*sizes, *shape[1:]) for name, array in values.items()}, residual)

    def _refined(
        self, tiles: Mapping[str, Tile], given: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The parts of each cell, and the means that they keep."""
        first, pressure = next(iter(tiles.values())), None
        patch = self.ground and self.ground.under(first.rows, first.columns)  # a network uses it too
        fine = {name: operators.refine(self.operators[name], tile, self._areas(tile)) for name, tile in tiles.items()}
        exact = {name: given[name][:, *first.core, None] for name in tiles}
        coarse = {name: tile.coarse for name, tile in tiles.items()}
        conserves = self.operators[first.name].conserves
        if patch:
            moved = self.group.moved(fine, given, patch, self.true_height, self.coasts)
            for name, values in moved.fine.items():
                exact[name], bounds = moved.coarse[name][..., None], tiles[name].quantity
                coarse[name], constraint = exact[name].astype("f4"), "multiplicative" if conserves else "none"
                values -= coarse[name]
                fine[name] = constrain(values, coarse[name], first.share, bounds.lower, bounds.upper, constraint)
            pressure = moved.pressure
        if conserves:
            for order in self.group.orders:
                if all(name in fine for name in filter(None, order)):
                    operators.keep_order(order, fine, coarse, first.share)
            for name, limit in self.group.ceilings(fine, pressure):
                operators.keep_below(fine[name], coarse[name], first.share, limit, tiles[name].quantity.lower)
        return fine, exact

    def read(self, field: Field, leading: Region, rows: slice, columns: slice) -> np.ndarray:
        """The input, as (layers, rows, columns) with a layer for each member."""
        values = load(field.variable[(*self._without_members(leading), rows, columns)])
        if self.member_axis is not None:
            members = leading[self.member_axis]
            values = np.expand_dims(values, self.member_axis).repeat(members.stop - members.start, self.member_axis)
        return values.reshape(-1, *values.shape[-2:])

    def read_window(self, field: Field, leading: Region, y: Span, x: Span) -> np.ndarray:
        """The same for a window of the upright grid."""
        rows, columns = self.grid.turned_indices(y.window, x.window)
        values = self.read(field, leading, slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1))
        return values.take(rows - rows.min(), 1).take(columns - columns.min(), 2)

    def _tile(
        self,
        field: Field,
        given: np.ndarray,
        y: Span,
        x: Span,
        share: np.ndarray,
        members: np.ndarray,
        layers: list[Layer],
    ) -> Tile:
        seen = given.astype(output_dtype(field), copy=False)
        coarse = np.ascontiguousarray(seen[:, y.core, x.core, None])
        if self.ensemble.obs_noise and field.quantity.kind is not Kind.CATEGORY:
            noise = [
                self.ensemble.noise(field.name, m, layer, y.window, x.window)
                for m, layer in zip(members, layers, strict=True)
            ]
            seen = seen + np.float32(self.ensemble.obs_noise) * np.stack(noise)
        return Tile(field.name, field.quantity, y, x, seen, coarse, share, members, layers)

    def _areas(self, tile: Tile) -> np.ndarray | None:
        if tile.quantity.kind is not Kind.TOTAL:
            return None
        areas = self._upright[0].areas(slice(tile.rows.first, tile.rows.last))[:, tile.columns.window]
        return np.where(areas > 0, areas / math.prod(self.grid.spacing), 1).astype("f4")

    def _identities(self, leading: Region) -> tuple[np.ndarray, list[Layer]]:
        """Each layer's member, and the key of its noise."""
        indices = [
            i.ravel() for i in np.meshgrid(*(np.arange(part.start, part.stop) for part in leading), indexing="ij")
        ]
        count = math.prod(part.stop - part.start for part in leading)
        members = np.zeros(count, int) if self.member_axis is None else indices.pop(self.member_axis)
        return members, self.layers.at(indices, count)

    def _span(self, axis: int, start: int, stop: int) -> Span:
        return Span.around(start, stop, self.grid.shape[axis], self.halo, axis == 1 and self.grid.periodic)

    def _tiles(self, rows: slice, columns: slice) -> Iterator[tuple[Span, Span]]:
        height, width = (
            even_length(cells.stop - cells.start, size) for cells, size in zip((rows, columns), self.tile, strict=True)
        )
        for top in range(rows.start, rows.stop, height):
            for left in range(columns.start, columns.stop, width):
                yield (
                    self._span(0, top, min(top + height, rows.stop)),
                    self._span(1, left, min(left + width, columns.stop)),
                )


def output_dtype(field: Field) -> np.dtype:
    """float32, but classes keep a type that holds them exactly."""
    if field.quantity.kind is not Kind.CATEGORY:
        return np.dtype("f4")
    return np.dtype("i1") if field.variable.dtype == bool else field.variable.dtype.newbyteorder("=")
