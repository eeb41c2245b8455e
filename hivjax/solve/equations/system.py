"""A model as the stepper sees it: the equations of a tile of members, on one stacked state."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.model.parts import sum_rows
from hivjax.model.spec import Spec
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.compiling.hints import settle
from hivjax.numerics.layout import Rows, each_member, members_first, members_last
from hivjax.numerics.vectorising.vectorised import Vectorised, of_one_member, over_last_axis
from hivjax.solve.ages.cohort_basis import NODES
from hivjax.solve.equations.member import MemberEquations, Stage, window_of
from hivjax.solve.equations.right_side import right_side
from hivjax.solve.grid import take_own
from hivjax.solve.memory import chains
from hivjax.solve.plan import Frame, Plan
from hivjax.solve.steppers.base import State
from hivjax.solve.switches.modes import Held, Readings, Turn

_FEW_COMPARTMENTS = 12
_MOST_FUSED_PARTS = 8  # XLA computes more than these apart, and then copies them into place


def is_vectorised(spec: Spec) -> bool:
    """Whether the model's functions are evaluated as tables. For a few plain compartments `vmap` does as well."""
    return not spec.ages and (any(spec.shapes.values()) or len(spec.shapes) > _FEW_COMPARTMENTS)


class System(MemberEquations):
    def __init__(self, plan: Plan, frame: Frame, values: Values) -> None:
        super().__init__(plan, frame)
        self.values = values
        self.members = max((len(value) for value in values.values()), default=1)
        self.plain_size = sum(
            math.prod(shape) for name, shape in self.levels.shapes.items() if name not in plan.spec.ages
        )
        self._in_tables = self._vectorised_slope() if is_vectorised(plan.spec) else None
        # Under `jit`, the model is traced once for all stages.
        self.slope = jax.jit(self._stacked_slope)
        self.read_switches = jax.jit(self._stacked_readings)
        self.lengths = jax.jit(self._stacked_lengths)

    def initial(self) -> State:
        one = self.initial_of
        if self._in_tables:
            parts = over_last_axis(lambda values: self.rows.in_parts(one(values), self.plan.dtype), self._columns)
            return self._stacked(parts)
        return self.rows.join(each_member(one, self.values), self.members, self.plan.dtype)

    def level(self, y: State) -> Float[Array, "levels members"]:
        totals = [sum_rows(y[self.rows.spans[name]])[None] for name in self.spec.ages]
        return jnp.concatenate([y[: self.plain_size], *totals])

    def coefficients(self, times: Float[Array, "stages #members"]) -> dict[str, Array]:
        """The time-dependent coefficients at every stage, as (stages, ..., members)."""
        return settle(jax.vmap(lambda t: members_last(each_member(self.coefficients_of, self.values, t)))(times))

    def output_time(self, end: Float[Array, " #members"], slot: Int[Array, " #members"]) -> Float[Array, " #members"]:
        """The time that outputs read at the end of a step: the very one that was asked for, if it ends on that."""
        frame = self.frame
        if not self._seen_read_time:
            return np.zeros(1)
        is_asked_for = end == take_own(frame.slot_ends, slot)
        return jnp.where(is_asked_for, take_own(frame.slot_times, slot), frame.t0 + end + frame.nudge)

    def observe(self, y: State, stage: Stage, t: Float[Array, " #members"]) -> Float[Array, "seen members"]:
        """The recorded flows and outputs. They read the calendar time `t`, with no clock's lead."""
        return self._apply(self.observed, self.seen, y, stage, t)

    def pulse(self, y: State, stage: Stage, fired: Int[Array, " #members"]) -> State:
        return self._apply(self.pulsed, self.rows, y, stage, fired)

    def _stacked_slope(self, y: State, stage: Stage) -> State:
        y = y if self.spec.ages else settle(y)  # cohorts are many, and cheaper to compute again than to store
        stage = self._with_current_step(y, stage)
        if self._in_tables:
            return self._stacked(self._in_tables(y, members_last(stage)))
        change, entries = each_member(self.slope_of, self.values, self.rows.split(y), stage)
        slope = self.rows.join(change, self.members, self.plan.dtype)
        for name, entry in entries.items():
            first = self.rows.spans[name].start
            newborn = slope[first : first + NODES] + entry.T.astype(slope.dtype)
            slope = jax.lax.dynamic_update_slice_in_dim(slope, settle(newborn), first, 0)
        return slope if entries else settle(slope)

    def _stacked_lengths(self, y: State, stage: Stage) -> Float[Array, "lags members"]:
        return self._for_each_member(each_member(self.lengths_of, self.values, self.rows.split(y), stage).T)

    def _stacked_readings(
        self, y: State, stage: Stage, turn: Turn | None = None, nearness: Array | None = None
    ) -> tuple[Readings, Bool[Array, "members events"]]:
        """The state of every switch, and whether each event's condition holds."""

        def one(
            values: Values, blocks: Values, stage: Stage, turn: Turn | None, nearness: Array | None
        ) -> tuple[Readings, Array]:
            instant = self._instant(values, blocks, stage)
            side, readings, _ = right_side(self.spec, self.totals, instant, stage.held, turn, nearness)
            return readings, jnp.array(side.conditions, bool)

        stage = self._with_current_step(y, stage)
        if len(self.spec.shapes) <= _FEW_COMPARTMENTS or not self._in_tables:  # unlike switches make poor tables
            return each_member(one, self.values, self.rows.split(y), stage, turn, nearness)
        found = over_last_axis(
            lambda values, column, *rest: one(values, self.rows.named(column), *rest),
            self._columns,
            y,
            *members_last((stage, turn, nearness)),
        )
        return members_first(jax.tree.map(self._for_each_member, found))

    def _apply(self, function: Callable[..., Values], rows: Rows, y: State, stage: Stage, *args: object) -> Array:
        stage = self._with_current_step(y, stage)
        if self._in_tables:
            parts = over_last_axis(self._in_parts(function, rows), self._columns, y, *members_last((stage, *args)))
            return self._stacked(parts)
        blocks = each_member(function, self.values, self.rows.split(y), stage, *args)
        return rows.join(blocks, self.members, self.plan.dtype)

    @property
    def _columns(self) -> Values:
        return members_last(self.values)

    def _vectorised_slope(self) -> Vectorised[list[Array]]:
        """It is made before the loop, so that what follows from the parameters alone is computed there."""
        now = jnp.zeros((1, 1))
        coefficients = {name: value[0] for name, value in self.coefficients(now).items()}
        past: dict[str, Array] = {name: jnp.zeros((*shape, 1)) for name, shape in self.spec.delay_shapes.items()}
        for name, kernel in self.plan.chained.items():
            taps = len(chains.earlier_taps(self.spec.kernels[kernel]))
            past[chains.taps_of(name)] = jnp.zeros((*self.spec.delay_shapes[name], taps, 1))
        held = Held(jnp.zeros((self.findings.switches, 1)), jnp.zeros(1, bool)) if self.plan.has_switches else None
        stage = Stage(t=now[0], h=now[0], coefficients=coefficients, past=past, gains={}, births={}, held=held)
        column = jax.ShapeDtypeStruct((self.rows.size,), self.plan.dtype)
        slope = self._in_parts(lambda *args: self.slope_of(*args)[0], self.rows)
        return Vectorised(slope, self._columns, column, of_one_member(stage))

    def _in_parts(self, function: Callable[..., Values], rows: Rows) -> Callable[..., list[Array]]:
        def of_column(values: Values, column: Array, *args: object) -> list[Array]:
            return rows.in_parts(function(values, self.rows.named(column), *args), self.plan.dtype)

        return of_column

    def _for_each_member(self, array: Array) -> Array:
        return jnp.broadcast_to(array, (*array.shape[:-1], self.members))

    def _stacked(self, parts: list[Array]) -> Array:
        parts = list(map(self._for_each_member, parts))
        if len(parts) > _MOST_FUSED_PARTS:
            halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
            parts = list(map(jnp.concatenate, halves))
        return settle(jnp.concatenate(parts))

    def _with_current_step(self, y: State, stage: Stage) -> Stage:
        """The stage with what the step itself has added to each running window, and with the end of each chain."""
        past = dict(stage.past)
        for name, gain in stage.gains.items():
            of = str(self.spec.delays[name].of)
            integral = self.rows.select(y, [window_of(of)]).reshape(*self.spec.shapes[of], -1)
            past[name] = past[name] + members_first(gain * integral)
        for name in self.plan.chained:
            stages = y[self.rows.spans[chains.chain_of(name)]].reshape(*self.rows.shapes[chains.chain_of(name)], -1)
            past[name] = members_first(stages[0])
        return stage._replace(past=past, gains={})
