"""What a reader must know of a plan."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from hivjax.decide.allocation.problem import Problem
from hivjax.decide.allocation.search import Optimum

_SAME = 1e-6  # relative; a difference within the solver's error
_NO_HELP = 1e-9  # of the burden, for the whole budget again or for a programme's capacity

UNSETTLED = "The search did not settle, so a better split may lie near this one."
FAILED_PLANS = "Some splits were passed over, because the run of a member fails under them. One of those may be better."


def helps(problem: Problem, best: Optimum) -> Bool[np.ndarray, " programmes"]:
    """Where more money would lower the burden."""
    return -best.gradient * np.maximum(best.budget, problem.current.capacity) > _NO_HELP * abs(best.burden)


def notes(problem: Problem, best: Optimum, burden: str) -> Iterator[str]:
    names = list(problem.programmes)
    low, high = problem.limits
    starts = best.starts
    rivals = best.rivals[best.rivals > best.burden + _SAME * abs(best.burden)]
    if not best.converged:
        yield UNSETTLED
    if rivals.size:
        yield (
            f"The {starts} starts, corners included, ended at different local optima. This is the best that was found, "
            f"and the next has {burden} of about {rivals.min():.4g}."
        )
    else:
        yield f"This is the best of {starts} starts, corners included. No search can prove that none is better."
    if rivals.size < best.rivals.size:
        yield "Other splits do just as well."
    for name, spend, least, most in zip(names, best.spend, low, high):
        if (spend <= least and least > 0) or np.isclose(spend, most, rtol=_SAME, atol=0):
            yield f"{name} is held at its {'lower' if spend <= least else 'upper'} bound."
    useless = (best.spend > low) & ~helps(problem, best)
    if useless.any():
        listed = ", ".join(name for name, is_useless in zip(names, useless) if is_useless)
        yield f"The whole budget is spent, though the last of the money for {listed} does not lower {burden}."
    if best.some_failed:
        yield FAILED_PLANS
    if not problem.current.is_constant:
        yield (
            "Current spending changes during the period, and its mean is shown. The plan is constant, so some of the "
            "difference in the burden comes from when the money is spent."
        )
    if failed := np.sum(~problem.ok):
        yield f"{failed} of {len(problem.ok)} members failed, and are left out of every plan alike."
