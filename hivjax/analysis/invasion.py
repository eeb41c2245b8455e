"""R0 and the growth rate for one member: the flows linearised about the disease-free state or orbit."""

from collections.abc import Callable
from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.analysis import rest
from hivjax.analysis.collocation import Collocation, Resolution
from hivjax.analysis.linear import jacobian, perron_root, product, solve
from hivjax.model.values import Array, Values


class Outcome(IntEnum):
    FOUND = 0
    OUT_OF_RANGE = 1
    NOT_PERIODIC = 2
    NO_DISEASE_FREE_STATE = 3
    SELF_SUSTAINING = 4
    NO_ENDEMIC_STATE = 5
    UNRESOLVED = 6


def outcome(system: Collocation, *checks: tuple[Array, Outcome]) -> Array:
    """The outcome of the first check that fails."""
    basics = ((system.spec.in_range(system.values), Outcome.OUT_OF_RANGE), (system.repeats(), Outcome.NOT_PERIODIC))
    code = jnp.int32(Outcome.FOUND)
    for holds, otherwise in reversed((*basics, *checks)):
        code = jnp.where(holds, code, jnp.int32(otherwise))
    return code


class Invasion:
    """Matrices act on the infected rows at all nodes."""

    def __init__(self, resolution: Resolution, values: Values, frozen_at: Array) -> None:
        self.system = system = Collocation(resolution, values, frozen_at)
        self.base, self.has_base = rest.disease_free(system)
        self.rows = np.flatnonzero(system.reduced.infected)
        self.zero = jnp.zeros((len(system.times), len(self.rows)))
        self.mass = jnp.repeat(system.mass, len(self.rows))

    def _with(self, infected: Array) -> Array:
        return self.base.at[:, self.rows].add(infected)

    def reactions(self, growth: Array = None) -> tuple[Array, Array]:
        """New infections and transitions, for an infection whose past grew at the rate `growth`."""
        system, memory = self.system, self.system.resting_memory if growth is None else self.system.memory(growth)
        at_rest, scaled = system.past(self.base, system.resting_memory), system.past(self.base, memory)

        def both(infected: Array) -> tuple[Array, Array]:
            x = self._with(infected)
            past = jax.tree.map(lambda a, b, c: a + (b - c), at_rest, system.past(x, memory), scaled)
            new, others = system.reactions(x, past)
            return new[:, self.rows], others[:, self.rows]

        return jacobian(both, self.zero)

    def transport(self, incoming: Array = None) -> Array:
        return jacobian(lambda infected: self.system.transport(self._with(infected), incoming)[:, self.rows], self.zero)

    def outcome(self, *checks: tuple[Array, Outcome]) -> Array:
        return outcome(self.system, (self.has_base, Outcome.NO_DISEASE_FREE_STATE), *checks)

    def next_generation(self, boost: Array = None) -> tuple[Array, Array]:
        """The spectral radius, and the outcome. `boost` multiplies the new infections in each row."""
        reduced, routes, nodes = self.system.reduced, self.system.spec.routes.values(), len(self.system.times)
        new, transitions = self.reactions()
        targets = reduced.mask(r.target for r in routes if r.new_infection) & (reduced.entry > 0)
        births = np.flatnonzero(
            np.tile((targets | reduced.mask(r.source for r in routes if r.new_infection))[self.rows], nodes)
        )
        entering = self.mass * np.tile(reduced.entry[self.rows], nodes)
        right = jnp.concatenate([np.eye(len(self.mass))[:, births], entering[:, None]], axis=1)
        stays = solve(self.transport() - transitions, right)
        new = new if boost is None else boost[:, None] * new
        # Without new infections, a steady supply of infected people must lead to a finite number of them.
        held = self.system.mass @ stays[:, -1].reshape(nodes, -1) @ reduced.sum_matrix[:, self.rows].T
        leaves = jnp.all(jnp.isfinite(held) & (held >= 0))
        return perron_root(product(new[births], stays[:, :-1])), self.outcome((leaves, Outcome.SELF_SUSTAINING))

    def floquet_exponent(self) -> Array:
        """The growth rate of a periodic model without delays, from its map over one period."""
        system, end = self.system, self.system.end(self.base)
        entering = jacobian(lambda z: system.transport(self.base, end.at[self.rows].add(z))[:, self.rows], self.zero[0])
        through = solve(sum(self.reactions()) - self.transport(end), entering).reshape(*self.zero.shape, -1)
        return jnp.log(perron_root(jax.vmap(system.end, 2, 1)(through))) / system.period

    def abscissa(self, growth: Array, first_order: bool = False) -> Array:
        """The rightmost eigenvalue when the delays are weighted as for `growth`."""
        reactions = sum(self.reactions(growth))
        bound = jnp.max(jnp.abs(reactions).sum(1) / jnp.where(self.mass > 0, self.mass, 1))
        if self.system.resolution.periodic:
            bound += 4 * (1 + sum(self.system.resolution.pulse_counts)) / self.system.period
        shift = jax.lax.stop_gradient(jnp.where(bound > 0, 1.5 * bound, 1))
        resolvent = solve(shift * jnp.diag(self.mass) + self.transport() - reactions, jnp.diag(self.mass))
        return shift - 1 / perron_root(resolvent, 32 if self.system.resolution.periodic else 44, first_order)


def r0(resolution: Resolution, values: Values, frozen_at: Array) -> tuple[Array, Array]:
    return Invasion(resolution, values, frozen_at).next_generation()


def growth_rate(resolution: Resolution, values: Values, frozen_at: Array) -> tuple[Array, Array]:
    invasion = Invasion(resolution, values, frozen_at)
    if not resolution.spec.delays:
        return invasion.floquet_exponent() if resolution.periodic else invasion.abscissa(None), invasion.outcome()

    def newton(_function: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        # The function is convex and falling, so Newton's method converges from anywhere.
        def step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            value, slope = jax.jvp(lambda rate: invasion.abscissa(rate, True) - rate, (state[0],), (jnp.ones(()),))
            change = jnp.maximum(-value / slope, -4 / longest)  # a longer leap would overflow exp(-rate * lag)
            return state[0] + change, jnp.abs(change) / (jnp.abs(state[0] + change) + 1e-2 / longest), state[2] + 1

        rate, change, _ = jax.lax.while_loop(lambda s: (s[1] > 1e-7) & (s[2] < 200), step, (start, jnp.ones(()), 0))
        return rate, change

    longest = jnp.stack([invasion.system.lags(kernel)[0].max() for kernel in resolution.spec.kernels]).max()
    longest = jax.lax.stop_gradient(jnp.maximum(longest, 1e-6))
    rate, change = jax.lax.custom_root(
        lambda rate: invasion.abscissa(rate) - rate,
        jnp.zeros(()),
        newton,
        lambda g, y: y / g(jnp.ones(())),
        has_aux=True,
    )
    return rate, invasion.outcome((change <= 1e-7, Outcome.UNRESOLVED))
