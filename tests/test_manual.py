"""Every `climdown` command in the manual is run, page by page, on small files of the names that it uses."""

import re
import shlex
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import shapely
import xarray as xr

from tests.io.test_grib import message
from tests.samples import KELVIN, RAIN, dataset, rotated, weather, with_time_bounds
from tests.steps.adjust.climates import write_manual_samples
from tests.terrain.tiles import write_tiles

ROOT = Path(__file__).parent.parent
HEIGHT = {"units": "m", "standard_name": "surface_altitude"}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Later options win, so these make each command small.
SMALLER = {
    "train": "--steps 1",
    "simulate navier-stokes": "--grid 16x16 --until 12 --samples 2",
    "simulate rayleigh-benard": "--grid 24x8 --until 6.4",
    "evaluate .*--members": "--members 2",
}
# A cluster, NVIDIA's weights, the user's shell, the internet.
NEEDS_MORE = r"--scheduler|nvidia.safetensors|--install-completion|^climdown terrain (?!.*--source [\w.]+(\s|$))"


def commands(page):
    text = page.read_text()
    lines = [line for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL) for line in block.splitlines()]
    lines += re.findall(r"\| `(climdown \w+ \w+\.nc[^`]*)` \|", text)
    return [line for line in lines if line.startswith("climdown ") and not re.search(NEEDS_MORE, line)]


def write_samples():
    def series(hours, start):
        ds = dataset(
            43.125 + np.arange(16) / 4,
            5.125 + np.arange(32) / 4,
            hours,
            tas=(280 + weather((len(hours), 16, 32)), KELVIN),
        )
        return ds.assign_coords(time=ds.time + (np.datetime64(start) - ds.time.values[0]))

    short, local = series([0, 6, 12], "2024-01-01"), series(np.arange(31) * 24, "2019-03-01")
    for folder in ("era5", "fine"):
        Path(folder).mkdir()
    files = {"era5": short, "era5/a": short, "in": short, "hourly": series(range(24), "2024-01-01"), "local": local}
    files |= {"fine": local[{"time": slice(9)}], "fine/a": local, "coarse": local.coarsen(lat=4, lon=4).mean()}
    files |= {"cordex": rotated(step=0.11), "other": dataset(44 + np.arange(9) / 9, 6 + np.arange(9) / 9)}
    days = xr.date_range("2005-02-29", periods=3, calendar="360_day", use_cftime=True)
    files["tas_HadGEM2"] = dataset(time=range(3)).assign_coords(time=days)
    showers = weather((24 * 10, 12, 16)).clip(0) ** 2
    files["hourly-rain"] = with_time_bounds(dataset(time=1 + np.arange(240), pr=(showers, RAIN)), 1)
    files["daily"] = dataset(time=24 * np.arange(4), pr=(10 * showers[:4], RAIN))
    for name, ds in files.items():
        ds.to_netcdf(f"{name}.nc")
    lat, lon = 42.525 + np.arange(100) / 20, 4.525 + np.arange(180) / 20
    ground = dataset(lat, lon, orog=(1200 + 300 * weather((100, 180), smooth=4), HEIGHT))
    ground.to_netcdf("dem.nc")
    ground.coarsen(lat=5, lon=5).mean().to_netcdf("orography.nc")
    Path("sites.csv").write_text("id,lat,lon,elevation\nSion,46.22,7.33,482\nZermatt,46.03,7.75,1638\n")
    basin = np.array([shapely.box(7, 45.5, 8, 46.5).wkb], object)
    pyogrio.raw.write(
        "basins.gpkg", basin, [np.array(["Rhone"], object)], ["name"], geometry_type="Polygon", crs="EPSG:4326"
    )
    totals = enumerate(abs(weather((3, 6, 8))).cumsum(0).astype("f8") / 1000, 1)
    rain = {"sample": "regular_ll_sfc_grib1", "shortName": "tp", "stepType": "accum"}
    Path("forecast.grib2").write_bytes(b"".join(message(total, **rain, stepRange=f"0-{6 * n}") for n, total in totals))
    Path("grid.txt").write_text("gridtype=lonlat\nxsize=9\nysize=9\nxfirst=6\nxinc=0.1\nyfirst=44\nyinc=0.1\n")


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.stem)
def test_the_commands_of_a_page_work(cli, page):
    write_samples()
    if "ssp585.nc" in page.read_text():
        write_manual_samples()
    if "--source tiles" in page.read_text():
        write_tiles(Path("tiles"), (5, 45, 11, 48))
    for name, text in re.findall(r"```toml\n# (\S+\.toml)\n(.*?)```", page.read_text(), re.DOTALL):
        Path(name).write_text(text)
    if page.stem == "evaluating":  # it takes up where the pages before it left off
        cli("train fine.nc --steps 1 -o local.safetensors")
        cli("downscale in.nc --factor 2 -o out.nc")
    for line in commands(page):
        stages = line.replace("$SLURM_ARRAY_TASK_ID", "0").replace(" > ", " -o ").split(" | ")
        for number, stage in enumerate(stages):  # a pipe goes through a file
            words = shlex.split(stage, comments=True)[1:] + [f"pipe{number - 1}.nc"] * bool(number)
            words += ["-o", f"pipe{number}.nc"] * (number < len(stages) - 1)
            words += [w for name, more in SMALLER.items() if re.match(f"climdown {name}", stage) for w in more.split()]
            cli(words + ["--overwrite"] * ("-o" in words))
            assert "-o" not in words or "--shard" in words or Path(words[words.index("-o") + 1]).exists()


@pytest.mark.parametrize("page", [*PAGES, ROOT / "weights" / "README.md"], ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        titles = re.findall(r"(?m)^#+ (.*)", path.read_text()) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
