import numpy as np
import pytest

from tests.samples import KELVIN, dataset, edges, means_on, weather

SHAPE = 12, 16


@pytest.mark.parametrize("target", ["--factor 3", "--factor 2.5"])
def test_categories_are_copied(cli, target):
    classes = np.array([1, 4, 9], "i1")[np.random.default_rng(0).integers(3, size=SHAPE)]
    fine = cli.refine(dataset(cover=(classes, {})), f"downscale {target}")
    assert set(np.unique(fine.cover)) == {1, 4, 9}
    if target == "--factor 3":
        np.testing.assert_array_equal(fine.cover, classes.repeat(3, 0).repeat(3, 1), strict=True)


@pytest.mark.parametrize("target", ["--factor 4", "--resolution 0.2"])
def test_directions_stay_near_north(cli, target):
    fine = cli.refine(dataset(wdir=(10 * weather(SHAPE) % 360, {"units": "degree"})), f"downscale {target}")
    assert fine.wdir.min() >= 0 and fine.wdir.max() <= 360
    assert abs((fine.wdir + 180) % 360 - 180).max() < 45


def test_cell_areas_are_divided(cli):
    def areas(ds):
        return np.outer(np.diff(np.sin(np.deg2rad(edges(ds.lat)))), np.deg2rad(np.diff(edges(ds.lon)))) * 6371e3**2

    fine = cli.refine(
        dataset(areacella=(areas(dataset()), {"standard_name": "cell_area", "units": "m2"})), "downscale --factor 3"
    )
    np.testing.assert_allclose(fine.areacella, areas(fine), rtol=1e-5)


@pytest.mark.parametrize("target", ["--factor 4", "--factor 2.5"])
def test_minimum_mean_and_maximum_keep_their_order(cli, target):
    mean = 280 + weather(SHAPE)
    gaps = [abs(weather(SHAPE, seed, 0.5)) ** 3 for seed in (1, 2)]
    coarse = dataset(tas=(mean, KELVIN), tasmin=(mean - gaps[0], KELVIN), tasmax=(mean + gaps[1], KELVIN))
    fine = cli.refine(coarse, f"downscale {target}")
    assert (fine.tasmin <= fine.tas).all() and (fine.tas <= fine.tasmax).all()
    np.testing.assert_allclose(
        means_on(coarse, fine, "tasmax"), coarse.tasmax, atol=1.001 * fine.tasmax.conservation_max_error + 1e-5
    )
    alone = cli.refine(coarse, f"downscale {target} --var tasmax")
    assert (alone.tasmax < fine.tas).any()


def test_extremes_in_the_wrong_order_are_reported(cli):
    cli.refine(
        dataset(tasmin=(280 + weather(SHAPE), KELVIN), tasmax=(281 + weather(SHAPE, 1), KELVIN)), "downscale --factor 2"
    )
    assert "wrong order" in cli.last.err


def test_kind_overrides_what_was_guessed(cli):
    coarse = dataset(people=(100 + 10 * weather(SHAPE), {}))
    assert cli.refine(coarse, "downscale --factor 2 --kind people=total").people.sum() == pytest.approx(
        float(coarse.people.sum()), rel=1e-5
    )
