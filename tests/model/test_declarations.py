"""What a model declares is used, kept by its export, or refused."""

import numpy as np
import pytest
from support import SIR, model_of

import hivjax as hj

DECLARED = """
time_unit = "weeks"
discrete = 0.5
infected = ["I"]
free = ["beta"]
[initial]
S = 990
I = 10
[parameters]
beta = { value = "1/2", min = 0, max = "2 * 2", prior = ["normal", 0.5, 0.01] }
d = "1/69.54"
[priors]
"I.initial" = ["lognormal", 10, 0.2]
[flows]
infection = { from = "S", to = "I", rate = "beta * S * I / 1000", new_infection = true }
illness = { from = "I", rate = "d * I", hiv_death = true }
other_deaths = { from = "I", rate = "0.1 * I" }
[outputs]
prevalence = { value = "I / (S + I)", unit = "share", label = "HIV prevalence" }
"""


def by_hand(steps):
    """The states of that map, and its HIV deaths so far."""
    rows = [(990.0, 10.0, 0.0)]
    for _ in range(steps):
        S, I, dead = rows[-1]
        new = 0.5 * S * I / 1000
        rows.append((S - new / 2, I + (new - (0.1 + 1 / 69.54) * I) / 2, dead + I / 69.54 / 2))
    return np.array(rows)


@pytest.mark.parametrize("exported", [False, True])
def test_a_file_and_its_export_declare_the_same(exported):
    model = model_of(hj.model_text(model_of(DECLARED))) if exported else model_of(DECLARED)
    sol = hj.simulate(model, times=np.arange(21) / 2)
    np.testing.assert_allclose(sol["I"], by_hand(20)[:, 1], rtol=1e-12)
    assert (sol.time_unit, sol.caption("prevalence")) == ("weeks", ("share", "HIV prevalence"))
    assert sol.to_pandas().attrs["units"] == {"prevalence": "share"}
    assert model.parameters["beta"].max == 4
    table = hj.compare(model, {"none": {"d": 0}}, between=(0, 10))
    assert table.loc[("none", "deaths"), "averted"] == pytest.approx(by_hand(20)[-1, 2], rel=1e-12)
    # Data that say nothing leave each estimate at its prior's mode.
    vague = {"I": hj.Observed(hj.Series([1, 2, 3], [12, 15, 17]), spread=1e6)}
    fit = hj.fit(model, vague, ["beta", "I.initial"], starts=2)
    assert fit.params == pytest.approx({"beta": 0.5, "I.initial": 10 * np.exp(-0.04)}, rel=1e-3)
    assert hj.fit(model, vague, priors={"beta": ("normal", 1, 0.01)}, starts=2).params["beta"] == pytest.approx(1, 1e-3)


def test_undeclared_deaths_are_guessed_with_a_warning():
    model = model_of(DECLARED.replace(", hiv_death = true", ""))
    with pytest.warns(hj.HivjaxWarning, match="counts other_deaths, and not illness.*hiv_death = true"):
        assert hj.compare(model, {"none": {"d": 0}}, between=(0, 10)).attrs["counted"]["deaths"] == ["other_deaths"]
    without = model_of(DECLARED.replace("hiv_death = true", "hiv_death = false"))
    assert list(hj.compare(without, {"none": {"d": 0}}, between=(0, 10)).attrs["counted"]) == ["infections"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("fractional_order = 1.85\n" + SIR, "fractional_order"),
        (SIR + "[programmes.prep]\nspend = 1\n", "programmes"),
        (SIR + '[economics]\ncosts = "I"\n', "economics"),
        (SIR.replace('"gamma * I"', '"gamma * I", noise = "sigma"'), "sigma"),
        (SIR.replace('"gamma * I"', '"gamma * I", changes = { V = 1 }'), "'V' is not a compartment"),
        (SIR.replace('"gamma * I"', '"gamma * spread(I, uniform(0, 2 + sin(t)))"'), "cannot depend on time"),
        ("discrete = 0\n" + SIR, "discrete"),
        ("discrete = 1\nstep = 0.5\n" + SIR, "no other step"),
        (SIR.replace("value = 0.25", 'value = "1 / beta"'), "gamma"),
        (SIR.replace("value = 0.25", 'value = 0.25, prior = ["gaussian", 0, 1]'), "gaussian"),
    ],
)
def test_a_key_that_cannot_be_used_is_refused(text, cause):
    with pytest.raises(hj.HivjaxError, match=cause):
        model_of(text)


def test_a_kernel_that_varies_is_refused_in_python():
    with pytest.raises(hj.HivjaxError, match="varies with time"):
        hj.spread("I", hj.Uniform(0, lambda t, y, p: 2 + t))


def test_a_prior_that_no_file_can_hold_is_refused_by_name():
    from scipy import stats

    model = model_of(SIR).replace({"gamma": hj.Parameter(0.25, 0, prior=stats.gamma(2))})
    with pytest.raises(hj.HivjaxError, match="gamma"):
        hj.model_text(model)
