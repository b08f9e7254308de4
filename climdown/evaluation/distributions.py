"""What RMSE does not show: whether values are distributed as the truth's, members calibrated, and a score certain."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from climdown.variables.units import conversion

QUANTILES = (0.01, 0.1, 0.5, 0.9, 0.95, 0.99, 0.995, 0.999)
_WET = 0.1  # mm in a step, or in an hour for a rate
_MOST_KEPT = 1 << 18
_RESAMPLES, _FEWEST_BLOCKS = 2000, 5
_FEWEST_DAYS, _MOST_PERIODS, _PARTS_A_SIDE = 8, 100, 5


def wet_threshold(units: str) -> float | None:
    """The least precipitation, in those units, that counts as wet; None if they are no depth or rate of water."""
    found = conversion("mm", units) or conversion("mm h-1", units)
    return found and _WET * found[0]


@dataclass
class Sample:
    """An even random sample of cells, of bounded size. All models draw the same cells, so their quantiles compare."""

    share: float = 1.0  # of the cells seen, those that are kept
    parts: list[np.ndarray] = field(default_factory=list)  # each (4, cells): its lot, area, value and truth
    size: int = 0
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def add(self, members: np.ndarray, truth: np.ndarray, area: np.ndarray) -> None:
        """`members` is (members, cells), and the others (cells,). The members take turns."""
        lots = self.rng.random(len(truth), "f4")
        (kept,) = np.nonzero(lots < self.share)
        own = members[(self.size + np.arange(len(kept))) % len(members), kept]
        self.parts.append(np.stack([lots[kept], area[kept], own, truth[kept]], dtype="f4"))
        self.size += len(kept)
        while self.size > _MOST_KEPT:
            self.share, every = self.share / 2, np.concatenate(self.parts, 1)
            self.parts = [every[:, every[0] < self.share]]
            self.size = self.parts[0].shape[1]

    def quantiles(self, truth: bool = False) -> dict[float, float]:
        """The model's `QUANTILES` by area, or the truth's."""
        _, area, *values = np.concatenate(self.parts, 1)
        found = np.quantile(values[truth], QUANTILES, weights=area.astype("f8"), method="inverted_cdf")
        return dict(zip(QUANTILES, found.tolist(), strict=True))


def rank_areas(members: np.ndarray, truth: np.ndarray, area: np.ndarray) -> np.ndarray:
    """(members + 1,): the area in which the truth is above none of the members, above one, and so on.

    `members` is (members, cells). A tie is shared between its ranks, and cells where all agree are left out.
    """
    count, below, tied = len(members), (members < truth).sum(0), (members == truth).sum(0)
    each = area * (tied < count) / (tied + 1)
    changes = np.bincount(below, each, count + 2) - np.bincount(below + tied + 1, each, count + 2)
    return np.asarray(changes.cumsum()[:-1].clip(0))


@dataclass(frozen=True)
class Blocks:
    """The pieces of the data that a bootstrap draws. Neighbouring cells and steps err alike, so they stay together.

    `of_step` is each step's block where there are enough days, and else `of_cell`, (rows, columns), is each cell's.
    """

    of_step: np.ndarray | None
    of_cell: np.ndarray | None

    @classmethod
    def over(cls, days: np.ndarray | None, shape: tuple[int, int]) -> Blocks:
        """`days` is the number of each step's day."""
        distinct, index = np.unique([] if days is None else days, return_inverse=True)
        if len(distinct) >= _FEWEST_DAYS:
            return cls(index // math.ceil(len(distinct) / _MOST_PERIODS), None)
        rows, columns = (np.arange(size) * _PARTS_A_SIDE // size for size in shape)
        return cls(None, rows[:, None] * _PARTS_A_SIDE + columns)

    @property
    def unit(self) -> str:
        """What a block is, in the plural."""
        return "parts of the region" if self.of_step is None else "runs of whole days"

    def at(self, step: int) -> np.ndarray | int:
        """The blocks of that step's cells."""
        return np.asarray(self.of_cell) if self.of_step is None else int(self.of_step[step])


@dataclass
class BlockErrors:
    """For each block, the sums by area of 1, of the error, of its size and of its square."""

    sums: defaultdict[int, np.ndarray] = field(default_factory=lambda: defaultdict(lambda: np.zeros(4)))

    def add(self, error: np.ndarray, area: np.ndarray, blocks: np.ndarray) -> None:
        """All are (cells,)."""
        found = np.stack([np.bincount(blocks, area * term) for term in (1, error, np.abs(error), error**2)], 1)
        for block in np.nonzero(found[:, 0])[0].tolist():
            self.sums[block] += found[block]

    def intervals(self, plain: BlockErrors) -> dict[str, tuple[float, float]]:
        """95% percentile intervals. Both models get the same draws of blocks, so that their ratio is paired."""
        blocks = sorted(self.sums.keys() & plain.sums.keys())
        if len(blocks) < _FEWEST_BLOCKS:
            return {}
        draws = np.random.default_rng(0).multinomial(len(blocks), np.full(len(blocks), 1 / len(blocks)), _RESAMPLES)
        own, other = ((draws @ np.array([errors.sums[block] for block in blocks])).T for errors in (self, plain))
        rmse = np.sqrt(own[3] / own[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = rmse / np.sqrt(other[3] / other[0])
        scores = {"ratio": ratio, "rmse": rmse, "mae": own[2] / own[0], "bias": own[1] / own[0]}
        finite = {key: values[np.isfinite(values)] for key, values in scores.items()}
        return {
            key: tuple(np.quantile(values, [0.025, 0.975]).tolist()) for key, values in finite.items() if values.size
        }
