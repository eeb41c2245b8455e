"""What the search minimises, and its gradient: the total, plus a penalty on what passes its ceiling."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hivjax.decide.control.posing.problem import Problem, Schedules
from hivjax.decide.control.posing.schedules import by_parameter
from hivjax.model.batch import Batch
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.layout import members_last
from hivjax.runtime.tiles import over_members
from hivjax.runtime.tiling import Tiling
from hivjax.solve.accuracy import policy
from hivjax.solve.accuracy.discretisation import Solver
from hivjax.solve.job import Job
from hivjax.solve.plan import Frame
from hivjax.solve.solution import OK

_PENALTY = "control/penalty/"  # before each field of `Penalty`, which travels with a member's values


class Penalty(NamedTuple):
    """The merit is `emphasis` times the total, plus the sum of `stiffness` max(0, output - ceiling)^2 / 2."""

    emphasis: Float[np.ndarray, " members"]
    stiffness: Float[np.ndarray, "members limits"]
    ceilings: Float[np.ndarray, "members times limits"]


class Trial(NamedTuple):
    values: Float[np.ndarray, "controls knots"]
    scheduled: Bool[np.ndarray, " controls"]
    penalty: Penalty


class Merit(NamedTuple):
    """Of one trial. All but `limited` are means over the ensemble."""

    value: float
    slopes: Float[np.ndarray, "controls knots"]
    parts: Float[np.ndarray, " 3"]  # the burden, the cost and the terminal cost
    limited: Float[np.ndarray, "members times limits"]
    is_sound: bool


class _Compiled(NamedTuple):
    solver: Solver
    schedules: tuple[str, ...]  # the values that are differentiated
    limited_rows: tuple[int, ...]
    times: int
    error_limit: float


class _Tile(NamedTuple):
    value: Float[Array, " members"]
    slopes: Values
    parts: Float[Array, "3 members"]
    limited: Float[Array, "times limits members"]
    is_sound: Bool[Array, " members"]


def _merit_of_tile(static: _Compiled, values: Values, shared: tuple[Frame, Float[Array, "3 rows"]]) -> _Tile:
    frame, part_weights = shared
    own = {name: value for name, value in values.items() if not name.startswith(_PENALTY)}

    def merit(schedules: Values) -> tuple[Array, _Tile]:
        run, valid = static.solver.run({**own, **schedules}, frame)
        last = run.records[static.times - 1]
        # An output that has no weight may be undefined.
        parts = jnp.sum(jnp.where(part_weights[..., None] != 0, last, 0) * part_weights[..., None], axis=1)
        value = values[_PENALTY + "emphasis"] * parts.sum(0)
        limited = run.records[: static.times, np.array(static.limited_rows, int)]
        if static.limited_rows:
            excess = jnp.maximum(limited - members_last(values[_PENALTY + "ceilings"]), 0)
            value += jnp.sum(values[_PENALTY + "stiffness"].T * excess**2, axis=(0, 1)) / 2
        is_sound = static.solver.status(run, valid, static.error_limit) == OK
        return value.sum(), _Tile(value=value, slopes={}, parts=parts, limited=limited, is_sound=is_sound)

    slopes, tile = jax.grad(merit, has_aux=True)({name: own[name] for name in static.schedules})
    return tile._replace(slopes=members_last(slopes))


@dataclass(frozen=True, eq=False)
class Merits:
    """Evaluates trials in one batch, on steps that were settled beforehand."""

    problem: Problem
    static: _Compiled
    shared: tuple[Frame, Float[np.ndarray, "3 rows"]]
    tiling: Tiling

    @classmethod
    def on(cls, problem: Problem, job: Job, batch: Batch) -> "Merits":
        """With steps that suit `batch`, and the limits imposed at the job's times, of which the last is the end."""
        steps = job.discretise(batch, tuned=True)
        solver, frame = steps.solver(batch.varying)
        static = _Compiled(
            solver=solver,
            schedules=tuple(f"{parameter}.schedule" for parameter in by_parameter(problem.targets)),
            limited_rows=tuple(map(solver.row, problem.limits)),
            times=len(job.times),
            error_limit=max(policy.error_limit(job.request, traced=True), policy.COARSE_STEP_ERROR),
        )
        # One width however many searches are left, so that there is one compilation. Reverse mode needs twice the room.
        tiling = Tiling.of(problem.starts * problem.batch.size, max(1, steps.fits_cache // 2))
        return cls(problem=problem, static=static, shared=(frame, problem.part_weights(solver.rows)), tiling=tiling)

    def __call__(self, trials: list[Trial]) -> list[Merit]:
        problem = self.problem
        values = np.array([trial.values for trial in trials])
        batch = problem.members(Schedules(values, np.array([trial.scheduled for trial in trials])))
        joined = map(np.concatenate, zip(*(trial.penalty for trial in trials)))
        penalties = {_PENALTY + name: array for name, array in zip(Penalty._fields, joined) if array.size}
        batch = Batch({**batch.values, **penalties}, (*batch.varying, *penalties))
        tile = over_members(_merit_of_tile, self.static, batch, self.shared, self.tiling)
        tile = jax.tree.map(lambda leaf: leaf.reshape(len(trials), problem.batch.size, *leaf.shape[1:]), tile)
        slopes = np.empty_like(values)
        for parameter, controls in by_parameter(problem.targets).items():
            slopes[:, controls] = tile.slopes[f"{parameter}.schedule"].mean(1)
        value = tile.value.mean(1)
        is_sound = tile.is_sound.all(1) & np.isfinite(value) & np.isfinite(slopes).all((1, 2))
        each = zip(value.tolist(), slopes, tile.parts.mean(1), tile.limited, is_sound.tolist())
        return [Merit(*own) for own in each]
