"""`climdown.downscale`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from climdown.api.arguments import Kinds, Source, ensemble_of, number, selection_of, source_of, static_of
from climdown.engine.lazy import Data, apply_lazily
from climdown.steps.downscale.step import DEFAULT_MODEL, Downscale


def downscale(
    ds: Data,
    factor: float | None = None,
    *,
    resolution: float | str | None = None,
    like: Source | None = None,
    model: str | Path = DEFAULT_MODEL,
    static: Source | Sequence[Source] | None = None,
    terrain: bool = True,
    kinds: Kinds | None = None,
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
    step = Downscale(
        None if factor is None else number("factor", factor),
        None if resolution is None else str(resolution),
        None if like is None else source_of("like", like),
        model,
        static_of(static),
        terrain,
        str(device),
        ensemble_of(members, obs_noise, weight_noise, seed),
    )
    return apply_lazily(step, ds, selection_of(kinds))
