"""From a dataset and a request to the plan of its copy at finer times."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from climdown.errors import InputError
from climdown.execution.ensembles import Ensemble
from climdown.execution.plan import Plan, Producer, leading_chunks, placeholder
from climdown.grids.tiles import TILE
from climdown.interpolation.coordinates import on_schedule
from climdown.interpolation.filling import HALO, Filler, output_dtype
from climdown.interpolation.schedule import Schedule, Series, make_schedule, read_series, report_gaps
from climdown.io.cf import free_name, refined_attributes
from climdown.io.checkpoints import Checkpoint, find_checkpoint
from climdown.io.selecting import Selection
from climdown.io.static import Static, check_terrain_options, read_terrain, static_label
from climdown.variables.calendars import HOUR
from climdown.variables.conservation import METHOD
from climdown.variables.extremes import joint_groups, single_groups
from climdown.variables.kinds import Timing
from climdown.variables.quantity import Kind

if TYPE_CHECKING:
    from climdown.interpolation.estimating import Estimator

_log = logging.getLogger(__name__)
DEFAULT_MODEL = "modafno"
PLAIN_METHODS = ("linear", "physics")
_CHUNK_CELLS = 1 << 21
_METHODS = {
    Timing.INSTANT: "the given time steps are unchanged",
    Timing.RUNNING_TOTAL: "the given time steps are unchanged, and the total moves one way between them",
    **{
        timing: f"the {timing} over each input interval equals its value"
        for timing in (Timing.MEAN, Timing.SUM, Timing.MAXIMUM, Timing.MINIMUM)
    },
}


@dataclass(frozen=True)
class Request:
    """One of `step` and `at` is given. `tile` is for tests of the tiling."""

    step: str | None = None
    at: Sequence[str] = ()
    model: str | Path = DEFAULT_MODEL
    max_gap: str | None = None
    static: Sequence[Static] = ()
    terrain: bool = True
    device: str = "auto"
    ensemble: Ensemble = field(default_factory=Ensemble)
    tile: int | None = None

    def __post_init__(self) -> None:
        if (self.step is None) == (not self.at):
            raise InputError("say which times you want with exactly one of --step and --at")
        check_terrain_options(self.static, self.terrain)
        if self.ensemble.textured:
            raise InputError("members in time differ by their noise; add --obs-noise or --weight-noise")
        if self.model in PLAIN_METHODS and self.ensemble.weight_noise:
            raise InputError(f"{self.model} has no network to vary; its members need --obs-noise alone")


def plan_interpolation(ds: xr.Dataset, selection: Selection, request: Request) -> Plan:
    checkpoint = None if request.model in PLAIN_METHODS else find_checkpoint(request.model, "interpolate")
    template, series, cycles = read_series(ds, selection, request.max_gap)
    stored, schedules = template, {}
    for axis in {s.axis.dim: s.axis for s in series.values()}.values():
        alike = {name: s for name, s in series.items() if s.axis.dim == axis.dim}
        schedules[axis.dim] = make_schedule(alike, request.step, request.at)
        report_gaps(alike, schedules[axis.dim])
        template = on_schedule(template, axis, schedules[axis.dim], series)
    members = {free_name(ds, "realization"): request.ensemble.members} if request.ensemble.members else {}
    for dim in members:
        template[dim] = request.ensemble.coordinate(dim)
    for name, one in series.items():
        template[name] = _empty(one, schedules[one.axis.dim], members)

    producers, model = [], checkpoint
    if checkpoint and checkpoint.header.architecture == "modafno-nvidia":
        from climdown.interpolation.published import published_producer

        producers.append(published_producer(checkpoint, stored, series, schedules, request.device, request.ensemble))
        model = find_checkpoint(DEFAULT_MODEL)  # for the variables that it does not know
    estimate = _estimator(model, request)
    terrain = read_terrain(request.static, model.header.terrain_edition) if model and request.terrain else None
    taken = {name for producer in producers for name in producer.names}
    memory = 0
    for names, cycle in joint_groups(cycles) + single_groups((n for n in series if n not in taken), cycles):
        one = series[names[0]]
        grid, schedule = one.field.grid, schedules[one.axis.dim]
        if terrain and terrain.reaches(grid):
            terrain.require_cover(grid)
        tile = request.tile or (None if max(grid.shape) <= 3 * TILE else 2 * TILE)
        filler = Filler(
            {name: series[name] for name in names}, cycle, schedule, estimate, terrain, request.ensemble, tile
        )
        chunks = _chunks(one, schedule, bool(members))
        producers.append(Producer(names, chunks, filler))
        tile_cells = math.prod(min(size, tile or size) + 2 * HALO for size in grid.shape)
        memory = max(
            memory,
            40 * math.prod(chunks) * len(names) + 50 * math.prod(chunks[1:]) + (3000 * tile_cells if estimate else 0),
        )

    options = {
        "selection": asdict(selection),
        "step": request.step,
        "at": list(request.at),
        "max_gap": request.max_gap,
        "static": [static_label(source) for source in request.static],
        "terrain": terrain is not None,
        "ensemble": asdict(request.ensemble),
    }
    packable = [name for name, s in series.items() if s.field.quantity.kind is not Kind.CATEGORY]
    name, checksum = (checkpoint.name, checkpoint.checksum) if checkpoint else (str(request.model), None)
    return Plan("interpolate", template, producers, options, name, checksum, memory, packable)


def _estimator(checkpoint: Checkpoint | None, request: Request) -> Estimator | None:
    if request.model == "linear":
        if request.device not in ("auto", "cpu"):
            raise InputError("linear runs on the CPU alone; leave --device out")
        return None
    from climdown.interpolation.estimating import Estimator
    from climdown.models.devices import choose_device

    choose_device(request.device)
    if checkpoint:
        checkpoint.tensors()  # damaged weights are refused before anything is written
    return Estimator(checkpoint, request.device, request.ensemble)


def _chunks(one: Series, schedule: Schedule, members: bool) -> tuple[int, ...]:
    """Whole input intervals at a time, so that few are worked out twice."""
    shape, count = one.field.variable.shape, len(schedule.stamps)
    ratio = (
        max(round(np.median(np.diff(one.axis.seconds)) / np.median(np.diff(schedule.stamps))), 1) if count > 1 else 1
    )
    fields = max(_CHUNK_CELLS // math.prod(shape[-2:]), 1)
    inner = leading_chunks(shape[1:-2], fields // (4 * ratio))
    steps = max(fields // math.prod(inner) // ratio, 1) * ratio
    return min(steps, count, max(16 * fields, 1)), *([1] if members else []), *inner, *shape[-2:]


def _empty(one: Series, schedule: Schedule, members: dict[str, int]) -> xr.Variable:
    variable, axis = one.field.variable, one.axis
    attrs = refined_attributes(variable.attrs) | {METHOD: _METHODS[one.timing]}
    methods = re.sub(r"\s*\(interval:[^)]*\)", "", str(attrs.get("cell_methods", "")))
    timed = rf"\b(time|{re.escape(axis.dim)}|{re.escape(axis.name)}):"
    label = "point" if one.timing is Timing.INSTANT else str(one.timing)
    if one.timing is Timing.RUNNING_TOTAL:  # it is no sum over the output's bounds
        methods = re.sub(rf"{timed}\s*\w+\b(?!:)", "", methods)
    elif not re.search(rf"{timed}\s*(\w+:\s*)*{label}", methods):
        methods = re.sub(rf"{timed}\s*(\w+\b(?!:))?", "", methods) + f" {axis.dim}: {label}"
    attrs = {k: v for k, v in attrs.items() if k != "cell_methods"} | (
        {"cell_methods": methods.strip()} if methods.strip() else {}
    )
    if (
        one.timing is Timing.SUM
        and axis.bounds is None
        and one.meaning.assumed
        and np.median(np.diff(axis.seconds)) > HOUR
    ):
        _log.warning(
            "%s is taken as the sum over each whole step. If it is ERA5's hourly sum, picked at longer steps, "
            "say --kind %s=instant",
            one.field.name, one.field.name,
        )  # fmt: skip
    sizes = dict([(axis.dim, len(schedule.stamps)), *members.items(), *list(variable.sizes.items())[1:]])
    return xr.Variable(tuple(sizes), placeholder(tuple(sizes.values()), output_dtype(one)), attrs)
