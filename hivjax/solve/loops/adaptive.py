"""Stepping a tile in which each member chooses its own steps, as switches, events and stiffness need.

All members try a step in each pass. A member's step ends on the next shared node or breakpoint at the latest. It is
rejected if its error is too large, and cut short on the stepper's interpolant where a switch turns, or a delay that varies meets a breakpoint. The lengths that
error control chooses carry no derivative; the times of breakpoints and turns do.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.model.values import constants
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.layout import each_member
from hivjax.solve import records
from hivjax.solve.ages import cohorts
from hivjax.solve.equations.member import Stage
from hivjax.solve.grid import take, take_own
from hivjax.solve.loops.stepping import Outcome, Past, Position, Stepping, Trial, Watch
from hivjax.solve.memory.base import Reachable
from hivjax.solve.plan import Frame, Plan
from hivjax.solve.steppers.base import State, horner
from hivjax.solve.switches import breakpoints, meetings
from hivjax.solve.switches.crossings import Crossing, Pace, Paths, first_crossing
from hivjax.solve.switches.modes import Held
from hivjax.solve.switches.propagation import Propagation, Range, full_depth
from hivjax.solve.switches.tracking import MOST_EVENTS, Tracker

SAFETY = 0.9  # aim this far below the step that would just pass
MIN_FACTOR = 0.2  # one estimate is not trusted to shrink the step by more
MAX_FACTOR = 5.0  # nor to grow it by more
CHUNK = 16  # passes between two checks of whether a differentiable run is over
_FEW_SHARE = 1 / 8  # a tile stops waiting for this share of its members,
_SLOW_FACTOR = 2  # once they have taken this many times its mean number of passes
_FIRST_STEP = 1e-4  # of the span; too short a guess costs a pass or two, and too long a one may overflow
_STRETCH = 1.05  # a step may be this much longer than proposed, to reach its target
_SHORTEST_STEP = 16  # in rounding errors of the time; a member that needs less has blown up
_EMPTY_SCALE = 1e-3  # a level at zero has no relative error, so it is judged against this share of its peak
_EDGE_STEP = 1e-10  # of the span: a step that steps over the edge of a held branch's domain, as in sqrt(max(x, 0))
_EDGE_JUMP = 1e-4  # if its error over the whole span would pass this share of the peak, it stepped over a jump
_SUNK = 1e-3  # a level this far below the least scale of its error has lost too many digits to grow back from
_SLIDING_STEPS = 2048  # a sliding solution goes on in this many steps over the span
_UNSWEPT_EXCESS = 4.0  # counted for a step that a delay reached into unforeseen, which is tried again a third shorter
_PATH_CLEARANCE = 0.05  # a switch that stays clear of its bound need only be followed to this share of the clearance
_PATH_ROUNDINGS = 16  # an error of a path within this many rounding errors is none
_LOOSEST_TIMING = 1e-3  # the share of its step to which a turn is located, however loose the tolerance
_TIMING_SPAN = 1e-3  # in steps shorter than this share of the span, the tolerance on a turn's time stops shrinking


class _Carry(NamedTuple):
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


class _Target(NamedTuple):
    t: Float[Array, " members"]
    is_node: Bool[Array, " members"]
    is_break: Bool[Array, " members"]


class _Delays(NamedTuple):
    """What came of one pass for the delays that vary."""

    propagation: Propagation
    crossing: Crossing
    earliest: Float[Array, " members"]  # of the delayed times
    out_of_range: Bool[Array, " members"]


class _Attempt(NamedTuple):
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
    cut: Bool[Array, " members"]
    turned: Bool[Array, " members"]  # it was cut by a switch
    fired: Bool[Array, " members"]  # an event's pulse fired, or two sides met, in place of a step
    tracker: Tracker
    delays: _Delays | None


class AdaptiveLoop(Stepping):
    def __init__(self, plan: Plan, frame: Frame, values: Values) -> None:
        super().__init__(plan, frame, values)
        self.members = self.system.members
        self.has_switches = plan.has_switches
        found = self.system.findings
        self.meetings = meetings.incidence(found.meetings, found.switches) if found.meetings else None
        self.allowed_lengths = None
        if self.spec.varying:
            longest = each_member(lambda v: jnp.stack([own.limit(constants(v)) for own in self.spec.varying]), values)
            self.allowed_lengths = Range(longest.T, frame.span)
        self.event_offsets = None
        if plan.event_slots:
            self.event_offsets = each_member(
                lambda v: breakpoints.event_offsets(self.spec, constants(v), frame.span, frame.tick), values
            )

    def run(self) -> Outcome:
        start = self._start()
        carry, kept = self._looped(start) if self.plan.steps is None else self._scanned(start, self.plan.steps)
        ran_out = carry.running & (carry.ending == records.FINISHED)
        ending = jnp.where(ran_out, records.OUT_OF_STEPS, carry.ending)
        if self.plan.steps is None:
            ending = jnp.where(carry.running & (carry.passes < self.frame.steps), records.LEFT_BEHIND, ending)
        if self.spec.varying:  # a node writes to the next output's slot, which a run that stops there never reaches
            is_unreached = jnp.atleast_2d(self.frame.slot_ends).T > carry.position.t[None]
            kept = kept * jnp.where(is_unreached & (ending == records.DELAY_OUT_OF_RANGE), jnp.nan, 1)[:, None].astype(
                kept.dtype
            )
        return Outcome(records=kept, y=carry.position.y, watch=carry.watch, ending=ending, steps=carry.passes)

    def _start(self) -> _Carry:
        position, watch = self.begin(self.members)
        buffer = self.memory.empty(self.members)
        first_share = jnp.where(jnp.isinf(self.frame.tolerance), 1, _FIRST_STEP)  # else nodes set the steps
        return _Carry(
            position=position,
            node=jnp.zeros(self.members, jnp.int32),
            passed=jnp.zeros(self.members, jnp.int32),
            proposal=jnp.full(self.members, first_share * self.frame.span),
            at_edge=jnp.zeros(self.members, bool),
            running=jnp.ones(self.members, bool),
            ending=jnp.full(self.members, records.FINISHED, jnp.int32),
            passes=jnp.zeros(self.members, jnp.int32),
            tracker=self._first_tracker(position, buffer),
            propagation=self._first_propagation() if self.spec.varying else None,
            buffer=buffer,
            watch=watch,
            risen=jnp.zeros(watch.peak.shape, bool),
            sunk=jnp.zeros(watch.peak.shape, bool),
        )

    def _first_propagation(self) -> Propagation:
        lags = len(self.spec.varying)
        first = Propagation.start(self.history_turns, self.members, self.plan.carried_slots, lags)
        return first if self.plan.steps is None else first._replace(rates=jnp.zeros((2 * lags, self.members)))

    def _first_tracker(self, position: Position, buffer: Array) -> Tracker:
        def positions(later: Array) -> Float[Array, "members switches"]:
            times = self.stage_times(position.t, position.t)
            fetched = self.memory.fetch(buffer, position.integral, times, jnp.int32(0), position.t)
            guess = self.straight_entries(position, position.t)
            stage = self.stages(position, position.t, times, Past(fetched), guess, None)(0, None)
            return self.system.read_switches(position.y, stage._replace(t=stage.t + later))[0].position

        tick = jnp.asarray(self.frame.tick)
        switches = jax.eval_shape(positions, tick).shape[1] if self.has_switches else 0
        tracker = Tracker.start(self.members, switches, len(self.spec.events), self.plan.event_slots)
        if self.plan.steps is not None:
            tracker = tracker._replace(rates=jnp.zeros((switches, self.members)))
        if self.meetings is not None:
            travel = jax.lax.stop_gradient(jax.jvp(positions, (jnp.zeros_like(tick),), (tick,))[1])
            tracker = tracker.awaiting_meetings(jnp.nan_to_num(jnp.abs(travel), posinf=0))
        if self.plan.resumed:  # an event whose condition holds has fired already
            return tracker
        return tracker._replace(holds=tracker.holds & ~each_member(self.spec.may_fire_at_start, self.values))

    def _looped(self, start: _Carry) -> tuple[_Carry, Array]:
        members = self.members
        slots = self.plan.slots + 1  # the last slot takes the passes that reach no output
        rows = self.system.levels.size + self.system.seen.size

        def goes_on(state: tuple[_Carry, jax.Array, jax.Array]) -> Array:
            carry, passes, _ = state
            return carry.running.any() & (passes < self.frame.steps) & ~self._waits_for_few(carry, passes)

        def body(state: tuple[_Carry, jax.Array, jax.Array]) -> tuple[_Carry, jax.Array, jax.Array]:
            carry, (slot, record) = self._pass(*state[:2])
            index = slot * members + jnp.arange(members, dtype=jnp.int32)
            return carry, state[1] + 1, state[2].at[index].set(record.T, unique_indices=True, mode="promise_in_bounds")

        unreached = jnp.full((slots * members, rows), jnp.nan, self.plan.dtype)
        carry, _, kept = jax.lax.while_loop(goes_on, body, (start, jnp.int32(0), unreached))
        return carry, kept.reshape(slots, members, rows).swapaxes(1, 2)[:-1]

    def _waits_for_few(self, carry: _Carry, passes: Array) -> Bool[Array, ""]:
        """Whether the members that still run are better run again in a tile of their own."""
        are_few = carry.running.sum() <= _FEW_SHARE * self.members
        are_slow = passes >= _SLOW_FACTOR * carry.passes.mean()
        return self.frame.may_leave & are_few & are_slow

    def _scanned(self, start: _Carry, most_passes: int) -> tuple[_Carry, Array]:
        """Reverse mode needs a bound on the passes. Chunks after the last member's end cost next to nothing."""
        rows = self.system.levels.size + self.system.seen.size
        slots = self.plan.slots

        def skip(carry: _Carry, _: Array) -> tuple[_Carry, tuple[Array, Array]]:
            no_slot = jnp.full((CHUNK, self.members), slots, jnp.int32)
            return carry, (no_slot, jnp.zeros((CHUNK, rows, self.members), self.plan.dtype))

        def chunk(carry: _Carry, numbers: Array) -> tuple[_Carry, tuple[Array, Array]]:
            return jax.lax.cond(carry.running.any(), lambda *a: jax.lax.scan(self._pass, *a), skip, carry, numbers)

        numbers = jnp.arange(math.ceil(most_passes / CHUNK) * CHUNK, dtype=jnp.int32)
        carry, (slot, kept) = jax.lax.scan(jax.checkpoint(chunk, prevent_cse=False), start, numbers.reshape(-1, CHUNK))
        last_pass = jnp.full((slots + 1, self.members), -1, jnp.int32)
        last_pass = last_pass.at[slot.reshape(-1, self.members), jnp.arange(self.members)].max(numbers[:, None])[:-1]
        kept = jnp.take_along_axis(kept.reshape(-1, rows, self.members), jnp.maximum(last_pass, 0)[:, None], axis=0)
        return carry, kept * jnp.where(last_pass < 0, jnp.nan, 1).astype(kept.dtype)[:, None]

    def _pass(self, carry: _Carry, n: Array) -> tuple[_Carry, tuple[Array, Array]]:
        start = carry.position
        frame = self.frame
        target = self._target(carry)
        gap = jnp.where(carry.running, target.t - start.t, 0)
        arrives = gap <= _STRETCH * carry.proposal
        h = jnp.where(arrives, gap, jax.lax.stop_gradient(jnp.minimum(carry.proposal, gap / 2)))
        times = self.stage_times(start.t, h)
        fetched = self.memory.fetch(carry.buffer, start.integral, times, n, start.t, carry.tracker.recent)
        due = jnp.where(arrives & target.is_break, take_own(self.pulse_at, carry.passed), breakpoints.NO_PULSE)
        next_slot = take_own(frame.slots, carry.node)
        output_time = self.system.output_time(jnp.where(arrives, target.t, start.t + h), next_slot)
        tried = self._attempt(carry, h, times, Past(fetched), due, output_time, n)

        arrived = tried.moved & arrives & ~tried.cut
        elapsed = h * tried.fraction
        end = jnp.where(arrived, target.t, start.t + elapsed)
        level = self.system.level(tried.y)
        buffer = carry.buffer if tried.entries is None else self.memory.store(carry.buffer, tried.entries, n)
        tracker = tried.tracker
        propagation = None
        happened = tried.fired if self.stepper.discrete_time else tried.turned | tried.fired  # a map cannot slide
        if tried.delays is not None:
            propagation, depth = self._propagated(tried, tried.delays, target, arrived, end)
            tracker = tracker.expecting_again(depth > 0, end)
            happened |= (tried.delays.crossing.direction < 0).any(0)  # a delayed time that goes back may slide
        if self.has_switches or self.spec.varying:
            tracker = tracker.counted(happened, end, jax.lax.stop_gradient(elapsed) / frame.span)
        begins_step = self.begins_step(start, end, carry.node, arrived & target.is_node)
        after = carry._replace(
            position=self.closed(
                start, end, cohorts.newborn_width(h, tried.fraction), tried.y, tried.slope, n, begins_step, tried.modes
            ),
            node=carry.node + (arrived & target.is_node),
            passed=carry.passed + (arrived & target.is_break),
            passes=carry.passes + carry.running,
            tracker=tracker,
            propagation=propagation,
            buffer=buffer,
            watch=self.watched(carry.watch, level, tried.error, end),
        )
        slot = jnp.where(arrived & target.is_node, next_slot, self.plan.slots)
        after = self._reviewed(carry, self._with_rebounds(after, level), tried, jax.lax.stop_gradient(h), n)
        return after, (slot, jnp.concatenate([level, *tried.seen]))

    def _propagated(
        self, tried: _Attempt, delays: _Delays, target: _Target, arrived: Array, end: Array
    ) -> tuple[Propagation, Int[Array, " members"]]:
        """With the breakpoint on which the pass has ended, and the depth of one that a delay that varies has made."""
        propagation, carried = delays.propagation.crossed(delays.crossing)
        is_source = tried.turned | tried.fired | (arrived & target.is_break)
        # What a fixed delay brings back of an event goes round once more, and no further, or it would never end.
        is_return = arrived & ~target.is_break & ~target.is_node
        depth = jnp.where(is_source, full_depth(len(self.spec.varying)), jnp.maximum(carried, is_return))
        may_have_jumped = is_source | (propagation.may_have_jumped & ~tried.moved)
        return propagation.added(end, depth)._replace(may_have_jumped=may_have_jumped), carried

    def _with_rebounds(self, carry: _Carry, level: Array) -> _Carry:
        """Flag members in which a level grows back from below the error floor, as virus does when treatment stops."""
        if self.spec.signed:
            return carry
        size = jnp.abs(level)
        floor = self.frame.least_scale * carry.watch.peak
        is_above = size > floor
        rebounds = (carry.sunk & is_above).any(0) & self.frame.has_floor
        return carry._replace(
            risen=carry.risen | is_above,
            sunk=carry.sunk | (carry.risen & (size > 0) & (size < _SUNK * floor)),
            ending=jnp.where(rebounds & (carry.ending == records.FINISHED), records.REBOUNDED, carry.ending),
        )

    def _target(self, carry: _Carry) -> _Target:
        """The next time on which a step must end."""
        node = jnp.minimum(take_own(self.frame.nodes, carry.node), self.frame.span)
        own = take_own(self.breaks, carry.passed)
        is_break = own <= node
        t = jnp.where(is_break, own, node)
        tracker = carry.tracker
        others = [] if tracker.instants is None else [tracker.instants.until]
        if self.event_offsets is not None:
            others.append((tracker.recent[:, :, None] + self.event_offsets[:, None]).reshape(self.members, -1))
        if not others:
            return _Target(t=t, is_node=~is_break, is_break=is_break)
        stops = jnp.concatenate(others, axis=1)
        soonest = jnp.where(stops > carry.position.t[:, None], stops, jnp.inf).min(1)
        is_sooner = soonest < t
        return _Target(
            t=jnp.where(is_sooner, soonest, t), is_node=~is_break & ~is_sooner, is_break=is_break & ~is_sooner
        )

    def _attempt(
        self, carry: _Carry, h: Array, times: Array, past: Past, due: Array, output_time: Array, n: Array
    ) -> _Attempt:
        system = self.system
        start = carry.position
        tracker = carry.tracker
        uncontrolled = carry.at_edge | (carry.ending == records.SLID)
        released = uncontrolled | self.stepper.discrete_time
        fires: Array = jnp.zeros(self.members, bool)
        pauses = fires
        held = None
        event = due
        guess = self.straight_entries(start, h)

        def first_stage(past: Past, held: Held | None) -> Stage:
            return self.stages(start, h, times, past, guess, held)(0, start.y)

        def placed(held: Held | None) -> tuple[Past, Propagation | None]:
            """With each delay that varies in its stretch of the past."""
            if carry.propagation is None:
                return past, None
            lengths = system.lengths(start.y, first_stage(Past(past.fetched), held))
            now = carry.propagation._replace(may_have_jumped=carry.propagation.may_have_jumped | uncontrolled)
            now = now.placed(times[0], lengths, self.frame.tick)
            earliest, latest = now.stretches()
            free = uncontrolled[None]
            stretches = jnp.where(free, -jnp.inf, earliest), jnp.where(free, jnp.inf, latest)
            return Past(past.fetched, Reachable(carry.buffer, n, start.t, *stretches)), now

        if self.has_switches:
            # The switches may read the past, and the lengths the switches. So these lengths go by their comparisons.
            as_written = Held(tracker.modes, released | _may_have_jumped(carry))
            first = first_stage(placed(as_written)[0], Held(tracker.modes, released))
            tracker, met = self._read(start, first, tracker)
            fires, event, tracker = tracker.next_event(start.begins_step if self.meetings is not None else None)
            held = Held(tracker.modes, released)
            fires = fires & carry.running
            pauses = fires | (met & carry.running)
        past, propagation = placed(held)

        trial = self.advance(start, h, times, past, held)
        y = trial.step.y
        error = system.level(trial.step.error)
        excess = self._error_excess(carry, y, error)
        is_map = self.stepper.discrete_time
        locates = self.meetings is not None if is_map else tracker.modes.shape[1] > 0
        if locates or propagation is not None:
            dense = self.interpolant(trial)
            states = self._at_stage_times(trial, dense)
        if locates:
            paths = self._paths(trial, states)
            excess = jnp.maximum(excess, jnp.where(uncontrolled, 0, self._path_excess(paths, h)))
        if propagation is not None:
            delayed, earliest, out_of_range, is_unsound = self._delay_paths(trial, states, propagation, start)
            own_excess = jnp.maximum(self._path_excess(delayed, h), jnp.where(is_unsound, _UNSWEPT_EXCESS, 0))
            excess = jnp.maximum(excess, jnp.where(uncontrolled, 0, own_excess))
            pauses |= out_of_range
        moved = jnp.where(uncontrolled, ~jnp.isnan(excess), excess <= 1) & carry.running & ~pauses

        def first_of(paths: Paths, rates: Array | None) -> tuple[Crossing, Pace | None]:
            pace = None if rates is None else Pace(rates, jax.lax.stop_gradient(h), self.frame.tick)
            return first_crossing(paths, moved & ~uncontrolled, pace), pace

        crossing, pace = first_of(paths, tracker.rates) if locates else (Crossing.none(self.members), None)
        cut = crossing.found
        delays = None
        if propagation is not None:
            met_breakpoint, own_pace = first_of(delayed, propagation.rates)
            is_sooner = met_breakpoint.found & ~(crossing.found & (crossing.fraction <= met_breakpoint.fraction))
            soonest = jnp.where(is_sooner, met_breakpoint.fraction, crossing.fraction)
            cut |= is_sooner
            crossing = crossing.unless(is_sooner, soonest)
            if own_pace is not None:
                propagation = propagation._replace(rates=own_pace.after(delayed, soonest, moved))
            delays = _Delays(propagation, met_breakpoint.unless(~is_sooner, soonest), earliest, out_of_range)
        if locates:
            if pace is not None:
                tracker = tracker._replace(rates=pace.after(paths, crossing.fraction, moved))
            ticks = self.frame.tick / jnp.maximum(jax.lax.stop_gradient(h), self.frame.tick)
            tracker = tracker.moved(paths, crossing._replace(found=cut), moved, uncontrolled, ticks)
            if is_map and self.meetings is not None:
                tracker = tracker.landed(paths, jnp.any(self.meetings, 0), moved)
        if locates or propagation is not None:
            part = crossing.fraction.astype(y.dtype)[None]
            y = jnp.where(cut[None], start.y + part * trial.problem.h * horner(dense, part), y)
        y = jnp.where(moved[None], y, start.y)
        fraction = jnp.where(moved, crossing.fraction, 0)

        last = trial.stage(self.last_stage, trial.step.y)
        seen = [system.observe(y, last, output_time)] if system.seen.size else []
        if self.spec.pulses:
            pulse = jnp.where(moved & ~cut, due, breakpoints.NO_PULSE)
            if self.spec.events:
                indices = np.array([list(self.spec.pulses).index(name) for name in self.spec.events], np.int32)
                pulse = jnp.where(fires, take(indices, event), pulse)
                last = jax.tree.map(lambda a, b: jnp.where(fires.reshape(-1, *[1] * (a.ndim - 1)), a, b), first, last)
            y = system.pulse(y, last, pulse)
        for name in self.spec.ages:
            y = cohorts.with_newborn_narrowed(y, system.rows.spans[name].start, fraction)
        entries = None if trial.entries is None else jnp.where(moved[None], trial.entries, self._no_step(start, trial))
        slope = jnp.where(moved[None], trial.step.slope, start.slope)
        error = jnp.where(moved[None], error, 0)
        modes = self.modes_after(start, trial.step, h, crossing.fraction)
        return _Attempt(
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
            turned=crossing.found,
            fired=pauses,
            tracker=tracker,
            delays=delays,
        )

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
        return jnp.zeros_like(trial.entries).at[0].set(start.t)

    def _error_excess(self, carry: _Carry, y: State, error: Array) -> Array:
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

    def _delay_paths(
        self, trial: Trial, states: list[State], propagation: Propagation, start: Position
    ) -> tuple[Paths, Array, Array, Array]:
        """Also gives the earliest delayed time; if a length starts out of range; if one reached in unforeseen."""
        assert self.allowed_lengths is not None
        stages = [trial.stage(i, None) for i in range(len(states))]
        lengths = [self.system.lengths(state, stage) for state, stage in zip(states, stages)]
        tick = self.frame.tick
        readings = [propagation.read(stage.t, own, self.allowed_lengths, tick) for stage, own in zip(stages, lengths)]
        times = jax.lax.stop_gradient(jnp.concatenate([stage.t[None] - own for stage, own in zip(stages, lengths)]))
        is_unsound = (
            (times.max(0) > start.t + tick) & ~trial.was_swept & (trial.problem.h[0] > breakpoints.MOST_LEAD * tick)
        )
        paths = Paths.through(readings, self.stepper.stage_times, self.plan.dtype)
        return paths, times.min(0), self.allowed_lengths.excludes(lengths[0]), is_unsound

    def _paths(self, trial: Trial, states: list[State]) -> Paths:
        stages = [self._followed(trial.stage(i, state)) for i, state in enumerate(states)]
        readings = [self.system.read_switches(state, stage)[0] for state, stage in zip(states, stages)]
        paths = Paths.through(readings, self.stepper.stage_times, self.plan.dtype)
        if self.stepper.discrete_time:  # a cut only notes a meeting, whose pulse waits for a step
            return jax.lax.stop_gradient(paths.straight())
        return paths

    def _path_excess(self, paths: Paths, h: Array) -> Array:
        """With its modes held the state may allow any step, so the switches' positions limit the step too."""
        frame = self.frame
        h = jnp.maximum(jax.lax.stop_gradient(h), self.frame.tick)
        timing = jnp.minimum(frame.tolerance, _LOOSEST_TIMING) * jnp.maximum(1, _TIMING_SPAN * frame.span / h)
        timing = jnp.maximum(timing, frame.tick / h)  # calendar time itself has only so many digits
        allowed = (
            timing[None] * paths.travel
            + _PATH_CLEARANCE * jnp.maximum(paths.clearance, 0)
            + _PATH_ROUNDINGS * paths.rounding
        )
        return jnp.where(paths.error > 0, paths.error / allowed, 0).max(0)

    def _reviewed(self, before: _Carry, after: _Carry, tried: _Attempt, h: Array, n: Array) -> _Carry:
        """Propose the next step, and end the runs that are over or cannot go on."""
        frame = self.frame
        t = jax.lax.stop_gradient(after.position.t)
        watch = after.watch
        overflowed = jnp.isnan(tried.excess) & ~tried.fired
        factor = jnp.clip(SAFETY * tried.excess ** (-1 / self.stepper.estimate_order), MIN_FACTOR, MAX_FACTOR)
        proposal = h * jnp.where(overflowed, MIN_FACTOR, factor)
        # A step that its target made short says nothing against a longer one.
        proposal = jnp.where(tried.moved & (factor >= 1), jnp.maximum(proposal, before.proposal), proposal)
        proposal = jnp.where(tried.fired | before.at_edge, before.proposal, proposal)

        ending = after.ending
        at_edge = after.at_edge
        if self.has_switches or self.spec.varying:
            at_edge = overflowed & ~before.at_edge & (h < _EDGE_STEP * frame.span)
            proposal = jnp.where(at_edge, h, proposal)
            size = jnp.abs(jax.lax.stop_gradient(tried.error))
            jumped = before.at_edge & (size * frame.span > _EDGE_JUMP * h[None] * watch.peak).any(0)
            ending = jnp.where(after.tracker.slides | jumped, records.SLID, ending)
            proposal = jnp.where((ending == records.SLID) & ~overflowed, frame.span / _SLIDING_STEPS, proposal)
            ending = jnp.where(after.tracker.events > MOST_EVENTS, records.TOO_MANY_EVENTS, ending)
        ending = jnp.where(self._forgets(after, tried, n), records.OUT_OF_MEMORY, ending)
        if tried.delays is not None:
            ending = jnp.where(tried.delays.out_of_range, records.DELAY_OUT_OF_RANGE, ending)
        ending = jnp.where(before.running, ending, before.ending)

        shortest = _SHORTEST_STEP * np.finfo(t.dtype).eps * jnp.maximum(t, frame.tick)
        blown_up = (overflowed & before.at_edge) | (~tried.moved & ~tried.fired & (proposal <= shortest))
        blown_up &= before.running
        has_troubles = blown_up | (ending != before.ending)
        watch = watch._replace(
            error=jnp.where(blown_up[None], jnp.inf, watch.error),
            failed_at=jnp.where(has_troubles[None], jnp.minimum(watch.failed_at, t[None]), watch.failed_at),
        )
        may_go_on = (ending == records.FINISHED) | (ending == records.SLID) | (ending == records.REBOUNDED)
        running = before.running & may_go_on & ~blown_up & jnp.isfinite(take_own(frame.nodes, after.node))
        return after._replace(proposal=proposal, at_edge=at_edge, running=running, ending=ending, watch=watch)

    def _forgets(self, carry: _Carry, tried: _Attempt, n: Array) -> Array:
        """Whether a ring is about to lose a step, a cohort or an event that is still needed."""
        t = carry.position.t
        forgets = jnp.zeros(self.members, bool)
        if self.spec.delays:
            forgets |= self.memory.has_forgotten(carry.buffer, n, t - self.frame.longest_delay)
        if tried.delays is not None and carry.propagation is not None:
            forgets |= tried.moved & self.memory.has_forgotten(carry.buffer, n, tried.delays.earliest)
            forgets |= carry.propagation.has_forgotten
        if self.event_offsets is not None:
            forgets |= carry.tracker.recent[:, -1] > t - self.frame.longest_delay
        for name, structure in self.spec.ages.items():
            forgets |= cohorts.next_to_leave(self.plan, carry.position.births[name], n) > t - structure.max_age
        return forgets


def _may_have_jumped(carry: _Carry) -> Array | bool:
    return carry.propagation is not None and carry.propagation.may_have_jumped
