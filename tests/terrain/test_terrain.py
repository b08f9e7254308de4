import hashlib

import numpy as np
import pytest

from climdown.folders import WEIGHTS
from climdown.grids.detection import find_grids
from climdown.terrain.fields import StaticField, Terrain
from climdown.terrain.globe import CORRECTION_GRID, read_corrections
from tests.samples import dataset, rms, weather


def grid(step, south=44.0, west=5.0):
    return find_grids(dataset(south + step * np.arange(12), west + step * np.arange(16)))["tas"]


def corrections(target, **own):
    return Terrain(edition=3, **own).on(target) - Terrain(edition=2, **own).on(target)


def test_an_edition_never_changes():
    digest = hashlib.sha256((WEIGHTS / "terrain" / "edition-3.npz").read_bytes()).hexdigest()
    assert digest.startswith("5baaa095282d00ea")


@pytest.mark.parametrize(("south", "west"), [(44, 5), (-20, 290), (-20, -70), (65, 178)])
def test_corrections_lie_where_they_were_learned(south, west):
    rows, columns = 4 * (south + 90) + np.arange(12), (4 * (west + 180) + np.arange(16)) % 1440
    stored = np.array(read_corrections(3))[:, rows[:, None], columns]
    assert rms(stored[0]) > 0.005
    np.testing.assert_allclose(corrections(grid(0.25, south, west)), stored, atol=1e-4)


@pytest.mark.parametrize(("step", "share"), [(0.5, 1), (1 / 6, 0.5), (0.05, 0)])
def test_corrections_fade_towards_the_maps_own_resolution(step, share):
    whole = StaticField("height", CORRECTION_GRID, read_corrections(3)[0]).on(grid(step))
    np.testing.assert_allclose(corrections(grid(step))[0], share * whole, atol=1e-4)


def test_a_users_own_height_is_not_corrected():
    target = grid(0.25, 43, 6)
    height, land = corrections(target, height=StaticField("orog", target, weather(target.shape)))
    assert not height.any() and land.any()
