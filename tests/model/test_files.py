import ast
import codecs
import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SIR, assert_close, model_of

import hivjax as hj
from hivjax.model.files.language.syntax import parse


def values_of(expressions, parameters="a = 2\nb = 0.5"):
    outputs = "".join(f'out{i} = "{text}"\n' for i, text in enumerate(expressions))
    model = model_of(f'[initial]\ny = 3\n[parameters]\n{parameters}\n[equations]\ny = "0"\n[outputs]\n{outputs}')
    sol = hj.simulate(model, times=[0])
    return [sol[f"out{i}"][0] for i in range(len(expressions))]


def test_expressions_are_read_as_modellers_type_them():
    cases = {
        "-a^2": -4,
        "a^-1": 0.5,
        "a^3^2": 512,
        "a ** 2 / 4 * 2": 2,
        "8 - a - 1": 5,
        "y² − a × 2": 5,
        "1e-1 + .5": 0.6,
        "lambda * gamma + E": 7,
        "β + beta + μ + µ": 14.4,
        "if(y > a, 1, 0) + max(a, y, 1)": 4,
        "cos(π) + ln(exp(a))": 1,
    }
    found = values_of(cases, "a = 2\nlambda = 2\ngamma = 3\nE = 1\nβ = 7\nmu = 0.2")
    assert found == pytest.approx(list(cases.values()))


arithmetic = st.recursive(
    st.sampled_from(["a", "b", "y", "2", "0.25"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+-*"), inner).map(" ".join),
        inner.map("({})".format), inner.map("-{}".format), inner.map("sin({})".format), inner.map("({})^2".format),
        inner.map("{} / a".format),
    ),
    max_leaves=8,
)  # fmt: skip


@settings(max_examples=4)
@given(st.lists(arithmetic, min_size=20, max_size=20))
def test_precedence_agrees_with_python(expressions):
    scope = {"a": 2, "b": 0.5, "y": 3, "sin": math.sin}
    expected = [
        eval(compile(ast.parse(text.replace("^", "**"), mode="eval"), "", "eval"), scope) for text in expressions
    ]
    assert values_of(expressions) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@settings(max_examples=500)
@given(st.text(max_size=40) | st.text("ab1.e+-*/^()[],<= _&|!", max_size=20))
def test_any_text_is_parsed_or_refused_clearly(text):
    with contextlib.suppress(hj.HivjaxError):
        assert parse(text).kind in "number name index call list negate power compare logic chain".split()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gamma * I", "gama * I", r"model.toml, \[flows\] recovery: 'gama' is not declared. Did you mean 'gamma'"),
        ("gamma * I", "gamma I", r"Write \* to multiply"),
        ("gamma * I", "gamma(I)", "not a function"),
        ("gamma * I", "__import__('os').system('touch hacked')", "not allowed"),
        ("gamma * I", "I.real", "not declared"),
        ("gamma * I", "0,25 * I", "decimals with a point"),
        ("gamma * I", "(" * 40 + "I" + ")" * 40, "nested more than 32"),
        ("gamma * I", "I+" * 3000 + "I", "past the limit"),
        ("gamma * I", "lag(I, 1, S)", "cannot depend on a compartment"),
        ("gamma * I", "spread(I, uniform(0, t))", "cannot depend on time"),
        ("gamma * I", "lag(I, lag(S, 1))", "cannot read another delay"),
        ("gamma * I", "spread(I, 3)", "needs a kernel"),
        ("gamma * I", "exp(I, I)", "takes 1 argument"),
        ('to = "R"', 'to = "Q"', "'Q' is not a compartment"),
        ('to = "R"', 'too = "R"', "Did you mean 'to'"),
        ("[flows]", "[flow]", "Did you mean 'flows'"),
        ("[flows]", '[define]\na = "b"\nb = "a"\n[flows]', "is a circle"),
        ("value = 0.5", "value = 7", "'beta' is 7"),
        ("value = 0.5", "value = nan", "must be a number"),
        ("value = 0.5", "value = 0,5", "not valid TOML"),
        ("R = 0", "R = 0\nbeta = 1", "already taken"),
        ("R = 0", "R = -1", "negative|outside its range"),
        ("recovery =", "I =", "names two things"),
        ("infected =", "format = 2\ninfected =", "Upgrade"),
        ("infected =", "x = " + "[" * 5000 + "\ninfected =", "nested too deeply|not valid TOML"),
        ("infected =", "#" * 300_000 + "\ninfected =", "past the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_name_the_file_the_entry_and_the_remedy(old, new, message, tmp_path):
    with pytest.raises(hj.HivjaxError, match=message):
        model_of(SIR.replace(old, new))
    assert not list(tmp_path.iterdir())


def test_definitions_that_double_do_not_explode():
    chain = "".join(f'd{i + 1} = "(d{i} + d{i}) / 2"\n' for i in range(200))
    model = model_of(f'[initial]\ny = 1\n[define]\nd0 = "y"\n{chain}[equations]\ny = "-d200"')
    assert model.compartments == ("y",)


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [(codecs.BOM_UTF8, "utf-8"), (codecs.BOM_UTF16_LE, "utf-16-le"), (b"", "utf-16-be"), (b"", "cp1252")],
)
def test_files_from_windows_editors_read_the_same(mark, encoding, tmp_path):
    text = 'name = "modèle"\n' + SIR
    (tmp_path / "saved.toml").write_bytes(mark + text.replace("\n", "\r\n").encode(encoding))
    assert hj.model_text(hj.load_model(tmp_path / "saved.toml")) == text


@pytest.mark.parametrize("name", ["sica", "vertical_delay", "staged_vertical", "vaccine", "national"])
def test_a_catalogue_model_written_as_a_file_is_the_same_model(name):
    model = hj.load_model(name)
    copy = model_of(hj.model_text(model))
    times = model.start + np.array([1.0, 5, 20, 50, 100])
    assert copy.parameters.keys() == model.parameters.keys()
    original, again = (hj.simulate(m, times=times, dt=0.1) for m in (model, copy))
    for output in original.names:
        assert_close(again[output], original[output], 1e-12)


def test_age_structure_cannot_be_written():
    with pytest.raises(hj.HivjaxError, match="age structure"):
        hj.model_text(hj.load_model("pulse_art"))
