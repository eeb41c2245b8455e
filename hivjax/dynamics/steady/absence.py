"""What is absent from a state, and which of it would grow if a little were let in.

A search leaves rounding errors in the compartments that should be empty. They are absent if they are tiny, nothing
else depends on them, and they stay empty once they are: they form a siphon. No test depends on a compartment's unit.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hivjax.dynamics.steady.balance import LONGEST_STEP, Balance, Point, Terms
from hivjax.dynamics.steady.start import largest_trace
from hivjax.numerics.arrays import Array
from hivjax.numerics.linear import attainable, solve, while_loop

_TINY = 1e-3  # of a compartment's scale, which is at least 1e-4 of its kind
_NO_INFLUENCE = 1e-9  # of the terms in another compartment's equation
_NOT_FED_POWER = 1 / 12  # of the smallest float: above any flow that only the trace of infection causes
_CLEARLY_NEGATIVE = 1e-6  # an influence far above what the search leaves
_INVADERS = 1e-2  # of the number that would have a large effect


class Absence(NamedTuple):
    point: Point  # with exactly no one where `absent`, or the trace of infection
    absent: Bool[Array, " free"]
    terms: Terms  # at that point
    telling: Float[Array, " free"]  # how many in each row would change another row's equation by its own size
    is_negative: Array  # whether a row is, whose unit is too small for the search to have noticed


def absence(balance: Balance, point: Point) -> Absence:
    xp = balance.xp
    system = balance.system
    rows = len(balance.rows)
    sizes = xp.abs(point.x).max(0)
    is_tiny = xp.abs(balance.totals(point.x)).max(0) < _TINY * balance.scales(point.x)
    is_tiny = ((balance.rows_of(is_tiny) > 0) | (sizes <= largest_trace(system))) & (not system.spec.signed)
    trace = balance.trace[balance.rows]
    terms = balance.own_terms(Point(xp.where(is_tiny, trace, point.x), point.growth))

    slopes = xp.abs(terms.new_slopes + terms.rest_slopes).reshape(system.nodes, rows, system.nodes, rows).sum((0, 2))
    slopes = xp.nan_to_num(slopes, nan=0, posinf=0)
    turnover = slopes @ xp.where(is_tiny, 0, sizes)
    least_rate = np.finfo(slopes.dtype).tiny ** _NOT_FED_POWER * terms.rate * system.period
    has_terms = ~is_tiny & (turnover > least_rate * sizes)
    influence = xp.where(has_terms[:, None], slopes / xp.where(has_terms, turnover, 1)[:, None], 0).max(0)

    inflow = xp.abs(terms.new + terms.rest).reshape(system.nodes, rows).sum(0)
    is_fed = ~(inflow <= least_rate * balance.size(point.x))
    matters = is_tiny & (influence * sizes > attainable(_NO_INFLUENCE))
    present = ~is_tiny | is_fed | matters

    def fed_by(present: Array) -> Array:
        return present | xp.any((slopes > least_rate) & (present & is_tiny), axis=1)

    present = while_loop(lambda known: xp.any(fed_by(known) != known), fed_by, present)
    telling = xp.where(influence > 0, 1 / xp.where(influence > 0, influence, 1), balance.size(point.x))
    below_zero = balance.rows_of(balance.totals(system.mean(point.x))) < 0
    return Absence(
        point=Point(xp.where(present, point.x, trace), point.growth),
        absent=~present,
        terms=terms,
        telling=telling,
        is_negative=xp.any(below_zero & matters & (influence * sizes > _CLEARLY_NEGATIVE)),
    )


def invaders(balance: Balance, found: Absence) -> Float[Array, " free"]:
    """A few for each absent row that would fill, and none for the others.

    If the absent rows decline, a steady inflow gives each a positive size. A negative size therefore means growth.
    """
    xp = balance.xp
    system = balance.system
    terms = found.terms
    entry = system.reduced.entry[balance.rows]
    absent = xp.tile(found.absent, system.nodes)
    leaving = xp.diag(balance.mass * terms.rate / LONGEST_STEP) - terms.new_slopes - terms.rest_slopes
    matrix = xp.where(absent[:, None] & absent[None], leaving, xp.eye(len(absent)))
    inflow = absent * balance.mass * np.tile(entry, system.nodes)
    sizes = system.mean(solve(matrix, inflow[:, None]).reshape(found.point.x.shape))
    grows = found.absent & entry & (balance.rows_of(balance.totals(sizes)) < 0)
    most = xp.where(balance.infected, balance.number_infected(found.point.x), np.inf)
    return xp.where(grows, _INVADERS * xp.minimum(found.telling, most), 0)
