"""Downscaling Navier-Stokes vorticity from 16 x 16: Tables 1 and 2 of Yang et al. (2023)."""

from __future__ import annotations

from pathlib import Path

from study import Study, print_table


def training_data(study: Study) -> Path:
    return study.make("ns-train.nc", "simulate", "navier-stokes", "--samples", 9000 if study.full else 400)


def test_data(study: Study, side: int) -> Path:
    """Unseen trajectories, as means over `side` x `side` cells."""
    options = "--samples", 1000 if study.full else 16, "--seed", 1, "--pool", 64 // side
    return study.make(f"ns-test-{side}.nc", "simulate", "navier-stokes", *options)


def downscaler(study: Study, name: str, architecture: str, factor: int, *more: object) -> Path:
    options = "--arch", architecture, "--factor", factor, "--pool", 4 // factor
    return study.train(name, "navier-stokes", training_data(study), *options, *more)


def long_run(study: Study) -> Path:
    return study.train("dfno-2-long", "navier-stokes-long", training_data(study))


def main() -> None:
    study = Study(__doc__)
    models = [
        long_run(study),
        downscaler(study, "dfno-2", "dfno-paper", 2),
        downscaler(study, "dfno-2-unconstrained", "dfno-paper", 2, "--constraint", "none"),
        *(downscaler(study, f"{name}-{factor}", name, factor) for name in ("cnn", "gan") for factor in (2, 4)),
    ]
    twice, fourfold = (
        study.evaluate(models, test_data(study, 16 * factor), "--factor", factor)["vorticity"]["models"]
        for factor in (2, 4)
    )
    rows = [
        [name, study.minutes(name), *(s[name][key] ** 2 for s in (twice, fourfold) for key in ("rmse", "ratio"))]
        for name in twice
    ]
    print_table("MSE", ["model", "minutes", "2×", "over cubic's", "4×", "over cubic's"], rows)


if __name__ == "__main__":
    main()
