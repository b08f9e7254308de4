"""Refining one tile: what an operator is, the two that learn nothing, and what each kind of variable needs."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from climdown.grids.tiles import Span
from climdown.models.constraints import at_least, at_most, cell_mean, constrain
from climdown.models.splines import SPLINE_REACH, Factor, cubic_weights, fill_gaps, spline_nodes, spline_weights
from climdown.steps.ensembles import Layer
from climdown.variables.extremes import Ordered
from climdown.variables.quantity import Kind, Quantity

PLAIN_METHODS = ("spline", "bicubic")
_log = logging.getLogger(__name__)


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
    layers: list[Layer]  # the keys of their noise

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


class Smooth(PlainOperator):
    """The spline, for a field whose detail all comes from the ground. It may be evaluated at any point."""


def plain_detail(
    method: str, coarse: np.ndarray, factor: Factor, core: tuple[slice, slice] = (slice(None),) * 2
) -> np.ndarray:
    """Fine minus coarse for the `core` of (layers, rows, columns), as (layers, rows, columns, parts)."""
    filled = fill_gaps(coarse)
    filled = filled - filled[:, :1, :1]  # smaller numbers keep more of float32's digits
    if method == "bicubic":
        nodes, weights = (
            np.pad(filled, ((0, 0), (2, 2), (2, 2)), "edge"),
            np.kron(*map(cubic_weights, factor)),
        )
    else:
        nodes, weights = spline_nodes(filled), np.kron(*map(spline_weights, factor))
    side = nodes.shape[1] - coarse.shape[1] + 1
    around = np.moveaxis(sliding_window_view(nodes, (side, side), (1, 2))[:, core[0], core[1]], (3, 4), (0, 1))
    parents = filled[:, core[0], core[1]]
    offsets = np.subtract(around, parents, order="C").reshape(side * side, -1)
    return np.asarray(offsets.T @ weights.astype("f4")).reshape(*parents.shape, -1)


METHODS = {
    Kind.CONTINUOUS: "the area-weighted mean over each input cell equals its value",
    Kind.TOTAL: "the sum over each input cell equals its value",
    Kind.DIRECTION: "the area-weighted circular mean over each input cell equals its value",
    Kind.CATEGORY: "each cell is a copy of the input cell that it lies in",
}


def refine(operator: Operator, tile: Tile, areas: np.ndarray | None) -> np.ndarray:
    """(layers, rows, columns, parts). `areas` are the window's, and are needed for totals alone."""
    quantity, parts = tile.quantity, tile.share.shape[-1]
    with np.errstate(invalid="ignore"):
        flat = np.fmax.reduce(tile.seen, axis=None) == np.fmin.reduce(tile.seen, axis=None)
    flat = flat and quantity.kind is not Kind.TOTAL and operator.conserves
    if quantity.kind is Kind.CATEGORY or flat or parts == 1 or np.isnan(tile.coarse).all():  # nothing to work out
        return tile.coarse.repeat(parts, -1)
    if quantity.kind is Kind.TOTAL:
        assert areas is not None
        core = areas[tile.core][..., None]
        return operator.refine(replace(tile, seen=tile.seen / areas, coarse=tile.coarse / core)) * (core * tile.share)
    if quantity.kind is Kind.DIRECTION:
        turn = np.float32(2 * np.pi / quantity.period)
        sine, cosine = (
            operator.refine(
                replace(
                    tile,
                    name=f"{tile.name} {f.__name__}",
                    quantity=Quantity(),
                    seen=f(tile.seen * turn),
                    coarse=f(tile.coarse * turn),
                )
            )
            for f in (np.sin, np.cos)
        )
        angle = np.arctan2(sine, cosine) / turn
        return wrapped(angle - error_of(angle, tile.coarse, tile.share, quantity)[..., None], quantity)
    return operator.refine(tile)


def keep_order(
    order: Ordered, fine: dict[str, np.ndarray], coarse: Mapping[str, np.ndarray], share: np.ndarray
) -> None:
    """Hold the maximum above the mean and the minimum below it, each keeping its own cell means."""
    for name, anchor, sign in order.outer():
        hold = at_least if sign > 0 else at_most
        if (sign * (coarse[name] - coarse[anchor]) < 0).any():
            _log.warning("%s and %s are in the wrong order in places of the input, and stay so there", name, anchor)
        crossed = (sign * (fine[name] - fine[anchor]) < 0).any(-1, keepdims=True)
        if crossed.any():
            fine[name] = np.where(
                crossed, hold(fine[name], coarse[name], share, fine[anchor], coarse[anchor]), fine[name]
            )


def keep_below(fine: np.ndarray, coarse: np.ndarray, share: np.ndarray, limit: np.ndarray, lower: float) -> None:
    """Hold `fine` under `limit` in place, keeping its cell means. A cell whose mean is over it stays evenly so."""
    if not (crossed := (fine > limit).any(-1)).any():
        return
    own, mean, most, weight = (
        np.broadcast_to(a, (*crossed.shape, a.shape[-1]))[crossed][:, None] for a in (fine, coarse, limit, share)
    )
    own, most = own.astype("f8"), most.astype("f8")
    room = cell_mean(most - mean, weight)
    held = at_most(own, mean, weight, most, mean + room)
    if lower > -np.inf:  # the parts that have least to spare would pass the other bound, so it binds them
        held = constrain(held - mean, mean, weight, lower, constraint="multiplicative")
    fine[crossed] = np.where(room >= -4e-7 * abs(mean), np.minimum(held, most), held)[:, 0]  # to the last bit


def error_of(fine: np.ndarray, coarse: np.ndarray, share: np.ndarray, quantity: Quantity) -> np.ndarray:
    """(layers, rows, columns): what the parts of each cell amount to, less the cell's own value."""
    if quantity.kind is Kind.TOTAL:
        return np.asarray((fine * (share > 0)).sum(-1, dtype="f8") - coarse[..., 0])
    if quantity.kind is Kind.CATEGORY:
        return np.asarray(np.abs(fine.astype("f8") - coarse).max(-1))
    # Differences first: they are small, so float32 sums them to far better than its own rounding of a value.
    rounded = coarse.astype(fine.dtype)
    difference = fine - rounded
    if quantity.kind is Kind.DIRECTION:
        turn = 2 * np.pi / quantity.period
        sine, cosine = (cell_mean(f(difference.astype("f8") * turn), share) for f in (np.sin, np.cos))
        return np.asarray(np.arctan2(sine, cosine)[..., 0] / turn)
    return np.asarray(cell_mean(difference, share) + (rounded - coarse))[..., 0]


def wrapped(angle: np.ndarray, quantity: Quantity) -> np.ndarray:
    return np.asarray((angle - quantity.lower) % quantity.period + quantity.lower, "f4")
