"""The Jacobians and the linear systems of the implicit steppers, for all members of a tile."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hivjax.numerics import lu
from hivjax.numerics.arrays import Array
from hivjax.numerics.compiling.hints import settle
from hivjax.numerics.layout import members_first
from hivjax.solve.steppers.base import Problem, State
from hivjax.solve.switches.powers import is_infinite_slope

_MOST_UNROLLED = 24  # up to this many rows, elimination across a tile beats a LAPACK call for each member


def jacobian(problem: Problem, rows: int) -> Float[Array, "rows rows members"]:
    """Of the first `rows` of the slope by as many of the state, at the start of the step."""
    y = problem.y
    directions = jnp.broadcast_to(np.eye(rows, len(y), dtype=y.dtype)[..., None], (rows, *y.shape))

    def column(direction: State) -> State:
        return jax.jvp(lambda state: problem.slope_at(0, state), (y,), (direction,))[1][:rows]

    slopes = jax.vmap(column, out_axes=1)(directions)
    return jnp.where(is_infinite_slope(slopes), 0, slopes)


def factorised(matrix: Float[Array, "rows rows members"]) -> tuple[Callable[[State], State], Bool[Array, " members"]]:
    """A function that solves each member's system, and whether part of the model grows too fast for the step."""
    size = len(matrix)
    if size > _MOST_UNROLLED:
        each = members_first(matrix)
        factors = jax.vmap(lu.factorise)(each)
        is_negative = jax.vmap(lambda own: own.has_negative_determinant)(factors)
        return partial(jax.vmap(lu.solve, (0, 0, 1), 1), each, factors), is_negative
    # Gauss-Jordan inversion. It needs no pivoting: a pivot nears zero only with such growth, and the step is rejected.
    outgrows = jnp.zeros(matrix.shape[2], bool)
    for pivot in range(size):
        matrix = settle(matrix)
        outgrows |= matrix[pivot, pivot] < 0
        is_pivot = (np.arange(size) == pivot)[:, None]
        row = jnp.where(is_pivot, 1, matrix[pivot]) * (1 / matrix[pivot, pivot])[None]
        others = jnp.where(is_pivot[None], 0, matrix) - matrix[:, pivot, None] * row[None]
        matrix = jnp.where(is_pivot[:, None], row[None], others)
    inverse = settle(matrix)

    def solve(right: State) -> State:
        return sum((inverse[:, j] * right[j][None] for j in range(1, size)), inverse[:, 0] * right[0][None])

    return solve, outgrows
