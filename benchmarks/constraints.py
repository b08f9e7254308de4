"""No constraint, a soft penalty and the softmax layer, on one CNN: Table 1 of Harder et al. (2023)."""

from __future__ import annotations

from study import Study, print_table

TRAINING = "era5_tp_global_19440706.nc", "era5_gust_global_20110801.nc", "era5_t2m_global_20240101.nc"
TESTS = {"tp": "era5_rain_brazil_19411209.nc", "ivt": "era5_ivt_australia_19880201.nc", "t2m": "era5_conus_19950714.nc"}


def main() -> None:
    study = Study(__doc__, "data")
    files = [study.options.data / "train" / name for name in TRAINING]
    models = [
        study.train(f"cnn-{name}", "constraints", *files, "--constraint", name) for name in ("none", "soft", "softmax")
    ]
    rows = []
    for variable, file in TESTS.items():
        found = study.evaluate(models, study.options.data / "test" / file, "--var", variable, "--factor", 4)[variable]
        for name in ("bicubic", *(model.stem for model in models)):
            own = (found["models"][name][key] for key in ("rmse", "ratio", "mae", "violation"))
            rows.append([f"{variable} ({found['units']})", name, study.minutes(name), *own])
    print_table("At 4×", ["field", "model", "minutes", "RMSE", "over bicubic's", "MAE", "violation"], rows)


if __name__ == "__main__":
    main()
