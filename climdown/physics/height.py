"""Moving the weather near the ground up or down: from a model's own ground to the real one.

`Surface.state` works out the air and its lapse rates on the model's cells. The caller interpolates those, and the
fields themselves, to any points, and `Surface.moved` takes the fields from there to the points' own heights.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from climdown.physics import air
from climdown.physics.lapse import STEEPEST, STRONGEST_INVERSION, Cells, Slopes, local_slopes
from climdown.variables.physical import Physical

Arrays = Mapping[str, np.ndarray]

TEMPERATURES = (Physical.AIR_TEMPERATURE, Physical.SKIN_TEMPERATURE)
HUMIDITIES = (
    Physical.DEW_POINT,
    Physical.SPECIFIC_HUMIDITY,
    Physical.MIXING_RATIO,
    Physical.VAPOUR_PRESSURE,
    Physical.RELATIVE_HUMIDITY,
)
WINDS = (Physical.EASTWARD_WIND, Physical.NORTHWARD_WIND, Physical.WIND_SPEED)
PHASES = (Physical.SNOWFALL, Physical.RAINFALL)

PRESSURE, _AIR, _DEW = "/pressure", "/air", "/dew point"  # planes of a state; no variable has such a name

_WARMEST_INVERSION = 10.0  # K: an inversion has a top, so its rate does not hold for kilometres
_USUAL_HUMIDITY = 0.7
_DEW_SHARE = 0.9  # of the air's lapse rate, at which the dew point's keeps relative humidity about the same
_HALF_SNOW = air.FREEZING + 1  # Jennings et al. (2018)
_WIND_HEIGHT = 1500.0  # m of rise over which wind at 10 m grows e-fold
_SPEED_UP = 0.6, 1.8


@dataclass(frozen=True)
class Measure:
    """What a variable is. `scale` and `offset` take it to SI units, where its physics needs that.

    `extreme` is 1 for a maximum in time, and -1 for a minimum. `level` is a wind's height above the ground in m.
    """

    physical: Physical
    scale: float = 1.0
    offset: float = 0.0
    extreme: int = 0
    level: float = 10.0

    def to_si(self, values: np.ndarray) -> np.ndarray:
        return values if (self.scale, self.offset) == (1, 0) else values * self.scale + self.offset

    def from_si(self, values: np.ndarray) -> np.ndarray:
        return values if (self.scale, self.offset) == (1, 0) else (values - self.offset) / self.scale


@dataclass(frozen=True, eq=False)
class Surface:
    """Variables near the ground that share their cells and times.

    Those in `names` are to be moved. The other `measures` only tell of the air. `snow_range` is the K over which
    rain turns to snow, which is wider for means over long intervals.
    """

    measures: Mapping[str, Measure]
    names: tuple[str, ...]
    snow_range: float = 1.0

    def state(
        self, values: Arrays, height: np.ndarray, land: np.ndarray, coasts: bool = True, at: Cells | None = None
    ) -> dict[str, np.ndarray]:
        """What `moved` needs to know, as planes of (..., rows, columns) with no gaps.

        `values` has all of `measures` in that shape and in their own units. `height` (m) and `land` (a fraction) are
        the model's, and broadcast with them. A cell's state depends on `lapse.REACH` cells around it. With `at`,
        the planes hold those rows and columns alone.
        """
        si = {name: measure.to_si(np.asarray(values[name], "f4")) for name, measure in self.measures.items()}
        lapsing = [n for n in self._of(*TEMPERATURES) if n in self.names or (self._needs_air and n in self._air)]
        slopes = {name: local_slopes(si[name], height, land, air.USUAL_LAPSE_RATE, at) for name in lapsing}
        state, kept = {}, (..., *(at or ()))
        if self._needs_air:
            shape = next(iter(si.values())).shape
            standard = np.broadcast_to(288.15 + air.USUAL_LAPSE_RATE * height, shape).astype("f4")
            state[_AIR] = _mean([si[name] for name in self._air], standard)
            usual = Slopes(np.full_like(standard[kept], air.USUAL_LAPSE_RATE), np.zeros_like(standard[kept]))
            own = [slopes[name] for name in self._air] or [usual]
            slopes[self._air_key] = own[0] if len(own) == 1 else Slopes(*np.mean(own, 0))
        if self._needs_air and self._needs_vapour:
            temperature, (lapse, coast) = state[_AIR], slopes[self._air_key]
            pressures = [si[name] for name in self._of(Physical.SURFACE_PRESSURE)[:1]]
            pressure = _mean(pressures, 101325 * (standard / 288.15) ** 5.256)
            if self._of(Physical.SPECIFIC_HUMIDITY, Physical.MIXING_RATIO):
                state[PRESSURE] = pressure
            dew = [_dew_point(self.measures[n].physical, si[n], temperature, pressure) for n in self._humid]
            state[_DEW] = _mean(dew, air.dew_point(_USUAL_HUMIDITY * air.saturation_vapour_pressure(temperature)))
            alike = Slopes(_DEW_SHARE * lapse, _DEW_SHARE * coast)
            slopes[_DEW] = local_slopes(np.mean(dew, 0), height, land, alike.lapse, at) if dew else alike
        state = {key: plane[kept] for key, plane in state.items()}
        for key in slopes.keys() & {*self.names, self._air_key, _DEW}:
            state[f"lapse {key}"] = slopes[key].lapse
            if coasts:
                state[f"coast {key}"] = slopes[key].coast
        return state

    def moved(
        self, values: Arrays, state: Arrays, rise: np.ndarray, inland: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """The variables `names` in their own units, `rise` metres above where `values` and `state` hold.

        `inland` is how much more land there is than in the model, as a fraction. All arrays broadcast together.
        Bounds are left to the caller, and so are `ceilings`.
        """
        change, result = _Change(state, rise, inland, self._air_key), {}
        for name in self.names:
            measure, own = self.measures[name], values[name]
            if measure.physical in TEMPERATURES:
                result[name] = own + change.warming(name) / measure.scale
            elif measure.physical is Physical.DEW_POINT:
                result[name] = own + (change.dew_point - state[_DEW]) / measure.scale
            elif measure.physical is Physical.OROGRAPHY:
                result[name] = own + rise / measure.scale
            elif measure.physical in WINDS:
                depth = _WIND_HEIGHT * max(measure.level / 10, 1) ** 0.3
                result[name] = own * np.exp(rise / depth).clip(*_SPEED_UP)
            elif measure.physical in PHASES:
                result[name] = self._phase(name, values, change)
            else:
                result[name] = own * change.ratio(measure.physical)
        return result

    def pressure(self, state: Arrays, rise: np.ndarray) -> np.ndarray:
        """In Pa, `rise` metres above where a `state` that has PRESSURE holds."""
        return state[PRESSURE] * _Change(state, rise, None, self._air_key).thinning

    def ceilings(self, values: Arrays, pressure: np.ndarray | None = None) -> Iterator[tuple[str, np.ndarray]]:
        """Each variable that others in `values` limit, with that limit in its own units: saturation, or all that fell.

        `pressure` (Pa) serves if `values` has none.
        """
        given = [n for n in self.names if n in values]
        warmest = {self.measures[n].extreme: n for n in reversed(self._of(Physical.AIR_TEMPERATURE)) if n in given}
        for name in (n for n in self._of(Physical.SURFACE_PRESSURE)[:1] if n in given):
            pressure = self.measures[name].to_si(values[name])
        for name in given:
            measure = self.measures[name]
            if measure.physical in PHASES and self._total in given:
                yield name, measure.from_si(self.measures[self._total].to_si(values[self._total]))
            limit = warmest.get(1) if measure.extreme > 0 else warmest.get(0, warmest.get(1))
            if limit is None or measure.physical not in HUMIDITIES[:-1]:
                continue
            temperature = self.measures[limit].to_si(values[limit])
            if measure.physical is Physical.DEW_POINT:
                yield name, measure.from_si(temperature)
            elif measure.physical is Physical.VAPOUR_PRESSURE:
                yield name, measure.from_si(air.saturation_vapour_pressure(temperature))
            elif pressure is not None:
                most = air.specific_humidity(air.saturation_vapour_pressure(temperature), pressure)
                yield name, measure.from_si(most / (1 - most) if measure.physical is Physical.MIXING_RATIO else most)

    def _of(self, *physicals: Physical) -> list[str]:
        return [name for physical in physicals for name, own in self.measures.items() if own.physical is physical]

    def _typical(self, names: list[str]) -> list[str]:
        """The first that is no extreme, or else the extremes, whose mean stands for it."""
        return [name for name in names if not self.measures[name].extreme][:1] or names[:2]

    @cached_property
    def _air(self) -> list[str]:
        return self._typical(self._of(Physical.AIR_TEMPERATURE))

    @cached_property
    def _humid(self) -> list[str]:
        return self._typical(self._of(*HUMIDITIES))

    @cached_property
    def _total(self) -> str:
        return next(iter(self._of(Physical.PRECIPITATION)), "")

    @cached_property
    def _needs_air(self) -> bool:
        alone = *TEMPERATURES, *WINDS, Physical.OROGRAPHY, Physical.PRECIPITATION
        return any(self.measures[name].physical not in alone for name in self.names)

    @cached_property
    def _needs_vapour(self) -> bool:
        return any(name in self.names for name in self._of(*HUMIDITIES, Physical.LONGWAVE_DOWN))

    @cached_property
    def _air_key(self) -> str:
        return self._air[0] if len(self._air) == 1 else _AIR

    def _phase(self, name: str, values: Arrays, change: _Change) -> np.ndarray:
        """The model's own share of snow, with rain turning to snow as the air cools and the reverse as it warms."""
        measure = self.measures[name]
        own, snow = measure.to_si(values[name]), measure.physical is Physical.SNOWFALL
        before, after = (
            1 / (1 + np.exp(((t - _HALF_SNOW) / self.snow_range * (1 if snow else -1)).clip(-6, 6)))
            for t in (change.state[_AIR], change.temperature)
        )
        other = [n for n in self._of(PHASES[snow]) if n in values]
        if self._total in values:
            rest = np.fmax(self.measures[self._total].to_si(values[self._total]) - own, 0)
        elif other:
            rest = np.fmax(self.measures[other[0]].to_si(values[other[0]]), 0)
        else:
            rest = own * ((1 - before) / np.maximum(before, 0.25))
        return measure.from_si(
            np.where(after < before, own * (after / before), own + rest * ((after - before) / (1 - before)))
        )


@dataclass(frozen=True, eq=False)
class _Change:
    """The air after its rise. Each part is worked out when it is first asked for."""

    state: Arrays
    rise: np.ndarray
    inland: np.ndarray | None
    air_key: str

    def warming(self, key: str) -> np.ndarray:
        rate = np.maximum(self.state[f"lapse {key}"], STEEPEST)
        if rate.max(initial=0) > 0:
            rate = np.minimum(
                rate, _WARMEST_INVERSION / np.abs(self.rise).clip(_WARMEST_INVERSION / STRONGEST_INVERSION)
            )
        return rate * self.rise if self.inland is None else rate * self.rise + self.state[f"coast {key}"] * self.inland

    @cached_property
    def temperature(self) -> np.ndarray:
        return self.state[_AIR] + self.warming(self.air_key)

    @cached_property
    def dew_point(self) -> np.ndarray:
        excess = np.maximum(self.state[_DEW] - self.state[_AIR], 0)
        return np.minimum(self.state[_DEW] + self.warming(_DEW), self.temperature + excess)

    @cached_property
    def vapour(self) -> tuple[np.ndarray, np.ndarray]:
        """Its pressure before and after."""
        return air.saturation_vapour_pressure(self.state[_DEW]), air.saturation_vapour_pressure(self.dew_point)

    @cached_property
    def thinning(self) -> np.ndarray:
        """The hypsometric equation. Vapour makes air lighter by about half a percent, which is taken as fixed."""
        virtual = (self.state[_AIR] + self.temperature) * (1.003 / 2)
        return np.exp(-air.GRAVITY / air.GAS_CONSTANT * self.rise / virtual)

    def ratio(self, physical: Physical) -> np.ndarray | float:
        """A quantity after the rise, over what it was."""
        if physical is Physical.PRECIPITATION:
            return 1.0
        if physical is Physical.SURFACE_PRESSURE:
            return self.thinning
        (before, after), old, new = self.vapour, self.state[_AIR], self.temperature
        if physical is Physical.LONGWAVE_DOWN:  # the clouds keep their share
            warmer = np.square(np.square(new / old))
            return air.clear_sky_emissivity(after, new) / air.clear_sky_emissivity(before, old) * warmer
        if physical is Physical.RELATIVE_HUMIDITY:
            return after / before * air.saturation_vapour_pressure(old) / air.saturation_vapour_pressure(new)
        return after / before if physical is Physical.VAPOUR_PRESSURE else after / before / self.thinning


def height_from_pressure(pressure: np.ndarray, temperature: np.ndarray | None) -> np.ndarray:
    """The height in m of air with that pressure (Pa) and temperature (K), under a standard sea-level pressure."""
    growth = (101325 / pressure) ** (air.GAS_CONSTANT * -air.USUAL_LAPSE_RATE / air.GRAVITY)
    standard = 288.15 / growth
    temperature = standard if temperature is None else np.where(np.isnan(temperature), standard, temperature)
    return temperature * (growth - 1) / -air.USUAL_LAPSE_RATE


def _mean(planes: list[np.ndarray], otherwise: np.ndarray) -> np.ndarray:
    """Their mean; `otherwise` where it is missing, or if there are none."""
    if not planes:
        return otherwise
    mean = planes[0] if len(planes) == 1 else np.mean(planes, 0)
    return np.where(np.isnan(mean), otherwise, mean)


def _dew_point(physical: Physical, values: np.ndarray, temperature: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    if physical is Physical.DEW_POINT:
        return values
    if physical is Physical.RELATIVE_HUMIDITY:
        values = values * air.saturation_vapour_pressure(temperature)
    elif physical is not Physical.VAPOUR_PRESSURE:
        values = air.vapour_pressure(values / (1 + values) if physical is Physical.MIXING_RATIO else values, pressure)
    return air.dew_point(np.maximum(values, 0.01))
