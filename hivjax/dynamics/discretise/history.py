"""The people who, at the start, are already waiting out a delay."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.dynamics.discretise import varying
from hivjax.model.kernels import Varying
from hivjax.model.structure.probing import NO_PAST
from hivjax.model.structure.reduced import Reduced
from hivjax.model.values import constants, evaluate
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.quadrature import panel_rule

_KERNEL_PANELS = 16


def owed_to(reduced: Reduced, values: Values, t: Array, x: Array, signal: Array, kernel: int) -> Array:
    """The part of the rate of change that the delays with one kernel cause, if they remember `signal`."""
    spec = reduced.spec
    own = np.zeros(reduced.signals.size, bool)
    for name, delay in spec.delays.items():
        own[reduced.signals.spans[name]] = delay.kernel == spec.kernels[kernel]
    now = reduced.signal(t, x, values)

    def change(past: Array) -> Array:
        return reduced.change(reduced.flows(t, x, values, jnp.where(own, past, now)), x, values, False)

    return change(signal) - change(NO_PAST * now)


def _rule(reduced: Reduced, values: Values, kernel: int, t: Array, x: Array) -> tuple[Array, Array]:
    """A kernel's lags and weights. One that varies is held at its length at the time `t` and the state `x`."""
    p = constants(values)
    form = reduced.spec.kernels[kernel]
    if isinstance(form, Varying):
        return reduced.lengths(t, x, values)[reduced.spec.varying.index(form), None], jnp.ones(1)
    return form.rule(p, jnp.stack([evaluate(edge, p) for edge in form.edges]), _KERNEL_PANELS, jnp.zeros(0))


def still_to_come(
    static: tuple[Reduced, bool], values: Values, origin: Array, present: Array, death: Array
) -> Float[Array, " rows"]:
    """What the history will add to each row through the delays, where only the rows `present` have a history.

    Each arrival or exit is scaled up by the deaths, at the rate `death`, that come before it. A delay that varies
    follows the clock if the model is periodic, and is otherwise held at its length at the time `origin`.
    """
    reduced, is_periodic = static
    spec = reduced.spec
    start = reduced.initial(values)
    shares, share_weights = map(jnp.asarray, panel_rule(np.linspace(0, 1, 5), 4))

    def change(kernel: int, ago: Array, wait: Array) -> Array:
        t = spec.start - ago
        earlier: dict[str, Array] = {name: jnp.zeros(shape) for name, shape in reduced.rows.shapes.items()}
        earlier |= {name: spec.history_at(name, t, values) for name in spec.shapes}
        signal = reduced.signal(t, present * reduced.flat(earlier), values)
        return owed_to(reduced, values, spec.start + wait, present * start, signal, kernel) * jnp.exp(death * wait)

    total = jnp.zeros_like(start)
    for kernel, form in enumerate(spec.kernels):
        lags, weights = map(jnp.asarray, _rule(reduced, values, kernel, origin, start))
        ago = jnp.outer(lags, shares).ravel()
        wait = jnp.outer(lags, 1 - shares).ravel()
        if is_periodic and isinstance(form, Varying):  # the history is read until the lag looks back to the start
            which = spec.varying.index(form)
            lags = jnp.atleast_1d(varying.read_again(spec, values, jnp.zeros(()), which))
            wait = lags * shares
            lengths = jax.vmap(reduced.lengths, (0, None, None))(spec.start + wait, start, values)
            ago = jnp.asarray(lengths[:, which] - wait)
        changes = jax.vmap(change, (None, 0, 0))(kernel, ago, wait)
        total += jnp.outer(lags * weights, share_weights).ravel() @ changes
    return total


def in_transit(reduced: Reduced, values: Values, times: Array, states: Array) -> tuple[Array, Array]:
    """What the delays have yet to add to each row, in a state that has always been so, and its derivative."""

    def waiting(t: Array, x: Array) -> Array:
        signal = reduced.signal(t, x, values)
        total = jnp.zeros_like(x)
        for kernel in range(len(reduced.spec.kernels)):
            lags, weights = _rule(reduced, values, kernel, t, x)
            total += lags @ weights * owed_to(reduced, values, t, x, signal, kernel)
        return total

    return jax.vmap(waiting)(times, states), jax.vmap(jax.jacfwd(waiting, 1))(times, states)
