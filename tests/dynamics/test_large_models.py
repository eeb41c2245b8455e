"""Thresholds of models with hundreds or thousands of states, against closed forms and NumPy's eigenvalues."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import model_of

import hivjax as hj

MIXING = "b * S[g] * sum(I) / (sum(S) + sum(I))"


def sis(groups, infection=MIXING, recovery="0.1 * I[g]", more="", top=""):
    return model_of(f"""{top}
infected = ["I"]
[strata]
g = {groups}
[initial]
"S[g]" = 990
"I[g]" = 10
[parameters]
b = 0.5
[flows]
new = {{ from = "S[g]", to = "I[g]", rate = "{infection}", new_infection = true }}
back = {{ from = "I[g]", to = "S[g]", rate = "{recovery}" }}
{more}""")


def test_twenty_thousand_states_that_all_mix():
    model = sis(10_000)
    found = hj.thresholds(model, {"b": [0.05, 0.5]})
    assert found["R0"] == pytest.approx([0.5, 5], rel=1e-10)
    assert found["growth_rate"] == pytest.approx([-0.05, 0.4], rel=1e-10)
    assert hj.disease_free(model)["S"] == pytest.approx(np.full(10_000, 1000))


def test_groups_in_a_row_whose_eigenvalues_nearly_coincide():
    model = sis(2000, "b * S[g] * (I[g - 1] + 1.21 * I[g + 1]) / 1000")
    assert hj.r0(model) == pytest.approx(5 * 2 * 1.1 * np.cos(np.pi / 2001), rel=1e-9)
    lopsided = sis(2000, "b * S[g] * (I[g - 1] + 4 * I[g + 1]) / 1000")  # its eigenvector spans 600 powers of ten
    assert hj.r0(lopsided) == pytest.approx(5 * 2 * 2 * np.cos(np.pi / 2001), rel=1e-9)


def test_a_long_chain_without_transmission():
    onward = 'on = { from = "I[g]", to = "I[g + 1]", rate = "50 * I[g]" }\n'
    onward += 'end = { from = "I[500]", rate = "50 * I[500]" }'
    assert hj.thresholds(sis(500, more=onward), {"b": 0}, names=["R0", "growth_rate"]) == pytest.approx(
        {"R0": 0, "growth_rate": -50.1}
    )


def test_two_stages_with_ageing_and_a_dense_mixing_matrix():
    groups = 150
    random = np.random.default_rng(0)
    mixing = random.uniform(0, 1 / groups, (groups, groups))
    order = random.permutation(groups)
    progression = random.uniform(0.01, 50, groups)

    def flows(t, y, p):
        everyone = jnp.stack([y.S, y.I, y.A], axis=1)
        ageing = jnp.zeros_like(everyone).at[1:].add(0.2 * everyone[:-1]) - 0.25 * everyone
        prevalence = (y.I + 0.5 * y.A[order]) / everyone.sum(1)
        return {
            "infection": hj.Flow("S", "I", y.S * (mixing @ prevalence), new_infection=True),
            "progression": hj.Flow("I", "A", progression * y.I),
            "entry": hj.Flow(None, "S", np.full(groups, 5.0)),
            **{f"ageing_{name}": hj.Flow(None, name, ageing[:, i]) for i, name in enumerate("SIA")},
        }

    model = hj.Model(
        flows, initial={"S": np.full(groups, 50.0), "I": np.ones(groups), "A": np.zeros(groups)}, infected=["I", "A"]
    )
    leaving = 0.25 * np.eye(groups) - 0.2 * np.eye(groups, k=-1)
    S = np.linalg.solve(leaving, np.full(groups, 5.0))
    contacts = S[:, None] * mixing / S
    F = np.block([[contacts, 0.5 * contacts @ np.eye(groups)[order]], [np.zeros((groups, 2 * groups))]])
    V = np.block([[leaving + np.diag(progression), 0 * leaving], [-np.diag(progression), leaving]])
    found = hj.thresholds(model)
    assert found["R0"] == pytest.approx(np.abs(np.linalg.eigvals(F @ np.linalg.inv(V))).max(), rel=1e-8)
    assert found["growth_rate"] == pytest.approx(np.linalg.eigvals(F - V).real.max(), rel=1e-8)
    assert hj.disease_free(model)["S"] == pytest.approx(S, rel=1e-8)


def test_losses_that_are_written_as_a_dense_matrix():
    moving = np.full((250, 250), 1 / 250) - 1.7 * np.eye(250)

    def flows(t, y, p):
        return {
            "infection": hj.Flow("S", "I", 0.2 * y.I * y.S, new_infection=True),
            "moves": hj.Flow(None, "I", moving @ y.I),
            "turnover": hj.Flow(None, "S", 0.02 * (1 - y.S)),
        }

    found = hj.thresholds(hj.Model(flows, initial={"S": np.ones(250), "I": np.zeros(250)}, infected=["I"]))
    assert found == pytest.approx({"R0": 0.2 / 0.7, "growth_rate": -0.5}, rel=1e-9)


def test_a_growing_population():
    births = 'births = { to = "S[g]", rate = "0.03 * (sum(S) + sum(I)) / 300" }'
    found = hj.thresholds(sis(300, more=births))
    expected = {"R0": 5, "growth_rate": 0.4, "R0_prevalence": 0.5 / 0.13, "population_growth": 0.03}
    assert found == pytest.approx(expected, rel=1e-8)


def test_a_chain_of_plain_compartments():
    stages = [f"I{i}" for i in range(40)]
    lines = [f"infected = {stages}", "[initial]", "S = 990", *(f"{name} = 1" for name in stages), "[flows]"]
    lines += ['entry = { to = "S", rate = "20" }', 'out = { from = "S", rate = "0.02 * S" }']
    lines += [f'new = {{ from = "S", to = "I0", rate = "1e-4 * S * ({"+".join(stages)})", new_infection = true }}']
    lines += [f'on{a} = {{ from = "{a}", to = "{b}", rate = "0.5 * {a}" }}' for a, b in zip(stages, stages[1:])]
    lines += [f'off{a} = {{ from = "{a}", rate = "0.02 * {a}" }}' for a in stages]
    assert hj.r0(model_of("\n".join(lines))) == pytest.approx(0.1 / 0.02, rel=1e-9)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"recovery": "0 * I[g]"}, "do not decline"),
        ({"more": 'imports = { to = "I[g]", rate = "1" }'}, "infected people arrive"),
    ],
)
def test_a_large_model_without_a_threshold_says_why(changes, words):
    with pytest.raises(hj.NoThresholdError, match=words):
        hj.r0(sis(300, **changes))


def test_what_needs_dense_matrices_is_refused_with_its_limit():
    large = sis(3000)
    for analysis in (hj.analyze, hj.equilibrium, hj.equilibria, hj.elasticities):
        with pytest.raises(hj.HivjaxError, match="6,000 states.*at most 5,000"):
            analysis(large)
    with pytest.raises(hj.HivjaxError, match="12,800 unknowns.*at=TIME"):
        hj.r0(sis(200, f"(1 + sin(2 * pi * t)) * {MIXING}", top="period = 1"))


@pytest.mark.parametrize("changes", [{"infection": "b * S[g] * I[g] ** 0.5"}, {"recovery": "I[g] ** 1.02"}])
def test_a_large_model_with_a_power_of_the_infected_gets_its_limit(changes):
    assert hj.r0(sis(200, **changes)) == np.inf
