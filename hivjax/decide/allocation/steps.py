"""Choosing the steps of a search.

A gradient's cost is its number of steps. The solver's own choice has wide margins, since nothing checks it later, so
a search takes the fewest even steps that do, and has its optimum checked.
"""

import numpy as np
from jaxtyping import Float

from hivjax.decide.allocation.problem import Plans, Problem
from hivjax.model.batch import Batch
from hivjax.solve.accuracy.discretisation import Discretisation

ERROR_LIMIT = 0.3  # a larger sum of the error's estimates, which overstate it a hundred times, shows unstable steps
ROUGH_RTOL = 3e-4  # of the burden under an extreme plan
_USUAL_RTOL = 3e-6  # and under a usual one
_STEP_COUNTS = (6, 9, 13, 20, 30, 45, 68, 100, 150, 225)  # each leaves an eighth of the error of the last
_PILOTS = 4  # members, so that the many short trials are cheap


def steps_for(problem: Problem, usual: Plans, extreme: Plans) -> Discretisation:
    """They are accurate for a few outlying members, and stable for all. Failing that, the solver chooses."""
    model = problem.model
    plans = np.concatenate([usual, extreme])
    allowed = np.repeat([_USUAL_RTOL, ROUGH_RTOL], [len(usual), len(extreme)])[:, None]
    pilots = problem.members.sample(_PILOTS)
    span = model.between[1] - model.t0

    def burdens(members: Batch, count: int) -> Float[np.ndarray, "plans members"]:
        return model.solved(plans, members, dt=span / count, rtol=ERROR_LIMIT).burdens

    coarse = None
    for count, finer_count in () if model.spec.dynamics.discrete else zip(_STEP_COUNTS, _STEP_COUNTS[1:]):
        members = problem.members.take(pilots)
        coarse = burdens(members, count) if coarse is None else coarse
        fine = burdens(members, finer_count)
        is_accurate = np.isfinite([coarse, fine]).all() and np.all(abs(fine - coarse) <= allowed * abs(fine).mean())
        coarse = fine
        if not is_accurate:
            continue
        if len(pilots) < problem.members.size:
            unstable = _unstable(problem, plans, span / count)
            if unstable.size:
                pilots = np.union1d(pilots, unstable[:_PILOTS])
                coarse = None
                continue
        batch = model.under(plans, members)
        return model.job(batch, dt=span / count).discretise(batch)
    batch = model.under(plans, problem.members.take(pilots))
    return model.job(batch, rtol=_USUAL_RTOL).discretise(batch, tuned=True)


def _unstable(problem: Problem, plans: Plans, dt: float) -> np.ndarray:
    """The members that fail on such steps under one of the plans, where they do not on the solver's own."""
    fails = ~np.isfinite(problem.screened(plans, dt, ERROR_LIMIT))
    suspects = np.flatnonzero(fails.any(0))
    if not suspects.size:
        return suspects
    are_sound = np.isfinite(problem.model.solved(plans, problem.members.take(suspects), rtol=ROUGH_RTOL).burdens)
    return suspects[np.any(fails[:, suspects] & are_sound, axis=0)]
