"""`climdown.interpolate`."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from climdown.api.arguments import Kinds, Source, ensemble_of, selection_of, static_of
from climdown.engine.lazy import Data, apply_lazily
from climdown.steps.interpolate.step import DEFAULT_MODEL, Interpolate


def interpolate(
    ds: Data,
    step: str | timedelta | np.timedelta64 | None = None,
    *,
    at: Sequence[Any] | str | None = None,
    model: str | Path = DEFAULT_MODEL,
    max_gap: str | timedelta | np.timedelta64 | None = None,
    static: Source | Sequence[Source] | None = None,
    terrain: bool = True,
    deaccumulate: bool = False,
    kinds: Kinds | None = None,
    members: int | None = None,
    obs_noise: float = 0.0,
    weight_noise: float = 0.0,
    seed: int = 0,
    device: str = "auto",
) -> Data:
    """Make every gridded variable finer in time, keeping the given steps, sums and means.

    Give `step` or `at`. The arguments are those of ``climdown interpolate``.

    Parameters
    ----------
    ds : xarray.Dataset or xarray.DataArray
        Series on a grid or at stations, with any other dimensions. They may be backed by dask. Give a day's
        variables together: humidity, long-wave and wind follow the temperature.
    step : str or timedelta, optional
        The new time step, such as ``"1h"`` or ``"90min"``.
    at : str or list of str or datetime, optional
        Only these times. They serve instants and running totals.
    model : str or Path, default "modafno"
        The bundled network, the path of a checkpoint, ``"physics"`` or ``"linear"``.
    max_gap : str or timedelta, optional
        Leave longer holes missing. By default twice the usual step, and at least 12 hours.
    static : xarray.Dataset, xarray.DataArray, str, Path or a list of those, optional
        The ground's height and land fraction, in place of the default terrain.
    terrain : bool, default True
        False uses no terrain at all.
    deaccumulate : bool, default False
        Turn running totals into each step's own amount, from the forecast's start.
    kinds : mapping of str to str, optional
        What a variable is, where its attributes mislead: a word of ``--kind``, as in ``{"tp": "sum"}``.
    members : int, optional
        So many members along ``realization``: of precipitation, in showers, or with noise of all variables.
    obs_noise : float, default 0
        The standard deviation of noise on the input, in each variable's units.
    weight_noise : float, default 0
        That of noise on the network's weights, relative to each layer's own.
    seed : int, default 0
        The same seed gives the same members.
    device : str, default "auto"
        ``"cpu"``, ``"cuda"`` or ``"cuda:1"``.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        As `ds`, at the new times. It is backed by dask, and nothing is refined until it is computed. Daily minimum
        and maximum temperatures with no mean come back with a ``tas`` beside them.

    Raises
    ------
    climdown.InputError
        For input that cannot be served.

    Examples
    --------
    >>> hourly = climdown.interpolate(xr.open_dataset("6hourly.nc"), step="1h")
    >>> showers = climdown.interpolate(xr.open_dataset("daily.nc"), step="1h", members=10).pr
    """
    times = [] if at is None else [_stamp(time) for time in np.atleast_1d(np.asarray(at))]
    operation = Interpolate(
        _text(step),
        times,
        model,
        _text(max_gap),
        static_of(static),
        terrain,
        str(device),
        ensemble_of(members, obs_noise, weight_noise, seed),
        deaccumulate=bool(deaccumulate),
    )
    return apply_lazily(operation, ds, selection_of(kinds))


def _stamp(time: Any) -> str:
    if isinstance(time, datetime) and time.tzinfo:
        time = time.astimezone(UTC).replace(tzinfo=None)
    return str(time).split(".")[0]


def _text(duration: str | timedelta | np.timedelta64 | None) -> str | None:
    if isinstance(duration, timedelta | np.timedelta64):
        return f"{np.timedelta64(duration) / np.timedelta64(1, 's'):.0f}s"
    return None if duration is None else str(duration)
