"""Asking for other times, outputs or members too leaves the values that were asked for before."""

import numpy as np
import pytest
from answers import FEW, assert_same_course, vector
from hypothesis import given
from hypothesis import strategies as st
from writings import Epidemic, Writing

import hivjax as hj

SEEDS = st.integers(0, 2**16)
BOTH_RUNS = 2e-6  # each is within the default rtol of the truth


def check_simulation(feature, seed, stiff=False):
    writing = Writing(Epidemic(2, True, feature, seed), "arrays")
    rho = writing.epidemic.values["rho"]
    model = writing.model().replace({"rho": hj.Parameter(rho, 0, 1000)})
    random = np.random.default_rng(seed)
    names = writing.epidemic.compartments
    times = np.sort(np.append(random.uniform(0, 20, 6), [4.0, 20.0]))  # a pulse falls on the last two
    alone = hj.simulate(model, times=times, outputs=names)

    def assert_unchanged(solution, where):
        for name in names:
            assert_same_course(solution[name][where], alone[name], BOTH_RUNS)

    more = np.unique([*times, *(times + 1e-9), *random.uniform(0, 200, 40)])
    assert_unchanged(hj.simulate(model, times=more, outputs=names), np.searchsorted(more, times))
    assert_unchanged(hj.simulate(model, times=times, outputs=["seen", "catching", *reversed(names)]), slice(None))
    others = [1e-3, 300 if stiff else 1.5]
    assert_unchanged(hj.simulate(model, {"rho": np.insert(others, 1, rho)}, times, outputs=names), 1)


def check_thresholds(feature, seed):
    writing = Writing(Epidemic(2, True, feature, seed), "arrays")
    model = writing.model()
    names = writing.epidemic.compartments
    usual = {"alpha": 0.1, "gamma": 0.02, "rho": 0.2}  # at which every draw is endemic
    members = usual | {"mu": np.array([1e-3, writing.epidemic.values["mu"], 0.06])}
    assert hj.r0(model, members)[1] == pytest.approx(hj.r0(model, usual), rel=1e-6)
    if feature != "season":
        together = {name: states[1] for name, states in hj.equilibrium(model, members).items()}
        np.testing.assert_allclose(vector(together, names), vector(hj.equilibrium(model, usual), names), rtol=1e-6)


@FEW
@given(SEEDS)
def test_other_times_outputs_and_members(seed):
    check_simulation("none", seed)


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["delay", "season", "pulse", "map"])
@FEW
@given(seed=SEEDS)
def test_the_same_with_every_feature(feature, seed):
    check_simulation(feature, seed)


@pytest.mark.slow
@FEW
@given(SEEDS)
def test_beside_a_member_that_is_stiff(seed):
    check_simulation("none", seed, stiff=True)


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["none", "season"])
@FEW
@given(seed=SEEDS)
def test_thresholds_and_equilibria_among_other_members(feature, seed):
    check_thresholds(feature, seed)
