"""The best split of a budget, from many starts.

1. L-BFGS descends from every start at once, on a small sample of the members.
2. Newton's method settles each end that may lie in a basin of its own, on all the members.
3. The plain starts are run on all the members too, since a corner may beat those. One that does is settled in turn.
4. If any of that shows the burden not to be convex, 1 and 2 are repeated with far more starts and a larger sample, and
   then from the neighbours of the best plan for as long as they improve on it.
5. Accurate runs give the burden of the best, and show whether the search's steps were fine enough.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.decide.allocation import starts
from hivjax.decide.allocation.basins import explored, ranked, seems_convex
from hivjax.decide.allocation.newton import Settled, settled
from hivjax.decide.allocation.problem import Problem
from hivjax.decide.allocation.slopes import MeanBurden
from hivjax.decide.allocation.splits import Rows, Splits
from hivjax.decide.allocation.steps import ROUGH_RTOL, steps_for
from hivjax.errors import InputError

# L-BFGS need only show a start's basin. Newton's method does the rest far more quickly.
_QUICK_STEPS = 4
_WIDE_STEPS = 14
# Members that stand for the ensemble while starts are explored.
_QUICK_SAMPLE = 4
_WIDE_SAMPLE = 48
_MOST_ROUNDS = 6  # of neighbours
_SAME_OPTIMUM = 0.01  # in the search's coordinates
_ROUGHLY_SETTLED = 1e-3  # of the budget
_SCREENING_MARGIN = 1e-3  # of the burden: more than the error of the search's steps at a corner
_AGREEMENT = 3e-5  # between the search's burden and the accurate one, below which the search's steps are fine enough
_MOST_REFINEMENTS = 3
_FAILURES_CHECKED = 4


class Optimum(NamedTuple):
    budget: float
    spend: Float[np.ndarray, " programmes"]
    burdens: Float[np.ndarray, " members"]  # from accurate runs
    gradient: Float[np.ndarray, " programmes"]  # of their mean
    converged: bool
    starts: int
    rivals: Float[np.ndarray, " others"]  # the mean burdens at the other local optima that were found
    some_failed: bool  # whether a plan was passed over because a member's run failed

    @property
    def burden(self) -> float:
        return float(self.burdens.mean())


class _Found(NamedTuple):
    ends: Settled  # distinct, and the best first
    starts: int


class Search:
    """It keeps its steps, and so its compiled code, from one budget to the next."""

    def __init__(self, problem: Problem, budgets: Float[np.ndarray, " budgets"]) -> None:
        """The steps are chosen to suit the least and the greatest of `budgets`."""
        self.problem = problem
        plans = [starts.plain_starts(problem, budget) for budget in np.unique([budgets.min(), budgets.max()])]
        usual = np.concatenate([own[: starts.USUAL] for own in plans])
        corners = np.concatenate([own[starts.USUAL :] for own in plans])
        self._use(MeanBurden.whole(problem, steps_for(problem, usual, corners)))

    def _use(self, whole: MeanBurden) -> None:
        self.whole = whole
        self.quick_sample = whole.sample(_QUICK_SAMPLE)
        self.wide_sample = whole.sample(_WIDE_SAMPLE)

    def optimum(self, budget: float) -> Optimum:
        problem = self.problem
        splits = Splits.of(budget, *problem.limits, problem.current.capacity)
        self.whole.failed.clear()
        found = self._local_optima(splits)
        best, is_accurate = self._judged(splits, found)
        for _ in range(_MOST_REFINEMENTS):
            if is_accurate or problem.model.spec.dynamics.discrete:  # a map has no finer steps
                break
            was_sound = not self.whole.failed
            self._use(MeanBurden.whole(problem, self.whole.steps.finer()))
            if was_sound:
                found = found._replace(ends=_distinct(self._settled(splits, found.ends.u, self.quick_sample)))
            else:
                found = self._local_optima(splits)
            best, is_accurate = self._judged(splits, found)
        if not np.isfinite(best.burden):
            raise InputError(
                f"Under every split of the budget {budget:g} that was tried, the run of some member fails. "
                "Simulate the model with such spending to see why, or bound the programme that causes it."
            )
        return best._replace(converged=best.converged and is_accurate)

    def _local_optima(self, splits: Splits) -> _Found:
        budget = float(splits.budgets[0])
        first = starts.first_starts(self.problem, budget)
        basins = explored(self.quick_sample, splits, first, _QUICK_STEPS)
        ends = _distinct(self._settled(splits, self._merged(splits, basins.candidates, self.quick_sample)))

        plain = starts.plain_starts(self.problem, budget)
        of_plain = self.whole.rough_burdens(plain)
        u = splits.repeated(len(plain)).nearest(plain / splits.units)
        is_convex = basins.seems_convex and seems_convex(ends.u, ends.burden, ends.gradient * splits.units, u, of_plain)
        may_beat = of_plain < ends.burden[0] + _SCREENING_MARGIN * abs(ends.burden[0])
        is_new = np.abs(u[:, None] - ends.u).max(2).min(1) > _SAME_OPTIMUM
        if (missed := u[may_beat & is_new]).size:
            ends = _distinct(ends, self._settled(splits, missed))
        found = _Found(ends, len(first))
        return found if is_convex else self._widened(splits, found)

    def _widened(self, splits: Splits, found: _Found) -> _Found:
        budget = float(splits.budgets[0])
        ends, count = found
        plans = starts.subset_starts(self.problem, budget)
        for round_ in range(1 + _MOST_ROUNDS):
            before = ends.burden[0]
            basins = explored(self.wide_sample, splits, plans, _WIDE_STEPS)
            candidates = self._merged(splits, basins.candidates, self.wide_sample)
            ends = _distinct(ends, self._settled(splits, candidates, self.wide_sample))
            count += len(np.unique(plans, axis=0))
            if round_ and not ends.burden[0] < before - _AGREEMENT * abs(before):
                break
            plans = starts.neighbours(self.problem, budget, ends.u[0] * splits.units[0])
        return _Found(ends, count)

    def _merged(self, splits: Splits, u: Rows, sample: MeanBurden) -> Rows:
        """Settled roughly on a sample, so that those which share an optimum cost the whole ensemble only once."""
        if sample is self.whole:
            return u
        return _distinct(settled(sample, sample, splits.repeated(len(u)), u, _ROUGHLY_SETTLED)).u

    def _settled(self, splits: Splits, u: Rows, sample: MeanBurden | None = None) -> Settled:
        return settled(self.whole, sample or self.quick_sample, splits.repeated(len(u)), u)

    def _judged(self, splits: Splits, found: _Found) -> tuple[Optimum, bool]:
        """The best, and whether accurate runs agree with the search's: on its burden, and on the plans that fail."""
        ends = found.ends
        fail_anyway = self._fail_anyway()
        spend = splits.spend(ends.u[:1], *self.problem.limits)
        (burdens,) = self.problem.model.solved(spend, self.problem.members).burdens
        best = Optimum(
            budget=float(splits.budgets[0]),
            spend=spend[0],
            burdens=burdens,
            gradient=ends.gradient[0],
            converged=bool(ends.converged[0]),
            starts=found.starts,
            rivals=ends.burden[1:],
            some_failed=bool(self.whole.failed),
        )
        if not fail_anyway or not np.isfinite([best.burden, ends.burden[0]]).all():
            return best, False
        size = max(np.abs(burdens).mean(), np.abs(self.problem.current.burdens).mean())
        return best, bool(abs(best.burden - ends.burden[0]) <= _AGREEMENT * size)

    def _fail_anyway(self) -> bool:
        """Whether the plans that failed on the search's steps fail on the solver's own too."""
        if not self.whole.failed:
            return True
        plans = np.array(self.whole.failed[:_FAILURES_CHECKED])
        burdens = self.problem.model.solved(plans, self.problem.members, rtol=ROUGH_RTOL).burdens
        return not np.isfinite(burdens).all()


def _distinct(*groups: Settled) -> Settled:
    ends = Settled(*map(np.concatenate, zip(*groups)))
    kept = ranked(ends.u, ends.burden, _SAME_OPTIMUM)
    return Settled(*(part[kept] for part in ends))
