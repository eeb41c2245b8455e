"""Optimal control with each kind of model. Most have x' = -u and the burden x, so that u = z / w for a known z."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, model_of

import hivjax as hj

pytestmark = pytest.mark.slow


def draining(rate=lambda t, y, p: p.u, parameters=None, **declared):
    def flows(t, y, p):
        return {"exit": hj.Flow("x", None, rate(t, y, p))}

    return hj.Model(flows, initial={"x": 100.0}, parameters={"u": 0.0} | (parameters or {}), **declared)


def solved(model, **options):
    return hj.optimal_control(model, "u", (0, 5), model.start + 4, **{"cost": 2, "burden": "x", "knots": 5} | options)


def test_entries_of_strata_as_controls_burdens_and_limits():
    model = model_of("""
        [strata]
        risk = ["high", "medium", "low"]
        [initial]
        "x[risk]" = 100
        [parameters]
        "u[risk]" = [0, 0.25, 0]
        [flows]
        exit = { from = "x[r]", rate = "u[r]" }
    """)
    options = {"cost": 2, "burden": {"x[high]": 1, "x[medium]": 1, "x[low]": 0.5}, "knots": 5}
    best = hj.optimal_control(model, ["u[low]", "u[high]"], (0, 5), 4, limits={"exit[high]": 1}, **options)
    left = 4 - best.t
    assert_close(best.values["u[high]"], np.minimum(left / 2, 1), 1e-4)
    assert_close(best.values["u[low]"], left / 4, 1e-4)
    assert_close(best.adjoints["x"], np.outer(left, [1, 1, 0.5]), 1e-6)
    assert best.pontryagin.gap < 1e-6
    assert_close(hj.simulate(best.model, times=[4])["x"][0], [97, 99, 98], 1e-5)
    assert len(hj.plot.control(best, outputs="x").figure.axes) == 5
    with pytest.raises(hj.HivjaxError, match="several entries"):
        hj.optimal_control(model, "u", (0, 5), 4, limits={"x": 1}, **options)
    with pytest.raises(hj.HivjaxError, match="same entry"):
        hj.optimal_control(model, ["u", "u[low]"], (0, 5), 4, **options)
    with pytest.raises(hj.HivjaxError, match="no infections to count"):
        best.strategies()


def test_a_limit_holds_in_every_member_and_a_strategy_may_be_infeasible():
    model = draining(lambda t, y, p: p.k * p.u + p.v - 1, {"k": 1.0, "v": 0.0})
    bounds = {"u": (0, 5), "v": (0, 0.5)}
    options = {"burden": {"x": 0}, "limits": {"x": 102}, "params": {"k": [0.25, 1]}, "knots": 3}
    best = hj.optimal_control(model, ["u", "v"], bounds, 8, cost=2, **options)
    assert_close(best.to_pandas(), [[1, 0.5]] * 3, 1e-3)
    assert_close(best.adjoints["x"], [[16] * 3, [0] * 3], 1e-3)
    table = best.strategies(count="exit")
    assert table["status"].tolist()[:3:2] == ["infeasible", "infeasible"]
    assert table.loc["u", "cost"] == pytest.approx(8 * 3**2, rel=1e-3)
    assert np.isnan(table.loc["v", "total"])


def test_a_coefficient_in_calendar_time_and_a_control_that_was_one():
    parameters = {"k": hj.Step(0, 1, at=2021), "u": hj.Ramp(0, 1, 2022, 1)}
    best = solved(draining(lambda t, y, p: p.k * p.u, parameters, start=2020), burden={}, terminal="x", knots=41)
    assert_close(best.values[20:], np.full(21, 0.5), 1e-3)
    assert_close(best.adjoints["x"], np.ones(41), 1e-9)
    assert "u as in the model" in repr(best)


def test_a_distributed_delay():
    model = hj.Model(
        lambda t, y, p, past: {"exit": hj.Flow("x", None, past.u)},
        initial={"x": 100.0},
        parameters={"u": 0.0},
        delays={"u": hj.spread(lambda t, y, p: p.u, hj.Uniform(0, 1))},
    )
    best = solved(model, knots=17)
    left = 4 - best.t
    assert_close(best.values, np.where(left > 1, left - 0.5, left**2 / 2) / 2, 3e-3)
    assert best.pontryagin.residual["u"] < 2e-4


def test_a_map():
    best = solved(draining(discrete=0.5), knots=41)
    assert_close(best.t, np.arange(8) / 2, 0)
    assert_close(best.values, (3.5 - best.t) / 2, 1e-4)
    with pytest.raises(hj.HivjaxError, match="discrete time"):
        best.adjoints  # noqa: B018


def test_a_pulse():
    best = solved(draining(pulses={"gift": hj.Pulse(lambda t, y, p: {"x": y.x + 10}, at=[1.5])}))
    assert_close(best.values, (4 - best.t) / 2, 1e-4)
    assert best.baseline == pytest.approx(425)
    with pytest.raises(hj.HivjaxError, match="pulses or events"):
        best.adjoints  # noqa: B018


@pytest.mark.parametrize("kind", ["event", "switch"])
def test_a_threshold_that_the_control_brings_forward(kind):
    # The burden is 1 until x has fallen by 2, so the total is 2 / u + 2 u for a constant u up to then.
    def flows(t, y, p):
        return {"exit": hj.Flow("x", None, p.u)}

    pulses = {"off": hj.Pulse(lambda t, y, p: {"on": 0.0}, when=lambda t, y, p: 98 - y.x)} if kind == "event" else {}
    model = hj.Model(flows, initial={"x": 100.0, "on": 1.0}, parameters={"u": 0.0}, pulses=pulses)

    def burden(t, y):
        return y.on if kind == "event" else jnp.where(y.x > 98, 1.0, 0.0)

    def cost(t, y, p):
        return burden(t, y) * p.u**2

    best = hj.optimal_control(model, "u", (0.6, 2), 4, cost=cost, burden=burden, knots=3)
    assert best.total == pytest.approx(4, rel=1e-6)
    with pytest.raises(hj.HivjaxError, match=kind):
        best.adjoints  # noqa: B018


def test_age_structure():
    model = hj.Model(
        lambda t, y, p: {"entry": hj.Flow(None, "x", 5 - p.u), "exit": hj.Flow("x", None, y.x.rate(0.5))},
        initial={"x": hj.AgeStructured(0.0, 10)},
        parameters={"u": 0.0},
    )
    best = solved(model, knots=17)
    assert_close(best.values, 1 - np.exp((best.t - 4) / 2), 2e-3)
    with pytest.raises(hj.HivjaxError, match="age structure"):
        best.adjoints  # noqa: B018


def test_a_stiff_model():
    model = hj.Model(
        lambda t, y, p: {"exit": hj.Flow("x", None, p.u), "follow": hj.Flow(None, "V", 1e5 * (y.x - y.V))},
        initial={"x": 100.0, "V": 100.0},
        parameters={"u": 0.0},
    )
    best = solved(model, burden="V")
    assert_close(best.values, (4 - best.t) / 2, 1e-3)


def test_a_parameter_that_is_also_read_as_a_constant_is_refused():
    with pytest.raises(hj.HivjaxError, match="reads it as a constant"):
        solved(draining(switches=["u"]))


def test_an_optimum_beyond_which_the_run_fails_is_not_passed_off_as_one():
    # It would pay to drain more than there is, which turns x negative.
    with warnings.catch_warnings(), pytest.raises((hj.HivjaxError, hj.HivjaxWarning), match="run fails"):
        warnings.simplefilter("error", hj.HivjaxWarning)
        solved(draining(), params={"x.initial": 2})
