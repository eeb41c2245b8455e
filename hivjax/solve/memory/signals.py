"""What a delay remembers, from the delayed compartments at the times that it looks back to."""

from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from hivjax.model.kernels import Delay
from hivjax.model.spec import Spec
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.layout import Rows, each_member, members_first, members_last
from hivjax.solve.plan import Frame
from hivjax.solve.switches import breakpoints, modes
from hivjax.solve.switches.modes import Held


class Earlier(NamedTuple):
    times: Float[Array, "stages lags members"] | None  # since the start. A plain compartment needs none
    states: Float[Array, "rows stages lags members"]


def delayed_rows(spec: Spec) -> Rows:
    return Rows({name: spec.shapes[name] for name in spec.delayed})


def remembered(
    spec: Spec, frame: Frame, values: Values, delay: Delay, earlier: Earlier, branches_at: Earlier | None = None
) -> Float[Array, "stages *shape lags members"]:
    """With `branches_at`, each switch in the signal keeps the branch that it has there."""
    if isinstance(delay.of, str):
        rows = delayed_rows(spec)
        own = earlier.states[rows.spans[delay.of]].swapaxes(0, 1)
        return own.reshape(len(own), *rows.shapes[delay.of], *own.shape[2:])

    def one(values: Values, at: Earlier, reference: Earlier | None) -> Array:
        def signal(_: None, at: Earlier, values: Values) -> Array:
            assert at.times is not None
            return _signal(spec, delay, frame.start_of(values) + at.times, at.states, values, frame.tick)

        if reference is None:
            return signal(None, at, values)
        held = Held(modes.run(signal, (reference,), (values,))[1].modes, released=jnp.array(False))
        return modes.run(signal, (at,), (values,), held=held)[0]

    over_lags = jax.vmap(one, (None, -1, -1), -1)
    every = jax.vmap(over_lags, (None, -2, -2))
    return members_last(each_member(every, values, *members_first((earlier, branches_at))))


@lru_cache(maxsize=256)
def has_switches(spec: Spec, name: str) -> bool:
    """Whether this delay's signal has any, in a coefficient too."""
    found = []

    def inspect(t: Array, row: Array, values: Values) -> None:
        signal = partial(_signal, spec, spec.delays[name], tick=jnp.zeros(()))
        found.append(modes.run(lambda _, *arguments: signal(*arguments), (t, row), (values,))[2].switches)

    jax.eval_shape(inspect, spec.start, jnp.ones(delayed_rows(spec).size), spec.defaults)
    return found[0] > 0


def _signal(spec: Spec, delay: Delay, t: Array, row: Array, values: Values, tick: Array) -> Array:
    rows = delayed_rows(spec)
    # Compartments that are not delayed are never read.
    state: dict[str, Array] = {name: jnp.ones(shape) for name, shape in spec.shapes.items()}
    state |= {name: row[span].reshape(rows.shapes[name]) for name, span in rows.spans.items()}
    return spec.signal(delay, t, state, spec.values_at(t, values, breakpoints.clock_leads(spec, tick)))
