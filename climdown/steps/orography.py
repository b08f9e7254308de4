"""The model's own ground: the height that an input's fields follow, which is far smoother than the real one."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import ndimage

from climdown.arrays import load
from climdown.dataset import Described, Field
from climdown.errors import InputError
from climdown.grids.grid import ALL, Grid
from climdown.grids.tiles import pool, split_cells
from climdown.io.static import Static, may_be_height, metres_per_unit, read_orography, static_label
from climdown.physics.air import USUAL_LAPSE_RATE
from climdown.physics.height import TEMPERATURES, Measure, height_from_pressure
from climdown.physics.lapse import detail
from climdown.steps.near_surface import height_above_ground, measure_of, unselected
from climdown.terrain.fields import StaticField, Terrain
from climdown.terrain.smoothing import SMOOTHINGS, USUAL_SMOOTHING, CoarseTerrain
from climdown.variables.physical import Physical, identify

_log = logging.getLogger(__name__)
_BLOCK, _BLOCKS = 24, 4  # the fit looks at the few blocks of cells that have the most relief
_FEWEST_CELLS, _ENOUGH_CELLS = 36, 200  # to tell anything, and to tell one smoothing from another
_STEPS = 4
_ALIKE = 8  # cells of detail that are worth one independent value
_WEATHER = 3.0  # cells: beyond this scale a pressure's height is taken from the real ground
_WITNESSES: tuple[Physical, ...] = (Physical.SURFACE_PRESSURE, *TEMPERATURES, Physical.DEW_POINT)
Window = tuple[range, range]


@dataclass(frozen=True, eq=False)
class Witness:
    """A field that tells of the ground, at a few steps spread over the whole input."""

    field: Field
    measure: Measure

    def read(self, rows: range, columns: range) -> np.ndarray:
        """(steps, rows, columns) of the upright grid, in SI units; missing beyond its edges."""
        grid, variable = self.field.grid, self.field.variable
        down, along = np.array(rows), np.array(columns) % len(grid.x) if grid.periodic else np.array(columns)
        inside = [(cells >= 0) & (cells < size) for cells, size in zip((down, along), grid.shape, strict=True)]
        down, along = grid.turned_indices(down[inside[0]], along[inside[1]])
        box = slice(down.min(), down.max() + 1), slice(along.min(), along.max() + 1)
        count = 1 if variable.ndim == 2 or self.measure.physical is Physical.OROGRAPHY else _STEPS
        steps = np.unique(np.linspace(0, len(variable) - 1, count).astype(int))
        result = np.full((len(steps), len(rows), len(columns)), np.nan, "f4")
        for layer, step in zip(result, steps, strict=True):
            values = load(variable[(*(step, *[0] * variable.ndim)[: variable.ndim - 2], *box)])
            layer[np.ix_(*inside)] = values[np.ix_(down - down.min(), along - along.min())]
        return self.measure.to_si(result)


@dataclass(frozen=True, eq=False)
class Orography:
    """The height of a model's ground on its upright grid, from the best source that there is.

    That is a file `given` for it, the input's `own` variable, its `pressure` (with the `air`'s temperature), or else
    the real ground, smoothed as best fits the `witnesses`. The last also fills the gaps of the others.
    """

    coarse: CoarseTerrain
    given: StaticField | None = None
    own: Witness | None = None
    pressure: Witness | None = None
    air: Witness | None = None
    witnesses: Sequence[Witness] = ()

    @property
    def origin(self) -> str:
        """Where it comes from, in words."""
        if self.given:
            return f"from {self.given.name}"
        if self.own:
            return f"from the input's {self.own.field.name}"
        if self.pressure:
            return f"from the input's surface pressure, {self.pressure.field.name}"
        fit = "as is usual" if self.smoothing == USUAL_SMOOTHING else f"to fit {self.witnesses[0].field.name}"
        how = f"smoothed over {self.smoothing:g} of a cell" if self.smoothing else "averaged over each cell"
        return f"from {'--static' if self.coarse.terrain.height else 'the default terrain'}, {how} {fit}"

    def height(self, rows: range, columns: range) -> np.ndarray:
        """In metres, at those runs of cells. Columns may pass the seam of a periodic grid."""
        if self.pressure and not (self.given or self.own):
            return self._from_pressure(rows, columns)
        known = np.full((len(rows), len(columns)), np.nan, "f4")
        if self.given:
            grid, cells = self.coarse.grid, (np.array(rows), np.array(columns) % len(self.coarse.grid.x))
            known = self.given.on(grid, *cells) * np.float32(1000)
            if grid.placement and self.given.grid.placement:
                known[np.broadcast_to(self.given.beyond(grid, *cells) > grid.spacing[0] / 2, known.shape)] = np.nan
        elif self.own:
            known = self.own.read(rows, columns)[0]
        if np.isfinite(known).all():
            return known
        return np.where(np.isnan(known), self.coarse.ground(rows, columns, self.smoothing), known)

    def land(self, rows: range, columns: range) -> np.ndarray:
        """The share of land in those cells."""
        return self.coarse.land(rows, columns)

    @cached_property
    def smoothing(self) -> float:
        """The one of SMOOTHINGS that explains most of the witnesses' detail, if it is clearly better than the usual."""
        if not self._fits or sum(np.isfinite(own[0]).sum() for own in self._evidence) < _ENOUGH_CELLS:
            return USUAL_SMOOTHING
        best = min(self._fits, key=self._fits.__getitem__)
        return best if self._fits[best] < 0.9 * self._fits[USUAL_SMOOTHING] else USUAL_SMOOTHING

    def is_averaged(self, factor: tuple[int, int]) -> bool | None:
        """Whether the input is a field averaged down from a grid `factor` times finer; None if its values do not tell.

        Such a field follows the means of that grid's terrain. A model's own output follows smoother ground.
        """
        if not self._fits:
            return None
        fine, pooled = self.coarse.grid.split(factor), []
        for block in self._blocks:
            parts = (slice(cells.start * f, cells.stop * f) for cells, f in zip(block, factor, strict=True))
            pooled.append(split_cells(self.coarse.terrain.metres_on(fine, *parts), factor).mean(-1))
        smoother = min(left for sigma, left in self._fits.items() if sigma > SMOOTHINGS[1])
        return bool(min(self._unexplained(self._evidence, pooled)[0], self._fits[0]) < 1.03 * smoother)

    def is_ignored(self) -> bool:
        """Whether the input's temperature has had every chance to show that it falls with height, and does not."""
        if self._fits or not self.witnesses or self.witnesses[0].measure.physical not in TEMPERATURES:
            return False
        pairs = list(self._details(self._evidence, self._grounds[USUAL_SMOOTHING]))
        if not pairs:
            return False
        t, h = np.concatenate(pairs, 1)
        slope, doubt = t @ h / (h @ h + 1), np.sqrt(t @ t / (h @ h + 1) * _ALIKE / len(t))
        return bool(abs(slope) < min(3 * doubt, 0.002) and slope - USUAL_LAPSE_RATE > 5 * doubt)

    def followed_by(self, field: Field) -> bool:
        """Whether a temperature of unknown level plainly falls with this height, as one near the ground does."""
        samples = [Witness(field, Measure(Physical.SKIN_TEMPERATURE)).read(*block) for block in self._blocks]
        left, slope = self._unexplained(samples, [self.height(*block) for block in self._blocks])
        return left < 0.5 and -0.02 < slope < -0.003

    @cached_property
    def _blocks(self) -> list[Window]:
        grid = self.coarse.grid
        cuts = [np.linspace(0, size, -(-size // _BLOCK) + 1).astype(int) for size in grid.shape]
        blocks = [
            (range(*cuts[0][i : i + 2]), range(*cuts[1][j : j + 2])) for i, j in np.ndindex(*(len(c) - 1 for c in cuts))
        ]
        if len(blocks) <= _BLOCKS:
            return blocks
        rows, columns = (
            (edges[:-1, None] + np.diff(edges)[:, None] * np.arange(1, 8, 2) // 8).ravel() for edges in cuts
        )
        probes = replace(self.coarse.terrain, sharp=True).metres_on(grid, rows, columns)
        relief = pool(np.abs(probes - ndimage.uniform_filter(probes, 3, mode="nearest")), 4).ravel()
        return [blocks[i] for i in np.argsort(-relief, kind="stable")[:_BLOCKS]]

    @cached_property
    def _evidence(self) -> list[np.ndarray]:
        return [self.witnesses[0].read(*block) for block in self._blocks]

    @cached_property
    def _lands(self) -> list[np.ndarray]:
        return [self.land(*block) for block in self._blocks]

    @cached_property
    def _grounds(self) -> dict[float, tuple[np.ndarray, ...]]:
        by_block = (self.coarse.heights(*block, SMOOTHINGS) for block in self._blocks)
        return dict(zip(SMOOTHINGS, zip(*by_block, strict=True), strict=True))

    @cached_property
    def _fits(self) -> dict[float, float]:
        """By smoothing, the share of the witness's detail that is left unexplained. Empty if none explains much."""
        if not self.witnesses:
            return {}
        fits = {sigma: self._unexplained(self._evidence, own)[0] for sigma, own in self._grounds.items()}
        return fits if min(fits.values()) < 0.7 else {}

    def _unexplained(self, samples: Sequence[np.ndarray], heights: Sequence[np.ndarray]) -> tuple[float, float]:
        """The share of the samples' detail, less the coasts', that those heights leave; and the slope per metre."""
        total = explained = moment = relief = 1e-12
        for t, h in self._details(samples, heights):
            total, explained = total + t @ t, explained + (t @ h) ** 2 / (h @ h + len(h))
            moment, relief = moment + t @ h, relief + h @ h
        return (1 - explained / total if total > 1e-9 else 1.0), moment / relief

    def _details(self, samples: Sequence[np.ndarray], heights: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        for layers, height, land in zip(samples, heights, self._lands, strict=True):
            for layer in layers:
                if (valid := np.isfinite(layer)).sum() >= _FEWEST_CELLS:
                    planes = detail(np.where(valid, np.stack([layer, height, land]), np.nan))[:, valid].astype("f8")
                    coast = planes[2]
                    yield planes[:2] - np.outer(planes[:2] @ coast / (coast @ coast + 1e-4 * len(coast)), coast)

    def _from_pressure(self, rows: range, columns: range) -> np.ndarray:
        """Pressure gives the ground's detail almost exactly, but weather shifts whole regions by tens of metres."""
        assert self.pressure is not None
        margin = round(2.5 * _WEATHER)
        wide = range(rows.start - margin, rows.stop + margin), range(columns.start - margin, columns.stop + margin)
        real = self.coarse.ground(*wide, USUAL_SMOOTHING)
        pressure = self.pressure.read(*wide)
        pressure[~(pressure > 0)] = np.nan
        excess = height_from_pressure(pressure, self.air.read(*wide) if self.air else None) - real
        valid = np.isfinite(excess)
        total, weight = (
            ndimage.gaussian_filter(own, _WEATHER, radius=margin, axes=(1, 2))
            for own in (np.where(valid, excess, 0), valid.astype("f4"))
        )
        excess = np.where(valid, excess - total / weight.clip(1e-6), 0).sum(0) / valid.sum(0).clip(1)
        return np.asarray(real + excess, "f4")[margin:-margin, margin:-margin]


def find_orography(
    data: Described, grid: Grid, terrain: Terrain, source: Static | None = None, rows: slice = ALL, columns: slice = ALL
) -> Orography:
    """For the fields of `data` on `grid`. All of the source is consulted, whatever variables and period are selected.

    `terrain` is the real ground, and `source` a file or dataset of the model's, which should cover the cells
    `rows` x `columns`. Few values are read, and only when they are needed.
    """

    def tells(name: str, variable: xr.Variable) -> bool:
        return may_be_height(name, variable) or identify(name, variable) in (*_WITNESSES, Physical.OROGRAPHY)

    whole = replace(data.select(time=None), known=data.quantities)
    whole = whole if data.selection.time else data
    order = list(data.source.variables)
    candidates = sorted((whole.fields | unselected(whole, tells)).values(), key=lambda f: order.index(f.name))
    fields = [replace(field, grid=grid) for field in candidates if field.grid.dims == grid.dims]
    coarse = CoarseTerrain(terrain, grid.upright)
    measured = [Witness(field, measure) for field in fields if (measure := measure_of(data.source, field))]
    own = next((w for w in measured if w.measure.physical is Physical.OROGRAPHY), None)
    own = own or next(filter(None, (_as_ground(data, field, coarse) for field in fields)), None)
    witnesses = [w for physical in _WITNESSES for w in measured if w.measure.physical is physical]
    pressure = next((w for w in witnesses if w.measure.physical is Physical.SURFACE_PRESSURE), None)
    alike = (w for w in witnesses if pressure and w.field.variable.dims == pressure.field.variable.dims)
    air = next((w for w in alike if w.measure.physical is Physical.AIR_TEMPERATURE), None)
    given = None if source is None else _given(source, grid.cut(rows, columns))
    return Orography(coarse, given, own, pressure, air, [own, *witnesses] if own else witnesses)


def _given(source: Static, grid: Grid) -> StaticField:
    given = replace(read_orography(source), name=static_label(source))
    if not (share := given.cover(grid)):
        raise InputError(f"--source-terrain {given.name} covers none of the input; give the orography of its model")
    if share < 0.9:
        _log.warning("--source-terrain covers %.0f%% of the input; the smoothed terrain serves elsewhere", 100 * share)
    return given


def _as_ground(data: Described, field: Field, coarse: CoarseTerrain) -> Witness | None:
    """A height or geopotential with no level is the ground's if it never changes and lies near the real ground."""
    if not may_be_height(field.name, field.variable) or height_above_ground(data.source, field) == np.inf:
        return None
    variable, (rows, columns) = field.variable, (slice(None, None, -(-size // 64)) for size in field.grid.shape)
    first, last = (load(variable[(*[step] * (variable.ndim - 2), rows, columns)]) for step in (0, -1))
    metres = metres_per_unit(variable, np.nanmax(first, initial=0))
    real = replace(coarse.terrain, sharp=True).metres_on(field.grid, rows, columns)[np.isfinite(first)]
    miss = np.abs(first[np.isfinite(first)] * metres - real)
    if not np.allclose(first * metres, last * metres, 0, 1, equal_nan=True) or not miss.size:
        return None
    near = miss.mean() < 30 + 0.25 * np.abs(real).mean()
    return Witness(field, Measure(Physical.OROGRAPHY, metres)) if near else None
