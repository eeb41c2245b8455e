"""A model as one member's functions of named blocks: its slope, its pulses and what is recorded from it."""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp

from hivjax.model.coefficients.forms import OfTime
from hivjax.model.parts import Pulse
from hivjax.model.spec import Spec
from hivjax.model.values import constants
from hivjax.numerics.arrays import Array, Values, inputs_used
from hivjax.numerics.layout import Rows
from hivjax.solve.ages import cohorts
from hivjax.solve.equations.right_side import Instant, RightSide, findings, right_side
from hivjax.solve.memory import chains
from hivjax.solve.memory.chains import chain_of
from hivjax.solve.plan import Frame, Plan
from hivjax.solve.records import level_rows, record_rows, running_totals
from hivjax.solve.switches import breakpoints, modes
from hivjax.solve.switches.modes import Held


class Stage(NamedTuple):
    """What a slope needs besides the state and the parameters. Each has a leading axis of members, or of one."""

    t: Array
    h: Array
    coefficients: dict[str, Array]
    past: dict[str, Array]
    gains: dict[str, Array]  # the weight of the current step's integral in each running window
    births: dict[str, Array]
    held: Held | None = None


@lru_cache(maxsize=256)
def _read_time(spec: Spec, names: tuple[str, ...]) -> bool:
    """Whether any of these flows and outputs reads the time, other than through a coefficient of a declared form."""

    def observe(t: Array, clock: Array, state: Values, values: Values, past: Values) -> list[Array]:
        forms = {
            n: c for n, c in spec.coefficients_at(clock, values).items() if not spec.coefficients[n].value.is_formula
        }
        seen = spec.observe_at(t, state, {**values, **forms}, past)
        return [seen[name] for name in names if name in seen]

    return bool(names) and inputs_used(observe, spec.start, *spec.probe())[0]


def window_of(name: str) -> str:
    return f"{name} since the step began"


class MemberEquations:
    def __init__(self, plan: Plan, frame: Frame) -> None:
        spec = plan.spec
        self.plan = plan
        self.frame = frame
        self.spec = spec
        self.levels = level_rows(spec, plan.record)
        self.totals = running_totals(spec, plan.record)
        self.findings = findings(spec, self.totals)
        plain = {name: shape for name, shape in self.levels.shapes.items() if name not in spec.ages}
        self.windows = [window_of(name) for name in spec.delayed] if any(plan.running) else []
        self.rows = Rows(
            plain
            | {window: spec.shapes[name] for window, name in zip(self.windows, spec.delayed)}
            | {chain_of(name): (plan.stages[k], *spec.delay_shapes[name]) for name, k in plan.chained.items()}
            | {name: (cohorts.size(plan, name),) for name in spec.ages}
        )
        recorded = record_rows(spec, plan.record).shapes
        seen = {name: shape for name, shape in recorded.items() if name not in self.levels.shapes}
        if plan.profile_ages:
            seen |= {f"{name} {part}": self.rows.shapes[name] for name in spec.ages for part in ("ages", "people")}
        self.seen = Rows(seen)
        self._seen_read_time = bool(self.findings.meetings) or _read_time(spec, tuple(seen))

    def initial_of(self, values: Values) -> dict[str, Array]:
        blocks: dict[str, Array] = {name: jnp.zeros(shape) for name, shape in self.rows.shapes.items()}
        aged = {name: cohorts.initial(self.plan, name, values) for name in self.spec.ages}
        return blocks | self.spec.initial_state(values) | aged

    def coefficients_of(self, values: Values, t: Array) -> dict[str, Array]:
        """The time-dependent coefficients, `t` after the start.

        A user's own function of time may hold switches, so it is left to the slope if the model has any. If it
        has meetings, all are left.
        """
        leads = breakpoints.clock_leads(self.spec, self.frame.tick)
        found = self.spec.coefficients_at(self.frame.start_of(values) + t, values, leads)
        is_own = {name: isinstance(self.spec.coefficients[name].value, OfTime) for name in found}
        is_left = {name: self.findings.meetings or (is_own[name] and self.findings.switches) for name in found}
        return {name: value for name, value in found.items() if not is_left[name]}

    def _instant(self, values: Values, blocks: Values, stage: Stage) -> Instant:
        spec = self.spec
        dtype = self.plan.dtype
        ages = {
            name: jnp.minimum(cohorts.ages(stage.births[name], stage.t, stage.h), structure.max_age).astype(dtype)
            for name, structure in spec.ages.items()
        }
        narrowed = self._narrowed
        lead = breakpoints.flow_clock_lead(spec, self.frame.tick, self.findings.switches > 0)
        t = self.frame.start_of(values) + stage.t + lead
        state = {name: blocks[name] for name in spec.initial}
        return Instant(t, ages, state, narrowed(stage.coefficients), narrowed(stage.past), narrowed(values))

    def _narrowed(self, numbers: Values) -> dict[str, Array]:
        return {name: value.astype(self.plan.dtype) for name, value in numbers.items()}

    def _with_coefficients(self, instant: Instant, values: Values) -> Instant:
        """With the coefficients that were left to the slope. Each reads its own clock, so a `Step` there is past."""
        leads = breakpoints.clock_leads(self.spec, self.frame.tick)
        leads = {
            name: lead for name, lead in leads.items() if name and not self.spec.coefficients[name].value.is_formula
        }
        found = self.spec.coefficients_at(instant.t, {**values, **instant.coefficients}, leads)
        return instant._replace(coefficients=self._narrowed(found))

    def _at_very_time(self, values: Values, blocks: Values, stage: Stage, t: Array) -> Instant:
        """The instant at which expressions read the calendar time `t`, with no clock's lead."""
        coefficients = self.spec.coefficients
        forms = {name: c for name, c in stage.coefficients.items() if not coefficients[name].value.is_formula}
        instant = self._instant(values, blocks, stage._replace(coefficients=forms))._replace(t=t)
        return self._with_coefficients(instant, values)

    def _right_side(self, values: Values, blocks: Values, stage: Stage) -> RightSide:
        instant = self._instant(values, blocks, stage)
        if stage.held is not None or self.findings.rewrites:
            return right_side(self.spec, self.totals, instant, stage.held)[0]
        return RightSide.at(self.spec, self.totals, instant)

    def lengths_of(self, values: Values, blocks: Values, stage: Stage) -> Array:
        """Of the delays that vary. They read no past, so any will do in the stage."""
        return jnp.stack(self._right_side(values, blocks, stage).lengths)

    def slope_of(self, values: Values, blocks: Values, stage: Stage) -> tuple[dict[str, Array], dict[str, Array]]:
        side = self._right_side(values, blocks, stage)
        integrands = {window: blocks[name] for window, name in zip(self.windows, self.spec.delayed)}
        entries = {name: cohorts.entry(blocks[name], side.inflow[name], stage.h) for name in self.spec.ages}
        return side.change | integrands | self._chain_slopes(values, blocks, stage, side), entries

    def _chain_slopes(self, values: Values, blocks: Values, stage: Stage, side: RightSide) -> dict[str, Array]:
        signals = dict(zip(self.spec.delays, side.signals))
        slopes = {}
        for name, kernel in self.plan.chained.items():
            now = [signals[name]] if chains.reads_the_present(self.spec.kernels[kernel]) else []
            inputs = [*now, *jnp.unstack(stage.past[chains.taps_of(name)], axis=-1)]
            gains, rate = values[chains.gains_of(kernel)], values[chains.rate_of(kernel)]
            slopes[chain_of(name)] = chains.slope(blocks[chain_of(name)], inputs, gains, rate)
        return slopes

    def observed(self, values: Values, blocks: Values, stage: Stage, t: Array) -> dict[str, Array]:
        spec = self.spec
        instant = self._at_very_time(values, blocks, stage, t)

        def observe(ages: Values, t: Array, state: Values, fixed: Instant) -> dict[str, Array]:
            seen = spec.observe(*fixed._replace(t=t, ages=ages, state=state).arguments(spec))
            return {name: value for name, value in seen.items() if name in self.seen.shapes}

        guarded = self.plan.steps is not None and self._seen_read_time  # X / t, say, is singular at the very start
        if guarded or spec.ages or self.findings.rewrites:
            seen = modes.run(observe, (t, instant.state), (instant,), instant.ages, guarded=guarded)[0]
        else:
            seen = observe(instant.ages, t, instant.state, instant)
        for name in self.spec.ages:
            seen[f"{name} ages"] = cohorts.ages(stage.births[name], stage.t, stage.h)
            seen[f"{name} people"] = blocks[name]
        return {name: seen[name] for name in self.seen.shapes}

    def pulsed(self, values: Values, blocks: Values, stage: Stage, fired: Array) -> dict[str, Array]:
        """The state after the pulse with the index `fired`, if there is one."""
        after = dict(blocks)
        for index, pulse in enumerate(self.spec.pulses.values()):
            jumped = self.jumped(pulse, values, blocks, stage)
            after |= {name: jnp.where(fired == index, value, after[name]) for name, value in jumped.items()}
        return after

    def jumped(self, pulse: Pulse, values: Values, blocks: Values, stage: Stage) -> dict[str, Array]:
        """The compartments after this pulse."""
        if pulse.ends_its_step:
            within = stage.t - self.frame.discrete_step / 2
            stage = stage._replace(t=within, coefficients=self.coefficients_of(values, within))
        instant = self._instant(values, blocks, stage)
        if pulse.when is None:
            t = breakpoints.declared_time(self.spec, pulse, constants(values), instant.t, self.frame.tick)
            instant = self._at_very_time(values, blocks, stage, t)
        elif self.findings.meetings:
            instant = self._with_coefficients(instant, values)
        return self.spec.jump(pulse, *instant.arguments(self.spec)[:3])
