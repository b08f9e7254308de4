"""Drawing batches of coarse and fine crops for the downscaling task."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from climdown.errors import InputError
from climdown.grids.tiles import pool
from climdown.training.recipe import Recipe
from climdown.training.sources import Part, Source, TerrainMaps
from climdown.variables.quantity import Family, Quantity

FEWEST_CELLS = 3
_NO_TERRAIN_SHARE = 0.08
_UNKNOWN_FAMILY_SHARE = 0.1


@dataclass(frozen=True)
class Crop:
    """`fine` and `predictors` are (rows, columns) and (predictor, rows, columns) on the fine grid."""

    coarse: np.ndarray
    fine: np.ndarray
    predictors: np.ndarray | None
    quantity: Quantity


class Cropper:
    """`pairs` holds, for a source that has one, the independent coarse run as (steps, layers, rows, columns)."""

    def __init__(
        self, parts: Sequence[Part], recipe: Recipe, terrain: TerrainMaps, pairs: dict[Source, np.ndarray]
    ) -> None:
        self.recipe, self.terrain, self.pairs = recipe, terrain, pairs
        # Crops of one factor and size share a batch; a small field sets the size for its own kind.
        self.kinds: defaultdict[tuple[int, int, int], list[tuple[Part, int, float]]] = defaultdict(list)
        for part in parts:
            options = [
                (
                    factor,
                    pooling,
                    *(min(size // (factor * pooling), recipe.crop) for size in part.values.shape[2:]),
                )
                for factor in recipe.factors
                for pooling in recipe.pools
            ]
            options = [
                o
                for o in options
                if len(part.values) and min(o[2:]) >= (FEWEST_CELLS if o[1] == min(recipe.pools) else recipe.crop)
            ]
            for factor, pooling, rows, columns in options:
                self.kinds[factor, rows, columns].append((part, pooling, part.source.rule.weight / len(options)))
        if not self.kinds:
            side = FEWEST_CELLS * min(recipe.factors)
            raise InputError(
                f"too little data: at this factor training needs {side} x {side} fine cells beside those held out"
            )

    def batch(self, rng: np.random.Generator) -> tuple[int, list[Crop]]:
        """A factor, and about `batch_cells` coarse cells of crops that share it and their size."""
        kinds = list(self.kinds)
        factor, rows, columns = kinds[_choose(rng, [sum(o[2] for o in self.kinds[kind]) for kind in kinds])]
        options = self.kinds[factor, rows, columns]
        turned = self.recipe.augment and rng.random() < 0.5
        crops = []
        for _ in range(max(self.recipe.batch_cells // max(rows * columns, 128), 1)):
            part, pooling, _ = options[_choose(rng, [option[2] for option in options])]
            crop = self._draw(rng, part, factor, pooling, (rows, columns))
            crop = replace(crop, coarse=self.recipe.observed(crop.coarse, rng))
            crops.append(self._vary(rng, crop, factor, turned) if self.recipe.augment else crop)
        return factor, crops

    def cut(
        self,
        source: Source,
        step: int,
        layer: int,
        rows: slice,
        columns: slice,
        factor: int,
        pooling: int = 1,
        own: bool = True,
        shift: tuple[int, ...] = (0, 0),
    ) -> Crop:
        """The crop at those fine cells, turned south to north and west to east as in `downscale`."""
        turned = source.field.grid.turned
        values = source.values[step, layer]
        fine = turned(pool((np.roll(values, shift, (0, 1)) if any(shift) else values)[rows, columns], pooling))
        if source in self.pairs:
            cells = [slice(part.start // factor, part.stop // factor) for part in (rows, columns)]
            coarse = turned(self.pairs[source][step, layer, cells[0], cells[1]])
        else:
            coarse = pool(fine, factor)
        maps = self.terrain.on(source.field.grid, own)
        predictors = None if maps is None else turned(pool(maps[:, rows, columns], pooling))
        return Crop(coarse, fine, predictors, source.field.quantity)

    def _draw(self, rng: np.random.Generator, part: Part, factor: int, pooling: int, size: tuple[int, int]) -> Crop:
        """One of a few random places, preferring lively ones, since those make most of a field's error."""
        source, (steps, layers, *shape) = part.source, part.values.shape
        aligned = factor if source in self.pairs or not self.recipe.augment else 1
        places: list[tuple[int, int, slice, slice]] = []
        liveliness: list[float] = []
        while len(places) < 4 or (not any(liveliness) and len(places) < 20):
            starts = [
                rng.integers((n - s * factor * pooling) // aligned + 1) * aligned
                for n, s in zip(shape, size, strict=True)
            ]
            rows, columns = (slice(start, start + s * factor * pooling) for start, s in zip(starts, size, strict=True))
            places.append((part.steps.start + int(rng.integers(steps)), int(rng.integers(layers)), rows, columns))
            glance = source.values[places[-1]][:: factor * pooling, :: factor * pooling]
            liveliness.append(float(np.nansum(np.diff(glance, 2).astype("f8") ** 2)))
        place = places[_choose(rng, liveliness) if any(liveliness) else 0]
        own, tied = rng.random() < source.rule.static_share, source in self.pairs or self.recipe.static
        shift = tuple(
            int(rng.integers(n)) if wraps and not tied else 0 for n, wraps in zip(shape, part.wraps, strict=True)
        )
        return self.cut(source, *place, factor, pooling, own, shift)

    def _vary(self, rng: np.random.Generator, crop: Crop, factor: int, turned: bool) -> Crop:
        """Mirror, turn and negate; now and then hide the terrain or the family, or imprint simulated terrain."""
        quantity, fine, predictors, coarse = crop.quantity, crop.fine, crop.predictors, crop.coarse
        signed = quantity.lower == -np.inf
        if predictors is not None and signed and rng.random() < self.recipe.simulated_share:
            fine = _with_terrain(rng, fine, predictors[0])
            coarse, quantity = pool(fine, factor), Quantity(family=Family.PRESSURE)
        elif rng.random() < _NO_TERRAIN_SHARE:
            predictors = None
        if rng.random() < _UNKNOWN_FAMILY_SHARE:
            quantity = quantity.unnamed()
        if signed and quantity.family in (Family.VELOCITY, Family.OTHER) and rng.random() < 0.5:
            fine, coarse = -fine, -coarse
        down, along = (slice(None, None, int(step)) for step in rng.choice([-1, 1], 2))

        def view(array: np.ndarray) -> np.ndarray:
            return array[..., down, along].swapaxes(-1, -2) if turned else array[..., down, along]

        return Crop(view(coarse), view(fine), None if predictors is None else view(predictors), quantity)


def _with_terrain(rng: np.random.Generator, fine: np.ndarray, height: np.ndarray) -> np.ndarray:
    """A field that falls off with height as surface pressure does, with `fine` as a small part of it."""
    rows, columns = (np.linspace(-1, 1, size, dtype="f4") for size in fine.shape)
    slope = 1 + rng.normal(0, 0.03) * rows[:, None] + rng.normal(0, 0.03) * columns
    imprint = np.exp(-height / rng.uniform(6, 12) * slope)
    roughness = [np.sqrt(np.nansum(np.diff(field) ** 2)) + 1e-20 for field in (imprint, fine)]
    ratio = np.exp(rng.uniform(np.log(0.005), np.log(0.3)))
    anomaly = fine - np.nan_to_num(fine[0, 0])
    return (imprint - 1 + anomaly * (ratio * roughness[0] / roughness[1])).astype("f4")


def _choose(rng: np.random.Generator, weights: Sequence[float]) -> int:
    totals = np.cumsum(weights)
    return int(np.searchsorted(totals, rng.random() * totals[-1], "right"))
