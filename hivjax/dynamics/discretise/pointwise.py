"""The model's rates of change and their derivatives at given times. Every analysis sees the model through these."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.model.structure.facts import Structure
from hivjax.model.structure.probing import NO_PAST
from hivjax.model.structure.reduced import Reduced
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.compiling.caller import Caller, Result
from hivjax.numerics.compiling.hints import settle

_NODES_PER_CALL = 16  # one compiled program then serves every grid
_SMALL_MODEL = 16  # rows, up to which a call costs more than its arithmetic


class Equations(NamedTuple):
    reduced: Reduced
    infections: tuple[str, ...]
    delayed_copies: tuple[str, ...]
    columns: tuple[int, ...] | None  # the rows to differentiate by; None is all
    exits: tuple[str, ...] = ()  # the infections whose loss to their source is counted with everything else


class Slopes(NamedTuple):
    """The first of the two parts is by new infections, and the second by everything else."""

    value: Float[Array, "nodes 2 rows"]
    by_state: Float[Array, "nodes 2 rows columns"]
    by_past: Float[Array, "nodes 2 rows signals"]


def parts(equations: Equations, values: Values, t: Array, x: Array, past: Array) -> list[Float[Array, " rows"]]:
    """The rates of change by new infections, and by everything else."""
    return equations.reduced.compactly(partial(_parts, equations), values, t, x, past)


def _parts(equations: Equations, values: Values, t: Array, x: Array, past: Array) -> list[Float[Array, " rows"]]:
    reduced = equations.reduced
    rest = reduced.flows(t, x, values, past)
    new = {name: rest.pop(name) for name in equations.infections}
    for name in equations.exits:
        rest[name] = replace(new[name], target=None)
        new[name] = replace(new[name], source=None)
    if equations.delayed_copies:
        # Dividing the infections divides their delayed copies too. One flow may hold a copy and ordinary terms.
        prompt = reduced.flows(t, x, values, NO_PAST * jax.lax.stop_gradient(past))
        for name in equations.delayed_copies:
            new[name] = replace(rest[name], rate=rest[name].rate - prompt[name].rate)
            rest[name] = prompt[name]
    return [reduced.change(new, x, values, False), reduced.change(rest, x, values, True)]


def _with_derivative(
    function: Callable[[Array], Array], x: Array, columns: Sequence[int] | None
) -> tuple[Array, Array]:
    directions = np.eye(len(x)) if columns is None else np.eye(len(x))[list(columns)]
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, -1))(directions.astype(x.dtype))


def _over_nodes(
    function: Callable[..., Result], reduced: Reduced, values: Values, times: Array, *arrays: Array
) -> Result:
    def coefficients(t: Array) -> Values:
        return reduced.spec.coefficients_at(t, values)

    def at(now: Values, *arguments: Array) -> Result:
        return function({**values, **now}, *arguments)

    if len(times) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(values, times[0], *(array[0] for array in arrays)))
    return jax.vmap(at)(settle(jax.vmap(coefficients)(times)), times, *arrays)


def _slopes(equations: Equations, values: Values, times: Array, states: Array, pasts: Array) -> Slopes:
    size = equations.reduced.rows.size
    own = range(size) if equations.columns is None else equations.columns
    columns = [*own, *range(size, size + pasts.shape[1])]

    def at(now: Values, t: Array, x: Array, past: Array) -> Slopes:
        both = jnp.concatenate([x, past])
        value, slopes = _with_derivative(
            lambda z: jnp.stack(parts(equations, now, t, z[:size], z[size:])), both, columns
        )
        return Slopes(value, slopes[..., : len(own)], slopes[..., len(own) :])

    return _over_nodes(at, equations.reduced, values, times, states, pasts)


def _signals(equations: Equations, values: Values, times: Array, states: Array) -> tuple[Array, Array]:
    def at(now: Values, t: Array, x: Array) -> tuple[Array, Array]:
        return _with_derivative(lambda z: equations.reduced.signal(t, z, now), jnp.asarray(x), equations.columns)

    return _over_nodes(at, equations.reduced, values, times, states)


def _lengths(equations: Equations, values: Values, times: Array, states: Array) -> tuple[Array, Array]:
    def at(now: Values, t: Array, x: Array) -> tuple[Array, Array]:
        return _with_derivative(lambda z: equations.reduced.lengths(t, z, now), jnp.asarray(x), equations.columns)

    return _over_nodes(at, equations.reduced, values, times, states)


def _jumps(equations: Equations, values: Values, times: Array, states: Array, which: Array) -> tuple[Array, Array]:
    reduced = equations.reduced

    def at(now: Values, t: Array, x: Array, fired: Array) -> tuple[Array, Array]:
        def after(z: Array) -> Array:
            jumped = z
            for index, pulse in enumerate(reduced.spec.pulses.values()):
                jumped = jnp.where(fired == index, reduced.jump(pulse, t, z, now), jumped)
            return jumped

        return _with_derivative(after, jnp.asarray(x), equations.columns)

    return _over_nodes(at, reduced, values, times, states, which)


class Pointwise:
    """One member's equations. Derivatives are by the rows `columns`."""

    def __init__(self, reduced: Reduced, structure: Structure, call: Caller, periodic: bool) -> None:
        self.equations = Equations(reduced, structure.infections, structure.delayed_copies, None)
        spec = reduced.spec
        exits = tuple(name for name in structure.infections if spec.routes[name].source in spec.infected)
        self.with_arrivals_only = self.equations._replace(exits=exits)
        self.call = call
        self.width = _NODES_PER_CALL if periodic else 1

    def _run(self, function: Callable, equations: Equations, columns: np.ndarray, *arrays: Array) -> list[Array]:
        if not self.call.eager:
            return list(self.call(function, equations._replace(columns=tuple(columns.tolist())), *arrays))
        count = len(arrays[0])
        is_frequent = self.equations.reduced.rows.size > _SMALL_MODEL
        if count == self.width:
            results = list(self.call(function, equations, *arrays, is_frequent=is_frequent))
        else:
            order = np.minimum(np.arange(count + -count % self.width), count - 1).reshape(-1, self.width)
            calls = [
                self.call(function, equations, *(array[nodes] for array in arrays), is_frequent=is_frequent)
                for nodes in order
            ]
            results = [np.concatenate(pieces)[:count] for pieces in zip(*calls)]
        results[1] = results[1][..., columns]
        return results

    def slopes(self, times: Array, states: Array, pasts: Array, columns: np.ndarray, arrivals_only: bool) -> Slopes:
        equations = self.with_arrivals_only if arrivals_only else self.equations
        return Slopes(*self._run(_slopes, equations, columns, times, states, pasts))

    def signals(self, times: Array, states: Array, columns: np.ndarray) -> list[Array]:
        """What the delays remember, and its derivative."""
        if not self.equations.reduced.signals.size:
            return [np.zeros((len(times), 0)), np.zeros((len(times), 0, len(columns)))]
        return self._run(_signals, self.equations, columns, times, states)

    def lengths(self, times: Array, states: Array, columns: np.ndarray) -> list[Array]:
        """Those of the delays that vary, and their derivatives."""
        return self._run(_lengths, self.equations, columns, times, states)

    def jumps(self, times: Array, states: Array, which: Array, columns: np.ndarray) -> list[Array]:
        """The states after the pulses with the indices `which`, and their derivatives."""
        return self._run(_jumps, self.equations, columns, times, states, which)
