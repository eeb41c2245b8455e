"""The parts of a step for a tile of members: recall the past, advance, watch for trouble, and file the step away."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.model.time import JUST_AFTER
from hivjax.model.values import constants
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.compiling.hints import settle
from hivjax.numerics.layout import each_member, members_first
from hivjax.solve.ages import cohorts
from hivjax.solve.equations.member import Stage
from hivjax.solve.equations.system import System
from hivjax.solve.grid import take_own
from hivjax.solve.memory.base import Fetched, Memory
from hivjax.solve.memory.delay_buffer import DelayBuffer, accumulate
from hivjax.solve.plan import Frame, Plan
from hivjax.solve.steppers.base import Problem, State, Step
from hivjax.solve.switches import breakpoints, history_steps
from hivjax.solve.switches.modes import Held

_SWEEPS = 4  # each sweep over a step that a delay reaches into gains one order
ROUNDING = {"float64": 1e-9, "float32": 1e-5}  # a level this far below zero, relative to its peak, is not negative
_TRUNCATION = 1e-6  # nor is one within its estimated error, up to this
_EMPTY_SHARE = 1e-3  # a level that starts empty is judged against this share of the population, or the smallest seed


class Watch(NamedTuple):
    """The largest value so far, the summed relative error, and when it first went wrong."""

    peak: Float[Array, "levels members"]
    error: Float[Array, "levels members"]
    failed_at: Float[Array, "levels members"]


class Position(NamedTuple):
    """Where a tile is: all that the next step starts from, but for the delay buffer."""

    t: Float[Array, " #members"]
    y: State
    slope: State
    integral: Float[Array, "rows members"]  # of the delayed compartments, for running windows
    births: dict[str, Float[Array, "#members cohorts"]]
    begins_step: Bool[Array, " #members"] | None  # whether a step of the map starts here; None if it is no map


class Trial(NamedTuple):
    """A step that has been computed, with what is needed to look inside it."""

    problem: Problem
    step: Step
    stage: Callable[[int], Stage]
    entries: Array | None  # its row in the delay buffer


class Stepping:
    """What the two loops share. Step 0 has length zero: it records the initial state and computes the first slope."""

    def __init__(self, plan: Plan, frame: Frame, values: Values) -> None:
        self.plan = plan
        self.frame = frame
        self.spec = plan.spec
        self.values = values
        self.stepper = plan.stepper
        self.system = System(plan, frame, values)
        timing = {name: value[:1] for name, value in values.items()} if plan.shared_breakpoints else values
        history = None
        if plan.history_slots:
            history = each_member(
                lambda v: history_steps.locate(self.spec, v, frame.start_of(v), plan.history_slots, frame.nudge), timing
            )
        self.breaks, self.pulse_at = each_member(
            lambda v, earlier: breakpoints.breakpoints(
                self.spec, plan.pulse_counts, constants(v), frame.start_of(v), frame.tick, plan.resumed, earlier
            ),
            timing,
            jnp.zeros((1, 0)) if history is None else history.times,
        )
        self.memory: Memory = DelayBuffer(plan, frame, values, self.breaks, history)
        self.first_stage = 1 if self.stepper.reuses_last_slope and not plan.jumps else 0
        self.last_stage = len(self.stepper.stage_times) - 1

    def begin(self, clocks: int) -> tuple[Position, Watch]:
        """`clocks` is 1 if all members keep the same time, and otherwise their number."""
        y = self.system.initial()
        size = jnp.abs(jax.lax.stop_gradient(self.system.level(y)))
        floor = jnp.minimum(jnp.where(size > 0, size, jnp.inf).min(0), _EMPTY_SHARE * size.sum(0))
        peak = jnp.where(size > 0, size, jnp.where(floor > 0, floor, _EMPTY_SHARE)[None])
        births = {name: jnp.tile(cohorts.initial_births(self.plan, name), (clocks, 1)) for name in self.spec.ages}
        integral = jnp.zeros((2 * self.memory.rows.size if self.system.windows else 0, self.system.members))
        position = Position(
            t=jnp.zeros(clocks),
            y=y,
            slope=jnp.zeros_like(y),
            integral=integral,
            births=dict(births),
            begins_step=jnp.ones(clocks, bool) if self.stepper.discrete_time else None,
        )
        return position, Watch(peak=peak, error=jnp.zeros_like(peak), failed_at=jnp.full(peak.shape, jnp.inf, float))

    def stage_times(self, t: Array, h: Array) -> Float[Array, "stages #members"]:
        """They stay a nudge inside their step, so that they see one side of a jump."""
        fractions = self.stepper.stage_times[self.first_stage :, None]
        inward = jnp.where(h[None] > 2 * self.frame.nudge, 1 - 2 * fractions, 1) * self.frame.nudge
        return settle(t[None] + h[None] * fractions + inward)

    def stages(
        self, start: Position, h: Array, times: Array, fetched: list[Fetched], entries: Array, held: Held | None
    ) -> Callable[[int], Stage]:
        """The stages by index. `entries` stand for the step itself, where a delay reaches into it."""
        past, gains = self.memory.recall(fetched, entries)
        by_stage = jax.tree.map(jnp.unstack, (self.system.coefficients(times), past))

        def stage(index: int) -> Stage:
            i = index - self.first_stage
            now, then = (members_first({name: value[i] for name, value in part.items()}) for part in by_stage)
            return Stage(times[i], jnp.maximum(h, self.frame.nudge), now, then, gains, start.births, held)

        return stage

    def straight_entries(self, start: Position, h: Array) -> Array:
        """A first guess at the step's own row in the delay buffer: the last slope, carried on."""
        if not self.plan.overlap:
            return jnp.zeros((1, 0))
        slope = self._delayed(start.slope)
        return self._entries(start, h, [slope, *[jnp.zeros_like(slope)] * (self.memory.degree - 1)])

    def advance(self, start: Position, h: Array, times: Array, fetched: list[Fetched], held: Held | None) -> Trial:
        def sweep(entries: Array) -> Trial:
            stage = self.stages(start, h, times, fetched, entries, held)

            def slope_at(index: int, y: State) -> State:
                return self.system.slope(y, stage(index))

            first = start.slope if self.first_stage else slope_at(0, start.y)
            if start.begins_step is not None:
                first = jnp.where(start.begins_step[None], first, start.slope)
            problem = Problem(slope_at, start.y, first, h.astype(self.plan.dtype)[None], self.plan.autonomous)
            step = self.stepper.step(problem)
            if not fetched:
                return Trial(problem, step, stage, None)
            dense = self.stepper.interpolant(problem, step, self._delayed, self.memory.degree)
            return Trial(problem, step, stage, self._entries(start, h, dense))

        guess = self.straight_entries(start, h)
        if self.plan.overlap:
            reaches = jnp.any(jnp.stack([f.unfinished.any() for f in fetched if f.unfinished is not None]))
            guess = jax.lax.cond(
                reaches,
                lambda entries: jax.lax.fori_loop(0, _SWEEPS, lambda _, e: sweep(e).entries, entries),
                lambda entries: entries,
                guess,
            )
        return sweep(guess)

    def interpolant(self, trial: Trial) -> list[State]:
        return self.stepper.interpolant(trial.problem, trial.step, lambda rows: rows, self.stepper.degree)

    def _delayed(self, stacked: State) -> State:
        return self.system.rows.select(stacked, self.spec.delayed)

    def _entries(self, start: Position, h: Array, dense: list[State]) -> Array:
        return self.memory.entries(start.t, h, self._delayed(start.y), dense, start.integral)

    def closed(
        self,
        start: Position,
        end: Array,
        h: Array,
        y: State,
        slope: State,
        n: Int[Array, ""],
        begins_step: Bool[Array, " #members"] | None,
    ) -> Position:
        """The position after step `n`: its integrals are added to the running ones, and its cohorts are retired."""
        system = self.system
        integral = start.integral
        births = {}
        if system.windows:
            integral = accumulate(integral, system.rows.select(y, system.windows))
        if system.windows or self.spec.ages:
            blocks = [y[: system.plain_size], *(jnp.zeros_like(y[system.rows.spans[w]]) for w in system.windows)]
            for name in self.spec.ages:
                people = y[system.rows.spans[name]]
                people, births[name] = cohorts.retire(self.plan, self.frame, people, start.births[name], n, end, h)
                blocks.append(people)
            y = jnp.concatenate(blocks)
        return Position(t=end, y=y, slope=slope, integral=integral, births=births, begins_step=begins_step)

    def begins_step(
        self,
        start: Position,
        end: Float[Array, " #members"],
        node: Int[Array, " #members"],
        at_node: Bool[Array, " #members"],
    ) -> Bool[Array, " #members"] | None:
        """Whether a map takes new rates at `end`. Outputs and breakpoints cut its steps, and must not change them."""
        if start.begins_step is None:
            return None
        has_stayed = start.begins_step & (end - start.t < JUST_AFTER * self.frame.discrete_step)
        return has_stayed | (at_node & take_own(self.frame.begins_step, node))

    def watched(self, watch: Watch, level: Array, error: Array, t: Array) -> Watch:
        level, error, t = jax.lax.stop_gradient((level, error, t))
        peak = jnp.maximum(watch.peak, jnp.abs(level))
        summed = watch.error + jnp.abs(error) / peak
        healthy = peak + summed < jnp.inf  # false for NaN too
        if not self.spec.signed:
            populations = np.zeros((len(level), 1), bool)
            for name in self.spec.initial:
                populations[self.system.levels.spans[name]] = True
            slack = ROUNDING[self.plan.dtype] + jnp.minimum(summed, _TRUNCATION)
            is_positive = level >= -slack * peak
            healthy &= is_positive if populations.all() else is_positive | ~populations
        return Watch(peak, summed, jnp.where(healthy, watch.failed_at, jnp.minimum(watch.failed_at, t[None])))


class Outcome(NamedTuple):
    """What a loop leaves."""

    records: Float[Array, "slots rows members"]
    y: State
    watch: Watch
    ending: Int[Array, " members"]
    steps: Int[Array, " members"]
