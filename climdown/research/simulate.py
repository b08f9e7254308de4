"""From the options of `climdown simulate` to the plan of a file of trajectories, which has no dimensions."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np
import torch
import xarray as xr

from climdown.arrays import Region
from climdown.dataset import SAMPLE
from climdown.engine.plan import Plan, placeholder
from climdown.engine.sequential import CHUNK_CELLS, Frames, sequential
from climdown.errors import InputError
from climdown.grids.detection import MODULO
from climdown.grids.tiles import pool
from climdown.models.devices import choose_device, inference, to_device
from climdown.research import navier_stokes
from climdown.research.convection import FIELDS, Convection, Fluid
from climdown.variables.calendars import EPOCH

LONG_NAMES = {
    "vorticity": "vorticity",
    "u": "x velocity",
    "v": "y velocity",
    "temperature": "temperature anomaly from the conducting profile",
    "pressure": "pressure anomaly",
}
BATCH_CELLS = 1 << 15  # larger batches fall out of a processor's cache
_FORCING = 0.1
_STIRRING = 0.1  # the largest of the random values that convection starts from


def empty_flow(
    names: Sequence[str],
    times: np.ndarray,
    samples: int | None,
    shape: tuple[int, int],
    width: float,
    torus: bool,
    attrs: Mapping[str, object],
) -> xr.Dataset:
    """On a domain of height 1 that is periodic along x, and along y too if it is a `torus`."""
    clock = {
        "standard_name": "time",
        "units": EPOCH,
        "calendar": "standard",
        "comment": "a second stands for one unit of the flow's own time",
    }
    ds = xr.Dataset(coords={"time": ("time", np.round(times, 9), clock)}, attrs=dict(attrs))
    if samples is not None:
        ds[SAMPLE] = SAMPLE, np.arange(samples, dtype="i4"), {"long_name": "trajectory", "units": "1"}
    for dim, size, length, wraps in (("y", shape[0], 1.0, torus), ("x", shape[1], width, True)):
        described = {"long_name": dim, "units": "1", "axis": dim.upper()} | ({MODULO: length} if wraps else {})
        ds[dim] = dim, (np.arange(size) + 0.5) * length / size, described
    dims = tuple(dim for dim in ("time", SAMPLE, "y", "x") if dim in ds)
    for name in names:
        ds[name] = dims, placeholder([ds.sizes[dim] for dim in dims]), {"long_name": LONG_NAMES[name], "units": "1"}
    return ds


def fluid_attributes(fluid: Fluid) -> dict[str, float]:
    """The global attributes from which `fluid_of` reads the fluid back."""
    return {"rayleigh_number": fluid.rayleigh, "prandtl_number": fluid.prandtl}


def fluid_of(ds: xr.Dataset) -> Fluid | None:
    """The fluid of a file of convection, or None for any other file."""
    if not {"rayleigh_number", "prandtl_number"} <= set(ds.attrs) or not set(FIELDS[:3]) & set(ds.variables):
        return None
    return Fluid(float(ds.attrs["rayleigh_number"]), float(ds.attrs["prandtl_number"]))


@dataclass(frozen=True)
class Simulation:
    """Fields are written `every` so long from `start` to `until`, as means over `pool` x `pool` of the grid's cells."""

    shape: tuple[int, int]
    until: float
    every: float
    start: float = 0.0
    samples: int | None = None
    pool: int = 1
    step: float | None = None
    seed: int = 0
    device: str = "auto"

    def __post_init__(self) -> None:
        if not (0 <= self.start <= self.until < math.inf and 1e-3 <= self.every < math.inf):
            raise InputError("--until must be finite and not before --start, nor that before 0; --every at least 0.001")
        if not math.isclose(self.start / self.every, round(self.start / self.every), abs_tol=1e-6):
            raise InputError(f"--start {self.start:g} must be a multiple of --every {self.every:g}")
        if any(size % self.pool or size < 2 * self.pool for size in self.shape):
            raise InputError(f"--pool {self.pool} must divide both sides of the grid into two or more blocks")

    @property
    def frames(self) -> range:
        """The times that are written, in multiples of `every`."""
        return range(round(self.start / self.every), math.floor(self.until / self.every + 1e-6) + 1)


def parse_grid(text: str) -> tuple[int, int]:
    """`192x64` is 192 columns and 64 rows."""
    match = re.fullmatch(r"\s*(\d+)\s*[xX×]\s*(\d+)\s*", text)
    if not match or not all(4 <= int(side) <= 16384 for side in match.groups()):
        raise InputError(f"--grid takes COLUMNSxROWS, each from 4 to 16384, like 192x64, not {text!r}")
    return int(match[2]), int(match[1])


def dividing_step(interval: float, given: float | None, usual: float) -> float:
    """The longest time step that divides `interval` and is no longer than the one given, or else the usual one."""
    if given is not None and not 0 < given < math.inf:
        raise InputError("--dt must be finite and above 0")
    return interval / max(math.ceil(interval / (given or usual) - 1e-6), 1)


def plan_navier_stokes(request: Simulation, viscosity: float) -> Plan:
    """A file of `vorticity` on the unit torus, as (time, [sample,] y, x)."""
    if not 0 <= viscosity < math.inf:
        raise InputError("--viscosity must be finite and not negative")
    step = dividing_step(request.every, request.step, navier_stokes.usual_step(request.shape))
    attrs = {"title": "Two-dimensional Navier-Stokes flow on the unit torus", "viscosity": viscosity, "time_step": step}
    run = partial(_vortices, request, viscosity, step)
    return _plan("navier-stokes", request, ("vorticity",), 1.0, attrs, run)


def plan_convection(request: Simulation, fluid: Fluid, width: float) -> Plan:
    """A file of u, v, temperature and pressure in a channel `width` times its height, as (time, [sample,] y, x)."""
    if not 0 < width < math.inf:
        raise InputError("--aspect must be finite and above 0")
    cell = 1 / request.shape[0], width / request.shape[1]
    step = dividing_step(request.every, request.step, fluid.usual_step(cell))
    fluid.require_stable(request.step or step, cell)
    attrs = {"title": "Rayleigh-Bénard convection in a periodic channel", **fluid_attributes(fluid), "time_step": step}
    return _plan("rayleigh-benard", request, FIELDS, width, attrs, partial(_rolls, request, fluid, width, step))


def _plan(
    flow: str,
    request: Simulation,
    names: Sequence[str],
    width: float,
    attrs: Mapping[str, object],
    run: Callable[[Region], Frames],
) -> Plan:
    choose_device(request.device)
    shape = request.shape[0] // request.pool, request.shape[1] // request.pool
    times = np.array(request.frames) * request.every
    template = empty_flow(names, times, request.samples, shape, width, flow == "navier-stokes", attrs)
    cells = math.prod(request.shape)
    producer = sequential(names, template[names[0]].shape, run, BATCH_CELLS // cells)
    options = {key: value for key, value in asdict(request).items() if key != "device"} | {"width": width, **attrs}
    return Plan("simulate", template, [producer], options, flow, None, 400 * cells + 8 * CHUNK_CELLS)


def _vortices(request: Simulation, viscosity: float, step: float, samples: Region) -> Frames:
    device = choose_device(request.device)
    start = np.stack([navier_stokes.random_vorticity(request.shape, rng) for rng in _generators(request, samples)])
    flow = navier_stokes.NavierStokes(to_device(start.astype("f4"), device), viscosity, _FORCING, step)
    return _written(request, samples, flow, device, lambda: {"vorticity": flow.vorticity})


def _rolls(request: Simulation, fluid: Fluid, width: float, step: float, samples: Region) -> Frames:
    device = choose_device(request.device)
    start = np.stack([rng.uniform(-_STIRRING, _STIRRING, (3, *request.shape)) for rng in _generators(request, samples)])
    flow = Convection(to_device(start.astype("f4"), device), fluid, width, step)
    return _written(request, samples, flow, device, lambda: dict(zip(FIELDS, flow.fields().unbind(1), strict=True)))


def _generators(request: Simulation, samples: Region) -> Iterator[np.random.Generator]:
    """A trajectory depends on the seed and its own number, and not on how many there are."""
    numbers = range(samples[0].start, samples[0].stop) if samples else range(1)
    return (np.random.default_rng([request.seed, number]) for number in numbers)


def _written(
    request: Simulation,
    samples: Region,
    flow: Convection | navier_stokes.NavierStokes,
    device: torch.device,
    fields: Callable[[], Mapping[str, torch.Tensor]],
) -> Frames:
    for frame in range(request.frames.stop):
        with inference(device):
            flow.advance(round(request.every / flow.step) if frame else 0)
            now = {name: field.cpu().numpy() for name, field in fields().items()} if frame in request.frames else {}
        if now:
            yield {name: pool(field if samples else field[0], request.pool) for name, field in now.items()}
