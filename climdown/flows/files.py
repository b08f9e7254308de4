"""What the file of a simulated flow looks like. Lengths and times have no dimension."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from climdown.execution.plan import placeholder
from climdown.grids.wrapping import MODULO
from climdown.simulation.convection import FIELDS, Fluid
from climdown.variables.calendars import EPOCH

SAMPLE = "sample"
LONG_NAMES = {
    "vorticity": "vorticity",
    "u": "x velocity",
    "v": "y velocity",
    "temperature": "temperature anomaly from the conducting profile",
    "pressure": "pressure anomaly",
}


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
    return {"rayleigh_number": fluid.rayleigh, "prandtl_number": fluid.prandtl}


def fluid_of(ds: xr.Dataset) -> Fluid | None:
    """The fluid of a file of convection, or None for any other file."""
    if not {"rayleigh_number", "prandtl_number"} <= set(ds.attrs) or not set(FIELDS[:3]) & set(ds.variables):
        return None
    return Fluid(float(ds.attrs["rayleigh_number"]), float(ds.attrs["prandtl_number"]))
