"""Problems with closed-form answers, each standing for a fault that delay and pulse solvers are prone to."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SIR, assert_close, compilations, floats, model_of

import hivjax as hj

DECAY = model_of("""
signed = true
[initial]
y = 1
[parameters]
tau = { value = 1, min = 0, max = 20 }
k = 1
[equations]
y = "-k * lag(y, tau)"
""")
MODES = [jax.jacfwd, jax.grad]


def series(t, tau):
    t = Fraction(t)
    tau = Fraction(tau)
    return float(sum((-1) ** n * (t - (n - 1) * tau) ** n / math.factorial(n) for n in range(int(t / tau) + 2)))


def test_constant_history():
    assert hj.simulate(DECAY, times=[10], rtol=1e-8)["y"][0] == pytest.approx(10493 / 518400, rel=1e-6)


@pytest.mark.parametrize("transform", [jax.jacfwd, lambda f: jax.jit(jax.grad(f))])
def test_derivative_with_respect_to_the_delay(transform):
    slope = transform(lambda tau: hj.simulate(DECAY, {"tau": tau}, times=[10], dt=0.05)["y"][0])(1.0)
    assert slope == pytest.approx(17671 / 40320, rel=1e-5)


@pytest.mark.parametrize("accuracy", [{"dt": 0.1}, {"rtol": 1e-8}])
def test_delays_shorter_than_a_step_and_zero_in_one_batch(accuracy):
    taus = [0.001, 0.01, 0.05, 0.1, 0.15, 0.0]
    expected = [series(1, Fraction(str(tau))) if tau else math.exp(-1) for tau in taus]
    assert expected[1] == pytest.approx(0.3641820666779136)
    np.testing.assert_allclose(hj.simulate(DECAY, {"tau": taus}, times=[1], **accuracy)["y"][:, 0], expected, rtol=1e-6)


@pytest.mark.parametrize("mode", MODES)
def test_history_that_jumps_at_the_start(mode):
    def y(tau):
        return hj.simulate(DECAY, {"tau": tau}, times=[1.5, 10], history={"y": 0}, dt=0.05)["y"]

    assert y(1.0)[1] == pytest.approx(19223 / 362880, rel=1e-6)
    assert mode(lambda tau: y(tau)[0])(1.0) == pytest.approx(1, rel=1e-5)


TWO_DELAYS = hj.Model(
    lambda t, y, p, past: {"loss": hj.Flow("y", None, past.a + p.w * past.b)},
    initial={"y": 1},
    history={"y": 0},
    parameters={"a": 1 / 3, "b": 1 / 5, "w": 1.0},
    delays={"a": hj.lag("y", "a"), "b": hj.lag("y", "b")},
    signed=True,
)


def test_two_delays():
    assert hj.simulate(TWO_DELAYS, times=[1], rtol=1e-8)["y"][0] == pytest.approx(-8407 / 243000, rel=1e-6)


def test_equal_delays_each_get_their_own_derivative():
    # Before the second echo, y = 1 - (t - a) - w (t - b).
    slopes = jax.grad(lambda p: hj.simulate(TWO_DELAYS, p, times=[1.5], dt=0.25)["y"][0])(
        {"a": 1.0, "b": 1.0, "w": 3.0}
    )
    assert (slopes["a"], slopes["b"]) == pytest.approx((1, 3), rel=1e-6)


def test_history_that_is_a_function():
    model = DECAY.replace({"tau": math.pi / 2}, initial={"y": 0}, history={"y": jnp.sin})
    times = np.array([3.0, 10.0])
    assert_close(hj.simulate(model, times=times, rtol=1e-8)["y"], np.sin(times), 1e-6)
    coarse, fine = (np.abs(hj.simulate(model, times=times, dt=dt)["y"] - np.sin(times)).max() for dt in (0.1, 0.05))
    assert coarse / fine >= 14


@pytest.mark.parametrize("times", [[24], [12, 24], [24, 0.3, 22, 24], np.linspace(24, 0, 37)])
def test_a_pulse_echoes_through_a_delay_whatever_the_output_times(times):
    model = model_of("""
[initial]
a = 10
b = 0
[history]
a = 0
[equations]
a = "-1.5 * a"
b = "1.5 * lag(a, 10) - b / 30"
[pulses]
dose = { at = [12], set = { a = "a + 20" } }
""")
    b = hj.simulate(model, times=times, rtol=1e-8)["b"]
    assert b[list(times).index(24)] == pytest.approx(24.530409387023603, rel=1e-6)


def test_no_pulse_is_lost_or_doubled():
    model = model_of("""
[initial]
n = 0
x = 1
[equations]
x = "0.1 * (1 - lag(x, 0.3))"
[pulses]
count = { every = 0.123, set = { n = "n + 1" } }
""")
    assert hj.simulate(model, times=[122.99, 123, 123.05], dt=0.1)["n"].tolist() == [999, 1000, 1000]


PULSED = model_of("""
[initial]
y = 1
[parameters]
k = 0.3
p = { value = 0.4, min = 0, max = 1 }
T = { value = 1, min = 0.5 }
[flows]
loss = { from = "y", rate = "k * y" }
[pulses]
cull = { every = "T", set = { y = "(1 - p) * y + 1" } }
""")


def pulsed_exactly(params, t, pulses):
    y = 1.0
    for _ in range(pulses):
        y = (1 - params["p"]) * y * jnp.exp(-params["k"] * params["T"]) + 1
    return y * jnp.exp(-params["k"] * (t - pulses * params["T"]))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("period", "t"), [(1.0, 2.0), (0.777, 2 * 0.777 + 1e-7)])
def test_an_output_on_a_pulse_or_just_after_is_from_after_the_jump(mode, period, t):
    params = {"k": 0.3, "p": 0.4, "T": period}
    assert hj.simulate(PULSED, params, times=[t], dt=0.1)["y"][0] == pytest.approx(
        float(pulsed_exactly(params, t, 2)), rel=1e-6
    )
    slopes = mode(lambda p: hj.simulate(PULSED, p, times=[t], dt=0.1)["y"][0])(params)
    assert floats(slopes) == pytest.approx(floats(jax.grad(pulsed_exactly)(params, t, 2)), rel=1e-5)


def test_awkward_spans():
    params = {"k": 0.3, "p": 0.4, "T": 1.0}
    expected = [pulsed_exactly(params, t, int(t)) for t in (0.95, 3.0)]
    np.testing.assert_allclose(hj.simulate(PULSED, times=[0.95, 3], dt=0.37)["y"], expected, rtol=1e-6)
    assert hj.simulate(PULSED, times=[0])["y"].tolist() == [1]
    assert hj.simulate(DECAY, times=[0])["y"].tolist() == [1]


def test_a_run_can_be_continued_from_a_pulse():
    whole = hj.simulate(PULSED, times=[2, 3.5], dt=0.1)["y"]
    assert hj.simulate(PULSED, times=[3.5], t0=2, initial={"y": whole[0]}, dt=0.1)["y"][0] == pytest.approx(whole[1])


def test_days_and_years_give_the_same_answer():
    years = hj.simulate(DECAY, {"tau": 0.7}, times=[5], rtol=1e-8)["y"]
    days = hj.simulate(DECAY.replace({"tau": hj.Parameter(0.7 * 365, 0)}), {"k": 1 / 365}, times=[5 * 365], rtol=1e-8)[
        "y"
    ]
    np.testing.assert_allclose([years[0], days[0]], series(5, Fraction(7, 10)), rtol=1e-6)


FRAGILE = model_of("""
[initial]
y = 1
[parameters]
growth = 0.1
drain = 0
k = 1
[equations]
y = "k * growth * y^2 - drain"
""")


@pytest.mark.parametrize("accuracy", [{"dt": 0.01}, {}])
@pytest.mark.parametrize(("name", "value", "status"), [("growth", 2.0, "overflow"), ("drain", 2.0, "negative")])
def test_one_bad_member_is_flagged_with_the_time_and_spoils_no_other(accuracy, name, value, status):
    params = {"growth": np.linspace(0, 0.1, 1000), "drain": np.zeros(1000)}
    exact = 1 / (1 - params["growth"])
    params[name][17] = value
    with pytest.warns(hj.HivjaxWarning, match=r"1 of 1000 members \(first: 17\)"):
        sol = hj.simulate(FRAGILE, params, times=[1], **accuracy)
    assert np.flatnonzero(~sol.ok).tolist() == [17]
    assert sol.status[17] == status
    assert sol.failed_at[17] == pytest.approx(0.5, abs=0.04)
    np.testing.assert_allclose(sol["y"][sol.ok, 0], exact[sol.ok], rtol=1e-6)


def test_an_overflow_spoils_no_gradient_even_of_a_shared_parameter():
    growth = np.linspace(0, 0.1, 1000)
    growth[17] = 2.0
    others = np.arange(1000) != 17

    def total(k, growth):
        return hj.simulate(FRAGILE, {"k": k, "growth": growth}, times=[1], dt=0.05)["y"][others].sum()

    by_k, by_growth = jax.jit(jax.grad(total, (0, 1)))(1.0, growth)
    np.testing.assert_allclose(by_growth[others], 1 / (1 - growth[others]) ** 2, rtol=1e-6)
    assert by_k == pytest.approx(np.sum(growth[others] / (1 - growth[others]) ** 2), rel=1e-6)


def test_a_delay_out_of_range_is_refused_or_flagged_never_clamped():
    for tau in (-0.1, 21):
        with pytest.raises(hj.HivjaxError, match="'tau'"):
            hj.simulate(DECAY, {"tau": tau}, times=[1])
    sol = jax.jit(lambda tau: hj.simulate(DECAY, {"tau": tau}, times=[1], dt=0.1))(np.array([-0.1, 21, 1]))
    assert sol.status.tolist() == ["invalid", "invalid", "ok"]
    assert np.isnan(sol["y"][:2]).all()


def test_new_values_need_no_new_compilation():
    rng = np.random.default_rng(0)
    hj.simulate(PULSED, times=[7], dt=0.1)
    with compilations() as seen:
        for k, p in rng.uniform(0, 1, (20, 2)):
            hj.simulate(PULSED, {"k": k, "p": p}, times=[7], dt=0.1)
    assert not seen
    with compilations() as seen:
        for tau in np.linspace(5, 20, 20):
            hj.simulate(DECAY, {"tau": tau, "k": 0.01}, times=np.arange(100.0), dt=0.02)
    assert 1 <= len(seen) <= 3


def test_a_coarse_step_is_reported():
    with pytest.warns(hj.HivjaxWarning, match="too coarse.*smaller dt"):
        assert not hj.simulate(model_of(SIR), {"beta": 2}, times=[20], dt=2).ok


def test_a_stiff_problem_is_reported_by_the_explicit_stepper():
    with pytest.warns(hj.HivjaxWarning, match="stiff"):
        assert not hj.simulate(model_of(SIR), {"gamma": 1e7}, times=[20], method="explicit").ok


def test_a_moderately_stiff_problem_is_solved():
    sol = hj.simulate(PULSED, {"k": 500}, times=[20.001])
    assert sol["y"][0] == pytest.approx(math.exp(-0.5), rel=1e-6)


def test_the_derivative_of_a_solution_at_rest_is_right():
    model = model_of('[initial]\ny = "1"\n[parameters]\nlevel = 1\n[equations]\ny = "40 * (level - y)"')
    assert jax.grad(lambda level: hj.simulate(model, {"level": level}, times=[30])["y"][0])(1.0) == pytest.approx(1)


@pytest.mark.optimised
def test_a_model_small_enough_for_xla_to_make_its_loop_one_function():
    burst = model_of('[initial]\nx = 1\n[equations]\nx = "exp(-(t - 37.3)^2)"')
    assert hj.simulate(burst, times=[100])["x"][0] == pytest.approx(1 + math.sqrt(math.pi), rel=1e-6)


@pytest.mark.slow
def test_a_large_traced_batch_with_and_without_delays_shorter_than_a_step():
    """y' = -y(t - tau), from a history of 1, is a sum of powers with one more for each delay that has passed."""
    model = hj.Model(
        lambda t, y, p, past: {"loss": hj.Flow("y", None, past.y)},
        initial={"y": 1.0},
        parameters={"tau": hj.Parameter(0.2, 0, 1)},
        delays={"y": hj.lag("y", "tau")},
    )

    def exact(tau):
        return sum((-jnp.maximum(1 - (k - 1) * tau, 0)) ** k / float(math.factorial(k)) for k in range(1, 20)) + 1

    def value_and_slope(function):
        return jax.jit(lambda tau: jax.jvp(function, (tau,), (jnp.ones_like(tau),)))

    solved = value_and_slope(lambda tau: hj.simulate(model, {"tau": tau}, [1.0], dt=0.05)["y"][:, 0])
    for shortest in (0.1, 0.01):
        taus = np.linspace(shortest, 0.3, 1024)
        np.testing.assert_allclose(solved(taus), value_and_slope(exact)(taus), rtol=1e-5)


def test_a_delay_that_remembers_no_compartment():
    model = hj.Model(
        lambda t, y, p, past: {"exit": hj.Flow("x", None, past.rate)},
        initial={"x": 100.0},
        delays={"rate": hj.lag(lambda t, y, p: t, 1.0)},
    )
    assert hj.simulate(model, times=[4])["x"][0] == pytest.approx(96)
