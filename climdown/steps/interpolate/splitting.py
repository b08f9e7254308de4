"""Splitting values that cover intervals into shorter pieces that honour them."""

from __future__ import annotations

import numpy as np

from climdown.models.constraints import additive, at_most, constrain, multiplicative
from climdown.physics.sun import warmth
from climdown.steps.interpolate.pieces import Pieces, over_runs
from climdown.steps.interpolate.tracks import Setting, Track
from climdown.variables.calendars import HOUR
from climdown.variables.quantity import Kind, Timing

_BISECTIONS = 30


def pieces_of(intervals: np.ndarray, own: slice, edges: np.ndarray, setting: Setting) -> Pieces:
    """The intervals `own`, cut at `edges`. Showers fall by the hour, and need the intervals on either side too."""
    if setting.rain:
        own = slice(max(own.start - 1, 0), own.stop + 1)
        edges = np.union1d(edges, np.arange(intervals[own][0, 0] // HOUR * HOUR, intervals[own][-1, 1], HOUR))
    return Pieces.of(intervals[own], edges, own.start)


def split(track: Track, given: np.ndarray, pieces: Pieces, timing: Timing) -> np.ndarray:
    """Each piece's mean or extreme, in float64. `track` gives the course, and `given` the values to honour."""
    result = _smooth_split(track, given, pieces, timing)
    if track.setting.rain and track.intervals is not None:
        return track.setting.rain(result, given, track.intervals, pieces)
    return result


def _smooth_split(track: Track, given: np.ndarray, pieces: Pieces, timing: Timing) -> np.ndarray:
    quantity = track.quantity
    if quantity.kind in (Kind.CATEGORY, Kind.DIRECTION) or track.setting.estimate is None:
        return np.asarray(given[pieces.parents], "f8")
    course = track.sunshine(pieces.starts, pieces.ends) if track.sunlit else track.at((pieces.starts + pieces.ends) / 2)
    result = np.empty(course.shape)
    for parent, own in pieces.by_parent():
        whole = given[parent, ..., None].astype("f8")
        parts = np.moveaxis(course[own], 0, -1).astype("f8")
        parts = np.where(np.isnan(parts), whole, parts)  # next to a missing step
        share = (pieces.lengths[own] / pieces.lengths[own].sum())[None]
        if timing in (Timing.MAXIMUM, Timing.MINIMUM):
            peak = parts.max(-1, keepdims=True) if timing is Timing.MAXIMUM else parts.min(-1, keepdims=True)
            parts = (parts - peak + whole).clip(np.minimum(quantity.lower, whole), np.maximum(quantity.upper, whole))
        elif track.sunlit:  # scaled, never shifted, so that night stays at zero; a net flux may count downwards
            sign = np.where(whole < 0, -1, 1)
            parts = sign * multiplicative(sign * parts, sign * whole, share)
        else:
            parts = constrain(parts - whole, whole, share, quantity.lower, quantity.upper)
        result[own] = np.moveaxis(parts, -1, 0)
    return result


def daily_cycle(low: Track, mean: Track, high: Track, pieces: Pieces) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each piece's minimum, mean and maximum, on a curve with each day's own three, for runs of revision 1.

    The curve is the sun's warmth between extremes that drift from day to day. It is stretched to touch both
    of the day's extremes, and then bent until its mean is right.
    """
    middles, setting = (pieces.starts + pieces.ends) / 2, mean.setting
    lat, lon = (np.zeros((1, 1)) if a is None else np.nan_to_num(a) for a in (setting.lat, setting.lon))
    floor, ceiling = low.at(middles), high.at(middles)
    curve = np.empty(floor.shape)
    lows, highs = np.empty(floor.shape), np.empty(floor.shape)
    for day, own in pieces.by_parent():
        least, most, target = (track.values[day, ..., None].astype("f8") for track in (low, high, mean))
        least, most = np.fmin(least, target), np.fmax(most, target)
        shape = _unit(np.moveaxis(warmth(setting.units.solar_days(middles[own]), lat, lon), 0, -1))
        under, over = (np.moveaxis(a[own], 0, -1) for a in (floor, ceiling))
        drifting = under + (over - under) * shape
        shape = _unit(np.where(np.isnan(drifting).any(-1, keepdims=True), shape, drifting))
        share = (pieces.lengths[own] / pieces.lengths[own].sum())[None]
        values = least + (most - least) * _bent(shape, (target - least) / np.maximum(most - least, 1e-30), share)
        values = np.maximum(at_most(additive(values - target, target, share), target, share, most, most), least)
        # A piece reaches half-way to its neighbours; the day's own extremes lie in its warmest and coldest piece.
        padded = np.concatenate([values[..., :1], values, values[..., -1:]], -1)
        reach = np.stack([(padded[..., :-2] + values) / 2, values, (padded[..., 2:] + values) / 2])
        coldest, warmest = values == values.min(-1, keepdims=True), values == values.max(-1, keepdims=True)
        lowest = np.where(coldest, low.values[day, ..., None], reach.min(0)) + 0 * low.values[day, ..., None]
        highest = np.where(warmest, high.values[day, ..., None], reach.max(0)) + 0 * high.values[day, ..., None]
        lows[own], curve[own], highs[own] = (np.moveaxis(a, -1, 0) for a in (lowest, values, highest))
    return lows, curve, highs


def combined(values: np.ndarray, lengths: np.ndarray, timing: Timing) -> np.ndarray:
    """The extreme, or else the mean, over the first axis."""
    return np.asarray(over_runs(values, lengths, np.array([0]), np.array([len(values)]), timing)[0])


def _unit(values: np.ndarray) -> np.ndarray:
    values = values - values.min(-1, keepdims=True)
    return np.asarray(values / np.maximum(values.max(-1, keepdims=True), 1e-30))


def _bent(shape: np.ndarray, mean: np.ndarray, share: np.ndarray) -> np.ndarray:
    """A monotonic map of [0, 1] onto itself, applied to `shape` so that it has that mean."""
    bend, step = np.zeros_like(mean), 8.0
    for _ in range(_BISECTIONS):
        result = shape / (shape + (1 - shape) * np.exp(bend))
        bend, step = bend + np.where(result @ share.T > mean, step, -step), step / 2
    return np.asarray(result)
