"""A model as the stepper sees it: a stacked state, its slope, its pulses and what is recorded from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hivjax.model.parts import Cohorts, sum_rows
from hivjax.model.spec import Spec
from hivjax.model.values import Array, Names, Values
from hivjax.solve import breakpoints, cohorts
from hivjax.solve.layout import Rows, each_member, members_last, settle
from hivjax.solve.plan import Frame, Plan

_TOTAL = "cumulative_"


class Stage(NamedTuple):
    """What a slope needs besides the state and the parameters."""

    t: Array
    h: Array
    coefficients: dict[str, Array]
    past: dict[str, Array]
    gains: dict[str, Array]  # the weight of the current step's integral in each running window
    births: dict[str, Array]


def _window(name: str) -> str:
    return f"{name} since the step began"


def level_rows(spec: Spec, record: tuple[str, ...]) -> Rows:
    """The numbers whose error is controlled: compartments, running totals, and totals over age."""
    totals = {
        n: spec.output_shapes[n] for n in record if n.startswith(_TOTAL) and n not in (*spec.outputs, *spec.routes)
    }
    return Rows({**spec.shapes, **totals, **dict.fromkeys(spec.ages, ())})


def record_rows(spec: Spec, record: tuple[str, ...]) -> Rows:
    return Rows(level_rows(spec, record).shapes | {name: spec.output_shapes[name] for name in record})


class System:
    def __init__(self, plan: Plan, frame: Frame, values: Values) -> None:
        spec = plan.spec
        self.plan, self.frame, self.spec, self.values = plan, frame, spec, values
        self.members = max((len(value) for value in values.values()), default=1)
        self.levels = level_rows(spec, plan.record)
        plain = {name: shape for name, shape in self.levels.shapes.items() if name not in spec.ages}
        self.totals = [name for name in plain if name not in spec.shapes]
        self.plain_size = Rows(plain).size
        self.windows = [_window(name) for name in spec.delayed] if any(plan.running) else []
        self.rows = Rows(
            plain
            | {window: spec.shapes[name] for window, name in zip(self.windows, spec.delayed)}
            | {name: (cohorts.size(plan, name),) for name in spec.ages}
        )
        seen = {
            name: shape
            for name, shape in record_rows(spec, plan.record).shapes.items()
            if name not in self.levels.shapes
        }
        if plan.profile_ages:
            seen |= {f"{name} {part}": self.rows.shapes[name] for name in spec.ages for part in ("ages", "people")}
        self.seen = Rows(seen)
        self.slope = jax.jit(self._stacked_slope)  # so that the model is traced once for all stages

    def initial(self) -> Array:
        def one(values: Values) -> dict[str, Array]:
            blocks = {name: jnp.zeros(shape) for name, shape in self.rows.shapes.items()}
            aged = {name: cohorts.initial(self.plan, name, values) for name in self.spec.ages}
            return blocks | self.spec.initial_state(values) | aged

        return self.rows.join(each_member(one, self.values), self.members, self.plan.dtype)

    def level(self, y: Array) -> Array:
        totals = [sum_rows(y[self.rows.spans[name]])[None] for name in self.spec.ages]
        return jnp.concatenate([y[: self.plain_size], *totals])

    def coefficients(self, times: Array) -> dict[str, Array]:
        """The time-dependent coefficients at every stage, as (stages, ..., members)."""
        leads = breakpoints.clock_leads(self.spec, self.frame.tick)

        def at(values: Values, t: Array) -> dict[str, Array]:
            return self.spec.coefficients_at(self.frame.t0 + t, values, leads)

        return settle(jax.vmap(lambda t: members_last(each_member(at, self.values, t)))(times))

    def _stacked_slope(self, y: Array, stage: Stage) -> Array:
        change, entries = each_member(self._slope, self.values, self.rows.split(y), stage)
        slope = self.rows.join(change, self.members, self.plan.dtype)
        for name, entry in entries.items():
            first = self.rows.spans[name].start
            newborn = slope[first : first + cohorts.NODES] + entry.T.astype(slope.dtype)
            slope = jax.lax.dynamic_update_slice_in_dim(slope, settle(newborn), first, 0)
        return slope

    def observe(self, y: Array, stage: Stage) -> Array:
        return self._apply(self._observe, self.seen, y, stage)

    def pulse(self, y: Array, stage: Stage, fired: Array) -> Array:
        return self._apply(self._pulse, self.rows, y, stage, fired)

    def _apply(self, function: Any, rows: Rows, y: Array, *args: Any) -> Array:
        return rows.join(each_member(function, self.values, self.rows.split(y), *args), self.members, self.plan.dtype)

    def _arguments(self, values: Values, blocks: Values, stage: Stage) -> tuple[Array, dict, Names, dict]:
        """Time, state, parameters and past, as the model's functions take them."""
        spec, dtype = self.spec, self.plan.dtype
        leads = breakpoints.clock_leads(spec, self.frame.tick)
        t = self.frame.t0 + stage.t
        state = {name: blocks[name] for name in spec.initial}
        for name, structure in spec.ages.items():
            age = cohorts.ages(stage.births[name], stage.t, stage.h)
            state[name] = Cohorts(jnp.minimum(age, structure.max_age).astype(dtype), blocks[name])
        past = dict(stage.past)
        for name, gain in stage.gains.items():
            past[name] = past[name] + gain * blocks[_window(str(spec.delays[name].of))]
        past = {name: value.astype(dtype) for name, value in past.items()}
        known = {name: value.astype(dtype) for name, value in {**values, **stage.coefficients}.items()}
        return t + leads.get("", 0.0), state, spec.values_at(t, known), past

    def _slope(self, values: Values, blocks: Values, stage: Stage) -> tuple[dict[str, Array], dict[str, Array]]:
        t, state, p, past = self._arguments(values, blocks, stage)
        change, inflow = self.spec.balance(self.spec.rates(t, state, p, past), state)
        if self.totals:
            seen = self.spec.observe(t, state, p, past)
            change |= {name: seen[name.removeprefix(_TOTAL)] for name in self.totals}
        return change | {window: blocks[name] for window, name in zip(self.windows, self.spec.delayed)}, {
            name: cohorts.entry(blocks[name], inflow[name], stage.h) for name in self.spec.ages
        }

    def _observe(self, values: Values, blocks: Values, stage: Stage) -> dict[str, Array]:
        seen = self.spec.observe(*self._arguments(values, blocks, stage))
        for name in self.spec.ages:
            seen[f"{name} ages"] = cohorts.ages(stage.births[name], stage.t, stage.h)
            seen[f"{name} people"] = blocks[name]
        return {name: seen[name] for name in self.seen.shapes}

    def _pulse(self, values: Values, blocks: Values, stage: Stage, fired: Array) -> dict[str, Array]:
        t, state, p, _ = self._arguments(values, blocks, stage)
        after = dict(blocks)
        for index, pulse in enumerate(self.spec.pulses.values()):
            jumped = self.spec.jump(pulse, t, state, p)
            after |= {name: jnp.where(fired == index, value, after[name]) for name, value in jumped.items()}
        return after
