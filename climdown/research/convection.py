"""Rayleigh-Bénard convection in a periodic channel of height 1, scaled as in Hammoud et al.

    du/dt + (u.grad) u + grad p = Pr / sqrt(Ra) Laplacian(u) + Pr T e_y,    div u = 0
    dT/dt + (u.grad) T          =  1 / sqrt(Ra) Laplacian(T) + v

T is the departure from the conducting profile, so u, v and T all vanish at both walls. Second-order differences on
a staggered grid, third-order Adams-Bashforth steps, and a projection by Fourier and cosine transforms.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.func import jvp

from climdown.errors import InputError

FIELDS = ("u", "v", "temperature", "pressure")
_DIFFUSION_LIMIT, _COURANT_LIMIT = 6 / 11, 0.72  # where Adams-Bashforth's stable region meets the two axes
_CHECK_STEPS = 50


@dataclass(frozen=True)
class Fluid:
    """The two dimensionless numbers that decide the flow."""

    rayleigh: float
    prandtl: float

    def __post_init__(self) -> None:
        if not (0 < self.rayleigh < math.inf and 0 < self.prandtl < math.inf):
            raise InputError("the Rayleigh and Prandtl numbers must be finite and above 0")

    @property
    def diffusivities(self) -> tuple[float, float, float]:
        """Of u, v and T."""
        heat = self.rayleigh**-0.5
        return self.prandtl * heat, self.prandtl * heat, heat

    def longest_step(self, cell: tuple[float, float]) -> float:
        """What diffusion allows on cells of that height and width."""
        return _DIFFUSION_LIMIT / (4 * max(self.diffusivities) * (cell[0] ** -2 + cell[1] ** -2))

    def usual_step(self, cell: tuple[float, float]) -> float:
        """Stable also at the speed of free fall."""
        return min(0.8 * self.longest_step(cell), 0.3 * min(cell) / math.sqrt(self.prandtl))

    def require_stable(self, step: float, cell: tuple[float, float]) -> None:
        """Raise an InputError if diffusion makes that time step unstable on cells of that height and width."""
        if step > self.longest_step(cell):
            raise InputError(
                f"the time step {step:.3g} is unstable: diffusion at this Rayleigh number and grid allows at most "
                f"{self.longest_step(cell):.3g}; give a smaller --dt"
            )


class Convection:
    """`state` is (batch, 3, rows, columns): u on each cell's left face, v on its lower face, and T at its centre."""

    def __init__(self, state: Tensor, fluid: Fluid, width: float, step: float) -> None:
        rows, columns = state.shape[-2:]
        self.fluid, self.step, self.time, self.cell = fluid, step, 0.0, (1 / rows, width / columns)
        fluid.require_stable(step, self.cell)
        modes = np.arange(rows)[:, None]
        cosines = np.cos(np.pi * modes * (np.arange(rows) + 0.5) / rows) * np.sqrt(np.where(modes, 2, 1) / rows)
        down = (2 * np.sin(np.pi * modes / rows / 2) / self.cell[0]) ** 2
        eigenvalues = down + (2 * np.sin(np.pi * np.arange(columns // 2 + 1) / columns) / self.cell[1]) ** 2
        eigenvalues[0, 0] = np.inf
        self._cosines, self._inverse = state.new_tensor(cosines), state.new_tensor(-1 / eigenvalues)
        self._diffusivities = state.new_tensor(fluid.diffusivities)[:, None, None]
        self._tendencies: deque[Tensor] = deque(maxlen=3)
        self.state = self._projected(state.clone())

    def advance(self, steps: int, force: Tensor | None = None) -> None:
        """`force` acts all the while on u, v and T, and is given at the centres of the cells."""
        if force is not None:
            force = torch.stack([(force[:, i] + force[:, i].roll(1, -1 - i)) / 2 for i in (0, 1)] + [force[:, 2]], 1)
        for done in range(1, steps + 1):
            self._tendencies.appendleft(self._tendency(self.state))
            state = self._adams_bashforth() if len(self._tendencies) == 3 else self._heun()
            self.state = self._projected(state if force is None else state.add_(force, alpha=self.step))
            self.time += self.step
            if done == steps or not done % _CHECK_STEPS:
                self._require_slow()

    def centred(self) -> Tensor:
        """u, v and T at the centres of the cells."""
        u, v, temperature = self.state.unbind(1)
        return torch.stack([(u + u.roll(-1, -1)) / 2, (v + v.roll(-1, -2)) / 2, temperature], 1)

    def fields(self) -> Tensor:
        """All of FIELDS at the centres. The pressure has no mean."""
        return torch.cat([self.centred(), self._potential(self._tendency(self.state))[:, None]], 1)

    def divergence(self, state: Tensor) -> Tensor:
        """The lowest face is a wall, with no flow through it; so it stands for the upper wall too."""
        u, v = state[:, 0], state[:, 1]
        return (u.roll(-1, -1) - u).div_(self.cell[1]).add_(v.roll(-1, -2) - v, alpha=1 / self.cell[0])

    def nusselt(self) -> Tensor:
        """(batch, 2): the heat that passes the lower and the upper wall, over what conduction alone would carry."""
        beside_walls = self.state[:, 2, [0, -1]].mean(-1)
        return 1 + beside_walls * beside_walls.new_tensor([-2, 2]) / self.cell[0]

    def _adams_bashforth(self) -> Tensor:
        (newest, middle, oldest), h = self._tendencies, self.step / 12
        return self.state.add(newest, alpha=23 * h).add_(middle, alpha=-16 * h).add_(oldest, alpha=5 * h)

    def _heun(self) -> Tensor:
        """For the first two steps, whose error then is of the third order too."""
        first = self._tendencies[0]
        second = self._tendency(self._projected(self.state.add(first, alpha=self.step)))
        return self.state.add(first + second, alpha=self.step / 2)

    def _tendency(self, state: Tensor) -> Tensor:
        """Of all but the pressure. Advection is in flux form, which keeps heat and kinetic energy."""
        dy, dx = self.cell
        padded = F.pad(torch.cat([state[..., -1:], state, state[..., :1]], -1), (0, 0, 1, 1))
        padded[:, ::2, 0], padded[:, ::2, -1] = -padded[:, ::2, 1], -padded[:, ::2, -2]
        left, right, below, above = padded[..., :-1], padded[..., 1:], padded[..., :-1, :], padded[..., 1:, :]
        result = (left[..., 1:-1, :-1] + right[..., 1:-1, 1:]).div_(dx * dx)
        result.add_(below[..., :-1, 1:-1] + above[..., 1:, 1:-1], alpha=dy**-2)
        result.sub_(state, alpha=2 * (dx**-2 + dy**-2)).mul_(self._diffusivities)

        # Twice each field's mean on the left and the lower sides of its own cells, and the fluxes through those.
        across, up = left + right, below + above
        corner = up[:, 0, :, 1:] * across[:, 1, 1:]
        heat_across = (padded[:, 0, 1:-1, 1:] * across[:, 2, 1:-1]).mul_(2)
        heat_up = (padded[:, 1, 1:, 1:-1] * up[:, 2, :, 1:-1]).mul_(2)
        sideways = across[:, 0, 1:-1].square(), corner[:, :-1], heat_across
        upward = corner[..., :-1], up[:, 1, :, 1:-1].square(), heat_up
        for own, flux_across, flux_up in zip(result.unbind(1), sideways, upward, strict=True):
            own.sub_(flux_across.diff(dim=-1), alpha=0.25 / dx).sub_(flux_up.diff(dim=-2), alpha=0.25 / dy)
        result[:, 1].add_(up[:, 2, :-1, 1:-1], alpha=self.fluid.prandtl / 2)
        result[:, 2].add_(up[:, 1, 1:, 1:-1], alpha=0.5)
        result[:, 1, 0] = 0
        return result

    def _potential(self, state: Tensor) -> Tensor:
        """The field whose gradient is the divergent part of that velocity."""
        modes = torch.fft.rfft(self._cosines @ self.divergence(state)) * self._inverse
        return self._cosines.T @ torch.fft.irfft(modes, state.shape[-1])

    def _projected(self, state: Tensor) -> Tensor:
        """In place."""
        state[:, 1, 0] = 0
        potential = self._potential(state)
        state[:, 0].sub_(potential - potential.roll(1, -1), alpha=1 / self.cell[1])
        state[:, 1, 1:].sub_(potential.diff(dim=-2), alpha=1 / self.cell[0])
        return state

    def _require_slow(self) -> None:
        speed = self.state[:, 0].abs() / self.cell[1] + self.state[:, 1].abs() / self.cell[0]
        if not float(speed.max()) * self.step <= _COURANT_LIMIT:
            raise InputError(
                f"the time step {self.step:.3g} is unstable: at time {self.time:.4g} the Courant number passed "
                f"{_COURANT_LIMIT}; give a smaller --dt, or a finer grid for this Rayleigh number"
            )


def nudging_force(flow: Convection, observed: Tensor, strength: float) -> Tensor:
    """`observed` is (batch, 3, coarse rows, coarse columns): cell means of u, v and T now, NaN where there is none.

    The force is held until the next observation (Foias, Mondaini and Titi 2016). The true flow then feels none at
    all, whereas observations that were interpolated in time would put a floor under the error.
    """
    own = flow.centred()
    factor = own.shape[-1] // observed.shape[-1]
    misfit = (observed - F.avg_pool2d(own, factor)).nan_to_num(0.0)
    return strength * misfit.repeat_interleave(factor, -1).repeat_interleave(factor, -2)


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
