"""Stepping a map with large arrays, such as one by single ages.

The other loops stack the state, and compute the pulses and the record in every step. Here that would cost more than
the step itself. So each compartment stays an array of its own, and pulses and outputs wait for a `Stop`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.model.parts import Pulse
from hivjax.model.structure.timing import switch_times
from hivjax.model.time import JUST_AFTER
from hivjax.model.values import constants, evaluate
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.compiling.one_function import as_one_function
from hivjax.numerics.layout import members_last
from hivjax.numerics.vectorising.in_wholes import InWholes
from hivjax.numerics.vectorising.sliced_sums import in_slices
from hivjax.solve.equations.member import MemberEquations, Stage
from hivjax.solve.grid import take
from hivjax.solve.loops.stepping import ROUNDING
from hivjax.solve.plan import Frame, Plan
from hivjax.solve.records import FINISHED, Run, record_rows
from hivjax.solve.switches.stops import NO_OUTPUT, Stop

VECTOR = 8  # members that one instruction works on
_EMPTY_SHARE = 1e-6  # a compartment that stays empty is judged against this share of the largest

Blocks = dict[str, Array]  # by compartment or running total, with the members last


class _Carry(NamedTuple):
    y: Blocks
    peak: Float[Array, "compartments members"]  # of each one's largest entry
    failed_at: Float[Array, " members"]


def run_large_map(plan: Plan, frame: Frame, values: Values) -> Run:
    """Members that do not fill a vector go one by one, so that the arithmetic vectorises along their arrays."""
    varying = {name: value for name, value in values.items() if len(value) > 1}
    if not varying or max(map(len, varying.values())) >= VECTOR:
        return MapLoop(plan, frame, values).run()

    def one(own: Values) -> Run:
        return MapLoop(plan, frame, {**values, **{name: value[None] for name, value in own.items()}}).run()

    return members_last(jax.tree.map(lambda part: part[..., 0], jax.lax.map(one, varying)))


class MapLoop:
    def __init__(self, plan: Plan, frame: Frame, values: Values) -> None:
        assert plan.stride is not None
        self.plan = plan
        self.stride = plan.stride
        self.frame = frame
        self.spec = plan.spec
        self.equations = MemberEquations(plan, frame)
        self.members = max((len(value) for value in values.values()), default=1)
        self.columns = members_last(values)
        self.shapes = self.equations.rows.shapes
        ends = {end for route in self.spec.routes.values() for end in (route.source, route.target)}
        self.flowing = [name for name in self.shapes if name in ends or name in self.equations.totals]
        self.never_negative = [] if self.spec.signed else list(self.spec.initial)
        self._stepped = self._for_members(self._stepped_member, numbers=2)
        self._observed = self._for_members(self._observed_member, numbers=2)
        self._jumps = [self._for_members(partial(self._jumped_member, p), numbers=1) for p in self.spec.pulses.values()]

    def _for_members(self, function: Callable[..., Blocks], numbers: int) -> Callable[..., Blocks]:
        """From a function of one member's values, its state and some numbers, to one of all the members' states."""
        state = {name: jax.ShapeDtypeStruct(shape, self.plan.dtype) for name, shape in self.shapes.items()}
        of_all = InWholes(function, self.columns, state, *[jax.ShapeDtypeStruct((), self.frame.t0.dtype)] * numbers)
        return lambda y, *given: self._filled(of_all(y, *(jnp.reshape(number, 1) for number in given)))

    def _filled(self, blocks: Blocks) -> Blocks:
        return {
            name: jnp.broadcast_to(block, (*block.shape[:-1], self.members)).astype(self.plan.dtype)
            for name, block in blocks.items()
        }

    def _stage(self, values: Values, t: Array) -> Stage:
        coefficients = self.equations.coefficients_of(values, t)
        return Stage(t=t, h=self.frame.discrete_step, coefficients=coefficients, past={}, gains={}, births={})

    def _stepped_member(self, values: Values, y: Blocks, t: Array, length: Array) -> Blocks:
        """The blocks that flows reach, `length` into the step that starts `t` after the start of the run."""
        # A change that comes just after the step's start applies to it, so the rates are read once that has come.
        if switches := [at for times in switch_times(self.spec).values() for at in times]:
            p = constants(jax.lax.stop_gradient(values))
            wait = jnp.stack([evaluate(at, p) for at in switches]) - self.frame.t0 - t
            t += jnp.max(jnp.where(wait < JUST_AFTER * self.frame.discrete_step, wait, 0), initial=0)
        change = self.equations.slope_of(values, y, self._stage(values, t + self.frame.nudge))[0]
        return {name: y[name] + length.astype(self.plan.dtype) * change[name] for name in self.flowing}

    def _observed_member(self, values: Values, y: Blocks, t: Array, asked: Array) -> Blocks:
        return self.equations.observed(values, y, self._stage(values, t), asked)

    def _jumped_member(self, pulse: Pulse, values: Values, y: Blocks, t: Array) -> Blocks:
        return self.equations.jumped(pulse, values, y, self._stage(values, t))

    def run(self) -> Run:
        plan = self.plan
        stops = self.frame.stops
        assert stops is not None
        rows = record_rows(self.spec, plan.record)
        visit = jax.checkpoint(self._visit, prevent_cse=False) if self.stride.is_differentiable else self._visit

        def body(index: Array, state: tuple[_Carry, jax.Array]) -> tuple[_Carry, jax.Array]:
            stop = Stop(*(take(column, index) for column in stops.columns))
            carry, record = visit(state[0], stop)
            slot = jnp.where(stop.slot == NO_OUTPUT, plan.slots, stop.slot)  # a last slot takes what is not wanted
            return carry, jax.lax.dynamic_update_index_in_dim(state[1], record, slot, 0)

        start = _Carry(
            y=self._filled(InWholes(self.equations.initial_of, self.columns)()),
            peak=jnp.zeros((len(self.never_negative), self.members), plan.dtype),
            failed_at=jnp.full(self.members, jnp.inf),
        )
        empty = jnp.zeros((plan.slots + 1, rows.size, self.members), plan.dtype)
        count = self.stride.stops or stops.used
        end, records = jax.lax.fori_loop(np.int32(0), count, body, (start, empty))
        is_finite = jnp.all(jnp.stack([self._over_entries(jnp.all, jnp.isfinite(y)) for y in end.y.values()]), axis=0)
        return Run(
            records=records[: plan.slots],
            profiles=jnp.zeros((0, 0, 0, self.members)),
            peak=end.peak,
            error=jnp.where(is_finite, 0.0, jnp.inf),
            failed_at=end.failed_at,
            ending=jnp.full(self.members, FINISHED, jnp.int32),
            steps=jnp.full(self.members, self.frame.steps, jnp.int32),
        )

    def _visit(self, carry: _Carry, stop: Stop) -> tuple[_Carry, Float[Array, "rows members"]]:
        h = self.frame.discrete_step
        end = (stop.first_step + stop.steps) * h
        y = self._pulsed(carry.y, stop.opening, stop.first_step * h, is_opening=True)
        y, lowest = self._advanced(y, stop)
        y = self._pulsed(y, stop.closing, end, is_opening=False)
        return self._watched(carry._replace(y=y), lowest, end), self._record(y, stop, end)

    def _pulsed(self, y: Blocks, fired: Array, t: Array, is_opening: bool) -> Blocks:
        for index, (pulse, jump) in enumerate(zip(self.spec.pulses.values(), self._jumps)):
            if pulse.follows_outputs == is_opening:
                y = jax.lax.cond(fired == index, lambda y, jump=jump: y | jump(y, t), lambda y: y, y)
        return y

    def _advanced(self, y: Blocks, stop: Stop) -> tuple[Blocks, Blocks]:
        """The state after the stop's steps, and the lowest values that they started from."""
        h = self.frame.discrete_step

        def step(index: Array, state: tuple[Blocks, Blocks]) -> tuple[Blocks, Blocks]:
            flowing, lowest = state
            after = self._stepped(y | flowing, (stop.first_step + index) * h, h)
            return after, {name: _lower(low, _lowest(flowing[name])) for name, low in lowest.items()}

        flowing = {name: y[name] for name in self.flowing}
        start = (flowing, {name: _lowest(y[name]) for name in self.flowing if name in self.never_negative})
        if self.stride.steps is None:  # a run-time number, which reverse mode could not handle
            flowing, lowest = as_one_function(partial(jax.lax.fori_loop, np.int32(0), stop.steps, step), start)
        else:
            stride = partial(jax.lax.fori_loop, np.int32(0), np.int32(self.stride.steps), step)
            flowing, lowest = jax.lax.cond(stop.steps > 0, stride, lambda start: start, start)
        return y | flowing, lowest

    def _watched(self, carry: _Carry, lowest: Blocks, t: Array) -> _Carry:
        """A member has failed if a number is not finite, or is below zero by more than its compartment's rounding."""
        y = jax.lax.stop_gradient(carry.y)
        is_healthy = jnp.isfinite(sum(self._over_entries(jnp.sum, block) for block in y.values()))
        peak = carry.peak
        if self.never_negative:
            peak = jnp.maximum(peak, jnp.stack([self._over_entries(jnp.max, y[name]) for name in self.never_negative]))
            lows = [_lower(lowest.get(name, np.inf), _lowest(y[name])) for name in self.never_negative]
            low = jnp.stack([self._over_entries(jnp.min, block) for block in lows])
            scale = jnp.maximum(peak, _EMPTY_SHARE * peak.max(0))
            is_healthy &= jnp.all(low >= -ROUNDING[self.plan.dtype] * scale, axis=0)
        failed_at = jnp.where(is_healthy, carry.failed_at, jnp.minimum(carry.failed_at, t))
        return _Carry(y=carry.y, peak=peak, failed_at=failed_at)

    def _over_entries(self, reduction: Callable[..., Array], block: Array) -> Float[Array, " members"]:
        return reduction(block.reshape(-1, self.members), axis=0)

    def _record(self, y: Blocks, stop: Stop, t: Array) -> Float[Array, "rows members"]:
        if self.stride.reads_within_steps:
            y = jax.lax.cond(stop.into_step > 0, lambda y: y | self._stepped(y, t, stop.into_step), lambda y: y, y)
        asked = take(self.frame.slot_times, jnp.maximum(stop.slot, 0))
        known = y | self._observed(y, t + stop.into_step, asked)
        return jnp.concatenate([known[name].reshape(-1, self.members) for name in self.plan.record])


def _lowest(block: Array) -> Array:
    """Over the first axis if there are three or more, so that less is stored in each step."""
    block = jax.lax.stop_gradient(block)
    return in_slices(_lower, block, 0) if len(block.shape[:-1]) >= 3 else block


def _lower(first: Array | float, second: Array) -> jax.Array:
    """`jnp.minimum` takes four times as long, to pass NaN on."""
    return jnp.where(first < second, first, second)
