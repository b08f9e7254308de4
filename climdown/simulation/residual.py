"""How far any differentiable function of time and place is from obeying the equations of convection."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.func import jvp

from climdown.simulation.convection import Fluid


def convection_residual(
    fields: Callable[[Sequence[Tensor]], Tensor], lattice: Sequence[Tensor], spacing: Sequence[float], fluid: Fluid
) -> Tensor:
    """The left less the right side of the equations for u, v, T and mass, along the last axis.

    `fields` gives u, v, T and p along its last axis, for every combination of the lattice's times, rows and columns.
    `spacing` is the length of one unit of each. A value depends on its own coordinates alone, so shifting a whole
    axis at once gives every derivative along it, in one forward pass of automatic differentiation.
    """

    def with_slope(axis: int, places: Tensor) -> tuple[Tensor, ...]:
        def along(own: Tensor) -> Tensor:
            return fields([*lattice[:axis], own, *lattice[axis + 1 :]])

        return jvp(along, (places,), (torch.full_like(places, 1 / spacing[axis]),))

    def slope_and_curvature(axis: int) -> tuple[Tensor, ...]:
        places = lattice[axis]
        return jvp(lambda own: with_slope(axis, own)[1], (places,), (torch.full_like(places, 1 / spacing[axis]),))

    values, by_t = with_slope(0, lattice[0])
    (by_y, by_yy), (by_x, by_xx) = slope_and_curvature(1), slope_and_curvature(2)
    u, v, temperature, _ = values.unbind(-1)
    carried = by_t + u[..., None] * by_x + v[..., None] * by_y
    sources = torch.stack([-by_x[..., 3], fluid.prandtl * temperature - by_y[..., 3], v], -1)
    balance = carried[..., :3] - (by_xx + by_yy)[..., :3] * values.new_tensor(fluid.diffusivities) - sources
    return torch.cat([balance, (by_x[..., 0] + by_y[..., 1])[..., None]], -1)
