"""Running NVIDIA's 73-variable ModAFNO, which sees the whole state of the atmosphere on the whole globe at once."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from climdown.arrays import Region, load
from climdown.engine.plan import Block, Producer
from climdown.engine.workers import worker_index
from climdown.errors import InputError
from climdown.grids.grid import Grid
from climdown.io.checkpoints import Checkpoint
from climdown.io.networks import load_network
from climdown.models.devices import choose_device, inference, mixed_precision, to_device
from climdown.physics.sun import cos_zenith
from climdown.steps.ensembles import Ensemble
from climdown.steps.interpolate.filling import output_dtype
from climdown.steps.interpolate.schedule import Schedule, Series
from climdown.steps.interpolate.verifying import residual_of
from climdown.variables.calendars import HOUR

_log = logging.getLogger(__name__)
_SURFACE = (
    ("u10", "u10m"),
    ("v10", "v10m"),
    ("u100", "u100m"),
    ("v100", "v100m"),
    ("t2m",),
    ("sp",),
    ("msl",),
    ("tcwv",),
)
_ALOFT = ("u", "v", "z", "t", "q")
_LEVELS = (50, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000)

Channel = tuple[str, tuple[int, ...]]  # a variable, and its index along its levels


@dataclass(frozen=True, eq=False)
class Published:
    """`cells` picks the model's grid from the input's. What the model does not cover is interpolated linearly."""

    checkpoint: Checkpoint
    device_name: str
    series: Mapping[str, Series]
    channels: list[Channel]
    cells: tuple[np.ndarray, np.ndarray]
    schedule: Schedule
    inputs: Mapping[str, np.ndarray]

    def __call__(self, region: Region) -> Block:
        first = next(iter(self.series.values()))
        target, times = self.schedule.stamps[region[0].start], first.axis.seconds
        step = int(np.clip(np.searchsorted(times, target, "right") - 1, 0, len(times) - 2))
        steps, fraction = (
            slice(step, step + 2),
            float((target - times[step]) / (times[step + 1] - times[step])),
        )
        given = {name: load(s.field.variable[steps]).astype(output_dtype(s)) for name, s in self.series.items()}
        if fraction in (0, 1):
            values = {name: pair[int(fraction)][None] for name, pair in given.items()}
        else:
            hole = not (0 < fraction < 1 and first.joined[step])
            values = {
                name: (pair[0] + (pair[1] - pair[0]) * (np.nan if hole else fraction))[None]
                for name, pair in given.items()
            }
            for (name, level), field in zip(
                self.channels, () if hole else self._predict(given, step, fraction), strict=False
            ):
                values[name][(0, *level, *self.cells)] = field.clip(self.series[name].field.quantity.lower)
        residual = {
            name: residual_of(s, self.schedule, given[name], steps, values[name], region[0], region[0])
            for name, s in self.series.items()
        }
        return Block(values, residual)

    def _predict(self, given: Mapping[str, np.ndarray], step: int, fraction: float) -> np.ndarray:
        first = next(iter(self.series.values()))
        mean, std, static = (self.inputs[key] for key in ("mean", "std", "static"))
        mean, std = mean[:, None, None], std[:, None, None]
        states = [
            (np.stack([given[name][(end, *level, *self.cells)] for name, level in self.channels]) - mean) / std
            for end in (0, 1)
        ]
        if any(np.isnan(state).any() for state in states):
            raise InputError(
                "NVIDIA's model needs whole fields, and the input has missing values; use the default model"
            )
        lat, lon = first.field.grid.lat_lon(*(cells.ravel() for cells in self.cells))
        start = float(first.axis.units.solar_days(first.axis.seconds[step]))
        sun = [cos_zenith(start + share / 4, lat, lon) for share in (0, 1, fraction)]
        places = np.broadcast_arrays(*(f(np.deg2rad(angle)) for angle in (lat, lon) for f in (np.sin, np.cos)))
        inputs = np.concatenate([*states, sun, places, static], dtype="f4")[None]
        device = choose_device(self.device_name, worker_index())
        with inference(device), mixed_precision(device):
            state = load_network(self.checkpoint, device)(
                to_device(inputs, device), to_device(np.array([fraction], "f4"), device)
            )
            return np.asarray(state[0].float().cpu().numpy() * std + mean)


def published_producer(
    checkpoint: Checkpoint,
    ds: xr.Dataset,
    series: Mapping[str, Series],
    schedules: Mapping[str, Schedule],
    device: str,
    ensemble: Ensemble,
) -> Producer:
    if ensemble.members:
        raise InputError("NVIDIA's model makes no ensembles here; use the default model with --members")
    channels = _find_channels(ds, series)
    own = {name: series[name] for name, _ in reversed(channels)}  # one with levels first: it sets the chunks' shape
    first = next(iter(own.values()))
    if any(
        s.field.grid is not first.field.grid
        or s.field.variable.dims not in (first.field.variable.dims, (first.axis.dim, *first.field.grid.dims))
        for s in own.values()
    ):
        raise InputError("NVIDIA's model needs all its variables on one grid, one time axis and one set of levels")
    if not first.axis.dated or (np.diff(first.axis.seconds)[first.joined] != 6 * HOUR).any():
        raise InputError("NVIDIA's model knows steps of 6 hours only; use the default model for this input")
    if others := [name for name in series if name not in own]:
        _log.info("NVIDIA's model does not know %s; the bundled model serves those", ", ".join(others))
    choose_device(device)
    cells = _find_cells(first.field.grid, *checkpoint.header.config["inp_shape"])
    inputs = {
        key.removeprefix("inputs/"): tensor for key, tensor in checkpoint.tensors().items() if key.startswith("inputs/")
    }
    compute = Published(checkpoint, device, own, channels, cells, schedules[first.axis.dim], inputs)
    return Producer(
        tuple(own),
        (1, *first.field.variable.shape[1:]),
        compute,
        {n: (0, 2, 3) for n, s in own.items() if s.field.variable.ndim == 3},
    )


def _find_channels(ds: xr.Dataset, series: Mapping[str, Series]) -> list[Channel]:
    channels: list[Channel] = []
    absent = []
    for names in _SURFACE:
        name = next((name for name in names if name in series and series[name].field.variable.ndim == 3), None)
        channels += [(name, ())] if name else []
        absent += [] if name else [names[0]]
    for name in _ALOFT:
        dims = series[name].field.variable.dims if name in series else ()
        levels = ds[dims[1]].values.astype("f8") if len(dims) == 4 else np.empty(0)
        levels = levels / 100 if levels.max(initial=0) > 2000 else levels
        lacking = [level for level in _LEVELS if level not in levels]
        absent += [name] if len(lacking) == len(_LEVELS) else [f"{name} at {level} hPa" for level in lacking]
        channels += [(name, (int(np.argmax(levels == level)),)) for level in _LEVELS if level not in lacking]
    if absent:
        raise InputError(f"NVIDIA's model also needs {', '.join(absent)}; add those, or use the default model")
    return channels


def _find_cells(grid: Grid, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The input's row and column for each of the model's, which run from 90°N southwards and from 0°E eastwards."""
    if grid.geographic and grid.periodic and len(grid.x) == columns and len(grid.y) - rows in (0, 1):
        down, along = grid.locate(90 - np.arange(rows)[:, None] * 180 / rows, np.arange(columns) * 360 / columns)
        if max(
            np.abs(places % 1 - 0.5).max() for places in (down, along)
        ) < 0.01 and 0 < down.min() <= down.max() < len(grid.y):
            return down.astype(int), along.astype(int)
    raise InputError(
        f"NVIDIA's model needs the global {360 / columns:g}° grid with a row on the north pole, "
        f"and the input is {grid.describe()}"
    )
