"""A change from time T on changes nothing before T."""

import jax.numpy as jnp
import numpy as np
import pytest
from answers import FEW, assert_same_course, assert_same_long_run, long_run
from hypothesis import given
from hypothesis import strategies as st
from writings import Epidemic, Writing

import hivjax as hj

SEEDS = st.integers(0, 2**16)
BOTH_RUNS = 2e-6  # each is within the default rtol of the truth


def draw_change(feature, seed, stiff=False):
    """The writing, T, and the parameters that change at T. A comparison may make the model stiff from then on."""
    writing = Writing(Epidemic(2, True, feature, seed), "arrays")
    values = writing.epidemic.values
    when = np.random.default_rng(seed).uniform(3, 12)
    changes = {"alpha": hj.Step(values["alpha"], 0.9, at=when), "rho": hj.Change(when, to=1.5)}
    if stiff:
        changes["rho"] = lambda t: jnp.where(t < when, values["rho"], 300)
    return writing, when, changes


def check_simulation(feature, seed, stiff=False):
    writing, when, changes = draw_change(feature, seed, stiff)
    model = writing.model()
    times = np.append(when * np.array([0.1, 0.4, 0.7, 0.99, 1 - 1e-9]), [when + 1, when + 30])
    usual = hj.simulate(model, times=times)
    changed = hj.simulate(model, changes, times)
    before = times < when
    for name in writing.epidemic.compartments:
        assert_same_course(changed[name][before], usual[name][before], BOTH_RUNS)
    assert changed["seen"][-1] < 0.5 * usual["seen"][-1], "the change itself was lost"


@FEW
@given(SEEDS)
def test_a_run_before_the_change(seed):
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
def test_a_run_before_it_turns_stiff(seed):
    check_simulation("none", seed, stiff=True)


@pytest.mark.slow
@FEW
@given(SEEDS)
def test_the_analysis_at_a_time_before_the_change(seed):
    writing, when, changes = draw_change("none", seed)
    model = writing.model()
    names = writing.epidemic.compartments
    assert_same_long_run(long_run(model, names, changes, at=0.999 * when), long_run(model, names))
    assert hj.r0(model, changes, at=1.001 * when) < 0.9 * hj.r0(model)


def check_members_keep_their_past(feature, seed):
    """Of a parameter that differs between members, an entry, and a random walk or a season."""
    writing = Writing(Epidemic(2, True, feature, seed), "strata")
    random = np.random.default_rng(seed)
    when = random.uniform(3, 12)
    model = writing.model().replace({"rho": hj.RandomWalk([0, 5, 10], 0.3)})
    sets = {"alpha": random.uniform(0.1, 0.2, 5), "rho.values": random.uniform(0.1, 0.6, (5, 3))}
    model = model.replace(sets)
    cut = {
        "alpha": hj.Change(when, factor=random.uniform(2, 4, 5)),
        "rho": hj.Change(when + random.uniform(0, 2), factor=2, until=when + 9),
        "contacts[high]": hj.Change(when, to=0.1),
        "beta": hj.Change(when + 1, factor=0.5),
    }
    times = np.append(when * np.array([0.1, 0.4, 0.7, 1]), when + 10)
    usual, changed = (writing.by_group(hj.simulate(model, own, times)) for own in ({}, cut))
    np.testing.assert_allclose(changed[:, :, :-1], usual[:, :, :-1], rtol=0, atol=BOTH_RUNS * usual.max())
    assert np.all(changed[1, :, -1] < 0.7 * usual[1, :, -1]), "the change itself was lost"
    return model, cut, when


@FEW
@given(SEEDS)
def test_nothing_before_a_change_moves(seed):
    check_members_keep_their_past("none", seed)


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["delay", "season", "pulse", "map"])
@FEW
@given(seed=SEEDS)
def test_nor_with_any_feature_or_in_a_comparison(feature, seed):
    model, cut, when = check_members_keep_their_past(feature, seed)
    table = hj.compare(model, {"cut": {name: cut[name] for name in ("alpha", "contacts[high]")}}, between=(1, when))
    assert (table[["lower", "upper"]].abs().max(axis=1) < 1e-9 * table["baseline"]).all()
