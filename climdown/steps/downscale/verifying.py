"""Recomputing from an output and its input what `downscale` promises."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from climdown.arrays import load
from climdown.dataset import Described, Field
from climdown.errors import InputError
from climdown.grids.detection import find_grids
from climdown.grids.grid import Grid, shares, unit_vectors
from climdown.grids.targets import Target
from climdown.grids.tiles import split_cells
from climdown.steps.accumulation import STAYING, increments_of
from climdown.steps.covering import stated
from climdown.steps.downscale.ground import relief_of
from climdown.steps.downscale.groups import find_groups
from climdown.steps.downscale.operators import error_of
from climdown.steps.downscale.region import find_region
from climdown.steps.downscale.remapping import Remapping
from climdown.steps.downscale.true_height import ALTITUDE, RunningTotal, TrueMeans
from climdown.steps.near_surface import surface_groups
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
    like = next(iter(grids.values())) if options["like"] or options.get("crs") else None
    revision, heights = options.get("revision", 1), options.get("heights", {})
    wanted = options["factor"], options["resolution"], like, revision, bool(options["like"])
    region = find_region(data, *wanted)
    fields, targets = {n: f for n, f in region.fields.items() if not (heights and n == ALTITUDE)}, region.targets
    moved = _true_means(output, data, wanted, heights) if heights else {}
    grids = {name: grid.on_own_datum if revision < 2 else grid for name, grid in grids.items()}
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
            findings = list((_nested if target.nests else _remapped)(field, variable, target, moved.get(name)))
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


def _true_means(
    output: xr.Dataset, data: Described, wanted: tuple[Any, ...], heights: Mapping[str, Sequence[str]]
) -> dict[str, TrueMeans]:
    """For each variable that was moved. `heights` names the records of the ground that it was moved between."""
    increments, totals, _ = increments_of(stated(data))
    region = find_region(increments, *wanted)
    near = surface_groups(region.data, lambda field: field.name in heights)
    fields = {name: field for name, field in region.fields.items() if name != ALTITUDE}
    means = {}
    for group in find_groups(fields, [own for own in near if own.surface.names[0] in heights]):
        for name in group.movable:
            if absent := [own for own in heights[name] if own not in output.variables]:
                raise InputError(f"the output has lost {absent[0]}, without which --true-height cannot be checked")
            real, height, land = (output.variables[own] for own in heights[name])
            total = (
                RunningTotal(totals[name].sampling.weights, fields.get(STAYING.format(name)))
                if name in totals
                else None
            )
            target = region.targets[fields[name].grid]
            means[name] = TrueMeans(name, group, target, real, (load(height), load(land)), total)
    return means


def _same_cells(a: Grid, b: Grid) -> bool:
    if a.shape != b.shape or (a.placement is None) != (b.placement is None):
        return False
    if a.placement is None:
        return a.y.name is None or bool(np.allclose(a.y.centres, b.y.centres) and np.allclose(a.x.centres, b.x.centres))
    cells = [np.linspace(0, size - 1, 50).astype(int) for size in a.shape]
    first, second = (unit_vectors(*grid.lat_lon(*cells)) for grid in (a, b))
    return bool(np.allclose(first, second, atol=1e-6, equal_nan=True))


def _layers(field: Field, variable: xr.Variable, at_once: int) -> Iterator[tuple[tuple[Any, ...], xr.Variable]]:
    """Parts of the output, a few steps of the first dimension at a time, each with its place in the input."""
    members = variable.shape[: variable.ndim - field.variable.ndim]
    steps = field.variable.shape[0] if field.variable.ndim > 2 else 1
    for member in np.ndindex(members):
        for start in range(0, steps, at_once):
            for inner in np.ndindex(field.variable.shape[1:-2]):
                key = (slice(start, start + at_once), *inner) if field.variable.ndim > 2 else ()
                yield key, variable[(*member, *key)]


def _nested(field: Field, variable: xr.Variable, target: Target, means: TrueMeans | None) -> Iterator[Finding]:
    fine, (down, along), columns = field.grid.split(target.factor), target.factor, target.columns
    width, origin = columns.stop - columns.start, max(target.rows.start * down, fine.real_rows.start)
    band = max(_CELLS_AT_ONCE // (width * down * along), 1)

    def parts(made: xr.Variable, rows: slice) -> np.ndarray:
        first, last = max(rows.start * down, fine.real_rows.start), min(rows.stop * down, fine.real_rows.stop)
        values = (
            load(made[..., first - origin : last - origin, :]).astype("f8").reshape(-1, last - first, width * along)
        )
        beyond_poles = (0, 0), (first - rows.start * down, rows.stop * down - last), (0, 0)
        return split_cells(np.pad(values, beyond_poles, "edge"), target.factor)

    for top in range(target.rows.start, target.rows.stop, band):
        rows = slice(top, min(top + band, target.rows.stop))
        share = shares(fine, target.factor, rows, columns)
        relief = means and relief_of(parts(means.real, rows)[0], share)
        for key, made in _layers(field, variable, max(band // (target.rows.stop - target.rows.start), 1)):
            coarse = _conserved(field, key, rows, columns, means, relief)[..., None]
            values = parts(made, rows)
            residual = Residual.of(error_of(values, coarse, share, field.quantity), coarse[..., 0])
            yield (
                means.allowing(residual) if means else residual,
                bool((np.isfinite(values) != np.isfinite(coarse)).any()),
                out_of_bounds(values, coarse, field.quantity),
            )


def _remapped(field: Field, variable: xr.Variable, target: Target, means: TrueMeans | None) -> Iterator[Finding]:
    remapping = Remapping(field.grid, target)
    # A cell that the target covers in part has no mean to keep. Any height tells whether it is missing.
    relief = means and tuple(map(np.nan_to_num, remapping.relief_of(load(means.real))))
    for key, made in _layers(field, variable, max(_CELLS_AT_ONCE // math.prod(target.grid.shape), 1)):
        layers = _conserved(field, key, target.rows, target.columns, means, relief)
        for coarse, values in zip(layers, load(made).reshape(-1, *target.grid.shape), strict=True):
            mask_differs = bool((np.isfinite(values) != np.isfinite(remapping.copied(coarse))).any())
            residual = remapping.residual(values, coarse, field.quantity)
            yield (
                means.allowing(residual) if means else residual,
                mask_differs,
                out_of_bounds(values, coarse, field.quantity),
            )


def _conserved(
    field: Field, key: tuple[Any, ...], rows: slice, columns: slice, means: TrueMeans | None, relief: Any
) -> np.ndarray:
    """(layers, rows, columns): what those cells of the output should amount to."""
    if means:
        return means.of(key, rows, columns, relief)
    values = load(field.variable[key][..., rows, columns]).astype("f8")
    return values.reshape(-1, *values.shape[-2:])
