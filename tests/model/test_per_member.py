"""Coefficients with a number for each member."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import model_of

import hivjax as hj

INFLOW = model_of('[initial]\nI = 0\n[parameters]\na = 1\n[flows]\nentry = { to = "I", rate = "a" }')
LEVELS = np.array([100.0, 200, 300])


@pytest.mark.parametrize(
    ("coefficient", "total"),
    [
        (hj.Step(LEVELS, LEVELS / 2, at=1), 1.5 * LEVELS),
        (hj.Step(2, 0, at=LEVELS / 200), LEVELS / 100),
        (hj.Ramp(LEVELS, 0, at=1, width=0.2), LEVELS),
        (hj.Sinusoid(LEVELS, 10), 2 * LEVELS),
    ],
)
def test_each_member_has_its_own_numbers(coefficient, total):
    np.testing.assert_allclose(hj.simulate(INFLOW, {"a": coefficient}, [2])["I"][:, 0], total, rtol=1e-6)


def test_a_function_of_time_that_holds_all_members_is_refused():
    with pytest.raises(hj.HivjaxError, match="one member's value is expected"):
        hj.simulate(INFLOW, {"a": lambda t: LEVELS * jnp.exp(-t)}, [2])


def test_a_coefficient_becomes_a_constant_again():
    stepped = INFLOW.replace({"a": hj.Step(1, 2, at=1)})
    assert hj.simulate(stepped, {"a": hj.Parameter(3)}, [2])["I"][0] == pytest.approx(6)


def test_unnamed_groups_keep_a_level_each():
    def flows(t, y, p):
        return {"entry": hj.Flow(None, "I", p.a * jnp.ones(3))}

    groups = hj.Model(flows, initial={"I": [0, 0, 0]}, parameters={"a": 1})
    np.testing.assert_allclose(hj.simulate(groups, {"a": hj.Step(LEVELS, 0, at=1)}, [2])["I"][0], LEVELS)


def test_a_scenario_that_changes_the_past_of_the_members_warns():
    counting = {"params": {"a": LEVELS}, "between": (0, 2), "count": {"entries": "entry"}}
    halved = hj.compare(INFLOW, {"half": {"a": hj.Step(LEVELS, LEVELS / 2, at=1)}}, **counting)
    assert halved["averted"].item() == pytest.approx(100)
    with pytest.warns(hj.HivjaxWarning, match="before the intervention"):
        hj.compare(INFLOW, {"half": {"a": hj.Step(200, 100, at=1)}}, **counting)
