"""Switches on the state, on time and on age, and events, against closed forms and SciPy with located events."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import assert_close, central_difference, model_of

import hivjax as hj

# y grows at the rate a up to the level, and at the rate b from then on.
TWO_RATES = model_of("""
[initial]
y = 1
[parameters]
a = 1
b = 0.25
level = 2
[equations]
y = "if(y > level, b, a) * y"
""")
# Treatment starts when x has fallen to `low`, and stops when it is back at `high`.
HYSTERESIS = model_of("""
[initial]
x = 1
on = 0
[parameters]
low = 0.5
high = 0.8
[equations]
x = "if(on > 0.5, 2, -1) * x"
[pulses]
start = { when = "x < low", set = { on = "1" } }
stop = { when = "x > high", set = { on = "0" } }
""")


def two_rates(a, b, level, t=3.0):
    return level * jnp.exp(b * (t - jnp.log(level) / a))


def hysteresis(low, high, t):
    rise = math.log(high / low) / 2
    phase = (t + math.log(low)) % (3 * rise)
    return low * math.exp(2 * phase) if phase < rise else high * math.exp(rise - phase)


@given(st.floats(0.5, 2), st.floats(0.05, 1), st.floats(1.1, 4))
def test_a_switch_on_the_state_is_located_and_its_error_not_understated(a, b, level):
    sol = hj.simulate(TWO_RATES, {"a": a, "b": b, "level": level}, [3])
    assert sol.ok
    assert abs(sol["y"][0] / two_rates(a, b, level) - 1) <= max(3 * sol.error, 1e-9) <= 3e-6


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_carry_the_jump(mode):
    values = {"a": 1.0, "b": 0.25, "level": 2.0}
    found = mode(lambda values: hj.simulate(TWO_RATES, values, [3])["y"][0])(values)
    for name, expected in jax.grad(lambda values: two_rates(**values))(values).items():
        assert found[name] == pytest.approx(float(expected), rel=1e-5)


def test_a_switch_in_python_flows_for_each_member():
    def flows(t, y, p):
        return {"growth": hj.Flow(None, "y", jnp.where(y.y > p.level, 0.25, 1.0) * y.y)}

    levels = np.linspace(1.2, 5, 7)
    model = hj.Model(flows, initial={"y": 1}, parameters={"level": 2.0})
    slopes = hj.derivatives(model, "final:y", {"level": levels}, times=[3])["level"]
    np.testing.assert_allclose(slopes, 0.75 * two_rates(1, 0.25, levels) / levels, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize(("method", "order"), [("explicit", 5), ("implicit", 4)])
def test_the_order_is_kept_across_events(method, order):
    lows = np.linspace(0.2, 0.3, 8)  # the error of one depends on where in a step its events fall
    exact = [hysteresis(low, 0.8, 4.0) for low in lows]
    runs = [hj.simulate(HYSTERESIS, {"low": lows}, [4], dt=dt, method=method) for dt in (1 / 8, 1 / 32)]
    coarse, fine = (np.abs(run["x"][:, 0] - exact).mean() for run in runs)
    assert np.log2(coarse / fine) / 2 > order - 0.5


@pytest.mark.slow
def test_repeated_events_with_hysteresis_and_their_derivatives():
    assert hj.simulate(HYSTERESIS, times=[10])["x"][0] == pytest.approx(hysteresis(0.5, 0.8, 10), rel=2e-6)
    expected = central_difference(lambda low: hysteresis(low, 0.8, 10), 0.5)
    reverse = jax.grad(lambda low: hj.simulate(HYSTERESIS, {"low": low}, [10])["x"][0])(0.5)
    assert reverse == pytest.approx(expected, rel=1e-4)


def test_an_event_in_python_fires_when_its_number_rises_through_zero():
    refill = hj.Pulse(lambda t, y, p: {"x": 1.0, "count": y.count + 1}, when=lambda t, y, p: 0.5 - y.x)
    model = hj.Model(
        lambda t, y, p: {"use": hj.Flow("x", None, y.x)}, initial={"x": 1, "count": 0}, pulses={"refill": refill}
    )
    for version in (model, model_of(hj.model_text(model))):
        sol = hj.simulate(version, times=[5])
        assert (sol["count"][0], sol["x"][0]) == (7, pytest.approx(math.exp(7 * math.log(2) - 5), rel=1e-6))


@pytest.mark.slow
def test_a_schedule_by_mod_has_the_derivative_of_its_times():
    model = model_of('[initial]\ny = 1\n[parameters]\non = 0.3\n[equations]\ny = "-y * (mod(t, 1) < on)"')
    assert hj.simulate(model, times=[6.5])["y"][0] == pytest.approx(math.exp(-2.1), rel=1e-6)
    assert hj.derivatives(model, "final:y", times=[6.5])["on"] == pytest.approx(-7 * math.exp(-2.1), rel=1e-5)


def test_floor_of_time_and_declared_switches():
    model = model_of(
        'switches = [2.5, "at"]\n[initial]\ny = 0\n[parameters]\nat = 1\n[equations]\ny = "floor(t / 0.7)"'
    )
    for version in (model, model_of(hj.model_text(model.replace({"at": 2})))):
        assert hj.simulate(version, times=[3])["y"][0] == pytest.approx(0.7 * 6 + 0.2 * 4, rel=1e-9)


@pytest.mark.slow
def test_a_rate_that_steps_with_age():
    def flows(t, y, p):
        return {"loss": hj.Flow("I", None, y.I.rate(lambda age: jnp.where(age > p.onset, 2.0, 0.0))),
                "entry": hj.Flow(None, "I", 1.0)}  # fmt: skip

    model = hj.Model(flows, initial={"I": hj.AgeStructured(0.0, max_age=10)}, parameters={"onset": 0.73})
    left = math.exp(-2 * (3 - 0.73))
    assert hj.simulate(model, times=[3])["I"][0] == pytest.approx(0.73 + (1 - left) / 2, rel=2e-6)
    # The loss puts a corner in the density, so this derivative is only of first order, and has to say so.
    with pytest.warns(hj.HivjaxWarning, match=r"steps with age.*onset \(") as caught:
        slope = hj.derivatives(model, "final:I", times=[3])["onset"]
    stated = float(re.search(r"([\d.]+)%", str(caught[0].message))[1]) / 100
    assert abs(slope / (1 - left) - 1) < 2 * stated < 0.01


def test_infectivity_that_steps_with_age_keeps_the_order():
    def flows(t, y, p):
        acute = y.I.integral(lambda age: jnp.where(age < p.end, 1.0, 0.0))
        return {"loss": hj.Flow("I", None, y.I.rate(2.0)), "entry": hj.Flow(None, "I", 1.0),
                "exposure": hj.Flow(None, "X", acute)}  # fmt: skip

    model = hj.Model(flows, initial={"I": hj.AgeStructured(0.0, max_age=10), "X": 0.0}, parameters={"end": 0.73})
    ends = np.linspace(0.6, 0.9, 8)
    exact = (1 - np.exp(-2 * ends)) / 2
    runs = (hj.simulate(model, {"end": ends}, [2, 3], dt=dt) for dt in (1 / 4, 1 / 16))
    coarse, fine = (np.abs(np.diff(run["X"])[:, 0] - exact).max() for run in runs)
    assert math.log(coarse / fine, 4) > 3.7


@pytest.mark.slow
def test_a_switch_with_a_delay():
    model = model_of('[initial]\ny = 1\n[parameters]\ntau = 0.6\n[equations]\ny = "if(lag(y, tau) > 2, -0.5, 1) * y"')
    # The fall begins a delay after y passed 2.
    assert hj.simulate(model, times=[2])["y"][0] == pytest.approx(2 * math.exp(0.6 - 0.5 * (1.4 - math.log(2))), 1e-6)
    assert hj.elasticities(model, "final:y", times=[2])["tau"] == pytest.approx(0.9, rel=1e-5)


def test_an_epidemic_with_a_threshold_against_scipy():
    def final(level):
        t = 0.0
        y = [990.0, 10.0]
        above = False
        while t < 30:

            def crossing(t, y):
                return y[1] - level

            crossing.terminal = True
            crossing.direction = -1 if above else 1
            beta = 0.4 if above else 0.5
            run = solve_ivp(lambda t, y, b=beta: [-b * y[0] * y[1] / 1000, b * y[0] * y[1] / 1000 - 0.1 * y[1]],
                            (t, 30), y, "DOP853", events=crossing, rtol=1e-12, atol=1e-12)  # fmt: skip
            t = run.t[-1]
            y = run.y[:, -1]
            above = not above
        return y[0]

    model = model_of("""
[initial]
S = 990
I = 10
[parameters]
level = 200
[flows]
infection = { from = "S", to = "I", rate = "(0.5 - 0.1 * (I > level)) * S * I / 1000" }
removal = { from = "I", rate = "0.1 * I" }
""")
    assert_close(hj.simulate(model, times=[0, 30])["S"], [990, final(200)], 1e-6)
    slope = hj.derivatives(model, "final:S", times=[30])["level"]
    assert slope == pytest.approx(central_difference(final, 200.0), rel=1e-4)


@pytest.mark.slow
def test_a_sliding_solution_is_flagged_and_has_no_derivative():
    with pytest.warns(hj.HivjaxWarning, match="slides"):
        sol = hj.simulate(TWO_RATES, {"b": [0.25, -1]}, [3])
    assert sol.status.tolist() == ["ok", "sliding"]
    with pytest.raises(hj.HivjaxError, match="slides"):
        hj.derivatives(TWO_RATES, "final:y", {"b": -1}, times=[3])
    slope = jax.jit(jax.grad(lambda level: hj.simulate(TWO_RATES, {"b": -1, "level": level}, [3])["y"][0]))
    assert np.isnan(slope(2.0))


def test_too_many_events_are_flagged():
    with pytest.warns(hj.HivjaxWarning, match="events"):
        assert hj.simulate(HYSTERESIS, {"high": 0.5005}, times=[100]).status == "too_many_events"


def test_a_brief_crossing_between_the_stages_of_a_step():
    model = model_of("""
    start = 1990
    [initial]
    above = 0
    dose = 0
    [equations]
    above = "sin(2 * pi * t) > 0.999"
    dose = "floor((t - 1990) / 0.1)"
    """)
    for rtol in (1e-6, 1e-8):
        found = hj.simulate(model, times=[2020], rtol=rtol)
        assert found["above"][0] == pytest.approx(30 * np.arccos(0.999) / np.pi, rel=3 * rtol)


@pytest.mark.slow
def test_a_second_derivative_across_a_switch():
    found = jax.jacfwd(jax.jacfwd(lambda level: hj.simulate(TWO_RATES, {"level": level}, [3.0])["y"][0]))(2.0)
    assert_close(found, jax.hessian(two_rates, 2)(1.0, 0.25, 2.0), 1e-4)
