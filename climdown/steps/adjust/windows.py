"""Downscaling only windows of a grid, for a later step that reads no more."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from climdown.arrays import Region
from climdown.engine.plan import Block, Box, Needs, Producer, boxes_around, in_box
from climdown.grids.targets import corner_places
from climdown.steps.downscale.ground import TargetPatch
from climdown.steps.downscale.remapped import Remapped
from climdown.steps.downscale.remapping import Remapping
from climdown.variables.quantity import Family

_MARGIN = 3  # of the input's cells, since a cell that straddles two is corrected with its neighbours
_PART_COST, _WINDOW_COST = 0.05, 2500  # of a cell's part and of beginning a window, against a cell
_FEWEST_WINDOWS = 6


def windowed(producer: Producer) -> Producer:
    """The same, and `Narrowable` if it makes whole fields on a grid that does not nest, and windows may pay."""
    own = producer.compute
    if not isinstance(own, Remapped) or own.written:
        return producer
    # A later step looks at some blocks of these to find the ground, one by one, before it says what else it needs.
    looked_at = any(
        f.quantity.family in (Family.TEMPERATURE, Family.PRESSURE) for f in own.nested.group.fields.values()
    )
    if looked_at and _FEWEST_WINDOWS * _cost(own, 1, 1) > _cost(own, *own.remapping.target.grid.shape):
        return producer
    return replace(producer, compute=_Window(own))


def _cost(remapped: Remapped, *sides: int) -> float:
    """Of a window round that many rows and columns of the target."""
    nested, remapping = remapped.nested, remapped.remapping
    ratio = math.sqrt(math.prod(remapping.source.spacing) / math.prod(remapping.target.grid.spacing))
    core = np.minimum(np.array(sides) / ratio + 2 * _MARGIN + 2, remapping.window.shape)
    seen = np.minimum(core + 2 * nested.halo, nested.grid.shape)
    return float(_WINDOW_COST + seen.prod() + _PART_COST * math.prod(remapping.target.factor) * core.prod())


@dataclass(frozen=True, eq=False)
class _Window:
    """`origin` is the row and column of the whole target at which that of `remapped` begins."""

    remapped: Remapped
    origin: tuple[int, int] = (0, 0)

    def __call__(self, region: Region) -> Block:
        whole = (slice(0, size) for size in self.remapped.remapping.target.grid.shape)
        block = self.remapped((*region[:-2], *whole))
        rows, columns = (slice(own.start - i, own.stop - i) for own, i in zip(region[-2:], self.origin, strict=True))
        return replace(block, values={name: values[..., rows, columns] for name, values in block.values.items()})

    def needs(self, region: Region) -> Needs:
        return self.remapped.needs(region)

    def narrowed(self, producer: Producer, wanted: np.ndarray) -> list[Producer]:
        """Windows are joined where that costs less than their halos."""
        windows = ((box, self._around(box)) for box in boxes_around(wanted, partial(_cost, self.remapped)))
        return [replace(in_box(producer, box), compute=own, needs=own.needs) for box, own in windows]

    def _around(self, box: Box) -> _Window:
        source, target = self.remapped.remapping.source, self.remapped.remapping.target
        corners = np.broadcast_arrays(*corner_places(source, target.grid))

        def under(cells: Box, margin: int) -> list[slice]:
            """The input's rows and columns."""
            own = (np.nan_to_num(places[*(slice(c.start, c.stop + 1) for c in cells)]) for places in corners)
            return [
                slice(*np.clip([math.floor(p.min()) - margin, math.ceil(p.max()) + margin], a.start, a.stop).tolist())
                for p, a in zip(own, (target.rows, target.columns), strict=True)
            ]

        near = [
            (p >= own.start - 1e-6) & (p <= own.stop + 1e-6)
            for p, own in zip(corners, under(box, _MARGIN), strict=True)
        ]
        inside = near[0] & near[1]
        inside[*(slice(own.start, own.stop + 1) for own in box)] = True
        rows, columns = (
            slice(max(int(own[0]) - 1, 0), min(int(own[-1]) + 1, size))
            for own, size in zip((np.flatnonzero(inside.any(axis)) for axis in (1, 0)), target.grid.shape, strict=True)
        )
        down, along = under((rows, columns), 1)
        remapping = Remapping(source, replace(target, grid=target.grid.cut(rows, columns), rows=down, columns=along))
        patch = self.remapped.patch and TargetPatch(self.remapped.patch.ground, remapping)
        return _Window(replace(self.remapped, remapping=remapping, patch=patch), (rows.start, columns.start))
