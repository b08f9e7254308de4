import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import climdown
from tests.samples import dataset, weather

SERIES = dataset(time=(0, 6, 12, 18))
NUMBERED = SERIES.expand_dims(member=[0, 1])


def downscale(ds, factor=2, **options):
    return climdown.downscale(ds, factor, model="spline", **options)


def test_numbers_may_be_those_of_numpy():
    plain = downscale(SERIES, 2, members=2, obs_noise=0.5, seed=3)
    theirs = downscale(SERIES, xr.DataArray(2), members=np.int64(2), obs_noise=np.float32(0.5), seed=np.uint8(3))
    xr.testing.assert_equal(theirs, plain)
    assert theirs.climdown_options == plain.climdown_options


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"factor": (2, 4)}, "factor must be one number"),
        ({"members": 2.5}, "members must be one whole number"),
        ({"factor": None, "like": {"lat": [1, 2]}}, "like takes a Dataset"),
    ],
)
def test_an_argument_of_the_wrong_type_is_named(options, cause):
    with pytest.raises(climdown.InputError, match=cause):
        downscale(SERIES, **options)


def test_static_fields_may_come_apart():
    ground = dataset(
        orog=(1000 + 300 * weather((12, 16), 1), {"units": "m"}), lsm=(weather((12, 16), 2).clip(0, 1), {})
    )
    coarse = dataset(tas=(290 - ground.orog.values / 150 + ground.lsm.values, {"units": "K"}))
    together, apart, height = (
        climdown.downscale(coarse, 2, static=static, device=torch.device("cpu"), kinds={"tas": ["signed"]}).tas
        for static in (ground, [ground.orog, ground.lsm], ground.orog)
    )
    xr.testing.assert_equal(apart, together)
    assert not apart.equals(height)


@pytest.mark.parametrize(
    "labelled",
    [
        NUMBERED.assign_coords(member=pd.CategoricalIndex(["a", "b"])),
        NUMBERED.assign_coords(member=pd.IntervalIndex.from_breaks([0, 1, 2])),
        NUMBERED.assign_coords(member=pd.period_range("2020", periods=2, freq="Y")),
        NUMBERED.rename(member="run").expand_dims(model=["a"]).stack(member=("model", "run")),
    ],
)
@pytest.mark.parametrize("refine", [downscale, lambda ds: climdown.interpolate(ds, "3h", model="linear")])
def test_the_labels_of_pandas_come_back(labelled, refine):
    result = refine(labelled)
    assert result.indexes["member"].equals(labelled.indexes["member"])
    np.testing.assert_array_equal(result.tas.transpose("member", ...), refine(NUMBERED).tas)


def test_labels_do_not_pass_to_other_times_of_the_same_count():
    labelled = SERIES.assign_coords(part=("time", pd.Categorical(list("abcd"))))
    assert "part" not in climdown.interpolate(labelled, at=SERIES.time[0].values + np.arange(4).astype("m8[h]")).coords


def test_nullable_coordinates_are_coordinates():
    nullable = SERIES.assign_coords(lat=("lat", pd.array(SERIES.lat.values, "Float64"), SERIES.lat.attrs))
    xr.testing.assert_equal(downscale(nullable), downscale(SERIES))


def test_a_time_zone_is_kept_and_does_not_move_the_sun():
    local = SERIES.assign_coords(time=SERIES.indexes["time"].tz_localize("UTC").tz_convert("Asia/Tokyo"))
    noon = pd.Timestamp("2020-06-01T12:00", tz="Asia/Tokyo")
    result = climdown.interpolate(local, at=[noon], model="physics")
    assert str(result.indexes["time"][0]) == str(noon)
    np.testing.assert_array_equal(result.tas, climdown.interpolate(SERIES, at="2020-06-01T03", model="physics").tas)


def test_a_field_of_dates_is_refined():
    peak = downscale(SERIES.tas.idxmax("time").assign_attrs(units="K").rename("peak"))
    assert peak.dtype.kind == "M" and peak.shape == (24, 32)
    assert abs(peak.mean() - SERIES.tas.idxmax("time").mean()) < np.timedelta64(10, "m")


def test_a_target_may_have_labels_too():
    fine = downscale(NUMBERED)
    zoned = fine.indexes["time"].tz_localize("UTC")
    labelled = fine.assign_coords(time=zoned, member=pd.IntervalIndex.from_breaks([0, 1, 2]))
    xr.testing.assert_equal(downscale(SERIES, None, like=labelled), downscale(SERIES, None, like=fine))
