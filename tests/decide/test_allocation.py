"""Allocation, against the equal-margin condition, SciPy and grids."""

import itertools

import numpy as np
import pytest
from scipy.optimize import brentq, minimize
from support import ROOT, model_of

import hivjax as hj

PEOPLE = np.array([2e4, 3e5, 1e6])
RISK = np.array([0.05, 0.01, 0.002])
EFFICACY = np.array([0.9, 0.6, 0.8])
UNIT_COST = np.array([100.0, 40, 20])
SATURATION = np.array([0.6, 0.8, 0.9])
YEAR = {"between": (0, 1), "burden": "infections"}


def counter(rate, programmes, parameters=""):
    """Infections at a rate that depends on nothing but coverage. Each programme is (unit cost, saturation, people)."""
    tables = [
        f"{n} = {{ spend = 1, unit_cost = {u}, saturation = {c}, eligible = {N} }}"
        for n, (u, c, N) in programmes.items()
    ]
    flows = f'infection = {{ to = "I", rate = "{rate}", new_infection = true }}'
    return model_of(
        "\n".join(["[initial]", "I = 0", "[parameters]", parameters, "[flows]", flows, "[programmes]", *tables])
    )


def three_groups():
    rate = " + ".join(f"{N * h} * (1 - {e} * {n}.coverage)" for n, N, h, e in zip("abc", PEOPLE, RISK, EFFICACY))
    return counter(rate, dict(zip("abc", zip(UNIT_COST, SATURATION, PEOPLE))))


def at_equal_margins(budget):
    def spend(margin):
        return (
            UNIT_COST * PEOPLE * SATURATION * np.arccosh(np.sqrt(np.maximum(margin * RISK * EFFICACY / UNIT_COST, 1)))
        )

    margin = brentq(lambda own: spend(own).sum() - budget, 1, 1e9)
    return spend(margin), margin


def spending(plan):
    return np.array(list(plan.spend.values()))


@pytest.mark.parametrize(("budget", "infections"), [(1e6, 5631.58), (5e6, 5038.93), (2e7, 3773.15), (6e7, 2673.12)])
def test_funded_programmes_have_equal_margins(budget, infections):
    plan = hj.allocate(three_groups(), budget, **YEAR)
    spend, margin = at_equal_margins(budget)
    np.testing.assert_allclose(spending(plan), spend, rtol=1e-4, atol=0)
    np.testing.assert_allclose(plan.burden, infections, rtol=1e-5)
    margins = np.where(spend > 0, margin, UNIT_COST / RISK / EFFICACY)
    np.testing.assert_allclose(list(plan.marginal_cost.values()), margins, rtol=1e-4)
    assert plan.converged and plan.beats_current == 1


def test_a_frontier_and_targets():
    model = three_groups()
    frontier = hj.allocate(model, [0, 5e6], **YEAR).frontier
    np.testing.assert_allclose(frontier[["budget", "burden"]], [[0, 6000], [5e6, 5038.93]], rtol=1e-5)
    least = hj.allocate(model, None, target=3773.15, **YEAR)
    assert least.reachable and least.burden <= 3773.15 and least.budget == pytest.approx(2e7, rel=1e-5)
    assert hj.allocate(model, None, target=7000, **YEAR).budget == 0
    beyond = hj.allocate(model, None, target=2500, **YEAR)
    assert (beyond.reachable, beyond.budget) == (False, np.inf) and beyond.burden == pytest.approx(2580)
    assert "No budget was found" in beyond.notes[0]


def test_bounds_hold_exactly():
    plan = hj.allocate(three_groups(), 5e6, bounds={"a": (None, 1e6), "c": (3e6, None)}, **YEAR)
    assert plan.spend == {"a": 1e6, "b": pytest.approx(1e6), "c": 3e6}
    only = hj.allocate(three_groups(), 3e6, bounds={"a": (1e6, 1e6), "c": (2e6, None)}, **YEAR)
    assert only.spend == {"a": 1e6, "b": 0, "c": 2e6} and only.converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": -1}, "must not be negative"),
        ({"budget": np.nan}, "NaN"),
        ({"bounds": {"a": (2e6, None)}}, "infeasible: the lower bounds need"),
        ({"bounds": dict.fromkeys("abc", (0, 1))}, "infeasible: the upper bounds allow"),
        ({"bounds": {"d": (0, 1)}}, "Unknown programme"),
        ({"bounds": {"a": (2, 1)}}, "must rise"),
        ({"burden": "dalys"}, "cannot give the burden 'dalys'"),
        ({"burden": "deaths"}, "hiv_death = true"),
        ({"burden": "infectoins"}, "Did you mean 'infections'"),
        ({"burden": "cumulative_infection"}, "a total already"),
        ({"target": 5000}, "either a budget"),
        ({"budget": None}, "either a budget"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.allocate(three_groups(), **{"budget": 1e6, **YEAR, **arguments})


@pytest.mark.slow
def test_an_epidemic_with_three_programmes():
    model = hj.load_model(ROOT / "tests" / "models" / "three_programmes.toml")
    frontier = hj.allocate(model, [2, 4.8, 8, 16], between=(0, 15)).frontier.to_numpy()
    known = [(0, 2, 0), (0, 3.71402, 1.08598), (0.37182, 5.05192, 2.57626), (2.85563, 8.55862, 4.58576)]
    assert np.all(abs(frontier[:, 2:] - known) < 1e-4 * frontier[:, :1])
    np.testing.assert_allclose(frontier[:, 1], [2064213, 1392708, 1031978, 724025], rtol=1e-5)

    bounded = hj.allocate(model, 8, between=(0, 15), bounds={"prep": (3, None)})
    np.testing.assert_allclose(spending(bounded), [3, 3.51729, 1.48271], atol=8e-4)
    totals = bounded.evaluation.totals["plan"]
    np.testing.assert_allclose([totals["infections"], totals["deaths"]], [129124, 61609.5], rtol=1e-3)
    np.testing.assert_allclose([totals["dalys"], bounded.burden], 1135367, rtol=1e-5)

    least = hj.allocate(model, None, between=(0, 15), target=1145623)
    np.testing.assert_allclose([least.budget, *spending(least)], [6.69866, 0, 4.56493, 2.13373], atol=6.7e-4)


def test_the_best_of_several_basins_over_an_ensemble():
    """Each town's burden falls only near full coverage, so the best plan leaves some out. A grid is the judge."""
    rate = " + ".join(f"{n}_size * (1 - {n}.coverage^6)" for n in "abc")
    towns = {"a": (1, 1, 1), "b": (1, 1, 1.3), "c": (1, 1, 0.6)}
    model = counter(rate, towns, "a_size = 1\nb_size = 1\nc_size = 1")
    shares = np.array([(i, j, 300 - i - j) for i in range(301) for j in range(301 - i)]) / 300
    for seed, budget in itertools.product(range(4), (1.0, 2.5, 4.0)):
        sizes = np.random.default_rng(seed).lognormal([0, 0.3, -0.6], 1, size=(40, 3))
        plan = hj.allocate(model, budget, dict(zip(["a_size", "b_size", "c_size"], sizes.T)), **YEAR)
        on_grid = (1 - np.tanh(budget * shares / [1, 1.3, 0.6]) ** 6) @ sizes.mean(0)
        assert on_grid.min() - 1e-4 < plan.burden <= on_grid.min() * (1 + 1e-9), (seed, budget)
        assert spending(plan).sum() == pytest.approx(budget)


WITH_A_FEATURE = """
{top}
infected = ["I"]
[initial]
S = 990
I = 10
[parameters]
beta = {beta}
[programmes]
condoms = {{ spend = {{ table = {{ times = [0, 9], values = [0, 90] }} }}, unit_cost = 0.3, eligible = "S" }}
care = {{ spend = 100, unit_cost = 4, saturation = 0.9, eligible = "I" }}
[define]
force = "beta * (1 - 0.8 * condoms.coverage) * {infectious} / 1000"
[flows]
infection = {{ from = "S", to = "I", rate = "force * S", new_infection = true }}
cure = {{ from = "I", to = "S", rate = "(0.2 + {cure} * care.coverage) * I" }}
{more}
"""
USUAL = {"top": "", "beta": 0.7, "infectious": "I", "cure": 0.3, "more": ""}
FEATURES = {
    "delay": {"infectious": "lag(I, 0.7)"},
    "season": {"beta": "{ sinusoid = { mean = 0.7, amplitude = 0.3, period = 2 } }"},
    "pulse": {"more": '[pulses]\nday = { every = 2, set = { I = "I * (1 - 0.2 * care.coverage)" } }'},
    "switch": {"infectious": "min(I, 120)"},
    "map": {"top": "discrete = 0.5"},
    "stiff": {"more": 'shed = { to = "V", rate = "1e4 * (I - V)" }', "infectious": "V"},
}


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
def test_with_every_feature_it_agrees_with_scipy_on_simulate(feature):
    text = WITH_A_FEATURE.format(**USUAL | FEATURES[feature])
    model = model_of(text.replace("I = 10\n", "I = 10\nV = 10\n") if feature == "stiff" else text)
    plan = hj.allocate(model, 400, between=(4, 12), burden="infections")

    def infections(share):
        scenario = {
            "condoms.spend": hj.Change(4, to=400 * share[0]),
            "care.spend": hj.Change(4, to=400 - 400 * share[0]),
        }
        return np.diff(
            hj.simulate(model, scenario, [4, 12], outputs=["cumulative_infection"], rtol=1e-9)["cumulative_infection"]
        )[0]

    best = minimize(infections, [0.5], method="Nelder-Mead", bounds=[(0, 1)], options={"xatol": 1e-5})
    assert plan.converged and plan.burden == pytest.approx(best.fun, rel=1e-5)
    assert plan.spend["condoms"] / 400 == pytest.approx(best.x[0], abs=2e-4)
    assert plan.current == pytest.approx({"condoms": (5 * 65 + 3 * 90) / 8, "care": 100})
    assert any("Current spending changes" in note for note in plan.notes)


@pytest.mark.slow
def test_an_output_is_discounted_and_failed_members_are_left_out():
    model = counter("1 - 0.5 * a.coverage + growth * I^2", {"a": (1, 1, 1), "b": (1, 1, 1)}, "growth = 0")
    with pytest.warns(hj.HivjaxWarning, match="1 of 3 members failed"):
        plan = hj.allocate(model, 1, {"growth": [0, 9, 0]}, between=(2, 5), burden="infection", discount=0.1)
    assert (plan.failed, plan.spend) == (1, {"a": pytest.approx(1), "b": 0})
    years = (1 - 1.1**-3) / np.log(1.1)
    np.testing.assert_allclose(plan.burdens, [(1 - 0.5 * np.tanh(1)) * years] * 2, rtol=1e-6)
    assert plan.marginal_cost == {"a": pytest.approx(2 * np.cosh(1) ** 2, rel=1e-5), "b": np.inf}


def test_a_target_between_two_rungs_of_a_burden_that_rises_again():
    model = counter("2 - a.coverage + b.coverage", {"a": (1, 1, 1), "b": (1, 1, 1)})
    plan = hj.allocate(model, None, target=2 - np.tanh(0.99), bounds={"a": (0, 1)}, **YEAR)
    assert plan.reachable and plan.spend == {"a": pytest.approx(0.99, rel=1e-5), "b": 0}


@pytest.mark.slow
def test_plans_that_a_member_fails_under_are_warned_of():
    model = counter("2 - a.coverage + 0 * log(most - a.coverage)", {"a": (1, 1, 1), "b": (1, 1, 1)}, "most = 1")
    with pytest.warns(hj.HivjaxWarning) as caught:
        plan = hj.allocate(model, 3, {"most": [1, 0.9]}, **YEAR)
    assert any("passed over" in str(one.message) for one in caught) and plan.spend["a"] < np.arctanh(0.9)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("towns", "members"), [(5, 40), (10, 1)])
def test_separate_epidemics_against_dynamic_programming(towns, members):
    """Each town's epidemic is logistic, so it has a closed form. The best plan ends some, and leaves the rest."""

    def flows(t, y, p):
        force = [p.beta[i] * (1 - 0.95 * p[f"town{i}.coverage"]) * y[f"I{i}"] for i in range(towns)]
        return {f"net{i}": hj.Flow(None, f"I{i}", force[i] * (1 - y[f"I{i}"]) - 0.3 * y[f"I{i}"]) for i in range(towns)}

    model = hj.Model(
        flows,
        initial={f"I{i}": 0.1 for i in range(towns)},
        parameters={"beta": np.ones(towns), "size": np.ones(towns)},
        programmes={
            f"town{i}": hj.Programme(spend=0.1, unit_cost=1, eligible=lambda p, i=i: p["size"][i]) for i in range(towns)
        },
        outputs={"ill": lambda t, y, p: sum(p["size"][i] * y[f"I{i}"] for i in range(towns))},
    )
    for seed in range(3):
        random = np.random.default_rng(seed)
        size = 10 ** random.uniform(0, 0.6, towns)
        beta = random.uniform(0.6, 1.5, towns) * random.lognormal(0, 0.6 * (members > 1), (members, towns))
        budget = random.uniform(0.2, 0.7) * size.sum()
        plan = hj.allocate(model, budget, {"beta": beta, "size": size}, between=(0, 30), burden="ill", discount=0)

        grid = np.linspace(0, budget, 801)
        rate = beta[..., None] * (1 - 0.95 * np.tanh(grid / size[:, None]))
        each = np.mean(size[:, None] / rate * np.log1p(0.1 * rate * np.expm1(30 * (rate - 0.3)) / (rate - 0.3)), axis=0)
        least = each[0]
        for own in each[1:]:
            least = np.array([np.min(least[: k + 1] + own[k::-1]) for k in range(len(grid))])
        assert least[-1] * (1 - 1e-3) < plan.burden < least[-1] * (1 + 1e-5), seed
