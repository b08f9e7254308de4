"""Variables that are refined together: how they follow the real ground's height, and how they are made to agree."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from climdown.dataset import Field
from climdown.physics.height import PRESSURE, Arrays, Surface
from climdown.steps.downscale.ground import Patch
from climdown.steps.near_surface import SurfaceGroup
from climdown.variables.extremes import Ordered, find_ordered
from climdown.variables.physical import Physical
from climdown.variables.quantity import Kind

_QUADRATURE = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6  # for the mean over a normal distribution


@dataclass(frozen=True)
class Moved:
    """`fine` values on the real ground, and the `coarse` ones that they are to conserve, as (layers, rows, columns).

    `pressure` is the fine cells', in Pa, where saturation needs it.
    """

    fine: dict[str, np.ndarray]
    coarse: dict[str, np.ndarray]
    pressure: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Group:
    """`fields` share their grid and dimensions. Those in `names` are written; the others only tell of the air.

    The variables of `surfaces` are held to saturation and to their totals.
    """

    fields: Mapping[str, Field]
    names: tuple[str, ...]
    orders: Sequence[Ordered] = ()
    surfaces: Sequence[Surface] = ()

    @cached_property
    def movable(self) -> list[str]:
        """The variables that change with height."""
        own = ((name, surface.measures[name]) for surface in self.surfaces for name in surface.names)
        return [name for name, measure in own if measure.physical is not Physical.PRECIPITATION]

    def moved(self, level: Arrays, given: Arrays, patch: Patch, true_height: bool, coasts: bool) -> Moved:
        """Take the fine values `level` from the model's smooth ground to the real one.

        `given` is the input, with the patch's halo. Without `true_height` each cell stays at its mean height. With
        `coasts`, temperatures also follow the land's outline, which a network would otherwise see to.
        """
        fine: dict[str, np.ndarray] = {}
        coarse: dict[str, np.ndarray] = {}
        pressure = None
        for surface in self.surfaces:
            state = surface.state(given, *patch.model, coasts)
            gaps = np.logical_and.reduce([np.isnan(given[name]) for name in surface.names])
            gaps = gaps[:1] if (gaps == gaps[:1]).all() else gaps
            # The smooth ground has the field's gaps, so that its spline bends as the field's does beside them.
            smooth = patch.model[0] if true_height else patch.means[0]
            rise = patch.real[0] - patch.spread(np.where(gaps, np.nan, smooth))
            inland = patch.real[1] - patch.spread(np.where(gaps, np.nan, patch.means[1])) if coasts else None
            air = {key: patch.spread(plane) for key, plane in state.items()}
            fine |= surface.moved(level, air, rise, inland)
            pressure = surface.pressure(air, rise) if PRESSURE in air else pressure
            own = {name: given[name][:, *patch.core] for name in surface.names}
            if true_height:
                state = {key: plane[:, *patch.core] for key, plane in state.items()}
                own = self.moved_means(surface, own, state, patch.model[0][patch.core], *patch.relief)
            coarse |= own
        coarse = self.ordered(coarse) if true_height else coarse
        return Moved(
            {name: fine[name] for name in self.movable}, {name: coarse[name] for name in self.movable}, pressure
        )

    def true_means(
        self, given: Arrays, model: Sequence[np.ndarray], core: tuple[slice, slice], relief: Sequence[np.ndarray]
    ) -> dict[str, np.ndarray]:
        """What `moved` conserves with `true_height`, from no more than an output records."""
        coarse: dict[str, np.ndarray] = {}
        for surface in self.surfaces:
            state = {key: plane[:, *core] for key, plane in surface.state(given, model[0], model[1], False).items()}
            own = {name: given[name][:, *core] for name in surface.names}
            coarse |= self.moved_means(surface, own, state, model[0][core], *relief)
        return self.ordered(coarse)

    def moved_means(
        self, surface: Surface, values: Arrays, state: Arrays, model: np.ndarray, mean: np.ndarray, spread: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Each cell's values over real ground of that mean height and standard deviation, where the model has `model`.

        The spread matters to what is not linear in height: a cell's peaks get snow while its mean height has rain.
        """
        rise = (mean.astype("f8") - model)[..., None] + spread[..., None] * _QUADRATURE[0]
        values_at, state_at = (
            {key: plane[..., None].astype("f8") for key, plane in own.items()} for own in (values, state)
        )
        means = {}
        for name, moved in surface.moved(values_at, state_at, rise).items():
            quantity, own = self.fields[name].quantity, values[name]
            moved = moved.clip(np.minimum(own, quantity.lower)[..., None], np.maximum(own, quantity.upper)[..., None])
            means[name] = moved @ _QUADRATURE[1] if name in self.movable else own
        for name, limit in surface.ceilings(means):
            means[name] = np.where(means[name] > limit, limit, means[name])
        return means

    def ceilings(self, values: Arrays, pressure: np.ndarray | None = None) -> Iterator[tuple[str, np.ndarray]]:
        """Each variable that others limit, with that limit."""
        for surface in self.surfaces:
            yield from surface.ceilings(values, pressure)

    def ordered(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """With extremes that cross cut back, in place. Their own lapse rates, or remapping, can make them cross."""
        for name, anchor, sign in (outer for order in self.orders for outer in order.outer()):
            if name in values and anchor in values:
                values[name] = np.where(sign * (values[name] - values[anchor]) < 0, values[anchor], values[name])
        return values


def find_groups(fields: Mapping[str, Field], near: Sequence[SurfaceGroup] = ()) -> list[Group]:
    """Of fields on one grid: those that stand alone, then those that go together. `near` may hold other grids' too."""
    orders = find_ordered({name: f.variable for name, f in fields.items() if f.quantity.kind is Kind.CONTINUOUS})
    near = [own for own in near if all(name in fields for name in own.surface.names)]
    joined: list[list[str]] = []
    for names in (*(filter(None, order) for order in orders), *(own.surface.names for own in near)):
        linked = list(names)
        touching = [own for own in joined if set(own) & set(linked)]
        joined = [own for own in joined if own not in touching]
        joined.append(list(dict.fromkeys([*(name for own in touching for name in own), *linked])))
    together = {name for names in joined for name in names}
    groups = [Group({name: field}, (name,)) for name, field in fields.items() if name not in together]
    for names in joined:
        own = [group for group in near if group.surface.names[0] in names]
        read = {name: fields[name] for name in names}
        read |= {name: field for group in own for name, field in group.fields.items() if name not in read}
        held = [order for order in orders if set(order) & set(names)]
        groups.append(Group(read, tuple(names), held, [group.surface for group in own]))
    return groups
