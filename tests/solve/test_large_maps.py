"""A map with large arrays has a loop of its own. Many copies of a small map must each do what the small one does."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hivjax as hj

COPIES = (5, 131)  # 131 is prime, so a sum over it has a remainder in every round


@cache
def copies(shape):
    def flows(t, y, p):
        contacts = p.beta * (1 + 0.2 * jnp.sin(t)) * y.S * jnp.mean(y.I) / jnp.mean(y.S + y.I)
        return {
            "infection": hj.Flow("S", "I", contacts, new_infection=True),
            "death": hj.Flow("I", None, p.mu * y.I, hiv_death=True),
        }

    return hj.Model(
        flows,
        initial={"S": np.full(shape, 900.0), "I": np.full(shape, 20.0), "campaigns": 0},
        parameters={"beta": hj.Parameter(0.6, 0, 5), "mu": hj.Parameter(0.2, 0), "cover": 0.3},
        infected=["I"],
        pulses={
            "campaign": hj.Pulse(lambda t, y, p: {"I": (1 - p.cover) * y.I, "campaigns": y.campaigns + t}, every=1.1),
            "import": hj.Pulse(lambda t, y, p: {"I": y.I + 5}, at=[0, 2.2, 3.0, 3.05]),
        },
        outputs={"prevalence": lambda t, y, p: jnp.sum(y.I) / jnp.sum(y.S + y.I), "clock": lambda t, y, p: t * p.beta},
        discrete=0.25,
    )


NAMES = ["I", "campaigns", "prevalence", "clock", "cumulative_infection"]


def assert_same(large, small, tolerance=1e-9):
    """In the small map, a pulse that waits for a step comes up to 3e-10 early, to keep its order."""
    for name in NAMES:
        expected = np.asarray(small[name])
        found = np.reshape(large[name], (*expected.shape, -1))
        np.testing.assert_allclose(found, expected[..., None] + 0 * found, rtol=tolerance, atol=tolerance, err_msg=name)


@given(
    times=st.lists(st.integers(0, 120), min_size=3, max_size=3).map(lambda twentieths: np.array(twentieths) / 20),
    at=st.sampled_from([1.0, 1.0 + 1e-11, 1.1, 0.0]),
    t0=st.sampled_from([0.0, -0.6]),
)
def test_copies_do_what_the_small_map_does(times, at, t0):
    params = {"beta": hj.Change(at, factor=np.linspace(0.5, 1.5, 9)), "cover": np.linspace(0, 0.8, 9)}
    large, small = (hj.simulate(copies(shape), params, times, t0=t0, outputs=NAMES) for shape in (COPIES, ()))
    assert_same(large, small)


def test_a_run_is_resumed_and_an_output_that_was_not_asked_for_is_found_later():
    first = hj.simulate(copies(COPIES), times=[3], outputs=["prevalence"])
    rest = hj.simulate(copies(COPIES), times=[6], initial=first)
    np.testing.assert_allclose(rest["I"], hj.simulate(copies(()), times=[6])["I"][0], rtol=1e-10)


def test_derivatives_in_both_modes_and_for_a_few_members():
    def prevalence(shape, x):
        params = {"beta": x[0] * np.array([1, 1.2, 0.7]), "cover": x[1]}
        return hj.simulate(copies(shape), params, [2, 4.1], outputs=["prevalence"])["prevalence"].sum()

    x = np.array([0.6, 0.3])
    expected = jax.grad(lambda x: prevalence((), x))(x)
    for mode in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(mode(lambda x: prevalence(COPIES, x))(x), expected, rtol=1e-9)


def test_a_member_that_goes_below_zero_between_outputs_or_overflows_is_flagged_alone():
    with pytest.warns(hj.HivjaxWarning, match="went negative"):
        # One step of 4.4 a year takes a tenth more than there is, and the next step brings it back above zero.
        rates = hj.Change(at=0.25, until=0.75, to=np.array([0.2, 4.4, 1e308]))
        found = hj.simulate(copies(COPIES), {"mu": rates, "beta": 0}, [1], outputs=["I"])
    assert found.status.tolist() == ["ok", "negative", "overflow"]
    assert found["I"][1].min() > 0


def test_single_precision():
    large = hj.simulate(copies(COPIES), times=[2, 5], outputs=NAMES, dtype="float32")
    assert large["I"].dtype == np.float32
    assert_same(large, hj.simulate(copies(()), times=[2, 5], outputs=NAMES), 1e-5)


@pytest.mark.slow
def test_locations_with_starts_of_their_own():
    times = np.arange(1.0, 7)
    data = {
        place: {"prevalence": hj.Series(times, hj.simulate(copies(()), {"beta": beta}, times, t0=t0)["prevalence"])}
        for place, beta, t0 in (("a", 0.5, 0), ("b", 0.9, 0.5))
    }
    fits = hj.fit_locations(copies(COPIES), data, ["beta"], t0={"a": 0, "b": 0.5}, starts=2)[0]
    assert [fits[place].params["beta"] for place in "ab"] == pytest.approx([0.5, 0.9], rel=1e-5)
