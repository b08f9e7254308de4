"""Rain in spells: a truncated power of Gaussian noise that is smooth in time and space, scaled to each given total."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from climdown.folders import WEIGHTS
from climdown.grids.grid import EARTH_RADIUS
from climdown.physics.sun import mean_daylight

BUNDLED = WEIGHTS / "showers.json"
_WAVES = 128
_BLOCK_HOURS = 128
_LONGEST_MEMORY = 24  # hours on either side
_JOINING_HOURS = 2.0
_SEASON_LAG = 40  # days
_HEAVIEST = math.log(40 / 5)  # above 40 mm a day the data are few, and rain is taken to grow no steadier
_FLOOR = 0.05  # of an interval's mean: even where the smooth course is dry, a shower may fall


@dataclass(frozen=True)
class Showers:
    """The learned parameters. The defaults are where a fit starts from.

    The spread of the logarithm of rain is exp(`spread` + the `by_` slopes times the `conditions`).
    """

    spread: float = 0.3
    by_amount: float = 0.0
    by_neighbours: float = 0.0
    by_sun: float = 0.0
    by_length: float = 0.0
    by_heavy: float = 0.0  # the further slope on the amount above 5 mm a day
    by_amount_and_sun: float = 0.0
    cutoff: float = 0.2  # 0 gives log-normal rain, and 1 a Gaussian that is cut off at zero
    guidance: float = 1.0  # the power of the smooth course
    joining: float = 0.3  # how much of the jump between two intervals is taken out
    memory_hours: float = 2.0
    reach_km: float = 50.0

    @classmethod
    def of(cls, training: Mapping[str, Any]) -> Showers:
        """Those in a checkpoint's record of its training, or else the bundled ones."""
        return cls(**(training.get("showers") or json.loads(BUNDLED.read_text())["showers"]))

    def weights(
        self, course: np.ndarray, noise: np.ndarray, hours: np.ndarray, conditions: np.ndarray, joined: np.ndarray
    ) -> np.ndarray:
        """Rain as a multiple of its interval's mean, (intervals, parts, cells), as are `course` and `noise`.

        `course` is the smooth guess in the same terms. `hours` (intervals, parts) are the parts' lengths, which may
        be 0 at the end. `joined` says, between each interval and the next, that there is no hole.
        """
        amount, neighbours, sun, length = conditions[0].clip(None, _HEAVIEST), *conditions[1:]
        by_amount = (self.by_amount + self.by_amount_and_sun * sun) * amount + self.by_heavy * amount.clip(0)
        others = self.by_neighbours * neighbours + self.by_sun * sun + self.by_length * length
        spread = np.exp(self.spread + by_amount + others)
        share = (hours / hours.sum(1, keepdims=True))[..., None]
        level = spread[:, None] * noise + self.guidance * np.log(course.clip(0) + _FLOOR)
        rates = (self._rates(level, share)[:, [0, -1]] + _FLOOR) * np.exp(conditions[0])[:, None]

        # A spell that reaches the end of an interval goes on in the next, if it rains there.
        jump = np.nan_to_num(np.log(rates[1:, 0] / rates[:-1, 1])).clip(-4, 4) * (self.joining * joined[:, None])
        since = (hours.cumsum(1) - hours / 2)[..., None]
        until = hours.sum(1)[:, None, None] - since
        level[:-1] += jump[:, None] * np.exp(-until[:-1] / _JOINING_HOURS)
        level[1:] -= jump[:, None] * np.exp(-since[1:] / _JOINING_HOURS)
        return self._rates(level, share)

    def noise(self, key: Sequence[int], hours: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(times, cells) of unit Gaussian noise, which depends on nothing but `key`, the time and the place.

        `hours` rise, and count from any fixed moment. `places` are (cells, 3) unit vectors from the Earth's centre.
        It is a sum of plane waves whose lengths give a Matérn covariance, and whose strengths drift in time.
        """
        rng = np.random.default_rng([*key, 0])
        numbers = rng.standard_normal((_WAVES, 3)) / np.sqrt(rng.chisquare(3, (_WAVES, 1)) / 3)
        phases = (numbers * (EARTH_RADIUS / 1e3 / self.reach_km)) @ places.T
        phases = (phases % (2 * np.pi)).astype("f4")
        waves = np.concatenate([np.cos(phases), np.sin(phases)], dtype="f8") / math.sqrt(_WAVES)

        first, last = math.floor(hours[0] - 0.5) - _LONGEST_MEMORY, math.ceil(hours[-1] - 0.5) + _LONGEST_MEMORY
        white = np.empty((last - first + 1, len(places)))
        for block in range(first // _BLOCK_HOURS, last // _BLOCK_HOURS + 1):
            start = block * _BLOCK_HOURS - first
            own = _strengths((*key, 1, block % 2**32))[max(-start, 0) : len(white) - start]
            white[max(start, 0) :][: len(own)] = own @ waves
        hourly, place = self.remembered(white), hours - 0.5 - first
        before, fraction = np.floor(place).astype(int), (place % 1)[:, None]
        return np.asarray(hourly[before] * (1 - fraction) + hourly[before + 1] * fraction)

    def remembered(self, white: np.ndarray) -> np.ndarray:
        """Hourly white noise, smoothed along its first axis and still of unit variance. It wraps at the ends."""
        from scipy import ndimage

        taps = np.exp(-np.abs(np.arange(-_LONGEST_MEMORY, _LONGEST_MEMORY + 1)) / self.memory_hours)
        return np.asarray(ndimage.convolve1d(white, taps / np.linalg.norm(taps), axis=0, mode="wrap"))

    def correlation(self, km: np.ndarray) -> np.ndarray:
        """Of `noise` between places so far apart."""
        scaled = math.sqrt(3) * km / self.reach_km
        return np.asarray((1 + scaled) * np.exp(-scaled))

    def _rates(self, level: np.ndarray, share: np.ndarray) -> np.ndarray:
        top = level.max(1, keepdims=True, where=share > 0, initial=-np.inf)
        weights = (1 + self.cutoff * (level - top)).clip(0) ** (1 / self.cutoff)
        return np.asarray(weights / (weights * share).sum(1, keepdims=True))


def conditions_of(
    rates: np.ndarray, hours: np.ndarray, joined: np.ndarray, days: np.ndarray, lat: np.ndarray
) -> np.ndarray:
    """(4, intervals, cells): how wet each interval is, how wet its neighbours are, the climate's sun, and its length.

    `rates` are (intervals, cells) in mm/day, and `hours` their lengths. `days` count as `physics.sun` does; they and
    `lat` broadcast to the rates, and either is NaN where the sun is unknown.
    """
    rates = rates.clip(0.2, 200)
    before, after = np.full((2, *rates.shape), np.nan)
    before[1:][joined], after[:-1][joined] = rates[:-1][joined], rates[1:][joined]
    neighbours = sum(np.nan_to_num(other / (other + rates), nan=0.3) for other in (before, after)) - 0.6
    # Warm climates and seasons have showers, and cold ones fronts. The bounds are those of the training data.
    sun = mean_daylight(days - _SEASON_LAG, lat) + np.cos(np.deg2rad(lat)) / np.pi
    sun = np.nan_to_num(2 * sun - 1).clip(-0.4, 0.3)
    return np.stack(np.broadcast_arrays(np.log(rates / 5), neighbours, sun, np.log(hours.clip(3, 24) / 24)[:, None]))


def _strengths(key: Sequence[int]) -> np.ndarray:
    """Of unit variance. Uniform bytes are quick to draw, and their sum over the waves is Gaussian."""
    draws = np.frombuffer(np.random.default_rng(key).bytes(_BLOCK_HOURS * 2 * _WAVES), np.int8)
    return (draws.reshape(_BLOCK_HOURS, -1) + 0.5) * (math.sqrt(12) / 256)
