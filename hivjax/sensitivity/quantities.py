"""The things whose sensitivity can be asked for: thresholds, equilibria, trajectories and their summaries."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from hivjax.dynamics import named
from hivjax.dynamics.discretise.grid import Resolution
from hivjax.dynamics.discretise.periods import splitting_turns
from hivjax.dynamics.long_run import AtEquilibrium
from hivjax.dynamics.outcomes import Outcome, explanation, has_value, report, warn_of_unstable
from hivjax.dynamics.published import published_names, theory_of_member
from hivjax.dynamics.refinement import Calculation, Discretised, agree, checked
from hivjax.dynamics.states import require_steady
from hivjax.errors import InputError, unknown, warn
from hivjax.model.batch import Batch
from hivjax.model.spec import Spec
from hivjax.model.strata import split
from hivjax.model.structure import periodicity
from hivjax.model.structure.timing import depends_on
from hivjax.numerics.arrays import Array, Numbers, Values
from hivjax.numerics.layout import members_last
from hivjax.numerics.peaks import peak
from hivjax.runtime.tiles import TileFunction, map_members, member_by_member
from hivjax.solve import arguments
from hivjax.solve.accuracy import policy
from hivjax.solve.accuracy.discretisation import Discretisation, Solver
from hivjax.solve.equations.right_side import findings
from hivjax.solve.grid import map_times
from hivjax.solve.job import Job
from hivjax.solve.plan import Frame
from hivjax.solve.solution import Solution

Of = str | Callable[[Solution], Array]

_SUMMARIES = ("final", "peak", "peak_time")
_PEAK_SAMPLES = 801
_PEAK_DOUBT = 1e-5  # relative to the peak


class Options(NamedTuple):
    times: Numbers | None = None
    at: float | None = None
    dt: float | None = None
    rtol: float | None = None
    outputs: Sequence[str] | None = None
    method: str = "auto"
    dtype: DTypeLike | None = None
    ranks: bool = True  # whether small values count as much as large ones, as in ranks and elasticities


class Program(NamedTuple):
    """A differentiable kernel that returns the quantity and a code per member, which is 0 where it is sound."""

    kernel: TileFunction
    static: Hashable
    shared: object
    fits_cache: int


class Quantity:
    t: np.ndarray | None = None  # the times, if it is a trajectory
    fixed: frozenset[str] = frozenset()  # parameters that it cannot be differentiated with respect to
    why_none = ""  # a sentence on the last members that had no value

    def values(self, batch: Batch) -> tuple[Array, Array]:
        """Its value for each member by the tuned path, and which are sound."""
        raise NotImplementedError

    def program(self, batch: Batch) -> Program:
        raise NotImplementedError

    def second_program(self, batch: Batch) -> Program | None:
        """The last `program` on shorter steps, where derivatives converge much more slowly than values."""
        return None

    def verify(self, batch: Batch, names: Sequence[str], differentiated: Array) -> None:
        """Warn if the derivatives by `names`, which came with these values, are not to be trusted."""

    def explain(self, batch: Batch, codes: np.ndarray) -> None:
        """Raise, if it can say more about why a single run has no value."""


def quantity(spec: Spec, batch: Batch, of: Of, options: Options) -> Quantity:
    map_step = policy.map_step(spec, options.method, options.dt)
    if not isinstance(of, str):
        if not callable(of):
            raise InputError("`of` must be the name of a threshold or an output, or a function of a Solution.")
        return _Simulated(spec, batch, of, options.outputs, options)
    kind, _, name = of.partition(":")
    if of in spec.output_shapes or split(of)[0] in spec.output_shapes:
        return _Simulated(spec, batch, _Summary("trajectory", of), [of], options)
    if name and kind in _SUMMARIES:
        if kind == "final":
            return _Simulated(spec, batch, _Summary(kind, name), [name], options)
        asked = arguments.output_times(spec, options.times, spec.start)
        if map_step:
            steps = map_times(spec.start, float(asked.max()), map_step)
            return _Simulated(spec, batch, _Summary(kind, name, is_map=True), [name], options._replace(times=steps))
        samples = np.linspace(spec.start, asked.max(), max(_PEAK_SAMPLES, asked.size))
        return _Peak(spec, batch, _Summary(kind, name), [name], options._replace(times=samples))
    if arguments.narrowed(options.dtype):
        raise InputError(
            f"dtype={options.dtype!r} is for what a run gives. {of!r} is always computed in full precision."
        )
    if named.is_named(of):
        if of.startswith(named.AT_EQUILIBRIUM):
            require_steady(spec, options.at)
        problem = Discretised.of(spec, batch, options.at)
        return _Exact(of, named.calculation(of, problem, batch, or_disease_free=True), problem)
    if of in published_names(spec):
        return _Published(spec, of)
    first = next(iter(spec.infected or spec.initial))
    forms = [f"{kind}:{first}" for kind in ("equilibrium", *_SUMMARIES)]
    raise unknown("quantity", of, [*named.EXACT, *published_names(spec), *forms, *spec.output_shapes])


def _shared_periods(spec: Spec) -> frozenset[str]:
    """Moving one of several periods alone would leave the model without a common period."""
    sources = [depends_on(spec, value) for value in periodicity.periods(spec)]
    return frozenset().union(*sources) if len(sources) > 1 else frozenset()


def _stable_or_not(static: tuple[Calculation, Resolution], values: Values, frozen_at: Array) -> tuple[Array, Array]:
    """An unstable state has derivatives too. `_Exact.verify` warns of it."""
    value, code = checked(static, values, frozen_at)
    return value, jnp.where(has_value(code), Outcome.FOUND, code).astype(code.dtype)


class _Exact(Quantity):
    def __init__(self, name: str, calculation: Calculation, problem: Discretised) -> None:
        self.name = name
        self.calculation = calculation
        self.problem = problem
        self.fixed = _shared_periods(problem.resolution.spec) if problem.resolution.periodic else frozenset()

    def values(self, batch: Batch) -> tuple[Array, Array]:
        values, outcomes = self.problem.calculate(self.calculation, batch)
        spec = self.problem.resolution.spec
        warn_of_unstable(spec, batch, np.asarray(outcomes))
        sound = has_value(outcomes)
        if not sound.all():
            member = int(np.argmin(sound))
            self.why_none = f" For the first, {explanation(int(outcomes[member]), spec, batch, member)}"
        return values, sound

    def verify(self, batch: Batch, names: Sequence[str], differentiated: Array) -> None:
        resolution = self.problem.resolution
        if batch.traced:
            return
        if resolution.turns and (splitting := splitting_turns(resolution.spec, batch, names)):
            warn(
                f"Two switches turn at the same time, and {', '.join(splitting)} would part them. The derivatives by "
                "those may be one-sided, or lack one switch's part. Move one of the switches a little."
            )
        if isinstance(self.calculation, AtEquilibrium):
            self._compare_states(batch, differentiated)

    def _compare_states(self, batch: Batch, differentiated: Array) -> None:
        """Derivatives come from one search, which may end at another state than the full one."""
        values, sound = self.values(batch)
        pairs = zip(values[sound], differentiated[sound])
        if count := sum(not agree(value, other) for value, other in pairs if not np.isnan(other).any()):
            warn(
                f"In {count} of {batch.size} runs the derivatives of {self.name} are those at another steady state "
                "than hj.equilibrium gives. Start the model nearer to the one that is meant."
            )

    def program(self, batch: Batch) -> Program:
        problem = self.problem.settled(self.calculation, batch)
        return Program(
            member_by_member,
            (_stable_or_not, (self.calculation, problem.resolution)),
            problem.frozen_at,
            problem.fits_cache,
        )

    def explain(self, batch: Batch, codes: np.ndarray) -> None:
        report(self.name, self.problem.resolution.spec, batch, codes)


def _published_value(static: tuple[Spec, str], values: Values, _: None) -> tuple[Array, Array]:
    value = theory_of_member((static[0], "thresholds", static[1:]), values)[static[1]]
    return value, (~jnp.isfinite(value)).astype(jnp.int32)


class _Published(Quantity):
    def __init__(self, spec: Spec, name: str) -> None:
        self.static = (spec, name)
        self.fixed = _shared_periods(spec)

    def values(self, batch: Batch) -> tuple[Array, Array]:
        values, codes = map_members(_published_value, self.static, batch, fits_cache=8)
        return values, codes == 0

    def program(self, batch: Batch) -> Program:
        return Program(member_by_member, (_published_value, self.static), None, 8)


@dataclass(frozen=True)
class _Summary:
    kind: str
    name: str
    is_map: bool = False  # whether the samples are a map's steps, so that the largest is the peak itself

    def __call__(self, solution: Solution) -> Array:
        series = solution[self.name]
        t = solution.t
        if self.kind in ("trajectory", "final"):
            return series if self.kind == "trajectory" else series[int(np.argmax(t))]
        if series.ndim > 1:
            raise InputError(f"{self.name!r} has groups, so it has no one peak. Declare an output for their sum.")
        if self.is_map:
            largest = jnp.max(series)
            time = jnp.asarray(t)[jnp.argmax(series)]
            return largest if self.kind == "peak" else time * _moves(jnp.array(False), largest)
        top = peak(series)
        if self.kind == "peak":
            return top.value
        time = t[0] + top.position * (t[1] - t[0])
        # At a pulse the time is known only to the nearest sample, which says nothing of how it moves.
        return time * _moves(top.is_smooth, top.value)


@jax.custom_jvp
def _moves(is_smooth: Array, value: Array) -> Array:
    """1, with a derivative that is NaN where the peak is not smooth."""
    return jnp.ones_like(value)


_moves.defjvp(lambda primals, tangents: (_moves(*primals), jnp.where(primals[0], 0, jnp.nan) * tangents[1]))


def _summarised(static: tuple[Job, Solver, float, Callable[[Solution], Array]], values: Values, frame: Frame) -> tuple:
    job, solver, limit, summary = static
    solution = job.solution(*solver.run(values, frame), limit, 0, batched=True)
    return members_last(jax.vmap(summary)(solution)), solution._code.astype(jnp.int32)


class _Simulated(Quantity):
    def __init__(
        self,
        spec: Spec,
        batch: Batch,
        summary: Callable[[Solution], Array],
        outputs: Sequence[str] | None,
        options: Options,
    ) -> None:
        self.spec = spec
        self.summary = summary
        self.job = Job.of(
            spec,
            batch,
            options.times,
            dt=options.dt,
            rtol=options.rtol,
            outputs=outputs,
            method=options.method,
            dtype=options.dtype,
        ).keeping_small_values(pooled=not options.ranks)
        self.t = self.job.times if isinstance(summary, _Summary) and summary.kind == "trajectory" else None

    def values(self, batch: Batch) -> tuple[Array, Array]:
        solution = self.job.solve(batch)
        if self.t is not None:
            return self.summary(solution), solution.ok
        return np.asarray(jax.vmap(self.summary)(solution)), solution.ok

    def program(self, batch: Batch) -> Program:
        self.steps = self.job.discretise(batch, tuned=not batch.traced)
        return self._program(self.steps, batch)

    def second_program(self, batch: Batch) -> Program | None:
        if batch.traced:
            return None
        if self.spec.ages and findings(self.spec, ()).steps_in_age:
            return self._program(self.steps.finer(), batch)
        stricter = self.steps.stricter() if self.job.request.has_switches else None
        return None if stricter is None else self._program(stricter, batch)

    def _program(self, steps: Discretisation, batch: Batch) -> Program:
        solver, frame = steps.solver(batch.varying)
        limit = max(policy.error_limit(self.job.request, traced=True), policy.COARSE_STEP_ERROR)
        return Program(_summarised, (self.job, solver, limit, self.summary), frame, max(1, steps.fits_cache // 2))

    def explain(self, batch: Batch, codes: np.ndarray) -> None:
        if not batch.varying:
            raise InputError(
                self.job.solve(batch).message or "The step was too coarse for derivatives. Pass a smaller dt."
            )


class _Peak(_Simulated):
    """Warns where the samples are too far apart to follow the peak."""

    summary: _Summary

    def values(self, batch: Batch) -> tuple[Array, Array]:
        solution = self.job.solve(batch)
        found = np.asarray(jax.vmap(self.summary)(solution))
        t = self.job.times
        top = jax.vmap(peak)(solution[self.summary.name])
        doubt = np.where(solution.ok, top.doubt / jnp.maximum(jnp.abs(top.value), jnp.finfo(found.dtype).tiny), 0)
        if count := np.count_nonzero(doubt > _PEAK_DOUBT):
            warn(
                f"In {count} of {batch.size} runs the peak of {self.summary.name} is at a jump or a corner, or too "
                f"sharp for samples {t[1] - t[0]:.3g} apart. The largest sample stands in for it. That may be "
                f"{100 * doubt.max():.2g}% too low, and its sensitivities may be wrong even in sign. "
                f"End the run sooner or, in Python, pass more than {t.size} times."
            )
        return found, solution.ok

    def program(self, batch: Batch) -> Program:
        if not batch.traced:
            self.values(batch)
        return super().program(batch)
