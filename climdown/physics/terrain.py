"""Height and land fraction at the cells of any grid: from the elevation model in pvlib, or the user's own."""

from __future__ import annotations

import importlib.util
import math
import threading
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
from scipy import sparse, special

from climdown.errors import InputError
from climdown.grids.axis import Axis
from climdown.grids.grid import ALL, Cells, Grid
from climdown.grids.placement import Geographic

_SEA = 255
_BLUR = 1.4  # cells; raises the match of its detail with ERA5's orography from 0.91 to 0.95
_loading = threading.Lock()


@dataclass(frozen=True, eq=False)
class StaticField:
    """A field that does not change in time, with no gaps, on a grid of its own.

    `blur` is the most, in its own cells, by which it is smoothed beyond averaging for a coarser target.
    """

    name: str
    grid: Grid
    values: np.ndarray
    blur: float = 0.0
    _smoothed: dict[tuple[int, ...], np.ndarray] = field(default_factory=dict, repr=False)

    def on(self, target: Grid, rows: Cells = ALL, columns: Cells = ALL) -> np.ndarray:
        """Averaged over cells that are larger than its own, and interpolated to smaller ones."""
        if target.geographic and self.grid.geographic:
            down, along = self.grid.locate(target.y.centres, target.x.centres)
            heights = np.abs(np.diff(self.grid.y.index_of(target.y.edges)))
            widths = np.abs(np.diff(target.x.edges)) / self.grid.x.step
        elif target.placement is None or self.grid.placement is None:
            down, along = self.grid.y.index_of(target.y.centres), self.grid.x.index_of(target.x.centres)
            heights, widths = (
                np.abs(np.diff(a.index_of(b.edges))) for a, b in ((self.grid.y, target.y), (self.grid.x, target.x))
            )
        else:
            return self._at_points(target, rows, columns)
        by_row = _box_weights(down[rows], heights[rows], len(self.grid.y), False, self.blur)
        by_column = _box_weights(along[columns], widths[columns], len(self.grid.x), self.grid.periodic, self.blur)
        first, last = by_row.indices.min(), by_row.indices.max() + 1
        return np.asarray((by_column @ (by_row[:, first:last] @ self.values[first:last]).T).T, "f4", order="C")

    def require_cover(self, target: Grid) -> None:
        """Refuse a field that leaves out much of the target."""
        rows, columns = (np.linspace(0, size - 1, 32).astype(int) for size in target.shape)
        if target.placement is None or self.grid.placement is None:
            down, along = (
                self.grid.y.index_of(target.y.centres[rows, None]),
                self.grid.x.index_of(target.x.centres[columns]),
            )
        else:
            down, along = self.grid.locate(*target.lat_lon(rows, columns))
        inside = (np.abs(down / len(self.grid.y) - 0.5) <= 0.51) & (np.abs(along / len(self.grid.x) - 0.5) <= 0.51)
        if inside.mean() < 0.75:
            raise InputError(
                f"the static field {self.name} covers {inside.mean():.0%} of the grid; give one that covers it, "
                "or cut with --bbox"
            )

    def _at_points(self, target: Grid, rows: Cells, columns: Cells) -> np.ndarray:
        from scipy import ndimage

        size = tuple(int(np.mean(target.spacing) / own / 2) * 2 + 1 for own in self.grid.spacing)
        if size not in self._smoothed:
            means = ndimage.uniform_filter(self.values, size, mode="nearest")
            self._smoothed[size] = ndimage.gaussian_filter(means, _blur_for(np.array(size), self.blur), mode="nearest")
        down, along = np.broadcast_arrays(*self.grid.locate(*target.lat_lon(rows, columns)))
        places = np.nan_to_num([down.clip(0.5, len(self.grid.y) - 0.5), along]) - 0.5
        mode = "grid-wrap" if self.grid.periodic else "nearest"
        return np.asarray(ndimage.map_coordinates(self._smoothed[size], places, order=1, mode=mode), "f4")


@dataclass(frozen=True, eq=False)
class Terrain:
    """Height in km and land fraction; where either is None the bundled one serves. Then further predictors."""

    height: StaticField | None = None
    land: StaticField | None = None
    predictors: tuple[StaticField, ...] = ()

    def reaches(self, target: Grid) -> bool:
        own = self.height is not None or self.land is not None or bool(self.predictors)
        return not target.moving and (own or target.placement is not None)

    def require_cover(self, target: Grid) -> None:
        for own in (self.height, self.land, *self.predictors):
            if own is not None:
                own.require_cover(target)

    def on(self, target: Grid, rows: Cells = ALL, columns: Cells = ALL) -> np.ndarray:
        """(guide, rows, columns)."""
        shape = len(target.y.centres[rows]), len(target.x.centres[columns])
        layers = []
        for index, own in enumerate((self.height, self.land, *self.predictors)):
            if own is None and target.placement is not None:
                with _loading:
                    own = _bundled()[index]
            layers.append(np.zeros(shape, "f4") if own is None else own.on(target, rows, columns))
        return np.stack(layers)


@cache
def _bundled() -> tuple[StaticField, StaticField]:
    """pvlib's 1/12° grid, in steps of 28 m. Its file is read directly, since importing pvlib takes a second."""
    import h5py

    spec = importlib.util.find_spec("pvlib")
    path = Path(spec.origin).parent / "data" / "Altitude.h5" if spec and spec.origin else None
    if path is None or not path.is_file():
        raise InputError("pvlib's elevation grid is not installed; reinstall pvlib, or use --static or --no-terrain")
    with h5py.File(path, "r", locking=False) as file:
        codes = file["Altitude"][:]
    rows, columns = codes.shape
    y = Axis.of_edges("lat", np.linspace(90, -90, rows + 1), None)
    x = Axis.of_edges("lon", np.linspace(-180, 180, columns + 1), None)
    grid = Grid(y, x, Geographic(), angular=True, periodic=True)
    kilometres = (np.arange(256, dtype="f4") * 28 - 450) / 1000
    kilometres[_SEA] = 0
    land = (codes != _SEA).astype("f4")
    return StaticField("height", grid, kilometres[codes], _BLUR), StaticField("land", grid, land, _BLUR)


def _blur_for(widths: np.ndarray, most: float) -> np.ndarray:
    return np.asarray((widths - 1) * most / 2).clip(0, most)


def _box_weights(centres: np.ndarray, widths: np.ndarray, size: int, periodic: bool, blur: float) -> sparse.csr_array:
    """Means over boxes, given in cells of the source. A box one cell wide is linear interpolation."""
    widths = np.maximum(widths, 1)[:, None]
    low, high = centres[:, None] - widths / 2, centres[:, None] + widths / 2
    reach, sigma = math.ceil(3 * blur), _blur_for(widths, blur) + 1e-6
    cells = np.floor(low).astype(int) + np.arange(-reach, math.ceil(widths.max()) + 1 + reach)

    def below(distance: np.ndarray) -> np.ndarray:
        """A ramp, rounded off by the Gaussian."""
        z = distance / sigma
        return np.asarray(distance * special.ndtr(z) + sigma * np.exp(-z * z / 2) / math.sqrt(2 * math.pi))

    weights = below(high - cells) - below(high - cells - 1) - below(low - cells) + below(low - cells - 1)
    weights /= weights.sum(1, keepdims=True)
    cells = cells % size if periodic else cells.clip(0, size - 1)
    targets = np.arange(len(centres)).repeat(cells.shape[1])
    return sparse.csr_array((weights.ravel().astype("f4"), (targets, cells.ravel())), (len(centres), size))
