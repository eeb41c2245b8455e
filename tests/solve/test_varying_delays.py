"""Delays that depend on time or on the state, against closed forms and SciPy's method of steps."""

import bisect
import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_models import draw
from scipy.integrate import solve_ivp
from support import assert_close, central_difference, model_of

import hivjax as hj

TIMES = np.array([5.0, 10, 20, 40])
SIS = """
[initial]
I = 10
[parameters]
a = 0
k = 0
base = 2
[flows]
infection = { to = "I", rate = "0.5 * (1000 - I) * lag(I, base + a * sin(t) + k * I, 6) / 1000" }
recovery = { from = "I", rate = "0.2 * I" }
"""
SEASONAL = {"base": 2.0, "a": 0.5, "k": 0.0}
QUEUEING = {"base": 1.0, "a": 0.0, "k": 0.004}


@cache
def sis():
    return model_of(SIS)


def by_steps(slope, start, times, segment, history=None, jumps=None):
    """`slope(t, y, past)` over segments that are shorter than every delay. `jumps` are functions of y, by time."""
    jumps = jumps or {}
    ends = np.union1d(np.arange(0, times[-1] + segment, segment), list(jumps))
    pieces = []

    def past(t):
        if t <= 0:
            return np.atleast_1d(start if history is None else history(t))
        return pieces[min(bisect.bisect_right(ends, t), len(pieces)) - 1](t)

    y = np.atleast_1d(np.array(start, float))
    for span in zip(ends, ends[1:]):
        run = solve_ivp(slope, span, y, "DOP853", args=(past,), rtol=1e-12, atol=1e-12, dense_output=True)
        pieces.append(run.sol)
        y = jumps.get(span[1], np.copy)(run.y[:, -1])
    return np.array([past(t) for t in times]).squeeze()


def sis_slope(length):
    return lambda t, y, past: 0.5 * (1000 - y) * past(t - length(t, y[0])) / 1000 - 0.2 * y


def sis_by_steps(base, a, k, times=TIMES, **options):
    return by_steps(sis_slope(lambda t, I: base + a * math.sin(t) + k * I), 10, times, 0.4, **options)


def sis_with(length, *, longest=None, **declarations):
    def flows(t, y, p, past):
        return {"in": hj.Flow(None, "I", 0.5 * (1000 - y.I) * past.I / 1000), "out": hj.Flow("I", None, 0.2 * y.I)}

    return hj.Model(flows, initial={"I": 10}, delays={"I": hj.lag("I", length, longest=longest)}, **declarations)


def test_lengths_that_follow_the_time_and_the_state():
    members = {"base": [2, 2, 1], "a": [0, 0.5, 0], "k": [0, 0, 0.004]}
    expected = [
        [23.689802, 51.087004, 198.855130, 572.583466],
        [24.098402, 50.787467, 199.867254, 572.165534],
        [27.709924, 69.265761, 269.525709, 572.399479],
    ]
    np.testing.assert_allclose(hj.simulate(sis(), members, TIMES)["I"], expected, rtol=2e-7)


def test_a_length_out_of_its_range_flags_its_member_alone():
    members = {"base": [2, 3, 2, 4, 2], "a": [2, 3, 2.001, 2.5, 0.5], "k": np.zeros(5)}
    with pytest.warns(hj.HivjaxWarning, match="turned negative or passed its `longest`"):
        sol = hj.simulate(sis(), members, [0.5, 5, 10, 20])
    assert sol.status.tolist() == ["ok", "ok", "invalid", "invalid", "ok"]  # the first two touch their limits
    assert_close(sol.failed_at[2:4], [math.pi + math.asin(2 / 2.001), math.asin(0.8)], 1e-4)
    assert np.isfinite(sol["I"][:, 0]).all() and np.isnan(sol["I"][2:4, 1:]).all()
    assert_close(sol["I"][4, -1], 199.867254, 1e-6)


@pytest.mark.slow
def test_a_delay_that_vanishes_at_the_start():
    model = model_of('signed = true\n[initial]\ny = 1\n[equations]\ny = "-lag(y, t / 2)"')
    series = [sum((-t) ** n / math.factorial(n) / 2 ** (n * (n - 1) / 2) for n in range(30)) for t in (1, 5)]
    assert_close(hj.simulate(model, times=[1, 5], rtol=1e-9)["y"], series, 1e-9)


@pytest.mark.slow
def test_breakpoints_that_the_solution_sets_keep_the_order():
    model = model_of('start = 1\n[initial]\ny = 1\n[equations]\ny = "y * lag(y, t - log(y)) / t"')
    exact = np.array([2, math.exp(5 / math.e), (math.e / (3 - math.log(10))) ** math.e])
    np.testing.assert_allclose(hj.simulate(model, times=[2, 5, 10])["y"], exact, rtol=1e-6)
    errors = [abs(hj.simulate(model, times=[10], dt=dt)["y"][0] - exact[2]) for dt in (1 / 8, 1 / 32)]
    assert math.log(errors[0] / errors[1], 4) > 4.5


@pytest.mark.slow
@pytest.mark.parametrize("values", [SEASONAL, QUEUEING])
def test_the_order_of_convergence(values):
    exact = sis_by_steps(**values)
    errors = [np.abs(hj.simulate(sis(), values, TIMES, dt=dt)["I"] / exact - 1).max() for dt in (1, 1 / 4)]
    assert math.log(errors[0] / errors[1], 4) > 4.1


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_by_a_length(mode):
    slopes = jax.jit(mode(lambda values: hj.simulate(sis(), values, [20.0])["I"][0]))
    assert_close(slopes(SEASONAL)["a"], 3.12141, 2e-5)
    assert_close(slopes(QUEUEING)["k"], -11512.2, 2e-5)


@pytest.mark.slow
def test_delays_shorter_than_a_step_and_delayed_times_that_go_back():
    members = {"base": [0.05, 3.0, 0.0], "a": [0.02, 2.5, 0.0], "k": [1e-4, 0.0, 0.0]}
    sol = hj.simulate(sis(), members, TIMES[:3])
    short = by_steps(sis_slope(lambda t, I: 0.05 + 0.02 * math.sin(t) + 1e-4 * I), 10, TIMES[:3], 0.025)
    logistic = 600 / (1 + 59 * np.exp(-0.3 * TIMES[:3]))
    for found, expected in zip(sol["I"], [short, sis_by_steps(3, 2.5, 0, TIMES[:3]), logistic]):
        assert_close(found, expected, 1e-6)


@pytest.mark.slow
def test_pulses_and_a_history_with_a_step_come_back_with_their_derivatives():
    model = sis_with(
        lambda t, y, p: 1 + p.k * y.I + 0.3 * jnp.sin(t),
        longest=5,
        parameters={"k": 0.004, "at": 3.0},
        history={"I": lambda t: jnp.where(t < -0.5, 0.0, 4.0 + t)},
        pulses={"cull": hj.Pulse(lambda t, y, p: {"I": y.I / 2}, at=["at", 7.0])},
    )

    def expected(k=0.004, at=3.0):
        jumps = dict.fromkeys([at, 7.0], lambda y: y / 2)
        slope = sis_slope(lambda t, I: 1 + k * I + 0.3 * math.sin(t))
        return by_steps(slope, 10, TIMES[:3], 0.4, lambda t: (t >= -0.5) * (4 + t), jumps)

    for method in ("explicit", "implicit"):
        assert_close(hj.simulate(model, times=TIMES[:3], method=method)["I"], expected(), 1e-6)
    slopes = jax.jacrev(lambda values: hj.simulate(model, values, TIMES[:3])["I"])({"k": 0.004, "at": 3.0})
    assert_close(slopes["k"], central_difference(lambda k: expected(k=k), 0.004, 1e-3), 1e-4)
    assert_close(slopes["at"], central_difference(lambda at: expected(at=at), 3.0, 1e-3), 1e-4)


@pytest.mark.slow
def test_a_length_that_jumps_or_has_a_corner():
    def length(t, I, xp):
        return xp.where(t < 6, 1.0, 3.0) + xp.minimum(0.01 * I, 0.7) - xp.where(t > 12, 2.0, 0.0)

    found = hj.simulate(sis_with(lambda t, y, p: length(t, y.I, jnp)), times=TIMES[:3], rtol=1e-8)["I"]
    assert_close(found, by_steps(sis_slope(lambda t, I: length(t, I, np)), 10, TIMES[:3], 0.5), 1e-8)


@pytest.mark.slow
def test_a_change_lengthens_a_delay_that_has_a_longest():
    model = sis_with("tau", longest=4, parameters={"tau": 1.0})
    found = hj.simulate(model, {"tau": hj.Change(at=5, to=3)}, TIMES[:3])["I"]
    assert_close(found, by_steps(sis_slope(lambda t, I: 1 if t < 5 else 3), 10, TIMES[:3], 0.5), 1e-6)


@pytest.mark.slow
def test_strata_with_delays_of_both_kinds():
    model = model_of("""
        [strata]
        risk = ["low", "high"]
        [initial]
        "I[risk]" = [10, 30]
        [parameters]
        "beta[risk]" = [0.3, 0.6]
        [define]
        "earlier[r]" = "lag(I[r], 1 + 0.002 * sum(I)) + lag(I[r], 2 + cos(t)) + lag(I[r], 1.5)"
        [flows.infection]
        to = "I[r]"
        rate = "beta[r] * (1000 - I[r]) * earlier[r] / 3000"
        [flows.recovery]
        from = "I[r]"
        rate = "0.2 * I[r]"
        """)

    def slope(t, y, past):
        earlier = past(t - 1 - 0.002 * y.sum()) + past(t - 2 - math.cos(t)) + past(t - 1.5)
        return np.array([0.3, 0.6]) * (1000 - y) * earlier / 3000 - 0.2 * y

    assert_close(hj.simulate(model, times=TIMES, rtol=1e-8)["I"], by_steps(slope, [10, 30], TIMES, 0.5), 1e-8)


@pytest.mark.slow
def test_a_flow_at_the_time_that_a_jump_comes_back_is_the_one_after_it():
    found = [
        hj.simulate(sis_with(tau, history={"I": 0.0}), times=[1, 2, 3], outputs=["in"])
        for tau in (2.0, lambda t, y, p: 2.0)
    ]
    assert found[0]["in"][1] > 4
    assert_close(found[1]["in"], found[0]["in"], 1e-6)


@pytest.mark.slow
def test_the_whole_past_is_kept_without_a_longest():
    model = model_of('[initial]\ny = 1\n[equations]\ny = "cos(20 * t) + 0.1 * lag(y, 0.9 * t + 0.5)"')
    times = np.array([30.0])
    expected = by_steps(lambda t, y, past: math.cos(20 * t) + 0.1 * past(0.1 * t - 0.5), 1, times, 0.5)
    assert_close(hj.simulate(model, times=times, rtol=1e-8)["y"], [expected], 1e-8)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_large_ensemble_meets_rtol_in_members_outside_its_pilot():
    random = np.random.default_rng(0)
    members = {"base": random.uniform(0.5, 2, 600), "a": random.uniform(0, 0.1, 600), "k": random.uniform(0, 4e-3, 600)}
    sol = hj.simulate(sis(), members, TIMES, rtol=1e-7)
    for member in range(5, 600, 100):
        assert_close(sol["I"][member], sis_by_steps(**{name: own[member] for name, own in members.items()}), 1e-7)


DELAYED = [seed for seed in range(160) if draw(seed).shape.delay != "none"]


@pytest.mark.slow
@settings(max_examples=6)
@given(st.sampled_from(DELAYED))
def test_a_constant_delay_written_as_a_varying_one(seed):
    case = draw(seed)
    ordinary, varying = (hj.simulate(model, times=TIMES) for model in (case.model, case.with_varying_delay()))
    for name in case.shape.compartments:
        assert_close(varying[name], ordinary[name], 3e-6)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sis_with(lambda t, y, p: 1 + t, discrete=1), "a delay that varies"),
        (lambda: sis_with(lambda t, y, p: jnp.ones(2)), "one number"),
        (lambda: sis_with(1.0, longest=-1), "cannot be -1"),
        (lambda: hj.simulate(sis(), times=[1], method="euler", dt=0.1), "a delay that varies"),
        (lambda: hj.simulate(sis_with(lambda t, y, p: 1 + t, history={"I": lambda t: abs(t + 1)})), "its `longest`"),
    ],
)
def test_what_cannot_be_solved_is_refused(make, cause):
    with pytest.raises(hj.HivjaxError, match=cause):
        make()


@pytest.mark.slow
def test_a_jump_in_what_is_remembered_comes_back_with_its_derivatives():
    """The signal steps at a time and at a level of y = t, and each step is felt where t - (1 + a t) reaches it."""
    model = model_of("""
        [initial]
        y = 0
        z = 0
        [parameters]
        a = 0.2
        level = 3
        rate = { step = { before = 0, after = 1, at = 2 } }
        [equations]
        y = "1"
        z = "lag(rate + 2 * (y > level), 1 + a * t)"
        """)

    def exact(values):
        return 30 - (values["rate.at"] + 1 + 2 * (values["level"] + 1)) / (1 - values["a"])

    values = {"a": 0.2, "level": 3.0, "rate.at": 2.0}
    found = jax.value_and_grad(lambda values: hj.simulate(model, values, [10.0])["z"][0])(values)
    assert_close(jax.tree.leaves(found), jax.tree.leaves(jax.value_and_grad(exact)(values)), 1e-8)


@pytest.mark.slow
def test_jumps_that_come_back_at_once_or_together_with_a_pulse_keep_their_derivatives():
    """x is 0 before the start, 1 after it and 3 after the pulse, so y(5) = 11 - 3 tau."""
    model = model_of("""
        [initial]
        x = 1
        y = 0
        [history]
        x = "0"
        [parameters]
        tau = 1
        [equations]
        y = "lag(x, tau, 4)"
        [pulses]
        raise = { at = [2], set = { x = "3" } }
        """)
    lengths = np.array([0.0, 1.0, 2.0])
    assert_close(hj.derivatives(model, "final:y", {"tau": lengths}, times=[5], wrt=["tau"])["tau"], [-3, -3, -3], 1e-8)
    rates = hj.simulate(model, {"tau": lengths}, [2, 3], outputs=["y_equation"])["y_equation"]
    assert_close(rates, [[3, 3], [1, 3], [1, 1]], 1e-8)
