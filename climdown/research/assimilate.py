"""From coarse observations of convection to the plan of the fine flow that is nudged towards them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np
import torch
import xarray as xr

from climdown.arrays import Region, load
from climdown.dataset import Described, Field, even_step
from climdown.engine.plan import Plan, Step
from climdown.engine.sequential import CHUNK_CELLS, Frames, sequential
from climdown.errors import InputError
from climdown.grids.detection import find_grids
from climdown.models.devices import choose_device, inference, to_device
from climdown.research.convection import FIELDS, Convection, Fluid, nudging_force
from climdown.research.simulate import BATCH_CELLS, LONG_NAMES, dividing_step, fluid_attributes, fluid_of
from climdown.research.spacetime import split_steps, split_template
from climdown.steps.ensembles import Ensemble

_USUAL_GAIN, _LARGEST_GAIN = 1.0, 2.0  # the nudging times the interval between observations


@dataclass(frozen=True)
class Assimilation(Step):
    """Where `rayleigh` or `prandtl` is None, the observations' own serves."""

    factor: int
    time_factor: int = 1
    rayleigh: float | None = None
    prandtl: float | None = None
    nudging: float | None = None
    step: float | None = None
    ensemble: Ensemble = field(default_factory=Ensemble)
    device: str = "auto"

    name: ClassVar[str] = "assimilate"

    def plan(self, data: Described) -> Plan:
        """u, v, temperature and pressure of the nudged flow, on split cells at split steps."""
        return _plan(data, self)


@dataclass(frozen=True)
class _Solver:
    fluid: Fluid
    width: float
    step: float
    steps_per_frame: int
    nudging: float


def _plan(data: Described, request: Assimilation) -> Plan:
    ds, selection = data.source, data.selection
    if request.ensemble.textured:
        raise InputError("the members would all be alike; give them --obs-noise")
    names = [name for name in FIELDS[:3] if name in (selection.variables or find_grids(ds))]
    if not names or set(selection.variables) - set(names):
        raise InputError("assimilation observes u, v or temperature, as `climdown simulate rayleigh-benard` names them")
    fluid = _fluid(ds, request)
    data = data.select(variables=names)
    ds, fields = data.ds, data.fields
    observed, first = list(fields.values()), fields[names[0]]
    solver = _solver(first, even_step(observed), fluid, request)
    choose_device(request.device)

    stamps = split_steps(first, request.time_factor)
    outputs = {name: fields.get(name, first) for name in FIELDS}
    template, producers = split_template(ds, outputs, request.factor, stamps, request.ensemble, conserves=False)
    for name in FIELDS:
        template[name].attrs |= {"long_name": LONG_NAMES[name]}
    template.attrs |= fluid_attributes(fluid) | {"time_step": solver.step}
    shape = template[first.name].shape
    cells = math.prod(shape[-2:])
    producers.append(sequential(FIELDS, shape, partial(_nudged, observed, solver, request), BATCH_CELLS // cells))
    options = {"selection": selection.recorded(), **asdict(replace(request, device="")), **asdict(solver)}
    options["ensemble"] = request.ensemble.recorded()
    return Plan("assimilate", template, producers, options, "nudging", None, 400 * cells + 8 * CHUNK_CELLS)


def _fluid(ds: xr.Dataset, request: Assimilation) -> Fluid:
    own = fluid_of(ds)
    if request.rayleigh is None and own is None:
        raise InputError("the observations do not state their Rayleigh number; give --ra")
    given = {key: value for key in ("rayleigh", "prandtl") if (value := getattr(request, key)) is not None}
    return replace(own or Fluid(1, 0.7), **given)


def _solver(observed: Field, interval: float, fluid: Fluid, request: Assimilation) -> _Solver:
    grid = observed.grid
    height, width = (float(abs(axis.edges[-1] - axis.edges[0])) for axis in (grid.y, grid.x))
    if grid.placement is not None or not math.isclose(height, 1, rel_tol=1e-3):
        raise InputError(
            "the observations must cover a channel whose y runs from 0 to 1, and that has no place on Earth"
        )
    nudging = _USUAL_GAIN / interval if request.nudging is None else request.nudging
    if not 0 <= nudging * interval < _LARGEST_GAIN:
        raise InputError(
            f"--nudging {nudging:g} is unstable with observations every {interval:g}; "
            f"give one from 0 to below {_LARGEST_GAIN / interval:g}"
        )
    cell = 1 / (len(grid.y) * request.factor), width / (len(grid.x) * request.factor)
    step = dividing_step(interval / request.time_factor, request.step, fluid.usual_step(cell))
    fluid.require_stable(request.step or step, cell)
    return _Solver(fluid, width, step, round(interval / request.time_factor / step), nudging)


def _nudged(observed: Sequence[Field], solver: _Solver, request: Assimilation, region: Region) -> Frames:
    """The flow starts at rest."""
    device, grid = choose_device(request.device), observed[0].grid
    leading = [part.stop - part.start for part in region]
    rest = torch.zeros(math.prod(leading), 3, *(size * request.factor for size in grid.shape), device=device)
    flow, force = Convection(rest, solver.fluid, solver.width, solver.step), None
    for frame in range((len(observed[0].variable) - 1) * request.time_factor + 1):
        step, between = divmod(frame, request.time_factor)
        with inference(device):
            flow.advance(solver.steps_per_frame if frame else 0, force)
            if not between:
                seen = grid.turned(_observations(observed, request.ensemble, step, region))
                force = nudging_force(flow, to_device(seen, device), solver.nudging)
            now = grid.turned(flow.fields().transpose(0, 1).cpu().numpy())
        yield {name: values.reshape(*leading, *values.shape[1:]) for name, values in zip(FIELDS, now, strict=True)}


def _observations(observed: Sequence[Field], ensemble: Ensemble, step: int, region: Region) -> np.ndarray:
    """(members and layers, 3, rows, columns), with each member's noise, and NaN for what is not observed."""
    shape = observed[0].variable.shape
    indices = list(itertools.product(*(range(part.start, part.stop) for part in region)))
    result = np.full((len(indices), 3, *shape[-2:]), np.nan, "f4")
    for own, index in zip(result, indices, strict=True):
        member, *inner = index if ensemble.members else (0, *index)
        for one in observed:
            own[FIELDS.index(one.name)] = load(one.variable[(step, *inner)])
            if ensemble.obs_noise:
                layer = int(np.ravel_multi_index((step, *inner), shape[:-2]))
                noise = ensemble.noise(one.name, member, layer, *map(np.arange, shape[-2:]))
                own[FIELDS.index(one.name)] += ensemble.obs_noise * noise
    return result
