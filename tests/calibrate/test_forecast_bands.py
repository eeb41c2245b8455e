"""What censored values, running totals and undetermined parameters do to a forecast."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hivjax as hj

T = np.arange(1.0, 21)
NOISE = np.random.default_rng(0).normal(size=len(T))
GROWTH = hj.Model(
    lambda t, y, p: {"cases": hj.Flow(None, "y", p.r * y.y)},
    initial={"y": "a"},
    parameters={"a": hj.Parameter(100, 1, 1e4), "r": hj.Parameter(0.0, -1, 1)},
    signed=True,
)
STEADY = hj.Model(
    lambda t, y, p: {"cases": hj.Flow(None, "y", p.rate)},
    initial={"y": "a"},
    parameters={"a": hj.Parameter(100, 1, 1e4), "rate": hj.Parameter(0, 0, 1000)},
)


def ends(forecast):
    return np.array([forecast.value, forecast.lower, forecast.upper])


def scattered(mean, likelihood):
    if likelihood == "poisson":
        return np.random.default_rng(0).poisson(mean) * 1.0
    return mean * np.exp(0.05 * NOISE) if likelihood == "lognormal" else mean + 5 * NOISE


@pytest.mark.parametrize("likelihood", ["normal", "lognormal", "poisson"])
@pytest.mark.parametrize(("side", "rate", "limit"), [("below", -0.1, 400), ("above", 0.05, 1000)])
def test_limits_that_agree_with_the_curve_change_nothing(likelihood, side, rate, limit):
    values = scattered(1000 * np.exp(rate * T), likelihood)
    is_late = T > 15
    censored = hj.Series(T, np.where(is_late, limit, values), **{side: is_late})
    with_limits, without = (
        ends(hj.fit(GROWTH, {"y": series}, ["a", "r"], likelihood=likelihood, starts=2).forecast("y", [21, 23]))
        for series in (censored, censored.between(last=15))
    )
    assert np.all(np.abs(with_limits - without) < 0.05 * (without[2] - without[1]))


@pytest.mark.filterwarnings("ignore:The curve misses")
@pytest.mark.parametrize("likelihood", ["normal", "lognormal", "poisson"])
@pytest.mark.parametrize(("side", "limit"), [("below", 300), ("above", 800)])
def test_limits_that_contradict_the_curve_move_the_forecast(likelihood, side, limit):
    """The model is a constant, so only its discrepancy can follow them."""
    values = scattered(np.full(len(T), 500), likelihood)
    is_late = T > 15
    series = hj.Series(T, np.where(is_late, limit, values), **{side: is_late})
    ahead = hj.fit(STEADY, {"y": series}, ["a"], likelihood=likelihood, starts=2).forecast("y", [21])
    assert (ahead.value[0] - 500) / (limit - 500) > 0.7


def test_values_censored_to_narrow_intervals_forecast_as_the_values_do():
    values = 500 + 5 * NOISE + np.where(T > 15, 4 * (T - 15), 0)
    is_late = T > 15
    censored = hj.Series(T, values + 0.1 * is_late, below=is_late, limit=np.where(is_late, values - 0.1, np.nan))
    by_intervals, by_values = (
        hj.fit(STEADY, {"y": series}, ["a"], starts=2).forecast("y", [21])
        for series in (censored, hj.Series(T, values))
    )
    assert by_values.value > 510
    assert by_intervals.value == pytest.approx(by_values.value, abs=8)  # the trend takes only exact values


def fitted_totals(counts, **how):
    totals = hj.Observed(hj.Series(T, np.cumsum(counts)), kind="cumulative", **how)
    return hj.fit(STEADY, {"cases": totals}, ["rate"], {"rate": 10}, starts=2)


def test_a_running_total_goes_on_from_the_last_as_a_poisson_process_does():
    counts = np.random.default_rng(3).poisson(40, len(T))
    fit = fitted_totals(counts, likelihood="poisson")
    ahead = np.array([0.25, 1, 6])
    rises = ends(fit.forecast("cases", 20 + ahead)) - counts.sum()
    exact = stats.nbinom(counts.sum(), 20 / (20 + ahead))  # with the uncertainty of the rate
    assert rises[0] == pytest.approx(exact.mean(), rel=0.02)
    assert rises[2] - rises[1] == pytest.approx(exact.ppf(0.975) - exact.ppf(0.025), rel=0.2)
    np.testing.assert_array_equal(ends(fit.forecast("cases", [7, 20])), [np.cumsum(counts)[[6, 19]]] * 3)


def test_the_errors_of_increments_add_up_whichever_times_are_asked_for():
    widths = []
    for counts in np.random.default_rng(0).normal(40, 3, (9, len(T))):
        fit = fitted_totals(counts)
        ahead = fit.forecast("cases", [21, 29])
        exact = stats.t.ppf(0.975, 19) * counts.std(ddof=1) * np.sqrt([1 + 1 / 20, 9 + 81 / 20])
        widths.append((ahead.upper - ahead.lower) / 2 / exact)
    next_width, later_width = np.median(widths, axis=0)
    assert next_width == pytest.approx(1, abs=0.1)
    assert 1 < later_width < 2  # it allows for a lasting error. With one noise for all periods it would pass 2.5
    many = fit.forecast("cases", np.linspace(20.1, 29, 90))
    np.testing.assert_allclose(ends(many)[:, -1], ends(ahead)[:, -1], rtol=1e-6)


@pytest.mark.parametrize("how", [{}, {"spread": np.full(len(T), 30.0)}], ids=["increments", "totals"])
def test_a_running_total_never_falls(how):
    counts = np.where(T % 7 == 6, 100.0, 0)  # their normal noise is far larger than their mean
    band = ends(fitted_totals(counts, **how).forecast("cases", [20.5, 21, 22, 25]))
    assert band.min() == counts.sum() < band[2, 0]


def switching(effect):
    """After the data, the rate is multiplied by `effect` of a parameter that the data cannot show."""
    return hj.Model(
        lambda t, y, p: {"cases": hj.Flow(None, "y", p.rate * jnp.where(t > 20, effect(p.later), 1))},
        initial={"y": 0},
        parameters={"rate": hj.Parameter(10, 0, 100), "later": hj.Parameter(0.1, 0, 1)},
    )


def test_a_forecast_names_an_undetermined_parameter_that_could_take_it_out_of_its_band():
    model = switching(lambda later: 1 + 5 * jnp.maximum(later - 0.9, 0))  # with no slope at the estimate
    places = {place: {"y": hj.Series(T, rate * T + NOISE)} for place, rate in (("A", 10), ("B", 20))}
    found = hj.fit_locations(model, places, ["rate", "later"], starts=1)
    fit = found.fits["A"]
    assert fit.undetermined == ("later",)
    fit.forecast("y", [19.5, 20])  # no warning
    with pytest.warns(hj.HivjaxWarning, match="y depends on later, which the data do not determine"):
        fit.forecast("y", [25])
    with pytest.warns(hj.HivjaxWarning, match="y for A, B depends on later"):
        found.forecast("y", [25])


@pytest.mark.slow
def test_a_band_that_holds_the_whole_range_needs_no_warning():
    series = hj.Series(T, 10 * T + NOISE)
    fit = hj.fit(switching(lambda later: later), {"y": series}, ["rate", "later"], {"later": 0.5}, starts=1)
    ahead = fit.forecast("y", [25])
    assert fit.undetermined == ("later",)
    assert ahead.lower < 200 and ahead.upper > 250


def test_a_ridge_that_leaves_the_forecast_alone_neither_warns_nor_widens():
    series = hj.Series(T, 50 * np.exp(0.1 * T) + 3 * NOISE)
    ridge, known = (
        hj.fit(GROWTH, {"y": hj.Observed(series, scale=scale)}, ["a", "r"], starts=4)
        for scale in (hj.Parameter(0.5, 0, 1), 0.5)
    )
    assert "y.scale" in ridge.undetermined
    expected = ends(known.forecast("y", [25]))
    np.testing.assert_allclose(ends(ridge.forecast("y", [25])), expected, atol=0.05 * np.ptp(expected))


@pytest.mark.slow
def test_a_forecast_says_when_it_rests_on_the_end_of_the_range_searched():
    model = hj.Model(
        lambda t, y, p: {"cases": hj.Flow(None, "y", p.rate * jnp.where(t > 20, p.k, 1 - 1 / (1 + p.k) ** 0.5))},
        initial={"y": 0},
        parameters={"rate": 10, "k": hj.Parameter(1, 0)},
    )
    fit = hj.fit(model, {"y": hj.Series(T, 10.2 * T + NOISE)}, ["k"], starts=2)
    assert fit.undetermined == ("k",)
    with pytest.warns(hj.HivjaxWarning, match="depends on k, which the data do not determine"):
        fit.forecast("y", [21])


DECAY = hj.Model(
    lambda t, y, p: {"loss": hj.Flow("y", None, p.d * y.y)},
    initial={"y": "a"},
    parameters={"a": hj.Parameter(100, 1, 1e4), "d": hj.Parameter(0.1, 0.001, 1)},
)


def test_each_location_is_forecast_from_its_own_start_and_values():
    starts = {"A": 0, "B": -5, "C": 0}
    first = {"A": 100, "B": 200, "C": 400}
    data = {p: {"y": hj.Series(T, first[p] * np.exp(-0.1 * (T - starts[p]) + 0.01 * NOISE))} for p in starts}
    found = hj.fit_locations(DECAY, data, ["d"], params={"a": first}, t0=starts, likelihood="lognormal", starts=2)
    for place, ahead in found.forecast("y", [23]).items():
        assert ahead.value == pytest.approx(first[place] * np.exp(-0.1 * (23 - starts[place])), rel=0.1)
        np.testing.assert_allclose(ends(ahead), ends(found.fits[place].forecast("y", [23])), rtol=1e-3)


def test_a_location_with_one_value_is_forecast_with_what_the_others_say():
    rng = np.random.default_rng(0)
    rates = rng.normal(0.1, 0.01, 12)
    data = {str(i): {"y": hj.Series(T, 100 * np.exp(rng.normal(-d * T, 0.05)))} for i, d in enumerate(rates)}
    data |= {"new": {"y": hj.Series([0.1], [99])}, "limit": {"y": hj.Series([20], [50], below=[True])}}
    together = hj.fit_locations(DECAY, data, pooled=["d"], free=["d"], likelihood="lognormal", starts=2)
    with pytest.warns(hj.HivjaxWarning, match="no exact value in limit"):
        found = together.forecast("y", [20])
    value, lower, upper = np.log(ends(found["new"]) / 100)[:, 0]
    assert value == pytest.approx(-20 * rates.mean(), abs=0.05)
    assert (upper - lower) / 2 == pytest.approx(1.96 * np.hypot(20 * rates.std(), 0.05), rel=0.3)
    assert not len(found["limit"])


def test_monthly_totals_go_on_by_the_calendar_in_a_backtest_too():
    months = np.arange("2020-02", "2021-09", dtype="datetime64[M]").astype("datetime64[D]")
    days = (months - np.datetime64("2020-01-01")).astype(float)
    model = hj.Model(
        lambda t, y, p: {"cases": hj.Flow(None, "y", p.rate)},
        initial={"y": 0},
        parameters={"rate": hj.Parameter(5, 0, 100)},
        time_unit="days",
    )
    totals = hj.Observed(hj.Series(months[:-3], 10 * days[:-3]), kind="cumulative", likelihood="poisson")
    fit = hj.fit(model, {"cases": totals}, ["rate"], t0=2020, starts=2)
    assert fit.forecast("cases", months[-3:]).value == pytest.approx(10 * days[-3:], abs=3)
    rows = fit.backtest(origins=2, horizon=2).rows
    np.testing.assert_allclose(rows["value"], rows["observed"], atol=3)


def test_the_trend_does_not_discount_a_dose_that_is_still_to_come():
    """The residuals run in a wave, so the model is in doubt."""
    amounts = {"A": 50, "B": 500}
    values = 100 * np.exp(-0.1 * T + 0.01 * np.sin(T / 2) + 0.005 * NOISE)
    data = {place: {"y": hj.Series(T, values, doses=hj.Doses([22], dose))} for place, dose in amounts.items()}
    found = hj.fit_locations(DECAY, data, ["d"], doses="y", likelihood="lognormal", starts=2)
    for place, ahead in found.forecast("y", [23]).items():
        assert ahead.value == pytest.approx(100 * np.exp(-2.3) + amounts[place] * np.exp(-0.1), rel=0.05)
