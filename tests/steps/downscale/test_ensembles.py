import numpy as np
import pytest

import climdown
from climdown.engine.lazy import apply_lazily
from climdown.steps.downscale.step import Downscale
from climdown.steps.ensembles import Ensemble, Layer
from tests.samples import KELVIN, RAIN, dataset, means_on, rms, weather


@pytest.mark.parametrize("noise", ["", "--obs-noise 0.2", "--weight-noise 0.1"])
def test_members_differ_and_each_is_conserved(cli, noise):
    coarse = dataset(pr=(weather((2, 12, 16)).clip(0), RAIN))
    fine = cli.refine(coarse, f"downscale --factor 4 --members 3 {noise}")
    assert fine.pr.dims == ("time", "realization", "lat", "lon") and fine.realization.standard_name == "realization"
    assert fine.pr.min() == 0 and fine.pr.std("realization").max() > 0.01
    for member in range(3):
        np.testing.assert_allclose(means_on(coarse, fine.isel(realization=member), "pr"), coarse.pr, atol=2e-6)


@pytest.mark.parametrize("noise", [{}, {"obs_noise": 0.5}])
def test_the_seed_decides_and_the_cutting_does_not(noise):
    coarse = dataset(np.arange(40.0), np.arange(50.0))

    def second_member(members, seed, tile):
        request = Downscale(3, ensemble=Ensemble(members, seed=seed, **noise), tile=tile)
        return apply_lazily(request, coarse).tas.values[:, 1]

    base = second_member(2, 7, None)
    assert rms(second_member(5, 7, 17) - base) < 0.05 * rms(second_member(2, 8, None) - base)


def test_texture_is_as_large_as_the_error():
    truth = dataset(
        np.arange(128) / 4, np.arange(128) / 4, a=(weather((128, 128), smooth=1.2) + 2 * weather((128, 128), 1, 4), {})
    )
    members = climdown.downscale(truth.coarsen(lat=4, lon=4).mean(), 4, members=8, terrain=False).a
    assert (
        0.6 < rms(members.std("realization", ddof=1)) / rms(members.mean("realization").values - truth.a.values) < 1.4
    )


def test_texture_at_a_large_factor_is_that_of_a_small_one_and_hides_the_coarse_grid():
    coarse = dataset(a=(weather((8, 9)), {}))
    small, large = (
        climdown.downscale(coarse, factor, members=2, terrain=False).a.diff("realization").compute()
        for factor in (10, 40)
    )
    assert rms(large.coarsen(lat=4, lon=4).mean().values - small.values) < 0.05 * rms(small)
    steps = abs(np.diff(large.values))
    assert steps[..., 39::40].mean() < 1.25 * steps.mean()


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


def differences(values, attrs, times, **noise):
    """Between two members, at each time, of a field that never changes."""
    coarse = dataset(time=times, a=(np.stack([values] * len(times)), attrs))
    return climdown.downscale(coarse, 3, members=2, terrain=False, **noise).a.diff("realization").values[:, 0]


@pytest.mark.parametrize("noise", [{}, {"obs_noise": 0.5}])
def test_noise_belongs_to_its_time_and_not_to_its_place_in_the_file(noise):
    values = 280 + weather((12, 16))
    january, overlapping, february = (differences(values, KELVIN, t, **noise) for t in ([0, 6], [6, 12], [744, 750]))
    np.testing.assert_allclose(january[1], overlapping[0], atol=2e-4)
    assert abs(correlation(january, february)) < 0.2


def test_a_single_field_with_its_time_as_a_scalar_gets_that_time_s_noise():
    coarse = dataset()
    series, single = (climdown.downscale(ds, 2, members=1).tas.values for ds in (coarse, coarse.isel(time=1)))
    np.testing.assert_allclose(single, series[1], atol=2e-4)


@pytest.mark.parametrize(("attrs", "low", "high"), [(KELVIN, 0.8, 0.97), (RAIN, 0.15, 0.45)])
def test_texture_lasts_for_a_while(attrs, low, high):
    found = differences(8 + weather((12, 16)), attrs, [*range(10), 500])
    assert low < correlation(found[:9], found[1:10]) < high
    assert abs(correlation(found[0], found[-1])) < 0.2


def test_lasting_noise_has_unit_variance_at_all_times():
    layers = [Layer(0, seconds) for seconds in (-1e9, 0, 13, 50, 99)]
    noise = Ensemble(1).lasting_noise("a", [0] * 5, layers, np.arange(128), np.arange(128), {100: 0.7, 170: 0.3})
    np.testing.assert_allclose(noise.std((1, 2)), 1, atol=0.03)


def test_rain_members_have_cores_and_dry_cells_and_hide_the_coarse_grid():
    amounts = 3 * weather((3, 12, 16), smooth=0.8).clip(0) ** 2
    amounts[1], amounts[2, 4, 5] = 0, np.nan  # a dry step between wet ones has no spread at all
    coarse = dataset(time=range(3), pr=(amounts, RAIN))
    members, single = (climdown.downscale(coarse, 10, members=n, terrain=False).pr.values for n in (3, None))
    assert np.isnan(members).sum() == 3 * 100 and not members[1].any()
    steps = abs(np.diff(members[0]))
    borders = np.arange(steps.shape[-1]) % 10 == 9
    assert steps[..., borders].mean() < 1.15 * steps[..., ~borders].mean()
    assert members[0].max() > 1.3 * single[0].max()
    assert (members[0] == 0).mean() > (amounts[0] == 0).mean() + 0.03
