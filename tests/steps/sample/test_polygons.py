import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from pyogrio import raw

import climdown
from climdown.grids.grid import EARTH_RADIUS
from tests.samples import KELVIN, RAIN, dataset, rotated, weather

OROGRAPHY = {"units": "m", "standard_name": "surface_altitude"}
AREA = {"units": "m2", "standard_name": "cell_area"}


def geojson(**shapes):
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": shapely.geometry.mapping(shape)}
        for name, shape in shapes.items()
    ]
    Path("areas.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return "areas.geojson"


def means(cli, ds, polygons, options="--model spline"):
    ds.to_netcdf("in.nc")
    cli.last = cli(f"sample in.nc --polygons {polygons} {options}")
    return pd.read_csv(io.StringIO(cli.last.out), dtype={"id": str}, index_col="id")


def box_area(west, south, east, north):
    return EARTH_RADIUS**2 * np.deg2rad(east - west) * (np.sin(np.deg2rad(north)) - np.sin(np.deg2rad(south)))


def globe():
    lat, lon = np.arange(-85.0, 90, 10), np.arange(5.0, 360, 10)
    areas = box_area(0, lat - 5, 10, lat + 5)[:, None].repeat(36, 1)
    return dataset(lat, lon, areacella=(areas, AREA), pr=(np.exp(weather((18, 36))), RAIN))


@pytest.mark.parametrize("model", ["spline", "dfno"])
def test_whole_cells_give_their_mean_by_true_area(cli, model):
    ds = globe()
    out = means(cli, ds, geojson(north=shapely.box(20, 30, 60, 80)), f"--model {model}")
    cells = ds.sel(lat=slice(30, 80), lon=slice(20, 60))
    assert out.pr["north"] == pytest.approx(float(cells.pr.weighted(cells.areacella).mean()), rel=1e-5)


def test_totals_are_summed_by_exact_overlap_with_holes_parts_poles_and_the_date_line(cli):
    across = shapely.Polygon([(172, 3), (-171, 3), (-171, 44), (172, 44)])
    halves = shapely.MultiPolygon([shapely.box(172, 3, 180, 44), shapely.box(-180, 3, -171, 44)])
    shapes = {
        "holed": (
            shapely.box(-13, 41, 27, 68) - shapely.box(1, 45, 4, 57),
            box_area(0, 41, 40, 68) - box_area(1, 45, 4, 57),
        ),
        "across": (across, box_area(172, 3, 189, 44)),
        "halves": (halves, box_area(172, 3, 189, 44)),
        "cap": (shapely.Polygon([(x, -72) for x in range(-170, 180, 20)]), box_area(0, -90, 360, -72)),
        "world": (shapely.box(-180, -90, 180, 90), box_area(0, -90, 360, 90)),
        "field": (shapely.box(8, 47, 8.001, 47.001), box_area(8, 47, 8.001, 47.001)),
    }
    out = means(cli, globe(), geojson(**{name: shape for name, (shape, _) in shapes.items()}))
    np.testing.assert_allclose(out.areacella, [area for _, area in shapes.values()], rtol=1e-5)
    np.testing.assert_allclose(out.pr_covered, 1, rtol=1e-5)


def test_missing_cells_are_left_out_and_the_covered_share_is_reported(cli):
    ds = dataset(pr=(np.full((12, 16), 3.0), RAIN))
    ds["pr"] = ds.pr.where(ds.lon < 8)
    out = means(
        cli,
        ds,
        geojson(coast=shapely.box(7.75, 44, 8.75, 45), rim=shapely.box(4, 44, 6, 45), far=shapely.box(50, 0, 51, 1)),
    )
    np.testing.assert_allclose(out.pr, [3, 3, np.nan])
    np.testing.assert_allclose(out.pr_covered, [0.25, 0.5, 0], atol=1e-5)
    assert "polygon far" in cli.last.err and "pr_covered" in cli.last.err


@pytest.mark.parametrize("name", ["basins.gpkg", "basins.shp"])
def test_polygons_in_a_national_grid_on_a_rotated_one(cli, name):
    square = shapely.box(4_400_000, 2_700_000, 4_500_000, 2_800_000)  # of equal area
    fields = [np.array(["007"], object)], ["code"]
    raw.write(name, shapely.to_wkb([square]), *fields, geometry_type="Polygon", crs="EPSG:3035")
    ds = rotated()
    ds["ramp"] = ds.tas.dims, np.broadcast_to(ds.rlon, ds.tas.shape), {"grid_mapping": "pole"}
    out = means(cli, ds, name, "--id code --var ramp --model spline")
    x, _ = pyproj.Transformer.from_crs(3035, pyproj.CRS.from_cf(ds.pole.attrs), always_xy=True).transform(
        4.45e6, 2.75e6
    )
    assert (out.ramp["007"], out.ramp_covered["007"]) == pytest.approx((x, 1), abs=5e-3)


def test_a_small_high_basin_has_its_own_temperature_as_in_downscale(cli):
    height = 1000 + 300 * weather((16, 16), smooth=1)
    ds = dataset(tas=(290 - 0.006 * height + 0.3 * weather((16, 16), seed=1), KELVIN), orog=(height, OROGRAPHY))
    lat, lon = 42.025 + 0.05 * np.arange(160), 5.025 + 0.05 * np.arange(160)
    peak = 800 + 2500 * np.exp(-((lat[:, None] - 46.1) ** 2 + (lon - 9.1) ** 2) / 0.2**2)
    dem = dataset(lat, lon, dem=(peak, OROGRAPHY))
    series = climdown.sample(ds, polygons=geojson(basin=shapely.box(9, 46, 9.2, 46.2)), static=dem)
    fine = climdown.downscale(ds, factor=10, static=dem, true_height=True).tas
    assert float(series.tas[0]) == pytest.approx(
        float(fine.sel(lat=slice(46, 46.2), lon=slice(9, 9.2)).mean()), abs=0.1
    )
    assert float(series.tas[0]) == pytest.approx(290 - 0.006 * peak[80:84, 80:84].mean(), abs=1)


def test_directions_and_classes_are_not_averaged_as_numbers(cli):
    turning, kinds = np.full((2, 12, 16), 350, "f4")
    turning[:, 8:], kinds[:, 8:] = 10, 7
    ds = dataset(wdir=(turning, {"units": "degree"}), landuse=(kinds, {}))
    out = means(cli, ds, geojson(a=shapely.box(8.5, 44, 10, 45)))
    assert (out.wdir["a"], out.landuse["a"]) == pytest.approx((3.36, 7), abs=0.05)


def test_refusals(cli):
    dataset().to_netcdf("in.nc")
    line = "sample in.nc -o out.csv --polygons areas.geojson"
    geojson(a=shapely.box(6, 44, 7, 45))
    cli.refuses(f"{line} --id code", "no field 'code' for --id; it has name")
    geojson(a=shapely.box(6, 44, 7, 45), b=shapely.Point(6, 44))
    cli.refuses(line, "'b' is a Point")
    geojson(a=shapely.box(2.6e6, 1.2e6, 2.7e6, 1.3e6))
    cli.refuses(line, "state the file's coordinate system")
    Path("areas.geojson").write_text("id,lat,lon")
    cli.refuses(line, "is not GeoJSON")


def test_a_cap_is_covered_by_a_polar_grid(cli):
    metres = 1e5 * np.arange(-15, 16)
    mapping = pyproj.CRS.from_epsg(3413).to_cf()
    axes = {dim: (dim, metres, {"units": "m", "standard_name": f"projection_{dim}_coordinate"}) for dim in "yx"}
    ice = ("y", "x"), np.full((31, 31), 2.0), {"grid_mapping": "crs"}
    ds = xr.Dataset({"ice": ice, "crs": ((), 0, mapping)}, axes)
    out = means(cli, ds, geojson(cap=shapely.box(-180, 82, 180, 90), sector=shapely.box(170, 80, 200, 85)))
    np.testing.assert_allclose(out[["ice", "ice_covered"]], [[2, 1], [2, 1]], atol=2e-3)
