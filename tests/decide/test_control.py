"""Several controls, limits, strategies and adjoints, against other routes and closed forms."""

import math
import pickle
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import minimize
from support import assert_close, model_of

import hivjax as hj

THREE = """
infected = ["U", "T"]
[initial]
S = 900
P = 0
U = 80
T = 20
[parameters]
u1 = { value = 0, min = 0, max = 1 }
u2 = 0
u3 = 0
[define]
force = "0.4 * (1 - u1) * (U + 0.1 * T) / (S + P + U + T)"
[flows]
infection = { from = "S", to = "U", rate = "force * S", new_infection = true }
breakthrough = { from = "P", to = "U", rate = "0.1 * force * P", new_infection = true }
uptake = { from = "S", to = "P", rate = "u2 * S" }
stopping = { from = "P", to = "S", rate = "0.3 * P" }
treatment = { from = "U", to = "T", rate = "u3 * U" }
failure = { from = "T", to = "U", rate = "0.1 * T" }
[equations]
S = "20 - 0.02 * S"
P = "-0.02 * P"
U = "-0.12 * U"
T = "-0.03 * T"
"""
BOUNDS = {"u1": (0, 0.6), "u2": (0, 0.5), "u3": (0, 1)}
OBJECTIVE = {"cost": {"u1": 300, "u2": 200, "u3": 150}, "burden": {"U": 1, "T": 0.2}, "terminal": {"U": 1}}
# The total, the cost and the controls at t = 5, by a forward-backward sweep on 2000 steps and by SLSQP on 81 knots.
KNOWN = {
    "none": (2972.96, 0, []),
    "u1": (1622.48, 442.88, [0.600]),
    "u2": (1664.69, 180.09, [0.500]),
    "u3": (980.938, 275.07, [0.556]),
    "u1 + u2": (1342.82, 333.55, [0.327, 0.349]),
    "u1 + u3": (887.497, 286.12, [0.200, 0.479]),
    "u2 + u3": (829.470, 241.79, [0.215, 0.430]),
    "u1 + u2 + u3": (789.744, 243.57, [0.111, 0.197, 0.406]),
}


@cache
def three():
    return model_of(THREE)


def solved(**changes):
    arguments = {"name": list(BOUNDS), "bounds": BOUNDS, "until": 10, **OBJECTIVE}
    return hj.optimal_control(three(), **arguments | changes)


@cache
def best_of_three():
    return solved()


def at_five(best):
    return [np.interp(5, best.t, values) for values in best.values.values()]


def by_scipy(best):
    """S, P, U, T and the infections so far, at 2001 times."""

    def slope(t, y):
        S, P, U, T, _ = y
        u1, u2, u3 = (np.interp(t, best.t, best.values.get(name, 0 * best.t)) for name in BOUNDS)
        force = 0.4 * (1 - u1) * (U + 0.1 * T) / (S + P + U + T)
        infections = force * (S + 0.1 * P)
        return [
            20 - force * S - u2 * S + 0.3 * P - 0.02 * S,
            u2 * S - 0.1 * force * P - 0.32 * P,
            infections - (u3 + 0.12) * U + 0.1 * T,
            u3 * U - 0.13 * T,
            infections,
        ]

    return solve_ivp(slope, (0, 10), [900, 0, 80, 20, 0], t_eval=np.linspace(0, 10, 2001), rtol=1e-9, atol=1e-9).y


def test_three_controls():
    best = best_of_three()
    assert best.converged
    assert best.total == pytest.approx(789.744, rel=2e-6)
    assert best.total == pytest.approx(best.burden + best.cost + best.terminal)
    assert best.terminal == pytest.approx(by_scipy(best)[2, -1], rel=1e-6)
    assert best.uncontrolled == pytest.approx(2972.96, rel=2e-6) == best.baseline
    assert "against 2972.96 without control (u1 = 0, u2 = 0, u3 = 0)" in repr(best)
    assert list(best.to_pandas()) == list(BOUNDS)


def test_every_strategy():
    best = best_of_three()
    table = best.strategies()
    assert list(table.index) == list(KNOWN)
    for name, (total, cost, levels) in KNOWN.items():
        assert table.loc[name, "total"] == pytest.approx(total, rel=2e-5)
        assert table.loc[name, "cost"] == pytest.approx(cost, rel=5e-4)
        if levels:
            own = best.strategy(name.split(" + "))
            assert at_five(own) == pytest.approx(levels, abs=1e-3)
            assert table.loc[name, "infections"] == pytest.approx(by_scipy(own)[4, -1], rel=1e-6)
    scheduled = {name: hj.Table(best.t, values) for name, values in best.values.items()}
    compared = hj.compare(three(), {"all": scheduled}, between=(0, 10), count={"all": table.attrs["infections"]})
    assert table["averted"].iloc[-1] == pytest.approx(compared["averted"].iloc[0], rel=1e-6)
    efficient = table[~table["dominated"]]
    assert list(efficient.index) == ["none", "u2", "u1 + u2 + u3"]
    np.testing.assert_allclose(efficient["icer"][1:], np.diff(efficient["cost"]) / np.diff(efficient["averted"]))
    assert table.loc[["u3", "u2 + u3"], "status"].tolist() == ["dominated", "extendedly dominated"]
    assert table.loc["u2", "unused"] == "u1 = 0, u3 = 0"


def test_what_an_unused_control_is_held_at_is_declared_or_stated():
    own = solved(params={"u3": 0.2})
    assert "(u1 = 0, u2 = 0, u3 = 0.2), and 2972.96 at the lower bounds" in repr(own)
    assert own.strategies().loc["none", "cost"] == pytest.approx(150 / 2 * 0.2**2 * 10)
    assert solved(unused={"u1": 0, "u2": 0, "u3": 0.2}).uncontrolled == pytest.approx(own.uncontrolled)
    declared = solved(params={"u3": 0.2}, unused=0)
    assert declared.strategies()["total"].tolist() == pytest.approx([own[0] for own in KNOWN.values()], rel=2e-5)


def test_the_figure():
    best = best_of_three()
    assert [line.get_label() for line in hj.plot.control(best).lines] == ["$u_{1}$", "$u_{2}$", "$u_{3}$"]
    panels = hj.plot.control(best, outputs=["U", "infection"], units={"U": "persons"}).figure.axes
    assert [ax.get_ylabel() for ax in panels[3:]] == ["$U$ (persons)", r"$\mathrm{infection}$ (per year)"]
    controlled, uncontrolled = panels[3].lines
    assert_close(controlled.get_ydata(), by_scipy(best)[2, ::5], 1e-5)
    assert uncontrolled.get_ydata()[-1] > 10 * controlled.get_ydata()[-1]
    with pytest.raises(hj.HivjaxError, match="4 panels"):
        hj.plot.control(best, panels[0], outputs="U")


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"name": []}, "is empty"),
        ({"name": ["u1", "u1"]}, "twice"),
        ({"name": ["u1", "u2"]}, r"Unknown control \(in `bounds`\) 'u3'"),
        ({"name": "U.initial"}, "before the run"),
        ({"bounds": {"u1": (0, 1)}}, "lacks the control 'u2'"),
        ({"bounds": (0, 2)}, "outside its range"),
        ({"bounds": (1, 0)}, r"\(low, high\)"),
        ({"cost": -1}, "negative"),
        ({"cost": [1, 2, 3]}, "one number"),
        ({"burden": {"V": 1}}, "Unknown"),
        ({"burden": {"U": math.nan}}, "weight of 'U'"),
        ({"burden": "cumulative_infection"}, "integral already"),
        ({"terminal": "treatment"}, "reads a control"),
        ({"limits": ["T"]}, "must be a dict"),
        ({"unused": {"u1": 0}}, "lacks the control 'u2'"),
        ({"starts": 0}, "starts"),
        ({"until": 0}, "after the model's start"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(hj.HivjaxError, match=message):
        solved(**changes)


@pytest.mark.slow
def test_three_controls_with_a_limit():
    best = solved(limits={"T": 70})
    assert best.converged
    assert best.total == pytest.approx(820.25, rel=2e-5)
    assert at_five(best) == pytest.approx([0.166, 0.246, 0.273], abs=1e-3)
    assert by_scipy(best)[3].max() == pytest.approx(70, rel=1e-5)
    assert best.pontryagin.gap < 1e-4


def quadratic(t, y):
    return y.x**2


LINEAR = hj.Model(
    lambda t, y, p: {"change": hj.Flow(None, "x", p.a * y.x + p.c - p.u)},
    initial={"x": 1.0},
    parameters={"a": 0.3, "c": 0.0, "u": 0.0},
    signed=True,
)


def test_the_adjoint_of_a_linear_quadratic_problem():
    # H = x^2 + u^2 + z (0.3 x - u) is least at u = z / 2, and z = 2 x at the end.
    best = hj.optimal_control(LINEAR, "u", (-5, 5), 2, cost=2, burden=quadratic, terminal=quadratic)
    system = np.array([[0.3, -0.5], [-2, -0.3]])
    from_x, from_z = np.array([-2, 1]) @ expm(2 * system)
    x, z = np.array([expm(t * system) @ [1, -from_x / from_z] for t in best.t]).T
    assert best.total == pytest.approx(z[0] / 2, rel=1e-7)
    assert_close(best.adjoints["x"], z, 1e-5)
    assert_close(best.values, z / 2, 5e-4)
    assert best.pontryagin.gap < 1e-7
    assert best.pontryagin.residual["u"] < 1e-4


def test_a_large_burden_that_no_control_touches_does_not_blur_the_schedule():
    params = {"a": 0, "x.initial": 1e7}
    best = hj.optimal_control(LINEAR, "u", (0, 5), 2, cost=2, burden="x", params=params, knots=5)
    assert_close(best.values, (2 - best.t) / 2, 1e-3)


def filling(limit, **options):
    """x' = 1 - u from 0, with only the cost u^2 to pay."""
    params = {"a": 0, "c": 1, "x.initial": 0}
    return hj.optimal_control(LINEAR, "u", (0, 0.8), 2, cost=2, burden={"x": 0}, limits=limit, params=params, **options)


def test_a_limit_its_multiplier_and_one_that_cannot_be_met():
    best = filling({"x": 1}, knots=5)
    assert best.converged
    assert "without control (u = 0), which passes a limit" in repr(best)
    assert best.peaks["x"] == pytest.approx(1, rel=1e-5)
    assert_close(best.values, np.full(5, 0.5), 1e-4)
    assert_close(best.adjoints["x"], np.ones(5), 1e-4)
    with pytest.raises(hj.HivjaxError, match="infeasible.*'x' reaches 0.4 at time 2, against its limit of 0.3"):
        filling({"x": 0.3}, knots=5)
    with pytest.raises(hj.HivjaxError, match="infeasible: it is 0 at the start"):
        filling({"x": -1}, knots=5)


def two_controls(names):
    def flows(t, y, p):
        return {
            "infection": hj.Flow("S", "I", p.speed * p.beta * (1 - p[names[0]]) * y.S * y.I, new_infection=True),
            "cure": hj.Flow("I", "S", p.speed * (0.1 + p[names[1]]) * y.I),
        }

    parameters = dict.fromkeys(sorted([*names, "beta", "speed"]), 0.0)
    return hj.Model(flows, initial={"S": 0.9, "I": 0.1}, parameters=parameters, infected=["I"])


USUAL = two_controls(["a", "b"])
RENAMED = two_controls(["zeta", "T"])


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.floats(1e-3, 1e5))
def test_names_order_and_the_units_of_the_total_change_nothing(seed, unit):
    beta, first, second, last = np.random.default_rng(seed).uniform(0.2, 0.8, 4)
    shared = {"params": {"beta": beta, "speed": 1}, "knots": 11}
    usual = hj.optimal_control(
        USUAL, ["a", "b"], {"a": (0, 0.9), "b": (0, 0.4)}, 4, cost={"a": first, "b": second},
        burden={"I": 1}, terminal={"I": last}, **shared,
    )  # fmt: skip
    other = hj.optimal_control(
        RENAMED, ["T", "zeta"], {"zeta": (0, 0.9), "T": (0, 0.4)}, 4, cost={"zeta": first * unit, "T": second * unit},
        burden={"I": unit}, terminal={"I": last * unit}, **shared,
    )  # fmt: skip
    assert other.total == pytest.approx(usual.total * unit, rel=1e-8)
    assert_close([other.values["zeta"], other.values["T"]], [usual.values["a"], usual.values["b"]], 1e-4)


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_the_unit_of_time_changes_nothing(seed):
    beta, weight, last = np.random.default_rng(seed).uniform(0.2, 0.8, 3)

    def at(speed):
        objective = {"cost": weight * speed, "burden": {"I": speed}, "terminal": {"I": last}}
        params = {"beta": beta, "speed": speed}
        return hj.optimal_control(USUAL, ["a", "b"], (0, 0.5), 4 / speed, **objective, params=params, knots=11)

    usual, other = at(1.0), at(1 / 365.25)
    assert other.total == pytest.approx(usual.total, rel=1e-8)
    assert_close(other.to_pandas(), usual.to_pandas(), 1e-4)


@pytest.mark.slow
def test_the_adjoint_with_a_delay():
    # For x' = c x(t - 1) - u and the burden x, the method of steps gives z in the time s that is left.
    model = hj.Model(
        lambda t, y, p, past: {"change": hj.Flow(None, "x", 0.5 * past.x - p.u)},
        initial={"x": 5.0},
        parameters={"u": 0.0},
        delays={"x": hj.lag("x", 1.0)},
    )
    best = hj.optimal_control(model, "u", (0, 2), 3, cost=4, burden="x", knots=13)
    z = sum(0.5**k * np.maximum(3 - best.t - k, 0) ** (k + 1) / math.factorial(k + 1) for k in range(3))
    assert_close(best.adjoints["x"], z, 1e-5)
    assert_close(best.values, z / 4, 2e-3)
    assert best.pontryagin.gap < 1e-6


@pytest.mark.slow
def test_a_delayed_epidemic_with_a_delayed_control_against_heuns_method():
    # Prevention acts on contacts, which become cases 0.5 later. Before the start it has the model's own value.
    model = hj.Model(
        lambda t, y, p, past: {"onset": hj.Flow("S", "I", past.contact), "cure": hj.Flow("I", "S", p.v * y.I)},
        initial={"S": 0.9, "I": 0.1},
        parameters={"u": 0.2, "v": 0.0},
        delays={"contact": hj.lag(lambda t, y, p: (1 - p.u) * y.S * y.I, 0.5)},
    )
    knots = np.linspace(0, 4, 9)
    t, h = np.linspace(0, 4, 801, retstep=True)
    lag = 100
    hats = np.array([np.interp(t, knots, hat) for hat in np.eye(9)])

    def totals(levels):
        u, v = np.moveaxis(levels.reshape(-1, 2, 9) @ hats, 0, -1)
        I = np.full_like(u, 0.1)
        for n in range(800):
            onset = [0.8 * 0.09 if n < lag else (1 - u[k]) * (1 - I[k]) * I[k] for k in (n - lag, n + 1 - lag)]
            slope = onset[0] - v[n] * I[n]
            I[n + 1] = I[n] + h / 2 * (slope + onset[1] - v[n + 1] * (I[n] + h * slope))
        return np.trapezoid(I + 0.25 * u**2 + 0.5 * v**2, dx=h, axis=0) + I[-1]

    def by_complex_steps(levels):
        found = totals(levels + 1e-30j * np.eye(18))
        return found[0].real, 1e30 * found.imag

    right = minimize(by_complex_steps, np.full(18, 0.3), jac=True, bounds=[(0, 0.9)] * 18, tol=1e-11)
    options = {"cost": {"u": 0.5, "v": 1}, "burden": "I", "terminal": "I", "knots": 9}
    best = hj.optimal_control(model, ["u", "v"], (0, 0.9), 4, **options)
    assert best.total == pytest.approx(right.fun, rel=1e-5)
    assert_close(np.concatenate(list(best.values.values())), right.x, 1e-3)
    assert hj.simulate(best.model, times=[4])["I"][0] == pytest.approx(best.terminal, rel=1e-5)
    assert best.pontryagin.gap < 2e-3


@pytest.mark.slow
def test_a_second_local_optimum_is_reported():
    def wells(t, y):
        return (y.x**2 - 1) ** 2 + 0.1 * y.x

    with pytest.warns(hj.HivjaxWarning, match="several local optima"):
        best = hj.optimal_control(
            LINEAR, "u", (-1, 1), 1, cost=0.1, burden={}, terminal=wells, params={"a": 0, "x.initial": 0}, knots=3
        )
    assert best.values.min() > 0.9


@pytest.mark.slow
def test_a_strategy_that_beats_a_larger_one_is_reported():
    def flows(t, y, p):
        return {"change": hj.Flow(None, "x", p.a + p.b)}

    def wells(t, y):
        return (y.x - 1.6) ** 2 * ((y.x - 0.4) ** 2 - 0.01) + 0.01 * y.x

    model = hj.Model(flows, initial={"x": 0.0}, parameters={"a": 0.0, "b": 0.0})
    bounds = {"a": (0, 2.9), "b": (0, 0.5)}
    best = hj.optimal_control(model, ["a", "b"], bounds, 1, cost=0, burden={}, terminal=wells, knots=2, starts=1)
    with pytest.warns(hj.HivjaxWarning, match="only a local one, since b alone does better"):
        best.strategies(count="change")


@pytest.mark.slow
def test_a_pickled_result_goes_on_but_one_whose_burden_has_changed_does_not():
    weight = [1.0]
    options = {"cost": 1, "params": {"beta": 0.5, "speed": 1}, "knots": 11}
    best = hj.optimal_control(USUAL, ["a", "b"], (0, 0.5), 4, burden=lambda t, y: weight[0] * jnp.sum(y.I), **options)
    assert pickle.loads(pickle.dumps(best)).strategies()["total"].iloc[-1] == best.total
    weight[0] = 2.0
    with pytest.raises(hj.HivjaxError, match="has changed"):
        best.strategies()


def test_an_empty_burden_leaves_the_terminal_cost_alone():
    assert solved(burden=[]).burden == 0


def test_a_cost_in_plain_numpy_is_told_what_to_use():
    with pytest.raises(hj.HivjaxError, match="jax.numpy"):
        solved(cost=lambda t, y, p: np.exp(-0.03 * t) * p.u1**2)
