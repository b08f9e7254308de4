"""Members of precipitation: each given total falls in showers, in place of its smooth course."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from climdown.dataset import Field
from climdown.grids.grid import EARTH_RADIUS, Grid, unit_vectors
from climdown.physics.showers import Showers, conditions_of
from climdown.stations import Stations
from climdown.steps.interpolate.pieces import Pieces
from climdown.steps.interpolate.schedule import Series
from climdown.variables.calendars import DAY, HOUR, TimeUnits
from climdown.variables.quantity import Family, Kind, Quantity, Timing
from climdown.variables.units import conversion

_NOMINAL_CELL = 25_000.0  # metres, for a grid with no place on Earth


def rains(quantity: Quantity) -> bool:
    """Whether it is precipitation of some kind."""
    return quantity.family is Family.PRECIPITATION and quantity.kind is Kind.CONTINUOUS and quantity.lower == 0


def millimetres(field: Field, summed: bool) -> float:
    """What takes its values to mm if they are `summed`, and else to mm/day. Unknown units are taken for those."""
    units = str(field.variable.attrs.get("units", ""))
    wanted = ("mm", "mm/day") if summed else ("mm/day", "mm")
    return next((found[0] for other in wanted if (found := conversion(units, other))), 1.0)


def station_numbers(stations: Stations) -> np.ndarray:
    """A number for each station to draw its noise by: from its name, so that the others in the file do not matter."""
    return np.array([zlib.crc32(name.encode()) for name in stations.ids] if stations.ids else range(len(stations.y)))


@dataclass(frozen=True, eq=False)
class Rainmaker:
    """One member's showers on some cells. All kinds of precipitation share them, so that snow falls when rain would.

    `places` (cells, 3) are where the noise is drawn, and `lat` (cells,) is NaN if the sun is unknown. `layers` numbers
    the fields of one time, such as the input's own members. `scale` takes the rates that it is given to mm/day.
    """

    showers: Showers
    key: tuple[int, int]
    layers: Sequence[int]
    places: np.ndarray
    lat: np.ndarray
    units: TimeUnits
    scale: float

    @classmethod
    def of(
        cls,
        showers: Showers,
        key: tuple[int, int],
        layers: Sequence[int],
        grid: Grid,
        rows: np.ndarray,
        columns: np.ndarray,
        one: Series,
    ) -> Rainmaker:
        """For the cells of `grid` at those `rows` and `columns`, both (cells,). `key` is the seed and the member."""
        lat = np.full(len(rows), np.nan)
        if grid.placement:
            own, lon = grid.placement.to_earth(grid.y.centres[rows], grid.x.centres[columns])
            lat, places = own if one.axis.dated else lat, np.nan_to_num(unit_vectors(own, lon))
        elif isinstance(grid, Stations):  # each by its name, far from the others
            places = np.array([np.random.default_rng(n).standard_normal(3) for n in station_numbers(grid)[rows]])
        else:
            places = np.stack([rows, columns, 0 * rows], -1) * (_NOMINAL_CELL / EARTH_RADIUS)
        summed = one.timing is not Timing.MEAN  # those come as amounts per second
        scale = millimetres(one.field, summed) * (DAY if summed else 1)
        return cls(showers, key, layers, places, lat, one.axis.units, scale)

    def __call__(self, course: np.ndarray, given: np.ndarray, intervals: np.ndarray, pieces: Pieces) -> np.ndarray:
        """New rates for `course`, which is (pieces, layers, ...). `given` has the rates of the `intervals`.

        An interval comes out the same in every call that has the pieces of both its neighbours, and their neighbours'
        rates. A total of zero or less is left as it is.
        """
        shape, joined = course.shape, intervals[1:, 0] <= intervals[:-1, 1] + 1
        course, given = (values.reshape(len(values), len(self.layers), -1) for values in (course, given))
        parents, firsts, counts = np.unique(pieces.parents, return_index=True, return_counts=True)
        real = np.arange(counts.max()) < counts[:, None]  # shorter intervals repeat their last piece, for no time
        index = firsts[:, None] + np.minimum(np.arange(counts.max()), counts[:, None] - 1)
        hours, middles = pieces.lengths[index] * real / HOUR, (pieces.starts + pieces.ends) / (2 * HOUR)
        days = self.units.solar_days(intervals.mean(1))[:, None]
        result = np.empty(course.shape)
        for layer, number in enumerate(self.layers):
            rates = given[:, layer].astype("f8")
            conditions = conditions_of(rates * self.scale, np.diff(intervals)[:, 0] / HOUR, joined, days, self.lat)
            mean, smooth = rates[parents, None], course[index, layer]
            weights = self.showers.weights(
                smooth / np.where(mean > 0, mean, np.inf),
                self.showers.noise([*self.key, int(number)], middles, self.places)[index],
                hours,
                conditions[:, parents],
                joined[parents[:-1]] & (np.diff(parents) == 1),
            )
            result[:, layer] = np.where(mean > 0, weights * mean, smooth)[real]
        return result.reshape(shape)
