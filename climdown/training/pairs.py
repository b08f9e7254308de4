"""Matching an independent coarse run to the fine one, cell by cell and step by step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from climdown.errors import InputError
from climdown.grids.grid import Grid
from climdown.training.recipe import Recipe
from climdown.training.sources import Source, read_sources


def read_pairs(sources: Sequence[Source], recipe: Recipe) -> tuple[dict[Source, np.ndarray], int]:
    """The fine sources cut to whole coarse cells, each with its coarse values, and the factor between them."""
    coarse = {
        source.field.name: source for source in read_sources(recipe.coarse, replace(recipe, bbox=None, mask=None))
    }
    pairs, factors = {}, set()
    for fine in sources:
        name = fine.field.name
        if name not in coarse:
            raise InputError(f"{name} is not in the coarse files, which hold {', '.join(coarse)}; choose with --var")
        units = [str(source.field.variable.attrs.get("units", "")) for source in (fine, coarse[name])]
        if units[0] != units[1] or fine.values.shape[1] != coarse[name].values.shape[1]:
            raise InputError(f"{name} differs between the fine and the coarse files in its units or its levels")
        factor, fine_cells, coarse_cells = _match_cells(fine.field.grid, coarse[name].field.grid)
        field = replace(fine.field, grid=fine.field.grid.cut(*fine_cells))
        cut = replace(fine, field=field, values=fine.values[:, :, fine_cells[0], fine_cells[1]])
        pairs[cut] = coarse[name].values[_match_steps(fine, coarse[name])][
            :, :, coarse_cells[0][:, None], coarse_cells[1]
        ]
        factors.add(factor)
    if len(factors) > 1:
        raise InputError("the variables are refined by different factors; train on those of one grid, with --var")
    return pairs, factors.pop()


def _match_cells(fine: Grid, coarse: Grid) -> tuple[int, list[slice], list[np.ndarray]]:
    if fine.placement is not None and coarse.placement is not None:
        rows = coarse.locate(*fine.lat_lon(columns=np.array([len(fine.x) // 2])))[0].ravel()
        columns = coarse.locate(*fine.lat_lon(rows=np.array([len(fine.y) // 2])))[1].ravel()
    else:
        rows, columns = ((np.arange(a) + 0.5) * b / a for a, b in zip(fine.shape, coarse.shape, strict=True))
    mismatch = InputError(
        f"the grids do not match: the fine one ({fine.describe()}) must split the cells of the coarse one "
        f"({coarse.describe()}) by a whole factor; remap one of them first"
    )
    step = abs(np.median(np.diff(rows))) if len(rows) > 1 else np.nan
    if not 1e-3 < step < 0.6:
        raise mismatch
    factor, fine_cells, coarse_cells = round(1 / step), [], []
    for places, size in zip((rows, columns), coarse.shape, strict=True):
        parents = np.floor(places).astype(int)
        whole = (
            (parents >= 0) & (parents < size) & (np.bincount(parents.clip(0, size))[parents.clip(0, size)] == factor)
        )
        (kept,) = np.nonzero(whole)
        if not kept.size or (np.diff(kept) > 1).any() or np.abs(places[kept] * factor % 1 - 0.5).max() > 0.1:
            raise mismatch
        fine_cells.append(slice(int(kept[0]), int(kept[-1]) + 1))
        coarse_cells.append(parents[kept[::factor]])
    return factor, fine_cells, coarse_cells


def _match_steps(fine: Source, coarse: Source) -> np.ndarray:
    if fine.field.time is None or coarse.field.time is None:
        if len(fine.values) != len(coarse.values):
            raise InputError(f"the fine and the coarse {fine.field.name} have no times, and differ in length")
        return np.arange(len(fine.values))
    steps = {time: step for step, time in enumerate(coarse.field.time.seconds)}
    if absent := [time for time in fine.field.time.seconds if time not in steps]:
        raise InputError(
            f"the coarse files lack {fine.field.time.units.format(absent[0])}; choose a common period with --time"
        )
    return np.array([steps[time] for time in fine.field.time.seconds])
