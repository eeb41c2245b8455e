"""The optimum for each set of controls in use: searched from several starts in one batch, and then checked."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from typing import cast

import numpy as np
from jaxtyping import Bool, Float

from hivjax.decide.control.posing.problem import LIMIT_TOLERANCE, Problem, Schedules, subdivided
from hivjax.decide.control.solving.lockstep import in_lockstep
from hivjax.decide.control.solving.merit import Evaluator
from hivjax.decide.control.solving.runs import Measured, measured, read
from hivjax.decide.control.solving.search import Found, Search, Start
from hivjax.decide.control.solving.sweeps import swept
from hivjax.errors import InputError
from hivjax.model.batch import Batch
from hivjax.runtime.progress import Progress
from hivjax.runtime.threads import lapack_on_one_thread
from hivjax.solve.job import Job

_SEARCH_RTOL = 1e-5  # of the search's steps. An error in the total that hardly varies does not move the optimum
_CHECK_STEPS = 2  # between knots, where the search took one. With other steps, the check is a second route
_ROUNDING = 1 + 1e-9  # so that a step which is a hair too short does not make one more
_TIGHTER = 32  # about doubles the steps
AGREEMENT = 1e-4  # of the total: between the search's steps and a full simulation, and between two starts
_CHECKS_PER_LIMIT_TIME = 8
_MOST_REFINEMENTS = 5
_USUAL_EVALUATIONS = 50  # a progress bar is half full after this many
_BAR_LENGTH = 1000
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over [0, 1], however many are taken


@dataclass(frozen=True, eq=False)
class Optimum:
    used: Bool[np.ndarray, " controls"]
    found: Found
    limit_times: Float[np.ndarray, " times"]  # those of its multipliers
    measured: Measured
    baseline: Measured  # with the controls in use at their lower bounds
    uncontrolled: Measured
    sizes: Float[np.ndarray, " limits"]
    worse: tuple[float, ...]  # the totals of other local optima

    @property
    def excess(self) -> Float[np.ndarray, " times"]:
        return self.measured.excess(self.sizes)

    @property
    def is_accurate(self) -> bool:
        """Whether the search saw the total that a full simulation gives."""
        return abs(self.found.total - self.measured.total) <= AGREEMENT * self.measured.size

    @property
    def keeps_limits(self) -> bool:
        return bool(self.excess.max() <= LIMIT_TOLERANCE)

    @property
    def converged(self) -> bool:
        return self.found.converged and self.is_accurate and self.keeps_limits

    def doubts(self, problem: Problem) -> list[str]:
        doubts = []
        if not self.found.converged:
            remedy = "Give a smaller dt, or none" if problem.dt else "Try fewer knots"
            doubts.append(
                f"The search stopped before the schedule was stationary, so a better one may lie near. {remedy}; "
                "or see whether a nearby run fails, or the total has a corner there."
            )
        if not self.is_accurate:
            doubts.append(
                f"On the search's steps the total was {self.found.total:.6g}, and a full simulation gives "
                f"{self.measured.total:.6g}, so the schedule may not be the best. Give a smaller dt."
            )
        if not self.keeps_limits:
            doubts.append(f"A limit is not kept: {self._worst_excess(problem)}. Try more knots.")
        if self.worse:
            doubts.append(
                f"There are several local optima: other starts ended at {', '.join(f'{t:.6g}' for t in self.worse)}, "
                f"against {self.measured.total:.6g}. A better one may exist. Try more `starts`."
            )
        return doubts

    def why_infeasible(self, problem: Problem) -> str:
        at_start = (self.measured.highest[0] - problem.ceilings) / self.sizes > LIMIT_TOLERANCE
        for index, (name, limit) in enumerate(problem.limits.items()):
            if at_start[index] and problem.spec.selected(name)[0] not in problem.readers.outputs_of_controls:
                value = self.measured.highest[0, index]
                return f"The limit of {limit:g} on {name!r} is infeasible: it is {value:.6g} at the start."
        return (
            f"The limits seem infeasible: no schedule of {problem.listed(self.used)} within the bounds was found that "
            f"keeps them. In the nearest, {self._worst_excess(problem)}. Raise the limit, or widen the bounds."
        )

    def _worst_excess(self, problem: Problem) -> str:
        excess = (self.measured.highest - problem.ceilings) / self.sizes
        time, index = np.unravel_index(excess.argmax(), excess.shape)
        name = list(problem.limits)[index]
        return (
            f"{name!r} reaches {self.measured.highest[time, index]:.7g} at time {self.measured.times[time]:.6g}, "
            f"against its limit of {problem.limits[name]:g}"
        )


def optima(problem: Problem, sets: Bool[np.ndarray, "sets controls"], progress: Progress | None) -> list[Optimum]:
    """The optimum of each set. It searches again, on finer steps or with more times for the limits, if a check fails.

    While `rtol` is None, the search steps from each knot to the next.
    """
    times = problem.limit_times
    first_starts, sizes, rtol = _beginning(problem, sets)
    starts = first_starts
    counted = _counting(progress)
    results: dict[int, Optimum] = {}
    for _ in range(_MOST_REFINEMENTS):
        flat = [start for own in starts.values() for start in own]
        batch = problem.members(_schedules(problem, flat))
        evaluator = Evaluator(problem, _search_job(problem, batch, times, rtol), batch, counted)
        ends = iter(_searched(problem, evaluator, flat, sizes))
        ranked = {index: sorted([next(ends) for _ in own], key=_rank) for index, own in starts.items()}
        is_resumed = starts is not first_starts
        on_knots = rtol is None
        if is_resumed:  # an optimum at the edge of failure may fail on new steps, and then stands
            ranked = {index: own for index, own in ranked.items() if np.isfinite(own[0].total)}
        for index, optimum in _checked(problem, sets, ranked, times, sizes, on_knots).items():
            results[index] = replace(optimum, worse=results[index].worse) if is_resumed else optimum
        coarse = [index for index in ranked if _needs_finer_steps(problem, results[index], rtol)]
        passing = [index for index in ranked if _passes_between_times(results[index])]
        if not coarse and not passing:
            break
        if coarse and on_knots:  # nothing that was found on those steps is trusted, not even the ranking
            rtol = _SEARCH_RTOL
            continue
        peaks = [_peak_times(results[index]) for index in passing]
        # A limit that is passed at a time where it was already imposed shows that the steps are too coarse.
        if coarse or any(np.isin(own, times).any() for own in peaks):
            rtol = _SEARCH_RTOL if rtol is None else rtol / _TIGHTER
        times = np.unique(np.concatenate([times, *peaks]))
        starts = {index: [_resumed(results[index], times)] for index in sorted({*coarse, *passing})}
    for optimum in results.values():
        if optimum.measured.failure:
            raise InputError(
                f"The search ended at a schedule whose run fails ({optimum.measured.failure}). "
                "Narrow the bounds, or give no dt."
            )
    if progress:
        progress(_BAR_LENGTH, _BAR_LENGTH)
    return [results[index] for index in range(len(sets))]


def _searched(
    problem: Problem, evaluator: Evaluator, starts: list[Start], sizes: Float[np.ndarray, " limits"]
) -> list[Found]:
    """What is still a `Start` after the quick steps goes to L-BFGS-B."""
    outcomes = starts if problem.limits else swept(problem, evaluator, starts)
    searches = [Search(problem, outcome, sizes) for outcome in outcomes if isinstance(outcome, Start)]
    if not searches:
        return cast(list[Found], outcomes)
    with lapack_on_one_thread():
        ends = iter(in_lockstep(searches, evaluator))
    return [next(ends) if isinstance(outcome, Start) else outcome for outcome in outcomes]


def _search_job(problem: Problem, batch: Batch, times: Float[np.ndarray, " times"], rtol: float | None) -> Job:
    """On the caller's steps; or else on steps that meet `rtol`; or without one, from each knot to the next."""
    if problem.dt or rtol is None:  # every knot ends a step, so the whole span gives one step for each piece
        return Job.of(problem.spec, batch, times, dt=problem.dt or problem.span, outputs=problem.outputs)
    return Job.of(problem.spec, batch, times, rtol=rtol, outputs=problem.outputs).keeping_small_values()


def _checked(
    problem: Problem,
    sets: Bool[np.ndarray, "sets controls"],
    ranked: dict[int, list[Found]],
    times: Float[np.ndarray, " times"],
    sizes: Float[np.ndarray, " limits"],
    on_knots: bool,
) -> dict[int, Optimum]:
    """The best of each set's searches, simulated in one batch with what it is compared with."""
    if not all(np.isfinite(own[0].total) for own in ranked.values()):
        raise InputError(
            "The model can be simulated, but at no start could its run be differentiated. Either it needs a smaller "
            "dt (or none), or a rate, the burden or the cost has no finite slope there, as sqrt has none at 0."
        )
    none = np.zeros_like(sets[0])
    used = np.array([none, *sets[list(ranked)], *sets[list(ranked)]])
    held = [problem.constant_schedules(0.0, own) for own in used[: len(ranked) + 1]]
    values = np.array([*held, *(own[0].values for own in ranked.values())])
    schedules = Schedules(values, problem.scheduled(used))
    checked_at = check_times(problem, times)
    quickly = _on_even_steps(problem, schedules, checked_at, _CHECK_STEPS) if on_knots else []
    uncontrolled, *runs = quickly or measured(problem, schedules, checked_at)
    baselines = runs[: len(ranked)]
    optimal_runs = runs[len(ranked) :]
    return {
        index: Optimum(
            used=sets[index],
            found=own[0],
            limit_times=times,
            measured=run,
            baseline=baseline,
            uncontrolled=uncontrolled,
            sizes=sizes,
            worse=_other_optima(own, run),
        )
        for (index, own), baseline, run in zip(ranked.items(), baselines, optimal_runs)
    }


def _needs_finer_steps(problem: Problem, optimum: Optimum, rtol: float | None) -> bool:
    """Steps from knot to knot were tried only at the starts, so they may be what kept a search from its end."""
    if problem.dt or problem.spec.dynamics.discrete:
        return False
    return not optimum.is_accurate or (rtol is None and not optimum.found.converged)


def _passes_between_times(optimum: Optimum) -> bool:
    return optimum.found.excess <= LIMIT_TOLERANCE < optimum.excess.max()


def check_times(problem: Problem, imposed: Float[np.ndarray, " times"]) -> Float[np.ndarray, " finer"]:
    """A map has values only at its steps, and the limits are imposed at all of those."""
    if not problem.limits or problem.spec.dynamics.discrete:
        return imposed
    return subdivided(imposed, _CHECKS_PER_LIMIT_TIME)


def _start_shares(number: int) -> list[float]:
    """How far between their bounds the controls are held at each start: halfway, at each bound, and then between."""
    return [0.5, 0.0, 1.0, *(np.arange(1, number) * _GOLDEN % 1)][:number]


def _beginning(
    problem: Problem, sets: Bool[np.ndarray, "sets controls"]
) -> tuple[dict[int, list[Start]], Float[np.ndarray, " limits"], float | None]:
    """For each set, the starts whose runs succeed; the size of each limit; and the tolerance of the first steps."""
    times = problem.limit_times
    none = np.zeros((problem.batch.size, len(times), len(problem.limits)))
    shares = _start_shares(problem.starts)
    starts = [Start(problem.constant_schedules(share, used), used, none) for used in sets for share in shares]
    schedules = _schedules(problem, starts)
    runs = _on_even_steps(problem, schedules, times, 1, _SEARCH_RTOL)
    rtol = None if runs else _SEARCH_RTOL
    runs = runs or measured(problem, schedules, check_times(problem, times))
    sound = {}
    for index, used in enumerate(sets):
        own = slice(index * len(shares), (index + 1) * len(shares))
        sound[index] = [start for start, run in zip(starts[own], runs[own]) if not run.failure]
        if not sound[index]:
            raise InputError(
                f"With {problem.listed(used)} halfway between the bounds, and at every other start, a run fails "
                f"({runs[own][0].failure}). Simulate it to see why."
            )
    # A limit of 0 has no size of its own, and takes that of its output.
    largest = np.max([np.abs(run.highest).max(0) for run in runs if not run.failure], axis=0)
    sizes = np.where(problem.ceilings != 0, np.abs(problem.ceilings), np.where(largest > 0, largest, 1.0))
    return sound, sizes, rtol


def _on_even_steps(
    problem: Problem,
    schedules: Schedules,
    times: Float[np.ndarray, " times"],
    per_piece: int,
    rtol: float | None = None,
) -> list[Measured]:
    """The runs on so many steps from each knot to the next, which need no tuning; or none, if they miss `rtol`.

    The solver's estimate of the error does not cover a past, cohorts or switches.
    """
    spec = problem.spec
    if problem.dt or spec.dynamics.discrete or spec.delays or spec.is_fractional or spec.ages:
        return []
    batch = problem.members(schedules)
    job = Job.of(spec, batch, times, dt=(problem.t[1] - problem.t[0]) / per_piece * _ROUNDING, outputs=problem.outputs)
    if job.request.has_switches:
        return []
    solution = job.solve(batch)
    return read(problem, solution) if np.all(solution.ok & (solution.error <= (rtol or job.request.rtol))) else []


def _schedules(problem: Problem, starts: list[Start]) -> Schedules:
    values = np.array([start.values for start in starts])
    return Schedules(values, np.array([problem.scheduled(start.used) for start in starts]))


def _rank(found: Found) -> tuple[float, float]:
    return (found.excess if found.excess > LIMIT_TOLERANCE else 0.0), found.total


def _other_optima(ranked: list[Found], check: Measured) -> tuple[float, ...]:
    apart = AGREEMENT * check.size
    return tuple(own.total for own in ranked if own.converged and own.total > ranked[0].total + apart)


def _peak_times(optimum: Optimum) -> Float[np.ndarray, " peaks"]:
    """Where the excess has a local maximum that is worth a limit of its own."""
    excess = np.pad(optimum.excess, 1, constant_values=-np.inf)
    is_peak = (optimum.excess >= excess[:-2]) & (optimum.excess >= excess[2:])
    return optimum.measured.times[is_peak & (optimum.excess > LIMIT_TOLERANCE / 2)]


def _resumed(optimum: Optimum, times: Float[np.ndarray, " times"]) -> Start:
    members, _, limits = optimum.found.multipliers.shape
    multipliers = np.zeros((members, len(times), limits))
    multipliers[:, np.searchsorted(times, optimum.limit_times)] = optimum.found.multipliers
    return Start(optimum.found.values, optimum.used, multipliers)


def _counting(progress: Progress | None) -> Callable[[], None]:
    """The number of evaluations is not known beforehand, so the work done only nears the whole."""
    calls = count(1)

    def counted() -> None:
        if progress:
            done = next(calls)
            progress(_BAR_LENGTH * done // (done + _USUAL_EVALUATIONS), _BAR_LENGTH)

    return counted
