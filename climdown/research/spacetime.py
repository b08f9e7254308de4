"""`downscale --time-factor`: a copy that is finer in space and time at once, made clip by clip."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from climdown.arrays import Region, load
from climdown.dataset import Described, Field, Selection, even_step
from climdown.engine.plan import Block, Plan, Producer
from climdown.engine.workers import require_device
from climdown.errors import InputError
from climdown.grids.detection import find_grids, wraps
from climdown.grids.grid import Grid, shares
from climdown.grids.targets import by_factor
from climdown.grids.tiles import join_cells, split_cells
from climdown.io.cf import free_name
from climdown.io.checkpoints import Checkpoint, find_checkpoint
from climdown.models.architectures import Role, find_architecture
from climdown.models.constraints import CONSERVING, cell_mean, constrain
from climdown.research.layers import Windows
from climdown.research.refiners import LearnedRefiner, PlainRefiner, Refiner
from climdown.steps.downscale.operators import PLAIN_METHODS, error_of
from climdown.steps.downscale.output import carried_over, coordinates_of, empty_field
from climdown.steps.downscale.step import Downscale
from climdown.steps.ensembles import Ensemble
from climdown.steps.interpolate.output import on_schedule
from climdown.steps.interpolate.schedule import Schedule
from climdown.variables.conservation import METHOD, Residual

_CHUNK_CELLS = 1 << 22


@dataclass(frozen=True)
class Spacetime(Downscale):
    """`Downscale`, with each time step split `time_factor` times too."""

    time_factor: int = 1

    def plan(self, data: Described) -> Plan:
        """The output on split cells at split steps; the input's steps must be even, and instants."""
        return _plan(data, self, self.time_factor)


def _plan(data: Described, request: Downscale, time_factor: int) -> Plan:
    if request.factor is None or request.factor % 1 or request.factor < 1:
        raise InputError("--time-factor needs a whole --factor, and takes neither --resolution nor --like")
    checkpoint = None if request.model in PLAIN_METHODS else _clip_model(data.source, data.selection, request)
    if checkpoint:
        data = data.select(variables=checkpoint.header.config["variables"])
    ds, fields, selection = data.ds, data.fields, data.selection
    fields = {name: fields[name] for name in selection.variables or fields}
    even_step(list(fields.values()), instants=True)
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
        "selection": selection.recorded(),
        "factor": request.factor,
        "time_factor": time_factor,
        "resolution": None,
        "like": None,
        "ensemble": request.ensemble.recorded(),
    }
    name, checksum = (checkpoint.name, checkpoint.checksum) if checkpoint else (str(request.model), None)
    return Plan("downscale", template, producers, options, name, checksum, 30 * steps * cells, list(fields))


def _clip_model(ds: xr.Dataset, selection: Selection, request: Downscale) -> Checkpoint:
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
    require_device(request.device)
    checkpoint.tensors()  # damaged weights are refused before anything is written
    return checkpoint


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


@dataclass(frozen=True, eq=False)
class ClipFiller:
    """`fields` share their dimensions. A region is some times of one member and one layer, on the whole grid.

    At the given steps each cell keeps its mean, if `constraint` conserves. Between them only the bounds can be held.
    """

    fields: Mapping[str, Field]
    refiner: Refiner
    factor: int
    time_factor: int
    constraint: str
    ensemble: Ensemble

    @property
    def grid(self) -> Grid:
        """The input's."""
        return next(iter(self.fields.values())).grid

    def __call__(self, region: Region) -> Block:
        inner = [part.start for part in region[1:-2]]
        member = inner.pop(0) if self.ensemble.members else 0
        factor, turned = (self.factor, self.factor), self.grid.turned
        fine = self.grid.split(factor)
        share = shares(fine, factor, *(slice(0, size) for size in self.grid.shape)).astype("f4")
        pieces: dict[str, list[np.ndarray]] = {name: [] for name in self.fields}
        residual = dict.fromkeys(self.fields, Residual())
        for steps, times in self._clips(region[0]):
            given = np.stack([load(field.variable[(steps, *inner)]) for field in self.fields.values()]).astype("f4")
            seen = given + self._noise(steps, inner, member) if self.ensemble.obs_noise else given
            refined = turned(self.refiner.refine(np.ascontiguousarray(turned(seen)), times, self.factor, member))
            exact = times % 1 == 0
            for (name, field), coarse, values in zip(self.fields.items(), given, refined, strict=True):
                cells, quantity = split_cells(values, factor), field.quantity
                before, after = (coarse[rounded(times).astype(int), ..., None] for rounded in (np.floor, np.ceil))
                between = cell_mean(cells, share).clip(quantity.lower, quantity.upper)
                means = np.where(exact[:, None, None, None] | np.isnan(before + after), before + 0 * after, between)
                cells = constrain(cells - means, means, share, quantity.lower, quantity.upper, self.constraint)
                residual[name] += Residual.of(
                    error_of(cells[exact], means[exact], share, quantity), means[exact, ..., 0]
                )
                pieces[name].append(join_cells(cells, factor)[:, fine.real_rows])
        shape = [part.stop - part.start for part in region]
        return Block({name: np.concatenate(own).reshape(shape) for name, own in pieces.items()}, residual)

    def _clips(self, wanted: slice) -> Iterator[tuple[slice, np.ndarray]]:
        """The given steps of each clip that supplies some of the `wanted` times, and those times within it."""
        count = len(next(iter(self.fields.values())).variable)
        windows = Windows.over(count, min(self.refiner.steps, count), 1 + self.refiner.steps // 12)
        cuts = (windows.cuts * self.time_factor - self.time_factor // 2).clip(wanted.start, wanted.stop)
        cuts[-1] = wanted.stop
        for start, first, last in zip(windows.starts, cuts, cuts[1:], strict=False):
            if first < last:
                yield slice(start, start + windows.length), np.arange(first, last) / self.time_factor - start

    def _noise(self, steps: slice, inner: list[int], member: int) -> np.ndarray:
        leading = next(iter(self.fields.values())).variable.shape[:-2]
        layers = [int(np.ravel_multi_index((step, *inner), leading)) for step in range(steps.start, steps.stop)]
        cells = [np.arange(size) for size in self.grid.shape]
        noise = [[self.ensemble.noise(name, member, layer, *cells) for layer in layers] for name in self.fields]
        return np.float32(self.ensemble.obs_noise) * np.array(noise)
