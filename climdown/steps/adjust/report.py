"""The audit as one self-contained page."""

from __future__ import annotations

import base64
import io
import logging
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from climdown.io.destination import replacing
from climdown.stations import Stations
from climdown.steps.adjust.audit import PROBABILITIES, WET, Audit, Split, State, audit, average, compared_years
from climdown.steps.adjust.blocks import Group
from climdown.steps.adjust.mapping import Form
from climdown.steps.adjust.places import Link, centres, label, noun
from climdown.version import __version__

_log = logging.getLogger(__name__)
_SCORED = np.isin(PROBABILITIES, [0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
_EXTREME = int(np.flatnonzero(PROBABILITIES == 0.99)[0])
_LISTED = 12
_LINES = {"observed": ("observed", "#1c1c1c"), "model": ("before", "#d55e00"), "left out": ("after", "#0072b2")}
_STATES = {
    State.UNUSED: ("not needed", "#f1f1f1"),
    State.UNOBSERVED: ("no observations", "#ffffff"),
    State.SOUND: ("sound", "#c9d6df"),
    State.THIN: ("too few values", "#e69f00"),
    State.UNTRUSTED: ("too large", "#b2182b"),
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
body { color: #1c1c1c; background: #fff } h2 { margin-top: 2em; overflow-wrap: anywhere } img { max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 0 3em 1em 0; display: inline-table }
th, td { padding: .3em .8em; text-align: right; border-bottom: 1px solid #ddd } th:first-child { text-align: left }
tr + tr th { font-weight: normal } .doubt { background: #fdf0e6; padding: .5em .8em }
"""


def write_report(
    path: Path,
    groups: Sequence[tuple[Group, Group]],
    options: Mapping[str, Any],
    wanted: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Audit the first group of each pair, warn of its doubtful cells, and write the page.

    The second is the same on the output's cells, of which a later step may have `wanted` only some of each variable.
    `options` are as the output records them.
    """
    audits = [own for group, written in groups for own in audit(group, _cells_to_audit(group, written, wanted or {}))]
    refined = any(group is not written for group, written in groups)
    for own in audits:
        for doubt, _ in _doubts(own):
            _log.warning("%s: %s", own.variable.name, doubt)
    reference, historical = (escape(", ".join(options[key])) for key in ("reference", "historical"))
    scale = " The reference is finer than the model; this audit is of the first stage, on the model's cells." * refined
    if any((own.states == State.UNUSED).any() for own in audits):
        scale += " It covers only the cells that the job's next step needs."
    page = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>climdown bias adjustment</title><style>{_STYLE}</style></head><body>
<h1>Audit of a bias adjustment</h1>
<p>The model was adjusted by quantile delta mapping, from its run in {historical} to the reference in {reference}.
{scale} Made by climdown {__version__}.</p>
<p><b>Bias</b> is measured on years left out: the later half of the training years is adjusted by what the earlier half
teaches. The model's weather is not the observed weather, so some difference remains even where no bias does. A good
result says that the method works, and not that the model does. <b>Change</b> should be the same before and after.</p>
{"".join(map(_section, audits))}</body></html>
"""
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
    _log.info("wrote %s", path)


def _cells_to_audit(group: Group, written: Group, wanted: Mapping[str, np.ndarray]) -> np.ndarray:
    masks = [wanted[name] for name in group.variables if name in wanted]
    if not masks or (mask := np.any(masks, 0)).all() or mask.shape != written.places.shape:
        return np.ones(group.places.shape, bool)
    under = mask if group is written else Link.between(group.places, written.places).sources(mask)
    return under if under.any() else ~under


def _doubts(own: Audit) -> list[tuple[str, np.ndarray]]:
    """Each kind of doubtful cell that there is: a sentence, and the cells' numbers."""
    faults = dict(zip((State.THIN, State.UNTRUSTED), own.variable.faults, strict=True))
    found = {fault: np.flatnonzero(own.states == state) for state, fault in faults.items()}
    total = f"{np.count_nonzero(own.states > State.UNOBSERVED)} {noun(own.group.places)}"
    return [(f"at {len(cells)} of {total} {fault}", cells) for fault, cells in found.items() if len(cells)]


def _section(own: Audit) -> str:
    variable, periods, places = own.variable, own.group.periods, own.group.places
    parts = [
        f"<h2>{escape(variable.name)}</h2><p>{variable.method.form.capitalize()}, against "
        f"{escape(variable.reference_name)} in {periods.reference.span()}. "
        f"Figures are means over {len(own.cells)} {noun(places)}"
        f"{', of the first member or level' * any(size > 1 for size in own.group.layers.values())}.</p>"
    ]
    for doubt, cells in _doubts(own):
        names = "; ".join(label(places, cell) for cell in cells[:_LISTED]) + "; ..." * (len(cells) > _LISTED)
        parts.append(f"<p class=doubt>A{escape(doubt[1:])}: {escape(names)}</p>")
    if not _doubts(own):
        parts.append(f"<p>There are no {noun(places)} where {escape(variable.faults[1])}.</p>")
    if len(own.cells):
        parts += [
            _table(f"Bias in {Split.of(periods).periods.scenario.span()}, left out", _bias_rows(own)),
            _table(f"Change to {periods.scenario[compared_years(periods)].span()}", _change_rows(own)),
            _image(_curves(own), "Quantiles, the course of the year, and the change at each quantile"),
            _image(_maps(own), "Maps of the bias and of the change, before and after, and of the doubtful cells"),
        ]
    return "\n".join(parts)


def _bias_rows(own: Audit) -> dict[str, list[float]]:
    observed, units = own.climates["observed"], own.variable.units
    runs = [own.climates[key] for key in ("model", "left out")]
    errors = [run.seasonal[..., _SCORED] - observed.seasonal[..., _SCORED] for run in runs]
    rows = {
        f"mean ({units})": [run.mean - observed.mean for run in runs],
        "monthly means, absolute": [np.abs(run.monthly - observed.monthly).ravel() for run in runs],
        "seasonal quantiles, absolute": [np.abs(error).ravel() for error in errors],
        "99th percentile": [run.quantiles[:, _EXTREME] - observed.quantiles[:, _EXTREME] for run in runs],
    }
    if own.variable.method.dry is not None:
        steps = "days" if own.group.periods.scenario.step == 86400 else "steps"
        title = f"wet {steps}, of {WET:g} mm/day or more (points; observed {100 * average(observed.wet):.0f}%)"
        rows[title] = [100 * (run.wet - observed.wet) for run in runs]
    return {title: [float(average(values)) for values in pair] for title, pair in rows.items()}


def _changes(own: Audit, statistic: str, pooled: bool) -> tuple[list[np.ndarray], str]:
    """Before and after, of the mean over the cells or in each, and their units."""
    relative, changes = own.variable.method.form is Form.MULTIPLICATIVE, []
    known = np.isfinite(own.climates["adjusted past"].mean)
    for prefix in ("", "adjusted "):
        past, future = (getattr(own.climates[prefix + run], statistic) for run in ("past", "future"))
        past, future = (average(past[known]), average(future[known])) if pooled else (past, future)
        changes.append(100 * (future / np.where(past > 0, past, np.nan) - 1) if relative else future - past)
    return changes, "%" if relative else own.variable.units


def _change_rows(own: Audit) -> dict[str, list[float]]:
    (means, units), (quantiles, _) = _changes(own, "mean", False), _changes(own, "quantiles", False)
    known = np.isfinite(means[0] + means[1])
    return {
        f"mean ({units})": [float(average(change[known])) for change in means],
        f"99th percentile ({units})": [float(average(change[known, _EXTREME])) for change in quantiles],
    }


def _table(title: str, rows: Mapping[str, Sequence[float]]) -> str:
    def cells(values: Sequence[float]) -> str:
        return "".join(f"<td>{value:.3g}</td>" if np.isfinite(value) else "<td>-</td>" for value in values)

    body = "".join(f"<tr><th>{escape(name)}</th>{cells(values)}</tr>" for name, values in rows.items())
    return f"<table><tr><th>{escape(title)}</th><th>before</th><th>after</th></tr>{body}</table>"


def _curves(own: Audit) -> Figure:
    figure = Figure((11, 3.8), layout="constrained")
    quantiles, year, change = figure.subplots(1, 3)
    observed, units = average(own.climates["observed"].quantiles), own.variable.units
    known = np.isfinite(average(own.climates["observed"].monthly))
    months = (np.arange(12) + np.argmax(known & ~np.roll(known, 1))) % 12  # a winter stays in one piece
    for key, (name, colour) in _LINES.items():
        quantiles.plot(observed, average(own.climates[key].quantiles), color=colour, marker=".")
        year.plot(range(12), average(own.climates[key].monthly)[months], color=colour, label=name, marker=".")
    year.set_xticks(range(12), ["JFMAMJJASOND"[month] for month in months])
    figure.legend(frameon=False, ncols=3, loc="outside upper center")
    changes, change_units = _changes(own, "quantiles", True)
    # A change in percent of next to no rain says nothing.
    shown = observed >= WET if own.variable.method.dry is not None else np.isfinite(observed)
    for values, (_, colour) in zip(changes, list(_LINES.values())[1:], strict=True):
        change.plot(np.where(shown, values, np.nan), color=colour, marker=".")
    change.axhline(0, color="#999999", linewidth=0.8)
    change.set_xticks(range(0, len(PROBABILITIES), 2), [f"{100 * p:g}" for p in PROBABILITIES[::2]])
    for axes, title, across, up in (
        (quantiles, "Quantiles, on years left out", f"observed ({units})", f"model ({units})"),
        (year, "Monthly means, on years left out", "", units),
        (change, "Change at each quantile", "percentile", change_units),
    ):
        axes.set_title(title, fontsize=10)
        axes.set_xlabel(across, parse_math=False)
        axes.set_ylabel(up, parse_math=False)
    return figure


def _maps(own: Audit) -> Figure:
    figure = Figure((11, 5.6), layout="constrained")
    axes = figure.subplot_mosaic("abe\ncde")
    biases = [own.climates[key].mean - own.climates["observed"].mean for key in ("model", "left out")]
    for keys, title, (pair, units) in (
        ("ab", "Mean bias", (biases, own.variable.units)),
        ("cd", "Change of the mean", _changes(own, "mean", False)),
    ):
        sizes = np.abs(np.concatenate(pair))
        size = max(np.quantile(sizes[np.isfinite(sizes)], 0.98), 1e-12) if np.isfinite(sizes).any() else 1
        for key, when, values in zip(keys, ("before", "after"), pair, strict=True):
            field = np.full(own.states.shape, np.nan)
            field[own.cells] = values
            colours = "RdBu_r" if own.variable.method.dry is None else "BrBG"
            image = _draw(axes[key], own, field, own.stride, cmap=colours, vmin=-size, vmax=size)
            axes[key].set_title(f"{title}, {when}", fontsize=10)
        figure.colorbar(image, ax=[axes[key] for key in keys]).set_label(units, parse_math=False)
    colours_of_states = ListedColormap([colour for _, colour in _STATES.values()])
    _draw(axes["e"], own, own.states, 1, cmap=colours_of_states, vmin=min(_STATES) - 0.5, vmax=max(_STATES) + 0.5)
    axes["e"].set_title("Is the correction to be trusted?", fontsize=10)
    axes["e"].set_box_aspect(1)
    shown = (look for state, look in _STATES.items() if state != State.UNUSED or (own.states == state).any())
    patches = [Patch(facecolor=colour, edgecolor="#999999", label=label) for label, colour in shown]
    axes["e"].legend(handles=patches, frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.1))
    return figure


def _draw(axes: Axes, own: Audit, values: np.ndarray, stride: int, **colours: Any) -> Any:
    """A grid in its own coordinates, or stations at their places or else in a row."""
    grid = own.group.places
    if not isinstance(grid, Stations):
        y, x = (np.r_[edges[:-1:stride], edges[-1]] for edges in (grid.y_edges, grid.x.edges))
        return axes.pcolormesh(x, y, values.reshape(grid.shape)[::stride, ::stride], **colours)
    lat, lon = centres(grid) if grid.placement else (np.zeros(len(values)), np.arange(len(values)))
    axes.margins(0.1)
    size = np.clip(4000 / len(values), 8, 90)
    return axes.scatter(lon, lat, size, values, edgecolors="#666666", linewidths=0.4, **colours)


def _image(figure: Figure, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
