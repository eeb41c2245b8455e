"""Whether a model is constant in time, periodic or neither, and its period."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import NoThresholdError
from hivjax.model.batch import Batch
from hivjax.model.coefficients import Ramp, Sinusoid
from hivjax.model.spec import Spec
from hivjax.model.values import Array, Value, Values, constants, evaluate

_PHASES = np.array([0.137, 0.419, 0.731])
_CYCLES_AHEAD = np.array([1.0, 7.0, 97.0])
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


def may_repeat(spec: Spec) -> bool:
    once = any(c.value.breaks(name) or isinstance(c.value, Ramp) for name, c in spec.coefficients.items())
    return bool(periods(spec)) and not once and all(pulse.every is not None for pulse in spec.pulses.values())


def require_rhythm(spec: Spec) -> None:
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


def pulses_per_period(spec: Spec, nominal: Batch) -> tuple[int, ...]:
    if not spec.pulses:
        return ()
    longest = max(nominal.evaluate(value)[0] for value in periods(spec))
    return tuple(int(np.clip(np.round(longest / nominal.evaluate(p.every)[0]), 1, 200)) for p in spec.pulses.values())


def repeats(spec: Spec, values: Values, pulse_counts: tuple[int, ...]) -> Array:
    """Whether this member's flows and pulses do repeat after the period."""
    length, p = period(spec, values), constants(values)
    _, state, _, past = spec.probe()
    checks = [length > 0]
    checks += [
        jnp.abs(evaluate(pulse.every, p) * n - length) <= 1e-9 * length
        for pulse, n in zip(spec.pulses.values(), pulse_counts)
    ]

    def everything(t: Array) -> Array:
        now, plain = spec.values_at(t, values), {name: state[name] for name in spec.shapes}
        seen = [flow.rate for flow in spec.rates(t, state, now, past).values()]
        seen += [spec.signal(delay, t, plain, now) for delay in spec.delays.values()]
        seen += [v for pulse in spec.pulses.values() for v in spec.jump(pulse, t, state, now).values()]
        return jnp.concatenate([jnp.ravel(value) for value in seen])

    cycles = (_PHASES[None] + np.concatenate([[0], _CYCLES_AHEAD])[:, None]).ravel()
    sampled = jax.vmap(everything)(spec.start + length * cycles).reshape(1 + len(_CYCLES_AHEAD), len(_PHASES), -1)
    # Loose enough for a period typed to seven digits, over the cycles ahead.
    allowed = 1e-6 * _CYCLES_AHEAD[:, None, None] * jnp.abs(sampled).max(axis=(0, 1), keepdims=True)
    return jnp.all(jnp.stack([*checks, ~jnp.any(jnp.abs(sampled[1:] - sampled[:1]) > allowed)]))
