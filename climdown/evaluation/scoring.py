"""Coarsening fine data, refining it with each model, and scoring the result."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from climdown.downscaling import planning as space
from climdown.errors import InputError
from climdown.evaluation.cases import Case, coarse_in_space, coarse_in_time
from climdown.evaluation.scores import Totals
from climdown.execution.engines import Engine
from climdown.execution.ensembles import Ensemble
from climdown.execution.plan import Block, Plan, Producer
from climdown.grids.detection import find_grids
from climdown.grids.grid import Grid
from climdown.interpolation import planning as time
from climdown.interpolation.schedule import read_series
from climdown.io.lazy import Region, load
from climdown.io.reading import open_each_series
from climdown.io.selecting import Selection, require_gridded, select
from climdown.variables.quantity import Kind

_log = logging.getLogger(__name__)
_MOST_LEADS = 120


@dataclass(frozen=True)
class Request:
    """One of `factor` and `every` is given."""

    factor: int | None
    every: str | None
    models: Sequence[str] = ()
    static: Sequence[str] = ()
    terrain: bool = True
    device: str = "auto"
    ensemble: Ensemble = field(default_factory=Ensemble)

    def __post_init__(self) -> None:
        if (self.factor is None) == (self.every is None):
            raise InputError("say how to coarsen with exactly one of --factor and --every")

    @property
    def plain(self) -> tuple[str, ...]:
        """The first is the yardstick."""
        return ("bicubic", "spline") if self.factor else time.PLAIN_METHODS

    def contenders(self) -> dict[str, tuple[str, Ensemble]]:
        """By the label that each gets."""
        learned = [
            m
            for m in dict.fromkeys([space.DEFAULT_MODEL if self.factor else time.DEFAULT_MODEL, *self.models])
            if m not in self.plain
        ]
        stems = [*self.plain, *(Path(model).stem for model in learned)]
        labels = {model: Path(model).stem if stems.count(Path(model).stem) == 1 else model for model in learned}
        single = {model: (model, Ensemble()) for model in self.plain} | {
            labels[model]: (model, Ensemble()) for model in learned
        }
        members = self.ensemble.members
        return single | (
            {f"{labels[model]} x{members}": (model, self.ensemble) for model in learned} if members else {}
        )


@dataclass(frozen=True)
class Result:
    """For one variable. `example` is the truth of the field of which each model keeps its own example."""

    label: str
    units: str
    grid: Grid
    totals: dict[str, Totals]
    example: np.ndarray

    def scores(self) -> dict[str, dict[str, float]]:
        plain = next(iter(self.totals.values()))
        return {model: totals.scores(plain) for model, totals in self.totals.items()}


def evaluate(
    paths: Sequence[Path],
    selection: Selection,
    request: Request,
    engine: Engine,
    progress: Callable[[float, float], None],
) -> list[Result]:
    series = list(open_each_series(paths, selection.missing))
    known = {name for _, ds in series for name in find_grids(ds)}
    require_gridded((*selection.variables, *selection.kinds), sorted(known))
    cases = [
        (f"{files[0]}:" * (len(series) > 1) + case.name, case)
        for files, ds in series
        for case in _cases(ds, selection, request)
    ]
    if not cases:
        raise InputError("there is no continuous field to score: classes, directions and totals are not")
    contenders, results = request.contenders(), []
    for number, (label, case) in enumerate(cases):
        totals, example = {}, np.full(case.grid.shape, np.nan)
        for index, (name, (model, ensemble)) in enumerate(contenders.items()):
            totals[name] = Totals()
            for share, truth in _score(
                case, _plan(case, request, model, ensemble), ensemble.members, engine, totals[name]
            ):
                example = truth if np.isnan(example).all() else example
                progress(number + (index + share) / len(contenders), len(cases))
        if not next(iter(totals.values())).sums["area"]:
            _log.warning("%s is not scored: no coarse cell of it is whole", label)
            continue
        results.append(Result(label, str(case.truth.attrs.get("units", "")), case.grid, totals, example))
    return results


def _cases(ds: xr.Dataset, selection: Selection, request: Request) -> list[Case]:
    own = [name for name in selection.variables if name in ds]
    if selection.variables and not own:
        return []
    selection = replace(selection, variables=own, kinds={n: k for n, k in selection.kinds.items() if n in ds})
    if request.every is not None:
        ds, series, _ = read_series(ds, selection, None)
        return [
            coarse_in_time(ds, s, request.every) for s in series.values() if s.field.quantity.kind is Kind.CONTINUOUS
        ]
    assert request.factor is not None
    ds, fields = select(ds, selection)
    return [coarse_in_space(ds, f, request.factor) for f in fields.values() if f.quantity.kind is Kind.CONTINUOUS]


def _plan(case: Case, request: Request, model: str, ensemble: Ensemble) -> Plan:
    selection = Selection([case.name], kinds={case.name: case.kinds})
    device = "auto" if model in (*space.PLAIN_METHODS, "linear") else request.device
    if request.factor:
        return space.plan_downscaling(
            case.coarse,
            selection,
            space.Request(request.factor, None, None, model, request.static, request.terrain, device, ensemble),
        )
    return time.plan_interpolation(
        case.coarse,
        selection,
        time.Request(case.step, (), model, request.every, request.static, request.terrain, device, ensemble),
    )


def _score(
    case: Case, plan: Plan, members: int | None, engine: Engine, totals: Totals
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
        with closing(engine.map(partial(_compute, producer, member_axis, members), batch)) as computed:
            done = sorted(computed, key=lambda item: batch.index(item[0]))
        for region, blocks in done:
            truth = load(case.truth[region])
            values = np.stack([block.values[case.name].reshape(truth.shape) for block in blocks])
            totals.drift = sum((block.drift[case.name] for block in blocks), totals.drift)
            for index in np.ndindex(truth.shape[:-2]):
                lead = 0.0 if leads is None else float(leads[region[0].start + index[0]])
                if not math.isnan(lead):
                    totals.add(values[(slice(None), *index)], truth[index], area, lead)
                    yield (start + len(batch)) / len(regions), truth[index]


def _compute(
    producer: Producer, member_axis: int | None, members: int | None, region: Region
) -> tuple[Region, list[Block]]:
    if member_axis is None or members is None:
        return region, [producer.compute(region)]
    return region, [
        producer.compute((*region[:member_axis], slice(m, m + 1), *region[member_axis:])) for m in range(members)
    ]


def _binned(leads: np.ndarray | None) -> np.ndarray | None:
    if leads is None or len(np.unique(leads)) <= _MOST_LEADS:
        return leads
    width = np.nanmax(leads) / _MOST_LEADS
    return np.asarray(np.round(leads / width) * width)
