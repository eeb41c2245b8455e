"""Delays whose lengths vary: what they read, whether they stay in range, and when they bring a past moment back."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.model.spec import Spec
from hivjax.model.structure import periodicity
from hivjax.model.structure.reduced import Reduced
from hivjax.numerics.arrays import Array, Values, inputs_used
from hivjax.numerics.linear import attainable

# The shares of a period at which a length is looked at. A sinusoid's peak is then missed by 2e-5 of its amplitude.
PHASES = np.arange(512) / 512
_ROUNDING = 1e-12  # by which a length that touches 0 or its `longest` may pass it
_FEW = 1e-30  # of those infected at the start: no one, except that ratios of them stay defined
_BISECTIONS = 40  # of twice the longest lag. A step of Newton's method then reaches rounding


class Reads(NamedTuple):
    """What the lengths of a model's delays depend on, beside its parameters."""

    time: bool
    state: bool


@lru_cache(maxsize=256)
def reads(spec: Spec) -> Reads:
    if not spec.varying:
        return Reads(time=False, state=False)

    def lengths(t: Array, state: Values, values: Values) -> list[Array]:
        return spec.lengths(t, state, spec.values_at(t, values))

    time, state, _ = inputs_used(lengths, *spec.probe()[:3])
    return Reads(time=time, state=any(jax.tree.leaves(state)))


def are_in_range(reduced: Reduced, values: Values, times: Array, states: Array) -> Array:
    """Whether each length is from 0 to its `longest`, at all these times and states."""
    values, times, states = jax.lax.stop_gradient((values, times, states))
    lengths = jax.vmap(lambda t, x: reduced.lengths(t, x, values))(times, states)
    longest = jnp.stack(reduced.spec.length_limits(values))
    slack = attainable(_ROUNDING) * (1 + jnp.abs(lengths).max(0))
    return jnp.all(jnp.isfinite(lengths) & (lengths >= -slack) & (lengths <= longest + slack))


def read_again(spec: Spec, values: Values, moment: Array, which: int) -> Float[Array, ""]:
    """The time t at which the varying delay `which` of a periodic model looks back to `moment`: t - lag(t) = moment.

    Both are times since the start. A length that reads the state is taken at the initial one, without its infected.
    """
    reduced = Reduced(spec)
    x = reduced.initial(values) * np.where(reduced.mask(spec.infected), _FEW, 1)

    def lag(t: Array) -> Array:
        return reduced.lengths(spec.start + t, x, values)[which]

    def overshoot(t: Array) -> Array:
        return t - lag(t) - moment

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        is_past = jax.lax.stop_gradient(overshoot(middle)) > 0
        return jnp.where(is_past, bracket[0], middle), jnp.where(is_past, middle, bracket[1])

    longest = jax.vmap(lag)(periodicity.period(spec, values) * PHASES).max()
    bracket = jax.lax.stop_gradient((moment, moment + 2 * longest))
    before, after = jax.lax.stop_gradient(jax.lax.fori_loop(0, _BISECTIONS, halve, bracket))
    # The last step carries the derivatives. It is not taken where the length jumps across the moment.
    missed, slope = jax.jvp(overshoot, (after,), (jnp.ones_like(after),))
    is_smooth = (slope > 0) & (jnp.abs(missed) <= 2 * slope * (after - before) + attainable(_ROUNDING) * after)
    return jnp.nan_to_num(after - jnp.where(is_smooth, missed / jnp.where(is_smooth, slope, 1), 0))
