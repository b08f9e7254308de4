"""Which physical quantity a variable is, whatever its producer calls it."""

from __future__ import annotations

import re
from enum import StrEnum

import xarray as xr


class Physical(StrEnum):
    """The quantities that climdown has physics for. It says neither at what height, nor in what units."""

    AIR_TEMPERATURE = "air temperature"  # daily minima and maxima too
    DEW_POINT = "dew point"
    SKIN_TEMPERATURE = "skin temperature"
    SURFACE_PRESSURE = "surface pressure"
    SEA_LEVEL_PRESSURE = "sea-level pressure"
    RELATIVE_HUMIDITY = "relative humidity"
    SPECIFIC_HUMIDITY = "specific humidity"
    MIXING_RATIO = "mixing ratio"
    VAPOUR_PRESSURE = "vapour pressure"
    LONGWAVE_DOWN = "downward long-wave"
    SHORTWAVE_DOWN = "downward short-wave"
    PRECIPITATION = "precipitation"
    SNOWFALL = "snowfall"
    RAINFALL = "rainfall"  # the liquid part alone
    EASTWARD_WIND = "eastward wind"  # or along the grid's x
    NORTHWARD_WIND = "northward wind"
    WIND_SPEED = "wind speed"  # gusts too
    OROGRAPHY = "orography"


# Standard names, short names, and words of a long name. The more special come first.
_NAMES = {
    Physical.DEW_POINT: (
        r"dew_point_temperature",
        r"2d|d2m?|td2m?|td|tdps|td_2m|dpt(2m)?|t2mdew|tdew",
        r"dew ?-?point(?! depression)",
    ),
    Physical.SKIN_TEMPERATURE: (
        r"surface_temperature",
        r"skt|tsk|ts|t_g",
        r"skin temperature",
    ),
    Physical.AIR_TEMPERATURE: (
        r"air_temperature",
        r"t|ta|tas(min|max)?|t2m?(_?(min|max|mean))?|2t|t_?(min|max|mean|avg)(_2m)?|t[xng]|m[xn]2t\d*|t_2m"
        r"|tmm[nx]|tair|air|tmp(2m)?|trefht(m[nx])?",
        r"air temperature|\b2 ?-?m(et(re|er)s?)? temperature|temperature at 2 ?m",
    ),
    Physical.SEA_LEVEL_PRESSURE: (
        r"air_pressure_at_(mean_)?sea_level",
        r"psl|msl|mslp|slp|prmsl|pmsl|pp",
        r"sea.level pressure",
    ),
    Physical.SURFACE_PRESSURE: (
        r"surface_air_pressure",
        r"sp|ps|psfc|psurf|pressfc",
        r"(?<!of )\b(surface|sfc) (air )?pressure|pressure at (the )?surface",
    ),
    Physical.RELATIVE_HUMIDITY: (
        r"relative_humidity",
        r"r|r2|2r|rh(2m?|um)?|hurs?(min|max)?|hu|relhum_2m",
        r"relative humidity",
    ),
    Physical.SPECIFIC_HUMIDITY: (
        r"(surface_)?specific_humidity",
        r"q|sh2|2sh|huss?|qair|spfh(2m)?|qv2m|qv_2m|shum|qrefht",
        r"specific humidity",
    ),
    Physical.MIXING_RATIO: (
        r"humidity_mixing_ratio",
        r"q2|qvapor",
        r"(vapou?r|humidity) mixing ratio",
    ),
    Physical.VAPOUR_PRESSURE: (
        r"water_vapor_partial_pressure_in_air|water_vapor_pressure",
        r"vp|vap",
        r"(?<!saturation )vapou?r pressure(?! deficit)",
    ),
    Physical.LONGWAVE_DOWN: (
        r"(integral_wrt_time_of_)?surface_downwelling_longwave_flux(_in_air)?",
        r"strd|rlds|s?dlwrf|glw|lwdown|msdwlwrf|avg_sdlwrf|flds",
        r"thermal radiation downwards|down(ward|welling) long ?-?wave",
    ),
    Physical.SHORTWAVE_DOWN: (
        r"(integral_wrt_time_of_)?surface_downwelling_shortwave_flux(_in_air)?",
        r"ssrd|rsds|s?dswrf|swdown|msdwswrf|avg_sdswrf|ghi|qq|fsds|srad",
        r"surface solar radiation downwards|down(ward|welling) short ?-?wave",
    ),
    Physical.SNOWFALL: (
        r"snowfall_(flux|amount)|lwe_(thickness_of_snowfall_amount|snowfall_rate)",
        r"sf|prsn|snowf|msr|snownc|avg_tsrwe",
        r"^(total )?snowfall",
    ),
    Physical.RAINFALL: (
        r"rainfall_(flux|amount|rate)",
        r"prra|prlp|rainf",
        r"^liquid precipitation",
    ),
    Physical.PRECIPITATION: (
        r"precipitation_(flux|amount)|lwe_(thickness_of_precipitation_amount|precipitation_rate)"
        r"|thickness_of_rainfall_amount",
        r"tp|pr|t?prate|mtpr|apcp|prcp|ppt|rr|pre|precip(itation)?(cal)?|rain(fall)?|tot_prec|avg_tprate"
        r"|prect(ot(corr)?)?",
        r"^(bias.(adjusted|corrected) |total |daily |monthly )*(precipitation|rainfall)\b"
        r"(?! (type|probab|fraction|error))",
    ),
    Physical.EASTWARD_WIND: (
        r"eastward_wind|x_wind",
        r"u|uas?|u_?\d+[mn]?|\d+u|uwnd|ugrd",
        r"eastward (near-surface )?wind|\bu[ -](wind component|component of wind|wind)",
    ),
    Physical.NORTHWARD_WIND: (
        r"northward_wind|y_wind",
        r"v|vas?|v_?\d+[mn]?|\d+v|vwnd|vgrd",
        r"northward (near-surface )?wind|\bv[ -](wind component|component of wind|wind)",
    ),
    Physical.WIND_SPEED: (
        r"wind_speed(_of_gust)?",
        r"sfcwind(max)?|ws\d*m?|si10|10si|wind|wspd|fg|i?10fg|fg10|gust",
        r"wind ?speed|wind gust",
    ),
    Physical.OROGRAPHY: (
        r"surface_altitude|surface_geopotential",
        r"orog(raphy)?|hgt(_m|sfc)|hsurf|phis|zs",
        r"orography|terrain height|surface altitude",
    ),
}
_OF_THREDDS = {  # which names a GRIB parameter in words, with its kind of level
    r"temperature_(height_above_ground|isobaric)": "t",
    r"temperature_surface": "skt",
    r"pressure_surface": "sp",
    r"pressure_reduced_to_msl_msl": "msl",
    r"dew_?point_temperature_height_above_ground": "d2m",
    r"u-component_of_wind_(height_above_ground|isobaric)": "u",
    r"v-component_of_wind_(height_above_ground|isobaric)": "v",
    r"geopotential_height_surface": "orog",
}
_DERIVED = (
    r"anomal|tendency|differen|\bchange|\bbias\b(?!.(adjusted|corrected))|trend|perturbation"
    r"|increment|spread|standard dev|error|clear.?sky|\btop\b|\btoa\b|potential temp"
)
_OTHER_MEDIUM = r"\b(sea|ocean|water|soil|ice|lake|current)\b(?!.level| vapo| equiv)"


def identify(name: str, variable: xr.Variable) -> Physical | None:
    """By standard name, else by short name, else by long name. Anomalies, spreads and the like are none of these."""
    standard = str(variable.attrs.get("standard_name", "")).strip().lower()
    words = " ".join(str(variable.attrs.get(key, "")) for key in ("long_name", "description")).lower().strip()
    words = words.replace("_", " ")
    if re.search(_DERIVED, words):
        return None
    if found := next((p for p, names in _NAMES.items() if re.fullmatch(names[0], standard)), None):
        return found
    if re.search(_DERIVED, standard.replace("_", " ")) or re.search(
        _OTHER_MEDIUM, f"{words} {standard.replace('_', ' ')}"
    ):
        return None
    short = next((own for pattern, own in _OF_THREDDS.items() if re.fullmatch(pattern, name.lower())), name.lower())
    by_name = (physical for physical, names in _NAMES.items() if re.fullmatch(f"{names[0]}|{names[1]}", short))
    return next(by_name, None) or next((p for p, names in _NAMES.items() if re.search(names[2], words)), None)
