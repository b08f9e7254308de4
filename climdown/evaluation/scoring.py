"""Coarsening fine data, refining it with each model, and scoring the result."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr

from climdown.arrays import Region, load
from climdown.dataset import Described, Selection, require_gridded
from climdown.engine.plan import Block, Plan, Producer, Step
from climdown.engine.workers import Engine
from climdown.errors import InputError
from climdown.evaluation.cases import Case, coarse_in_both, coarse_in_space, coarse_in_time
from climdown.evaluation.distributions import Blocks, wet_threshold
from climdown.evaluation.scores import Totals
from climdown.evaluation.sweeps import Levels, Sweep
from climdown.grids.detection import find_grids
from climdown.grids.grid import Grid
from climdown.io.reading import open_each_series
from climdown.steps.downscale import step as space
from climdown.steps.ensembles import Ensemble
from climdown.steps.interpolate import step as time
from climdown.steps.interpolate.schedule import read_series
from climdown.variables.calendars import DAY
from climdown.variables.quantity import Family, Kind, Timing

_log = logging.getLogger(__name__)
_MOST_LEADS = 120


@dataclass(frozen=True)
class Evaluation:
    """One of `factor` and `every` is given. `sweep` holds levels of noise for observations and for weights."""

    factor: int | None
    every: str | None
    models: Sequence[str] = ()
    static: Sequence[str] = ()
    terrain: bool = True
    device: str = "auto"
    ensemble: Ensemble = field(default_factory=Ensemble)
    time_factor: int | None = None
    sweep: tuple[Sequence[float], Sequence[float]] = ((), ())
    in_space: Callable[..., Step] = space.Downscale  # with `time_factor`, a step that refines in time too

    def __post_init__(self) -> None:
        if (self.factor is None) == (self.every is None):
            raise InputError("say how to coarsen with exactly one of --factor and --every")
        if self.time_factor and not self.factor:
            raise InputError("--time-factor goes with --factor; to coarsen in time alone use --every")
        if any(self.sweep) and not (self.ensemble.members and self.learned):
            raise InputError("a sweep needs --members, and a model that has a network")

    @property
    def plain(self) -> tuple[str, ...]:
        """The first is the yardstick."""
        return ("bicubic", "spline") if self.factor else time.PLAIN_METHODS

    @property
    def learned(self) -> dict[str, str]:
        """The models that have a network, by the label that each gets."""
        bundled = [] if self.time_factor else [space.DEFAULT_MODEL if self.factor else time.DEFAULT_MODEL]
        models = [model for model in dict.fromkeys([*bundled, *self.models]) if model not in self.plain]
        stems = [*self.plain, *(Path(model).stem for model in models)]
        return {Path(model).stem if stems.count(Path(model).stem) == 1 else model: model for model in models}

    def swept(self) -> dict[Levels, Ensemble]:
        """A noise that is not swept keeps its one level. With neither, the members would all be one."""
        obs, weight = self.sweep[0] or [self.ensemble.obs_noise], self.sweep[1] or [self.ensemble.weight_noise]
        return {
            (o, w): replace(self.ensemble, obs_noise=o, weight_noise=w) if o or w else Ensemble()
            for o, w in (product(obs, weight) if any(self.sweep) else ())
        }

    def contenders(self) -> dict[str, tuple[str, Ensemble]]:
        """By the label that each gets."""
        single = {label: (model, Ensemble()) for label, model in ({m: m for m in self.plain} | self.learned).items()}
        if not self.ensemble.members or (any(self.sweep) and self.ensemble.textured):
            return single
        return single | {f"{label} x{self.ensemble.members}": (m, self.ensemble) for label, m in self.learned.items()}


@dataclass(frozen=True)
class Result:
    """For one variable. `example` is the truth of the field of which each model keeps its own example.

    `period` is its first and last time, `given` the coarse variables that the models saw, and `resampled` what the
    bootstrap's blocks are.
    """

    label: str
    units: str
    grid: Grid
    totals: dict[str, Totals]
    example: np.ndarray
    sweeps: dict[str, Sweep]
    files: Sequence[str]
    period: tuple[str, str] | None
    given: Sequence[str]
    resampled: str

    @property
    def plain(self) -> Totals:
        """Those of the yardstick."""
        return next(iter(self.totals.values()))

    def scores(self) -> dict[str, dict[str, float]]:
        """By model, and then by the score's key."""
        return {model: totals.scores(self.plain) for model, totals in self.totals.items()}

    def intervals(self) -> dict[str, dict[str, tuple[float, float]]]:
        """The same for the 95% intervals of the main scores; none if the data has too few blocks."""
        return {model: totals.by_block.intervals(self.plain.by_block) for model, totals in self.totals.items()}


def evaluate(
    paths: Sequence[Path],
    selection: Selection,
    request: Evaluation,
    engine: Engine,
    progress: Callable[[float, float], None],
) -> list[Result]:
    """Score each continuous variable of the files, calling `progress` with the work done and the work in all."""
    series = list(open_each_series(paths, selection.missing))
    known = {name for _, ds in series for name in find_grids(ds)}
    require_gridded((*selection.variables, *selection.kinds), sorted(known))
    cases = [(files, case) for files, ds in series for case in _cases(ds, selection, request)]
    if not cases:
        raise InputError("there is no continuous field to score: classes, directions and totals are not")
    results = []
    for number, (files, case) in enumerate(cases):
        label = f"{files[0]}:" * (len(series) > 1) + case.name
        result = _result(label, files, case, request, engine, lambda share, n=number: progress(n + share, len(cases)))
        if result is None:
            _log.warning("%s is not scored: no coarse cell of it is whole", label)
        else:
            results.append(result)
    return results


def _result(
    label: str, files: Sequence[str], case: Case, request: Evaluation, engine: Engine, progress: Callable[..., None]
) -> Result | None:
    units, axis = str(case.truth.attrs.get("units", "")), case.field.time
    rain = case.field.quantity.family is Family.PRECIPITATION
    rain = rain and not (axis and case.field.sampling.timing is Timing.RUNNING_TOTAL)
    contenders, swept = request.contenders(), request.swept()
    if request.every and request.ensemble.textured and not rain:  # in time, only rain has members without noise
        _log.warning("%s has no members without --obs-noise or --weight-noise", label)
        contenders = {name: run for name, run in contenders.items() if not run[1].members}
    runs = list(dict.fromkeys([*contenders.values(), *product(request.learned.values(), swept.values())]))
    done = {run: Totals(wet_threshold(units) if rain else None) for run in runs}
    blocks = Blocks.over(None if case.seconds is None else case.seconds // DAY, case.grid.shape)
    example = np.full(case.grid.shape, np.nan)
    for index, (model, ensemble) in enumerate(runs):
        plan = _plan(case, request, model, ensemble)
        for share, truth in _score(case, plan, ensemble.members, engine, done[model, ensemble], blocks):
            example = truth if np.isnan(example).all() else example
            progress((index + share) / len(runs))
    if not done[runs[0]].sums["area"]:
        return None
    totals = {name: done[run] for name, run in contenders.items()}
    sweeps = {
        name: Sweep({levels: done[model, ensemble] for levels, ensemble in swept.items()})
        for name, model in request.learned.items()
        if swept
    }
    period = None
    if axis and axis.dated and case.seconds is not None and np.isfinite(case.seconds).all():
        period = axis.units.format(case.seconds.min()), axis.units.format(case.seconds.max())
    return Result(label, units, case.grid, totals, example, sweeps, files, period, list(case.kinds), blocks.unit)


def _cases(ds: xr.Dataset, selection: Selection, request: Evaluation) -> list[Case]:
    own = [name for name in selection.variables if name in ds]
    if selection.variables and not own:
        return []
    selection = replace(selection, variables=own, kinds={n: k for n, k in selection.kinds.items() if n in ds})
    if request.every is not None:
        ds, series, _ = read_series(Described(ds, selection), None)
        continuous = [one for one in series.values() if one.field.quantity.kind is Kind.CONTINUOUS]
        return coarse_in_time(ds, continuous, request.every)
    assert request.factor is not None
    if request.time_factor:  # a model may need more variables than are to be scored
        data = Described(ds, replace(selection, variables=()))
        ds, fields = data.ds, data.fields
        first = fields[own[0]] if own else next(iter(fields.values()))
        alike = [
            f
            for f in fields.values()
            if f.variable.sizes == first.variable.sizes and f.quantity.kind is Kind.CONTINUOUS
        ]
        cases = coarse_in_both(ds, alike or [first], request.factor, request.time_factor)
        kinds = {case.name: (*case.kinds[case.name], *selection.kinds.get(case.name, ())) for case in cases}
        return [replace(case, kinds={case.name: kinds[case.name]}) for case in cases if case.name in (own or fields)]
    data = Described(ds, selection)
    return [
        coarse_in_space(data.ds, f, request.factor) for f in data.fields.values() if f.quantity.kind is Kind.CONTINUOUS
    ]


def _plan(case: Case, request: Evaluation, model: str, ensemble: Ensemble) -> Plan:
    names = [case.name] if model == "linear" else list(case.kinds)  # the yardstick of a day is flat, with no extremes
    data = Described(case.coarse, Selection(names, kinds={n: case.kinds[n] for n in names if case.kinds[n]}))
    device = "auto" if model in (*space.PLAIN_METHODS, "linear") else request.device
    shared = request.static, request.terrain, device, ensemble
    if request.factor:
        return request.in_space(request.factor, None, None, model, *shared).plan(data)
    return time.Interpolate(case.step, (), model, request.every, *shared).plan(data)


def _score(
    case: Case, plan: Plan, members: int | None, engine: Engine, totals: Totals, blocks: Blocks
) -> Iterator[tuple[float, np.ndarray]]:
    """Adds to `totals` chunk by chunk, yielding the share done and each field's truth."""
    producer = next(p for p in plan.producers if case.name in p.names)
    member_axis = None if members is None else int(case.leads is not None)
    chunks = [size for axis, size in enumerate(producer.chunks[:-2]) if axis != member_axis]
    chunks = [1] * len(chunks) if members and case.step is None else chunks
    regions = list(Producer((), (*chunks, *case.grid.shape), producer.compute).regions(case.truth.shape))
    area, leads = case.grid.areas(), _binned(case.leads)
    for start in range(0, len(regions), engine.width):  # in order, so that sums repeat exactly
        batch = regions[start : start + engine.width]
        with closing(engine.map(partial(_compute, producer, case.name, member_axis, members), batch)) as computed:
            done = sorted(computed, key=lambda item: batch.index(item[0]))
        for region, made in done:
            truth = load(case.truth[region])
            values = np.stack([block.values[case.name].reshape(truth.shape) for block in made])
            totals.residual = sum((block.residual[case.name] for block in made), totals.residual)
            for index in np.ndindex(truth.shape[:-2]):
                step = 0 if leads is None else region[0].start + index[0]
                lead = 0.0 if leads is None else float(leads[step])
                if not math.isnan(lead):
                    totals.add(values[(slice(None), *index)], truth[index], area, lead, blocks.at(step))
                    yield (start + len(batch)) / len(regions), truth[index]


def _compute(
    producer: Producer, name: str, member_axis: int | None, members: int | None, region: Region
) -> tuple[Region, list[Block]]:
    """Each member's block, with the values of that one variable."""
    regions = [region]
    if member_axis is not None and members is not None:
        regions = [(*region[:member_axis], slice(m, m + 1), *region[member_axis:]) for m in range(members)]
    return region, [replace(block, values={name: block.values[name]}) for block in map(producer.compute, regions)]


def _binned(leads: np.ndarray | None) -> np.ndarray | None:
    if leads is None or len(np.unique(leads)) <= _MOST_LEADS:
        return leads
    width = np.nanmax(leads) / _MOST_LEADS
    return np.asarray(np.round(leads / width) * width)
