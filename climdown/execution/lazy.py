"""The Python interface's two ends: a user's dataset in, and a plan out as dask arrays."""

from __future__ import annotations

import itertools
import uuid
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import dask.array
import numpy as np
import xarray as xr

from climdown.errors import InputError
from climdown.execution.labels import with_labels, without_labels
from climdown.execution.plan import Block, Plan, Producer
from climdown.grids.recognition import referenced
from climdown.io.lazy import Region
from climdown.io.tidying import tidy
from climdown.variables.calendars import TimeUnits

Data = TypeVar("Data", xr.Dataset, xr.DataArray)
_UNNAMED = "unnamed field"


def apply_lazily(data: Data, make_plan: Callable[[xr.Dataset], Plan], call: str) -> Data:
    """The result has the type, the order of dimensions and the kind of times that `data` has."""
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise InputError(f"expected an xarray Dataset or DataArray, not {type(data).__name__}")
    labelled = data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or _UNNAMED)
    given = without_labels(labelled)
    plan = make_plan(as_stored(given))
    result = plan.described(call)
    for producer in plan.producers:
        for name, array in _arrays(plan, producer).items():
            result[name] = result.variables[name].copy(data=array)
            order = given[name].dims if name in given.data_vars else ()
            if set(order) == set(result[name].dims):
                result[name] = result.variables[name].transpose(*order)
    raw_times = any(TimeUnits.of(variable) for variable in given.variables.values())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = xr.decode_cf(
            result,
            mask_and_scale=False,
            concat_characters=False,
            decode_times=not raw_times and xr.coders.CFDatetimeCoder(use_cftime=_has_cftime(given) or None),
            decode_timedelta={str(n): n in given.variables and given[n].dtype.kind == "m" for n in result.variables},
        )
    result = with_labels(result.set_coords([name for name in given.coords if name in result]), labelled)
    if isinstance(data, xr.Dataset):
        return result
    array = result[data.name or _UNNAMED].assign_attrs(
        {k: v for k, v in result.attrs.items() if k.startswith("climdown_")}
    )
    array.name = data.name
    return array


def as_stored(ds: xr.Dataset) -> xr.Dataset:
    """A decoded dataset in the form that `io.reading` gives for a file."""
    auxiliary = [name for name in ds.coords if name not in ds.dims]
    ds = ds.reset_coords().copy()
    for name, variable in ds.variables.items():
        for key in ("bounds", "grid_mapping", "cell_measures", "formula_terms"):
            if key in variable.encoding:
                variable.attrs[key] = variable.encoding[key]
        if name in ds.data_vars and name not in auxiliary and variable.ndim >= 2:
            own = variable.encoding.get("coordinates", "") or ""
            spanned = [str(n) for n in auxiliary if set(ds[n].dims) <= set(variable.dims)]
            mappings = [n for n in spanned if {"grid_mapping_name", "crs_wkt"} & set(ds[n].attrs)]
            if mappings:
                variable.attrs.setdefault("grid_mapping", mappings[0])
            names = [*own.split(), *(n for n in spanned if n not in mappings)]
            variable.attrs.setdefault("coordinates", " ".join(dict.fromkeys(names)))
    parents = {bounds: name for name, v in ds.variables.items() for bounds in referenced(v, "bounds")}
    for name in sorted(ds.variables, key=lambda n: n in parents):
        variable = ds.variables[name]
        if variable.dtype.kind in "mM" or _has_cftime(variable):
            variable = variable.compute().to_base_variable()
            source = ds.variables[parents[name]].attrs if name in parents else variable.encoding
            variable.encoding = {key: source[key] for key in ("units", "calendar") if key in source} | {"dtype": "f8"}
            variable.attrs.pop("units", None)  # `idxmax` and the like leave those of the field that they came from
            ds[name] = xr.conventions.encode_cf_variable(variable)
    return tidy(
        xr.decode_cf(ds, decode_times=False, decode_timedelta=False, decode_coords=False) if _is_packed(ds) else ds
    )


def _is_packed(ds: xr.Dataset) -> bool:
    return any(
        {"scale_factor", "_FillValue", "missing_value"} & set(v.attrs) for v in ds.variables.values() if v.ndim >= 2
    )


def _has_cftime(data: xr.Dataset | xr.Variable) -> bool:
    variables = data.variables.values() if isinstance(data, xr.Dataset) else [data]
    return any(v.dtype == object and v.size and hasattr(v[(0,) * v.ndim].values.item(), "calendar") for v in variables)


def _arrays(plan: Plan, producer: Producer) -> dict[str, Any]:
    shape, token = plan.template[producer.names[0]].shape, uuid.uuid4().hex
    chunks = dask.array.core.normalize_chunks(producer.chunks, shape)
    places = list(itertools.product(*(range(len(sizes)) for sizes in chunks)))
    graph: dict[object, object] = {f"job-{token}": producer}
    for place, region in zip(places, producer.regions(shape), strict=True):
        graph[f"block-{token}", *place] = (_compute, f"job-{token}", _Literal(region))
    arrays = {}
    for name in producer.names:
        picks = {
            (f"{name}-{token}", *producer.part(name, place)): (
                _pick,
                (f"block-{token}", *place),
                _Literal(name),
            )
            for place in places
        }
        arrays[name] = dask.array.Array(
            graph | picks, f"{name}-{token}", producer.part(name, chunks), plan.template[name].dtype
        )
    return arrays


class _Literal:
    """Keeps dask from taking a value for a key."""

    def __init__(self, value: Region | str) -> None:
        self.value = value


def _compute(producer: Producer, region: _Literal) -> Block:
    assert isinstance(region.value, tuple)
    return producer.compute(region.value)


def _pick(block: Block, name: _Literal) -> np.ndarray:
    return block.values[str(name.value)]
