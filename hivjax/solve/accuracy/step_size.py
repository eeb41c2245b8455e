"""Choosing a grid for all members to meet `rtol`.

A pilot sample of the members shows where the error arises, and the steps are graded to match. Halving them then
measures the pilot's true error, which calibrates the cheap estimate that every member carries. Members whose
estimate still misses `rtol` are run again, as a batch of their own.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from hivjax.model.batch import Batch
from hivjax.model.structure.timing import timing_parameters
from hivjax.numerics.arrays import Array
from hivjax.runtime.progress import Progress
from hivjax.solve.grid import StepDensity
from hivjax.solve.records import Run, level_rows
from hivjax.solve.request import SURVEY_SLOTS, Request
from hivjax.solve.runner import Runner, checked_nodes, even_density

SMALL_SHARE = 1e-3  # errors are judged against a level's largest output, but at least this share of its peak
_ESTIMATE_OVER_ERROR = 10  # a first guess at how far the summed estimates overstate the error
_SAFETY = 1.3  # members outside the pilot may have this much more error for the same estimate
_UNSTABLE = 1.0  # a larger estimate means that the steps are unstable, and says nothing about where to refine
_AIM = 0.75  # of `rtol`, so that the next grid is likely to pass
_LEAST_STEPS = 32  # fewer might pass over a brief change in the rates
PILOT = 16  # members, at least
_PILOT_COST = 4  # a pilot member costs as much as this many others, since a pilot uses one core and much Python
_LEAST_SAVING = 0.1  # a grid that saves less than this share of the steps is never worth another pilot run
_LEAST_GRADED_SAVING = 0.15  # nor is this worth another survey, since the steps are still to be scaled
_MANY_OUTPUTS = 256  # with more, a step would be shorter than accuracy needs if it had to end on each
_MANY_STATES = 32  # with more, a step costs so much more than an interpolation that every one saved counts
_SAME_TIME = 0.1  # overflows on different grids within this share of each other are a true blow-up
_MOST_TRIES = 8
_MOST_GRADINGS = 7
_MOST_DOUBLINGS = 4
# Limits on how one estimate may change the density of steps.
_MIN_FACTOR = 0.5
_MAX_FACTOR = 4.0
_MIN_LOCAL_FACTOR = 0.6
_MAX_LOCAL_FACTOR = 6.0
_RETRY_FACTOR = 1.2  # for members that narrowly missed
_LEAST_REFINEMENT = 1.1  # after a grid has missed `rtol`
_REFINEMENT_PER_MISS = 0.2  # each further miss makes the order less believable, so refine harder
_MOST_COARSENINGS = 4  # later gradings only refine, so that they cannot cycle
_MOST_STEPS = {"plain": 2**17, "merged cohorts": 8192, "cohorts": 4096}  # each takes some seconds for one member
_STEPS_PER_REQUIRED = 16  # but there is always room for this many between two outputs or breakpoints
_PAST_BUDGET = 1.001  # a capped density must count as having reached the budget, in spite of rounding
_TELLING_SHARE = 0.5  # an estimate below this share of the pilot's largest may be small by chance
# These keep an exact solution's estimates from being zero, as divisors.
_NO_ERROR = 1e-300
_LEAST_ESTIMATE = 1e-30


@dataclass(frozen=True)
class Calibration:
    """From a member's summed estimate to its true error."""

    gain: float = 1.0
    least_estimate: float = 0.0

    @classmethod
    def of(cls, measured: Float[Array, " pilot"], estimates: Float[Array, " pilot"]) -> "Calibration":
        least = _TELLING_SHARE * max(float(estimates.max()), _LEAST_ESTIMATE)
        return cls(gain=_SAFETY * float((measured / np.maximum(estimates, least)).max()), least_estimate=least)

    def error(self, estimate: Float[Array, " members"]) -> Float[np.ndarray, " members"]:
        return self.gain * np.maximum(estimate, self.least_estimate)


@dataclass(frozen=True)
class Tuned:
    density: StepDensity
    finer: Run | None = None  # the pilot on halved steps, with its measured error; None if most of it blew up
    calibration: Calibration = Calibration()


def least_density(request: Request, with_breakpoints: bool = True) -> float:
    """Steps per unit time that are always taken."""
    span = request.span
    # With breakpoints as dense as the nodes, halving the grid would not halve the steps.
    steps = max(_LEAST_STEPS, 2 * request.breakpoints_within(span) * with_breakpoints)
    limits = [k.running_step or lag for k, lag in zip(request.reach.kernels, request.nearest_looks)]
    # Staying shorter than a delay avoids iterating each step, which is worth some extra steps.
    worthwhile = max(4 * max(steps, len(request.outputs)), 1024)
    return max([steps / span, *(1 / limit for limit in limits if limit * worthwhile >= span)])


def first_density(request: Request) -> StepDensity:
    step = 8 * request.spec.step if request.spec.step else request.span / 64
    return even_density(request, max(step, request.span / 1024)).at_least(least_density(request))


def solve_to(
    request: Request, most_steps: float, batch: Batch, progress: Progress | None
) -> tuple[Run, Bool[np.ndarray, " members"]]:
    """A run whose `error` is each member's estimated error, and the members that met `rtol` or truly blow up."""
    tuner = Tuner.of(Runner.of(_with_shortcuts(request, batch), batch), most_steps)
    runner = tuner.runner
    density = first_density(request)
    pending = np.arange(batch.size)
    result = None
    failures = np.full((2, batch.size), np.nan)
    settled = np.zeros(batch.size, bool)
    while True:
        is_first = result is None
        members = batch if is_first else batch.take(pending)
        sample = members.sample(max(runner.tiling.width, PILOT))
        least_saving = max(_LEAST_SAVING, _PILOT_COST * len(sample) / members.size) if is_first else 1.0
        tuned = tuner.tune(members.take(sample), density, may_coarsen=is_first, least_saving=least_saving)
        nodes = checked_nodes(runner.request, tuned.density)
        if tuned.finer is not None and len(sample) == members.size:
            run = tuned.finer
            steps = 2 * len(nodes) - 2
        else:
            run = runner.run(members, nodes, progress=progress)
            steps = len(nodes) - 1
            run = run._replace(error=tuned.calibration.error(run.error))
        run = run._replace(steps=np.full(members.size, steps))
        if result is None:
            result = run
        else:
            result.put(pending, run)
        # A true blow-up happens at the same time on every grid; an unstable step's moves with the step.
        overflowed = ~np.isfinite(run.error)
        failed_at = np.where(overflowed, run.failed_at, np.nan)
        with np.errstate(invalid="ignore"):
            confirmed = (np.abs(failures[:, pending] - failed_at) <= _SAME_TIME * failed_at).all(0)
        failures[:, pending] = failures[1, pending], failed_at
        settled[pending] = (run.error <= request.rtol) | confirmed
        if settled.all() or tuned.density.steps >= tuner.most_steps:
            return result, settled
        is_unstable = tuned.finer is None or overflowed[~settled[pending]].any()
        pending = np.flatnonzero(~settled)
        density = tuner.within_budget(tuned.density * (_MAX_FACTOR if is_unstable else _RETRY_FACTOR))


def _with_shortcuts(request: Request, batch: Batch) -> Request:
    """Approximations that are safe here, because the comparison of two grids measures their error."""
    spec = request.spec
    # That error does not cover profiles, or outputs that read the ages, so these keep every cohort.
    reads_ages = len(request.ages) or spec.outputs_of_age & set(request.record)
    steps_alike = not timing_parameters(spec) & set(batch.varying)
    pays = len(request.outputs) > _MANY_OUTPUTS or level_rows(spec, request.record).size > _MANY_STATES
    interpolates = pays and steps_alike and not spec.delays and not spec.ages
    return replace(request, merges=bool(spec.ages and not reads_ages), interpolates=interpolates)


@dataclass(frozen=True)
class Tuner:
    runner: Runner
    most_steps: float

    @classmethod
    def of(cls, runner: Runner, most_steps: float) -> "Tuner":
        request = runner.request
        budget = _MOST_STEPS["merged cohorts" if request.merges else "cohorts" if request.spec.ages else "plain"]
        required = len(request.outputs) + request.breakpoints_within(request.span)
        return cls(runner=runner, most_steps=min(most_steps, max(budget, _STEPS_PER_REQUIRED * required)))

    def within_budget(self, density: StepDensity) -> StepDensity:
        capped = density * min(1.0, _PAST_BUDGET * self.most_steps / density.steps)
        return capped.at_least(least_density(self.runner.request))

    def tune(self, pilot: Batch, density: StepDensity, may_coarsen: bool = True, least_saving: float = 1.0) -> Tuned:
        """Grade the steps, then scale them until halving them changes the pilot by less than `rtol`.

        If the first steps pass with room to spare, fewer are tried, so long as that saves a share of `least_saving`.
        """
        density, is_stable = self._graded(pilot, density, may_coarsen)
        if not is_stable:
            return Tuned(density)
        request = self.runner.request
        fallback = None  # the first steps, while fewer are tried; its fine run serves for those too
        misses = 0
        for _ in range(_MOST_TRIES):
            tuned, worst = _measured(self.runner, pilot, density, fallback.finer if fallback else None)
            if worst <= request.rtol:
                if fallback or misses:
                    return tuned
                fallback = tuned
                least_factor = _MIN_FACTOR
            elif density.steps >= self.most_steps:
                break
            else:
                least_factor = _LEAST_REFINEMENT + _REFINEMENT_PER_MISS * misses
                misses += 1
            factor = (worst / (_AIM * request.rtol)) ** (1 / request.stepper.order)
            # The longest steps may be as long as stability allows, so economy is sought in the others.
            scaled = density * float(np.clip(factor, least_factor, _MAX_FACTOR))
            density = self.within_budget(scaled.at_least(density.density.min()))
            if fallback and self._saving(fallback.density, density) < least_saving:
                break
        return fallback or tuned

    def _saving(self, before: StepDensity, after: StepDensity) -> float:
        """The share of the steps that is saved. Outputs may force more steps than either density asks for."""
        request = self.runner.request
        return 1 - len(checked_nodes(request, after)) / len(checked_nodes(request, before))

    def _graded(self, pilot: Batch, density: StepDensity, may_coarsen: bool) -> tuple[StepDensity, bool]:
        """Steps that each add the same estimated error, and whether most of the pilot is stable on them."""
        request = self.runner.request
        target = _ESTIMATE_OVER_ERROR * request.rtol
        order = request.stepper.estimate_order
        stable_density = density
        stable_members = 0
        doublings = 0
        attempt = 0
        while attempt < _MOST_GRADINGS:
            nodes = checked_nodes(request, density)
            # The stretches are shortest at the start, where transients are.
            ends = np.unique(np.ceil((len(nodes) - 1) * np.linspace(0, 1, SURVEY_SLOTS + 1) ** 2).astype(int))
            survey = self.runner.survey(pilot, nodes, ends[1:])
            stable = survey.error < _UNSTABLE
            if stable.sum() < stable_members:
                # Longer steps were accurate enough but not stable: go back, and from now on only refine.
                density = stable_density
                stable_members = 0
                attempt += 1
                may_coarsen = False
                continue
            if 2 * stable.sum() <= len(stable):
                if doublings == _MOST_DOUBLINGS or density.steps >= self.most_steps:
                    return density, False
                density = self.within_budget(density * 2)
                doublings += 1
                continue
            stable_density = density
            stable_members = int(stable.sum()) if may_coarsen else 0
            attempt += 1
            counts = np.diff(ends)
            per_step = _largest_increases(survey, len(counts), stable) / counts + _NO_ERROR
            even = (target / (counts @ per_step ** (1 / order))) ** (order / (order - 1))
            least_factor = _MIN_LOCAL_FACTOR if may_coarsen and attempt < _MOST_COARSENINGS else 1.0
            factor = np.clip((per_step / even) ** (1 / order), least_factor, _MAX_LOCAL_FACTOR)
            graded = self.within_budget(StepDensity(nodes[ends], factor * counts / np.diff(nodes[ends])))
            if survey.error[stable].max() <= 2 * target and self._saving(density, graded) < _LEAST_GRADED_SAVING:
                break
            density = graded
        return density, True


def _largest_increases(survey: Run, stretches: int, members: Bool[Array, " members"]) -> Float[np.ndarray, " n"]:
    """For each stretch, the most that it added to the summed estimate of any level in any of these members."""
    summed = survey.records[:stretches, : len(survey.peak)]
    with np.errstate(invalid="ignore"):
        largest = np.concatenate([summed[:1].max(1), (summed[1:] - summed[:-1]).max(1)])
    return largest[:, members].max(1).astype(float)


def _measured(runner: Runner, pilot: Batch, density: StepDensity, fine: Run | None) -> tuple[Tuned, float]:
    """Compare the pilot on these steps and on halved ones, or with a `fine` run on still shorter ones.

    Also gives the largest calibrated error.
    """
    nodes = checked_nodes(runner.request, density)
    outputs = len(runner.request.outputs)
    if fine is None:
        coarse, fine = runner.run_with_halved(pilot, nodes)
    else:
        coarse = runner.run(pilot, nodes)
    levels = len(fine.peak)
    with np.errstate(invalid="ignore", over="ignore"):
        scale = np.maximum(np.abs(fine.records[:outputs, :levels]).max(0), SMALL_SHARE * fine.peak)
        change = (np.abs(fine.records[:outputs, :levels] - coarse.records[:outputs, :levels]).max(0) / scale).max(0)
    change = np.where(np.isfinite(fine.error), np.nan_to_num(change, nan=_UNSTABLE, posinf=_UNSTABLE), np.inf)
    stable = (coarse.error < _UNSTABLE) & np.isfinite(change)
    if not stable.any():
        return Tuned(density), _UNSTABLE
    calibration = Calibration.of(change[stable], coarse.error[stable])
    tuned = Tuned(density, finer=fine._replace(error=change), calibration=calibration)
    return tuned, float(calibration.error(coarse.error[stable]).max())
