"""`climdown.downscale`."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import xarray as xr

from climdown.downscaling.planning import DEFAULT_MODEL, Request, plan_downscaling
from climdown.execution.ensembles import Ensemble
from climdown.execution.lazy import Data, apply_lazily, as_source, selection_of


def downscale(
    ds: Data,
    factor: float | None = None,
    *,
    resolution: float | str | None = None,
    like: xr.Dataset | xr.DataArray | str | Path | None = None,
    model: str | Path = DEFAULT_MODEL,
    static: xr.Dataset | xr.DataArray | str | Path | None = None,
    terrain: bool = True,
    kinds: Mapping[str, str] | None = None,
    members: int | None = None,
    obs_noise: float = 0.0,
    weight_noise: float = 0.0,
    seed: int = 0,
    device: str = "auto",
) -> Data:
    """Make every gridded variable finer in space, keeping each coarse cell's mean.

    Give one of `factor`, `resolution` and `like`. The arguments are those of `climdown downscale`;
    `kinds` maps a variable's name to a word of `--kind`. The result is backed by dask, and nothing is
    refined until it is computed. Raises `climdown.InputError` for input that cannot be served.

    >>> fine = climdown.downscale(xr.open_dataset("era5.nc"), factor=5)
    """
    request = Request(
        factor,
        None if resolution is None else str(resolution),
        None if like is None else as_source(like),
        model,
        () if static is None else (as_source(static),),
        terrain,
        device,
        Ensemble(members, obs_noise, weight_noise, seed),
    )
    return apply_lazily(
        ds, lambda stored: plan_downscaling(stored, selection_of(kinds), request), "climdown.downscale()"
    )
