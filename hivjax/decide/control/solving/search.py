"""One search from one start: L-BFGS-B within the bounds, inside the method of multipliers for the limits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import Bounds, minimize

from hivjax.decide.control.posing.problem import LIMIT_TOLERANCE, Problem
from hivjax.decide.control.solving.merit import Merit, Penalty, Trial
from hivjax.decide.control.solving.scales import at_stake, curvatures, first_order_gain, reach, size_of

Ask: TypeAlias = Callable[[Trial], Merit]

_LEAST_GAIN = 1e-11  # of what is at stake, in one step. The schedule's error goes as the square root of this
_LEAST_GAIN_WITH_LIMITS = 1e-15  # rounding: a penalty's stiff directions keep steps short, far from the optimum too
_STATIONARY = 1e-3  # of the total: the most that the slopes may promise. What is left to gain goes as its square
_MEMORY = 50  # steps that L-BFGS-B remembers; a limit adds many stiff directions, for which its usual 10 are few
_MOST_STEPS = 1500  # of one descent
_RESTARTS = 4  # of a descent that stalls, as it can after a failed run or a great fall in the merit
_FAILED = 10.0  # a failed run counts as this many units above the start, so that the line search turns back
_FIRST_STIFFNESS = 100.0  # passing a limit by a tenth throughout then costs half the total
_STIFFER = 10.0
_ENOUGH_FALL = 0.25  # the excess must shrink by this factor in each round, or the penalty is stiffened
_MOST_ROUNDS = 14
_MET = LIMIT_TOLERANCE / 4  # leaves the rest of the tolerance to what lies between the imposed times


class Start(NamedTuple):
    values: Float[np.ndarray, "controls knots"]
    used: Bool[np.ndarray, " controls"]  # the others stay as they are
    multipliers: Float[np.ndarray, "members times limits"]


class Found(NamedTuple):
    values: Float[np.ndarray, "controls knots"]
    multipliers: Float[np.ndarray, "members times limits"]  # what a member's total rises by, per unit off each limit
    total: float  # infinite if no run succeeded
    excess: float  # the most by which a limit is passed, relative to its size
    is_feasible: bool
    converged: bool


class _Point(NamedTuple):
    values: Float[np.ndarray, "controls knots"]
    merit: Merit


@dataclass(frozen=True, eq=False)
class Search:
    problem: Problem
    start: Start
    sizes: Float[np.ndarray, " limits"]  # against which an excess is measured

    def __call__(self, ask: Ask) -> Found:
        none = np.zeros_like(self.start.multipliers)
        first = self._evaluated(ask, self.start.values, self._penalty(1.0, 0.0, none))
        if not first.merit.is_sound:
            return Found(first.values, none, total=np.inf, excess=np.inf, is_feasible=False, converged=False)
        first_reach = reach(self.problem, self.start.used, first.merit)
        if not self.problem.limits:
            point = self._descended(ask, first, self._penalty(1.0, 0.0, none), first_reach)
            return self._found(point, none, is_feasible=True, converged=self._is_stationary(point))
        nearest = self._nearest_to_limits(ask, first)
        if self._excess(nearest).max() > LIMIT_TOLERANCE:
            return self._found(nearest, none, is_feasible=False, converged=False)
        return self._within_limits(ask, first, first_reach)

    def _nearest_to_limits(self, ask: Ask, point: _Point) -> _Point:
        """Minimises the excess alone, which tells a limit that cannot be met from one that is only dear."""
        if self._excess(point).max() <= _MET:
            return point
        penalty = self._penalty(0.0, 1.0, np.zeros_like(self.start.multipliers))
        point = self._evaluated(ask, point.values, penalty)
        for _ in range(_RESTARTS):
            point = self._minimised(ask, point, penalty, unit=point.merit.value)
            if self._excess(point).max() <= _MET:
                break
        return point

    def _within_limits(self, ask: Ask, point: _Point, first_reach: float) -> Found:
        multipliers = self.start.multipliers
        weight = _FIRST_STIFFNESS * size_of(point.merit) / multipliers.shape[1]
        previous = np.inf
        for _ in range(_MOST_ROUNDS):
            penalty = self._penalty(1.0, weight, multipliers)
            point = self._descended(ask, self._evaluated(ask, point.values, penalty), penalty, first_reach)
            stiffness = weight / self.sizes**2
            updated = stiffness * np.maximum(point.merit.limited - penalty.shifted_limits, 0)
            # Zero only if no limit is passed, and each that has a multiplier is reached.
            mismatch = np.max(np.abs(updated - multipliers) / stiffness / self.sizes)
            multipliers = updated
            if mismatch <= _MET:
                break
            if mismatch > _ENOUGH_FALL * previous:
                weight *= _STIFFER
            previous = mismatch
        converged = mismatch <= LIMIT_TOLERANCE and self._is_stationary(point)
        return self._found(point, multipliers, is_feasible=True, converged=bool(converged))

    def _descended(self, ask: Ask, point: _Point, penalty: Penalty, first_reach: float) -> _Point:
        for _ in range(_RESTARTS):
            before = point
            point = self._minimised(ask, point, penalty, unit=at_stake(point.merit, first_reach))
            has_kept_its_unit = size_of(point.merit) > size_of(before.merit) * _STATIONARY
            if point is before or (has_kept_its_unit and self._is_stationary(point)):
                break
        return point

    def _minimised(self, ask: Ask, first: _Point, penalty: Penalty, unit: float) -> _Point:
        """One run of L-BFGS-B, in coordinates in which the curvature of the controls' costs is about 1."""
        problem = self.problem
        used = self.start.used
        low, high = problem.bounds[used].T[..., None]
        lengths = np.sqrt(curvatures(problem, unit, penalty.objective_weight[0])[used])
        origin = ((first.values[used] - low) / (high - low) * lengths).ravel()
        best = first

        def merit(coordinates: Float[np.ndarray, " free"]) -> tuple[float, Float[np.ndarray, " free"]]:
            nonlocal best
            shares = coordinates.reshape(lengths.shape) / lengths
            values = first.values.copy()
            values[used] = np.clip((1 - shares) * low + shares * high, low, high)  # only rounding can pass a bound
            point = first if np.array_equal(coordinates, origin) else self._evaluated(ask, values, penalty)
            if not point.merit.is_sound:
                return _FAILED, np.zeros_like(coordinates)
            if point.merit.value < best.merit.value:
                best = point
            slopes = point.merit.slopes[used] * (high - low) / lengths
            return (point.merit.value - first.merit.value) / unit, slopes.ravel() / unit

        least_gain = _LEAST_GAIN_WITH_LIMITS if problem.limits else _LEAST_GAIN
        options = {"ftol": least_gain, "gtol": 0.0, "maxcor": _MEMORY, "maxfun": _MOST_STEPS}
        minimize(merit, origin, jac=True, method="L-BFGS-B", bounds=Bounds(0, lengths.ravel()), options=options)
        return best

    def _is_stationary(self, point: _Point) -> bool:
        gain = first_order_gain(self.problem, self.start.used, point.values, point.merit)
        return gain <= _STATIONARY * size_of(point.merit)

    def _penalty(
        self, objective_weight: float, weight: float, multipliers: Float[np.ndarray, "members times limits"]
    ) -> Penalty:
        """A multiplier acts by lowering its ceiling."""
        stiffness = np.tile(weight / self.sizes**2, (len(multipliers), 1))
        lowered = multipliers * self.sizes**2 / weight if weight else multipliers
        return Penalty(np.full(len(multipliers), objective_weight), stiffness, self.problem.ceilings - lowered)

    def _evaluated(self, ask: Ask, values: Float[np.ndarray, "controls knots"], penalty: Penalty) -> _Point:
        return _Point(values, ask(Trial(values, self.problem.scheduled(self.start.used), penalty)))

    def _excess(self, point: _Point) -> Float[np.ndarray, "members times limits"]:
        return (point.merit.limited - self.problem.ceilings) / self.sizes

    def _found(
        self, point: _Point, multipliers: Float[np.ndarray, "members times limits"], is_feasible: bool, converged: bool
    ) -> Found:
        return Found(
            values=point.values,
            multipliers=multipliers,
            total=float(point.merit.parts.sum()),
            excess=float(self._excess(point).max(initial=0.0)),
            is_feasible=is_feasible,
            converged=converged,
        )
