"""Reaching a reference that is finer than the model: adjust at the model's scale, downscale, and adjust each fine cell.

Mapped straight onto fine observations, all the cells under one of the model's would have their extremes on the same
day, and an area's would come out too large (Maraun, 2013).
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from climdown.arrays import Region
from climdown.dataset import Described
from climdown.engine.chunks import Chunks
from climdown.engine.plan import Block, Plan, placeholder
from climdown.grids.targets import onto
from climdown.steps.adjust.blocks import Group
from climdown.steps.adjust.inputs import Inputs
from climdown.steps.adjust.output import on_places
from climdown.steps.adjust.places import Link
from climdown.steps.adjust.staging import Reader
from climdown.steps.ensembles import Ensemble

_FINER = 2.0  # cells of the reference in one of the model's
_STEP = "step of both runs"


def is_finer(group: Group) -> bool:
    """Whether the group's places are so much finer than the model's cells that they call for downscaling."""
    link = next(iter(group.variables.values())).readers[2].link
    return link.refinement(group.places) > _FINER


def refined(inputs: Inputs, fine: Group, model: str | Path) -> tuple[Group, Group, Plan]:
    """`fine` as it reads the model's runs once they are adjusted and downscaled; the group and the plan that do so."""
    from climdown.steps.adjust.windows import windowed
    from climdown.steps.downscale.operators import PLAIN_METHODS
    from climdown.steps.downscale.step import Downscale

    names = list(fine.variables)
    reference, _, scenario = inputs.fields(names[0])
    target = onto(scenario.grid, reference.grid)
    window = scenario.grid.cut(target.rows, target.columns)
    coarse = inputs.group(names, fine.held, window, fine.warns)
    past, steps = len(fine.periods.historical), len(fine.periods.historical) + len(fine.periods.scenario)

    variables, pointers = on_places(inputs.scenario, scenario)
    template = xr.Dataset(variables).isel(
        dict(zip(window.dims, (target.rows, target.columns), strict=True)), missing_dims="ignore"
    )
    dims, shape = (_STEP, *fine.layers, *window.dims), (steps, *fine.layers.values(), *window.shape)
    for name, variable in fine.variables.items():
        labels = {k: v for k, v in inputs.scenario.fields[name].variable.attrs.items() if k.endswith("_name")}
        template[name] = xr.Variable(dims, placeholder(shape), labels | pointers | {"units": variable.units})
    both = replace(_BothRuns(**vars(coarse)), written=np.arange(steps))
    adjusted = Chunks(Plan("adjust", template, [both.producer()], {}, "", None, coarse.memory))

    # Rain gets the network's random texture, which lets one fine cell have a shower and the next stay dry.
    textured = fine.variables[names[0]].method.dry is not None and model not in PLAIN_METHODS
    like, like_pointers = on_places(inputs.reference, reference)
    like["cells"] = xr.Variable(fine.places.dims, placeholder(fine.places.shape), like_pointers)
    step = Downscale(like=xr.Dataset(like), model=model, ensemble=Ensemble(1 if textured else None, seed=inputs.seed))
    known = {name: inputs.scenario.fields[name].quantity for name in names}
    plan = step.plan(Described(adjusted.dataset(""), known=known))
    chunks = Chunks(replace(plan, producers=list(map(windowed, plan.producers))), adjusted, by_cell=True)
    downscaled, same = chunks.dataset(""), Link.between(fine.places, fine.places)

    def reader(name: str, run: np.ndarray) -> Reader:
        variable = downscaled.variables[name]
        variable = variable.isel({d: 0 for d in variable.dims[:-2] if d not in dims})
        layers = [(dim, range(size)) for dim, size in fine.layers.items()]
        return Reader(variable, same, run, np.ones(1), 0.0, layers, (steps, *[1] * (variable.ndim - 1)))

    runs = np.arange(past), np.arange(past, steps)
    readers = {name: (v.readers[0], reader(name, runs[0]), reader(name, runs[1])) for name, v in fine.variables.items()}
    variables_read = {name: replace(v, readers=readers[name]) for name, v in fine.variables.items()}
    return replace(fine, variables=variables_read, warns=False, announce=chunks.want), coarse, plan


class _BothRuns(Group):
    """Makes the training years of the historical run and then the scenario, both adjusted, in the units of the work."""

    def __call__(self, region: Region) -> Block:
        observed, series = self.read(region)
        shape = [part.stop - part.start for part in region]
        values = {name: np.full((shape[0], len(observed)), np.nan, "f4") for name in self.variables}
        if series:
            historical = {name: own._replace(scenario=own.historical) for name, own in series.items()}
            past = self.adjusted(historical, self.periods.of_training)
            for name, future in self.adjusted(series, self.periods).items():
                values[name][:, observed] = np.hstack([past[name], future]).T
        return Block({name: own.reshape(shape) for name, own in values.items()}, warnings=self.warnings(series))
