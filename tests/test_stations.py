import numpy as np
import pytest
import xarray as xr

from climdown.dataset import Described
from climdown.engine.chain import Chunks
from climdown.errors import InputError
from climdown.io.in_memory import as_stored
from climdown.steps.interpolate.step import Interpolate
from climdown.steps.listed import as_listed
from tests.samples import KELVIN, LAT, LON, dataset, hours

VALUES = 280 + np.arange(12, dtype="f4").reshape(3, 4)


def series():
    return xr.Dataset(
        {"tas": (("station", "time"), VALUES, KELVIN)},
        {
            "time": hours([0, 6, 12, 18]),
            "name": ("station", ["007", "NA", "Oslo"], {"cf_role": "timeseries_id"}),
            "lat": ("station", [47.0, -33.0, 60.0], LAT),
            "lon": ("station", [8.0, 151.0, 11.0], LON),
            "alt": ("station", [1.5, 0.0, 0.1], {"units": "km"}),
        },
    )


FORMS = {
    "timeSeries": series(),
    "time first": series().transpose(),
    "names only": series().drop_vars(["lat", "lon"]),
    "lone": series().isel(station=0, drop=True),
    "lone with a place": series().isel(station=0),
    "one cell": dataset(time=(0, 6, 12, 18)).isel(lat=[0], lon=[0]),
}


def test_stations_have_their_names_places_and_heights():
    field = Described(as_stored(series())).with_stations().fields["tas"]
    assert field.variable.shape == (4, 3, 1)
    assert (field.stations.dim, field.stations.ids) == ("station", ("007", "NA", "Oslo"))
    np.testing.assert_array_equal(np.hstack(field.grid.lat_lon()), [[47, 8], [-33, 151], [60, 11]])
    np.testing.assert_allclose(field.stations.elevation, [1500, 0, 100])


def test_a_box_keeps_the_stations_in_it():
    data = Described(as_stored(series())).with_stations().select(bbox=(0, 40, 20, 70))
    assert data.fields["tas"].stations.ids == ("007", "Oslo")


@pytest.mark.parametrize("form", FORMS)
def test_a_step_gives_back_the_dimensions_that_it_was_given(form):
    ds = FORMS[form]
    plan = as_listed(Interpolate("3h", model="linear").plan(Described(as_stored(ds)).with_stations()))
    result = Chunks(plan).dataset("").tas
    assert set(result.dims) == set(ds.tas.dims)
    expected = ds.tas.interp(time=hours(np.arange(0, 19, 3))).transpose(*result.dims)
    np.testing.assert_allclose(result.values, expected, atol=1e-4)


def test_a_track_and_a_zonal_mean_are_no_stations():
    track = (
        series().isel(station=0, drop=True).assign_coords(lat=("time", [1.0, 2, 3, 4]), lon=("time", [1.0, 2, 3, 4]))
    )
    for ds in (track, dataset().mean("lon")):
        with pytest.raises(InputError, match="grid"):
            _ = Described(as_stored(ds)).with_stations().fields


def test_downscale_refuses_stations(cli):
    series().to_netcdf("in.nc")
    cli.refuses("downscale in.nc --factor 2 -o out.nc", "a list of points along station")
