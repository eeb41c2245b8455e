"""One state that repeats, the disease-free one or an endemic one, with its derivatives."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.steady.absence import absence
from hivjax.dynamics.steady.balance import LONGEST_STEP, Balance, Point
from hivjax.dynamics.steady.endemic import has_forced_states, search_endemic, seeded
from hivjax.dynamics.steady.relaxation import VANISHED, Found, Status, relax
from hivjax.dynamics.steady.start import cured, trace_of_infection
from hivjax.dynamics.steady.trace import is_empty, negligible, without_trace
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.linear import attainable, constant

_POLISHING_STEPS = 6
STATIONARY = 1e-11  # a population's growth rate below this share of its turnover is rounding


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
        polished = _polish(balance, point)
        point = polished._replace(x=jnp.where(is_empty(system, point.x), point.x, polished.x))
    else:
        point, status = searched(dict(system.values), jnp.asarray(system.origin, float))
    return Found(balance.whole(point.x), point.growth, status)


def _without_infection(system: Collocation) -> Balance:
    return on_face(system, system.counted & ~system.infected)


def _settle_without_infection(balance: Balance) -> tuple[Point, Array]:
    """If infection draws on no compartment, as with a virus and its CTL alone, all the others may be empty."""
    point, status = relax(balance, balance.start)
    system = balance.system
    if system.structure.scale_free or any(system.spec.routes[name].source for name in system.structure.infections):
        return point, status
    has_vanished = status == Status.VANISHED
    xp = balance.xp
    return point._replace(x=xp.where(has_vanished, 0, point.x)), xp.where(has_vanished, Status.SETTLED, status).astype(
        np.int32
    )


def disease_free(system: Collocation, pose: Callable[[Collocation], Balance] = _without_infection) -> Found:
    if (system.counted & ~system.infected).any():
        return _solved(system, pose, _settle_without_infection)
    x = system.xp.tile(trace_of_infection(system), (system.nodes, 1))
    return Found(x, system.xp.zeros(()), np.asarray(Status.SETTLED))


def without_residue(system: Collocation, healthy: Found) -> Found:
    """A disease-free state with exactly no one in the compartments that empty."""
    if not (system.counted & ~system.infected).any():
        return healthy
    balance = _without_infection(system)
    absent = absence(balance, constant(Point(healthy.x[:, balance.rows], healthy.growth))).absent
    return healthy._replace(x=balance.whole(system.xp.where(absent, 0, healthy.x[:, balance.rows])))


def endemic_balance(system: Collocation) -> Balance:
    return Balance(system, system.initial, system.counted)


def on_face(system: Collocation, face: np.ndarray) -> Balance:
    """The equations with all other rows empty. The people in those are back where they came from."""
    return endemic_balance(system) if face[system.counted].all() else Balance(system, system.remembered(cured), face)


def face_of(system: Collocation, state: Found) -> np.ndarray:
    """The rows that hold people."""
    reduced = system.reduced
    sizes = np.abs(reduced.summed(state.x)).max(0)
    return np.asarray(reduced.rows_of(~is_empty(system, sizes)) | system.spec.signed) & system.counted


def endemic(system: Collocation, pose: Callable[[Collocation], Balance] = endemic_balance) -> Found:
    return _solved(system, pose, search_endemic)


def at_level(system: Collocation, state: Found, level: int) -> tuple[Collocation, Found]:
    """The same equilibrium at another resolution, in NumPy."""
    finer = Collocation.of(replace(system.resolution, level=level), system.values, system.origin)
    if not is_endemic(system, state):
        return finer, finer.remembered(disease_free)
    balance = on_face(finer, finer.reduced.rows_of(system.reduced.holding(face_of(system, state))) > 0)
    force = (state.x[0] * system.infected).sum()
    if not has_forced_states(system):
        return finer, endemic(finer)
    # Compartments without age start as they are at the other resolution, and the others as the model starts them.
    start = seeded(balance)
    plain = ~finer.reduced.mask(system.spec.ages)
    known = finer.reduced.rows_of(system.reduced.summed(state.x))
    start = Point(np.where(plain[balance.rows], known[:, balance.rows], start.x), state.growth)
    point, status = relax(balance, relax(balance, start, force)[0], follows=False)
    return finer, Found(balance.whole(point.x), point.growth, status)


def growth_of(system: Collocation, state: Found) -> Array:
    """The population's growth rate, which is exactly zero if it is only rounding."""
    if not system.structure.scale_free:
        return system.xp.zeros(())
    slopes = system.linearise(state.x, state.growth, np.flatnonzero(system.counted)).slopes.by_state
    turnover = system.xp.abs(system.xp.diagonal(slopes, axis1=2, axis2=3)).max()
    return system.xp.where(system.xp.abs(state.growth) > attainable(STATIONARY) * turnover, state.growth, 0)


def prevalence_of(system: Collocation, state: Found) -> Array:
    x = without_trace(system, system.mean_state(state.x))
    return (x * system.infected).sum() / (x * system.counted).sum()


def with_counters(system: Collocation, state: Found) -> Array:
    """The rows, with a counter infinite if it keeps rising or falling, and otherwise at its initial value."""
    xp = system.xp
    x = state.x
    if system.counted.all():
        return x
    rows = np.flatnonzero(~system.counted)
    rising = system.mean(system.rates_of_change(x, rows, state.growth).sum(1))
    rising = constant(xp.where(xp.abs(rising) > negligible(system) * xp.abs(x).max(), rising, 0))
    rising = rising[np.maximum(np.cumsum(~system.counted) - 1, 0)]
    return xp.where(system.counted, x, xp.where(rising == 0, system.initial, xp.where(rising > 0, np.inf, -np.inf)))


def totals_of(system: Collocation, state: Found, over_time: bool = True) -> Array:
    """Compartments on the last axis: after an axis of times for a periodic state, or else their means."""
    xp = system.xp
    reduced = system.reduced
    is_orbit = system.resolution.periodic and over_time
    x = system.sampled(state.x) if is_orbit else system.mean_state(state.x)
    x = without_trace(system, x)
    if system.counted.all():
        return reduced.summed(x)
    counters = with_counters(system, state)[0, np.flatnonzero(reduced.entry)]
    return xp.where(reduced.holding(system.counted), reduced.summed(x), counters)


def is_endemic(system: Collocation, state: Found) -> Array:
    people = system.xp.abs(without_trace(system, system.mean(state.x)))
    return (people @ system.infected > VANISHED * people.sum()) | (not system.spec.infected)
