"""Time climdown beside CDO and xarray-regrid, with peak memory and the error of each against real data.

    python benchmarks/speed.py GLOBAL_QUARTER_DEGREE.nc HOURLY.nc [--repeats 3] [--only NAME...]

The first file is one global 0.25° field, such as ERA5's 2 m temperature. Its 1° block means, with a moving wave
added after the first step, make the 240 steps that are timed; the first step's error is against the field itself.
The second file is an hourly series, on which the methods in time are scored. All write uncompressed NetCDF-4.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

STEPS = 240
CLIMDOWN = f"{sys.executable} -m climdown"
CDO = "cdo -s -P 2 -f nc4"
REGRID = """
import sys, xarray as xr, xarray_regrid
coarse = xr.open_dataset(sys.argv[1], chunks={"time": 8})
coarse.regrid.linear(xr.open_dataset("truth.nc")[["lat", "lon"]]).astype("f4").to_netcdf(sys.argv[2])
"""
SPACE = {
    "cdo remapbic": f"{CDO} remapbic,truth.nc {{}} out.nc",
    "cdo remapbil": f"{CDO} remapbil,truth.nc {{}} out.nc",
    "cdo remapcon": f"{CDO} remapcon,truth.nc {{}} out.nc",
    "xarray-regrid linear": f"{sys.executable} regrid.py {{}} out.nc",
    "downscale --model spline": f"{CLIMDOWN} downscale {{}} --factor 4 --model spline --threads 2 -q -o out.nc",
    "downscale": f"{CLIMDOWN} downscale {{}} --factor 4 --threads 2 -q -o out.nc",
}
# Temperature has smaller layers than all else. Without its name and units, the same field takes the general ones.
UNNAMED = {"downscale, another variable": SPACE["downscale"].format("unnamed.nc")}
TIME = {
    "cdo inttime": f"{CDO} inttime,2024-01-01,00:00:00,1hour {{}} out.nc",
    "interpolate": f"{CLIMDOWN} interpolate {{}} --step 1h --threads 2 -q -o out.nc",
}
STARTING = {"import torch": f"{sys.executable} torch_only.py", "climdown --help": f"{CLIMDOWN} --help"}
LARGE = {
    "downscale, 2400 steps": SPACE["downscale"].format("long.nc"),
    "downscale 0.25° at 16x": f"{CLIMDOWN} downscale truth.nc --factor 16 --threads 2 -q -o out.nc",
    "downscale 0.25° at 5x, 32 steps": f"{CLIMDOWN} downscale wide.nc --factor 5 --threads 2 -q -o out.nc",
}


def measure(command: str) -> tuple[float, float]:
    """Seconds, and peak resident memory in MB. GNU time measures it, since a child of ours starts with our own."""
    Path("out.nc").unlink(missing_ok=True)
    os.sync()
    began = time.perf_counter()
    subprocess.run(["time", "-f", "%M", "-o", "memory", *command.split()], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began, int(Path("memory").read_text()) * 1024 / 1e6


def first_field(path: Path) -> xr.DataArray:
    field = next(v for v in xr.load_dataset(path).data_vars.values() if v.ndim >= 2).squeeze(drop=True)
    field = field.rename(dict(zip(field.dims, ("time", "lat", "lon")[-field.ndim :], strict=True))).reset_coords(
        drop=True
    )
    field.attrs = {"units": field.attrs.get("units", "1")}
    field.lat.attrs, field.lon.attrs = {"units": "degrees_north"}, {"units": "degrees_east"}
    return field.drop_encoding().astype("f4")


def write_series(truth: xr.DataArray, steps: int, name: str) -> None:
    area = np.cos(np.deg2rad(truth.lat))
    coarse = (truth * area).coarsen(lat=4, lon=4).mean() / area.coarsen(lat=4).mean().values[:, None]
    step = xr.DataArray(np.arange(steps), {"time": xr.date_range("2024-01-01", periods=steps, freq="6h")})
    wave = np.sin(np.deg2rad(8 * coarse.lon) - step / 2) * np.sin(np.deg2rad(6 * coarse.lat)) * (step > 0)
    series = (wave.astype("f4") * np.float32(truth.std() / 10) + coarse.astype("f4")).transpose("time", "lat", "lon")
    series.assign_coords(
        lat=coarse.lat.assign_attrs(truth.lat.attrs), lon=coarse.lon.assign_attrs(truth.lon.attrs)
    ).assign_attrs(truth.attrs).to_dataset(name=truth.name).to_netcdf(name)


def error(truth: xr.DataArray, steps: int | slice) -> float:
    """RMSE of out.nc by area; in space, short of the poles, where bilinear and bicubic have no neighbours."""
    with xr.open_dataset("out.nc") as output:
        difference = output[truth.name][steps].values - truth
    area = np.cos(np.deg2rad(truth.lat)) * (abs(truth.lat) < 88)
    return float((difference**2).weighted(area).mean() ** 0.5)


def share_of_peak() -> str:
    """On one thread: the layers' arithmetic on one 1° field, FFTs not counted, against a large matrix product."""
    import torch
    from torch.utils.flop_counter import FlopCounterMode

    from climdown.engine.workers import tune_process
    from climdown.io.checkpoints import find_checkpoint
    from climdown.io.networks import load_network

    tune_process(1)
    network, matrix = load_network(find_checkpoint("dfno"), torch.device("cpu")), torch.randn(1536, 1536)
    channels = torch.randn(1, network.stem.in_channels, 180, 388).contiguous(memory_format=torch.channels_last)
    family, rates = torch.zeros(1, dtype=torch.long), []
    layers = (partial(part.layers, channels, family) for part in (network, network.specialists["temperature"]))
    for work in (lambda: matrix @ matrix, *layers):
        with torch.no_grad():
            with FlopCounterMode(display=False) as counter:
                work()
            seconds = []
            for _ in range(15):
                began = time.perf_counter()
                work()
                seconds.append(time.perf_counter() - began)
        rates.append(counter.get_total_flops() / statistics.median(seconds) / 1e9)
    names = "matrix product", "general layers", "temperature's layers"
    return ", ".join(f"{n} {rate:.0f} GFLOPS ({rate / rates[0]:.0%})" for n, rate in zip(names, rates, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("field", type=Path)
    parser.add_argument("hourly", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--large-repeats", type=int, default=3, help="for the three runs that write 1 to 10 GB")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="rows to run beside cdo remapbic")
    options = parser.parse_args()
    truth, hourly = first_field(options.field)[:720], first_field(options.hourly)
    hourly = hourly[: (len(hourly) - 1) // 6 * 6 + 1]
    commands = {name: c.format("coarse.nc") for name, c in (SPACE | UNNAMED | TIME | STARTING | LARGE).items()}
    commands = {name: c for name, c in commands.items() if not options.only or name in ("cdo remapbic", *options.only)}

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("regrid.py").write_text(REGRID)
        Path("torch_only.py").write_text("import torch")
        truth.to_netcdf("truth.nc")
        hourly[::6].to_netcdf("sixhourly.nc")
        write_series(truth, STEPS, "coarse.nc")
        write_series(truth.rename("field").assign_attrs(units="1"), STEPS, "unnamed.nc")
        truth.expand_dims(time=xr.date_range("2024-01-01", periods=32, freq="6h")).to_netcdf("wide.nc")
        if "downscale, 2400 steps" in commands:
            write_series(truth, 10 * STEPS, "long.nc")
        runs: dict[str, list[tuple[float, float]]] = {name: [] for name in commands}
        errors = {}
        for repeat in range(options.repeats):  # in turn, so that a slow spell of the machine hits all alike
            for name, command in commands.items():
                if name not in LARGE or repeat < options.large_repeats:
                    runs[name].append(measure(command))
                if name in SPACE and not repeat:
                    errors[name] = error(truth, 0)
                if name in TIME and not repeat:
                    start = np.datetime_as_string(hourly.time.values[0], "s").replace("T", ",")
                    measure(TIME[name].replace("2024-01-01,00:00:00", start).format("sixhourly.nc"))
                    errors[name] = error(hourly, slice(None))

    medians = {name: np.median(results, 0) for name, results in runs.items() if results}
    print(f"| command | seconds | of remapbic | peak MB | RMSE ({truth.units}) |\n|---|--:|--:|--:|--:|")
    for name, (seconds, memory) in medians.items():
        rmse = f"{errors[name]:.3f}" if name in errors else ""
        print(f"| {name} | {seconds:.1f} | {seconds / medians['cdo remapbic'][0]:.2f} | {memory:.0f} | {rmse} |")
    print(share_of_peak())


if __name__ == "__main__":
    main()
