"""Choosing the steps to meet `rtol`.

A pilot sample of the members shows where the error arises, and the steps are graded to match. Halving them then
measures the pilot's true error, which calibrates the cheap estimate that every member carries. Members whose
estimate still misses `rtol` are run again, as a batch of their own.
"""

from dataclasses import dataclass

import numpy as np

from hivjax.model.batch import Batch
from hivjax.solve.grid import Pace, halved
from hivjax.solve.integrate import Run
from hivjax.solve.plan import SURVEY_SLOTS, Request
from hivjax.solve.runner import Runner, checked_nodes
from hivjax.solve.stepper import ORDER
from hivjax.solve.tiles import Progress

_ESTIMATE_OVER_ERROR = 10  # a first guess at how far the summed fourth-order estimates overstate the error
_SAFETY = 1.3
_TAME = 1.0  # a larger estimate means that the steps are unstable, and says nothing about where to refine


@dataclass(frozen=True)
class Tuned:
    pace: Pace
    finer: Run | None = None  # the pilot on halved steps, with its measured error; None if most of it blew up
    gain: float = 1.0
    least_estimate: float = 0.0

    def error(self, estimate: np.ndarray) -> np.ndarray:
        return self.gain * np.maximum(estimate, self.least_estimate)


def most_steps(request: Request) -> float:
    budget = 8192 if request.merges else 4096 if request.spec.ages else 2**17
    return max(budget, 16 * (len(request.outputs) + request.breakpoints_within(request.span)))


def slowest_pace(request: Request) -> float:
    """Steps per unit time that are always taken."""
    span = request.span
    # With breakpoints as dense as the nodes, halving the grid would not halve the steps.
    steps = max(32, 2 * request.breakpoints_within(span))
    limits = [k.running_step or k.shortest for k in request.reach.kernels]
    # Staying shorter than a delay avoids iterating each step, which is worth some extra steps.
    worthwhile = max(4 * max(steps, len(request.outputs)), 1024)
    return max([steps / span, *(1 / limit for limit in limits if limit * worthwhile >= span)])


def first_pace(request: Request) -> Pace:
    step = 8 * request.spec.step if request.spec.step else request.span / 64
    return Pace.uniform(request.span, max(step, request.span / 1024)).at_least(slowest_pace(request))


def solve_to(runner: Runner, batch: Batch, rtol: float, progress: Progress | None) -> tuple[Run, int]:
    """A run whose `error` is each member's estimated error, and the most steps that any member took."""
    request = runner.request
    pace, pending, result = first_pace(request), np.arange(batch.size), None
    failures = np.full((2, batch.size), np.nan)
    while True:
        members = batch if result is None else batch.take(pending)
        sample = members.sample(max(runner.tiling.width, 16))
        is_first = result is None
        tuned = tune(runner, members.take(sample), pace, rtol, is_first, is_first and members.size > 8 * len(sample))
        nodes = checked_nodes(request, tuned.pace)
        if tuned.finer is not None and len(sample) == members.size:
            run, steps = tuned.finer, 2 * len(nodes) - 2
        else:
            run, steps = runner.run(members, nodes, progress=progress), len(nodes) - 1
            run = run._replace(error=tuned.error(run.error))
        if result is None:
            result = run
        else:
            for whole, part in zip(result, run):
                whole[..., pending] = part
        # A true blow-up happens at the same time on every grid; an unstable step's moves with the step.
        overflowed = ~np.isfinite(run.error)
        failed_at = np.where(overflowed, run.failed_at, np.nan)
        with np.errstate(invalid="ignore"):
            confirmed = (np.abs(failures[:, pending] - failed_at) <= 0.1 * failed_at).all(0)
        failures[:, pending] = failures[1, pending], failed_at
        again = ~(run.error <= rtol) & ~confirmed
        if not again.any() or tuned.pace.steps >= most_steps(request):
            return result, steps
        pending = pending[again]
        pace = _within_budget(request, tuned.pace * (4 if overflowed[again].any() or tuned.finer is None else 1.2))


def _within_budget(request: Request, pace: Pace) -> Pace:
    return (pace * min(1.0, 1.001 * most_steps(request) / pace.steps)).at_least(slowest_pace(request))


def tune(
    runner: Runner, pilot: Batch, pace: Pace, rtol: float, may_coarsen: bool = True, economise: bool = False
) -> Tuned:
    """Grade the steps, then scale them until halving them changes the pilot by less than `rtol`."""
    request = runner.request
    pace, is_tame = _graded(runner, pilot, pace, _ESTIMATE_OVER_ERROR * rtol, may_coarsen)
    if not is_tame:
        return Tuned(pace)
    accepted = None
    for attempt in range(8):
        tuned, worst = _measured(runner, pilot, pace)
        factor = (worst / (0.75 * rtol)) ** (1 / ORDER)
        if worst <= rtol:
            if not economise or factor > 0.85 or attempt:
                return tuned
            accepted = tuned
        elif accepted is not None or pace.steps >= most_steps(request):
            return accepted or tuned
        pace = _within_budget(request, pace * float(np.clip(factor, 0.5 if worst <= rtol else 1.1 + 0.2 * attempt, 4)))
    return tuned


def _graded(runner: Runner, pilot: Batch, pace: Pace, target: float, may_coarsen: bool) -> tuple[Pace, bool]:
    """Steps that each add the same estimated error, and `target` in all."""
    request, stable, doublings, attempt = runner.request, None, 0, 0
    while attempt < 7:
        nodes = checked_nodes(request, pace)
        ends = np.unique(np.ceil((len(nodes) - 1) * np.linspace(0, 1, SURVEY_SLOTS + 1) ** 2).astype(int))
        survey = runner.survey(pilot, nodes, ends[1:])
        tame = survey.error < _TAME
        if stable is not None and tame.sum() < stable[1]:
            # Longer steps were accurate enough but not stable: go back, and from now on only refine.
            pace, stable, attempt, may_coarsen = stable[0], None, attempt + 1, False
            continue
        if 2 * tame.sum() <= len(tame):
            if doublings == 4 or pace.steps >= most_steps(request):
                return pace, False
            pace, doublings = _within_budget(request, pace * 2), doublings + 1
            continue
        stable, attempt = (pace, tame.sum()) if may_coarsen else None, attempt + 1
        summed = survey.records[: len(ends) - 1, : len(survey.peak), tame]
        counts = np.diff(ends)
        per_step = np.diff(summed, axis=0, prepend=0).max(axis=(1, 2)).astype(float) / counts + 1e-300
        even = (target / (counts @ per_step ** (1 / ORDER))) ** (ORDER / (ORDER - 1))
        factor = np.clip((per_step / even) ** (1 / ORDER), 0.6 if may_coarsen and attempt < 4 else 1.0, 6)
        graded = _within_budget(request, Pace(nodes[ends], factor * counts / np.diff(nodes[ends])))
        if survey.error[tame].max() <= 2 * target and len(graded.nodes(request.outputs)) > 0.85 * len(nodes):
            break
        pace = graded
    return pace, True


def _measured(runner: Runner, pilot: Batch, pace: Pace) -> tuple[Tuned, float]:
    """Compare the pilot on these steps and on halved ones. Also gives the largest calibrated error."""
    nodes, outputs = checked_nodes(runner.request, pace), len(runner.request.outputs)
    coarse, fine = runner.run(pilot, nodes), runner.run(pilot, halved(nodes), refinement=2)
    levels = len(fine.peak)
    with np.errstate(invalid="ignore", over="ignore"):
        scale = np.maximum(np.abs(fine.records[:outputs, :levels]).max(0), 1e-3 * fine.peak)
        change = (np.abs(fine.records[:outputs, :levels] - coarse.records[:outputs, :levels]).max(0) / scale).max(0)
    change = np.where(np.isfinite(fine.error), np.nan_to_num(change, nan=_TAME, posinf=_TAME), np.inf)
    tame = (coarse.error < _TAME) & np.isfinite(change)
    if not tame.any():
        return Tuned(pace), _TAME
    largest = max(float(coarse.error[tame].max()), 1e-30)
    gain = _SAFETY * float((change[tame] / np.maximum(coarse.error[tame], 0.5 * largest)).max())
    return Tuned(pace, fine._replace(error=change), gain, 0.5 * largest), gain * largest


def nodes_for_derivatives(request: Request, nominal: Batch, rtol: float) -> np.ndarray:
    """A grid for a run that cannot adapt: tuned at the nominal values, and then made finer for a margin."""
    spec = request.spec
    sample = nominal.take(nominal.sample(16))
    values = {name: np.concatenate([sample.values[name]] * 2) for name in sample.varying}
    # A solution at rest allows any step, but its derivatives do not: so copies are moved off their initial state.
    states = {name: sample.each(lambda v, name=name: spec.initial_state(v)[name]) for name in spec.shapes}  # type: ignore[misc]
    scale = max((np.abs(state).max() for state in states.values()), default=0.0) or 1.0
    for name, state in states.items():
        state = np.broadcast_to(state, (sample.size, *spec.shapes[name]))
        values[f"{name}.initial"] = np.concatenate([state, 1.02 * state + 1e-3 * scale])
    pilot = Batch({**sample.values, **values}, tuple(values))
    runner, pace = Runner.of(request, pilot), first_pace(request)
    while (tuned := tune(runner, pilot, pace, rtol)).finer is None and pace.steps < most_steps(request) / 16:
        pace = pace * 4
    return checked_nodes(request, tuned.pace * 2)
