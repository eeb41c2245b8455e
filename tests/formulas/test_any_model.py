"""Formulas of random and of published models, against numbers from other routes and at values that they never saw."""

import re

import numpy as np
import pytest
import random_models
import sympy
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import assert_close, model_of, real_file
from writings import Epidemic, Writing

import hivjax as hj


def number(formula, values):
    return complex(formula.evalf(40, subs={sympy.Symbol(name): value for name, value in values.items()}))


def _seeds():
    """The first draw of each shape that is constant in time, and has no exit after a delay."""
    seeds = range(0, 30 * random_models.DRAWS_PER_SHAPE, random_models.DRAWS_PER_SHAPE)
    shapes = {seed: random_models.draw(seed).shape for seed in seeds}
    usable = [seed for seed, shape in shapes.items() if not shape.seasonal and shape.delay != "latency"]
    return [pytest.param(seed, marks=[pytest.mark.slow] * (place > 1)) for place, seed in enumerate(usable)]


@pytest.mark.parametrize("seed", _seeds())
def test_the_r0_of_a_random_model_holds_at_other_values(seed):
    drawn = random_models.draw(seed)
    r0 = hj.symbolic(drawn.model).r0
    for own in (drawn, *map(random_models.draw, (seed + 1, seed + 2))):
        if drawn.shape.births == "constant" or own is drawn or drawn.shape.incidence == "standard":
            assert number(r0, own.values) == pytest.approx(own.reproduction(), rel=1e-7)


@settings(max_examples=2, phases=[Phase.generate])
@given(st.builds(Epidemic, st.integers(1, 2), st.booleans(), st.sampled_from(["none", "delay", "map"]), st.just(0)))
@pytest.mark.slow
def test_names_order_and_strata_do_not_change_r0(epidemic):
    expected = float(hj.r0(Writing(epidemic).model()))
    for writing in (Writing(epidemic, shuffle=1), Writing(epidemic, "strata"), Writing(epidemic, "arrays")):
        model = writing.model()
        r0 = hj.symbolic(model).r0
        values = {name: np.ravel(own.value) for name, own in model.parameters.items()}
        point = {}
        for symbol in map(str, r0.free_symbols):
            name, _, entry = symbol.rstrip("]").partition("[")
            point[symbol] = float(values[name][int(entry in ("low", "1"))])
        assert number(r0, point) == pytest.approx(expected, rel=1e-9)


def test_an_exported_model_has_the_same_formulas():
    model = hj.load_model("vertical_delay")
    assert sympy.simplify(hj.symbolic(model_of(hj.model_text(model))).r0 - hj.symbolic(model).r0) == 0


@pytest.mark.parametrize(
    "name",
    [
        "BIOMD0000000663",
        *(pytest.param(f"BIOMD0000000{own}", marks=pytest.mark.slow) for own in (573, 683, 872, 874, 875)),
    ],
)
def test_the_equations_of_sbml_give_its_course(name):
    model = hj.load_model(real_file(f"models/{name}.xml", "sbml"))
    equations = hj.symbolic(model).equations
    values = {sympy.Symbol(name): float(own.value) for name, own in model.parameters.items()}
    arguments = [sympy.Symbol("t"), list(map(sympy.Symbol, equations))]
    slopes = sympy.lambdify(arguments, [own.subs(values) for own in equations.values()], dummify=True)
    sol = hj.simulate(model, times=[0, 1.0], rtol=1e-8)
    start, end = np.array([sol[name] for name in equations]).T
    assert_close(solve_ivp(slopes, (0, 1), start, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1], end, 1e-6)


def test_the_r0_of_sbml_once_its_infection_is_declared():
    """Perelson, Kirschner and De Boer's threshold is N = N_crit, which is where R0 = 1."""
    text = hj.model_text(hj.load_model(real_file("models/BIOMD0000000874.xml", "sbml")))
    text = text.replace("signed = true", "").replace("infected = []", 'infected = ["T_1", "T_2", "V"]')
    text = re.sub(r"(Production_of_Latently\w+ = \{.*) \}", r"\1, new_infection = true }", text)
    maths = hj.symbolic(model_of(text))
    k_1, k_2, mu_T, mu_V, N = sympy.symbols("k_1 k_2 mu_T mu_V N")
    cells = maths.disease_free["T"]
    critical = (k_2 + mu_T) * (mu_V + k_1 * cells) / (k_2 * k_1 * cells)
    assert sympy.simplify(maths.r0 * critical / N) == 1
