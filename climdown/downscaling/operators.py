"""An operator refines one tile of some layers: the plain methods here, the networks in `learned`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from climdown.downscaling.plain import plain_detail
from climdown.grids.tiles import Span
from climdown.models.constraints import constrain
from climdown.models.splines import SPLINE_REACH, Factor
from climdown.variables.quantity import Quantity


@dataclass(frozen=True)
class Tile:
    """Layers of one variable on a tile of the grid, which runs south to north and west to east."""

    name: str
    quantity: Quantity
    rows: Span
    columns: Span
    seen: np.ndarray  # (layers, rows, columns) of the window: what the operator works from
    coarse: np.ndarray  # (layers, rows, columns, 1) of the core: what it conserves
    share: np.ndarray
    members: np.ndarray  # of each layer
    layers: np.ndarray  # each layer's number within the input variable

    @property
    def core(self) -> tuple[slice, slice]:
        return self.rows.core, self.columns.core


class Operator(Protocol):
    @property
    def halo(self) -> int: ...

    @property
    def conserves(self) -> bool: ...

    def refine(self, tile: Tile) -> np.ndarray:
        """(layers, rows, columns, parts) of the core, constrained, and NaN where `tile.coarse` is."""


@dataclass(frozen=True)
class PlainOperator:
    """Bicubic is the yardstick as the field knows it, so it gets no constraint."""

    method: str
    factor: Factor
    halo: int = SPLINE_REACH + 1

    @property
    def conserves(self) -> bool:
        return self.method == "spline"

    def refine(self, tile: Tile) -> np.ndarray:
        detail = plain_detail(self.method, tile.seen, self.factor, tile.core)
        if not self.conserves:
            return detail + tile.coarse
        return np.asarray(constrain(detail, tile.coarse, tile.share, tile.quantity.lower, tile.quantity.upper))
