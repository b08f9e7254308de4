"""How the error of an ensemble grows with the noise in its observations and in its weights."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from climdown.evaluation.scores import Totals

Levels = tuple[float, float]
NOISES = ("obs_noise", "weight_noise")


@dataclass(frozen=True)
class Sweep:
    """One model on one variable, by the levels of both noises."""

    totals: Mapping[Levels, Totals]

    def levels(self, noise: int) -> list[float]:
        """Those of one of `NOISES`, by its index, rising."""
        return sorted({levels[noise] for levels in self.totals})

    def curve(self, noise: int) -> dict[float, float]:
        """The expected squared error by the level of one noise, with the other at its lowest."""
        other = self.levels(1 - noise)[0]
        return {
            level: self.totals[(other, level) if noise else (level, other)].member_scores()["lambda"]
            for level in self.levels(noise)
        }

    def slopes(self, noise: int) -> dict[str, float]:
        """Of log error against log level, between the two highest levels.

        The model's own error is a floor that flattens the curve, so `above_floor` is the same without it.
        """
        curve = self.curve(noise)
        points = [(level, error) for level, error in curve.items() if level][-2:]

        def slope(floor: float) -> float:
            if len(points) < 2 or not min(points[0][1], points[1][1]) > floor:
                return math.nan
            (low, first), (high, second) = points
            return math.log((second - floor) / (first - floor)) / math.log(high / low)

        return {"total": slope(0), "above_floor": slope(curve.get(0, math.nan))}

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The members' RRMSE in percent: its mean, and its standard deviation between members."""

        def cell(totals: Totals) -> str:
            scores = totals.member_scores()
            return f"{100 * scores['member_rrmse']:.2f} ± {100 * scores['member_rrmse_std']:.2f}"

        rows = [[f"{obs:g}", *(cell(self.totals[obs, own]) for own in self.levels(1))] for obs in self.levels(0)]
        return ["obs noise \\ weight noise", *(f"{level:g}" for level in self.levels(1))], rows

    def summary(self) -> str:
        """The slopes in one line of text."""
        slopes = {name: self.slopes(noise) for noise, name in enumerate(NOISES)}
        found = [
            f"{own['total']:.2f} for {name.replace('_', ' ')}"
            + (f" ({own['above_floor']:.2f} above the floor)" if math.isfinite(own["above_floor"]) else "")
            for name, own in slopes.items()
            if math.isfinite(own["total"])
        ]
        return f"slope of log Λ against log σ: {', '.join(found) or 'needs two levels above 0'}"
