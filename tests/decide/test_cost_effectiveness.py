"""Costs, DALYs and the value of information, against closed forms."""

import numpy as np
import pytest
from scipy.stats import norm
from support import ROOT, model_of

import hivjax as hj

COHORT = """
time_unit = "{unit}"
[initial]
I = 1000
T = 0
[parameters]
a = 0
[flows]
starts = {{ from = "I", to = "T", rate = "a * I / {per_year}" }}
ill = {{ from = "I", rate = "0.1 * I / {per_year}", hiv_death = true }}
treated = {{ from = "T", rate = "0.02 * T / {per_year}", hiv_death = true }}
[economics]
cost = "200 * T / {per_year} + 50 * starts"
disability = {{ I = 0.274, T = 0.078 }}
years_lost = 30
"""
# Over one year, without discounting, `on` averts E DALYs at the cost C.
LOTTERY = """
[initial]
X = 1000
[parameters]
on = 0
E = 0
C = 0
noise = 0
growth = 0
[equations]
X = "growth * on * X^2"
[economics]
cost = "on * C"
disability = { X = "0.5 - on * E / 1000" }
"""
YEAR = {"between": (0, 1), "discount": 0}


@pytest.mark.parametrize(("unit", "per_year"), [("years", 1), pytest.param("days", 365.25, marks=pytest.mark.slow)])
def test_a_cohort(unit, per_year):
    model = model_of(COHORT.format(unit=unit, per_year=per_year))
    for discount, cost, dalys, icer in [
        (0.03, 1953635, (16160.3, 8148.85), 243.856),
        (0, 2596380, (28309.1, 14117.1), 182.947),
    ]:
        result = hj.cost_effectiveness(model, {"art": {"a": 0.5}}, between=(0, 20 * per_year), discount=discount)
        table = result.to_pandas()
        np.testing.assert_allclose(table["cost"], [0, cost], rtol=1e-5)
        np.testing.assert_allclose(table["dalys"], dalys, rtol=1e-5)
        np.testing.assert_allclose(table["deaths"], [864.665, 422.137], rtol=1e-5)
        np.testing.assert_allclose(table.loc["art", "icer"], icer, rtol=1e-5)
        assert result.totals["art"]["infections"] == 0


def test_cuts_to_an_epidemic():
    model = hj.load_model(ROOT / "tests" / "models" / "three_programmes.toml")
    spends = [name for name in model.parameters if name.endswith(".spend")]
    scenarios = {
        "lasting": dict.fromkeys(spends, hj.Change(at=1, factor=0.6)),
        "brief": dict.fromkeys(spends, hj.Change(at=1, factor=0.6, until=4)),
    }
    table = hj.cost_effectiveness(model, scenarios, between=(0, 15)).to_pandas()
    extra = -table[["infections_averted", "deaths_averted", "dalys_averted"]].to_numpy()[1:]
    np.testing.assert_allclose(extra, [[58615.7, 23772.9, 389526], [13747.4, 5945.92, 107859]], rtol=1e-5)
    np.testing.assert_allclose(table.loc["brief", "extra_cost"], -3.2 * (1.03**-1 - 1.03**-4) / np.log(1.03), rtol=1e-6)


def test_simple_and_extended_dominance():
    options = {"dear": (10, 900), "mixed": (20, 600), "good": (60, 700), "best": (70, 1700)}
    scenarios = {name: {"on": 1, "E": E, "C": C} for name, (E, C) in options.items()}
    table = hj.cost_effectiveness(model_of(LOTTERY), scenarios, **YEAR).to_pandas()
    assert table["status"].tolist() == ["efficient", "dominated", "extendedly dominated", "efficient", "efficient"]
    np.testing.assert_allclose(table["icer"], [np.nan, np.nan, np.nan, 700 / 60, 100], rtol=1e-9)


def test_acceptability_and_the_value_of_information():
    count = 10_000
    z = np.random.default_rng(0).normal(size=(3, count))
    sets = {"E": 100 + 30 * z[0], "C": 5e4 + 1e4 * (0.5 * z[0] + 0.75**0.5 * z[1]), "noise": z[2]}
    result = hj.cost_effectiveness(model_of(LOTTERY), {"new": {"on": 1}}, sets, **YEAR)
    k = np.array([0, 250, 500, 750, 1000])
    m = 100 * k - 5e4
    s = np.sqrt(900 * k**2 - 3e5 * k + 1e8)

    def assert_worth(found, spread):
        expected = spread * norm.pdf(m / spread) - abs(m) * norm.cdf(-abs(m) / spread)
        assert np.all(abs(found - expected) < 2.4 * s / count**0.5)

    np.testing.assert_allclose(result.acceptability(k)["new"], norm.cdf(m / s), atol=2 / count**0.5)
    assert result.acceptability(750).sum() == pytest.approx(1)
    assert_worth(result.evpi(k), s)
    assert_worth(result.evppi("E", k), abs(30 * k - 5e3))
    assert_worth(result.evppi(["C"], k), abs(15 * k - 1e4))
    assert_worth(result.evppi(["E", "C", "noise"], k), s)
    assert_worth(result.evppi("noise", k), 1e-9)
    with pytest.raises(hj.HivjaxError, match="'on' does not differ between the members"):
        result.evppi("on", 500)


def test_the_value_of_information_that_is_not_linear():
    """The net benefit is x^2 - 1 + x y, for standard normal x and y."""
    x, y = np.random.default_rng(1).normal(size=(2, 10_000))
    sets = {"noise": x, "growth": np.zeros_like(x), "C": 1 - x**2 - x * y, "E": np.exp(y) * 1e-9}
    result = hj.cost_effectiveness(model_of(LOTTERY), {"new": {"on": 1}}, sets, **YEAR)
    assert result.evppi("noise", 0) == pytest.approx(2 * norm.pdf(1), abs=0.03)
    assert result.evppi("E", 0) == pytest.approx(0, abs=0.03)
    assert result.evppi(["noise", "E"], 0) == pytest.approx(result.evpi(0), abs=0.01)


@pytest.mark.slow
def test_a_member_that_fails_anywhere_is_left_out_everywhere():
    sets = {"growth": [0, 1, 0], "E": [10, 20, 60]}
    scenarios = {"new": {"on": 1}, "same": {}}
    with pytest.warns(hj.HivjaxWarning, match="1 of 3 members failed"):
        result = hj.cost_effectiveness(model_of(LOTTERY), scenarios, sets, **YEAR)
    assert (result.failed, result.ok.tolist()) == (1, [True, False, True])
    np.testing.assert_allclose([own["dalys"] for own in result.totals.values()], [[500, 500], [490, 440], [500, 500]])


BY_GROUP = """
[strata]
sex = ["female", "male"]
age = ["young", "old"]
[initial]
"I[sex, age]" = [[10, 20], [30, 40]]
Q = 5
[parameters]
"life[age]" = [40, 10]
[programmes.care]
spend = 1000
unit_cost = 1
"eligible[s]" = "I[s, young]"
[flows]
dying = { from = "I[s, a]", rate = "0.1 * I[s, a]", hiv_death = true }
[economics]
"cost[a]" = "sum(I[s, a], s)"
disability = { "I[s, old]" = 0.5, Q = 1 }
"years_lost[a]" = "life[a]"
"""


def test_totals_by_stratum():
    result = hj.cost_effectiveness(model_of(BY_GROUP), {"same": {}}, between=(0, 2), discount=0)
    years = (1 - np.exp(-0.2)) / 0.1  # that each lives
    expected = {
        ("sex", "female"): (500, (10 + 0.1 * (400 + 200)) * years, 3 * years),
        ("sex", "male"): (1500, (20 + 0.1 * (1200 + 400)) * years, 7 * years),
        ("sex", "(none)"): (100 * years, 10, 0),
        ("age", "young"): (40 * years, 0.1 * 1600 * years, 4 * years),
        ("age", "old"): (60 * years, (30 + 0.1 * 600) * years, 6 * years),
        ("age", "(none)"): (2000, 10, 0),
    }
    for (stratum, label), values in expected.items():
        found = result.by_stratum[stratum][label]["same"]
        np.testing.assert_allclose([found["cost"], found["dalys"], found["deaths"]], values, rtol=1e-6)
    np.testing.assert_allclose(result.to_pandas("sex").loc["same", "dalys"].sum(), result.totals["same"]["dalys"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenarios": {"cut": {"on": hj.Change(2, to=1)}}}, "In scenario 'cut': The change in 'on' at 2 is outside"),
        ({"scenarios": {"on": hj.Change(0, to=1)}}, "must be a dict"),
        ({"scenarios": {"baseline": {}}}, "Give the scenario another"),
        ({"scenarios": {"a": {"E": [1, 2]}, "b": {"E": [1, 2, 3]}}}, "share their members"),
        ({"discount": 3}, "a share a year"),
        ({"between": (-1, 1)}, "before the model's start"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.cost_effectiveness(model_of(LOTTERY), **{"scenarios": {"new": {"on": 1}}, **YEAR, **arguments})


def test_a_model_without_economics_is_refused():
    with pytest.raises(hj.HivjaxError, match="cannot give DALYs"):
        hj.cost_effectiveness(hj.load_model("sica"), {"less": {"beta": 0.001}})


@pytest.mark.slow
def test_a_step_that_erases_a_fitted_past_is_warned_of_and_a_change_keeps_it():
    model = hj.load_model("national").replace({"phi": hj.RandomWalk([2004, 2014, 2024], [0.05, 0.2, 0.6])})
    with pytest.warns(hj.HivjaxWarning, match="'phi' before the Step"):
        hj.compare(model, {"cut": {"phi": hj.Step(0.6, 0.36, at=2026)}}, between=(2000, 2026))
    table = hj.compare(model, {"cut": {"phi": hj.Change(2026, factor=0.6)}}, between=(2000, 2026))
    assert (table["percent"].abs() < 1e-9).all()


@pytest.mark.slow
def test_an_uncertain_change_is_not_its_parameter():
    size, noise = np.random.default_rng(2).normal(size=(2, 2000))
    scenario = {"on": 1, "C": hj.Change(0, to=size)}
    result = hj.cost_effectiveness(model_of(LOTTERY), {"new": scenario}, {"C": noise}, **YEAR)
    assert result.evppi("C.change", 0) == pytest.approx(result.evpi(0)) and result.evppi("C", 0) < 0.03


@pytest.mark.slow
def test_doubtful_input_is_warned_of():
    with pytest.warns(hj.HivjaxWarning, match="disability weight of 'X' is -1.5"):
        hj.cost_effectiveness(model_of(LOTTERY), {"same": {}}, {"on": 1, "E": [0, 2000]}, **YEAR)
    with pytest.warns(hj.HivjaxWarning, match="sets 'C', but the baseline replaces that"):
        hj.cost_effectiveness(model_of(LOTTERY), {"new": {"C": 5}}, {"C": hj.Change(0, to=1)}, **YEAR)
