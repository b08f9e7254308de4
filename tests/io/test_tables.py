import numpy as np
import pytest
import xarray as xr

from climdown.io import tables


def written(ds, folder):
    ds.to_netcdf(folder / "in.nc")
    tables.netcdf_to_csv(folder / "in.nc", folder / "out.csv")
    return (folder / "out.csv").read_text(encoding="utf-8").splitlines()


def days(dim, values):
    return dim, values, {"units": "days since 2051-02-29", "calendar": "360_day"}


def named(*ids):
    return "station", list(ids), {"cf_role": "timeseries_id"}


@pytest.mark.parametrize("room", [1, 6, 1000])
def test_long_form_in_any_calendar_and_any_size_of_block(tmp_path, monkeypatch, room):
    monkeypatch.setattr(tables, "_VALUES_AT_ONCE", room)
    ta = np.array([[[1.1, 2], [3, 4]], [[5, 6], [7, np.nan]]], "f4")
    ds = xr.Dataset(
        {"ta": (("time", "plev", "station"), ta), "orog": ("station", [10.0, 20.0])},
        {"time": days("time", [1.5, 2.5]), "plev": [850, 500], "id": named("007", "=1+1")},
    )
    assert written(ds, tmp_path) == [
        "id,time,plev,ta,orog",
        "007,2051-02-30T12:00:00,850,1.1,10",
        "007,2051-02-30T12:00:00,500,3,10",
        "007,2051-03-01T12:00:00,850,5,10",
        "007,2051-03-01T12:00:00,500,7,10",
        "'=1+1,2051-02-30T12:00:00,850,2,20",
        "'=1+1,2051-02-30T12:00:00,500,4,20",
        "'=1+1,2051-03-01T12:00:00,850,6,20",
        "'=1+1,2051-03-01T12:00:00,500,,20",
    ]


def test_variables_with_times_of_their_own_share_one_column(tmp_path):
    ds = xr.Dataset(
        {"a": (("time", "station"), [[1.0], [2.0]]), "b": (("time_2", "station"), [[3.0], [4.0]])},
        {"time": days("time", [0, 1]), "time_2": days("time_2", [1, 2]), "id": named('Sion, "VS"')},
    )
    assert written(ds, tmp_path)[1:] == [
        '"Sion, ""VS""",2051-02-29T00:00:00,1,',
        '"Sion, ""VS""",2051-02-30T00:00:00,2,3',
        '"Sion, ""VS""",2051-03-01T00:00:00,,4',
    ]


def test_unrelated_dimensions_are_not_multiplied(tmp_path):
    ds = xr.Dataset(
        {"ta": (("plev", "station"), [[1], [2]]), "tsl": (("depth", "station"), [[3], [4]]), "z": ("station", [9])},
        {"plev": [850, 500], "depth": [0.1, 1], "id": named("a")},
    )
    assert written(ds, tmp_path) == ["id,plev,depth,ta,tsl,z", "a,850,,1,,9", "a,500,,2,,9", "a,,0.1,,3,9", "a,,1,,4,9"]
