"""Quantile delta mapping (Cannon et al., 2015), with safeguards after Lange (2019) and Pierce et al. (2015).

A value of the scenario is ranked among the scenario's own of that season and those decades. It then gets the
correction that takes the historical run to the reference at that rank. Arrays are float32, (cells, steps).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from climdown.steps.adjust.quantiles import Detrended, count, look_up, mean, pick, quantiles, ranks
from climdown.steps.adjust.seasons import Dates, Periods, Window

_LARGEST_FACTOR = 100.0
_ADDITIVE_FROM = 9.0  # the ratio of reference to model at which a factor has wholly turned into a difference
_LARGEST_RESTORING = 2.0
_FEWEST_DAYS, _FEWEST_MONTHS = 20, 2


class Form(StrEnum):
    ADDITIVE = "additive"
    MULTIPLICATIVE = "multiplicative"
    BOUNDED = "bounded"


@dataclass(frozen=True)
class Method:
    """How a quantity is corrected. Values stay within `lower` and `upper`; those of rain below `dry` count as none."""

    form: Form = Form.ADDITIVE
    lower: float = -math.inf
    upper: float = math.inf
    dry: float | None = None

    @property
    def threshold(self) -> float:
        """Just under `dry`, which gauges record and float32 cannot hold."""
        return 0.999 * (self.dry or 0)

    @property
    def least(self) -> np.float32:
        """Just over `dry`, so that a wet day stays one in any units."""
        return np.float32(1.001 * (self.dry or 0))


class Series(NamedTuple):
    """One variable in the same cells and units."""

    reference: np.ndarray
    historical: np.ndarray
    scenario: np.ndarray


def adjust(series: Series, periods: Periods, method: Method) -> np.ndarray:
    """The scenario without the model's bias. It has its own gaps, and any season with too few observations."""
    series = series._replace(historical=where_observed(series, periods))
    result = np.full(series.scenario.shape, np.nan, "f4")
    order = series.scenario if method.dry is None else _dry_spells_last(series.scenario)
    fewest = _FEWEST_MONTHS if periods.scenario.monthly else _FEWEST_DAYS * min(86400 / periods.scenario.step, 1)
    for window in periods.windows:
        if not (len(window.reference) and len(window.historical)):
            continue
        reference, historical = series.reference.take(window.reference, 1), series.historical.take(window.historical, 1)
        known = np.minimum(count(reference), count(historical)) >= fewest
        if method.form is Form.ADDITIVE:
            blocks = _shifted(reference, historical, series.scenario, window, periods)
        else:
            blocks = _scaled(reference, historical, series.scenario, order, window, periods.short, method)
        for (steps, places), values in zip(window.blocks, blocks, strict=True):
            result[:, steps[places]] = np.where(known, values, np.nan)
    result[np.isnan(series.scenario)] = np.nan
    if method.dry is not None and not periods.short:
        _keep_mean_change(result, series, periods, method.least)
    return result.clip(method.lower, method.upper, out=result)


def adjust_ordered(members: Sequence[Series], periods: Periods) -> list[np.ndarray]:
    """Two or three temperatures that must keep their order, lowest first: a day's minimum, mean and maximum.

    The mean, the range and the skew are adjusted, and the extremes derived from them. That alone leaves the extremes
    with a bias, and moves their change. So it only says which day gets which of the extremes' own adjusted values.
    """
    low, high = members[0], members[-1]

    def derived(function: np.ufunc, a: Series, b: Series) -> Series:
        return Series(*map(function, a, b))

    spread = Series(*(values.clip(0) for values in derived(np.subtract, high, low)))
    adjusted_spread = adjust(spread, periods, Method(Form.MULTIPLICATIVE, 0))
    if len(members) == 3:
        above = derived(np.subtract, members[1], low)
        skew = Series(*((a / np.maximum(b, 1e-6)).clip(0, 1) for a, b in zip(above, spread, strict=True)))
        middle = adjust(members[1], periods, Method())
        lowest = middle - adjust(skew, periods, Method(Form.BOUNDED, 0, 1)) * adjusted_spread
    else:
        middle = adjust(derived(np.add, low, high), periods, Method()) / 2
        lowest = middle - adjusted_spread / 2
    lowest, highest = (
        _in_order_of(guide, adjust(own, periods, Method()), periods)
        for guide, own in ((lowest, low), (lowest + adjusted_spread, high))
    )
    if len(members) == 2:
        middle = (lowest + highest) / 2
    else:  # where the mean is missing, the extremes still must not cross
        middle, own = np.where(np.isnan(middle), (lowest + highest) / 2, middle), middle
    extremes = np.where(lowest > middle, middle, lowest), np.where(highest < middle, middle, highest)
    return [extremes[0], own, extremes[1]] if len(members) == 3 else list(extremes)


def _in_order_of(guide: np.ndarray, values: np.ndarray, periods: Periods) -> np.ndarray:
    """The values of each dekad, dealt out among its steps by the guide's ranks."""
    for steps in (steps[places] for window in periods.windows for steps, places in window.blocks):
        own, leading = values.take(steps, 1), guide.take(steps, 1)
        known = np.isfinite(own + leading)
        dealt = pick(np.sort(np.where(known, own, np.nan)), ranks(np.where(known, leading, np.nan)))
        values[:, steps] = np.where(known, dealt, own)
    return values


def where_observed(series: Series, periods: Periods) -> np.ndarray:
    """The historical run without the months in which a cell has no observation, so that both are of one climate."""
    gaps = np.isnan(series.reference)
    if not gaps.any():
        return series.historical
    order = np.argsort(periods.reference.month, kind="stable")
    months, starts = np.unique(periods.reference.month[order], return_index=True)
    unobserved = np.logical_and.reduceat(gaps.take(order, 1), starts, axis=1)
    return np.where(unobserved.take(np.searchsorted(months, periods.historical.month), 1), np.nan, series.historical)


def _shifted(
    reference: np.ndarray,
    historical: np.ndarray,
    scenario: np.ndarray,
    window: Window,
    periods: Periods,
) -> list[np.ndarray]:
    """Trends are set aside first. Left in, a correction of the spread would stretch them too."""

    def detrended(values: np.ndarray, dates: Dates, steps: np.ndarray) -> Detrended:
        return Detrended.of(values, dates.months[steps], dates.from_middle(window.dekad, steps))

    observed = detrended(reference, periods.reference, window.reference)
    modelled = detrended(historical, periods.historical, window.historical)
    corrections = quantiles(np.sort(observed.values)) - quantiles(np.sort(modelled.values))
    results = []
    for steps, places in window.blocks:
        values, within = scenario.take(steps, 1), periods.scenario.from_middle(window.dekad, steps).astype("f4")
        if periods.short:
            pool = np.hstack([values - modelled.rise * within, modelled.values])
        else:
            pool = detrended(values, periods.scenario, steps).values
        values = values.take(places, 1)
        rank = ranks(pool).take(places, 1)
        (correction,) = look_up((rank + 0.5) / count(pool).clip(1), corrections)
        results.append(values + (correction + (observed.rise - modelled.rise) * within[places]))
    return results


def _scaled(
    reference: np.ndarray,
    historical: np.ndarray,
    scenario: np.ndarray,
    order: np.ndarray,
    window: Window,
    short: bool,
    method: Method,
) -> list[np.ndarray]:
    """For quantities with a bound. Of rain, the wet days alone are mapped."""
    reference, historical = np.sort(reference), np.sort(historical)
    last = (count(historical) - 1).clip(0)
    wet: np.ndarray | float = 1.0
    if method.dry is not None:
        wet = _share_from(reference, method.threshold)
        # A model that drizzles is dry below the amount that leaves it as many wet days as were observed.
        driest_wet = np.minimum(np.round((1 - wet) * (last + 1)).astype(int), last)
        threshold = np.fmax(pick(historical, driest_wet), method.threshold)
    tables = quantiles(reference, wet), quantiles(historical, wet)
    largest, usual = pick(historical, last), mean(historical)
    results = []
    for steps, places in window.blocks:
        pool, keys = scenario.take(steps, 1), order.take(steps, 1)
        if short:
            pool, keys = np.hstack([pool, historical]), np.hstack([keys, historical])
        values = pool.take(places, 1)
        probability = (ranks(keys).take(places, 1) + 0.5) / count(pool).clip(1)
        if method.form is Form.BOUNDED:
            observed, modelled = look_up(probability, *tables)
            results.append(_within_bounds(values, observed, modelled, method))
            continue
        if method.dry is not None:
            share = _changed_share(wet, _share_from(historical, threshold), _share_from(pool, threshold))
            probability = 1 - (1 - probability) / np.maximum(share, 1e-9)
        knee = largest * np.fmax(mean(pool) / np.where(usual > 0, usual, np.inf), 1).astype("f4")
        observed, modelled = look_up(probability, *tables)
        values = _by_factor(values.clip(0), observed, modelled, knee.clip(0))
        results.append(values if method.dry is None else np.where(probability > 0, values.clip(method.least), 0))
    return results


def _by_factor(values: np.ndarray, observed: np.ndarray, modelled: np.ndarray, knee: np.ndarray) -> np.ndarray:
    """The factor turns into a difference where the model has next to nothing, and enlarges nothing above `knee`."""
    observed, modelled = observed.clip(0), modelled.clip(0)
    factor = np.minimum(observed / np.maximum(modelled, np.maximum(observed / _LARGEST_FACTOR, 1e-30)), _LARGEST_FACTOR)
    weight = 0.5 + 0.5 * np.cos(np.float32(np.pi / (_ADDITIVE_FROM - 1)) * (factor.clip(1, _ADDITIVE_FROM) - 1))
    usual = np.minimum(values, knee)
    scaled = usual * factor + (values - usual) * np.minimum(factor, 1)
    return weight * scaled + (1 - weight) * (values + observed - modelled)


def _within_bounds(values: np.ndarray, observed: np.ndarray, modelled: np.ndarray, method: Method) -> np.ndarray:
    """A difference, which shrinks as a value nears the bound towards which it points."""
    correction = observed.clip(method.lower, method.upper) - modelled
    bound = np.where(correction > 0, np.float32(method.upper), np.float32(method.lower))
    room = bound - modelled
    return values + correction * ((bound - values) / np.where(room == 0, 1, room)).clip(0, 1)


def _share_from(values: np.ndarray, threshold: np.ndarray | float) -> np.ndarray:
    return np.count_nonzero(values >= threshold, axis=1, keepdims=True) / count(values).clip(1)


def _changed_share(observed: np.ndarray | float, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The observed share of wet days, changed as the model's changes, and still between 0 and 1."""
    wetter = 1 - (1 - observed) * (1 - after) / np.maximum(1 - before, 1e-9)
    drier = np.maximum(observed + after - before, 0)
    return np.where(after > before, wetter, drier) * (np.asarray(observed) > 0)


def _dry_spells_last(rain: np.ndarray) -> np.ndarray:
    """Ranks days with no rain by the rain beside them, so that a model with too few wet days gets them near its own."""
    padded = np.pad(np.nan_to_num(rain).clip(0), ((0, 0), (1, 1)))
    return np.where(rain <= 0, -1 / (padded[:, :-2] + padded[:, 2:] + np.float32(1e-20)), rain)


def _keep_mean_change(result: np.ndarray, series: Series, periods: Periods, least: np.float32) -> None:
    """Scale rain so that its mean changes as the model's does: first each season's, and then the whole year's."""
    dates, wet = periods.scenario, result > 0
    seasons = np.unique(dates.season)
    observed, before = (
        np.hstack([mean(values.compress(own.season == season, 1)) for season in seasons])
        for values, own in ((series.reference, periods.reference), (series.historical, periods.historical))
    )

    def factor(observed: np.ndarray, before: np.ndarray, after: np.ndarray, adjusted: np.ndarray) -> np.ndarray:
        sound = (before > least / 2) & (before * _ADDITIVE_FROM > observed) & (adjusted > 0)
        wanted = np.where(sound, observed * after, 1) / np.where(sound, before * adjusted, 1)
        return wanted.clip(1 / _LARGEST_RESTORING, _LARGEST_RESTORING)

    factors = []
    for _, around in dates.blocks:
        chosen = [around & (dates.season == season) for season in seasons]
        after, adjusted = (np.hstack([mean(v.compress(c, 1)) for c in chosen]) for v in (series.scenario, result))
        by_season = factor(observed, before, after, adjusted)
        weights = np.isfinite(adjusted) * np.mean(chosen, 1) / around.mean()
        yearly = (np.nansum(v * weights, 1, keepdims=True) for v in (observed, before, after, adjusted * by_season))
        factors.append((by_season * factor(*yearly)).astype("f4"))
    for (core, _), own in zip(dates.blocks, factors, strict=True):
        result[:, core] *= own[:, np.searchsorted(seasons, dates.season[core])]
    np.maximum(result, least, out=result, where=wet)
