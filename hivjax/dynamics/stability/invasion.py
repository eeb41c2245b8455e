"""R0 and the growth rate for one member: the flows linearised about a state or orbit without the infection."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.discretise.grid import Resolution
from hivjax.dynamics.discretise.maps import exponential_rate
from hivjax.dynamics.outcomes import Outcome, outcome
from hivjax.dynamics.stability import limits, maps, seasons
from hivjax.dynamics.steady import steady_states, validity
from hivjax.dynamics.steady.relaxation import Found, Status
from hivjax.dynamics.steady.steady_states import growth_of
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.linear import Matrix, Number, attainable, constant, perron_root, product, solve

LINEAR_SLACK = 1.01  # the trace of infection may cause this many times the new infections that its slopes say
_BESIDE = 1e-4  # how far from a removable singularity it is approached from both sides, per longest lag
_LONGEST_LEAP = 4  # of a growth rate, per longest lag; a longer one could overflow exp(-rate * lag)
_RATE_TOLERANCE = 1e-7
_LEVEL_OF_FAST_INFECTIONS = 2  # the first that is used only after two others have disagreed
_NONE_CAUSED = 1e-25  # per person: more than a trace of infection causes, and less than any real inflow


def without_infection_checks(system: Collocation, base: Found, caused: Array) -> list[tuple[Array, Outcome]]:
    """That the search for the state settled, and that the infected rows' rates of change there, `caused`, are none."""
    xp = system.xp
    people = constant(xp.maximum(xp.abs(base.x).max(), xp.abs(system.initial * system.counted).max()))
    negligible = max(_NONE_CAUSED, np.finfo(caused.dtype).tiny ** 0.25) * people
    return [
        (xp.isfinite(caused).all(), Outcome.NOT_A_NUMBER),
        (xp.abs(caused).max() <= negligible, Outcome.INFECTED_INFLOW),
        (base.status == Status.SETTLED, Outcome.NO_DISEASE_FREE_STATE),
    ]


def exponential(system: Collocation, root: Array, code: Array) -> tuple[Array, Array]:
    """The exponential rate that goes with a root of the flows' Jacobian, if the model's order gives it one."""
    if not system.spec.is_fractional:
        return root, code
    is_a_power = (code == Outcome.FOUND) & ~system.is_first_order & (root < 0)
    return system.xp.asarray(system.exponent(root)), system.xp.where(is_a_power, Outcome.NOT_EXPONENTIAL, code)


def of_composition(system: Collocation, growth: Array, code: Array) -> Array:
    """The outcome of what needs the composition of the uninfected to settle.

    Below the first order, a population that shrinks keeps the mark of its start for ever.
    """
    if not system.spec.is_fractional:
        return code
    never_settles = (code == Outcome.FOUND) & ~system.is_first_order & (growth < 0)
    return system.xp.where(never_settles, Outcome.FRACTIONAL_POPULATION, code)


class Invasion:
    """Matrices act on the infected `rows` at all nodes. Rates are those of the number infected, not of their share."""

    def __init__(self, system: Collocation, base: Found | None = None, rows: np.ndarray | None = None) -> None:
        self.system = system
        self.xp = system.xp
        self._is_disease_free = base is None
        self.base = system.remembered(steady_states.disease_free) if base is None else base
        self.rows = np.flatnonzero(system.infected) if rows is None else rows
        if system.structure.has_powers:
            self.linear, self._has_limit, self._is_infinite = limits.in_the_limit(system, self.base, self.rows)
        else:
            self.linear = system.linearise(self.base.x, self.base.growth, self.rows, arrivals_only=True)
        self.system = system = system.with_lengths(self.linear.lengths)
        self.mass = self.xp.repeat(system.mass, len(self.rows))
        self.transport = system.cyclic_transport(self.base.x, self.rows)[1]
        lags = [lags.max() for lags, _ in system.grid.rules]
        self.longest_lag = constant(self.xp.max(self.xp.array([*lags, 1e-6])))
        # The rate at which people leave each row by anything but a delay.
        self.death = -self.xp.diagonal(self.linear.slopes.by_state[:, 1], axis1=1, axis2=2)
        self.timed: np.ndarray = system.reduced.mask(system.structure.timed)[self.rows]
        self._validity_checks = validity.length_checks(system, self.base)
        if self._is_disease_free:
            self._validity_checks += validity.disease_free_checks(system, self.base)
        self.is_cohort: Array = self.timed
        self.overdrawn: Array = self.timed
        if self.timed.any():
            self.is_cohort, self.overdrawn = self._cohorts()

    def written(self, rate: Number | None) -> tuple[Matrix, Matrix]:
        """New infections and net losses as the model writes them, for an infection that grows at `rate`."""
        system = self.system
        xp = self.xp
        extra = rate if not system.structure.scale_free else (0.0 if rate is None else rate) - self.base.growth
        new, rest = system.matrices(self.linear, self.base.growth, extra)
        loss = self.transport - rest
        return new, loss if rate is None else loss + xp.diag(self.mass * self._at_nodes(system.relative_change(rate)))

    def _at_nodes(self, by_row: Number) -> Array:
        return self.xp.tile(self.xp.broadcast_to(by_row, self.rows.shape), self.system.nodes)

    def _stays(self, rate: Array) -> tuple[Matrix, Matrix]:
        """The people in each timed row, per person in every row: those there by infection, and the others."""
        xp = self.xp
        timed = np.tile(self.timed, self.system.nodes)
        new, loss = self.written(rate)
        same_row = np.kron(np.ones((self.system.nodes,) * 2), np.eye(len(self.rows)))
        own = self.transport * same_row + xp.diag(self.mass * (self.death.ravel() + self._at_nodes(rate)))
        own = xp.where(timed[:, None], own, np.eye(len(timed)))
        stays = solve(own, xp.concatenate([new, own - loss], axis=1) * timed[:, None])
        return stays[:, : len(timed)], stays[:, len(timed) :]

    def _cohorts(self) -> tuple[Array, Array]:
        """The rows that everyone who survives leaves after the delay, and those that more than these leave.

        The differential equation of the first kind has a root at minus its death rate, which no real cohort has.
        """
        xp = self.xp
        pole = -self.system.mean(self.death) * self.timed
        beside = _BESIDE / self.longest_lag
        above, below = (constant(xp.add(*self._stays(pole + side))) for side in (beside, -beside))
        if self.system.nodes > 1:  # between the nodes, the exits match the arrivals only if those are smooth in time
            angles = 2 * np.pi * constant(self.system.grid.times / self.system.period)
            arrivals = xp.kron(xp.exp(xp.sin(angles + 1) / 2)[:, None], np.eye(len(self.rows)))
            above, below = above @ arrivals, below @ arrivals

        def by_row(matrix: Matrix) -> Array:
            return matrix.sum(1).reshape(self.system.nodes, -1).sum(0)

        removable = by_row(xp.abs(above - below)) <= 0.5 * by_row(xp.abs(above + below))
        return self.timed & removable, self.timed & ~removable & (by_row(above - below) < 0)

    def matrices(self, rate: Number | None = None) -> tuple[Matrix, Matrix]:
        """New infections and net losses. A cohort's row says that it holds those who entered and have not yet left."""
        xp = self.xp
        new, loss = self.written(rate)
        if not self.timed.any():
            return new, loss
        rate = 0.0 if rate is None else rate
        near = xp.abs(rate + self.system.mean(self.death)) * self.longest_lag < _BESIDE / 2
        beside = xp.where(near, _BESIDE / self.longest_lag, 0)
        by_infection, others = ((a + b) / 2 for a, b in zip(self._stays(rate + beside), self._stays(rate - beside)))
        is_cohort = self._at_nodes(self.is_cohort)[:, None]
        weight = self.mass[:, None] / self.longest_lag
        held = weight * (np.eye(len(self.mass)) - others)
        return xp.where(is_cohort, weight * by_infection, new), xp.where(is_cohort, held, loss)

    def base_outcome(self, *checks: tuple[Array, Outcome]) -> Array:
        """Whether the state without the infection exists."""
        caused = constant(self.linear.slopes.value).sum(1)
        found = without_infection_checks(self.system, self.base, caused)
        return outcome(self.system, *found, *self._validity_checks, *checks)

    def outcome(self, *checks: tuple[Array, Outcome]) -> Array:
        """Whether that state exists, and the flows can be linearised there."""
        xp = self.xp
        finite = xp.all(xp.array([xp.isfinite(part).all() for part in constant(self.linear.slopes)]))
        if self.system.structure.has_powers:
            is_linear = self._has_limit
        else:  # among some of the rows, the trace in the others causes infections too. The whole is checked on its own
            is_linear = self._is_linear() | (len(self.rows) < self.system.infected.sum())
        if self.system.resolution.step:
            ordered = maps.keeps_order(self.system, self.base, self.rows, self.linear)
            checks = (*self.settling_checks(), (ordered, Outcome.OVERDRAWN), *checks)
        return self.base_outcome((finite, Outcome.NOT_A_NUMBER), (is_linear, Outcome.INFINITE_SLOPE), *checks)

    def with_composition(self, code: Array) -> Array:
        system = self.system
        return of_composition(system, growth_of(system, self.base), code) if system.spec.is_fractional else code

    def settling_checks(self) -> list[tuple[Array, Outcome]]:
        """That a map does not overshoot its disease-free state. Flows in continuous time need no such check."""
        if not self.system.resolution.step or not self._is_disease_free:
            return []
        return [(maps.attracts(self.system, self.base), Outcome.CYCLES_WITHOUT_INFECTION)]

    def _is_linear(self) -> Array:
        """Whether the trace of infection in the base state causes no more new infections than its slopes say."""
        system = self.system
        xp = self.xp
        linear = constant(self.linear)
        trace = constant(self.base.x[:, self.rows])
        past = system.past((linear.signal_slopes * trace[:, None]).sum(2), constant(self.base.growth))
        now = (xp.abs(linear.slopes.by_state[:, 0]) * trace[:, None]).sum()
        delayed = xp.abs(linear.slopes.by_past[:, 0] * past[:, None]).sum()
        return xp.abs(linear.slopes.value[:, 0]).sum() <= LINEAR_SLACK * constant(now + delayed)

    def next_generation(self, rate: Number | None = None, boost: Array | None = None) -> tuple[Array, Array]:
        """By what new infections must be divided for the infection to grow at `rate`, and the outcome.

        `boost` multiplies the new infections in each row.
        """
        system = self.system
        xp = self.xp
        reduced = self.system.reduced
        routes = [system.spec.routes[name] for name in (*system.structure.infections, *system.structure.delayed_copies)]
        changed = reduced.mask(r.target for r in routes) & reduced.entry | reduced.mask(r.source for r in routes)
        births = np.flatnonzero(np.tile(changed[self.rows], system.nodes))
        new, loss = self.matrices(rate)
        if self._may_be_fast and system.resolution.level >= _LEVEL_OF_FAST_INFECTIONS:
            slopes = self.linear.slopes.by_state
            dilution = (0.0 if rate is None else rate) * np.eye(len(self.rows))
            swing = seasons.swing_at_threshold(system, *constant((slopes[:, 0], slopes[:, 1] - dilution)))
            loss = loss + xp.diag(self.mass * xp.repeat(swing, len(self.rows)))
        entering = self.mass * np.tile(reduced.entry[self.rows], system.nodes)
        stays = solve(loss, xp.concatenate([np.eye(len(self.mass))[:, births], entering[:, None]], axis=1))
        new = new if boost is None else boost[:, None] * new
        # Without new infections, a steady supply of infected people must lead to a finite number of them.
        held = system.mean(stays[:, -1].reshape(system.nodes, -1)) @ reduced.sum_matrix[:, self.rows].T
        leaves = xp.all(xp.isfinite(held) & (held >= 0))
        number = limits.zero_or_infinite(perron_root(product(new[births], stays[:, :-1])), xp)
        return number, self.outcome((leaves, Outcome.SELF_SUSTAINING))

    @property
    def _may_be_fast(self) -> bool:
        """Whether this is a periodic flow whose infection can be followed in the frame of `seasons.py`."""
        system = self.system
        return system.resolution.periodic and not (system.resolution.step or system.spec.delays or system.spec.ages)

    def _floquet_exponent(self) -> Array:
        """The growth rate of a periodic model without delays, from its map over one period."""
        system = self.system
        xp = self.xp
        _, within, by_end = system.transport(self.base.x, self.rows)
        new, rest = system.matrices(self.linear, self.base.growth)
        frame = (
            seasons.frozen_rates(self.linear.slopes.by_state.sum(1)) if self._may_be_fast else np.zeros(system.nodes)
        )
        through = solve(new + rest - within - xp.diag(self.mass * xp.repeat(frame, len(self.rows))), by_end)
        return system.mean(frame) + xp.log(perron_root(system.end(len(self.rows)) @ through)) / system.period

    def _abscissa(self, rate: Number | None, first_order: bool = False) -> Array:
        """The rightmost eigenvalue of new infections less losses. It falls as `rate` rises, and is convex."""
        system = self.system
        xp = self.xp
        new, loss = self.matrices(rate)
        if system.resolution.eager and not system.resolution.periodic:
            return perron_root(new - loss)
        reactions = new - loss + self.transport * ~self._at_nodes(self.is_cohort)[:, None]
        bound = xp.max(xp.abs(reactions).sum(1) / xp.where(self.mass > 0, self.mass, 1))
        if system.resolution.periodic:
            bound += 4 * (1 + sum(system.resolution.pulse_counts)) / system.period
        shift = constant(xp.where(bound > 0, 1.5 * bound, 1))
        resolvent = solve(shift * xp.diag(self.mass) + loss - new, xp.diag(self.mass))
        return shift - 1 / perron_root(resolvent, 32 if system.resolution.periodic else 44, first_order)

    def growth_rate(self) -> tuple[Array, Array]:
        system = self.system
        root, code = self.leading_root()
        if system.spec.is_fractional and self.timed.any():  # below the first order, those who wait are no cohort
            is_cohort = (code != Outcome.FOUND) | system.is_first_order
            code = self.xp.where(is_cohort, code, Outcome.FRACTIONAL_DELAYS)
        return exponential(system, root, code)

    def leading_root(self) -> tuple[Array, Array]:
        """The z of a small infection's D^a x = z x in the long run. At the first order it is the growth rate."""
        rate, code = self._growth_rate()
        if not self.system.structure.has_powers:
            return rate, code
        # An infinite slope makes the infection grow faster than any exponential, or a lone compartment vanish so.
        xp = self.xp
        number, number_code = constant(self.next_generation())
        is_known = (number_code == Outcome.FOUND) & ((number == np.inf) | ((number == 0) & (len(self.rows) == 1)))
        limit = xp.where(number == np.inf, np.inf, -np.inf)
        limit_code = xp.where(is_known, number_code, self.outcome((is_known, Outcome.INFINITE_SLOPE)))
        return xp.where(self._is_infinite, limit, rate), xp.where(self._is_infinite, limit_code, code)

    def _growth_rate(self) -> tuple[Array, Array]:
        system = self.system
        if not system.spec.delays:
            if not system.resolution.periodic or system.resolution.step:
                return exponential_rate(self._abscissa(None), system.resolution.step), self.outcome()
            if self._may_be_fast or not system.resolution.eager:
                return self._floquet_exponent(), self.outcome()
        if system.resolution.eager:
            return np.asarray(self._bracketed_root()), self.outcome()
        rate, change = jax.lax.custom_root(
            self._abscissa, jnp.zeros(()), self._newton, lambda g, y: y / g(jnp.ones(())), has_aux=True
        )
        return rate, self.outcome((change <= attainable(_RATE_TOLERANCE), Outcome.UNRESOLVED))

    def _newton(self, _function: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        """The root and its last relative change. The function is convex and falling, so any start will do."""

        def step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            rate, _, count = state
            value, slope = jax.jvp(lambda trial: self._abscissa(trial, True), (rate,), (jnp.ones(()),))
            change = jnp.maximum(-value / jnp.minimum(slope, -1e-30), -_LONGEST_LEAP / self.longest_lag)
            return rate + change, jnp.abs(change) / (jnp.abs(rate + change) + 1e-2 / self.longest_lag), count + 1

        def continues(state: tuple[Array, Array, int]) -> Array:
            return (state[1] > attainable(_RATE_TOLERANCE)) & (state[2] < 200)

        first: tuple[Array, Array, int] = (start, jnp.ones(()), 0)
        return jax.lax.while_loop(continues, step, first)[:2]

    def _bracketed_root(self) -> float:
        near = 0.0
        value = float(self._abscissa(0.0))
        if not self.system.spec.delays:  # the frame that grows with the infection has the smoothest solution
            return value + float(self._abscissa(value)) if np.isfinite(value) else value
        from scipy.optimize import brentq  # slow to import, so only for a model that needs it

        stride = max(value, -_LONGEST_LEAP / self.longest_lag) * 1.01
        for _ in range(100):
            far = near + stride
            there = self._abscissa(far)
            if there * value <= 0:
                return brentq(self._abscissa, near, far, xtol=1e-12 * abs(stride) + 1e-300, rtol=1e-11)
            if not np.isfinite(there):
                break
            near = far
            stride = max(2 * stride, -_LONGEST_LEAP / self.longest_lag)
        return np.nan


def r0(resolution: Resolution, values: Values, frozen_at: Array) -> tuple[Array, Array]:
    return Collocation.of(resolution, values, frozen_at).remembered(Invasion).next_generation()


def r0_prevalence(resolution: Resolution, values: Values, frozen_at: Array) -> tuple[Array, Array]:
    return threshold_for_prevalence(Collocation.of(resolution, values, frozen_at).remembered(Invasion))


def threshold_for_prevalence(invasion: Invasion) -> tuple[Array, Array]:
    """The threshold for the infected to grow as fast as the population does."""
    number, code = invasion.next_generation(invasion.base.growth)
    # A population may shrink faster than the infected would with no transmission at all.
    outlasts = (code == Outcome.SELF_SUSTAINING) & (invasion.base.growth < 0)
    code = invasion.xp.where(outlasts, Outcome.FOUND, code)
    return invasion.xp.where(outlasts, np.inf, number), invasion.with_composition(code)


def population_growth(resolution: Resolution, values: Values, frozen_at: Array) -> tuple[Array, Array]:
    invasion = Collocation.of(resolution, values, frozen_at).remembered(Invasion)
    return exponential(invasion.system, growth_of(invasion.system, invasion.base), invasion.base_outcome())


def growth_rate(resolution: Resolution, values: Values, frozen_at: Array) -> tuple[Array, Array]:
    return Collocation.of(resolution, values, frozen_at).remembered(Invasion).growth_rate()
