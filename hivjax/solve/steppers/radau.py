"""Collocation at the four Radau points, for a model of fractional order.

The slope is taken to be the cubic through its values F_k at the stages, and the kernel is integrated against that
exactly: Y_i = y + drift_i + sum_k A_ik F_k, with F_k = f(t + c_k h, Y_k). The memory supplies the drift and A. At the
order 1 this is the method Radau IIA, of order 7. At an order a below 1 it has the order 4 + a.

The stages are found by a fixed number of iterations, so all members of a tile do the same work. From Y = y and F = 0,
each adds to F the solution of (I - J A) dF = (f(Y) - F) + J (y + drift + A F - Y), where J is the Jacobian or zero.
Those brackets are the residuals of the slopes and of the stages. The last change of Y is part of the error estimate.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hivjax.numerics.arrays import Array
from hivjax.numerics.compiling.hints import settle
from hivjax.solve.steppers.base import Integrals, Problem, RowChoice, State, Step, Stepper, combine
from hivjax.solve.steppers.linear_systems import factorised, jacobian

Stages = Float[Array, "stages rows members"]

_NODES = np.append((np.sort(np.polynomial.legendre.legroots([0, 0, 0, -1, 1]).real)[:-1] + 1) / 2, 1.0)
_STAGES = len(_NODES)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_ORDINARY = _NODES[:, None] ** np.arange(1, _STAGES + 1) / np.arange(1, _STAGES + 1) @ _TO_POWERS  # A / h, at order 1
# The cubic misses the slope most at the start of the step. Its integral up to a stage errs by about this share of that.
_ERROR_SHARE = 0.05
# After a jump the interpolant errs most this early in the step. Where all is smooth, it errs some times more later on.
_PROBE = 0.04
_PROBE_TO_LARGEST = 8.0
_AT_PROBE = (_PROBE ** np.arange(1, _STAGES + 1) @ _TO_POWERS / _NODES).tolist()  # from the changes up to the stages


class Radau(Stepper):
    """With fixed-point iterations, which need no Jacobian and so suit many states."""

    order = estimate_order = 5
    degree = sharp_degree = _STAGES
    stage_times = np.append(0.0, _NODES)
    probe_times = (_PROBE,)
    iterations = 7  # each gains the fractional order itself

    def step(self, problem: Problem) -> Step:
        assert problem.integrals is not None
        integrals = Integrals(*(part[:_STAGES] for part in problem.integrals))
        y = problem.y
        compartments = integrals.drift.shape[1]
        drift = jnp.pad(integrals.drift, ((0, 0), (0, len(y) - compartments), (0, 0)))
        correction, outgrows = self._corrector(problem)

        def gains(slopes: Stages) -> Stages:
            """Running totals and windows are ordinary integrals."""
            own = _product(integrals.weights, slopes[:, :compartments])
            if compartments == len(y):
                return own
            ordinary = _ORDINARY.astype(y.dtype)[..., None] * problem.h[None]
            return jnp.concatenate([own, _product(ordinary, slopes[:, compartments:])], axis=1)

        def iterate(_: Array, state: tuple[Stages, Stages, State]) -> tuple[Stages, Stages, State]:
            slopes, changes, _ = state
            found = jnp.stack([problem.slope_at(i + 1, y + changes[i]) for i in range(_STAGES)])
            slopes = settle(slopes + correction(found - slopes, drift + gains(slopes) - changes))
            improved = settle(drift + gains(slopes))
            return slopes, improved, improved[-1] - changes[-1]

        zeros = jnp.zeros((_STAGES, *y.shape), y.dtype)
        slopes, changes, last_change = jax.lax.fori_loop(0, self.iterations, iterate, (zeros, zeros, zeros[0]))
        miss = problem.first_slope - combine(_TO_POWERS[0].tolist(), list(slopes))
        # The correction damps the part of the miss that fast rates make harmless.
        error = _ERROR_SHARE * jnp.abs(gains(correction(miss[None] + zeros, zeros))[-1]) + jnp.abs(last_change)
        if len(problem.integrals.drift) > _STAGES:
            error += _interpolation_error(problem.integrals, slopes, changes)
        error = jnp.where(outgrows[None], jnp.abs(y) + error, error)  # so that the step is rejected
        per_length = jnp.where(problem.h > 0, 1 / jnp.where(problem.h > 0, problem.h, 1), 0)
        means = [change * per_length * (1 / node) for change, node in zip(changes, _NODES.tolist())]
        return Step(y + changes[-1], means[-1], error, means, list(slopes))

    def interpolant(self, problem: Problem, step: Step, rows: RowChoice, degree: int) -> list[State]:
        """It goes through the stages."""
        means = [rows(mean) for mean in step.stages]
        return [combine(weights, means) for weights in _TO_POWERS.tolist()]

    def _corrector(self, problem: Problem) -> tuple[Callable[[Stages, Stages], Stages], Bool[Array, " members"]]:
        """The change of the slopes, from their residual and that of the stages; and where the step is too long."""
        return lambda of_slopes, _: of_slopes, jnp.zeros(problem.y.shape[1], bool)


class NewtonRadau(Radau):
    """With Newton's iterations on the Jacobian at the start of the step, so that steps can grow with the time."""

    iterations = 4

    def _corrector(self, problem: Problem) -> tuple[Callable[[Stages, Stages], Stages], Bool[Array, " members"]]:
        assert problem.integrals is not None
        rows = problem.integrals.drift.shape[1]
        # What the iterations converge to does not depend on these, and nor do its derivatives.
        by_state, weights = jax.lax.stop_gradient(
            (settle(jacobian(problem, rows)), problem.integrals.weights[:_STAGES])
        )
        blocks = (weights[:, None, :, None] * by_state[None, :, None]).reshape(_STAGES * rows, _STAGES * rows, -1)
        solve, outgrows = factorised(np.eye(len(blocks), dtype=blocks.dtype)[..., None] - blocks)

        def correction(of_slopes: Stages, of_stages: Stages) -> Stages:
            right = of_slopes[:, :rows] + sum(by_state[None, :, j] * of_stages[:, j, None] for j in range(rows))
            own = solve(settle(right.reshape(_STAGES * rows, -1))).reshape(right.shape)
            return settle(jnp.concatenate([own, of_slopes[:, rows:]], axis=1))

        return correction, outgrows


class StiffRadau(NewtonRadau):
    """The same under each member's own error control."""

    stiff = True


def _interpolation_error(integrals: Integrals, slopes: Stages, changes: Stages) -> State:
    """Even a constant slope makes the solution go as a power of time, which a polynomial may miss."""
    drift, weights = (part[_STAGES:] for part in integrals)
    compartments = drift.shape[1]
    true_change = (drift + _product(weights, slopes[:, :compartments]))[0]
    miss = jnp.abs(true_change - combine(_AT_PROBE, list(changes[:, :compartments])))
    return jnp.pad(_PROBE_TO_LARGEST * miss, ((0, changes.shape[1] - compartments), (0, 0)))


def _product(weights: Float[Array, "stages stages #members"], slopes: Stages) -> Stages:
    return sum(
        (weights[:, k, None] * slopes[None, k] for k in range(1, _STAGES)), weights[:, 0, None] * slopes[None, 0]
    )
