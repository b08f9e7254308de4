"""Putting files, groups and GRIB hypercubes together in one flat dataset."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from climdown.arrays import joined
from climdown.errors import InputError
from climdown.grids.recognition import referenced, role_of, text
from climdown.io.tidying import field_names
from climdown.variables.calendars import TimeUnits, time_name
from climdown.variables.producers import LENGTH
from climdown.variables.timeaxis import written_dates

Labelled = tuple[str, xr.Dataset]
_LARGEST_COMPARED = 1 << 24  # values; larger variables of one name are taken to differ, unread
REFERENCES = ("coordinates", "bounds", "climatology", "grid_mapping", "ancillary_variables", "formula_terms", LENGTH)


def combine(files: Sequence[Labelled]) -> xr.Dataset:
    """Files with the same variables follow each other in time; others are set side by side."""
    series: defaultdict[frozenset[Hashable], list[Labelled]] = defaultdict(list)
    named = [(frozenset(field_names(ds)), (label, ds)) for label, ds in _without_late_starters(files)]
    for names, file in sorted(named, key=lambda item: -len(item[0])):  # the fullest keeps its names
        series[names].append(file)
    holders: dict[Hashable, Labelled] = {}
    for names, ((label, ds), *_) in series.items():
        for name in sorted(names, key=str):
            first, other = holders.setdefault(name, (label, ds))
            if other is not ds and not _same(other.variables[name], ds.variables[name]):
                raise InputError(
                    f"{first} and {label} both hold {name}, but not the same other variables; "
                    "refine them separately, or give an output folder"
                )
    return side_by_side([("", parts[0][1] if len(parts) == 1 else _in_time(parts)) for parts in series.values()])


def _without_late_starters(files: Sequence[Labelled]) -> list[Labelled]:
    """A forecast's first file has no sums or means yet. So those are set apart, as a series of their own."""
    names = [set(field_names(ds)) for _, ds in files]
    common, result = set.intersection(*names), []
    late = [own - common for own in names]
    statistics = all(LENGTH in ds.variables[n].attrs for (_, ds), own in zip(files, late, strict=True) for n in own)
    if not (common and statistics and any(late) and not all(late)):
        return list(files)
    for (label, ds), own in zip(files, late, strict=True):
        result += [(label, _only(ds, common))] + [(label, _only(ds, own))] * bool(own)
    return result


def _only(ds: xr.Dataset, names: Collection[Hashable]) -> xr.Dataset:
    others = [name for name in field_names(ds) if name not in names]
    return ds.drop_vars([*others, *(n for name in others for n in referenced(ds.variables[name], LENGTH))])


def side_by_side(parts: Sequence[Labelled]) -> xr.Dataset:
    """One dataset, in which a name that means different things in two parts gets a suffix in the later one."""
    if len(parts) == 1:
        return parts[0][1]
    variables: dict[Hashable, xr.Variable] = {}
    sizes: dict[Hashable, int] = {}
    attrs: dict[Hashable, object] = {}
    for label, ds in parts:
        fields, places = set(field_names(ds)), _places(ds)
        for name in sorted({*ds.dims, *ds.variables}, key=lambda n: (n not in ds.dims, str(n))):
            tags = itertools.chain([re.sub(r"\W", "_", label)] if label and name in fields else [], itertools.count(2))
            for new in itertools.chain([str(name)], (f"{name}_{tag}" for tag in tags)):
                if (new == name or new not in ds.variables) and _fits(ds, name, new, variables, sizes, name in places):
                    break
            ds = renamed(ds, {str(name): new}) if new != name else ds
        variables.update({n: v for n, v in ds.variables.items() if n not in variables})
        sizes.update(ds.sizes)
        attrs = dict(ds.attrs) | attrs
    return xr.Dataset(variables, attrs=attrs)


def renamed(ds: xr.Dataset, names: Mapping[str, str]) -> xr.Dataset:
    """`ds.rename`, also in the attributes that point to variables."""
    ds = ds.rename(names).copy()
    for variable in ds.variables.values():
        for key in REFERENCES:
            if key in variable.attrs:
                variable.attrs[key] = re.sub(r"[^\s:]+", lambda word: names.get(word[0], word[0]), text(variable, key))
    return ds


def _fits(
    ds: xr.Dataset,
    name: Hashable,
    new: str,
    variables: Mapping[Hashable, xr.Variable],
    sizes: Mapping[Hashable, int],
    place: bool,
) -> bool:
    if name in ds.dims and sizes.get(new, ds.sizes[name]) != ds.sizes[name]:
        return False
    if new not in variables:
        return name not in ds.variables or new not in sizes
    if name not in ds.variables:
        return False
    mine = ds.rename({name: new}).variables[new] if new != name else ds.variables[name]
    return _same(mine, variables[new], place)


def _same(a: xr.Variable, b: xr.Variable, place: bool = False) -> bool:
    if a.sizes != b.sizes or text(a, "units") != text(b, "units"):
        return False
    if a.ndim == 0 and "grid_mapping_name" in a.attrs:
        return str(a.attrs) == str(b.attrs)
    return (a.ndim <= 2 or a.size <= _LARGEST_COMPARED) and (_same_places(a, b) if place else bool(a.equals(b)))


def _in_time(files: Sequence[Labelled]) -> xr.Dataset:
    head_label, head = files[0]
    counted = time_name(head)
    name = counted or next((str(n) for n, v in head.variables.items() if _dates(str(n), v) is not None), None)
    if name is None or any(name not in ds.variables for _, ds in files):
        raise InputError(
            f"{head_label} and {files[1][0]} hold the same variables but no times to join them by; "
            "give an output folder to refine each on its own"
        )
    dim = next((ds.variables[name].dims[0] for _, ds in files if ds.variables[name].ndim), name)
    files = [(label, _in_units_of(ds, head, label)) for label, ds in files]
    times = [ds.variables[name].values if counted else _dates(name, ds.variables[name]) for _, ds in files]
    spans = [(np.min(own), np.max(own)) for own in times if own is not None]
    if len(spans) < len(files):
        raise InputError(f"{name} holds dates in {head_label} but not in all other files, so they cannot be joined")
    order = sorted(range(len(files)), key=spans.__getitem__)
    for earlier, later in itertools.pairwise(order):
        if spans[later][0] <= spans[earlier][1]:
            raise InputError(
                f"{files[earlier][0]} and {files[later][0]} overlap in time; leave one out, or give an output folder"
            )
    files, places = [files[i] for i in order], _places(head)

    variables, stepwise = {}, {*field_names(head), *referenced(head.variables[name], "bounds", "climatology"), name}
    for key, variable in head.variables.items():
        parts = [ds.variables.get(key, variable) for _, ds in files]
        across = [{d: n for d, n in part.sizes.items() if d != dim} for part in parts]
        odd = next(
            (i for i, p in enumerate(parts) if across[i] != across[0] or text(p, "units") != text(variable, "units")),
            None,
        )
        varies = any(dim in part.dims for part in parts) or (key in stepwise and not head[name].ndim)
        if odd is None and not varies:
            alike = _same_places if key in places else _close
            odd = next((i for i, part in enumerate(parts) if variable.ndim <= 2 and not alike(part, variable)), None)
            varies, odd = (True, None) if odd is not None and not variable.ndim else (False, odd)
        if odd is not None:
            raise InputError(
                f"{key} differs between {head_label} and {files[odd][0]} in shape, units or values, "
                "so they are not one series; give an output folder to refine each on its own"
            )
        variables[key] = joined(parts, dim) if varies else variable
    return xr.Dataset(variables, attrs=files[0][1].attrs)


def _dates(name: str, variable: xr.Variable) -> np.ndarray | None:
    return written_dates(name, variable) if variable.ndim <= 1 else None


def _places(ds: xr.Dataset) -> set[Hashable]:
    """The horizontal coordinates and their bounds."""
    own = {name: v for name, v in ds.variables.items() if role_of(str(name), v)}
    return {*own, *(bounds for v in own.values() for bounds in referenced(v, "bounds"))}


def _same_places(a: xr.Variable, b: xr.Variable) -> bool:
    """To within float32's rounding, or that to five decimals: a metre or so."""
    if a.dtype.kind not in "fiu" or b.dtype.kind not in "fiu":
        return bool(a.equals(b))
    first, second = a.values.astype("f8"), b.transpose(*a.dims).values.astype("f8")
    slack = 1e-5 + 2.4e-7 * np.nanmax(np.abs(first), initial=0)
    return bool(np.allclose(first, second, rtol=1e-6, atol=slack, equal_nan=True))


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
        for key in (name, *(n for n in referenced(variable, "bounds", "climatology") if n in ds.variables)):
            old = ds.variables[key]
            attrs = old.attrs | ({"units": wanted.text} if "units" in old.attrs else {})
            ds[key] = xr.Variable(old.dims, wanted.numbers(own.seconds(old.values)), attrs)
    return ds
