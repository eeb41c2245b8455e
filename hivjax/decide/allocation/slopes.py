"""The burden of many plans, and its gradient, in one batch."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.decide.allocation.problem import TOTAL_BURDEN, Plans, Problem
from hivjax.decide.allocation.steps import ERROR_LIMIT, ROUGH_RTOL
from hivjax.model.batch import Batch
from hivjax.numerics.arrays import Array, Values
from hivjax.runtime.tiles import PreparedKernel
from hivjax.runtime.tiling import Tiling
from hivjax.solve.accuracy.discretisation import Discretisation, Solver
from hivjax.solve.plan import Frame
from hivjax.solve.solution import OK

# Most calls have few plans, and pay for the whole of a tile. Without an ensemble, 16 starts then use two cores.
_WIDEST_TILE = 32
_WIDEST_TILE_ALONE = 8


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
        return burden.sum(), jnp.where(static.solver.status(run, valid, ERROR_LIMIT) == OK, burden, jnp.nan)

    slopes, burden = jax.grad(total, has_aux=True)({name: values[name] for name in static.spends})
    return jnp.stack([burden, *(slopes[name] for name in static.spends)])


@dataclass(frozen=True, eq=False)
class MeanBurden:
    """The function from plans to the weighted mean of these members' burdens."""

    problem: Problem
    steps: Discretisation
    members: Batch
    weights: Float[np.ndarray, " members"]
    failed: list[Float[np.ndarray, " programmes"]] = field(default_factory=list)  # plans; its samples add to it too
    _prepared: dict[int, PreparedKernel[Array]] = field(default_factory=dict)  # by the number of plans

    @classmethod
    def whole(cls, problem: Problem, steps: Discretisation) -> "MeanBurden":
        size = problem.members.size
        return cls(problem, steps, problem.members, np.full(size, 1 / size))

    def sample(self, count: int) -> "MeanBurden":
        """This many members, each of which stands for an equal part of the burden under current spending."""
        sizes = np.abs(self.problem.current.burdens)
        if len(sizes) <= count:
            return self
        sizes = sizes if sizes.any() else np.ones(len(sizes))
        order = np.argsort(sizes)
        shares = np.cumsum(sizes[order]) / sizes.sum()
        chosen = order[np.searchsorted(shares, (np.arange(count) + 0.5) / count)]
        weights = sizes.mean() / sizes[chosen] / count
        return MeanBurden(self.problem, self.steps, self.members.take(chosen), weights, self.failed)

    def __call__(self, plans: Plans) -> Slopes:
        if len(plans) not in self._prepared:
            self._prepared[len(plans)] = self._kernel_for(plans)
        spends = self.problem.model.spending(plans, self.members.size)
        numbers = np.reshape(self._prepared[len(plans)].run(spends), (len(plans), self.members.size, -1))
        means = np.sum(numbers * self.weights[:, None], axis=1)
        is_sound = np.isfinite(means).all(1)
        self.failed.extend(plans[~is_sound])
        return Slopes(np.where(is_sound, means[:, 0], np.inf), np.where(is_sound[:, None], means[:, 1:], 0))

    def rough_burdens(self, plans: Plans) -> Float[np.ndarray, " plans"]:
        """Of all the members, without gradients. On the search's own steps, unless a run fails on those."""
        dt = self.steps.request.accuracy.dt
        if dt is None or not np.isfinite(burdens := self.problem.screened(plans, dt, ERROR_LIMIT)).all():
            burdens = self.problem.screened(plans, None, ROUGH_RTOL)
        self.failed.extend(plans[~np.isfinite(burdens).all(1)])
        return burdens.mean(1)

    def _kernel_for(self, plans: Plans) -> PreparedKernel[Array]:
        batch = self.problem.model.under(plans, self.members)
        solver, frame = self.steps.solver(batch.varying)
        # One width however many plans there are, so that there is one compilation. Reverse mode needs twice the room.
        widest = _WIDEST_TILE if self.problem.model.has_members else _WIDEST_TILE_ALONE
        width = max(1, min(self.steps.fits_cache // 2, widest))
        tiling = Tiling.for_searches(width)
        return PreparedKernel(_burden_of_tile, _Compiled(solver, self.problem.model.spends), batch, frame, tiling)
