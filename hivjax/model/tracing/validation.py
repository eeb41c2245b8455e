"""The checks of a model's declarations, so that a mistake shows when the model is made."""

import math

import jax
import numpy as np

from hivjax.errors import ModelError, require_known
from hivjax.model.economics.economics import Economics
from hivjax.model.economics.validation import validate_economics
from hivjax.model.kernels import Delay
from hivjax.model.parts import Pulse
from hivjax.model.spec import Spec
from hivjax.model.tracing.versions import up_to_date
from hivjax.numerics.arrays import Array, Values


def validate(spec: Spec) -> None:
    if not spec.initial:
        raise ModelError("A model needs at least one compartment in `initial`.")
    if spec.step is not None and not 0 < spec.step < math.inf:
        raise ModelError(f"step must be a positive number, not {spec.step!r}.")
    if spec.dynamics.discrete and spec.ages:
        raise ModelError(
            f"A `discrete` model cannot have the age-structured compartment {next(iter(spec.ages))!r}. "
            "Give it a stratum of ages instead."
        )
    if not isinstance(spec.time_unit, str):
        raise ModelError(f"time_unit must be text such as 'days', not {spec.time_unit!r}.")
    for name in spec.infected:
        require_known("compartment (in `infected`)", name, spec.initial)
    for name in (*spec.free, *spec.priors):
        spec.declaration(name)
    for label, kind, entries in (("delays", Delay, spec.delays), ("pulses", Pulse, spec.pulses)):
        if not all(isinstance(entry, kind) for entry in entries.values()):
            raise ModelError(f"Each entry of `{label}` must come from hj.lag or hj.spread, or be a hj.Pulse.")
    for name in [*spec.history, *(d.of for d in spec.delays.values() if isinstance(d.of, str))]:
        require_known("compartment without age structure (in `history` or a delay)", name, spec.shapes)
    if spec.dynamics.discrete and spec.varying:
        raise ModelError(
            "A `discrete` model has a past only at its steps, so a delay that varies has no one meaning in it. "
            "Give the delay a fixed length, or remove `discrete`."
        )
    if spec.is_fractional:
        _validate_fractional(spec)
    names = [*spec.initial, *spec.routes, *spec.outputs, *(f"{name}_inflow" for name in spec.ages)]
    names += [f"cumulative_{name}" for name in (*spec.routes, *spec.outputs)]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ModelError(f"{twice!r} names two things. Compartments, flows and outputs need different names.")

    for name, value in spec.initial.items():
        if not spec.signed and isinstance(value, float | np.ndarray) and np.min(value) < 0:
            raise ModelError(f"{name!r} starts negative. If it is not a population, declare the model signed.")

    if not isinstance(spec.economics, Economics | None):
        raise ModelError(f"`economics` must be a hj.Economics, not {repr(spec.economics)[:40]}.")

    up_to_date(spec)  # this traces the rest, and notes what the functions read
    _require_gains(spec)
    if spec.programmes or spec.economics:
        validate_economics(spec)


def _validate_fractional(spec: Spec) -> None:
    order = spec.dynamics.fractional_order
    if order in spec.coefficients:
        raise ModelError(f"The `fractional_order` {order!r} cannot change with time. Give it one number.")
    if isinstance(order, str):
        require_known("parameter (in `fractional_order`)", order, spec.parameters)
        if np.ndim(spec.defaults[order]):
            raise ModelError(f"The `fractional_order` {order!r} is an array, but all compartments have one order.")
    if spec.pulses:
        raise ModelError(
            f"A model with a `fractional_order` cannot have the pulse {next(iter(spec.pulses))!r}, because papers "
            "differ on whether the memory goes on after a pulse or starts again. Write it as a high rate for a short "
            "time."
        )
    if spec.ages:
        raise ModelError(
            f"A model with a `fractional_order` cannot have the age-structured compartment {next(iter(spec.ages))!r}, "
            "since ageing is of the first order. Give it a stratum of ages instead."
        )


def _require_gains(spec: Spec) -> None:
    """An amount in `changes` whose sign is not written is taken for a gain, and so may be taken for an infection."""
    marked = [name for name, route in spec.routes.items() if route.new_infection and route.events in spec.routes]
    if not marked or spec.holds_tracers:
        return

    def sizes(t: Array, state: Values, values: Values, past: Values) -> dict[str, Array]:
        flows = spec.rates(t, state, spec.values_at(t, values), past)
        return {name: events.size for name in marked if (events := flows[name].events)}

    with jax.ensure_compile_time_eval():
        for name, size in jax.jit(sizes)(*spec.probe()).items():
            if np.any(size < 0):
                route = spec.routes[name]
                raise ModelError(
                    f"Flow {route.events!r} is a new infection, and takes from {route.target!r} by an amount that is "
                    "not written as a loss. Write it as a negative number, or name the flow's own infected target."
                )
