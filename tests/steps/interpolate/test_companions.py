import numpy as np
import pytest

import climdown
from climdown.physics import air
from climdown.steps.interpolate import step as planning
from tests.samples import KELVIN, dataset, rms, weather

SPEED = {"units": "m s-1"}


@pytest.mark.parametrize("rows", [1, -1])
def test_the_wind_carries_moisture_that_changes_on_its_way(cli, monkeypatch, rows):
    """Two cells north and one east in an hour, while one pattern turns into another."""
    first, second = weather((2, 48, 48))
    turned = [np.cos(hour / 6) * first + np.sin(hour / 6) * second for hour in range(7)]
    truth = np.stack([0.01 + 0.001 * np.roll(field, (2 * hour, hour), (0, 1)) for hour, field in enumerate(turned)])
    cell = np.full((2, 48, 48), 0.1 * 111_200 / 3600, "f4")
    axis, moisture = np.arange(48) / 10, (truth[::6].astype("f4"), {"units": "kg kg-1"})
    given = dataset(axis, axis, q=moisture, u=(cell, SPEED), v=(2 * cell, SPEED)).isel(lat=slice(None, None, rows))
    together = cli.refine(given, "interpolate --step 1h").q
    alone = cli.refine(given, "interpolate --step 1h --var q").q
    assert rms(together - truth[:, ::rows]) < 0.9 * rms(alone - truth[:, ::rows])
    np.testing.assert_array_equal(together[::6], given.q)
    monkeypatch.setattr(planning, "_CHUNK_CELLS", 1)
    np.testing.assert_allclose(cli.refine(given, "interpolate --step 1h").q, together, atol=1e-7)


def test_humidity_stays_below_saturation_between_steps():
    cycle = 283 + 5 * np.cos(2 * np.pi * (np.arange(0, 49, 6) - 15) / 24)[:, None, None] + weather((9, 6, 7)) / 3
    dew = np.minimum(cycle, 281).astype("f4")
    dew[4, 0, 0] = cycle[4, 0, 0] + 0.5  # as producers' own fields now and then are
    humidity = air.specific_humidity(air.saturation_vapour_pressure(dew), 1e5)
    given = dataset(
        time=range(0, 49, 6),
        t2m=(cycle.astype("f4"), KELVIN),
        d2m=(dew, {"units": "K"}),
        huss=(humidity, {"units": "1"}),
        ps=(np.full_like(dew, 1e5), {"units": "Pa"}),
    )
    fine, alone = (climdown.interpolate(ds, "1h").compute() for ds in (given, given[["d2m"]]))
    assert (alone.d2m - fine.t2m)[:, 1:].max() > 0.2 and (fine.d2m - fine.t2m)[:, 1:].max() < 1e-4
    saturated = air.specific_humidity(air.saturation_vapour_pressure(fine.t2m), fine.ps)
    assert (fine.huss / saturated)[:, 1:].max() < 1.0001
    np.testing.assert_array_equal(fine.d2m[::6], given.d2m)
