import numpy as np
import pytest
import xarray as xr

from climdown.variables.describing import describe
from climdown.variables.quantity import word_for
from tests.samples import weather

SIGNED = weather((20, 20))
UNIT = (0.5 + SIGNED / 2).clip(0, 1)


@pytest.mark.parametrize(
    ("name", "attrs", "values", "kind", "family"),
    [
        ("t2m", {"units": "degC"}, abs(SIGNED), "signed", "temperature"),
        ("PRECIP", {}, UNIT, "nonnegative", "precipitation"),
        ("pr", {"long_name": "precipitation anomaly"}, SIGNED, "signed", "other"),
        ("tp", {}, SIGNED, "signed", "precipitation"),
        ("vo", {"units": "m s-1"}, SIGNED, "signed", "velocity"),
        ("vo", {"units": "s**-1"}, SIGNED, "signed", "other"),
        ("tcc", {"units": "(0 - 1)"}, UNIT, "fraction", "other"),
        ("hurs", {"standard_name": "relative_humidity"}, 100 * UNIT, "percent", "moisture"),
        ("trend", {"units": "%"}, 50 * SIGNED, "signed", "other"),
        (
            "VMDR",
            {"standard_name": "sea_surface_wave_from_direction", "units": "degree"},
            360 * UNIT,
            "direction",
            "other",
        ),
        ("wdw", {"long_name": "Wave spectral directional width", "units": "radians"}, UNIT, "nonnegative", "other"),
        ("LANDMASK", {}, UNIT.round(), "category", "other"),
        ("lsm", {"long_name": "Land-sea mask"}, UNIT, "fraction", "other"),
        ("height", {}, (900 * SIGNED).astype("i2"), "signed", "other"),
        ("emission", {"cell_methods": "area: sum"}, UNIT, "total", "other"),
        ("emission", {"cell_methods": "area: time: sum"}, UNIT, "total", "other"),
        ("emission", {"cell_methods": "y: sum x: sum time: mean"}, UNIT, "total", "other"),
        ("emission", {"cell_methods": "lon: sum"}, UNIT, "nonnegative", "other"),
        ("prAdjust", {"long_name": "Bias-Adjusted Precipitation"}, 1 + UNIT, "nonnegative", "precipitation"),
        ("x", {"standard_name": "rainfall_rate", "long_name": "no trend"}, 1 + UNIT, "nonnegative", "precipitation"),
        ("pr", {"standard_name": "precipitation_flux", "long_name": "change"}, SIGNED, "signed", "other"),
        ("pr", {"long_name": "change in precipitation"}, 1 + UNIT, "signed", "other"),
        ("x", {"standard_name": "wind_speed", "long_name": "from eastward wind"}, 1 + UNIT, "nonnegative", "other"),
        (
            "x",
            {"standard_name": "rainfall_flux", "long_name": "solar radiation run"},
            UNIT,
            "nonnegative",
            "precipitation",
        ),
        (
            "pr",
            {"units": "mm", "long_name": "rain per grid cell, by cloud cover"},
            UNIT,
            "nonnegative",
            "precipitation",
        ),
        ("n", {"units": "m2", "long_name": "forest per grid cell"}, UNIT, "total", "other"),
        ("sshf", {"units": "J m-2"}, UNIT, "signed", "other"),
        ("mystery", {}, UNIT, "nonnegative", "other"),
    ],
)
def test_kinds(name, attrs, values, kind, family):
    quantity = describe(name, xr.Variable(("y", "x"), np.asarray(values), attrs))
    assert (word_for(quantity), quantity.family) == (kind, family)


@pytest.mark.parametrize(
    ("name", "attrs", "known_as"),
    [
        ("d2m", {"units": "K"}, "dew point"),
        ("x", {"standard_name": "dew_point_temperature"}, "dew point"),
        ("t2m", {"units": "K"}, "temperature"),
        ("U10", {}, "surface wind"),
        ("x", {"long_name": "10 metre U wind component"}, "surface wind"),
        ("x", {"long_name": "Eastward Near-Surface Wind"}, "surface wind"),
        ("u100", {"long_name": "100 metre U wind component"}, "velocity"),
        ("uo", {"long_name": "surface eastward sea water velocity"}, "velocity"),
    ],
)
def test_a_network_that_lacks_a_variety_takes_its_family(name, attrs, known_as):
    quantity, families = describe(name, xr.Variable(("y", "x"), SIGNED, attrs)), ["other", "temperature", "velocity"]
    assert families[quantity.family_index(families)] == quantity.family
    families += ["dew point", "surface wind"]
    assert families[quantity.family_index(families)] == known_as
