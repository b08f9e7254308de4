"""Which cells or stations of one input stand for those of another. Both are places, and are counted row by row."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import sparse

from climdown.arrays import load
from climdown.errors import InputError
from climdown.grids.grid import EARTH_RADIUS, Grid, unit_vectors
from climdown.grids.overlap import Overlap
from climdown.stations import Stations

_SLIVER = 2e-3  # of the smaller cell: what rounded coordinates leave
_SAME_STATION, _SAME_CELL = 25e3, 250e3  # metres


def noun(places: Grid) -> str:
    return "stations" if isinstance(places, Stations) else "cells"


def centres(places: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The latitude and longitude of each."""
    lat, lon = np.broadcast_arrays(*places.lat_lon())
    return lat.ravel(), lon.ravel()


def label(places: Grid, number: int) -> str:
    """A station's name, or where a cell lies."""
    if isinstance(places, Stations) and places.ids:
        return places.ids[number]
    row, column = divmod(int(number), places.shape[1])
    if places.placement is None:
        return f"row {row}, column {column}"
    lat, lon = (v.item() for v in places.lat_lon(slice(row, row + 1), slice(column, column + 1)))
    return f"{abs(lat):.2f}°{'SN'[lat >= 0]} {abs(lon):.2f}°{'WE'[lon >= 0]}"


@dataclass(frozen=True, eq=False)
class Link:
    """`weights` is (target places, source places): the area that two cells share, or 1 for a station."""

    source: Grid
    weights: sparse.csr_array

    @classmethod
    def between(cls, source: Grid, target: Grid, roles: tuple[str, str] = ("input", "reference")) -> Link:
        """`roles` names the two for the refusal of inputs that have no place in common."""
        if source is target or source.key == target.key:
            weights = _chosen(np.arange(math.prod(target.shape)), source)
        elif isinstance(source, Stations) and isinstance(target, Stations):
            weights = _chosen(_same_stations(source, target), source)
        elif isinstance(source, Stations):
            raise InputError(f"the {roles[0]} has stations, which cannot fill the model's grid; see --grid")
        elif (source.placement is None) != (target.placement is None) or (
            isinstance(target, Stations) and target.placement is None
        ):
            lost = roles[source.placement is not None]
            raise InputError(f"the {lost} has no latitude and longitude, so its places cannot be matched; add them")
        elif isinstance(target, Stations):
            weights = _chosen(_cells_under(source, *centres(target)), source)
        else:
            weights = _shared_areas(source, target)
        if not weights.nnz:
            raise InputError(
                f"the {roles[0]} ({_extent(source)}) and the {roles[1]} ({_extent(target)}) do not overlap in space"
            )
        return cls(source, weights)

    @cached_property
    def served(self) -> np.ndarray:
        """The target's places that have any source."""
        return np.flatnonzero(np.diff(self.weights.indptr))

    def spread(self, places: np.ndarray) -> float:
        """How many of the source's places are read for each of those, which are `served`."""
        rows, columns = np.divmod(self.weights[places].indices, self.source.shape[1])
        return max((int(np.ptp(rows)) + 1) * (int(np.ptp(columns)) + 1) / len(places), 1)

    def sources(self, wanted: np.ndarray) -> np.ndarray:
        """The mask of the source's places that stand for those which a mask of the target's marks."""
        return np.asarray(wanted.ravel().astype("f4") @ self.weights > 0).reshape(self.source.shape)

    def refinement(self, target: Grid) -> float:
        """How many of the target's cells fit in one of the source's."""
        if isinstance(self.source, Stations) or isinstance(target, Stations):
            return 1.0
        pairs = self.weights.tocoo()
        return float(np.median(self.source.areas().ravel()[pairs.col] / target.areas().ravel()[pairs.row]))

    def read(self, variable: xr.Variable, places: np.ndarray) -> np.ndarray:
        """(places, steps) from a (steps, rows, columns) variable, as means of what is not missing. All are `served`."""
        weights = self.weights[places]
        used, sources = np.unique(weights.indices, return_inverse=True)
        rows, columns = np.divmod(used, self.source.shape[1])
        values = load(variable[:, rows.min() : rows.max() + 1, columns.min() : columns.max() + 1])
        values = np.ascontiguousarray(values[:, rows - rows.min(), columns - columns.min()].T, "f4")
        known = np.isfinite(values)
        if self.weights.nnz == len(self.served):
            values[~known] = np.nan
            return values[sources]
        values[~known] = 0
        weights = sparse.csr_array((weights.data, sources, weights.indptr), (len(places), len(used)))
        total = weights @ known.astype("f4")
        return np.asarray(weights @ values / np.where(total > 0, total, np.nan), "f4")


def _extent(places: Grid) -> str:
    if places.placement is None:
        ids = places.ids if isinstance(places, Stations) else None
        return ", ".join(ids[:3]) + ", ..." * (len(ids) > 3) if ids else places.describe()
    lat, lon = (f"{np.nanmin(values):.4g} to {np.nanmax(values):.4g}" for values in places.lat_lon())
    return f"latitude {lat}, longitude {lon}"


def _chosen(sources: np.ndarray, source: Grid) -> sparse.csr_array:
    """One source for each target, or none where `sources` is negative."""
    (rows,) = np.nonzero(sources >= 0)
    return sparse.csr_array((np.ones(len(rows), "f4"), (rows, sources[rows])), (len(sources), math.prod(source.shape)))


def _shared_areas(source: Grid, target: Grid) -> sparse.csr_array:
    coarse, fine = sorted((source, target), key=lambda grid: -math.prod(grid.spacing))
    overlap = Overlap.between(coarse, fine)
    parts = sparse.coo_array(sparse.kron(*overlap.parts, "coo") if len(overlap.parts) == 2 else overlap.parts[0])
    whole = overlap.areas.ravel()[parts.col]
    areas = parts.data * whole
    kept = areas > _SLIVER * np.minimum(whole, fine.areas().ravel()[parts.row])
    shares = (areas[kept] / whole.max(initial=1e-300)).astype("f4")
    weights = sparse.csr_array((shares, (parts.row[kept], parts.col[kept])), parts.shape)
    return weights if coarse is source else sparse.csr_array(weights.T)


def _cells_under(grid: Grid, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    rows, columns = (np.nan_to_num(place, nan=-1) for place in grid.locate(lat, lon))
    height, width = grid.shape
    inside = (rows >= 0) & (rows <= height) & (columns >= 0) & (columns <= width)
    return np.where(inside, rows.clip(0, height - 1).astype(int) * width + columns.clip(0, width - 1).astype(int), -1)


def _same_stations(source: Stations, target: Stations) -> np.ndarray:
    """By name, else by nearness. Stations with neither to compare pair up in their order."""
    numbers = {name: number for number, name in enumerate(source.ids or ())}
    by_name = np.array([numbers.get(name, -1) for name in target.ids or [""] * len(target.y)])
    as_many = source.shape == target.shape
    if source.placement is None or target.placement is None:
        unnamed = not (source.ids and target.ids) or len(source.y) == 1
        return np.arange(len(target.y)) if unnamed and as_many else by_name
    from scipy.spatial import KDTree

    here, there = (np.nan_to_num(unit_vectors(*centres(own)), nan=far) for own, far in ((source, 9), (target, -9)))
    distance, nearest = KDTree(here).query(there)
    # A model's series for a list of stations may bear the places of their cells. Mere numbers are no names.
    reach = (_SAME_CELL if as_many else _SAME_STATION) / EARTH_RADIUS
    numbered = all(name.isdigit() for name in numbers)
    named = (by_name >= 0) & ((np.linalg.norm(here[by_name] - there, axis=-1) <= distance + 1e-3) | (not numbered))
    return np.where(named, by_name, np.where(distance <= reach, nearest, -1))
