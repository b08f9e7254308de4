from pathlib import Path

import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from pyogrio import raw

from climdown.errors import InputError
from climdown.io.sites import read_sites
from tests.samples import dataset

PLAIN = "id,lat,lon,elevation\n007,46.25,7.5,1482\nNA,-33.5,-70.75,\nZürich,47.0,8.0,556.5\n"
GERMAN = "Name;Latitude;Long;Alt (m)\r\n007;46,25;7,5;1.482\r\n;;;\r\nNA;-33,5;-70,75;n/a\r\nZürich;47;8;556,5\r\n"
SAVED = {
    "plain": PLAIN.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "Excel's Unicode text": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "German Excel": GERMAN.encode("cp1252"),
    "title and comments": f"Stations: lat, lon, height\n\n# checked\n{PLAIN}\nSource: our own survey\n".encode(),
    "old Mac": PLAIN.replace("\n", "\r").encode(),
    "aligned": PLAIN.replace(",\n", ",-9999\n").replace(",", "   ").encode(),
    "quoted commas": b'STATION,LAT,LON,HEIGHT\n007,"46,25","7,5",1482\nNA,"-33,5","-70,75"\nZ\xfcrich,47,8,"556,5"',
    "minutes": "x,id,lon,lat,elev\n0,007,7°30'E,46°15'N,1482 m\n0,NA,70.75 W,−33.5,\n0,Zürich,8,47,556.5".encode(),
    "row of units": PLAIN.replace("\n", "\n-,°N,°E,m\n", 1).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    (tmp_path / "sites.csv").write_bytes(SAVED[form])
    sites = read_sites(tmp_path / "sites.csv")
    assert sites.ids == ("007", "NA", "Zürich")
    np.testing.assert_array_equal(
        [sites.lat, sites.lon, sites.elevation], [[46.25, -33.5, 47], [7.5, -70.75, 8], [1482, np.nan, 556.5]]
    )


def test_feet_are_converted_and_sites_without_ids_are_numbered(tmp_path):
    (tmp_path / "sites.csv").write_text('lat,lon,elev_ft\n39.7,-105.0,"5,280"\n')
    sites = read_sites(tmp_path / "sites.csv")
    assert (sites.ids, sites.elevation[0]) == (("1",), pytest.approx(1609.344))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("title\n\nid,lat,lon\na,1,2\n\na,3,4", "row 6: the id 'a' is already in row 4"),
        ("id,lat,lon\na,151.2,-33.9", "row 2: the latitude 151.2 is impossible; are latitude and longitude swapped"),
        ("title\nid,lat,east\na,1,2", "row 2: no longitude column"),
        ("id,lat,lon\na,1,2\nb,,2", "row 3: the latitude is missing"),
        ("id,lat,lon\na,46,5,7,5", "row 2: more cells than the header"),
        ("id;lat;lon;elev\na;46;7;1,234", "row 2: the elevation 1,234 may have"),
        ("id,lat,lon,elev\na,46.5,7,14000", "row 2: the elevation 14000 is not"),
        ('id,lat,lon\n"a,1,2\nb,3,4\nc",5,6', "close its quotes"),
        ("id,lat,lon\n", "no sites"),
        ("PK\x03\x04", "save the sheet of sites as CSV"),
    ],
)
def test_a_fault_is_named_with_its_row(tmp_path, text, cause):
    (tmp_path / "sites.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_sites(tmp_path / "sites.csv")


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
def test_a_layer_of_points_gives_what_its_table_gives(cli, suffix):
    lat, lon = np.array([46.25, 47.0]), np.array([7.5, 8.0])
    x, y = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(lon, lat)
    columns = {"X": x, "name": np.array(["007", "Zürich"], object), "ELEV": np.array([1482, np.nan])}
    own = shapely.to_wkb(shapely.points(x, y)), list(columns.values()), list(columns)
    raw.write(f"sites.{suffix}", *own, crs="EPSG:32632", geometry_type="Point")
    Path("sites.csv").write_text("id,lat,lon,elevation\n007,46.25,7.5,1482\nZürich,47,8,\n", "utf-8")
    dataset().to_netcdf("in.nc")
    for name in ("csv", suffix):
        cli(f"sample in.nc --points sites.{name} --model spline -o {name}.nc")
    xr.testing.assert_allclose(xr.load_dataset(f"{suffix}.nc"), xr.load_dataset("csv.nc"))


def test_a_layer_of_polygons_is_sent_to_its_own_option(cli):
    raw.write(
        "basins.gpkg", shapely.to_wkb([shapely.box(7, 46, 8, 47)]), [], [], crs="EPSG:4326", geometry_type="Polygon"
    )
    dataset().to_netcdf("in.nc")
    cli.refuses("sample in.nc --points basins.gpkg", "give areas to --polygons")
