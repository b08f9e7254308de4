"""`climdown.sample`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from climdown.api.arguments import Kinds, Source, number, selection_of, source_of, static_of
from climdown.engine.lazy import Data, apply_lazily
from climdown.errors import InputError
from climdown.io.sites import Sites, sites_of
from climdown.steps.downscale.methods import DEFAULT_MODEL
from climdown.steps.sample.step import Sample

if TYPE_CHECKING:
    from climdown.io.areas import Areas


def sample(
    ds: Data,
    points: Any = None,
    *,
    at_point: Sequence[float] | None = None,
    polygons: Any = None,
    id: str | None = None,
    model: str | Path = DEFAULT_MODEL,
    source_terrain: Source | None = None,
    static: Source | Sequence[Source] | None = None,
    terrain: bool = True,
    max_distance: str | None = None,
    deaccumulate: bool = False,
    kinds: Kinds | None = None,
    device: str = "auto",
) -> Data:
    """Give every gridded variable at sites, each at its own height, or as means over polygons.

    Parameters
    ----------
    ds
        Fields on a grid that has a place on Earth.
    points
        The path of a table of sites; or a DataFrame, Dataset or dict with the columns ``lat``, ``lon`` and perhaps
        ``id`` and ``elevation`` (m); or a list of ``(lat, lon)`` or ``(lat, lon, elevation)``; or a layer
        of points, as a GeoDataFrame or a path.
    at_point
        One site, as ``(lat, lon)`` or ``(lat, lon, elevation)``.
    polygons
        The path of a GeoJSON, GeoPackage or shapefile, or a GeoDataFrame.
    id
        The field that names each polygon.
    model, source_terrain, static, terrain, deaccumulate, device
        As in `climdown.downscale`.
    max_distance
        How far a site in a missing cell may be from a valid one's centre, like ``"30km"``; by default 1.5 cells.
    kinds
        Maps a variable's name to a word of ``--kind``.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        In the units of `ds`, backed by dask. The dimension ``station``, labelled by the ids, replaces the grid. For
        polygons, a Dataset also has ``NAME_covered``: the share of each that has values of the variable NAME.

    Raises
    ------
    climdown.InputError
        For input that cannot be served.

    Examples
    --------
    >>> series = climdown.sample(xr.open_dataset("era5.nc"), points="sites.csv")
    >>> sion = climdown.sample(xr.open_dataset("era5.nc"), at_point=(46.22, 7.33, 482))
    """
    step = Sample(
        points=None if points is None else _sites(points),
        at_point=[] if at_point is None else [number("at_point", own) for own in np.ravel(at_point)],
        polygons=None if polygons is None else _areas(polygons, id),
        id_field=id,
        model=model,
        source_terrain=None if source_terrain is None else source_of("source_terrain", source_terrain),
        static=static_of(static),
        terrain=terrain,
        max_distance=None if max_distance is None else str(max_distance),
        deaccumulate=bool(deaccumulate),
        device=str(device),
    )
    result = apply_lazily(step, ds, selection_of(kinds))
    ids = next(own for own in result.coords.values() if own.attrs.get("cf_role") == "timeseries_id")
    return result.assign_coords({ids.dims[0]: ids.values})


def _sites(points: Any) -> str | Sites:
    if isinstance(points, str | os.PathLike):
        return os.fspath(points)
    if isinstance(points, pd.DataFrame) and hasattr(points, "crs"):
        from climdown.io.site_layers import sites_at

        return sites_at(*_layer(points), "points")
    try:
        table = points.to_dataframe() if isinstance(points, xr.Dataset) else pd.DataFrame(points)
    except (TypeError, ValueError) as error:
        raise InputError(f"points takes a path, or a table with the columns lat and lon: {error}") from None
    if list(table.columns) in ([0, 1], [0, 1, 2]):
        table.columns = pd.Index(["lat", "lon", "elevation"][: table.shape[1]])
        table["id"] = range(1, len(table) + 1)
    elif not isinstance(table.index, pd.RangeIndex) or table.index.name:  # as the last choice among ids
        table = table.assign(**{"location" if "location" not in table else "index": table.index})
    cells = table.astype(object).where(table.notna(), "").map(_text).to_numpy().tolist()
    return sites_of(list(enumerate([[str(name) for name in table.columns], *cells])), "points")


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _areas(polygons: Any, id_field: str | None) -> str | Areas:
    if isinstance(polygons, str | os.PathLike):
        return os.fspath(polygons)
    if not isinstance(polygons, pd.DataFrame) or not hasattr(polygons, "geometry"):
        raise InputError(f"polygons takes a path or a GeoDataFrame, not a {type(polygons).__name__}")
    from climdown.io.areas import areas_of

    return areas_of(*_layer(polygons), id_field, "polygons")


def _layer(frame: Any) -> tuple[list[Any], dict[str, list[Any]], Any]:
    """The shapes, attributes and CRS of a GeoDataFrame."""
    table = frame.reset_index(drop=frame.index.name is None)
    fields = {str(name): list(table[name]) for name in table if name != frame.geometry.name}
    return list(frame.geometry), fields, getattr(frame, "crs", None)
