"""The step `interpolate`: from its options and a described dataset to the plan of its copy at finer times."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import xarray as xr

from climdown.dataset import Described
from climdown.engine.plan import Plan, Step, placeholder
from climdown.errors import InputError
from climdown.io.cf import free_name
from climdown.io.checkpoints import Checkpoint, find_checkpoint
from climdown.io.static import Static, check_terrain_options, static_label
from climdown.steps.ensembles import Ensemble
from climdown.steps.interpolate.filling import output_dtype
from climdown.steps.interpolate.output import series_attributes, template_of
from climdown.steps.interpolate.schedule import Schedule, Series, Timetable
from climdown.steps.interpolate.verifying import verify
from climdown.steps.interpolate.work import Work
from climdown.steps.listed import as_listed
from climdown.variables.conservation import METHOD, Verdict
from climdown.variables.quantity import Kind, Timing
from climdown.version import REVISION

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
    deaccumulate: bool = False

    name: ClassVar[str] = "interpolate"

    def __post_init__(self) -> None:
        if (self.step is None) == (not self.at):
            raise InputError("say which times you want with exactly one of --step and --at")
        check_terrain_options(self.static, self.terrain)
        if self.model in PLAIN_METHODS and self.ensemble.weight_noise:
            raise InputError(f"{self.model} has no network to vary; its members need --obs-noise alone")

    def plan(self, data: Described) -> Plan:
        data = data.with_stations()
        checkpoint = None if self.model in PLAIN_METHODS else find_checkpoint(self.model, "interpolate")
        table = Timetable.of(data, self.step, self.at, self.max_gap, self.deaccumulate)
        stored, series, cycles, schedules = table.ds, table.series, table.cycles, table.schedules
        table.report()
        if any(one.field.stations for one in series.values()):
            self._check_for_stations(checkpoint)

        producers, model = [], checkpoint
        if checkpoint and checkpoint.header.architecture == "modafno-nvidia":
            from climdown.steps.interpolate.published import published_producer

            producers.append(published_producer(checkpoint, stored, series, schedules, self.device, self.ensemble))
            model = find_checkpoint(DEFAULT_MODEL)  # for the variables that it does not know
        taken = {name for producer in producers for name in producer.names}
        others = {name: one for name, one in series.items() if name not in taken}
        work = Work(self, stored, others, cycles, schedules, model, _CHUNK_CELLS)
        producers += work.producers

        dim = free_name(data.source, "realization")
        variables = {dim: self.ensemble.coordinate(dim)} if self.ensemble.members else {}
        for name, one in series.items():
            members = {dim: self.ensemble.members} if self.ensemble.members and work.varies(name) else {}
            variables[name] = _empty(one, schedules[one.axis.dim], members)
        variables |= {name: _between(variables[low], low, high) for name, (low, high) in work.added.items()}

        options = {
            "selection": data.selection.recorded(),
            "step": self.step,
            "at": list(self.at),
            "max_gap": self.max_gap,
            "static": [static_label(source) for source in self.static],
            "terrain": work.terrain is not None,
            "ensemble": self.ensemble.recorded(),
        } | ({"revision": self.revision} if self.revision > 1 else {})
        options |= {"showers": asdict(work.showers)} if work.showers else {}
        options |= {"deaccumulate": True} if self.deaccumulate else {}
        packable = [name for name, s in series.items() if s.field.quantity.kind is not Kind.CATEGORY] + [*work.added]
        name, checksum = (checkpoint.name, checkpoint.checksum) if checkpoint else (str(self.model), None)
        template = template_of(table, variables)
        return as_listed(Plan("interpolate", template, producers, options, name, checksum, work.memory, packable))

    def _check_for_stations(self, checkpoint: Checkpoint | None) -> None:
        if self.ensemble.weight_noise:
            raise InputError("no network runs at stations, so --weight-noise has nothing to vary; leave it out")
        if checkpoint and checkpoint.header.architecture == "modafno-nvidia":
            raise InputError("NVIDIA's model needs the global grid, and the input is stations; use the default model")
        if checkpoint and self.model != DEFAULT_MODEL:
            _log.warning("the network of %s needs a grid; at stations only its showers are used", checkpoint.name)

    @classmethod
    def verify(cls, output: xr.Dataset, data: Described, options: Mapping[str, Any]) -> list[Verdict]:
        return verify(output, data, options)

    def files(self) -> list[str]:
        return [str(source) for source in self.static if not isinstance(source, xr.Dataset)]


def _between(extreme: xr.Variable, low: str, high: str) -> xr.Variable:
    """The temperature itself, for an input that has only its daily extremes."""
    attrs = {key: extreme.attrs[key] for key in ("units", "coordinates", "grid_mapping") if key in extreme.attrs} | {
        "standard_name": "air_temperature",
        "long_name": "air temperature",
        "cell_methods": f"{extreme.dims[0]}: mean",
        "comment": f"a daily cycle that reaches {low} and {high}",
    }
    return xr.Variable(extreme.dims, extreme.data, attrs)


def _empty(one: Series, schedule: Schedule, members: dict[str, int]) -> xr.Variable:
    variable, axis = one.field.variable, one.axis
    attrs = series_attributes(one) | {METHOD: _METHODS[one.timing]}
    sizes = dict([(axis.dim, len(schedule.stamps)), *members.items(), *list(variable.sizes.items())[1:]])
    return xr.Variable(tuple(sizes), placeholder(tuple(sizes.values()), output_dtype(one)), attrs)
