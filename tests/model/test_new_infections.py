"""A file with only [equations] names its terms of new infection, and is then the model that its flows would be."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SIR, model_of

import hivjax as hj

SICA = """
infected = ["I", "C", "A"]
[initial]
S = 100
I = 10
C = 5
A = 2
[parameters]
Lambda = 2
mu = "1/70"
beta = 0.002
eta_C = 0.04
eta_A = 1.3
omega = 0.09
rho = 0.1
phi = 1
alpha = 0.33
d = 1
[define]
lambda = "β * (I + eta_C * C + eta_A * A)"
[equations]
S = "Λ - (λ + μ) * S"
I = "λ * S - (rho + phi + mu) * I + omega * C + alpha * A"
C = "phi * I - (omega + mu) * C"
A = "rho * I - (alpha + mu + d) * A"
"""
CLOSED = """
infected = ["I"]
[initial]
S = 700
I = 100
R = 200
[parameters]
beta = 0.5
gamma = 0.25
[equations]
S = "-beta * S * I / (S + I + R)"
I = "(beta * S / (R + S + I) - gamma) * I"
R = "gamma * I"
"""


def named(text, **terms):
    return model_of(text + "[new_infections]\n" + "".join(f'"{key}" = "{own}"\n' for key, own in terms.items()))


@pytest.mark.parametrize("terms", ["λ * S", "S * beta * (eta_A * A + I) + eta_C * beta * C * S"])
def test_sica_as_it_is_printed(terms):
    model = named(SICA, I=terms)
    catalogue = hj.load_model("sica")
    assert hj.r0(model) == pytest.approx(1.8281, abs=5e-5)
    assert hj.equilibrium(model)["I"] == pytest.approx(3.9959, abs=5e-5)
    ours, expected = (hj.simulate(one, times=[5, 50]) for one in (model, catalogue))
    np.testing.assert_allclose(ours["A"], expected["A"], rtol=1e-5)
    np.testing.assert_allclose(ours["cumulative_I_infection"], expected["cumulative_infection"], rtol=1e-5)


def test_the_infected_go_back_to_the_source_that_the_equations_show():
    model = named(CLOSED, I="beta * S * I / (S + I + R)")
    assert hj.r0(model) == pytest.approx(2 * 0.8)
    assert hj.r0(model) == pytest.approx(hj.r0(model_of(SIR).replace(initial={"S": 700, "I": 100, "R": 200})))
    assert hj.r0(pickle.loads(pickle.dumps(model))) == pytest.approx(1.6)
    assert hj.r0(model_of(hj.model_text(model.replace({"beta": 1.0})))) == pytest.approx(3.2)


def test_split_infections_several_sources_a_delay_and_births():
    text = """
    infected = ["E", "I"]
    [initial]
    S = 50
    V = 50
    E = 0
    I = 1
    [parameters]
    b = 0.004
    p = 0.3
    k = 0.2
    g = 0.05
    [equations]
    S = "10 - b * S * I - 0.2 * S"
    V = "0.1 * S - k * b * V * I - 0.1 * V"
    E = "(1 - p) * b * I * (S + k * V) - 0.5 * E"
    I = "p * b * I * (S + k * V) + 0.4 * E + g * lag(I, 2) - 0.3 * I"
    """
    model = named(text, E="(1 - p) * b * I * (S + k * V)", I="p * b * I * (S + k * V) + g * lag(I, 2)")
    assert hj.r0(model) == pytest.approx((0.004 * 60 * (0.3 + 0.7 * 0.8) + 0.05) / 0.3)
    ours, whole = (hj.simulate(one, times=[30]) for one in (model, model_of(text)))
    for name in "SVEI":
        np.testing.assert_allclose(ours[name], whole[name], rtol=1e-5)


def test_strata():
    text = """
    infected = ["I"]
    [strata]
    risk = ["high", "low"]
    [initial]
    "S[risk]" = [90, 900]
    "I[risk]" = [10, 0]
    [parameters]
    "b[risk, risk]" = [[0.006, 0.001], [0.0002, 0.0001]]
    [define]
    "force[r]" = "sum(b[r, q] * I[q], q)"
    [equations]
    "S[r]" = "0.2 * I[r] - force[r] * S[r]"
    "I[r]" = "S[r] * force[r] - 0.2 * I[r]"
    """
    generations = np.array([[0.006, 0.001], [0.0002, 0.0001]]) * np.array([[100], [900]]) / 0.2
    assert hj.r0(named(text, **{"I[r]": "force[r] * S[r]"})) == pytest.approx(np.linalg.eigvals(generations).max())


@settings(max_examples=4)
@given(st.permutations(["beta", "S", "I", "1 / (S + I + R)"]), st.sampled_from(["{}", "2 * {} / 2", "-(-{})"]))
def test_the_terms_may_be_written_in_any_way(factors, form):
    assert hj.r0(named(CLOSED, I=form.format(" * ".join(factors)))) == pytest.approx(1.6)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"I": "beta * S * I"}, "not all terms of its equation"),
        ({"I": "2 * beta * S * I / (S + I + R)"}, "not all terms of its equation"),
        ({"I": "-gamma * I"}, "add no one"),
        ({"R": "gamma * I"}, "'R' is not infected"),
        ({"X": "gamma * I"}, "not a compartment"),
    ],
)
def test_terms_that_are_not_there_are_refused(terms, message):
    with pytest.raises(hj.HivjaxError, match=message):
        named(CLOSED, **terms)


def test_a_file_that_names_none_is_told_how():
    with pytest.raises(hj.NoThresholdError, match=r"what brings new infections.*\[new_infections\]"):
        hj.r0(model_of(CLOSED))
    with pytest.raises(hj.HivjaxError, match="has no such key"):
        named(SIR, I="beta * S * I / (S + I + R)")


@pytest.mark.parametrize("divisor", [3, 4, 365])
def test_a_divisor_does_not_cost_an_infection_its_source(divisor):
    term = f"beta * S * (I + R) / {divisor}"
    equations = f'[equations]\nS = "2 - {term} - gamma * S"\nI = "{term} - gamma * I"\nR = "gamma * (I - R)"\n'
    model = named(CLOSED.partition("[equations]")[0] + equations, I=term)
    assert {(flow.source, flow.target) for flow in model._spec.routes.values() if flow.new_infection} == {("S", "I")}


@pytest.mark.parametrize("factor", ["(1 - gamma)", "(1 + R / 100)", "2"])
def test_a_term_without_one_of_its_factors_is_refused(factor):
    with pytest.raises(hj.HivjaxError, match="only a part of a term"):
        named(CLOSED.replace('I = "(beta', f'I = "({factor} * beta'), I="beta * S * I / (S + I + R)")


def test_two_infections_that_share_a_product_keep_their_own_sources():
    text = """
    infected = ["H", "T", "B"]
    [initial]
    S = 900
    H = 50
    T = 40
    B = 10
    [parameters]
    a = 0.3
    b = 1.2
    [define]
    hiv = "a * (H + B) / 1000"
    tb = "b * (T + B) / 1000"
    [equations]
    S = "20 - (hiv + tb + 0.02) * S"
    H = "hiv * S - tb * H - 0.1 * H"
    T = "tb * S - hiv * T - 0.5 * T"
    B = "tb * H + hiv * T - B"
    """
    model = named(text, H="hiv * S", T="tb * S", B="tb * H + hiv * T")
    infections = [(flow.source, flow.target) for flow in model._spec.routes.values() if flow.new_infection]
    assert sorted(infections) == [("H", "B"), ("S", "H"), ("S", "T"), ("T", "B")]
    ours, whole = (hj.simulate(one, times=[10])["B"] for one in (model, model_of(text)))
    np.testing.assert_allclose(ours, whole, rtol=1e-5)
