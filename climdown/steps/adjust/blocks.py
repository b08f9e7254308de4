"""Adjusting one block of cells: the variables that go together, and the cells whose correction is not to be trusted."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from climdown.arrays import Region
from climdown.engine.plan import Block, Producer, boxes_around, leading_chunks
from climdown.grids.grid import Grid
from climdown.steps.adjust.mapping import Form, Method, Series, adjust, adjust_ordered, where_observed
from climdown.steps.adjust.matching import FEWEST_YEARS
from climdown.steps.adjust.places import noun
from climdown.steps.adjust.quantiles import count, mean
from climdown.steps.adjust.seasons import Periods
from climdown.steps.adjust.staging import BLOCK_VALUES, Reader

_LARGEST_FACTOR, _LARGEST_SHARE, _LARGEST_SPREADS = 5, 0.3, 5
_THIN = "there are too few observations, or no values of the model, for a sound result"
_BLOCK_COST = 16  # cells that could be adjusted in the time that a block takes to begin
_TRIFLE = 0.5  # mm/day: a factor between smaller means is of no account


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable to adjust. `readers` are those of the reference, the historical run and the scenario.

    They give values in `units`. `limit` is the largest shift in those that is trusted, where the quantity has one.
    `scenario_units` is the scale and the offset that took the scenario to them.
    """

    name: str
    reference_name: str
    method: Method
    units: str
    limit: float | None
    readers: Sequence[Reader]
    scenario_units: tuple[np.ndarray, np.float32]

    @property
    def faults(self) -> tuple[str, str]:
        """What there may be to doubt at a cell."""
        size = f"{self.limit:.3g} {self.units}" if self.limit else f"{_LARGEST_SPREADS} standard deviations"
        if self.method.form is Form.MULTIPLICATIVE:
            size = f"a factor of {_LARGEST_FACTOR}"
        elif self.method.form is Form.BOUNDED:
            size = f"{_LARGEST_SHARE:.0%} of the possible range"
        return _THIN, f"the correction is too large to trust (over {size} in a season's mean)"

    def doubts(self, series: Series, periods: Periods) -> dict[str, np.ndarray]:
        """For each of `faults`, the (cells,) that have it."""
        number = count(series.reference)[:, 0]
        years = number / len(periods.reference) * periods.reference.years
        thin = (number > 0) & ((years < FEWEST_YEARS - 1) | (count(series.historical)[:, 0] == 0))
        return dict(zip(self.faults, (thin, self._too_large(series, periods) & ~thin), strict=True))

    def _too_large(self, series: Series, periods: Periods) -> np.ndarray:
        historical, result = where_observed(series, periods), np.zeros((len(series.reference), 1), bool)
        for season in np.unique(periods.reference.season):
            values = series.reference.compress(periods.reference.season == season, 1)
            observed, modelled = mean(values), mean(historical.compress(periods.historical.season == season, 1))
            error = np.abs(observed - modelled)
            if self.method.form is Form.MULTIPLICATIVE:
                trifle = _TRIFLE if self.method.dry else mean(series.reference) / 10
                result |= (error > (_LARGEST_FACTOR - 1) * np.minimum(observed, modelled)) & (error > trifle)
            elif self.method.form is Form.BOUNDED:
                result |= error > _LARGEST_SHARE * (self.method.upper - self.method.lower)
            else:
                result |= error > (self.limit or _LARGEST_SPREADS * np.sqrt(mean((values - observed) ** 2)))
        return result[:, 0]


@dataclass(frozen=True, eq=False)
class Group:
    """Variables that are adjusted together, on `places` and for each of the `layers` (levels, members).

    `ordered` names a day's temperatures from lowest to highest. Each of `held` is a variable, the one that it may not
    pass, and 1 if it lies above that or -1 if below. `written` are the scenario's steps that go into the output.
    If the readers read another plan, `announce` tells that which cells of each variable they will read.
    """

    variables: Mapping[str, Variable]
    places: Grid
    layers: Mapping[Hashable, int]
    periods: Periods
    written: np.ndarray
    ordered: Sequence[str] = ()
    held: Sequence[tuple[str, str, int]] = ()
    warns: bool = True
    announce: Callable[[Mapping[str, np.ndarray]], None] | None = None

    @property
    def longest(self) -> int:
        return max(len(self.periods.reference), len(self.periods.historical), len(self.periods.scenario))

    @property
    def chunks(self) -> tuple[int, ...]:
        """All steps of one layer, for whole rows or for a part of one: cells that follow each other in a file."""
        return self._chunks(self.places.shape)

    def _chunks(self, shape: Sequence[int]) -> tuple[int, ...]:
        return len(self.written), *[1] * len(self.layers), *leading_chunks(shape, BLOCK_VALUES // self.longest)

    def producer(self) -> Producer:
        return Producer(tuple(self.variables), self.chunks, self)

    def narrowed(self, producer: Producer, wanted: np.ndarray) -> list[Producer]:
        """For boxes round the cells that `wanted` marks. The input is read once for all of them."""
        boxes, made = boxes_around(wanted, lambda rows, columns: rows * columns + _BLOCK_COST), np.zeros_like(wanted)
        for box in boxes:
            made[box] = True
        if self.announce:
            self.announce(dict.fromkeys(self.variables, made))
        variables = {
            name: replace(own, readers=tuple(reader.narrowed(made) for reader in own.readers))
            for name, own in self.variables.items()
        }
        group = replace(self, variables=variables, announce=None)
        return [replace(producer, chunks=self._chunks(made[box].shape), compute=group, box=box) for box in boxes]

    @property
    def memory(self) -> int:
        """The bytes that one block needs, with a piece of the input that is being reordered."""
        values = self.longest * math.prod(self.chunks[1:])
        return values * (16 * len(self.variables) + (72 if self.ordered else 24)) + (80 << 20)

    def cells(self, region: Region) -> tuple[dict[Hashable, int], np.ndarray]:
        """A block's layer, and the numbers of its cells when all are counted row by row."""
        rows, columns = np.ogrid[region[-2:]]
        layer = {dim: part.start for dim, part in zip(self.layers, region[1:-2], strict=True)}
        return layer, (rows * self.places.shape[1] + columns).ravel()

    def read(self, region: Region) -> tuple[np.ndarray, dict[str, Series]]:
        """Which of a block's cells have any observation, and the series of those."""
        if self.announce:
            self.announce(dict.fromkeys(self.variables, np.ones(self.places.shape, bool)))
        where = self.cells(region)
        references = {name: variable.readers[0].read(*where) for name, variable in self.variables.items()}
        observed = np.any([count(values)[:, 0] > 0 for values in references.values()], 0)
        if not observed.any():
            return observed, {}
        return observed, {
            name: Series(
                references.pop(name)[observed], *(reader.read(*where)[observed] for reader in variable.readers[1:])
            )
            for name, variable in self.variables.items()
        }

    def adjusted(self, series: Mapping[str, Series], periods: Periods) -> dict[str, np.ndarray]:
        """Each variable's scenario, (cells, steps), in the units of the work."""
        together = adjust_ordered([series[name] for name in self.ordered], periods) if self.ordered else []
        values = dict(zip(self.ordered, together, strict=True))
        values |= {n: adjust(series[n], periods, v.method) for n, v in self.variables.items() if n not in values}
        for name, anchor, sign in self.held:
            values[name] = np.where(sign * (values[name] - values[anchor]) < 0, values[anchor], values[name])
        return values

    def __call__(self, region: Region) -> Block:
        observed, series = self.read(region)
        adjusted = self.adjusted(series, self.periods) if series else {}
        block = {}
        for name, variable in self.variables.items():
            values = np.full((len(self.written), len(observed)), np.nan, "f4")
            if series:
                scale, offset = variable.scenario_units
                values[:, observed] = ((adjusted.pop(name) - offset) / scale).take(self.written, 1).T
            block[name] = values.reshape([part.stop - part.start for part in region])
        return Block(block, warnings=self.warnings(series))

    def warnings(self, series: Mapping[str, Series]) -> list[str]:
        """A line for each kind of doubtful cell among these."""
        return [
            f"{name}: at some {noun(self.places)} {fault}; --report shows which"
            for name, own in (series if self.warns else {}).items()
            for fault, cells in self.variables[name].doubts(own, self.periods).items()
            if cells.any()
        ]
