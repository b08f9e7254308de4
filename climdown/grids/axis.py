"""One horizontal axis: its cells' centres and edges."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from climdown.errors import InputError


@dataclass(frozen=True, eq=False)
class Axis:
    """Centres and edges are strictly monotonic. `name` is the coordinate variable, if the file has one.

    The edges of a regular latitude axis may lie beyond a pole, so that splitting keeps it regular.
    """

    dim: str
    centres: np.ndarray
    edges: np.ndarray
    name: str | None = None

    @classmethod
    def of_indices(cls, dim: str, size: int) -> Axis:
        return cls(dim, np.arange(size) + 0.5, np.arange(size + 1.0))

    @classmethod
    def of_edges(cls, dim: str, edges: np.ndarray, name: str | None) -> Axis:
        return cls(dim, (edges[1:] + edges[:-1]) / 2, edges, name)

    @classmethod
    def of_centres(
        cls, dim: str, name: str, centres: np.ndarray, edges: np.ndarray | None = None, latitude: bool = False
    ) -> Axis:
        """Take the `edges` that the file gives, or else put them half-way between the centres."""
        centres = centres.astype("f8")
        steps = np.diff(centres)
        if not np.isfinite(centres).all() or not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(f"coordinate {name} is unsorted, repeated or missing in places; sort or mend it first")
        if latitude and np.abs(centres).max() > 90.001:
            raise InputError(f"latitude {name} reaches {np.abs(centres).max():g}; mend its values or its units")
        if len(centres) == 1:  # the caller may know a better width
            return cls(dim, centres, centres[0] + np.array([-0.5, 0.5]) if edges is None else edges, name)

        regular = np.linspace(centres[0], centres[-1], len(centres))
        slack = min(2e-3 * abs(steps[0]) + 3e-7 * np.abs(centres).max(), 0.05 * abs(steps[0]))
        even = np.abs(centres - regular).max() <= slack and not (latitude and _is_gaussian(centres))
        centres = regular if even else centres
        inner = (centres[1:] + centres[:-1]) / 2
        guess = np.r_[2 * centres[0] - inner[0], inner, 2 * centres[-1] - inner[-1]]
        limit = 90 if latitude else np.inf
        if edges is not None and np.abs(edges.clip(-limit, limit) - guess.clip(-limit, limit)).max() > slack:
            return cls(dim, centres, edges.clip(-limit, limit), name)
        if latitude and not even:
            for end, step in ((0, steps[0]), (-1, steps[-1])):
                if abs(guess[end]) > 90 - abs(step) / 2:
                    guess[end] = np.copysign(90, guess[end])
        return cls(dim, centres, guess, name)

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def step(self) -> float:
        """The typical width of a cell."""
        return float(np.median(np.abs(np.diff(self.edges))))

    def split(self, factor: float) -> Axis:
        """The same extent in `factor` times as many cells."""
        places = np.linspace(0, len(self), max(round(len(self) * factor), 1) + 1)
        return Axis.of_edges(self.dim, np.interp(places, np.arange(len(self) + 1), self.edges), self.name)

    def pooled(self, factor: int) -> Axis:
        """Each `factor` cells as one; those left over at the end are dropped."""
        return Axis.of_edges(self.dim, self.edges[::factor], self.name)

    def cut(self, cells: slice) -> Axis:
        start, stop, _ = cells.indices(len(self))
        return replace(self, centres=self.centres[start:stop], edges=self.edges[start : stop + 1])

    def reversed(self) -> Axis:
        return replace(self, centres=self.centres[::-1], edges=self.edges[::-1])

    def index_of(self, values: np.ndarray) -> np.ndarray:
        """Where `values` lie, in cells from the first edge; continued straight beyond either end."""
        sign = np.sign(self.edges[-1] - self.edges[0])
        edges, values = sign * self.edges, sign * values
        before = np.minimum(values - edges[0], 0) / (edges[1] - edges[0])
        after = np.maximum(values - edges[-1], 0) / (edges[-1] - edges[-2])
        return np.asarray(np.interp(values, edges, np.arange(len(edges))) + before + after)


def _is_gaussian(centres: np.ndarray) -> bool:
    """Fine Gaussian latitudes are even to within rounding, but their outer cells reach to the poles."""
    gap = (90 - np.abs(centres[[0, -1]])) / abs(centres[1] - centres[0])
    return bool((np.abs(gap - 0.77) < 0.02).all()) and centres[0] * centres[-1] < 0
