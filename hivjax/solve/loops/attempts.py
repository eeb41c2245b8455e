"""One try at a step by members that choose their own: take it, judge its error, and cut it where something turns."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.numerics.arrays import Array, Values
from hivjax.solve import records
from hivjax.solve.ages import cohorts
from hivjax.solve.equations.member import Stage
from hivjax.solve.grid import take
from hivjax.solve.loops.stepping import Past, Position, Stepping, Trial, Watch
from hivjax.solve.loops.varying import Followed, VaryingDelays
from hivjax.solve.memory.base import Reachable
from hivjax.solve.plan import Frame, Plan
from hivjax.solve.steppers.base import State, horner
from hivjax.solve.switches import breakpoints, meetings
from hivjax.solve.switches.crossings import Crossing, Pace, Paths, first_crossing
from hivjax.solve.switches.modes import Held
from hivjax.solve.switches.propagation import Propagation
from hivjax.solve.switches.tracking import Tracker

_EMPTY_SCALE = 1e-3  # a level at zero has no relative error, so it is judged against this share of its peak


class Carry(NamedTuple):
    position: Position
    node: Int[Array, " members"]  # the next shared node
    passed: Int[Array, " members"]  # breakpoints so far
    proposal: Float[Array, " members"]  # the length of step to try next
    at_edge: Bool[Array, " members"]
    running: Bool[Array, " members"]
    ending: Int[Array, " members"]
    passes: Int[Array, " members"]
    tracker: Tracker
    propagation: Propagation | None  # None if no delay varies
    buffer: Array
    watch: Watch
    risen: Bool[Array, "levels members"]  # it has been above the least scale
    sunk: Bool[Array, "levels members"]  # and since then far below

    @property
    def uncontrolled(self) -> Bool[Array, " members"]:
        """Whether the next step is taken whatever its error, with nothing held and nothing located."""
        return self.at_edge | (self.ending == records.SLID)


class _Opening(NamedTuple):
    """The switches and the events at the start of a pass."""

    tracker: Tracker
    held: Held | None
    first: Stage | None
    fires: Bool[Array, " members"]
    event: Int[Array, " members"] | None  # which one does
    pauses: Bool[Array, " members"]  # an event fires, or two sides have met


class _Cut(NamedTuple):
    """Where a step is cut short, and by what."""

    switch: Crossing
    delay: Crossing  # of those that vary

    @property
    def found(self) -> Bool[Array, " members"]:
        return self.switch.found | self.delay.found

    @property
    def fraction(self) -> Float[Array, " members"]:
        """Both have the sooner one's."""
        return self.switch.fraction


class Attempt(NamedTuple):
    """What came of one pass. A member that did not move has its old state."""

    y: State
    slope: State
    modes: Array | None
    entries: Array | None
    error: Float[Array, "levels members"]
    seen: list[Array]
    excess: Float[Array, " members"]  # the error over what is allowed; NaN after an overflow
    moved: Bool[Array, " members"]
    fraction: Float[Array, " members"]  # of the step that was kept
    cut: _Cut
    paused: Bool[Array, " members"]  # in place of a step, a pulse fired, two sides met, or a delay was out of range
    tracker: Tracker
    propagation: Propagation | None
    delays: Followed | None


class Attempting(Stepping):
    def __init__(self, plan: Plan, frame: Frame, values: Values) -> None:
        super().__init__(plan, frame, values)
        self.members = self.system.members
        self.has_switches = plan.has_switches
        found = self.system.findings
        self.meetings = meetings.incidence(found.meetings, found.switches) if found.meetings else None
        self.varying = VaryingDelays(self.system) if self.spec.varying else None

    def attempt(
        self, carry: Carry, h: Array, times: Array, past: Past, due: Array, output_time: Array, n: Array
    ) -> Attempt:
        system = self.system
        start = carry.position
        uncontrolled = carry.uncontrolled
        opening = self._opening(carry, h, times, past, n)
        tracker = opening.tracker
        held = opening.held
        pauses = opening.pauses
        past, propagation = self._placed(carry, h, times, past, held, n)

        trial = self.advance(start, h, times, past, held)
        y = trial.step.y
        error = system.level(trial.step.error)
        excess = self._error_excess(carry, y, error)
        locates = self.meetings is not None if self.stepper.discrete_time else tracker.modes.shape[1] > 0
        paths = None
        delays = None
        if locates or self.varying:
            dense = self.interpolant(trial)
            states = self._at_stage_times(trial, dense)
        if locates:
            paths = self._paths(trial, states)
            of_paths = paths.excess(h, self.frame.tolerance, self.frame.span, self.frame.tick)
            excess = jnp.maximum(excess, jnp.where(uncontrolled, 0, of_paths))
        if self.varying and propagation is not None:
            delays = self.varying.followed(propagation, trial, states, start.t, h)
            excess = jnp.maximum(excess, jnp.where(uncontrolled, 0, delays.excess))
            pauses |= delays.out_of_range
        moved = jnp.where(uncontrolled, ~jnp.isnan(excess), excess <= 1) & carry.running & ~pauses
        cut, tracker, propagation = self._cut(h, moved, uncontrolled, paths, tracker, delays, propagation)
        if locates or self.varying:
            part = cut.fraction.astype(y.dtype)[None]
            y = jnp.where(cut.found[None], start.y + part * trial.problem.h * horner(dense, part), y)
        y = jnp.where(moved[None], y, start.y)
        fraction = jnp.where(moved, cut.fraction, 0)

        last = trial.stage(self.last_stage, trial.step.y)
        seen = [system.observe(y, last, output_time)] if system.seen.size else []
        if self.spec.pulses:
            y = self._pulsed(y, last, jnp.where(moved & ~cut.found, due, breakpoints.NO_PULSE), opening)
        for name in self.spec.ages:
            y = cohorts.with_newborn_narrowed(y, system.rows.spans[name].start, fraction)
        entries = None if trial.entries is None else jnp.where(moved[None], trial.entries, self._no_step(start, trial))
        slope = jnp.where(moved[None], trial.step.slope, start.slope)
        error = jnp.where(moved[None], error, 0)
        modes = self.modes_after(start, trial.step, h, cut.fraction)
        return Attempt(
            y=y,
            slope=slope,
            modes=jax.tree.map(lambda new, old: jnp.where(moved[None, None], new, old), modes, start.modes),
            entries=entries,
            error=error,
            seen=seen,
            excess=excess,
            moved=moved,
            fraction=fraction,
            cut=cut,
            paused=pauses,
            tracker=tracker,
            propagation=propagation,
            delays=delays,
        )

    def _opening(self, carry: Carry, h: Array, times: Array, past: Past, n: Array) -> _Opening:
        """Settle the switches' modes for the step, and see whether an event comes in its place."""
        start = carry.position
        tracker = carry.tracker
        never = jnp.zeros(self.members, bool)
        if not self.has_switches:
            return _Opening(tracker=tracker, held=None, first=None, fires=never, event=None, pauses=never)
        released = carry.uncontrolled | self.stepper.discrete_time
        # A switch may read a delay whose length has a switch itself. After a jump that one's mode is not known yet, so
        # for this reading the length follows its comparisons as they are written.
        has_jumped = carry.propagation is not None and carry.propagation.may_have_jumped
        past = self._placed(carry, h, times, past, Held(tracker.modes, released | has_jumped), n)[0]
        guess = self.straight_entries(start, h)
        first = self.stages(start, h, times, past, guess, Held(tracker.modes, released))(0, start.y)
        tracker, met = self._read(start, first, tracker)
        fires, event, tracker = tracker.next_event(start.begins_step if self.meetings is not None else None)
        return _Opening(
            tracker=tracker,
            held=Held(tracker.modes, released),
            first=first,
            fires=fires & carry.running,
            event=event,
            pauses=(fires | met) & carry.running,
        )

    def _pulsed(self, y: State, last: Stage, due: Array, opening: _Opening) -> State:
        """After the pulse that is `due` at the end of the step, or the event that fires in its place."""
        if not self.spec.events or opening.event is None:
            return self.system.pulse(y, last, due)
        fires = opening.fires
        indices = np.array([list(self.spec.pulses).index(name) for name in self.spec.events], np.int32)
        stage = jax.tree.map(lambda a, b: jnp.where(fires.reshape(-1, *[1] * (a.ndim - 1)), a, b), opening.first, last)
        return self.system.pulse(y, stage, jnp.where(fires, take(indices, opening.event), due))

    def _placed(
        self, carry: Carry, h: Array, times: Array, past: Past, held: Held | None, n: Array
    ) -> tuple[Past, Propagation | None]:
        """With the stretch of the past that each delay that varies keeps to during this step."""
        if self.varying is None or carry.propagation is None:
            return past, None
        start = carry.position
        first = self.stages(start, h, times, past, self.straight_entries(start, h), held)(0, None)
        lengths = self.system.lengths(start.y, first)
        may_have_jumped = carry.propagation.may_have_jumped | carry.uncontrolled
        propagation = carry.propagation._replace(may_have_jumped=may_have_jumped)
        propagation = propagation.placed(first.t, lengths, self.frame.tick)
        earliest, latest = propagation.stretches()
        is_free = carry.uncontrolled[None]
        reachable = Reachable(
            buffer=carry.buffer,
            step=n,
            now=start.t,
            earliest=jnp.where(is_free, -jnp.inf, earliest),
            latest=jnp.where(is_free, jnp.inf, latest),
            nearby=self.memory.nearby(carry.buffer, jnp.maximum(first.t[None] - lengths, earliest), n),
        )
        return past._replace(reachable=reachable), propagation

    def _cut(
        self,
        h: Array,
        moved: Array,
        uncontrolled: Array,
        paths: Paths | None,
        tracker: Tracker,
        delays: Followed | None,
        propagation: Propagation | None,
    ) -> tuple[_Cut, Tracker, Propagation | None]:
        """The first crossing in the step, and the switches and the delays once they have moved up to it."""
        h = jax.lax.stop_gradient(h)
        tick = self.frame.tick

        def first_of(paths: Paths, rates: Array | None) -> Crossing:
            return first_crossing(paths, moved & ~uncontrolled, None if rates is None else Pace(rates, h, tick))

        def rates_after(paths: Paths, rates: Array | None, cut: _Cut) -> Array | None:
            return None if rates is None else Pace(rates, h, tick).after(paths, cut.fraction, moved)

        none = Crossing.none(self.members)
        cut = _Cut(switch=none if paths is None else first_of(paths, tracker.rates), delay=none)
        if delays is not None and propagation is not None:
            cut = _Cut(*cut.switch.or_sooner(first_of(delays.paths, propagation.rates)))
            propagation = propagation._replace(rates=rates_after(delays.paths, propagation.rates, cut))
        if paths is not None:
            tracker = tracker._replace(rates=rates_after(paths, tracker.rates, cut))
            ticks = tick / jnp.maximum(h, tick)
            tracker = tracker.moved(paths, cut.switch._replace(found=cut.found), moved, uncontrolled, ticks)
            if self.stepper.discrete_time and self.meetings is not None:
                tracker = tracker.landed(paths, jnp.any(self.meetings, 0), moved)
        return cut, tracker, propagation

    def _read(self, start: Position, first: Stage, tracker: Tracker) -> tuple[Tracker, Bool[Array, " members"]]:
        """Bring the modes and the conditions up to date, and say where two sides have just met."""
        read = partial(self.system.read_switches, start.y)
        readings, holds = read(first, tracker.turn)
        if start.begins_step is not None:  # a map has a state to test only where a step starts
            holds = jnp.where(start.begins_step[:, None], holds, tracker.holds)
        if self.meetings is None or tracker.instants is None:
            return tracker.updated(readings.modes, readings.position, holds), jnp.zeros(self.members, bool)
        slack = tracker.turn.slack
        if self.stepper.discrete_time:  # but its sides may meet on the line between two steps
            readings, between = read(self._followed(first), tracker.turn)
            holds = jnp.where(self.meetings.any(1), between, holds)
            # Only a straight position is at its bound at the cut.
            slack = jnp.where(self.meetings.any(0) & (tracker.turn.direction != 0), jnp.inf, slack)
        met = jnp.any(tracker.reaching_zero(readings.modes)[:, None] & self.meetings, 2)
        instants = tracker.instants.begun(met, start.t, slack, self.frame.tick)
        holds = jnp.where(instants.lasting(start.t), read(first, None, instants.nearness)[1], holds)
        return tracker._replace(instants=instants).updated(readings.modes, readings.position, holds), jnp.any(met, 1)

    def _followed(self, stage: Stage) -> Stage:
        """The stage at which switches are followed. A map's own rates hold no modes."""
        if stage.held is None or not self.stepper.discrete_time:
            return stage
        return stage._replace(held=stage.held._replace(released=jnp.zeros_like(stage.held.released)))

    def _no_step(self, start: Position, trial: Trial) -> Array:
        """The row in the delay buffer of a pass that did not move: it has a start, and the next row covers it."""
        assert trial.entries is not None
        return jnp.pad(start.t[None], ((0, len(trial.entries) - 1), (0, 0)))

    def _error_excess(self, carry: Carry, y: State, error: Array) -> Array:
        before, after, error = (
            jnp.abs(jax.lax.stop_gradient(x))
            for x in (self.system.level(carry.position.y), self.system.level(y), error)
        )
        floor = jnp.where(before == 0, _EMPTY_SCALE, self.frame.least_scale) * carry.watch.peak
        excess = (error / jnp.maximum(jnp.maximum(before, after), floor)).max(0) / self.frame.tolerance
        return jnp.where(jnp.isfinite(after + error).all(0), excess, jnp.nan)

    def _at_stage_times(self, trial: Trial, dense: list[State]) -> list[State]:
        y = trial.problem.y
        inside = [y + part * trial.problem.h * horner(dense, part) for part in self.stepper.stage_times[1:-1].tolist()]
        return [y, *inside, trial.step.y]

    def _paths(self, trial: Trial, states: list[State]) -> Paths:
        stages = [self._followed(trial.stage(i, state)) for i, state in enumerate(states)]
        readings = [self.system.read_switches(state, stage)[0] for state, stage in zip(states, stages)]
        paths = Paths.through(readings, self.stepper.stage_times, self.plan.dtype)
        if self.stepper.discrete_time:  # a cut only notes a meeting, whose pulse waits for a step
            return jax.lax.stop_gradient(paths.straight())
        return paths
