"""Schedules simulated to full accuracy. Every number that is reported comes from here, and none from the search."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.decide.control.posing.objective import INTEGRALS
from hivjax.decide.control.posing.problem import Problem, Schedules
from hivjax.solve.job import Job
from hivjax.solve.solution import Solution


class Measured(NamedTuple):
    """Of one candidate."""

    parts: Float[np.ndarray, " 3"]  # the burden, the cost and the terminal cost, as means over the ensemble
    times: Float[np.ndarray, " times"]
    highest: Float[np.ndarray, "times limits"]  # in any member
    ceilings: Float[np.ndarray, " limits"]
    failure: str  # empty if every member's run can be trusted

    @property
    def total(self) -> float:
        return float(self.parts.sum())

    @property
    def size(self) -> float:
        """Of the total, whose parts may cancel."""
        return float(np.abs(self.parts).sum())

    def excess(self, sizes: Float[np.ndarray, " limits"]) -> Float[np.ndarray, " times"]:
        """The most by which any limit is passed at each time, relative to its size."""
        return np.max((self.highest - self.ceilings) / sizes, axis=1, initial=0.0)


def simulated(
    problem: Problem, schedules: Schedules, times: Float[np.ndarray, " times"], outputs: tuple[str, ...]
) -> Solution:
    """Its members are the whole ensemble under the first candidate, then under the second, and so on."""
    batch = problem.members(schedules)
    map_step = problem.dt if problem.spec.dynamics.discrete else None
    return Job.of(problem.spec, batch, times, dt=map_step, outputs=outputs).keeping_small_values().solve(batch)


def summed(problem: Problem, solution: Solution, name: str) -> Float[np.ndarray, "candidates members times"]:
    """An output, summed over its entries."""
    values = np.asarray(solution[name])
    return values.reshape(*values.shape[:2], -1).sum(-1).reshape(-1, problem.batch.size, len(solution.t))


def measured(problem: Problem, schedules: Schedules, times: Float[np.ndarray, " times"]) -> list[Measured]:
    """The last of `times` must be the end."""
    return read(problem, simulated(problem, schedules, times, problem.outputs))


def read(problem: Problem, solution: Solution) -> list[Measured]:
    times = solution.t
    count = len(solution.ok) // problem.batch.size
    at_end = {name: summed(problem, solution, name)[..., -1].mean(1) for name in (*INTEGRALS, *problem.terminal)}
    terminal = sum((weight * at_end[name] for name, weight in problem.terminal.items()), np.zeros(count))
    parts = np.stack([*(at_end[name] for name in INTEGRALS), terminal], axis=1)
    highest = np.empty((count, len(times), len(problem.limits)))
    for index, name in enumerate(problem.limits):
        highest[..., index] = summed(problem, solution, name).max(1)
    found = []
    for own_parts, own_highest, statuses in zip(parts, highest, np.reshape(solution.status, (count, -1))):
        failure = ", ".join(f"status {status!r}" for status in sorted(set(statuses.tolist()) - {"ok"}))
        if not failure and not (np.isfinite(own_parts).all() and np.isfinite(own_highest).all()):
            failure = "a terminal cost or a limited output that is not a number"
        trusted = np.full_like(own_parts, np.nan) if failure else own_parts
        found.append(Measured(trusted, times, own_highest, problem.ceilings, failure))
    return found
