"""Kills, full disks, shards and clusters."""

import errno
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask
import distributed
import pytest
import xarray as xr

from climdown.engine.workers import available_cpus
from climdown.engine.workspace import Workspace
from climdown.io.stores import NetcdfStore
from climdown.steps.downscale import step as planning
from tests.samples import dataset

JOB = "downscale in.nc --factor 3 --model spline"
# Runs the command with one step to a chunk, and sends itself a signal after the fifth.
STOPPING = """
import os, sys
from climdown.cli.app import main
from climdown.steps.downscale import step as planning
from climdown.engine import running
planning._CHUNK_CELLS = 2000
produce, number = running._produce, int(sys.argv.pop())
def stopping(producers, store, piece):
    if piece[0] == 5:
        import time
        time.sleep(0.2)
        os.kill(os.getpid(), number)
        time.sleep(0.5)
    return produce(producers, store, piece)
running._produce = stopping
main()
"""


@pytest.fixture
def expected(cli, monkeypatch):
    monkeypatch.setattr(planning, "_CHUNK_CELLS", 2000)
    result = cli.refine(dataset(time=range(12)), "downscale --factor 3 --model spline")
    Path("out.nc").unlink()
    return result.tas


def stop(number, output):
    command = [sys.executable, "-c", STOPPING, *f"{JOB} --threads 1 --overwrite -o {output}".split(), str(int(number))]
    return subprocess.run(command, capture_output=True, text=True)


def leftovers():
    return sorted(path.name for path in Path().glob(".*"))


@pytest.mark.parametrize(
    ("number", "output"),
    [(signal.SIGKILL, "out.nc"), (signal.SIGKILL, "out.zarr"), (signal.SIGTERM, "out.nc"), (signal.SIGINT, "out.nc")],
)
def test_a_stopped_run_harms_nothing_and_resumes(cli, expected, number, output):
    Path(output).write_text("older")
    stopped = stop(number, output)
    assert (
        stopped.returncode == (-9 if number == signal.SIGKILL else 128 + number) and "Traceback" not in stopped.stderr
    )
    assert Path(output).read_text() == "older"
    assert "5 of 12 chunks were finished earlier" in cli(f"{JOB} -o {output} --resume --overwrite").err
    xr.testing.assert_identical(xr.load_dataset(output).tas, expected)
    assert not leftovers()


def test_resume_refuses_a_changed_job_and_redoes_lost_chunks(cli, expected):
    stop(signal.SIGKILL, "out.nc")
    cli.refuses("downscale in.nc --factor 4 --model spline -o out.nc --resume", "options changed")
    cli.refuses("downscale in.nc --factor 3 -o out.nc --resume", "model changed")
    stamp = Path("in.nc").stat().st_mtime_ns
    os.utime("in.nc", ns=(0, 0))
    cli.refuses(f"{JOB} -o out.nc --resume", "input changed")
    os.utime("in.nc", ns=(stamp, stamp))
    store = NetcdfStore.open(Workspace(Path("out.nc")).data, {"tas": ()})
    store.write(
        "tas", (slice(2, 3), slice(0, 36), slice(0, 48)), 0 * expected.values[:1]
    )  # as if it never left the cache
    assert "4 of 12" in cli(f"{JOB} -o out.nc --resume").err
    xr.testing.assert_identical(xr.load_dataset("out.nc").tas, expected)


def test_a_full_disk_leaves_the_older_file_and_nothing_else(cli, expected, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("out.nc").write_text("older")
    monkeypatch.setattr(NetcdfStore, "write", full)
    assert "No space left" in cli(f"{JOB} -o out.nc --overwrite", code=1).err
    assert Path("out.nc").read_text() == "older" and not leftovers()


@pytest.mark.parametrize(("output", "first"), [("out.nc", 0), ("out.zarr", 1)])
def test_shards_share_one_output(cli, expected, output, first):
    for shard in range(first, first + 3):
        assert not Path(output).exists()
        cli(f"{JOB} -o {output} --shard {shard}/3")
    xr.testing.assert_identical(xr.load_dataset(output).tas, expected)
    assert not leftovers()


def test_a_second_run_is_kept_out(cli, expected):
    cli(f"{JOB} -o out.nc --shard 0/2")
    with Workspace(Path("out.nc")).claimed(shared=True):
        cli.refuses(f"{JOB} -o out.nc", "another climdown")


def test_a_cluster_that_loses_a_worker_gives_the_same(cli, monkeypatch):
    monkeypatch.setattr(planning, "_CHUNK_CELLS", 2000)
    expected = cli.refine(dataset(time=range(60)), "downscale --factor 3").tas
    killed = []
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = min(client.run(os.getpid).values())

        def kill_midway():
            while not Path("out.zarr").exists() and not killed:
                if done := len(Workspace(Path("out.zarr")).receipts()):
                    os.kill(victim, signal.SIGKILL)
                    killed.append(done)
                time.sleep(0.01)

        threading.Thread(target=kill_midway, daemon=True).start()
        client.write_scheduler_file("scheduler.json")
        cli("downscale in.nc --factor 3 -o out.zarr --scheduler scheduler.json")
    assert 0 < killed[0] < 60
    xr.testing.assert_identical(xr.load_dataset("out.zarr").tas, expected)


def test_local_workers_fill_a_netcdf_file(cli, expected):
    cli(f"{JOB} -o out.nc --workers 2")
    xr.testing.assert_identical(xr.load_dataset("out.nc").tas, expected)


def test_threads_default_to_what_the_job_was_given(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    (tmp_path / "cpu.max").write_text("max 100000")
    assert available_cpus(tmp_path) == 64
    (tmp_path / "cpu.max").write_text("750000 100000")
    assert available_cpus(tmp_path) == 8
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    assert available_cpus(tmp_path) == 3


@pytest.mark.parametrize("resume", ["", "--resume"])
def test_an_input_that_is_cut_short_during_the_run_gives_no_output(cli, monkeypatch, resume):
    dataset(time=range(40)).to_netcdf("in.nc", format="NETCDF3_CLASSIC")
    write = NetcdfStore.write
    monkeypatch.setattr(NetcdfStore, "write", lambda *arguments: os.truncate("in.nc", 2000) or write(*arguments))
    cli.refuses(f"{JOB} -o out.nc {resume}", "in.nc changed while it was being read")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("job", [JOB, "models show dfno"])
def test_a_full_standard_output_gets_one_line(cli, job):
    dataset().to_netcdf("in.nc")
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([sys.executable, "-m", "climdown", *job.split()], stdout=full, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (1, b"climdown: cannot write standard output: No space left on device\n")


def test_a_worker_that_dies_while_starting_gets_one_line(cli):
    dataset().to_netcdf("in.nc")
    with dask.config.set({"distributed.worker.preload": ["import os; os._exit(9)"]}):
        outcome = cli(f"{JOB} -o out.nc --workers 1", code=1)
    assert outcome.err.count("\n") == 1 and "a worker died while starting" in outcome.err and not leftovers()
