"""From a dataset and a request to the plan of a copy that is finer in space and time."""

from __future__ import annotations

import math
from dataclasses import asdict, replace

import xarray as xr

from climdown.downscaling.plain import PLAIN_METHODS
from climdown.downscaling.planning import Request
from climdown.errors import InputError
from climdown.execution.plan import Plan, Producer
from climdown.grids.detection import find_grids
from climdown.grids.wrapping import wraps
from climdown.io.checkpoints import Checkpoint, find_checkpoint
from climdown.io.selecting import Selection, select
from climdown.models.architectures import Role, find_architecture
from climdown.models.constraints import CONSERVING
from climdown.spacetime.filling import ClipFiller
from climdown.spacetime.refiners import LearnedRefiner, PlainRefiner, Refiner
from climdown.spacetime.series import even_step, split_steps, split_template
from climdown.variables.conservation import METHOD

_CHUNK_CELLS = 1 << 22


def plan_spacetime(ds: xr.Dataset, selection: Selection, request: Request, time_factor: int) -> Plan:
    if request.factor is None or request.factor % 1 or request.factor < 1:
        raise InputError("--time-factor needs a whole --factor, and takes neither --resolution nor --like")
    checkpoint = None if request.model in PLAIN_METHODS else _clip_model(ds, selection, request)
    if checkpoint:
        selection = replace(selection, variables=checkpoint.header.config["variables"])
    ds, fields = select(ds, selection)
    fields = {name: fields[name] for name in selection.variables or fields}
    even_step(list(fields.values()), selection.kinds)
    first, factor = next(iter(fields.values())), int(request.factor)

    constraint = checkpoint.header.constraint if checkpoint else "softmax" if request.model == "spline" else "none"
    stamps = split_steps(first, time_factor)
    template, producers = split_template(ds, fields, factor, stamps, request.ensemble, constraint in CONSERVING)
    for name in fields:
        template[name].attrs[METHOD] += ", at the input's own times" * (constraint in CONSERVING)

    refiner: Refiner
    if checkpoint:
        refiner = LearnedRefiner(checkpoint, request.device, request.ensemble)
    else:
        down, along = wraps(ds, first.grid)
        refiner = PlainRefiner(str(request.model), (down, along or first.grid.periodic))
    shape = template[first.name].shape
    cells = math.prod(shape[-2:]) * len(fields)
    steps = min(max(_CHUNK_CELLS // cells, (refiner.steps - 2) * time_factor, 1), shape[0])
    filler = ClipFiller(fields, refiner, factor, time_factor, constraint, request.ensemble)
    producers.append(Producer(tuple(fields), (steps, *[1] * (len(shape) - 3), *shape[-2:]), filler))
    options = {
        "selection": asdict(selection),
        "factor": request.factor,
        "time_factor": time_factor,
        "resolution": None,
        "like": None,
        "ensemble": asdict(request.ensemble),
    }
    name, checksum = (checkpoint.name, checkpoint.checksum) if checkpoint else (str(request.model), None)
    return Plan("downscale", template, producers, options, name, checksum, 30 * steps * cells, list(fields))


def _clip_model(ds: xr.Dataset, selection: Selection, request: Request) -> Checkpoint:
    from climdown.models.devices import choose_device

    checkpoint = find_checkpoint(request.model, "downscale")
    if find_architecture(checkpoint.header.architecture).role is not Role.CLIP:
        raise InputError(
            f"{checkpoint.name} refines in space alone; pipe its output into `climdown interpolate`, "
            "or give --time-factor a --model from `climdown train --arch cdanet`"
        )
    needed = checkpoint.header.config["variables"]
    if not set(needed) <= set(find_grids(ds)) or not set(selection.variables) <= set(needed):
        given = ", ".join(selection.variables or find_grids(ds))
        raise InputError(f"{checkpoint.name} takes {', '.join(needed)} together, by name, and was given {given}")
    if request.ensemble.textured:
        raise InputError(f"the members of {checkpoint.name} need --obs-noise or --weight-noise")
    choose_device(request.device)
    checkpoint.tensors()  # damaged weights are refused before anything is written
    return checkpoint
