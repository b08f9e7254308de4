"""Matching the inputs: which variables belong together, their units, the months to train on, and the method."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from climdown.dataset import Described, Field
from climdown.errors import InputError
from climdown.steps.adjust.mapping import Form, Method
from climdown.steps.adjust.seasons import Dates
from climdown.variables.calendars import DAY, format_duration
from climdown.variables.physical import Physical
from climdown.variables.quantity import Family, Kind, Timing
from climdown.variables.units import conversion

RAIN_UNITS = "mm day-1"
FEWEST_YEARS = 3
_FEWEST_YEARS_OF_MONTHS = 5
_DRY = 0.1  # mm/day
_WATER = (Physical.PRECIPITATION, Physical.RAINFALL, Physical.SNOWFALL)
_BY_FACTOR = (
    Physical.WIND_SPEED,
    Physical.SHORTWAVE_DOWN,
    Physical.LONGWAVE_DOWN,
    Physical.SPECIFIC_HUMIDITY,
    Physical.MIXING_RATIO,
    Physical.VAPOUR_PRESSURE,
)
_EXTREMES = {
    "minimum": (r".*min.*|tn|mn2t\d*|tmmn|trefhtmn", r"\bmin(imum)?\b"),
    "maximum": (r".*max.*|tx|mx2t\d*|tmmx|trefhtmx|.*gust|i?10fg|fg10", r"\bmax(imum)?\b|\bgust"),
}


def units_of(field: Field) -> str:
    return str(field.variable.attrs.get("units", "")).strip()


def _words(field: Field) -> str:
    labels = (str(field.variable.attrs.get(key, "")) for key in ("long_name", "standard_name"))
    return " ".join([field.name, *labels]).lower()


def is_rain(field: Field) -> bool:
    quantity = field.quantity
    named = quantity.physical is None and "precip" in field.name.lower() and "precipitable" not in field.name.lower()
    return (quantity.physical in _WATER or quantity.family is Family.PRECIPITATION or named) and not (
        "signed" in field.kinds or "anom" in _words(field)
    )


def is_range(field: Field) -> bool:
    """Whether it is a day's range of temperature, which has no zero point to convert and is never negative."""
    return bool(re.search(r"^(dtr|tasrange) |temperature range|range of.* temperature", _words(field)))


def extreme_of(field: Field) -> str | None:
    """Whether it is a day's or a step's "minimum" or "maximum"."""
    words = " ".join(str(field.variable.attrs.get(key, "")) for key in ("long_name", "cell_methods")).lower()
    by_name = (word for word, (names, _) in _EXTREMES.items() if re.fullmatch(names, field.name.lower()))
    by_words = (word for word, (_, phrase) in _EXTREMES.items() if re.search(phrase, words))
    return next(by_name, None) or next(by_words, None)


def _meaning(field: Field) -> str | None:
    if is_range(field):
        return "range of temperature"
    physical = field.quantity.physical or (Physical.PRECIPITATION if is_rain(field) else None)
    return physical and " ".join(filter(None, [extreme_of(field), physical]))


def _label(field: Field) -> str:
    about = ", ".join(filter(None, [_meaning(field), units_of(field)]))
    return f"{field.name} ({about})" if about else field.name


def _series(data: Described, role: str) -> dict[str, Field]:
    fields = {name: f for name, f in data.fields.items() if f.time and f.time.dated}
    if not fields:
        raise InputError(f"the {role} has no variable along an axis of dates; adjusting needs series of several years")
    return {name: f for name, f in fields.items() if f.quantity.kind in (Kind.CONTINUOUS, Kind.TOTAL)}


def match_variables(
    scenario: Described, reference: Described, historical: Described, match: Mapping[str, str]
) -> tuple[dict[str, tuple[str, str]], dict[str, str]]:
    """By variable of the scenario, its names in the reference and the historical run, or else why it has none."""
    own, observed, past = (
        _series(scenario, "input"),
        _series(reference, "reference"),
        _series(historical, "historical run"),
    )
    for name, other in match.items():
        for wanted, fields, role in (
            (name, scenario.select(variables=()).fields, "input"),
            (other, observed, "reference"),
        ):
            if wanted not in fields:
                raise InputError(f"--match {name}={other}: the {role} has no {wanted}, only {', '.join(fields)}")
    found, reasons = {}, dict.fromkeys(scenario.fields, "it is no series of a continuous quantity")
    for name, field in own.items():
        partners = (
            observed[match[name]] if name in match else _partner(field, observed, "reference", len(own) == 1),
            _partner(field, past, "historical run", len(own) == 1),
        )
        if partners[0] is None:
            has = ", ".join(map(_label, observed.values())) or "no continuous quantity"
            reasons[name] = f"nothing in the reference is known to be {_label(field)}: it has {has}; see --match"
        elif partners[1] is None:
            reasons[name] = f"the historical run has no {name}, only {', '.join(past)}"
        else:
            _require_alike(field, partners[0], "reference")
            _require_alike(field, partners[1], "historical run")
            found[name] = partners[0].name, partners[1].name
    left = [name for name in (*own, *scenario.fields) if name not in found]
    for name in left:
        if not found or name in scenario.selection.variables:
            raise InputError(f"cannot adjust {name}: {reasons[name]}")
    return found, {name: reasons[name] for name in left}


def _partner(field: Field, others: Mapping[str, Field], role: str, alone: bool) -> Field | None:
    """By name, else by quantity. Two lone variables belong together unless one is known to be something else."""
    meaning = _meaning(field)
    candidates = [f for name, f in others.items() if name.lower() == field.name.lower()] or [
        f for f in others.values() if meaning and _meaning(f) == meaning
    ]
    if len(candidates) > 1:  # at the surface and on levels, perhaps
        candidates = [f for f in candidates if len(layers_of(f)) == len(layers_of(field))] or candidates
    if len(candidates) > 1:
        names = [f.name for f in candidates]
        advice = f"choose with --match {field.name}={names[0]}" if role == "reference" else "give it the input's names"
        raise InputError(f"{' and '.join(names)} of the {role} could each be {field.name}; {advice}")
    if not candidates and alone and len(others) == 1:
        (other,) = others.values()
        unknown = not (meaning and _meaning(other)) and extreme_of(field) == extreme_of(other)
        return other if unknown and units_of(other) and conversion(units_of(other), units_of(field)) else None
    return candidates[0] if candidates else None


def _require_alike(field: Field, other: Field, role: str) -> None:
    physicals = field.quantity.physical, other.quantity.physical
    if all(physicals) and physicals[0] != physicals[1] and not (is_rain(field) and is_rain(other)):
        raise InputError(f"{_label(other)} of the {role} is another quantity than {_label(field)}")


def method_for(field: Field, reference: Field, step: float) -> Method:
    """By what the model's variable is, or else the reference's. The words of --kind overrule both."""
    quantity = field.quantity
    physical = quantity.physical or reference.quantity.physical
    if not {"signed", "nonnegative", "fraction", "percent"}.isdisjoint(field.kinds):
        physical = None
    elif physical is None and quantity.family is Family.OTHER and reference.quantity.lower < 0:
        return Method()  # the model's values alone had suggested a bound
    if is_rain(field) or (is_rain(reference) and "signed" not in field.kinds):
        return Method(Form.MULTIPLICATIVE, 0, dry=_DRY * min(DAY / step, 1))
    if is_range(field) and "signed" not in field.kinds:
        return Method(Form.MULTIPLICATIVE, 0)
    if physical is Physical.RELATIVE_HUMIDITY:
        full = conversion("%", units_of(field)) if quantity.upper == math.inf else None
        return Method(Form.BOUNDED, 0, min(quantity.upper, round(100 * full[0]) if full else 100))
    if quantity.upper < math.inf:
        return Method(Form.BOUNDED, quantity.lower, quantity.upper)
    return Method(Form.MULTIPLICATIVE, 0) if physical in _BY_FACTOR or quantity.lower == 0 else Method()


def scale_of(field: Field, dates: Dates, wanted: str, assumed: str, role: str) -> tuple[np.ndarray, float]:
    """The factor for each step, and the offset, that take a field to the units `wanted`.

    Sums over a step and rates convert into each other. A field with no units is in those `assumed`.
    """
    units, ones = units_of(field) or assumed or ("mm" if wanted == RAIN_UNITS else ""), np.ones(len(dates))
    if dates.step == 30 * DAY and wanted == RAIN_UNITS:  # UDUNITS' month has one length, and the calendar's have not
        units = re.sub(r" ?(/ ?|per )mon(th)?$| mon(th)?(\^|\*\*)?-1$", "", units)
    if units == wanted:
        return ones, 0.0
    if found := conversion(units, wanted):
        return found[0] * ones, 0.0 if is_range(field) or "anom" in _words(field) else found[1]
    rate, total = _per_second(units), _per_second(wanted)
    if found := conversion(rate, wanted):
        return found[0] / dates.lengths, 0.0
    if found := conversion(units, total):
        return found[0] * dates.lengths, 0.0
    raise InputError(
        f"{field.name} of the {role} is in {units}, which cannot be converted to {wanted}; is it another quantity?"
    )


def _per_second(units: str) -> str:
    return f"{units.removesuffix(' of water equivalent')} s-1"


def dates_of(field: Field, role: str, step: float | None = None) -> Dates:
    """`step` serves for a series of one step."""
    axis = field.time
    assert axis is not None
    if len(axis.seconds) < 2 and step is None:
        raise InputError(f"the {role} has one time step, and adjusting needs at least {FEWEST_YEARS} years")
    sampling = field.sampling
    if sampling.intervals is None:
        return Dates.of(axis.seconds, axis.units.calendar, step)
    lengths = np.diff(sampling.intervals)[:, 0]
    dates = Dates.of(sampling.intervals.mean(1), axis.units.calendar, step)
    if sampling.daily is Timing.SUM:  # a month's mean of daily sums
        lengths = np.full(len(dates), DAY)
    return replace(dates, lengths=np.where(lengths > 0, lengths, dates.lengths))


def require_same_step(scenario: Dates, other: Dates, role: str) -> None:
    if not math.isclose(scenario.step, other.step, rel_tol=0.05):
        theirs, ours = (
            {30 * DAY: "1 month", 365 * DAY: "1 year"}.get(d.step) or format_duration(d.step) for d in (other, scenario)
        )
        raise InputError(
            f"the {role} has a time step of {theirs} and the input one of {ours}; "
            "average the finer to the coarser first (cdo daymean, monmean)"
        )


def training_steps(reference: Dates, historical: Dates, years: Sequence[int] | None) -> tuple[np.ndarray, np.ndarray]:
    """The steps of each in the months that both have, within `years` (first and last) if those are given."""
    months = np.intersect1d(reference.month, historical.month)
    if years:
        months = months[(months // 12 >= years[0]) & (months // 12 <= years[1])]
    shared = len(months) / max(len(np.unique(months % 12)), 1)
    fewest = _FEWEST_YEARS_OF_MONTHS if reference.monthly else FEWEST_YEARS
    if shared < fewest - 0.25:
        within = f" within --train {years[0]} {years[1]}" if years else ""
        raise InputError(
            f"the reference ({reference.span()}) and the historical run ({historical.span()}) overlap by "
            f"{shared:.2g} years{within}, which is too short: at least {fewest} are needed"
        )
    return np.flatnonzero(np.isin(reference.month, months)), np.flatnonzero(np.isin(historical.month, months))


def trained_steps(scenario: Dates, training: Dates, wanted: np.ndarray) -> np.ndarray:
    """The scenario's steps in those months of the year that were trained on. `wanted` marks those to write."""
    known = np.isin(scenario.month % 12, training.month % 12)
    if not known[wanted].any():
        months = scenario[wanted].month_names()
        raise InputError(f"the input is of {months}, and the reference and the historical run share no such month")
    return np.flatnonzero(known)


def layers_of(field: Field) -> dict[Hashable, int]:
    """Its dimensions between time and the places."""
    return dict(list(field.variable.sizes.items())[1:-2])


def match_layers(
    field: Field, data: Described, other: Field, theirs: Described, role: str
) -> Sequence[tuple[Hashable | None, Sequence[int]]]:
    """For each of the other's levels, members and the like, the dimension of `field` that picks from it, and how."""
    own, layers = layers_of(field), []
    for dim, size in layers_of(other).items():
        if dim in own and dim in data.ds.variables and dim in theirs.ds.variables and size > 1:
            numbers = {label: number for number, label in enumerate(theirs.ds.variables[dim].values.tolist())}
            indices = [numbers.get(label, -1) for label in data.ds.variables[dim].values.tolist()]
        else:
            indices = list(range(size)) if size == 1 or own.get(dim) == size else [-1]
        if min(indices) < 0:
            raise InputError(
                f"{other.name} of the {role} has {size} along {dim}, which do not match the input's; pick one first"
            )
        layers.append((dim if size > 1 else None, indices))
    return layers
