"""The burden of many plans, and its gradient, in one batch."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.decide.allocation.problem import TOTAL_BURDEN, Plans, Problem
from hivjax.model.batch import Batch
from hivjax.numerics.arrays import Array, Values
from hivjax.runtime.tiles import PreparedKernel
from hivjax.runtime.tiling import Tiling
from hivjax.solve.accuracy.discretisation import Discretisation, Solver
from hivjax.solve.plan import Frame
from hivjax.solve.solution import OK

SAMPLE = 4  # members that stand for the ensemble while the starts are explored
_SEARCH_RTOL = 3e-6  # of the burden under a usual plan. Every optimum is checked against accurate runs
_EXTREME_RTOL = 3e-4  # and under an extreme one
_STEP_COUNTS = (6, 9, 13, 20, 30, 45, 68, 100, 150, 225)  # each leaves an eighth of the error of the last
_ERROR_LIMIT = 0.3  # a larger sum of the error's estimates, which overstate it a hundred times, shows unstable steps
_WIDEST_TILE = 16  # most calls have few plans, and pay for the whole of a tile


class Slopes(NamedTuple):
    """Of the mean burden. It is infinite for a plan under which a member fails."""

    burden: Float[np.ndarray, " plans"]
    gradient: Float[np.ndarray, "plans programmes"]


class _Compiled(NamedTuple):
    solver: Solver
    spends: tuple[str, ...]


def _burden_of_tile(static: _Compiled, values: Values, frame: Frame) -> Float[Array, "1+programmes members"]:
    """The burden and then its slopes; NaN if the run failed."""

    def total(spends: Values) -> tuple[Array, Array]:
        run, valid = static.solver.run({**values, **spends}, frame)
        totals = run.records[:2, static.solver.row(TOTAL_BURDEN)]
        burden = totals[1] - totals[0]
        return burden.sum(), jnp.where(static.solver.status(run, valid, _ERROR_LIMIT) == OK, burden, jnp.nan)

    slopes, burden = jax.grad(total, has_aux=True)({name: values[name] for name in static.spends})
    return jnp.stack([burden, *(slopes[name] for name in static.spends)])


@dataclass(frozen=True, eq=False)
class MeanBurden:
    """The function from plans to the weighted mean of these members' burdens."""

    problem: Problem
    steps: Discretisation
    members: Batch
    weights: Float[np.ndarray, " members"]
    _prepared: dict[int, PreparedKernel[Array]] = field(default_factory=dict)  # by the number of plans

    @classmethod
    def whole(cls, problem: Problem, steps: Discretisation) -> "MeanBurden":
        size = problem.members.size
        return cls(problem, steps, problem.members, np.full(size, 1 / size))

    def sample(self) -> "MeanBurden":
        """A few members, each of which stands for an equal part of the burden under current spending."""
        sizes = np.abs(self.problem.current.burdens)
        if len(sizes) <= SAMPLE:
            return self
        sizes = sizes if sizes.any() else np.ones(len(sizes))
        order = np.argsort(sizes)
        shares = np.cumsum(sizes[order]) / sizes.sum()
        chosen = order[np.searchsorted(shares, (np.arange(SAMPLE) + 0.5) / SAMPLE)]
        return MeanBurden(self.problem, self.steps, self.members.take(chosen), sizes.mean() / sizes[chosen] / SAMPLE)

    def __call__(self, plans: Plans) -> Slopes:
        if len(plans) not in self._prepared:
            self._prepared[len(plans)] = self._kernel_for(plans)
        spends = dict(zip(self.problem.model.spends, plans.repeat(self.members.size, axis=0).T))
        numbers = np.reshape(self._prepared[len(plans)].run(spends), (len(plans), self.members.size, -1))
        means = np.sum(numbers * self.weights[:, None], axis=1)
        is_sound = np.isfinite(means).all(1)
        return Slopes(np.where(is_sound, means[:, 0], np.inf), np.where(is_sound[:, None], means[:, 1:], 0))

    def rough_burdens(self, plans: Plans) -> Float[np.ndarray, " plans"]:
        """Without gradients. On the search's own steps, unless a run fails on those."""
        accuracy = self.steps.request.accuracy
        if accuracy.dt is not None:
            burdens = self.problem.model.solved(plans, self.members, dt=accuracy.dt, rtol=_ERROR_LIMIT).burdens
            if np.isfinite(burdens).all():
                return burdens @ self.weights
        return self.problem.model.solved(plans, self.members, rtol=_EXTREME_RTOL).burdens @ self.weights

    def _kernel_for(self, plans: Plans) -> PreparedKernel[Array]:
        batch = self.problem.model.under(plans, self.members)
        solver, frame = self.steps.solver(batch.varying)
        # One width however many plans there are, so that there is one compilation. Reverse mode needs twice the room.
        width = max(1, min(self.steps.fits_cache // 2, _WIDEST_TILE))
        tiling = Tiling.for_searches(width)
        return PreparedKernel(_burden_of_tile, _Compiled(solver, self.problem.model.spends), batch, frame, tiling)


def steps_for(problem: Problem, usual: Plans, extreme: Plans) -> Discretisation:
    """The fewest even steps that suit some outlying members under these plans; failing that, the solver's own choice.

    A gradient's cost is its number of steps, and the solver's choice has wide margins, since nothing checks it later.
    """
    plans = np.concatenate([usual, extreme])
    allowed = np.repeat([_SEARCH_RTOL, _EXTREME_RTOL], [len(usual), len(extreme)])[:, None]
    members = problem.members.take(problem.members.sample(SAMPLE))
    batch = problem.model.under(plans, members)
    span = problem.model.between[1] - problem.model.t0
    counts = () if problem.model.spec.dynamics.discrete else _STEP_COUNTS
    runs = (problem.model.solved(plans, members, dt=span / count, rtol=_ERROR_LIMIT) for count in counts)
    for count, (coarse, fine) in zip(counts, itertools.pairwise(runs)):
        is_sound = np.isfinite([coarse.burdens, fine.burdens]).all()
        if is_sound and np.all(np.abs(fine.burdens - coarse.burdens) <= allowed * np.abs(fine.burdens).mean()):
            return problem.model.job(batch, dt=span / count).discretise(batch)
    return problem.model.job(batch, rtol=_SEARCH_RTOL).discretise(batch, tuned=True)
