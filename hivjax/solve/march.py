"""Taking one step for a tile of members: choose its end, recall the past, advance, pulse, and watch for trouble."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.model.values import Array, Values, constants
from hivjax.solve import breakpoints, cohorts, stepper
from hivjax.solve.grid import take
from hivjax.solve.layout import each_member, members_first, settle
from hivjax.solve.past import Past, accumulate, step_entries
from hivjax.solve.plan import Frame, Plan
from hivjax.solve.system import Stage, System

_SWEEPS = 4  # each sweep over a step that a delay reaches into gains one order
_ROUNDING = {"float64": 1e-9, "float32": 1e-5}  # a level this far below zero, relative to its peak, is not negative
_TRUNCATION = 1e-6  # nor is one within its estimated error, up to this


class Watch(NamedTuple):
    """Per level and member: the largest value so far, the summed relative error, and when it first went wrong."""

    peak: Array
    error: Array
    failed_at: Array


class Carry(NamedTuple):
    t: Array
    passed: Array  # breakpoints so far
    y: Array
    slope: Array
    buffer: Array
    integral: Array
    births: dict[str, Array]
    watch: Any  # a Watch


class March:
    """Step 0 has length zero. It records the initial state and computes the first slope."""

    def __init__(self, plan: Plan, frame: Frame, values: Values) -> None:
        self.plan, self.frame, self.spec, self.values = plan, frame, plan.spec, values
        self.system = System(plan, frame, values)
        timing = {name: value[:1] for name, value in values.items()} if plan.shared_breakpoints else values
        self.breaks, self.pulse_at = each_member(
            lambda v: breakpoints.breakpoints(self.spec, plan.pulse_counts, constants(v), frame.t0, frame.tick), timing
        )
        self.past = Past(plan, frame, values, self.breaks)
        self.first_stage = 0 if plan.jumps else 1  # without jumps, the last slope serves as the next first

    def start(self) -> Carry:
        y, members, grids = self.system.initial(), self.system.members, len(self.breaks)
        size = jnp.abs(jax.lax.stop_gradient(self.system.level(y)))
        # A level that starts empty is judged against the smallest seed, or a thousandth of the population.
        floor = jnp.minimum(jnp.where(size > 0, size, jnp.inf).min(0), 1e-3 * size.sum(0))
        peak = jnp.where(size > 0, size, jnp.where(floor > 0, floor, 1e-3)[None])
        births = {name: cohorts.initial_births(self.plan, name) for name in self.spec.ages}
        return Carry(
            t=jnp.zeros(grids),
            passed=jnp.zeros(grids, jnp.int32),
            y=y,
            slope=jnp.zeros_like(y),
            buffer=self.past.empty(members),
            integral=jnp.zeros((2 * self.past.rows.size if self.system.windows else 0, members)),
            births={name: jnp.tile(born, (grids, 1)) for name, born in births.items()},
            watch=Watch(peak, jnp.zeros_like(peak), jnp.full(peak.shape, jnp.inf, float)),
        )

    def step(self, carry: Carry, n: Array) -> tuple[Carry, Array, Array]:
        """The state after step `n`, the output slot that the step belongs to, and the rows to record there."""
        system, plan = self.system, self.plan
        end, passed, fired, slot = self._next_node(carry.passed, n)
        h = end - carry.t
        fractions = stepper.STAGE_TIMES[self.first_stage :, None]
        inward = jnp.where(h[None] > 2 * self.frame.nudge, 1 - 2 * fractions, 1) * self.frame.nudge
        times = settle(carry.t[None] + h[None] * fractions + inward)
        fetched = self.past.fetch(carry.buffer, carry.integral, times, n)
        advance = self._advance if plan.steps is None else jax.checkpoint(self._advance, prevent_cse=False)
        y, slope, row, error, seen = advance(carry._replace(buffer=None, watch=None), h, times, fetched, fired)

        level = system.level(y)
        watch = self._watched(carry.watch, *jax.lax.stop_gradient((level, error, end)))
        record = level if plan.steps is not None else jnp.where(self.frame.surveying, watch.error, level)
        buffer, integral, births = carry.buffer, carry.integral, carry.births
        if self.spec.delays:
            buffer = self.past.store(buffer, row, n)
        if system.windows:
            integral = accumulate(integral, system.rows.select(y, system.windows))
        if system.windows or self.spec.ages:
            blocks = [y[: system.plain_size], *(jnp.zeros_like(y[system.rows.spans[w]]) for w in system.windows)]
            aged = {
                name: cohorts.retire(plan, self.frame, y[system.rows.spans[name]], births[name], n, end, h)
                for name in self.spec.ages
            }
            y = jnp.concatenate([*blocks, *(people for people, _ in aged.values())])
            births = {name: born for name, (_, born) in aged.items()}
        after = Carry(end, passed, y, slope, buffer, integral, births, watch)
        return after, slot, jnp.concatenate([record, *seen])

    def _next_node(self, passed: Array, n: Array) -> tuple[Array, Array, Array, Array]:
        """Merge the shared nodes with each member's breakpoints. Steps beyond the end have length zero."""
        frame = self.frame
        if self.breaks.shape[1] == 1:
            return jnp.minimum(take(frame.nodes, n), frame.span)[None], passed, passed, take(frame.slots, n)[None]
        shared, own = take(frame.nodes, n - passed), jax.vmap(take)(self.breaks, passed)
        at_break = (own <= shared) & (own <= frame.span)
        fired = jnp.where(at_break, jax.vmap(take)(self.pulse_at, passed), breakpoints.NO_PULSE)
        end = jnp.where(at_break, own, jnp.minimum(shared, frame.span))
        return end, passed + at_break, fired, take(frame.slots, n - passed)

    def _advance(self, carry: Carry, h: Array, times: Array, fetched: list, fired: Array) -> tuple:
        system, length = self.system, h.astype(self.plan.dtype)[None]

        coefficients = {name: jnp.unstack(value) for name, value in system.coefficients(times).items()}

        def row_of(dense: list[Array]) -> Array:
            start = system.rows.select(carry.y, self.spec.delayed)
            return step_entries(carry.t, h, [start, *dense, carry.integral])

        def sweep(current_row: Array) -> tuple[Array, list[Array], Array, Stage]:
            past, gains = self.past.recall(fetched, current_row)
            past = {name: jnp.unstack(value) for name, value in past.items()}

            def stage(index: int) -> Stage:
                i = index - self.first_stage
                at = members_first({name: value[i] for name, value in past.items()})
                now = members_first({name: value[i] for name, value in coefficients.items()})
                return Stage(times[i], jnp.maximum(h, self.frame.nudge), now, at, gains, carry.births)

            def slope_at(index: int, y: Array) -> Array:
                return system.slope(y, stage(index))

            first = slope_at(0, carry.y) if self.plan.jumps else carry.slope
            y, slopes = stepper.advance(slope_at, carry.y, first, length)
            row = row_of(self._interpolant(slope_at, carry.y, slopes, length)) if fetched else None
            return y, slopes, row, stage(len(stepper.STAGE_TIMES) - 1)

        guess = jnp.zeros((1, 0))
        if self.plan.overlap:
            slope = system.rows.select(carry.slope, self.spec.delayed)
            straight = row_of([slope, *[jnp.zeros_like(slope)] * (self.past.degree - 1)])
            reaches = jnp.any(jnp.stack([f.unfinished.any() for f in fetched if f.unfinished is not None]))
            guess = jax.lax.cond(
                reaches,
                lambda row: jax.lax.fori_loop(0, _SWEEPS, lambda _, r: sweep(r)[2], row),
                lambda row: row,
                straight,
            )
        y, slopes, row, last = sweep(guess)
        seen = [system.observe(y, last)] if system.seen.size else []
        error = system.level(stepper.local_error(slopes, length))
        return system.pulse(y, last, fired) if self.spec.pulses else y, slopes[-1], row, error, seen

    def _interpolant(
        self, slope_at: Callable[[int, Array], Array], y: Array, slopes: list[Array], h: Array
    ) -> list[Array]:
        def delayed(stacked: list[Array]) -> list[Array]:
            return [self.system.rows.select(slope, self.spec.delayed) for slope in stacked]

        if self.past.degree == 4:
            return stepper.dense_slopes(delayed(slopes))
        return stepper.quintic_slopes(delayed(slopes), settle(delayed(stepper.interior_slopes(slope_at, y, slopes, h))))

    def _watched(self, watch: Watch, level: Array, error: Array, t: Array) -> Watch:
        peak = jnp.maximum(watch.peak, jnp.abs(level))
        summed = watch.error + jnp.abs(error) / peak
        healthy = jnp.isfinite(level) & jnp.isfinite(summed)
        if not self.spec.signed:
            populations = np.zeros((len(level), 1), bool)
            for name in self.spec.initial:
                populations[self.system.levels.spans[name]] = True
            slack = _ROUNDING[self.plan.dtype] + jnp.minimum(summed, _TRUNCATION)
            healthy &= (level >= -slack * peak) | ~populations
        return Watch(peak, summed, jnp.where(healthy, watch.failed_at, jnp.minimum(watch.failed_at, t[None])))
