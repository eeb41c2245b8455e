"""Whether a model is constant in time, periodic or neither, and its period."""

from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.errors import NoThresholdError
from hivjax.model.batch import Batch
from hivjax.model.coefficients.forms import Coefficient, Ramp, Sinusoid
from hivjax.model.spec import Spec
from hivjax.model.values import Value, constants, evaluate
from hivjax.numerics.arrays import Array, Values, inputs_used

_PHASES = np.array([0.137, 0.419, 0.731])
_CYCLES_AHEAD = np.array([1.0, 2.0, 3.0, 7.0, 19.0, 43.0, 97.0, 331.0, 997.0, 9973.0])
_BESIDE_A_SWITCH = np.array([-1e-3, 1e-3])  # in periods
_DRIFT_PER_CYCLE = 1e-6  # loose enough for a period typed to seven digits
FROZEN_REMEDY = (
    "Pass at=TIME for the value with the coefficients frozen at that time, or use hj.effective_r along a trajectory."
)


def is_steady(spec: Spec) -> bool:
    return not spec.uses_time and not spec.pulses


@lru_cache(maxsize=256)
def periods(spec: Spec) -> tuple[Value, ...]:
    """Every period that the model names. The longest is the model's, and the others must divide it."""
    found = [f"{name}.period" for name, c in spec.coefficients.items() if isinstance(c.value, Sinusoid)]
    return tuple(
        dict.fromkeys(v for v in (spec.period, *found, *(p.every for p in spec.pulses.values())) if v is not None)
    )


@lru_cache(maxsize=256)
def _times_read(spec: Spec) -> tuple[bool, frozenset[str]]:
    """Whether the flows and pulses read the time itself, and the coefficients that only outputs or histories read."""
    t, _, values, _ = spec.probe()
    held = {name: np.ones(shape.shape) for name, shape in jax.eval_shape(spec.coefficients_at, t, values).items()}
    reads_time, reads = inputs_used(lambda t, held: _rates_and_jumps(spec, {**values, **held}, t), t, held)
    # A change may also act through another coefficient, by one of its numbers, and that one was held above.
    changing = {name for override in spec.overrides for name in (override.window, override.level)}
    return reads_time, frozenset(name for name, is_read in reads.items() if not is_read and name not in changing)


def _coefficients_read(spec: Spec) -> dict[str, Coefficient]:
    unread = _times_read(spec)[1] if spec.coefficients else frozenset()
    return {name: declared.value for name, declared in spec.coefficients.items() if name not in unread}


def reads_the_clock(spec: Spec) -> bool:
    """Whether the flows change with time in any other way than through sinusoids."""
    are_sinusoids = all(isinstance(form, Sinusoid) for form in _coefficients_read(spec).values())
    return spec.uses_time and (not are_sinusoids or _times_read(spec)[0])


def state_event_message(spec: Spec) -> str:
    return (
        f"The pulse {spec.events[0]!r} of {spec.name!r} fires on the state, so thresholds and steady states "
        "are not defined by its flows. Simulate it, or pass at=TIME to leave the pulses out."
    )


def may_repeat(spec: Spec) -> bool:
    once = any(form.breaks(name) or isinstance(form, Ramp) for name, form in _coefficients_read(spec).items())
    return bool(periods(spec)) and not once and all(pulse.every is not None for pulse in spec.pulses.values())


def require_a_long_run(spec: Spec) -> None:
    """A model that has its inputs for some years only cannot be frozen either, since its years differ by pulses."""
    if np.isfinite(spec.longest_run):
        raise NoThresholdError(
            f"{spec.name!r} runs on yearly inputs that end, so it has no R0, steady state or formulas. Simulate it, "
            "or compare scenarios."
        )


def require_steady_or_periodic(spec: Spec) -> None:
    require_a_long_run(spec)
    if spec.events:
        raise NoThresholdError(state_event_message(spec))
    if not is_steady(spec) and not may_repeat(spec):
        declare = "" if periods(spec) else " If it is periodic, declare its `period`."
        raise NoThresholdError(
            f"{spec.name!r} has no threshold, because it is neither constant "
            f"nor periodic in time. {FROZEN_REMEDY}{declare}"
        )


def period(spec: Spec, values: Values) -> Array:
    if not periods(spec):
        return jnp.ones(())
    return jnp.max(jnp.stack([evaluate(value, constants(values)) for value in periods(spec)]))


def _intervals(spec: Spec) -> list[Value]:
    return [pulse.every for pulse in spec.pulses.values() if pulse.every is not None]


def pulses_per_period(spec: Spec, nominal: Batch) -> tuple[int, ...]:
    if not spec.pulses:
        return ()
    longest = max(nominal.evaluate(value)[0] for value in periods(spec))
    return tuple(int(np.clip(np.round(longest / nominal.evaluate(every)[0]), 1, 200)) for every in _intervals(spec))


def sampled_rates(spec: Spec, values: Values, t: Array) -> Array:
    """All flows and delayed signals at one time, for a fixed state."""
    _, state, _, past = spec.probe()
    now = spec.values_at(t, values)
    plain = {name: state[name] for name in spec.shapes}
    seen = [flow.rate for flow in spec.rates(t, state, now, past).values()]
    seen += [spec.signal(delay, t, plain, now) for delay in spec.delays.values()] + spec.lengths(t, state, now)
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, seen)])


def _rates_and_jumps(spec: Spec, values: Values, t: Array) -> Array:
    now = spec.values_at(t, values)
    jumps = [value for pulse in spec.pulses.values() for value in spec.jump(pulse, t, spec.probe()[1], now).values()]
    return jnp.concatenate([sampled_rates(spec, values, t), *map(jnp.ravel, jumps)])


def rates_agree(spec: Spec, values: Values, cycles: Float[Array, "tries phases"]) -> Array:
    """Whether the flows and pulses at each of these times, in periods since the start, are those of the first row."""
    times = spec.start + period(spec, values) * cycles.ravel()
    sampled = jax.vmap(partial(_rates_and_jumps, spec, values))(times).reshape(*cycles.shape, -1)
    allowed = _DRIFT_PER_CYCLE * jnp.ceil(jnp.abs(cycles))[..., None] * jnp.abs(sampled).max(axis=(0, 1))
    return ~jnp.any(jnp.abs(sampled - sampled[:1]) > allowed)


def repeats(static: tuple[Spec, tuple[int, ...]], values: Values) -> Array:
    """Whether this member's flows and pulses do repeat after the period, given how often each pulse is in one."""
    spec, pulse_counts = static
    values = jax.lax.stop_gradient(values)
    length = period(spec, values)
    p = constants(values)
    checks = [length > 0]
    checks += [
        jnp.abs(evaluate(every, p) * n - length) <= 1e-9 * length for every, n in zip(_intervals(spec), pulse_counts)
    ]
    # A declared switch may come once a period or only once, so the times beside it are tried in other cycles too.
    beside = [jnp.abs((evaluate(at, p) - spec.start) / length + _BESIDE_A_SWITCH) for at in spec.switches]
    own = jnp.concatenate([_PHASES, *beside])
    cycles = jnp.concatenate([own[None] % 1, own[None], own[None] + _CYCLES_AHEAD[:, None]])
    return jnp.all(jnp.stack([*checks, rates_agree(spec, values, cycles)]))
