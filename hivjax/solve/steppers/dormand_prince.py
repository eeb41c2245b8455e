"""The Dormand-Prince 5(4) Runge-Kutta pair, with its error estimate and dense output.

Stage i takes the slope k_i = f(t + c_i h, y + h sum_j a_ij k_j). The last stage's state is the step's result, of order
5, and its difference from the embedded result of order 4 is the error estimate. SciPy's `RK45` is the same pair.
"""

import numpy as np

from hivjax.numerics.arrays import Array
from hivjax.numerics.compiling.hints import settle
from hivjax.solve.steppers.base import Problem, RowChoice, State, Step, Stepper, combine, horner

_STAGE_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1])
_COUPLING = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_QUARTIC = np.array([
    -12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072,
    701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423,
])  # fmt: skip
_FIRST = np.eye(7)[0]
_LAST = np.eye(7)[6]
_MEAN = np.array([*_COUPLING[-1], 0])
# The cubic Hermite interpolant plus a quartic bump, in powers of theta.
_DENSE = np.array([
    _FIRST,
    3 * _MEAN - 2 * _FIRST - _LAST + _QUARTIC,
    _FIRST + _LAST - 2 * _MEAN - 2 * _QUARTIC,
    _QUARTIC,
]).tolist()  # fmt: skip
_INTERIOR = (1, 3)  # stages whose times are used again, so that their look-ups into the past serve twice
_QUINTIC = np.linalg.inv(
    [*(np.arange(1, 6) * theta ** np.arange(5) for theta in (0.0, *_STAGE_TIMES[list(_INTERIOR)], 1.0)), np.ones(5)]
).tolist()


class DormandPrince(Stepper):
    order = estimate_order = 5
    degree = 4
    sharp_degree = 5
    stage_times = _STAGE_TIMES
    reuses_last_slope = True
    steps_cohorts = True

    def step(self, problem: Problem) -> Step:
        slopes = [problem.first_slope]
        last_stage = len(_STAGE_TIMES) - 1
        for stage, weights in enumerate(_COUPLING, start=1):
            moved = problem.y + problem.h * combine(weights, slopes)
            slopes.append(problem.slope_at(min(stage, last_stage), moved))
        return Step(moved, slopes[-1], problem.h * combine(_ERROR, slopes), slopes)

    def interpolant(self, problem: Problem, step: Step, rows: RowChoice, degree: int) -> list[State]:
        slopes = [rows(slope) for slope in step.stages]
        if degree == self.degree:
            return [combine(weights, slopes) for weights in _DENSE]
        # The quintic goes through the step's ends and has two more slopes, taken on the quartic.
        interior = settle([rows(self._interior_slope(problem, step, stage)) for stage in _INTERIOR])
        known = [slopes[0], *interior, slopes[-1], combine(_COUPLING[-1], slopes)]
        return [slopes[0], *(combine(weights, known) for weights in _QUINTIC[1:])]

    def state_within(self, problem: Problem, step: Step, elapsed: Array, theta: Array) -> State:
        """The polynomial is evaluated for each slope's weight, which spares computing its coefficients as arrays."""
        weighted = [(powers, slope) for powers, slope in zip(zip(*_DENSE), step.stages) if any(powers)]
        return sum((elapsed * horner(powers, theta) * slope for powers, slope in weighted), problem.y)

    def _interior_slope(self, problem: Problem, step: Step, stage: int) -> State:
        weights = _STAGE_TIMES[stage] ** np.arange(1, 5) @ np.array(_DENSE)
        return problem.slope_at(stage, problem.y + problem.h * combine(weights.tolist(), step.stages))
