"""Draw the pictures of docs/tasks.md from the outputs of its second and third job. `climdown plot` draws the first.

python benchmarks/tasks.py sites hourly.csv docs/task-sites.png
python benchmarks/tasks.py rain rain.nc docs/task-rain.png
"""

import sys

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure


def sites(path: str) -> Figure:
    """The wettest week of the first summer, at the first site."""
    table = pd.read_csv(path, parse_dates=["time"], nrows=24 * 365).set_index("time")
    summer = table[table.index.month.isin([6, 7, 8])]
    end = summer.pr.rolling(24 * 3).sum().idxmax().ceil("D") + pd.Timedelta(days=2)
    week = table[end - pd.Timedelta(days=7) : end]
    rows = {"°C": week.tas - 273.15, "humidity, %": week.hurs, "sun, W m-2": week.rsds, "rain, mm/h": week.pr * 3600}
    figure = Figure((10, 5), layout="constrained")
    for axis, (label, series) in zip(figure.subplots(4, sharex=True), rows.items(), strict=True):
        axis.plot(series, drawstyle="steps-post")
        axis.set(ylabel=label, xlim=week.index[[0, -1]])
    figure.suptitle(week.id.iloc[0])
    return figure


def rain(path: str) -> Figure:
    """Four hours within one step of the forecast."""
    hours = xr.load_dataset(path).tp[13:24:3] * 1000
    hours = hours.sel(longitude=slice(-12, 4))
    figure = Figure((12, 3.4), layout="constrained")
    axes = figure.subplots(1, 4)
    for axis, field in zip(axes, hours, strict=True):
        image = axis.pcolormesh(field.longitude, field.latitude, field, cmap="YlGnBu", vmin=0, vmax=3)
        axis.set(title=str(field[hours.dims[0]].dt.strftime("%d %B, %H UTC").item()), xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="rain in the hour (mm)", pad=0.01, extend="max")
    return figure


if __name__ == "__main__":
    kind, source, output = sys.argv[1:]
    {"sites": sites, "rain": rain}[kind](source).savefig(output, dpi=100)
