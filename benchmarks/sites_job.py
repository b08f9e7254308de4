"""Time one job, the same ten sites, on a small grid and on one with ten times the cells, in CPU seconds on one thread.

    python benchmarks/sites_job.py [--years 5] [--finer] [--model spline] [--compress]

The job is `adjust`, `sample` and `interpolate` to hours, from made-up daily extremes of temperature and rain at 0.25°,
stored one step after another. With `--finer` the model has 1° cells. Each figure is of a whole process.
"""

from __future__ import annotations

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

GRIDS = {"small": (60, 80), "large": (160, 300)}
RUNS = {"reference": (1991, 0), "historical": (1991, 2), "scenario": (2071, 5)}  # first year, bias
JOB = """input = "scenario.nc"
output = "sites.nc"
[adjust]
reference = "reference.nc"
historical = "historical.nc"
model = "{model}"
[sample]
points = "sites.csv"
model = "{model}"
[interpolate]
step = "1h"
"""


def write_run(name: str, years: int, shape: tuple[int, int], coarser: int, compress: bool) -> None:
    """On a grid that is centred on 50°N 10°E."""
    (first, bias), steps, step = RUNS[name], 365 * years, 0.25 * coarser
    random, sizes = np.random.default_rng(bias), [size // coarser for size in shape]
    lat, lon = (middle + step * (np.arange(n) + 0.5 - n / 2) for middle, n in zip((50, 10), sizes, strict=True))
    noise = random.standard_normal((steps, *sizes), "f4")
    days = 283 + bias - 10 * np.cos(np.arange(steps) / 365 * 2 * np.pi) + random.normal(0, 3, steps)
    tas = days.astype("f4")[:, None, None] + 0.3 * noise
    values = {"tasmin": (tas - 4, "K"), "tasmax": (tas + 5, "K"), "pr": (5 * noise.clip(0) ** 2, "mm day-1")}
    time = xr.date_range(f"{first}-01-01T12", periods=steps, calendar="noleap", use_cftime=True)
    xr.Dataset(
        {n: (("time", "lat", "lon"), own, {"units": units}) for n, (own, units) in values.items()},
        {"time": time, "lat": ("lat", lat, {"units": "degrees_north"}), "lon": ("lon", lon, {"units": "degrees_east"})},
    ).to_netcdf(
        f"{name}.nc",
        encoding={n: {"zlib": True, "complevel": 1, "chunksizes": (1, *sizes)} for n in values if compress},
    )


def cpu_seconds() -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    line = "-m climdown run job.toml --threads 1 --overwrite -q"
    subprocess.run([sys.executable, *line.split()], check=True, stderr=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--years", type=int, default=5)
    parser.add_argument("--finer", action="store_true", help="the reference is four times finer than the model")
    parser.add_argument("--model", default="dfno", help="of adjust and sample")
    parser.add_argument("--compress", action="store_true", help="store the inputs as compressed maps")
    options, seconds = parser.parse_args(), []
    sites = np.random.default_rng(0).uniform((44, 1), (56, 19), (10, 2))
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        Path("job.toml").write_text(JOB.format(model=options.model))
        Path("sites.csv").write_text("id,lat,lon\n" + "".join(f"s{i},{a},{b}\n" for i, (a, b) in enumerate(sites)))
        for shape in GRIDS.values():
            for name in RUNS:
                coarser = 4 if options.finer and name != "reference" else 1
                write_run(name, options.years, shape, coarser, options.compress)
            seconds.append(cpu_seconds())
            print(f"{shape[0]} x {shape[1]} cells {seconds[-1]:7.1f} CPU s", flush=True)
    print(f"ten times the cells take {seconds[1] / seconds[0]:.2f} times as long")


if __name__ == "__main__":
    main()
