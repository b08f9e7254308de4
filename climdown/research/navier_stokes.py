"""Two-dimensional incompressible flow on the unit torus, in vorticity form.

Pseudo-spectral and dealiased by the two-thirds rule. Time steps are fourth-order Runge-Kutta, with viscosity
integrated exactly. Fields are (batch, rows, columns), at the centres of the cells.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from climdown.errors import InputError

_RK4_LIMIT = 2.8  # of the step times the fastest frequency


def random_vorticity(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """A draw from N(0, 7^(3/2) (-Laplacian + 49)^(-5/2)), less its mean."""
    ky, kx = _wavenumbers(shape)
    variance = 7**1.5 * (ky**2 + kx**2 + 49) ** -2.5
    variance[0, 0] = 0
    return np.fft.irfft2(np.fft.rfft2(rng.standard_normal(shape)) * np.sqrt(variance * math.prod(shape)), shape)


def usual_step(shape: tuple[int, int]) -> float:
    """Stable at the speeds that the standard forcing brings about."""
    return 1.6 / max(*shape, 32)


class NavierStokes:
    """Marches `vorticity` in its own precision. The force is `forcing` (sin 2 pi (x + y) + cos 2 pi (x + y))."""

    def __init__(self, vorticity: Tensor, viscosity: float, forcing: float, step: float) -> None:
        self.shape, self.step, self.time = (vorticity.shape[-2], vorticity.shape[-1]), step, 0.0
        ky, kx = np.broadcast_arrays(*_wavenumbers(self.shape))
        kept = (3 * np.abs(ky) < 2 * np.pi * (self.shape[0] - 0.5)) & (3 * kx < 2 * np.pi * (self.shape[1] - 0.5))
        squared = ky**2 + kx**2
        stream = np.divide(1, squared, out=np.zeros_like(squared), where=squared > 0)
        y, x = ((np.arange(size) + 0.5) / size for size in self.shape)
        phase = 2 * np.pi * (x + y[:, None])
        modes = torch.fft.rfft2(vorticity)

        def constant(array: np.ndarray) -> Tensor:
            return torch.tensor(array, dtype=modes.dtype, device=modes.device)

        self._largest = float(np.abs(ky * kept).max()), float((kx * kept).max())
        self._to_velocity = constant(np.stack([1j * ky * stream, -1j * kx * stream])[:, None])
        self._from_products = constant(np.stack([kx**2 - ky**2, kx * ky]) * kept)
        self._force = constant(np.fft.rfft2(forcing * (np.sin(phase) + np.cos(phase))) * kept)
        self._half_decay = constant(np.exp(-viscosity * squared * step / 2))
        self._modes = modes * constant(kept)

    @property
    def vorticity(self) -> Tensor:
        """(batch, rows, columns), now."""
        return torch.fft.irfft2(self._modes, self.shape)

    @property
    def velocity(self) -> Tensor:
        """(u or v, batch, rows, columns)."""
        return torch.fft.irfft2(self._modes * self._to_velocity, self.shape)

    def advance(self, steps: int) -> None:
        """Take that many time steps; raises an InputError if the flow has outrun them."""
        modes, decay, h = self._modes, self._half_decay, self.step
        for _ in range(steps):
            first, carried = decay * self._tendency(modes), decay * modes
            second = self._tendency(carried.add(first, alpha=h / 2))
            third = self._tendency(carried.add(second, alpha=h / 2))
            fourth = self._tendency(decay * carried.add(third, alpha=h))
            modes = decay * carried.add_(first, alpha=h / 6).add_(second.add_(third), alpha=h / 3)
            modes.add_(fourth, alpha=h / 6)
        self._modes, self.time = modes, self.time + steps * h
        u, v = self.velocity.abs()
        if not (u * self._largest[1] + v * self._largest[0]).max() * h < 2 * _RK4_LIMIT:
            raise InputError(
                f"the time step {h:.3g} is unstable: by time {self.time:.4g} the flow outran it; give a smaller --dt"
            )

    def _tendency(self, modes: Tensor) -> Tensor:
        """Advection as second derivatives of uv and v² - u², which takes four transforms instead of five."""
        u, v = torch.fft.irfft2(modes * self._to_velocity, self.shape)
        shear, strain = torch.fft.rfft2(u * v), torch.fft.rfft2((v * v).addcmul_(u, u, value=-1))
        return torch.addcmul(self._force, shear, self._from_products[0]).addcmul_(strain, self._from_products[1])


def _wavenumbers(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = shape
    return 2 * np.pi * np.fft.fftfreq(rows, 1 / rows)[:, None], 2 * np.pi * np.fft.rfftfreq(columns, 1 / columns)
