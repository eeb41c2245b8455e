"""Letting a state settle, by pseudo-transient continuation: implicit Euler steps that lengthen into Newton's method.

Short steps go where a simulation would, and long ones converge quickly. Every test is relative, so nothing depends on
units or scales.
"""

from enum import IntEnum
from types import ModuleType
from typing import NamedTuple

import numpy as np

from hivjax.dynamics.discretise.collocation import States
from hivjax.dynamics.steady.balance import LONGEST_STEP, Balance, Point, Step
from hivjax.numerics.arrays import Array
from hivjax.numerics.linear import Number, attainable, while_loop

SETTLED = 1e-7  # the last relative change; Newton's method leaves about its square
_CLOSELY_SETTLED = 1e-4  # the same for what may have a very small unit
VANISHED = 1e-13  # the share of the population below which there is taken to be no one

# A step is refused if it goes further than its linearisation can be trusted.
_ROUNDING = 1e-12  # of a compartment's scale
_NEGATIVE_MEAN = 1e-7  # the share of its scale by which a compartment's mean may fall below zero
_NEGATIVE_TROUGH = 0.2  # the same at one time: a polynomial through a sharp season dips below zero between its peaks
_AGAINST_THE_FLOW = 0.5  # a rising compartment that loses this share is leaping to a state that repels
_SIGNED_MOVE = 0.6  # the share of its size by which a variable that may be negative can move
_SIGNED_FLOOR = 0.05  # the share of all variables' size that is added to that, so that one at zero can move
_INFECTED_KEPT = 1e-3  # the least share of the infected that a step under a fixed force must keep

# The next step's length.
_LONGER = 4
_MUCH_LONGER = 300  # once the state is nearly still
_NEARLY_STILL = 0.01  # a relative change
_SHORTER = 5
_SHORTER_POWER = 0.7  # a refused step near Newton's is shortened by decades at once


class Status(IntEnum):
    SEARCHING = 0
    SETTLED = 1
    VANISHED = 2


class Found(NamedTuple):
    x: States
    growth: Array
    status: Array

    def replaced_if(self, condition: Array, other: "Found", xp: ModuleType) -> "Found":
        return Found(*(xp.where(condition, theirs, own) for theirs, own in zip(other, self)))


class Relaxing(NamedTuple):
    point: Point
    length: Array  # of the next step, in units of the fastest time scale
    status: Array
    iterations: Array

    @classmethod
    def start(cls, point: Point, length: float, xp: ModuleType) -> "Relaxing":
        return cls(
            point=point,
            length=xp.asarray(length, float),
            status=xp.asarray(Status.SEARCHING, np.int32),
            iterations=xp.zeros((), np.int32),
        )

    def goes_on(self, most: int) -> Array:
        return (self.status == Status.SEARCHING) & (self.iterations < most)


def _is_acceptable(balance: Balance, x: Array, step: Step, follows: bool) -> Array:
    """Whether a step leaves no one negative and, if it `follows` the dynamics, does not leap to a state that repels."""
    xp = balance.xp
    system = balance.system
    now = balance.totals(x)
    change = balance.totals(step.change.x)
    if system.spec.signed:
        reach = _SIGNED_MOVE * (xp.abs(now) + _SIGNED_FLOOR * balance.population)
        return xp.all(xp.abs(change) <= reach) | (not follows)
    scales = balance.scales(x)
    is_positive = xp.all(system.mean(now + change) >= -_NEGATIVE_MEAN * scales)
    is_positive &= xp.all(now + change >= -_NEGATIVE_TROUGH * scales)
    is_rising = balance.totals(step.drift) > _ROUNDING * scales
    drops = system.mean(change) < -_AGAINST_THE_FLOW * system.mean(now) - _ROUNDING * scales
    return is_positive & ~(follows & xp.any(is_rising & drops))


def _has_vanished(balance: Balance, x: Array) -> Array:
    is_gone = balance.size(x) < VANISHED * balance.size_at_start
    if balance.has_infected:
        is_gone |= balance.number_infected(x) < VANISHED * balance.size(x)
    return is_gone & (not balance.system.spec.signed)


def moved(point: Point, change: Point, share: Number, where: Array, xp: ModuleType) -> Point:
    return Point(*(xp.where(where, now + share * by, now) for now, by in zip(point, change)))


def advance(
    balance: Balance, state: Relaxing, force: Number | None, follows: bool, tolerance: float = SETTLED
) -> tuple[Relaxing, Step, Array]:
    """One step. Also gives the step, and its relative size, which is infinite unless it was Newton's and was taken."""
    xp = balance.xp
    x = state.point.x
    step = balance.step(state.point, state.length, force)
    is_taken = _is_acceptable(balance, x, step, follows)
    if force is not None:
        is_taken &= balance.number_infected(x + step.change.x) > _INFECTED_KEPT * balance.number_infected(x)
    point = moved(state.point, step.change, 1, is_taken, xp)

    size = balance.relative(x, step.change.x)
    longer = xp.minimum(xp.where(size < _NEARLY_STILL, _MUCH_LONGER, _LONGER) * state.length, LONGEST_STEP)
    shorter = xp.minimum(state.length / _SHORTER, state.length**_SHORTER_POWER)

    size = xp.where(is_taken & (state.length >= LONGEST_STEP), size, np.inf)
    # The shares of a growing population may be still before its growth rate has converged.
    is_settled = xp.maximum(size, xp.abs(step.change.growth) / step.fastest_rate) < attainable(tolerance)
    if tolerance <= SETTLED:
        is_settled &= balance.relative(x, step.change.x, closely=True) < _CLOSELY_SETTLED
    status = xp.where(is_settled, Status.SETTLED, Status.SEARCHING)
    status = xp.where(_has_vanished(balance, point.x), Status.VANISHED, status)
    after = Relaxing(
        point=point,
        length=xp.where(is_taken, longer, shorter),
        status=status.astype(np.int32),
        iterations=state.iterations + 1,
    )
    return after, step, size


def relax(
    balance: Balance,
    start: Point,
    force: Number | None = None,
    follows: bool = True,
    most: int | None = None,
    first_step: float = LONGEST_STEP,
    tolerance: float = SETTLED,
) -> tuple[Point, Array]:
    """The state that `start` settles to, under a fixed force of infection if one is given, and the status."""
    last = while_loop(
        lambda state: state.goes_on(most or balance.system.resolution.most_iterations),
        lambda state: advance(balance, state, force, follows, tolerance)[0],
        Relaxing.start(start, first_step, balance.xp),
    )
    return last.point, last.status


def evolve(balance: Balance, start: Point, force: Number | None = None) -> tuple[Point, Array]:
    """As `relax`, but the first steps are short, so that they go where a simulation would."""
    return relax(balance, start, force, first_step=1.0)
