"""Scores as sums by area that add up field by field, with SSIM and spectra; roots and ratios are taken last."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage, signal

from climdown.evaluation.distributions import BlockErrors, Sample, rank_areas
from climdown.grids.tiles import pool
from climdown.variables.conservation import Residual

_EXTREME = 0.99
_SIGNIFICANCE, _FEWEST_TO_TEST = 0.05, 8
WINDOW = 7
_SCALE_WEIGHTS = np.array([0.0448, 0.2856, 0.3001, 0.2363, 0.1333])  # Wang et al. 2003
_SEGMENT = 128


@dataclass
class Totals:
    """Of one model on one variable. An ensemble has the errors of its mean, and the distribution of its members.

    For precipitation, `wet` is the least value that counts as wet.
    """

    wet: float | None = None
    sums: Counter[str] = field(default_factory=Counter)
    by_lead: defaultdict[float, np.ndarray] = field(default_factory=lambda: defaultdict(lambda: np.zeros(2)))
    spectra: np.ndarray | float = 0.0  # (2, wavenumbers): the model's and the truth's
    by_member: np.ndarray | float = 0.0  # squared errors
    low: float = math.inf
    high: float = -math.inf
    residual: Residual = field(default_factory=Residual)
    example: np.ndarray | None = None
    sample: Sample = field(default_factory=Sample)
    ranks: np.ndarray | float = 0.0
    by_block: BlockErrors = field(default_factory=BlockErrors)

    def add(
        self, members: np.ndarray, truth: np.ndarray, area: np.ndarray, lead: float, blocks: np.ndarray | int = 0
    ) -> None:
        """One field: `members` is (members, rows, columns), and `blocks` are those of its cells for the bootstrap."""
        guess = members.mean(0, dtype="f8")
        valid = np.isfinite(guess + truth)
        if not valid.any():
            return
        truth = np.where(valid, truth.astype("f8"), np.nan)
        self.example = members[0] if self.example is None else self.example
        exact, weight = truth[valid], area[valid]
        error = guess[valid] - exact
        extreme = exact >= np.quantile(exact, _EXTREME)
        self.low, self.high = min(self.low, exact.min()), max(self.high, exact.max())
        self.by_lead[lead] += weight @ error**2, weight.sum()
        own = members[:, valid]
        self.sample.add(own, exact, weight)
        self.by_block.add(error, weight, np.broadcast_to(blocks, valid.shape)[valid])
        sums = {
            "fields": 1,
            "cells": len(exact),
            "area": weight.sum(),
            "error": weight @ error,
            "absolute": weight @ np.abs(error),
            "squared": weight @ error**2,
            "truth squared": weight @ exact**2,
            "extreme area": weight[extreme].sum(),
            "extreme error": weight[extreme] @ error[extreme],
            "extreme squared": weight[extreme] @ error[extreme] ** 2,
        }
        if self.wet is not None:
            sums |= {"wet": weight @ (own >= self.wet).mean(0), "truth wet": weight @ (exact >= self.wet)}
        single, multiple = ssim(guess, truth, area)
        if math.isfinite(single):
            sums |= {
                "ssim area": weight.sum(),
                "ssim": single * weight.sum(),
                "ms-ssim": multiple * weight.sum(),
            }
        if (count := len(members)) > 1:
            ranked = np.sort(own.astype("f8"), 0)
            between = (2 * np.arange(count) - count + 1) @ ranked / count**2
            sums |= {
                "crps": weight @ (np.abs(ranked - exact).mean(0) - between),
                "variance": weight @ ranked.var(0, ddof=1),
            }
            # Choosing wet cells by the truth alone, or by the members alone, would tilt even a perfect histogram.
            chosen = self.wet is None or (own.sum(0) + exact) / (count + 1) >= self.wet
            self.ranks = self.ranks + rank_areas(own, exact, weight * chosen)
        self.sums.update(sums | _normality(members, valid))
        self.by_member = self.by_member + (own - exact) ** 2 @ weight
        power = np.mean([spectrum(np.where(valid, member, np.nan), area) for member in members[:4]], 0)
        self.spectra = self.spectra + np.stack([power, spectrum(truth, area)])

    @property
    def rmse(self) -> float:
        """By area, in the variable's units."""
        return math.sqrt(_ratio(self.sums["squared"], self.sums["area"]))

    def scores(self, plain: Totals) -> dict[str, float]:
        """NaN where a score has no meaning. `ratio` is the RMSE over the `plain` method's."""
        sums, area = self.sums, self.sums["area"]
        octave = np.array_split(np.asarray(self.spectra), 2, axis=1)[1].sum(1)
        scores = {
            "ratio": _ratio(self.rmse, plain.rmse),
            "rmse": self.rmse,
            "rrmse": math.sqrt(_ratio(sums["squared"], sums["truth squared"])),
            "mae": _ratio(sums["absolute"], area),
            "bias": _ratio(sums["error"], area),
            "psnr": 20 * math.log10(_ratio(self.high - self.low, self.rmse)) if self.high > self.low else math.nan,
            "ssim": _ratio(sums["ssim"], sums["ssim area"]),
            "ms_ssim": _ratio(sums["ms-ssim"], sums["ssim area"]),
            "violation": self.residual.mean,
            "violation_max": self.residual.largest,
            "extreme_rmse": math.sqrt(_ratio(sums["extreme squared"], sums["extreme area"])),
            "extreme_bias": _ratio(sums["extreme error"], sums["extreme area"]),
            "fine_power": _ratio(octave[0], octave[1]),
        }
        if self.wet is not None:
            scores["wet_share"] = _ratio(sums["wet"], area)
        if "crps" in sums:
            scores |= {
                "crps": _ratio(sums["crps"], area),
                "spread_to_error": math.sqrt(_ratio(sums["variance"], sums["squared"])),
                **self.member_scores(),
                "normal": _ratio(sums["normal"], sums["tested"]),
            }
        return scores

    def member_scores(self) -> dict[str, float]:
        """Of the members one by one. `lambda` is Hammoud et al.'s expected squared error, per unit of area."""
        squared = np.atleast_1d(self.by_member)
        relative = np.sqrt(squared * _ratio(1, self.sums["truth squared"]))
        return {
            "member_rrmse": float(relative.mean()),
            "member_rrmse_std": float(relative.std()),
            "lambda": _ratio(squared.mean(), self.sums["area"]),
        }

    def rank_histogram(self) -> list[float]:
        """The shares of the area in which the truth is above 0, 1, ... all members; empty if there are no members."""
        ranks = np.atleast_1d(self.ranks)
        return list((ranks / ranks.sum()).tolist()) if ranks.any() else []

    def power_ratios(self) -> dict[float, float]:
        """The model's power over the truth's, by wavelength in cells."""
        own, truth = np.asarray(self.spectra)
        return {round(2 * len(own) / (k + 1), 3): _ratio(own[k], truth[k]) for k in range(len(own))}

    def errors_by_lead(self) -> dict[float, float]:
        """RMSE by the lead time in hours."""
        return {lead: math.sqrt(_ratio(*sums)) for lead, sums in sorted(self.by_lead.items())}


def _normality(members: np.ndarray, valid: np.ndarray) -> dict[str, float]:
    """On the middle row and column, the cells whose members vary, and those of them that may well be normal.

    The test is D'Agostino and Pearson's: Kolmogorov and Smirnov's hardly ever rejects a fitted distribution.
    """
    if len(members) < _FEWEST_TO_TEST:
        return {}
    from scipy import stats

    lines = np.zeros_like(valid)
    lines[len(lines) // 2] = lines[:, lines.shape[1] // 2] = True
    values = members[:, lines & valid].astype("f8")
    values = values[:, np.ptp(values, axis=0) > 0]
    if not values.size:
        return {}
    passed = stats.normaltest(values - values.mean(0)).pvalue > _SIGNIFICANCE
    return {"normal": float(passed.sum()), "tested": passed.size}


def _ratio(top: float, bottom: float) -> float:
    return float(top / bottom) if bottom else math.nan


def ssim(guess: np.ndarray, truth: np.ndarray, area: np.ndarray) -> tuple[float, float]:
    """SSIM as scikit-image defines it by default, and MS-SSIM over as many scales as fit.

    Both are means by area over the windows that hold no gap, and NaN if there is none.
    """
    span = np.nanmax(truth, initial=-np.inf) - np.nanmin(truth, initial=np.inf)
    scales: list[tuple[float, float]] = []
    while span > 0 and len(scales) < len(_SCALE_WEIGHTS) and (found := _one_scale(guess, truth, area, span)):
        scales.append(found)
        even = np.s_[: len(truth) // 2 * 2, : truth.shape[1] // 2 * 2]
        guess, truth, area = (pool(field[even], 2) for field in (guess, truth, area))
    if not scales:
        return np.nan, np.nan
    factors = np.array([*(structure for _, structure in scales[:-1]), scales[-1][0]]).clip(0)
    weights = _SCALE_WEIGHTS[: len(scales)]
    return scales[0][0], float(np.prod(factors ** (weights / weights.sum())))


def spectrum(field: np.ndarray, area: np.ndarray) -> np.ndarray:
    """Power along the rows at 1/n, 2/n ... 1/2 cycles per cell, summed by area over segments with no gap."""
    length = min(_SEGMENT, field.shape[1] // 2 * 2)
    segments, weights = (a[:, : a.shape[1] // length * length].reshape(-1, length) for a in (field, area))
    whole = np.isfinite(segments).all(1)
    if not whole.any():
        return np.zeros(length // 2)
    power = signal.periodogram(segments[whole], window="hann", detrend="linear")[1]
    return np.asarray(weights[whole].sum(1) @ power[:, 1:])


def _one_scale(guess: np.ndarray, truth: np.ndarray, area: np.ndarray, span: float) -> tuple[float, float] | None:
    """The whole index, and its part for contrast and structure."""
    valid = np.isfinite(guess + truth)
    weight = area * ndimage.minimum_filter(valid, WINDOW, mode="constant")
    if not weight.any():
        return None
    centre = truth[valid].mean()
    x, y = (np.where(valid, field - centre, 0) for field in (guess, truth))
    mx, my, xx, yy, xy = (ndimage.uniform_filter(field, WINDOW) for field in (x, y, x * x, y * y, x * y))
    unbiased, c1, c2 = WINDOW**2 / (WINDOW**2 - 1), (0.01 * span) ** 2, (0.03 * span) ** 2
    structure = (2 * unbiased * (xy - mx * my) + c2) / (unbiased * (xx - mx * mx + yy - my * my) + c2)
    mx, my = mx + centre, my + centre
    luminance = (2 * mx * my + c1) / (mx * mx + my * my + c1)
    return float(np.average(luminance * structure, weights=weight)), float(np.average(structure, weights=weight))
