"""Projected gradient steps for all starts in one batch, which settle most problems that have no limits.

With quadratic costs, such a step is an update of the forward-backward sweep. Its length follows from the last change
in the slopes, by Barzilai and Borwein's rule. L-BFGS-B, whose steps cost several times more, takes the other starts.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from hivjax.decide.control.posing.problem import Problem
from hivjax.decide.control.solving.merit import Evaluator, Merit, Penalty, Trial
from hivjax.decide.control.solving.scales import at_stake, curvatures, first_order_gain, reach, size_of
from hivjax.decide.control.solving.search import Found, Start

_MOST_SWEEPS = 50  # over twice what a problem with quadratic costs takes
_LAST_GAIN = 1e-9  # of what is at stake: the most that the last step may change. The schedule's error is its root
_AT_REST = 3e-4  # and the most that the slopes may still promise
_BESIDE = 0.02  # of a control's range, at every knot
_MOST_RISES = 4  # steps in a row that do not better the best total. Those of this length need not descend each time


def swept(problem: Problem, evaluator: Evaluator, starts: Sequence[Start]) -> list[Found | Start]:
    """For each start, its optimum; or the start itself, if these steps do not settle it."""
    members = problem.batch.size
    none = Penalty(
        objective_weight=np.ones(members), stiffness=np.zeros((members, 0)), shifted_limits=starts[0].multipliers
    )
    merits_of = evaluator.for_trials([Trial(own.values, problem.scheduled(own.used), none) for own in starts])
    first = merits_of(np.array([start.values for start in starts]))
    sweeps = [_Sweep(problem, start, merit) for start, merit in zip(starts, first)]
    for _ in range(_MOST_SWEEPS):
        if not any(sweep.is_moving for sweep in sweeps):
            break
        proposed = np.array([sweep.proposed() if sweep.is_moving else sweep.values for sweep in sweeps])
        for sweep, values, merit in zip(sweeps, proposed, merits_of(proposed)):
            if sweep.is_moving:
                sweep.move_to(values, merit)
        for rested in (sweep for sweep in sweeps if sweep.has_rested):
            for sweep in sweeps:
                sweep.end_if_beside(rested)
    return [sweep.outcome for sweep in sweeps]


class _Sweep:
    """From one start. `outcome` is that start, until an optimum is found."""

    def __init__(self, problem: Problem, start: Start, merit: Merit) -> None:
        self.problem = problem
        self.start = start
        self.values = start.values
        self.merit = merit
        self.outcome: Found | Start = start
        self.is_moving = merit.is_sound
        self.least = merit.value
        self.rises = 0
        self.length = 1.0
        self.reach = reach(problem, start.used, merit)
        unit = at_stake(merit, self.reach)
        used = start.used[:, None]
        low, high = problem.bounds.T[..., None]
        self.preconditioner = curvatures(problem, unit) * unit / (high - low) ** 2
        self.low = np.where(used, low, start.values)
        self.high = np.where(used, high, start.values)

    @property
    def has_rested(self) -> bool:
        return isinstance(self.outcome, Found)

    def end_if_beside(self, rested: "_Sweep") -> None:
        """It would only come to the same optimum."""
        if not self.is_moving or (self.start.used != rested.start.used).any() or self.least < rested.merit.value:
            return
        if (np.abs(self.values - rested.values) <= _BESIDE * (self.high - self.low)).all():
            self.outcome = rested.outcome
            self.values = rested.values
            self.merit = rested.merit
            self.is_moving = False

    def proposed(self) -> Float[np.ndarray, "controls knots"]:
        unbounded = self.values - self.length * self.merit.slopes / self.preconditioner
        return np.minimum(np.maximum(unbounded, self.low), self.high)

    def move_to(self, values: Float[np.ndarray, "controls knots"], merit: Merit) -> None:
        step = values - self.values
        curvature = np.vdot(step, merit.slopes - self.merit.slopes)
        self.rises = 0 if merit.value < self.least else self.rises + 1
        if not merit.is_sound or self.rises > _MOST_RISES or not self._is_convex(step, merit):
            self.is_moving = False
        elif self._is_at_rest(values, merit):
            self.outcome = Found(values, self.start.multipliers, merit.value, 0.0, is_feasible=True, converged=True)
            self.is_moving = False
        elif curvature > 0:
            self.length = np.vdot(step, step * self.preconditioner) / curvature
        self.least = min(self.least, merit.value)
        self.values = values
        self.merit = merit

    def _is_convex(self, step: Float[np.ndarray, "controls knots"], merit: Merit) -> bool:
        """Whether the total changed as a convex one would. If not, the step may have left the start's own valley."""
        rounding = _LAST_GAIN * size_of(merit)
        change = merit.value - self.merit.value
        return bool(np.vdot(step, self.merit.slopes) - rounding <= change <= np.vdot(step, merit.slopes) + rounding)

    def _is_at_rest(self, values: Float[np.ndarray, "controls knots"], merit: Merit) -> bool:
        if abs(merit.value - self.least) > _LAST_GAIN * size_of(merit):  # the quick part of the test
            return False
        unit = at_stake(merit, self.reach)
        has_settled = abs(merit.value - self.least) <= _LAST_GAIN * unit
        return has_settled and first_order_gain(self.problem, self.start.used, values, merit) <= _AT_REST * unit
