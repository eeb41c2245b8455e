"""Whether a state that solves the equations is one that a model with varying delays or a fractional order can be in."""

import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.outcomes import Outcome
from hivjax.dynamics.steady import steady_states
from hivjax.dynamics.steady.balance import Balance, Point
from hivjax.dynamics.steady.relaxation import Found, Status
from hivjax.model.structure.conserved import Conserved
from hivjax.numerics.arrays import Array
from hivjax.numerics.linear import attainable, constant, solve

Checks = list[tuple[Array, Outcome]]

_NEUTRAL = 1e-7  # of the fastest rate: a state that restores itself more slowly is taken for one of a line of states
_INERTIA = 1e-10  # of that rate: keeps the matrix regular on such a line


def _is_isolated(balance: Balance, state: Found) -> Array:
    """Whether a small steady push moves the state by a finite amount, once the known conserved totals are held."""
    xp = balance.xp
    point = constant(Point(state.x[:, balance.rows], state.growth))
    terms = constant(balance.terms(point))
    turnover = constant(balance.mass) * terms.rate
    uneven = np.random.default_rng(0).uniform(0.5, 1, len(balance.rows))  # so that it does not happen to cancel
    push = turnover * (uneven * xp.abs(point.x)).ravel()
    slopes = terms.new_slopes + terms.rest_slopes - _INERTIA * xp.diag(turnover)
    moved = solve(*constant(balance.bordered(point, slopes, terms.by_growth[0] + terms.by_growth[1], push[:, None])))
    change = moved[: point.x.size, 0].reshape(point.x.shape)
    return ~(constant(balance.relative(point.x, change)) > 1 / attainable(_NEUTRAL))


def length_checks(system: Collocation, state: Found) -> Checks:
    """Lengths that do not read the state are checked in every `outcome`."""
    return [(system.lengths_hold(state.x), Outcome.DELAY_OUT_OF_RANGE)] if system.lengths_read.state else []


def _transit_checks(system: Collocation, state: Found, conserved: Conserved, rows: np.ndarray) -> Checks:
    """Counting those who are waiting out a delay gives a conserved total only for fixed delays of the first order.

    With a factor 1 - tau' in the flows such a total is not seen in the structure, but it leaves a line of states.
    """
    if not system.has_moving_lengths:
        is_known = system.is_first_order | (not conserved.in_transit)
    elif conserved.in_transit or not rows.any():
        is_known = np.array(not conserved.in_transit)
    else:
        is_known = _is_isolated(steady_states.on_face(system, rows), state)
    return [(is_known, Outcome.DEPENDS_ON_THE_TRANSIT)]


def disease_free_checks(system: Collocation, state: Found) -> Checks:
    if not system.spec.varying and not system.spec.is_fractional:
        return []
    return _transit_checks(
        system, state, system.structure.conserved_without_infection, system.counted & ~system.infected
    )


def endemic_checks(system: Collocation, state: Found) -> Checks:
    """Those of the state pass if the search found none."""
    if not system.spec.varying and not system.spec.is_fractional:
        return []
    checks = length_checks(system, state) + _transit_checks(system, state, system.structure.conserved, system.counted)
    return [*growth_checks(system), *((holds | (state.status != Status.SETTLED), code) for holds, code in checks)]


def growth_checks(system: Collocation) -> Checks:
    """With a fractional order, the composition of a population that grows or shrinks has no equations of its own."""
    return [(system.is_first_order, Outcome.FRACTIONAL_POPULATION)] if system.structure.scale_free else []


def first_failure(checks: Checks) -> Outcome:
    """Of checks in NumPy."""
    return next((code for holds, code in checks if not holds), Outcome.FOUND)
