"""Immune responses: in any unit, with several stable levels, and with no target cells."""

import jax
import numpy as np
import pytest
from numpy.polynomial import Polynomial

import hivjax as hj
from hivjax import Flow


def wodarz_flows(t, y, p):
    virus = y.v / p.virions
    return {
        "supply": Flow(None, "x", 10 - 0.1 * y.x),
        "infection": Flow("x", "y", p.beta * y.x * virus, new_infection=True),
        "killing": Flow("y", None, (0.5 + y.z / p.cells) * y.y),
        "virus": Flow(None, "v", p.virions * (10 * y.y - (3 + y.w) * virus)),
        "ctl": Flow(None, "z", (0.1 * y.y - 0.2) * y.z),
        "antibody": Flow(None, "w", (0.05 * virus - 0.2) * y.w),
    }


WODARZ = hj.Model(
    wodarz_flows,
    initial={"x": 100, "y": 0, "v": "virions", "z": "cells", "w": 1},
    infected=["y", "v"],
    parameters={"beta": 0.01, "virions": 1.0, "cells": 1.0},
)
# CTL fix y at 2, and antibodies fix v at 4.
STATES = [
    (15, 17, 170 / 3, 0, 0),
    (60, 2, 20 / 3, 1.5, 0),
    (500 / 7, 2, 4, 13 / 14, 2),
    (500 / 7, 40 / 7, 4, 0, 79 / 7),
    (100, 0, 0, 0, 0),
]


@pytest.mark.parametrize(("virions", "cells"), [(1, 1), (1e9, 1e-6), (1e12, 1e9), (1e-6, 1e-9)])
def test_the_states_in_any_units(virions, cells):
    listed = hj.equilibria(WODARZ, {"virions": virions, "cells": cells})
    found = [np.array(list(state.state.values())) / [1, 1, virions, cells, 1] for state in listed]
    np.testing.assert_allclose(sorted(found, key=lambda state: tuple(state.round(6))), STATES, rtol=1e-7)
    assert sum(state.stable for state in listed) == 1


@pytest.mark.slow
def test_the_derivative_under_jit_in_unlike_units():
    params = {"virions": 1e9, "cells": 1e-6}
    slope = jax.jit(jax.grad(lambda beta: hj.equilibrium(WODARZ, params | {"beta": beta})["z"]))(0.01)
    assert slope == pytest.approx(1e-6 * 2 / 0.14**2)


def komarova_flows(t, y, p):
    return {
        "growth": Flow(None, "y", 6 * y.y * (1 - y.y / 8), new_infection=True),
        "killing": Flow("y", None, (3 + y.z) * y.y),
        "ctl": Flow(None, "z", p.source + (4.2 * y.y / (1 + 0.5 * y.y) - y.y - 2) * y.z),
    }


KOMAROVA = hj.Model(komarova_flows, initial={"y": 0.1, "z": 5e-4}, infected=["y"], parameters={"source": 1e-3})


def test_a_response_with_a_source_has_two_stable_levels_and_the_start_decides():
    y = Polynomial([0, 1])
    levels = np.sort((1e-3 * (1 + y / 2) + (3 - 0.75 * y) * (4.2 * y - (y + 2) * (1 + y / 2))).roots())
    listed = [(float(state["y"]), state.stable) for state in hj.equilibria(KOMAROVA) if state.endemic]
    assert sorted(listed) == [(pytest.approx(level), stable) for level, stable in zip(levels, (True, False, True))]
    starts = {"y.initial": [0.1, 1.3], "z.initial": [5e-4, 2]}
    np.testing.assert_allclose(hj.equilibrium(KOMAROVA, starts)["y"], levels[[2, 0]])


@pytest.mark.slow
def test_a_large_ensemble_is_told_of_several_stable_states():
    with pytest.warns(hj.HivjaxWarning, match="several stable endemic states"):
        hj.equilibrium(KOMAROVA, {"source": np.linspace(1e-3, 2e-3, 300)})


def test_the_disease_free_state_may_be_empty():
    assert hj.disease_free(KOMAROVA, {"source": 0}) == {"y": 0, "z": 0}
    assert hj.r0(KOMAROVA, {"source": 0}) == pytest.approx(2)
