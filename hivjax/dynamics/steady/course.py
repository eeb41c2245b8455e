"""Where a simulation leads. It is the second route by which a verdict or a choice among equilibria is checked."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.steady.relaxation import Found
from hivjax.model.batch import Batch, checked_batch
from hivjax.model.flows import Flow
from hivjax.model.kernels import Delay, Kernel, Varying
from hivjax.model.parts import AgeStructured
from hivjax.model.spec import Spec
from hivjax.model.time import Dynamics
from hivjax.model.values import Names, Parameter
from hivjax.numerics.arrays import Array
from hivjax.solve.job import Job

E_FOLDS = 14  # of the slowest rate, after which a transient is a millionth of what it was
SEED = 1e-6  # the share of the population that is infected, where the model starts with no one
_SAMPLES = 400  # a hundred in each quarter of a run, which is what its fate is read from
_TOLERANCE = 1e-4  # a fate turns on differences of a few percent
_SHRUNK = 1e-2  # a population below this share of its peak is too small for errors that are relative to the peak
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread more evenly over a cycle than those of any other number
# Steps cannot be much longer than a season, a delay or a cohort, so these bound the cost of a run.
_MOST_PERIODS = 400
_MOST_LAGS = 50_000
_MOST_LIFETIMES = 8
_MOST_MAP_STEPS = 200_000
_FEWEST_MAP_STEPS = 32  # so that each quarter of a run shows a short cycle whole
# Below the first order a transient decays as 1 / (rate t^order), and not as exp(-rate t).
_POWER_LAW_SPAN = 100  # times the span of an exponential decay, in t^order. That leaves under 1e-3 of a transient
_LONGEST_POWER_LAW = 1e60  # the steps of such a run grow geometrically, so their number goes with its logarithm
_FIRST_SAMPLE = 1e-6  # of that span, and so well before an outbreak's peak
_EARLIEST = 1e-6  # of the model's horizon: no sample is earlier, however low the order
_RESOLVED_DECADES = 5  # a run tells times apart only down to a share of its span, so earlier samples get shorter runs
_DENSITY_FACTOR = "density factor"  # no declared name has a space


class Course(NamedTuple):
    """A run, as far as it can be trusted. Counters are left out of the sums."""

    t: Float[np.ndarray, " times"]
    totals: Float[np.ndarray, "times totals"]
    infected: Float[np.ndarray, " times"]
    population: Float[np.ndarray, " times"]
    status: str
    is_whole: bool

    @property
    def prevalence(self) -> np.ndarray:
        return self.infected / self.population


@lru_cache(maxsize=64)
def _frozen(spec: Spec, at: float) -> Spec:
    """The model with its clock stopped and without its pulses."""

    def parameters(p: Names) -> Names:
        return spec.values_at(np.asarray(at), p._values)

    def flows(t: Array, y: Names, p: Names, past: Names) -> dict[str, Flow]:
        return spec.rates(np.asarray(at), y._values, parameters(p), past._values)

    def stopped(delay: Delay) -> Delay:
        def signal(t: Array, y: Names, p: Names) -> Array:
            return spec.signal(delay, np.asarray(at), y._values, parameters(p))

        return Delay(delay.of if isinstance(delay.of, str) else signal, kernels.get(delay.kernel, delay.kernel))

    def held(which: int, kernel: Varying) -> Varying:
        def length(t: Array, y: Names, p: Names) -> Array:
            return spec.lengths(np.asarray(at), y._values, parameters(p))[which]

        return replace(kernel, length=length)

    kernels: dict[Kernel, Kernel] = {kernel: held(which, kernel) for which, kernel in enumerate(spec.varying)}
    delays = {name: stopped(delay) for name, delay in spec.delays.items()}
    without = replace(spec, coefficients={}, overrides=(), pulses={}, outputs={}, programmes={}, economics=None)
    return replace(without, flows=flows, delays=delays, switches=(), period=None)


@lru_cache(maxsize=64)
def _scalable(spec: Spec) -> Spec:
    """The model with a parameter that multiplies the initial densities of its infected."""

    def scaled(name: str) -> AgeStructured:
        def density(age: Array, p: Names) -> Array:
            return p[_DENSITY_FACTOR] * spec.initial_density(name, age, p._values)

        return replace(spec.ages[name], density=density)

    initial = {**spec.initial, **{name: scaled(name) for name in spec.ages if name in spec.infected}}
    parameters = {**spec.parameters, _DENSITY_FACTOR: Parameter(np.ones(()))}
    return replace(spec, initial=initial, parameters=parameters).keeping_traces_of(spec)


@lru_cache(maxsize=64)
def _of_first_order(spec: Spec) -> Spec:
    return replace(spec, dynamics=Dynamics()).keeping_traces_of(spec)


def at_its_order(system: Collocation, span: float) -> float:
    """The time that the model needs for what would take `span` at the first order."""
    if system.is_first_order:
        return span
    return float(min(np.float64(_POWER_LAW_SPAN * span) ** (1 / system.order), _LONGEST_POWER_LAW))


def affordable(system: Collocation, span: float) -> float:
    limits = [span, *(_MOST_LIFETIMES * age.max_age for age in system.spec.ages.values())]
    for kernel, (lags, _) in zip(system.spec.kernels, system.grid.rules):
        follows_the_state = system.lengths_read.state and kernel in system.spec.varying  # and may start near 0
        limits += [_MOST_LAGS * float(lags.max())] if lags.max() > 0 and not follows_the_state else []
    if step := system.spec.dynamics.discrete:
        limits.append(_MOST_MAP_STEPS * step)
    return min([*limits, _MOST_PERIODS * float(system.period)] if system.resolution.periodic else limits)


def _sample_times(system: Collocation, span: float) -> Float[np.ndarray, " times"]:
    """Times since the start that drift through a season or a map's cycle, so that they do not alias it."""
    step = system.spec.dynamics.discrete
    span = max(span, _FEWEST_MAP_STEPS * step) if step else span
    times = np.linspace(0, span, _SAMPLES + 1)
    if system.resolution.periodic or step:
        cycle = min(times[1], float(system.period)) if system.resolution.periodic else times[1]
        times[1:-1] += cycle * (np.arange(1, _SAMPLES) * _GOLDEN % 1 - 0.5)
    return step * np.unique(np.round(times / step)) if step else times


def _power_law_times(system: Collocation, span: float) -> list[Float[np.ndarray, " times"]]:
    """Times that are even in t^order, except that the first quarter reaches back to the outbreak, for each run."""
    shares = np.linspace(0, 1, _SAMPLES + 1)
    quarter = _SAMPLES // 4
    shares[1:quarter] = np.geomspace(_FIRST_SAMPLE, shares[quarter], quarter)[:-1]
    times = span * shares ** (1 / system.order)
    times = times[times > _EARLIEST * min(system.spec.horizon, span)]
    run = np.floor(np.log10(span / times) / _RESOLVED_DECADES)
    first, *later = np.split(times, 1 + np.flatnonzero(np.diff(run)))
    return [np.append(0, first), *later]


def _joined(runs: Iterable[Course]) -> Course:
    """Runs from one start, each for later times than the last, up to the first that fails."""
    parts = []
    for run in runs:
        parts.append(run)
        if not run.is_whole:
            break
    return parts[-1]._replace(
        t=np.concatenate([part.t for part in parts]),
        totals=np.concatenate([part.totals for part in parts]),
        infected=np.concatenate([part.infected for part in parts]),
        population=np.concatenate([part.population for part in parts]),
    )


def follow(
    system: Collocation,
    span: float,
    start: np.ndarray | None = None,
    density_factor: float = 1.0,
    at_first_order: bool = False,
) -> Course:
    """A run from the model's own start, or from the totals `start`, which are then its history too.

    The infected with age structure start from their own density, times `density_factor`.
    """
    spec = system.spec
    reduced = system.reduced
    values = dict(system.values)
    if spec.is_fractional and (at_first_order or system.is_first_order):
        spec = _of_first_order(spec)
    if not system.resolution.periodic and (spec.uses_time or spec.pulses):
        spec = _frozen(spec, float(system.origin))
    if spec.ages:
        spec = _scalable(spec)
        values[_DENSITY_FACTOR] = np.asarray(density_factor)
    infected, counted = map(reduced.holding, (system.infected, system.counted))
    own = np.asarray(reduced.summed(system.initial))
    if not own[infected].any() and not spec.history:
        own = own + SEED * (own[counted].sum() or 1) * (
            infected & ~reduced.holding(reduced.mask(system.structure.timed))
        )
    settings = {"initial": own if start is None else start}  # given for both, so that they share their compiled code
    if start is not None and (spec.history or any(name.endswith(".history") for name in values)):
        settings["history"] = start
    for kind, totals in settings.items():
        for name in spec.shapes if kind == "initial" else spec.delayed:
            values[f"{name}.{kind}"] = totals[reduced.totals.spans[name]].reshape(spec.shapes[name])
    batch: Batch = checked_batch(spec, values)

    rtol = None if spec.dynamics.discrete else _TOLERANCE

    def job_for(times: np.ndarray) -> Job:
        return Job.of(spec, batch, spec.start + times, rtol=rtol, outputs=list(spec.initial)).qualitative()

    def solved(job: Job) -> Course:
        solution = job.solve(batch)
        totals = np.hstack([np.reshape(solution[name], (len(job.times), -1)) for name in spec.initial])
        sound = np.isfinite(totals).all(1) & ~(solution.t > solution.failed_at)
        totals = totals[sound]
        return Course(
            t=solution.t[sound],
            totals=totals,
            infected=totals @ infected,
            population=totals @ counted,
            status=str(solution.status),
            is_whole=sound.all(),
        )

    if spec.is_fractional:
        return _joined(solved(job_for(times)) for times in _power_law_times(system, span))
    job = job_for(_sample_times(system, span))
    run = solved(job)
    # The prevalence in what is left of a population needs small values to their own accuracy. A compartment with a
    # delayed exit is a difference of large sums, and cannot have that.
    has_shrunk = len(run.t) > 0 and run.population[-1] < _SHRUNK * run.population.max()
    if system.structure.scale_free and has_shrunk and not system.structure.timed:
        return solved(job.keeping_small_values())
    return run


def distance(system: Collocation, course: Course, state: Found) -> float:
    """How far the last quarter of the run is, on average, from a state: the larger of two relative differences."""
    counted, infected = map(system.reduced.holding, (system.counted, system.infected))
    quarter = slice(-max(1, len(course.t) // 4), None)
    late = course.totals[quarter]
    since_start = course.t[quarter] - system.spec.start
    totals = system.reduced.summed(system.at_times(state.x, since_start) if system.resolution.periodic else state.x)
    if system.structure.scale_free:
        late = late * (totals[:, counted].sum(1, keepdims=True) / late[:, counted].sum(1, keepdims=True))
    gaps = np.abs(late - totals).mean(0)
    sizes = np.abs(totals).mean(0)
    return max(float(gaps[part].sum() / sizes[part].sum()) for part in (counted, infected) if part.any())
