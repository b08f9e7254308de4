"""What variables less than a day apart know of each other: the wind carries some, and temperature caps humidity."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from climdown.arrays import Region, load
from climdown.grids.grid import EARTH_RADIUS, Grid
from climdown.grids.tiles import Span
from climdown.physics import air
from climdown.steps.interpolate.courses import VAPOURS, Course
from climdown.steps.interpolate.schedule import Series
from climdown.steps.near_surface import height_above_ground
from climdown.variables.calendars import HOUR
from climdown.variables.physical import Physical
from climdown.variables.quantity import Family, Kind, Timing
from climdown.variables.units import conversion

_COMPONENTS = Physical.EASTWARD_WIND, Physical.NORTHWARD_WIND
_SLOWED_BELOW, _SLOWING = 30.0, 1.4  # m: near the ground, patterns travel so much faster than the wind
_LONGEST_STEP = 12 * HOUR


@dataclass(frozen=True, eq=False)
class Wind:
    """Its two components, and what takes them to the speed in m/s at which patterns travel."""

    eastward: Series
    northward: Series
    scale: float
    height: float

    @property
    def series(self) -> dict[str, Series]:
        return {one.field.name: one for one in (self.eastward, self.northward)}

    def read(self, steps: slice, inner: Region) -> np.ndarray:
        """(steps, layers, 2, rows, columns) in m/s: northwards and eastwards, on the upright grid."""
        grid = self.eastward.field.grid
        parts = [load(one.field.variable[(steps, *inner)]) for one in (self.northward, self.eastward)]
        speeds = np.stack([part.reshape(len(part), -1, *grid.shape) for part in parts], 2, dtype="f4")
        return grid.turned(np.nan_to_num(speeds, copy=False) * np.float32(self.scale))


@dataclass(frozen=True, eq=False)
class Flow:
    """The wind on a tile, as (steps, layers, 2, rows, columns) in cells per second, at those `times`."""

    values: np.ndarray
    times: np.ndarray

    @classmethod
    def on(cls, speeds: np.ndarray, times: np.ndarray, grid: Grid, y: Span, x: Span) -> Flow:
        """From what `Wind.read` gives. On a projected grid the components are taken to lie along its axes."""
        sizes = np.array(grid.spacing)[:, None, None]
        if grid.angular:
            height, width = (np.deg2rad(axis.step) * EARTH_RADIUS for axis in (grid.y, grid.x))
            widths = width * np.cos(np.deg2rad(grid.y.centres[y.window, None])).clip(1e-3)
            sizes = np.stack(np.broadcast_arrays(height, widths))
        return cls(speeds[..., y.first : y.last, :].take(x.window, -1) / sizes.astype("f4"), times)

    def between(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """(spans, layers, 2, rows, columns): how many cells the wind of each span's middle travels in it."""
        place = np.interp((starts + ends) / 2, self.times, np.arange(len(self.times)))
        share, seconds = (values.astype("f4").reshape(-1, 1, 1, 1, 1) for values in (place % 1, ends - starts))
        early, late = self.values[place.astype(int)], self.values[np.ceil(place).astype(int)]
        return np.asarray((early + (late - early) * share) * seconds)


def find_winds(ds: xr.Dataset, series: Mapping[str, Series]) -> list[Wind]:
    """The pairs of components that share their dimensions, units and height, on a grid with a place on Earth."""
    eastward, northward = (
        {
            (one.field.variable.dims, str(one.field.variable.attrs.get("units")), _height(ds, one)): one
            for one in series.values()
            if one.field.quantity.physical is physical and one.field.grid.placement and not one.field.stations
        }
        for physical in _COMPONENTS
    )
    return [
        Wind(eastward[key], northward[key], found[0] * (_SLOWING if key[2] < _SLOWED_BELOW else 1), key[2])
        for key in eastward
        if key in northward and (found := conversion(key[1], "m s-1"))
    ]


def carrying(ds: xr.Dataset, one: Series, winds: Sequence[Wind]) -> Wind | None:
    """The wind nearest in height, for moisture and wind. Temperature and precipitation gain nothing by it."""
    quantity = one.field.quantity
    carried = quantity.family is Family.MOISTURE or quantity.physical in (*_COMPONENTS, *VAPOURS)
    alike = [wind for wind in winds if wind.eastward.field.variable.dims == one.field.variable.dims]
    if not (carried and alike and quantity.kind is Kind.CONTINUOUS) or one.timing in (Timing.MINIMUM, Timing.MAXIMUM):
        return None
    if len(one.axis.seconds) < 2 or np.median(np.diff(one.axis.seconds)) > _LONGEST_STEP:
        return None
    own = [wind for wind in alike if one.field.name in wind.series]
    height = _height(ds, one)
    return min(own or alike, key=lambda wind: abs(wind.height - height))


def moist_group(courses: Sequence[Course]) -> list[Course]:
    """Of those instants near the ground: the air's temperature, then the pressure if needed, and the humidities."""
    first = {course.physical: course for course in reversed(courses)}
    temperature, pressure = first.get(Physical.AIR_TEMPERATURE), first.get(Physical.SURFACE_PRESSURE)
    by_mass = [course for course in courses if course.physical in (Physical.SPECIFIC_HUMIDITY, Physical.MIXING_RATIO)]
    others = [course for course in courses if course.physical in VAPOURS and course not in by_mass]
    group = [pressure, *by_mass, *others] if pressure and by_mass else others
    return [temperature, *group] if temperature and group else []


def excess(group: Sequence[Course], values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """By how much each humidity of a `moist_group` lies above saturation, in its own units; else 0."""
    si = {course.physical: values[course.given[0]] * course.scale + course.offset for course in reversed(group)}
    temperature, result = si[Physical.AIR_TEMPERATURE], {}
    for course in group:
        if course.physical in VAPOURS:
            most = temperature
            if course.physical is not Physical.DEW_POINT:
                most = air.saturation_vapour_pressure(temperature)
            if course.physical in (Physical.SPECIFIC_HUMIDITY, Physical.MIXING_RATIO):
                most = air.specific_humidity(most, si[Physical.SURFACE_PRESSURE])
            most = most / (1 - most) if course.physical is Physical.MIXING_RATIO else most
            result[course.given[0]] = np.fmax(values[course.given[0]] - (most - course.offset) / course.scale, 0)
    return result


def _height(ds: xr.Dataset, one: Series) -> float:
    height = height_above_ground(ds, one.field)
    return 5000.0 if height is None else min(height, 5000.0)
