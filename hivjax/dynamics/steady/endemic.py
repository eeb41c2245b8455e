"""The search for one endemic state that runs in a batch.

It holds the force of infection fixed, lets the state settle, and moves the force towards the one that this state
exerts. A force is measured by the number of infected people who would exert it, so at an equilibrium the two are equal.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.steady import relaxation
from hivjax.dynamics.steady.absence import absence, invaders
from hivjax.dynamics.steady.balance import LONGEST_STEP, Balance, Point
from hivjax.dynamics.steady.relaxation import SETTLED, VANISHED, Relaxing, Status
from hivjax.numerics.arrays import Array
from hivjax.numerics.linear import attainable, while_loop

_SEED = 1e-9  # added to each infected compartment, as a share of those infected, so that every strain is present

_LARGEST_FACTOR = 20.0  # the most that the force is multiplied or divided by at once
_FALLBACK_FACTOR = 4.0  # what it is multiplied or divided by where Newton's method gives no answer
_AFTER_OVERSHOOT = 0.6  # the limit on a move shrinks by this when the force swings back further than it came
_READY = 0.3  # the relative change below which a state suits its force well enough to judge that force
_FOLLOWED = (-0.8, 0.3)  # the relative changes of the force over which the state's response is taken as linear

# An infection fades if it is rare, does not replace itself, and is too small for saturation to change that.
_RARE = 1e-3  # of the population
_UNSATURATED = 1e-2  # of the shortfall
_LEAST_FORCE = 1e2 * VANISHED  # of the population

_MOST_INVASIONS = 6  # strains may displace each other in a circle


class _ForceSearch(NamedTuple):
    state: Relaxing
    force: Array
    limit: Array  # on the next change in the logarithm of the force
    direction: Array  # the sign of the last such change
    is_climbing: Array  # whether the force is being raised, to come down on a state that a small infection cannot reach
    has_climbed: Array


class _Invasions(NamedTuple):
    point: Point
    status: Array
    invaders: Array
    tried: Array


def seeded(balance: Balance) -> Point:
    """The start, with a few more people in every infected compartment."""
    xp = balance.xp
    x = balance.start.x
    entries = balance.system.reduced.entry[balance.rows] & balance.infected
    infected = balance.number_infected(x)
    return Point(x + _SEED * entries * xp.where(infected > 0, infected, balance.population), balance.start.growth)


def has_forced_states(system: Collocation) -> bool:
    """Whether the population settles under a fixed force of infection."""
    return bool(system.structure.infections) and not system.spec.signed and not system.structure.unchecked


def _wanted_move(surplus: Array, saturation: Array, xp: ModuleType) -> Array:
    """The change in the logarithm of the force by Newton's method for force / infected = 1.

    For the simplest models that ratio is linear in the force, so one move is exact.
    """
    factor = 1 + surplus / xp.where(saturation > 0, saturation, 1)
    newton = xp.log(xp.where(factor > 0, factor, 1))
    return xp.where((saturation > 0) & (factor > 0), newton, xp.sign(surplus) * np.log(_FALLBACK_FACTOR))


def _advance_force(balance: Balance, search: _ForceSearch) -> _ForceSearch:
    """One step of the state under the present force and, if the state is ready, one of the force."""
    xp = balance.xp
    force = search.force
    state, step, size = relaxation.advance(balance, search.state, force, follows=True)
    is_ready = size < _READY

    infected = balance.number_infected(state.point.x)
    people = balance.size(state.point.x)
    surplus = infected / force - 1  # zero at an equilibrium
    saturation = 1 - balance.number_infected(step.response.x) / infected  # positive where more force gains less

    wanted = _wanted_move(surplus, saturation, xp)
    overshot = (wanted * search.direction < 0) & (xp.abs(wanted) > search.limit)
    limit = search.limit * xp.where(overshot, _AFTER_OVERSHOOT, 1)
    move = xp.where(search.is_climbing, np.log(_LARGEST_FACTOR), xp.clip(wanted, -limit, limit))

    # Where a small infection fades, a large one may still persist. So the force climbs once before the search gives up.
    declines_when_rare = (xp.abs(saturation) < -_UNSATURATED * surplus) & (infected < _RARE * people)
    fades = is_ready & ~search.is_climbing & (declines_when_rare | (force < _LEAST_FORCE * people))
    is_settled = (state.status == Status.SETTLED) & (xp.abs(move) < attainable(SETTLED)) & ~search.is_climbing & ~fades
    has_vanished = (state.status == Status.VANISHED) | (fades & search.has_climbed)
    status = xp.where(has_vanished, Status.VANISHED, xp.where(is_settled, Status.SETTLED, Status.SEARCHING))

    moves = is_ready & ~fades
    share = xp.clip(xp.expm1(move), *_FOLLOWED)
    point = relaxation.moved(state.point, step.response, share, moves & (xp.abs(move) < 1), xp)
    has_moved = moves & (move != 0)
    return _ForceSearch(
        state=state._replace(point=point, status=status.astype(np.int32)),
        force=xp.where(moves, force * xp.exp(move), force),
        limit=xp.where(has_moved, limit, search.limit),
        direction=xp.where(has_moved, xp.sign(move), search.direction),
        is_climbing=(search.is_climbing & (force * _LARGEST_FACTOR < people)) | fades,
        has_climbed=search.has_climbed | fades,
    )


def _any_endemic(balance: Balance) -> tuple[Point, Array]:
    system = balance.system
    xp = balance.xp
    start = seeded(balance)
    if not has_forced_states(system):
        return relaxation.relax(balance, balance.start if system.spec.signed else start)
    first = _ForceSearch(
        state=Relaxing.start(start, LONGEST_STEP, xp),
        force=xp.asarray(balance.number_infected(start.x), float),
        limit=xp.asarray(np.log(_LARGEST_FACTOR), float),
        direction=xp.ones(()),
        is_climbing=xp.zeros((), bool),
        has_climbed=xp.zeros((), bool),
    )
    last = while_loop(
        lambda search: search.state.goes_on(system.resolution.most_iterations),
        lambda search: _advance_force(balance, search),
        first,
    )
    return last.state.point, last.state.status


def may_be_invaded(system: Collocation) -> bool:
    """Whether an endemic state could lack something: a strain, a group's infection, or an immune response."""
    spec = system.spec
    has_infected_arrays = any(spec.shapes.get(name) for name in spec.infected)
    may_have_strains = len(system.structure.infections) > 1 or has_infected_arrays
    return (may_have_strains or system.structure.has_unfed_rows) and not spec.signed


def search_endemic(balance: Balance) -> tuple[Point, Array]:
    """An endemic state that nothing absent can invade, with exactly no one where something is absent."""
    xp = balance.xp
    if balance.system.structure.linear:
        return seeded(balance), xp.asarray(Status.VANISHED, np.int32)
    point, status = _any_endemic(balance)
    if not may_be_invaded(balance.system):
        return absence(balance, point).point, status

    def examined(point: Point, status: Array, tried: Array) -> _Invasions:
        found = absence(balance, point)
        status = xp.where(found.is_negative & (status == Status.SETTLED), Status.SEARCHING, status).astype(np.int32)
        return _Invasions(point=found.point, status=status, invaders=invaders(balance, found), tried=tried)

    def is_invadable(now: _Invasions) -> Array:
        return (now.status == Status.SETTLED) & xp.any(now.invaders > 0)

    def invaded(now: _Invasions) -> _Invasions:
        point, status = relaxation.evolve(balance, Point(now.point.x + now.invaders, now.point.growth))
        return examined(point, status, now.tried + 1)

    first = examined(point, status, xp.zeros((), np.int32))
    last = while_loop(lambda now: is_invadable(now) & (now.tried < _MOST_INVASIONS), invaded, first)
    return last.point, xp.where(is_invadable(last), Status.SEARCHING, last.status).astype(np.int32)
