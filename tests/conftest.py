from dataclasses import dataclass

import pyproj  # noqa: F401 - before any test imports ecCodes; see climdown/io/grib.py
import pytest
import torch
import xarray as xr

from climdown.cli.app import run

torch.set_num_threads(1)


@dataclass
class Outcome:
    code: int
    out: str
    err: str


class Commands:
    """Runs climdown in this process, in an empty folder."""

    def __init__(self, capsys, folder):
        self.capsys, self.folder = capsys, folder

    def __call__(self, line, code=0):
        self.capsys.readouterr()
        outcome = Outcome(run(line.split() if isinstance(line, str) else line), *self.capsys.readouterr())
        assert outcome.code == code, outcome.err
        return outcome

    def refine(self, ds, line, **open_options):
        """Write `ds` as in.nc, run `COMMAND in.nc OPTIONS -o out.nc`, have it checked, and load the result."""
        command, _, options = line.partition(" ")
        ds.to_netcdf("in.nc")
        self.last = self(f"{command} in.nc {options} -o out.nc --overwrite")
        self("check out.nc --against in.nc")
        return xr.load_dataset("out.nc", **open_options)

    def refuses(self, line, cause):
        """Exit 2, one line that names the cause, and nothing left behind."""
        before = set(self.folder.iterdir())
        outcome = self(line, code=2)
        assert cause in outcome.err
        assert outcome.err.count("\n") == 1
        assert set(self.folder.iterdir()) == before


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CLIMDOWN_DEBUG", "1")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")  # on a busy machine, torch on more threads is many times slower
    return Commands(capsys, tmp_path)
