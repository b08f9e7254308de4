"""The training data: fields mapped into memory and split for validation, paired coarse runs, and their terrain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from msgspec import structs

from climdown.arrays import load
from climdown.dataset import SAMPLE, Described, Field, Selection
from climdown.errors import InputError
from climdown.folders import scratch_folder
from climdown.grids.detection import find_grids, wraps
from climdown.grids.grid import Grid
from climdown.io.reading import input_paths, open_each_series
from climdown.io.static import read_mask, read_terrain
from climdown.terrain.fields import Terrain
from climdown.terrain.globe import LATEST_EDITION
from climdown.training.recipe import Recipe, Rule
from climdown.variables.quantity import Kind

_READ_CELLS = 1 << 22
_STEPS_FOR_A_TIME_SPLIT = 8


@dataclass(frozen=True, eq=False)
class Source:
    """One variable of one series. `values` is (steps, layers, rows, columns), in the file's own orientation."""

    files: tuple[str, ...]
    dataset: xr.Dataset
    field: Field
    rule: Rule
    values: np.ndarray

    @property
    def label(self) -> str:
        """`file name:variable`, which is what a rule matches."""
        return f"{self.files[0]}:{self.field.name}"

    def record(self) -> dict[str, Any]:
        """What a checkpoint says about this source."""
        credit = self.rule.credit or self.dataset.attrs.get("institution", "")
        files = list(self.files) if len(self.files) <= 4 else [self.files[0], "...", self.files[-1]]
        return {
            "files": files,
            "variable": self.field.name,
            "shape": list(self.values.shape),
            "credit": str(credit),
        }

    def split(self, recipe: Recipe, fewest_steps: int = _STEPS_FOR_A_TIME_SPLIT) -> tuple[Part, Part]:
        """The parts to train and to validate on: the last trajectories, steps or columns are held out."""
        steps, layers, _, columns = self.values.shape
        whole = Part(self, slice(0, steps), slice(0, layers), slice(0, columns))
        if recipe.validation == "sample" or (
            recipe.validation == "auto" and layers > 1 and SAMPLE in self.field.variable.dims
        ):
            if layers == 1:
                raise InputError(f"{self.label} has one trajectory, so none can be held out; use --validation time")
            axis, size, held = "layers", layers, layers * recipe.validation_share
        elif recipe.validation == "time" or (recipe.validation == "auto" and steps >= fewest_steps):
            axis, size, held = "steps", steps, max(steps * recipe.validation_share, fewest_steps / 8)
        else:
            axis, size, held = "columns", columns, columns * recipe.validation_share
        cut = max(size - math.ceil(held), 0)
        first, second = (replace(whole, **{axis: cells}) for cells in (slice(0, cut), slice(cut, size)))  # type: ignore[arg-type]
        return first, second

    def split_series(self, recipe: Recipe, length: int) -> tuple[Part, Part]:
        """The same for a task that needs `length` steps in a row, and for which a region is held out only if asked."""
        samples = self.values.shape[1] > 1 and SAMPLE in self.field.variable.dims
        by_time = recipe.validation == "auto" and not samples
        return self.split(structs.replace(recipe, validation="time") if by_time else recipe, 8 * length)


@dataclass(frozen=True, eq=False)
class Part:
    """Some steps, layers and columns of a source: those to train on, or those to validate on."""

    source: Source
    steps: slice
    layers: slice
    columns: slice

    @property
    def values(self) -> np.ndarray:
        """A view of (steps, layers, rows, columns), in the field's units."""
        return self.source.values[self.steps, self.layers, :, self.columns]

    @property
    def wraps(self) -> tuple[bool, bool]:
        """Whether its rows and its columns close on themselves."""
        down, along = wraps(self.source.dataset, self.source.field.grid)
        return down, along and self.values.shape[-1] == self.source.values.shape[-1]


def read_sources(names: Sequence[str], recipe: Recipe) -> list[Source]:
    """The continuous fields of those files that the recipe asks for."""
    sources, seen = [], set()
    paths = [path for path in input_paths(names) if not recipe.skips(path.name)]
    for files, ds in open_each_series(paths, recipe.missing, recipe.rule_for):
        grids = find_grids(ds)
        seen |= set(grids)
        rules = {n: recipe.rule_for(files[0], n) for n in grids if n in recipe.variables or not recipe.variables}
        rules = {name: rule for name, rule in rules.items() if rule.weight}
        if not rules:
            continue
        for name, rule in rules.items():
            ds[name].attrs |= {"standard_name": rule.standard_name} if rule.standard_name else {}
            ds[name] = (
                ds[name]
                if rule.missing_below is None
                else ds[name].chunk().where(lambda v, r=rule: v >= r.missing_below)
            )
        kinds = {name: recipe.kinds_of(name) for name in recipe.kinds if name in rules}
        data = Described(ds, Selection(list(rules), recipe.bbox, recipe.time, kinds=kinds))
        ds, fields = data.ds, data.fields
        for name, field in fields.items():
            if name in rules and field.quantity.kind is Kind.CONTINUOUS:
                sources.append(Source(files, ds, field, rules[name], _copy(field, recipe)))
    if unknown := set(recipe.variables) - seen:
        raise InputError(f"no gridded variable {min(unknown)!r}; the files have {', '.join(sorted(seen))}")
    if not sources:
        raise InputError("there is no continuous field to train on: classes and directions are not learned")
    return sources


def _copy(field: Field, recipe: Recipe) -> np.ndarray:
    variable = field.variable if field.time else field.variable.set_dims(("step of one", *field.variable.dims))
    steps, layers = variable.shape[0], math.prod(variable.shape[1:-2])
    copy = np.lib.format.open_memmap(scratch_folder() / "field.npy", "w+", "f4", (steps, layers, *field.grid.shape))
    hidden = read_mask(recipe.mask, field.grid) if recipe.mask else None
    at_once = max(_READ_CELLS // copy[0].size, 1)
    for start in range(0, steps, at_once):
        values = load(variable[start : start + at_once]).reshape(-1, *copy.shape[1:])
        copy[start : start + at_once] = values if hidden is None else np.where(hidden, np.nan, values)
    return np.asarray(copy)


def read_pairs(sources: Sequence[Source], recipe: Recipe) -> tuple[dict[Source, np.ndarray], int]:
    """The fine sources cut to whole coarse cells, each with its coarse values, and the factor between them."""
    coarse = {
        source.field.name: source
        for source in read_sources(recipe.coarse, structs.replace(recipe, bbox=None, mask=None))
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


class TerrainMaps:
    """The predictors on whole grids, worked out once for each grid."""

    def __init__(self, recipe: Recipe, predictors: Sequence[str]) -> None:
        self.own = (
            read_terrain(recipe.static, recipe.terrain_edition or LATEST_EDITION, predictors)
            if recipe.terrain
            else None
        )
        self._maps: dict[tuple[object, ...], np.ndarray | None] = {}

    def on(self, grid: Grid, own: bool = True) -> np.ndarray | None:
        """(predictor, rows, columns), from the recipe's static files if `own`, else from the default terrain."""
        if self.own is None:
            return None
        terrain = self.own if own else replace(self.own, height=None, land=None)
        key = (*grid.key, terrain.height, terrain.land)
        if key not in self._maps:
            self._maps[key] = _whole(terrain, grid)
        return self._maps[key]


def _whole(terrain: Terrain, grid: Grid) -> np.ndarray | None:
    if not terrain.reaches(grid):
        return None
    terrain.require_cover(grid)
    return terrain.on(grid)
