"""Draw the two pictures of the docs from real data that the models were not trained on.

python benchmarks/pictures.py GLOBAL_T2M.nc HOURLY.nc docs/
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import climdown


def rmse(guess: xr.DataArray, truth: xr.DataArray) -> float:
    return float(np.sqrt(np.mean((guess.values - truth.values) ** 2)))


def in_space(path: str) -> Figure:
    truth = xr.load_dataset(path).t2m[0].sel(lat=slice(46, 22.1), lon=slice(66, 97.9))
    coarse = truth.coarsen(lat=4, lon=4).mean()
    refined = {
        name: climdown.downscale(coarse, 4, model=model)
        for name, model in (("bicubic", "bicubic"), ("climdown", "dfno"))
    }
    panels = {
        "input, 1°": coarse,
        **{f"{name}, RMSE {rmse(f, truth):.2f} K": f for name, f in refined.items()},
        "truth, 0.25°": truth,
    }
    figure = Figure((12, 2.7), layout="constrained")
    axes = figure.subplots(1, 4)
    for axis, (title, field) in zip(axes, panels.items(), strict=True):
        image = axis.pcolormesh(
            field.lon, field.lat, field, cmap="RdYlBu_r", vmin=truth.quantile(0.01), vmax=truth.quantile(0.99)
        )
        axis.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="2 m temperature (K)", pad=0.01)
    return figure


def in_time(path: str) -> Figure:
    truth = xr.load_dataset(path).t2m
    given = truth[::6]
    rows = {
        "linear": climdown.interpolate(given, "1h", model="linear"),
        "climdown": climdown.interpolate(given, "1h"),
        "truth": truth,
    }
    steps = slice(12, 19)
    figure = Figure((12, 4.6), layout="constrained")
    axes = figure.subplots(3, 7)
    for row, (name, series) in zip(axes, rows.items(), strict=True):
        for column, (axis, field, exact) in enumerate(zip(row, series[steps].compute(), truth[steps], strict=True)):
            image = axis.pcolormesh(
                field.lon,
                field.lat,
                field,
                cmap="RdYlBu_r",
                vmin=truth[steps].quantile(0.01),
                vmax=truth[steps].quantile(0.99),
            )
            note = (
                f"{field.time.dt.hour:02d} UTC"
                if name == "truth"
                else f"RMSE {rmse(field, exact):.2f} K"
                if column % 6
                else "given"
            )
            axis.set(xticks=[], yticks=[], xlabel=note, ylabel="" if column else name)
    figure.colorbar(image, ax=axes, label="2 m temperature (K)", pad=0.01)
    return figure


if __name__ == "__main__":
    in_space(sys.argv[1]).savefig(Path(sys.argv[3]) / "downscale.png", dpi=110)
    in_time(sys.argv[2]).savefig(Path(sys.argv[3]) / "interpolate.png", dpi=110)
