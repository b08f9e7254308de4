"""Filling chunks of an output that is finer in space and time, clip by clip."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from climdown.downscaling.meaning import error_of
from climdown.execution.ensembles import Ensemble
from climdown.execution.plan import Block
from climdown.grids.cells import join_cells, split_cells
from climdown.grids.grid import Grid, shares
from climdown.io.lazy import Region, load
from climdown.io.selecting import Field
from climdown.models.constraints import cell_mean, constrain
from climdown.models.windows import Windows
from climdown.spacetime.refiners import Refiner
from climdown.variables.conservation import Drift


@dataclass(frozen=True, eq=False)
class ClipFiller:
    """`fields` share their dimensions. A region is some times of one member and one layer, on the whole grid.

    At the given steps each cell keeps its mean, if `constraint` conserves. Between them only the bounds can be held.
    """

    fields: Mapping[str, Field]
    refiner: Refiner
    factor: int
    time_factor: int
    constraint: str
    ensemble: Ensemble

    @property
    def grid(self) -> Grid:
        return next(iter(self.fields.values())).grid

    def __call__(self, region: Region) -> Block:
        inner = [part.start for part in region[1:-2]]
        member = inner.pop(0) if self.ensemble.members else 0
        factor, flips = (self.factor, self.factor), (..., *self.grid.flips)
        fine = self.grid.split(factor)
        share = shares(fine, factor, *(slice(0, size) for size in self.grid.shape)).astype("f4")
        pieces: dict[str, list[np.ndarray]] = {name: [] for name in self.fields}
        drift = dict.fromkeys(self.fields, Drift())
        for steps, times in self._clips(region[0]):
            given = np.stack([load(field.variable[(steps, *inner)]) for field in self.fields.values()]).astype("f4")
            seen = given + self._noise(steps, inner, member) if self.ensemble.obs_noise else given
            refined = self.refiner.refine(np.ascontiguousarray(seen[flips]), times, self.factor, member)[flips]
            exact = times % 1 == 0
            for (name, field), coarse, values in zip(self.fields.items(), given, refined, strict=True):
                cells, quantity = split_cells(values, factor), field.quantity
                before, after = (coarse[rounded(times).astype(int), ..., None] for rounded in (np.floor, np.ceil))
                between = cell_mean(cells, share).clip(quantity.lower, quantity.upper)
                means = np.where(exact[:, None, None, None] | np.isnan(before + after), before + 0 * after, between)
                cells = constrain(cells - means, means, share, quantity.lower, quantity.upper, self.constraint)
                drift[name] += Drift.of(error_of(cells[exact], means[exact], share, quantity), means[exact, ..., 0])
                pieces[name].append(join_cells(cells, factor)[:, fine.real_rows])
        shape = [part.stop - part.start for part in region]
        return Block({name: np.concatenate(own).reshape(shape) for name, own in pieces.items()}, drift)

    def _clips(self, wanted: slice) -> Iterator[tuple[slice, np.ndarray]]:
        """The given steps of each clip that supplies some of the `wanted` times, and those times within it."""
        count = len(next(iter(self.fields.values())).variable)
        windows = Windows.over(count, min(self.refiner.steps, count), 1 + self.refiner.steps // 12)
        cuts = (windows.cuts * self.time_factor - self.time_factor // 2).clip(wanted.start, wanted.stop)
        cuts[-1] = wanted.stop
        for start, first, last in zip(windows.starts, cuts, cuts[1:], strict=False):
            if first < last:
                yield slice(start, start + windows.length), np.arange(first, last) / self.time_factor - start

    def _noise(self, steps: slice, inner: list[int], member: int) -> np.ndarray:
        leading = next(iter(self.fields.values())).variable.shape[:-2]
        layers = [int(np.ravel_multi_index((step, *inner), leading)) for step in range(steps.start, steps.stop)]
        cells = [np.arange(size) for size in self.grid.shape]
        noise = [[self.ensemble.noise(name, member, layer, *cells) for layer in layers] for name in self.fields]
        return np.float32(self.ensemble.obs_noise) * np.array(noise)
