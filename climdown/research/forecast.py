"""From a series and a forecasting model to the plan of the steps that follow."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import torch

from climdown.arrays import Region, load
from climdown.dataset import Described, Field, even_step
from climdown.engine.plan import Plan, Step
from climdown.engine.sequential import Frames, sequential
from climdown.engine.workers import worker_index
from climdown.errors import InputError
from climdown.grids.detection import find_grids
from climdown.io.checkpoints import Checkpoint, find_checkpoint
from climdown.io.networks import load_network
from climdown.models.devices import choose_device, inference, to_device
from climdown.research.layers import resample
from climdown.research.spacetime import split_template
from climdown.steps.ensembles import Ensemble
from climdown.variables.calendars import format_duration

_log = logging.getLogger(__name__)
_BATCH_CELLS = 1 << 16


@dataclass(frozen=True)
class Forecast(Step):
    """The `steps` that follow the input's last ones, on cells that are `factor` times finer."""

    model: str
    steps: int
    factor: int = 1
    device: str = "auto"

    name: ClassVar[str] = "forecast"

    def plan(self, data: Described) -> Plan:
        """The forecast of the one variable that the model knows, in the input's units."""
        return _plan(data, self)


def _plan(data: Described, request: Forecast) -> Plan:
    checkpoint = find_checkpoint(request.model, "forecast")
    trained_on = checkpoint.header.training["data"][0]["variable"]
    if not data.selection.variables and trained_on in find_grids(data.source):
        data = data.select(variables=[trained_on])
    ds, fields = data.ds, data.fields
    if len(fields) > 1:
        raise InputError(f"{checkpoint.name} forecasts one variable, which it knew as {trained_on}; name it with --var")
    (field,) = fields.values()
    step = _require_fit(checkpoint, field, choose_device(request.device))
    assert field.time is not None
    stamps = field.time.seconds[-1] + step * np.arange(1, request.steps + 1)
    template, producers = split_template(ds, fields, request.factor, stamps, Ensemble(), conserves=False)
    shape = template[field.name].shape
    cells = math.prod(shape[-2:])
    producers.append(
        sequential([field.name], shape, partial(_roll_out, checkpoint, field, request), _BATCH_CELLS // cells)
    )
    options = {"selection": data.selection.recorded(), "steps": request.steps, "factor": request.factor}
    memory = 1500 * max(cells, _BATCH_CELLS)
    return Plan("forecast", template, producers, options, checkpoint.name, checkpoint.checksum, memory, [field.name])


def _require_fit(checkpoint: Checkpoint, field: Field, device: torch.device) -> float:
    """The model knows one domain and one time step, which is returned."""
    layout, step = load_network(checkpoint, device).layout, even_step([field])
    learned = float(checkpoint.header.training["step_seconds"])
    if len(field.variable) < layout.inputs:
        raise InputError(
            f"{checkpoint.name} starts from {layout.inputs} steps, and the input has {len(field.variable)}"
        )
    if not math.isclose(step, learned, rel_tol=0.05):
        raise InputError(
            f"{checkpoint.name} was trained on steps of {format_duration(learned)}, and the input's are "
            f"{format_duration(step)}; interpolate it first"
        )
    (rows, columns), (own_rows, own_columns) = field.grid.shape, layout.window
    grids = (
        f"{checkpoint.name} knows a whole domain of {own_rows} x {own_columns} cells, the input has {rows} x {columns}"
    )
    if rows * own_columns != columns * own_rows:
        raise InputError(f"{grids}; give it the same domain")
    if rows != own_rows:
        _log.warning("%s; it is taken to be the same domain at another resolution", grids)
    return step


def _roll_out(checkpoint: Checkpoint, field: Field, request: Forecast, layers: Region) -> Frames:
    """Each forecast goes back in on the input's grid. A cell is missing where it is in the last given step."""
    device = choose_device(request.device, worker_index())
    network, grid, factor = load_network(checkpoint, device), field.grid, request.factor
    given = grid.turned(load(field.variable[(slice(-network.layout.inputs, None), *layers)]).astype("f4"))
    frames = to_device(given.reshape(len(given), -1, *grid.shape).swapaxes(0, 1), device)
    gaps, real_rows = frames[:, -1:] * 0, grid.split((factor, factor)).real_rows
    while True:
        with inference(device):
            fine = network(frames, (grid.shape[0] * factor, grid.shape[1] * factor))
            fine = fine.clamp(field.quantity.lower, field.quantity.upper)
            coarse = resample(fine, grid.shape, network.layout.periodic) + gaps
            frames = torch.cat([frames, coarse], 1)[:, -len(given) :]
            steps = (
                (fine + gaps.repeat_interleave(factor, 2).repeat_interleave(factor, 3)).transpose(0, 1).cpu().numpy()
            )
        for values in grid.turned(steps)[..., real_rows, :]:
            yield {field.name: values.reshape(*given.shape[1:-2], *values.shape[1:])}
