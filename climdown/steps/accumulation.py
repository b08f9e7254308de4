"""Running totals as each step's own amounts, and back again."""

from __future__ import annotations

import logging
import tempfile
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from climdown.arrays import Region, derived, load
from climdown.dataset import Described, Field
from climdown.engine.plan import Block, Needs, Plan, Producer
from climdown.steps.covering import Covering, report_doubts, restated, stated
from climdown.variables.calendars import DAY, HOUR
from climdown.variables.cell_methods import with_timing
from climdown.variables.conservation import Residual
from climdown.variables.producers import LENGTH, interval_lengths
from climdown.variables.quantity import Family, Kind, Quantity, Timing

_log = logging.getLogger(__name__)
_LONGEST_OPENING = 31 * DAY  # a first total over more is a long simulation's past, and no amount of this period
STAYING = "the share of {} that stays"
_ROOM = 256 << 20  # bytes of totals that are kept in memory between chunks


def per_step(data: Described, wanted: Callable[[Field], bool] = lambda field: True) -> Described:
    """With running totals, buckets and means since a start turned into each step's own sum or mean, lazily.

    The first amount is that since the forecast's start. It is missing where that start is unknown. The differences
    are taken before `--time` cuts the series. Only the `wanted` fields are turned.
    """
    if not data.selection.time and not any(_accumulates(field) for field in data.fields.values()):
        return data
    whole = data.select(time=None, bbox=None).in_time_order()
    fields = {name: _as_stored(f, whole) for name, f in whole.fields.items() if _accumulates(f) and wanted(f)}
    if not fields:
        return data
    report_doubts(fields.values())
    variables, coverings = {}, {}
    for name, field in fields.items():
        assert field.time is not None
        sampling, intervals = field.sampling, field.sampling.own_intervals.copy()
        if sampling.timing is Timing.RUNNING_TOTAL and np.ptp(intervals[0]) > _LONGEST_OPENING:
            intervals[0, 0] = intervals[0, 1]
        read = partial(_amounts, field, np.diff(intervals)[:, 0] == 0)
        variables[name] = derived(field.variable, read, dtype=np.result_type(field.variable.dtype, np.float32))
        variables[name].encoding = {}  # differences are not packed as the totals were
        coverings[name] = Covering(field.time, _own_timing(field), intervals)
    return restated(whole, variables, coverings).select(time=data.selection.time, bbox=data.selection.bbox)


def deaccumulated(data: Described) -> Described:
    """`per_step` for a user who has asked for it, and so expects something to change."""
    result = per_step(data)
    if result is data:
        _log.warning("--deaccumulate finds no running total; if there is one, say --kind NAME=running-total")
    return result


def by_increments(planned: Callable[[Described], Plan], data: Described, deaccumulate: bool) -> Plan:
    """The plan of a step in space, which refines what each time step adds to a running total, and adds that up again.

    Refined on its own, each total would get another pattern, and fall in places. With `deaccumulate` the amounts stay.
    """
    totals = stated(deaccumulated(data) if deaccumulate else data)
    increments, fields, source = increments_of(totals)
    plan = _added_up(planned(increments), fields, source) if fields else planned(totals)
    options = {**plan.options, "selection": data.selection.recorded()}
    return replace(plan, options=options | ({"deaccumulate": True} if deaccumulate else {}))


def increments_of(data: Described) -> tuple[Described, dict[str, Field], xr.Dataset]:
    """`data` with what each step adds in place of its running totals; those totals, uncut in space; their source."""
    if not any(map(_summed, data.fields.values())):
        return data, {}, data.source
    whole = data.cut_in_time().select(bbox=None)
    fields = {name: _as_stored(field, whole) for name, field in whole.fields.items() if _summed(field)}
    return _increments(whole, fields).select(bbox=data.selection.bbox), fields, whole.source


def _increments(data: Described, fields: Mapping[str, Field]) -> Described:
    """With what each step adds in place of those fields.

    Packing makes totals of rain fall a little. Taken evenly off a cell's parts, that would leave the dry ones below
    zero. So each such total gets a companion, the share of it that stays, which is copied to the parts as a class is.
    """
    variables, shares = {}, {}
    for name, field in fields.items():
        assert field.time is not None
        variables[name] = variable = derived(field.variable, partial(_added, field), dtype="f8")
        if field.quantity.lower == 0:
            shares[STAYING.format(name)] = share = derived(field.variable, partial(_staying, field), dtype="f8")
            share.attrs = {key: share.attrs[key] for key in ("coordinates", "grid_mapping") if key in share.attrs}
        if LENGTH in variable.attrs:
            dim, hours = field.time.dim, np.diff(field.sampling.own_intervals)[:, 0] / HOUR
            methods = str(variable.attrs.get("cell_methods", ""))
            variable.attrs["cell_methods"] = with_timing(methods, dim, [dim], _own_timing(field))
            variables[variable.attrs[LENGTH]] = interval_lengths(name, dim, hours)
    known = data.quantities | dict.fromkeys(shares, Quantity(Kind.CATEGORY))
    selected = data.selection.variables and [*data.selection.variables, *shares]
    return replace(data, source=data.source.assign(variables | shares), known=known).select(variables=selected)


def _added_up(plan: Plan, fields: Mapping[str, Field], source: xr.Dataset) -> Plan:
    companions = {STAYING.format(name): name for name in fields}
    shares = {companions[p.names[0]]: p for p in plan.producers if p.names[0] in companions}
    template, producers = plan.template.drop_vars(companions, errors="ignore").copy(), []
    for name in fields.keys() & template.variables.keys():
        attrs, given = template.variables[name].attrs, fields[name].variable.attrs
        attrs.pop("cell_methods", None)
        attrs |= {key: given[key] for key in ("cell_methods",) if key in given}
    lengths = [field.variable.attrs[LENGTH] for field in fields.values() if LENGTH in field.variable.attrs]
    for producer in (producer for producer in plan.producers if producer.names[0] not in companions):
        if own := {name: fields[name] for name in producer.names if name in fields}:
            totals = _Totals(producer, own, {name: shares[name] for name in own if name in shares}, not plan.masked)
            producer = replace(producer, compute=totals, needs=producer.needs and totals.needs)
        producers.append(producer)
    return replace(plan, template=template.assign({n: source.variables[n] for n in lengths}), producers=producers)


def _as_stored(field: Field, data: Described) -> Field:
    """With all the columns that its source has, also those that repeat the first."""
    variable = data.source.variables[field.name].transpose(*field.variable.dims)
    return replace(field, variable=variable, given_sampling=field.sampling)


def _summed(field: Field) -> bool:
    return _accumulates(field) and field.quantity.upper == np.inf and bool(field.sampling.weights[:, 0].any())


def _accumulates(field: Field) -> bool:
    blends = field.quantity.kind in (Kind.CONTINUOUS, Kind.TOTAL)
    return field.time is not None and blends and field.sampling.accumulates


def _own_timing(field: Field) -> Timing:
    return Timing.SUM if field.sampling.timing is Timing.RUNNING_TOTAL else field.sampling.timing


def _with_past(field: Field, region: Region) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each step's value, the part of it that the step before explains, and the weight of the step's own interval."""
    steps = np.arange(len(field.variable))[region[0]]
    first, last = max(steps.min(initial=len(field.variable)) - 1, 0), steps.max(initial=0)
    values = load(field.variable[(slice(first, last + 1), *region[1:])]).astype("f8")
    earlier, own = field.sampling.weights[steps].T.reshape(2, len(steps), *[1] * (values.ndim - 1))
    return values[steps - first], np.where(earlier > 0, earlier * values[np.maximum(steps - 1, first) - first], 0), own


def _added(field: Field, region: Region) -> np.ndarray:
    """A value after a missing one counts in full."""
    values, past, own = _with_past(field, region)
    added = (values - np.nan_to_num(past)) / own
    return np.where((added < 0) & (past > 0) & (field.quantity.lower == 0), 0, added)


def _staying(field: Field, region: Region) -> np.ndarray:
    values, past, _ = _with_past(field, region)
    return np.divide(values, past, out=np.ones_like(values), where=(values < past) & (past > 0))


def _amounts(field: Field, openings: np.ndarray, region: Region) -> np.ndarray:
    (totals, past, own), quantity = _with_past(field, region), field.quantity
    values = (totals - past) / own
    for step in np.nonzero(openings[region[0]])[0]:  # no time has passed, or it is not known how much
        if field.sampling.timing is Timing.RUNNING_TOTAL:
            values[step] = np.where(values[step] == 0, 0, np.nan)
    if field.sampling.timing is Timing.MEAN or quantity.family in (Family.PRECIPITATION, Family.SUNSHINE):
        return values.clip(quantity.lower, quantity.upper)  # each message is packed anew, so totals seem to fall
    return values


@dataclass(frozen=True)
class _Carried:
    """The totals at the end of a chunk, and the most that they can be off, in the worst cell and in the mean."""

    values: Mapping[str, np.ndarray]
    errors: Mapping[str, np.ndarray]


class _Totals:
    """Adds up chunks along time. Each goes on from the one before, which is made again if this process has not.

    `shares` make each total's share that stays. Where the target `nests`, taking that keeps each cell's mean exactly.
    """

    def __init__(
        self, producer: Producer, fields: Mapping[str, Field], shares: Mapping[str, Producer], nests: bool
    ) -> None:
        self.producer, self.fields, self.shares, self.nests = producer, fields, shares, nests
        self._ends: dict[tuple[int, ...], Future[_Carried | None]] = {}
        self._lock, self._bytes = threading.Lock(), 0

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.producer, self.fields, self.shares, self.nests)

    def needs(self, region: Region) -> Needs:
        """What the increments need, and the step before."""
        assert self.producer.needs is not None
        needs, steps = dict(self.producer.needs(region)), slice(max(region[0].start - 1, 0), region[0].stop)
        return needs | {name: {**needs[name], field.variable.dims[0]: steps} for name, field in self.fields.items()}

    def __call__(self, region: Region) -> Block:
        end: Future[_Carried | None] = Future()
        with self._lock:
            self._ends.setdefault(self._key(region, region[0].stop), end)
        carried = None
        try:
            block = self.producer.compute(region)
            block, carried = self._summed(block, region, self._before(region))
        finally:
            end.set_result(carried and self._kept(carried, region))
        return block

    def _before(self, region: Region) -> _Carried | None:
        length, start, carried = self.producer.chunks[0], region[0].start, None
        while any(field.sampling.weights[start, 0] for field in self.fields.values()):
            if (end := self._ends.get(self._key(region, start))) and (carried := end.result()):
                break
            start -= length
        for first in range(start, region[0].start, length):
            earlier = slice(first, first + length), *region[1:]
            carried = self._summed(self.producer.compute(earlier), earlier, carried)[1]
        return carried

    def _summed(self, block: Block, region: Region, carried: _Carried | None) -> tuple[Block, _Carried]:
        values, residual, totals, errors = dict(block.values), dict(block.residual), {}, {}
        for name, field in self.fields.items():
            part = residual.get(name, Residual())
            total = carried.values[name] if carried else np.zeros(())
            error, worst = carried.errors[name] if carried else np.zeros(2), np.zeros(2)
            values[name] = np.empty_like(block.values[name])
            shares = self.shares[name].compute(region).values[STAYING.format(name)] if name in self.shares else None
            for step, (earlier, own) in enumerate(field.sampling.weights[region[0]]):
                past = earlier * np.nan_to_num(total)
                lost = np.nan_to_num(past * (0 if shares is None else 1 - shares[step]))
                total = past - lost + own * block.values[name][step].astype("f8")
                error = earlier * error + own * np.array([part.largest, part.mean])
                error += 0 if self.nests else np.array([np.abs(lost).max(), np.abs(lost).mean()])
                values[name][step], worst = total, np.maximum(worst, error)
            totals[name], errors[name] = total, error
            size = float(np.nanmax(np.abs(values[name]), initial=0))
            rounding = 2 * size * float(np.finfo("f4").epsneg)
            residual[name] = Residual(float(worst[0]) + rounding, float(worst[1]) * part.count, part.count, size)
        return replace(block, values=values, residual=residual), _Carried(totals, errors)

    def _kept(self, carried: _Carried, region: Region) -> _Carried:
        """Once memory is full, only the latest totals of each place stay, and in temporary files."""
        with self._lock:
            self._bytes += sum(values.nbytes for values in carried.values.values())
            if self._bytes <= _ROOM:
                return carried
            self._ends.pop(self._key(region, region[0].start), None)
        stored = {}
        for name, values in carried.values.items():
            with tempfile.TemporaryFile() as file:
                stored[name] = np.memmap(file, values.dtype, "w+", shape=values.shape)
            stored[name][:] = values
        return replace(carried, values=stored)

    @staticmethod
    def _key(region: Region, stop: int) -> tuple[int, ...]:
        return stop, *(part.start for part in region[1:])
