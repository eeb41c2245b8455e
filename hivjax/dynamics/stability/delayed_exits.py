"""Checking that the people who leave a compartment after a delay are those who entered it."""

import numpy as np

from hivjax.dynamics.discretise import history
from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.refinement import Discretised
from hivjax.dynamics.stability.invasion import Invasion
from hivjax.errors import warn
from hivjax.model.batch import Batch
from hivjax.numerics.arrays import is_traced

_MISMATCH = 0.01  # of those in the compartment, or of those whom the history takes out of it
_NO_ONE = 1e-8  # as a share of the population


def _has_cohorts(system: Collocation) -> bool:
    """Whether it is known before a run who leaves when.

    A frozen clock holds the factor 1 - tau' but not its lag's change, and below the first order no one keeps count.
    """
    is_frozen = system.lengths_read.time and not system.resolution.periodic
    is_known = not system.lengths_read.state and not is_frozen
    return is_known and bool(system.is_first_order and system.remembered(Collocation.lengths_of_time_hold))


def warn_of_history(problem: Discretised, batch: Batch) -> float:
    """Warn if the first member's history does not account for those who start in a compartment with a delayed exit.

    Returns how many then stay infected for ever, since they do not die either.
    """
    spec = problem.resolution.spec
    timed = problem.resolution.structure.timed
    if batch.traced or is_traced(problem.frozen_at) or not set(timed) & set(spec.infected):
        return 0.0
    with np.errstate(all="ignore"):
        system = problem.system(batch.take(0).values)
        if not _has_cohorts(system):
            return 0.0
        invasion = Invasion(system)
        size = system.reduced.rows.size
        death = np.zeros(size)
        is_cohort = np.zeros(size, bool)
        overdrawn = np.zeros(size, bool)
        death[invasion.rows] = system.mean(invasion.death) * invasion.timed
        is_cohort[invasion.rows] = invasion.is_cohort
        overdrawn[invasion.rows] = invasion.overdrawn
        static = (system.reduced, system.resolution.periodic)
        leaving = -system.call(history.still_to_come, static, system.origin, np.ones(size), death)
    present = np.asarray(system.initial)
    allowed = np.maximum(_MISMATCH * np.maximum(present, leaving), _NO_ONE * np.abs(present).sum())
    unaccounted = is_cohort & (np.abs(present - leaving) > allowed)
    for name in timed:
        span = system.reduced.rows.spans[name]
        if overdrawn[span].any():
            warn(
                f"More people leave {name!r} after the delay than survive it, so it can go negative. "
                "Multiply the delayed exit by the chance of surviving the delay."
            )
        elif unaccounted[span].any():
            warn(
                f"The history does not account for those in {name!r} at the start: it holds {present[span].sum():.6g}, "
                f"and the history's infections stand for {leaving[span].sum():.6g}. The difference never takes the "
                "delayed exit, so a simulation is off by it. R0 and the growth rate are not affected. "
                "Give an initial value and a `history` that agree."
            )
    return float(np.maximum(present - leaving, 0) @ (is_cohort & (death == 0)))
