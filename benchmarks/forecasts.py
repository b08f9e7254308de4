"""Navier-Stokes at high resolution in three ways: Table 5 of Yang et al. (2023), and Table 1 of the ocean paper."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch
import xarray as xr
from navier_stokes import downscaler, long_run, test_data, training_data
from study import Study, print_table

from climdown.evaluation.scores import Totals
from climdown.research.layers import resample
from climdown.research.navier_stokes import NavierStokes

STARTS = (10, 20, 30, 40)  # the last given times
LEAD = 5


def read(path: Path) -> xr.Dataset:
    return xr.load_dataset(path, decode_times=False)


def truth(study: Study, side: int, lead: int = LEAD) -> np.ndarray:
    """(start, step, sample, rows, columns), as all that follows."""
    values = read(test_data(study, side)).vorticity.values
    return np.stack([values[start + 1 : start + 1 + lead] for start in STARTS])


def forecast(study: Study, model: Path, given: int, side: int) -> np.ndarray:
    source, results = test_data(study, given), []
    for start in STARTS:
        options = "--time", 1970, f"1970-01-01T00:00:{start:02}", "--steps", LEAD, "--factor", side // given
        path = study.make(f"{model.stem}-{side}-from-{start}.nc", "forecast", source, "--model", model, *options)
        results.append(read(path).vorticity.values)
    return np.stack(results)


def coarse_solution(study: Study) -> np.ndarray:
    """The solver on 16 x 16 cells, started from the true cell means."""
    values, results = read(test_data(study, 16)).vorticity.values, []
    for start in STARTS:
        flow = NavierStokes(torch.from_numpy(values[start]), 1e-4, 0.1, 0.05)
        for _ in range(LEAD):
            flow.advance(20)
            results.append(flow.vorticity.numpy())
    return np.reshape(results, (len(STARTS), LEAD, *values.shape[1:]))


def refined(study: Study, model: Path, label: str, coarse: np.ndarray, side: int) -> np.ndarray:
    ds = read(test_data(study, 16)).isel(time=slice(len(STARTS) * LEAD))
    ds.vorticity.values = coarse.reshape(ds.vorticity.shape)
    ds.to_netcdf(source := study.work / f"{label}.nc")
    path = study.make(f"{model.stem}-{side}-{label}.nc", "downscale", source, "--model", model, "--factor", side // 16)
    return read(path).vorticity.values.reshape(*coarse.shape[:3], side, side)


def persistence(study: Study, given: int, side: int) -> np.ndarray:
    last = torch.from_numpy(read(test_data(study, given)).vorticity.values[list(STARTS), None])
    return resample(last, (side, side), (True, True)).numpy().repeat(LEAD, 1)


def scores(study: Study, guess: np.ndarray) -> list[float]:
    """MSE, MAE, PSNR and SSIM."""
    side, totals = guess.shape[-1], Totals()
    for made, exact in zip(guess.reshape(-1, 1, side, side), truth(study, side).reshape(-1, side, side), strict=True):
        totals.add(made, exact, np.ones((side, side)), 0)
    found = totals.scores(totals)
    return [found["rmse"] ** 2, found["mae"], found["psnr"], found["ssim"]]


def main() -> None:
    study = Study(__doc__)
    data, sides = training_data(study), (32, 64)
    rows = []
    for name in ("temp-dfno", "temp-specdfno"):
        model = study.train(name, "forecast", data, "--arch", name, "--factor", 2)
        rows += [[name, study.minutes(name), s, *scores(study, forecast(study, model, 16, s))] for s in (16, *sides)]
    rows += [["persistence", "", side, *scores(study, persistence(study, 16, side))] for side in (16, *sides)]
    print_table("Five steps from five on 16 x 16", ["model", "minutes", "grid", "MSE", "MAE", "PSNR", "SSIM"], rows)

    guesses = {}
    for own in sides:
        model = study.train(f"fno-{own}", "forecast", data, "--arch", "fno", "--pool", 64 // own)
        guesses[model.stem, "its last ten steps"] = [forecast(study, model, side, side) for side in sides]
    inputs = {"true cell means": truth(study, 16), "the 16 x 16 solver": coarse_solution(study)}
    for model in (
        long_run(study),
        downscaler(study, "dfno-2", "dfno-paper", 2),
        downscaler(study, "dfno-4", "dfno-paper", 4),
    ):
        for label, coarse in inputs.items():
            guesses[model.stem, label] = [refined(study, model, label.split()[-1], coarse, side) for side in sides]
    rows = [
        [name, study.minutes(name), label, *(score for guess in own for score in scores(study, guess)[:2])]
        for (name, label), own in guesses.items()
    ]
    print_table("The same five steps", ["model", "minutes", "from", "MSE 32", "MAE 32", "MSE 64", "MAE 64"], rows)


if __name__ == "__main__":
    main()
