"""The times that a model declares: of its switches, its pulses and its delays, and the parameters that move them."""

from functools import lru_cache

import jax.numpy as jnp

from hivjax.model.spec import Spec
from hivjax.model.values import Value, constants, evaluate
from hivjax.numerics.arrays import Values, inputs_used


def is_zero(value: Value) -> bool:
    return isinstance(value, int | float) and value == 0


@lru_cache(maxsize=256)
def lag_values(spec: Spec) -> tuple[Value, ...]:
    return tuple(dict.fromkeys(edge for kernel in spec.kernels for edge in kernel.edges if not is_zero(edge)))


@lru_cache(maxsize=256)
def times_by_clock(spec: Spec) -> dict[str, tuple[Value, ...]]:
    """Times of jumps and corners, by the clock that reads them: a coefficient's name, or "" for the flows' own."""
    by_clock = {name: declared.value.breaks(name) for name, declared in spec.coefficients.items()}
    return {clock: times for clock, times in {"": spec.switches, **by_clock}.items() if times}


def switch_times(spec: Spec) -> dict[str, tuple[Value, ...]]:
    """The same with each list of times once, so that tables over the same years share their steps."""
    clocks = {times: clock for clock, times in times_by_clock(spec).items()}
    return {clock: times for times, clock in clocks.items()}


@lru_cache(maxsize=1024)
def depends_on(spec: Spec, value: Value) -> frozenset[str]:
    if not callable(value):
        return frozenset([value] if isinstance(value, str) else [])
    used = inputs_used(lambda values: evaluate(value, constants(values)), spec.defaults)[0]
    return frozenset(name for name, is_used in used.items() if is_used)


def timing_parameters(spec: Spec) -> frozenset[str]:
    """The parameters that move a breakpoint: those of delays, pulses and declared switches."""
    values = [value for kernel in spec.kernels for value in (*kernel.edges, *kernel.corners)]
    values += [at for times in switch_times(spec).values() for at in times]
    values += [at for pulse in spec.pulses.values() for at in (pulse.at if pulse.every is None else [pulse.every])]
    return frozenset().union(*(depends_on(spec, value) for value in values))


@lru_cache(maxsize=256)
def kernel_parameters(spec: Spec) -> frozenset[str]:
    """The parameters that a delay's kernel or the fractional order reads, once for the whole run."""

    def kernels(values: Values) -> list[object]:
        p = constants(values)
        fixed = [kernel for kernel in spec.kernels if kernel.edges]
        edges = [jnp.stack([evaluate(edge, p) for edge in kernel.edges]) for kernel in fixed]
        rules = [kernel.rule(p, own, 1, jnp.zeros(1)) for kernel, own in zip(fixed, edges)]
        return [rules, spec.length_limits(values), spec.order(values)]

    return frozenset(name for name, is_read in inputs_used(kernels, spec.defaults)[0].items() if is_read)
