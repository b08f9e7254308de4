"""Reading polygons from GeoJSON, GeoPackage or a shapefile, as longitudes and latitudes."""

from __future__ import annotations

import logging
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from climdown.errors import InputError

_log = logging.getLogger(__name__)
_ID_FIELDS = (r"id", r"name", r"\w+_id", r"\w+_name")
_LAYERS = {
    "polygons": ("Poly|Surf|Unknown|Coll", "give sites to --points"),
    "points": ("Point|Unknown", "give areas to --polygons"),
}
_EDGE_METRES = 1000.0  # a longer edge is cut up, since it curves in another projection
_SIGNATURES = (b"SQLite format 3", b"\x00\x00\x27\x0a", b"PK\x03\x04")  # GeoPackage, shapefile, zipped shapefile


@dataclass(frozen=True, eq=False)
class Areas:
    """Valid shapes in longitude and latitude. Those across the date line run on beyond ±180°."""

    ids: tuple[str, ...]
    shapes: Sequence[shapely.Geometry]


def read_areas(name: str | Path, id_field: str | None = None) -> Areas:
    """The polygons of the file's first layer that has any."""
    return areas_of(*read_layer(name, "polygons"), id_field, Path(name).name)


def read_layer(name: str | Path, what: str) -> tuple[Sequence[shapely.Geometry | None], dict[str, Any], Any]:
    """The shapes, attributes and CRS of the first layer that may hold `what`: points or polygons."""
    kinds, advice = _LAYERS[what]
    import pyogrio
    from pyogrio import errors, raw

    path = Path(name).expanduser()
    try:
        source = _source(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            layers = [n for n, kind in pyogrio.list_layers(source) if re.search(kinds, kind or "")]
            if not layers:
                raise InputError(f"{path.name} holds no {what}; {advice}")
            about, _, shapes, columns = raw.read(source, layers[0], force_2d=True, datetime_as_string=True)
    except OSError as error:
        raise InputError(f"cannot read the {what} in {path}: {error.strerror or error}") from None
    except (errors.DataSourceError, errors.DataLayerError, UnicodeError) as error:
        raise InputError(f"cannot read the {what} in {path}: {error}") from None
    if len(layers) > 1:
        _log.warning("%s has the layers %s; the first is used", path.name, ", ".join(layers))
    fields = dict(zip(about["fields"], columns, strict=True))
    return shapely.from_wkb(shapes, on_invalid="fix"), fields, about["crs"]


def companions(name: str | Path) -> list[str]:
    """The file, and for a shapefile those beside it that belong to it."""
    path = Path(name).expanduser()
    beside = [path.with_suffix(suffix) for suffix in (".dbf", ".shx", ".prj")] if path.suffix == ".shp" else []
    return [str(path), *(str(other) for other in beside if other.exists())]


def areas_of(
    shapes: Sequence[shapely.Geometry | None],
    fields: Mapping[str, Sequence[Any]],
    crs: Any,
    id_field: str | None,
    label: str,
) -> Areas:
    """From shapes in that CRS and their attributes. With no CRS they must be in degrees."""
    if not len(shapes):
        raise InputError(f"{label} holds no polygons")
    ids = _ids(fields, id_field, len(shapes), label)
    own = pyproj.CRS.from_user_input(crs or "EPSG:4326")
    transformer = to_degrees(own, label)
    results = []
    for name, shape in zip(ids, shapes, strict=True):
        parts = [part for part in _polygons(shape) if not part.is_empty]
        if not parts:
            raise InputError(f"{label}: {name!r} is {f'a {shape.geom_type}' if shape else 'empty'}, not a polygon")
        if own.is_projected:
            parts = shapely.segmentize(parts, _EDGE_METRES / own.axis_info[0].unit_conversion_factor)
        parts = shapely.transform(parts, lambda xy: np.stack(transformer.transform(*xy.T), 1))
        if not (np.abs(shapely.get_coordinates(parts)) <= (540, 90.001)).all():
            raise InputError(
                f"{label}: {name!r} lies beyond the Earth in {own.name}; state the file's coordinate system "
                "(a shapefile needs its .prj), and give longitude before latitude"
            )
        results.append(_joined([_unwrapped(part) for part in parts]))
        if not results[-1].area:
            raise InputError(f"{label}: {name!r} has no area")
    return Areas(ids, results)


def to_degrees(crs: pyproj.CRS, label: str) -> pyproj.Transformer:
    """It gives longitude first."""
    try:
        return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"the coordinate system of {label}, {crs.name}, has no place on Earth") from None


def _source(path: Path) -> str:
    """What GDAL is to open."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the .shp, .gpkg or .geojson in it")
    with path.open("rb") as file:
        head = file.read(256)
    if head.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{"):
        return f"GeoJSON:{path.resolve()}"
    if not head.startswith(_SIGNATURES):
        raise InputError(f"{path.name} is not GeoJSON, a GeoPackage or a shapefile; convert it with ogr2ogr")
    return str(path.resolve())


def _ids(fields: Mapping[str, Sequence[Any]], wanted: str | None, count: int, label: str) -> tuple[str, ...]:
    texts = {name: [cell_text(value) for value in values] for name, values in fields.items()}
    if wanted is None:
        usable = [name for name, own in texts.items() if len(set(own) - {""}) == count]
        wanted = next((name for pattern in _ID_FIELDS for name in usable if re.fullmatch(pattern, name.lower())), None)
        if wanted is None:
            if fields:
                _log.warning("the polygons are numbered from 1; --id takes one of %s", ", ".join(fields))
            return tuple(str(number + 1) for number in range(count))
    field = wanted if wanted in fields else next((name for name in fields if name.lower() == wanted.lower()), None)
    if field is None:
        raise InputError(f"{label} has no field {wanted!r} for --id; it has {', '.join(fields) or 'none'}")
    seen: dict[str, int] = {}
    for number, name in enumerate(texts[field], 1):
        if not name:
            raise InputError(f"{label}: polygon {number} has no {field}; choose another field with --id")
        if seen.setdefault(name, number) != number:
            raise InputError(f"{label}: polygons {seen[name]} and {number} have the same {field}, {name!r}")
    return tuple(seen)


def cell_text(value: Any) -> str:
    """An attribute as a table would show it."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.15g}"
    return "" if value is None else str(value).strip()


def _polygons(shape: shapely.Geometry | None) -> list[shapely.Polygon]:
    if isinstance(shape, shapely.Polygon):
        return [shape]
    return [polygon for part in getattr(shape, "geoms", ()) for polygon in _polygons(part)]


def _unwrapped(polygon: shapely.Polygon) -> shapely.Geometry:
    shell, *holes = (_enclosed(shapely.get_coordinates(ring)) for ring in shapely.get_rings(polygon))
    turned = [_moved(hole, turn) for hole in holes for turn in (-360, 0, 360)]
    return shell.difference(shapely.union_all(turned)) if holes else shell


def _enclosed(ring: np.ndarray) -> shapely.Geometry:
    """An edge of over 180° goes the short way round, unless it spans the whole map. A ring round a pole takes it in."""
    steps = np.diff(ring[:, 0])
    jumps = (np.abs(steps) > 180) & (np.abs(np.abs(steps) - 360) > 1e-9)
    lon = ring[:, 0] - 360 * np.r_[0, np.cumsum(np.sign(steps) * jumps)]
    if abs(lon[-1] - lon[0]) > 180 and (np.abs(steps) > 180).sum() > jumps.sum():  # it has a corner on the line
        lon = np.unwrap(ring[:, 0], period=360)
    points = np.stack([lon, ring[:, 1].clip(-90, 90)], 1)
    if abs(lon[-1] - lon[0]) > 180:
        pole = np.copysign(90, ring[:, 1].mean())
        points = np.r_[points, [[lon[-1], pole], [lon[0], pole]]]
    return shapely.make_valid(shapely.Polygon(points), method="structure", keep_collapsed=False)


def _joined(parts: Sequence[shapely.Geometry]) -> shapely.Geometry:
    """As one shape, with each part on that side of the date line which is nearest to the largest."""
    parts = [part for part in parts if not part.is_empty]
    middles = np.array([(part.bounds[0] + part.bounds[2]) / 2 for part in parts])
    if len(parts) < 2:
        return shapely.union_all(parts)
    turns = np.round((middles[np.argmax(shapely.area(parts))] - middles) / 360)
    return shapely.union_all([_moved(part, 360 * turn) for part, turn in zip(parts, turns, strict=True)])


def _moved(shape: shapely.Geometry, degrees: float) -> shapely.Geometry:
    return shapely.transform(shape, lambda xy: xy + np.array([degrees, 0]))
