"""`climdown.adjust`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from climdown.api.arguments import Kinds, Source, number, selection_of, source_of
from climdown.dataset import Described
from climdown.engine.lazy import Data, apply_lazily
from climdown.engine.plan import Plan
from climdown.errors import InputError
from climdown.io.destination import require_writable
from climdown.io.reading import input_paths
from climdown.steps.adjust.step import Adjust


def adjust(
    ds: Data,
    *,
    reference: Source | Sequence[str | Path],
    historical: Source | Sequence[str | Path],
    grid: str = "reference",
    match: Mapping[str, str] | None = None,
    train: tuple[int, int] | None = None,
    model: str | Path = "dfno",
    kinds: Kinds | None = None,
    seed: int = 0,
    report: str | Path | None = None,
) -> Data:
    """Remove a climate model's bias by quantile delta mapping, and keep its change.

    Parameters
    ----------
    ds
        The model's run to adjust, on a grid or at stations. Thirty years or more are best.
    reference
        Observations or a reanalysis with the same time step, in any names, units and calendar; or their paths.
    historical
        The same model's run of the reference's years, or its paths.
    grid
        "reference" or "model": whose grid the result is on.
    match
        The reference's name for a variable of the model, where climdown cannot tell: ``{"tas": "temp"}``.
    train
        The first and last year to learn from; by default all that the reference and the historical run share.
    model
        What downscales to a finer reference, as in `climdown.downscale`.
    kinds
        Maps a variable's name to a word of ``--kind``.
    seed
        Makes the random parts repeatable.
    report
        An HTML file for the audit. It is computed and written at once.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        With the names, units and calendar of `ds`. It is backed by dask, in chunks of all times and a few cells.

    Raises
    ------
    climdown.InputError
        For inputs that do not fit together.

    Examples
    --------
    >>> adjusted = climdown.adjust(xr.open_dataset("ssp585.nc"), reference="eobs.nc", historical="historical.nc")
    """
    if train is not None and not isinstance(train, tuple | list):
        raise InputError(f"train takes the first year and the last, like (1981, 2010), not {train!r}")
    step = _AuditedAtOnce(
        _sources("reference", reference),
        _sources("historical", historical),
        grid,
        dict(match or {}),
        None if train is None else [number("train", year, whole=True) for year in train],
        model,
        number("seed", seed, whole=True),
        report,
    )
    if report is not None:
        require_writable(Path(report), input_paths(step.files()) if step.files() else [], overwrite=True)
    return apply_lazily(step, ds, selection_of(kinds))


class _AuditedAtOnce(Adjust):
    """A lazy result has no moment at which it is finished."""

    def plan(self, data: Described) -> Plan:
        plan = super().plan(data)
        if plan.afterwards:
            plan.afterwards()
        return plan


def _sources(name: str, sources: Any) -> list[xr.Dataset | str | Path]:
    return [source_of(name, source) for source in (sources if isinstance(sources, list | tuple) else [sources])]
