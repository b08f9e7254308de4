"""Making a chunk of series: reading the cells round the places, and carrying their weather to the points."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from climdown.arrays import Region, load
from climdown.dataset import Field
from climdown.engine.plan import Block, Needs
from climdown.grids.grid import Grid
from climdown.grids.tiles import Span
from climdown.physics import lapse
from climdown.physics.height import HUMIDITIES, PRESSURE, TEMPERATURES, Surface
from climdown.steps.downscale.ground import within
from climdown.steps.downscale.groups import Group
from climdown.steps.downscale.operators import Operator, wrapped
from climdown.steps.orography import Orography
from climdown.steps.sample.places import named
from climdown.steps.sample.points import Patch, Points, patches_of, spanning
from climdown.steps.sample.stencils import Gaps, Reach, Stencil
from climdown.steps.sample.totals import Totals
from climdown.variables.quantity import Kind

_VALUES_AT_ONCE = 1 << 18  # of a patch: what stays in a processor's cache
_FINE_COST = 0.03  # of a cell's part, against the cell
_SLOPE_COST = 2.0  # of a cell's lapse rate, likewise


@dataclass(frozen=True, eq=False)
class Box:
    """The cells of the upright grid that are read in one go, for some patches."""

    rows: Span
    columns: Span
    stencils: Sequence[Stencil]
    orography: Orography | None

    def read(self, own: Field, leading: Region) -> np.ndarray:
        """(layers, rows, columns)."""
        first, last, size = self.columns.first, self.columns.last, self.columns.size
        seam = (first // size + 1) * size
        runs = [slice(first % size, min(last, seam) - seam + size), slice(0, last - seam)][: 1 + (last > seam)]
        rows = slice(self.rows.first, self.rows.last)
        parts = [own.grid.turned(load(own.variable[(*leading, *own.grid.turned_cells(rows, run))])) for run in runs]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, -1)
        return values.reshape(-1, *values.shape[-2:])

    def window(self, values: np.ndarray, patch: Patch) -> np.ndarray:
        """The patch's part of (..., rows, columns)."""
        values = values[..., patch.rows.first - self.rows.first : patch.rows.last - self.rows.first, :]
        columns = (patch.columns.window - self.columns.first) % self.columns.size
        whole = columns[-1] - columns[0] == len(columns) - 1
        return np.ascontiguousarray(values[..., columns[0] : columns[-1] + 1] if whole else values[..., columns])

    @cached_property
    def ground(self) -> np.ndarray:
        """(2, rows, columns): the model's height and its share of land."""
        assert self.orography is not None
        cells = range(self.rows.first, self.rows.last), range(self.columns.first, self.columns.last)
        return np.stack([self.orography.height(*cells), self.orography.land(*cells)])


@dataclass(frozen=True, eq=False)
class Sampler:
    """Makes the variables of a group. The output's last dimension counts the places, which are called `ids`.

    Those with `operators` are refined as `downscale` would at that `factor`, and the others by the spline. With
    `orography`, they are then moved from that ground to the points'. `covered` names the variables that say how much of
    each polygon has values. `reach` is in metres: see `Stencil`.
    """

    group: Group
    points: Points
    ids: Sequence[str]
    reach: float
    operators: Mapping[str, Operator]
    factor: int
    orography: Orography | None
    covered: Mapping[str, str] = field(default_factory=dict)
    _boxes: dict[tuple[int, int], Box | None] = field(default_factory=dict, repr=False)

    @property
    def first(self) -> Field:
        return self.group.fields[self.group.names[0]]

    @cached_property
    def grid(self) -> Grid:
        return self.first.grid.upright

    def patches(self, places: slice) -> list[Patch]:
        """Those of all the places, or of one. A place's cells are the same either way, and so are its values."""
        if places.stop - places.start > 1:
            return self._patches
        own = (self._patches[number] for number in self._numbers.get(places.start, ()))
        return [replace(patch, points=patch.points[patch.points.place == places.start]) for patch in own]

    @cached_property
    def _patches(self) -> list[Patch]:
        halo = max([lapse.REACH + 1 if self.orography else 0, *(own.halo for own in self.operators.values())])
        inner_cost = _FINE_COST * self.factor**2 if self.operators else _SLOPE_COST
        return [self._widened(patch) for patch in patches_of(self.points, self.grid, halo, inner_cost)]

    @cached_property
    def _numbers(self) -> dict[int, list[int]]:
        """Of each place's patches."""
        numbers: dict[int, list[int]] = {}
        for number, patch in enumerate(self._patches):
            for place in np.unique(patch.points.place).tolist():
                numbers.setdefault(place, []).append(number)
        return numbers

    def needs(self, region: Region) -> Needs:
        """The input that a region of the output is made from."""
        if (box := self._box(region[-1])) is None:
            return {}
        cells = (slice(span.window.min(), span.window.max() + 1) for span in (box.rows, box.columns))
        parts = *region[:-1], *self.first.grid.turned_cells(*cells)
        return {name: dict(zip(own.variable.dims, parts, strict=True)) for name, own in self.group.fields.items()}

    def __call__(self, region: Region) -> Block:
        shape, places = [part.stop - part.start for part in region], region[-1]
        layers = math.prod(shape[:-1])
        totals = {name: Totals(self.group.fields[name].quantity, layers, places) for name in self.group.names}
        borrowing, empty = ({name: set[int]() for name in totals} for _ in range(2))
        if box := self._box(places):
            given = {name: box.read(own, region[:-1]) for name, own in self.group.fields.items()}
            for stencil in box.stencils:
                patch = stencil.patch
                size = max(len(patch.points), len(patch.rows.window) * len(patch.columns.window))
                for start in range(0, layers, step := max(_VALUES_AT_ONCE // size, 1)):
                    some = slice(start, start + step)
                    windows = {name: box.window(values[some], patch) for name, values in given.items()}
                    gaps = {name: stencil.gaps(values) for name, values in windows.items()}
                    for name, at_points in self._at_points(box, stencil, windows, gaps).items():
                        totals[name].add(some, patch.points, at_points)
                        if (found := gaps[name]) and not self.covered:
                            borrowing[name].update(patch.points.place[(found.donors >= 0).any(0)])
                            empty[name].update(patch.points.place[found.empty.any(0)])
        values = {name: own.values().astype(output_dtype(self.group.fields[name])) for name, own in totals.items()}
        values |= {label: totals[n].weights.round(6).clip(0, 1).astype("f4") for n, label in self.covered.items()}
        warnings = [text for n, own in totals.items() for text in self._warnings(n, borrowing[n], empty[n], own)]
        return Block({name: own.reshape(shape) for name, own in values.items()}, warnings=tuple(warnings))

    def _widened(self, patch: Patch) -> Patch:
        """With all the cells that a site may take a value from."""
        reach, spans = Reach.around(patch, self.grid, self.reach), []
        for span, cells, periodic in (
            (patch.rows, reach.rows, False),
            (patch.columns, reach.columns, self.grid.periodic),
        ):
            wide = Span.around(span.start, span.stop, span.size, cells, periodic)
            spans.append(replace(span, first=min(span.first, wide.first), last=max(span.last, wide.last)))
        return Patch(patch.points, *spans)

    def _box(self, places: slice) -> Box | None:
        key = places.start, places.stop
        if key not in self._boxes:
            patches, self._boxes[key] = self.patches(places), None
            if patches:
                rows, columns = spanning([p.rows for p in patches]), spanning([p.columns for p in patches])
                stencils = [Stencil(patch, self.grid, Reach.around(patch, self.grid, self.reach)) for patch in patches]
                self._boxes[key] = Box(rows, columns, stencils, self.orography)
        return self._boxes[key]

    def _at_points(
        self, box: Box, stencil: Stencil, windows: Mapping[str, np.ndarray], gaps: Mapping[str, Gaps | None]
    ) -> dict[str, np.ndarray]:
        values = {}
        for name, window in windows.items():
            quantity = self.group.fields[name].quantity
            if name in self.operators:
                own = stencil.refined(name, quantity, window, self.operators[name], self.factor)
            elif quantity.kind is Kind.CONTINUOUS:
                own = stencil.spline(window.astype("f4", copy=False), gaps[name])
            else:
                own = stencil.own(window)
            values[name] = self._bounded(name, stencil.borrowed(own, window, gaps[name]), stencil, window)
        for surface in self.group.surfaces if self.orography else ():
            values |= self._moved(surface, box, stencil, windows, values, gaps[surface.names[0]])
        values = self.group.ordered(values)
        for name, limit in self.group.ceilings(values, values.get(PRESSURE)):
            values[name] = np.where(values[name] > limit, limit, values[name])
        return {name: values[name] for name in self.group.names}

    def _moved(
        self,
        surface: Surface,
        box: Box,
        stencil: Stencil,
        windows: Mapping[str, np.ndarray],
        values: Mapping[str, np.ndarray],
        gaps: Gaps | None,
    ) -> dict[str, np.ndarray]:
        """From the model's ground to the points' own; with the PRESSURE there, if saturation needs it."""
        patch, inner, ground = stencil.patch, stencil.inner, box.window(box.ground, stencil.patch)
        warm = (name for name in surface.names if surface.measures[name].physical in (*TEMPERATURES, *HUMIDITIES))
        coasts = not any(name in self.operators for name in warm)  # else the model has seen to them
        cells = within(inner.patch.rows, patch.rows), within(inner.patch.columns, patch.columns)
        near = gaps and inner.gaps(windows[surface.names[0]][:, *cells])
        planes = surface.state(windows, ground[0], ground[1], coasts, cells)
        state = {key: inner.beside(plane, near) for key, plane in planes.items()}
        rise, inland = (
            (real - stencil.beside(own[None], gaps)).astype("f4")
            for real, own in zip((patch.points.height, patch.points.land), ground, strict=True)
        )
        moved = surface.moved(values, state, rise, inland if coasts else None)
        moved = {name: self._bounded(name, own, stencil, windows[name]) for name, own in moved.items()}
        return moved | ({PRESSURE: surface.pressure(state, rise)} if PRESSURE in state else {})

    def _bounded(self, name: str, values: np.ndarray, stencil: Stencil, window: np.ndarray) -> np.ndarray:
        """Held within the quantity's bounds, as far as the input's own cell is."""
        quantity = self.group.fields[name].quantity
        if quantity.kind is Kind.DIRECTION:
            return wrapped(values, quantity)
        if quantity.kind is not Kind.CONTINUOUS or (quantity.lower, quantity.upper) == (-math.inf, math.inf):
            return values
        own = stencil.own(window)
        return values.clip(np.fmin(own, quantity.lower), np.fmax(own, quantity.upper))

    def _warnings(self, name: str, borrowing: set[int], empty: set[int], totals: Totals) -> Iterator[str]:
        if name in self.covered:
            if (totals.weights < 0.995).any():
                yield f"{name} is missing in parts of some polygons, which are left out; see {self.covered[name]}"
            return
        within = f"within {self.reach / 1000:.3g} km"
        if ids := [self.ids[place] for place in sorted(borrowing)]:
            yield f"{name} is missing in the cell of {named(ids)}, so the nearest valid cell {within} is taken"
        if ids := [self.ids[place] for place in sorted(empty)]:
            yield f"{name} is left empty at {named(ids)} where no cell {within} has a value; see --max-distance"


def output_dtype(own: Field) -> np.dtype:
    """float32, unless that would round a class. Sites outside the grid need a type that can be missing."""
    return np.result_type(own.variable.dtype, "f4") if own.quantity.kind is Kind.CATEGORY else np.dtype("f4")
