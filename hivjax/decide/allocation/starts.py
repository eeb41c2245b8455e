"""The plans that a search starts from. Each shares out what the lower bounds leave of the budget."""

import numpy as np
from jaxtyping import Float

from hivjax.decide.allocation.problem import Plans, Problem
from hivjax.decide.allocation.splits import projected

USUAL = 2  # the first plain starts: current spending in proportion, and an even split
_LEAST_STARTS = 16
_LEAST_RANDOM_STARTS = 4
_MOST_WIDE_STARTS = 128  # in each round of a wide search
_RANDOM_SPREAD = 0.5  # Dirichlet's parameter; below 1, most splits favour a few programmes
_MOST_USEFUL = 2.0  # times its capacity: a programme then has 96% of the coverage that any spending buys


def plain_starts(problem: Problem, budget: float) -> Plans:
    """The usual ones, and then each corner."""
    return _plans(problem, budget, _plain_shares(problem), saturating=True)


def first_starts(problem: Problem, budget: float) -> Plans:
    """The plain ones, and then seeded random splits."""
    plain = _plain_shares(problem)
    count = max(_LEAST_STARTS - len(plain), _LEAST_RANDOM_STARTS)
    random = np.random.default_rng(0).dirichlet(np.full(plain.shape[1], _RANDOM_SPREAD), count)
    return _plans(problem, budget, np.vstack([plain, random]), saturating=False)


def subset_starts(problem: Problem, budget: float) -> Plans:
    """Each funds only some of the programmes, roughly in proportion to their capacities."""
    random = np.random.default_rng(0)
    count = len(problem.programmes)
    sizes = 1 + np.arange(_wide_count(count)) % count
    is_funded = random.permuted(np.arange(count) < sizes[:, None], axis=1)
    weights = _useful(problem, budget) * random.uniform(0.5, 1, is_funded.shape)
    return _plans(problem, budget, is_funded * weights, saturating=False)


def neighbours(problem: Problem, budget: float, plan: Float[np.ndarray, " programmes"]) -> Plans:
    """The plan without one programme, with one more, or with one in the place of another."""
    random = np.random.default_rng(0)
    extra = np.maximum(plan - problem.limits.low, 0)
    alone = np.eye(len(plan))
    dropped = [extra * (1 - own) for own in alone[extra > 0]]
    added = [np.maximum(extra, own * _useful(problem, budget) / 2) for own in alone]
    swapped = [rest + (extra - rest).sum() * own for rest in dropped for own in alone[rest == extra]]
    shares = np.array([*dropped, *added, *random.permutation(np.reshape(swapped, (-1, len(plan))))])
    return _plans(problem, budget, np.resize(shares, (_wide_count(len(plan)), len(plan))), saturating=False)


def _wide_count(programmes: int) -> int:
    """About as many as a plan has neighbours. Every round has the same number, so that optax compiles once."""
    return min(max(programmes * (programmes + 2), _LEAST_STARTS), _MOST_WIDE_STARTS)


def _plain_shares(problem: Problem) -> Plans:
    count = len(problem.programmes)
    return np.vstack([np.maximum(problem.current.spend - problem.limits.low, 0), np.ones(count), np.eye(count)])


def _useful(problem: Problem, budget: float) -> Float[np.ndarray, " programmes"]:
    """About the most that each programme can use."""
    capacity = problem.current.capacity
    return np.where(capacity > 0, np.minimum(_MOST_USEFUL * capacity, budget), budget)


def _plans(problem: Problem, budget: float, shares: Plans, saturating: bool) -> Plans:
    """What would pass an upper bound goes to the others. A row without any shares is split evenly.

    Unless `saturating`, so does what a programme could hardly use, since a descent would be slow to cross that plateau.
    """
    low, high = problem.limits
    spare = max(budget - low.sum(), 0)
    room = np.minimum(high - low, spare)
    useful = np.minimum(room, _useful(problem, budget))
    if not saturating and useful.sum() >= spare:
        room = useful
    shares = np.where(shares.any(1, keepdims=True), shares, 1.0)
    ones = np.ones_like(shares)
    extra = spare * shares / shares.sum(1, keepdims=True)
    return low + projected(extra, ones, 0 * ones, room * ones, np.full(len(shares), spare))
