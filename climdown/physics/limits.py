"""The values that a physical quantity can have."""

from __future__ import annotations

import math

from climdown.variables.physical import Physical
from climdown.variables.quantity import Family, Quantity
from climdown.variables.units import conversion

_STRONGEST_SUN = 1420.0  # W m-2: the solar constant at perihelion, and a little more
_RANGES = {
    Physical.AIR_TEMPERATURE: (100.0, 400.0, "K"),
    Physical.DEW_POINT: (100.0, 400.0, "K"),
    Physical.SURFACE_PRESSURE: (20e3, 115e3, "Pa"),
}
_NEVER_NEGATIVE = (
    Physical.PRECIPITATION,
    Physical.SNOWFALL,
    Physical.RAINFALL,
    Physical.WIND_SPEED,
    Physical.RELATIVE_HUMIDITY,
    Physical.SPECIFIC_HUMIDITY,
    Physical.MIXING_RATIO,
    Physical.VAPOUR_PRESSURE,
    Physical.LONGWAVE_DOWN,
    Physical.SHORTWAVE_DOWN,
)


def possible_range(quantity: Quantity, units: str, seconds: float | None = None) -> tuple[float, float]:
    """The least and greatest value on Earth, in `units`. `seconds` is the longest time that a sum is taken over."""
    low, high = quantity.lower, quantity.upper
    if quantity.physical in _NEVER_NEGATIVE:
        low = max(low, 0.0)
    limits = [_RANGES[quantity.physical]] if quantity.physical in _RANGES else []
    if quantity.family is Family.SUNSHINE:
        limits += [(-math.inf, _STRONGEST_SUN, "W m-2"), (-math.inf, _STRONGEST_SUN * (seconds or math.inf), "J m-2")]
    for least, greatest, own in limits:
        if found := conversion(own, units):
            low, high = max(low, least * found[0] + found[1]), min(high, greatest * found[0] + found[1])
    return low, high
