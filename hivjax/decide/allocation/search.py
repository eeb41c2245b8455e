"""The best split of each of several budgets, from many starts.

1. L-BFGS descends from every start at once, on a small sample of the members.
2. Newton's method settles each distinct end, on all the members.
3. Accurate runs judge those, and the plain starts too, since the sample may have misjudged a corner.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hivjax.decide.allocation.newton import Settled, settled
from hivjax.decide.allocation.problem import Plans, Problem
from hivjax.decide.allocation.slopes import Ensemble, steps_for
from hivjax.decide.allocation.splits import Rows, Splits, projected
from hivjax.errors import InputError
from hivjax.numerics.optimise import Point, quasi_newton

_LEAST_STARTS = 16
_LEAST_RANDOM_STARTS = 4
_RANDOM_SPREAD = 0.5  # Dirichlet's parameter; below 1, most splits favour a few programmes
_EXPLORING_STEPS = 40
_PATIENCE = 2  # trials in a row that gain less than `_LEAST_GAIN`, after which a start is left to Newton's method
_LEAST_GAIN = 1e-3  # of the range of the burden over the starts
_DISTINCT = 0.1  # in the search's coordinates, between ends that are settled apart
_SAME_OPTIMUM = 1e-2
_ROUGHLY_SETTLED = 1e-3  # of the budget
_MOST_CANDIDATES = 4  # for one budget
_SCREENING_RTOL = 1e-3
_AGREEMENT = 1e-4  # between the search's burden and the accurate one, below which the search's steps are fine enough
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

    u: Rows
    owners: Int[np.ndarray, " plans"]  # the budget of each


def start_count(programmes: int) -> int:
    return max(_LEAST_STARTS, _plain_count(programmes) + _LEAST_RANDOM_STARTS)


def _plain_count(programmes: int) -> int:
    return programmes + 2


def starting_plans(problem: Problem, budget: float) -> Plans:
    """Current spending in proportion, an even split, each corner, and then seeded random splits.

    Each shares out what the lower bounds leave. What would pass an upper bound goes to the others.
    """
    low, high = problem.limits
    count = len(low)
    current = np.maximum(problem.current.spend[0] - low, 0)
    random = np.random.default_rng(0).dirichlet(
        np.full(count, _RANDOM_SPREAD), start_count(count) - _plain_count(count)
    )
    shares = np.vstack([current if current.any() else np.ones(count), np.ones(count), np.eye(count), random])
    plans = low + (budget - low.sum()) * shares / shares.sum(1, keepdims=True)
    ones = np.ones_like(plans)
    return projected(
        plans, ones, low * ones, np.minimum(high, max(budget, low.max())) * ones, np.full(len(plans), budget)
    )


class Search:
    """It keeps its steps, and so its compiled code, from one budget to the next."""

    def __init__(self, problem: Problem, budgets: Float[np.ndarray, " budgets"]) -> None:
        """The steps are chosen to suit the least and the greatest of `budgets`."""
        self.problem = problem
        plain = _plain_count(len(problem.spends))
        extremes = [starting_plans(problem, budget)[:plain] for budget in {budgets.min(), budgets.max()}]
        self._use(Ensemble.whole(problem, steps_for(problem, np.concatenate(extremes))))

    def _use(self, ensemble: Ensemble) -> None:
        self.ensemble = ensemble
        self.sample = ensemble.sample()

    def optima(self, budgets: Float[np.ndarray, " budgets"]) -> list[Optimum]:
        splits = Splits.of(budgets, *self.problem.limits, self.problem.current.capacity)
        plans = np.concatenate([starting_plans(self.problem, budget) for budget in budgets])
        owners = np.arange(len(budgets)).repeat(len(plans) // len(budgets))
        starts = _Candidates(splits.take(owners).nearest(plans / splits.units[owners]), owners)
        for refinements_left in reversed(range(_MOST_REFINEMENTS + 1)):
            optima, is_accurate = self._attempt(splits, starts)
            if is_accurate or not refinements_left or self.problem.spec.dynamics.discrete:
                break
            self._use(Ensemble.whole(self.problem, self.ensemble.steps.finer()))
        if failed := [own.budget for own in optima if not np.isfinite(own.burden)]:
            raise InputError(
                f"Under every split of the budget {failed[0]:g} that was tried, the run of some member fails. "
                "Simulate the model with such spending to see why, or bound the programme that causes it."
            )
        return [own._replace(converged=own.converged and is_accurate) for own in optima]

    def _attempt(self, splits: Splits, starts: _Candidates) -> tuple[list[Optimum], bool]:
        """The optima, and whether accurate runs agree with the search's."""
        candidates = self._explored(splits, starts)
        if self.sample is not self.ensemble and len(candidates.u) > len(splits.budgets):
            own = splits.take(candidates.owners)
            rough = settled(self.sample, self.sample, own, candidates.u, _ROUGHLY_SETTLED)
            candidates = _distinct(candidates._replace(u=rough.u), rough.burden, _SAME_OPTIMUM)
        ends = settled(self.ensemble, self.sample, splits.take(candidates.owners), candidates.u)
        owners = candidates.owners
        if self.sample is not self.ensemble and (missed := self._missed(splits, starts, ends, owners)).owners.size:
            more = settled(self.ensemble, self.sample, splits.take(missed.owners), missed.u)
            ends = Settled(*map(np.concatenate, zip(ends, more)))
            owners = np.concatenate([owners, missed.owners])

        ranked = [
            _ranked(ends.u, ends.burden, owners == budget, _SAME_OPTIMUM) for budget in range(len(splits.budgets))
        ]
        best = np.array([own[0] for own in ranked])
        spend = np.clip(ends.u[best] * splits.units, *self.problem.limits)  # only rounding can pass a bound
        spend = np.where(ends.u[best] <= splits.low, self.problem.limits.low, spend)
        burdens = self.problem.burdens(spend)
        optima = [
            Optimum(
                float(budget),
                spend[index],
                burdens[index],
                ends.gradient[own[0]],
                bool(ends.converged[own[0]]),
                ends.burden[own[1:]],
            )
            for index, (budget, own) in enumerate(zip(splits.budgets, ranked))
        ]
        size = np.maximum(np.abs(burdens).mean(1), np.abs(self.problem.current.burdens).mean())
        is_finite = np.isfinite(burdens).all() and np.isfinite(ends.burden[best]).all()
        return optima, bool(is_finite and np.all(np.abs(burdens.mean(1) - ends.burden[best]) <= _AGREEMENT * size))

    def _explored(self, splits: Splits, starts: _Candidates) -> _Candidates:
        own = splits.take(starts.owners)
        first = self.sample(starts.u * own.units)
        by_budget = np.ma.masked_invalid(first.burden.reshape(len(splits.budgets), -1))
        ranges = np.ma.filled(np.ma.ptp(by_budget, axis=1), 0)
        scales = np.where(ranges > 0, ranges, 1.0)[starts.owners]

        def point(u: Rows, burden: np.ndarray, gradient: Rows) -> Point:
            return Point(u, burden / scales, gradient * own.units / scales[:, None], np.zeros(len(u)))

        def evaluate(u: Rows, _: np.ndarray) -> Point:
            return point(u, *self.sample(u * own.units))

        ends = quasi_newton(
            evaluate, point(starts.u, *first), starts.owners, _EXPLORING_STEPS,
            least_gain=_LEAST_GAIN, region=own, patience=_PATIENCE,
        )[0]  # fmt: skip
        return _distinct(starts._replace(u=ends.u), ends.loss, _DISTINCT)

    def _missed(self, splits: Splits, starts: _Candidates, ends: Settled, owners: np.ndarray) -> _Candidates:
        """The plain starts that do better, over all the members, than the best that was found for their budget."""
        count = len(self.problem.spends)
        plain = np.flatnonzero(np.arange(len(starts.u)) % start_count(count) < _plain_count(count))
        own = _Candidates(starts.u[plain], starts.owners[plain])
        burdens = self.problem.burdens(own.u * splits.units[own.owners], _SCREENING_RTOL).mean(1)
        best = np.array([ends.burden[owners == budget].min() for budget in own.owners])
        is_new = [np.abs(ends.u[owners == budget] - u).max(1).min() > _SAME_OPTIMUM for u, budget in zip(*own)]
        is_missed = (burdens < best + _SCREENING_RTOL * np.abs(best)) & is_new
        return _distinct(_Candidates(own.u[is_missed], own.owners[is_missed]), burdens[is_missed], _DISTINCT)


def _ranked(u: Rows, burden: np.ndarray, among: np.ndarray, apart: float) -> list[int]:
    """Best first, without those that lie beside a better one. Failures are left out, unless all are."""
    kept: list[int] = []
    for index in sorted(np.flatnonzero(among).tolist(), key=burden.__getitem__):
        if not kept or (np.isfinite(burden[index]) and np.abs(u[kept] - u[index]).max(1).min() > apart):
            kept.append(index)
    return kept


def _distinct(candidates: _Candidates, burden: np.ndarray, apart: float) -> _Candidates:
    by_budget = (_ranked(candidates.u, burden, candidates.owners == own, apart) for own in np.unique(candidates.owners))
    kept = np.array([index for own in by_budget for index in own[:_MOST_CANDIDATES]], int)
    return _Candidates(candidates.u[kept], candidates.owners[kept])
