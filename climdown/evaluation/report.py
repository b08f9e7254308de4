"""The scores as a table, as JSON, and as one self-contained page."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING, Any

from climdown.evaluation.scoring import Evaluation, Result
from climdown.evaluation.sweeps import NOISES
from climdown.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_COLUMNS = {
    "ratio": ("ratio", "RMSE over the plain method's; lower is better"),
    "rmse": ("RMSE", "root mean square error"),
    "rrmse": ("RRMSE", "RMSE over the truth's own root mean square"),
    "mae": ("MAE", "mean absolute error"),
    "bias": ("bias", "mean error"),
    "psnr": ("PSNR", "in dB, against the truth's range"),
    "ssim": ("SSIM", "structural similarity; 1 is best"),
    "ms_ssim": ("MS-SSIM", "the same over several scales"),
    "violation": ("violation", "mean error of what should be conserved"),
    "extreme_rmse": ("top 1%", "RMSE where the truth is in each field's highest 1%"),
    "fine_power": ("fine power", "power in the finest octave over the truth's"),
    "crps": ("CRPS", "an ensemble's counterpart of MAE"),
    "spread_to_error": ("spread/error", "an ensemble's spread over its mean's RMSE; 1 is best"),
    "member_rrmse": ("members' RRMSE", "the mean over an ensemble's members, where RRMSE is that of their mean"),
    "lambda": ("Λ", "the expected squared error of a member"),
    "normal": ("normal", "the share of cells whose members pass a test of normality; 0.95 if they are normal"),
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
body { color: #1c1c1c; background: #fff }
h2 { margin-top: 2em; overflow-wrap: anywhere } img { max-width: 100% } .wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin-bottom: 1em; white-space: nowrap }
th, td { padding: .3em .8em; text-align: right; border-bottom: 1px solid #ddd } th:first-child { text-align: left }
.best { background: #e6f4e6 } dl { display: grid; grid-template-columns: max-content auto; gap: 0 1em } dd { margin: 0 }
"""


def table(result: Result) -> tuple[list[str], list[list[str]]]:
    scores = result.scores()
    keys = [key for key in _COLUMNS if any(key in own for own in scores.values())]
    rows = [[model, *(_format(key, own.get(key, math.nan)) for key in keys)] for model, own in scores.items()]
    return ["model", *(_COLUMNS[key][0] for key in keys)], rows


def as_json(results: Sequence[Result], request: Evaluation) -> dict[str, Any]:
    def numbers(values: dict[Any, float]) -> dict[str, float | None]:
        return {str(key): value if math.isfinite(value) else None for key, value in values.items()}

    variables = {
        result.label: {
            "units": result.units,
            "models": {
                model: {
                    **numbers(scores),
                    "rmse_by_lead_hours": numbers(result.totals[model].errors_by_lead()),
                    "power_by_wavelength_cells": numbers(result.totals[model].power_ratios()),
                }
                for model, scores in result.scores().items()
            },
            "sweeps": {
                model: {
                    "levels": [
                        numbers(
                            dict(zip(NOISES, levels, strict=True))
                            | totals.scores(next(iter(result.totals.values())))
                            | totals.member_scores()
                        )
                        for levels, totals in sweep.totals.items()
                    ],
                    "slopes": {name: numbers(sweep.slopes(noise)) for noise, name in enumerate(NOISES)},
                }
                for model, sweep in result.sweeps.items()
            },
        }
        for result in results
    }
    return {
        "format_version": FORMAT_VERSION,
        "factor": request.factor,
        "time_factor": request.time_factor,
        "every": request.every,
        "baseline": request.plain[0],
        "variables": variables,
    }


def as_html(results: Sequence[Result], request: Evaluation) -> str:
    how = f"coarsened by a factor of {request.factor}" if request.factor else f"taken every {request.every}"
    how += f" in space and {request.time_factor} in time" if request.time_factor else ""
    terms = "".join(
        f"<dt><b>{escape(title)}</b></dt><dd>{escape(meaning)}</dd>" for title, meaning in _COLUMNS.values()
    )
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>climdown evaluation</title><style>{_STYLE}</style></head><body>
<h1>climdown evaluation</h1>
<p>The data were {escape(how)}, refined again by each model, and compared with the original. Scores are weighted
by area, and the ratio is to {request.plain[0]}. Made by climdown {__version__}.</p>
{"".join(_section(result, request) for result in results)}
<h2>What the columns mean</h2><dl>{terms}</dl></body></html>
"""


def _section(result: Result, request: Evaluation) -> str:
    from climdown.evaluation.figures import curves, maps, noise_curves

    best = min(result.totals, key=lambda model: result.totals[model].rmse)
    examples = {model: totals.example for model, totals in result.totals.items() if totals.example is not None}
    fields = {"truth": (result.grid, result.example)} | {
        model: (result.grid, field) for model, field in examples.items()
    }
    errors = {f"{model} minus truth": (result.grid, field - result.example) for model, field in examples.items()}
    lead = (
        "hours since the first step"
        if request.factor and not request.time_factor
        else "hours since the last given step"
    )
    images = (
        _image(
            maps(fields, result.units, columns=2 if len(fields) == 4 else 3),
            "The first field: the truth and each model",
        ),
        _image(
            maps(errors, result.units, signed=True, columns=2 if len(errors) == 4 else 3),
            "Each model's error on that field",
        ),
        _image(curves(result, lead), "Power spectra, and error by lead time"),
    )
    title = escape(f"{result.label} ({result.units})" if result.units else result.label)
    sweeps = (
        f"<h3>{escape(model)} under noise</h3><p>The members' RRMSE in percent; {escape(sweep.summary())}.</p>"
        f"{_table(*sweep.table())}{_image(noise_curves(sweep), 'Error against the level of each noise')}"
        for model, sweep in result.sweeps.items()
    )
    return f"<h2>{title}</h2>{_table(*table(result), best)}{''.join(images)}{''.join(sweeps)}"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]], best: str | None = None) -> str:
    head = "".join(f"<th>{escape(title)}</th>" for title in header)
    body = "".join(
        f"<tr{' class=best' * (first == best)}><th>{escape(first)}</th><td>{'</td><td>'.join(cells)}</td></tr>"
        for first, *cells in rows
    )
    return f"<div class=wide><table><tr>{head}</tr>{body}</table></div>"


def _image(figure: Figure, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
    )


def _format(key: str, value: float) -> str:
    if not math.isfinite(value):
        return "-"
    return format(
        value,
        {
            "ratio": ".3f",
            "psnr": ".1f",
            "ssim": ".4f",
            "ms_ssim": ".4f",
            "bias": ".1e",
            "violation": ".1e",
        }.get(key, ".3g"),
    )
