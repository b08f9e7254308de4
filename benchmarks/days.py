"""Draw three days of hours made from daily values, beside the real hours that those came from.

    python benchmarks/days.py ERA5_HOURLY.nc LATITUDE LONGITUDE FIRST_DAY docs/days.png

The file has ERA5's t2m, d2m, u10, v10, ssrd, msdwlwrf and tp, from a midnight on.
"""

import sys

import numpy as np
import xarray as xr
from matplotlib.dates import DateFormatter, DayLocator
from matplotlib.figure import Figure

import climdown
from climdown.physics.air import saturation_vapour_pressure

TITLES = {
    "tas": "Temperature",
    "hurs": "Relative humidity",
    "sfcWind": "Wind speed",
    "rsds": "Sunshine",
    "rlds": "Downward long-wave",
    "pr": "Rain",
}


def real_hours(era5: xr.Dataset) -> xr.Dataset:
    """Under CMIP's names, stamped at the start of each hour."""
    summed = era5[["ssrd", "msdwlwrf", "tp"]].shift(time=-1).clip(0)
    variables = {
        "tas": (era5.t2m - 273.15, "degC"),
        "hurs": (100 * saturation_vapour_pressure(era5.d2m) / saturation_vapour_pressure(era5.t2m), "%"),
        "sfcWind": (np.hypot(era5.u10, era5.v10), "m s-1"),
        "rsds": (summed.ssrd / 3600, "W m-2"),
        "rlds": (summed.msdwlwrf, "W m-2"),
        "pr": (summed.tp * 1000, "mm h-1"),
    }
    return xr.Dataset(
        {name: (v.dims, v.values, {"units": units}) for name, (v, units) in variables.items()}, era5.coords
    )


def main(path: str, lat: str, lon: str, first: str, output: str) -> None:
    truth = real_hours(xr.load_dataset(path))
    days = truth.resample(time="1D")
    daily = days.mean(keep_attrs=True).assign(
        tasmin=days.min(keep_attrs=True).tas, tasmax=days.max(keep_attrs=True).tas
    )
    ours = climdown.interpolate(daily, "1h")
    ours["members"] = climdown.interpolate(daily, "1h", members=2).pr
    shown = slice(first, str(np.datetime64(first) + 2))
    truth, ours, daily = (
        ds.sel(latitude=float(lat), longitude=float(lon), method="nearest").sel(time=shown).compute()
        for ds in (truth, ours, daily)
    )
    figure = Figure((12, 5), layout="constrained")
    for axis, (name, title) in zip(figure.subplots(2, 3, sharex=True).flat, TITLES.items(), strict=True):
        axis.plot(truth.time, daily[name].values.repeat(24), "0.7", drawstyle="steps-post", label="daily mean")
        axis.plot(truth.time, truth[name], "k", label="real hours")
        axis.plot(truth.time, ours[name], "C3", linewidth=2, label="climdown")
        axis.set(title=f"{title} ({truth[name].units})")
        axis.xaxis.set(major_locator=DayLocator(), major_formatter=DateFormatter("%d %b"))
    axis.plot(truth.time, ours.members, "C0", linewidth=1, label=["two members", None])
    axis.legend(frameon=False)
    figure.savefig(output, dpi=85)


if __name__ == "__main__":
    main(*sys.argv[1:])
