"""Periodic axes of a grid that has no place on Earth, which their coordinates mark as Ferret's do."""

from __future__ import annotations

import math
from numbers import Real

import xarray as xr

from climdown.grids.axis import Axis
from climdown.grids.grid import Grid

MODULO = "modulo"


def wraps(ds: xr.Dataset, grid: Grid) -> tuple[bool, bool]:
    """Whether the rows and the columns span the whole period that their coordinate states."""

    def whole(axis: Axis) -> bool:
        period = ds.variables[axis.name].attrs.get(MODULO) if axis.name and grid.placement is None else None
        return isinstance(period, Real) and math.isclose(abs(axis.edges[-1] - axis.edges[0]), period, rel_tol=1e-4)

    return whole(grid.y), whole(grid.x)
