"""Converting between units as climate files spell them."""

from __future__ import annotations

import re
from functools import cache
from typing import Any

_SPELLINGS = {
    r"°? ?c|deg(rees?)?[ ._]*(c|celsius)|celsius": "degC",
    r"°? ?f|deg(rees?)?[ ._]*(f|fahrenheit)": "degF",
    r"k|deg(rees?)?[ ._]*(k|kelvin)": "K",
    r"mb|mbars?|hpa": "hPa",
    r"pa": "Pa",
    r"\(?0 ?- ?1\)?|fraction|proportion|dimensionless|~|-": "1",
    r"m of water equivalent|gpm": "m",
    r"kts?": "knot",
}
_WATER = "1000 kg m-3"


@cache
def conversion(units: str, wanted: str) -> tuple[float, float] | None:
    """The scale and offset that take values in `units` to `wanted`, or None if they measure different things.

    A depth of water and its mass per area count as the same: `mm/day` converts to `kg m-2 s-1`.
    """
    have, want = _parse(units), _parse(wanted)
    if have is None or want is None:
        return (1.0, 0.0) if units.strip() == wanted.strip() else None
    water = _parse(_WATER)
    for own in (have, have * water, have / water):
        if own.is_convertible(want):
            zero, one, two = (float(own.convert(x, want)) for x in (0.0, 1.0, 2.0))
            if abs(two - 2 * one + zero) <= 1e-9 * abs(two):  # UDUNITS also converts a unit to its reciprocal
                return one - zero, zero
    return None


def _parse(units: str) -> Any:
    import cf_units

    text = units.strip()
    text = next((spelling for pattern, spelling in _SPELLINGS.items() if re.fullmatch(pattern, text, re.I)), text)
    try:
        unit = cf_units.Unit(text.replace("**", "^"))
    except ValueError:
        return None
    return None if unit.is_unknown() or unit.is_no_unit() else unit
