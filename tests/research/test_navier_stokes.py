import numpy as np
import pytest
import torch

from climdown.errors import InputError
from climdown.research.navier_stokes import NavierStokes, random_vorticity

X = 2 * np.pi * (torch.arange(32, dtype=torch.float64) + 0.5) / 32


def turbulence():
    return torch.from_numpy(50 * random_vorticity((32, 32), np.random.default_rng(0)))[None]


def solved(start, viscosity, forcing, until, steps):
    flow = NavierStokes(start, viscosity, forcing, until / steps)
    flow.advance(steps)
    return flow


def test_a_taylor_green_vortex_decays_as_it_must():
    start = (2 * X).sin()[None, :, None] * (2 * X).sin()
    exact = start * np.exp(-1e-3 * 2 * (4 * np.pi) ** 2 * 5)
    assert (solved(start, 1e-3, 0, 5, 50).vorticity - exact).abs().max() < 1e-12


def test_advection_has_the_right_sign_and_size():
    """For w = cos x + cos 2y in radians, u = -sin(2y) / 2 and v = sin x, so dw/dt = 3/2 sin x sin 2y."""
    start = (X.cos() + (2 * X).cos()[:, None])[None]
    change = (solved(start, 0, 0, 1e-6, 1).vorticity - start) / 1e-6
    assert (change - 1.5 * X.sin() * (2 * X).sin()[:, None]).abs().max() < 1e-5


def test_the_force_spins_up_its_own_wave():
    phase, rate = X + X[:, None], 1e-2 * 8 * np.pi**2
    exact = 0.1 * (phase.sin() + phase.cos()) * (1 - np.exp(-2 * rate)) / rate
    assert (solved(0 * phase[None], 1e-2, 0.1, 2, 40).vorticity - exact).abs().max() < 1e-8


def test_it_converges_at_the_fourth_order():
    *rough, exact = (solved(turbulence(), 1e-4, 0.1, 2, steps).vorticity for steps in (160, 320, 1280))
    first, second = (float((own - exact).norm()) for own in rough)
    assert np.log2(first / second) == pytest.approx(4, abs=0.2)


def test_energy_and_enstrophy_are_kept_without_viscosity_and_forcing():
    before, after = (solved(turbulence(), 0, 0, until, 400) for until in (1e-12, 4))
    assert (after.vorticity - before.vorticity).norm() > 0.5 * before.vorticity.norm()
    for name in ("velocity", "vorticity"):
        assert abs(getattr(after, name).square().sum() / getattr(before, name).square().sum() - 1) < 1e-6


def test_the_start_has_the_stated_covariance():
    rng = np.random.default_rng(1)
    power = np.mean([np.abs(np.fft.fft2(random_vorticity((16, 16), rng)) / 256) ** 2 for _ in range(1000)], 0)
    for ky, kx in ((0, 1), (2, 3), (5, 0)):
        assert power[ky, kx] == pytest.approx(7**1.5 * (4 * np.pi**2 * (ky**2 + kx**2) + 49) ** -2.5, rel=0.12)


def test_a_step_that_is_too_long_is_stopped():
    with pytest.raises(InputError, match="unstable"):
        solved(turbulence(), 1e-4, 0.1, 10, 10)
