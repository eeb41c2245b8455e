"""Stepping a tile along a grid that all members share, to which each adds its own breakpoints.

Nothing is decided inside the loop, which makes it the fastest way to solve a smooth model that is not stiff.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from hivjax.numerics.arrays import Array
from hivjax.numerics.compiling import devices
from hivjax.numerics.compiling.hints import settle
from hivjax.numerics.compiling.one_function import as_one_function
from hivjax.numerics.layout import members_first, members_last
from hivjax.solve.equations.member import Stage
from hivjax.solve.grid import take, take_own
from hivjax.solve.loops.stepping import Outcome, Past, Position, Stepping, Watch
from hivjax.solve.memory.base import Fetched
from hivjax.solve.records import FINISHED
from hivjax.solve.steppers.base import State, Step
from hivjax.solve.switches import breakpoints

_FEW_BREAKPOINTS = 32
_STORED_BYTES = 2**26  # reverse mode keeps every step of a tile up to about this size, and recomputes beyond it

_StateWithin = Callable[[Array, Array], State]  # by the time since the step began, and its share of the step


class _Carry(NamedTuple):
    position: Position
    passed: Int[Array, " #members"]  # breakpoints so far
    buffer: Array
    watch: Watch


class _Taken(NamedTuple):
    carry: _Carry
    slot: Int[Array, " #members"]  # the output that the step belongs to
    record: Array
    state_within: _StateWithin | None


def _at_shared_slot(
    records: Float[Array, "members slots rows"], record: Float[Array, "rows members"], slot: Int[Array, ""]
) -> jax.Array:
    """Users get members first. A record is cheaper to transpose now, while it is in cache, than all at the end."""
    return jax.lax.dynamic_update_index_in_dim(records, record.T, slot, 1)


def _at_own_slots(records: jax.Array, record: Array, slot: Int[Array, " members"], break_count: int) -> Array:
    """The records with each member's in its own slot. Those differ by no more than the number of breakpoints."""

    def scattered() -> Array:
        return records.at[slot, :, np.arange(len(slot))].set(record.T, unique_indices=True, mode="promise_in_bounds")

    def write(index: Array, records: Array) -> Array:
        merged = jnp.where((slot == index)[None], record, jax.lax.dynamic_index_in_dim(records, index, keepdims=False))
        return jax.lax.dynamic_update_index_in_dim(records, merged, index, 0)

    def slot_by_slot() -> Array:
        return jax.lax.fori_loop(slot.min(), slot.max() + 1, write, records)

    # A scatter would keep XLA from making the whole loop one function.
    return scattered() if break_count > _FEW_BREAKPOINTS or devices.platform() != "cpu" else slot_by_slot()


class GridLoop(Stepping):
    def run(self) -> Outcome:
        position, watch = self.begin(len(self.breaks))
        start = _Carry(position, jnp.zeros(len(self.breaks), jnp.int32), self.memory.empty(self.system.members), watch)
        carry, records = self._looped(start) if self.plan.steps is None else self._scanned(start, self.plan.steps)
        ending, steps = (jnp.full(self.system.members, value, jnp.int32) for value in (FINISHED, self.frame.steps))
        return Outcome(records, carry.position.y, carry.watch, ending, steps)

    def _step(self, carry: _Carry, n: Array) -> _Taken:
        start = carry.position
        is_differentiable = self.plan.steps is not None
        end, passed, fired, slot = self._next_node(carry.passed, n)
        h = settle(self.up_to(end - start.t))
        times = self.stage_times(start.t, h)
        fetched = self.memory.fetch(carry.buffer, start.integral, times, n)
        output_time = self.system.output_time(end, slot)
        advance: Callable = self._advance
        if is_differentiable:  # marked on its own, since the rest of a step may need a scatter in reverse mode
            advance = partial(as_one_function, jax.checkpoint(advance, prevent_cse=False))
        y, step, entries, seen, state_within = advance(start, h, times, fetched, fired, output_time)

        level = self.system.level(y)
        watch = self.watched(carry.watch, level, self.system.level(step.error), end)
        record = level if is_differentiable else jnp.where(self.frame.surveying, watch.error, level)
        buffer = carry.buffer if entries is None else self.memory.store(carry.buffer, entries, n)
        begins_step = self.begins_step(start, end, n - carry.passed, passed == carry.passed)
        position = self.closed(start, end, h, y, step.slope, n, begins_step, self.modes_after(start, step, h))
        after = _Carry(position=position, passed=passed, buffer=buffer, watch=watch)
        return _Taken(after, slot, jnp.concatenate([record, *seen]), state_within)

    def _next_node(self, passed: Array, n: Array) -> tuple[Array, Array, Array, Array]:
        """Merge the shared nodes with each member's breakpoints. Steps beyond the end have length zero."""
        frame = self.frame
        if self.breaks.shape[1] == 1:
            return jnp.minimum(take(frame.nodes, n), frame.span)[None], passed, passed, take(frame.slots, n)[None]
        shared = take(frame.nodes, n - passed)
        own = take_own(self.breaks, passed)
        at_break = (own <= shared) & (own <= frame.span)
        fired = jnp.where(at_break, take_own(self.pulse_at, passed), breakpoints.NO_PULSE)
        end = jnp.where(at_break, own, jnp.minimum(shared, frame.span))
        return end, passed + at_break, fired, take(frame.slots, n - passed)

    def _advance(
        self, start: Position, h: Array, times: Array, fetched: list[Fetched], fired: Array, output_time: Array
    ) -> tuple[State, Step, Array | None, list[Array], _StateWithin | None]:
        system = self.system
        trial = self.advance(start, h, times, Past(fetched), None)
        y = trial.step.y
        last = trial.stage(self.last_stage, y)
        seen = [system.observe(y, last, output_time)] if system.seen.size else []
        y = system.pulse(y, last, fired) if self.spec.pulses else y
        within = partial(self.stepper.state_within, trial.problem, trial.step) if self.plan.interpolates else None
        return y, trial.step, trial.entries, seen, within

    def _looped(self, start: _Carry) -> tuple[_Carry, Array]:
        """A loop whose length is a run-time number, so that trying another grid needs no new compilation."""
        members = self.system.members
        slots = self.plan.slots + (not self.plan.interpolates)  # a last slot takes the steps beyond the end
        rows = self.system.levels.size + self.system.seen.size
        has_one_clock = len(self.breaks) == 1

        def body(n: Array, state: tuple[_Carry, jax.Array]) -> tuple[_Carry, Array]:
            before, records = state
            taken = self._step(before, n)
            if not has_one_clock:
                return taken.carry, _at_own_slots(records, taken.record, taken.slot, self.breaks.shape[1])
            if self.plan.interpolates:
                return taken.carry, self._interpolated(records, before.position.t[0], taken)
            return taken.carry, _at_shared_slot(records, taken.record, taken.slot[0])

        is_filled = self.plan.interpolates and len(self.frame.outputs) == slots
        shape = (members, slots, rows) if has_one_clock else (slots, rows, members)
        empty = (jax.lax.empty if is_filled else jnp.zeros)(shape, self.plan.dtype)
        carry, records = as_one_function(partial(jax.lax.fori_loop, 0, self.frame.steps, body), (start, empty))
        return carry, (members_last(records) if has_one_clock else records)[: self.plan.slots]

    def _interpolated(self, records: Float[Array, "members slots rows"], begin: Array, taken: _Taken) -> jax.Array:
        """Record the outputs that lie in this step. One on its end is recorded again by the next, after any pulse."""
        outputs = self.frame.outputs
        end = taken.carry.position.t[0]
        per_length = jnp.where(end > begin, 1 / (end - begin), 0)

        def record(slot: Array, records: Array) -> Array:
            assert taken.state_within is not None
            t = take(outputs, slot)
            elapsed, fraction = (x.astype(self.plan.dtype) for x in (t - begin, (t - begin) * per_length))
            y = taken.state_within(elapsed, fraction)
            if self.system.seen.size:
                now = members_first({name: value[0] for name, value in self.system.coefficients(t[None, None]).items()})
                stage = Stage(t=t[None], h=jnp.zeros(1), coefficients=now, past={}, gains={}, births={})
                y = jnp.concatenate([y, self.system.observe(y, stage, take(self.frame.slot_times, slot)[None])])
            return _at_shared_slot(records, settle(y), slot)

        def record_error(_: Array, records: Array) -> Array:
            return _at_shared_slot(records, taken.carry.watch.error, taken.slot[0])

        # Loops of no turns or one, because a conditional would copy the records.
        surveying = self.frame.surveying
        records = jax.lax.fori_loop(jnp.int32(0), surveying.astype(jnp.int32), record_error, records)
        first = jnp.sum(outputs < begin)
        last = jnp.sum(outputs <= end)
        return jax.lax.fori_loop(first, jnp.where(surveying, first, last), record, records)

    def _scanned(self, start: _Carry, steps: int) -> tuple[_Carry, Array]:
        """A scan, for differentiation. Long runs are cut into about sqrt(steps) chunks that reverse mode recomputes."""
        plan = self.plan

        def step(carry: _Carry, n: Array) -> tuple[_Carry, Array]:
            taken = self._step(carry, n)
            return taken.carry, taken.record

        lags = sum(4 * (panels + plan.cuts) if panels else 1 for panels in plan.panels)
        lookups = len(self.stepper.stage_times) * lags * self.memory.width * self.system.members
        if start.position.modes is not None:
            lookups += start.position.modes.size
        if 8 * steps * (4 * start.position.y.size + 2 * lookups) <= _STORED_BYTES:
            numbers = jnp.arange(steps, dtype=jnp.int32)
            carry, records = as_one_function(lambda start: jax.lax.scan(step, start, numbers), start)
        else:
            length = math.isqrt(steps - 1) + 1
            numbers = jnp.arange(math.ceil(steps / length) * length, dtype=jnp.int32).reshape(-1, length)
            chunk = jax.checkpoint(lambda carry, chunk: jax.lax.scan(step, carry, chunk), prevent_cse=False)
            carry, records = jax.lax.scan(chunk, start, numbers)
            records = records.reshape(-1, *records.shape[2:])
        return carry, self._at_outputs(records)

    def _at_outputs(self, records: Array) -> Array:
        """From every step's record, those of the steps that end on an output."""
        nodes = jnp.searchsorted(self.frame.slots, jnp.arange(self.plan.slots), side="right") - 1
        times = jnp.asarray(self.frame.nodes)[nodes]
        method = "compare_all" if self.breaks.shape[1] <= _FEW_BREAKPOINTS else "scan"
        passed = jax.vmap(lambda own: jnp.searchsorted(own, times, "right", method=method), out_axes=1)(self.breaks)
        steps = settle(nodes[:, None] + passed)
        if len(self.breaks) == 1:
            return records[steps[:, 0]]
        return jnp.take_along_axis(records, steps[:, None], axis=0, mode="promise_in_bounds")
