import numpy as np
import pyproj
import pytest

from climdown.errors import InputError
from climdown.grids.detection import find_grids
from climdown.io.target_grids import map_target
from tests.samples import dataset, rotated

ALPS = find_grids(dataset())["tas"]
WORLD = find_grids(dataset(np.arange(-85, 90, 10), np.arange(0, 360, 10)))["tas"]


def covers(grid, lat, lon):
    rows, columns = grid.locate(np.asarray(lat, "f8"), np.asarray(lon, "f8"))
    return bool(((np.abs(rows / len(grid.y) - 0.5) < 0.5001) & (np.abs(columns / len(grid.x) - 0.5) < 0.5001)).all())


@pytest.mark.parametrize("crs", ["EPSG:2056", "3035", "EPSG:3857", "EPSG:32632+5773", "+proj=laea +lat_0=45 +lon_0=9"])
@pytest.mark.parametrize("source", [ALPS, find_grids(rotated())["tas"]])
def test_round_cells_cover_the_input_and_little_more(crs, source):
    ds, grid = map_target(crs, "2km", [source])
    assert not (ds.x_bnds % 2000).any() and not (ds.y_bnds % 2000).any()
    assert grid.mapping_name == "crs"
    assert covers(grid, *source.corners())
    assert not covers(grid.cut(slice(1, None)), *source.corners())


def test_a_box_is_covered_as_far_as_the_input_reaches():
    _, inner = map_target("EPSG:2056", "1km", [ALPS], (7, 46, 8, 47))
    assert covers(inner, [46, 46, 47, 47], [7, 8, 7, 8])
    np.testing.assert_allclose(inner.shape, (111.2, 77.4), atol=2)  # a degree each way, in km
    _, clipped = map_target("EPSG:4326", "0.1", [ALPS], (0, 46, 8, 60))
    np.testing.assert_allclose([*clipped.x.edges[[0, -1]], *clipped.y.edges[[0, -1]]], [5, 8, 46, 48])


def test_a_global_input_is_cut_to_the_area_of_a_national_map(caplog):
    _, grid = map_target("EPSG:2056", "5km", [WORLD])
    assert covers(grid, [46.2, 47.6], [6.1, 9.5]) and max(grid.shape) < 80
    assert "far beyond" in caplog.text


def test_across_the_date_line_and_round_the_globe():
    _, fiji = map_target("EPSG:4326", "0.5", bbox=(177, -19, -178, -16))
    np.testing.assert_allclose(fiji.x.edges[[0, -1]], [177, 182])
    _, world = map_target("EPSG:4326", "2", [WORLD])
    assert world.periodic and world.shape == (90, 180)


@pytest.mark.parametrize(
    ("crs", "lat", "lon"),
    [
        ("EPSG:2056", 46.9, 7.4),
        ("EPSG:27700", 52, 0),
        ("EPSG:27572", 47, 3),
        ("EPSG:31467", 50, 9),
        ("EPSG:2263", 40.7, -74),
        ("+proj=tmerc +lon_0=9 +ellps=bessel +towgs84=598.1,73.7,418.2", 50, 9),
    ],
)
def test_national_datums_lie_where_gps_puts_them(crs, lat, lon):
    _, grid = map_target(crs, "100m", bbox=(lon, lat, lon + 0.01, lat + 0.01))
    expected = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(
        *np.meshgrid(grid.x.centres, grid.y.centres)
    )
    np.testing.assert_allclose(grid.lat_lon(), expected[::-1], atol=5e-5)  # 5 m
    assert covers(grid, [lat, lat + 0.01], [lon, lon + 0.01])


@pytest.mark.parametrize(
    ("crs", "resolution", "bbox", "cause"),
    [
        ("EPSG:99999", "1km", None, "no known reference system"),
        ("EPSG:5703", "1km", None, "not a map"),
        ("EPSG:2056", "0.1", None, "like 1km"),
        ("EPSG:2193", "1km", None, "does not overlap the area"),
        ("EPSG:2056", "1km", (20, 10, 21, 11), "does not overlap --bbox"),
        ("EPSG:2056", "1km", (7, 47, 8, 46), "WEST SOUTH"),
        ("EPSG:2056", "0.001m", None, "coarser"),
        ("+proj=ortho +lat_0=-45 +lon_0=-170", "1km", None, "cannot map"),
    ],
)
def test_refusals(crs, resolution, bbox, cause):
    with pytest.raises(InputError, match=cause):
        map_target(crs, resolution, [ALPS], bbox)
