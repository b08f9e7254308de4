"""Constraint layers (Harder et al. 2023), weighted by area. They take NumPy arrays and torch tensors alike.

`fine` and `detail` are (..., rows, columns, parts), `coarse` is (..., rows, columns, 1), and `share` is
each part's share of its cell's area: (rows, columns, parts), or (rows, 1, parts) where columns are alike.
"""

from __future__ import annotations

import math
from typing import Any

Array = Any

CONSERVING = ("softmax", "additive", "multiplicative")

_TINY = 1e-30
_LARGEST_RATIO = 1e6
_SOFTNESS = 0.05  # of the cell's mean: how far above the bound the softmax begins to bend


def cell_mean(fine: Array, share: Array) -> Array:
    if share.shape[-2] == 1:
        return fine @ share.swapaxes(-1, -2)
    return (fine * share).sum(-1)[..., None]


def additive(detail: Array, coarse: Array, share: Array) -> Array:
    """Add `detail` to `coarse`, less its own mean."""
    return detail + (coarse - cell_mean(detail, share))


def multiplicative(fine: Array, coarse: Array, share: Array) -> Array:
    """Cut `fine` off at zero and scale it to the mean `coarse`. A cell at or below zero comes out flat."""
    return _share_out(_relative(fine, coarse).clip(0, None), coarse, share)


def softmax(fine: Array, coarse: Array, share: Array) -> Array:
    """Share `coarse` out by a softmax whose logits are the logarithm of `fine`, made smoothly positive.

    With those logits the exponential cancels: nothing overflows, and detail far from zero is unchanged.
    """
    ratio = _relative(fine, coarse)
    return _share_out((ratio + (ratio * ratio + _SOFTNESS**2) ** 0.5).clip(0, None), coarse, share)


def at_least(fine: Array, coarse: Array, share: Array, bound: Array, coarse_bound: Array) -> Array:
    """Raise `fine` to `bound`, whose cell mean is `coarse_bound`, at the cost of the parts above it."""
    return bound + multiplicative(fine - bound, coarse - coarse_bound, share)


def at_most(fine: Array, coarse: Array, share: Array, bound: Array, coarse_bound: Array) -> Array:
    """Lower `fine` to `bound`; the excess goes to the other parts in proportion to their headroom."""
    return bound - multiplicative(bound - fine, coarse_bound - coarse, share)


def constrain(
    detail: Array,
    coarse: Array,
    share: Array,
    lower: float = -math.inf,
    upper: float = math.inf,
    constraint: str = "softmax",
) -> Array:
    """`coarse + detail`, with the cell's mean and both bounds held together.

    A quantity with no lower bound always gets the additive layer. A cell that is itself out of bounds
    comes out flat. `additive` holds the mean alone, `soft` and `none` the bounds alone.
    """
    if constraint not in CONSERVING:
        return (coarse + detail).clip(lower, upper)
    fine = additive(detail, coarse, share)
    if constraint == "additive":
        return fine
    if lower > -math.inf:
        layer = softmax if constraint == "softmax" else multiplicative
        fine = layer(fine - lower, coarse - lower, share) + lower if lower else layer(fine, coarse, share)
    if upper < math.inf:
        # Added as a change, and only in cells that reach the bound: small values keep their precision.
        over = (cell_mean((fine - upper).clip(0, None), share) > 0) | (coarse >= upper)
        fine = fine + over * (at_most(fine, coarse, share, upper, upper) - fine)
        fine = fine.clip(coarse.clip(None, lower), coarse.clip(upper, None))
    return fine


def _relative(fine: Array, coarse: Array) -> Array:
    """`fine / coarse`, finite, and zero in cells at or below zero."""
    return (fine * ((coarse > 0) / coarse.clip(_TINY, None))).clip(-_LARGEST_RATIO, _LARGEST_RATIO)


def _share_out(weight: Array, coarse: Array, share: Array) -> Array:
    empty = cell_mean(weight, share) < 1 / _LARGEST_RATIO
    weight = weight * ~empty + empty
    return weight * (coarse / cell_mean(weight, share))
