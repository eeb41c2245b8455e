"""Caputo derivatives, against the Mittag-Leffler function and product integration."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_models import draw
from scipy.special import erfcx, gamma, rgamma
from support import assert_close, central_difference, model_of

import hivjax as hj

LINEAR = """
fractional_order = "a"
signed = true
[initial]
y = 1
[parameters]
a = 0.5
rate = -1
forcing = 0
[flows]
growth = { to = "y", rate = "rate * y + forcing" }
"""
TALBOT_NODES = 28


@cache
def linear():
    return model_of(LINEAR)


def inverted(transform, t):
    """The inverse Laplace transform, by the trapezoid rule on a parabola about the negative axis."""
    angles = (np.arange(TALBOT_NODES) + 0.5) * 2 * np.pi / TALBOT_NODES - np.pi
    s = TALBOT_NODES * (0.1309 - 0.1194 * angles**2 + 0.25j * angles) / t
    slopes = TALBOT_NODES * (0.25j - 0.2388 * angles) / t
    return float((np.exp(s * t) * transform(s) * slopes).sum().imag / TALBOT_NODES)


def relaxation(a, rate, times):
    return np.array([inverted(lambda s: s ** (a - 1) / (s**a - rate), t) for t in times])


def series(a, z):
    return sum(z**n * rgamma(a * n + 1) for n in range(200))


def test_the_mittag_leffler_function_at_orders_that_differ_between_members():
    times = np.array([1.0, 5, 100])
    sol = hj.simulate(linear(), {"a": [0.5, 0.8, 1.0, 0.1], "rate": [-1, -1, -1, -3]}, times)
    expected = [erfcx(times**0.5), relaxation(0.8, -1, times), np.exp(-times), relaxation(0.1, -3, times)]
    assert_close(expected[1][:2], [0.38694858, 0.08782743], 1e-7)
    assert_close(sol["y"], expected, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
def test_rtol_holds_from_early_times_to_late_ones_for_slow_and_stiff_rates(rtol):
    times = np.array([1e-3, 1.0, 1e4])
    orders, rates = (own.ravel() for own in np.meshgrid([0.05, 0.3, 0.7, 0.99], [-0.01, -1, -1000]))
    sol = hj.simulate(linear(), {"a": orders, "rate": rates}, times, rtol=rtol)
    for found, a, rate in zip(sol["y"], orders, rates):
        expected = relaxation(a, rate, times)
        np.testing.assert_allclose(found, expected, rtol=0, atol=rtol * max(expected.max(), 1e-3) + 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "explicit", "implicit"])
def test_growth_and_a_running_total_which_is_an_ordinary_integral(method):
    sol = hj.simulate(linear(), {"a": 0.8, "rate": 0.5}, [5.0], outputs=["y", "cumulative_growth"], method=method)
    assert_close(sol["y"], [10.1571106], 1e-6)
    z = 0.5 * 5**0.8
    assert_close(sol["cumulative_growth"], [2.5 * sum(z**n * rgamma(0.8 * n + 2) for n in range(99))], 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The run missed")  # `rtol` is there only to put the kernel's error out of sight
@pytest.mark.parametrize("a", [0.3, 0.5, 0.85])
def test_the_order_of_convergence(a):
    times = np.arange(1.0, 9)
    runs = [hj.simulate(linear(), {"a": a}, times, dt=dt, rtol=1e-11)["y"] for dt in (1 / 8, 1 / 16)]
    coarse, fine = np.abs(runs - relaxation(a, -1, times)).max(1)
    assert math.log2(coarse / fine) == pytest.approx(4 + a, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_by_the_order_and_by_a_rate(mode):
    slopes = jax.jit(mode(lambda values: hj.simulate(linear(), values, [5.0])["y"][0]))
    found = slopes({"a": 0.8, "rate": -1.0})
    assert_close(found["a"], -0.443442, 2e-6)
    assert_close(found["rate"], central_difference(lambda rate: series(0.8, rate * 5**0.8), -1.0), 1e-6)
    at_one = slopes({"a": 1.0, "rate": -1.0})["a"]
    assert_close(at_one, central_difference(lambda a: series(a, -(5**a)), 1.0), 1e-6)


@pytest.mark.slow
def test_fractional_sica():
    model = model_of("fractional_order = 0.85\n" + hj.model_text(hj.load_model("sica")))
    sol = hj.simulate(model, times=[10, 50])
    expected = {"S": [98.492363, 98.794441], "I": [2.069063, 2.156137], "C": [15.814839, 18.807948]}
    for name, values in (expected | {"A": [0.194983, 0.168158]}).items():
        np.testing.assert_allclose(sol[name], values, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("a", [0.3, 0.8])
def test_a_change_in_calendar_time_leaves_the_output_at_its_own_time_alone(a):
    times = np.array([3.0, 4, 4.001, 5, 20])
    values = {"a": a, "forcing": hj.Step(0, 2, at=2004)}
    sol = hj.simulate(linear(), values, 2000 + times, t0=2000)
    response = [2 * (1 - relaxation(a, -1, [t - 4])[0]) if t > 4 else 0 for t in times]
    assert_close(sol["y"], relaxation(a, -1, times) + response, 1e-6)


@pytest.mark.slow
def test_a_switch_on_the_state_and_the_derivative_by_its_threshold():
    """y rises as t^a until it reaches c. The slope then doubles, which adds the same rise from that time."""
    model = model_of(LINEAR.replace("rate * y + forcing", "1 + (y > c)").replace("rate = -1", "c = 2"))

    def expected(c, a=0.6):
        return 1 + (4**a + (4 - ((c - 1) * gamma(1 + a)) ** (1 / a)) ** a) / gamma(1 + a)

    assert_close(hj.simulate(model, {"a": 0.6}, [4.0])["y"], [expected(2.0)], 1e-6)
    slope = jax.grad(lambda c: hj.simulate(model, {"a": 0.6, "c": c}, [4.0])["y"][0])(2.0)
    assert_close(slope, central_difference(expected, 2.0), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("length", ["tau", "tau + 0 * y"])
def test_with_a_delay(length):
    model = model_of(LINEAR.replace("rate * y + forcing", f"rate * lag(y, {length})").replace("forcing = 0", "tau = 1"))
    times = np.arange(0.5, 5, 0.5)
    members = {"a": [0.7, 0.38, 0.26], "tau": [1, 0.721, 0.318]}
    for found, a, tau in zip(hj.simulate(model, members, times)["y"], *members.values()):
        n = np.arange(1, 20)[:, None]
        terms = (-1.0) ** n * np.maximum(times - (n - 1) * tau, 0) ** (a * n) * rgamma(a * n + 1)
        assert_close(found, 1 + terms.sum(0), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "implicit"])
def test_strata_that_mix(method):
    rates = -np.eye(8) + np.eye(8, k=1) / 3 + np.eye(8, k=-1) / 3
    start = np.arange(1.0, 9)
    model = hj.Model(
        lambda t, y, p: {"mixing": hj.Flow(None, "y", jnp.asarray(rates) @ y.y)},
        strata={"group": 8},
        initial={"y[group]": start},
        fractional_order=0.5,
    )
    roots, vectors = np.linalg.eigh(rates)
    expected = vectors @ (erfcx(-roots * math.sqrt(10)) * (start @ vectors))
    assert_close(hj.simulate(model, times=[10.0], method=method)["y"][0], expected, 1e-6)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 160))
def test_an_order_of_one_is_the_ordinary_model(seed):
    case = draw(seed)
    ordinary, fractional = (hj.simulate(model, times=[5, 20, 40]) for model in (case.model, case.of_order_one()))
    for name in case.shape.compartments:
        assert_close(fractional[name], ordinary[name], 3e-6)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"a"', "1.5", "above 0 and at most 1"),
        ('"a"', "0", "above 0 and at most 1"),
        ('"a"', '"alpha"', "alpha"),
        ("a = 0.5", "a = 1.2", r"outside its range \[0, 1\]"),
        ("[parameters]\na = 0.5", '[strata]\nsex = 2\n[parameters]\n"a[sex]" = [0.5, 0.6]', "one order"),
        ("a = 0.5", "a = { sinusoid = { mean = 0.5, amplitude = 0.1, period = 1 } }", "cannot change with time"),
        ("signed = true", "discrete = 1", "not both"),
        ("[flows]", '[pulses]\ncull = { every = 1, set = { y = "y / 2" } }\n[flows]', "the pulse 'cull'"),
    ],
)
def test_a_model_that_has_no_meaning_is_refused(old, new, cause):
    with pytest.raises(hj.HivjaxError, match=cause):
        model_of(LINEAR.replace(old, new))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"params": {"a": 0}}, "above 0"),
        ({"params": {"a": hj.Change(at=0.5, to=0.9)}}, "the fractional order"),
        ({"method": "euler", "dt": 0.1}, "a fractional order"),
    ],
)
def test_a_call_that_has_no_meaning_is_refused(arguments, cause):
    with pytest.raises(hj.HivjaxError, match=cause):
        hj.simulate(linear(), times=[1], **arguments)


@pytest.mark.slow
def test_a_fast_season_does_not_depend_on_which_outputs_are_asked_for():
    model = model_of(LINEAR.replace("+ forcing", "+ sin(2 * pi * t)"))
    pole = 2j * math.pi
    cycle = (np.exp(100.25 * pole) / (pole**0.5 + 1)).imag
    # What is left without the cycle's two poles has only the cut along the negative axis.
    rest = inverted(lambda s: (s**-0.5 + pole.imag / (s**2 - pole**2)) / (s**0.5 + 1), 100.25)
    assert_close(hj.simulate(model, times=[100.25])["y"], [cycle + rest], 1e-6)


@pytest.mark.slow
def test_an_early_output_of_a_very_long_run():
    times = np.array([1e-3, 1e12])
    assert_close(hj.simulate(linear(), {"a": 0.2}, times)["y"], relaxation(0.2, -1, times), 1e-6)
