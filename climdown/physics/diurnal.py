"""The course of a day's weather near the ground, from daily means and extremes.

Daily values are (days, cells), on consecutive days, and NaN where there are none. A curve is (days, points, cells):
a day's start, the middles of its even parts, and its end. Each day ends where the next starts, and no cell
knows of another. The constants are rounded least squares on hourly ERA5 and ERA5-Land.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from climdown.physics import air
from climdown.physics.sun import HARMONICS, clear_sky_by_part, daylight_harmonics, lagged, sun_position

CONTEXT = 3  # days on either side that bear on a day
_CARRY = 0.07  # how far a trend over four days carries on to the midnight in their middle
_AIR_LAG, _WIND_LAG = 3.4, 1.0  # hours by which they follow the sun
_WARMING_SUN, _DRYING_SUN, _STIRRING_SUN = 0.045, 0.3, 0.37  # the swings at which the sun has half its effect
_TREND_IN_RANGE, _SKEW = 0.3, 0.4
_DOUBT, _AT_EXTREME, _NEAR_EXTREME, _COMMITMENT = 0.9, 4.0, 0.06, 2.2  # see `_likely_midnights`
_PEAKEDNESS, _REACH_HOURS = 14, 1.5  # of the change that takes a curve to an extreme
_SUNSHINE_REACH_HOURS = 1.5
_RANGE_OVER_LAND, _RANGE_OVER_SEA = 12.0, 0.8  # K, under a swing of 1
_DRYING, _NEAR_SATURATION = 0.058, 14  # per K; and the power of the humidity that ends it
_OVER_ICE = 0.0097  # per K below freezing: the logarithm of saturation over ice against that over water
_STIRRING, _STIRRING_RANGE, _STIRRING_SPEED = 0.72, 10.0, 5.4  # a share of the speed; K; m/s
_LONGWAVE = 0.7  # the share of a clear sky's cycle that a usual sky has
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Days:
    """`starts` count as `physics.sun` does. Curves are made for the days `own`, in so many `parts`.

    `lat` and `lon` are (cells,).
    """

    starts: np.ndarray
    own: slice
    parts: int
    lat: np.ndarray
    lon: np.ndarray

    @cached_property
    def fractions(self) -> np.ndarray:
        """(points, 1): how far into the day each point of a curve lies."""
        return np.r_[0, (np.arange(self.parts) + 0.5) / self.parts, 1][:, None]

    @cached_property
    def warmth(self) -> np.ndarray:
        """(days, 12, cells): sunshine seen through the air's memory, every two hours, less its mean."""
        return self._wave(_AIR_LAG, slice(None), np.arange(12)[:, None] / 12)

    @cached_property
    def swing(self) -> np.ndarray:
        """(days, cells): the daily range of the sun's warmth, from 0 in the polar night to about 0.8."""
        return np.asarray(np.ptp(self.warmth, axis=1))

    def sunny(self, half: float) -> np.ndarray:
        """(days, cells): from 0 with no sun, by a half at that swing, towards 1."""
        return np.asarray(self.swing**2 / (self.swing**2 + half**2))

    def cycle(self, size: np.ndarray, lag: float) -> np.ndarray:
        """A curve that follows the sun with a lag of so many hours, with a daily range of about `size`."""
        scale = size / np.maximum(self.swing, 1e-3)
        return self.pinned(
            self._wave(lag, self.own, self.fractions) * scale[self.own, None], self.at_midnights(size, lag)
        )

    def at_midnights(self, size: np.ndarray, lag: float) -> np.ndarray:
        """(days + 1, cells): the values of `cycle` between the days."""
        scale = size / np.maximum(self.swing, 1e-3)
        return midnights(self._wave(lag, slice(None), np.zeros((1, 1)))[:, 0] * scale, 0)

    def window(self, hours: float) -> np.ndarray:
        """(points, 1): 0 at either end of a day, and near 1 a few times so many hours from them."""
        return np.asarray(np.expm1(-self.fractions * 24 / hours) * np.expm1((self.fractions - 1) * 24 / hours))

    def line(self, ends: np.ndarray) -> np.ndarray:
        """Straight from midnight to midnight; `ends` is (days + 1, cells)."""
        first, last = ends[:-1][self.own, None], ends[1:][self.own, None]
        return np.asarray(first + (last - first) * self.fractions)

    def pinned(self, curve: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """`curve`, tilted to pass through `ends`."""
        first, last = ends[:-1][self.own, None] - curve[:, :1], ends[1:][self.own, None] - curve[:, -1:]
        return np.asarray(curve + first + (last - first) * self.fractions)

    def with_mean(
        self,
        curve: np.ndarray,
        means: np.ndarray,
        lower: float | np.ndarray = -math.inf,
        upper: float | np.ndarray = math.inf,
    ) -> np.ndarray:
        """`curve` with those daily means, within bounds. Its midnights move only if there is no other way.

        A bound is a number or a curve. One that a day's mean itself passes gives way.
        """
        mean, arch = means[self.own, None], 4 * self.fractions * (1 - self.fractions)
        curve = curve + (mean - daily_mean(curve)) * (arch / arch[1:-1].mean())
        low, high = (np.asarray(bound, "f8") for bound in (lower, upper))
        if not ((curve < low) | (curve > high)).any():
            return np.asarray(curve)
        low = low + np.minimum(mean - (daily_mean(low) if low.ndim > 1 and low.shape[1] > 1 else low), 0)
        high = high + np.maximum(mean - (daily_mean(high) if high.ndim > 1 and high.shape[1] > 1 else high), 0)
        curve = curve.clip(low, high)
        for window in (arch, np.sqrt(arch), 1.0):
            lacking = mean - daily_mean(curve)
            room = np.where(lacking > 0, high - curve, low - curve)
            room = np.where(np.isinf(room), lacking, room) * window
            curve = curve + room * _ratio(lacking, daily_mean(room)).clip(0, 1)
        return np.asarray(curve.clip(low, high))

    def smooth(self, means: np.ndarray, lower: float = -math.inf, upper: float = math.inf) -> np.ndarray:
        """Parabolas that have those means, meet at midnight, and keep the bounds."""
        before, after = _either_side(means)
        least, most = np.minimum(before, after), np.maximum(before, after)
        ends = midnights(means, _CARRY)
        if lower > -math.inf:
            ends = ends.clip(lower + (least - lower) / 3, lower + 2.5 * (least - lower).clip(0))
        if upper < math.inf:
            ends = ends.clip(upper - 2.5 * (upper - most).clip(0), upper - (upper - most) / 3)
        return self.with_mean(self.line(ends), means, lower, upper)

    def with_extremes(self, curve: np.ndarray, lows: np.ndarray, means: np.ndarray, highs: np.ndarray) -> np.ndarray:
        """`curve`, drawn to each day's extremes where it is nearest to them, and then bent to its mean."""
        low, mean, high = (values[self.own, None] for values in (lows, means, highs))
        # At midnight a curve must lie within the ranges of both days.
        floor, ceiling = np.maximum(*_either_side(lows)), np.minimum(*_either_side(highs))
        floor, ceiling = np.minimum(floor, (floor + ceiling) / 2), np.maximum(ceiling, (floor + ceiling) / 2)
        first = curve[:, :1].clip(floor[:-1][self.own, None], ceiling[:-1][self.own, None]).clip(low, high)
        last = curve[:, -1:].clip(floor[1:][self.own, None], ceiling[1:][self.own, None]).clip(low, high)
        curve = curve + (first - curve[:, :1]) * (1 - self.fractions) + (last - curve[:, -1:]) * self.fractions
        inner, fractions = self.with_mean(curve, means)[:, 1:-1], self.fractions[1:-1]
        window = self.window(_REACH_HOURS)[1:-1]
        inner = inner + 1e-6 * (high - low) * np.sin(2 * np.pi * fractions)  # a flat day has no extremes to draw
        shape = _unit(inner)
        least, most = (extreme(inner, 1, keepdims=True).clip(low, high) for extreme in (np.min, np.max))
        inner = (inner + (least + (most - least) * shape - inner) * window / window.max()).clip(low, high)
        for extreme, sign, nearness in ((high, 1, shape), (low, -1, 1 - shape)):
            pull = _unit(window**0.15 * nearness) ** _PEAKEDNESS + 1e-9
            inner = inner + sign * pull * ((sign * (extreme - inner)).clip(0) / pull).min(1, keepdims=True)
        shape = _bent(_unit(inner), _ratio(mean - low, high - low), window)
        return np.concatenate([first, low + (high - low) * shape, last], 1)

    @cached_property
    def _harmonics(self) -> np.ndarray:
        """(days, harmonics, cells): daylight as complex waves in the time since each day's start."""
        declination, hour_angle = sun_position(self.starts + 0.5)
        latitudes, back = np.unique(self.lat, return_inverse=True)
        strength = daylight_harmonics(declination[:, None], latitudes).swapaxes(0, 1)
        strength[:, 0] += 1e-3  # in the polar night a faint wave stands in for the sun
        by_day, by_cell = (
            np.exp(1j * HARMONICS[:, None] * angle)
            for angle in (hour_angle[:, None, None] - np.pi, np.deg2rad(self.lon))
        )
        return np.asarray(strength[..., back] * by_day * by_cell)

    def _wave(self, lag: float, days: slice, fractions: np.ndarray) -> np.ndarray:
        turns, waves = lagged(lag) * np.exp(2j * np.pi * HARMONICS * fractions), self._harmonics[days]
        return np.asarray(np.concatenate([turns.real, -turns.imag], 1) @ np.concatenate([waves.real, waves.imag], 1))


@dataclass(frozen=True, eq=False)
class Temperature:
    """In K. `slow` is the curve with no daily cycle, and `size` (days, cells) the range that the sun causes."""

    curve: np.ndarray
    slow: np.ndarray
    size: np.ndarray


def temperature_between(days: Days, lows: np.ndarray, means: np.ndarray | None, highs: np.ndarray) -> Temperature:
    """The sun's cycle as far as the sun is strong, and otherwise the way from the day before to the day after.

    Without `means`, they lie about half-way between the extremes.
    """
    sunny = days.sunny(_WARMING_SUN)
    if means is None:  # short days have a short peak
        skew = -(days.warmth.min(1) + days.warmth.max(1)) / (2 * days.swing)
        means = lows + (highs - lows) * (0.5 + _SKEW * sunny * skew)
    ends, slow = midnights(means, _CARRY), days.smooth(means)
    size = sunny * (highs - lows - _TREND_IN_RANGE * np.abs(np.diff(ends, axis=0))).clip(0)
    ends = _likely_midnights(ends + days.at_midnights(size, _AIR_LAG), lows, highs, size)
    curve = days.pinned(slow + days.cycle(size, _AIR_LAG), ends)
    return Temperature(days.with_extremes(curve, lows, means, highs), slow, size)


def usual_range(days: Days, land: np.ndarray) -> np.ndarray:
    """(days, cells): a guess at the daily range of temperature in K, from the sun and the share of land."""
    return np.asarray((_RANGE_OVER_SEA + (_RANGE_OVER_LAND - _RANGE_OVER_SEA) * land) * np.sqrt(days.swing))


def temperature_around(days: Days, means: np.ndarray, size: np.ndarray) -> Temperature:
    """The sun's cycle with that daily range, around those means."""
    slow = days.smooth(means)
    return Temperature(days.with_mean(slow + days.cycle(size, _AIR_LAG), means), slow, size)


def relative_humidity(days: Days, means: np.ndarray, temperature: Temperature) -> np.ndarray:
    """A first guess, as a fraction. Air that the sun warms keeps its vapour; warm air that blows in brings more."""
    slow = days.smooth(means, 0, 1)
    frost = (air.FREEZING - temperature.slow).clip(0)
    saturated = (slow * np.exp(_OVER_ICE * frost)).clip(0, 1) ** _NEAR_SATURATION
    drying = _DRYING * days.line(midnights(days.sunny(_DRYING_SUN), 0)) * (1 - saturated)
    drying -= _OVER_ICE * saturated * frost.clip(0, 1)  # frost holds the air at saturation over ice
    return np.asarray(slow * np.exp(-drying * (temperature.curve - temperature.slow)))


def longwave_cycle(temperature: Temperature, humidity: np.ndarray, slow_humidity: np.ndarray) -> np.ndarray:
    """What the day's cycle makes of downward long-wave, as a factor. The humidities are relative, as fractions."""

    def clear(kelvin: np.ndarray, relative: np.ndarray) -> np.ndarray:
        return air.clear_sky_emissivity(relative * air.saturation_vapour_pressure(kelvin), kelvin) * kelvin**4

    return 1 + _LONGWAVE * (clear(temperature.curve, humidity) / clear(temperature.slow, slow_humidity) - 1)


def wind_cycle(days: Days, speeds: np.ndarray, size: np.ndarray) -> np.ndarray:
    """A factor on the wind: by day, warm ground stirs faster air down. `speeds` are in m/s, and `size` is in K."""
    stirring = _STIRRING * days.sunny(_STIRRING_SUN) * np.tanh(size / _STIRRING_RANGE)
    return 1 + days.cycle(stirring / (1 + speeds / _STIRRING_SPEED), _WIND_LAG)


def sunshine(days: Days, means: np.ndarray) -> np.ndarray:
    """The clear sky's course, times a clearness that drifts from day to day. A net flux may count downwards."""
    clear = clear_sky_by_part(days.starts[days.own], days.parts, days.lat, days.lon)
    clear = np.concatenate([clear[:, :1], clear, clear[:, -1:]], 1)
    own, (before, after) = np.abs(means[days.own, None]), _either_side(np.abs(means))
    clearness = days.line(np.minimum((before + after) / 2, 2 * np.minimum(before, after))) + 1e-6 * own
    # The day's total is made up away from its ends, at which the sun may be up.
    shape, window, gain = _ratio(clear, daily_mean(clear)) * clearness, days.window(_SUNSHINE_REACH_HOURS), 1.0
    for _ in range(3):
        gain = gain * (1 + window * (_ratio(own, daily_mean(shape * gain)).clip(0, 4) - 1))
    total = daily_mean(shape * gain)
    return np.asarray(means[days.own, None] * np.where(total > 0, _ratio(shape * gain, total), 1))


def daily_mean(curve: np.ndarray) -> np.ndarray:
    """(days, 1, cells)."""
    return np.asarray(curve[:, 1:-1].mean(1, keepdims=True))


def midnights(values: np.ndarray, carry: float) -> np.ndarray:
    """(days + 1, cells): half-way between neighbouring days, and on by `carry` of what the next two suggest."""
    before, after = _either_side(values)
    if not carry:
        return np.asarray((before + after) / 2)
    earlier, later = np.concatenate([before[:1], before[:-1]]), np.concatenate([after[1:], after[-1:]])
    return np.asarray((before + after) / 2 + carry * (np.nan_to_num(before - earlier) + np.nan_to_num(after - later)))


def _either_side(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The days before and after each midnight. Where one is missing, the other stands in."""
    before, after = np.concatenate([values[:1], values]), np.concatenate([values, values[-1:]])
    return np.where(np.isnan(before), after, before), np.where(np.isnan(after), before, after)


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return np.asarray(numerator / np.where(np.abs(denominator) < _TINY, np.inf, denominator))


def _unit(values: np.ndarray) -> np.ndarray:
    """Each day from 0 to 1."""
    values = values - values.min(1, keepdims=True)
    return np.asarray(values / np.maximum(values.max(1, keepdims=True), _TINY))


def _bent(shape: np.ndarray, mean: np.ndarray, window: np.ndarray) -> np.ndarray:
    """`shape`, which runs from 0 to 1 in each day, with that mean: its 0 and 1 stay, and its ends move least."""
    for _ in range(5):  # Newton steps on the logit
        slope = window * shape * (1 - shape)
        step = _ratio(mean - shape.mean(1, keepdims=True), slope.mean(1, keepdims=True)).clip(-2, 2)
        gain = 1 + np.abs(step) * window
        raised = shape * np.where(step > 0, gain, 1 / gain)
        shape = raised / (raised + 1 - shape)
    # What is left goes to the parts between the extremes; if the mean is too near one extreme, the other gives way.
    for last in (False, True):
        lacking = mean - shape.mean(1, keepdims=True)
        room = ((lacking > 0) - shape) * (last or (shape > 0) & (shape < 1))
        shape = shape + room * _ratio(lacking, room.mean(1, keepdims=True)).clip(0, 1)
    return shape


def _likely_midnights(guess: np.ndarray, lows: np.ndarray, highs: np.ndarray, size: np.ndarray) -> np.ndarray:
    """`guess`, as far as the sun explains the days' ranges (by `size`); else what their extremes make likely.

    A midnight lies within the ranges of both its days, and often at an extreme of one or both. The mean of those odds
    is overshot, since a midnight that stops just short of an extreme forces a spike beside it.
    """
    sides = list(zip(_either_side(lows), _either_side(highs), strict=True))
    floor, ceiling = np.maximum(sides[0][0], sides[1][0]), np.minimum(sides[0][1], sides[1][1])
    values = floor + (ceiling - floor) * ((np.arange(12) + 0.5) / 12)[:, None, None]
    misfit = _ratio(values - guess, _DOUBT * midnights(highs - lows - size, 0)) ** 2
    odds = np.exp(misfit.min(0) - misfit)
    for low, high in sides:
        place = _ratio(values - low, high - low).clip(0, 1)
        odds *= (1 + _AT_EXTREME * np.exp(-np.minimum(place, 1 - place) / _NEAR_EXTREME)) ** 2
    likely, unexplained = (odds * values).sum(0) / odds.sum(0), 1 - midnights(_ratio(size, highs - lows), 0)
    return np.asarray(likely + _COMMITMENT * unexplained**2 * (likely - guess))
