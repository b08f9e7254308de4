"""Where the sun stands. Times are days since noon UTC on 2000-01-01, and angles are radians unless named lat or lon."""

from __future__ import annotations

import numpy as np

_AIR_MASS_POWER = 1.2  # sunshine at the ground falls off faster than the cosine, since a low sun crosses more air
_SAMPLE_DAYS = 10 / 1440


def sun_position(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The declination, and the hour angle at Greenwich."""
    centuries = np.asarray(days, "f8") / 36525
    anomaly = np.deg2rad(357.5291 + 35999.0503 * centuries - 0.0001559 * centuries**2)
    obliquity = np.deg2rad(23.4392794 - 0.0130102 * centuries)
    sidereal = np.deg2rad((67310.54841 + 3164400184.812866 * centuries + 0.093104 * centuries**2) / 240)
    centre = (
        (1.9146 - 0.004817 * centuries) * np.sin(anomaly)
        + 0.019993 * np.sin(2 * anomaly)
        + 0.00029 * np.sin(3 * anomaly)
    )
    longitude = np.deg2rad(280.46645 + 36000.76983 * centuries + 0.0003032 * centuries**2 + centre)
    ascension = np.arctan2(np.cos(obliquity) * np.sin(longitude), np.cos(longitude))
    return np.arcsin(np.sin(obliquity) * np.sin(longitude)), (sidereal - ascension) % (2 * np.pi)


def cos_zenith(days: float, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Negative at night."""
    declination, hour_angle = sun_position(np.asarray(days))
    phi = np.deg2rad(lat)
    return np.asarray(
        np.sin(phi) * np.sin(declination) + np.cos(phi) * np.cos(declination) * np.cos(hour_angle + np.deg2rad(lon))
    )


def clear_sky(start: float, end: float, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """The mean strength of the sun on a clear day from `start` to `end`: 1 with the sun overhead, 0 at night."""
    count = int(np.clip(np.ceil((end - start) / _SAMPLE_DAYS - 1e-6), 1, 72))
    # Over more than a day, an irrational stride visits all hours where an even one might see only a few.
    places = (np.arange(count) + 0.5) / count if end - start <= 1 else (np.arange(count) + 0.5) * (5**0.5 - 1) / 2 % 1
    strengths = (
        cos_zenith(start + place * (end - start), lat, lon).astype("f4").clip(0) ** np.float32(_AIR_MASS_POWER)
        for place in places
    )
    return np.asarray(sum(strengths) / np.float32(count))


def clear_sky_by_part(starts: np.ndarray, parts: int, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """(days, parts, cells): `clear_sky` over the even parts of the days that begin at `starts`."""
    count = int(np.ceil(1 / (parts * _SAMPLE_DAYS) - 1e-6))
    declination, noon = sun_position(starts + 0.5)
    phi, declination = np.deg2rad(lat), declination[:, None]
    local, swing = noon[:, None] + np.deg2rad(lon), np.cos(phi) * np.cos(declination)
    level, cosine, sine = (
        term.astype("f4")[:, None]
        for term in (np.sin(phi) * np.sin(declination), swing * np.cos(local), swing * np.sin(local))
    )
    total = np.zeros((len(starts), parts, len(lat)), "f4")
    for sample in range(count):
        turn = (2 * np.pi * ((np.arange(parts)[:, None] + (sample + 0.5) / count) / parts - 0.5)).astype("f4")
        total += (level + cosine * np.cos(turn) - sine * np.sin(turn)).clip(0) ** np.float32(_AIR_MASS_POWER)
    return total / np.float32(count)


def mean_daylight(days: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """The daily mean of the cosine of the zenith angle, with night as 0. The two broadcast together."""
    phi, declination = np.deg2rad(lat), sun_position(days)[0]
    constant, swing = np.sin(phi) * np.sin(declination), np.cos(phi) * np.cos(declination)
    sunset = np.arccos((-constant / np.maximum(swing, 1e-9)).clip(-1, 1))
    return np.asarray((constant * sunset + swing * np.sin(sunset)) / np.pi)


def warmth(days: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """(times, rows, columns): the shape of a day's air temperature, as sunshine seen through a fading memory."""
    declination, hour_angle = sun_position(days)
    harmonics = daylight_harmonics(float(declination.mean()), lat)
    local = hour_angle[:, None, None] + np.deg2rad(lon)
    waves = (
        h * abs(gain) * np.cos(n * local + np.angle(gain))
        for n, (h, gain) in enumerate(zip(harmonics, lagged(3.0), strict=True), 1)
    )
    # In the polar night the sun gives no shape, so a faint wave with its peak in the afternoon stands in.
    return np.asarray(sum(waves) + 1e-3 * np.cos(local - 0.6))


HARMONICS = np.arange(1, 5)


def daylight_harmonics(declination: float | np.ndarray, lat: np.ndarray) -> np.ndarray:
    """(harmonic, ...): the cosine series, in the hour angle, of the sun's height cut off at the horizon."""
    phi = np.deg2rad(lat)
    constant, swing = np.sin(phi) * np.sin(declination), np.cos(phi) * np.cos(declination)
    sunset = np.arccos((-constant / np.maximum(swing, 1e-9)).clip(-1, 1))

    def cosine_integral(n: int) -> np.ndarray:
        return np.asarray(np.sin(n * sunset) / n if n else sunset)

    return (
        np.stack(
            [
                2 * constant * cosine_integral(n) + swing * (cosine_integral(n - 1) + cosine_integral(n + 1))
                for n in HARMONICS.tolist()
            ]
        )
        / np.pi
    )


def lagged(hours: float) -> np.ndarray:
    """The complex gain, at each harmonic of the day, of something that follows its forcing with that time constant."""
    return np.asarray(1 / (1 + 1j * HARMONICS * 2 * np.pi * hours / 24))
