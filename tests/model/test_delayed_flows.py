"""Flows that are delayed by their names. I = exp(0.3 t) from a constant history, so each has a closed form."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from support import model_of

import hivjax as hj

GROWTH = """
[strata]
risk = 2
[initial]
I = 1
A = 0
"J[risk]" = [1, 2]
[define]
late = "lag(0.5 * infection, 2)"
force = "0.3 * I"
"each[r]" = "lag(growth[r], 2)"
[flows]
illness = { to = "A", rate = "late + 0.5 * lag(infection, 2)" }
infection = { to = "I", rate = "force" }
growth = { to = "J[r]", rate = "0.3 * J[r]" }
[outputs]
cases = "lag(infection, 2)"
mean = "spread(infection, uniform(1, 3))"
total = "lag(sum(growth), 2)"
"by_risk[r]" = "each[r]"
"""
CASES = 0.3 * np.exp(0.9)  # at t = 5
ILL = 0.6 + np.exp(0.9) - 1


def test_in_a_file():
    sol = hj.simulate(model_of(GROWTH), times=[5])
    found = [sol["cases"][0], sol["A"][0], sol["mean"][0], sol["total"][0], *sol["by_risk"][0]]
    np.testing.assert_allclose(found, [CASES, ILL, (np.exp(1.2) - np.exp(0.6)) / 2, 3 * CASES, CASES, 2 * CASES], 2e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('rate = "force"', 'rate = "lag(infection, 1)"', "infection -> infection is a circle"),
        ('"0.3 * I"', '"late"', r"\[flows\] infection: .* is a circle"),
        ('cases = "lag(infection', 'cases = "lag(illness', "flow 'illness' reads the past itself"),
        ('cases = "lag(infection', 'cases = "lag(lag(I, 1)', "cannot hold another"),
        ('"late +', '"infection +', r"Put its rate in \[define\]"),
    ],
)
def test_what_a_file_cannot_delay_is_refused_by_name(old, new, message):
    with pytest.raises(hj.HivjaxError, match=message):
        model_of(GROWTH.replace(old, new))


def flows(t, y, p, past):
    return {"infection": hj.Flow(None, "I", 0.3 * y.I), "illness": hj.Flow(None, "A", past.cases)}


def test_in_python_and_its_copies():
    model = hj.Model(flows, initial={"I": 1, "A": 0}, delays={"cases": hj.lag("infection", 2)})
    for version in (pickle.loads(pickle.dumps(model)), model_of(hj.model_text(model))):
        assert hj.simulate(version, times=[5])["A"][0] == pytest.approx(ILL, rel=2e-6)


def test_in_python_with_arrays():
    model = hj.Model(
        lambda t, y, p, past: {"infection": hj.Flow(None, "I", 0.3 * y.I), "ill": hj.Flow(None, "A", past.cases[1])},
        initial={"I": jnp.array([2.0, 1.0]), "A": 0},
        delays={"cases": hj.lag("infection", 2)},
    )
    assert hj.simulate(model, times=[5])["A"][0] == pytest.approx(ILL, rel=2e-6)


@pytest.mark.parametrize(
    ("name", "message"), [("illness", "'illness' reads the delay 'cases'"), ("infektion", "Did you mean 'infection'")]
)
def test_what_python_cannot_delay_is_refused_by_name(name, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.Model(flows, initial={"I": 1, "A": 0}, delays={"cases": hj.lag(name, 2)})
