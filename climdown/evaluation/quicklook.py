"""A quick look at one field of an output, beside its input."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from climdown.arrays import load
from climdown.dataset import Described, Field, Selection, require_gridded
from climdown.errors import InputError
from climdown.evaluation.figures import Panel, maps
from climdown.grids.targets import share_axes


def look(
    output: xr.Dataset, given: xr.Dataset, options: Mapping[str, Any], name: str | None, index: int | None
) -> Figure:
    """In space, the same step of both. In time, an output step between the two given ones around it."""
    inputs = Described(given, Selection(**options["selection"])).fields
    name = name or next(iter(inputs))
    require_gridded([name], inputs)
    coarse, fine = inputs[name], Described(output, Selection([name])).fields[name]
    steps, in_time = len(fine.time.seconds) if fine.time else 1, "step" in options or options.get("time_factor", 1) > 1
    if index is None:
        index = min(round(steps / len(coarse.variable) / 2), steps - 1) if in_time else 0
    if not 0 <= index < steps:
        raise InputError(f"--index must lie between 0 and {steps - 1}")
    if in_time and coarse.time and fine.time:
        before = int(
            np.clip(
                np.searchsorted(coarse.time.seconds, fine.time.seconds[index], "right") - 1,
                0,
                len(coarse.variable) - 2,
            )
        )
        panels = [
            _panel("input", coarse, before),
            _panel("output", fine, index),
            _panel("input", coarse, before + 1),
        ]
    else:
        given_step = index
        if coarse.time and fine.time:  # a forecast's steps are not the input's
            given_step = int(np.abs(coarse.time.seconds - fine.time.seconds[index]).argmin())
        panels = [_panel("input", coarse, given_step), _panel("output", fine, index)]
    return maps(
        dict(panels),
        f"{name} {fine.variable.attrs.get('units', '')}",
        shared=share_axes(coarse.grid, fine.grid),
    )


def _panel(role: str, field: Field, step: int) -> tuple[str, Panel]:
    index = [step if field.time and axis == 0 else 0 for axis in range(field.variable.ndim - 2)]
    when = f", step {step}" * bool(field.time)
    if field.time and field.time.dated:
        whole, fraction = divmod(round(field.time.seconds[step], 3), 1)  # simulations step in parts of a second
        when = f", {field.time.units.format(whole)}" + f" + {fraction:.3g} s" * bool(fraction)
    return f"{role}{when}", (field.grid, load(field.variable[tuple(index)]).astype("f4"))
