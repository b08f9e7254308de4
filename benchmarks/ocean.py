"""The six operators and the U-Net on real currents: Tables 2 to 4 of the ocean paper."""

from __future__ import annotations

from statistics import fmean

from study import Study, print_table

OPERATORS = "dfno-paper", "duno", "specdfno", "specdfno-diff", "metagrad-dfno", "multigrad-dfno"
FACTORS = 2, 4, 8


def main() -> None:
    study = Study(__doc__, "data")
    training = [*sorted(study.options.data.glob("train/glo12_*")), *study.options.data.glob("train/duacs_*")]
    runs = [(name, name, 2) for name in OPERATORS] + [("unet-2", "unet", 2), ("unet-4", "unet", 4)]
    models = []
    for label, architecture, factor in runs:
        for loss in ("l1", "l2"):
            options = "--var", "uo,vo,ugos,vgos", "--arch", architecture, "--factor", factor, "--loss", loss
            models.append(study.train(f"ocean-{label}-{loss}", "ocean", *training, *options))
    test = sorted(study.options.data.glob("test/glo12_*"))
    results = [list(study.evaluate(models, *test, "--factor", factor).values()) for factor in FACTORS]
    rows = []
    for name in results[0][0]["models"]:
        own = [[variable["models"][name] for variable in result] for result in results]
        cells = [fmean(scores[key] for scores in both) for both in own for key in ("mae", "ratio", "ssim")]
        rows.append([name.removeprefix("ocean-"), study.minutes(name), *cells])
    header = [f"{factor}× {score}" for factor in FACTORS for score in ("MAE", "ratio", "SSIM")]
    print_table("Means over u and v. The ratio is RMSE over bicubic's.", ["model", "minutes", *header], rows)


if __name__ == "__main__":
    main()
