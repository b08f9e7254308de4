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

    Give `step`, or the times `at`. The arguments are those of `climdown interpolate`; `kinds` maps a
    variable's name to a word of `--kind`. The result is backed by dask, and nothing is refined until it is
    computed. Raises `climdown.InputError` for input that cannot be served.

    >>> hourly = climdown.interpolate(xr.open_dataset("6hourly.nc"), step="1h")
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
