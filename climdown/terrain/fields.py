"""Height and land fraction at the cells of any grid: from the default maps, or the user's own."""

from __future__ import annotations

import contextlib
import math
import threading
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
from scipy import sparse, special

from climdown.errors import InputError
from climdown.grids.grid import ALL, Cells, Grid
from climdown.models.splines import SPLINE_REACH, spline_integral, spline_nodes, spline_taps
from climdown.terrain import globe

_loading = threading.Lock()
_ORDER, _KEPT = 3, 0.1
_FADE = 6000.0  # m: about what the default maps resolve


@dataclass(frozen=True, eq=False)
class StaticField:
    """A field that does not change in time, with no gaps, on a grid of its own.

    For a coarser target it is smoothed beyond averaging: by a Gaussian of at most `blur` of its own cells, or, if it
    is global, by `low_pass`. For a finer one it is interpolated linearly, or, if it is `curved`, by the spline that
    keeps its cells' means, and with them the depth of its valleys.
    """

    name: str
    grid: Grid
    values: np.ndarray
    blur: float = 0.0
    low_pass: LowPass | None = None
    curved: bool = False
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
        means = spline_means if self.curved else partial(box_means, blur=self.blur)
        by_row = means(down[rows], heights[rows], len(self.grid.y), False)
        by_column = means(along[columns], widths[columns], len(self.grid.x), self.grid.periodic)
        if self.low_pass is None or filter_share(height := float(np.median(heights))) * self.low_pass.cutoff < 1:
            (by_row, used_rows), (by_column, used_columns) = _used(by_row), _used(by_column)
            values = self.values[used_rows, used_columns]
            if by_row.shape[0] > len(values):  # this order turns over the smaller array
                return np.asarray(by_row @ (by_column @ values.T).T, "f4", order="C")
            lines = by_row @ values
        else:
            lines = self._rows(by_row, height)
        return np.asarray((by_column @ lines.T).T, "f4", order="C")

    def beyond(self, target: Grid, rows: Cells = ALL, columns: Cells = ALL) -> np.ndarray:
        """How far outside the field each of those cells' centres lies, in metres."""
        down, along = self.grid.locate(*target.lat_lon(rows, columns))
        down, along = (
            (np.abs(np.nan_to_num(place, nan=-1e6) - size / 2) - size / 2).clip(0) * spacing
            for place, size, spacing in zip((down, along), self.grid.shape, self.grid.spacing, strict=True)
        )
        return np.hypot(down.astype("f4"), along.astype("f4") * (not self.grid.periodic))

    def cover(self, target: Grid) -> float:
        """The share of the target that it reaches."""
        rows, columns = (np.linspace(0, size - 1, 32).astype(int) for size in target.shape)
        if target.placement is None or self.grid.placement is None:
            down, along = (
                self.grid.y.index_of(target.y.centres[rows, None]),
                self.grid.x.index_of(target.x.centres[columns]),
            )
        else:
            down, along = self.grid.locate(*target.lat_lon(rows, columns))
        inside = (np.abs(down / len(self.grid.y) - 0.5) <= 0.51) & (np.abs(along / len(self.grid.x) - 0.5) <= 0.51)
        return float(inside.mean())

    def require_cover(self, target: Grid) -> None:
        """Refuse a field that leaves out much of the target."""
        if (share := self.cover(target)) < 0.75:
            raise InputError(
                f"the static field {self.name} covers {share:.0%} of the grid; give one that covers it, "
                "or cut with --bbox"
            )

    def _rows(self, means: sparse.csr_array, height: float) -> np.ndarray:
        if self.low_pass is None:
            return np.asarray(means @ self.values)
        return self.low_pass.apply(means, self.values, self.grid.y.centres, height)

    def _at_points(self, target: Grid, rows: Cells, columns: Cells) -> np.ndarray:
        from scipy import ndimage

        size = tuple(int(np.mean(target.spacing) / own / 2) * 2 + 1 for own in self.grid.spacing)
        if size == (1, 1):
            self._smoothed[size] = self.values
        elif size not in self._smoothed:
            filtered = self._rows(sparse.eye_array(len(self.values), dtype="f4", format="csr"), size[0])
            means = ndimage.uniform_filter(filtered, size, mode="nearest")
            self._smoothed[size] = ndimage.gaussian_filter(means, blur_for(np.array(size), self.blur), mode="nearest")
        down, along = np.broadcast_arrays(*self.grid.locate(*target.lat_lon(rows, columns)))
        places = np.nan_to_num([down.clip(0.5, len(self.grid.y) - 0.5), along]) - 0.5
        if self.curved and size == (1, 1):
            return self._spline_at(places)
        mode = "grid-wrap" if self.grid.periodic else "nearest"
        return np.asarray(ndimage.map_coordinates(self._smoothed[size], places, order=1, mode=mode), "f4")

    def _spline_at(self, places: np.ndarray) -> np.ndarray:
        """At (2, ...) rows and columns of a global field, counted from its first cell's centre."""
        from scipy import ndimage

        down, along = (
            np.arange(int(own.min()) - SPLINE_REACH - 2, int(own.max()) + SPLINE_REACH + 3) for own in places
        )
        nodes = spline_nodes(self.values[down.clip(0, len(self.grid.y) - 1)][:, along % len(self.grid.x)][None])[0]
        within = [places[0] - down[0] + 1, places[1] - along[0] + 1]
        return np.asarray(ndimage.map_coordinates(nodes, within, order=2, prefilter=False), "f4")


@dataclass(frozen=True, eq=False)
class Terrain:
    """Height in km and land fraction; where either is None the default serves. Then further predictors.

    With `fades`, the user's height and land give way to the default ones beyond their edges; else their edges go on.
    The default maps are filtered for coarse cells, as models filter their own, unless they are wanted `sharp`.
    """

    height: StaticField | None = None
    land: StaticField | None = None
    predictors: tuple[StaticField, ...] = ()
    edition: int = globe.LATEST_EDITION
    fades: bool = False
    sharp: bool = False

    @property
    def spacing(self) -> float:
        """The size of the height map's cells in metres, from north to south."""
        return (self.height.grid if self.height else globe.GRID).spacing[0]

    def matches_default(self) -> bool:
        """Whether the user's heights are those of the default map, but for finer detail."""
        if self.height is None or self.height.grid.placement is None:
            return self.height is None
        rows, columns = (np.linspace(0, size - 1, 32).astype(int) for size in self.height.grid.shape)
        own = self.height.values[np.ix_(rows, columns)]
        usual = Terrain(edition=self.edition, sharp=True)._map_on(0, self.height.grid, rows, columns)
        return bool(abs((own - usual).mean()) < 0.1 and (own - usual).std() < 0.02 + 0.8 * own.std())

    def on_own_datum(self) -> Terrain:
        """With its maps placed as the first release placed them: see `Grid.on_own_datum`."""
        height, land, *predictors = (
            own and replace(own, grid=own.grid.on_own_datum) for own in (self.height, self.land, *self.predictors)
        )
        return replace(self, height=height, land=land, predictors=tuple(filter(None, predictors)))

    def reaches(self, target: Grid) -> bool:
        own = self.height is not None or self.land is not None or bool(self.predictors)
        return not (target.travels if self.fades else target.moving) and (own or target.placement is not None)

    def require_cover(self, target: Grid) -> None:
        for own in (self.height, self.land, *self.predictors):
            if own is not None:
                own.require_cover(target)

    def on(self, target: Grid, rows: Cells = ALL, columns: Cells = ALL) -> np.ndarray:
        """(predictor, rows, columns)."""
        extras = (own.on(target, rows, columns) for own in self.predictors)
        return np.stack([self._map_on(0, target, rows, columns), self.land_on(target, rows, columns), *extras])

    def metres_on(self, target: Grid, rows: Cells = ALL, columns: Cells = ALL) -> np.ndarray:
        """The height of those cells. The default map keeps its peaks and valleys here, where `on` blunts them."""
        return self._map_on(0, target, rows, columns, curved=True) * np.float32(1000)

    def land_on(self, target: Grid, rows: Cells = ALL, columns: Cells = ALL) -> np.ndarray:
        """The share of land in those cells."""
        return self._map_on(1, target, rows, columns)

    def _map_on(self, index: int, target: Grid, rows: Cells, columns: Cells, curved: bool = False) -> np.ndarray:
        own = (self.height, self.land)[index]
        if own is None and target.placement is None:
            return np.zeros((len(target.y.centres[rows]), len(target.x.centres[columns])), "f4")
        if own is None:
            return self._default_on(index, target, rows, columns, curved)
        values = own.on(target, rows, columns)
        if self.fades and own.grid.placement and target.placement and (far := own.beyond(target, rows, columns)).any():
            values += (1 - fading(far)) * (self._default_on(index, target, rows, columns, curved) - values)
        return values

    def _default_on(self, index: int, target: Grid, rows: Cells, columns: Cells, curved: bool) -> np.ndarray:
        """Corrections belong to the filtered maps, so they fade with the filter: from 0.25° to none at 1/12°."""
        with _loading:
            maps, corrections = _default(self.edition)
        if curved and target.spacing[0] < 1.2 * globe.GRID.spacing[0]:
            straight, bent = (_unfiltered(maps[index], own).on(target, rows, columns) for own in (False, True))
            return bent.clip(straight - abs(straight), straight + abs(straight))  # so that the sea stays level
        if self.sharp:
            return _unfiltered(maps[index], False).on(target, rows, columns)
        values = maps[index].on(target, rows, columns)
        if corrections and (share := filter_share(target.spacing[0] / globe.GRID.spacing[0])) > 0:
            values += np.float32(share) * corrections[index].on(target, rows, columns)
        return values


def fading(distance: np.ndarray) -> np.ndarray:
    """How much the user's map still counts at that many metres from its nearest value."""
    return np.exp(-np.square(np.minimum(distance / np.float32(_FADE), 9)))


def mended(own: StaticField, index: int, edition: int) -> StaticField:
    """A height (`index` 0) or a land fraction (1) whose holes fade into the default map, and whose sea has no floor."""
    values, default = own.values, Terrain(edition=edition, sharp=True)
    holes = np.isnan(values)
    if own.grid.placement is None or not (holes | (values < 0)).any():
        return replace(own, values=np.nan_to_num(values))
    from scipy import ndimage

    usual, land = default._map_on(index, own.grid, ALL, ALL), default.land_on(own.grid)
    values = np.where(land < 0.5, np.maximum(values, usual.clip(None, 0)), values)
    if holes.all():
        return replace(own, values=usual)
    if holes.any():
        distance, nearest = ndimage.distance_transform_edt(holes, own.grid.spacing, return_indices=True)
        weight = fading(distance[holes]) * (2 * land[holes]).clip(0, 1)  # a hole at sea is the sea
        values[holes] = usual[holes] + weight * (values[tuple(nearest[:, holes])] - usual[holes])
    return replace(own, values=values)


@cache
def _unfiltered(default: StaticField, curved: bool) -> StaticField:
    return StaticField(default.name, default.grid, default.values, curved=curved)


def read_ahead(edition: int) -> None:
    """Begin to read the default maps on another thread. A failure shows when they are used."""

    def read() -> None:
        with _loading, contextlib.suppress(Exception):
            _default(edition)

    threading.Thread(target=read).start()


@cache
def _default(edition: int) -> tuple[list[StaticField], list[StaticField]]:
    """Height and land, and their corrections if the edition has any."""
    filters = {1: ((1.4, None), (1.4, None)), 2: ((0.0, LowPass(8)), (0.0, LowPass(5)))}  # by edition: height, land
    maps = zip(("height", "land"), globe.read_maps(edition), filters[globe.uncorrected(edition)], strict=True)
    return (
        [StaticField(name, globe.GRID, values, *smoothing) for name, values, smoothing in maps],
        [StaticField("correction", globe.CORRECTION_GRID, values) for values in globe.read_corrections(edition)],
    )


@dataclass(frozen=True)
class LowPass:
    """Waves shorter than `cutoff` rows fade away, alike in every direction, as they do in a model's own orography."""

    cutoff: float

    def apply(self, means: sparse.csr_array, values: np.ndarray, latitudes: np.ndarray, height: float) -> np.ndarray:
        """Those `means` of whole rows, filtered for cells that are `height` rows tall."""
        from scipy import fft

        cutoff = self.cutoff * filter_share(height)
        if cutoff < 1:
            return np.asarray(means @ values)
        size, offsets = len(values), np.arange(-(reach := math.ceil(2 * cutoff)), reach + 1)
        taps = fft.irfft(_response(fft.rfftfreq(256) * cutoff))[offsets]
        rows = means @ _banded(np.arange(size)[:, None] + offsets, np.tile(taps, (size, 1)), size, False) @ values
        stretch = np.cos(np.deg2rad(means @ latitudes)).clip(0.1)
        response = _response(np.outer(cutoff / stretch, fft.rfftfreq(rows.shape[1])).astype("f4"))
        return np.asarray(fft.irfft(fft.rfft(rows) * response, rows.shape[1]))


def filter_share(height: float) -> float:
    """How far cells that are `height` rows tall are filtered: not at all up to 1 row, and in full from 3."""
    return min(max((height - 1) / 2, 0), 1)


def _response(wavenumbers: np.ndarray) -> np.ndarray:
    """At multiples of the cutoff's wavenumber."""
    return np.asarray(_KEPT + (1 - _KEPT) * np.exp(-(wavenumbers**_ORDER)))


def blur_for(widths: np.ndarray, most: float) -> np.ndarray:
    return np.asarray((widths - 1) * most / 2).clip(0, most)


def box_means(centres: np.ndarray, widths: np.ndarray, size: int, periodic: bool, blur: float) -> sparse.csr_array:
    """Means over boxes, given in cells of the source. A box one cell wide is linear interpolation."""
    widths = np.maximum(widths, 1)[:, None]
    low, high = centres[:, None] - widths / 2, centres[:, None] + widths / 2
    reach, sigma = math.ceil(3 * blur), blur_for(widths, blur) + 1e-6
    cells = np.floor(low).astype(int) + np.arange(-reach, math.ceil(widths.max()) + 1 + reach)

    def below(distance: np.ndarray) -> np.ndarray:
        """A ramp, rounded off by the Gaussian."""
        z = distance / sigma
        return np.asarray(distance * special.ndtr(z) + sigma * np.exp(-z * z / 2) / math.sqrt(2 * math.pi))

    weights = below(high - cells) - below(high - cells - 1) - below(low - cells) + below(low - cells - 1)
    return _banded(cells, weights, size, periodic)


def spline_means(centres: np.ndarray, widths: np.ndarray, size: int, periodic: bool) -> sparse.csr_array:
    """The same for the spline that has the source's cell means."""
    low, high = (centres[:, None] + side * np.maximum(widths, 1e-3)[:, None] / 2 for side in (-1, 1))
    cells = np.floor(low).astype(int) + np.arange(-1, math.ceil(widths.max()) + 2)
    nodes = _banded(cells, spline_integral(high - cells - 0.5) - spline_integral(low - cells - 0.5), size, periodic)
    around = np.arange(size)[:, None] + np.arange(-SPLINE_REACH, SPLINE_REACH + 1)
    return nodes @ _banded(around, np.tile(spline_taps(), (size, 1)), size, periodic)


def _used(means: sparse.csr_array) -> tuple[sparse.csr_array, slice]:
    """Without the source's cells before the first that counts and after the last, and which those are."""
    first, last = (int(means.indices.min()), int(means.indices.max())) if means.nnz else (0, 0)
    kept = means.data, means.indices - first, means.indptr
    return sparse.csr_array(kept, (means.shape[0], last + 1 - first)), slice(first, last + 1)


def _banded(cells: np.ndarray, weights: np.ndarray, size: int, periodic: bool) -> sparse.csr_array:
    """Each row is the weighted mean of those cells, which may lie beyond the ends of the axis."""
    weights = weights / weights.sum(1, keepdims=True)
    cells = cells % size if periodic else cells.clip(0, size - 1)
    targets = np.arange(len(cells)).repeat(cells.shape[1])
    return sparse.csr_array((weights.ravel().astype("f4"), (targets, cells.ravel())), (len(cells), size))
