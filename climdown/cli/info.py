"""`climdown info`."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

from climdown.cli import options as o
from climdown.cli import terminal
from climdown.cli.downscale import Factor, Like, Resolution
from climdown.cli.interpolate import Step
from climdown.errors import InputError

if TYPE_CHECKING:
    from climdown.dataset import Described, Field
    from climdown.grids.grid import Grid
    from climdown.variables.timeaxis import TimeAxis
    from climdown.variables.timing import Sampling


def info(
    inputs: o.Inputs = None,
    factor: Factor = None,
    resolution: Resolution = None,
    like: Like = None,
    step: Step = None,
    variables: o.Variables = None,
    bbox: o.Bbox = None,
    period: o.Period = None,
    missing: o.Missing = None,
    kinds: o.Kinds = None,
) -> None:
    """Show what climdown understands of a file: grids, times, each variable's kind and intervals, and the plan.

    Example: climdown info era5.nc --factor 5
    """
    from climdown.cli.writing import print_plan
    from climdown.dataset import Described
    from climdown.engine.workers import Engine
    from climdown.io.reading import input_paths, open_input
    from climdown.steps.covering import doubts_of
    from climdown.steps.downscale.step import Downscale
    from climdown.steps.interpolate.schedule import read_series
    from climdown.steps.interpolate.step import Interpolate
    from climdown.variables.quantity import word_for

    selection = o.selection(variables, bbox, period, missing, kinds)
    data = Described(open_input(input_paths(inputs or ()), selection.missing), selection)
    shown, hindrance = data.with_stations(), ""
    try:
        shown = shown.in_time_order()
        read_series(shown, None)
    except InputError as error:
        hindrance = str(error)
    fields = shown.fields
    for grid in dict.fromkeys(field.grid for field in fields.values()):
        print(f"grid ({', '.join(dim for dim in grid.dims if dim in data.source.dims)}): {grid.describe()}")
        if origin := _orography(shown, grid):
            print(f"model's orography: {origin}")
    for axis in {field.time.dim: field.time for field in fields.values() if field.time}.values():
        print(f"time ({axis.dim}): {_describe(axis)}")
    if hindrance:
        print(f"cannot interpolate: {hindrance}")
    print()
    rows = [
        [
            name,
            str(f.variable.attrs.get("units", "")),
            ", ".join(str(dim) for dim in f.variable.dims if dim in data.source.dims),
            word_for(f.quantity),
            _timing(f),
            str(f.quantity.family),
        ]
        for name, f in fields.items()
    ]
    terminal.print_table(["variable", "units", "dimensions", "kind", "in time", "family"], rows)
    if covering := [row for field in fields.values() if (row := _covering(field, shown))]:
        print()
        terminal.print_table(["variable", "each value covers", "the first", "the last", "told by"], covering)
    for doubt in doubts_of(fields.values()):
        print(f"assumed of {doubt}")
    if (factor, resolution, like) != (None, None, None):
        print()
        print_plan(Downscale(factor, resolution, like).plan(data), Engine())
    if step is not None:
        print()
        print_plan(Interpolate(step).plan(data), Engine())


def _orography(data: Described, grid: Grid) -> str | None:
    """Where `downscale` would take the ground from that the input's values stand on."""
    from climdown.stations import Stations
    from climdown.steps.near_surface import surface_groups
    from climdown.steps.orography import find_orography
    from climdown.terrain.fields import Terrain

    if grid.placement is None or grid.moving or isinstance(grid, Stations) or not surface_groups(data):
        return None
    return find_orography(data, grid, Terrain()).origin


def _timing(field: Field) -> str:
    if field.time is None:
        return "-"
    sampling = field.sampling
    daily = f" of each day's {sampling.daily}" if sampling.daily else ""
    return f"{sampling.timing}{daily}{', reset daily' * sampling.resets}"


def _covering(field: Field, data: Described) -> list[str] | None:
    """A row of the table of intervals, or None for instants."""
    from climdown.variables.producers import LENGTH

    if field.time is None:  # one GRIB message
        hours = data.ds.variables.get(field.variable.attrs.get(LENGTH))
        if hours is None or hours.size != 1:
            return None
        return [field.name, f"the {hours.values.item():g}h before its time", "", "", "GRIB step ranges"]
    sampling, axis = field.sampling, field.time
    if sampling.intervals is None:
        return None
    ends = [" to ".join(_moment(axis, time) for time in sampling.intervals[step]) for step in (0, -1)]
    return [field.name, _span(sampling, axis), *ends, sampling.evidence]


def _span(sampling: Sampling, axis: TimeAxis) -> str:
    import numpy as np

    from climdown.variables.calendars import format_duration

    assert sampling.intervals is not None
    starts, ends = sampling.intervals.T
    lengths = (ends - starts)[ends > starts]
    if not len(lengths):
        return "no time"
    length = " to ".join(dict.fromkeys(format_duration(round(size)) for size in (lengths.min(), lengths.max())))
    if sampling.accumulates:
        if sampling.resets:
            return f"{length} since the last 00 UTC"
        restarts = int((~sampling.continues[1:]).sum())
        return f"{length} since " + (f"one of {restarts + 1} starts" if restarts else "the start")
    place = "before" if sampling.stamped_at_end else "after" if (starts == axis.seconds).all() else "around"
    apart = len(starts) > 1 and np.median(starts[1:] - ends[:-1]) > 0
    return f"{length} {place} its stamp" + ", with gaps between" * bool(apart)


def _moment(axis: TimeAxis, seconds: float) -> str:
    from climdown.variables.calendars import format_duration

    return axis.units.format(seconds).removesuffix("T00:00") if axis.dated else format_duration(seconds)


def _describe(axis: TimeAxis) -> str:
    from climdown.variables.calendars import format_duration

    times = sorted(axis.seconds)
    gaps = sorted({later - earlier for earlier, later in pairwise(times)})
    every = f", every {' to '.join(dict.fromkeys(format_duration(gap) for gap in (gaps[0], gaps[-1])))}" if gaps else ""
    span = (
        f" from {axis.units.format(times[0])} to {axis.units.format(times[-1])}, {axis.units.calendar} calendar"
        if axis.dated
        else " with no dates"
    )
    return f"{len(times)} step{'s' * (len(times) > 1)}{span}{every}{', with bounds' * (axis.bounds is not None)}"
