"""Steps in a history, against closed forms. X' is a delayed value of X, so at first X integrates its history."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import model_of

import hivjax as hj

STEP = """
start = {start}
[initial]
X = 1
[history]
X = "{history}"
[parameters]
tau = {{ value = 2, min = 1, max = 4 }}
at = {at}
level = {{ step = {{ before = 3, after = 1, at = -1 }} }}
[equations]
X = "{delay}"
"""
IN_PYTHON = hj.Model(
    lambda t, y, p, past: {"gain": hj.Flow(None, "X", past.X)},
    initial={"X": 1},
    parameters={"tau": 2.0, "at": -1.0},
    delays={"X": hj.lag("X", "tau")},
    history={"X": lambda t, p: jnp.where(t < p.at, 3.0, 1.0)},
)


def in_a_file(history="if(t < at, 3, 1)", delay="lag(X, tau)", start=0):
    return model_of(STEP.format(history=history, delay=delay, start=start, at=start - 1))


def stepped(tau, at, t=1.5):
    return 1 + t + 2 * (tau + at)


@pytest.mark.parametrize("mode", [pytest.param(jax.jacfwd, marks=pytest.mark.slow), jax.jacrev])
def test_derivatives_by_the_delay_and_by_the_time_of_the_step(mode):
    def final(values):
        return hj.simulate(IN_PYTHON, values, [1.5], dt=0.25)["X"][0]

    assert mode(final)({"tau": 2.0, "at": -1.0}) == pytest.approx({"tau": 2, "at": 2}, rel=1e-9)


def test_each_member_has_its_own_step_in_a_file():
    at = np.array([-1.9, -1.234, -0.7, -2, -3])
    sol = hj.simulate(in_a_file(start=2000), {"at": 2000 + at}, [2001.5])
    np.testing.assert_allclose(sol["X"][:, 0], stepped(2, np.maximum(at, -2)), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "implicit"}])
def test_the_step_comes_back_again(options):
    # After the delay, X' is X itself: 1 + 3 s for a time 1, and then 3 + s.
    assert hj.simulate(IN_PYTHON, times=[3.5], **options)["X"][0] == pytest.approx(5 + 2.5 + 2.125, rel=1e-9)
    assert hj.derivatives(IN_PYTHON, "final:X", times=[3.5], **options)["at"] == pytest.approx(3, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("history", "value", "slopes"),
    [
        ("level", 4.5, {"tau": 2, "level.at": 2}),
        ("1 + 2 * (at - 0.001 < t < at)", 2.502, {"tau": 0, "at": 0}),
        ("1 + (t < at) + 3 * (t < -1)", 6.5, {"tau": 4, "at": 1}),
        ("1 + (exp(t) < at^2 / 2)", 4.5 + np.log(0.5), {"tau": 1, "at": -2}),
        ("floor(-t / 0.3)", 1 + 0.2 * 6 + 0.3 * 14 + 0.1, {"tau": 5}),
    ],
)
def test_other_ways_to_write_steps(history, value, slopes):
    model = in_a_file(history)
    assert hj.simulate(model, times=[1.5])["X"][0] == pytest.approx(value, rel=1e-9)
    found = hj.derivatives(model, "final:X", times=[1.5])
    assert {name: found[name] for name in slopes} == pytest.approx(slopes, abs=1e-6)


@pytest.mark.slow
def test_a_window_over_a_step():
    def exact(tau, at):  # until t = 1 the window reads only the history
        return 2 + (tau + at) ** 2 / (tau - 1)

    model = in_a_file(delay="spread(X, uniform(1, tau))").replace({"at": -1.3})
    assert hj.simulate(model, times=[1])["X"][0] == pytest.approx(exact(2, -1.3), rel=1e-7)
    found = hj.derivatives(model, "final:X", times=[1])
    np.testing.assert_allclose([found["tau"], found["at"]], jax.grad(exact, (0, 1))(2.0, -1.3), rtol=1e-6)


@pytest.mark.slow
def test_steps_that_cannot_be_located_are_warned_of():
    with pytest.warns(hj.HivjaxWarning, match="history.*more than 512"):
        hj.simulate(in_a_file("1 + 1e-9 * floor(1000 * t)"), times=[1])
