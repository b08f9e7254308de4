"""Adding up the points of each place, as suits the kind of quantity."""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np

from climdown.steps.downscale.operators import wrapped
from climdown.steps.sample.points import Points
from climdown.variables.quantity import Kind, Quantity


class Totals:
    """Weighted sums of (layers, places), leaving out what is missing. `weights` has the share that was not."""

    def __init__(self, quantity: Quantity, layers: int, places: slice) -> None:
        self._quantity, self._first, shape = quantity, places.start, (layers, places.stop - places.start)
        self.weights = np.zeros(shape)
        self._sums: defaultdict[Any, np.ndarray] = defaultdict(partial(np.zeros, shape))

    def add(self, layers: slice, points: Points, values: np.ndarray) -> None:
        """`values` are (layers, points), and the points are in the order of their places."""
        places, starts = np.unique(points.place - self._first, return_index=True)
        valid, kind = ~np.isnan(values), self._quantity.kind
        values = np.where(valid, values, 0)
        terms: dict[Any, np.ndarray]
        if kind is Kind.CATEGORY:
            terms = {float(own): valid & (values == own) for own in np.unique(values[valid])}
        elif kind is Kind.DIRECTION:
            angle = values.astype("f8") * (2 * np.pi / self._quantity.period)
            terms = {"sine": np.sin(angle), "cosine": np.cos(angle) * valid}
        else:
            terms = {"sum": values * points.of_part / points.weight if kind is Kind.TOTAL else values}
        for total, term in ((self.weights, valid), *((self._sums[key], term) for key, term in terms.items())):
            total[layers, places] += np.add.reduceat(term * points.weight, starts, 1)

    def values(self) -> np.ndarray:
        """The mean; for a total the sum, for a direction the circular mean, and for classes the commonest."""
        sums, kind = self._sums, self._quantity.kind
        if kind is Kind.CATEGORY:
            result, most = np.zeros_like(self.weights), np.zeros_like(self.weights)
            for own in sorted(sums):
                result, most = np.where(sums[own] > most, own, result), np.maximum(sums[own], most)
        elif kind is Kind.DIRECTION:
            turns = np.arctan2(sums["sine"], sums["cosine"]) / (2 * np.pi)
            result = wrapped(np.round(turns * self._quantity.period, 9), self._quantity)
        else:
            result = sums["sum"] if kind is Kind.TOTAL else sums["sum"] / np.maximum(self.weights, 1e-300)
        return np.where(self.weights > 0, result, np.nan)
