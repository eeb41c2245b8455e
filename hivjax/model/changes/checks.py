"""Refusing a change that the model would not follow, or that takes a parameter out of its range."""

from collections.abc import Iterator, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError, warn
from hivjax.model.batch import Batch, check_range
from hivjax.model.changes.overrides import Override
from hivjax.model.coefficients.forms import Sinusoid
from hivjax.model.spec import Spec
from hivjax.model.structure.timing import depends_on, kernel_parameters, timing_parameters
from hivjax.model.time import JUST_AFTER
from hivjax.model.values import Parameter
from hivjax.numerics.arrays import Array, Values, inputs_used


def require_followed(spec: Spec, overrides: Sequence[Override]) -> None:
    """Each of these overrides of `spec` must act everywhere that its parameter is read during a run."""
    fixed = _read_as_constants(spec)
    t, state, values, past = spec.probe()

    def during_the_run(values: Values) -> list[object]:
        p = spec.values_at(t, values)
        return [_dynamics(spec, values), spec.observe(t, state, p, past), spec.economic_terms(t, state, p, past)]

    is_read = inputs_used(during_the_run, values)[0]
    for override in overrides:
        name = override.target.parameter
        if name in fixed:
            raise InputError(
                f"{name!r} cannot change during a run, because it sets a delay, a period, the fractional order, or the "
                "time of a pulse or a switch. Give that use a parameter of its own. A lag can change once it has a "
                "`longest`."
            )
        if not is_read.get(override.level, True):
            raise InputError(
                f"A change in {name!r} would do nothing, because the model reads it only at the start, if at all. "
                "To start from another value, give a plain number."
            )


def moving_the_state(spec: Spec) -> frozenset[str]:
    """The parameters that the compartments depend on. The others are read only by outputs and economics, if at all."""
    is_read = inputs_used(lambda values: [_dynamics(spec, values), spec.initial_state(values)], spec.defaults)[0]
    return _read_as_constants(spec) | {name for name in is_read if is_read[name]}


def _dynamics(spec: Spec, values: Values) -> list[object]:
    t, state, _, past = spec.probe()
    p = spec.values_at(t, values)
    plain = {name: state[name] for name in spec.shapes}
    return [
        [flow.rate for flow in spec.rates(t, state, p, past).values()],
        [spec.signal(delay, t, plain, p) for delay in spec.delays.values()],
        spec.lengths(t, state, p),
        [spec.jump(pulse, t, state, p) for pulse in spec.pulses.values()],
        [spec.condition(spec.pulses[name], t, state, p, past) for name in spec.events],
    ]


def _read_as_constants(spec: Spec) -> frozenset[str]:
    """The parameters whose one value serves the whole run."""
    in_period = frozenset() if spec.period is None else depends_on(spec, spec.period)
    return timing_parameters(spec) | kernel_parameters(spec) | in_period


def require_in_range(spec: Spec, batch: Batch) -> None:
    """What is changed must stay in its range. A coefficient is judged where it jumps, turns or peaks."""
    for window in {own.window for own in spec.overrides if f"{own.window}.until" in batch.values}:
        if np.any(batch.values[f"{window}.until"] <= batch.values[f"{window}.at"]):
            raise InputError(f"'{window}.until' must be later than '{window}.at'.")
    for name in dict.fromkeys(_at_risk(spec, batch)):
        declared = spec.range_and_doc(name)
        reached = batch.each(partial(_at_turning_points, spec, name))
        check_range(f"After its change, {name!r}", reached, declared.min, declared.max, bool(batch.varying))


def _at_risk(spec: Spec, batch: Batch) -> Iterator[str]:
    """What the changes could take out of its range, though each of their own numbers is allowed."""
    for override in spec.overrides:
        name = override.target.parameter
        owner = name.rpartition(".")[0]
        if override.window and owner in spec.coefficients and isinstance(spec.coefficients[owner].value, Sinusoid):
            yield owner
        if override.is_factor and _may_leave(spec.range_and_doc(name), batch.values[override.level]):
            yield name


def _may_leave(declared: Parameter[object], factors: Array) -> bool:
    """Whether some value in the range, times one of the factors, lies outside it."""
    ends = [
        end * factor if factor else 0.0
        for end in (declared.min, declared.max)
        for factor in (factors.min(), factors.max())
    ]
    return bool(min(ends) < declared.min or max(ends) > declared.max)


@partial(jax.jit, static_argnums=(0, 1))
def _at_turning_points(spec: Spec, name: str, values: Values) -> Array:
    """One member's values of `name`, at the times when a change is in force and the value may be extreme."""
    acting = [own for own in spec.overrides if name in (own.target.parameter, own.target.parameter.rpartition(".")[0])]
    windows = [own.window for own in acting if own.window]
    clocks = [*windows, name] if name in spec.coefficients else windows
    breaks = [at for clock in clocks for at in spec.coefficients[clock].value.breaks(clock)]
    times = [values[at] if isinstance(at, str) else at for at in breaks if not callable(at)]
    if name in spec.coefficients and isinstance(spec.coefficients[name].value, Sinusoid):
        times += [time for window in windows for time in _next_extremes(name, values, values[f"{window}.at"])]
    declared = spec.range_and_doc(name)

    def at_one_time(t: Array) -> Array:
        p = spec.values_at(t, values)
        allowed = np.clip(0.0, declared.min, declared.max)
        return allowed if callable(p[name]) else jnp.where(sum(p[window] for window in windows) > 0, p[name], allowed)

    return jax.vmap(at_one_time)(jnp.array(times))


def _next_extremes(sinusoid: str, values: Values, since: Array) -> list[Array]:
    """The times of its first peak and first trough from `since` on. They come where its angle is pi / 2 + k pi."""
    half_period = values[f"{sinusoid}.period"] / 2
    a_peak = (0.5 - values[f"{sinusoid}.phase"].ravel()[0] / np.pi) * half_period
    first = a_peak + jnp.ceil((since - a_peak) / half_period) * half_period
    return [first, first + half_period]


def require_within(spec: Spec, batch: Batch, first: float, last: float, besides: Spec) -> None:
    """Each change that `besides` lacks must begin during the run, in some member."""
    for override in spec.overrides:
        at = None if override in besides.overrides else batch.values.get(f"{override.window}.at")
        if at is not None and not batch.traced and not np.any((first <= at) & (at <= last)):
            raise InputError(
                f"The change in {override.target.parameter!r} at {np.ravel(at)[0]:g} is outside the run, which goes "
                f"from {first:g} to {last:g} in the model's time ({spec.time_unit}). Move the change, or the run's end."
            )


def warn_if_between_steps(spec: Spec, batch: Batch, t0: float, besides: Spec) -> None:
    """Of each change that `besides` lacks, if no step of a map starts while it holds."""
    step = spec.dynamics.discrete
    if step is None or batch.traced:
        return
    for override in spec.overrides:
        at, until, on = (batch.values.get(f"{override.window}.{number}") for number in ("at", "until", "on"))
        if override in besides.overrides or at is None or until is None:
            continue
        first, end = (np.ceil((time - t0) / step - JUST_AFTER) for time in (at, until))
        if np.any((first == end) & (on is None or on > 0)):
            warn(
                f"A change in {override.target.parameter!r} begins and ends between two steps of {step:g}, so it does "
                "not move the compartments. Make it last a step or more."
            )
