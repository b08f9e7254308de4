import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.samples import dataset
from tests.steps.adjust.climates import trio, write

JOB = """format_version = 1
input = "in.nc"
output = "out.nc"
bbox = [6, 43, 12, 47]

[downscale]
factor = 2
model = "spline"

[interpolate]
step = "2h"
model = "linear"
time = [2020-06-01T06:00:00, "2020-06-03"]
"""
# Runs a command with the same small chunks, and kills itself once the first is in the journal.
KILLED = """
import os
from climdown.cli import app
from climdown.engine.workspace import Receipt
from climdown.steps.interpolate import step
step._CHUNK_CELLS, line = 3000, Receipt.line
Receipt.line = lambda self, seen=[]: os.kill(os.getpid(), 9) if seen else seen.append(1) or line(self)
app.main()
"""


@pytest.fixture(autouse=True)
def job(cli, monkeypatch):
    monkeypatch.setattr("climdown.steps.downscale.step._CHUNK_CELLS", 20000)
    monkeypatch.setattr("climdown.steps.interpolate.step._CHUNK_CELLS", 3000)
    Path("work").mkdir()
    dataset(time=6 * np.arange(16)).to_netcdf("work/in.nc")
    Path("work/job.toml").write_text(JOB)


def one_by_one(cli):
    cli("downscale work/in.nc --bbox 6 43 12 47 --factor 2 --model spline -o a.nc")
    cli("interpolate a.nc --step 2h --model linear --time 2020-06-01T06:00:00 2020-06-03 -o b.nc")
    return xr.load_dataset("b.nc").tas


def test_a_job_equals_its_steps_one_by_one_and_its_paths_count_from_its_folder(cli):
    assert "time 31" in cli("run work/job.toml --dry-run").out and not Path("work/out.nc").exists()
    cli("run work/job.toml")
    xr.testing.assert_equal(xr.load_dataset("work/out.nc").tas, one_by_one(cli))
    assert "already complete" in cli("run work/job.toml --resume").err


def test_shards_of_a_job_make_the_same_and_a_changed_first_step_is_refused(cli):
    cli("run work/job.toml -o out.nc --shard 0/2")
    Path("work/other.toml").write_text(JOB.replace('"spline"', '"bicubic"'))
    cli.refuses("run work/other.toml -o out.nc --resume", "chain changed")
    assert "finished earlier" in cli("run work/job.toml -o out.nc --resume").err
    xr.testing.assert_equal(xr.load_dataset("out.nc").tas, one_by_one(cli))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("factor = 2", "facter = 2", "line 7: downscale has no option facter; did you mean factor?"),
        ("factor = 2", "factor = 'two'", "line 7: Invalid value for '--factor'"),
        ("factor = 2", "factor = true", "line 7: factor takes F"),
        ("factor = 2", "factor = 2\nmembers = 2.5", "line 8: Invalid value for '--members'"),
        ("factor = 2", "", "line 6: say how fine"),
        ("factor = 2", "factor = 2\noutput = 'x.nc'", "line 8: output belongs to the whole job"),
        ("[interpolate]", "[interpolat]", "line 10: [interpolat] is no step; did you mean interpolate?"),
        ("12, 47]", "12]", "line 4: bbox takes W S E N"),
        ("bbox", "factor", "line 4: factor is no key of a job"),
        ('"in.nc"', "3", "line 2: input takes a file name"),
        ('input = "in.nc"', "", "names no input"),
        ('output = "out.nc"', "", "names no output"),
        ('"2h"', "2h", "line 11"),
        ("version = 1", "version = 2", "upgrade climdown"),
    ],
)
def test_a_wrong_key_is_named_with_its_line(cli, old, new, cause):
    Path("work/job.toml").write_text(JOB.replace(old, new))
    cli.refuses("run work/job.toml", cause)


def test_a_job_saved_on_windows_is_read(cli):
    Path("work/job.toml").write_text(JOB, "utf-8-sig", newline="\r\n")
    assert "time 31" in cli("run work/job.toml --dry-run").out


def test_the_job_from_a_projection_to_hours_at_sites_equals_its_steps_and_survives_a_kill(cli):
    write(*trio(3))
    Path("sites.csv").write_text("id,lat,lon,elevation\na,45.6,5.8,400\nb,46.3,7.2,1500\n")
    Path("job.toml").write_text(
        "input = 'ssp585.nc'\n[adjust]\nreference = 'eobs.nc'\nhistorical = 'historical.nc'\n"
        "[sample]\npoints = 'sites.csv'\nmodel = 'spline'\n[interpolate]\nstep = '6h'\nmembers = 1"
    )
    cli("adjust ssp585.nc --reference eobs.nc --historical historical.nc -o a.nc")
    cli("sample a.nc --points sites.csv --model spline -o b.nc")
    cli("interpolate b.nc --step 6h --members 1 -o steps.csv")
    command = [sys.executable, "-c", KILLED, "run", "job.toml", "-o", "job.csv", "--threads", "1"]
    assert subprocess.run(command, capture_output=True).returncode == -9
    assert "finished earlier" in cli("run job.toml -o job.csv --resume").err
    assert Path("job.csv").read_text() == Path("steps.csv").read_text()
