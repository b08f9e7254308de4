import numpy as np
import pytest

import climdown
from climdown.engine.lazy import apply_lazily
from climdown.steps.downscale.step import Downscale
from climdown.steps.ensembles import Ensemble
from tests.samples import RAIN, dataset, means_on, rms, weather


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
