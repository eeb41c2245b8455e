"""Quantities at equilibrium, over ranges in part of which the infection dies out."""

import numpy as np
import pytest
from scipy import stats
from support import SIR, model_of

import hivjax as hj

SIRS = model_of(
    SIR.replace("[flows]", "w = 0.05\n[flows]")
    + 'waning = { from = "R", to = "S", rate = "w * R" }\n[outputs]\nprevalence = "I / (S + I + R)"\n'
)
RANGES = {"beta": (0.05, 0.3), "gamma": (0.05, 0.3), "w": (0.01, 0.1)}


def prevalence(beta, gamma, w):
    return np.maximum(0, 1 - gamma / beta) * w / (w + gamma)


def test_every_run_counts_in_the_indices_of_an_output():
    found = hj.sobol(SIRS, "equilibrium:prevalence", RANGES, 2048)
    uniforms = [stats.uniform(low, high - low) for low, high in RANGES.values()]
    expected = stats.sobol_indices(func=lambda x: prevalence(*x), n=2**14, dists=uniforms, rng=0).total_order
    assert found.failed == 0
    np.testing.assert_allclose([found["total"][name] for name in RANGES], expected, atol=0.02)


def test_a_map_and_a_critical_value_of_a_flow_and_an_output():
    beta = np.array([0.1, 0.5])
    gamma = np.array([0.2, 0.3])
    found = hj.r0_map(SIRS, {"beta": beta, "gamma": gamma}, of="equilibrium:recovery", target=10)
    np.testing.assert_allclose(found.r0, 1000 * gamma * prevalence(beta[:, None], gamma, 0.05), rtol=1e-9, atol=0)
    value = hj.critical_value(SIRS, "beta", (0, 2), of="equilibrium:prevalence", target=0.1)
    assert prevalence(value, 0.25, 0.05) == pytest.approx(0.1)


@pytest.mark.slow
def test_mean_elasticities_leave_out_the_runs_with_no_infection():
    with pytest.warns(hj.HivjaxWarning, match="is 0 in some runs"):
        found = hj.derivative_measures(SIRS, "equilibrium:I", RANGES, 64)
    drawn = hj.sample(RANGES, 64, design="sobol", seed=0)
    by_waning = drawn["gamma"] / (drawn["w"] + drawn["gamma"])
    assert found["elasticity"]["w"] == pytest.approx(by_waning[drawn["beta"] > drawn["gamma"]].mean())


def test_what_an_outbreak_leaves_in_a_closed_population_is_no_equilibrium():
    with pytest.raises(hj.HivjaxError, match="depends on its course"):
        hj.critical_value(model_of(SIR), "beta", (0.01, 0.2), of="equilibrium:S")
    with pytest.raises(hj.HivjaxError, match="same side"):  # no one stays infected, with an outbreak or without
        hj.critical_value(model_of(SIR), "beta", (0.01, 2), of="equilibrium:I")
    with pytest.raises(hj.HivjaxError, match="running total"):
        hj.derivatives(SIRS, "equilibrium:cumulative_infection")


def test_a_quantity_that_does_not_vary_says_so():
    with pytest.warns(hj.HivjaxWarning, match="equilibrium:prevalence does not vary: it is 0 in every run"):
        hj.prcc(SIRS, "equilibrium:prevalence", RANGES | {"beta": (0.01, 0.04)}, 2048)


def test_a_share_of_the_infected_has_no_value_where_there_are_none():
    model = model_of("""
infected = ["I", "C"]
initial = { S = 0.9, I = 0.1, C = 0 }
parameters = { beta = 1 }
[flows]
infection = { from = "S", to = "I", rate = "beta * S * I", new_infection = true }
treatment = { from = "I", to = "C", rate = "I" }
cure = { from = "C", to = "S", rate = "0.1 * C" }
[outputs]
coverage = "C / (I + C)"
""")
    with pytest.raises(hj.HivjaxError, match="has no value at the steady state"):
        hj.critical_value(model, "beta", (0.5, 2), of="equilibrium:coverage", target=0.7)
