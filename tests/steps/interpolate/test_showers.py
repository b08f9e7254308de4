import numpy as np
import pytest
import xarray as xr

import climdown
from climdown.grids.grid import unit_vectors
from climdown.io.checkpoints import find_checkpoint
from climdown.physics.showers import Showers
from climdown.steps.interpolate import step as planning
from tests.samples import RAIN, dataset, weather, with_time_bounds

SUM = RAIN | {"cell_methods": "time: sum"}


def totals(every=24, steps=12):
    amounts = (6 * (weather((steps, 6, 7), smooth=3) + 0.7)).clip(0)
    return with_time_bounds(dataset(time=np.arange(1, steps + 1) * every, pr=(amounts, SUM)), every)


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


@pytest.mark.parametrize(("every", "model"), [(24, "modafno"), (6, "physics"), (6, "linear")])
def test_members_add_up_and_do_not_depend_on_chunks(cli, monkeypatch, every, model):
    given, line = totals(every), f"interpolate --step 1h --members 2 --model {model}"
    members = cli.refine(given, line).pr
    for member in members.transpose("realization", ...).values:
        np.testing.assert_allclose(member.reshape(-1, every, 6, 7).sum(1), given.pr, atol=1e-5)
    assert members.min() == 0 and abs(members.diff("realization")).max() > 0.5
    monkeypatch.setattr(planning, "_CHUNK_CELLS", 1)
    np.testing.assert_allclose(cli.refine(given, line).pr, members, rtol=1e-3, atol=1e-4)


def test_showers_are_heavier_and_rarer_than_the_best_guess_and_hang_together(cli):
    smooth = cli.refine(totals(), "interpolate --step 1h").pr.values
    assert "--members" in cli.last.err
    rain = cli.refine(totals(), "interpolate --step 1h --members 4").pr.values
    assert (rain > 0.1).mean() < 0.8 * (smooth > 0.1).mean() and rain.max() > 3 * smooth.max()
    spells = np.sqrt(rain) - np.sqrt(smooth[:, None])
    assert correlation(spells[1:], spells[:-1]) > 0.7 and correlation(spells[23:-1:24], spells[24::24]) > 0.4
    assert correlation(spells[..., 1:], spells[..., :-1]) > 0.7


def test_members_depend_on_time_and_place_not_on_the_file():
    def members(ds, seed=0):
        return climdown.interpolate(ds, "1h", members=1, seed=seed).pr.compute()

    whole = members(totals())
    part = members(totals().isel(time=slice(2, None), lat=slice(4, 0, -1), lon=slice(3, None)))[72:]
    xr.testing.assert_allclose(part, whole.sel(time=part.time, lat=part.lat, lon=part.lon))
    assert abs(members(totals(), seed=1) - whole).max() > 0.5


def test_snow_stays_within_all_precipitation():
    given = totals()
    given["prsn"] = (given.pr * weather(given.pr.shape, 1).clip(0, 1)).assign_attrs(
        SUM, standard_name="snowfall_amount"
    )
    fine = climdown.interpolate(given, "1h", members=2).compute()
    assert (fine.prsn <= fine.pr).all() and fine.prsn.max() > 0.5


def test_running_totals_rise_in_showers(cli):
    given = dataset(time=range(6, 54, 6), tp=(totals(6, 8).pr.values.cumsum(0) / 1e3, {"units": "m"}))
    fine = cli.refine(given, "interpolate --step 1h --members 2 --model linear").tp
    np.testing.assert_array_equal(fine[::6, 1], given.tp)
    assert fine.diff("time").min() >= 0 and abs(fine.diff("realization")).max() > 5e-4


def test_the_noise_has_the_correlation_that_the_fit_assumes():
    showers, lon = Showers(reach_km=100), np.array([0, 0.5, 1, 2, 40])
    noise = np.vstack([showers.noise([key], np.arange(500) + 0.5, unit_vectors(0 * lon, lon)) for key in range(16)])
    np.testing.assert_allclose(noise.std(0), 1, atol=0.1)
    np.testing.assert_allclose(np.corrcoef(noise.T)[0], showers.correlation(lon * 111.2), atol=0.08)


def test_training_refits_them(cli):
    """To rain that falls evenly all day, which the bundled showers are far from."""
    even = (1 + weather((1, 8, 8)) ** 2) * (1 + 0.1 * np.sin(np.arange(24 * 8) / 5))[:, None, None]
    with_time_bounds(dataset(time=range(1, 24 * 8 + 1), pr=(even.astype("f4"), SUM)), 1).to_netcdf("hours.nc")
    cli("train hours.nc --task interpolate --steps 1 -o own.safetensors")
    assert Showers.of(find_checkpoint("own.safetensors").header.training) != Showers.of({})
    own, bundled = (
        cli.refine(totals(), f"interpolate --step 1h --members 1 --model {model}").pr.max()
        for model in ("own.safetensors", "modafno")
    )
    assert own < bundled / 2
