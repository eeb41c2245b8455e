"""The best split of each of several budgets, from many starts.

1. L-BFGS descends from every start at once, on a small sample of the members.
2. Newton's method settles each end that may lie in a basin of its own, on all the members.
3. The plain starts are run on all the members too, since a corner may beat those. One that does is settled in turn.
4. Accurate runs give the burden of the best, and show whether the search's steps were fine enough.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.decide.allocation import starts
from hivjax.decide.allocation.newton import Settled, settled
from hivjax.decide.allocation.problem import Problem
from hivjax.decide.allocation.slopes import MeanBurden, steps_for
from hivjax.decide.allocation.splits import Rows, Splits
from hivjax.errors import InputError
from hivjax.numerics.optimise import Point, quasi_newton

_EXPLORING_STEPS = 8  # enough to show a start's basin. Newton's method does the rest far more quickly
_BURDEN_UNIT = 1e-9  # of the current burden: so small that any gradient which matters is above 1
# Distances in the search's coordinates.
_SAME_BASIN = 0.05
_SAME_OPTIMUM = 0.01
_ROUGHLY_SETTLED = 1e-3  # of the budget
_MOST_CANDIDATES = 6  # for one budget
_SCREENING_MARGIN = 1e-3  # of the burden: more than the error of the search's steps at a corner
_AGREEMENT = 3e-5  # between the search's burden and the accurate one, below which the search's steps are fine enough
_MOST_REFINEMENTS = 3


class Optimum(NamedTuple):
    budget: float
    spend: Float[np.ndarray, " programmes"]
    burdens: Float[np.ndarray, " members"]  # from accurate runs
    gradient: Float[np.ndarray, " programmes"]  # of their mean
    converged: bool
    rivals: Float[np.ndarray, " others"]  # the mean burdens at the other local optima that were found

    @property
    def burden(self) -> float:
        return float(self.burdens.mean())


class _Candidates(NamedTuple):
    """Plans for several budgets."""

    u: Rows  # the spending, in the coordinates of `Splits`
    budget_of: Int[np.ndarray, " plans"]  # the index of each one's budget

    def take(self, plans: np.ndarray) -> "_Candidates":
        return _Candidates(self.u[plans], self.budget_of[plans])


class Search:
    """It keeps its steps, and so its compiled code, from one budget to the next."""

    def __init__(self, problem: Problem, budgets: Float[np.ndarray, " budgets"]) -> None:
        """The steps are chosen to suit the least and the greatest of `budgets`."""
        self.problem = problem
        plans = [starts.starting_plans(problem, budget) for budget in np.unique([budgets.min(), budgets.max()])]
        usual = np.concatenate([own[: starts.USUAL] for own in plans])
        corners = np.concatenate([own[starts.USUAL : starts.plain_count(len(problem.programmes))] for own in plans])
        self._use(MeanBurden.whole(problem, steps_for(problem, usual, corners)))

    def _use(self, whole: MeanBurden) -> None:
        self.whole = whole
        self.sample = whole.sample()

    def optima(self, budgets: Float[np.ndarray, " budgets"]) -> list[Optimum]:
        splits = Splits.of(budgets, *self.problem.limits, self.problem.current.capacity)
        ends, budget_of = self._local_optima(splits)
        optima, is_accurate = self._judged(splits, ends, budget_of)
        for _ in range(_MOST_REFINEMENTS):
            if is_accurate or self.problem.model.spec.dynamics.discrete:  # a map has no finer steps
                break
            self._use(MeanBurden.whole(self.problem, self.whole.steps.finer()))
            if np.isfinite(ends.burden).all():
                ends = settled(self.whole, self.sample, splits.take(budget_of), ends.u)
            else:
                ends, budget_of = self._local_optima(splits)
            optima, is_accurate = self._judged(splits, ends, budget_of)
        if failed := [own.budget for own in optima if not np.isfinite(own.burden)]:
            raise InputError(
                f"Under every split of the budget {failed[0]:g} that was tried, the run of some member fails. "
                "Simulate the model with such spending to see why, or bound the programme that causes it."
            )
        return [own._replace(converged=own.converged and is_accurate) for own in optima]

    def _starts(self, splits: Splits, count: int, saturating: bool) -> _Candidates:
        plans = [starts.starting_plans(self.problem, budget, saturating)[:count] for budget in splits.budgets]
        budget_of = np.arange(len(plans)).repeat(count)
        return _Candidates(splits.take(budget_of).nearest(np.concatenate(plans) / splits.units[budget_of]), budget_of)

    def _local_optima(self, splits: Splits) -> tuple[Settled, Int[np.ndarray, " plans"]]:
        """With the index of each one's budget."""
        candidates = self._explored(splits)
        if self.sample is not self.whole:
            rough = settled(self.sample, self.sample, splits.take(candidates.budget_of), candidates.u, _ROUGHLY_SETTLED)
            candidates = _distinct(candidates._replace(u=rough.u), rough.burden, _SAME_OPTIMUM)
        ends = settled(self.whole, self.sample, splits.take(candidates.budget_of), candidates.u)
        missed = self._missed(splits, _Candidates(ends.u, candidates.budget_of), ends.burden)
        if not missed.budget_of.size:
            return ends, candidates.budget_of
        more = settled(self.whole, self.sample, splits.take(missed.budget_of), missed.u)
        return Settled(*map(np.concatenate, zip(ends, more))), np.concatenate([candidates.budget_of, missed.budget_of])

    def _explored(self, splits: Splits) -> _Candidates:
        first = self._starts(splits, starts.start_count(len(self.problem.programmes)), saturating=False)
        own = splits.take(first.budget_of)

        # optax shortens its first step for a gradient below 1, which would make it depend on the burden's unit.
        unit = _BURDEN_UNIT * (np.abs(self.problem.current.burdens).mean() or 1.0)

        def evaluate(u: Rows, _: np.ndarray) -> Point:
            burden, gradient = self.sample(u * own.units)
            return Point(u, burden / unit, gradient * own.units / unit, curvature=np.zeros(len(u)))

        ends, _ = quasi_newton(
            evaluate, evaluate(first.u, first.budget_of), first.budget_of, _EXPLORING_STEPS, region=own
        )
        kept = ~_drain_to_a_better_one(ends, first.budget_of)
        return _distinct(first._replace(u=ends.u).take(kept), ends.loss[kept], _SAME_BASIN)

    def _missed(self, splits: Splits, found: _Candidates, burdens: Float[np.ndarray, " plans"]) -> _Candidates:
        """The plain starts that may do better, over all the members, than the best that was found for their budget."""
        plain = self._starts(splits, starts.plain_count(len(self.problem.programmes)), saturating=True)
        own_burdens = self.whole.rough_burdens(plain.u * splits.units[plain.budget_of])
        best = np.array([burdens[found.budget_of == budget].min() for budget in plain.budget_of])
        is_new = [
            np.abs(found.u[found.budget_of == budget] - u).max(1).min() > _SAME_OPTIMUM for u, budget in zip(*plain)
        ]
        is_missed = (own_burdens < best + _SCREENING_MARGIN * np.abs(best)) & is_new
        return _distinct(plain.take(is_missed), own_burdens[is_missed], _SAME_BASIN)

    def _judged(self, splits: Splits, ends: Settled, budget_of: np.ndarray) -> tuple[list[Optimum], bool]:
        """The best for each budget, and whether accurate runs agree with the search's."""
        budgets = splits.budgets.tolist()
        ranked = [_ranked(ends.u, ends.burden, budget_of == index, _SAME_OPTIMUM) for index in range(len(budgets))]
        best = np.array([own[0] for own in ranked])
        spend = splits.spend(ends.u[best], *self.problem.limits)
        burdens = self.problem.model.solved(spend, self.problem.members).burdens
        optima = [
            Optimum(
                budget=budgets[index],
                spend=spend[index],
                burdens=burdens[index],
                gradient=ends.gradient[first],
                converged=bool(ends.converged[first]),
                rivals=ends.burden[others],
            )
            for index, (first, *others) in enumerate(ranked)
        ]
        if not (np.isfinite(burdens).all() and np.isfinite(ends.burden[best]).all()):
            return optima, False
        size = np.maximum(np.abs(burdens).mean(1), np.abs(self.problem.current.burdens).mean())
        return optima, bool(np.all(np.abs(burdens.mean(1) - ends.burden[best]) <= _AGREEMENT * size))


def _drain_to_a_better_one(ends: Point, budget_of: np.ndarray) -> Bool[np.ndarray, " plans"]:
    """The ends from which the burden falls to a better end of the same budget as a convex function would.

    An end in another basin fails that: the way to the better one leads uphill, or falls by more than its slope allows.
    """
    drains = np.zeros(len(budget_of), bool)
    for budget in np.unique(budget_of):
        own = np.flatnonzero((budget_of == budget) & np.isfinite(ends.loss))
        fall = ends.loss[own, None] - ends.loss[own]
        most_fall = np.einsum("ip,ijp->ij", ends.gradient[own], ends.u[own, None] - ends.u[own])
        drains[own] = np.any((fall > 0) & (fall <= most_fall), axis=1)
    return drains


def _ranked(u: Rows, burden: np.ndarray, among: np.ndarray, apart: float) -> list[int]:
    """Best first, without those that lie beside a better one. Failures are left out, unless all are."""
    kept: list[int] = []
    for index in sorted(np.flatnonzero(among).tolist(), key=burden.__getitem__):
        if not kept or (np.isfinite(burden[index]) and np.abs(u[kept] - u[index]).max(1).min() > apart):
            kept.append(index)
    return kept


def _distinct(candidates: _Candidates, burden: np.ndarray, apart: float) -> _Candidates:
    by_budget = (
        _ranked(candidates.u, burden, candidates.budget_of == own, apart) for own in np.unique(candidates.budget_of)
    )
    return candidates.take(np.array([index for own in by_budget for index in own[:_MOST_CANDIDATES]], int))
