"""Stepping a tile in which each member chooses its own steps, as switches, events and stiffness need.

All members try a step in each pass. A member's step ends on the next shared node or breakpoint at the latest. It is
rejected if its error is too large, and cut short on the stepper's interpolant where a switch turns, or a delay that
varies meets a breakpoint. The lengths that error control chooses carry no derivative; the times of breakpoints and
turns do.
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
from hivjax.numerics.compiling.one_function import as_one_function
from hivjax.numerics.layout import each_member
from hivjax.solve import records
from hivjax.solve.ages import cohorts
from hivjax.solve.equations.member import Stage
from hivjax.solve.grid import take, take_own
from hivjax.solve.loops.stepping import Outcome, Past, Position, Stepping, Trial, Watch
from hivjax.solve.loops.varying import Followed, VaryingDelays
from hivjax.solve.memory.base import Reachable
from hivjax.solve.plan import Frame, Plan
from hivjax.solve.steppers.base import State, horner
from hivjax.solve.switches import breakpoints, meetings
from hivjax.solve.switches.crossings import Crossing, Pace, Paths, first_crossing
from hivjax.solve.switches.modes import Held
from hivjax.solve.switches.propagation import Propagation
from hivjax.solve.switches.tracking import MOST_EVENTS, Tracker

SAFETY = 0.9  # aim this far below the step that would just pass
MIN_FACTOR = 0.2  # one estimate is not trusted to shrink the step by more
MAX_FACTOR = 5.0  # nor to grow it by more
CHUNK = 16  # passes whose records are gathered together. A differentiable run can end only between two chunks
_FEW_TO_FUSE = 8  # members. For so few, a loop that is one function saves less than it takes to compile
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

    @property
    def uncontrolled(self) -> Bool[Array, " members"]:
        """Whether the next step is taken whatever its error, with nothing held and nothing located."""
        return self.at_edge | (self.ending == records.SLID)


class _Chunk(NamedTuple):
    carry: _Carry
    passes: Int[Array, ""]  # since the start of the run
    slots: Int[Array, "chunk members"]
    records: Float[Array, "chunk rows members"]


class _Target(NamedTuple):
    t: Float[Array, " members"]
    is_node: Bool[Array, " members"]
    is_break: Bool[Array, " members"]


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
    cut: _Cut
    paused: Bool[Array, " members"]  # in place of a step, a pulse fired, two sides met, or a delay was out of range
    tracker: Tracker
    propagation: Propagation | None
    delays: Followed | None


class AdaptiveLoop(Stepping):
    def __init__(self, plan: Plan, frame: Frame, values: Values) -> None:
        super().__init__(plan, frame, values)
        self.members = self.system.members
        self.has_switches = plan.has_switches
        found = self.system.findings
        self.meetings = meetings.incidence(found.meetings, found.switches) if found.meetings else None
        self.varying = VaryingDelays(self.system) if self.spec.varying else None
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
            propagation=self.varying.begin(self.history_turns) if self.varying else None,
            buffer=buffer,
            watch=watch,
            risen=jnp.zeros(watch.peak.shape, bool),
            sunk=jnp.zeros(watch.peak.shape, bool),
        )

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

        def goes_on(carry: _Carry, passes: Array) -> Array:
            return carry.running.any() & (passes < self.frame.steps) & ~self._waits_for_few(carry, passes)

        def chunk(carry: _Carry, first: Array) -> _Chunk:
            def one_more(done: _Chunk) -> _Chunk:
                carry, (slot, record) = self._pass(done.carry, done.passes)
                put = partial(jax.lax.dynamic_update_index_in_dim, index=done.passes - first, axis=0)
                return _Chunk(carry, done.passes + 1, put(done.slots, slot), put(done.records, record))

            def has_room(done: _Chunk) -> Array:
                return goes_on(done.carry, done.passes) & (done.passes < first + CHUNK)

            no_slot = jnp.full((CHUNK, members), slots - 1, jnp.int32)
            empty = jnp.zeros((CHUNK, rows, members), self.plan.dtype)
            return jax.lax.while_loop(has_room, one_more, _Chunk(carry, first, no_slot, empty))

        # The records are put in place after each chunk, since a scatter keeps XLA from making a loop one function.
        def body(state: tuple[_Carry, Array, jax.Array]) -> tuple[_Carry, Array, jax.Array]:
            carry, passes, kept = state
            done = as_one_function(chunk, carry, passes) if members > _FEW_TO_FUSE else chunk(carry, passes)
            index = (done.slots * members + jnp.arange(members, dtype=jnp.int32)).ravel()
            kept = kept.at[index].set(done.records.swapaxes(1, 2).reshape(-1, rows), mode="promise_in_bounds")
            return done.carry, done.passes, kept

        unreached = jnp.full((slots * members, rows), jnp.nan, self.plan.dtype)
        carry, _, kept = jax.lax.while_loop(lambda state: goes_on(*state[:2]), body, (start, jnp.int32(0), unreached))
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
        h = jnp.where(arrives, self.up_to(gap), jax.lax.stop_gradient(jnp.minimum(carry.proposal, gap / 2)))
        times = self.stage_times(start.t, h)
        fetched = self.memory.fetch(carry.buffer, start.integral, times, n, start.t, carry.tracker.recent)
        due = jnp.where(arrives & target.is_break, take_own(self.pulse_at, carry.passed), breakpoints.NO_PULSE)
        next_slot = take_own(frame.slots, carry.node)
        output_time = self.system.output_time(jnp.where(arrives, target.t, start.t + h), next_slot)
        tried = self._attempt(carry, h, times, Past(fetched), due, output_time, n)

        arrived = tried.moved & arrives & ~tried.cut.found
        elapsed = h * tried.fraction
        end = jnp.where(arrived, target.t, start.t + elapsed)
        level = self.system.level(tried.y)
        buffer = carry.buffer if tried.entries is None else self.memory.store(carry.buffer, tried.entries, n)
        tracker, propagation = self._noted(tried, target, arrived, end, jax.lax.stop_gradient(elapsed))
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
        is_output = target.is_node & (take_own(frame.slots, carry.node + 1) != next_slot)
        slot = jnp.where(arrived & is_output, next_slot, self.plan.slots)
        after = self._reviewed(carry, self._with_rebounds(after, level), tried, jax.lax.stop_gradient(h), n)
        return after, (slot, jnp.concatenate([level, *tried.seen]))

    def _noted(
        self, tried: _Attempt, target: _Target, arrived: Array, end: Array, elapsed: Array
    ) -> tuple[Tracker, Propagation | None]:
        """With what happened at the `end` of the pass, for the delays to bring back."""
        tracker = tried.tracker
        propagation = tried.propagation
        if not (self.has_switches or self.varying):
            return tracker, propagation
        happened = tried.paused
        if not self.stepper.discrete_time:  # a map cannot slide
            happened |= tried.cut.switch.found
        if self.varying and propagation is not None:
            is_source = happened | (arrived & target.is_break)
            is_return = arrived & ~target.is_break & ~target.is_node
            propagation, depth = self.varying.after(
                propagation, tried.cut.delay, end, tried.moved, is_source, is_return
            )
            tracker = tracker.expecting_again(depth > 0, end)
            happened |= (tried.cut.delay.direction < 0).any(0)  # a delayed time that goes back may slide
        return tracker.counted(happened, end, elapsed / self.frame.span), propagation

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
            paused=pauses,
            tracker=tracker,
            propagation=propagation,
            delays=delays,
        )

    def _opening(self, carry: _Carry, h: Array, times: Array, past: Past, n: Array) -> _Opening:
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
        self, carry: _Carry, h: Array, times: Array, past: Past, held: Held | None, n: Array
    ) -> tuple[Past, Propagation | None]:
        """With the stretch of the past that each delay that varies keeps to during this step."""
        if self.varying is None or carry.propagation is None:
            return past, None
        start = carry.position
        first = self.stages(start, h, times, past, self.straight_entries(start, h), held)(0, None)
        propagation = self.varying.placed(carry.propagation, start.y, first, carry.uncontrolled)
        earliest, latest = propagation.stretches()
        is_free = carry.uncontrolled[None]
        reachable = Reachable(
            buffer=carry.buffer,
            step=n,
            now=start.t,
            earliest=jnp.where(is_free, -jnp.inf, earliest),
            latest=jnp.where(is_free, jnp.inf, latest),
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

    def _paths(self, trial: Trial, states: list[State]) -> Paths:
        stages = [self._followed(trial.stage(i, state)) for i, state in enumerate(states)]
        readings = [self.system.read_switches(state, stage)[0] for state, stage in zip(states, stages)]
        paths = Paths.through(readings, self.stepper.stage_times, self.plan.dtype)
        if self.stepper.discrete_time:  # a cut only notes a meeting, whose pulse waits for a step
            return jax.lax.stop_gradient(paths.straight())
        return paths

    def _reviewed(self, before: _Carry, after: _Carry, tried: _Attempt, h: Array, n: Array) -> _Carry:
        """Propose the next step, and end the runs that are over or cannot go on."""
        frame = self.frame
        t = jax.lax.stop_gradient(after.position.t)
        watch = after.watch
        overflowed = jnp.isnan(tried.excess) & ~tried.paused
        factor = jnp.clip(SAFETY * tried.excess ** (-1 / self.stepper.estimate_order), MIN_FACTOR, MAX_FACTOR)
        proposal = h * jnp.where(overflowed, MIN_FACTOR, factor)
        # A step that its target made short says nothing against a longer one.
        proposal = jnp.where(tried.moved & (factor >= 1), jnp.maximum(proposal, before.proposal), proposal)
        proposal = jnp.where(tried.paused | before.at_edge, before.proposal, proposal)

        ending = after.ending
        at_edge = after.at_edge
        if self.has_switches or self.varying:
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
        blown_up = (overflowed & before.at_edge) | (~tried.moved & ~tried.paused & (proposal <= shortest))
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
