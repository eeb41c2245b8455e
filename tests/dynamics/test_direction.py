"""Castillo-Chavez and Song's coefficients, against closed forms and against the branch that they describe."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve
from support import SIR, model_of

import hivjax as hj


def sica_terms(p):
    x1 = p["alpha"] + p["mu"] + p["d"]
    x2 = p["omega"] + p["mu"]
    D = p["mu"] * (x2 * (p["rho"] + x1) + p["phi"] * x1 + p["rho"] * p["d"]) + p["rho"] * p["omega"] * p["d"]
    return x1, x2, D


def values_of(model):
    return {name: float(parameter.value) for name, parameter in model.parameters.items()}


def test_sica_leaves_the_threshold_as_its_formula_says():
    model = hj.load_model("sica")
    p = values_of(model)
    x1, x2, D = sica_terms(p)
    found = hj.bifurcation_direction(model, "beta", (0, 0.01))
    assert found.kind == "forward"
    assert -2 * found.b * found.w["I"] / found.a == pytest.approx(x1 * x2 * p["Lambda"] / (D * found.value), rel=1e-7)
    assert sum(found.v[name] * found.w[name] for name in "SICA") == pytest.approx(1)
    # Recruitment is in no term of the Jacobian, and acts only through the disease-free state.
    by_births = hj.bifurcation_direction(model, "Lambda", (0.1, 5))
    assert by_births.slopes["I"] == pytest.approx(x1 * x2 / D, rel=1e-7)


def vaccination(t, y, p):
    force = p.beta * y.I / (y.S + y.V + y.I)
    return {
        "infection": hj.Flow("S", "I", force * y.S, new_infection=True),
        "breakthrough": hj.Flow("V", "I", 0.1 * force * y.V, new_infection=True),
        "vaccination": hj.Flow("S", "V", 0.8 * y.S),
        "waning": hj.Flow("V", "S", 0.04 * y.V),
        "recovery": hj.Flow("I", "S", 1.02 * y.I),
    }


def test_a_leaky_vaccine_in_a_closed_population_is_backward():
    model = hj.Model(vaccination, initial={"S": 500, "V": 200, "I": 300}, parameters={"beta": 6.0}, infected=["I"])
    found = hj.bifurcation_direction(model, "beta", (4, 8))
    assert (found.kind, found.a > 0, found.b > 0) == ("backward", True, True)

    def imbalance(unknowns, I=1e-4):
        V, beta = unknowns
        S = 1000 - V - I
        return [beta * (S + 0.1 * V) / 1000 - 1.02, 0.8 * S - (0.04 + 0.1 * beta * I / 1000) * V]

    beta = fsolve(imbalance, [950, 7], xtol=1e-14, full_output=True)[0][1]
    assert found.slopes["I"] == pytest.approx(1e-4 / (beta - found.value), rel=1e-3)


def test_a_delay():
    model = hj.load_model("vertical_delay")
    p = values_of(model)
    born = p["gamma"] * np.exp(-p["d"] * p["tau"])
    with_aids = (p["delta"] + born * (1 - p["epsilon"])) / (p["alpha"] + p["d"])
    found = hj.bifurcation_direction(model, "beta", (0, 2))
    assert found.slopes["I"] == pytest.approx(p["Q0"] / (found.value * (1 + with_aids) * p["d"]), rel=1e-7)


def test_a_growing_population_is_taken_as_its_composition():
    def flows(t, y, p):
        N = y.S + y.I
        return {
            "births": hj.Flow(None, "S", 0.05 * N),
            "infection": hj.Flow("S", "I", p.beta * y.S * y.I / N, new_infection=True),
            "deaths_S": hj.Flow("S", None, 0.02 * y.S),
            "deaths_I": hj.Flow("I", None, 0.12 * y.I),
        }

    model = hj.Model(flows, initial={"S": 990, "I": 10}, parameters={"beta": 0.5}, infected=["I"])
    found = hj.bifurcation_direction(model, "beta", (0.01, 1))
    assert found.value == pytest.approx(0.15)  # the prevalence is 1 - 0.05 / (beta - 0.1)
    assert found.slopes["I"] == pytest.approx(1000 / 0.05, rel=1e-6)


@pytest.mark.slow
def test_infection_age():
    def flows(t, y, p):
        return {
            "births": hj.Flow(None, "S", 10 - 0.1 * y.S),
            "infection": hj.Flow("S", "I", y.S * y.I.integral(lambda age: p.beta * jnp.exp(-age)), new_infection=True),
            "deaths": hj.Flow("I", None, y.I.rate(0.5)),
        }

    model = hj.Model(
        flows, initial={"S": 100, "I": hj.AgeStructured(0.1, 30)}, parameters={"beta": 0.02}, infected=["I"]
    )
    found = hj.bifurcation_direction(model, "beta", (0.001, 0.1))
    assert found.value == pytest.approx(0.015, rel=1e-5)  # I* = (10 - 0.15 / beta) / 0.5
    assert found.slopes["I"] == pytest.approx(0.3 / 0.015**2, rel=1e-4)


@pytest.mark.slow
def test_an_entry_of_a_stratum_agrees_with_the_endemic_state_beside_the_threshold():
    model = hj.load_model("risk_groups")
    found = hj.bifurcation_direction(model, "beta[female]", (1e-4, 0.06))
    step = 1e-4 * found.value
    beside = hj.equilibrium(model, {"beta[female]": found.value + step})
    np.testing.assert_allclose(found.slopes["I"], beside["I"] / step, rtol=2e-3)


def test_what_has_no_coefficients_is_refused():
    with pytest.raises(hj.NoThresholdError, match="not isolated"):
        hj.bifurcation_direction(model_of(SIR), "beta", (0.1, 1))
    with pytest.raises(hj.HivjaxError, match="changes with time"):
        hj.bifurcation_direction(hj.load_model("national"), "beta")
    with pytest.raises(hj.HivjaxError, match="Name one of its entries"):
        hj.bifurcation_direction(hj.load_model("risk_groups"), "beta")
