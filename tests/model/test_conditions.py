"""Conditions joined by and, or and not, in files and through export."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from support import model_of

import hivjax as hj


def outputs_of(expressions, parameters, params=None):
    outputs = "".join(f'out{i} = "{text}"\n' for i, text in enumerate(expressions))
    model = model_of(f'[initial]\ny = 3\n[parameters]\n{parameters}\n[equations]\ny = "0"\n[outputs]\n{outputs}')
    rewritten = model_of(hj.model_text(model.replace({"y.initial": 4})))
    sols = [hj.simulate(version, params, times=[0]) for version in (model, rewritten)]
    return [[sol[f"out{i}"][..., 0] for i in range(len(expressions))] for sol in sols]


def test_precedence_and_spellings_agree_with_python():
    own = ["a or b and c", "not a and b or c", "not a > b", "not not a", "(a or b) and not (c)", "a < b <= c"]
    own += ["a == b == c", "not a - 1", "a + 1 > b > c - 1 or not c", "(not a) + (b and c > 0) == 1"]
    spelt = {"a > 0 && b > 0 || !(c > 1)": "a and b or c <= 1", "!a & b | ~c": "not a and b or not c"}
    spelt |= {"a AND NOT b": "a and not b", "¬a ∧ b ∨ c": "not a and b or c"}
    rows = list(itertools.product([0, 1, 2], repeat=3))
    expected = [[bool(eval(text, dict(zip("abc", row)))) for row in rows] for text in [*own, *spelt.values()]]
    for found in outputs_of([*own, *spelt], "a = 0\nb = 0\nc = 0", dict(zip("abc", np.transpose(rows)))):
        np.testing.assert_array_equal(found, expected)


def test_the_words_may_still_name_parameters():
    cases = {"not - and": -1, "or * not + 1": 11, "and and or": 1, "not and or": 1, "not not": 0, "not (not > or)": 1}
    for found in outputs_of(cases, "not = 2\nand = 3\nor = 5"):
        assert found == list(cases.values())


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("1 < t > 2", "point one way"),
        ("1 < t != 2", "point one way"),
        ("0 < (0 < t < 1) < 2", "holds another"),
        ("!t > 2", "unclear how much"),
        ("2 * not t > 1", "in brackets"),
        ("t!", "factorial"),
        ("t = 2", "Compare with =="),
        ("t ~= 2", "Write !="),
        ("and(t > 1, t < 2)", "a and b"),
        ("t > 1 and", "ends too soon"),
        ("|t|", "abs"),
        ("(t > 1) (t < 2)", "join conditions"),
        ("not " * 40 + "t", "nested more than"),
    ],
)
def test_what_is_unclear_is_refused_with_advice(text, advice):
    with pytest.raises(hj.HivjaxError, match=advice):
        model_of(f'[initial]\ny = 0\n[equations]\ny = "{text}"')


def test_switches_within_conditions_are_located_in_rates_events_and_strata():
    model = model_of("""
    [strata]
    risk = ["low", "mid", "high"]
    [initial]
    clock = 0
    X = 0
    fired = 0
    "Y[risk]" = 0
    [parameters]
    a = 2.3
    [equations]
    clock = "1"
    X = "if(a < clock < 5 or not t < 8.5, 1, 0)"
    "Y[r]" = "(r == low or r == high) and clock > a * r or Y[r - 1] < 0"
    [pulses]
    note = { when = "clock > a and not t < 1", set = { fired = "t" } }
    """)
    sol = hj.simulate(model, times=[10])
    np.testing.assert_allclose([sol["X"][0], sol["fired"][0], *sol["Y"][0]], [4.2, 2.3, 7.7, 0, 3.1], rtol=1e-9)


def test_python_logic_survives_export():
    def rate(t, y, p):
        window = ((t > 1) & ~(t > p.a)) | jnp.logical_and(p.on, t > 8)
        return jnp.where(jnp.logical_xor(window, jnp.logical_not(t < 9)), 1.0, 0.0)

    model = hj.Model(
        lambda t, y, p: {"gain": hj.Flow(None, "X", rate(t, y, p))}, initial={"X": 0}, parameters={"a": 3.5, "on": 2}
    )
    text = hj.model_text(model)
    assert "t > 1 and not (t > a) or on != 0 and t > 8" in text
    assert hj.simulate(model_of(text), times=[10])["X"][0] == pytest.approx(3.5, rel=1e-9)


def test_not_before_a_bracket_and_a_product_is_refused():
    text = 'initial = {{ X = 0 }}\nequations = {{ X = "{}" }}'
    with pytest.raises(hj.HivjaxError, match="unclear how much `not` negates"):
        model_of(text.format("not(t > 5) * 3"))
    assert hj.simulate(model_of(text.format("(not(t > 5)) * 3")), times=[9])["X"][0] == pytest.approx(15)
