"""What follows from a model's flows: the disease-free state, R0 and its limits, faces, and the second routes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from support import model_of

import hivjax as hj
from hivjax import Flow


def test_groups_that_share_a_last_stage_keep_their_own_people():
    def flows(t, y, p):
        force = y.I1 + y.I2
        return {
            "infection1": Flow("S1", "I1", 3e-3 * force * y.S1, new_infection=True),
            "infection2": Flow("S2", "I2", 1e-3 * force * y.S2, new_infection=True),
            "onset1": Flow("I1", "A", y.I1),
            "onset2": Flow("I2", "A", y.I2),
            "deaths": Flow("A", None, y.A),
        }

    model = hj.Model(flows, initial={"S1": 60, "I1": 40, "S2": 540, "I2": 0, "A": 30}, infected=["I1", "I2", "A"])
    assert hj.disease_free(model) == pytest.approx({"S1": 103, "I1": 0, "S2": 567, "I2": 0, "A": 0})
    assert hj.r0(model) == pytest.approx(0.309 + 0.567)


def test_strata_return_their_own_infected_through_stages():
    model = model_of("""
infected = ["I"]
strata = { risk = ["high", "low"], stage = 2 }
[initial]
"S[risk]" = [50, 900]
"I[risk, stage]" = [[20, 30], [0, 7]]
[flows]
infection = { from = "S[r]", to = "I[r, 1]", rate = "1e-4 * sum(sum(I[q, k], k), q) * S[r]", new_infection = true }
progression = { from = "I[r, k]", to = "I[r, k + 1]", rate = "I[r, k]" }
deaths = { from = "I[r, 2]", rate = "I[r, 2]" }
""")
    np.testing.assert_allclose(hj.disease_free(model)["S"], [100, 907])


def test_a_total_is_kept_where_no_flow_is_declared_to_carry_it():
    def flows(t, y, p):
        return {
            "loss": Flow("S", None, p.b * y.S * y.I - y.I),
            "infection": Flow(None, "I", p.b * y.S * y.I, new_infection=True),
            "recovery": Flow("I", None, y.I),
        }

    model = hj.Model(flows, initial={"S": 60, "I": 40}, infected=["I"], parameters={"b": 0.02})
    np.testing.assert_allclose(hj.r0(model, {"b": [0.02, 0.03]}), [2, 3])
    assert hj.derivatives(model, "R0", wrt=["I.initial"])["I.initial"] == pytest.approx(0.02)


def test_a_virion_that_is_used_up_counts_among_the_losses():
    def flows(t, y, p):
        return {
            "supply": Flow(None, "T", 10 - 0.1 * y.T - p.b * y.T * y.V),
            "infection": Flow("V", "I", p.b * y.T * y.V, new_infection=True),
            "death": Flow("I", None, 0.5 * y.I),
            "release": Flow(None, "V", 10 * y.I - 3 * y.V),
        }

    model = hj.Model(flows, initial={"T": 100, "I": 0, "V": 1}, infected=["I", "V"], parameters={"b": 0.01})
    assert hj.r0(model) == pytest.approx(20 * 1 / (3 + 1))
    assert hj.effective_r(model, {"V.initial": 1e-9}, [0, 400]) == pytest.approx([5, 1], rel=1e-5)


def power_flows(t, y, p):
    return {
        "supply": Flow(None, "S", 10 - 0.1 * y.S),
        "infection": Flow("S", "I", 0.02 * y.S * y.I**p.a, new_infection=True),
        "deaths": Flow("I", None, p.mu * y.I + 0.5 * y.I**p.w),
    }


POWERS = hj.Model(power_flows, initial={"S": 100, "I": 1}, infected=["I"], parameters={"a": 1.0, "w": 1.0, "mu": 0.0})
LIMITS = [  # a, w, mu, R0, the growth rate
    (1, 1, 0, 4, 1.5),
    (1, 1.01, 0, np.inf, 2),
    (1, 1.01, 0.25, 8, 1.75),
    (1.02, 1, 0, 0, -0.5),
    (2, 1, 0, 0, -0.5),
    (1.1, 1.1, 0, 4, 0),
    (0.5, 1, 0, np.inf, np.inf),
    (0.1, 1, 0, np.inf, np.inf),
    (1, 0.9, 0, 0, -np.inf),
]


def test_the_limit_of_powers_of_the_infected():
    a, w, mu, r0, growth = np.array(LIMITS).T
    singly = [hj.thresholds(POWERS, {"a": row[0], "w": row[1], "mu": row[2]}) for row in LIMITS]
    together = hj.thresholds(POWERS, {"a": a, "w": w, "mu": mu})
    for name, expected in (("R0", r0), ("growth_rate", growth)):
        np.testing.assert_allclose([found[name] for found in singly], expected, rtol=1e-8, atol=1e-100)
        np.testing.assert_allclose(together[name], expected, rtol=1e-8, atol=1e-100)


def test_an_infinite_r0_has_its_verdict_and_no_derivative():
    found = hj.analyze(POWERS, {"a": 0.5})
    infected = brentq(lambda i: 0.02 * (100 - 5 * i) - 0.5 * i**0.5, 1, 20)
    assert (found.verdict, found.equilibrium["I"]) == ("persists", pytest.approx(infected))
    with pytest.warns(hj.HivjaxWarning, match="do not exist"):
        assert np.isnan(hj.derivatives(POWERS, "R0", {"a": 0.5}, wrt=["mu"])["mu"])
    assert hj.derivatives(POWERS, "R0", {"w": 1.01, "mu": 0.25}, wrt=["mu"])["mu"] == pytest.approx(-32)


def ctl_flows(t, y, p, past):
    return {
        "supply": Flow(None, "x", 10 - 0.1 * y.x),
        "infection": Flow("x", "y", 0.01 * y.x * y.v, new_infection=True),
        "killing": Flow("y", None, (0.5 + y.z) * y.y),
        "virus": Flow(None, "v", 10 * y.y - 3 * y.v),
        "ctl": Flow(None, "z", p.c * past.contacts - 0.2 * y.z),
    }


DELAYED_CTL = hj.Model(
    ctl_flows,
    initial={"x": 100, "y": 0, "v": 1e-3, "z": 1e-2},
    infected=["y", "v"],
    parameters={"c": 0.1, "tau": 0.1},
    delays={"contacts": hj.lag(lambda t, y: y.y * y.z, "tau")},
)


@pytest.mark.slow
def test_an_ensemble_with_a_delay_gets_stable_states_and_is_told_of_unstable_ones():
    c = np.array([0.005, 0.02, 0.1])
    found = hj.equilibrium(DELAYED_CTL, {"c": c})
    np.testing.assert_allclose(found["y"], np.minimum(17, 0.2 / c))
    assert found["z"][0] == 0
    hopf = hj.hopf_point(DELAYED_CTL, "tau", (0.1, 10)).value
    with pytest.warns(hj.HivjaxWarning, match=r"for 1 of 3 members \(first: 2\).*unstable"):
        found = hj.equilibrium(DELAYED_CTL, {"c": [0.005, 0.1, 0.1], "tau": hopf * np.array([2, 0.99, 1.01])})
    np.testing.assert_allclose(found["y"], [17, 2, 2])
    late = hj.simulate(DELAYED_CTL, {"tau": 1.5 * hopf}, np.linspace(900, 1000, 50))["y"]
    assert np.ptp(late) > 0.1


@pytest.mark.slow
def test_the_derivative_at_a_state_that_was_reached_by_invasion():
    slope = hj.derivatives(DELAYED_CTL, "equilibrium:y", {"c": [0.005, 0.1]}, wrt=["c"])["c"]
    np.testing.assert_allclose(slope, [0, -0.2 / 0.1**2], atol=1e-9)


def test_a_start_without_the_response_settles_on_its_own_face():
    found = hj.analyze(DELAYED_CTL, {"z.initial": 0})
    assert (found.verdict, found.stable, found.equilibrium["z"]) == ("persists", False, 0)
    assert "that start has none of" in found.reason


def test_everyone_is_infected_in_a_closed_population_without_recovery():
    def flows(t, y, p):
        return {
            "infection": Flow("S", "I", p.b * y.S * y.I, new_infection=True),
        }

    model = hj.Model(flows, initial={"S": 9, "I": 1}, infected=["I"], parameters={"b": 0.3})
    assert hj.equilibrium(model) == {"S": 0, "I": pytest.approx(10)}


def test_too_many_faces_are_said_to_be_so():
    def flows(t, y, p):
        spread = np.linspace(2, 3, 14) * y.S * y.I
        return {"infection": Flow("S", "I", spread, new_infection=True), "recovery": Flow("I", "S", y.I)}

    model = hj.Model(flows, initial={"S": np.full(14, 0.9), "I": np.full(14, 0.1)}, infected=["I"])
    np.testing.assert_allclose(hj.equilibrium(model)["S"], 1 / np.linspace(2, 3, 14))
    with pytest.warns(hj.HivjaxWarning, match="too many to combine"):
        assert hj.equilibria(model)[-1].stable


def test_a_switch_that_the_analysis_cannot_see_is_caught_by_the_simulation():
    """Below one in 1e50 nothing is passed on, so R0 is that of the slow route alone, yet any real infection grows."""

    def flows(t, y, p):
        rate = (0.5 + 2 * (y.I > 1e-50)) * y.S * y.I
        return {"infection": Flow("S", "I", rate, new_infection=True), "recovery": Flow("I", "S", y.I)}

    model = hj.Model(flows, initial={"S": 0.9, "I": 0.1}, infected=["I"])
    with pytest.warns(hj.HivjaxWarning, match="is 0.5, but the growth of a very small simulated infection is positive"):
        hj.r0(model)
    with pytest.warns(hj.HivjaxWarning) as said:
        assert hj.analyze(model).confirmed is False
    assert "simulated infection" in str(said[0].message) and "No unstable state was found" in str(said[1].message)


@pytest.mark.slow
def test_the_second_derivative_of_r0_with_powers():
    curvature = jax.hessian(lambda mu: hj.r0(POWERS, {"w": 1.5, "mu": mu}))(jnp.asarray(0.5))
    assert curvature == pytest.approx(2 * 2 / 0.5**3)


def test_a_saddle_without_any_decay_is_not_taken_for_stable():
    def flows(t, y, p):
        return {"dx": Flow(None, "x", y.x * (1 - y.z)), "dz": Flow(None, "z", y.z * (1 - y.x))}

    with pytest.warns(hj.HivjaxWarning, match="unstable"):
        assert hj.equilibrium(hj.Model(flows, initial={"x": 1.0, "z": 1.0})) == pytest.approx({"x": 1, "z": 1})
