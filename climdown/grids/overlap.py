"""The areas that the cells of two grids have in common."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from climdown.grids.grid import Grid
from climdown.grids.targets import corner_places, share_axes

_CELLS_AT_ONCE = 1 << 17
_WIDEST = 64  # source cells; a target cell that seems wider lies across a seam or a pole


@dataclass(frozen=True, eq=False)
class Overlap:
    """`parts` hold the fraction of each source cell in each target cell: by axis, or for all cells at once."""

    parts: tuple[sparse.csr_array, ...]
    areas: np.ndarray  # of the source's cells
    target_shape: tuple[int, int]

    @classmethod
    def between(cls, source: Grid, target: Grid) -> Overlap:
        """Exact where the grids share their axes; else the target's edges are straight on the source's map."""
        if not share_axes(source, target):
            return cls((_by_polygons(source, target),), source.areas(), target.shape)
        rows = [np.sin(np.deg2rad(grid.y_edges)) if source.angular else grid.y_edges for grid in (source, target)]
        turns = (-720, -360, 0, 360, 720) if source.angular else (0,)
        columns = sum(_by_intervals(source.x.edges, target.x.edges + turn) for turn in turns)
        return cls((_by_intervals(*rows), sparse.csr_array(columns)), source.areas(), target.shape)

    def onto_target(self, field: np.ndarray) -> np.ndarray:
        """The integral of a source field over each target cell."""
        return self._apply(self.parts, field * self.areas).reshape(self.target_shape)

    def onto_source(self, field: np.ndarray) -> np.ndarray:
        """The integral of a target field over each source cell."""
        return self._apply(tuple(part.T for part in self.parts), field).reshape(self.areas.shape) * self.areas

    @staticmethod
    def _apply(parts: tuple[sparse.csr_array, ...], field: np.ndarray) -> np.ndarray:
        return np.asarray(parts[0] @ field.ravel() if len(parts) == 1 else (parts[1] @ (parts[0] @ field).T).T)


def _by_intervals(source: np.ndarray, target: np.ndarray) -> sparse.csr_array:
    cuts = np.union1d(source, target)
    middles = (cuts[1:] + cuts[:-1]) / 2
    rows, columns = (
        np.searchsorted(edges * sign, middles * sign) - 1
        for edges in (target, source)
        for sign in [np.sign(edges[-1] - edges[0])]
    )
    keep = (rows >= 0) & (rows < len(target) - 1) & (columns >= 0) & (columns < len(source) - 1)
    fractions = np.diff(cuts)[keep] / np.abs(np.diff(source))[columns[keep]]
    fractions[fractions < 1e-5] = 0  # slivers left by rounded coordinates
    return sparse.csr_array((fractions, (rows[keep], columns[keep])), (len(target) - 1, len(source) - 1))


def _by_polygons(source: Grid, target: Grid) -> sparse.csr_array:
    """Each target cell is a quadrilateral in the source's rows and columns, where source cells are unit squares."""
    down, along = np.broadcast_arrays(*corner_places(source, target))
    rows, columns = source.shape
    step = max(_CELLS_AT_ONCE // len(target.x), 1)
    bands = []
    for top in range(0, len(target.y), step):
        y, x = (
            np.stack([p[:-1, :-1], p[:-1, 1:], p[1:, 1:], p[1:, :-1]]).reshape(4, -1)
            for p in (down[top : top + step + 1], along[top : top + step + 1])
        )
        if source.periodic:
            x = x[0] + (x - x[0] + columns / 2) % columns - columns / 2
        widest = columns / 2 if source.angular and source.periodic else _WIDEST
        (cells,) = np.nonzero((np.ptp(y, axis=0) < _WIDEST) & (np.ptp(x, axis=0) <= widest))
        y, x, count = y[:, cells], x[:, cells], y.shape[1]
        first = [np.floor(p.min(0)).astype(int) for p in (y, x)]
        height, width = (np.ceil(p.max(0)).astype(int) - low for p, low in zip((y, x), first, strict=True))
        owner = np.arange(len(cells)).repeat(height * width)
        i, j = np.divmod(np.arange(len(owner)) - (np.cumsum(height * width) - height * width)[owner], width[owner])
        i, j = i + first[0][owner], j + first[1][owner]
        area = _area_in_unit_square(y[:, owner] - i, x[:, owner] - j)
        j = j % columns if source.periodic else j
        keep = (area > 1e-7) & (i >= 0) & (i < rows) & (j >= 0) & (j < columns)
        entries = area[keep], (cells[owner[keep]], (i * columns + j)[keep])
        bands.append(sparse.csr_array(entries, (count, rows * columns)))
    return sparse.vstack(bands, "csr")


def _area_in_unit_square(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """By Green's theorem: along each edge, integrate its height within the square over its width within it."""
    rise, run = np.roll(y, -1, 0) - y, np.roll(x, -1, 0) - x
    start, end = x.clip(0, 1), (x + run).clip(0, 1)
    slope = rise / np.where(np.abs(run) < 1e-12, np.inf, run)
    low, high = y + slope * (start - x), y + slope * (end - x)

    def integral(height: np.ndarray) -> np.ndarray:
        return height.clip(0, 1) ** 2 / 2 + (height - 1).clip(0)

    level = np.abs(high - low) < 1e-7
    mean = np.where(level, low.clip(0, 1), (integral(high) - integral(low)) / np.where(level, 1, high - low))
    return np.asarray(np.abs((mean * (end - start)).sum(0)))
