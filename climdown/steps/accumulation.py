"""Running totals as each step's own amounts, and back again."""

from __future__ import annotations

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
from climdown.engine.plan import Block, Plan, Producer
from climdown.steps.covering import Covering, report_doubts, restated, stated
from climdown.variables.calendars import DAY, HOUR
from climdown.variables.cell_methods import with_timing
from climdown.variables.conservation import Residual
from climdown.variables.producers import LENGTH, interval_lengths
from climdown.variables.quantity import Family, Kind, Timing

_LONGEST_OPENING = 31 * DAY  # a first total over more is a long simulation's past, and no amount of this period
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


def by_increments(planned: Callable[[Described], Plan], data: Described, deaccumulate: bool) -> Plan:
    """The plan of a step in space, which refines what each time step adds to a running total, and adds that up again.

    Refined on its own, each total would get another pattern, and fall in places. With `deaccumulate` the amounts stay.
    """
    totals = stated(per_step(data) if deaccumulate else data)
    if any(map(_summed, totals.fields.values())):
        whole = totals.cut_in_time().select(bbox=None)
        fields = {name: _as_stored(field, whole) for name, field in whole.fields.items() if _summed(field)}
        known = {name: field.quantity for name, field in whole.fields.items()}
        increments = replace(whole, source=whole.source.assign(_increments(fields)), known=known)
        plan = _added_up(planned(increments.select(bbox=data.selection.bbox)), fields, whole.source)
    else:
        plan = planned(totals)
    options = {**plan.options, "selection": data.selection.recorded()}
    return replace(plan, options=options | ({"deaccumulate": True} if deaccumulate else {}))


def _increments(fields: Mapping[str, Field]) -> dict[str, xr.Variable]:
    variables = {}
    for name, field in fields.items():
        assert field.time is not None
        variables[name] = variable = derived(field.variable, partial(_own_part, field, True), dtype="f8")
        if LENGTH in variable.attrs:
            dim, hours = field.time.dim, np.diff(field.sampling.own_intervals)[:, 0] / HOUR
            methods = str(variable.attrs.get("cell_methods", ""))
            variable.attrs["cell_methods"] = with_timing(methods, dim, [dim], _own_timing(field))
            variables[variable.attrs[LENGTH]] = interval_lengths(name, dim, hours)
    return variables


def _added_up(plan: Plan, fields: Mapping[str, Field], source: xr.Dataset) -> Plan:
    template, producers = plan.template.copy(), []
    for name in fields.keys() & template.variables.keys():
        attrs, given = template.variables[name].attrs, fields[name].variable.attrs
        attrs.pop("cell_methods", None)
        attrs |= {key: given[key] for key in ("cell_methods",) if key in given}
    lengths = [field.variable.attrs[LENGTH] for field in fields.values() if LENGTH in field.variable.attrs]
    for producer in plan.producers:
        own = {name: fields[name] for name in producer.names if name in fields}
        producers.append(replace(producer, compute=_Totals(producer, own)) if own else producer)
    return replace(plan, template=template.assign({n: source.variables[n] for n in lengths}), producers=producers)


def _as_stored(field: Field, data: Described) -> Field:
    """With all the columns that its source has, also those that repeat the first."""
    variable = data.source.variables[field.name].transpose(*field.variable.dims)
    return replace(field, variable=variable, given_sampling=field.sampling)


def _summed(field: Field) -> bool:
    return _accumulates(field) and bool(field.sampling.weights[:, 0].any())


def _accumulates(field: Field) -> bool:
    blends = field.quantity.kind in (Kind.CONTINUOUS, Kind.TOTAL)
    return field.time is not None and blends and field.sampling.accumulates


def _own_timing(field: Field) -> Timing:
    return Timing.SUM if field.sampling.timing is Timing.RUNNING_TOTAL else field.sampling.timing


def _own_part(field: Field, from_gaps: bool, region: Region) -> np.ndarray:
    """What each step adds. With `from_gaps`, a value after a missing one counts in full."""
    steps = np.arange(len(field.variable))[region[0]]
    if not len(steps):
        return load(field.variable[region])
    first = max(int(steps[0]) - 1, 0)
    values = load(field.variable[(slice(first, steps[-1] + 1), *region[1:])]).astype("f8")
    earlier, own = field.sampling.weights[steps].T.reshape(2, -1, *[1] * (values.ndim - 1))
    before = np.where(earlier > 0, values[np.maximum(steps - 1, first) - first], 0)
    return np.asarray((values[steps - first] - earlier * (np.nan_to_num(before) if from_gaps else before)) / own)


def _amounts(field: Field, openings: np.ndarray, region: Region) -> np.ndarray:
    values, quantity = _own_part(field, False, region), field.quantity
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
    """Adds up chunks along time. Each goes on from the one before, which is made again if this process has not."""

    def __init__(self, producer: Producer, fields: Mapping[str, Field]) -> None:
        self.producer, self.fields = producer, fields
        self._ends: dict[tuple[int, ...], Future[_Carried | None]] = {}
        self._lock, self._bytes = threading.Lock(), 0

    def __reduce__(self) -> tuple[type, tuple[Producer, Mapping[str, Field]]]:
        return type(self), (self.producer, self.fields)

    def __call__(self, region: Region) -> Block:
        end: Future[_Carried | None] = Future()
        with self._lock:
            self._ends.setdefault(self._key(region, region[0].stop), end)
        carried = None
        try:
            block = self.producer.compute(region)
            block, carried = self._added(block, region, self._before(region))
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
            carried = self._added(self.producer.compute(earlier), earlier, carried)[1]
        return carried

    def _added(self, block: Block, region: Region, carried: _Carried | None) -> tuple[Block, _Carried]:
        values, residual, totals, errors = dict(block.values), dict(block.residual), {}, {}
        for name, field in self.fields.items():
            part = residual.get(name, Residual())
            total = carried.values[name] if carried else np.zeros(())
            error, worst = carried.errors[name] if carried else np.zeros(2), np.zeros(2)
            values[name] = np.empty_like(block.values[name])
            for step, (earlier, own) in enumerate(field.sampling.weights[region[0]]):
                total = earlier * np.nan_to_num(total) + own * block.values[name][step].astype("f8")
                error = earlier * error + own * np.array([part.largest, part.mean])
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
