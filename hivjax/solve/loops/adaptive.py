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
from hivjax.solve.grid import take_own
from hivjax.solve.loops.attempts import Attempt, Attempting, Carry
from hivjax.solve.loops.stepping import Outcome, Past, Position
from hivjax.solve.plan import Frame, Plan
from hivjax.solve.switches import breakpoints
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
_EDGE_STEP = 1e-10  # of the span: a step that steps over the edge of a held branch's domain, as in sqrt(max(x, 0))
_EDGE_JUMP = 1e-4  # if its error over the whole span would pass this share of the peak, it stepped over a jump
_SUNK = 1e-3  # a level this far below the least scale of its error has lost too many digits to grow back from
_SLIDING_STEPS = 2048  # a sliding solution goes on in this many steps over the span


class _Chunk(NamedTuple):
    carry: Carry
    passes: Int[Array, ""]  # since the start of the run
    slots: Int[Array, "chunk members"]
    records: Float[Array, "chunk rows members"]


class _Target(NamedTuple):
    t: Float[Array, " members"]
    is_node: Bool[Array, " members"]
    is_break: Bool[Array, " members"]


class AdaptiveLoop(Attempting):
    def __init__(self, plan: Plan, frame: Frame, values: Values) -> None:
        super().__init__(plan, frame, values)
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

    def _start(self) -> Carry:
        position, watch = self.begin(self.members)
        buffer = self.memory.empty(self.members)
        first_share = jnp.where(jnp.isinf(self.frame.tolerance), 1, _FIRST_STEP)  # else nodes set the steps
        return Carry(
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

    def _looped(self, start: Carry) -> tuple[Carry, Array]:
        members = self.members
        slots = self.plan.slots + 1  # the last slot takes the passes that reach no output
        rows = self.system.levels.size + self.system.seen.size

        def goes_on(carry: Carry, passes: Array) -> Array:
            return carry.running.any() & (passes < self.frame.steps) & ~self._waits_for_few(carry, passes)

        def chunk(carry: Carry, first: Array) -> _Chunk:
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
        def body(state: tuple[Carry, Array, jax.Array]) -> tuple[Carry, Array, jax.Array]:
            carry, passes, kept = state
            done = as_one_function(chunk, carry, passes) if members > _FEW_TO_FUSE else chunk(carry, passes)
            index = (done.slots * members + jnp.arange(members, dtype=jnp.int32)).ravel()
            kept = kept.at[index].set(done.records.swapaxes(1, 2).reshape(-1, rows), mode="promise_in_bounds")
            return done.carry, done.passes, kept

        unreached = jnp.full((slots * members, rows), jnp.nan, self.plan.dtype)
        carry, _, kept = jax.lax.while_loop(lambda state: goes_on(*state[:2]), body, (start, jnp.int32(0), unreached))
        return carry, kept.reshape(slots, members, rows).swapaxes(1, 2)[:-1]

    def _waits_for_few(self, carry: Carry, passes: Array) -> Bool[Array, ""]:
        """Whether the members that still run are better run again in a tile of their own."""
        are_few = carry.running.sum() <= _FEW_SHARE * self.members
        are_slow = passes >= _SLOW_FACTOR * carry.passes.mean()
        return self.frame.may_leave & are_few & are_slow

    def _scanned(self, start: Carry, most_passes: int) -> tuple[Carry, Array]:
        """Reverse mode needs a bound on the passes. Chunks after the last member's end cost next to nothing."""
        rows = self.system.levels.size + self.system.seen.size
        slots = self.plan.slots

        def skip(carry: Carry, _: Array) -> tuple[Carry, tuple[Array, Array]]:
            no_slot = jnp.full((CHUNK, self.members), slots, jnp.int32)
            return carry, (no_slot, jnp.zeros((CHUNK, rows, self.members), self.plan.dtype))

        def chunk(carry: Carry, numbers: Array) -> tuple[Carry, tuple[Array, Array]]:
            return jax.lax.cond(carry.running.any(), lambda *a: jax.lax.scan(self._pass, *a), skip, carry, numbers)

        numbers = jnp.arange(math.ceil(most_passes / CHUNK) * CHUNK, dtype=jnp.int32)
        carry, (slot, kept) = jax.lax.scan(jax.checkpoint(chunk, prevent_cse=False), start, numbers.reshape(-1, CHUNK))
        last_pass = jnp.full((slots + 1, self.members), -1, jnp.int32)
        last_pass = last_pass.at[slot.reshape(-1, self.members), jnp.arange(self.members)].max(numbers[:, None])[:-1]
        kept = jnp.take_along_axis(kept.reshape(-1, rows, self.members), jnp.maximum(last_pass, 0)[:, None], axis=0)
        return carry, kept * jnp.where(last_pass < 0, jnp.nan, 1).astype(kept.dtype)[:, None]

    def _pass(self, carry: Carry, n: Array) -> tuple[Carry, tuple[Array, Array]]:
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
        tried = self.attempt(carry, h, times, Past(fetched), due, output_time, n)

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
        self, tried: Attempt, target: _Target, arrived: Array, end: Array, elapsed: Array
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

    def _with_rebounds(self, carry: Carry, level: Array) -> Carry:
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

    def _target(self, carry: Carry) -> _Target:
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

    def _reviewed(self, before: Carry, after: Carry, tried: Attempt, h: Array, n: Array) -> Carry:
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

    def _forgets(self, carry: Carry, tried: Attempt, n: Array) -> Array:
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
