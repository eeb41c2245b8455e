"""The analysis of a period sees the switches that the solver sees, and follows an infection that is fast beside it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import model_of

import hivjax as hj
from hivjax import Flow


def campaign(window, start=0):
    """With one infected compartment, R0 is 0.25 over the mean rate of leaving it."""
    return model_of(f"""
infected = ["I"]
period = 1
start = {start}
initial = {{ S = 990, I = 10 }}
parameters = {{ a = 0.5, w = 0.02 }}
[flows]
infection = {{ from = "S", to = "I", rate = "0.25 * S * I / (S + I)", new_infection = true }}
exit = {{ from = "I", to = "S", rate = "(0.2 + 20 * ({window})) * I" }}
""")


WINDOW = "a <= mod(t, 1) < a + w"


@pytest.mark.parametrize(
    ("window", "share"),
    [
        (WINDOW, 0.02),
        pytest.param("abs(mod(t, 1) - 0.3) < 1e-5", 2e-5, marks=pytest.mark.slow),
        pytest.param("sin(2 * pi * t + 0.3) > cos(1e-3 * pi)", 1e-3, marks=pytest.mark.slow),
        pytest.param("mod(t + 0.004, 0.25) < 0.01", 0.04, marks=pytest.mark.slow),
        pytest.param("floor(12 * mod(t, 1)) == 11", 1 / 12, marks=pytest.mark.slow),
        pytest.param("max(0, sin(2 * pi * t))", 1 / np.pi, marks=pytest.mark.slow),
        pytest.param("exp(-((mod(t, 1) - 0.4) / 0.02) ^ 2)", 0.02 * np.sqrt(np.pi), marks=pytest.mark.slow),
    ],
)
def test_a_window_however_it_is_written(window, share):
    found = hj.thresholds(campaign(window, start=1990))
    assert found == pytest.approx({"R0": 0.25 / (0.2 + 20 * share), "growth_rate": 0.05 - 20 * share}, rel=1e-6)


@pytest.mark.slow
def test_a_window_moves_with_its_parameters():
    """Those that start at 0.25 and at 0.5 fall on ends of the grid's own elements."""
    model = campaign(WINDOW)
    params = {"a": np.array([0.25, 0.5, 0.31]), "w": np.array([0.25, 0.02, 0.001])}
    slopes = hj.derivatives(model, "R0", params)
    np.testing.assert_allclose(slopes["w"], -5 / (0.2 + 20 * params["w"]) ** 2, rtol=1e-6)
    np.testing.assert_allclose(slopes["a"], 0, atol=1e-6)
    with pytest.warns(hj.HivjaxWarning, match="turn at the same time, and a would part them"):
        slopes = hj.derivatives(model, "R0", params | {"a": np.zeros(3)})
    np.testing.assert_allclose(slopes["w"], -5 / (0.2 + 20 * params["w"]) ** 2, rtol=1e-6)


@pytest.mark.slow
def test_a_window_under_jit():
    model = campaign(WINDOW)
    assert jax.jit(jax.grad(lambda w: hj.r0(model, {"w": w})))(0.1) == pytest.approx(-5 / 2.2**2, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("window", "words"),
    [
        ("2.4 < mod(t, 3) < 2.41", "do not repeat"),
        ("exp(-((mod(t, 1) - 0.4) / 5e-4) ^ 2)", "very short burst"),
        ("mod(t, 1 / 365) < 1e-3", "more than 400 times"),
    ],
)
def test_what_a_period_cannot_hold_is_refused(window, words):
    with pytest.raises(hj.HivjaxError, match=words):
        hj.r0(campaign(window))


@pytest.mark.slow
def test_a_switch_inside_a_loop_is_named():
    def flows(t, y, p):
        beta = jax.lax.cond(t > -1, lambda: jnp.where(t % 1 < 0.5, 3.0, 1.0), lambda: 1.0)
        return {"infection": Flow("S", "I", beta * y.S * y.I, new_infection=True), "exit": Flow("I", "S", y.I)}

    with pytest.warns(hj.HivjaxWarning) as said:
        hj.r0(hj.Model(flows, initial={"S": 0.9, "I": 0.1}, infected=["I"], period=1))
    assert "cannot be located. Declare it in `switches`" in str(said[0].message)


def fast_flows(t, y, p):
    return {
        "births": Flow(None, "S", 0.02 * (1 - y.S)),
        "infection": Flow("S", "E", p.beta * (1 + 0.5 * jnp.cos(2 * np.pi * t)) * y.S * y.I, new_infection=True),
        "onset": Flow("E", "I", 180 * y.E),
        "recovery": Flow("I", None, 120 * y.I),
    }


def test_a_fast_infection_in_slow_seasons():
    def growth(beta):
        """From the share of the infected that is exposed, which stays of the order of 1."""

        def slopes(t, y):
            share = y[0]
            exposed = beta * (1 + 0.5 * np.cos(2 * np.pi * t)) * (1 - share) - 180 * share
            total = exposed + 180 * share - 120 * (1 - share)
            return [exposed - share * total, total]

        logs = solve_ivp(slopes, (0, 2), [0.5, 0], "LSODA", [1, 2], rtol=1e-12, atol=1e-12).y[1]
        return logs[1] - logs[0]

    model = hj.Model(
        fast_flows, initial={"S": 1, "E": 0, "I": 1e-6}, infected=["E", "I"], parameters={"beta": 1800.0}, period=1
    )
    expected = {"R0": 1800 / brentq(growth, 100, 200), "growth_rate": growth(1800)}
    assert hj.thresholds(model) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_short_burst_in_one_member_is_seen_in_that_member_alone():
    widths = np.where(np.arange(40) == 7, 1e-3, 0.05)
    params = {"a": np.linspace(0.4, 0.6, 40), "w": widths}
    with pytest.warns(hj.HivjaxWarning, match=r"NaN for 1 of 40 members \(first: 7\)"):
        found = hj.r0(campaign("exp(-((mod(t, 1) - a) / w) ^ 2)"), params)
    np.testing.assert_allclose(np.delete(found, 7), 0.25 / (0.2 + np.sqrt(np.pi)), rtol=1e-6)


def test_a_step_that_only_an_output_reads_leaves_the_period():
    text = hj.model_text(campaign(WINDOW)) + '\n[outputs]\nlate = "(t > 5) * I"\n'
    assert hj.r0(model_of(text)) == pytest.approx(0.25 / 0.6)
