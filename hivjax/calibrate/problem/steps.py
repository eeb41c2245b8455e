"""The solver's first choice of steps for a fit, sized for the whole box and for every data set."""

from collections.abc import Mapping, Sequence

import numpy as np

from hivjax.calibrate.observing.observations import Link, of_model
from hivjax.calibrate.problem.problem import Problem
from hivjax.model.batch import Batch
from hivjax.model.model import resolve
from hivjax.solve.accuracy.discretisation import Discretisation
from hivjax.solve.job import Job

_SEARCH_RTOL = 1e-4  # the optimum is checked against a tight solution afterwards
_MOST_STEPS_TO_TUNE = 20_000  # at a start that this many cannot follow, tuning the steps may never end
_STEPS_FOR_A_JUMP = 200  # more, since each dose or pulse starts a course of its own
_BLIND_STEPS = 128  # and otherwise the search begins with this many even ones
_PILOT_OUTPUTS = 16  # stand for the times of data sets that each have their own

Own = Mapping[str, np.ndarray]  # the fixed values that differ between data sets, each with a leading axis of those


def shared_steps(problem: Problem, links: Sequence[Link], own: Own, times: np.ndarray) -> Discretisation:
    return _steps(problem, links, own, problem.solving.start, times)


def steps_apart(
    problem: Problem, links: Sequence[Link], own: Own, starts: np.ndarray, times: Sequence[np.ndarray]
) -> Discretisation:
    """Chosen by a pilot that is as long as the longest run, and starts where times have the fewest digits to spare."""
    span = max(each[-1] - start for start, each in zip(starts, times))
    start = float(starts[np.argmax(np.maximum(np.abs(starts), np.abs(starts + span)))])
    steps = _steps(problem, links, own, start, start + np.linspace(0, span, _PILOT_OUTPUTS + 1))
    return steps.for_schedules(_at_start(problem, own), max(map(len, times)))


def _at_start(problem: Problem, own: Own) -> Batch:
    return Batch({**problem.model._values, **own}, tuple(own))


def _corners(problem: Problem, links: Sequence[Link], own: Own) -> Batch:
    """The solver is sized for the delays and periods at the corners of the box, and at its ends for each data set."""
    space = problem.space
    sets = max(map(len, own.values()), default=1)
    ends = np.repeat([np.zeros(space.size), np.ones(space.size)], sets, axis=0)
    corners = np.concatenate([ends, np.eye(space.size), 1 - np.eye(space.size)])
    owners = np.arange(len(corners)) % sets
    moving = of_model(links, space.named(space.values(corners))) | {name: own[name][owners] for name in own}
    # No corner is run, so it does not matter if a sinusoid's mean is below its amplitude there.
    return resolve(problem.model, moving, check_courses=False)[1]


def _steps(problem: Problem, links: Sequence[Link], own: Own, t0: float, times: np.ndarray) -> Discretisation:
    spec = problem.model._spec
    solving = problem.solving
    start = _at_start(problem, own)

    def job(batch: Batch, dt: float | None = None, rtol: float | None = None) -> Job:
        outputs = [link.recorded for link in links]
        relative = any(link.likelihood.relative for link in links)
        return Job.of(
            spec, batch, times, t0=t0, dt=dt, rtol=rtol, outputs=outputs, method=solving.method, relative=relative
        )

    box = _corners(problem, links, own)
    span = times[-1] - t0
    if solving.dt is not None or solving.steps_are_the_model:
        return job(box, solving.dt).discretise(start)
    first = Batch(problem.model._values)
    jumps = job(first).request.breakpoints_within(span)
    if spec.step or span == 0:
        chosen = job(box, 2 * (spec.step or 1.0))
    elif spec.ages or job(first, span / (_MOST_STEPS_TO_TUNE + _STEPS_FOR_A_JUMP * jumps)).solve(first).ok:
        chosen = job(box, rtol=_SEARCH_RTOL)
    else:
        chosen = job(box, span / _BLIND_STEPS)
    return chosen.discretise(start).with_chains(box, _SEARCH_RTOL)
