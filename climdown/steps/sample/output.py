"""The empty output of `sample`: a CF timeSeries, with all of the input that does not depend on its grid."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from climdown.dataset import Field
from climdown.engine.plan import placeholder
from climdown.grids.recognition import referenced
from climdown.io.cf import free_name, refined_attributes
from climdown.steps.downscale.output import carried_over
from climdown.steps.sample.places import OverPolygons, Places
from climdown.steps.sample.points import Points
from climdown.steps.sample.sampler import output_dtype
from climdown.variables.quantity import Kind

_OF_THE_GRID = r"GRIB_([NDij]|[Ll][ao]|grid|numberOfP)|CDI_grid|grid_mapping|cell_measures|ancillary_variables"
_OF_THE_WHOLE_GRID = r"geospatial_(l(at|on)_|bounds)|(?!.*time).*resolution$|grid(_label)?$|d[xy]$|source_orography"
_METHODS = {Kind.TOTAL: "sum", Kind.CATEGORY: "mode"}


def empty_series(
    ds: xr.Dataset, fields: Mapping[str, Field], places: Places, points: Points
) -> tuple[xr.Dataset, dict[str, str]]:
    """With the places as the last dimension; and for polygons, the name of each variable's covered share."""
    template, count = carried_over(ds, fields), len(places.ids)
    taken = template.assign(dict.fromkeys(fields, 0))
    dim, label = free_name(taken, "station"), free_name(taken, "id")
    attrs = {"cf_role": "timeseries_id", "long_name": f"name of the {places.word}"}
    described = {label: xr.Variable(dim, np.array(places.ids, object), attrs)}
    for name, (values, own) in places.columns(points).items():
        if np.isfinite(values).any():
            described[free_name(taken, name)] = xr.Variable(dim, values.astype("f8"), own)

    series, shares, covered = {}, {}, {}
    for name, field in fields.items():
        sizes = {**dict(list(field.variable.sizes.items())[:-2]), dim: count}
        given = refined_attributes(field.variable.attrs)
        kept = [other for other in referenced(field.variable, "coordinates") if other in template.variables]
        listed = {"coordinates": " ".join([*kept, *described])}
        own = {str(key): value for key, value in given.items() if not re.match(_OF_THE_GRID, str(key))} | listed
        if isinstance(places, OverPolygons):
            own["ancillary_variables"] = covered[name] = free_name(taken, f"{name}_covered")
            if "area:" not in (methods := own.get("cell_methods", "")):
                own["cell_methods"] = f"{methods} area: {_METHODS.get(field.quantity.kind, 'mean')}".strip()
            words = {"long_name": f"share of the polygon's area that has values of {name}", "units": "1"}
            shares[covered[name]] = xr.Variable(tuple(sizes), placeholder(tuple(sizes.values())), words | listed)
        series[name] = xr.Variable(tuple(sizes), placeholder(tuple(sizes.values()), output_dtype(field)), own)
    template = template.assign(described | series | shares)
    template.attrs = {k: v for k, v in ds.attrs.items() if not re.match(_OF_THE_WHOLE_GRID, str(k).lower())}
    return template.assign_attrs(featureType="timeSeries"), covered
