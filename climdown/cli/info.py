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
    from climdown.variables.timeaxis import TimeAxis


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
    """Show what climdown understands of a file: grids, times, each variable's kind, and the plan.

    Example: climdown info era5.nc --factor 5
    """
    from climdown.cli.writing import print_plan
    from climdown.dataset import Described
    from climdown.engine.workers import Engine
    from climdown.io.reading import input_paths, open_input
    from climdown.steps.downscale.step import Downscale
    from climdown.steps.interpolate.schedule import read_series
    from climdown.steps.interpolate.step import Interpolate
    from climdown.variables.quantity import word_for

    selection = o.selection(variables, bbox, period, missing, kinds)
    data = Described(open_input(input_paths(inputs or ()), selection.missing), selection)
    fields, hindrance = data.fields, ""
    try:
        timings = {
            name: str(s.timing) + ", reset daily" * s.sampling.resets for name, s in read_series(data, None)[1].items()
        }
    except InputError as error:
        timings, hindrance = {}, str(error)
    for grid in dict.fromkeys(field.grid for field in fields.values()):
        print(f"grid ({', '.join(grid.dims)}): {grid.describe()}")
    for axis in {field.time.dim: field.time for field in fields.values() if field.time}.values():
        print(f"time ({axis.dim}): {_describe(axis)}")
    if hindrance:
        print(f"cannot interpolate: {hindrance}")
    print()
    rows = [
        [
            name,
            str(f.variable.attrs.get("units", "")),
            ", ".join(map(str, f.variable.dims)),
            word_for(f.quantity),
            timings.get(name, "-"),
            str(f.quantity.family),
        ]
        for name, f in fields.items()
    ]
    terminal.print_table(["variable", "units", "dimensions", "kind", "in time", "family"], rows)
    if (factor, resolution, like) != (None, None, None):
        print()
        print_plan(Downscale(factor, resolution, like).plan(data), Engine())
    if step is not None:
        print()
        print_plan(Interpolate(step).plan(data), Engine())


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
