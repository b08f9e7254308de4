"""For any grid, mask, size of values, factor and step: what must hold, and what must not matter.

Hypothesis draws the same cases in every run and keeps none. PROPERTY_CASES=200 searches further.
"""

import os
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import climdown
from climdown.models.constraints import constrain
from climdown.steps.downscale import step as downscaling
from climdown.steps.interpolate import step as interpolation
from tests.samples import KELVIN, RAIN, dataset, means_on, weather, with_time_bounds

BACKWARDS = slice(None, None, -1)
seeded = settings(
    max_examples=int(os.environ.get("PROPERTY_CASES", 6)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
factors = st.integers(2, 7)
flips = st.sets(st.sampled_from(["lat", "lon"]))
orders = st.permutations(["time", "lat", "lon"])


@st.composite
def grids(draw):
    """Latitudes and longitudes: the globe with a row on each pole, or a region whose rows may be uneven."""
    rows, columns = draw(st.integers(3, 20)), draw(st.integers(3, 20))
    if draw(st.booleans()):
        return np.linspace(-90, 90, rows), draw(st.sampled_from([0, -180, 7])) + np.arange(columns) * 360 / columns
    heights = 1 + draw(st.sampled_from([0, 0.2])) * np.sin(np.arange(rows)) ** 2
    return draw(st.integers(-60, 30)) + np.cumsum(heights), draw(st.integers(-170, 330)) + 0.7 * np.arange(columns)


@st.composite
def weathers(draw, steps):
    """6-hourly temperature, rain of any size, and cloud that reaches both its bounds; some cells may be missing."""
    (lat, lon), count, seed = draw(grids()), draw(steps), draw(st.integers(0, 1000))
    shape = count, len(lat), len(lon)
    ds = dataset(
        lat,
        lon,
        6 * np.arange(count),
        tas=(280 + 5 * weather(shape, seed), KELVIN),
        pr=(weather(shape, seed + 1).clip(0) ** 2 * np.float32(10.0 ** draw(st.integers(-8, 2))), RAIN),
        clt=((50 + 60 * weather(shape, seed + 2)).clip(0, 100), {"units": "%"}),
    )
    mask = weather(shape, seed + 3)
    return ds.where(mask <= np.quantile(mask, draw(st.sampled_from([1, 0.8]))))


fields, series = weathers(st.just(2)), weathers(st.integers(2, 6))


def rain_of(ds):
    """Rain alone, as the sum over the six hours before each stamp."""
    return with_time_bounds(ds[["pr"]].assign(pr=ds.pr.assign_attrs(cell_methods="time: sum")), 6)


def assert_alike(found, expected, share):
    """Within that share of each variable's largest value."""
    for name in {"tas", "pr", "clt"} & set(expected):
        own = found[name].transpose(*expected[name].dims)
        np.testing.assert_allclose(own, expected[name], rtol=0, atol=share * float(abs(expected[name]).max()))


@seeded
@given(fields, factors, st.sampled_from(["dfno", "spline"]))
def test_downscaling_keeps_means_masks_and_bounds(coarse, factor, model):
    fine = climdown.downscale(coarse, factor, model=model).compute()
    parents = coarse.sel(lat=fine.lat, lon=fine.lon, method="nearest")
    assert abs(fine.lat).max() <= 90
    for name in coarse.data_vars:
        assert fine[name].dtype == "f4"
        largest = float(abs(coarse[name]).max())
        np.testing.assert_allclose(means_on(coarse, fine, name), coarse[name], rtol=0, atol=1e-6 * largest)
        np.testing.assert_array_equal(fine[name].isnull(), parents[name].isnull())
    assert fine.pr.min() >= 0 and fine.clt.min() >= 0 and fine.clt.max() <= 100
    assert (fine.pr.values[parents.pr.values == 0] == 0).all()
    assert np.nanmax(abs(fine.tas.values - parents.tas.values)) > 0.01  # repeating each cell would pass all else


@seeded
@given(fields, factors, flips, orders)
def test_downscaling_ignores_the_direction_and_order_of_axes(coarse, factor, flipped, order):
    turn = dict.fromkeys(flipped, BACKWARDS)
    found = climdown.downscale(coarse.isel(turn).transpose(*order), factor).compute()
    assert found.tas.dims == tuple(order)
    assert_alike(found.isel(turn), climdown.downscale(coarse, factor).compute(), 1e-5)


@seeded
@given(fields, factors, st.integers(1, 5), st.sampled_from([None, 2]))
def test_downscaling_ignores_chunks(coarse, factor, rows, members):
    expected = climdown.downscale(coarse, factor, members=members).compute()
    with mock.patch.object(downscaling, "_CHUNK_CELLS", coarse.tas[0].size * factor**2):
        found = climdown.downscale(coarse.chunk(lat=rows, time=1), factor, members=members)
    assert found.tas.chunksizes["time"] == (1, 1)
    assert_alike(found.compute(), expected, 1e-5)


@seeded
@given(series, st.sampled_from([1, 2, 3]), st.sampled_from(["modafno", "physics", "linear"]))
def test_interpolation_keeps_given_steps_sums_and_bounds(coarse, hours, model):
    fine = climdown.interpolate(coarse[["tas", "clt"]], f"{hours}h", model=model).compute()
    for name in ("tas", "clt"):
        np.testing.assert_array_equal(fine[name][:: 6 // hours], coarse[name], strict=True)
        both_ends = coarse[name].notnull().values[:-1] & coarse[name].notnull().values[1:]
        np.testing.assert_array_equal(fine[name][1 :: 6 // hours].notnull(), both_ends)
    assert fine.clt.min() >= 0 and fine.clt.max() <= 100

    rain = climdown.interpolate(rain_of(coarse), f"{hours}h", model=model).pr.values
    sums = rain.reshape(len(coarse.time), 6 // hours, *rain.shape[1:]).sum(1, dtype="f8")
    np.testing.assert_allclose(sums, coarse.pr, rtol=1e-5, atol=1e-6 * float(coarse.pr.max()))
    assert np.nanmin(rain) >= 0


@seeded
@given(series, st.booleans(), flips, orders)
def test_interpolation_ignores_the_direction_and_order_of_axes(coarse, sums, flipped, order):
    coarse, turn = rain_of(coarse) if sums else coarse[["tas"]], dict.fromkeys(flipped, BACKWARDS)
    found = climdown.interpolate(coarse.isel(turn).transpose(*order, ...), "2h").compute()
    assert_alike(found.isel(turn), climdown.interpolate(coarse, "2h").compute(), 1e-3 if sums else 1e-4)


@seeded
@given(weathers(st.integers(3, 6)), st.booleans())
def test_interpolation_ignores_chunks(coarse, sums):
    coarse, name = (rain_of(coarse), "pr") if sums else (coarse[["tas"]], "tas")
    with mock.patch.object(interpolation, "_CHUNK_CELLS", 1):
        found = climdown.interpolate(coarse.chunk(time=1), "2h")
    assert len(found[name].chunksizes["time"]) > 1
    assert_alike(found.compute(), climdown.interpolate(coarse, "2h").compute(), 1e-3 if sums else 1e-4)


def cells(low, high, parts):
    return arrays("f4", (2, 3, parts), elements=st.floats(low, high, width=32, allow_subnormal=False))


@pytest.mark.filterwarnings("ignore:overflow")  # the layer clips what overflows
@settings(seeded, max_examples=10 * seeded.max_examples)
@given(
    cells(-4, 4, 4),
    cells(0, 1, 1),
    cells(0.125, 1, 4),
    st.sampled_from([1e-20, 1, 1e20]).map(np.float32),
    st.sampled_from(["softmax", "multiplicative"]),
    st.sampled_from([np.asarray, torch.from_numpy]),
)
def test_a_constraint_layer_holds_the_mean_and_both_bounds(detail, coarse, areas, size, layer, array):
    share = areas / areas.sum(-1, keepdims=True)
    fine = np.asarray(constrain(*map(array, (detail * size, coarse * size, share)), 0, float(size), layer))
    np.testing.assert_allclose((fine * share).sum(-1, keepdims=True), coarse * size, rtol=0, atol=2e-6 * size)
    assert fine.min() >= 0 and fine.max() <= size
    assert (fine[coarse[..., 0] == 0] == 0).all()
