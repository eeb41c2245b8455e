"""One state that repeats, the disease-free one or an endemic one, with its derivatives."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.steady.balance import LONGEST_STEP, Balance, Point
from hivjax.dynamics.steady.endemic import has_forced_states, search_endemic, seeded
from hivjax.dynamics.steady.relaxation import VANISHED, Found, Status, relax
from hivjax.model.structure.reduced import split
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.linear import attainable, constant

_POLISHING_STEPS = 6
STATIONARY = 1e-11  # a population's growth rate below this share of its turnover is rounding
_TRACE_POWER = 1 / 3  # of the smallest float: the square of a trace of infection is still a number
_SMALL_EFFECT_POWER = 0.3  # of the trace: the most that it may cause, which allows for its square and cube roots


def _polish(balance: Balance, point: Point) -> Point:
    """Newton steps that carry the derivatives. The first comes from the start, for those of what is conserved."""

    def newton(point: Point, is_first: Array) -> tuple[Point, None]:
        change = balance.step(point, LONGEST_STEP, behind=jnp.where(is_first, balance.start.x - point.x, 0)).change
        return Point(point.x + change.x, point.growth + change.growth), None

    return jax.lax.scan(newton, point, np.arange(_POLISHING_STEPS) == 0)[0]


def _solved(
    system: Collocation, pose: Callable[[Collocation], Balance], search: Callable[[Balance], tuple[Point, Array]]
) -> Found:
    """The result of a search. Derivatives cost nothing unless they are taken."""

    def posed(values: Values, origin: Array) -> Balance:
        return pose(Collocation(system.resolution, values, origin))

    @jax.custom_jvp
    def searched(values: Values, origin: Array) -> tuple[Point, Array]:
        return search(posed(values, origin))

    @searched.defjvp
    def searched_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        point, status = searched(*primals)
        moved = jax.jvp(lambda *args: _polish(posed(*args), constant(point)), primals, tangents)[1]
        return (point, status), (moved, np.zeros(status.shape, jax.dtypes.float0))

    balance = pose(system)
    if system.resolution.eager:
        point, status = search(balance)
    elif system.spec.holds_tracers:  # a custom rule cannot see what the model closes over
        point, status = constant(search(balance))
        point = _polish(balance, point)
    else:
        point, status = searched(dict(system.values), jnp.asarray(system.origin, float))
    return Found(balance.whole(point.x), point.growth, status)


def cured(system: Collocation) -> Array:
    """The initial state with the infected moved back to the compartments that infection draws on."""
    xp = system.xp
    reduced = system.reduced
    spec = system.spec
    routes = [spec.routes[name] for name in system.structure.infections]
    sources = list(dict.fromkeys(r.source for r in routes if r.source is not None and r.source not in spec.infected))
    totals = split(reduced.totals, reduced.summed(system.initial))
    blocks = split(reduced.rows, xp.where(system.infected, 0, system.initial))
    infected = [name for name in spec.infected if name not in system.structure.counters]
    # Groups keep their own people if every compartment starts with the axes of the groups, as I[risk, stage] does.
    shapes = [reduced.totals.shapes[name] for name in (*sources, *infected)]
    groups = min(shapes, key=len)
    groups = groups if all(shape[: len(groups)] == groups for shape in shapes) else ()

    def by_group(names: list[str]) -> Array:
        return sum((totals[name].reshape(*groups, -1).sum(-1) for name in names), xp.zeros(groups))

    returning = by_group(infected)
    pool = by_group(sources)
    for name in sources:
        spare = (1,) * (blocks[name].ndim - len(groups))
        blocks[name] = blocks[name] * (1 + returning / xp.where(pool > 0, pool, 1)).reshape(groups + spare)
    if sources and reduced.totals.shapes[sources[0]] == groups and sources[0] not in spec.ages:
        blocks[sources[0]] = blocks[sources[0]] + xp.where(pool > 0, 0, returning)
    return xp.concatenate([xp.ravel(block) for block in blocks.values()])


def trace_of_infection(system: Collocation) -> Array:
    """How many to leave in each infected row when there is to be no infection.

    A vanishing number gives terms such as sqrt(I / N) and I / (I + A) their limits. It is zero where that is no
    small change, as in an empty group, which it would make wholly infected.
    """
    xp = system.xp
    start = constant(cured(system))
    people = xp.abs(start).sum()
    people = xp.where(people > 0, people, 1)
    smallness = float(np.finfo(start.dtype).tiny) ** _TRACE_POWER
    x = xp.tile(xp.where(system.infected, smallness * people, start), (system.nodes, 1))
    rows = np.flatnonzero(system.infected)
    caused = constant(system.rates_of_change(x, rows, xp.zeros(())))
    return xp.where(xp.all(xp.abs(caused) <= smallness**_SMALL_EFFECT_POWER * people), smallness * people, 0)


def disease_free(system: Collocation, kind: type[Balance] = Balance) -> Found:
    free = system.counted & ~system.infected

    def pose(system: Collocation) -> Balance:
        return kind(system, cured(system), free, trace_of_infection(system) * system.infected)

    if free.any():
        return _solved(system, pose, lambda balance: relax(balance, balance.start))
    x = system.xp.tile(trace_of_infection(system) * system.infected, (system.nodes, 1))
    return Found(x, system.xp.zeros(()), np.asarray(Status.SETTLED))


def endemic_balance(system: Collocation) -> Balance:
    return Balance(system, system.initial, system.counted)


def endemic(system: Collocation) -> Found:
    return _solved(system, endemic_balance, search_endemic)


def at_level(system: Collocation, state: Found, level: int) -> tuple[Collocation, Found]:
    """The same equilibrium at another resolution, in NumPy."""
    finer = Collocation(replace(system.resolution, level=level), system.values, system.origin)
    if not is_endemic(system, state):
        return finer, disease_free(finer)
    balance = endemic_balance(finer)
    force = (state.x[0] * system.infected).sum()
    if not has_forced_states(system):
        return finer, endemic(finer)
    point, status = relax(balance, relax(balance, seeded(balance), force)[0], follows=False)
    return finer, Found(balance.whole(point.x), point.growth, status)


def growth_of(system: Collocation, state: Found) -> Array:
    """The population's growth rate, which is exactly zero if it is only rounding."""
    if not system.structure.scale_free:
        return system.xp.zeros(())
    slopes = system.linearise(state.x, state.growth, np.flatnonzero(system.counted)).slopes.by_state
    turnover = system.xp.abs(system.xp.diagonal(slopes, axis1=2, axis2=3)).max()
    return system.xp.where(system.xp.abs(state.growth) > attainable(STATIONARY) * turnover, state.growth, 0)


def _with_counters(system: Collocation, state: Found) -> Array:
    """The rows, with a counter infinite if it keeps rising, and otherwise at its initial value."""
    xp = system.xp
    x = state.x
    if system.counted.all():
        return x
    rows = np.flatnonzero(~system.counted)
    rising = system.mean(system.rates_of_change(x, rows, state.growth).sum(1))
    rising = constant(xp.where(xp.abs(rising) > 1e-25 * xp.abs(x).max(), rising, 0))
    rising = rising[np.maximum(np.cumsum(~system.counted) - 1, 0)]
    return xp.where(system.counted, x, xp.where(rising == 0, system.initial, xp.where(rising > 0, np.inf, -np.inf)))


def totals_of(system: Collocation, state: Found, over_time: bool = True) -> Array:
    """Compartments on the last axis: after an axis of times for a periodic state, or else their means."""
    xp = system.xp
    reduced = system.reduced
    is_orbit = system.resolution.periodic and over_time
    x = system.sampled(state.x) if is_orbit else system.mean_state(state.x)
    x = xp.where(xp.abs(x) < 1e-60 * xp.abs(x).max(), 0, x)  # without the trace of infection
    if system.counted.all():
        return reduced.summed(x)
    counters = _with_counters(system, state)[0, np.flatnonzero(reduced.entry)]
    return xp.where(reduced.holding(system.counted), reduced.summed(x), counters)


def is_endemic(system: Collocation, state: Found) -> bool:
    people = np.abs(system.mean(state.x))
    return not system.spec.infected or bool(people @ system.infected > VANISHED * people.sum())
