"""Dominance among options, against the rule that an efficient one is the best buy at some price."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hivjax.decide.frontier import efficient_frontier


@given(st.integers(0, 10**6), st.integers(1, 9))
def test_the_efficient_options_are_those_with_the_most_net_benefit_at_some_price(seed, count):
    cost, effect = np.random.default_rng(seed).normal(size=(2, count))
    found = efficient_frontier(cost, effect)
    ratios = [(cost[i] - cost[j]) / (effect[i] - effect[j]) for i in range(count) for j in range(i)]
    prices = [0.0, *(ratio * (1 + 1e-9) for ratio in ratios if ratio > 0)]
    winners = sorted({np.argmax(price * effect - cost) for price in prices}, key=cost.__getitem__)
    assert set(np.flatnonzero(~found.dominated)) == set(winners)
    np.testing.assert_allclose(found.icer[winners[1:]], np.diff(cost[winners]) / np.diff(effect[winners]))
    assert np.isfinite(found.icer).sum() == len(winners) - 1
    is_beaten = ((cost[:, None] > cost) & (effect[:, None] < effect)).any(1)
    assert [status == "dominated" for status in found.status] == is_beaten.tolist()


def test_noise_makes_no_ratio():
    found = efficient_frontier(
        np.array([0, 5, 5 - 1e-9, 5 + 1e-9]), np.array([0, 2, 2 - 1e-9, 2 + 1e-9]), cost_error=1e-6, effect_error=1e-6
    )
    assert found.status == ("efficient", "efficient", "tied", "tied")
    np.testing.assert_array_equal(found.icer, [np.nan, 2.5, np.nan, np.nan])
