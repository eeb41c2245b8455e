"""What a simulation shows to become of the infection."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.outcomes import Outcome
from hivjax.dynamics.stability import spectra
from hivjax.dynamics.stability.invasion import Invasion
from hivjax.dynamics.steady import course, steady_states
from hivjax.dynamics.steady.balance import Balance
from hivjax.dynamics.steady.course import Course
from hivjax.dynamics.steady.relaxation import Found, relax

_NEAR = 0.05  # a run has reached a state when it is within this relative distance
_ON_IT = 1e-6  # the same for a state that repels, about which a small cycle may lie
_LONGER = 8  # a run that shows nothing clear is repeated for this many times as long

_FADED = 1e-3  # an infection has faded when it is below this share of its peak,
_BELOW_ENDEMIC = 1e-2  # and below this share of every endemic level, which it might otherwise be dipping under
_NEGLIGIBLE = 1e-3  # of the faded level: a rise this small is the solver's error
_OUTGROWN = 10  # times the start and every endemic level, which an overshoot seldom reaches and keeps
_STILL_LARGE = 0.1  # of its peak, for an infection whose run ended in an overflow
_RISING = 1.05  # from one quarter of a run to the next
_UNSLOWED = 0.9  # of the rise before: growth that levels off rises by less each time
_STEADY = 0.1  # an infection stays if its late peak is within this share of its early one

_COLLAPSED = 1e-5  # of its peak, for a population
_FEW = 1e-2  # the prevalence is compared where the population is down to this share of its peak,
_FEWER = 1e-4  # and to this one
_KEPT = 0.5  # of the first of those prevalences, which the second keeps if the infection is not dying out too


class Fate(Enum):
    SETTLES = auto()
    STAYS = auto()
    FADES = auto()
    GROWS = auto()
    COLLAPSES = auto()
    UNCLEAR = auto()
    FAILED = auto()


class Seen(NamedTuple):
    fate: Fate
    run: Course
    state: int | None = None  # which of the endemic states it settles at


class Candidate(NamedTuple):
    """An endemic state that a run may reach."""

    state: Found
    stable: bool | None


class _Levels:
    """The infection along a run: its prevalence if the population's size is free, and otherwise its number."""

    def __init__(self, system: Collocation, run: Course, candidates: list[Candidate]) -> None:
        scale_free = system.structure.scale_free
        means = [system.mean(candidate.state.x) for candidate in candidates]
        endemic = [x @ system.infected / (x @ system.counted if scale_free else 1) for x in means]
        self.along = np.abs(run.prevalence if scale_free else run.infected)
        self.peak = self.along.max()
        self.last = self.along[-1]
        self.faded = min([_FADED * self.peak, *(_BELOW_ENDEMIC * level for level in endemic)])
        self.has_outgrown = not scale_free and self.last > _OUTGROWN * max([self.along[0], *endemic])

    def fate_of_failed_run(self, status: str) -> Fate:
        if status == "overflow" and self.has_outgrown and self.last > _STILL_LARGE * self.peak:
            return Fate.GROWS
        return Fate.FADES if self.last < _NEGLIGIBLE * self.faded else Fate.FAILED

    def trend(self) -> Fate:
        """From the peaks of the last three quarters of the run. The first is left to the transient."""
        early, middle, late = (quarter.max() for quarter in np.array_split(self.along, 4)[1:])
        if late <= self.faded and late <= middle + _NEGLIGIBLE * self.faded:
            return Fate.FADES
        is_rising = late == self.peak and late > _RISING * middle
        is_unslowed = late - middle >= _UNSLOWED * (middle - early)
        if self.has_outgrown and is_rising and is_unslowed:
            return Fate.GROWS
        return Fate.STAYS if abs(late - early) < _STEADY * early else Fate.UNCLEAR


def _collapses(system: Collocation, run: Course) -> bool:
    """Whether the population falls to nothing, and the prevalence does not."""
    share = run.population / np.maximum.accumulate(run.population)
    if system.structure.scale_free or not share[-1] < _COLLAPSED:
        return False
    healthy = system.mean(system.remembered(steady_states.disease_free).x) @ system.counted
    if not healthy > _FADED * run.population[0]:  # it would have gone anyway, or the model holds only the infected
        return False
    uninfected = run.totals @ system.reduced.holding(system.counted & ~system.infected)
    if np.ptp(uninfected[-len(uninfected) // 4 :]) < _STEADY * uninfected[-1]:  # it burns out, however few it leaves
        return False
    among_few = run.prevalence[np.argmax(share < _FEW)]
    among_fewer = run.prevalence[np.argmax(share < _FEWER)]
    return bool(among_fewer > _KEPT * among_few and among_fewer > _FADED * run.prevalence[share >= _FEW].max())


def _reached(system: Collocation, run: Course, candidates: list[Candidate]) -> int | None:
    """The index of the state at which the run ends, if it ends at one."""
    if not candidates:
        return None
    distances = [course.distance(system, run, candidate.state) for candidate in candidates]
    nearest_first = sorted(range(len(candidates)), key=lambda index: (not candidates[index].stable, distances[index]))
    for index in (index for index in nearest_first if distances[index] < _NEAR):
        state, stable = candidates[index]
        if not _lacking(system, run, state).any() and (stable is not False or _attracts(system, run, state)):
            return index
    nearest = int(np.argmin(distances))
    return nearest if distances[nearest] < _ON_IT else None


def _present(system: Collocation, run: Course) -> np.ndarray:
    """The rows that the run ever has anyone in."""
    return system.counted & system.reduced.rows_of(np.any(run.totals, axis=0))


def _lacking(system: Collocation, run: Course, state: Found) -> np.ndarray:
    """The rows of a state that the run never has anyone in."""
    return steady_states.face_of(system, state) & ~_present(system, run)


def _attracts(system: Collocation, run: Course, state: Found) -> bool:
    """Whether an unstable state is stable for this run, which lacks what would invade it."""
    face = _present(system, run)
    if face[system.counted].all():
        return False
    if system.resolution.periodic:
        return bool(spectra.is_stable_orbit(spectra.multipliers(system, state, 1, face)))
    return bool(spectra.spectrum(system, state, face=face).stable)


def _classify(system: Collocation, run: Course, candidates: list[Candidate]) -> Seen:
    if len(run.t) < 2:
        return Seen(Fate.FAILED, run)
    levels = _Levels(system, run, candidates)
    if not run.is_whole:
        return Seen(levels.fate_of_failed_run(run.status), run)
    state = _reached(system, run, candidates)
    if state is not None:
        return Seen(Fate.SETTLES, run, state)
    return Seen(Fate.COLLAPSES if _collapses(system, run) else levels.trend(), run)


def observe(
    system: Collocation, candidates: list[Candidate], span: float, longest: float, start: np.ndarray | None = None
) -> Seen:
    """The fate of a run over `span`, or over a longer time up to `longest` if that shows nothing final."""
    span = course.affordable(system, min(span, longest))
    seen = _classify(system, course.follow(system, span, start), candidates)
    longer = course.affordable(system, min(_LONGER ** (1 / float(system.order)) * span, longest))
    if seen.fate in (Fate.STAYS, Fate.UNCLEAR) and longer > span:
        seen = _classify(system, course.follow(system, longer, start), candidates)
    if seen.fate is Fate.STAYS and not system.is_first_order and not candidates:
        return seen._replace(fate=Fate.UNCLEAR)  # a power of time may fall too slowly to be seen
    return seen


def has_outbreak(run: Course) -> bool:
    """Whether the number infected ever rises."""
    return bool(np.any(run.infected[1:] > run.infected[:-1] + _NEGLIGIBLE * _FADED * run.infected.max()))


def can_return(system: Collocation, run: Course) -> tuple[bool, bool]:
    """Whether a small infection grows once the run's survivors have settled: any, and one of the kind that it had."""
    sums = system.reduced.sum_matrix
    at_start = sums @ system.initial @ sums
    profile = np.where(at_start > 0, system.initial / at_start, system.reduced.entry)
    survivors = np.maximum(run.totals[-1], 0) @ sums * profile * ~system.infected
    free = system.counted & ~system.infected
    if free.any():
        balance = Balance(system, survivors, free)
        point, status = relax(balance, balance.start)
        base = Found(balance.whole(point.x), point.growth, status)
    else:
        base = system.remembered(steady_states.disease_free)

    def grows(rows: np.ndarray) -> bool:
        if not rows.any():
            return False
        number, code = Invasion(system, base, np.flatnonzero(rows)).next_generation(base.growth)
        return bool(number > 1 or code == Outcome.SELF_SUSTAINING)

    had = system.infected & (run.totals.any(0) @ sums > 0)
    return grows(system.infected), grows(had)
