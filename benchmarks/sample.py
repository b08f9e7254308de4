"""Time `climdown sample` beside `cdo remapbil` to the same 100 sites, in CPU seconds on one thread, with peak memory.

    python benchmarks/sample.py [--years 10] [--repeats 3] [--only plain|compressed|rain|long]

The input is daily and global at 1°, a year to a file, stored map by map: plain, and compressed as CMIP's files are.
Temperature is made up from the default terrain and smooth noise. Each figure is the least of a whole process, from
file to file. Rain has a tenth of the years. The long run has ten times the years, and needs 1 GB of disk for each ten.
"""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import netCDF4
import numpy as np
from scipy import ndimage

from climdown.grids.grid import Axis, Geographic, Grid
from climdown.terrain.fields import Terrain

SITES, DAYS = 100, 365
LAT, LON = np.arange(-89.5, 90), np.arange(0.5, 360)
GRID = Grid(Axis.of_centres("lat", "lat", LAT), Axis.of_centres("lon", "lon", LON), Geographic(), True, True)
ATTRIBUTES = {
    "tas": {"units": "K", "standard_name": "air_temperature"},
    "pr": {"units": "mm day-1", "standard_name": "lwe_precipitation_rate"},
}


def write_sites() -> None:
    """On land, up to 500 m off the model's ground."""
    rng, terrain = np.random.default_rng(0), Terrain()
    rows, columns = np.nonzero((terrain.land_on(GRID) > 0.9) & (np.abs(LAT) < 70)[:, None])
    chosen = rng.choice(len(rows), SITES, replace=False)
    lat, lon = (
        centres[cells[chosen]] + rng.uniform(-0.5, 0.5, SITES) for centres, cells in ((LAT, rows), (LON, columns))
    )
    height = terrain.metres_on(GRID)[rows[chosen], columns[chosen]] + rng.uniform(0, 500, SITES)
    lines = (f"{number},{y},{x},{z:.0f}\n" for number, (y, x, z) in enumerate(zip(lat, lon, height, strict=True)))
    Path("sites.csv").write_text("id,lat,lon,elevation\n" + "".join(lines))
    x, y = (" ".join(map(str, own)) for own in (lon, lat))
    Path("sites.txt").write_text(f"gridtype=unstructured\ngridsize={SITES}\nxvals={x}\nyvals={y}\n")


def write_years(name: str, years: int, compressed: bool) -> list[str]:
    noise = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal((DAYS, *GRID.shape), "f4"), (0, 2, 2))
    climate = 250 + 50 * np.cos(np.deg2rad(LAT))[:, None] - 0.006 * Terrain().metres_on(GRID)
    with netCDF4.Dataset("0000.nc", "w") as file:
        axes = {"time": None, "lat": LAT, "lon": LON}
        for (dim, values), units in zip(
            axes.items(), ("days since 2001-01-01", "degrees_north", "degrees_east"), strict=True
        ):
            file.createDimension(dim, None if values is None else len(values))
            file.createVariable(dim, "f8", dim).units = units
        file["lat"][:], file["lon"][:], file["time"].calendar = LAT, LON, "noleap"
        storage = {"zlib": compressed, "complevel": 1, "chunksizes": (1, *GRID.shape), "fill_value": 1e20}
        file.createVariable(name, "f4", tuple(axes), **storage).setncatts(ATTRIBUTES[name])
        file[name][:DAYS] = climate + 20 * noise if name == "tas" else (50 * noise).clip(0)
    names = [f"{year:04}.nc" for year in range(years)]
    for year, own in enumerate(names):
        with netCDF4.Dataset(shutil.copy(names[0], own) if year else own, "a") as file:
            file["time"][:] = DAYS * year + np.arange(DAYS) + 0.5
    return names


def measure(label: str, command: list[str], repeats: int, yardstick: float | None = None) -> float:
    """GNU time measures it, since a child of ours starts with our own peak memory."""
    threads, runs = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"), []
    for _ in range(repeats):
        Path("out.nc").unlink(missing_ok=True)
        subprocess.run(["time", "-f", "%U %S %M", "-o", "used", *command], check=True, env=os.environ | threads)
        user, system, memory = map(float, Path("used").read_text().split())
        runs.append((user + system, memory * 1024 / 1e6))
    seconds, memory = min(runs)
    ratio = f"{seconds / yardstick:6.1f} x cdo" if yardstick else ""
    print(f"{label:44} {seconds:7.1f} CPU s {memory:6.0f} MB {ratio}", flush=True)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--years", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=("plain", "compressed", "rain", "long"))
    options = parser.parse_args()
    cases = {
        "plain": ("tas", options.years, False, ["dfno"]),
        "compressed": ("tas", options.years, True, ["dfno"]),
        "rain": ("pr", max(options.years // 10, 1), True, ["spline", "dfno"]),
        "long": ("tas", 10 * options.years, False, ["dfno"]),
    }
    for case in options.only or cases:
        name, years, compressed, models = cases[case]
        repeats = 1 if case in ("rain", "long") else options.repeats
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            write_sites()
            files, label = (
                write_years(name, years, compressed),
                f"{years} years of {name}, {'compressed' if compressed else 'plain'}",
            )
            joined = ["-mergetime", *files]
            cdo = measure(f"{label}: cdo", ["cdo", "-s", "remapbil,sites.txt", *joined, "out.nc"], repeats)
            for model in models:
                ours = [
                    "sample",
                    *files,
                    "--points",
                    "sites.csv",
                    "--model",
                    model,
                    "--threads",
                    "1",
                    "-q",
                    "-o",
                    "out.nc",
                ]
                measure(f"{label}: {model}", [sys.executable, "-m", "climdown", *ours], repeats, cdo)


if __name__ == "__main__":
    main()
