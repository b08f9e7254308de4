import numpy as np
import pytest

from climdown.physics.sun import cos_zenith, daylight_harmonics
from climdown.variables.calendars import TimeUnits


def test_the_zenith_angle_matches_the_published_check():
    assert cos_zenith(731.0, np.array(0.0), np.array(120.0)) == pytest.approx(-0.44781728, abs=1e-5)


@pytest.mark.parametrize("lat", [0.0, 50.0, 80.0, -80.0])
def test_harmonics_of_daylight_are_its_fourier_series(lat):
    angles, phi = np.arange(2000) * 2 * np.pi / 2000, np.deg2rad(lat)
    daylight = (np.sin(phi) * np.sin(0.4) + np.cos(phi) * np.cos(0.4) * np.cos(angles)).clip(0)
    np.testing.assert_allclose(
        daylight_harmonics(0.4, np.array(lat)), np.fft.rfft(daylight).real[1:5] / 1000, atol=1e-5
    )


@pytest.mark.parametrize("calendar", ["standard", "360_day", "noleap", "all_leap"])
def test_midsummer_noon_is_midsummer_noon_in_any_calendar(calendar):
    units = TimeUnits(calendar=calendar)
    days = units.solar_days(units.period("2300-06-21T12")[0])
    assert cos_zenith(days, np.array(23.4), np.array(0.0)) > 0.999
