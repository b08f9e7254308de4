import pytest
import xarray as xr

from climdown.variables.physical import Physical, identify
from climdown.variables.units import conversion


@pytest.mark.parametrize(
    ("name", "attrs", "physical"),
    [
        ("t2m", {"long_name": "2 metre temperature"}, Physical.AIR_TEMPERATURE),
        ("d2m", {"long_name": "2 metre dewpoint temperature"}, Physical.DEW_POINT),
        ("x", {"standard_name": "surface_air_pressure"}, Physical.SURFACE_PRESSURE),
        ("msl", {"long_name": "Mean sea level pressure"}, Physical.SEA_LEVEL_PRESSURE),
        ("prAdjust", {"long_name": "Bias-Adjusted Precipitation"}, Physical.PRECIPITATION),
        ("tas", {"long_name": "temperature anomaly"}, None),
        ("u", {"long_name": "sea water velocity"}, None),
        ("ssrdc", {"long_name": "Surface solar radiation downwards, clear sky"}, None),
    ],
)
def test_a_quantity_is_known_by_any_of_its_names(name, attrs, physical):
    assert identify(name, xr.Variable((), 0.0, attrs)) is physical


@pytest.mark.parametrize(
    ("units", "wanted", "expected"),
    [
        ("Celsius", "K", (1, 273.15)),
        ("C", "K", (1, 273.15)),
        ("mm/day", "kg m**-2 s**-1", (1 / 86400, 0)),
        ("kg m-2", "m", (1e-3, 0)),
        ("mb", "Pa", (100, 0)),
        ("%", "(0 - 1)", (0.01, 0)),
        ("s", "s-1", None),
        ("K", "m", None),
    ],
)
def test_units_convert_as_files_spell_them(units, wanted, expected):
    assert conversion(units, wanted) == (expected and pytest.approx(expected))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("air_temperature", "air temperature"),
        ("Temperature_surface", "skin temperature"),
        ("Pressure_surface", "surface pressure"),
        ("v-component_of_wind_height_above_ground", "northward wind"),
    ],
)
def test_a_name_in_words_is_known(name, expected):
    assert identify(name, xr.Variable((), 0.0, {"standard_name": "tmmx"})) == expected
