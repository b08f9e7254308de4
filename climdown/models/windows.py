"""Running a network that knows one size of window on an axis of any length."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Windows:
    """Overlapping windows along one axis. Each cell is taken from the window in which it lies deepest."""

    size: int
    length: int
    starts: np.ndarray

    @classmethod
    def over(cls, size: int, length: int, margin: int) -> Windows:
        """Cells lie `margin` or more from their window's ends, but at the ends of the axis."""
        count = math.ceil(max(size - length, 0) / max(length - 2 * margin, 1)) + 1
        return cls(size, length, np.linspace(0, max(size - length, 0), count).round().astype(int))

    @property
    def cells(self) -> np.ndarray:
        """(windows, length). An axis that is too short is continued with its last cell."""
        return np.asarray((self.starts[:, None] + np.arange(self.length)).clip(max=self.size - 1))

    @property
    def cuts(self) -> np.ndarray:
        """Window i supplies the cells from `cuts[i]` to `cuts[i + 1]`."""
        return np.r_[0, (self.starts[:-1] + self.length + self.starts[1:]) // 2, self.size]

    @property
    def sources(self) -> np.ndarray:
        """Where each cell of the axis lies in the flattened `cells`."""
        owners = np.arange(len(self.starts)).repeat(np.diff(self.cuts))
        return np.asarray(owners * self.length + np.arange(self.size) - self.starts[owners])
