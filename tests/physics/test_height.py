"""Lapse rates and the physics of height, against the standard atmosphere and known slopes."""

import numpy as np
import pytest

from climdown.physics import air
from climdown.physics.height import Measure, Surface, height_from_pressure
from climdown.physics.lapse import STEEPEST, local_slopes
from climdown.variables.physical import Physical as P
from tests.samples import weather

SHAPE = 20, 24
HEIGHT, LAND = 1500 + 400 * weather(SHAPE, 1, 1.0), np.ones(SHAPE, "f4")


def rates(temperature, height=HEIGHT, land=LAND):
    return 1000 * local_slopes(temperature[None], height, land, air.USUAL_LAPSE_RATE).lapse[0]


def raised(rise, **variables):
    """Each variable is (physical, value), the same everywhere on flat ground."""
    surface = Surface({name: Measure(physical) for name, (physical, _) in variables.items()}, tuple(variables))
    values = {name: np.full((1, 3, 3), value, "f4") for name, (_, value) in variables.items()}
    state = surface.state(values, np.zeros((3, 3), "f4"), np.ones((3, 3), "f4"))
    return {name: float(own[0, 1, 1]) for name, own in surface.moved(values, state, np.float32(rise)).items()}


@pytest.mark.parametrize("rate", [-9, -4, 0, 6])
def test_a_clear_rate_is_found_beside_edges_and_gaps(rate):
    temperature = 280 + rate * HEIGHT / 1000 + 0.3 * np.arange(SHAPE[1]) + weather(SHAPE, 2, 5) / 2
    temperature[5:9, 6:11] = np.nan
    np.testing.assert_allclose(rates(temperature)[np.isfinite(temperature)], rate, atol=0.3)


def test_silent_data_give_the_usual_rate_and_wild_data_a_possible_one():
    np.testing.assert_allclose(rates(280 + weather(SHAPE, 3), HEIGHT / 500), -6.5, atol=0.1)
    np.testing.assert_allclose(rates(280 - 0.02 * HEIGHT), 1000 * STEEPEST, rtol=1e-5)


def test_a_warm_sea_is_not_taken_for_a_steep_rate():
    land = (np.arange(SHAPE[1]) > 10) * LAND
    found = local_slopes((280 - 0.004 * HEIGHT * land - 5 * land)[None], HEIGHT * land, land, air.USUAL_LAPSE_RATE)
    np.testing.assert_allclose(found.lapse[0, :, 10:13], -0.004, atol=3e-4)
    np.testing.assert_allclose(found.coast[0, 2:-2, 10:13], -5, atol=0.5)


def test_pressure_follows_the_standard_atmosphere_and_gives_its_height_back():
    moved = raised(2000, t=(P.AIR_TEMPERATURE, 288.15), p=(P.SURFACE_PRESSURE, 101325))
    assert moved == {"t": pytest.approx(275.15, abs=1e-3), "p": pytest.approx(79495, abs=80)}
    for temperature in (np.array(275.15), None):
        assert height_from_pressure(np.array(79495.0), temperature) == pytest.approx(2000, abs=1)


def test_all_forms_of_humidity_still_agree():
    def forms(t, p, dew):
        e = air.saturation_vapour_pressure(dew)
        return {"rh": e / air.saturation_vapour_pressure(t), "q": air.specific_humidity(e, p), "e": e}

    kinds = {"rh": P.RELATIVE_HUMIDITY, "q": P.SPECIFIC_HUMIDITY, "e": P.VAPOUR_PRESSURE}
    given = {name: (kinds[name], value) for name, value in forms(290, 95000, 283).items()}
    moved = raised(1200, t=(P.AIR_TEMPERATURE, 290), p=(P.SURFACE_PRESSURE, 95000), dew=(P.DEW_POINT, 283), **given)
    assert 274 < moved["dew"] < 278
    assert {name: moved[name] for name in kinds} == pytest.approx(forms(moved["t"], moved["p"], moved["dew"]), rel=2e-3)


def test_long_wave_falls_as_it_does_in_the_alps():
    """Marty et al. (2002) measured 29 W m-2 per km."""
    moved = raised(1000, t=(P.AIR_TEMPERATURE, 280), lw=(P.LONGWAVE_DOWN, 300))
    assert 25 < 300 - moved["lw"] < 42


def test_rain_turns_to_snow_with_height_and_back():
    up = raised(1500, t=(P.AIR_TEMPERATURE, 279), snow=(P.SNOWFALL, 0), rain=(P.RAINFALL, 4))
    assert up["snow"] > 3.8 and up["snow"] + up["rain"] == pytest.approx(4)
    down = raised(-1500, t=(P.AIR_TEMPERATURE, 270), snow=(P.SNOWFALL, 4), total=(P.PRECIPITATION, 4))
    assert down["snow"] < 0.1 and down["total"] == 4


def test_an_inversion_has_a_top():
    surface = Surface({"t": Measure(P.AIR_TEMPERATURE)}, ("t",))
    values = {"t": (260 + 0.02 * HEIGHT)[None]}
    warming = [
        surface.moved(values, surface.state(values, HEIGHT, LAND), np.float32(m))["t"] - values["t"]
        for m in (200, 2000)
    ]
    np.testing.assert_allclose(warming[0], 4, atol=0.05)
    np.testing.assert_allclose(warming[1], 10, atol=0.05)


@pytest.mark.parametrize("gap", [0, np.nan])
def test_the_slopes_at_some_cells_are_those_of_the_whole_window(gap):
    temperature = (280 - 0.005 * HEIGHT + np.random.default_rng(0).normal(0, 0.3, (2, *HEIGHT.shape))).astype("f4")
    temperature[:, 3, 4] += gap
    cells = slice(2, 7), slice(0, 5)
    whole, some = (local_slopes(temperature, HEIGHT, LAND, air.USUAL_LAPSE_RATE, at) for at in (None, cells))
    np.testing.assert_allclose(some.lapse, whole.lapse[:, *cells], atol=1e-6)
