"""Small datasets made from formulas, and plain reference sums to hold climdown against."""

import numpy as np
import xarray as xr
from scipy import ndimage

LAT = {"units": "degrees_north", "standard_name": "latitude"}
LON = {"units": "degrees_east", "standard_name": "longitude"}
KELVIN = {"units": "K", "standard_name": "air_temperature", "long_name": "air temperature"}
RAIN = {"units": "kg m-2", "standard_name": "precipitation_amount"}


def weather(shape, seed=0, smooth=1.5):
    """Random, smooth over a few cells, periodic, with unit spread."""
    noise = np.random.default_rng(seed).standard_normal(shape)
    field = ndimage.gaussian_filter(noise, (0,) * (len(shape) - 2) + (smooth, smooth), mode="wrap")
    return (field / field.std()).astype("f4")


def hours(values, start="2020-06-01"):
    return np.datetime64(start, "ns") + (np.asarray(values) * 3600).astype("m8[s]")


def dataset(lat=None, lon=None, time=(0, 6), **variables):
    """Each variable is (values, attributes). With none, a temperature over the Alps."""
    variables = variables or {
        "tas": (
            280 + 3 * weather((len(time), 12 if lat is None else len(lat), 16 if lon is None else len(lon))),
            KELVIN,
        )
    }
    rows, columns = next(iter(variables.values()))[0].shape[-2:]
    lat = 42.25 + 0.5 * np.arange(rows) if lat is None else np.asarray(lat)
    lon = 5.25 + 0.5 * np.arange(columns) if lon is None else np.asarray(lon)
    ds = xr.Dataset(
        {name: (("time", "lat", "lon")[-values.ndim :], values, attrs) for name, (values, attrs) in variables.items()},
        {"lat": ("lat", lat, LAT), "lon": ("lon", lon, LON)},
    )
    if "time" in ds.dims:
        ds["time"] = "time", hours(time), {"standard_name": "time"}
        ds.time.encoding = {"units": "hours since 2020-01-01", "dtype": "f8"}
    return ds


def with_time_bounds(ds, length):
    """Each stamp ends an interval of `length` hours."""
    ds["time_bnds"] = ("time", "bnds"), np.stack([ds.time.values - np.timedelta64(length, "h"), ds.time.values], 1)
    ds.time.attrs["bounds"] = "time_bnds"
    return ds


def overlap_means(fine, name, lat_edges, lon_edges):
    """Means over the cells between those edges, from the bounds that the file states and nothing else."""

    def overlaps(bounds, edges):
        cells = np.sort(np.stack([edges[:-1], edges[1:]], 1))
        bounds = np.sort(bounds)
        return (np.minimum(cells[:, 1, None], bounds[:, 1]) - np.maximum(cells[:, 0, None], bounds[:, 0])).clip(0)

    down = overlaps(np.sin(np.deg2rad(fine.lat_bnds.values)), np.sin(np.deg2rad(np.clip(lat_edges, -90, 90))))
    along = sum(overlaps(fine.lon_bnds.values + turn, np.asarray(lon_edges)) for turn in (-360, 0, 360))
    down, along = (np.where(w > 1e-6 * w.max(1, keepdims=True), w, 0) for w in (down, along))
    values = fine[name].transpose(..., "lat", "lon").values.astype("f8")
    with np.errstate(invalid="ignore"):
        return (down @ np.nan_to_num(values) @ along.T) / (down @ np.isfinite(values) @ along.T)


def edges(centres):
    centres = np.asarray(centres, "f8")
    inner = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - inner[0], inner, 2 * centres[-1] - inner[-1]]


def means_on(coarse, fine, name):
    return overlap_means(fine, name, edges(coarse.lat), edges(coarse.lon))


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values, "f8")))))


def rotated(rows=14, columns=18, step=0.44):
    """A temperature on a CORDEX-like rotated grid over central Europe."""
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    }
    return xr.Dataset(
        {
            "tas": (("rlat", "rlon"), 280 + weather((rows, columns)), KELVIN | {"grid_mapping": "pole"}),
            "pole": ((), 0, pole),
        },
        {
            "rlat": ("rlat", -5.5 + step * np.arange(rows), {"standard_name": "grid_latitude", "units": "degrees"}),
            "rlon": ("rlon", -7.0 + step * np.arange(columns), {"standard_name": "grid_longitude", "units": "degrees"}),
        },
    )
