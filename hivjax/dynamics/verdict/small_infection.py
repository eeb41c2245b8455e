"""The second route to R0's side of 1: a simulation of a very small infection at the disease-free state."""

import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.outcomes import Outcome
from hivjax.dynamics.refinement import Discretised
from hivjax.dynamics.stability.invasion import Invasion
from hivjax.dynamics.steady import course
from hivjax.errors import HivjaxError, warn
from hivjax.model.batch import Batch
from hivjax.model.spec import Spec
from hivjax.solve.equations.right_side import findings

_SEED = 1e-32  # of the population, in each infected compartment
_STILL_SMALL = 1e-6  # of the population. A fast infection may pass it within one period, and the run then says nothing
_E_FOLDS = 4  # of the growth rate, half of which are left to the transient. A decay is soon below the tolerance
_MOST_E_FOLDS = 48  # of a growing infection
_LAGS = 10  # a run that is long beside its delays has shed its history, and shares its compiled code with others
_AT_THRESHOLD = 1e-4  # nearer to 1 than this, R0's side is within the error of a discretised growth rate
_CLEAR = 1e-2  # a relative change far above the simulation's error


def is_worth_checking(spec: Spec) -> bool:
    """Whether the flows have switches, which a linearisation could pass over. Without any it is exact algebra."""
    found = findings(spec, ())
    return bool(found.switches or found.hidden)


def _can_be_simulated(system: Collocation) -> bool:
    """A delayed exit needs a history that accounts for the seed, and ages cannot be set to a steady profile."""
    spec = system.spec
    return not system.structure.timed and set(spec.ages) <= set(spec.infected) and not spec.signed


def _simulated_side(system: Collocation, rate: float) -> int:
    """1 if every infected compartment grows, -1 if all decay, and 0 if the run cannot tell."""
    cycle = float(system.period) if system.resolution.periodic else system.resolution.step
    rules = system.remembered(Invasion).system.grid.rules
    longest_lag = max((float(lags.max()) for lags, _ in rules), default=0.0)
    span = max(_E_FOLDS / abs(rate), min(_LAGS * longest_lag, _MOST_E_FOLDS / rate))
    half = course.affordable(system, span) / 2
    half = cycle * np.ceil(half / cycle) if cycle else half
    reduced = system.reduced
    healthy = np.maximum(reduced.summed(system.at_start(system.remembered(Invasion).base.x)), 0)
    infected = reduced.holding(system.infected)
    people = healthy[~infected].sum() or 1.0
    try:
        run = course.follow(system, 2 * half, np.where(infected, _SEED * people, healthy), _SEED, at_first_order=True)
    except HivjaxError:
        return 0
    if not run.is_whole or run.infected.max() > _STILL_SMALL * people:
        return 0
    middle, last = run.totals[[np.abs(run.t - run.t[0] - half).argmin(), -1]][:, infected]
    is_seen = np.maximum(middle, last) > _CLEAR * run.totals[:, infected].max(0)
    change = (last - middle)[is_seen] / np.maximum(middle, last)[is_seen]
    is_clear = change.size and ((change > _CLEAR).all() or (change < -_CLEAR).all())
    return int(np.sign(change[0])) if is_clear else 0


def check_threshold(problem: Discretised, batch: Batch, number: float, rate: float, simulates: bool = True) -> bool:
    """Whether R0, the growth rate and a simulation agree on the fate of a small infection. It warns if they do not."""
    if not 0 < number < np.inf or abs(number - 1) < _AT_THRESHOLD:
        return True
    if problem.resolution.spec.is_fractional:  # the threshold is that of the first order, which is quick to simulate
        with np.errstate(all="ignore"):
            root, code = problem.system(batch.values).remembered(Invasion).leading_root()
        rate = float(root) if code == Outcome.FOUND else np.nan
    if np.isnan(rate):
        return True
    side = int(np.sign(number - 1))
    other = "the growth rate is"
    seen = int(np.sign(rate))
    with np.errstate(all="ignore"):
        system = problem.system(batch.values)
        if simulates and seen == side and np.isfinite(rate) and _can_be_simulated(system):
            other = "the growth of a very small simulated infection is"
            seen = _simulated_side(system, float(rate))
    if seen == -side:
        warn(
            f"R0 of {system.spec.name!r} is {number:.5g}, but {other} {'positive' if seen > 0 else 'negative'}. "
            "The flows may have a switch or a burst that the analysis does not see, so do not rely on its thresholds."
        )
    return seen != -side
