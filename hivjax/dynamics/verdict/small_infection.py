"""The second route to R0's side of 1: a simulation of a very small infection at the disease-free state."""

import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.outcomes import Outcome
from hivjax.dynamics.refinement import Discretised
from hivjax.dynamics.stability import invasion
from hivjax.dynamics.stability.invasion import Invasion
from hivjax.dynamics.steady import course
from hivjax.errors import HivjaxError, warn
from hivjax.model.batch import Batch
from hivjax.model.spec import Spec
from hivjax.solve.equations.right_side import findings

_SEED = 1e-14  # of the population, in each infected compartment: it stays small even where one case makes many virions
_E_FOLDS = 4  # of the growth rate. Half of them are left to the transient
_CLEAR = 1e-2  # a relative change far above the simulation's error


def is_worth_checking(spec: Spec) -> bool:
    """Whether the flows have switches, which a linearisation could pass over. Without any it is exact algebra."""
    found = findings(spec, ())
    return bool(found.switches or found.hidden)


def _can_be_simulated(system: Collocation) -> bool:
    """A delayed exit needs a history that accounts for the seed, and ages cannot be set to a steady profile."""
    spec = system.spec
    return not set(system.structure.timed) and set(spec.ages) <= set(spec.infected) and not spec.signed


def _simulated_side(system: Collocation, rate: float) -> int:
    """1 if every infected compartment grows, -1 if all decay, and 0 if the run cannot tell."""
    cycle = float(system.period) if system.resolution.periodic else system.resolution.step
    half = course.affordable(system, _E_FOLDS / abs(rate)) / 2
    half = cycle * np.ceil(half / cycle) if cycle else half
    reduced = system.reduced
    healthy = np.maximum(reduced.summed(system.at_start(system.remembered(Invasion).base.x)), 0)
    infected = reduced.holding(system.infected)
    people = healthy[~infected].sum() or 1.0
    try:
        run = course.follow(system, 2 * half, np.where(infected, _SEED * people, healthy), _SEED)
    except HivjaxError:
        return 0
    if not run.is_whole:
        return 0
    middle, last = run.totals[[np.abs(run.t - run.t[0] - half).argmin(), -1]][:, infected]
    is_seen = np.maximum(middle, last) > _CLEAR * run.totals[:, infected].max(0)
    change = (last - middle)[is_seen] / np.maximum(middle, last)[is_seen]
    return int(change.size and (change > _CLEAR).all()) - int(change.size and (change < -_CLEAR).all())


def check_threshold(problem: Discretised, batch: Batch) -> bool:
    """Whether R0, the growth rate and a simulation agree on the fate of a small infection. It warns if they do not."""
    (number,), (code,) = problem.calculate(invasion.r0, batch)
    (rate,), (rate_code,) = problem.calculate(invasion.growth_rate, batch)
    if code != Outcome.FOUND or rate_code != Outcome.FOUND or not 0 < number < np.inf or abs(number - 1) < _CLEAR**2:
        return True
    side = int(np.sign(number - 1))
    other = "the growth rate is"
    seen = int(np.sign(rate))
    with np.errstate(all="ignore"):
        system = problem.system(batch.values)
        if seen == side and np.isfinite(rate) and _can_be_simulated(system):
            other = "the growth of a very small simulated infection is"
            seen = _simulated_side(system, float(rate))
    if seen == -side:
        warn(
            f"R0 of {system.spec.name!r} is {number:.5g}, but {other} {'positive' if seen > 0 else 'negative'}. "
            "The flows may have a switch or a burst that the analysis does not see, so do not rely on its thresholds."
        )
    return seen != -side
