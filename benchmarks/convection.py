"""CDAnet and data assimilation on Rayleigh-Bénard convection, under noise: the study of Hammoud et al."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import xarray as xr
from study import Study, print_table

FINER = "--factor", 4, "--time-factor", 4
MEMBERS = 50
OBS_LEVELS, WEIGHT_LEVELS = "0,0.01,0.05,0.1", "0,0.01,0.05,0.1"
CLIP = "1970-01-01T00:00:33", "1970-01-01T00:00:35"  # eight coarse steps: the times of the ensembles
SPIN_UP = 27  # when the assimilated ensemble starts from rest


def simulate(study: Study, name: str, *options: object) -> Path:
    grid = "768x256" if study.full else "192x64"
    return study.make(
        f"rb-{name}.nc", "simulate", "rayleigh-benard", "--grid", grid, "--start", 12, "--until", 36, *options
    )


def read(path: Path) -> xr.Dataset:
    return xr.open_dataset(path, decode_times=False)


def observations(study: Study, fine: Path, name: str, first: float = 0, **where: int) -> Path:
    path = study.work / f"rb-{name}.nc"
    ds = read(fine).isel(where, drop=True).sel(time=slice(first, None)).isel(time=slice(None, None, 4))
    ds.coarsen(y=4, x=4).mean(keep_attrs=True).to_netcdf(path)
    return path


def rrmse(guess: xr.DataArray, truth: xr.DataArray, *over: str) -> xr.DataArray:
    truth = truth.sel(time=guess.time, method="nearest").assign_coords(time=guess.time, y=guess.y, x=guess.x)
    return np.sqrt(((guess - truth) ** 2).sum(["y", "x", *over]) / (truth**2).sum(["y", "x", *over]))


def assimilation(study: Study, test: Path) -> list[float]:
    """Prints how it converges on clean observations. Returns its members' RRMSE on noisy ones, and their mean's."""
    truth = read(test).temperature.isel(sample=0, drop=True)
    clean = study.make("rb-nudged.nc", "assimilate", observations(study, test, "observed", sample=0), *FINER)
    errors = rrmse(read(clean).temperature, truth)[::30]
    print_table(
        "Assimilation from rest", ["time", *(f"{t:g}" for t in errors.time.values)], [["RRMSE", *map(float, errors)]]
    )
    late = observations(study, test, "observed-late", SPIN_UP, sample=0)
    noisy = study.make("rb-nudged-noisy.nc", "assimilate", late, *FINER, "--members", MEMBERS, "--obs-noise", 0.01)
    members = read(noisy).temperature.sel(time=slice(32.99, 35.81)).load()
    return [float(rrmse(own, truth, "time").mean()) for own in (members, members.mean("realization"))]


def main() -> None:
    study = Study(__doc__)
    training = simulate(study, "train", "--samples", 30 if study.full else 8)
    test = simulate(study, "test", "--samples", 2, "--seed", 1)
    assimilated = assimilation(study, test)
    wrong = study.make(
        "rb-wrong.nc", "assimilate", observations(study, training, "train-observed"), *FINER, "--ra", 1.3e5
    )
    ways = [
        study.train("clean", "cdanet", training),
        study.train("noisy", "cdanet", training, "--obs-noise", 0.01, "--weight-noise", 0.01),
        study.train("assimilated", "cdanet", wrong, "--time", "1970-01-01T00:00:16", 1970),
    ]
    no_pde = study.train("clean-no-pde", "cdanet", training, "--pde-weight", 0)
    found = study.evaluate([*ways, no_pde], test, *FINER)
    rows = [
        [m, study.minutes(m), *(100 * own["models"][m]["rrmse"] for own in found.values())]
        for m in found["u"]["models"]
    ]
    print_table("RRMSE in percent on unseen trajectories", ["model", "minutes", *found], rows)

    read(test).isel(sample=0, drop=True).to_netcdf(one := study.work / "rb-test-first.nc")
    sweep = "--sweep-obs-noise", OBS_LEVELS, "--sweep-weight-noise", WEIGHT_LEVELS, "--members", MEMBERS
    report = "--report", study.work / "noise.html", "--overwrite"
    sweeps = study.evaluate(ways, one, *FINER, "--var", "temperature", "--time", *CLIP, *sweep, *report)["temperature"][
        "sweeps"
    ]
    summary: list[list[object]] = []
    for name, own in sweeps.items():
        cells = [f"{100 * s['member_rrmse']:.2f} ± {100 * s['member_rrmse_std']:.2f}" for s in own["levels"]]
        weights = WEIGHT_LEVELS.split(",")
        rows = [[obs, *cells[i * len(weights) : (i + 1) * len(weights)]] for i, obs in enumerate(OBS_LEVELS.split(","))]
        print_table(f"{name}: the members' RRMSE in percent", ["σ_obs \\ σ_mod", *weights], rows)
        at = next(s for s in own["levels"] if (s["obs_noise"], s["weight_noise"]) == (0.01, 0))
        slopes = [f"{s['total']:.2f} ({s['above_floor']:.2f})" for s in own["slopes"].values()]
        summary.append([name, 100 * at["member_rrmse"], 100 * at["rrmse"], at["normal"], *slopes])
    summary.append(["assimilation", *(100 * error for error in assimilated), "", "", ""])
    header = ["method", "members", "their mean", "normal", "slope in σ_obs", "slope in σ_mod"]
    print_table("RRMSE in percent at σ_obs = 0.01, and the slopes of log Λ (above its floor)", header, summary)


if __name__ == "__main__":
    main()
