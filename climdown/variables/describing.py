"""Telling what a variable measures: from its attributes, its name, and failing those a look at its values."""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np
import xarray as xr

from climdown.variables.cell_methods import sums_over_cells
from climdown.variables.physical import Physical, identify
from climdown.variables.quantity import Family, Kind, Quantity, Variety
from climdown.version import REVISION

# Each family: its usual short names, and words in a standard or long name.
_FAMILIES = {
    Family.SUNSHINE: (
        r"ssrdc?|ssrc?|fdir|cdir|tisr|tsrc?|rs[du][st](cs|diff)?|m[st]dw?r?swrf(cs)?|msnswrf|s?[du]swrf|swdown|ghi|dni|uvb|sund|avg_s[dn]swrf",
        r"short ?-?wave|solar radiation|sunshine",
    ),
    Family.PRECIPITATION: (
        r"tp|cp|lsp|sf|prc?|prsn|prate|tprate|mtpr|a?cpcp|apcp|prcp|ppt|rr|rain(fall|n?c)?|precip.*|qpe|tot_prec|avg_tprate",
        r"precipitation(?! type)|rainfall|snowfall",
    ),
    Family.TEMPERATURE: (
        r"ta?s?|t2m?|2[td]|d2m?|td2?|tas(min|max)|t_?(min|max|mean|avg)|t[xng]|m[xn]2t\d*|skt|tsk|sst|tos|tmp|temp|t_2m|thetao|stl\d",
        r"temperature|dew ?-?point",
    ),
    Family.VELOCITY: (
        r"[uv]a?s?|[uv]o|[uv]\d+[mn]?|\d+[uv]|[uv]wnd|[uv]grd|[uv]gos|[uv]bar|[uv]_10m",
        r"(east|north)ward|\b[uvxy][ -](wind )?component|\b[xy] (wind|velocity)|zonal|meridional",
    ),
    Family.PRESSURE: (r"sp|ps|psl|msl|mslp|slp|prmsl|psfc|pres", r"pressure(?! (level|velocity))"),
    Family.MOISTURE: (
        r"q|q2|r|r2|rh2?m?|hu[rs]s?|qvapor|tcwv?|prw|pwat",
        r"humidity|mixing ratio|water vapou?r|precipitable",
    ),
}
_VARIETIES = {
    Family.TEMPERATURE: (Variety.DEW_POINT, r"2d|d2m?|td2?|tdps|td_2m|dpt", r"dew ?-?point"),
    Family.VELOCITY: (
        Variety.SURFACE_WIND,
        r"[uv]as|[uv]_?10[mn]?|10[uv]",
        r"\b10 ?-?m(et(re|er)s?)?\b.*wind|surface wind",
    ),
}
_TEMPERATURE_UNITS = r"k|kelvin|°? ?[cf]|deg(rees?)?[ ._]*(k|c|f|kelvin|celsius|fahrenheit)|celsius|fahrenheit"
_SIGNED = r"anomal|tendency|differen|change|\bbias|trend|perturbation|divergence|increment|\bflux of|transport|\blog"
_NO_DIFFERENCE = r"(de)?bias.?(adjust|correct)\w*|(adjusted|corrected) for \w+|climate change|(trend|change).preserving"
_PER_AREA = r"[cm]?m\b(?![ ^*]*[23])|k$|.*(m(\*\*|\^)?-2|/ ?m(\*\*|\^)?2)"  # units of no count, and of no share
_EXCHANGES = r"(sensible|latent|ground) heat|\bnet (long|thermal)|stress"  # which run either way
_EXCHANGE_NAMES = r"sshf|slhf|strc?|ttrc?|e|pev|es|[en][ws]ss|ac(hfx|lhf|grdflx)"
_PHYSICAL_FAMILIES: dict[Physical | None, Family] = {
    **dict.fromkeys((Physical.PRECIPITATION, Physical.RAINFALL, Physical.SNOWFALL), Family.PRECIPITATION),
    Physical.SHORTWAVE_DOWN: Family.SUNSHINE,
}
_NEVER_NEGATIVE = (
    r"(wind )?speed|gust|concentration|(snow|water|moisture|ice) content|snow (depth|amount)|thickness|runoff|salinity"
    r"|significant (wave )?height|wave period|optical depth|density"
    r"|available potential|boundary layer height|soil water"
)
_NEVER_NEGATIVE_NAMES = r"sfcwind(max)?|ws\d*|si10|i?10fg|fg10|swh|sd|snw|snd|mrsos?|cape|blh|s?ro|swvl\d|ivt"
_FRACTION = r"fraction|cover\b|albedo|relative humidity|land.sea mask|probability|ice concentration"
_CATEGORY_NAMES = (
    r".*mask.*|.*flags?|.*class|.*categor.*|.*_qc|p?type|slt|tv[hl]|lu_index|ivgtyp|isltyp|xland"
    r"|land_?(cover|use)|lccs.*|region|basin"
)
_TOTAL_NAMES = r"areacell[ao]|cell_?area|grid_?area|area|[tu]area|volcello|pop(ulation)?(_count)?"
_FEW_CLASSES = 40


def describe(name: str, variable: xr.Variable, revision: int = REVISION) -> Quantity:
    """What a variable measures, as runs of that `revision` take it. Its last two dimensions are its grid."""
    quantity = _kind_and_bounds(name, variable, revision)
    return replace(quantity, physical=identify(name, variable)) if quantity.kind is Kind.CONTINUOUS else quantity


def _kind_and_bounds(name: str, variable: xr.Variable, revision: int) -> Quantity:
    short, units = name.lower(), str(variable.attrs.get("units", "")).strip().lower()
    units = str(variable.attrs.get("GRIB_units", units)).lower() if units == "1" else units
    labels = (str(variable.attrs.get(key, "")) for key in ("standard_name", "long_name", "description"))
    words = " ".join([*labels, name]).replace("_", " ").lower()
    sample = _sample(variable)

    if _is_category(short, units, variable, sample):
        return Quantity(Kind.CATEGORY)
    angular = re.match(r"deg(ree)?s?([ _]*(true|t))?$|°$|rad(ian)?s?$", units)
    named_direction = re.fullmatch(r"mwd|wdir\d*|wd\d*|dd|wind_?dir.*|.*_direction", short)
    if (
        (angular or not units)
        and (named_direction or re.search(r"direction(?!al)|azimuth|aspect", words))
        and "spread" not in words
    ):
        lower = -1.0 if sample.size and sample.min() < 0 else 0
        period = 2 * math.pi if units.startswith("rad") else 360.0
        return Quantity(Kind.DIRECTION, lower=lower * period / 2, upper=(2 + lower) * period / 2, period=period)
    methods = str(variable.attrs.get("cell_methods", ""))
    summed = sums_over_cells(methods, list(map(str, variable.dims[-2:]))) if revision > 1 else "area: sum" in methods
    per_area = revision > 1 and re.match(_PER_AREA, units)
    per_cell = summed or (re.search(r"cell area|per (grid ?)?(cell|pixel)", words) and not per_area)
    if per_cell or (re.fullmatch(_TOTAL_NAMES, short) and not re.search(r"-\d|/|%", units)):
        return _within_reason(Quantity(Kind.TOTAL, lower=0), sample)

    standard = str(variable.attrs.get("standard_name", "")).replace("_", " ").lower()
    known = [phrases for _, phrases in _FAMILIES.values()] + [_NEVER_NEGATIVE, _FRACTION]
    ruling = standard if revision > 1 and re.search("|".join(known), standard) else words
    family = _family(short, units, ruling)
    if revision > 1 and family is Family.OTHER:
        family = _PHYSICAL_FAMILIES.get(identify(name, variable), family)
    signed = _is_signed(words, standard, sample) if revision > 1 else re.search(_SIGNED, words)
    if signed or family in (Family.TEMPERATURE, Family.VELOCITY, Family.PRESSURE):
        family = family if family not in (Family.PRECIPITATION, Family.SUNSHINE) else Family.OTHER
        return Quantity(family=family, variety=_variety(family, short, words))
    upper = math.inf
    if units in ("%", "percent", "percentage"):
        upper = 100
    elif units in ("(0 - 1)", "0-1", "fraction", "proportion") or (re.search(_FRACTION, ruling) and not per_area):
        upper = 100 if sample.size and sample.max() > 2 else 1
    amount = (
        family is not Family.OTHER or re.search(_NEVER_NEGATIVE, words) or re.fullmatch(_NEVER_NEGATIVE_NAMES, short)
    )
    reaches_zero = sample.size > 0 and 0 <= sample.min() <= sample.max() / 20
    reaches_zero &= revision == 1 or not (re.search(_EXCHANGES, words) or re.fullmatch(_EXCHANGE_NAMES, short))
    lower = 0 if amount or upper < math.inf or reaches_zero else -math.inf
    return _within_reason(Quantity(family=family, lower=lower, upper=upper), sample)


def _is_signed(words: str, standard: str, sample: np.ndarray) -> bool:
    """Whether it is a difference of some kind. A word in a long name yields to the standard name and the values."""
    if re.search(_SIGNED, standard):
        return True
    if not re.search(_SIGNED, re.sub(_NO_DIFFERENCE, "", words)):
        return False
    if not sample.size or sample.min() < -0.01 * np.abs(sample).max():
        return True
    # Differences do not stop at 0 as amounts do. A small map of them may still be all of one sign.
    amount = f"precip|rainfall|snowfall|humidity|shortwave|{_NEVER_NEGATIVE}|{_FRACTION}"
    return not re.search(amount, words if (sample == 0).mean() > 0.01 else standard)


def _family(short: str, units: str, words: str) -> Family:
    if re.fullmatch(_TEMPERATURE_UNITS, units):
        return Family.TEMPERATURE
    if re.fullmatch(r"(pa )?s(\*\*|\^)?-1|(1|pa)/s", units):  # vorticity is `vo` too, and omega is "pressure velocity"
        return Family.OTHER
    for by_name in (True, False):
        for family, (names, phrases) in _FAMILIES.items():
            if re.fullmatch(names, short) if by_name else re.search(phrases, words):
                return family
    return Family.OTHER


def _variety(family: Family, short: str, words: str) -> Variety | None:
    if family not in _VARIETIES:
        return None
    variety, names, phrases = _VARIETIES[family]
    return variety if re.fullmatch(names, short) or re.search(phrases, words) else None


def _is_category(short: str, units: str, variable: xr.Variable, sample: np.ndarray) -> bool:
    if variable.dtype.kind == "b" or re.search(r"code.?table", units):
        return True
    whole = bool((sample == np.round(sample)).all())
    if whole and any(key in variable.attrs for key in ("flag_values", "flag_masks", "flag_meanings")):
        return True
    if whole and (re.fullmatch(_CATEGORY_NAMES, short) or variable.attrs.get("LAYER_TYPE") == "thematic"):
        return True
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    unitless = units in ("", "1", "-", "~", "none", "category", "class", "index")
    return whole and stored.kind in "iu" and unitless and len(np.unique(sample)) <= min(_FEW_CLASSES, sample.size / 4)


def _within_reason(quantity: Quantity, sample: np.ndarray) -> Quantity:
    """Drop a bound that the values plainly do not keep: the name has misled us."""
    if not sample.size:
        return quantity
    slack = 0.05 * float(np.abs(sample).max())
    if (sample < quantity.lower - slack).mean() > 0.01:
        return replace(quantity, lower=-math.inf, upper=math.inf)
    return replace(quantity, upper=math.inf) if (sample > quantity.upper + slack).mean() > 0.01 else quantity


def _sample(variable: xr.Variable) -> np.ndarray:
    """The finite values of the first, middle and last field, thinned to about a million each."""
    leading = variable.shape[:-2]
    stride = math.ceil(math.sqrt(math.prod(variable.shape[-2:]) / 1.1e6))
    corners = {tuple(round(share * (size - 1)) for size in leading) for share in (0, 0.5, 1)}
    fields = [
        variable[(*corner, slice(None, None, stride), slice(None, None, stride))].values.ravel() for corner in corners
    ]
    values = np.concatenate(fields).astype("f8")
    return values[np.isfinite(values)]
