"""Moist air near the ground, in SI units: K, Pa, kg/kg and m. All take NumPy arrays that broadcast together."""

from __future__ import annotations

import numpy as np

GRAVITY = 9.80665  # m s-2
GAS_CONSTANT = 287.05  # of dry air, J kg-1 K-1
EPSILON = 0.622  # the molar mass of water over that of dry air
FREEZING = 273.15
USUAL_LAPSE_RATE = -0.0065  # K per m of height
_MAGNUS = 611.21, 17.502, 32.19  # Buck's constants over water, as ECMWF uses them


def saturation_vapour_pressure(temperature: np.ndarray) -> np.ndarray:
    """Over liquid water, which is what dew points and most relative humidities refer to."""
    at_triple_point, slope, offset = _MAGNUS
    return at_triple_point * np.exp(slope * (temperature - 273.16) / (temperature - offset))


def dew_point(vapour_pressure: np.ndarray) -> np.ndarray:
    """The temperature at which that vapour pressure saturates the air."""
    at_triple_point, slope, offset = _MAGNUS
    logarithm = np.log(np.maximum(vapour_pressure, 1e-6) / at_triple_point)
    return (slope * 273.16 - offset * logarithm) / (slope - logarithm)


def specific_humidity(vapour_pressure: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """The mass of vapour in a mass of moist air."""
    return EPSILON * vapour_pressure / (pressure - (1 - EPSILON) * vapour_pressure)


def vapour_pressure(specific_humidity: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """The inverse of `specific_humidity`."""
    return specific_humidity * pressure / (EPSILON + (1 - EPSILON) * specific_humidity)


def clear_sky_emissivity(vapour_pressure: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """After Konzelmann et al. (1994), with the constants that TopoSCALE uses."""
    return 0.23 + 0.43 * (np.maximum(vapour_pressure, 0) / temperature) ** (1 / 5.7)
