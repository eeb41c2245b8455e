"""Finding states that repeat: the disease-free one, and endemic ones.

Implicit Euler steps that grow very long become Newton's method, while keeping whatever the model conserves.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.analysis.collocation import Collocation
from hivjax.analysis.linear import solve
from hivjax.model.values import Array, Values

_LONGEST = 1e6  # the longest step, in units of the fastest rate's time scale
_SETTLED = 1e-7
_VANISHED = 1e-11
_MOST_ITERATIONS = 300
_RESTORING, _DONE = 1, 3  # stages of a search, each ended by settling
_SEED_SHARES = (0.5, 1e-3)  # the range of the share of the population that is made infected in further attempts


class _Search(NamedTuple):
    x: Array
    step: Array
    stage: Array
    iterations: Array


class _Problem:
    """The equations for the rows `free`, with all others at zero. `seed` marks rows that must not all vanish."""

    def __init__(self, system: Collocation, start: Array, free: np.ndarray, seed: np.ndarray | None) -> None:
        self.system, self.free, self.seed = system, np.flatnonzero(free), None if seed is None else seed[free]
        self.memory, self.is_reseeded = system.resting_memory, free.all()
        self.sums = system.reduced.sum_matrix[:, free][system.reduced.sum_matrix[:, free].any(1)]
        self.anchor = jnp.tile(start[self.free], (len(system.times), 1))
        size = jax.lax.stop_gradient(jnp.abs(self.sums @ start[self.free]).sum())
        self.population = jnp.where(size > 0, size, 1)
        self.mass = jnp.repeat(system.mass, len(self.free))

    def whole(self, x: Array) -> Array:
        return jnp.zeros((len(x), self.system.reduced.rows.size)).at[:, self.free].set(x)

    def imbalance(self, x: Array) -> Array:
        return self.system.imbalance(self.whole(x), self.memory)[:, self.free]

    def implicit_euler(self, x: Array, step: Array, behind: Array) -> Array:
        """The change over `step` times the fastest time scale, linearised at `x`, of a state at `x + behind`."""
        imbalance, along = jax.linearize(self.imbalance, x)
        slopes = jax.vmap(along, out_axes=-1)(np.eye(x.size).reshape(-1, *x.shape)).reshape(x.size, x.size)
        rate = jax.lax.stop_gradient(jnp.abs(jnp.diag(slopes)).sum() / self.system.period)
        inertia = self.mass * jnp.where(rate > 0, rate, 1) / step
        right = imbalance.ravel() + inertia * jnp.ravel(behind)
        return solve(jnp.diag(inertia) - slopes, right).reshape(x.shape)

    def seeded(self, x: Array) -> Array:
        return self.system.mass @ x @ self.seed / self.system.period

    def size(self, x: Array, change: Array) -> Array:
        """The largest change, relative to what it changes."""
        return jnp.max(jnp.abs(change @ self.sums.T) / (jnp.abs(x @ self.sums.T) + 1e-4 * self.population))

    def is_gentle(self, x: Array, change: Array) -> Array:
        now, by = x @ self.sums.T, change @ self.sums.T
        if self.seed is None:  # small steps follow the dynamics, and cannot leap to a state that repels
            return jnp.all(jnp.abs(by) <= 0.6 * (jnp.abs(now) + 0.05 * self.population))
        return jnp.all((by >= -0.8 * jnp.abs(now) - 1e-9 * self.population) & (by <= 2 * now + 0.1 * self.population))

    def is_alive(self, x: Array) -> Array:
        return jnp.array(True) if self.seed is None else self.seeded(x) > _VANISHED * self.population

    def advance(self, search: _Search) -> _Search:
        # Once settled, one step from the anchor restores what is conserved, and the search must settle again.
        restores = search.stage == _RESTORING
        change = self.implicit_euler(search.x, search.step, jnp.where(restores, self.anchor - search.x, 0))
        if self.seed is not None:  # deflation: the equations divided by the seed have no disease-free root
            change /= jnp.where(restores, 1, 1 + self.seeded(change) / self.seeded(search.x))
        gentle, size = self.is_gentle(search.x, change), self.size(search.x, change)
        settled = gentle & (search.step >= _LONGEST) & (size < _SETTLED)
        longer = jnp.minimum(jnp.where(size < 0.01, 300, 3) * search.step, _LONGEST)
        step = jnp.where(gentle, longer, jnp.minimum(search.step / 4, search.step**0.7))
        stage = search.stage + (settled | (restores & gentle))
        iterations = jnp.where(restores & ~gentle, _MOST_ITERATIONS, search.iterations + 1)
        return _Search(jnp.where(gentle, search.x + change, search.x), step, stage, iterations)

    def search(self, start: Array) -> tuple[Array, Array]:
        def continues(search: _Search) -> Array:
            return (search.stage < _DONE) & (search.iterations < _MOST_ITERATIONS) & self.is_alive(search.x)

        stage = jnp.int32(0 if self.is_reseeded else _DONE - 1)
        first = _Search(
            jnp.tile(start[self.free], (len(self.anchor), 1)), jnp.asarray(_LONGEST, float), stage, jnp.int32(0)
        )
        last = jax.lax.while_loop(continues, self.advance, first)
        return last.x, (last.stage == _DONE) & self.is_alive(last.x)

    def polish(self, x: Array) -> Array:
        """Newton steps that carry the derivatives. The first starts from the anchor, for those of what is conserved."""

        def newton(x: Array, is_first: Array) -> tuple[Array, None]:
            return x + self.implicit_euler(x, _LONGEST, jnp.where(is_first, self.anchor - x, 0)), None

        return jax.lax.scan(newton, x, np.arange(6) == 0)[0]


Pose = Callable[[Collocation], tuple[_Problem, Array]]  # the problem and its starting points


def _solved(system: Collocation, pose: Pose) -> tuple[Array, Array]:
    """The state from each starting point, and whether it settled. Derivatives cost nothing unless they are taken."""

    def posed(values: Values, origin: Array) -> tuple[_Problem, Array]:
        return pose(Collocation(system.resolution, values, origin))

    @jax.custom_jvp
    def searched(values: Values, origin: Array) -> tuple[Array, Array]:
        problem, starts = posed(values, origin)
        return jax.vmap(problem.search)(starts)

    @searched.defjvp
    def searched_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        states, settled = searched(*primals)
        moved = jax.jvp(
            lambda *args: jax.vmap(posed(*args)[0].polish)(jax.lax.stop_gradient(states)), primals, tangents
        )[1]
        return (states, settled), (moved, np.zeros(settled.shape, jax.dtypes.float0))

    problem, starts = pose(system)
    if system.spec.holds_tracers:  # a custom rule cannot see what the model closes over
        states, settled = jax.lax.stop_gradient(jax.vmap(problem.search)(starts))
        states = jax.vmap(problem.polish)(states)
    else:
        states, settled = searched(dict(system.values), jnp.asarray(system.origin, float))
    return jax.vmap(problem.whole)(states), settled


def _cured(system: Collocation) -> Array:
    """The initial state with the infected moved back to the compartments that infection draws on."""
    reduced, spec = system.reduced, system.spec
    start = reduced.initial(system.values)
    sources = [r.source for r in spec.routes.values() if r.new_infection and r.source not in (None, *spec.infected)]
    totals = reduced.named_totals(start)
    shape = reduced.totals.shapes[sources[0]] if sources else ()  # type: ignore[index]
    by_group = all(reduced.totals.shapes[name] == shape for name in (*sources, *spec.infected))  # type: ignore[index]
    blocks = {name: jnp.zeros(s) for name, s in reduced.rows.shapes.items()}
    blocks |= {n: y.people if n in spec.ages else y for n, y in reduced.named(start).items() if n not in spec.infected}
    infected = sum(totals[name] if by_group else totals[name].sum() for name in spec.infected)
    pool = sum(totals[name] if by_group else totals[name].sum() for name in set(sources))  # type: ignore[index]
    for name in dict.fromkeys(sources):
        blocks[name] = blocks[name] * (1 + infected / jnp.where(pool > 0, pool, 1))  # type: ignore[index]
    return reduced.flat(blocks)


def disease_free(system: Collocation) -> tuple[Array, Array]:
    """The state at the nodes, and whether there is one."""
    free = ~system.reduced.infected
    if free.any():

        def pose(system: Collocation) -> tuple[_Problem, Array]:
            start = _cured(system)
            return _Problem(system, start, free, None), start[None]

        states, settled = _solved(system, pose)
        x, found = states[0], settled[0]
        found &= jnp.abs(x).max() >= 1e-9 * jnp.abs(_cured(system)).max()
    else:
        x, found = jnp.zeros((len(system.times), len(free))), jnp.array(True)
    drift = jax.lax.stop_gradient(system.imbalance(x, system.resting_memory))[:, ~free]
    return x, found & jnp.all(drift == 0)


def endemic(system: Collocation) -> tuple[Array, Array]:
    """The states that several starting points lead to, as (starts, nodes, rows), and which are endemic."""
    reduced, everything = system.reduced, np.ones(system.reduced.rows.size, bool)
    seed = reduced.infected if system.spec.infected else everything

    def pose(system: Collocation) -> tuple[_Problem, Array]:
        start = reduced.initial(system.values)
        problem = _Problem(system, start, everything, None if system.spec.signed else seed)
        spread = reduced.entry * seed / (reduced.entry @ seed) * problem.population
        others = jnp.where(seed, 0, start)
        others *= problem.population / jnp.where(others.sum() > 0, others.sum(), 1)
        shares = np.geomspace(*_SEED_SHARES, system.resolution.reseeds)
        return problem, jnp.stack([start, *((1 - share) * others + share * spread for share in shares)])

    return _solved(system, pose)
