"""Earlier steps of a job compute only the cells that the later ones read."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from climdown.engine.plan import boxes_around
from climdown.steps.adjust import places, staging, windows
from climdown.steps.adjust.blocks import Group
from climdown.steps.downscale.remapped import Remapped
from tests.steps.adjust.climates import CELSIUS, FLUX, KELVIN, MILLIMETRES, gridded, rain, temperature, times, write

MONTHS = times(1980, 60, freq="MS")
JOB = """input = "ssp585.nc"
output = "job.nc"
[adjust]
reference = "eobs.nc"
historical = "historical.nc"
model = "spline"
{adjust}
[sample]
points = "sites.csv"
model = "spline"
{sample}
"""


def write_job(shape=(30, 50), finer=1.0, adjust="", sample="no-terrain = true", wet=True):
    """Five years of months at 0.5°, and three sites of which two share some cells. Returns the command of `adjust`."""

    def run(seed, names, step):
        own = tuple(round(size * 0.5 / step) for size in shape)
        cells, model = own[0] * own[1], names[0] == "tas"
        variables = {names[0]: (temperature(seed, cells, 60, 12) + 275 * model, KELVIN if model else CELSIUS)}
        if wet:
            variables[names[1]] = (
                rain(seed, cells, 60, 1, 60, 3) / (2e6 if model else 1),
                FLUX if model else MILLIMETRES,
            )
        return gridded(MONTHS, own, step, (40, 0), **variables)

    Path("sites.csv").write_text("id,lat,lon,elevation\na,44.3,4.1,500\nb,48.6,8.8,900\nc,51.2,21.4,100\n")
    Path("job.toml").write_text(JOB.format(adjust=adjust, sample=sample))
    return write(run(2, ("tas", "pr"), 0.5), run(0, ("tg", "rr"), 0.5 / finer), run(1, ("tas", "pr"), 0.5))


def one_by_one(cli, command, options="--no-terrain"):
    cli(f"{command} --model spline -o adjusted.nc")
    cli(f"sample adjusted.nc --points sites.csv --model spline {options} -o sites.nc")
    return xr.load_dataset("sites.nc")


@pytest.fixture
def adjusted(monkeypatch):
    """How often each cell is adjusted, by the kind of group and its first variable."""
    counts, read = Counter(), Group.read

    def counted(self, region):
        counts.update((type(self).__name__, next(iter(self.variables)), cell) for cell in self.cells(region)[1])
        return read(self, region)

    monkeypatch.setattr(Group, "read", counted)
    return counts


def test_sites_cost_the_same_cells_on_a_larger_grid_and_each_once(cli, adjusted):
    counts = []
    for shape in (30, 50), (60, 100):
        write_job(shape, wet=False)
        cli("run job.toml --overwrite --threads 3")
        assert set(adjusted.values()) == {1}
        counts.append(len(adjusted))
        adjusted.clear()
    assert counts[0] == counts[1] <= 3 * 13**2


@pytest.mark.parametrize("terrain", [False, True], ids=["level", "with a look at the ground while planning"])
def test_a_narrowed_job_equals_its_steps_one_by_one(cli, adjusted, monkeypatch, terrain):
    monkeypatch.setattr(staging, "BLOCK_VALUES", 1000)
    monkeypatch.setattr(staging, "_PIECE_VALUES", 20000)
    command = write_job((50, 80), sample="" if terrain else "no-terrain = true", wet=not terrain)
    cli("run job.toml")
    assert set(adjusted.values()) == {1} and len(adjusted) < 2500
    xr.testing.assert_equal(xr.load_dataset("job.nc"), one_by_one(cli, command, "" if terrain else "--no-terrain"))


def test_the_input_is_read_once_for_all_sites(cli, monkeypatch):
    monkeypatch.setattr(staging, "BLOCK_VALUES", 1000)
    write_job(wet=False)
    for name in "ssp585.nc", "eobs.nc", "historical.nc":
        ds = xr.load_dataset(name)
        ds.to_netcdf(name, encoding={n: {"zlib": True, "chunksizes": (1, 30, 50)} for n in ds.data_vars})
    steps = []
    monkeypatch.setattr(places, "load", lambda variable: steps.append(len(variable)) or variable.values)
    cli("run job.toml")
    assert sum(steps) == 3 * 60


def test_three_steps_in_shards_and_on_workers_equal_the_steps_one_by_one(cli):
    command = write_job(sample='no-terrain = true\n[interpolate]\nstep = "1d"\nmodel = "linear"')
    one_by_one(cli, command)
    cli("interpolate sites.nc --step 1d --model linear -o daily.nc")
    cli("run job.toml --shard 0/2")
    assert "finished earlier" in cli("run job.toml --resume").err
    cli("run job.toml --workers 1 -o workers.nc")
    for name in "job.nc", "workers.nc":
        xr.testing.assert_equal(xr.load_dataset(name), xr.load_dataset("daily.nc"))


def test_a_region_in_a_later_step_is_all_that_is_adjusted(cli, adjusted):
    command, job = write_job(wet=False), Path("job.toml")
    job.write_text(
        job.read_text().split("[sample]")[0] + '[interpolate]\nstep = "1d"\nmodel = "linear"\nbbox = [2, 42, 8, 47]'
    )
    cli("run job.toml")
    assert len(adjusted) == 12 * 10
    cli(f"{command} -o adjusted.nc")
    cli("interpolate adjusted.nc --step 1d --model linear --bbox 2 42 8 47 -o daily.nc")
    xr.testing.assert_equal(xr.load_dataset("job.nc"), xr.load_dataset("daily.nc"))


def test_a_finer_reference_is_reached_in_windows(cli, adjusted, monkeypatch):
    finer = 2.5  # so that cells straddle the model's
    monkeypatch.setattr(windows, "_WINDOW_COST", 0)
    monkeypatch.setattr(windows, "_FEWEST_WINDOWS", 0)
    command, made, compute = write_job((30, 56), finer), [], Remapped.__call__
    monkeypatch.setattr(Remapped, "__call__", lambda own, region: made.append(region) or compute(own, region))
    cli("run job.toml")
    cells = Counter(kind for kind, _, _ in adjusted)
    assert cells["Group"] <= 2 * 3 * 13**2 and cells["_BothRuns"] < 2 * 30 * 56
    assert sum(np.prod([part.stop - part.start for part in own]) for own in made) < 2 * 120 * 30 * 56 * finer**2 / 2
    job, expected = xr.load_dataset("job.nc"), one_by_one(cli, command)
    np.testing.assert_allclose(job.tas, expected.tas, atol=2e-3)
    np.testing.assert_allclose(job.pr, expected.pr, rtol=2e-3)


def test_a_small_region_is_downscaled_once_however_often_it_is_looked_at(cli, monkeypatch):
    made, compute = [], Remapped.__call__
    write_job((16, 30), 2, sample="", wet=False)
    monkeypatch.setattr(Remapped, "__call__", lambda own, region: made.append(region[0]) or compute(own, region))
    cli("run job.toml")
    assert sum(steps.stop - steps.start for steps in made) == 120


def test_the_audit_of_a_job_is_of_the_cells_that_it_needs(cli, adjusted):
    write_job(adjust='report = "audit.html"', wet=False)
    cli("run job.toml")
    page = Path("audit.html").read_text()
    assert len(adjusted) <= 3 * 13**2 and f"means over {len(adjusted)} cells" in page and "next step needs" in page


def test_a_step_that_makes_whole_maps_for_a_few_sites_is_pointed_out(cli):
    write_job(wet=False)
    steps = (
        '[downscale]\nfactor = 2\nmodel = "spline"\n[sample]\npoints = "sites.csv"\nno-terrain = true\nmodel = "spline"'
    )
    Path("job.toml").write_text(f'input = "ssp585.nc"\noutput = "job.nc"\n{steps}')
    assert "put [sample] first" in cli("run job.toml --dry-run").err
    write_job(wet=False)
    assert "first" not in cli("run job.toml --dry-run").err


@pytest.mark.parametrize("seed", range(6))
def test_boxes_hold_each_marked_cell_once_and_others_only_where_that_is_cheaper(seed):
    random, wanted = np.random.default_rng(seed), np.zeros((40, 50), bool)
    for row, column, side in random.integers(1, (40, 50, 12), (3 + 5 * seed, 3)):
        wanted[row : row + side, column : column + side] = True
    for start in 0, 30:
        held = np.zeros(wanted.shape, int)
        for box in (boxes := boxes_around(wanted, lambda rows, columns, start=start: rows * columns + start)):
            held[box] += 1
        assert held.max() == 1 and held[wanted].all() and (start or held.sum() == wanted.sum())
    assert held.sum() + 30 * len(boxes) <= wanted.size + 30
    assert len(boxes_around(wanted, lambda rows, columns: 1)) == 1
