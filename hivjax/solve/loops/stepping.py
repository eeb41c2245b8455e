"""The parts of a step for a tile of members: recall the past, advance, watch for trouble, and file the step away."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.model.time import JUST_AFTER
from hivjax.model.values import constants
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.compiling.hints import settle
from hivjax.numerics.layout import Rows, each_member, members_first
from hivjax.solve.ages import cohorts
from hivjax.solve.equations.member import Stage
from hivjax.solve.equations.system import System
from hivjax.solve.grid import take_own
from hivjax.solve.memory.base import Fetched, Memory, Reachable
from hivjax.solve.memory.chains import chain_of
from hivjax.solve.memory.delay_buffer import DelayBuffer, accumulate
from hivjax.solve.memory.power_law import PowerLaw
from hivjax.solve.plan import Frame, Plan
from hivjax.solve.steppers.base import Problem, State, Step
from hivjax.solve.switches import breakpoints, history_steps
from hivjax.solve.switches.breakpoints import MOST_LEAD
from hivjax.solve.switches.modes import Held

_SWEEPS = 4  # each sweep over a step that a delay reaches into gains one order
_DOUBT = 0.25  # of the change in a length over a step, as the last slope foretells it
ROUNDING = {"float64": 1e-9, "float32": 1e-5}  # a level this far below zero, relative to its peak, is not negative
_TRUNCATION = 1e-6  # nor is one within its estimated error, up to this
_EMPTY_SHARE = 1e-3  # a level that starts empty is judged against this share of the population, or the smallest seed

StageAt = Callable[[int, State | None], Stage]  # by its index and its state. With none, delays that vary are not read


class Watch(NamedTuple):
    """The largest value so far, the summed relative error, and when it first went wrong."""

    peak: Float[Array, "levels members"]
    error: Float[Array, "levels members"]
    failed_at: Float[Array, "levels members"]
    trough: Float[Array, "levels members"] | None  # the least value so far, if the run has chains


class Position(NamedTuple):
    """Where a tile is: all that the next step starts from, but for the delay buffer."""

    t: Float[Array, " #members"]
    y: State
    slope: State
    integral: Float[Array, "rows members"]  # of the delayed compartments, for running windows
    births: dict[str, Float[Array, "#members cohorts"]]
    begins_step: Bool[Array, " #members"] | None  # whether a step of the map starts here; None if it is no map
    modes: Float[Array, "modes compartments members"] | None  # of a fractional order's memory


class Past(NamedTuple):
    """What the delays may read during one step."""

    fetched: list[Fetched]  # by those of fixed length
    reachable: Reachable | None = None  # by those that vary


class Trial(NamedTuple):
    """A step that has been computed, with what is needed to look inside it."""

    problem: Problem
    step: Step
    stage: StageAt
    entries: Array | None  # its row in the delay buffer
    was_swept: Array | bool = False  # whether it was iterated, as it must be if a delay reaches into it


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
        self.history_turns = jnp.zeros((1, 0)) if history is None else history.times
        self.breaks, self.pulse_at = each_member(
            lambda v, earlier: breakpoints.breakpoints(
                self.spec, plan.pulse_counts, constants(v), frame.start_of(v), frame.tick, plan.resumed, earlier
            ),
            timing,
            self.history_turns,
        )
        self.memory: Memory = DelayBuffer(plan, frame, values, self.breaks, history)
        self.power_law = None
        if frame.exponentials is not None:
            order = each_member(self.spec.order, values)
            rows = Rows(self.spec.shapes).size
            self.power_law = PowerLaw(frame.exponentials, order, rows, self.stepper.stage_times[1:], plan.dtype)
        self.first_stage = 1 if self.stepper.reuses_last_slope and not plan.jumps else 0
        self.last_stage = len(self.stepper.stage_times) - 1

    def begin(self, clocks: int) -> tuple[Position, Watch]:
        """`clocks` is 1 if all members keep the same time, and otherwise their number."""
        y = self.system.initial()
        if filled := self.memory.filled_chains():
            y = self.system.rows.join(self.system.rows.split(y) | filled, self.system.members, self.plan.dtype)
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
            modes=None if self.power_law is None else self.power_law.empty(self.system.members),
        )
        zeros = jnp.zeros_like(peak)
        never = jnp.full(peak.shape, jnp.inf, float)
        return position, Watch(peak=peak, error=zeros, failed_at=never, trough=zeros if self.plan.chained else None)

    def stage_times(self, t: Array, h: Array) -> Float[Array, "stages #members"]:
        """They stay a nudge inside their step, so that they see one side of a jump."""
        fractions = self.stepper.stage_times[self.first_stage :, None]
        inward = jnp.where(h[None] > 2 * self.frame.nudge, 1 - 2 * fractions, 1) * self.frame.nudge
        return settle(t[None] + h[None] * fractions + inward)

    def stages(self, start: Position, h: Array, times: Array, past: Past, entries: Array, held: Held | None) -> StageAt:
        """`entries` stand for the step itself, where a delay reaches into it."""
        recalled, gains = self.memory.recall(past.fetched, entries)
        by_stage = jax.tree.map(jnp.unstack, (self.system.coefficients(times), recalled))
        unread = {name: jnp.zeros((1, *shape)) for name, shape in self.spec.delay_shapes.items()}

        def stage(index: int, y: State | None) -> Stage:
            i = index - self.first_stage
            now, then = (members_first({name: value[i] for name, value in part.items()}) for part in by_stage)
            found = Stage(times[i], jnp.maximum(h, self.frame.nudge), now, unread | then, gains, start.births, held)
            if past.reachable is None or y is None:
                return found
            looked_up = self.memory.look_up(past.reachable, times[i][None] - self.system.lengths(y, found), entries)
            return found._replace(past=found.past | members_first(looked_up))

        return stage

    def straight_entries(self, start: Position, h: Array) -> Array:
        """A first guess at the step's own row in the delay buffer: the last slope, carried on."""
        if not self.plan.overlap:
            return jnp.zeros((1, 0))
        slope = self._delayed(start.slope)
        return self._entries(start, h, [slope, *[jnp.zeros_like(slope)] * (self.memory.degree - 1)])

    def advance(self, start: Position, h: Array, times: Array, past: Past, held: Held | None) -> Trial:
        integrals = None
        if self.power_law is not None and start.modes is not None:
            reads_interpolant = self.spec.delays or self.plan.has_switches
            integrals = self.power_law.within(start.modes, h, self.stepper.probe_times if reads_interpolant else ())

        def sweep(entries: Array) -> Trial:
            stage = self.stages(start, h, times, past, entries, held)

            def slope_at(index: int, y: State) -> State:
                return self.system.slope(y, stage(index, y))

            first = start.slope if self.first_stage else slope_at(0, start.y)
            if start.begins_step is not None:
                first = jnp.where(start.begins_step[None], first, start.slope)
            length = h.astype(self.plan.dtype)[None]
            problem = Problem(slope_at, start.y, first, length, self.plan.autonomous, integrals)
            step = self.stepper.step(problem)
            if not self.spec.delays:
                return Trial(problem, step, stage, None)
            dense = self.stepper.interpolant(problem, step, self._delayed, self.memory.degree)
            return Trial(problem, step, stage, self._entries(start, h, dense))

        guess = self.straight_entries(start, h)
        if not self.plan.overlap:
            return sweep(guess)
        reaching: list[Array] = [jnp.any(own.unfinished) for own in past.fetched if own.unfinished is not None]
        if past.reachable is not None:
            reaching.append(self._may_reach_in(start, h, self.stages(start, h, times, past, guess, held)))
        reaches = jnp.any(jnp.stack(reaching))

        def again(_: Array, last: tuple[Array | None, State]) -> tuple[Array | None, State]:
            trial = sweep(cast(Array, last[0]))
            return trial.entries, trial.step.y

        guess, last_y = jax.lax.cond(
            reaches, lambda first: jax.lax.fori_loop(0, _SWEEPS, again, first), lambda first: first, (guess, start.y)
        )
        trial = sweep(guess)._replace(was_swept=reaches)
        if self.power_law is None:
            return trial
        # A sweep then gains only the fractional order, so what the last one changed is part of the error.
        unsettled = jnp.where(reaches, jnp.abs(trial.step.y - last_y), 0)
        return trial._replace(step=trial.step._replace(error=trial.step.error + unsettled))

    def _may_reach_in(self, start: Position, h: Array, stage: StageAt) -> Bool[Array, ""]:
        """A guess at whether any delay that varies will be shorter than the step. The loop checks it afterwards."""
        first = self.system.lengths(start.y, stage(0, None))
        ahead = start.y + h.astype(self.plan.dtype)[None] * start.slope
        last = self.system.lengths(ahead, stage(self.last_stage, None))
        return jnp.any(jnp.minimum(first, last) - _DOUBT * jnp.abs(last - first) < h[None])

    def up_to(self, gap: Array) -> Array:
        """The length of a step that ends on a node or a breakpoint this far ahead.

        A jump comes some ticks early. At a fractional order even so short a time would show in an output there, so
        such a step gets the length zero. It keeps its derivative, which is how the jump's time acts.
        """
        if not self.plan.skips_ticks:
            return gap
        return jnp.where(gap < MOST_LEAD * self.frame.tick, gap - jax.lax.stop_gradient(gap), gap)

    def modes_after(self, start: Position, step: Step, h: Array, fraction: Array | float = 1.0) -> Array | None:
        """A fractional order's memory, once this `fraction` of the step is kept."""
        if self.power_law is None or start.modes is None or step.slopes is None:
            return None
        return self.power_law.advanced(start.modes, step.slopes, h, fraction)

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
        modes: Array | None,
    ) -> Position:
        """The position after step `n`: its integrals are added to the running ones, and its cohorts are retired."""
        system = self.system
        integral = start.integral
        births = {}
        if system.windows:
            integral = accumulate(integral, system.rows.select(y, system.windows))
        if system.windows or self.spec.ages:
            blocks = [y[: system.plain_size], *(jnp.zeros_like(y[system.rows.spans[w]]) for w in system.windows)]
            blocks += [y[system.rows.spans[chain_of(name)]] for name in self.plan.chained]
            for name in self.spec.ages:
                people = y[system.rows.spans[name]]
                people, births[name] = cohorts.retire(self.plan, self.frame, people, start.births[name], n, end, h)
                blocks.append(people)
            y = jnp.concatenate(blocks)
        return Position(t=end, y=y, slope=slope, integral=integral, births=births, begins_step=begins_step, modes=modes)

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
        return Watch(
            peak=peak,
            error=summed,
            failed_at=jnp.where(healthy, watch.failed_at, jnp.minimum(watch.failed_at, t[None])),
            trough=None if watch.trough is None else jnp.minimum(watch.trough, level),
        )


class Outcome(NamedTuple):
    """What a loop leaves."""

    records: Float[Array, "slots rows members"]
    y: State
    watch: Watch
    ending: Int[Array, " members"]
    steps: Int[Array, " members"]
