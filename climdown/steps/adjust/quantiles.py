"""Ranks, quantiles and trends of many cells at once. Arrays are (cells, steps), and may have gaps.

No cell's result depends on the cells beside it, to the last bit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit

# A quantile is the mean of the values between two probabilities. Those lie evenly in normal scores.
_SCORES, _HALF_WIDTH = np.linspace(-2.6, 2.6, 27), 0.3
_FROM, _TO = ndtr(_SCORES - _HALF_WIDTH), ndtr(_SCORES + _HALF_WIDTH)
_DENSITIES = [np.exp(-((_SCORES + side) ** 2) / 2) / np.sqrt(2 * np.pi) for side in (-_HALF_WIDTH, _HALF_WIDTH)]
LEVELS = ndtr((_DENSITIES[0] - _DENSITIES[1]) / (_TO - _FROM))
_FEWEST_AVERAGED = 8


def count(values: np.ndarray) -> np.ndarray:
    """(cells, 1): how many values each cell has."""
    return values.shape[1] - np.count_nonzero(np.isnan(values), axis=1, keepdims=True)


def mean(values: np.ndarray) -> np.ndarray:
    """(cells, 1), and NaN for a cell with no value."""
    number = count(values)
    return np.nansum(values, 1, "f8", keepdims=True) / np.where(number, number, np.nan)


def pick(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each cell's values at its own `places`."""
    return values.take(places + values.shape[1] * np.arange(len(values))[:, None])


def ranks(values: np.ndarray) -> np.ndarray:
    """From 0, with gaps last and ties in the order of their steps.

    Sorting each value's bits together with its place is faster than a stable argsort, and as repeatable.
    """
    bits = values.astype("f4").view("i4")
    keys = np.where(np.isnan(values), np.int32(2**31 - 1), bits ^ ((bits >> 31) & (2**31 - 1))).astype("i8")
    places = np.arange(values.shape[1])
    keys <<= 32
    keys |= places
    keys.sort(axis=1)
    keys &= 2**32 - 1
    keys += values.shape[1] * np.arange(len(values))[:, None]
    result = np.empty(values.shape, "i4")
    result.reshape(-1)[keys] = places
    return result


def quantiles(ordered: np.ndarray, share: np.ndarray | float = 1.0) -> np.ndarray:
    """(cells, levels) at `LEVELS`, of the highest `share` of each cell's sorted values."""
    number = count(ordered)
    size = np.maximum(number * share, 1.0)
    width = np.maximum(size * (_TO - _FROM), np.minimum(_FEWEST_AVERAGED, size / 5))
    start = (number - size + np.clip(size * (_FROM + _TO) / 2 - width / 2, 0, size - width)).clip(0)
    sums = np.cumsum(ordered, 1, "f8")

    def sum_below(place: np.ndarray) -> np.ndarray:
        whole = np.minimum(place.astype(int), (number - 1).clip(0))
        return pick(sums, whole) - (whole + 1 - place) * pick(ordered, whole)

    return ((sum_below(start + width) - sum_below(start)) / width).astype("f4")


def look_up(probabilities: np.ndarray, *tables: np.ndarray) -> list[np.ndarray]:
    """Each table of `quantiles` at the probabilities, and level beyond its ends."""
    place = np.interp(probabilities, LEVELS, np.arange(len(LEVELS)))
    below = np.minimum(place.astype(int), len(LEVELS) - 2)
    part = (place - below).astype("f4")
    return [pick(table, below) * (1 - part) + pick(table, below + 1) * part for table in tables]


@dataclass(frozen=True)
class Detrended:
    """Values without their seasonal rise, which is `rise` a month, and without any significant trend over the years.

    A trend that the years' own scatter explains is weather, and belongs to the distribution.
    """

    values: np.ndarray
    rise: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, months: np.ndarray, from_middle: np.ndarray) -> Detrended:
        """`months` are the steps' dates, and `from_middle` their distance from the day to which all are brought."""
        gaps = np.isnan(values)
        weights = (~gaps).astype("f4")
        number = np.maximum(weights.sum(1, keepdims=True), 1)
        anomalies = np.where(gaps, 0, values - mean(values).astype("f4"))

        def fit(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            centred = times - (weights * times).sum(1, keepdims=True) / number
            spread = (weights * centred * centred).sum(1, keepdims=True)
            return (anomalies * centred).sum(1, keepdims=True) / np.where(spread > 1e-3, spread, np.inf), centred

        within = from_middle.astype("f4")
        rise, centred = fit(within)
        middles = np.round(months - from_middle - months.min(), 1)
        trend, years = fit(middles.astype("f4"))

        order = np.argsort(middles, kind="stable")
        starts = np.flatnonzero(np.diff(middles[order], prepend=-np.inf) > 1)
        residuals = anomalies - weights * (rise * centred + trend * years)
        sums, counts = (np.add.reduceat(v.take(order, 1), starts, 1) for v in (residuals, weights))
        scatter = (sums * sums / np.maximum(counts, 1)).sum(1, keepdims=True)
        freedom = np.count_nonzero(counts, axis=1, keepdims=True) - 2
        explained = trend * trend * (weights * years * years).sum(1, keepdims=True)
        significant = (freedom > 0) & (explained * freedom > stdtrit(freedom.clip(1), 0.975) ** 2 * scatter)
        return cls(values - rise * within - significant * trend * years, rise)
