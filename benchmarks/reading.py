"""Time two inputs that could cost far more than their size: chunks along time, and many variables.

    python benchmarks/reading.py [--steps 3000] [--side 120]

Each figure is a whole process of `climdown downscale --factor 2 --model spline` on one thread, in CPU seconds, with its
peak memory. The plain method keeps the work small, so that the cost of reading shows in full.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

FORMS = "plain.nc", "chunked.nc", "chunked.zarr"
COUNTS = 100, 1000


def write_inputs(steps: int, side: int) -> None:
    import numpy as np
    import xarray as xr

    def dataset(shape: tuple[int, int, int], names: list[str]) -> xr.Dataset:
        rng, dims = np.random.default_rng(0), ("time", "lat", "lon")
        fields = {n: (dims, (280 + rng.standard_normal(shape, "f4")).round(2), {"units": "K"}) for n in names}
        time = "time", 6.0 * np.arange(shape[0]), {"units": "hours since 2000-01-01"}
        return xr.Dataset(fields, {"time": time, "lat": np.arange(shape[1]) / 4, "lon": np.arange(shape[2]) / 4})

    long, chunks = dataset((steps, side, side), ["tas"]), (steps, 10, 10)
    long.to_netcdf(FORMS[0])
    long.to_netcdf(FORMS[1], encoding={"tas": {"zlib": True, "complevel": 1, "chunksizes": chunks}})
    long.to_zarr(FORMS[2], zarr_format=2, encoding={"tas": {"chunks": chunks}})
    for count in COUNTS:
        dataset((3, 12, 16), [f"x{number}" for number in range(count)]).to_netcdf(f"{count}-variables.nc")


def cost(name: str) -> tuple[float, float]:
    """CPU seconds and peak megabytes."""
    options = "--factor 2 --model spline --threads 1 --quiet --overwrite -o out.nc".split()  # noqa: SIM905
    process = subprocess.Popen([sys.executable, "-m", "climdown", "downscale", name, *options])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"climdown failed on {name}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--side", type=int, default=120)
    options, start = parser.parse_args(), Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        # In a process of its own, since a child's peak memory starts from its parent's.
        writer = multiprocessing.Process(target=write_inputs, args=(options.steps, options.side))
        writer.start()
        writer.join()
        for names in (FORMS, [f"{count}-variables.nc" for count in COUNTS]):
            costs = [cost(name) for name in names]
            for name, (seconds, memory) in zip(names, costs, strict=True):
                print(f"{name:18} {seconds:6.1f} s {seconds / costs[0][0]:5.2f} x {memory:6.0f} MB", flush=True)
        os.chdir(start)


if __name__ == "__main__":
    main()
