import numpy as np
import pytest
import torch

from climdown.errors import InputError
from climdown.research.convection import Convection, Fluid, convection_residual


def stirred(rayleigh, shape=(16, 32), width=2.016, size=0.1, step=None):
    fluid, start = Fluid(rayleigh, 0.7), np.random.default_rng(0).uniform(-size, size, (1, 3, *shape))
    return Convection(torch.from_numpy(start), fluid, width, step or fluid.usual_step((1 / shape[0], width / shape[1])))


def after(flow, time):
    flow.advance(round(time / flow.step))
    return flow


@pytest.fixture(scope="module")
def rolls():
    return after(stirred(2e4), 60)


def test_it_is_free_of_divergence_to_rounding(rolls):
    assert rolls.state[:, :2].abs().max() > 0.1
    assert rolls.divergence(rolls.state).abs().max() < 1e-13


def test_the_heat_that_enters_below_leaves_above(rolls):
    below, above = rolls.nusselt()[0].tolist()
    assert below == pytest.approx(above, rel=0.02) and 2.9 < below < 3.5


def test_convection_sets_in_at_the_known_rayleigh_number():
    """In a channel that fits the critical wave, disturbances die just below 1708 and grow just above."""
    for rayleigh, grows in ((0.97 * 1708, False), (1.03 * 1708, True)):
        flow = after(stirred(rayleigh, (16, 16), size=1e-4), 20)
        before = flow.state[:, 1].norm()
        assert (after(flow, 3).state[:, 1].norm() > before) == grows


def test_it_converges_at_the_third_order(rolls):
    start = rolls.state + 0.1 * rolls.state.roll(5, -1)
    *rough, exact = (after(Convection(start, rolls.fluid, 2.016, step), 1).state for step in (0.01, 0.005, 0.001))
    first, second = (float((own - exact).norm()) for own in rough)
    assert np.log2(first / second) == pytest.approx(3, abs=0.2)


def test_the_pressure_balances_buoyancy_at_rest():
    y = (torch.arange(16, dtype=torch.float64) + 0.5) / 16
    state = torch.zeros(1, 3, 16, 8, dtype=torch.float64)
    state[:, 2] = (np.pi * y).sin()[:, None]
    pressure = Convection(state, Fluid(1e3, 0.7), 1, 1e-3).fields()[0, 3]
    assert (pressure + 0.7 / np.pi * (np.pi * y).cos()[:, None]).abs().max() < 2e-3


def test_unstable_steps_are_refused_or_stopped():
    with pytest.raises(InputError, match="diffusion"):
        stirred(1e3, step=0.1)
    with pytest.raises(InputError, match="Courant"):
        after(stirred(1e6, step=0.2), 60)


def test_the_residual_is_that_of_the_equations():
    """On polynomials, whose derivatives are worked out by hand."""
    fluid, spacing = Fluid(400, 0.5), (0.5, 0.25, 2.0)
    lattice = [torch.tensor(v, dtype=torch.float64) for v in ([1.0, 2.0], [0.5, 1.0, 3.0], [0.25, 1.5])]

    def places(points):
        return torch.meshgrid([p * s for p, s in zip(points, spacing, strict=True)], indexing="ij")

    def fields(points):
        t, y, x = places(points)
        return torch.stack([t * x**2, y**3, x * y * t, x * y**2], -1)

    (t, y, x), (u, v, temperature, _) = places(lattice), fields(lattice).unbind(-1)
    exact = [
        x**2 + u * 2 * t * x + y**2 - 0.025 * 2 * t,
        v * 3 * y**2 + 2 * x * y - 0.025 * 6 * y - 0.5 * temperature,
        x * y + u * y * t + v * x * t - v,
        2 * t * x + 3 * y**2,
    ]
    torch.testing.assert_close(convection_residual(fields, lattice, spacing, fluid), torch.stack(exact, -1))
