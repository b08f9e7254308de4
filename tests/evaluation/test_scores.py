import json
from pathlib import Path

import numpy as np
import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from climdown.evaluation.scores import Totals, spectrum, ssim
from tests.samples import KELVIN, dataset, rms, rotated, weather

TRUTH = 280 + 3 * weather((64, 80)).astype("f8")
GUESS = TRUTH + weather((64, 80), 1, 0.7)
EVEN = np.ones((64, 80))


def scores_of(members, truth):
    totals = Totals()
    totals.add(members, truth, np.ones(truth.shape), 0)
    return totals.scores(totals)


def test_ssim_and_psnr_agree_with_scikit_image():
    scores = scores_of(GUESS[None], TRUTH)
    assert scores["ssim"] == pytest.approx(structural_similarity(TRUTH, GUESS, data_range=np.ptp(TRUTH)), abs=1e-6)
    assert scores["psnr"] == pytest.approx(
        peak_signal_noise_ratio(TRUTH - TRUTH.min(), GUESS - TRUTH.min(), data_range=np.ptp(TRUTH))
    )
    assert scores["ssim"] < scores["ms_ssim"] < 1 and ssim(TRUTH, TRUTH, EVEN) == pytest.approx((1, 1))


def test_a_wave_has_its_power_at_its_wavenumber():
    assert spectrum(np.sin(2 * np.pi * np.arange(80) / 8) * EVEN, EVEN).argmax() + 1 == 10


def test_a_calibrated_ensemble_scores_as_theory_says():
    rng = np.random.default_rng(0)
    scores = scores_of(rng.standard_normal((50, 64, 80)), rng.standard_normal((64, 80)))
    assert scores["crps"] == pytest.approx((1 + 1 / 50) / np.sqrt(np.pi), rel=0.03)
    assert scores["spread_to_error"] == pytest.approx(1, rel=0.04)


def test_in_space_the_yardstick_is_torchs_bicubic_weighted_by_area(cli, monkeypatch):
    monkeypatch.setattr("climdown.steps.downscale.step._CHUNK_CELLS", 3000)
    fine = dataset(
        np.arange(10.0, 76, 2),
        np.arange(42.0),
        range(3),
        tas=(280 + weather((3, 33, 42)) * [[[1]], [[2]], [[5]]], KELVIN),
    )
    fine.to_netcdf("fine.nc")
    scores = json.loads(cli("evaluate fine.nc --factor 4 --members 2 --json").out)["variables"]["tas"]["models"]
    truth = fine.tas[:, :32, :40].assign_coords(lat=fine.lat.values[:32])
    area = np.cos(np.deg2rad(truth.lat)).drop_attrs()
    coarse = (truth * area).coarsen(lat=4, lon=4).mean() / area.coarsen(lat=4).mean().values[:, None]
    error = (
        torch.nn.functional.interpolate(torch.tensor(coarse.values)[None], scale_factor=4, mode="bicubic")[0].numpy()
        - truth
    )
    assert scores["bicubic"]["rmse"] == pytest.approx(float((error**2).weighted(area).mean() ** 0.5), rel=1e-4)
    assert scores["dfno"]["violation_max"] < 1e-4 < scores["bicubic"]["violation"]
    assert "crps" in scores["dfno x2"] and len(scores["dfno"]["rmse_by_lead_hours"]) == 3


def test_in_time_the_given_steps_do_not_count(cli):
    values = weather((14, 8, 8))
    dataset(np.arange(8) / 100, time=range(-1, 13), a=(values, {}), tp=(abs(values), {"units": "m"})).to_netcdf(
        "fine.nc"
    )
    scores = json.loads(cli("evaluate fine.nc --every 2h --json").out)["variables"]
    assert scores["a"]["models"]["linear"]["rmse"] == pytest.approx(
        rms((values[1:-2:2] + values[3::2]) / 2 - values[2::2]), rel=1e-4
    )
    pairs = abs(values).reshape(7, 2, 8, 8)
    assert scores["tp"]["models"]["linear"]["rmse"] == pytest.approx(
        rms(pairs - pairs.mean(1, keepdims=True)), rel=1e-4
    )


def test_the_report_is_one_page_in_which_names_stay_text(cli):
    rotated(24, 24).rename(tas="a<script>$\\x$").to_netcdf("fine.nc")
    assert "MS-SSIM" in cli("evaluate fine.nc --factor 2 --report page.html").out
    page = Path("page.html").read_text()
    assert "a&lt;script&gt;" in page and "<script>" not in page
    assert page.count("src=") == page.count('src="data:image/png') == 3
    cli.refuses("evaluate fine.nc --factor 20", "too few cells")
