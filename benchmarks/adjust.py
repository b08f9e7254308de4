"""Time `climdown adjust` beside xsdba's quantile delta mapping, in CPU seconds on one thread, with peak memory.

    python benchmarks/adjust.py [--sides 32 100] [--no-xsdba] [--xsdba-python PATH]
    python benchmarks/adjust.py --finer      # rain on a finer reference: an area's extremes, by each way there
    python benchmarks/adjust.py --store      # write xsdba's answers for tests/steps/adjust/test_mapping.py

The inputs are 30 years of made-up daily temperature, stored one step after another. Each figure is of a whole process,
from file to file. xsdba runs on the first grid alone, and a run on one cell shows what its imports and compiling cost.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

STEPS = 365 * 30
RUNS = {"reference": (1981, 0, 3), "historical": (1981, 2, 4), "scenario": (2071, 6, 4.5)}  # first year, bias, spread


def with_xsdba(reference: xr.DataArray, historical: xr.DataArray, scenario: xr.DataArray, kind: str) -> xr.DataArray:
    import xsdba

    group = xsdba.Grouper("time.dayofyear", window=31)
    mapping = xsdba.QuantileDeltaMapping.train(reference, historical, nquantiles=50, group=group, kind=kind)
    return mapping.adjust(scenario)


def dates(first: int) -> xr.CFTimeIndex:
    return xr.date_range(f"{first}-01-01", periods=STEPS, calendar="noleap", use_cftime=True)


def write_inputs(side: int) -> None:
    cycle = (280 - 10 * np.cos(np.arange(STEPS) / 365 * 2 * np.pi)).astype("f4")[:, None, None]
    for seed, (name, (first, bias, spread)) in enumerate(RUNS.items()):
        values = np.random.default_rng(seed).standard_normal((STEPS, side, side), "f4")
        values *= spread
        values += cycle + bias
        places = {
            "lat": ("lat", 40 + np.arange(side) / 4, {"units": "degrees_north"}),
            "lon": ("lon", np.arange(side) / 4, {"units": "degrees_east"}),
        }
        tas = ("time", "lat", "lon"), values, {"units": "K"}
        xr.Dataset({"tas": tas}, {"time": dates(first), **places}).to_netcdf(f"{name}.nc")


def measure(label: str, *arguments: str) -> float:
    """GNU time measures it, since a child of ours starts with our own peak memory."""
    Path("out.nc").unlink(missing_ok=True)
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    command = ["time", "-f", "%U %S %M", "-o", "used", *arguments]
    subprocess.run(command, check=True, env=os.environ | threads)
    user, system, memory = map(float, Path("used").read_text().split())
    print(f"{label:32} {user + system:7.1f} CPU s {memory * 1024 / 1e6:7.0f} MB", flush=True)
    return user + system


def finer() -> None:
    """Five years of made-up showers at 0.25°, and a model at 1° that drizzles and has other weather."""
    from scipy import ndimage, special

    import climdown

    def showers(seed: int) -> xr.DataArray:
        noises = np.random.default_rng(seed).standard_normal((2, 1825, 24, 24))
        parts = (ndimage.gaussian_filter(n, (0, s, s), mode="wrap") for n, s in zip(noises, (5, 1), strict=True))
        wetness = special.ndtr(sum(part / part.std() for part in parts) / 2**0.5)
        values = 7 * special.gammaincinv(0.8, ((wetness - 0.55) / 0.45).clip(0, 1 - 1e-9))
        places = {"time": dates(1981)[:1825], "lat": 50.125 + np.arange(24) / 4, "lon": 10.125 + np.arange(24) / 4}
        return xr.DataArray(values.astype("f4"), places, name="pr", attrs={"units": "mm"})

    def blocks(rain: xr.DataArray) -> xr.DataArray:
        return rain.coarsen(lat=4, lon=4).mean()

    observed, model = showers(0)[:, 4:20, 4:20], (0.7 * blocks(showers(1)) + 0.3).assign_attrs(units="mm")
    copied = model.reindex(lat=observed.lat, lon=observed.lon, method="nearest")
    ways = {
        "observed": observed,
        "each fine cell directly": climdown.adjust(copied, reference=observed, historical=copied),
    }
    ways |= {
        name: climdown.adjust(model, reference=observed, historical=model, model=name) for name in ("spline", "dfno")
    }
    print(f"{'':24} 99th percentile of a cell, of a 1° area; areas that are partly wet")
    for name, lazy in ways.items():
        rain = lazy.compute(scheduler="synchronous")
        partly = float((blocks(rain >= 0.1) % 1 > 0).mean())
        print(f"{name:24} {np.quantile(rain, 0.99):5.1f} {np.quantile(blocks(rain), 0.99):5.1f} {partly:5.0%}")


def store() -> None:
    sys.path.insert(0, str(root := Path(__file__).resolve().parent.parent))
    from tests.steps.adjust.climates import plain_case

    answers = {}
    for form, kind in (("additive", "+"), ("multiplicative", "*")):
        runs = (
            xr.DataArray(values, {"time": dates(first)}, ("cell", "time"), attrs={"units": "m s-1"})
            for values, first in zip(plain_case(form), (1980, 1980, 2040), strict=True)
        )
        answers[form] = with_xsdba(*runs, kind).transpose("cell", "time").values[:, ::5].astype("f2")
    np.savez_compressed(root / "tests/steps/adjust/xsdba.npz", **answers)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sides", type=int, nargs="+", default=[32, 100])
    parser.add_argument("--no-xsdba", action="store_true")
    parser.add_argument("--xsdba-python", default=sys.executable, help="if xsdba has an environment of its own")
    parser.add_argument("--finer", action="store_true")
    parser.add_argument("--store", action="store_true")
    parser.add_argument("--xsdba-on", type=int, help=argparse.SUPPRESS)
    options, script = parser.parse_args(), str(Path(__file__).resolve())
    if options.store:
        store()
    elif options.finer:
        finer()
    elif options.xsdba_on:
        cells = dict.fromkeys(("lat", "lon"), slice(options.xsdba_on))
        with_xsdba(*(xr.open_dataarray(f"{name}.nc")[cells].load() for name in RUNS), "+").to_netcdf("out.nc")
    else:
        line = "adjust scenario.nc --reference reference.nc --historical historical.nc -o out.nc --threads 1 -q"
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            for side in options.sides:
                write_inputs(side)
                ours = measure(f"climdown, {side} x {side}", sys.executable, "-m", "climdown", *line.split())
                if side == options.sides[0] and not options.no_xsdba:
                    theirs = measure(f"xsdba, {side} x {side}", options.xsdba_python, script, "--xsdba-on", str(side))
                    start = measure("xsdba, one cell", options.xsdba_python, script, "--xsdba-on", "1")
                    print(f"{theirs / ours:.0f} times faster, or {(theirs - start) / ours:.0f} without xsdba's start")


if __name__ == "__main__":
    main()
