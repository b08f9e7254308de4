"""Sites from a layer of points, as a GIS keeps them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pyproj
import shapely

from climdown.errors import InputError
from climdown.io.areas import cell_text, read_layer, to_degrees
from climdown.io.sites import Sites, is_coordinate, sites_of


def read_site_layer(name: str | Path) -> Sites:
    """The points of the file's first layer that has any."""
    return sites_at(*read_layer(name, "points"), Path(name).name)


def sites_at(
    shapes: Sequence[shapely.Geometry | None], fields: Mapping[str, Sequence[Any]], crs: Any, label: str
) -> Sites:
    """Ids and elevations are found among the attributes as among a table's columns. Rows count the points from 1."""
    transformer = to_degrees(pyproj.CRS.from_user_input(crs or "EPSG:4326"), label)
    fields = {name: values for name, values in fields.items() if not is_coordinate(name)}
    rows = [(0, ["lat", "lon", *fields])]
    for index, shape in enumerate(shapes):
        if shapely.get_num_coordinates(shape) != 1:
            what = "empty" if shape is None or shape.is_empty else f"a {shape.geom_type}"
            raise InputError(f"{label}, row {index + 1}: it is {what}, not a point; give areas to --polygons")
        lon, lat = transformer.transform(*shapely.get_coordinates(shape)[0])
        rows.append((index + 1, [f"{lat:.9f}", f"{lon:.9f}", *(cell_text(own[index]) for own in fields.values())]))
    return sites_of(rows, label)
