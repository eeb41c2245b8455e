"""Hairer and Wanner's RODAS: a Rosenbrock method of order 4 for stiff models, with an estimate of order 3.

Stage i solves (I / gamma - h J) k_i = f(t + c_i h, y + h sum_j a_ij k_j) + sum_j c_ij k_j + d_i h df/dt, where J is
the Jacobian at the start of the step. There is no Newton iteration, so all members of a tile do the same work.

Source: Hairer and Wanner (1996), Solving Ordinary Differential Equations II, section IV.7.
"""

import jax.numpy as jnp
import numpy as np

from hivjax.numerics.compiling.hints import settle
from hivjax.solve.steppers.base import Problem, RowChoice, State, Step, Stepper, combine
from hivjax.solve.steppers.linear_systems import factorised, jacobian

_GAMMA = 0.25
_STAGE_TIMES = np.array([0, 0.21, 0.386, 0.63, 1])
_TIME_OF_STAGE = (0, 2, 1, 3, 4, 4)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_D = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_MEAN = (*_FIFTH, 1.0, 1.0)
# The interpolant is y + theta h (mean + (1 - theta) (quadratic + theta cubic)), each a sum over the stages.
_QUADRATIC = (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662)
_CUBIC = (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872)
# The slope at 0 of the polynomial through the stage times. Delays and coefficients are known only at those times.
_TIME_DERIVATIVE = np.linalg.inv(np.vander(_STAGE_TIMES, increasing=True))[1, 1:].tolist()


class Rodas4(Stepper):
    order = estimate_order = 4
    degree = sharp_degree = 3
    stage_times = _STAGE_TIMES
    stiff = True
    uses_time_derivative = True

    def step(self, problem: Problem) -> Step:
        slope_at, y, first_slope, h, autonomous, _ = problem
        identity = np.eye(len(y), dtype=y.dtype)[..., None]
        solve, outgrows = factorised(identity / _GAMMA - h[None] * jacobian(problem, len(y)))
        drift = None  # h df/dt
        if not autonomous:
            drift = combine(_TIME_DERIVATIVE, [slope_at(i, y) - first_slope for i in range(1, len(_STAGE_TIMES))])
        stages: list[State] = []
        for time, a, c, d in zip(_TIME_OF_STAGE, _A, _C, _D):
            right = slope_at(time, y + h * combine(a, stages)) + combine(c, stages) if stages else first_slope
            if d and drift is not None:
                right = right + d * drift
            stages.append(settle(solve(settle(right))))
        mean = combine(_MEAN, stages)
        # Too long a step damps a mode that should grow, and while that mode is small its estimate does not show it.
        error = jnp.where(outgrows[None], jnp.abs(y) + jnp.abs(h * stages[-1]), h * stages[-1])
        return Step(y + h * mean, mean, error, stages)

    def interpolant(self, problem: Problem, step: Step, rows: RowChoice, degree: int) -> list[State]:
        stages = [rows(stage) for stage in step.stages]
        quadratic = combine(_QUADRATIC, stages)
        cubic = combine(_CUBIC, stages)
        return [rows(step.slope) + quadratic, cubic - quadratic, -cubic]
