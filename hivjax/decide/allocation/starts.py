"""The plans that a search starts from."""

import numpy as np

from hivjax.decide.allocation.problem import Plans, Problem
from hivjax.decide.allocation.splits import projected

USUAL = 2  # the first starts: current spending in proportion, and an even split
_LEAST_STARTS = 16
_LEAST_RANDOM_STARTS = 4
_RANDOM_SPREAD = 0.5  # Dirichlet's parameter; below 1, most splits favour a few programmes
_MOST_USEFUL = 2.0  # times its capacity: a programme then has 96% of the coverage that any spending buys


def plain_count(programmes: int) -> int:
    """The usual starts and the corners."""
    return USUAL + programmes


def start_count(programmes: int) -> int:
    return max(_LEAST_STARTS, plain_count(programmes) + _LEAST_RANDOM_STARTS)


def starting_plans(problem: Problem, budget: float, saturating: bool = True) -> Plans:
    """The usual ones, each corner, and then seeded random splits. Each shares out what the lower bounds leave.

    What would pass an upper bound goes to the others. Unless `saturating`, so does what a programme could hardly use,
    since a descent would take many steps to cross that plateau.
    """
    low, high = problem.limits
    count = len(low)
    spare = budget - low.sum()
    current = np.maximum(problem.current.spend - low, 0)
    random_count = start_count(count) - plain_count(count)
    random = np.random.default_rng(0).dirichlet(np.full(count, _RANDOM_SPREAD), random_count)
    shares = np.vstack([current if current.any() else np.ones(count), np.ones(count), np.eye(count), random])
    room = np.minimum(high - low, max(spare, 0))
    useful = np.minimum(room, _MOST_USEFUL * problem.current.capacity)
    if not saturating and useful.sum() >= spare:
        room = useful
    ones = np.ones_like(shares)
    extra = spare * shares / shares.sum(1, keepdims=True)
    return low + projected(extra, ones, 0 * ones, room * ones, np.full(len(shares), spare))
