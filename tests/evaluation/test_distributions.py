import json
from pathlib import Path

import numpy as np
import pytest

from climdown.evaluation import distributions
from climdown.evaluation.distributions import BlockErrors, Sample, rank_areas, wet_threshold
from climdown.evaluation.scores import Totals
from climdown.io.checkpoints import find_checkpoint
from tests.samples import KELVIN, RAIN, dataset, rms, weather


@pytest.mark.parametrize(
    ("units", "least"),
    [("mm", 0.1), ("kg m-2", 0.1), ("m", 1e-4), ("kg m-2 s-1", 0.1 / 3600), ("mm/day", 2.4), ("K", None)],
)
def test_wet_is_a_tenth_of_a_millimetre_in_any_units(units, least):
    assert wet_threshold(units) == (least and pytest.approx(least))


def test_ranks_share_ties_and_leave_out_agreement():
    members = np.array([[1, 0, 0, 5], [2, 0, 0, 6], [3, 4, 0, 7]])
    found = rank_areas(members, np.array([9, 0, 0, 5.5]), np.array([1, 3, 100, 10]))
    np.testing.assert_allclose(found, [1, 11, 1, 1])


def test_perfect_showers_have_a_flat_rank_histogram():
    *members, truth = (np.random.default_rng(0).standard_normal((4, 100, 100)) - 1).clip(0)
    totals = Totals(wet=0.1)
    totals.add(np.array(members), truth, np.ones(truth.shape), 0)
    assert totals.rank_histogram() == pytest.approx([0.25] * 4, abs=0.025)


def test_quantiles_of_a_bounded_sample_are_those_of_all_values(monkeypatch):
    monkeypatch.setattr(distributions, "_MOST_KEPT", 20_000)
    sample = Sample()
    for part in np.linspace(0, 1, 200_000).reshape(20, -1):  # rising, so that favouring early fields would show
        sample.add(np.stack([2 * part, 2 * part]), part, np.ones(len(part)))
    assert sample.size <= 20_000
    assert sample.quantiles(truth=True) == pytest.approx({q: q for q in distributions.QUANTILES}, abs=0.015)
    assert sample.quantiles()[0.5] == pytest.approx(1, abs=0.03)


def test_an_interval_is_as_wide_as_its_blocks_make_it_and_not_its_cells():
    biases, errors = np.random.default_rng(1).normal(0, 1, 100), BlockErrors()
    errors.add(biases.repeat(50), np.ones(5000), np.arange(100).repeat(50))
    found = errors.intervals(errors)
    assert found["bias"] == pytest.approx(biases.mean() + np.array([-1.96, 1.96]) * biases.std() / 10, abs=0.02)
    assert found["ratio"] == (1, 1)


def test_days_are_made_as_a_model_writes_them(cli):
    hours = np.arange(-3, 8 * 24 + 5)
    tas = 285 - 5 * np.cos(2 * np.pi * (hours - 3) / 24)[:, None, None] + weather((4, 4))
    pr = (weather((len(hours), 4, 4), 1) - 1).clip(0)
    dataset(time=hours, tas=(tas.astype("f4"), KELVIN), pr=(pr, RAIN)).to_netcdf("hours.nc")
    found = json.loads(cli("evaluate hours.nc --every 1d --json").out)["variables"]

    means = ((tas[3:195] + tas[4:196]) / 2).reshape(8, 24, -1)
    models = found["tas"]["models"]
    assert models["linear"]["rmse"] == pytest.approx(rms(means - means.mean(1, keepdims=True)), rel=1e-3)
    assert models["modafno"]["intervals"]["ratio"][1] < 0.5
    assert found["tas"]["given"] == found["pr"]["given"] == ["tas", "tasmin", "tasmax", "pr"]
    assert (found["tas"]["fields"], found["tas"]["values"], found["tas"]["blocks"]) == (192, 192 * 16, 8)

    wet, flat = pr[4:196] >= 0.1, pr[4:196].reshape(8, 24, -1).mean(1) >= 0.1
    assert found["pr"]["truth"]["wet_share"] == pytest.approx(wet.mean(), abs=0.003)
    assert found["pr"]["models"]["linear"]["wet_share"] == pytest.approx(flat.mean(), abs=0.003)
    assert found["pr"]["truth"]["quantiles"]["0.9"] == pytest.approx(np.quantile(pr[4:196], 0.9), abs=0.02)

    picked = json.loads(cli("evaluate hours.nc --every 1d --var tas --kind tas=instant --json").out)["variables"]
    assert picked["tas"]["given"] == ["tas"] and picked["tas"]["fields"] == 8 * 23


def test_the_report_says_how_it_was_made(cli):
    dataset(pr=(weather((2, 12, 16)).clip(0), RAIN)).to_netcdf("a<b>.nc")
    line = "evaluate a<b>.nc --factor 2 --members 3 --json --report page.html"
    found, page = json.loads(cli(line).out), Path("page.html").read_text()
    assert found["checkpoints"] == {"dfno": {"sha256": find_checkpoint("dfno").checksum, "trained_on": []}}
    rain = found["variables"]["pr"]
    assert rain["bbox"] == [5.25, 42.25, 12.75, 47.75] and rain["resampled"] == "parts of the region"
    assert sum(rain["models"]["dfno x3"]["rank_histogram"]) == pytest.approx(1)
    for text in ("a&lt;b&gt;.nc", "--members 3", "2020-06-01", find_checkpoint("dfno").checksum, "384 values", "rank"):
        assert text in page
    assert "<b>.nc" not in page
