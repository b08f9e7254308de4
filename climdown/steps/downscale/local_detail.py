"""Local detail from fine-tuning: for each coarse cell of one grid, a linear correction of the network's answer."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from climdown.dataset import Field
from climdown.grids.grid import Grid
from climdown.grids.tiles import Span
from climdown.io.checkpoints import Checkpoint
from climdown.models.devices import to_device
from climdown.models.splines import Factor

_log = logging.getLogger(__name__)
REACH = 2
PREFIX = "place/"
_KELVIN_SIZED = ("k", "kelvin", "c", "degc", "deg_c", "celsius", "degree_celsius", "degrees_celsius", "°c")


def local_features(seen: Tensor, detail: Tensor, core: tuple[slice, slice], level: float | None) -> Tensor:
    """(layers, rows, columns, features): the neighbours less the cell, the network's detail, and 1.

    The cell's own slot is zero, unless the model may shift means: then it is the cell less `level`.
    """
    side = 2 * REACH + 1
    around = F.pad(seen, (REACH,) * 4, value=torch.nan).unfold(1, side, 1).unfold(2, side, 1)[:, core[0], core[1]]
    centre = seen[:, core[0], core[1], None]
    differences = around.flatten(-2) - centre
    if level is not None:
        differences[..., side * side // 2] = centre[..., 0] - level
    return torch.cat([differences, detail, torch.ones_like(centre)], -1).nan_to_num(0.0)


def feature_count(factor: int) -> int:
    """How many features `place_features` gives."""
    return (2 * REACH + 1) ** 2 + factor**2 + 1


def units_key(field: Field) -> str:
    """Equal for units in which differences are the same size."""
    units = str(field.variable.attrs.get("units", "")).lower().replace("**", "").replace("^", "").strip()
    return "k" if units in _KELVIN_SIZED else units


def anchors(grid: Grid) -> np.ndarray:
    """(2, rows, columns): the coarse centres by which the grid that it was learned on is recognised."""
    places = grid.lat_lon() if grid.placement else (grid.y.centres[:, None], grid.x.centres[None])
    return np.stack(np.broadcast_arrays(*places))


@dataclass(frozen=True, eq=False)
class LocalDetail:
    """`rows` and `columns` give, for each of the input's, the stored one, or -1."""

    weights: np.ndarray  # (rows, columns, features, parts)
    level: float | None
    rows: np.ndarray
    columns: np.ndarray

    def correction(self, seen: Tensor, detail: Tensor, rows: Span, columns: Span) -> Tensor:
        down, along = self.rows[rows.cells], self.columns[columns.cells]
        weights = self.weights[down[:, None], along] * ((down[:, None] >= 0) & (along >= 0))[..., None, None]
        features = local_features(seen, detail, (rows.core, columns.core), self.level)
        return torch.einsum("lyxf,yxfp->lyxp", features, to_device(weights, seen.device))


def find_local_detail(
    checkpoint: Checkpoint, fields: Mapping[str, Field], grid: Grid, factor: Factor
) -> dict[str, LocalDetail]:
    """The stored detail that fits those fields on `grid`. Says so where there is some that cannot be used."""
    tensors = checkpoint.tensors()
    stored = [key.split("/")[1:-1] for key in tensors if key.startswith(PREFIX) and key.endswith("/weights")]
    places = {}
    for name, field in fields.items() if stored else ():
        units = next(("/".join(parts[1:]) for parts in stored if parts[0] == name), None)
        key = f"{PREFIX}{name}/{units}"
        if units is None:
            reason = f"it was learned for {', '.join(parts[0] for parts in stored)}"
        elif units != units_key(field):
            reason = f"it was learned in units of {units!r}"
        elif factor != (side := round(tensors[f"{key}/weights"].shape[-1] ** 0.5), side):
            reason = f"it was learned for factor {side}"
        elif (cells := _match(tensors[f"{key}/anchors"], grid)) is None:
            reason = "the output does not lie on the grid that it was learned on"
        else:
            level = float(tensors[f"{key}/level"][0]) if f"{key}/level" in tensors else None
            places[name] = LocalDetail(tensors[f"{key}/weights"], level, *cells)
            if min(cells[0].min(), cells[1].min()) < 0:
                _log.warning(
                    "%s: the model's local detail covers part of the grid; elsewhere the network works alone",
                    name,
                )
            continue
        _log.warning("%s: the model's local detail is not used, since %s", name, reason)
    return places


def _match(anchors: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray] | None:
    down, along = grid.locate(*anchors) if grid.placement else grid.index_of(*anchors)
    inside = (down > 0) & (down < len(grid.y)) & (along > 0) & (along < len(grid.x))
    if not inside.any() or max(np.abs(p[inside] % 1 - 0.5).max() for p in (down, along)) > 0.05:
        return None
    cells = np.full(len(grid.y), -1), np.full(len(grid.x), -1)
    for found, places, stored in zip(cells, (down, along), np.nonzero(inside), strict=True):
        found[places[inside].astype(int)] = stored
        neighbours = (found[1:] >= 0) & (found[:-1] >= 0)
        if (np.diff(found)[neighbours] > 1).any() or (found >= 0).sum() != len(np.unique(stored)):
            return None
    return cells
