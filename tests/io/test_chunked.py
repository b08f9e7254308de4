import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from climdown.arrays import derived
from climdown.io import chunked, netcdf
from climdown.io.reading import open_input
from tests.samples import dataset

VALUES = np.random.default_rng(0).normal(size=(50, 2, 9, 11)).astype("f4")
DIMS = "time", "level", "y", "x"


@pytest.fixture(params=[0, 1 << 20], ids=["files", "memory"])
def reads(request, monkeypatch):
    """How often each value has been taken from the store."""
    monkeypatch.setattr(chunked, "_IN_MEMORY", request.param)
    monkeypatch.setattr(chunked, "_BLOCK", 2000)
    return np.zeros(VALUES.shape, int)


def stored(reads, order=(0, 1, 2, 3)):
    def read(region):
        reads.transpose(order)[region] += 1
        return VALUES.transpose(order)[region]

    variable = derived(xr.Variable(DIMS, VALUES).transpose(*(DIMS[axis] for axis in order)), read)
    variable.encoding = {"chunks": tuple((20, 1, 4, 3)[axis] for axis in order)}
    return chunked.readable(variable, Path("in.zarr"), "time").transpose(*DIMS)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0)])
def test_maps_are_read_with_each_chunk_unpacked_once(reads, order):
    variable = stored(reads, order)
    for step in range(0, 50, 3):
        np.testing.assert_array_equal(variable[step : step + 4], VALUES[step : step + 4])
    assert (reads == 1).all()


def test_any_part_is_that_of_the_plain_array(reads):
    variable, rng = stored(reads), np.random.default_rng(1)
    for _ in range(60):
        region = tuple(slice(*np.sort(rng.integers(0, size + 1, 2)), rng.choice([1, 2, 23])) for size in VALUES.shape)
        np.testing.assert_array_equal(variable[region], VALUES[region])


def test_old_bands_are_let_go(reads, monkeypatch):
    monkeypatch.setattr(chunked, "_KEPT", ((1, 0),))
    variable = stored(reads)
    for step in (0, 25, 1):
        variable[step].load()
    assert (reads[:20] == 2).all() and (reads[20:40] == 1).all()


def test_a_long_series_keeps_few_files_open_and_survives_pickling(tmp_path):
    paths = [tmp_path / f"{day}.nc" for day in range(12)]
    for day, path in enumerate(paths):
        (dataset(time=[24 * day]) * 0 + day).to_netcdf(path)
    for series in (opened := open_input(paths), pickle.loads(pickle.dumps(opened))):
        np.testing.assert_array_equal(series.tas[:, 0, 0], range(12))
        assert len(netcdf._handles) <= 8
