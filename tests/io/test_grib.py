from pathlib import Path

import eccodes
import numpy as np
import pytest
import xarray as xr

from tests.samples import hours, weather

GRID = {
    "Ni": 8,
    "Nj": 6,
    "latitudeOfFirstGridPointInDegrees": 50,
    "latitudeOfLastGridPointInDegrees": 45,
    "longitudeOfFirstGridPointInDegrees": 2,
    "longitudeOfLastGridPointInDegrees": 9,
    "iDirectionIncrementInDegrees": 1,
    "jDirectionIncrementInDegrees": 1,
}
FIELD = 280 + weather((6, 8)).astype("f8")


def message(values=FIELD, sample="regular_ll_sfc_grib2", grid=GRID, **keys):
    handle = eccodes.codes_grib_new_from_samples(sample)
    for key, value in (grid | {"dataDate": 20200601, "dataTime": 0, "bitsPerValue": 24} | keys).items():
        eccodes.codes_set(handle, key, value)
    if values is not None:
        eccodes.codes_set_values(handle, np.ravel(values(handle) if callable(values) else values))
    return eccodes.codes_get_message(handle)


def refine(cli, messages, line="downscale --factor 1"):
    Path("data").mkdir()
    Path("data/in.grib").write_bytes(b"".join(messages))
    cli(f"{line} data/in.grib -o out.nc")
    cli("check out.nc --against data/in.grib")
    assert [path.name for path in Path("data").iterdir()] == ["in.grib"]
    return xr.load_dataset("out.nc", decode_timedelta=True)


@pytest.mark.parametrize("edition", [1, 2])
def test_every_hypercube_is_read(cli, edition):
    levels = [("isobaricInhPa", 500), ("isobaricInhPa", 850), ("hybrid", 7)]
    messages = [
        message(FIELD + level, f"regular_ll_sfc_grib{edition}", shortName="t", typeOfLevel=kind, level=level)
        for kind, level in levels
    ]
    fine = refine(cli, [*messages, message(FIELD, f"regular_ll_sfc_grib{edition}", shortName="2t")])
    means = sorted(
        np.concatenate(
            [np.ravel(v.mean(["latitude", "longitude"])) for n, v in fine.data_vars.items() if n.startswith("t")]
        )
    )
    np.testing.assert_allclose(means, FIELD.mean() + np.array([0, 7, 500, 850]), atol=1e-3)


def test_alternate_rows_are_turned_round(cli):
    stored = FIELD.copy()
    stored[1::2] = stored[1::2, ::-1]
    np.testing.assert_allclose(
        refine(cli, [message(stored, shortName="2t", alternativeRowScanning=1)]).t2m, FIELD, atol=1e-3
    )


def test_a_reduced_gaussian_grid_is_filled_out(cli):
    def values(handle):
        lat, lon = (np.deg2rad(eccodes.codes_get_array(handle, key)) for key in ("latitudes", "longitudes"))
        return 280 + 10 * np.cos(lat) * np.sin(lon)

    fine = refine(cli, [message(values, "reduced_gg_pl_32_grib2", {}, shortName="t")])
    np.testing.assert_allclose(
        fine.t, 280 + 10 * np.cos(np.deg2rad(fine.latitude)) * np.sin(np.deg2rad(fine.longitude)), atol=0.3
    )
    assert fine.t.shape == (64, 128)


def test_a_lambert_grid_gets_its_mapping(cli):
    grid = {
        "gridType": "lambert",
        "Nx": 8,
        "Ny": 6,
        "latitudeOfFirstGridPointInDegrees": 35,
        "longitudeOfFirstGridPointInDegrees": 250,
        "LaDInDegrees": 38.5,
        "LoVInDegrees": 262.5,
        "Latin1InDegrees": 38.5,
        "Latin2InDegrees": 38.5,
        "DxInMetres": 30000,
        "DyInMetres": 30000,
        "jScansPositively": 1,
    }
    fine = refine(cli, [message(grid=grid, shortName="2t")], "downscale --factor 3")
    assert fine.crs.grid_mapping_name == "lambert_conformal_conic"
    np.testing.assert_allclose(
        [np.diff(fine.x).mean(), fine.latitude[1, 1], fine.longitude[1, 1] % 360], [10000, 35, 250], rtol=1e-4
    )


def test_accumulated_forecast_steps_are_a_running_total(cli):
    totals = abs(weather((3, 6, 8))).cumsum(0).astype("f8")
    messages = [
        message(total, "regular_ll_sfc_grib1", shortName="tp", stepType="accum", stepRange=f"0-{6 * n}")
        for n, total in enumerate(totals, 1)
    ]
    fine = refine(cli, messages, "interpolate --step 2h")
    np.testing.assert_array_equal(fine.valid_time, hours(range(6, 19, 2)))
    np.testing.assert_array_equal(fine.time + fine.step, fine.valid_time)
    assert (fine.tp.diff("valid_time") >= 0).all()


def test_forecasts_that_follow_each_other_are_one_series(cli):
    slots = [(0, 6), (1200, 0), (1200, 6)]
    fine = refine(
        cli, [message(FIELD + i, shortName="2t", dataTime=time, step=step) for i, (time, step) in enumerate(slots)]
    )
    np.testing.assert_array_equal(fine.valid_time, hours([6, 12, 18]))
    np.testing.assert_allclose(fine.t2m[:, 0, 0], FIELD[0, 0] + np.arange(3), atol=1e-3)


def test_units_and_times_are_written_as_cf_wants(cli):
    classes = (FIELD > 280) + 1.0
    fine = refine(
        cli, [message(classes, shortName="ptype", dataTime=time) for time in (0, 1200)], "downscale --factor 2"
    )
    assert (fine.ptype.units, fine.time.standard_name) == ("1", "time")
    np.testing.assert_array_equal(fine.ptype[0], classes.repeat(2, 0).repeat(2, 1))


def test_messages_that_cannot_be_told_apart_are_reported(cli):
    Path("in.grib").write_bytes(message(shortName="2t") + message(FIELD + 1, shortName="2t"))
    assert "1 of the 2 messages" in cli("downscale in.grib --factor 2 -o out.nc").err


def test_spectral_and_truncated_files_are_refused(cli):
    Path("spectral.grib").write_bytes(message(None, "sh_ml_grib2", {}))
    cli.refuses("downscale spectral.grib --factor 2 -o out.nc", "spectral")
    Path("short.grib").write_bytes((message(shortName="2t") + message(shortName="2d"))[:-20])
    cli.refuses("downscale short.grib --factor 2 -o out.nc", "truncated")
    Path("huge.grib").write_bytes(message(None, Ni=60000, Nj=60000))
    cli.refuses("downscale huge.grib --factor 2 -o out.nc", "claims a field")
