"""Which cells a job reads and which it writes: a `--bbox` is cut out after refining, so that boxes meet."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from climdown.dataset import Described, Field
from climdown.grids.grid import Axis, Grid
from climdown.grids.targets import Target, longitude_span, onto, resolve_targets, share_axes
from climdown.steps.vectors import facing_east_and_north

_MARGIN = 2  # of the input's cells
_NEAR_SEAM = _MARGIN + 3


class Margin(NamedTuple):
    """A target that does not nest, with cells added around it, and where it lies among them.

    Its cells are corrected with their neighbours, so those on a box's border need some too.
    """

    target: Target
    crop: tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Region:
    """`data` is the input with all that lies around the box, and `fields` are its fields as they are to be refined.

    `targets` count their rows and columns on those fields' grids. `turned` grids have other columns than the input.
    """

    data: Described
    fields: Mapping[str, Field]
    targets: Mapping[Grid, Target]
    margins: Mapping[Grid, Margin] = field(default_factory=dict)
    turned: bool = False


def find_region(
    data: Described, factor: float | None, resolution: str | None, like: Grid | None, revision: int, boxed: bool
) -> Region:
    """With `boxed`, a target that reaches far beyond the box is filled only in it and one cell around it."""
    margins, open_ended = {}, resolution is not None
    resolution = None if like else resolution
    if revision < 2:
        fields = {name: replace(own, grid=own.grid.on_own_datum) for name, own in data.fields.items()}
        grids = (field.grid for field in fields.values())
        return Region(data, fields, resolve_targets(grids, factor, resolution, like and like.on_own_datum))
    turned = _turned_from(data, like) if like and not data.selection.bbox else None
    data = turned or data
    targets = resolve_targets((field.grid for field in data.fields.values()), factor, resolution, like)
    if data.selection.bbox and (around := _around(data)):
        data, places = around
        targets = {places[cut][0]: _placed(target, *places[cut], boxed) for cut, target in targets.items()}
        margins = {grid: _with_margin(grid, own) for grid, own in targets.items() if open_ended and not own.nests}
    left = [grid for grid, target in targets.items() if not share_axes(grid, target.grid)]
    return Region(data, facing_east_and_north(data, left), targets, margins, turned is not None)


def _turned_from(data: Described, target: Grid) -> Described | None:
    """A global input with its seam moved away from a region that lies on it, which would need every column."""
    grids = {field.grid for field in data.fields.values()}
    if target.placement is None or not all(grid.geographic and grid.periodic for grid in grids):
        return None
    west, east = longitude_span(target.lat_lon(*(np.linspace(0, size - 1, 64).astype(int) for size in target.shape))[1])
    reach = (east - west) / 2 + _NEAR_SEAM * max(grid.x.step for grid in grids)
    opposite = round((west + east) / 2 - 180)
    if reach > 170 or all(abs((grid.x.edges[0] - opposite) % 360 - 180) > reach for grid in grids):
        return None
    return _uncut(data, opposite)


def _uncut(data: Described, west: float | None) -> Described:
    """All of the input's cells, beginning at that longitude if one is given."""
    return replace(data.select(bbox=None if west is None else (west, -90, west + 360, 90)), known=data.quantities)


def _around(data: Described) -> tuple[Described, dict[Grid, tuple[Grid, slice, slice]]] | None:
    """The uncut input, and where each cut grid lies in it. A global one is turned so that its seam misses the box."""
    assert data.selection.bbox
    west = data.selection.bbox[0]
    for start, clear in ((None, _NEAR_SEAM), (-180, _NEAR_SEAM), (0, _NEAR_SEAM), (None, 0), (west, 0)):
        whole = _uncut(data, start)
        pairs = {field.grid: whole.fields[name].grid for name, field in data.fields.items()}
        places = {cut: _place(cut, grid, clear) for cut, grid in pairs.items()}
        if found := {cut: (pairs[cut], *place) for cut, place in places.items() if place and all(places.values())}:
            return whole, found
        if not all(grid.geographic and grid.periodic for grid in pairs.values()) and not clear:
            break
    return None


def _place(cut: Grid, whole: Grid, clear: int) -> tuple[slice, slice] | None:
    """The cut's rows and columns, if they are a run that stays `clear` cells from a seam."""
    ends = np.array([0, -1])
    down, along = (
        np.floor(np.nan_to_num(p, nan=-9)).astype(int)
        for p in np.broadcast_arrays(*whole.locate(*cut.lat_lon(ends, ends)))
    )
    rows, columns = slice(int(down[0, 0]), int(down[1, 1]) + 1), slice(int(along[0, 0]), int(along[1, 1]) + 1)
    if (rows.stop - rows.start, columns.stop - columns.start) != cut.shape or min(rows.start, columns.start) < 0:
        return None
    clear *= whole.periodic
    return (rows, columns) if clear <= columns.start and columns.stop <= len(whole.x) - clear else None


def _placed(target: Target, grid: Grid, rows: slice, columns: slice, boxed: bool) -> Target:
    if target.nests:
        return replace(target, rows=rows, columns=columns)
    if not boxed:
        return onto(grid, target.grid)
    rows, columns = (
        slice(max(box.start + own.start - 1, 0), min(box.start + own.stop + 1, size))
        for box, own, size in zip((rows, columns), (target.rows, target.columns), grid.shape, strict=True)
    )
    return replace(target, rows=rows, columns=columns)


def _with_margin(source: Grid, target: Target) -> Margin:
    grid, axes, crop = target.grid, [], []
    for axis, factor, own, size in zip((grid.y, grid.x), target.factor, grid.spacing, source.spacing, strict=True):
        before = after = min(math.ceil(_MARGIN * size / own), _MARGIN * factor)
        edges = np.pad(axis.edges, before, "reflect", reflect_type="odd")
        if grid.angular and axis is grid.y:
            before, after = (int((np.abs(end) <= 90).sum()) for end in (edges[:before], edges[-after:]))
        elif grid.angular and np.ptp(edges) >= 360:
            before = after = 0
        edges = np.pad(axis.edges, (before, after), "reflect", reflect_type="odd")
        axes.append(Axis.of_edges(axis.dim, edges, axis.name))
        crop.append(slice(before, before + len(axis)))
    return Margin(onto(source, replace(grid, y=axes[0], x=axes[1])), (crop[0], crop[1]))
