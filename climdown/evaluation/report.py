"""The scores as a table, as JSON, and as one self-contained page."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from climdown.evaluation.distributions import QUANTILES
from climdown.evaluation.scoring import Evaluation, Result
from climdown.evaluation.sweeps import NOISES
from climdown.io.checkpoints import find_checkpoint
from climdown.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_COLUMNS = {
    "ratio": ("ratio", "RMSE over the plain method's; lower is better"),
    "interval": ("95%", "the ratio's interval, from 2,000 draws of blocks of the data; at least five are needed"),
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
    "wet_share": ("wet", "the share of the area and the steps with 0.1 mm or more; for a rate, 0.1 mm an hour"),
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
.best { background: #e6f4e6 } dl { display: grid; grid-template-columns: max-content auto; gap: 0 1em }
dd { margin: 0; overflow-wrap: anywhere }
"""


def table(result: Result) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of the errors, with a row for each model."""
    cells = {
        model: {key: _format(key, value) for key, value in own.items() if key != "wet_share"}
        for model, own in result.scores().items()
    }
    for model, intervals in result.intervals().items():
        cells[model] |= {"interval": "{:.3f}-{:.3f}".format(*intervals["ratio"])} if "ratio" in intervals else {}
    keys = [key for key in _COLUMNS if any(key in own for own in cells.values())]
    rows = [[model, *(own.get(key, "-") for key in keys)] for model, own in cells.items()]
    return ["model", *(_COLUMNS[key][0] for key in keys)], rows


def distribution(result: Result) -> tuple[list[str], list[list[str]]]:
    """The same for the values themselves, with the truth first: quantiles, and for precipitation the wet share."""
    wet, scores = result.plain.wet is not None, {"truth": _truth(result)} | result.scores()
    quantiles = {"truth": result.plain.sample.quantiles(truth=True)}
    quantiles |= {model: totals.sample.quantiles() for model, totals in result.totals.items()}
    rows = [
        [name, *([f"{scores[name]['wet_share']:.1%}"] if wet else []), *(f"{value:.5g}" for value in own.values())]
        for name, own in quantiles.items()
    ]
    return ["quantiles", *["wet"] * wet, *(f"{100 * level:g}%" for level in QUANTILES)], rows


def ranks(result: Result) -> list[str]:
    """Each ensemble's rank histogram as a line of text."""
    return [
        f"{model}: the truth is above 0 to {len(shares) - 1} members in {' '.join(f'{100 * s:.0f}' for s in shares)}% "
        f"of the {'wet ' * bool(result.plain.wet)}cells; {1 / len(shares):.0%} each is right"
        for model, shares in _ranked(result).items()
    ]


def as_json(results: Sequence[Result], request: Evaluation, command: str) -> dict[str, Any]:
    """All scores, and how they were made; docs/evaluating.md has the keys."""

    def numbers(values: dict[Any, float]) -> dict[str, float | None]:
        return {str(key): value if math.isfinite(value) else None for key, value in values.items()}

    variables = {
        result.label: {
            "units": result.units,
            **_data(result),
            "truth": {**numbers(_truth(result)), "quantiles": numbers(result.plain.sample.quantiles(truth=True))},
            "models": {
                model: {
                    **numbers(scores),
                    "rmse_by_lead_hours": numbers(result.totals[model].errors_by_lead()),
                    "power_by_wavelength_cells": numbers(result.totals[model].power_ratios()),
                    "quantiles": numbers(result.totals[model].sample.quantiles()),
                    "rank_histogram": result.totals[model].rank_histogram() or None,
                    "intervals": intervals[model],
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
        for result, intervals in ((result, result.intervals()) for result in results)
    }
    return {
        "format_version": FORMAT_VERSION,
        "climdown_version": __version__,
        "command": command,
        "checkpoints": _checkpoints(results, request),
        "factor": request.factor,
        "time_factor": request.time_factor,
        "every": request.every,
        "baseline": request.plain[0],
        "variables": variables,
    }


def as_html(results: Sequence[Result], request: Evaluation, command: str) -> str:
    """One page that needs no other file: how it was made, and each variable's scores and pictures."""
    made = {"command": command, "climdown": __version__} | {
        f"model {label}": f"SHA-256 {own['sha256']}"
        + (
            f". It was trained on {', '.join(own['trained_on'])}, so its scores may flatter it"
            * bool(own["trained_on"])
        )
        for label, own in _checkpoints(results, request).items()
    }
    how = f"coarsened by a factor of {request.factor}" if request.factor else f"taken every {request.every}"
    how += f" in space and {request.time_factor} in time" if request.time_factor else ""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>climdown evaluation</title><style>{_STYLE}</style></head><body>
<h1>climdown evaluation</h1>
<p>The data were {escape(how)}, refined again by each model, and compared with the original. Scores are weighted
by area, and the ratio is to {request.plain[0]}.</p>
{_terms(made)}
{"".join(_section(result, request) for result in results)}
<h2>What the columns mean</h2>{_terms(dict(_COLUMNS.values()))}</body></html>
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
    data = _data(result)
    facts = {
        "input": ", ".join(result.files if len(result.files) < 5 else [result.files[0], "...", result.files[-1]]),
        "period": " to ".join(result.period or ["not stated"]),
        "region": "{:.4g}° to {:.4g}° east, {:.4g}° to {:.4g}° north".format(*np.take(data["bbox"], [0, 2, 1, 3]))
        if data["bbox"]
        else "no place on Earth",
        "grid": data["grid"],
        "models given": ", ".join(result.given),
        "sample": "{fields:,} fields with {values:,} values; the intervals draw from {blocks} {resampled}".format(
            **data
        ),
    }
    ranked = _image(_rank_histograms(result), "The truth's rank among the members") if _ranked(result) else ""
    return (
        f"<h2>{title}</h2>{_terms(facts)}{_table(*table(result), best)}{_table(*distribution(result))}"
        f"{''.join(images)}{ranked}{''.join(sweeps)}"
    )


def _data(result: Result) -> dict[str, Any]:
    """What was scored. `bbox` is the west, south, east and north of the cells' centres."""
    bbox = None
    if result.grid.placement is not None:
        lat, lon = np.broadcast_arrays(*result.grid.lat_lon())
        middle = lon[len(lon) // 2, lon.shape[1] // 2]
        lon = lon if result.grid.geographic else (lon - middle + 180) % 360 - 180 + middle
        bbox = [float(pick(values)) for pick in (np.nanmin, np.nanmax) for values in (lon, lat)]
    return {
        "files": list(result.files),
        "period": result.period,
        "bbox": bbox,
        "grid": result.grid.describe(),
        "given": list(result.given),
        "fields": int(result.plain.sums["fields"]),
        "values": int(result.plain.sums["cells"]),
        "blocks": len(result.plain.by_block.sums),
        "resampled": result.resampled,
    }


def _truth(result: Result) -> dict[str, float]:
    sums = result.plain.sums
    return {} if result.plain.wet is None else {"wet_share": sums["truth wet"] / sums["area"]}


def _checkpoints(results: Sequence[Result], request: Evaluation) -> dict[str, dict[str, Any]]:
    """Each model's checksum, and those of the scored files whose names are among its training data."""
    scored, found = {name for result in results for name in result.files}, {}
    for label, model in request.learned.items():
        checkpoint = find_checkpoint(model)
        seen = {name for record in checkpoint.header.all_data for name in record["files"]}
        found[label] = {"sha256": checkpoint.checksum, "trained_on": sorted(scored & seen)}
    return found


def _ranked(result: Result) -> dict[str, list[float]]:
    return {model: shares for model, totals in result.totals.items() if (shares := totals.rank_histogram())}


def _rank_histograms(result: Result) -> Figure:
    from matplotlib.figure import Figure

    figure, ranked = Figure((11, 2.8), layout="constrained"), _ranked(result)
    axes = figure.subplots(1, len(ranked), squeeze=False, sharey=True)[0]
    for axis, (model, shares) in zip(axes, ranked.items(), strict=True):
        axis.bar(range(len(shares)), shares, 0.9)
        axis.axhline(1 / len(shares), color="black", linewidth=1, label="a calibrated ensemble")
        axis.set_title(model, fontsize=10, parse_math=False)
        axis.set(xlabel="members below the truth")
        axis.xaxis.get_major_locator().set_params(integer=True)
    axes[0].set(ylabel="share of the wet cells" if result.plain.wet else "share of the cells")
    axes[0].margins(y=0.25)
    axes[0].legend(frameon=False)
    return figure


def _terms(meanings: Mapping[str, str]) -> str:
    rows = (f"<dt><b>{escape(term)}</b></dt><dd>{escape(meaning)}</dd>" for term, meaning in meanings.items())
    return f"<dl>{''.join(rows)}</dl>"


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
