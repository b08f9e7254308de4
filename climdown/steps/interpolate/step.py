"""The step `interpolate`: from its options and a described dataset to the plan of its copy at finer times."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from climdown.dataset import Described
from climdown.engine.plan import Plan, Producer, Step, leading_chunks, placeholder
from climdown.errors import InputError
from climdown.grids.tiles import TILE
from climdown.io.cf import free_name, refined_attributes
from climdown.io.checkpoints import Checkpoint, find_checkpoint
from climdown.io.static import Static, check_terrain_options, read_terrain, static_label
from climdown.steps.ensembles import Ensemble
from climdown.steps.interpolate.filling import HALO, Filler, output_dtype
from climdown.steps.interpolate.schedule import Schedule, Series, make_schedule, on_schedule, read_series, report_gaps
from climdown.steps.interpolate.verifying import verify
from climdown.variables.calendars import HOUR
from climdown.variables.conservation import METHOD, Verdict
from climdown.variables.extremes import joint_groups, single_groups
from climdown.variables.quantity import Kind, Timing
from climdown.version import REVISION

if TYPE_CHECKING:
    from climdown.steps.interpolate.estimating import Estimator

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
class Interpolate(Step):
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
    revision: int = REVISION

    name: ClassVar[str] = "interpolate"

    def __post_init__(self) -> None:
        if (self.step is None) == (not self.at):
            raise InputError("say which times you want with exactly one of --step and --at")
        check_terrain_options(self.static, self.terrain)
        if self.ensemble.textured:
            raise InputError("members in time differ by their noise; add --obs-noise or --weight-noise")
        if self.model in PLAIN_METHODS and self.ensemble.weight_noise:
            raise InputError(f"{self.model} has no network to vary; its members need --obs-noise alone")

    def plan(self, data: Described) -> Plan:
        checkpoint = None if self.model in PLAIN_METHODS else find_checkpoint(self.model, "interpolate")
        template, series, cycles = read_series(data, self.max_gap)
        stored, schedules = template, {}
        for axis in {s.axis.dim: s.axis for s in series.values()}.values():
            alike = {name: s for name, s in series.items() if s.axis.dim == axis.dim}
            schedules[axis.dim] = make_schedule(alike, self.step, self.at)
            report_gaps(alike, schedules[axis.dim])
            template = on_schedule(template, axis, schedules[axis.dim], series)
        members = {free_name(data.source, "realization"): self.ensemble.members} if self.ensemble.members else {}
        for dim in members:
            template[dim] = self.ensemble.coordinate(dim)
        for name, one in series.items():
            template[name] = _empty(one, schedules[one.axis.dim], members)

        producers, model = [], checkpoint
        if checkpoint and checkpoint.header.architecture == "modafno-nvidia":
            from climdown.steps.interpolate.published import published_producer

            producers.append(published_producer(checkpoint, stored, series, schedules, self.device, self.ensemble))
            model = find_checkpoint(DEFAULT_MODEL)  # for the variables that it does not know
        estimate = _estimator(model, self)
        terrain = read_terrain(self.static, model.header.terrain_edition) if model and self.terrain else None
        taken = {name for producer in producers for name in producer.names}
        memory = 0
        for names, cycle in joint_groups(cycles) + single_groups((n for n in series if n not in taken), cycles):
            one = series[names[0]]
            grid, schedule = one.field.grid, schedules[one.axis.dim]
            if terrain and terrain.reaches(grid):
                terrain.require_cover(grid)
            tile = self.tile or (None if max(grid.shape) <= 3 * TILE else 2 * TILE)
            filler = Filler(
                {name: series[name] for name in names}, cycle, schedule, estimate, terrain, self.ensemble, tile
            )
            chunks = _chunks(one, schedule, bool(members))
            producers.append(Producer(names, chunks, filler, needs=filler.needs))
            tile_cells = math.prod(min(size, tile or size) + 2 * HALO for size in grid.shape)
            memory = max(
                memory,
                40 * math.prod(chunks) * len(names)
                + 50 * math.prod(chunks[1:])
                + (3000 * tile_cells if estimate else 0),
            )

        options = {
            "selection": data.selection.recorded(),
            "step": self.step,
            "at": list(self.at),
            "max_gap": self.max_gap,
            "static": [static_label(source) for source in self.static],
            "terrain": terrain is not None,
            "ensemble": self.ensemble.recorded(),
        } | ({"revision": self.revision} if self.revision > 1 else {})
        packable = [name for name, s in series.items() if s.field.quantity.kind is not Kind.CATEGORY]
        name, checksum = (checkpoint.name, checkpoint.checksum) if checkpoint else (str(self.model), None)
        return Plan("interpolate", template, producers, options, name, checksum, memory, packable)

    @classmethod
    def verify(cls, output: xr.Dataset, data: Described, options: Mapping[str, Any]) -> list[Verdict]:
        return verify(output, data, options)

    def files(self) -> list[str]:
        return [str(source) for source in self.static if not isinstance(source, xr.Dataset)]


def _estimator(checkpoint: Checkpoint | None, step: Interpolate) -> Estimator | None:
    if step.model == "linear":
        if step.device not in ("auto", "cpu"):
            raise InputError("linear runs on the CPU alone; leave --device out")
        return None
    from climdown.models.devices import choose_device
    from climdown.steps.interpolate.estimating import Estimator

    choose_device(step.device)
    if checkpoint:
        checkpoint.tensors()  # damaged weights are refused before anything is written
    return Estimator(checkpoint, step.device, step.ensemble)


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
        and one.sampling.assumed
        and np.median(np.diff(axis.seconds)) > HOUR
    ):
        _log.warning(
            "%s is taken as the sum over each whole step. If it is ERA5's hourly sum, picked at longer steps, "
            "say --kind %s=instant",
            one.field.name, one.field.name,
        )  # fmt: skip
    sizes = dict([(axis.dim, len(schedule.stamps)), *members.items(), *list(variable.sizes.items())[1:]])
    return xr.Variable(tuple(sizes), placeholder(tuple(sizes.values()), output_dtype(one)), attrs)
