"""The start does not change the disease-free state, R0 or the steady states, nor does the range of a bifurcation."""

from dataclasses import replace

import numpy as np
import pytest
from answers import FEW, assert_same_states, cases_of, course, listed, vector
from hypothesis import given
from hypothesis import strategies as st

import hivjax as hj

SEEDS = st.integers(0, 2**16)


def joined_sets(case):
    """The compartments among which people, cells or edges may be moved. Where they are supplied, any start will do."""
    names = case.shape.names
    if hasattr(case.shape, "count"):
        return [names[group :: case.shape.count] for group in range(case.shape.count)]
    if "SS" in names:
        return [["S", "I"], ["SS", "SI", "II"]]
    return [[name for name in names if name not in "vzw"]]


def started_elsewhere(case, seed):
    """With each joined set shared out anew, and with more free virus and other immune responses if there are any."""
    random = np.random.default_rng(seed)
    starts = {}
    for names in joined_sets(case):
        total = sum(case.values[f"start_{name}"] for name in names)
        starts |= dict(zip(names, total * random.dirichlet(np.ones(len(names)))))
    for name, decades in {"v": (1, 3), "z": (-2, 2), "w": (-2, 2)}.items():
        if name in case.shape.names:
            starts[name] = case.values[f"start_{name}"] * 10 ** random.uniform(*decades)
    return replace(case, values=case.values | {f"start_{name}": float(value) for name, value in starts.items()})


def check_disease_free(case, seed):
    other = started_elsewhere(case, seed)
    expected = case.vector(hj.disease_free(case.model))
    np.testing.assert_allclose(case.vector(hj.disease_free(other.model)), expected, rtol=1e-6)
    assert hj.r0(other.model) == pytest.approx(hj.r0(case.model), rel=1e-6)


def check_states(case, seed):
    names = list(case.shape.initial)
    other = started_elsewhere(case, seed)
    assert_same_states(listed(hj.equilibria(other.model), names), listed(hj.equilibria(case.model), names))


def check_stability(case, seed):
    """A run that starts a ten-thousandth of the way from a stable state to another start comes back to it."""
    names = list(case.shape.initial)
    states = listed(hj.equilibria(case.model), names)
    assert [stable for _, stable in states] == [case.is_stable(state) for state, _ in states]
    assert any(stable for _, stable in states) == any(map(case.is_stable, case.states))
    direction = started_elsewhere(case, seed).start
    for state in (state for state, stable in states if stable):
        offset = direction - state
        near = state + 1e-4 * offset / max(1, np.abs(offset / case.sizes).max())
        starts = {f"start_{name}": value for name, value in zip(case.shape.names, near)}
        (last,) = course(case.model, names, [20 / -case.roots(state).real.max()], starts)
        np.testing.assert_allclose(last / case.sizes, state / case.sizes, rtol=0, atol=1e-6)


def check_range(case, name, widening):
    """The points in the narrow range, and the states at its values, are those of the wide one and of `equilibria`."""
    names = case.shape.names
    narrow = case.values[name] * np.geomspace(0.1, 1, 4)
    wide = np.concatenate([[narrow[0] / widening], narrow, [narrow[-1] * widening]])
    tables = [hj.bifurcation(case.model, name, values) for values in (narrow, wide)]
    for value in narrow:
        expected = listed(hj.equilibria(case.model, {name: value}), names)
        for table in tables:
            rows = table[np.isclose(table[name], value, rtol=1e-12, atol=0)].to_dict("records")
            assert_same_states([(vector(row, names), bool(row["stable"])) for row in rows], expected)
    before, after = (
        sorted((point["kind"], point[name]) for point in table.attrs["points"] if narrow[0] < point[name] < narrow[-1])
        for table in tables
    )
    assert [kind for kind, _ in after] == [kind for kind, _ in before]
    assert [value for _, value in after] == pytest.approx([value for _, value in before], rel=1e-6, abs=0)


@FEW
@given(cases_of("groups", 0), SEEDS)
def test_moving_people_within_closed_groups(case, seed):
    check_disease_free(case, seed)


@FEW
@given(cases_of("within_host", 8), SEEDS)
def test_adding_free_virus_to_a_culture(case, seed):
    check_disease_free(case, seed)


@FEW
@given(cases_of("within_host", 1), SEEDS)
def test_searching_from_elsewhere_and_starting_near_a_stable_state(case, seed):
    check_states(case, seed)
    check_stability(case, seed)


@pytest.mark.slow
@FEW
@given(cases_of("within_host", 1), st.sampled_from([10, 1.5]))
def test_a_wider_bifurcation(case, widening):
    check_range(case, "expansion", widening)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "shape"),
    [
        ("within_host", 7),
        ("within_host", 9),
        ("strains", 2),
        ("strains", 4),
        ("groups", 1),
        ("groups", 5),
        ("pairs", 1),
    ],
)
@FEW
@given(data=st.data())
def test_another_start_in_each_family(family, shape, data):
    case = data.draw(cases_of(family, shape))
    seed = data.draw(SEEDS)
    check_disease_free(case, seed)
    check_states(case, seed)
    if not getattr(case.shape, "culture", False):  # which never gets back the cells that it has lost
        check_stability(case, seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "shape", "name"),
    [
        ("within_host", 2, "production"),
        ("strains", 4, "beta_a"),
        ("groups", 0, "beta"),
    ],
)
@FEW
@given(data=st.data())
def test_a_wider_bifurcation_in_each_family(family, shape, name, data):
    check_range(data.draw(cases_of(family, shape)), name, data.draw(st.sampled_from([10, 1.5, 100])))
