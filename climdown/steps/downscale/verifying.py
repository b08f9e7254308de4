"""Recomputing from an output and its input what `downscale` promises."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from climdown.arrays import load
from climdown.dataset import Described, Field
from climdown.errors import InputError
from climdown.grids.detection import find_grids
from climdown.grids.grid import Grid, shares, unit_vectors
from climdown.grids.targets import Target, resolve_targets
from climdown.grids.tiles import split_cells
from climdown.steps.downscale.operators import error_of
from climdown.steps.downscale.remapped import Remapping
from climdown.variables.conservation import Residual, Verdict, judge, out_of_bounds
from climdown.variables.quantity import Kind

_CELLS_AT_ONCE = 1 << 21
Finding = tuple[Residual, bool, bool]  # with whether the mask differs, and whether a bound is broken


def verify(output: xr.Dataset, data: Described, options: Mapping[str, Any]) -> list[Verdict]:
    """A verdict on each field of `data`. `options` are those that the output records."""
    fields = data.fields
    if stride := options.get("time_factor"):  # the steps between have nothing to be held against
        output = output.isel(
            {f.time.dim: slice(None, None, stride) for f in fields.values() if f.time}, missing_dims="ignore"
        )
    grids = find_grids(output)
    if not set(fields) & set(grids):
        raise InputError(
            f"the output holds {', '.join(grids)} and the input {', '.join(fields)}; is that the right input?"
        )
    like = next(iter(grids.values())) if options["like"] else None
    targets = resolve_targets((f.grid for f in fields.values()), options["factor"], options["resolution"], like)
    verdicts = []
    for name, field in fields.items():
        target, variable = targets[field.grid], output.variables.get(name)
        leading = dict(list(field.variable.sizes.items())[:-2])
        if variable is None or name not in grids:
            verdicts.append(Verdict(name, "", Residual(), ("it is not in the output",)))
        elif not _same_cells(grids[name], target.grid) or any(variable.sizes.get(d) != n for d, n in leading.items()):
            verdicts.append(
                Verdict(name, "", Residual(), ("its grid or its other dimensions do not follow from this input",))
            )
        else:
            variable = variable.transpose(..., *leading, *grids[name].dims)
            findings = list((_nested if target.nests else _remapped)(field, variable, target))
            faults = ["its missing cells are not the input's"] * any(f[1] for f in findings)
            faults += ["it leaves its bounds"] * any(f[2] for f in findings)
            verdicts.append(
                judge(
                    name,
                    variable,
                    sum((f[0] for f in findings), Residual()),
                    faults,
                    target.nests,
                    math.prod(target.factor) if field.quantity.kind is Kind.TOTAL else 1,
                )
            )
    return verdicts


def _same_cells(a: Grid, b: Grid) -> bool:
    if a.shape != b.shape or (a.placement is None) != (b.placement is None):
        return False
    if a.placement is None:
        return a.y.name is None or bool(np.allclose(a.y.centres, b.y.centres) and np.allclose(a.x.centres, b.x.centres))
    cells = [np.linspace(0, size - 1, 50).astype(int) for size in a.shape]
    first, second = (unit_vectors(*grid.lat_lon(*cells)) for grid in (a, b))
    return bool(np.allclose(first, second, atol=1e-6, equal_nan=True))


def _layers(field: Field, variable: xr.Variable, at_once: int) -> Iterator[tuple[xr.Variable, xr.Variable]]:
    """Matching parts of the input and the output, a few steps of the first dimension at a time."""
    members = variable.shape[: variable.ndim - field.variable.ndim]
    steps = field.variable.shape[0] if field.variable.ndim > 2 else 1
    for member in np.ndindex(members):
        for start in range(0, steps, at_once):
            for inner in np.ndindex(field.variable.shape[1:-2]):
                key = (slice(start, start + at_once), *inner) if field.variable.ndim > 2 else ()
                yield field.variable[key], variable[(*member, *key)]


def _nested(field: Field, variable: xr.Variable, target: Target) -> Iterator[Finding]:
    fine, (down, along) = field.grid.split(target.factor), target.factor
    rows, columns = field.grid.shape
    band = max(_CELLS_AT_ONCE // (columns * down * along), 1)
    for top in range(0, rows, band):
        cells = slice(top, min(top + band, rows))
        share = shares(fine, target.factor, cells, slice(0, columns))
        first, last = max(top * down, fine.real_rows.start), min(cells.stop * down, fine.real_rows.stop)
        for given, made in _layers(field, variable, max(band // rows, 1)):
            coarse = load(given[..., cells, :]).astype("f8").reshape(-1, cells.stop - top, columns, 1)
            values = load(made[..., first - fine.real_rows.start : last - fine.real_rows.start, :]).astype("f8")
            beyond_poles = (0, 0), (first - top * down, cells.stop * down - last), (0, 0)
            values = split_cells(
                np.pad(values.reshape(len(coarse), last - first, -1), beyond_poles, "edge"), target.factor
            )
            residual = Residual.of(error_of(values, coarse, share, field.quantity), coarse[..., 0])
            yield (
                residual,
                bool((np.isfinite(values) != np.isfinite(coarse)).any()),
                out_of_bounds(values, coarse, field.quantity),
            )


def _remapped(field: Field, variable: xr.Variable, target: Target) -> Iterator[Finding]:
    remapping = Remapping(field.grid, target)
    for given, made in _layers(field, variable, max(_CELLS_AT_ONCE // math.prod(target.grid.shape), 1)):
        layers = load(given[..., target.rows, target.columns]).astype("f8").reshape(-1, *remapping.window.shape)
        for coarse, values in zip(layers, load(made).reshape(-1, *target.grid.shape), strict=True):
            mask_differs = bool((np.isfinite(values) != np.isfinite(remapping.copied(coarse))).any())
            yield (
                remapping.residual(values, coarse, field.quantity),
                mask_differs,
                out_of_bounds(values, coarse, field.quantity),
            )
