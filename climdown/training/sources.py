"""The training data: each field copied once to a file that is mapped into memory, and split for validation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from climdown.errors import InputError
from climdown.flows.files import SAMPLE
from climdown.grids.detection import find_grids
from climdown.grids.wrapping import wraps
from climdown.io.lazy import load
from climdown.io.reading import input_paths, open_each_series
from climdown.io.scratch import scratch_folder
from climdown.io.selecting import Field, Selection, select
from climdown.io.static import read_mask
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
        return self.split(replace(recipe, validation="time") if by_time else recipe, 8 * length)


@dataclass(frozen=True, eq=False)
class Part:
    source: Source
    steps: slice
    layers: slice
    columns: slice

    @property
    def values(self) -> np.ndarray:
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
        ds, fields = select(ds, Selection(list(rules), recipe.bbox, recipe.time, kinds=kinds))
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
