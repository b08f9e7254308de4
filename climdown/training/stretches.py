"""Drawing runs of consecutive steps, of one or several variables together."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from climdown.errors import InputError
from climdown.training.sources import Part

Stretch = list[np.ndarray]  # for each variable, a view of (steps, rows, columns)


class Stretches:
    """Each of `series` holds the same part of every variable."""

    def __init__(self, series: Sequence[Sequence[Part]], length: int) -> None:
        self.series, self.length, self.label = series, length, series[0][0].source.label
        shapes = [parts[0].values.shape for parts in series]
        self.weights = np.array([max(steps - length + 1, 0) * layers for steps, layers, _, _ in shapes], float)
        self.weights *= [parts[0].source.rule.weight for parts in series]
        if not self.weights.any():
            raise InputError(f"too little data: training and validation each need {length} steps in a row")

    def draw(self, rng: np.random.Generator, count: int) -> list[Stretch]:
        """They run south to north and west to east."""
        result = []
        for index in rng.choice(len(self.series), count, p=self.weights / self.weights.sum()):
            parts = self.series[index]
            steps, layers = parts[0].values.shape[:2]
            start, layer = rng.integers(steps - self.length + 1), rng.integers(layers)
            flips = parts[0].source.field.grid.flips
            result.append([part.values[start : start + self.length, layer, flips[0], flips[1]] for part in parts])
        return result
