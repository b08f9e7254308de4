from pathlib import Path

import numpy as np
import pytest

from climdown.evaluation.quicklook import look, look_at_table
from climdown.io.reading import open_input
from tests.samples import KELVIN, RAIN, dataset, weather, with_time_bounds


def drawn(output, given=None, **options):
    return look(open_input([Path(output)]), given and open_input([Path(given)]), **options).axes


def test_maps_are_framed_by_the_output_or_by_a_box(cli):
    dataset(np.arange(-85.0, 90, 10), np.arange(5.0, 360, 10)).to_netcdf("in.nc")
    dataset(np.arange(41.0, 60, 2), np.arange(-19.0, 20, 2)).to_netcdf("grid.nc")
    cli("downscale in.nc --like grid.nc --model spline -o out.nc")
    given, made = drawn("out.nc", "in.nc")[:2]
    assert (given.get_xlim(), given.get_ylim()) == (made.get_xlim(), made.get_ylim()) == ((-20, 20), (40, 60))
    assert given.dataLim.x0 <= -20 and 20 <= given.dataLim.x1 <= 40
    assert drawn("out.nc", "in.nc", bbox=(-4, 44, 10, 50))[0].get_xlim() == (-4, 10)


def test_a_chain_is_drawn_beside_the_input_of_either_step(cli):
    dataset().to_netcdf("in.nc")
    cli("interpolate in.nc --step 3h --model linear -o hours.nc")
    cli("downscale hours.nc --factor 2 --model spline -o out.nc")
    assert [axis.get_title()[-5:] for axis in drawn("out.nc", "in.nc")[:3]] == ["00:00", "03:00", "06:00"]
    assert [axis.get_title()[-5:] for axis in drawn("out.nc", "hours.nc", index=1)[:2]] == ["03:00", "03:00"]


@pytest.mark.parametrize("output", ["out.nc", "out.csv"])
def test_series_are_drawn_site_by_site_in_any_calendar(cli, output):
    ds = dataset(time=range(4), tas=(280 + weather((4, 12, 16)), KELVIN))
    ds["time"] = "time", np.arange(4.0), {"units": "days since 2051-02-28", "calendar": "360_day"}
    ds.to_netcdf("in.nc")
    Path("sites.csv").write_text("id,lat,lon\n$a$,45,8\n007,46,9\n")
    cli(f"sample in.nc --points sites.csv --model spline --no-terrain -o {output}")
    cli(f"plot {output} -o series.png")
    axes = drawn(output, "in.nc", ids=["007"]) if output == "out.nc" else look_at_table(Path(output), ids=["007"]).axes
    times, values = axes[0].lines[0].get_data()
    assert [axis.get_title("left") for axis in axes] == ["007"]
    assert (np.diff(times) > np.timedelta64(0)).all() and str(times[-1]) == "2051-03-01T00:00:00"
    np.testing.assert_allclose(values, ds.tas.interp(lat=46, lon=9), atol=0.3)
    cli.refuses(f"plot {output} --id Bern -o other.png", "no station 'Bern'")


def test_a_table_s_first_variable_is_drawn_over_a_period(tmp_path):
    rows = [f"a,2020-0{month}-01T00:00:00,{level},{month * level},1" for month in (1, 2, 3, 4) for level in (850, 500)]
    (tmp_path / "out.csv").write_text("\n".join(["id,time,plev,ta,other", *rows]))
    lines = look_at_table(tmp_path / "out.csv", period=("2020-02", "2020-03")).axes[0].lines
    assert [list(line.get_ydata()) for line in lines] == [[1700, 2550], [1000, 1500]]


def test_split_sums_have_a_scale_of_their_own(cli):
    rain = np.abs(weather((3, 12, 16))), RAIN | {"cell_methods": "time: sum"}
    with_time_bounds(dataset(time=(6, 12, 18), pr=rain), 6).to_netcdf("in.nc")
    cli("interpolate in.nc --step 1h --model linear -o out.nc")
    given, made = (axis.collections[0].get_clim()[1] for axis in drawn("out.nc", "in.nc")[:2])
    assert made < given / 4
