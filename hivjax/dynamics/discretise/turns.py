"""The times in a period at which the model's switches turn. They are the solver's switches, read at a fixed state.

From one turn, the next is the first time at which any switch is on another branch. The direction in which each
switch's position moves is watched too, so that a position that only just reaches its bound cannot slip between samples.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.model.spec import Spec
from hivjax.model.structure import periodicity
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.linear import attainable
from hivjax.solve.switches import modes
from hivjax.solve.switches.crossings import time_of_turn
from hivjax.solve.switches.modes import Findings, Held, Readings

MOST_TURNS = 400  # in a period; each adds an element to the grid
_SAMPLES = 256  # in a period. A position may rise and fall about half as often
_BISECTIONS = 44  # from the samples' spacing to rounding
_TOGETHER = 1e-11  # of the period: turns that are closer are one
_LAG = 1e-9  # of the period: far above the rounding of times, and far below the accuracy of any result
_CYCLES = 12  # in which a switch that comes less often than the period is looked for
_SPARE_STOPS = 4 * _SAMPLES  # where a position changes its direction, and nothing turns


class _March(NamedTuple):
    t: Array
    before: Float[Array, " room"]  # for each turn so far, a time just before it
    turns: Array
    stops: Array
    goes_on: Array


def _run(spec: Spec, values: Values, t: Array, held: Held | None = None) -> tuple[Readings, Findings]:
    def rates(_ages: None, t: Array, values: Values) -> Array:
        return periodicity.sampled_rates(spec, values, t)

    return modes.run(rates, (t,), (values,), held=held)[1:]


@lru_cache(maxsize=256)
def findings(spec: Spec) -> Findings:
    """What the flows hold that moves with time."""
    found = []
    jax.eval_shape(lambda values, t: found.append(_run(spec, values, t)[1]), spec.defaults, np.asarray(spec.start))
    return found[0]


def has_switches(spec: Spec) -> bool:
    return spec.uses_time and not spec.dynamics.discrete and findings(spec).switches > 0


def lag(period: Array) -> Array:
    return attainable(_LAG) * period


def _gap(spec: Spec, period: Array) -> Array:
    return attainable(_TOGETHER) * period + 8 * jnp.finfo(period.dtype).eps * abs(spec.start)


def _march(spec: Spec, values: Values, cycles: int, room: int) -> tuple[Float[Array, " room"], Array]:
    """A time just before each turn in so many periods, and the count of turns, which may be past the `room`."""
    values = jax.lax.stop_gradient(values)
    period = periodicity.period(spec, values)
    first = spec.start - lag(period)
    spacing = period / _SAMPLES

    @jax.jit
    def branches(t: Array) -> Float[Array, "2 switches"]:
        now, change = jax.jvp(lambda t: _run(spec, values, t)[0], (t,), (jnp.ones_like(t),))
        return jnp.nan_to_num(jnp.stack([now.modes, jnp.sign(change.position)]))

    samples = first + spacing * jnp.arange(1, cycles * _SAMPLES + 1)
    sampled = jax.vmap(branches)(samples)

    def to_next_stop(march: _March) -> _March:
        now = branches(march.t)
        differs = (samples > march.t) & jnp.any(sampled != now, axis=(1, 2))

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            is_past = jnp.any(branches(middle) != now)
            return jnp.where(is_past, bracket[0], middle), jnp.where(is_past, middle, bracket[1])

        beyond = samples[differs.argmax()]
        before, after = jax.lax.fori_loop(0, _BISECTIONS, halve, (jnp.maximum(march.t, beyond - spacing), beyond))
        after = after + _gap(spec, period)
        has_turned = jnp.any(differs) & jnp.any(branches(after)[0] != now[0])
        return _March(
            t=after,
            before=jnp.where(has_turned & (jnp.arange(room) == march.turns), before, march.before),
            turns=march.turns + has_turned,
            stops=march.stops + 1,
            goes_on=jnp.any(differs),
        )

    none = jnp.zeros((), int)
    last = jax.lax.while_loop(
        lambda march: march.goes_on & (march.turns <= room) & (march.stops < room + cycles * _SPARE_STOPS),
        to_next_stop,
        _March(t=first, before=jnp.full(room, first), turns=none, stops=none, goes_on=jnp.array(True)),
    )
    return last.before, jnp.where(last.goes_on, room + 1, last.turns)


def count(spec: Spec, values: Values) -> Array:
    """How many turns a period has, up to one more than `MOST_TURNS`."""
    return _march(spec, values, 1, MOST_TURNS)[1]


def _moving(spec: Spec, values: Values, before: Array) -> Array:
    """The time of a turn, with the derivatives that it has as the place where a position meets its bound."""
    fixed = jax.lax.stop_gradient(values)
    after = before + 2 * _gap(spec, periodicity.period(spec, fixed))
    earlier, later = jax.vmap(lambda t: _run(spec, fixed, t)[0].modes)(jnp.stack([before, after]))
    is_first = np.arange(len(earlier)) == jnp.argmax(earlier != later)  # later ones in the program may follow from it
    held = Held(earlier, released=jnp.array(False))
    return time_of_turn(lambda t: _run(spec, values, t, held)[0], before, jnp.where(is_first, later - earlier, 0))


def in_period(spec: Spec, values: Values, room: int) -> tuple[Float[Array, " room"], Array]:
    """The turns' times on a grid that starts `lag` early, and whether all had room. Spare places hold any time."""
    period = periodicity.period(spec, values)
    before, found = _march(spec, values, 1, room)
    times = jax.vmap(lambda t: _moving(spec, values, t))(before) - spec.start + lag(period)
    spare = period * (np.arange(room) + np.sqrt(0.5)) / max(room, 1)
    return jnp.where(np.arange(room) < found, jnp.clip(times, 0, period), spare), found <= room


def repeat(static: tuple[Spec, int], values: Values) -> Array:
    """Whether the rates between the turns of later periods are those of the first, which has up to `room` turns."""
    spec, room = static
    values = jax.lax.stop_gradient(values)
    period = periodicity.period(spec, values)
    room = (_CYCLES + 1) * (room + 2)
    before, found = _march(spec, values, _CYCLES, room)
    is_between = np.arange(1, room) < found
    cycles = jnp.where(is_between, ((before[:-1] + before[1:]) / 2 - spec.start) / period, np.sqrt(0.5))
    return (found <= room) & periodicity.rates_agree(spec, values, jnp.stack([cycles % 1, cycles]))
