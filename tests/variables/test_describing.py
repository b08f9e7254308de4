import numpy as np
import pytest
import xarray as xr

from climdown.variables.describing import describe
from climdown.variables.kinds import word_for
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
        ("mystery", {}, UNIT, "nonnegative", "other"),
    ],
)
def test_kinds(name, attrs, values, kind, family):
    quantity = describe(name, xr.Variable(("y", "x"), np.asarray(values), attrs))
    assert (word_for(quantity), quantity.family) == (kind, family)
