"""The equations of a state that repeats, and Newton's method for them.

A Newton step is a very long implicit Euler step, so it keeps whatever the model conserves, and a shorter one follows
the dynamics. Totals that are known to be conserved are also drawn to the values that they have at the start.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.dynamics.discretise import history
from hivjax.dynamics.discretise.collocation import Collocation, States
from hivjax.dynamics.steady.start import trace_of_infection
from hivjax.model.structure.joins import joined_to_the_infected
from hivjax.numerics.arrays import Array, namespace
from hivjax.numerics.linear import Matrix, Number, constant, product, solve

LONGEST_STEP = 1e8  # in units of the fastest time scale. A longer one would amplify rounding in conserved totals
_NEGLIGIBLE = 1e-4  # a compartment below this share of its kind is judged by that share, not by its own size
_LEAST_UNIT = 1e-10  # of a compartment that no flow joins to the hosts, as a share of theirs
_EMPTY = 1e-9  # the share of its scale that an empty row is given, so that a conserved total can still be restored
_NO_RATE_POWER = 1 / 12  # of the smallest float: above any rate that only the trace of infection causes


class Point(NamedTuple):
    x: Float[Array, "nodes free"]
    growth: Array  # of the population; zero unless the model is scale-free


class Terms(NamedTuple):
    """The weighted rates of change, flattened. The rest includes the time derivative."""

    new: Array
    rest: Array
    new_slopes: Matrix
    rest_slopes: Matrix
    by_growth: tuple[Array, Array]  # the derivatives of the two by the population's growth rate
    rate: Array  # about the fastest in the model


class Step(NamedTuple):
    change: Point
    response: Point  # to the new infections rising by their own size
    drift: Float[Array, " free"]  # the mean rate of change, in units of the fastest rate
    fastest_rate: Array


def fastest_rate(rate: Array) -> Array:
    """A rate that only the trace of infection causes is no rate: steps on its scale would let the trace act."""
    return constant(namespace(rate).where(rate > np.finfo(rate.dtype).tiny ** _NO_RATE_POWER, rate, 1))


class Balance:
    """The equations for the rows `free`, with the others empty. `start` fixes what is conserved."""

    def __init__(self, system: Collocation, start: Array, free: np.ndarray) -> None:
        self.system = system
        self.xp = system.xp
        self.rows = np.flatnonzero(free)
        xp = system.xp
        reduced = system.reduced
        structure = system.structure
        self.free = free
        self.trace = system.remembered(trace_of_infection)
        self._place = np.maximum(np.cumsum(free) - 1, 0)
        self.has_infected = bool((system.infected & free).any())
        # The rows that must not all vanish in an endemic state.
        self.infected = system.infected[free] if system.spec.infected else np.ones(len(self.rows), bool)
        # Virions or CTL are no measure for cells, so only the hosts set scales, if the flows say which those are.
        hosts = reduced.mask(joined_to_the_infected(system.spec))[free]
        self._hosts = hosts if hosts.any() else np.ones_like(hosts)
        self._may_have_any_unit = self.totals(1.0 * ~hosts) > 0
        self.start = Point(xp.tile(start[self.rows], (system.nodes, 1)), xp.zeros(()))
        self.size_at_start = xp.abs(self.totals(self.start.x)[0]).sum()
        self.population = constant(xp.where(self.size_at_start > 0, self.size_at_start, 1))
        self.mass = xp.repeat(system.mass, len(self.rows))
        self.conserved = structure.conserved if self.has_infected else structure.conserved_without_infection
        if self.conserved.weights:
            weights = np.array(self.conserved.weights) @ reduced.sum_matrix
            self._weights = weights[weights[:, free].any(1)]
            if self.conserved.in_transit:
                static = (reduced, system.resolution.periodic)
                start = start + system.call(history.still_to_come, static, system.origin, 1.0 * free, 0.0 * free)
            self._conserved_totals = self._weights @ (start * free)

    @cached_property
    def sums(self) -> Float[np.ndarray, "totals free"]:
        sums = self.system.reduced.sum_matrix[:, self.free]
        return sums[sums.any(1)]

    def whole(self, x: Array) -> States:
        return x if self.free.all() else self.xp.where(self.free, x[:, self._place], self.trace)

    def totals(self, x: Array) -> Array:
        return x @ self.sums.T if self.system.spec.ages else x

    def rows_of(self, totals: Array) -> Array:
        return totals @ self.sums if self.system.spec.ages else totals

    def number_infected(self, x: Array) -> Array:
        return (self.system.mean(x) * self.infected).sum()

    def size(self, x: Array) -> Array:
        return self.xp.abs(self.system.mean(self.totals(x))).sum()

    def scales(self, x: Array, closely: bool = False) -> Array:
        """What a change in each total is measured against. `closely` allows for a unit far below that of the hosts."""
        xp = self.xp
        signed = self.system.spec.signed
        infected = self.totals(self.infected) > 0
        of_hosts = x * self._hosts
        infected_kind = self.number_infected(of_hosts if (self._hosts & self.infected).any() else x)
        kind = xp.where(infected & (not signed), xp.abs(infected_kind), self.size(of_hosts))
        kind = xp.where((kind > 0) & (not signed), kind, kind + self.population)
        is_close = self._may_have_any_unit & closely & (not signed)
        return xp.abs(self.totals(x)).max(0) + np.where(is_close, _LEAST_UNIT * _NEGLIGIBLE, _NEGLIGIBLE) * kind

    def relative(self, x: Array, change: Array, closely: bool = False) -> Array:
        return (self.xp.abs(self.totals(change)) / self.scales(x, closely)).max()

    def terms(self, point: Point) -> Terms:
        terms = self.own_terms(point)
        if not self.conserved.weights or not len(self._weights):
            return terms
        pull, pull_slopes = self._pull(point.x)
        return terms._replace(
            rest=terms.rest + terms.rate * pull, rest_slopes=terms.rest_slopes + terms.rate * pull_slopes
        )

    def own_terms(self, point: Point) -> Terms:
        """Those of the model, without the pull of the conserved totals."""
        system = self.system
        xp = self.xp
        x = self.whole(point.x)
        linear = system.linearise(x, point.growth, self.rows)
        new, rest = (system.mass[:, None] * linear.slopes.value[:, part] for part in range(2))
        new_slopes, rest_slopes = system.matrices(linear, point.growth)
        rate = (xp.abs(xp.diag(new_slopes)) + xp.abs(xp.diag(rest_slopes))).sum() / system.period
        if system.resolution.periodic:
            moving, moving_slopes = system.cyclic_transport(x, self.rows)
            rest = rest - moving
            rest_slopes = rest_slopes - moving_slopes
            rate = rate + (system.resolution.steps or 1) / system.period
        rate = fastest_rate(rate)
        new = new.ravel()
        rest = rest.ravel()
        by_growth = (xp.zeros(()), xp.zeros(()))
        if system.structure.scale_free:
            dilution = system.relative_change(point.growth)
            dilution_slope = 1 + dilution * system.resolution.step if system.resolution.step else 1
            rest = rest - dilution * self.mass * point.x.ravel()
            rest_slopes = rest_slopes - dilution * xp.diag(self.mass)
            degrees = np.array([d for span, _, d in system.delays for _ in range(span.start, span.stop)])
            ago = system.with_lengths(linear.lengths).past(linear.signals, point.growth, moment=1)
            fading = -degrees * system.exponent_slope(point.growth) * ago
            delayed = system.mass[:, None, None] * (linear.slopes.by_past * fading[:, None, None]).sum(-1)
            by_growth = (delayed[:, 0].ravel(), delayed[:, 1].ravel() - dilution_slope * self.mass * point.x.ravel())
        return Terms(new=new, rest=rest, new_slopes=new_slopes, rest_slopes=rest_slopes, by_growth=by_growth, rate=rate)

    def _pull(self, x: Array) -> tuple[Array, Matrix]:
        """A flow that restores the conserved totals, in proportion to the people in each row, and its derivative."""
        system = self.system
        xp = self.xp
        weights = self._weights[:, self.rows]
        stock = x
        slopes = xp.broadcast_to(weights, (system.nodes, *weights.shape))
        if self.conserved.in_transit:
            times = system.origin + system.grid.times
            waiting, by_state = system.call(history.in_transit, system.reduced, times, self.whole(x))
            stock = stock + waiting[:, self.rows]
            slopes = slopes + weights @ by_state[:, self.rows][:, :, self.rows]
        gap = self._conserved_totals - (weights * system.mean(stock)).sum(1)
        people = constant(xp.abs(system.mean(x)) + _EMPTY * self.scales(x) @ self.sums)
        held = (weights**2 * people).sum(1)
        shares = self.mass[:, None] * xp.tile((weights * people).T / held, (system.nodes, 1))
        slopes = (slopes * (system.mass / system.period)[:, None, None]).swapaxes(0, 1).reshape(len(weights), -1)
        return (shares * gap).sum(1), -product(shares, slopes)

    def bordered(self, point: Point, slopes: Matrix, by_growth: Array, right: Matrix) -> tuple[Matrix, Matrix]:
        """The linear system with, for a scale-free model, its growth rate as an unknown and its size held fixed."""
        if not self.system.structure.scale_free:
            return slopes, right
        xp = self.xp
        shares = self.mass / self.system.period
        matrix = xp.block([[slopes, by_growth[:, None]], [shares[None], xp.zeros((1, 1))]])
        excess = (shares * point.x.ravel()).sum() - self.size_at_start
        return matrix, xp.concatenate([right, excess * (np.arange(right.shape[1]) == 0)[None]])

    def step(self, point: Point, length: Number, force: Number | None = None, behind: Number = 0.0) -> Step:
        """An implicit Euler step, linearised at `point`, of a state that is `behind` away from it.

        With `force`, new infections are scaled to what that many infected people would cause. The feedback that
        makes epidemics oscillate is then cut, and the equations of most models are linear.
        """
        xp = self.xp
        terms = self.terms(point)
        shape = point.x.shape
        new = terms.new
        new_slopes = terms.new_slopes
        boost: Number = 1.0
        if force is not None:
            infected = self.number_infected(point.x)
            counts = self.mass * np.tile(self.infected, self.system.nodes) / self.system.period
            boost = force / infected
            new_slopes = boost * (new_slopes - xp.outer(new / infected, counts))
            new = boost * new
        inertia = self.mass * terms.rate / length
        imbalance = new + terms.rest
        right = xp.stack([imbalance + inertia * xp.ravel(behind), *([new] * (force is not None))], axis=1)
        slopes = new_slopes + terms.rest_slopes - xp.diag(inertia)
        by_growth = boost * terms.by_growth[0] + terms.by_growth[1]
        solved = -solve(*self.bordered(point, slopes, by_growth, right))
        growths = solved[-1] * self.system.structure.scale_free
        change, response = (Point(solved[: point.x.size, i].reshape(shape), growths[i]) for i in (0, -1))
        drift = imbalance.reshape(shape).sum(0) / (terms.rate * self.system.period)
        return Step(change=change, response=response, drift=drift, fastest_rate=terms.rate)
