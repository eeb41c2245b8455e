"""A frame that rises and falls with an infection that is fast beside its seasons.

Such an infection swings over many powers of ten in a period, which no polynomial follows. Dividing it by the
exponential of its frozen growth rate's integral leaves something smooth. That is exact, however rough the rate is.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.numerics.arrays import Array, in_numpy
from hivjax.numerics.linear import constant, perron_root, while_loop

_SQUARINGS = 24  # they tell a root from others that differ by a millionth of the fastest rate
_LOG_R0_RANGE = 30.0  # on either side of 0
_BISECTIONS = 20  # of that range, which finds R0 to 1e-4


def frozen_rates(slopes: Float[Array, "nodes rows rows"]) -> Float[Array, " nodes"]:
    """The rightmost eigenvalue at each node."""
    slopes = constant(slopes)
    if in_numpy(slopes):
        return np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0)).real.max(1)

    def rightmost(matrix: Array) -> Array:
        shift = jnp.abs(jnp.diagonal(matrix)).max()
        return perron_root(matrix + shift * np.eye(len(matrix)), _SQUARINGS) - shift

    return jnp.nan_to_num(jax.vmap(rightmost)(slopes))


def swing_at_threshold(
    system: Collocation, new: Float[Array, "nodes rows rows"], rest: Float[Array, "nodes rows rows"]
) -> Float[Array, " nodes"]:
    """The frozen rate less its mean, with the new infections divided so that this mean is about zero."""
    xp = system.xp

    def halve(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, done = bracket
        middle = (low + high) / 2
        grows = system.mean(frozen_rates(new * xp.exp(-middle) + rest)) > 0
        return xp.where(grows, middle, low), xp.where(grows, high, middle), done + 1

    first = (xp.asarray(-_LOG_R0_RANGE), xp.asarray(_LOG_R0_RANGE), xp.zeros((), int))
    log_r0 = while_loop(lambda bracket: bracket[2] < _BISECTIONS, halve, first)[1]
    rates = frozen_rates(new * xp.exp(-log_r0) + rest)
    return rates - system.mean(rates)
