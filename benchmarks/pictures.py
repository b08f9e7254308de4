"""Draw the pictures of the docs from real data. The hourly series is one that the models were not trained on.

python benchmarks/pictures.py space ERA5_T2M.nc ROCKIES_DEM.nc docs/downscale.png
python benchmarks/pictures.py time HOURLY.nc docs/interpolate.png
"""

import sys

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import climdown


def rmse(guess: xr.DataArray, truth: xr.DataArray) -> float:
    return float(np.sqrt(np.mean((guess.values - truth.values) ** 2)))


def in_space(path: str, dem_path: str) -> Figure:
    """ERA5 as the Climate Data Store gives it, and a 30" DEM of southern Colorado."""
    era5 = xr.load_dataset(path).t2m.squeeze(drop=True).rename(latitude="lat", longitude="lon")
    era5 = era5.assign_coords(lon=era5.lon.copy(data=(era5.lon + 180) % 360 - 180)).sortby(["lat", "lon"])
    era5 = era5.sel(lat=slice(30, 45), lon=slice(-115, -97))
    dem = xr.load_dataset(dem_path)
    shown = dem.sel(lat=slice(37.125, 39.625), lon=slice(-107.875, -104.625))
    panels = {
        "ERA5, 0.25°": era5.sel(lat=slice(37.2, 39.6), lon=slice(-107.8, -104.7)),
        "bilinear, 1 km": era5.interp(lat=shown.lat, lon=shown.lon),
        "climdown --true-height, 1 km": climdown.downscale(era5, like=shown, static=dem, true_height=True).compute(),
    }
    low, high = np.quantile(list(panels.values())[-1] - 273.15, [0.002, 0.998])
    figure = Figure((12, 4), layout="constrained")
    axes = figure.subplots(1, 3)
    for axis, (title, field) in zip(axes, panels.items(), strict=True):
        image = axis.pcolormesh(field.lon, field.lat, field - 273.15, cmap="RdYlBu_r", vmin=low, vmax=high)
        axis.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="2 m temperature (°C)", pad=0.01)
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
    kind, *inputs, output = sys.argv[1:]
    {"space": in_space, "time": in_time}[kind](*inputs).savefig(output, dpi=110)
