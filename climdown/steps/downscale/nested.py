"""Splitting the cells of a group of variables, tile by tile."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from climdown.arrays import Region, load
from climdown.dataset import Field
from climdown.engine.plan import Block, Needs
from climdown.grids.grid import Grid, shares
from climdown.grids.tiles import Span, even_length, join_cells
from climdown.models.splines import Factor
from climdown.steps.downscale import operators
from climdown.steps.downscale.operators import Operator, Tile
from climdown.steps.ensembles import Ensemble, Layer, Layers
from climdown.variables.conservation import Residual
from climdown.variables.extremes import Ordered
from climdown.variables.quantity import Kind


@dataclass(frozen=True, eq=False)
class Nested:
    """`fields` share their grid and dimensions. The output has members on `member_axis`, if that is not None.

    Operators see the grid running south to north and west to east, so that flipping a file changes nothing.
    """

    fields: Mapping[str, Field]
    order: Ordered | None
    operator: Operator
    factor: Factor
    tile: tuple[int, int]
    ensemble: Ensemble
    member_axis: int | None
    layers: Layers

    @cached_property
    def grid(self) -> Grid:
        return next(iter(self.fields.values())).grid

    @cached_property
    def fine(self) -> Grid:
        return self.grid.split(self.factor)

    @cached_property
    def _upright(self) -> tuple[Grid, Grid]:
        return self.grid.upright, self.fine.upright

    def __call__(self, region: Region) -> Block:
        """A region of the output, which begins and ends with whole coarse cells but for rows beyond a pole."""
        down, (rows, columns) = self.factor[0], self._parents(region)
        top, bottom = (edge + self.fine.real_rows.start for edge in (region[-2].start, region[-2].stop))
        block = self.split(region[:-2], rows, columns)
        kept = slice(top - rows.start * down, bottom - rows.start * down)
        return Block({name: values[..., kept, :] for name, values in block.values.items()}, block.residual)

    def needs(self, region: Region) -> Needs:
        """The input that a region of the output is made from."""
        return self.reads(region[:-2], *self._parents(region))

    def reads(self, leading: Region, rows: slice, columns: slice) -> Needs:
        """The input that `split` reads: those cells with their halo."""
        windows = (self._span(axis, cells.start, cells.stop).window for axis, cells in enumerate((rows, columns)))
        region = *self._without_members(leading), *(slice(window.min(), window.max() + 1) for window in windows)
        return {name: dict(zip(field.variable.dims, region, strict=True)) for name, field in self.fields.items()}

    def _parents(self, region: Region) -> tuple[slice, slice]:
        (down, along), real = self.factor, self.fine.real_rows
        top, bottom = region[-2].start + real.start, region[-2].stop + real.start
        rows = slice(top // down, len(self.grid.y) if bottom == real.stop else bottom // down)
        return rows, slice(region[-1].start // along, region[-1].stop // along)

    def _without_members(self, leading: Region) -> Region:
        return tuple(part for axis, part in enumerate(leading) if axis != self.member_axis)

    def split(self, leading: Region, rows: slice, columns: slice) -> Block:
        """The coarse cells `rows` x `columns`, refined."""
        (down, along), upright = self.factor, self.grid.turned_cells(rows, columns)
        outer = (
            self._span(0, upright[0].start, upright[0].stop),
            self._span(1, upright[1].start, upright[1].stop),
        )
        given = {name: self._read_window(field, leading, *outer) for name, field in self.fields.items()}
        members, layers = self._identities(leading)
        shape = len(layers), (rows.stop - rows.start) * down, (columns.stop - columns.start) * along
        values = {name: np.empty(shape, output_dtype(field)) for name, field in self.fields.items()}
        residual = dict.fromkeys(self.fields, Residual())

        for y, x in self._tiles(*upright):
            window = np.s_[
                :,
                y.first - outer[0].first : y.last - outer[0].first,
                x.first - outer[1].first : x.last - outer[1].first,
            ]
            share = shares(self._upright[1], self.factor, y.cells, x.cells).astype("f4")
            tiles = {
                name: self._tile(field, given[name][window], y, x, share, members, layers)
                for name, field in self.fields.items()
            }
            fine = {name: operators.refine(self.operator, tile, self._areas(tile)) for name, tile in tiles.items()}
            if self.order and self.operator.conserves:
                operators.keep_order(self.order, fine, tiles)
            top, left = (y.start - outer[0].start) * down, (x.start - outer[1].start) * along
            for name, tile in tiles.items():
                exact = given[name][window][:, y.core, x.core, None]
                residual[name] += Residual.of(
                    operators.error_of(fine[name], exact, share, tile.quantity), exact[..., 0]
                )
                place = np.s_[:, top : top + (y.stop - y.start) * down, left : left + (x.stop - x.start) * along]
                self.grid.turned(values[name])[place] = join_cells(fine[name], self.factor)
        sizes = [part.stop - part.start for part in leading]
        return Block({name: array.reshape(*sizes, *shape[1:]) for name, array in values.items()}, residual)

    def read(self, field: Field, leading: Region, rows: slice, columns: slice) -> np.ndarray:
        """The input, as (layers, rows, columns) with a layer for each member."""
        values = load(field.variable[(*self._without_members(leading), rows, columns)])
        if self.member_axis is not None:
            members = leading[self.member_axis]
            values = np.expand_dims(values, self.member_axis).repeat(members.stop - members.start, self.member_axis)
        return values.reshape(-1, *values.shape[-2:])

    def _read_window(self, field: Field, leading: Region, y: Span, x: Span) -> np.ndarray:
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
        return Span.around(start, stop, self.grid.shape[axis], self.operator.halo, axis == 1 and self.grid.periodic)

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
