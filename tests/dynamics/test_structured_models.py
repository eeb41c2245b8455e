"""R0, steady states, orbits and verdicts of the families of random models, against the same models in NumPy and SciPy.

To look into one model, give its seed to `check`, as in `check("strains", 12)`.
"""

import warnings

import numpy as np
import pytest
from families import FAMILIES, draw, seeds, seeds_of

import hivjax as hj


def is_same(found, expected):
    """With no absolute tolerance, so that what is absent must be exactly 0."""
    return np.allclose(found, expected, rtol=1e-6, atol=0)


def is_among(found, states):
    return any(is_same(found, state) for state in states)


def check_list(case, listed):
    report = f"found {[case.vector(one) for one in listed]}, expected {case.states}"
    assert len(listed) == len(case.states), f"a state is missing or extra: {report}"
    for state in case.states:
        same = [one for one in listed if is_same(case.vector(one), state)]
        assert len(same) == 1, f"{state} is not listed once: {report}"
        assert same[0].stable == case.is_stable(state), f"the stability of {state}"
        assert same[0].endemic == is_among(state, case.endemic)


def best_states(case):
    """Those that may be given as the endemic state."""
    if len(case.stable_endemic) > 1 and is_among(case.destination, case.stable_endemic):
        return [case.destination]
    return case.stable_endemic or case.endemic


def check_equilibrium(case):
    if not case.endemic:
        with pytest.raises(hj.NoEquilibriumError):
            hj.equilibrium(case.model)
        return
    if case.stable_endemic:
        found = hj.equilibrium(case.model)
    else:
        with pytest.warns(hj.HivjaxWarning, match="unstable"):
            found = hj.equilibrium(case.model)
    assert is_among(case.vector(found), best_states(case)), f"equilibrium is {found}, not of {best_states(case)}"


def verdict(case):
    if not case.endemic:
        return "dies out"  # also in a culture with R0 above 1, which runs out of cells
    return "persists" if case.r0 > 1 else "depends on the start"


def check_steady(case):
    assert hj.r0(case.model) == pytest.approx(case.r0, rel=1e-6), "R0"
    found = hj.analyze(case.model)
    assert found.thresholds["R0"] == pytest.approx(case.r0, rel=1e-6)
    check_list(case, found.equilibria)
    check_equilibrium(case)
    assert found.verdict == verdict(case), found.reason
    if case.r0 > 1 and case.endemic:
        assert is_among(case.vector(found.equilibrium), best_states(case)), "the state of the analysis"
        assert found.stable == bool(case.stable_endemic)


def check_seasonal(case):
    assert hj.r0(case.model) == pytest.approx(case.r0, rel=1e-5), "R0"
    assert hj.growth_rate(case.model) == pytest.approx(case.growth_rate, rel=1e-5), "the growth rate"
    found = hj.analyze(case.model)
    assert found.thresholds["R0"] == pytest.approx(case.r0, rel=1e-5)
    assert found.verdict == ("persists" if case.r0 > 1 else "dies out"), found.reason
    if case.r0 < 1:
        with pytest.raises(hj.NoEquilibriumError):
            hj.periodic_orbit(case.model)
        return
    assert found.stable
    orbit = hj.periodic_orbit(case.model)
    states = np.array([orbit[name] for name in case.shape.names]).T
    np.testing.assert_allclose(states, case.orbit(orbit.t), rtol=1e-4, err_msg="the orbit")


def check(family, seed):
    (check_seasonal if family == "seasons" else check_steady)(draw(family, seed))


def check_ensemble(cases):
    values = {name: np.array([case.values[name] for case in cases]) for name in cases[0].values}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hj.HivjaxWarning)
        found = hj.equilibrium(cases[0].model, values)
    messages = [str(one.message) for one in caught if issubclass(one.category, hj.HivjaxWarning)]
    all_stable = True
    for member, case in enumerate(cases):
        state = case.vector({name: column[member] for name, column in found.items()})
        if is_among(state, case.stable_endemic):
            continue
        all_stable = False
        # The one search of an ensemble may miss a stable state only if a small infection does not lead to one.
        assert case.r0 < 1 or not case.stable_endemic, f"member {member} is {state}, not of {case.stable_endemic}"
        if not np.isnan(state).all():
            assert is_among(state, case.endemic), f"member {member} is {state}, which is no endemic state"
            assert any("unstable" in message for message in messages)
    assert bool(messages) != all_stable, messages


@pytest.mark.parametrize(
    ("family", "seed"),
    [("within_host", 11), ("within_host", 82), ("strains", 14), ("groups", 0), ("pairs", 0), ("seasons", 0)],
)
def test_a_model_of_each_family(family, seed):
    check(family, seed)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_model_of_a_family(family):
    failures = []
    for seed in seeds(family):
        try:
            check(family, seed)
        except (AssertionError, pytest.fail.Exception, hj.HivjaxError, hj.HivjaxWarning) as error:
            failures.append(f"seed {seed}: {type(error).__name__}: {' '.join(str(error).split())[:300]}")
    assert not failures, "\n".join(failures)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "shape"),
    [("within_host", 1), ("within_host", 2), ("within_host", 11), ("strains", 1), ("strains", 2), ("groups", 0)],
)
def test_the_draws_of_one_shape_as_an_ensemble(family, shape):
    check_ensemble([draw(family, seed) for seed in seeds_of(shape)])
