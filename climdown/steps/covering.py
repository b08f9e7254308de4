"""Saying what values cover in time: to the user where it was assumed, and in a dataset for whatever reads it next."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from climdown.dataset import Described, Field
from climdown.grids.recognition import referenced, text
from climdown.io.cf import free_name
from climdown.variables.calendars import HOUR
from climdown.variables.cell_methods import with_timing
from climdown.variables.producers import LENGTH, interval_lengths
from climdown.variables.quantity import Timing, of_space
from climdown.variables.timeaxis import TimeAxis

_log = logging.getLogger(__name__)


class Covering(NamedTuple):
    """What a variable's values are over their `intervals`, which are None if the file's bounds or stamps tell them."""

    axis: TimeAxis
    timing: Timing
    intervals: np.ndarray | None = None


def report_doubts(fields: Iterable[Field]) -> None:
    """Warn of what was assumed of their times."""
    for doubt in doubts_of(fields):
        _log.warning("%s", doubt)


def doubts_of(fields: Iterable[Field]) -> Iterator[str]:
    """What was assumed of their times, once for all fields of which the same was."""
    alike = defaultdict(list)
    for field in fields:
        if field.time is not None and field.sampling.doubt:
            alike[field.sampling.doubt].append(field.name)
    for doubt, names in alike.items():
        listed = ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)
        yield doubt.replace("{name}", listed, 1).replace("{name}", names[0])


def stated(data: Described) -> Described:
    """With what a later step could no longer tell written into the attributes.

    That is what `--kind` said of time, running totals, GRIB's intervals, and days that were placed by their grid.
    """
    if data.revision == 1 or not any(map(_needs_stating, data.fields.values())):
        return data
    whole = data.cut_in_time().select(bbox=None)
    fields = {name: field for name, field in whole.fields.items() if _needs_stating(field)}
    report_doubts(fields.values())
    coverings = {n: Covering(f.time, f.sampling.timing, f.sampling.intervals) for n, f in fields.items() if f.time}
    return restated(whole, {}, coverings).select(bbox=data.selection.bbox)


def _needs_stating(field: Field) -> bool:
    if field.time is None:
        return False
    sampling, forced = field.sampling, len(of_space(field.kinds)) < len(field.kinds)
    unbounded = sampling.timing is Timing.RUNNING_TOTAL and not _same(sampling.intervals, field.time.bounds)
    return forced or unbounded or sampling.by_grid or LENGTH in field.variable.attrs


def restated(data: Described, variables: Mapping[str, xr.Variable], coverings: Mapping[str, Covering]) -> Described:
    """With those `variables` in its source, which says what they cover. Its selection cuts neither time nor space."""
    others = {n: Covering(f.time, f.sampling.timing, f.sampling.intervals) for n, f in data.fields.items() if f.time}
    kinds = {name: of_space(words) if name in coverings else words for name, words in data.selection.kinds.items()}
    return replace(
        data,
        source=with_coverings(data.source.assign(variables), coverings, others),
        selection=replace(data.selection, kinds=kinds),
        known=data.quantities,
    )


def with_coverings(ds: xr.Dataset, coverings: Mapping[str, Covering], others: Mapping[str, Covering]) -> xr.Dataset:
    """`ds`, saying what those variables cover, so that it is read back so. `others` are its other fields in time.

    Intervals become the bounds of their axis where all its variables agree, and else a coordinate of their lengths.
    """
    ds, added, outdated = ds.copy(), {}, []
    every = {**others, **coverings}
    for dim in {own.axis.dim for own in coverings.values()}:
        axis = next(own.axis for own in coverings.values() if own.axis.dim == dim)
        covering = [own for own in every.values() if own.axis.dim == dim and own.timing is not Timing.INSTANT]
        first = covering[0].intervals if covering else None
        shared = first is not None and axis.climatology is None and "since" in text(ds.variables[axis.name], "units")
        shared = shared and all(
            own.timing is not Timing.RUNNING_TOTAL and _same(own.intervals, first) for own in covering
        )
        shared = shared and first is not None and bool((first[1:, 0] >= first[:-1, 1] - 1).all())
        if shared and first is not None and not _same(axis.bounds, first):
            times = ds.variables[axis.name]
            bounds = times.attrs["bounds"] = text(times, "bounds") or free_name(ds, f"{axis.name}_bnds")
            added[bounds] = xr.Variable((dim, free_name(ds, "bnds", 2)), axis.units.numbers(first))
        for name, own in every.items():
            if own.axis.dim != dim or not (name in coverings or (shared and axis.bounds is None)):
                continue
            attrs = ds.variables[name].attrs
            methods = with_timing(str(attrs.pop("cell_methods", "")), dim, (dim, axis.name), own.timing)
            attrs |= {"cell_methods": methods} if methods else {}
            old = attrs.pop(LENGTH, None)
            listed = [word for word in referenced(ds.variables[name], "coordinates") if word != old]
            if not shared and own.intervals is not None and (own.intervals[:, 1] == axis.seconds).all():
                attrs[LENGTH] = old or free_name(ds, f"{name}_interval")
                added[attrs[LENGTH]] = interval_lengths(name, dim, np.diff(own.intervals)[:, 0] / HOUR)
                listed.append(attrs[LENGTH])
            elif old:
                outdated.append(old)
            ds.variables[name].attrs = attrs | ({"coordinates": " ".join(listed)} if listed or old else {})
    return ds.drop_vars(outdated, errors="ignore").assign(added)


def _same(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    return a is not None and b is not None and np.array_equal(a, b)
