"""What is absent from a state, and which of it would grow if a little were let in.

A search leaves rounding errors in the compartments that should be empty. They are absent if they are tiny, nothing
else depends on them, and they stay empty once they are: they form a siphon. No test depends on a compartment's unit.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from hivjax.dynamics.steady.balance import LONGEST_STEP, Balance, Point, Terms
from hivjax.dynamics.steady.trace import is_empty, negligible, trace_size
from hivjax.numerics.arrays import Array
from hivjax.numerics.linear import attainable, constant, solve, while_loop

_TINY = 1e-3  # of a compartment's scale, which is at least 1e-4 of its kind
_NO_EFFECT = 1e-9  # of the terms in another compartment's equation
_CLEAR_EFFECT = 1e-6  # of those terms: far above what a search leaves
_INVADERS = 1e-2  # of the influential amount


class Absence(NamedTuple):
    point: Point  # with no one where `absent`, or the trace of infection
    absent: Bool[Array, " free"]
    terms: Terms  # at that point
    influential: Float[Array, " free"]  # the amount in each row that would change another's equation by its own size
    is_negative: Array  # whether a row is negative by too little for the search to notice, and yet affects others


class _Emptied:
    """The equations at a point whose rows `is_tiny` have been emptied."""

    def __init__(self, balance: Balance, point: Point, is_tiny: Bool[Array, " free"]) -> None:
        xp = balance.xp
        system = balance.system
        self.balance = balance
        self.sizes = xp.abs(point.x).max(0)
        self.is_tiny = is_tiny
        self.terms = balance.own_terms(
            Point(xp.where(self.is_tiny, balance.trace[balance.rows], point.x), point.growth)
        )
        by_nodes = (system.nodes, len(balance.rows))
        slopes = xp.abs(self.terms.new_slopes + self.terms.rest_slopes).reshape(*by_nodes, *by_nodes).sum((0, 2))
        self.slopes = xp.nan_to_num(slopes, nan=0, posinf=0)  # [i, j]: how strongly row j acts on row i
        self.change = xp.abs(self.terms.new + self.terms.rest).reshape(by_nodes).sum(0)
        self.least_rate = negligible(system) * self.terms.rate * system.period

    def influence(self) -> Float[Array, " free"]:
        """The largest share that one more in each row adds to the terms of another row, which is not tiny."""
        xp = self.balance.xp
        turnover = self.slopes @ xp.where(self.is_tiny, 0, self.sizes)
        has_terms = ~self.is_tiny & (turnover > self.least_rate * self.sizes)
        acts_on = has_terms[:, None] & ~np.eye(len(has_terms), dtype=bool)
        return xp.where(acts_on, self.slopes / xp.where(has_terms, turnover, 1)[:, None], 0).max(0)

    def filled(self, kept: Bool[Array, " free"]) -> Bool[Array, " free"]:
        """The rows that are not tiny, those `kept` though they are, and all that these would fill again."""
        xp = self.balance.xp
        is_fed = ~(self.change <= self.least_rate * trace_size(self.balance.system)[1])

        def with_next(present: Array) -> Array:
            return present | xp.any((self.slopes > self.least_rate) & (present & self.is_tiny), axis=1)

        return while_loop(lambda known: xp.any(with_next(known) != known), with_next, ~self.is_tiny | kept | is_fed)


def _absence_among(balance: Balance, point: Point, is_tiny: Bool[Array, " free"]) -> Absence:
    xp = balance.xp
    emptied = _Emptied(balance, point, is_tiny)
    influence = emptied.influence()
    effect = xp.where(emptied.is_tiny, influence * emptied.sizes, 0)
    present = emptied.filled(kept=effect > attainable(_NO_EFFECT))
    below_zero = balance.rows_of(balance.totals(balance.system.mean(point.x))) < 0
    return Absence(
        point=Point(xp.where(present, point.x, balance.trace[balance.rows]), point.growth),
        absent=~present,
        terms=emptied.terms,
        influential=xp.where(influence > 0, 1 / xp.where(influence > 0, influence, 1), balance.size(point.x)),
        is_negative=xp.any(below_zero & (effect > attainable(_CLEAR_EFFECT))),
    )


def absence(balance: Balance, point: Point) -> Absence:
    """A row that turns out to be present may depend on others that are tiny, so those are then looked at again."""
    xp = balance.xp
    system = balance.system
    point = constant(point)
    is_small = xp.abs(balance.totals(point.x)).max(0) < _TINY * balance.scales(point.x)
    is_tiny = ((balance.rows_of(is_small) > 0) | is_empty(system, xp.abs(point.x).max(0))) & (not system.spec.signed)

    def looked_at(is_tiny: Array) -> tuple[Absence, Array]:
        found = _absence_among(balance, point, is_tiny)
        return found, xp.any(found.absent != is_tiny)

    def again(last: tuple[Absence, Array]) -> tuple[Absence, Array]:
        found, has_changed = looked_at(last[0].absent)
        return found._replace(is_negative=found.is_negative | last[0].is_negative), has_changed

    if system.resolution.eager:
        first = looked_at(is_tiny)
    else:  # the loop takes the first look too, so that the model is compiled once
        blank = jax.tree.map(lambda like: xp.zeros(like.shape, like.dtype), jax.eval_shape(looked_at, is_tiny)[0])
        first = (blank._replace(absent=is_tiny), xp.array(True))
    return while_loop(lambda last: last[1], again, first)[0]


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
    return xp.where(grows, _INVADERS * xp.minimum(found.influential, most), 0)
