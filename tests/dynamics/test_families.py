"""The answers that the families of random models work out by hand agree with second methods, and cover every regime."""

import numpy as np
import pytest
from families import FAMILIES, draw, seeds
from scipy.optimize import fsolve

pytestmark = pytest.mark.slow
STEADY = [family for family in FAMILIES if family != "seasons"]


class Parameters(dict):
    __getattr__ = dict.__getitem__


def cases(family):
    return [draw(family, seed) for seed in seeds(family)]


def residual(case, state):
    """The largest rate of change, as a share of the flows that make it up."""
    turnover = np.abs(case.jacobian(state)) @ np.abs(state)
    return (np.abs(case.rhs(state)) / np.where(turnover > 0, turnover, 1)).max()


def resists_invasion(case, state):
    absent = np.flatnonzero(state == 0)
    return (np.linalg.eigvals(case.jacobian(state)[np.ix_(absent, absent)]).real < 0).all()


@pytest.mark.parametrize("family", STEADY)
def test_the_flows_for_hivjax_add_up_to_the_right_hand_side(family):
    random = np.random.default_rng(0)
    for case in cases(family):
        state = case.sizes * random.uniform(0.1, 1, len(case.sizes))
        levels = dict(zip(case.shape.initial, state.reshape(len(case.shape.initial), -1).squeeze()))
        change = dict.fromkeys([None, *levels], 0.0)
        for flow in case.shape.flows(0.0, levels, Parameters(case.values)).values():
            change[flow.source] -= flow.rate
            change[flow.target] += flow.rate
        np.testing.assert_allclose(case.vector(change), case.rhs(state), rtol=1e-9)


@pytest.mark.parametrize("family", STEADY)
def test_the_states_are_steady_and_r0_is_their_threshold(family):
    for case in cases(family):
        assert max(residual(case, state) for state in case.states) < 1e-9, case
        assert np.min(case.states) >= 0, case
        assert case.is_stable(case.disease_free) == (case.r0 < 1), case


@pytest.mark.parametrize("family", STEADY)
def test_the_indices_of_the_states_add_up_to_one(family):
    """So they must, among the states that nothing absent can invade. One such state that was missed would show."""
    for case in cases(family):
        if not getattr(case.shape, "culture", False):  # whose states are not isolated
            closed = [state for state in case.states if resists_invasion(case, state)]
            assert sum((-1) ** case.kind(state)[1] for state in closed) == 1, case


@pytest.mark.parametrize("family", ["within_host", "strains"])
def test_searches_from_random_starts_find_no_other_state(family):
    random = np.random.default_rng(0)
    found = 0
    for case in cases(family):
        sizes = case.sizes
        for _ in range(0 if case.neutral else 20):
            guess = 10 ** random.uniform(-3, 0, len(sizes))
            scaled, _, status, _ = fsolve(lambda u, c=case, s=sizes: c.rhs(u * s) / s, guess, xtol=1e-12, full_output=1)
            state = sizes * np.where(np.abs(scaled) < 1e-11, 0, scaled)
            if status == 1 and state.min() >= 0 and residual(case, state) < 1e-9:
                assert any(np.allclose(state, known, rtol=1e-5, atol=0) for known in case.states), (case, state)
                found += 1
    assert found > 5 * len(seeds(family))


def test_the_seasonal_answers():
    for case in cases("seasons"):
        period = case.values["period"]
        few = np.full(len(case.shape.infected), 1e-12)
        if not case.shape.latent:
            assert case.r0 == pytest.approx(case.ratio_of_means, rel=1e-9)
            assert case.advance(few, period)[0] / few[0] == pytest.approx(case.multiplier(), rel=1e-3)
        if case.r0 > 1:
            start = case.orbit_start
            np.testing.assert_allclose(case.advance(start, period), start, rtol=1e-8)
            nudged = [case.advance(start + step, period) - start for step in np.diag(1e-5 * start)]
            assert np.abs(np.linalg.eigvals(np.transpose(nudged) / (1e-5 * start))).max() < 1


def test_the_draws_cover_every_regime():
    hosts = cases("within_host")
    strains = cases("strains")
    windows = [case.p for case in cases("seasons")]
    counts = {
        "five or more states": sum(len(case.states) >= 5 for case in hosts),
        "two stable immune states": sum(len(case.stable_endemic) > 1 for case in hosts),
        "only unstable states": sum(bool(case.endemic) and not case.stable_endemic for case in hosts),
        "a response that cannot last": sum(any(0 in state for state in case.stable_endemic) for case in hosts),
        "each strain excludes the other": sum(len(case.stable_endemic) > 1 for case in strains),
        "a strain that needs the other": sum(
            min(case.own_r0("a"), case.own_r0("b")) < 1 < case.r0 and any(map(all, case.stable_endemic))
            for case in strains
        ),
        "endemic below the threshold": sum(case.r0 < 1 and bool(case.endemic) for case in strains),
        "groups left free": sum(len(case.endemic) > 1 for case in cases("groups")),
        "a window below 1% of the period": sum(p.width < 0.01 * p.period for p in windows),
        "a window that wraps": sum(p.opens + p.width > p.period for p in windows),
    }
    assert min(counts.values()) >= 3, counts
    assert sum(len(seeds(family)) for family in FAMILIES) >= 320
