"""Solving concrete values as the policy says, and moving on to another stepper for the members that need it."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from hivjax.model.batch import Batch
from hivjax.runtime.progress import Progress
from hivjax.solve import records
from hivjax.solve.accuracy import error_control, kernel_sums, policy, step_size
from hivjax.solve.records import Run, record_rows
from hivjax.solve.request import Control, Request
from hivjax.solve.runner import Runner, stepped_nodes

_KERNEL_SHARE = 0.25  # of `rtol`, for the error of the chains in the pilot
_STEPS_PER_STAGE = 2  # in the time that it takes to pass through one, at most

Attempt = Callable[[Batch, Progress | None], tuple[Run, Bool[np.ndarray, " members"]]]


def solve(request: Request, batch: Batch, watched: tuple[str, ...], progress: Progress | None) -> tuple[Run, int]:
    """A run for concrete values, and the most steps that a member took. Small values of `watched` may matter."""
    if (step := policy.fixed_step(request, traced=False)) is not None:
        nodes = stepped_nodes(request, step)
        return _solve_on(request, batch, nodes, progress), len(nodes) - 1
    run = solve_to(request, batch, progress)
    if request.accuracy.relative and (small := np.flatnonzero(needs_relative_control(request, run, watched))).size:
        run.put(small, solve_to(request, batch.take(small), None, relative=True))
    return run, int(run.steps.max())


def solve_to(request: Request, batch: Batch, progress: Progress | None, relative: bool = False) -> Run:
    """Each member by the first attempt that settles it. Where there is a choice, each stepper first has a trial."""
    steppers = policy.steppers(request.spec, request.accuracy.method)
    rounds = (True, False) if len(steppers) > 1 else (False,)
    attempts = [
        _attempt(
            replace(request, stepper=stepper), policy.trial_step_limit(request) if is_trial else math.inf, relative
        )
        for is_trial in rounds
        for stepper in steppers
    ]
    if not relative and not steppers[0].stiff:
        by_chains = _attempt_by_chains(replace(request, stepper=steppers[0]), batch)
        attempts = attempts if by_chains is None else [by_chains, *attempts]
    first, *others = attempts
    result, settled = first(batch, progress)
    for attempt in others:
        pending = np.flatnonzero(~settled)
        if not pending.size:
            break
        run, settled[pending] = attempt(batch.take(pending), None)
        was_whole = result.ending[pending] == records.FINISHED
        is_closer = (run.ending == records.FINISHED) & (run.error < result.error[pending])
        better = settled[pending] | is_closer | ~was_whole
        result.put(pending[better], run.take(better))
    return result


def _attempt(request: Request, most_steps: float, relative: bool = False) -> Attempt:
    if policy.shares_grid(request, relative):
        return partial(step_size.solve_to, request, most_steps)
    passes = int(min(most_steps, error_control.MOST_PASSES))
    ring = error_control.first_ring(request, 2 * len(request.outputs))
    control = Control(tolerance=request.rtol, passes=passes, ring=ring, relative=relative)
    return lambda batch, progress: error_control.solve_to(request, batch, control, progress)


def _attempt_by_chains(request: Request, batch: Batch) -> Attempt | None:
    """With chains in place of quadrature, if a pilot shows that they leave most of `rtol` to the steps."""
    choice = kernel_sums.ChainChoice(request, batch)

    def attempt(chained: Request, share: float) -> Attempt:
        most_steps = policy.trial_step_limit(request) + _STEPS_PER_STAGE * choice.fastest_rate(chained) * request.span
        return _attempt(replace(chained, accuracy=replace(request.accuracy, rtol=share * request.rtol)), most_steps)

    best = None  # the last chains, which no better ones could check, and a guess at their error
    pilots = ((chained, *attempt(chained, 1.0)(choice.pilot, None)) for chained in choice.requests())
    for (chained, run, is_settled), (better, better_run, is_better_settled) in itertools.pairwise(pilots):
        if not (is_settled & is_better_settled).all():
            return None
        kernel_error = _largest_change(request, run, better_run)
        if kernel_error <= _KERNEL_SHARE * request.rtol:
            return partial(_with_kernel_error, attempt(chained, 1 - _KERNEL_SHARE), kernel_error)
        # The error falls about as the misfit does. Only the square root of that gain is counted on.
        best = better, kernel_error * math.sqrt(kernel_sums.misfit_of(better) / kernel_sums.misfit_of(chained))
    if best is None or not best[1] <= _KERNEL_SHARE * request.rtol:
        return None
    return partial(_with_kernel_error, attempt(best[0], 1 - _KERNEL_SHARE), best[1])


def _largest_change(request: Request, run: Run, better: Run) -> float:
    """In anything that is recorded, since a flow shows the error of a kernel more than a compartment does."""
    before, after = (own.records[: len(request.outputs)] for own in (run, better))
    scale = np.abs(after).max(0)
    scale[: len(better.peak)] = np.maximum(scale[: len(better.peak)], step_size.SMALL_SHARE * better.peak)
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.where(after == before, 0, np.abs(after - before) / scale).max())


def _with_kernel_error(
    attempt: Attempt, kernel_error: float, batch: Batch, progress: Progress | None
) -> tuple[Run, Bool[np.ndarray, " members"]]:
    """A chain's kernel may dip below zero, so any failure is left for quadrature to confirm."""
    run, settled = attempt(batch, progress)
    return run._replace(error=run.error + kernel_error), settled & np.isinf(run.failed_at)


def _solve_on(request: Request, batch: Batch, nodes: Float[np.ndarray, " nodes"], progress: Progress | None) -> Run:
    """A run on the steps that the user gave, which are cut where a switch turns."""
    if request.cuts_steps:
        passes = len(nodes) + request.breakpoints_within(request.span) + error_control.MOST_PASSES
        ring = error_control.first_ring(request, len(nodes))
        request = replace(request, control=Control(tolerance=math.inf, passes=passes, ring=ring))
    return error_control.run_with_room(Runner.of(request, batch), batch, nodes, progress=progress)[0]


def needs_relative_control(request: Request, run: Run, names: tuple[str, ...]) -> Bool[np.ndarray, " members"]:
    """Whether any of these outputs falls so far below its peak that `rtol` says little about its own digits.

    An output that is computed from the compartments is as small as any of them may be. If they are pooled, a value
    counts as small only at times when it is so in every member.
    """
    rows = record_rows(request.spec, request.record)
    levels = len(run.peak)
    watched = np.zeros(rows.size, bool)
    for name in names:
        watched[rows.spans[name]] = True
    watched = watched[:levels] | watched[levels:].any()
    size = np.abs(run.records[: len(request.outputs), :levels][:, watched])
    peak = run.peak[watched]
    # On the way up to the peak, the error was controlled against the largest value so far.
    is_rising = (size >= np.maximum.accumulate(size)) & (size.max(0) > peak / 2)
    is_small = size < step_size.SMALL_SHARE * peak
    if request.accuracy.pooled:
        is_small = np.all(is_small, axis=-1, keepdims=True)
    return (is_small & (size > 0) & ~is_rising).any((0, 1)) & (run.error <= request.rtol)
