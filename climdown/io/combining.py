"""Putting files, groups and GRIB hypercubes together in one flat dataset."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from climdown.arrays import joined
from climdown.errors import InputError
from climdown.grids.recognition import bounds_names, referenced, role_of, text
from climdown.variables.calendars import TimeUnits, time_name

Labelled = tuple[str, xr.Dataset]
_LARGEST_COMPARED = 1 << 24  # values; larger variables of one name are taken to differ, unread
REFERENCES = ("coordinates", "bounds", "climatology", "grid_mapping", "ancillary_variables", "formula_terms")


def combine(files: Sequence[Labelled]) -> xr.Dataset:
    """Files with the same variables follow each other in time; others are set side by side."""
    series: defaultdict[frozenset[Hashable], list[Labelled]] = defaultdict(list)
    for label, ds in sorted(files, key=lambda file: -len(_fields(file[1]))):  # the fullest keeps its names
        series[frozenset(_fields(ds))].append((label, ds))
    for (first, some), (second, others) in itertools.combinations(series.items(), 2):
        if shared := [
            name for name in first & second if not _same(some[0][1].variables[name], others[0][1].variables[name])
        ]:
            raise InputError(
                f"{some[0][0]} and {others[0][0]} both hold {shared[0]}, but not the same other variables; "
                "refine them separately, or give an output folder"
            )
    return side_by_side([("", parts[0][1] if len(parts) == 1 else _in_time(parts)) for parts in series.values()])


def side_by_side(parts: Sequence[Labelled]) -> xr.Dataset:
    """One dataset, in which a name that means different things in two parts gets a suffix in the later one."""
    if len(parts) == 1:
        return parts[0][1]
    variables: dict[Hashable, xr.Variable] = {}
    sizes: dict[Hashable, int] = {}
    attrs: dict[Hashable, object] = {}
    for label, ds in parts:
        for name in sorted({*ds.dims, *ds.variables}, key=lambda n: (n not in ds.dims, str(n))):
            tags = itertools.chain(
                [re.sub(r"\W", "_", label)] if label and name in _fields(ds) else [], itertools.count(2)
            )
            for new in itertools.chain([str(name)], (f"{name}_{tag}" for tag in tags)):
                if (new == name or new not in ds.variables) and _fits(ds, name, new, variables, sizes):
                    break
            ds = renamed(ds, {str(name): new}) if new != name else ds
        variables = {**variables, **{n: v for n, v in ds.variables.items() if n not in variables}}
        sizes, attrs = sizes | dict(ds.sizes), dict(ds.attrs) | attrs
    return xr.Dataset(variables, attrs=attrs)


def renamed(ds: xr.Dataset, names: Mapping[str, str]) -> xr.Dataset:
    """`ds.rename`, also in the attributes that point to variables."""
    ds = ds.rename(names).copy()
    for variable in ds.variables.values():
        for key in REFERENCES:
            if key in variable.attrs:
                variable.attrs[key] = " ".join(names.get(word, word) for word in text(variable, key).split())
    return ds


def _fits(
    ds: xr.Dataset,
    name: Hashable,
    new: str,
    variables: Mapping[Hashable, xr.Variable],
    sizes: Mapping[Hashable, int],
) -> bool:
    if name in ds.dims and sizes.get(new, ds.sizes[name]) != ds.sizes[name]:
        return False
    if new not in variables:
        return name not in ds.variables or new not in sizes
    if name not in ds.variables:
        return False
    mine = ds.rename({name: new}).variables[new] if new != name else ds.variables[name]
    return _same(mine, variables[new])


def _same(a: xr.Variable, b: xr.Variable) -> bool:
    if a.sizes != b.sizes or text(a, "units") != text(b, "units"):
        return False
    if a.ndim == 0 and "grid_mapping_name" in a.attrs:
        return str(a.attrs) == str(b.attrs)
    return (a.ndim <= 2 or a.size <= _LARGEST_COMPARED) and bool(a.equals(b))


def _fields(ds: xr.Dataset) -> list[Hashable]:
    auxiliary = bounds_names(ds).union(*(referenced(v, "coordinates") for v in ds.variables.values()))
    return [
        n for n, v in ds.data_vars.variables.items() if v.ndim >= 2 and n not in auxiliary and not role_of(str(n), v)
    ]


def _in_time(files: Sequence[Labelled]) -> xr.Dataset:
    head_label, head = files[0]
    name = time_name(head)
    if name is None or any(name not in ds.variables for _, ds in files):
        raise InputError(
            f"{head_label} and {files[1][0]} hold the same variables but no times to join them by; "
            "give an output folder to refine each on its own"
        )
    dim = next((ds[name].dims[0] for _, ds in files if ds[name].ndim), name)
    files = [(label, _in_units_of(ds, head, label)) for label, ds in files]
    files.sort(key=lambda item: float(item[1][name].min()))
    for (before, earlier), (after, later) in itertools.pairwise(files):
        if later[name].min() <= earlier[name].max():
            raise InputError(f"{before} and {after} overlap in time; leave one out, or give an output folder")

    variables, stepwise = {}, {*_fields(head), *referenced(head.variables[name], "bounds"), name}
    for key, variable in head.variables.items():
        parts = [ds.variables.get(key, variable) for _, ds in files]
        across = [{d: n for d, n in part.sizes.items() if d != dim} for part in parts]
        odd = next(
            (i for i, p in enumerate(parts) if across[i] != across[0] or text(p, "units") != text(variable, "units")),
            None,
        )
        varies = any(dim in part.dims for part in parts) or (key in stepwise and not head[name].ndim)
        if odd is None and not varies:
            odd = next((i for i, part in enumerate(parts) if variable.ndim <= 2 and not _close(part, variable)), None)
            varies, odd = (True, None) if odd is not None and not variable.ndim else (False, odd)
        if odd is not None:
            raise InputError(
                f"{key} differs between {head_label} and {files[odd][0]} in shape, units or values, "
                "so they are not one series; give an output folder to refine each on its own"
            )
        variables[key] = joined(parts, dim) if varies else variable
    return xr.Dataset(variables, attrs=files[0][1].attrs)


def _close(a: xr.Variable, b: xr.Variable) -> bool:
    if a.dtype.kind == "f" and b.dtype.kind == "f":
        return bool(np.allclose(a.values, b.values, rtol=1e-6, atol=0, equal_nan=True))
    return a.dtype.kind in "SUO" or bool(a.equals(b))


def _in_units_of(ds: xr.Dataset, head: xr.Dataset, label: str) -> xr.Dataset:
    """`ds` with its times counted as `head` counts them."""
    ds = ds.copy()
    for name, variable in list(ds.variables.items()):
        own, wanted = TimeUnits.of(variable), TimeUnits.of(head.variables.get(name, variable))
        if own is None or wanted is None or own == wanted:
            continue
        if own.calendar != wanted.calendar and {own.calendar, wanted.calendar} != {
            "standard",
            "proleptic_gregorian",
        }:
            raise InputError(
                f"{label} has the {own.calendar} calendar and another input {wanted.calendar}; refine them separately"
            )
        for key in (name, *(n for n in referenced(variable, "bounds") if n in ds.variables)):
            old = ds.variables[key]
            attrs = old.attrs | ({"units": wanted.text} if "units" in old.attrs else {})
            ds[key] = xr.Variable(old.dims, wanted.numbers(own.seconds(old.values)), attrs)
    return ds
