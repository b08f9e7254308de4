import threading
import time
from collections import Counter

import numpy as np
import pytest
import xarray as xr

import climdown
from climdown.cli.options import Job
from climdown.cli.writing import run_job
from climdown.dataset import Selection
from climdown.engine import chunks
from climdown.engine.running import Output
from climdown.engine.workers import Engine, give_up_if_ended
from climdown.steps.downscale.nested import Nested
from climdown.steps.downscale.step import Downscale
from climdown.steps.interpolate.step import Interpolate
from tests.samples import KELVIN, dataset, weather

HOURS = 6 * np.arange(24)
SERIES = dataset(
    time=HOURS, tasmin=(278 + weather((24, 12, 16)), KELVIN), tasmax=(288 + weather((24, 12, 16), 1), KELVIN)
)
STEPS = [Downscale(2, model="spline"), Interpolate("3h", model="linear")]


@pytest.fixture
def computed(monkeypatch):
    """How often each chunk of `downscale` is computed. Chunks are a few steps long."""
    counts, compute = Counter(), Nested.__call__
    monkeypatch.setattr("climdown.steps.downscale.step._CHUNK_CELLS", 20000)
    monkeypatch.setattr("climdown.steps.interpolate.step._CHUNK_CELLS", 3000)
    monkeypatch.setattr(Nested, "__call__", lambda self, region: counts.update([str(region)]) or compute(self, region))
    return counts


def one_by_one():
    return climdown.interpolate(climdown.downscale(SERIES, 2, model="spline").compute(), "3h", model="linear").compute()


def test_a_lazy_chain_computes_each_chunk_once_and_only_when_asked(computed):
    hourly = climdown.interpolate(climdown.downscale(SERIES, 2, model="spline"), "3h", model="linear")
    assert not computed
    hourly = hourly.compute()
    assert len(computed) > 4 and set(computed.values()) == {1}
    xr.testing.assert_equal(hourly, one_by_one())


def test_a_part_of_a_lazy_chain_costs_only_its_own_chunks(computed):
    fine = climdown.downscale(SERIES, 2, model="spline")
    climdown.interpolate(fine, "3h", model="linear").tasmax[0].compute()
    assert 0 < len(computed) < fine.tasmax.data.npartitions


def test_a_changed_result_is_described_afresh():
    fine = climdown.downscale(SERIES, 2, model="spline")
    fine.tasmin.attrs = {"units": "degrees", "long_name": "wind direction"}
    assert "circular" in climdown.downscale(fine, 2, model="spline").tasmin.conservation_method


@pytest.mark.parametrize("room", [1 << 28, 1], ids=["in memory", "spilled"])
def test_a_chain_on_threads_computes_each_chunk_once(cli, computed, monkeypatch, room):
    monkeypatch.setattr(chunks, "_ROOM", room)
    SERIES.to_netcdf("in.nc")
    run_job(Job(STEPS, ["in.nc"], Selection(), Output(cli.folder / "out.nc"), Engine(3)), [])
    assert len(computed) > 4 and set(computed.values()) == {1}
    xr.testing.assert_equal(xr.load_dataset("out.nc").tasmax, one_by_one().tasmax)


def test_a_run_that_ends_does_not_wait_for_all_that_a_chunk_still_needs():
    parts, begun = [], threading.Event()

    def work(item):
        if item == "fails":
            begun.wait()
            raise ZeroDivisionError
        begun.set()
        for part in range(2000):
            give_up_if_ended()
            parts.append(part)
            time.sleep(0.005)

    with pytest.raises(ZeroDivisionError):
        list(Engine(threads=2).map(work, ["long", "fails"]))
    assert len(parts) < 2000
