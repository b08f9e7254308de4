"""`climdown terrain`, on tiles made here. Every run names its --source, so none leaves this machine."""

import shutil

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

from climdown.io import copernicus
from tests.samples import dataset, rotated
from tests.terrain.tiles import ground, name_of, serving, write_tiles

ALPS = "terrain --bbox 7.2 46.2 7.8 46.8 --resolution 0.05"


@pytest.fixture
def tiles(cli, monkeypatch):
    monkeypatch.setenv("CLIMDOWN_CACHE", str(cli.folder / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(copernicus, "_PAUSES", (0, 0, 0))
    write_tiles(cli.folder / "tiles", (7, 46, 8, 47))
    return cli.folder / "tiles"


def made(cli, line):
    cli.last = cli(f"{line} -o dem.nc --overwrite")
    return xr.load_dataset("dem.nc")


def cell_means(lat, lon, step):
    """Of `ground`, by calculus."""
    return 1500 + (ground(lat, 1 / 16) - 1500) * np.sinc(5 * step) + (ground(0, lon) - 1500) * np.sinc(4 * step)


@pytest.mark.parametrize(
    ("bbox", "squares"),
    [
        ("7.5 46.5 8.5 47.5", (7, 46, 9, 48)),
        ("9.5 49.5 10.5 50.5", (9, 49, 11, 51)),  # where pixels widen
        ("179.5 -17.5 -179.5 -16.5", (179, -18, 181, -16)),
        ("-0.5 -0.5 0.5 0.5", (-1, -1, 1, 1)),
        ("289.5 -33.5 290.5 -32.5", (-71, -34, -69, -32)),
    ],
)
def test_cells_get_the_mean_of_the_ground_in_the_right_place(cli, tiles, bbox, squares):
    write_tiles(tiles, squares)
    dem = made(cli, f"terrain --bbox {bbox} --resolution 0.05 --source tiles")
    assert dem.orog.shape == (20, 20) and "warning" not in cli.last.err
    # Half a pixel's shift would be 35 m.
    np.testing.assert_allclose(dem.orog, cell_means(dem.lat.values[:, None], dem.lon.values, 0.05), atol=2)


def test_a_national_map(cli, tiles):
    write_tiles(tiles, (7, 46, 9, 47), rows=1200)
    dem = made(cli, "terrain --bbox 7.9 46.4 8.1 46.6 --crs EPSG:2056 --resolution 2km --source tiles")
    offsets = (np.arange(20) - 9.5) * 100
    x, y = np.meshgrid(*((axis.values[:, None] + offsets).ravel() for axis in (dem.x, dem.y)))
    expected = ground(*pyproj.Transformer.from_crs(2056, 4326).transform(x, y))
    np.testing.assert_allclose(dem.orog, expected.reshape(len(dem.y), 20, -1, 20).mean((1, 3)), atol=2)
    assert pyproj.CRS.from_cf(dem[dem.orog.grid_mapping].attrs).to_epsg() == 2056


def test_around_the_pole(cli, tiles):
    write_tiles(tiles, (-180, -90, 180, -89), rows=40, heights=lambda lat, lon: 2800 + 100 * (lat + 90) + 0 * lon)
    (cli.folder / "grid").write_text(
        'gridtype=projection xsize=3 ysize=3 xfirst=-4000 xinc=4000 yfirst=-4000 yinc=4000 proj_params="EPSG:3031"'
    )
    dem = made(cli, "terrain --like grid --source tiles")
    np.testing.assert_allclose(dem.orog, 2800 + 100 * (dem.lat + 90), atol=3)


def test_like_gives_the_grid_or_with_a_resolution_the_region(cli, tiles):
    write_tiles(tiles, (7, 44, 10, 47), rows=120)
    like = rotated(3, 4, 0.11)
    like.to_netcdf("like.nc")
    dem = made(cli, "terrain --like like.nc --source tiles")
    np.testing.assert_allclose(dem.rlon, like.rlon)
    assert dem.orog.notnull().all() and dem.orog.grid_mapping == "pole"
    dataset([46.25, 46.5], [7.25, 7.5]).to_netcdf("like.nc")
    assert made(cli, "terrain --like like.nc --resolution 0.025 --source tiles").orog.shape == (20, 20)


def test_the_sea_has_no_tile_and_lakes_are_level(cli, tiles):
    write_tiles(tiles, (-10, 38, -9, 39), heights=lambda lat, lon: ground(lat, lon) * (lon > -9.5))
    dem = made(cli, "terrain --bbox -10.5 38.2 -9.1 38.8 --resolution 0.1 --source tiles")
    assert (dem.orog[:, :10] == 0).all() and (dem.sftlf[:, :10] == 0).all() and (dem.sftlf[:, 11:] == 1).all()
    assert "warning" not in cli.last.err
    write_tiles(tiles, (6, 46, 7, 47), heights=lambda lat, lon: np.where(lat < 46.5, 372, ground(lat, lon)))
    land = made(cli, "terrain --bbox 6.1 46.1 6.9 46.9 --resolution 0.1 --source tiles").sftlf
    geneva, chablais, jura = (land.sel(lat=lat, lon=6.65, method="nearest") for lat in (46.45, 46.15, 46.65))
    assert geneva < 0.1 and chablais == jura == 1


def test_land_that_the_source_lacks_never_becomes_sea(cli, tiles):
    line = "terrain --bbox 7.5 46.2 8.5 46.8 --resolution 0.1 --source tiles"
    dem = made(cli, line)
    assert f"lacks {name_of(46, 8)}, which is land" in cli.last.err
    assert dem.orog[:, :5].notnull().all() and dem.orog[:, 5:].isnull().all() and dem.sftlf[:, 5:].isnull().all()
    cli.refuses("terrain --bbox 10 46 11 47 --source tiles -o new.nc", "no tile of this land")
    (tiles / "tileList.txt").write_text(f"{name_of(46, 7)}\r\n{name_of(46, 8)}\r\n")
    cli.refuses(f"{line} -o new.nc", "although its tileList.txt")


def test_the_whole_list_spares_asking_for_the_sea(cli, tiles):
    names = (name_of(south, west) for south in range(-40, 60) for west in range(-180, 180) if west != 8)
    (tiles / "tileList.txt").write_text("\n".join(names))
    with serving(tiles) as server:
        dem = made(cli, f"terrain --bbox 7.5 46.2 8.5 46.8 --resolution 0.1 --source {server.address}")
    assert set(server.asked) == {"tileList.txt", f"{name_of(46, 7)}.tif"} and (dem.orog[:, 5:] == 0).all()


def test_downloads_are_kept_and_serve_with_no_connection(cli, tiles):
    write_tiles(tiles, (-10, 38, -9, 39))
    with serving(tiles) as server:
        line = f"terrain --bbox -10.5 38.2 -9.1 38.8 --source {server.address.replace('//', '//me:secret@')}"
        cli(f"{line} --dry-run")
        assert not server.asked
        first = made(cli, line)
        assert "secret" not in cli.last.err + str(first.attrs)
        (cached,) = cli.folder.glob("cache/*/*/*.tif")
        cached.write_bytes(cached.read_bytes()[:999])
        xr.testing.assert_equal(made(cli, line), first)
    assert server.asked[cached.name] == 2
    xr.testing.assert_equal(made(cli, line), first)
    xr.testing.assert_equal(made(cli, f"terrain --bbox -10.5 38.2 -9.1 38.8 --source {cached.parents[1]}"), first)
    assert "no connection" in cli(f"{ALPS} --source {server.address} -q -o new.nc", code=1).err


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(503, "answers 503"), ("short", "broke off"), ("short, with no length", "cut short"), ("page", "no GeoTIFF")],
)
def test_a_broken_download_is_tried_again_and_never_kept(cli, tiles, fault, cause):
    with serving(tiles) as server:
        server.faults = [fault] * 7
        error = cli(f"{ALPS} --source {server.address} -q -o dem.nc", code=1).err
        assert cause in error and error.count("\n") == 1
        assert not [path for path in cli.folder.rglob("*") if path.is_file() and tiles not in path.parents]
        xr.testing.assert_equal(made(cli, f"{ALPS} --source {server.address}"), made(cli, f"{ALPS} --source tiles"))


@pytest.mark.parametrize("name", ["dem.nc", "dem.tif"])
def test_it_carries_its_credit_and_serves_as_static(cli, tiles, name):
    cli(f"terrain --bbox 7.05 46.05 7.95 46.95 --source tiles -o {name}")
    if name.endswith("tif"):
        with rasterio.open(name) as raster:
            attrs = raster.tags()
    else:
        attrs = xr.load_dataset(name).attrs
    assert "© DLR e.V." in attrs["acknowledgement"] and "liability" in attrs["license"]
    lat, lon = 46.15 + 0.1 * np.arange(8), 7.15 + 0.1 * np.arange(8)
    coarse = dataset(lat, lon, time=(0,))
    coarse.tas[:] = 288 - 0.0065 * cell_means(lat[:, None], lon, 0.1)
    fine = cli.refine(coarse, f"downscale --factor 4 --static {name}")
    heights = cell_means(fine.lat.values[:, None], fine.lon.values, 0.025)
    assert np.abs(fine.tas - (288 - 0.0065 * heights)).mean() < 0.4


def test_refusals(cli, tiles):
    cli.refuses("terrain --source tiles -o dem.nc", "say where")
    cli.refuses(f"{ALPS} --source nowhere -o dem.nc", "neither a folder")
    cli.refuses("terrain --bbox 7 47 8 46 --source tiles -o dem.nc", "WEST SOUTH EAST NORTH")
    path = next(tiles.rglob("*.tif"))
    shutil.copy(path, tiles / f"{name_of(40, 7)}.tif")
    cli.refuses("terrain --bbox 7.2 40.2 7.8 40.8 --source tiles -o dem.nc", "does not lie where its name says")
    path.write_bytes(path.read_bytes()[:5000])
    cli.refuses(f"{ALPS} --source tiles -o dem.nc", "cut short")
    with serving(tiles) as server:
        (cli.folder / "dem.nc").touch()
        cli.refuses(f"{ALPS} --source {server.address} -o dem.nc", "exists")
    assert not server.asked
