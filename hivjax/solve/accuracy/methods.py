"""Solving concrete values as the policy says, and moving on to another stepper for the members that need it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from hivjax.model.batch import Batch
from hivjax.runtime.progress import Progress
from hivjax.solve import records
from hivjax.solve.accuracy import error_control, policy, step_size
from hivjax.solve.records import Run, record_rows
from hivjax.solve.request import Control, Request
from hivjax.solve.runner import Runner, stepped_nodes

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
    first, *others = (
        _attempt(replace(request, stepper=stepper), is_trial, relative) for is_trial in rounds for stepper in steppers
    )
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


def _attempt(request: Request, is_trial: bool, relative: bool) -> Attempt:
    if policy.shares_grid(request, relative):
        return partial(step_size.solve_to, request, policy.trial_step_limit(request) if is_trial else math.inf)
    passes = policy.trial_step_limit(request) if is_trial else error_control.MOST_PASSES
    ring = error_control.first_ring(request, 2 * len(request.outputs))
    control = Control(tolerance=request.rtol, passes=passes, ring=ring, relative=relative)
    return lambda batch, progress: error_control.solve_to(request, batch, control, progress)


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
