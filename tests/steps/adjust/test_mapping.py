from pathlib import Path

import numpy as np
import pytest

from climdown.steps.adjust.mapping import Form, Method, Series, adjust, adjust_ordered
from climdown.steps.adjust.quantiles import ranks
from climdown.steps.adjust.seasons import Dates, Periods
from tests.samples import rms
from tests.steps.adjust.climates import anomalies, days, periods, plain_case, rain, seasons, temperature

STEPS = 365 * 20
RAIN = Method(Form.MULTIPLICATIVE, 0, dry=0.1)


def test_a_model_that_is_the_truth_shifted_and_stretched_is_restored():
    def model(truth):
        cycle = 10 + 8 * seasons(STEPS)
        return cycle + 4 + 3 * seasons(STEPS) + 1.5 * (truth - cycle)

    observed, later = temperature(0, 4, STEPS), temperature(1, 4, STEPS)
    series = Series(observed, model(observed), model(observed))
    assert rms(adjust(series, periods(), Method()) - observed) < 0.25 < 4 < rms(model(observed) - observed)
    assert rms(adjust(series._replace(scenario=model(later)), periods(), Method()) - later) < 0.4


def test_a_trend_is_kept_year_by_year_although_the_spread_is_halved():
    trend = np.linspace(0, 9, 365 * 90, dtype="f4")
    scenario = 2 * anomalies(2, 16, len(trend)) + trend
    result = adjust(Series(anomalies(0, 16, STEPS), 2 * anomalies(1, 16, STEPS), scenario), periods(20, 90), Method())
    assert np.abs((result - trend).reshape(16, 18, -1).mean((0, 2))).max() < 0.08
    assert (result - trend).std() == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("form", [Form.ADDITIVE, Form.MULTIPLICATIVE])
def test_the_plain_case_is_what_xsdba_gives(form):
    """xsdba takes most of a minute to compile; `benchmarks/adjust.py --store` writes what it gave."""
    theirs = np.load(Path(__file__).with_name("xsdba.npz"))[form]
    series = Series(*plain_case(form))
    ours = adjust(series, periods(30), Method(form))
    ours, correction = ours[:, ::5], rms(series.scenario[:, ::5] - theirs)
    assert rms(ours - theirs) < 0.12 * correction  # its corrections are not smoothed over the quantiles
    levels = np.linspace(0.02, 0.98, 25)
    assert np.abs(np.quantile(ours, levels) - np.quantile(theirs.astype("f4"), levels)).max() < 0.04 * correction


@pytest.mark.parametrize(("wet", "amount"), [(0.95, 2.0), (0.15, 9.0)], ids=["drizzling", "too dry"])
def test_rain_gets_the_observed_wet_days_and_amounts(wet, amount):
    observed = rain(0, 6, STEPS)
    result = adjust(Series(observed, rain(1, 6, STEPS, wet, amount), rain(2, 6, STEPS, wet, amount)), periods(), RAIN)
    assert (result > 0).mean() == pytest.approx(0.4, abs=0.01)
    assert result[result > 0].min() >= 0.1
    assert np.quantile(result, [0.8, 0.95, 0.99]) == pytest.approx(np.quantile(observed, [0.8, 0.95, 0.99]), rel=0.1)


def test_the_change_of_mean_rain_is_kept_although_the_model_has_the_wrong_wet_season():
    cycle = seasons(STEPS)
    observed, past = rain(0, 4, STEPS) * (1 + 0.5 * cycle), rain(1, 4, STEPS, 0.9, 3) * (1 - 0.5 * cycle)
    future = rain(2, 4, STEPS, 0.8, 3, 0.6) * (1 - 0.5 * cycle) * (1 - 0.2 * cycle)
    before, after = (adjust(Series(observed, past, run), periods(), RAIN) for run in (past, future))
    assert before.mean(1) == pytest.approx(observed.mean(1), rel=1e-3)
    assert after.mean(1) / before.mean(1) == pytest.approx(future.mean(1) / past.mean(1), rel=1e-3)


@pytest.mark.parametrize("dry", [(0,), (1,), (2,), (0, 1), (1, 2), (0, 1, 2)], ids=str)
def test_a_season_without_rain_stays_finite_and_sane(dry):
    summer = seasons(STEPS) > 0.3
    series = Series(*(np.where(summer & (i in dry), 0, rain(i, 2, STEPS)) for i in range(3)))
    with np.errstate(all="raise", under="ignore"):
        result = adjust(series, periods(), RAIN)
    assert 0 <= result.min() < result.max() < 2 * max(values.max() for values in series)
    if 0 in dry:
        assert not result[:, seasons(STEPS) > 0.7].any()


def test_a_storm_in_a_model_that_is_nearly_dry_does_not_explode():
    scenario = rain(2, 1, STEPS, 0.4, 0.3)
    scenario[0, 200] = 80
    assert 80 < adjust(Series(rain(0, 1, STEPS), rain(1, 1, STEPS, 0.4, 0.3), scenario), periods(), RAIN).max() < 160


def test_humidity_stays_within_its_bounds_without_piling_up_at_them():
    observed, past, future = (100 / (1 + np.exp(-m - anomalies(i, 3, STEPS))) for i, m in enumerate((2, 0.5, 1.5)))
    result = adjust(Series(observed, past, future), periods(), Method(Form.BOUNDED, 0, 100))
    assert observed.mean() < result.mean() and result.min() > 0 and result.max() < 100


@pytest.mark.parametrize("members", [(0, 1, 2), (0, 2)])
def test_a_days_temperatures_keep_their_order_their_change_and_get_the_observed_range(members):
    def day(seed, width, roughness, warming):
        mean, half = temperature(seed, 3, STEPS), width * np.exp(roughness * anomalies(seed + 9, 3, STEPS))
        return mean - half + 1.5 * warming, mean + 1.2 * warming, mean + half + warming

    runs = day(0, 3, 0.5, 0), day(1, 5, 0.2, 0), day(2, 5, 0.2, 1)
    result = adjust_ordered([Series(*(run[i] for run in runs)) for i in members], periods())
    assert (np.diff(result, axis=0) >= 0).all()
    for i, own in zip(members, result, strict=True):
        assert own.mean() - runs[0][i].mean() == pytest.approx(runs[2][i].mean() - runs[1][i].mean(), abs=0.03)
    assert (result[-1] - result[0]).std() == pytest.approx((runs[0][2] - runs[0][0]).std(), rel=0.15)


def test_a_station_with_a_short_record_is_compared_with_the_same_years_of_the_model():
    truth = anomalies(0, 2, STEPS) + np.linspace(0, 4, STEPS, dtype="f4")
    observed = truth.copy()
    observed[0, : STEPS // 2], observed[1, ::7] = np.nan, np.nan
    assert rms(adjust(Series(observed, truth + 2, truth + 2), periods(), Method()) - truth) < 0.1


def test_a_season_that_was_never_observed_is_left_missing():
    observed = np.where(seasons(STEPS) < 0, np.nan, temperature(0, 1, STEPS))
    (result,) = adjust(Series(observed, temperature(1, 1, STEPS), temperature(2, 1, STEPS)), periods(), Method())
    assert np.isnan(result[:40]).all() and np.isfinite(result[100:260]).all()


def test_a_few_days_are_ranked_among_the_historical_run():
    series = Series(anomalies(0, 1, STEPS), 2 * anomalies(1, 1, STEPS), np.array([[-2, 0, 3]], "f4"))
    few = Periods(days(1980, 20), days(1980, 20), days(2040, 1)[np.arange(3)])
    assert adjust(series, few, Method())[0] == pytest.approx([-1, 0, 1.5], abs=0.3)


@pytest.mark.parametrize("method", [Method(), RAIN, Method(Form.BOUNDED, 0, 500)], ids=lambda method: method.form)
def test_a_cell_is_the_same_alone_as_among_others(method):
    series = Series(*(np.round(rain(i, 5, 365 * 6, 0.5 - i / 10)) for i in range(3)))
    series.reference[0, :400] = np.nan
    alone = adjust(Series(*(values[3:4] for values in series)), periods(6), method)
    np.testing.assert_array_equal(adjust(series, periods(6), method)[3:4], alone)


def test_ranks_are_those_of_a_stable_sort():
    values = np.round(anomalies(0, 4, 300)) + 0
    values[1, ::3], values[2, ::5] = np.nan, -np.nan
    np.testing.assert_array_equal(ranks(values), values.argsort(kind="stable").argsort())


@pytest.mark.parametrize(("calendar", "year"), [("360_day", 360), ("noleap", 365), ("all_leap", 366)])
def test_every_calendar_has_the_same_seasons(calendar, year):
    dates = Dates.of(np.arange(2 * year) * 86400.0, calendar)
    assert dates.years == 2 and dates.span() == "1970-1971"
    assert np.abs(dates.months / 12 - 1970 - (np.arange(2 * year) + 0.5) / year).max() < 2.5 / 365


def test_every_year_is_adjusted_once_among_thirty_around_it():
    dates = days(2015, 86)
    assert (sum(core.astype(int) for core, _ in dates.blocks) == 1).all()
    assert all(around.sum() == 30 * 365 and around[core].all() for core, around in dates.blocks)
