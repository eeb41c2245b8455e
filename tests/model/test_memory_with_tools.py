"""Each tool works with a delay that varies and with a fractional order, or refuses them by name."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.integrate import quad
from support import model_of

import hivjax as hj
from hivjax.cli.main import run
from hivjax.errors import InputError, ModelError

SIS = """
{top}
infected = ["I"]
[initial]
S = 990
I = 10
[parameters]
beta = {{ value = 0.5, min = 0, max = 2 }}
gamma = 0.2
{parameters}
[flows]
infection = {{ from = "S", to = "I", rate = "beta * S * {infectious} / 1000", new_infection = true }}
recovery = {{ from = "I", to = "S", rate = "gamma * I" }}
"""
BY_STATE = SIS.format(top="", parameters="k = { value = 0.004, min = 0, max = 0.01 }", infectious="lag(I, 1 + k * I)")
BY_TIME = SIS.format(top="", parameters="a = 0.5", infectious="lag(I, 2 + a * sin(t))")
FRACTIONAL = SIS.format(top='fractional_order = "alpha"', parameters="alpha = 0.8", infectious="I")
BOTH = SIS.format(top='fractional_order = "alpha"', parameters="alpha = 0.8\nk = 0.004", infectious="lag(I, 1 + k * I)")
DECAY = 'fractional_order = "alpha"\n[initial]\ny = 1\n[parameters]\nalpha = 0.6\nc = 1\n[equations]\ny = "-c * y"'

# I of BY_STATE, by the method of steps with SciPy's DOP853.
TIMES = [5, 10, 20, 40]
INFECTED = [27.709924, 69.265761, 269.525709, 572.399479]

S, I, t, z, alpha, beta, gamma, k, a = sympy.symbols("S I t z alpha beta gamma k a")


def mittag_leffler(order, x):
    return sum(x**n / math.gamma(order * n + 1) for n in range(100))


def after_a_step(order, elapsed):
    """The solution of D^order y = 1 from 0. With one more order, it is that solution's integral."""
    return np.maximum(elapsed, 0) ** order / math.gamma(order + 1)


def assert_same(formula, expected):
    assert sympy.simplify(formula - expected) == 0, formula


# Formulas and papers


def test_the_formulas_of_a_delay_that_the_state_sets():
    maths = hj.symbolic(model_of(BY_STATE))
    assert_same(maths.equations["I"], beta * S * sympy.Function("I")(t - 1 - k * I) / 1000 - gamma * I)
    assert_same(maths.jacobian[1, 1], beta * S * sympy.exp(-z * (1 + k * I)) / 1000 - gamma)
    assert "I(t - 1 - k I)" in maths.latex("equations") and maths.order == 1


def test_the_formulas_of_a_fractional_order():
    maths = hj.symbolic(model_of(FRACTIONAL))
    assert maths.order == alpha
    assert r"\mathrm{D}_{t}^{\alpha} I &=" in maths.latex("equations")
    assert_same(maths.r0, beta / gamma)
    assert_same(maths.characteristic(maths.disease_free), z**alpha * (z**alpha - beta + gamma))


@pytest.mark.slow
@pytest.mark.parametrize(("text", "order"), [(BY_STATE, 1), (BOTH, alpha)], ids=["ordinary", "fractional"])
def test_the_characteristic_equation_has_the_lag_of_its_state(text, order):
    maths = hj.symbolic(model_of(text))
    free, endemic = maths.equilibria()
    infected = 1000 * (1 - gamma / beta)
    assert_same(maths.r0, beta / gamma)
    assert_same(endemic["I"], infected)
    assert_same(maths.characteristic(free), z**order * (z**order + gamma - beta * sympy.exp(-z)))
    delayed = gamma * sympy.exp(-z * (1 + k * infected))
    assert_same(maths.characteristic(endemic), z**order * (z**order + beta - delayed))


@pytest.mark.slow
def test_a_state_at_which_a_delay_is_too_long_is_pointed_out():
    maths = hj.symbolic(model_of(BY_STATE.replace("k * I)", "k * I, 2)")))
    with pytest.warns(hj.HivjaxWarning, match="above its `longest`"):
        maths.characteristic({"S": 400, "I": 600})


@pytest.mark.slow
@pytest.mark.parametrize(("top", "met"), [("fractional_order = 0.5", "I"), ("", "lag(I, 2)")])
def test_a_growing_population_with_memory_has_r0_but_no_endemic_formula(top, met):
    text = SIS.format(top=top, parameters="", infectious=met).replace("/ 1000", "/ (S + I)")
    maths = hj.symbolic(model_of(text + 'births = { to = "S", rate = "0.03 * (S + I)" }'))
    assert_same(maths.r0, beta / gamma)
    with pytest.raises(hj.NoFormulaError, match="grows or shrinks"):
        maths.equilibria()


@pytest.mark.slow
def test_a_delay_that_follows_time_must_be_frozen_for_all_but_its_equations():
    model = model_of(BY_TIME)
    maths = hj.symbolic(model)
    assert maths.equations["I"].has(sympy.Function("I")(t - 2 - a * sympy.sin(t)))
    with pytest.raises(hj.NoFormulaError, match="changes with time"):
        maths.characteristic()
    assert hj.symbolic(model, at=1).jacobian.has(sympy.exp(-z * (2 + a * sympy.sin(1))))


@pytest.mark.slow
def test_the_paper_on_a_fractional_model_has_its_own_criterion():
    Path("sica.toml").write_text("fractional_order = 0.85\n" + hj.model_text(hj.load_model("sica")), "utf-8")
    assert run(["paper", "sica.toml", "--out", "paper"]) == 0
    text = Path("paper/paper.tex").read_text("utf-8")
    assert r"\mathrm{D}_{t}^{0.85} C &= \phi I" in text and "P(z) &= z^{3.4}" in text and "Matignon" in text
    assert r"\mathcal{R}_{0} = 1.828$" in text and "negative real part" not in text and "Left out" not in text
    states = pd.read_csv("paper/states.csv")
    assert states.iloc[1, :4].tolist() == pytest.approx([76.5820, 3.9959, 38.3171, 0.2973], abs=1e-4)


@pytest.mark.slow
def test_the_paper_on_a_delay_that_the_state_sets():
    assert hj.write_paper("paper", model_of(BY_STATE)) == []
    text = Path("paper/paper.tex").read_text("utf-8")
    assert "I(t - 1 - k I)" in text and "(1 + k I^{*})" in text and r"\mathcal{R}_{0} = 2.5$" in text


def test_the_description_names_both(capsys):
    Path("both.toml").write_text(BOTH, "utf-8")
    assert run(["models", "both.toml"]) == 0
    said = capsys.readouterr().out
    assert "Fractional order (Caputo): alpha" in said and "Delays whose lengths vary: 1" in said


# Chance


@pytest.mark.parametrize(("text", "cause"), [(BY_STATE, "whose length varies"), (FRACTIONAL, "fractional_order")])
def test_chance_refuses_both(text, cause):
    model = model_of(text)
    noisy = model_of(text.replace('"gamma * I"', '"gamma * I", noise = "0.1 * I"'))
    cases = {"infection": hj.Series([1, 2, 3], [5, 6, 9])}
    for call in (
        lambda: hj.simulate_stochastic(model, times=[1]),
        lambda: hj.simulate_stochastic(model, times=[1], method="tau_leap"),
        lambda: hj.simulate_stochastic(noisy, times=[1], method="sde"),
        lambda: hj.outbreak_probability(model),
        lambda: hj.particle_filter(model, cases),
        lambda: hj.fit_stochastic(model, cases, ["beta"]),
    ):
        with pytest.raises(ModelError, match=cause):
            call()


# Decisions

PREVENTION = """
fractional_order = 0.7
infected = ["I"]
[initial]
I = 0
[parameters]
risk = 100
[flows]
infection = { to = "I", rate = "risk * (1 - a.coverage - b.coverage)", new_infection = true }
[programmes]
a = { spend = 0, unit_cost = 1, saturation = 0.5, eligible = 100 }
b = { spend = 0, unit_cost = 1.5, saturation = 0.5, eligible = 100 }
[economics]
disability = { I = 0.3 }
"""


def person_years(averted):
    """Of PREVENTION from 2 to 6, if this share of infections is averted from 2 on."""
    return 100 * (after_a_step(1.7, 6) - after_a_step(1.7, 2) - averted * after_a_step(1.7, 4))


@pytest.mark.slow
def test_a_scenario_keeps_the_memory_and_counts_by_ordinary_integrals():
    halved = {"halved": {"risk": hj.Change(at=2, factor=0.5)}}
    totals = hj.cost_effectiveness(model_of(PREVENTION), halved, between=(2, 6), discount=0).totals
    assert totals["halved"]["infections"] == pytest.approx(200, rel=1e-5)
    assert totals["halved"]["dalys"] == pytest.approx(0.3 * person_years(0.5), rel=1e-5)


@pytest.mark.slow
def test_an_allocation_keeps_the_memory_of_the_time_before_it():
    plan = hj.allocate(model_of(PREVENTION), 80, between=(2, 6), discount=0)
    shares = np.tanh([plan.spend["a"] / 50, plan.spend["b"] / 75])
    assert plan.burden == pytest.approx(0.3 * person_years(shares.sum() / 2), rel=1e-5)
    assert 1 - shares[0] ** 2 == pytest.approx((1 - shares[1] ** 2) / 1.5, rel=1e-3)  # equal margins


@pytest.mark.slow
def test_a_scenario_may_change_the_length_of_a_delay():
    text = '[initial]\nx = 0\n[parameters]\nshare = 0.5\n[flows]\nclock = { to = "x", rate = "1" }\n'
    model = model_of(text + '[outputs]\nseen = "lag(x, share * x)"')
    table = hj.compare(model, {"later": {"share": hj.Change(at=2, to=0.75)}}, between=(0, 4), count={"seen": "seen"})
    assert table.iloc[0][["baseline", "averted"]].tolist() == pytest.approx([4, 1.5], rel=1e-5)


@pytest.mark.slow
def test_optimal_control_of_a_fractional_model():
    model = model_of('fractional_order = 0.7\n[initial]\nx = 10\n[parameters]\nu = 0\n[equations]\nx = "-u"')
    best = hj.optimal_control(model, "u", (0, 5), 2, cost=1, burden=["x"], knots=21)
    # The total is 20 + the integral of u^2 / 2 - u g, where g is what a step at that time takes from x by the end.
    assert best.total == pytest.approx(20 - quad(lambda s: after_a_step(0.7, s) ** 2 / 2, 0, 2)[0], rel=1e-5)
    np.testing.assert_allclose(best.values[:-2], after_a_step(0.7, 2 - best.t[:-2]), rtol=0.02)
    with pytest.raises(InputError, match="fractional order"):
        _ = best.pontryagin


@pytest.mark.slow
def test_optimal_control_with_a_delay_that_varies():
    model = model_of('[initial]\nx = 10\ny = 0\n[parameters]\nu = 0\n[equations]\nx = "-u"\ny = "lag(x, t / 2)"')
    best = hj.optimal_control(model, "u", (0, 5), 2, cost=1, burden=[], terminal={"y": 1}, knots=11)
    # y(2) is twice the integral of x from 0 to 1.
    np.testing.assert_allclose(best.values, 2 * np.maximum(1 - best.t, 0), atol=2e-3)
    assert best.total == pytest.approx(20 - 2 / 3, rel=1e-5)
    with pytest.raises(InputError, match="length varies"):
        _ = best.pontryagin


def test_the_order_is_no_control():
    with pytest.raises(hj.HivjaxError, match="fractional"):
        hj.optimal_control(model_of(DECAY), "alpha", (0.5, 1), 2, cost=1, burden=["y"])


# Fits


@pytest.mark.slow
def test_a_fit_finds_the_order_and_keeps_it_when_it_is_saved():
    times = np.linspace(0.25, 3, 12)
    values = mittag_leffler(0.8, -0.7 * times**0.8) * (1 + 1e-4 * (-1) ** np.arange(12))
    fit = hj.fit(model_of(DECAY), {"y": hj.Series(times, values)}, ["alpha", "c"], t0=0, starts=4)
    assert fit.params == pytest.approx({"alpha": 0.8, "c": 0.7}, rel=1e-3)
    fit.save("fit.json")
    loaded = hj.load_fit("fit.json")
    later = mittag_leffler(0.8, -0.7 * 6**0.8)
    assert hj.simulate(loaded.model, times=[6])["y"] == pytest.approx([later], rel=2e-3)
    assert loaded.forecast("y", [6]).value == pytest.approx([later], rel=0.02)


@pytest.mark.slow
def test_a_fit_finds_how_a_delay_follows_the_state():
    data = {"I": hj.Series(TIMES, np.add(INFECTED, [0.01, -0.01, 0.01, -0.01]))}
    fit = hj.fit(model_of(BY_STATE), data, ["k"], {"k": 0.001}, t0=0, starts=4)
    assert fit.params["k"] == pytest.approx(0.004, rel=1e-3)
    fit.save("fit.json")
    assert hj.simulate(hj.load_fit("fit.json").model, times=TIMES)["I"] == pytest.approx(INFECTED, rel=1e-4)


def test_a_fractional_model_takes_no_doses():
    for duration in (0, 0.5):
        series = hj.Series([1, 2, 3], [0.5, 0.8, 0.4], doses=hj.Doses(1.5, 1, duration=duration))
        with pytest.raises(InputError, match="fractional_order.*doses"):
            hj.fit(model_of(DECAY), {"y": series}, ["c"], doses="y")
