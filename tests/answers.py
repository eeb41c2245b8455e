"""What each tool says of a model, as arrays, so that two writings of the model can be compared."""

import numpy as np
from families import draw, seeds_of
from hypothesis import Phase, settings
from hypothesis import strategies as st

import hivjax as hj

# An example may compile several models, so there are few, and a failing one is not shrunk.
FEW = settings(max_examples=3, phases=[Phase.generate])
RTOL = 1e-9  # asked of simulations, so that their own error is far below the tolerance of a comparison


def cases_of(family, shape):
    """The draws of the family's shape with this index, of which Hypothesis tries the one with most states first."""
    seeds = st.deferred(lambda: st.sampled_from(sorted(seeds_of(shape), key=lambda seed: -_count_states(family, seed))))
    return seeds.map(lambda seed: draw(family, seed))


def _count_states(family, seed):
    return len(getattr(draw(family, seed), "states", ()))


def course(model, names, times, params=None):
    """As (times, compartments)."""
    solution = hj.simulate(model, params, times, rtol=RTOL)
    return np.column_stack([solution[name] for name in names])


def assert_same_course(found, expected, tolerance=1e-6):
    """Relative to each compartment's largest value, as `rtol` is."""
    largest = np.abs(expected).max(0)
    scale = np.where(largest > 0, largest, 1)
    np.testing.assert_allclose(found / scale, expected / scale, rtol=0, atol=tolerance, equal_nan=False)


def vector(state, names):
    return np.concatenate([np.ravel(state[name]) for name in names])


def listed(equilibria, names):
    """(state, stable) for each."""
    return [(vector(one, names), bool(one.stable)) for one in equilibria]


def assert_same_states(found, expected):
    """In any order. There is no absolute tolerance, so what is absent from one state is exactly 0 in the other."""
    assert len(found) == len(expected), (found, expected)
    for state, stable in expected:
        assert [flag for other, flag in found if np.allclose(other, state, rtol=1e-6, atol=0)] == [stable], state


def long_run(model, names, params=None, at=None, units=1, speed=1):
    """The answers of `r0` and `analyze`, with states multiplied by `units` and rates divided by `speed`.

    Only a model with constant rates, or one that is frozen `at` a time, has a list of states.
    """
    analysis = hj.analyze(model, params, at=at)
    return {
        "verdict": (analysis.verdict, analysis.stable),
        "r0": [hj.r0(model, params, at=at), analysis.thresholds["R0"]],
        "growth_rate": analysis.thresholds["growth_rate"] / speed,
        "equilibrium": units * vector(analysis.equilibrium, names) if analysis.equilibrium else [],
        "states": [(units * state, stable) for state, stable in listed(analysis.equilibria or [], names)],
    }


def assert_same_long_run(found, expected, tolerance=1e-6):
    assert found["verdict"] == expected["verdict"]
    for name in ("r0", "growth_rate", "equilibrium"):
        np.testing.assert_allclose(found[name], expected[name], rtol=tolerance, equal_nan=False, err_msg=name)
    assert_same_states(found["states"], expected["states"])


def first_times(case):
    """Times over which a model of one of the families changes, before errors have had long to grow."""
    if case.shape.period:
        return case.values["period"] * np.linspace(0.3, 3.1, 9)
    return np.linspace(1, 9, 9) / np.abs(case.roots(case.disease_free)).max()
