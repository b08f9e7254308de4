"""Each fault is put into a sound step's chunks, as a bug would."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import climdown
from climdown.steps.downscale.nested import Nested
from tests.samples import KELVIN, RAIN, dataset, weather

JOB = "downscale in.nc --factor 2 --model spline -o out.nc"
FIELD = 5 + weather((2, 12, 16))
COAST = np.where(np.arange(16) < 3, np.nan, FIELD)
SUN = {"units": "W m-2", "standard_name": "surface_downwelling_shortwave_flux_in_air"}


def spoil(monkeypatch, value):
    sound = Nested.__call__

    def spoilt(self, region):
        block = sound(self, region)
        block.values["x"][-1, 9, 9] = value
        return replace(block)

    monkeypatch.setattr(Nested, "__call__", spoilt)


@pytest.mark.parametrize(
    ("values", "attrs", "value", "warning"),
    [
        (FIELD, RAIN, -0.5, "x falls below 0"),
        (FIELD, SUN, 2642, "x exceeds 1420 W m-2"),
        (FIELD, {}, np.inf, "x exceeds"),
        (280 + FIELD, KELVIN, 0, "x falls below 100 K"),
        (FIELD, RAIN, np.nan, "x has missing values where the input has none"),
        (COAST, RAIN, np.nan, "x has missing values where the input has none"),
    ],
)
def test_a_fault_is_named(cli, monkeypatch, values, attrs, value, warning):
    dataset(x=(values, attrs)).to_netcdf("in.nc")
    assert "warning" not in cli(JOB).err
    spoil(monkeypatch, value)
    assert f"warning: {warning}" in cli(f"{JOB} --overwrite").err


def test_what_the_input_has_already_is_no_fault(cli):
    dataset(x=(1500 + FIELD, SUN)).to_netcdf("in.nc")
    assert "warning" not in cli(JOB).err


def test_python_warns_too(monkeypatch):
    spoil(monkeypatch, -1)
    with pytest.warns(RuntimeWarning, match="x falls below 0"):
        climdown.downscale(dataset(x=(FIELD, RAIN)), 2, model="spline").compute()


def test_steps_beyond_the_input_and_in_its_holes_are_explained_once(cli):
    values = 5 + weather((4, 12, 16))
    dataset(time=(6, 12, 18, 72), tas=(280 + values, KELVIN), tp=(values, RAIN)).to_netcdf("in.nc")
    assert "where the input has none" not in cli("interpolate in.nc --step 2h --model linear -o out.nc").err
    assert xr.load_dataset("out.nc").tas.isnull().any()
