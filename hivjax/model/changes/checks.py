"""Refusing a change that the model would not follow, or that takes a parameter out of its range."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError
from hivjax.model.batch import Batch, check_range
from hivjax.model.changes.overrides import Override
from hivjax.model.coefficients.forms import Sinusoid
from hivjax.model.spec import Spec
from hivjax.model.structure.timing import depends_on, timing_parameters
from hivjax.model.values import Parameter, constants
from hivjax.numerics.arrays import Array, Values, inputs_used

_NO_CUTS = np.zeros(1)


def require_followed(spec: Spec, overrides: Sequence[Override]) -> None:
    """Each of these overrides of `spec` must act everywhere that its parameter is read during a run."""
    fixed = _read_as_constants(spec)
    t, state, values, past = spec.probe()

    def during_the_run(values: Values) -> list[object]:
        p = spec.values_at(t, values)
        plain = {name: state[name] for name in spec.shapes}
        return [
            spec.observe(t, state, p, past),
            spec.economic_terms(t, state, p, past),
            [spec.signal(delay, t, plain, p) for delay in spec.delays.values()],
            [spec.jump(pulse, t, state, p) for pulse in spec.pulses.values()],
            [spec.condition(spec.pulses[name], t, state, p, past) for name in spec.events],
        ]

    is_read = inputs_used(during_the_run, values)[0]
    for override in overrides:
        name = override.target.parameter
        if name in fixed:
            raise InputError(
                f"{name!r} cannot change during a run, because it sets a delay, a period, or the time of a pulse or "
                "a switch. Give that use a parameter of its own."
            )
        if not is_read.get(override.level, True):
            raise InputError(
                f"A change in {name!r} would do nothing, because the model reads it only at the start, if at all. "
                "To start from another value, give a plain number."
            )


def _read_as_constants(spec: Spec) -> frozenset[str]:
    """The parameters whose one value serves the whole run."""

    def kernels(values: Values) -> list[tuple[Array, Array]]:
        p = constants(values)
        return [kernel.rule(p, jnp.ones(len(kernel.edges)), 1, _NO_CUTS) for kernel in spec.kernels]

    in_kernels = {name for name, is_read in inputs_used(kernels, spec.defaults)[0].items() if is_read}
    in_period = frozenset() if spec.period is None else depends_on(spec, spec.period)
    return timing_parameters(spec) | in_kernels | in_period


def require_in_range(spec: Spec, batch: Batch) -> None:
    """A value that is multiplied must stay in its range. A coefficient is judged where it jumps, turns or peaks."""
    for name in dict.fromkeys(own.target.parameter for own in spec.overrides if own.is_factor):
        declared = spec.declared(name)
        overrides = [own for own in spec.overrides if own.target.parameter == name]
        factors = np.concatenate([np.ravel(batch.values[own.level]) for own in overrides if own.is_factor])
        if _may_leave(declared, factors.min(), factors.max()):
            reached = batch.each(partial(_at_turning_points, spec, name))
            check_range(f"After its change, {name!r}", reached, declared.min, declared.max, bool(batch.varying))


def _may_leave(declared: Parameter[object], least: float, most: float) -> bool:
    ends = [end * factor for end in (declared.min, declared.max) for factor in (least, most) if factor]
    ends += [0.0] if least <= 0 <= most else []
    return min(ends) < declared.min or max(ends) > declared.max


@partial(jax.jit, static_argnums=(0, 1))
def _at_turning_points(spec: Spec, name: str, values: Values) -> Array:
    """One member's values of `name`, at the times when a change of it is in force and the value may be extreme."""
    windows = [own.window for own in spec.overrides if own.target.parameter == name and own.window]
    clocks = [*windows, name] if name in spec.coefficients else windows
    breaks = [at for clock in clocks for at in spec.coefficients[clock].value.breaks(clock)]
    times = [values[at] if isinstance(at, str) else at for at in breaks if not callable(at)]
    if name in spec.coefficients and isinstance(spec.coefficients[name].value, Sinusoid):
        half_period = values[f"{name}.period"] / 2
        peak = (0.5 - values[f"{name}.phase"].ravel()[0] / np.pi) * half_period
        firsts = [peak + jnp.ceil((values[f"{window}.at"] - peak) / half_period) * half_period for window in windows]
        times += [*firsts, *(first + half_period for first in firsts)]
    declared = spec.declared(name)

    def at_one_time(t: Array) -> Array:
        p = spec.values_at(t, values)
        allowed = np.clip(0.0, declared.min, declared.max)
        return allowed if callable(p[name]) else jnp.where(sum(p[window] for window in windows) > 0, p[name], allowed)

    return jax.vmap(at_one_time)(jnp.array(times))


def require_within(spec: Spec, batch: Batch, first: float, last: float, besides: Spec) -> None:
    """Each change that `besides` lacks must begin during the run, in some member."""
    for override in spec.overrides:
        at = None if override in besides.overrides else batch.values.get(f"{override.window}.at")
        if at is not None and not batch.traced and not np.any((first <= at) & (at <= last)):
            raise InputError(
                f"The change in {override.target.parameter!r} at {np.ravel(at)[0]:g} is outside the run, which goes "
                f"from {first:g} to {last:g} in the model's time ({spec.time_unit}). Move the change, or the run's end."
            )
