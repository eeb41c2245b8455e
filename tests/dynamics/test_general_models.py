"""The kinds of model that people publish: awkward scales, growing populations, delayed exits, strains and strata."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from support import model_of

import hivjax as hj
from hivjax import Flow
from hivjax.cli.main import run


def seir_flows(t, y, p):
    return {
        "births": Flow(None, "S", p.mu * p.N),
        "infection": Flow("S", "E", p.beta * y.S * y.I / p.N, new_infection=True),
        "onset": Flow("E", "I", p.sigma * y.E),
        "recovery": Flow("I", "R", p.gamma * y.I),
        **{f"deaths_{name}": Flow(name, "D", p.mu * y[name]) for name in "SEIR"},
    }


SEIR = hj.Model(
    seir_flows,
    initial={"S": lambda p: 0.99 * p.N, "E": 0, "I": lambda p: 0.01 * p.N, "R": 0, "D": 0},
    parameters={"beta": 0.5, "sigma": 0.2, "gamma": 0.1, "mu": 1 / 25550, "N": 100.0},
    infected=["E", "I"],
)


def seir(r0, unit, life, people):
    """Parameters with that R0, and the endemic I."""
    sigma = 2 * unit
    gamma = unit
    mu = unit / life
    beta = r0 * (sigma + mu) * (gamma + mu) / sigma
    return {"beta": beta, "sigma": sigma, "gamma": gamma, "mu": mu, "N": people}, mu * people * (r0 - 1) / beta


@given(st.floats(1.01, 50), st.floats(-4, 4), st.floats(1, 6), st.floats(0, 9))
def test_the_search_does_not_depend_on_units_or_scales(r0, log_unit, log_life, log_people):
    params, expected = seir(r0, 10**log_unit, 10**log_life, 10**log_people)
    state = hj.equilibrium(SEIR, params)
    assert state["I"] == pytest.approx(expected, rel=1e-7)
    assert state["D"] == np.inf


def test_an_ensemble_finds_every_endemic_state():
    random = np.random.default_rng(0)
    params, expected = seir(*10 ** random.uniform([0.02, -3, 2, 0], [1.5, 3, 5, 9], (64, 4)).T)
    np.testing.assert_allclose(hj.equilibrium(SEIR, params)["I"], expected, rtol=1e-7)


def test_a_deep_trough_is_not_taken_for_the_end():
    found = hj.analyze(SEIR)
    assert (found.verdict, found.stable, found.confirmed) == ("persists", True, True)


def vaccine_flows(t, y, p):
    force = p.beta * y.I / (y.S + y.V + y.I)
    return {
        "infection": Flow("S", "I", force * y.S, new_infection=True),
        "breakthrough": Flow("V", "I", 0.1 * force * y.V, new_infection=True),
        "vaccination": Flow("S", "V", 0.8 * y.S),
        "waning": Flow("V", "S", 0.04 * y.V),
        "recovery": Flow("I", "S", 1.02 * y.I),
    }


BACKWARD = hj.Model(vaccine_flows, initial={"S": 500, "V": 200, "I": 300}, infected=["I"], parameters={"beta": 6.0})


def backward_states(beta):
    roots = 1000 * np.roots([-0.1 * beta**2, 0.1 * beta**2 - 0.222 * beta, 0.12 * beta - 1.02 * 0.84])
    return sorted(roots[np.isreal(roots) & (roots.real > 0)].real)


def test_both_branches_of_a_backward_bifurcation():
    listed = hj.equilibria(BACKWARD)
    assert [one["I"] for one in listed] == pytest.approx([0, *backward_states(6)])
    assert [one.stable for one in listed] == [True, False, True]
    assert hj.equilibrium(BACKWARD)["I"] == pytest.approx(backward_states(6)[1])
    assert hj.analyze(BACKWARD).verdict == "depends on the start"

    table = hj.bifurcation(BACKWARD, "beta", np.linspace(4, 8, 21))
    for beta, rows in table.groupby("beta"):
        assert sorted(rows[rows.branch == "endemic"].I) == pytest.approx(backward_states(beta))
    fold = brentq(lambda b: (0.1 * b - 0.222) ** 2 + 0.4 * (0.12 * b - 1.02 * 0.84), 4, 6)
    points = [(point["kind"], point["beta"]) for point in table.attrs["points"]]
    assert points == [("fold", pytest.approx(fold)), ("backward", pytest.approx(1.02 * 0.84 / 0.12))]
    labels = {text.get_text() for text in hj.plot.bifurcation(table, "I").get_legend().get_texts()}
    assert {"fold", "backward bifurcation", "endemic, unstable", "endemic, stable"} <= labels
    beside = fold * (1 + 1e-6)
    assert [one["I"] for one in hj.equilibria(BACKWARD, {"beta": beside})[1:]] == pytest.approx(backward_states(beside))


def test_of_two_stable_states_the_start_decides():
    def flows(t, y, p):
        surplus = -(y.I - 1) * (y.I - 2) * (y.I - 4) / 200
        return {"infection": Flow(None, "I", (1 + surplus) * y.I, new_infection=True), "exit": Flow("I", None, y.I)}

    model = hj.Model(flows, initial={"I": 1.9}, infected=["I"])
    assert [(round(float(one["I"]), 6), one.stable) for one in hj.equilibria(model)] == [
        (0, False), (1, True), (2, False), (4, True),
    ]  # fmt: skip
    assert [hj.equilibrium(model, {"I.initial": start})["I"] for start in (1.9, 2.1)] == pytest.approx([1, 4])


def growing_flows(t, y, p):
    N = y.S + y.I
    return {
        "births": Flow(None, "S", p.b * N),
        "infection": Flow("S", "I", p.beta * y.S * y.I / N, new_infection=True),
        "deaths": Flow("S", None, 0.02 * y.S),
        "aids_deaths": Flow("I", None, 0.12 * y.I),
    }


GROWING = hj.Model(growing_flows, initial={"S": 999, "I": 1}, infected=["I"], parameters={"b": 0.04, "beta": 0.36})


@pytest.mark.parametrize(
    ("b", "beta", "verdict"),
    [
        (0.04, 0.36, "drives the population down"),
        (0.04, 0.145, "persists"),
        (0.04, 0.13, "is diluted"),
        (0.04, 0.1, "dies out"),
        (0.01, 0.115, "persists"),
    ],
)
def test_a_population_that_grows_or_shrinks(b, beta, verdict):
    found = hj.analyze(GROWING, {"b": b, "beta": beta})
    expected = {"R0": beta / 0.12, "growth_rate": beta - 0.12}
    expected |= {"R0_prevalence": beta / (b + 0.1), "population_growth": b - 0.02}
    if beta > b + 0.1:  # from P' = P ((beta - 0.1) (1 - P) - b)
        prevalence = 1 - b / (beta - 0.1)
        expected |= {"endemic_prevalence": prevalence, "endemic_population_growth": b - 0.02 - 0.1 * prevalence}
    assert found.thresholds == pytest.approx(expected)
    assert (found.verdict, found.confirmed) == (verdict, True)


def test_a_growing_population_in_the_other_tools():
    sol = hj.simulate(GROWING, times=[0, 30])
    np.testing.assert_allclose(hj.effective_r(GROWING, times=[0, 30]), 3 * sol["S"] / (sol["S"] + sol["I"]), rtol=1e-6)
    assert jax.grad(lambda b: hj.thresholds(GROWING, {"b": b}, names="endemic_prevalence")["endemic_prevalence"])(
        0.04
    ) == pytest.approx(-1 / 0.26)
    with pytest.raises(hj.NoEquilibriumError, match="keeps growing or shrinking"):
        hj.equilibrium(GROWING)
    (point,) = hj.bifurcation(GROWING, "beta", [0.1, 0.3]).attrs["points"]
    assert (point["kind"], point["beta"]) == ("forward", pytest.approx(0.14))


def test_a_population_that_only_the_infection_holds_in_check():
    def flows(t, y, p):
        return {
            "births": Flow(None, "S", 0.05 * (y.S + y.I) - 0.01 * y.S),
            "infection": Flow("S", "I", p.beta * y.S * y.I, new_infection=True),
            "deaths": Flow("I", None, 0.2 * y.I),
        }

    model = hj.Model(flows, initial={"S": 99, "I": 1}, infected=["I"], parameters={"beta": 0.01})
    found = hj.analyze(model)
    assert (found.verdict, found.thresholds) == ("persists", {})
    assert found.equilibrium == pytest.approx({"S": 20, "I": 0.8 / 0.15})
    np.testing.assert_allclose(hj.equilibrium(model, {"beta": [0.01, 0.1]})["S"], [20, 2])


@pytest.mark.slow
def test_a_hopf_point_on_an_endemic_branch():
    """Immunity that wanes through many stages makes the endemic state oscillate."""

    def flows(t, y, p):
        return {
            "infection": Flow("S", "I", p.beta * y.S * y.I, new_infection=True),
            "recovery": Flow("I", "R", y.I * np.eye(12)[0]),
            "waning": Flow(None, "R", 0.6 * (jnp.pad(y.R[:-1], (1, 0)) - y.R)),
            "return": Flow(None, "S", 0.6 * y.R[-1]),
        }

    model = hj.Model(flows, initial={"S": 0.99, "I": 0.01, "R": np.zeros(12)}, infected=["I"], parameters={"beta": 2.0})
    table = hj.bifurcation(model, "beta", [0.5, 3])
    forward, *hopfs = table.attrs["points"]
    assert (forward["kind"], forward["beta"]) == ("forward", pytest.approx(1))
    assert [hopf["kind"] for hopf in hopfs] == ["Hopf", "Hopf"]
    for hopf in hopfs:
        z = 1j * hopf["frequency"]
        force = (hopf["beta"] - 1) / 21
        assert z**2 + force * (z + 1 - (0.6 / (z + 0.6)) ** 12) == pytest.approx(0, abs=1e-7)
    found = hj.analyze(model)
    assert (found.verdict, found.stable, found.confirmed) == ("persists", False, True)
    assert "oscillate" in found.reason


def fixed_period(mu, marked=False, start=0.0, kernel=None):
    def flows(t, y, p, past):
        return {
            "births": Flow(None, "S", mu * 1000),
            "infection": Flow("S", "I", p.beta * y.S * y.I / 1000, new_infection=True),
            "recovery": Flow("I", "R", np.exp(-4 * mu) * past.new, new_infection=marked),
            **{f"deaths_{name}": Flow(name, None, mu * y[name]) for name in "SIR"},
        }

    delays = {"new": hj.spread(lambda t, y, p: p.beta * y.S * y.I / 1000, kernel or hj.Points([4.0], [1.0]))}
    initial = {"S": 1000 - start, "I": start, "R": 0}
    return hj.Model(flows, initial=initial, history={"I": 0}, infected=["I"], parameters={"beta": 0.5}, delays=delays)


@pytest.mark.parametrize(("mu", "marked"), [(0, False), (0.02, False), (0.02, True)])
def test_a_fixed_infectious_period(mu, marked):
    root = brentq(lambda x: 0.5 * (1 - np.exp(-4 * x)) - x, 0.01, 1)
    expected = {"R0": 0.5 * (1 - np.exp(-4 * mu)) / mu if mu else 2, "growth_rate": root - mu}
    assert hj.thresholds(fixed_period(mu, marked)) == pytest.approx(expected, rel=1e-7)


def test_a_distributed_infectious_period_in_an_ensemble():
    model = fixed_period(0, kernel=hj.Uniform(1, 5))
    np.testing.assert_allclose(hj.r0(model, {"beta": [0.2, 0.5]}), [0.6, 1.5], rtol=1e-7)
    root = brentq(lambda r: 0.5 * (1 - (np.exp(-r) - np.exp(-5 * r)) / (4 * r)) - r, 0.01, 1)
    assert hj.growth_rate(model) == pytest.approx(root, rel=1e-7)


def test_a_history_that_leaves_people_out_is_named_and_the_verdict_is_withheld():
    """The ten at the start never recover, so the infection stays although R0 is below 1."""
    model = fixed_period(0, start=10.0).replace({"beta": 0.1})
    with pytest.warns(hj.HivjaxWarning) as said:
        found = hj.analyze(model)
    assert "history does not account for those in 'I'" in str(said[0].message) and "contradicts" in str(said[1].message)
    assert found.thresholds["R0"] == pytest.approx(0.4)
    assert (found.verdict, found.confirmed) == ("undecided", False)


def test_compare_counts_each_infection_once():
    def flows(t, y, p, past):
        return {
            "infection": Flow("S", "E", p.beta * y.S * y.I / 1000, new_infection=True),
            "onset": Flow("E", "I", past.new, new_infection=True),
            "exit": Flow("I", "R", 0.2 * y.I),
        }

    delays = {"new": hj.lag(lambda t, y, p: p.beta * y.S * y.I / 1000, 1.0)}
    initial = {"S": 990, "E": 0, "I": 10, "R": 0}
    model = hj.Model(
        flows, initial=initial, history={"I": 0}, parameters={"beta": 0.6}, infected=["E", "I"], delays=delays
    )
    assert hj.r0(model) == pytest.approx(3)
    counted = hj.compare(model, {"half": {"beta": 0.3}}).loc[("half", "infections"), "baseline"]
    assert counted == pytest.approx(990 - hj.simulate(model, times=[100])["S"][0], rel=1e-5)


def test_two_pathogens_with_coinfection():
    """They do not interact, so each is an SIS epidemic of its own, and invades the other as it would no one."""

    def flows(t, y, p):
        a = 3 * (y.A + y.AB)
        b = 2 * (y.B + y.AB)
        catching = [("S", "A", a), ("B", "AB", a), ("S", "B", b), ("A", "AB", b)]
        ending = [("A", "S", 1), ("AB", "B", 1), ("B", "S", 0.5), ("AB", "A", 0.5)]
        return {
            f"{x}_{z}": Flow(x, z, rate * y[x], (x, z) in [c[:2] for c in catching]) for x, z, rate in catching + ending
        }

    model = hj.Model(flows, initial={"S": 0.9, "A": 0.05, "B": 0.05, "AB": 0}, infected=["A", "B", "AB"])
    np.testing.assert_allclose(hj.invasion_numbers(model), [[3, np.nan, 3], [4, 4, np.nan]], rtol=1e-7)
    listed = hj.equilibria(model)
    assert [one.prevalence for one in listed] == pytest.approx([0, 2 / 3, 3 / 4, 11 / 12])
    assert [one.stable for one in listed] == [False, False, False, True]


def test_strains_that_live_together_by_superinfection():
    def flows(t, y, p):
        return {
            "births": Flow(None, "S", 0.05 * (1 - y.S)),
            "first": Flow("S", "A", 0.5 * y.S * y.A, new_infection=True),
            "second": Flow("S", "B", p.b * y.S * y.B, new_infection=True),
            "superinfection": Flow("A", "B", 0.5 * p.b * y.A * y.B, new_infection=True),
            "exit_A": Flow("A", None, 0.1 * y.A),
            "exit_B": Flow("B", None, 0.25 * y.B),
        }

    def together(b):
        S = 0.05 / (0.05 + 0.5 * 0.5 / b - 0.2)
        return [S, 2 * (0.25 / b - S), (S - 0.2) / b]

    model = hj.Model(flows, initial={"S": 0.99, "A": 0.005, "B": 0.005}, infected=["A", "B"], parameters={"b": 0.7})
    (stable,) = [one for one in hj.equilibria(model) if one.stable]
    np.testing.assert_allclose(list(stable.state.values()), together(0.7), rtol=1e-7)
    rates = np.array([0.63, 0.7, 0.79])
    np.testing.assert_allclose(list(hj.equilibrium(model, {"b": rates}).values()), together(rates), rtol=1e-7)


def test_effective_r_where_treatment_is_rationed():
    def flows(t, y, p):
        return {
            "infection": Flow("S", "I", p.beta * y.S * y.I, new_infection=True),
            "treatment": Flow("I", "S", y.I + 0.1 * y.I / (0.01 + y.I)),
        }

    model = hj.Model(flows, initial={"S": 0.7, "I": 0.3}, infected=["I"], parameters={"beta": 3.0})
    betas = np.array([3.0, 4.0])
    times = [0, 0.5, 100]
    sol = hj.simulate(model, {"beta": betas}, times)
    expected = betas[:, None] * sol["S"] / (1 + 0.1 / (0.01 + sol["I"]))
    np.testing.assert_allclose(hj.effective_r(model, {"beta": betas}, times), expected, rtol=1e-5)


def test_a_logistic_host_with_standard_incidence():
    """Under a fixed force this population has two states, and the endemic one is on the side that repels."""

    def flows(t, y, p):
        return {
            "births": Flow(None, "S", 0.1 * y.S * (1 - (y.S + y.I) / 1000)),
            "infection": Flow("S", "I", 0.25 * y.S * y.I / (y.S + y.I), new_infection=True),
            "deaths": Flow("I", None, 0.2 * y.I),
        }

    model = hj.Model(flows, initial={"S": 900, "I": 10}, infected=["I"])
    assert hj.equilibrium(model) == pytest.approx({"S": 400, "I": 100})


def test_strains_as_strata_and_a_start_that_lacks_the_fitter_one():
    def flows(t, y, p):
        return {
            "births": Flow(None, "S", 0.1 * (1 - y.S)),
            "infection": Flow("S", "I", p.beta * y.S * y.I, new_infection=True),
            "exit": Flow("I", None, 0.5 * y.I),
        }

    model = hj.Model(flows, initial={"S": 0.9, "I": [0.05, 0.05]}, infected=["I"], parameters={"beta": [1.0, 1.5]})
    found = hj.analyze(model)
    expected = {"R0 of I[0]": 2, "R0 of I[1]": 3, "invasion of I[0] at I[1]": 2 / 3, "invasion of I[1] at I[0]": 1.5}
    assert found.thresholds == pytest.approx({"R0": 3, "growth_rate": 1, **expected})
    np.testing.assert_allclose(found.equilibrium["I"], [0, 0.1 * 2 / 1.5], atol=1e-9)
    assert hj.analyze(model, {"beta": [0.2, 1.5], "I.initial": [0.1, 0]}).verdict == "depends on the start"


def test_risk_groups_with_stages():
    mixing = np.array([[0.6, 0.2], [0.02, 0.05]])
    exits = np.array([4, 0.2, 0.5])

    def flows(t, y, p):
        force = mixing @ (y.I.sum(1) / (y.S + y.I.sum(1)))
        leaving = exits * y.I
        return {
            "births": Flow(None, "S", 0.02 * (np.array([100, 900]) - y.S)),
            "infection": Flow(None, "I", jnp.outer(force * y.S, np.eye(3)[0]), new_infection=True),
            "infected": Flow("S", None, force * y.S),
            "progression": Flow(None, "I", jnp.pad(leaving[:, :-1], ((0, 0), (1, 0))) - leaving),
        }

    model = hj.Model(flows, initial={"S": [95, 900], "I": [[5, 0, 0], [0, 0, 0]]}, infected=["I"])
    found = hj.analyze(model)
    assert found.thresholds["R0"] == pytest.approx(np.linalg.eigvals(mixing).max() * (1 / exits).sum())
    assert (found.verdict, found.confirmed) == ("persists", True)
    late = hj.simulate(model, times=[2000])
    np.testing.assert_allclose(found.equilibrium["I"], late["I"][0], rtol=1e-4)
    assert hj.effective_r(model, times=[2000])[0] == pytest.approx(1, rel=1e-4)


def test_a_stratified_model_file_and_a_branch_along_one_entry():
    model = model_of("""
infected = ["I"]
[strata]
risk = ["high", "low"]
stage = 2
[initial]
"S[risk]" = [95, 900]
"I[risk, stage]" = [[5, 0], [0, 0]]
[parameters]
"contact[risk]" = [0.6, 0.1]
"born[risk]" = [2, 18]
[define]
force = "sum(sum(I[q, k], k), q) / 1000"
[flows]
infection = { from = "S[r]", to = "I[r, 1]", rate = "contact[r] * force * S[r]", new_infection = true }
progression = { from = "I[r, k]", to = "I[r, k + 1]", rate = "0.5 * I[r, k]" }
aids_deaths = { from = "I[r, 2]", rate = "0.1 * I[r, 2]" }
[equations]
"S[r]" = "born[r] - 0.02 * S[r]"
""")
    found = hj.analyze(model)
    assert (found.verdict, found.confirmed, found.thresholds["R0"]) == ("persists", True, pytest.approx(12 * 0.15))
    (point,) = hj.bifurcation(model, "contact[low]", [0.01, 0.1]).attrs["points"]
    assert (point["kind"], point["contact[low]"]) == ("forward", pytest.approx((1 / 12 - 0.06) / 0.9))


def simple(infection, inflow=0.0, **more):
    def flows(t, y, p):
        return {
            "infection": Flow("S", "I", infection(t, y, p), new_infection=True),
            "births": Flow(None, "S", 18 - 0.018 * y.S),
            "exit": Flow(None, "I", inflow - 0.118 * y.I),
        }

    return hj.Model(flows, **{"initial": {"S": 999, "I": 1}, "infected": ["I"], **more})


def test_a_power_of_prevalence():
    def infection(t, y, p):
        prevalence = y.I / (y.S + y.I)
        return 0.36 * jnp.exp(-0.2 * prevalence**p.n) * y.S * prevalence

    model = simple(infection, parameters={"n": 0.5})
    np.testing.assert_allclose(hj.r0(model, {"n": [0.5, 1, 0]}), 0.36 / 0.118 * np.exp([0, 0, -0.2]))


def test_an_empty_group():
    def build(size):
        def flows(t, y, p):
            force = np.array([[0.6, 0.2], [0.02, 0.05]]) @ (y.I / size(y.S + y.I))
            return {"transmission": Flow("S", "I", force * y.S, new_infection=True), "exit": Flow("I", "S", 0.1 * y.I)}

        return hj.Model(flows, initial={"S": [95, 0], "I": [5, 0]}, infected=["I"])

    with pytest.raises(hj.NoThresholdError, match="'transmission'.*NaN"):
        hj.r0(build(lambda N: N))
    assert hj.r0(build(lambda N: jnp.where(N > 0, N, 1))) == pytest.approx(6)


@pytest.mark.slow
def test_infectivity_that_steps_with_age():
    def flows(t, y, p):
        force = y.I.integral(lambda age: 0.106 * jnp.where(age < p.acute, 26, 1)) / (y.S + y.I.total)
        return {
            "infection": Flow("S", "I", force * y.S, new_infection=True),
            "births": Flow(None, "S", 20 - 0.02 * y.S),
            "exit": Flow("I", None, y.I.rate(0.12)),
        }

    infected = hj.AgeStructured(lambda age: 10 * jnp.exp(-age), max_age=40)
    model = hj.Model(flows, initial={"S": 990, "I": infected}, infected=["I"], parameters={"acute": 0.25})
    r0 = 0.106 * (1 + 25 * (1 - np.exp(-0.03))) / 0.12
    assert hj.r0(model) == pytest.approx(r0, rel=1e-6)
    state = hj.equilibrium(model)
    assert (state["S"] + state["I"]) / state["S"] == pytest.approx(r0, rel=1e-6)
    assert hj.derivatives(model, "R0")["acute"] == pytest.approx(0.106 * 25 * np.exp(-0.03), rel=1e-4)


def test_infected_immigrants_leave_no_r0_but_the_rest_is_reported():
    found = hj.analyze(simple(lambda t, y, p: 1e-4 * y.S * y.I, inflow=2.0))
    expected = max(np.roots([1e-4 * 0.118, 0.118 * 0.018 - 1e-4 * 20, -2 * 0.018]))
    assert (found.verdict, found.thresholds, found.equilibrium["I"]) == ("persists", {}, pytest.approx(expected))
    assert "infected people arrive" in found.reason


def test_a_switch_that_comes_once_is_not_a_season():
    parameters = {"b": hj.Sinusoid(2e-3, 5e-4, period=1 / 12), "at": 10.0}
    model = simple(
        lambda t, y, p: p.b * jnp.where(t < p.at, 1, 0.02) * y.S * y.I, parameters=parameters, switches=["at"]
    )
    with pytest.raises(hj.NoThresholdError, match="do not repeat"):
        hj.r0(model)
    frozen = hj.analyze(model, at=12)
    assert (frozen.verdict, frozen.confirmed, frozen.thresholds["R0"]) == (
        "dies out",
        True,
        pytest.approx(0.04 / 0.118),
    )


def test_a_switch_that_comes_every_season():
    model = simple(lambda t, y, p: jnp.where(t % 1 < 0.3, 1e-3, 1e-4) * y.S * y.I, switches=[0.3], period=1)
    assert hj.r0(model) == pytest.approx((0.3 + 0.07) / 0.118, rel=1e-7)


def test_the_command_reports_every_state(capsys):
    Path("allee.toml").write_text("""
infected = ["I"]
[initial]
S = 0.7
I = 0.3
D = 0
[flows]
infection = { from = "S", to = "I", rate = "(0.5 + 4 * I) * I * S", new_infection = true }
recovery = { from = "I", to = "S", rate = "I" }
episodes = { to = "D", rate = "I" }
""")
    assert run(["analyze", "allee.toml"]) == 0
    text = capsys.readouterr().out
    assert text.startswith("The outcome depends on the start") and "Every steady state found" in text
    assert run(["analyze", "allee.toml", "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)["equilibria"]
    assert [one["state"]["I"] for one in listed] == pytest.approx([0, *sorted(np.roots([4, -3.5, 0.5]))])


def test_single_precision():
    params, expected = seir(np.array([2.0, 4.0]), 1.0, 50.0, 1e4)
    with jax.enable_x64(False):
        np.testing.assert_allclose(hj.r0(SEIR, params), [2, 4], rtol=1e-4)
        np.testing.assert_allclose(hj.equilibrium(SEIR, params)["I"], expected, rtol=1e-4)
        assert hj.r0(BACKWARD) == pytest.approx(6 * 0.12 / 0.84 / 1.02, rel=1e-4)
        assert hj.equilibrium(BACKWARD)["I"] == pytest.approx(backward_states(6)[1], rel=1e-4)


def test_events_are_refused():
    cull = hj.Pulse(lambda t, y, p: {"I": y.I / 2}, when=lambda t, y, p: y.I - 20)
    model = simple(lambda t, y, p: 1e-3 * y.S * y.I, pulses={"cull": cull})
    for function in (hj.r0, hj.growth_rate, hj.disease_free, hj.equilibrium, hj.equilibria, hj.periodic_orbit):
        with pytest.raises(hj.HivjaxError, match="'cull'.*fires on the state"):
            function(model)


def test_a_cuda_program_does_not_hold_the_cpu_solver():
    traced = jax.jit(lambda beta: hj.r0(SEIR, {"beta": beta})).trace(np.full(4, 0.5))
    assert "_solve_singly" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "_solve_singly" not in traced.lower(lowering_platforms=("cuda",)).as_text()
