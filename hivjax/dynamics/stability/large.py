"""The disease-free state and the thresholds of a model with many states, by sparse matrices.

The definitions, the start and the checks are those of `invasion.py`. F - V has no negative entry off its diagonal, so
an infection declines exactly when a steady supply of infected people leads to a finite, positive number of them:
(V - F) x = 1 has a positive solution. R0 and the growth rate are found by bisection on that test, which unlike an
iteration for the eigenvalue is not slowed when thousands of groups have nearly the same one.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hivjax.dynamics.discretise.collocation import Collocation, States
from hivjax.dynamics.discretise.grid import Resolution
from hivjax.dynamics.discretise.pointwise import Equations, parts
from hivjax.dynamics.outcomes import Outcome, outcome
from hivjax.dynamics.refinement import freezing_time
from hivjax.dynamics.stability.invasion import LINEAR_SLACK, exponential, of_composition, without_infection_checks
from hivjax.dynamics.steady import steady_states
from hivjax.dynamics.steady.balance import Balance, Point, Step, fastest_rate
from hivjax.dynamics.steady.start import cured
from hivjax.dynamics.steady.steady_states import totals_of
from hivjax.model.batch import Batch
from hivjax.model.spec import Spec
from hivjax.model.structure import periodicity
from hivjax.model.structure.facts import require_few_states, structure_of
from hivjax.model.structure.reduced import Reduced
from hivjax.numerics.arrays import Array, Values, is_traced
from hivjax.numerics.linear import Number, attainable

if TYPE_CHECKING:
    from hivjax.numerics.sparse_jacobian import Jacobian

FEWEST_STATES = 400  # below this, dense matrices are as quick
_BISECTION_TOLERANCE = 1e-15
_WIDENING = 16.0  # of the bracket at each try
_MOST_WIDENINGS = 24  # so a root is sought over 29 powers of ten on each side
_NEARLY_SINGULAR = 1e3  # next to the root, the solution must be this many times as large as some way from it
_SOME_WAY = 1e-2
_LARGER_TRACE = 1e5
_SAME_SLOPE = 1e-9
_OVERFLOWED = float(np.finfo(float).max)  # stands for a finite number that is larger, as at the end of a long chain
_NEARLY_OVERFLOWING = 1e250


def _part(static: tuple[Equations, int], values: Values, t: Array, x: Array) -> Array:
    equations, which = static
    return parts(equations, values, t, x, np.zeros(0))[which]


class _System(Collocation):
    def linearised(self, x: States) -> list[tuple[np.ndarray, "Jacobian"]]:
        """The new infections and the rest, each with its Jacobian."""
        from hivjax.numerics.sparse_jacobian import linearise  # SciPy's sparse matrices are slow to import

        equations = self.pointwise.with_arrivals_only
        return [linearise(_part, (equations, n), self.call, self.origin, np.asarray(x[0])) for n in (0, 1)]

    def rates_of_change(self, x: States, rows: np.ndarray, growth: Array) -> Array:
        return np.array([[value[rows] for value, _ in self.linearised(x)]])


class _Balance(Balance):
    """Conserved totals are kept by the steps alone, which may let them drift by about 1e-8."""

    system: _System

    def step(self, point: Point, length: Number, force: Number | None = None, behind: Number = 0.0) -> Step:
        (new, by_new), (rest, by_rest) = self.system.linearised(self.whole(point.x))
        x = point.x[0]
        slopes = by_new.plus(by_rest).among(self.free)
        rate = fastest_rate(slopes.row_sizes.sum() + np.abs(point.growth))
        imbalance = (new + rest)[self.rows] - point.growth * x
        solved = slopes.shifted(float(-point.growth - rate / length)).solve(np.column_stack([-imbalance, x]))
        change, by_growth = solved.T
        growth = np.zeros(())
        if self.system.structure.scale_free:  # its growth rate is an unknown too, and its size is held fixed
            growth = (self.size_at_start - x.sum() - change.sum()) / by_growth.sum()
            change = change + growth * by_growth
        moved = Point(change[None], growth)  # only a search under a fixed force reads `response`
        return Step(change=moved, response=moved, drift=imbalance / rate, fastest_rate=rate)


def _without_infection(system: Collocation) -> Balance:
    return _Balance(system, cured(system), system.counted & ~system.infected)


class Large:
    """One member, linearised about its disease-free state."""

    def __init__(self, resolution: Resolution, values: Values, frozen_at: Array) -> None:
        self.system = system = _System(resolution, values, frozen_at)
        self.base = steady_states.disease_free(system, _without_infection)
        (self._caused, new), (moved, rest) = system.linearised(self.base.x)
        self.new = new.among(system.infected)
        self.loss = rest.among(system.infected).scaled(-1)
        self._turnover = float(self.new.row_sizes.max() + rest.among(system.counted).row_sizes.max()) or 1.0
        self._has_limit = not system.structure.has_powers or self._slopes_have_settled()
        self._base_checks = without_infection_checks(system, self.base, (self._caused + moved)[system.infected])

    def _slopes_have_settled(self) -> bool:
        """Whether a larger trace of infection has the same slopes, as it has not with a power such as I ** 1.1."""
        infected = self.system.infected
        larger = self.system.linearised(np.where(infected, _LARGER_TRACE * self.base.x, self.base.x))
        sizes = [slopes.among(infected).row_sizes for _, slopes in larger]
        return np.allclose(sizes, [self.new.row_sizes, self.loss.row_sizes], rtol=attainable(_SAME_SLOPE), atol=0)

    def _outcome(self, *checks: tuple[Array, Outcome]) -> Array:
        infected = self.system.infected
        by_slopes = np.abs(self.new.times(np.asarray(self.base.x[0, infected]))).sum()
        is_finite = np.array(self.new.is_finite and self.loss.is_finite)
        is_linear = (np.abs(self._caused[infected]).sum() <= LINEAR_SLACK * by_slopes) & self._has_limit
        linearised = ((is_finite, Outcome.NOT_A_NUMBER), (is_linear, Outcome.INFINITE_SLOPE))
        return outcome(self.system, *self._base_checks, *linearised, *checks)

    def _steady_infected(self, boost: float, rate: float) -> float:
        """The infected that a steady supply leads to, with `boost` times the infections and `rate` more losses.

        It is infinite if the infection would not decline without that supply.
        """
        matrix = self.loss.plus(self.new.scaled(-boost)).shifted(rate)
        held = matrix.solve(np.ones(self.loss.direct.shape[0]))
        if not np.isfinite(held).all() and matrix.is_m_matrix():
            return _OVERFLOWED
        return float(held.max()) if (held > 0).all() else np.inf

    @cached_property
    def growth(self) -> float:
        growth = float(self.base.growth)
        return growth if abs(growth) > attainable(steady_states.STATIONARY) * self._turnover else 0.0

    def _next_generation(self, rate: float) -> tuple[float, Array]:
        code = self._outcome((np.isfinite(self._steady_infected(0, rate)), Outcome.SELF_SUSTAINING))
        if code != Outcome.FOUND:
            return np.nan, code
        return _threshold(lambda divisor: self._steady_infected(1 / divisor, rate), 1.0), code

    def r0(self) -> tuple[float, Array]:
        return self._next_generation(0.0)

    def r0_prevalence(self) -> tuple[float, Array]:
        number, code = self._next_generation(float(self.base.growth))
        outlasts = code == Outcome.SELF_SUSTAINING and self.base.growth < 0
        number, code = (np.inf, np.array(Outcome.FOUND)) if outlasts else (number, code)
        return _if_found(number, of_composition(self.system, np.asarray(self.growth), code))

    def growth_rate(self) -> tuple[float, Array]:
        if (code := self._outcome()) != Outcome.FOUND:
            return np.nan, code
        shift = 2 * self._turnover  # no infection declines faster than its quickest compartment empties
        root = _threshold(lambda rate: self._steady_infected(1, rate - shift), shift)
        return _if_found(*exponential(self.system, np.asarray(root - shift if root > 0 else np.nan), code))

    def disease_free(self) -> tuple[Array, Array]:
        code = of_composition(self.system, np.asarray(self.growth), outcome(self.system, *self._base_checks))
        return totals_of(self.system, self.base) * (1 if code == Outcome.FOUND else np.nan), code

    def population_growth(self) -> tuple[float, Array]:
        code = outcome(self.system, *self._base_checks)
        return _if_found(*exponential(self.system, np.asarray(self.growth), code))


def _if_found(number: Number, code: Array) -> tuple[float, Array]:
    return float(number) if code == Outcome.FOUND else np.nan, code


Calculation: TypeAlias = Callable[[Large], tuple[Number, Array]]
THRESHOLDS: dict[str, Calculation] = {
    "R0": Large.r0,
    "growth_rate": Large.growth_rate,
    "R0_prevalence": Large.r0_prevalence,
    "population_growth": Large.population_growth,
}


def _threshold(steady_infected: Callable[[float], float], guess: float) -> float:
    """The number above which `steady_infected` is finite, or 0 if it always is. NaN if it has no pole there."""
    low = high = guess
    if np.isfinite(steady_infected(guess)):
        lower = (guess / _WIDENING**power for power in range(1, _MOST_WIDENINGS))
        low = next((trial for trial in lower if not np.isfinite(steady_infected(trial))), 0.0)
        high = low * _WIDENING
    else:
        higher = (guess * _WIDENING**power for power in range(1, _MOST_WIDENINGS))
        high = next((trial for trial in higher if np.isfinite(steady_infected(trial))), np.nan)
        low = high / _WIDENING
    if not high > 0:
        return high
    while high - low > attainable(_BISECTION_TOLERANCE) * high:
        middle = (low + high) / 2
        low, high = (low, middle) if np.isfinite(steady_infected(middle)) else (middle, high)
    at_root = steady_infected(high)
    if at_root > _NEARLY_OVERFLOWING:  # without a proof by pivots, the test may have failed above the root
        return high if at_root == _OVERFLOWED else np.nan
    return high if at_root > _NEARLY_SINGULAR * steady_infected(high * (1 + _SOME_WAY)) else np.nan


def calculate(
    spec: Spec, batch: Batch, at: ArrayLike | None, calculations: Sequence[Calculation]
) -> Sequence[tuple[Array, Array]] | None:
    """Each calculation's values and outcomes for all members, or None where dense matrices must do."""
    if not applies(spec, batch, at):
        return None
    from hivjax.numerics.sparse_jacobian import TooDenseError

    resolution = Resolution(spec, structure_of(spec, batch, with_conserved=False), eager=True)
    time = np.asarray(spec.start) if at is None else freezing_time(spec, at)
    try:
        with np.errstate(all="ignore"):
            members = (Large(resolution, batch.take(member).values, time) for member in range(batch.size))
            found = [[calculation(member) for calculation in calculations] for member in members]
    except TooDenseError as obstacle:
        require_few_states(spec, f"Sparse matrices cannot serve, since {obstacle}.")
        return None
    results = [(np.array(values), np.array(codes)) for values, codes in (zip(*by_member) for by_member in zip(*found))]
    for values, codes in results:
        if (codes == Outcome.INFINITE_SLOPE).any():
            require_few_states(spec, "Sparse matrices cannot take the limit of a power of the infected.")
            return None
        if (np.isnan(values.reshape(batch.size, -1)).all(1) & (codes == Outcome.FOUND)).any():
            require_few_states(spec, "Sparse matrices found no threshold, as may happen if a flow is negative.")
            return None
    return results


def applies(spec: Spec, batch: Batch, at: ArrayLike | None) -> bool:
    is_plain = not (spec.delays or spec.ages or spec.signed or spec.dynamics.discrete)
    is_steady = at is not None or periodicity.is_steady(spec)
    is_concrete = not batch.traced and not is_traced(at)
    return is_plain and is_steady and is_concrete and Reduced(spec).rows.size >= FEWEST_STATES
