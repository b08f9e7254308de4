import pickle

import pytest

from climdown.models.predictors import Predictors
from climdown.steps.downscale import step
from climdown.steps.downscale.caching import TileCache
from tests.samples import KELVIN, dataset, weather


def misses(cache, keys):
    count = 0
    for key in keys:
        if cache.get(key) is None:
            cache.offer(key, str(key), 10)
            count += 1
    return count


@pytest.mark.parametrize("tiles", [5, 6, 20])
def test_in_a_long_cycle_the_first_tiles_stay(tiles):
    assert misses(TileCache(40), list(range(tiles)) * 10) == tiles + 9 * (tiles - 4)


def test_tiles_that_keep_coming_back_move_in():
    cache = TileCache(40)
    assert misses(cache, [0, 1, 2] * 10 + [3, 4, 5] * 10 + [6, 7, 8] * 10) <= 3 + 2 * 6
    assert sum(cache.get(key) is not None for key in range(9)) == 4


def test_what_cannot_fit_displaces_nothing():
    cache = TileCache(40)
    misses(cache, [0, 1])
    for _ in range(3):
        cache.offer("large", "large", 41)
    assert (cache.get(0), cache.get("large")) == ("0", None)


def test_it_travels_empty():
    cache = TileCache(40)
    misses(cache, [0])
    copy = pickle.loads(pickle.dumps(cache))
    assert (copy.room, copy.get(0), cache.get(0)) == (40, None, "0")


@pytest.mark.parametrize(("room", "most"), [(512 << 20, 1), (250_000, 2)])
def test_a_series_works_out_each_tiles_terrain_at_most_twice(cli, monkeypatch, room, most):
    monkeypatch.setattr(step, "_CHUNK_CELLS", 1024)  # tiles of 16 x 16, one in each chunk
    monkeypatch.setattr(step, "_KEPT_BYTES", room)
    built, build = [], Predictors.of
    monkeypatch.setattr(Predictors, "of", lambda *arguments: built.append(1) or build(*arguments))
    fields = {name: (280 + weather((5, 32, 48), seed), KELVIN) for seed, name in enumerate("ab")}
    cli.refine(dataset(time=range(5), **fields), "downscale --factor 2 --threads 1")
    assert 6 * (most - 1) < len(built) <= 6 * most
