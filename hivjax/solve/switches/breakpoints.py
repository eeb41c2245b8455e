"""The times at which one member's solution is not smooth: pulses, switches, and those propagated by the delays.

Each series of events and each delay is moved earlier by its own tiny amount, an irrational multiple of `tick`
(about 6e-14 of the time scale). Events that coincide then fall in a definite order, just before any output at
the same time, so values and derivatives are both taken from the right side of every jump.
"""

import itertools
import math
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.model.kernels import Kernel
from hivjax.model.parts import Pulse
from hivjax.model.spec import Spec
from hivjax.model.structure.timing import is_zero, lag_values, switch_times, times_by_clock
from hivjax.model.time import JUST_AFTER
from hivjax.model.values import Names, Value, evaluate
from hivjax.numerics.arrays import Array

LEVELS = 4  # each passage through a delay makes a jump one derivative smoother; a fifth is below the method's order
MOST_PROPAGATED = 70  # from one jump, which allows every level for four lags
_OFFSETS = [math.sqrt(n) for n in range(2, 400) if all(n % d for d in range(2, math.isqrt(n) + 1))]
_EVENT_MARGIN = 1e-9  # of the span: an event's propagated jump lies within this of where it is expected
# Pulses that wait for one step of a map keep their order within this many ticks: above any lead, and far below a step.
_ORDERING_TICKS = {"float64": 1024, "float32": 16}
_LOCATING_TICKS = 3  # a turn in time is located up to two ticks late, and an event must still come before an output
MOST_LEAD = 64  # ticks: no offset is above 20
NO_PULSE = -1


def _offset(index: int) -> float:
    return _OFFSETS[index % len(_OFFSETS)]


def _lead(spec: Spec, tick: Array | float, offset: float) -> Array:
    return jnp.asarray(tick) * (offset + (_LOCATING_TICKS if spec.events or spec.varying else 0))


def clock_leads(spec: Spec, tick: Array) -> dict[str, Array]:
    """How far each clock runs ahead, which moves its switches earlier by as much."""
    first = len(lag_values(spec)) + len(spec.pulses)
    lists = list(switch_times(spec).values())
    offsets = {clock: _offset(first + lists.index(times)) for clock, times in times_by_clock(spec).items()}
    return {clock: _lead(spec, tick, offset) for clock, offset in offsets.items()}


def flow_clock_lead(spec: Spec, tick: Array, has_switches: bool) -> Array | float:
    """How far ahead the time runs that the flows read. A switch in time then turns just before an output there."""
    return clock_leads(spec, tick).get("", _lead(spec, tick, 1) if has_switches else 0.0)


def shifted_lag(spec: Spec, value: Value, p: Names, tick: Array | float) -> Array:
    lag = evaluate(value, p)
    if is_zero(value):
        return lag
    shift = tick * _offset(lag_values(spec).index(value))
    return lag + jnp.where(lag > 4 * shift, -shift, shift)


def shifted_edges(spec: Spec, kernel: Kernel, p: Names, tick: Array | float) -> Array:
    return jnp.stack([shifted_lag(spec, edge, p, tick) for edge in kernel.edges])


@lru_cache(maxsize=256)
def _lag_counts(lags: int) -> np.ndarray:
    """How many times each lag enters each propagated breakpoint. With many lags, the smoothest are left out."""
    depth = LEVELS
    while depth > 1 and math.comb(lags + depth, depth) > MOST_PROPAGATED:
        depth -= 1
    picks = [c for d in range(1, depth + 1) for c in itertools.combinations_with_replacement(range(lags), d)]
    return np.array([np.bincount(pick, minlength=lags) for pick in picks], float).reshape(len(picks), lags)


def propagated_per_event(spec: Spec) -> int:
    return len(_lag_counts(len(lag_values(spec)))) + sum(len(kernel.corners) for kernel in spec.kernels)


def event_offsets(spec: Spec, p: Names, span: Array, tick: Array) -> Array:
    """How long after a located event it is felt again. The first time may be a jump, so a step ends on each side.

    A pulse's jump has an exact place. A step ends there too, since an output or a breakpoint may fall between the
    two sides.
    """
    lags = [evaluate(value, p) for value in lag_values(spec)]
    margin = _EVENT_MARGIN * span
    before = [offset - margin for offset in _propagation_offsets(spec, lags, p)]
    exact = [shifted_lag(spec, value, p, tick) for value in lag_values(spec) if spec.events]
    return jnp.stack([*before, *exact, *(lag + margin for lag in lags)])


def _propagation_offsets(spec: Spec, lags: list[Array], p: Names) -> list[Array]:
    sums = [jnp.asarray(sum(n * lag for n, lag in zip(row, lags) if n)) for row in _lag_counts(len(lags)).tolist()]
    return [*sums, *(evaluate(corner, p) for kernel in spec.kernels for corner in kernel.corners)]


def count(spec: Spec, pulse_counts: tuple[int, ...], history_slots: int) -> int:
    """How many breakpoints there are, given how many times each pulse fires."""
    events = sum(pulse_counts) + sum(map(len, switch_times(spec).values()))
    return events + (events + history_slots + 1) * propagated_per_event(spec)


def _on_steps(spec: Spec, times: Array, tick: Array | float) -> Array:
    """The times of a pulse since the start. In a declared map it waits until a step starts, like any other change."""
    step = spec.dynamics.discrete
    if step is None or spec.dynamics.from_fit:
        return times
    steps = jax.lax.stop_gradient(times) / step
    just_after = jnp.maximum(JUST_AFTER, tick / step)  # 32-bit times are rounded by more than `JUST_AFTER`
    whole = jnp.ceil(steps - just_after)
    waited = jnp.where(whole - steps > just_after, whole - steps, 0)
    return whole * step - waited * _ORDERING_TICKS[steps.dtype.name] * tick


def declared_time(spec: Spec, pulse: Pulse, p: Names, t: Array, tick: Array) -> Array:
    """The time that was declared for a pulse that fires at `t`, a few ticks early. One that has waited has `t`."""
    if pulse.every is not None:
        every = evaluate(pulse.every, p)
        nearest = spec.start + jnp.round((t - spec.start) / every) * every
    else:
        times = jnp.stack([evaluate(at, p) for at in pulse.at])
        nearest = times[jnp.argmin(jnp.abs(times - t))]
    return jnp.where(jnp.abs(nearest - t) < MOST_LEAD * tick, nearest, t)


def pulse_times(
    spec: Spec, pulse_counts: tuple[int, ...], p: Names, t0: Array, tick: Array | float, resumed: bool
) -> tuple[list[Array], list[int]]:
    """Each timed pulse's times since `t0`, which may be negative; and for each time, the index of its pulse."""
    series = []
    tags: list[int] = []
    for index, (pulse, firings) in enumerate(zip(spec.pulses.values(), pulse_counts)):
        if pulse.when is not None:
            continue
        lead = _lead(spec, tick, _offset(len(lag_values(spec)) + index))
        if pulse.follows_outputs:
            lead = -lead
        if pulse.every is not None:
            every = evaluate(pulse.every, p)
            past = jnp.maximum(jnp.floor((t0 - spec.start + lead) / every), -1 if pulse.follows_outputs else 0)
            times = _on_steps(spec, (spec.start - t0) + (past + jnp.arange(1.0, firings + 1)) * every, tick) - lead
        else:
            times = _on_steps(spec, jnp.stack([evaluate(at, p) for at in pulse.at]) - t0, tick) - lead
            # A later t0 continues a run whose state already includes a pulse at that time.
            if not resumed:
                times = jnp.where(
                    (times < 0) & (times > -2 * lead) & ((t0 <= spec.start) | pulse.opens_any_run), 0, times
                )
        series.append(times)
        tags += [index] * firings
    return series, tags


def breakpoints(
    spec: Spec, pulse_counts: tuple[int, ...], p: Names, t0: Array, tick: Array | float, resumed: bool, earlier: Array
) -> tuple[Array, Array]:
    """Sorted times since `t0`, ending in infinity, and for each the index of the pulse that fires.

    `earlier` has the times since `t0` at which the history jumps.
    """
    series, tags = pulse_times(spec, pulse_counts, p, t0, tick, resumed)
    leads = clock_leads(spec, jnp.asarray(tick))
    for clock, instants in switch_times(spec).items():
        listed = [at if isinstance(at, float) else evaluate(at, p) for at in instants]
        series.append(jnp.array(listed) - t0 - leads[clock])
    if propagated_per_event(spec):
        lags = [shifted_lag(spec, value, p, tick) for value in lag_values(spec)]
        offsets = _propagation_offsets(spec, lags, p)
        series.append((jnp.concatenate([earlier, jnp.zeros(1), *series])[:, None] + jnp.stack(offsets)[None]).ravel())
    times = jnp.concatenate([*series, jnp.full(1, jnp.inf)])
    times = jnp.where(times >= 0, times, jnp.inf)
    pulses = jnp.array(tags + [NO_PULSE] * (len(times) - len(tags)), jnp.int32)
    order = jnp.argsort(times)
    return times[order], pulses[order]
