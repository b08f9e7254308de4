import numpy as np
import pytest
import xarray as xr

from climdown.engine import sequential as sequential
from tests.samples import dataset, rms

VORTICES = "simulate navier-stokes --grid 16x16 --until 3"
ROLLS = "simulate rayleigh-benard --ra 2e4 --grid 32x16 --aspect 2 --start 10 --dt 0.02"


def read(name):
    return xr.load_dataset(name, decode_times=False)


def test_a_trajectory_depends_on_its_seed_and_number_alone(cli, monkeypatch):
    cli(f"{VORTICES} --samples 3 -o three.nc")
    cli(f"{VORTICES} --seed 1 -o other.nc")
    monkeypatch.setattr(sequential, "CHUNK_CELLS", 256)
    cli(f"{VORTICES} --start 1 --pool 2 --threads 3 -o one.nc")
    three, one = read("three.nc").vorticity, read("one.nc").vorticity
    assert three.dims == ("time", "sample", "y", "x") and list(one.time) == [1, 2, 3]
    xr.testing.assert_allclose(three[1:, 0].coarsen(y=2, x=2).mean().drop_vars("sample"), one, atol=1e-6)
    assert rms(three[0, 0] - three[0, 1]) > 0.01 and rms(three[0, 0] - read("other.nc").vorticity[0]) > 0.01
    cli.refuses("check one.nc --against three.nc", "nothing to check")


@pytest.mark.parametrize(("observed", "time"), [("", 0.8), ("--var u,v", 8)])
def test_assimilation_finds_the_flow_at_an_exponential_rate(cli, observed, time):
    cli(f"{ROLLS} --until 34 --every 0.2 -o truth.nc")
    cli(f"{ROLLS} --until 34 --every 0.4 --pool 2 -o coarse.nc")
    cli(f"assimilate coarse.nc {observed} --factor 2 --time-factor 2 --dt 0.02 -o found.nc")
    truth, found = read("truth.nc"), read("found.nc")
    xr.testing.assert_allclose(found.coords.to_dataset(), truth.coords.to_dataset())
    errors = [rms(found.temperature[i] - truth.temperature[i]) for i in np.arange(4) * round(time / 0.2)]
    assert (np.diff(np.log(errors)) < -0.5).all()
    for name in ("temperature", "pressure"):
        assert rms(found[name][-1] - truth[name][-1]) < (0.01 if observed else 1e-5) * rms(truth[name][-1])


def test_noise_and_a_wrong_rayleigh_number_leave_an_error(cli):
    cli(f"{ROLLS} --until 22 --every 0.4 --pool 2 -o coarse.nc")
    for name, options in {"clean": "", "wrong": "--ra 2.6e4", "noisy": "--members 3 --obs-noise 0.01"}.items():
        cli(f"assimilate coarse.nc --factor 2 {options} -o {name}.nc")
    clean, wrong, noisy = (read(f"{name}.nc").isel(time=-1) for name in ("clean", "wrong", "noisy"))
    assert wrong.rayleigh_number == 2.6e4 and rms(wrong.temperature - clean.temperature) > 1e-3
    assert 1e-3 < rms(noisy.temperature.std("realization")) < 0.01
    assert rms(noisy.temperature.mean("realization") - clean.temperature) < rms(noisy.temperature - clean.temperature)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("simulate navier-stokes --grid 64", "COLUMNSxROWS"),
        ("simulate navier-stokes --until nan", "--until"),
        ("simulate navier-stokes --viscosity -1", "--viscosity"),
        ("simulate navier-stokes --pool 5", "--pool 5"),
        ("simulate navier-stokes --start 0.5", "multiple"),
        ("simulate navier-stokes --grid 32x32 --dt 1", "unstable"),
        ("simulate rayleigh-benard --dt 0.05", "diffusion"),
        ("simulate rayleigh-benard --grid 48x16 --ra 1e7 --every 0.5 --dt 0.5", "Courant"),
        ("simulate rayleigh-benard --ra 0", "Rayleigh"),
        ("assimilate earth.nc", "observes u, v or temperature"),
        ("assimilate wind.nc", "--ra"),
        ("assimilate wind.nc --ra 1e5", "channel"),
        ("assimilate coarse.nc --nudging 9", "unstable"),
        ("assimilate coarse.nc --members 2", "--obs-noise"),
    ],
)
def test_refusals(cli, line, cause):
    dataset().to_netcdf("earth.nc")
    dataset(u=(np.ones((2, 4, 4), "f4"), {})).to_netcdf("wind.nc")
    cli("simulate rayleigh-benard --grid 12x4 --until 1 --every 0.5 -o coarse.nc")
    cli.refuses(f"{line} -o out.nc", cause)
