"""Dense linear algebra that batches, differentiates to any order, and needs no eigensolver."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap

from hivjax.model.values import Array

_SMALL = 8  # up to this size, plain arithmetic across members beats a library call for each


def product(a: Array, b: Array) -> Array:
    return sum(a[:, k, None] * b[None, k] for k in range(len(b))) if len(b) <= _SMALL else a @ b


def solve(matrix: Array, right: Array) -> Array:
    if len(matrix) == 1:
        return right / matrix[0, 0]
    return _solve_singly(matrix, right) if jax.default_backend() == "cpu" else jnp.linalg.solve(matrix, right)


@jax.jit
def _solve_singly(matrix: Array, right: Array) -> Array:
    """`jnp.linalg.solve`, but under `vmap` LAPACK gets one matrix at a time.

    Given a batch, jaxlib waits on XLA's thread pool from inside it, so as many batches at once as cores hang for ever.
    """
    factors = sequential_vmap(lambda a: jax.lax.linalg.lu(a)[::2])(jax.lax.stop_gradient(matrix))
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        right,
        solve=lambda _, b: _substitution(transposed=False)(factors, b),
        transpose_solve=lambda _, b: _substitution(transposed=True)(factors, b),
    )


def _substitution(transposed: bool) -> Callable[[tuple[Array, Array], Array], Array]:
    @custom_vmap
    def substitute(factors: tuple[Array, Array], right: Array) -> Array:
        (lu, order), columns = factors, right.reshape(len(right), -1)
        triangular = partial(jax.lax.linalg.triangular_solve, lu, left_side=True, transpose_a=transposed)
        lower = partial(triangular, lower=True, unit_diagonal=True)
        solved = lower(triangular(columns))[jnp.argsort(order)] if transposed else triangular(lower(columns[order]))
        return solved.reshape(right.shape)

    @substitute.def_vmap
    def batched(size: int, is_batched: list, factors: tuple[Array, Array], right: Array) -> tuple[Array, bool]:
        if not any(is_batched[0]):  # one matrix, with more columns on the right
            return jnp.moveaxis(substitute(factors, jnp.moveaxis(right, 0, -1)), -1, 0), True
        arguments = jax.tree.map(
            lambda x, has_axis: x if has_axis else jnp.broadcast_to(x, (size, *x.shape)), [factors, right], is_batched
        )
        return jax.lax.map(lambda one: substitute(*one), arguments), True

    return substitute


def jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    return jax.tree.map(
        lambda leaf: leaf.reshape(-1, x.size), jax.jacfwd(lambda flat: function(flat.reshape(x.shape)))(x.ravel())
    )


def perron_root(matrix: Array, squarings: int = 40, first_order: bool = False) -> Array:
    """The dominant eigenvalue of a matrix that stands for a positive operator, by repeated squaring.

    With `first_order` only the first derivative is right, and costs less.
    """
    if len(matrix) == 1:
        return matrix[0, 0]

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = product(power, power)
        return power / jnp.trace(power), None

    # The shift separates the root from others of equal modulus, as in transmission that alternates between groups.
    size = jax.lax.stop_gradient(jnp.abs(matrix).sum(1).max())
    shifted = matrix / jnp.where(size > 0, size, 1) + 0.25 * jnp.eye(len(matrix))
    projector = jax.lax.scan(square, jax.lax.stop_gradient(shifted) if first_order else shifted, length=squarings)[0]
    return jnp.sum(projector.T * matrix)
