"""The least budget whose best split keeps the burden to a target."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.decide.allocation.problem import Problem
from hivjax.decide.allocation.search import Optimum, Search

_SATURATING = 20  # times its capacity: tanh is 1 there, to rounding
_RUNGS = 7  # of the first ladder of budgets, above the least that the bounds allow
_RUNG = 3.0  # the ratio between two
_HIGHER = 30.0  # the ratio between the budgets beyond that ladder, tried while more money still helps
_MOST_HIGHER = 4
_NO_HELP = 1e-9  # of the burden: what doubling the budget must promise
_CLOSE = 1e-6  # of the budget
_MOST_ROUNDS = 40


class LeastBudget(NamedTuple):
    best: Optimum  # if the target is not reachable, that with the least burden
    reachable: bool
    tried: list[Optimum]  # the ladder and the answer, in the order of their budgets


def ladder(problem: Problem) -> Float[np.ndarray, " budgets"]:
    """From the least that the bounds allow, to a budget that saturates every programme."""
    low, high = problem.limits
    capacity = np.where(problem.current.capacity > 0, problem.current.capacity, problem.current.spend + 1)
    room = np.minimum(high - low, _SATURATING * capacity).sum()
    return np.unique(low.sum() + room * np.append(0, _RUNG ** -np.arange(_RUNGS)))


def least_budget(search: Search, target: float) -> LeastBudget:
    """The first rung that reaches the target and the one below it bracket the answer."""
    problem = search.problem
    tried = [search.optimum(budget) for budget in ladder(problem).tolist()]
    for _ in range(_MOST_HIGHER):  # the number who are eligible may grow, or a model may read the spending itself
        top = tried[-1]
        is_spent = -_slope(problem, top) * top.budget <= _NO_HELP * abs(top.burden)
        if is_spent or any(own.burden <= target for own in tried):
            break
        tried.append(search.optimum(min(top.budget * _HIGHER, float(problem.limits.high.sum()))))
    _add_any_dip(search, target, tried)
    first = next((index for index, own in enumerate(tried) if own.burden <= target), None)
    if first is None:
        return LeastBudget(min(tried, key=lambda own: own.burden), False, tried)
    if first == 0:
        return LeastBudget(tried[0], True, tried)
    enough = _between(search, target, tried[first - 1], tried[first])
    return LeastBudget(enough, True, tried if enough is tried[first] else [*tried[:first], enough, *tried[first:]])


def _add_any_dip(search: Search, target: float, tried: list[Optimum]) -> None:
    """A budget is all spent, so once only harmful programmes have room the burden rises again, between two rungs."""
    for _ in range(_MOST_ROUNDS):
        lowest = int(np.argmin([own.burden for own in tried]))
        best = tried[lowest]
        has_risen = tried[-1].burden > best.burden + _CLOSE * abs(best.burden)
        if best.burden <= target or not has_risen:
            return
        left = lowest if _slope(search.problem, best) < 0 else lowest - 1
        if left < 0 or tried[left + 1].budget - tried[left].budget <= _CLOSE * tried[left + 1].budget:
            return
        tried.insert(left + 1, search.optimum((tried[left].budget + tried[left + 1].budget) / 2))


def _slope(problem: Problem, optimum: Optimum) -> float:
    """Of the least burden by the budget: that of the best programme which has room for more."""
    return float(np.min(optimum.gradient[optimum.spend < problem.limits.high], initial=0.0))


def _between(search: Search, target: float, short: Optimum, enough: Optimum) -> Optimum:
    """By Newton's method from the nearer end, or by halving if that leaves the bracket or is slow."""
    is_slow = False
    for _ in range(_MOST_ROUNDS):
        width = enough.budget - short.budget
        spare = target - enough.burden
        if width <= _CLOSE * enough.budget or spare <= -_slope(search.problem, enough) * _CLOSE * enough.budget:
            return enough
        nearer = min(short, enough, key=lambda own: abs(own.burden - target))
        slope = _slope(search.problem, nearer)
        budget = nearer.budget + (target - nearer.burden) / slope if slope else np.inf
        budget *= 1 + _CLOSE / 2  # so as to end on the side that reaches the target
        if is_slow or not short.budget < budget < enough.budget:
            budget = short.budget + width / 2
        found = search.optimum(float(budget))
        is_slow = not is_slow and abs(found.burden - target) > abs(nearer.burden - target) / 2
        short, enough = (short, found) if found.burden <= target else (found, enough)
    return enough._replace(converged=False)
