"""Dense linear algebra that batches, differentiates to any order, and needs no eigensolver."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from hivjax.model.values import Array

_SMALL = 8  # up to this size, plain arithmetic across members beats a library call for each


def product(a: Array, b: Array) -> Array:
    return sum(a[:, k, None] * b[None, k] for k in range(len(b))) if len(b) <= _SMALL else a @ b


def solve(matrix: Array, right: Array) -> Array:
    return right / matrix[0, 0] if len(matrix) == 1 else jnp.linalg.solve(matrix, right)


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
