"""The Python interface's arguments, as the plain values that the command line would give."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from climdown.dataset import Selection
from climdown.errors import InputError
from climdown.io.in_memory import as_stored, without_labels
from climdown.steps.ensembles import Ensemble

Source = xr.Dataset | xr.DataArray | str | Path
Kinds = Mapping[str, str | Sequence[str]]


def number(name: str, value: Any, whole: bool = False) -> Any:
    """Python's own int or float, also for NumPy's and for an array of no dimensions."""
    plain = value.item() if isinstance(value, np.generic | np.ndarray | xr.DataArray) and not value.ndim else value
    if not isinstance(plain, int | float) or (whole and plain % 1):
        raise InputError(f"{name} must be one {'whole ' * whole}number, not {plain!r}")
    return int(plain) if whole else plain


def ensemble_of(members: int | None, obs_noise: float, weight_noise: float, seed: int) -> Ensemble:
    return Ensemble(
        None if members is None else number("members", members, whole=True),
        number("obs_noise", obs_noise),
        number("weight_noise", weight_noise),
        number("seed", seed, whole=True),
    )


def selection_of(kinds: Kinds | None) -> Selection:
    return Selection(kinds={n: w.split(",") if isinstance(w, str) else list(w) for n, w in (kinds or {}).items()})


def source_of(name: str, source: Source) -> xr.Dataset | str | Path:
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    ds = source.to_dataset(name=source.name or "band_data") if isinstance(source, xr.DataArray) else source
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"{name} takes a Dataset, a DataArray or a path, not a {type(source).__name__}")
    return as_stored(without_labels(ds))


def static_of(static: Source | Sequence[Source] | None) -> list[xr.Dataset | str | Path]:
    sources: Sequence[Any] = () if static is None else static if isinstance(static, list | tuple) else [static]
    return [source_of("static", source) for source in sources]
