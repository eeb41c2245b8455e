"""What follows a fit is as honest as the fit, and its notes are true."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import model_of

import hivjax as hj

T = np.arange(1.0, 13)
COUNTER = model_of(
    '[initial]\nX = 0\n[parameters]\nr = { value = 10, min = 0, max = 100 }\n[flows]\nnew = { to = "X", rate = "r" }'
)
NEW = np.array([24, 21, 23, 0, 27, 23, 15, 18, 29, 20, 15, 24])


def of_totals(totals, t=T, likelihood="poisson", **fields):
    observed = hj.Observed(hj.Series(t, totals, **fields), kind="cumulative")
    return hj.fit(COUNTER, {"new": observed}, ["r"], likelihood=likelihood, starts=2, dt=4)


def test_running_totals_are_scored_by_their_increments():
    fit = of_totals(np.cumsum(NEW))
    assert fit.params["r"] == pytest.approx(NEW.mean(), rel=1e-4)
    assert fit.log_likelihood == pytest.approx(stats.poisson.logpmf(NEW, NEW.mean()).sum(), abs=1e-5)
    assert np.ptp(fit.intervals["r"]) == pytest.approx(2 * 1.96 * np.sqrt(NEW.sum()) / 12, rel=0.01)
    np.testing.assert_allclose(fit.residuals()["fitted"], NEW.mean() * T, rtol=1e-4)
    fit.save("fit.json")
    assert hj.load_fit("fit.json").profile()["r"] == pytest.approx(fit.profile()["r"])


def test_totals_with_a_head_start_limits_or_no_rise_say_what_is_left_out():
    totals = np.cumsum(NEW)
    ahead = of_totals(np.append(0, totals) + 500, np.append(0, T))
    assert ahead.params["r"] == pytest.approx(NEW.mean(), rel=1e-4) and "is 500 at the model's start" in str(ahead)
    limited = of_totals(np.maximum(totals, 50), below=totals < 50)
    assert limited.params["r"] == pytest.approx(NEW.mean(), rel=1e-4) and "2 of the running totals" in str(limited)
    rates = np.delete(NEW, 3) / np.array([1, 1, 1, 2, 1, 1, 1, 1, 1, 1, 1])  # the empty period joins the next
    assert of_totals(totals, likelihood="lognormal").params["r"] == pytest.approx(stats.gmean(rates), rel=1e-4)


def test_totals_with_errors_of_their_own_say_that_they_are_taken_as_independent():
    fit = of_totals(np.cumsum(NEW), likelihood="normal", standard_error=np.full(12, 15))
    assert fit.params["r"] == pytest.approx(np.cumsum(NEW) @ T / (T @ T), rel=1e-4)
    assert any("scored as independent" in note for note in fit.notes)


def test_synthetic_totals_keep_the_chance_of_earlier_ones():
    totals = [
        hj.synthesize(COUNTER, "new", [0, 1, 2], kind="cumulative", likelihood="poisson", seed=seed).value
        for seed in range(60)
    ]
    rises = np.diff(totals, axis=1)
    assert rises.min() >= 0 and rises.var(0) == pytest.approx([10, 10], rel=0.45)


PRODUCT = model_of("""
infected = ["I"]
initial = { I = 10 }
outputs = { cost = "c * I" }
[parameters]
b = { value = 0.5, min = 0, max = 2 }
g = { value = 0.2, min = 0.1, max = 1 }
c = { value = 1, min = 0 }
[flows]
infection = { to = "I", rate = "b * I", new_infection = true }
exit = { from = "I", rate = "g * I" }
""")
GROWTH = {"I": hj.Observed(hj.Series(T, 10 * np.exp(0.2 * T) + 0.1 * (-1) ** T), spread=0.1)}


def test_r0_spans_a_ridge_and_what_does_not_follow_it_stays_narrow():
    """Only b - g = 0.2 is known, so R0 = 1 + 0.2 / g is anything from 1.2 to 3."""
    fit = hj.fit(PRODUCT, GROWTH, ["b", "g"], starts=2, dt=0.5)
    r0 = fit.r0(count=40)
    assert (r0.lower, r0.upper) == pytest.approx((1.2, 3), rel=0.01)
    band = fit.band("I", [12], count=40)
    assert band.upper - band.lower < 0.5
    assert np.ptp(fit.draws(40)["g"]) > 0.5


def test_a_band_that_the_search_range_alone_bounds_says_so():
    fit = hj.fit(PRODUCT, GROWTH, ["b", "c"], starts=2, dt=0.5)
    fit.band("I", [12], count=20)
    with pytest.warns(hj.HivjaxWarning, match="depends on c, which the data do not determine"):
        band = fit.band("cost", [12], count=20)
    assert band.upper > 100 * band.value


def decline(rate):
    return hj.Model(
        lambda t, y, p: {"gain": hj.Flow(None, "X", rate(t, p))},
        initial={"X": 100},
        parameters={"a": 0.5, "step": hj.Step(1, 1, at=4)},
    )


FALLING = {"X": hj.Series(T, 100 + np.minimum(T, 4) - 0.5 * np.maximum(T - 4, 0) + 0.01 * (-1) ** T)}


@pytest.mark.filterwarnings("ignore:The curve misses")
@pytest.mark.parametrize(
    ("rate", "name"), [(lambda t, p: jnp.where(t < 4, 1, p.a), "a"), (lambda t, p: p.step, "step.after")]
)
def test_a_rate_stays_positive_unless_its_range_says_otherwise(rate, name):
    model = decline(rate)
    kept = hj.fit(model, FALLING, [name], starts=2, dt=1)
    assert kept.params[name] == 0 and "A rate that starts positive stays so" in kept.notes[-1]
    freed = hj.fit(model, FALLING, [name], bounds={name: (-2, 2)}, starts=2, dt=1)
    assert freed.params[name] == pytest.approx(-0.5, abs=0.01)


def test_an_exponent_is_no_rate():
    data = {"gain": hj.Series(T, np.exp(-0.2 * T))}
    fit = hj.fit(decline(lambda t, p: jnp.exp(p.a * t)), data, ["a"], starts=2, dt=1)
    assert fit.params["a"] == pytest.approx(-0.2, rel=1e-4)


@pytest.mark.parametrize("start", [1e-4, 1.0])
def test_a_value_on_its_bound_is_called_so_wherever_it_starts(start):
    model = decline(lambda t, p: p.a)
    data = {"X": hj.Observed(hj.Series(T, 100 - 0.01 * T), spread=1)}
    fit = hj.fit(model, data, ["a"], {"a": start}, bounds={"a": (0, 50)}, starts=2, dt=4)
    assert "sits on its lower bound" in fit.notes[-1]


SEASON = 5 + 2 * np.sin(2 * np.pi * T / 7 + 2.5) + 0.01 * (-1) ** T


def test_a_sinusoid_has_one_form_however_it_starts():
    model = hj.Model(
        lambda t, y, p: {"gain": hj.Flow(None, "X", p.b)}, initial={"X": 0}, parameters={"b": hj.Sinusoid(5, 1, 7)}
    )
    fit = hj.fit(model, {"gain": hj.Series(T, SEASON)}, ["b.amplitude", "b.phase"], dt=1)
    assert list(fit.params.values()) == pytest.approx([2, 2.5], abs=0.01) and not fit.notes


def test_a_mirror_that_is_written_out_is_no_other_optimum():
    model = hj.Model(
        lambda t, y, p: {"gain": hj.Flow(None, "X", 5 + p.a * jnp.sin(2 * jnp.pi * t / 7 + p.phase))},
        initial={"X": 0},
        parameters={"a": hj.Parameter(1, -4, 4), "phase": hj.Parameter(1, 0, 2 * np.pi)},
    )
    fit = hj.fit(model, {"gain": hj.Series(T, SEASON)}, ["a", "phase"], dt=1, starts=4)
    assert [note[:30] for note in fit.notes] == ["The model runs just the same w"]


def test_a_small_sample_does_not_widen_a_prior():
    data = {"I": hj.Series(T[:4], 10 * np.exp(0.2 * T[:4]) + 0.1 * (-1) ** T[:4])}
    fit = hj.fit(PRODUCT, data, ["b", "c"], priors={"c": ("normal", 1, 0.01)}, starts=2, dt=0.5)
    for ends in (fit.intervals["c"], fit.profile(["c"])["c"]):
        assert ends == pytest.approx((1 - 0.0196, 1 + 0.0196), abs=3e-4)


def test_the_headline_names_no_one_place_or_error_for_several():
    north, south = (hj.Series(T, 5 * T + size * (-1) ** T, location=name) for name, size in (("N", 0.01), ("S", 1)))
    headline = str(hj.fit(COUNTER, {"X": [north, south]}, ["r"], starts=2, dt=4)).splitlines()[0]
    assert " to " not in headline and "for X[1]" in headline and "for X[2]" in headline


def test_a_fitted_model_whose_pulses_would_move_says_so():
    model = hj.Model(
        lambda t, y, p: {"loss": hj.Flow("X", None, p.k * y.X)},
        initial={"X": 1},
        parameters={"k": 0.1},
        pulses={"dose": hj.Pulse(lambda t, y, p: {"X": y.X + 1}, every=100)},
    )
    fit = hj.fit(model, {"X": hj.Series(T, np.exp(-0.3 * (T - 0.5)))}, ["k"], t0=0.5, starts=1, dt=0.25)
    with pytest.warns(hj.HivjaxWarning, match="counts it from t0"):
        assert fit.model.start == 0.5


def test_a_total_that_is_dated_by_its_last_day_holds_all_of_it():
    saturdays = np.datetime64("2020-11-21") + 7 * np.arange(4)
    totals = hj.Observed(hj.Series(saturdays, 700 * np.arange(1, 5), dated="end"), kind="cumulative")
    model = hj.Model(
        lambda t, y, p: {"new": hj.Flow(None, "X", p.r)}, initial={"X": 0}, parameters={"r": 50}, time_unit="days"
    )
    fit = hj.fit(model, {"new": totals}, ["r"], likelihood="poisson", t0=np.datetime64("2020-11-15"), starts=1, dt=7)
    assert fit.params["r"] == pytest.approx(100, rel=1e-4)


@pytest.mark.slow
def test_a_pooled_fit_on_a_ridge_keeps_what_is_known_and_warns_of_the_rest():
    """Only b - g is known."""
    rng = np.random.default_rng(0)
    curves = {name: 10 * rng.lognormal(0, 0.3) * np.exp(0.2 * T) for name in "abcdef"}
    data = {name: {"I": hj.Observed(hj.Series(T, rng.normal(m, 1)), spread=1)} for name, m in curves.items()}
    known, open_ = (
        hj.fit_locations(PRODUCT, data, shared=shared, pooled={"I.initial": "lognormal"}, starts=2, dt=0.5)
        for shared in (["b"], ["b", "g"])
    )
    np.testing.assert_allclose(
        open_.fits["a"].band("I", [14], count=2000), known.fits["a"].band("I", [14], count=2000), rtol=3e-3
    )
    np.testing.assert_allclose(open_.predict("I", [14], count=4000), known.predict("I", [14], count=4000), rtol=0.1)
    for call in (open_.fits["a"].r0, open_.draws, lambda: open_.predict("infection", [5])):
        with pytest.warns(hj.HivjaxWarning, match="do not determine"):
            call()


def test_a_flat_profile_is_followed_to_its_cliff():
    """Only a b is determined, so a can fall until b is at its bound of 1000."""
    t = np.arange(1.0, 41)
    seen = 20 + 2 * t + np.random.default_rng(0).normal(size=len(t))
    model = hj.Model(
        lambda t, y, p: {"growth": hj.Flow(None, "x", p.a * p.b)},
        initial={"x": 20.0},
        parameters={"a": hj.Parameter(1, 0, 100), "b": hj.Parameter(2, 0, 1000)},
    )
    fit = hj.fit(model, {"x": hj.Series(t, seen)}, ["a", "b"], likelihood="normal", starts=2)
    slope = t @ (seen - 20) / (t @ t)
    assert fit.profile("a")["a"][0] == pytest.approx(slope / 1000, rel=0.02)
