"""Variables that a model or a solver takes together, step by step: what they must share, and their empty output."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from climdown.downscaling.coordinates import coordinates_of
from climdown.downscaling.template import carried_over, empty_field
from climdown.errors import InputError
from climdown.execution.ensembles import Ensemble
from climdown.execution.plan import Producer
from climdown.grids.targets import by_factor
from climdown.interpolation.coordinates import on_schedule
from climdown.interpolation.schedule import Schedule
from climdown.io.cf import free_name
from climdown.io.selecting import Field
from climdown.variables.kinds import Timing
from climdown.variables.quantity import Kind
from climdown.variables.timing import meaning_of


def even_step(fields: Sequence[Field], kinds: Mapping[str, Sequence[str]] | None = None) -> float:
    """The seconds between their steps. With `kinds`, the words of --kind, the fields must also be instants."""
    first = fields[0]
    for field in fields:
        if field.quantity.kind is not Kind.CONTINUOUS:
            raise InputError(f"{field.name} is a {field.quantity.kind}, not a continuous field; choose with --var")
        if field.time is None or len(field.variable) < 2:
            raise InputError(f"{field.name} has one time step or none; choose a series with --var or --time")
        if field.variable.sizes != first.variable.sizes:
            raise InputError(f"{first.name} and {field.name} differ in their dimensions; choose with --var")
        if kinds is not None:
            timing = meaning_of(
                field.name, field.variable, field.quantity, field.time, kinds.get(field.name, ())
            ).timing
            if timing is not Timing.INSTANT:
                raise InputError(
                    f"{field.name} is a {timing} over each step, which only `climdown interpolate` conserves; "
                    f"leave it out, or say --kind {field.name}=instant"
                )
    assert first.time is not None
    gaps = np.diff(first.time.seconds)
    if gaps.min() <= 0 or np.ptp(gaps) > 0.11 * gaps.min():  # months differ by as much
        raise InputError(f"the steps of {first.name} are uneven or out of order; choose an unbroken period with --time")
    return float(gaps.mean())


def split_steps(field: Field, factor: int) -> np.ndarray:
    """The field's times, with `factor - 1` more between each and the next."""
    assert field.time is not None
    given = np.arange(len(field.variable))
    return np.asarray(np.interp(np.arange(given[-1] * factor + 1) / factor, given, field.time.seconds))


def split_template(
    ds: xr.Dataset, fields: Mapping[str, Field], factor: int, stamps: np.ndarray, ensemble: Ensemble, conserves: bool
) -> tuple[xr.Dataset, list[Producer]]:
    """Those fields on split cells at new times, with members second; and the producers of its coordinates."""
    first = next(iter(fields.values()))
    assert first.time is not None
    if first.grid.moving:
        raise InputError("the grid moves from step to step, so the steps cannot be taken together")
    target = by_factor(first.grid, (factor, factor))
    template = on_schedule(carried_over(ds, fields), first.time, Schedule(stamps, None), fields)
    coordinates = coordinates_of(target.grid, ds, template)
    template = template.assign(coordinates.variables)
    sizes = [(first.time.dim, len(stamps)), *list(first.variable.sizes.items())[1:-2]]
    if ensemble.members:
        dim = free_name(ds, "realization")
        template[dim] = ensemble.coordinate(dim)
        sizes.insert(1, (dim, ensemble.members))
    for name, field in fields.items():
        template[name] = empty_field(field, dict(sizes), target, coordinates, conserves)
    return template, coordinates.producers
