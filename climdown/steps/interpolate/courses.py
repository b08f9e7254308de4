"""Which daily variables are made together, and the course of each through the day, in its own units."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from climdown.dataset import Field
from climdown.physics import air, diurnal
from climdown.physics.diurnal import Days, Temperature
from climdown.steps.interpolate.raining import rains
from climdown.steps.interpolate.schedule import Series
from climdown.steps.near_surface import height_above_ground
from climdown.variables.calendars import DAY
from climdown.variables.extremes import Ordered, find_ordered
from climdown.variables.physical import Physical
from climdown.variables.quantity import Family, Quantity, Timing
from climdown.variables.units import conversion

_SI = {  # the quantities that know of each other, and the units that they are worked in
    Physical.AIR_TEMPERATURE: "K",
    Physical.SKIN_TEMPERATURE: "K",
    Physical.DEW_POINT: "K",
    Physical.RELATIVE_HUMIDITY: "1",
    Physical.SPECIFIC_HUMIDITY: "1",
    Physical.MIXING_RATIO: "1",
    Physical.VAPOUR_PRESSURE: "Pa",
    Physical.SURFACE_PRESSURE: "Pa",
    Physical.LONGWAVE_DOWN: None,  # any
    Physical.WIND_SPEED: "m s-1",
    Physical.EASTWARD_WIND: "m s-1",
    Physical.NORTHWARD_WIND: "m s-1",
}
_TEMPERATURES = Physical.AIR_TEMPERATURE, Physical.SKIN_TEMPERATURE
VAPOURS = Physical.DEW_POINT, Physical.SPECIFIC_HUMIDITY, Physical.MIXING_RATIO, Physical.VAPOUR_PRESSURE
_WINDS = Physical.WIND_SPEED, Physical.EASTWARD_WIND, Physical.NORTHWARD_WIND
_FOLLOWERS = *_TEMPERATURES, *_WINDS, Physical.RELATIVE_HUMIDITY, Physical.LONGWAVE_DOWN  # even of a guessed cycle
_TIMINGS = (Timing.MINIMUM,), (Timing.MEAN, Timing.SUM), (Timing.MAXIMUM,)
_USUAL_KELVIN, _USUAL_HUMIDITY, _USUAL_PRESSURE, _SCALE_HEIGHT = 285.0, 0.75, 101325.0, 8400.0
_HIGHEST_MAST = 30.0  # metres: further up, the wind's cycle fades and turns round


@dataclass(frozen=True)
class Course:
    """One quantity, given by its daily minimum, mean or maximum. It is worked in `scale` x value + `offset`.

    `physical` is None unless it is one of those near the ground that know of each other. `added` names the output
    for the curve itself, where the input has only its extremes.
    """

    names: Ordered
    quantity: Quantity
    physical: Physical | None
    scale: float = 1.0
    offset: float = 0.0
    added: str | None = None

    @property
    def given(self) -> list[str]:
        return [name for name in self.names if name]

    @property
    def ranged(self) -> bool:
        """Whether the input tells how far it swings in a day."""
        return len(self.given) > 1


def find_courses(ds: xr.Dataset, series: Mapping[str, Series]) -> list[Course]:
    """Among daily series that share their days and dimensions. Of lone extremes, only the air's temperature is one."""
    orders = [
        order
        for order in find_ordered({name: one.field.variable for name, one in series.items()})
        if all(name is None or series[name].timing in own for name, own in zip(order, _TIMINGS, strict=True))
    ]
    taken = {name for order in orders for name in order}
    orders += [
        Ordered(*(name if one.timing in own else None for own in _TIMINGS))
        for name, one in series.items()
        if name not in taken
    ]
    courses = [course_of(ds, order, series[str(order.middle or order.low or order.high)].field) for order in orders]
    return [c for c in courses if c.ranged or c.names.middle or c.physical is Physical.AIR_TEMPERATURE]


def together(courses: Sequence[Course]) -> list[list[Course]]:
    """The air near the ground as one group, led by its temperature; the kinds of precipitation as one; others alone."""
    groups = defaultdict(list)
    for number, course in enumerate(courses):
        groups["air" if course.physical else "rain" if rains(course.quantity) and not course.ranged else number].append(
            course
        )
    leaders = Physical.AIR_TEMPERATURE, Physical.PRECIPITATION
    return [sorted(g, key=lambda c: (c.quantity.physical not in leaders, -len(c.given))) for g in groups.values()]


def guessed(group: Sequence[Course]) -> list[str]:
    """The variables whose daily cycle rests on a guess at the range of temperature."""
    if group[0].physical is Physical.AIR_TEMPERATURE and group[0].ranged:
        return []
    return [name for course in group if course.physical in _FOLLOWERS and not course.ranged for name in course.given]


def needs_ground(group: Sequence[Course]) -> bool:
    """Whether its curves depend on the share of land, or on the height."""
    found = {course.physical for course in group}
    by_mass = found & {Physical.SPECIFIC_HUMIDITY, Physical.MIXING_RATIO} and Physical.SURFACE_PRESSURE not in found
    return bool(guessed(group) or by_mass)


@dataclass(frozen=True, eq=False)
class Weather:
    """A group's courses on some cells. `given` has (days, cells) by name; `land` and `height` (m) are (cells,).

    Where the sun is not `known`, only given extremes make a daily cycle.
    """

    group: Sequence[Course]
    given: Mapping[str, np.ndarray]
    days: Days
    land: np.ndarray
    height: np.ndarray
    known: bool

    def curve(self, course: Course) -> np.ndarray:
        """(days, points, cells), in the variable's units. It has each day's mean and extremes."""
        return (self._curve(course) - course.offset) / course.scale

    def _curve(self, course: Course) -> np.ndarray:
        if course is self.group[0] and self._has_temperature:
            return self._temperature.curve
        if course.physical in _TEMPERATURES or (course.ranged and course.quantity.family is Family.TEMPERATURE):
            return self._own_temperature(course, self._size).curve
        lows, means, highs = self._daily(course)
        lower, upper = (
            bound * course.scale + course.offset for bound in (course.quantity.lower, course.quantity.upper)
        )
        if course.quantity.family is Family.SUNSHINE and self.known and not course.ranged:
            return diurnal.sunshine(self.days, means)
        curve, ceiling = self.days.smooth(means, lower, upper), np.array(upper)
        if course.physical in VAPOURS and self._has_temperature:
            guess = self._in_form(course, self._relative(course))
            ceiling = np.fmin(self._in_form(course, np.ones(1)), upper)
        elif course.physical is Physical.RELATIVE_HUMIDITY:
            guess = self._relative(course)
        elif course.physical is Physical.LONGWAVE_DOWN:
            guess = curve * diurnal.longwave_cycle(self._temperature, *self._humidity)
        elif course.physical in _WINDS:
            guess = curve * self._stirring
        else:
            guess = curve
        if guess is not curve:  # where another variable is missing, this one goes on without it
            curve = self.days.with_mean(np.where(np.isnan(guess), curve, guess), means, lower, ceiling)
        return self.days.with_extremes(curve, lows, means, highs) if course.ranged else curve

    def _daily(self, course: Course, size: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Minimum, mean and maximum, in order. Those not given mirror the others, or lie `size` apart."""
        nothing = np.full_like(self.given[course.given[0]], np.nan)
        low, mean, high = (self.given[n] * course.scale + course.offset if n else nothing for n in course.names)
        mean = _first(mean, (low + high) / 2, low + size / 2, high - size / 2)
        lower, upper = (
            bound * course.scale + course.offset for bound in (course.quantity.lower, course.quantity.upper)
        )
        low, high = (
            _first(low, np.maximum(2 * mean - high, (2 * lower + mean) / 3), mean - size / 2),
            _first(high, np.minimum(2 * mean - low, (2 * upper + mean) / 3), mean + size / 2),
        )
        return np.minimum(np.minimum(low, high), mean), mean, np.maximum(np.maximum(low, high), mean)

    def _own_temperature(self, course: Course, size: np.ndarray) -> Temperature:
        lows, means, highs = self._daily(course, size)
        if course.given == [course.names.middle]:
            return diurnal.temperature_around(self.days, means, size)
        return diurnal.temperature_between(self.days, lows, means if course.names.middle else None, highs)

    def _find(self, *physicals: Physical) -> Course | None:
        return next((course for physical in physicals for course in self.group if course.physical is physical), None)

    @property
    def _has_temperature(self) -> bool:
        return self.group[0].physical is Physical.AIR_TEMPERATURE

    @cached_property
    def _temperature(self) -> Temperature:
        size = diurnal.usual_range(self.days, self.land) * self.known
        if self._has_temperature:
            return self._own_temperature(self.group[0], size)
        return diurnal.temperature_around(self.days, np.full_like(size, _USUAL_KELVIN), size)

    @cached_property
    def _size(self) -> np.ndarray:
        return np.nan_to_num(self._temperature.size)

    @cached_property
    def _pressure(self) -> tuple[np.ndarray, np.ndarray]:
        """Its daily means and its curve."""
        usual = np.broadcast_to(_USUAL_PRESSURE * np.exp(-self.height / _SCALE_HEIGHT), self._size.shape)
        course = self._find(Physical.SURFACE_PRESSURE)
        means = _first(self._daily(course)[1], usual) if course else usual
        return means, self.days.smooth(means)

    @cached_property
    def _humidity(self) -> tuple[np.ndarray, np.ndarray]:
        """Relative humidity with its daily cycle and without, from the best form that there is."""
        course = self._find(Physical.RELATIVE_HUMIDITY, *(VAPOURS if self._has_temperature else ()))
        means = np.nan_to_num(self._relative_means(course) if course else self._size * np.nan, nan=_USUAL_HUMIDITY)
        return diurnal.relative_humidity(self.days, means, self._temperature), self.days.smooth(means, 0, 1)

    @cached_property
    def _stirring(self) -> np.ndarray:
        courses = [self._find(_WINDS[0])] if self._find(_WINDS[0]) else map(self._find, _WINDS[1:])
        speeds = np.sqrt(sum(self._daily(course)[1] ** 2 for course in courses if course))
        return diurnal.wind_cycle(self.days, speeds, self._size)

    def _relative(self, course: Course) -> np.ndarray:
        return diurnal.relative_humidity(self.days, self._relative_means(course), self._temperature)

    def _relative_means(self, course: Course) -> np.ndarray:
        means = self._daily(course)[1]
        if course.physical is Physical.RELATIVE_HUMIDITY:
            return means
        if course.physical is Physical.DEW_POINT:
            means = air.saturation_vapour_pressure(means)
        elif course.physical is not Physical.VAPOUR_PRESSURE:
            specific = means / (1 + means) if course.physical is Physical.MIXING_RATIO else means
            means = air.vapour_pressure(specific, self._pressure[0])
        return np.asarray(means / air.saturation_vapour_pressure(self._daily(self.group[0], self._size)[1])).clip(0, 1)

    def _in_form(self, course: Course, relative: np.ndarray) -> np.ndarray:
        """The curve of that form of humidity which has this relative one."""
        vapour = relative * air.saturation_vapour_pressure(self._temperature.curve)
        if course.physical is Physical.DEW_POINT:
            return np.minimum(air.dew_point(vapour), self._temperature.curve)
        if course.physical is Physical.VAPOUR_PRESSURE:
            return np.asarray(vapour)
        specific = air.specific_humidity(vapour, self._pressure[1])
        return specific / (1 - specific) if course.physical is Physical.MIXING_RATIO else specific


def covers_days(one: Series) -> bool:
    """Whether its values stand for whole days that all begin at the same hour."""
    if one.intervals is None:
        return False
    return bool((np.diff(one.intervals) == DAY).all() and not (np.diff(one.intervals[:, 0]) % DAY).any())


def course_of(ds: xr.Dataset, names: Ordered, field: Field) -> Course:
    """That of the variables `names`, of which `field` is one."""
    quantity, units = field.quantity, str(field.variable.attrs.get("units", ""))
    if quantity.physical not in _SI or (height_above_ground(ds, field) or 0) > _HIGHEST_MAST:
        return Course(names, quantity, None)
    wanted = _SI[quantity.physical]
    if quantity.physical is Physical.RELATIVE_HUMIDITY and np.isfinite(quantity.upper):
        return Course(names, quantity, quantity.physical, 1 / quantity.upper)
    found = conversion(units, wanted) if wanted else (1.0, 0.0)
    return Course(names, quantity, quantity.physical, *found) if found else Course(names, quantity, None)


def _first(*candidates: np.ndarray) -> np.ndarray:
    """In each place, the first that is not missing."""
    result = candidates[0]
    for other in candidates[1:]:
        result = np.where(np.isnan(result), other, result)
    return result
