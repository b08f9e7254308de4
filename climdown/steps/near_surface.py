"""Which of a dataset's variables lie near the ground and change with its height, and which go together."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from climdown.arrays import load
from climdown.dataset import Described, Field
from climdown.grids.detection import find_grids
from climdown.grids.recognition import referenced, text
from climdown.physics.height import HUMIDITIES, PHASES, TEMPERATURES, WINDS, Measure, Surface
from climdown.variables.calendars import DAY
from climdown.variables.physical import Physical, identify
from climdown.variables.quantity import Family, Kind
from climdown.variables.units import conversion

_SI = dict.fromkeys((*TEMPERATURES, Physical.DEW_POINT), "K") | {
    Physical.SURFACE_PRESSURE: "Pa",
    Physical.VAPOUR_PRESSURE: "Pa",
    Physical.RELATIVE_HUMIDITY: "1",
    Physical.SPECIFIC_HUMIDITY: "1",
    Physical.MIXING_RATIO: "1",
}
_TELL_OF_THE_AIR = (Physical.AIR_TEMPERATURE, Physical.SURFACE_PRESSURE, *HUMIDITIES)
_AT_A_LEVEL = (Physical.AIR_TEMPERATURE, *HUMIDITIES, *WINDS)
_AT_ANY_LEVEL = r"[tqruv]a?|hu[sr]|air|tmp|rh|[rs]hum|spfh|qvapor|[uv](wnd|grd)|w(s|spd)"
_ALOFT = (
    r"\d ?(hpa|mb(ar)?)\b|(pressure|model|freezing|wind) level|isobaric|hybrid|tropopause|isentrop|isotherm"
    r"|\btheta|\blayer|cloud|aloft"
)
_AT_SEA = r"^(sst|tos) |\b(sea|ocean)\b"
_NEAR = r"\b(surface|sfc|screen|near.ground)\b"
_VERTICAL = r"p?lev(el|s)?\w*|pres(sure)?(_level)?|isobaric.*|hybrid|sigma|bottom_top\w*|model_level\w*|depth\w*"
_SOIL, _CHANGE = r"^(stl\d|tslb?) |soil temperature|temperature of soil", r"anomal|change|differen|tendency"
_NEAR_LEVELS = ("", "surface", "heightAboveGround", "unknown")  # of GRIB
_HIGHEST = 200.0  # m above the ground


@dataclass(frozen=True, eq=False)
class SurfaceGroup:
    """`fields` has all of `surface.measures`. They share their grid and dimensions."""

    surface: Surface
    fields: Mapping[str, Field]


def surface_groups(
    data: Described, follows_ground: Callable[[Field], bool] = lambda field: False, winds: bool = True
) -> list[SurfaceGroup]:
    """The selected variables that have physics of height, with what else in the source tells of their air.

    `follows_ground` is asked about a temperature whose description does not say at what level it is.
    """
    chosen = {name: m for name, field in data.fields.items() if (m := measure_of(data.ds, field, follows_ground))}
    alone = [n for n, m in chosen.items() if m.physical in (Physical.SKIN_TEMPERATURE, Physical.OROGRAPHY, *WINDS)]
    groups = [
        SurfaceGroup(Surface({name: chosen[name]}, (name,)), {name: data.fields[name]})
        for name in alone
        if winds or chosen[name].physical not in WINDS
    ]
    together = {name: measure for name, measure in chosen.items() if name not in alone}
    fields = dict(data.fields)
    if any(m.physical not in (*TEMPERATURES, Physical.PRECIPITATION) for m in together.values()):
        fields |= unselected(data, lambda name, variable: identify(name, variable) in _TELL_OF_THE_AIR)
    others = {
        n: m for n in fields if n not in data.fields and (m := measure_of(data.source, fields[n], follows_ground))
    }

    def place(name: str) -> tuple[object, ...]:
        return fields[name].variable.dims

    order = list(data.source.variables)
    for dims in dict.fromkeys(map(place, together)):
        found = together | others
        measures = {name: found[name] for name in sorted(found, key=order.index) if place(name) == dims}
        measures = _with_phases(measures, fields)
        if names := tuple(name for name in measures if name in together):
            surface = Surface(measures, names, _snow_range(fields[names[0]]))
            groups.append(SurfaceGroup(surface, {name: fields[name] for name in measures}))
    return groups


def unselected(data: Described, wanted: Callable[[str, xr.Variable], bool]) -> dict[str, Field]:
    """The wanted fields that `--var` has left out, cut as the others are."""
    if not data.selection.variables:
        return {}
    left_out = data.source.data_vars.variables.items()
    names = [str(n) for n, v in left_out if n not in data.fields and v.ndim >= 2 and wanted(str(n), v)]
    names = [name for name in names if name in find_grids(data.source)]
    if not names:
        return {}
    fields = data.select(variables=[*data.selection.variables, *names]).fields
    return {name: fields[name] for name in names}


def measure_of(
    ds: xr.Dataset, field: Field, follows_ground: Callable[[Field], bool] = lambda field: False
) -> Measure | None:
    """What the physics of height needs to know of a field. None if it has none: aloft, at sea, or of another kind."""
    physical, variable = field.quantity.physical, field.variable
    if field.quantity.kind is not Kind.CONTINUOUS or physical in (Physical.SEA_LEVEL_PRESSURE, Physical.SHORTWAVE_DOWN):
        return None
    if physical is None and field.quantity.family is not Family.TEMPERATURE:
        return None
    if physical is None and re.search(_SOIL, f"{field.name} {text(variable, 'long_name')}".lower().replace("_", " ")):
        physical = None if re.search(_CHANGE, text(variable, "long_name").lower()) else Physical.SKIN_TEMPERATURE
    level = height_above_ground(ds, field) if physical in (None, *_AT_A_LEVEL) else 0.0
    if level is not None and level > _HIGHEST:
        return None
    if physical is None or level is None:
        if field.quantity.family is not Family.TEMPERATURE or not follows_ground(field):
            return None
        physical = physical or Physical.SKIN_TEMPERATURE  # it has a lapse rate, and tells nothing of the air
    if (to_si := _to_si(physical, variable)) is None:
        return None
    words = f"{field.name} {text(variable, 'long_name')}".lower()
    highest, lowest = (
        bool(re.search(p, words)) for p in (r"max|^(mx2t|tx\b|tmmx|trefhtmx)", r"min|^(mn2t|tn\b|tmmn|trefhtmn)")
    )
    return Measure(physical, *to_si, highest - lowest, level or 10.0)


def height_above_ground(ds: xr.Dataset, field: Field) -> float | None:
    """In metres: 0 if it is only known to be near, infinity for pressure and model levels, and None if nothing says."""
    variable, name = field.variable, field.name.lower()
    heights = []
    for key in (*map(str, variable.dims[:-2]), *referenced(variable, "coordinates")):
        own = ds.variables.get(key)
        units = "" if own is None else text(own, "units").lower()
        if (own is not None and own.ndim < 2 and re.fullmatch(r"height\w*", key.lower()) and units in ("m", "")) or (
            re.fullmatch(_VERTICAL, key.lower()) and units == "m" and own is not None and text(own, "positive") == "up"
        ):
            heights.append(float(load(own).max()))
        elif re.fullmatch(_VERTICAL, key.lower()) or units in ("pa", "hpa", "millibar", "millibars", "mb"):
            return np.inf
    if text(variable, "GRIB_typeOfLevel") not in _NEAR_LEVELS:
        return np.inf
    labels = ("long_name", "description", "level_desc", "GRIB_typeOfLevel")
    words = " ".join(text(variable, label) for label in labels).lower().replace("_", " ")
    if heights:
        return max(heights)
    if re.search(_ALOFT, words) or re.fullmatch(r"[a-z]+_?([2-9]\d[05]|1000)(hpa|mb)?", name):
        return np.inf
    if stated := re.search(r"\b(\d+) ?-?m(et(re|er)s?)?\b", words) or re.fullmatch(r"[a-z]*_?(\d+)[a-z]*", name):
        return float(stated[1])
    plain = re.fullmatch(_AT_ANY_LEVEL, name) and not re.search(_NEAR, words)
    return None if plain or field.quantity.physical is None else 0.0


def is_clear_of_ground(ds: xr.Dataset, field: Field) -> bool:
    """Whether a field lies aloft or at sea, or is reduced to sea level: the ground's fine detail has no part in it."""
    words = " ".join([field.name, *(text(field.variable, key) for key in ("standard_name", "long_name"))])
    if field.quantity.physical is Physical.SEA_LEVEL_PRESSURE or re.search(_AT_SEA, words.lower().replace("_", " ")):
        return field.quantity.family is not Family.OTHER
    return field.quantity.physical in _AT_A_LEVEL and height_above_ground(ds, field) == np.inf


def _to_si(physical: Physical, variable: xr.Variable) -> tuple[float, float] | None:
    from climdown.io.static import metres_per_unit

    if physical is Physical.OROGRAPHY:
        return metres_per_unit(variable, 0), 0.0
    if physical not in _SI:
        return 1.0, 0.0
    if units := text(variable, "units"):
        return (1.0, 0.0) if units == _SI[physical] else conversion(units, _SI[physical])
    largest = float(np.nanmax(load(variable[(0,) * (variable.ndim - 2)]), initial=-np.inf))
    if _SI[physical] == "K":
        return 1.0, 0.0 if largest > 150 else 273.15
    if physical is Physical.SURFACE_PRESSURE:
        return 1.0 if largest > 2000 else 100.0, 0.0
    return (0.01 if largest > 2 else 1.0, 0.0) if physical is Physical.RELATIVE_HUMIDITY else None


def _with_phases(measures: dict[str, Measure], fields: Mapping[str, Field]) -> dict[str, Measure]:
    """Snow and rain need a temperature and the units of their total, which is of no concern without them."""
    falling = [name for name, m in measures.items() if m.physical in (Physical.PRECIPITATION, *PHASES)]
    result = {name: measure for name, measure in measures.items() if name not in falling}
    phases = [name for name in falling if measures[name].physical in PHASES]
    if not phases or not any(m.physical is Physical.AIR_TEMPERATURE for m in result.values()):
        return result
    totals = [name for name in falling if name not in phases]
    for name in (*totals[:1], *phases):
        if factors := conversion(*(text(fields[n].variable, "units") for n in (name, phases[0]))):
            result[name] = Measure(measures[name].physical, factors[0])
    return result


def _snow_range(field: Field) -> float:
    """In K. Over a day or a month the air is warmer and colder than its mean, so both rain and snow fall."""
    if field.time is None or len(field.time.seconds) < 2:
        return 1.0
    step = float(np.median(np.abs(np.diff(field.time.seconds))))
    return 1.0 if step < DAY else 1.5 if step < 5 * DAY else 2.5
