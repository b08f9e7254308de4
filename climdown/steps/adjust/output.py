"""The output of `adjust`: the model's variables and times at the places of the reference, and its check."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from climdown.arrays import load
from climdown.dataset import Described, Field
from climdown.engine.plan import placeholder
from climdown.errors import InputError
from climdown.grids.recognition import Role, referenced, role_of
from climdown.io.cf import free_name, refined_attributes
from climdown.stations import Stations
from climdown.steps.adjust.blocks import Group, Variable
from climdown.steps.adjust.inputs import Inputs
from climdown.variables.conservation import Residual, Verdict

METHOD_NAME = "quantile delta mapping"
_OUTDATED = ("valid_", "GRIB_", "CDI_grid", "grid_mapping", "cell_measures", "ancillary_variables")
_OF_THE_PLACES = ("featureType", "geospatial_", "nominal_resolution", "grid_label")
_CHECKED_VALUES = 1 << 22


def on_places(data: Described, field: Field) -> tuple[dict[Hashable, xr.Variable], dict[str, str]]:
    """The variables that say where a field lies, as they are stored, and the attributes that point to them."""
    ds, grid = data.ds, field.grid
    if isinstance(grid, Stations) and grid.dim is None:
        own = {n: v.squeeze() for n, v in ds.variables.items() if v.size == 1 and _names_a_place(str(n), v)}
        return {n: v.to_base_variable() for n, v in own.items()}, {"coordinates": " ".join(map(str, own))}
    wanted = *referenced(field.variable, "coordinates"), grid.lat_name, grid.lon_name
    names = [
        str(n)
        for n, v in ds.variables.items()
        if v.dims and set(v.dims) <= set(grid.dims) and n not in data.fields and (v.ndim == 1 or n in wanted)
    ]
    pointers = {"coordinates": " ".join(names)}
    if grid.mapping_name:
        names.append(pointers.setdefault("grid_mapping", grid.mapping_name))
    names += [n for name in names for n in referenced(ds.variables[name], "bounds") if n in ds.variables]
    return {name: ds.variables[name].to_base_variable() for name in names}, pointers


def _names_a_place(name: str, variable: xr.Variable) -> bool:
    return role_of(name, variable) in (Role.LATITUDE, Role.LONGITUDE) or "cf_role" in variable.attrs


def empty_output(inputs: Inputs, groups: Sequence[Group], on_model: bool, reference: str) -> xr.Dataset:
    """With a placeholder for each variable of the groups. `reference` names that in their attributes."""
    data = inputs.scenario
    old = {dim for f in data.fields.values() for dim in f.grid.dims}
    tied = {n for n, v in data.ds.variables.items() if old & set(v.dims)} | set(data.fields)
    tied |= {n for f in data.fields.values() for n in on_places(data, f)[0] if n not in f.variable.dims[:-2]}
    template = data.ds.drop_vars(tied)
    times: dict[Hashable, np.ndarray] = {}
    for group in groups:
        name, variable = next(iter(group.variables.items()))
        dim, steps = data.fields[name].variable.dims[0], variable.readers[2].steps[group.written]
        if not np.array_equal(times.setdefault(dim, steps), steps):
            raise InputError("the variables were observed in different seasons; adjust them one by one with --var")
    template = template.isel(times, missing_dims="ignore")

    for group in groups:
        for name, variable in group.variables.items():
            observed, _, own = inputs.fields(name)
            places, pointers = on_places(*((data, own) if on_model else (inputs.reference, observed)))
            template = template.assign(_beside(places, template, group.places.dims))
            attrs = {
                k: v for k, v in refined_attributes(own.variable.attrs).items() if not str(k).startswith(_OUTDATED)
            }
            listed = [n for n in referenced(own.variable, "coordinates") if n not in tied]
            attrs |= pointers | {"coordinates": " ".join([*listed, pointers["coordinates"]])}
            shape = len(group.written), *group.layers.values(), *group.places.shape
            dims = own.variable.dims[0], *group.layers, *group.places.dims
            template[name] = xr.Variable(dims, placeholder(shape), attrs | _provenance(variable, group, reference))
    if not on_model:
        template.attrs = {k: v for k, v in template.attrs.items() if not str(k).startswith(_OF_THE_PLACES)}
        if isinstance(groups[0].places, Stations):
            template.attrs["featureType"] = "timeSeries"
    return template


def _beside(places: Mapping[Hashable, xr.Variable], template: xr.Dataset, dims: Sequence[str]) -> dict[Hashable, Any]:
    """Both inputs may have a dimension of vertices, of one name and two lengths."""
    renamed = {
        dim: free_name(template, str(dim), size)
        for variable in places.values()
        for dim, size in variable.sizes.items()
        if dim not in dims and template.sizes.get(dim, size) != size
    }
    return {
        name: xr.Variable([renamed.get(dim, dim) for dim in v.dims], load(v), v.attrs, v.encoding)
        for name, v in places.items()
        if name not in template.dims or v.ndim
    }


def _provenance(variable: Variable, group: Group, reference: str) -> dict[str, str]:
    return {
        "bias_adjustment": f"{METHOD_NAME}, {variable.method.form}",
        "bias_adjustment_reference": f"{variable.reference_name} of {reference}",
        "bias_adjustment_years": group.periods.reference.span(),
    }


def promises(groups: Sequence[Group]) -> dict[str, Any]:
    """What an output records for `verify`: each variable's bounds, and the variables that keep an order."""
    methods = {name: v.method for group in groups for name, v in group.variables.items()}
    return {
        "bounds": {n: [b if np.isfinite(b) else None for b in (m.lower, m.upper)] for n, m in methods.items()},
        "order": [list(pair) for group in groups for pair in group.held],
    }


def verify(output: xr.Dataset, options: Mapping[str, Any]) -> list[Verdict]:
    """Hold an output to its `promises`. Adjusting conserves nothing of its input."""
    verdicts = []
    for name, (lower, upper) in options["bounds"].items():
        if name not in output.variables:
            verdicts.append(Verdict(name, "", Residual(), ("it is not in the output",)))
            continue
        variable, faults = output.variables[name], set()
        order = [
            (anchor, sign)
            for own, anchor, sign in options["order"]
            if own == name and anchor in output and output[anchor].attrs.get("units") == variable.attrs.get("units")
        ]
        rounding = sum(abs(output[n].encoding.get("scale_factor", 0)) for n in (name, *(a for a, _ in order)))
        length = max(_CHECKED_VALUES * len(variable) // variable.size, 1)
        for start in range(0, len(variable), length):
            values = load(variable[start : start + length])
            low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
            if np.isinf(values).any() or (values < low - rounding).any() or (values > high + rounding).any():
                faults.add("it is out of bounds")
            for anchor, sign in order:
                if (sign * (values - load(output.variables[anchor][start : start + length])) < -rounding).any():
                    faults.add(f"it crosses {anchor}")
        verdicts.append(
            Verdict(name, "within its bounds" + ", and in order" * bool(order), Residual(), tuple(sorted(faults)))
        )
    return verdicts
