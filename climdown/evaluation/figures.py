"""Maps and curves, drawn without a display."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from climdown.evaluation.scoring import Result
from climdown.evaluation.sweeps import Sweep
from climdown.grids.grid import Grid

Panel = tuple[Grid, np.ndarray]
Line = tuple[np.ndarray, np.ndarray]  # times, and values of (time, layer)
_LARGEST_SIDE = 1600


def maps(
    panels: Mapping[str, Panel],
    label: str,
    signed: bool = False,
    columns: int = 3,
    shared: bool = True,
    frame: Grid | None = None,
    apart: str | None = None,
) -> Figure:
    """Side by side on one colour scale, with `shared` axes if their coordinates are alike, and cut to `frame`.

    The panel titled `apart`, which is not the last, has a scale of its own.
    """
    grid = frame or next(iter(panels.values()))[0]
    columns = min(columns, len(panels))
    rows, shape = math.ceil(len(panels) / columns), float(np.clip(_extent_ratio(grid), 0.4, 1.4))
    figure = Figure((11, rows * (9.5 / columns * shape + 0.5)), layout="constrained")
    colours = _colours([field for title, (_, field) in panels.items() if title != apart], signed)
    axes = figure.subplots(rows, columns, squeeze=False, sharex=shared, sharey=shared).ravel()
    for axis, (title, (own, field)) in zip(axes, panels.items(), strict=False):
        stride = math.ceil(max(field.shape) / _LARGEST_SIDE)
        y, x = (np.r_[edges[:-1:stride], edges[-1]] for edges in (own.y_edges, own.x.edges))
        scale = _colours([field], signed) if title == apart else colours
        image = axis.pcolormesh(x, y, field[::stride, ::stride], rasterized=True, **scale)
        if title == apart:
            figure.colorbar(image, ax=axis, shrink=0.8)
        if frame is not None:
            axis.set(xlim=sorted(frame.x.edges[[0, -1]]), ylim=sorted(frame.y_edges[[0, -1]]))
        axis.set_title(title, fontsize=10, parse_math=False)
        axis.set_facecolor("0.88")
        axis.tick_params(labelsize=8)
    for axis in axes[len(panels) :]:
        axis.set_visible(False)
    figure.colorbar(image, ax=list(axes), shrink=0.8).set_label(label, parse_math=False)
    return figure


def series(panels: Mapping[str, Mapping[str, Line]], label: str) -> Figure:
    """A panel for each station. Its first series is in colour and others are grey; each layer has a line."""
    figure = Figure((11, 1.7 * len(panels) + 0.9), layout="constrained")
    axes = figure.subplots(len(panels), squeeze=False, sharex=True).ravel()
    for axis, (title, lines) in zip(axes, panels.items(), strict=True):
        for number, (name, (times, values)) in enumerate(lines.items()):
            look: dict[str, Any] = {"color": "0.55", "zorder": 1} if number else {"color": "C0"}
            marker = "." if len(times) < 100 else None
            drawn = axis.plot(times, values, marker=marker, linewidth=1, alpha=values.shape[1] ** -0.3, **look)
            drawn[0].set_label(name)
        if times.dtype.kind == "M":
            axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator()))
        axis.set_title(title, fontsize=10, loc="left", parse_math=False)
        axis.tick_params(labelsize=8)
    if len(next(iter(panels.values()))) > 1:
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    figure.supylabel(label, fontsize=10, parse_math=False)
    return figure


def curves(result: Result, lead_label: str) -> Figure:
    """The power spectra, and the error by lead time."""
    figure = Figure((11, 3.6), layout="constrained")
    power, errors = figure.subplots(1, 2)
    for number, (model, totals) in enumerate(result.totals.items()):
        ratios, by_lead = totals.power_ratios(), totals.errors_by_lead()
        power.plot(list(ratios), list(ratios.values()), color=f"C{number}")
        errors.plot(
            list(by_lead),
            list(by_lead.values()),
            color=f"C{number}",
            marker="o" if len(by_lead) < 30 else None,
            label=_plain(model),
        )
    power.axhline(1, color="black", linewidth=1)
    power.set_xscale("log", base=2)
    power.xaxis.set_major_formatter("{x:g}")
    power.invert_xaxis()
    power.set(
        xlabel="wavelength along rows, in fine cells",
        ylabel="power as a share of the truth's",
        ylim=(0, min(power.get_ylim()[1], 2.5)),
    )
    errors.set(xlabel=lead_label, ylabel=_plain(f"RMSE ({result.units})" if result.units else "RMSE"), ylim=(0, None))
    errors.legend(frameon=False)
    return figure


def noise_curves(sweep: Sweep) -> Figure:
    """The expected squared error against each noise, and the members' RRMSE over both."""
    figure = Figure((11, 3.4), layout="constrained")
    *sides, both = figure.subplots(1, 3)
    for noise, (axis, name) in enumerate(zip(sides, ("observation noise", "weight noise"), strict=True)):
        curve = sweep.curve(noise)
        levels = np.array([level for level in curve if level])
        axis.set(xlabel=name, ylabel="Λ")
        if len(levels):
            axis.loglog(levels, [curve[level] for level in levels], marker="o", label="Λ")
            axis.loglog(levels, curve[levels[-1]] * (levels / levels[-1]) ** 2, "k--", linewidth=1, label="slope 2")
            if 0 in curve:
                axis.axhline(curve[0], color="0.6", linewidth=1, label="without this noise")
            axis.legend(frameon=False)
    obs, weight = sweep.levels(0), sweep.levels(1)
    errors = [[100 * sweep.totals[o, w].member_scores()["member_rrmse"] for w in weight] for o in obs]
    figure.colorbar(both.imshow(errors, norm="log", origin="lower", aspect="auto"), label="members' RRMSE (%)")
    both.set_xticks(range(len(weight)), [f"{level:g}" for level in weight])
    both.set_yticks(range(len(obs)), [f"{level:g}" for level in obs])
    both.set(xlabel="weight noise", ylabel="observation noise")
    return figure


def _colours(fields: Sequence[np.ndarray], signed: bool) -> dict[str, Any]:
    values = np.concatenate([field[np.isfinite(field)][:: max(field.size // 100_000, 1)] for field in fields])
    low, high = np.quantile(values, [0.002, 0.998]) if values.size else (0, 1)
    return (
        {"cmap": "RdBu_r", "vmin": -max(high, -low), "vmax": max(high, -low)} if signed else {"vmin": low, "vmax": high}
    )


def _plain(text: str) -> str:
    """Matplotlib reads text between dollar signs as mathematics, and hides labels that start with an underscore."""
    return "\u200b" + text.replace("$", r"\$")


def _extent_ratio(grid: Grid) -> float:
    return len(grid.y) * grid.spacing[0] / (len(grid.x) * grid.spacing[1])
