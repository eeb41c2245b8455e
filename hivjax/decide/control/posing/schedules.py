"""Putting the controls' schedules in the place of a model's parameters, or of some of their entries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hivjax.model.coefficients.forms import Coefficient, Number, OfTime
from hivjax.model.model import Model, Params
from hivjax.model.spec import Spec
from hivjax.model.values import Names, Value, constants
from hivjax.numerics.arrays import Array, Values
from hivjax.solve.equations.right_side import findings


class Target(NamedTuple):
    """What one control sets."""

    name: str  # as the caller wrote it
    parameter: str
    shape: tuple[int, ...]  # of the whole parameter
    entries: tuple[int, ...]  # in the flattened parameter

    @property
    def mask(self) -> Bool[np.ndarray, "*shape"]:
        mask = np.zeros(self.shape, bool)
        mask.flat[list(self.entries)] = True
        return mask

    def levels(self, p: Names) -> Float[Array, " entries"]:
        """They are all the same, unless the control is left at the model's own values."""
        return jnp.ravel(p[self.parameter])[np.array(self.entries)] if self.shape else jnp.ravel(p[self.parameter])


@dataclass(frozen=True, eq=False)
class Scheduled(Coefficient):
    """A parameter whose targets follow straight lines from the first of `times` on.

    It has the model's own value in its other entries, before that time, and for a control whose `scheduled` is 0.
    """

    times: tuple[float, ...]
    targets: tuple[Target, ...]
    schedule: Float[np.ndarray, "targets knots"]
    own: Coefficient | Array
    levels = ("schedule",)

    def numbers(self) -> Mapping[str, Number]:
        ours: dict[str, Number] = {"schedule": self.schedule, "scheduled": np.ones(len(self.targets))}
        if isinstance(self.own, Coefficient):
            return ours | {f"own.{name}": number for name, number in self.own.numbers().items()}
        return ours | {"own": self.own}

    def form(self) -> object:
        return type(self), self.times, self.targets, self.own.form() if isinstance(self.own, Coefficient) else None

    def breaks(self, name: str) -> tuple[Value, ...]:
        return self.times + (self.own.breaks(f"{name}.own") if isinstance(self.own, Coefficient) else ())

    def evaluate(self, t: Array, own: Values, p: Names) -> Array:
        levels = _on_lines(np.array(self.times), own["schedule"], t)
        if isinstance(self.own, Coefficient):
            value = self.own.evaluate(t, {name: own[f"own.{name}"] for name in self.own.numbers()}, p)
        else:
            value = own["own"]
        has_started = t >= self.times[0]
        for index, target in enumerate(self.targets):
            value = jnp.where(target.mask & has_started & (own["scheduled"][index] > 0), levels[index], value)
        return value


def _on_lines(
    times: Float[np.ndarray, " knots"], schedule: Float[Array, "targets knots"], t: Array
) -> Float[Array, " targets"]:
    """As `Table` does, for evenly spaced times. A weighted sum has no look-up, which reverse mode makes a scatter."""
    position = jnp.clip((t - times[0]) / (times[1] - times[0]), 0, len(times) - 1)
    return jnp.sum(schedule * jnp.maximum(1 - jnp.abs(position - np.arange(len(times))), 0), axis=1)


class _ScheduledFormula(Scheduled, OfTime):
    """The solver looks for switches only in an `OfTime`, so one that has any must stay of that kind."""

    def function(self, t: Array, **numbers: Array) -> Array:
        return self.evaluate(t, numbers, constants({}))


def by_parameter(targets: tuple[Target, ...]) -> dict[str, list[int]]:
    """For each parameter, the controls that set it or a part of it."""
    parameters = dict.fromkeys(target.parameter for target in targets)
    return {name: [i for i, target in enumerate(targets) if target.parameter == name] for name in parameters}


def scheduled(
    model: Model, targets: tuple[Target, ...], times: tuple[float, ...], values: Float[np.ndarray, "controls knots"]
) -> Params:
    """The `params` that put the schedules in place, and keep each member's own values beside them."""
    spec = model._spec
    params: dict[str, Coefficient | Array] = {}
    for name, controls in by_parameter(targets).items():
        own: Coefficient | Array
        if name in spec.coefficients:
            own = spec.coefficients[name].value
            params |= {f"{name}.own.{number}": model._values[f"{name}.{number}"] for number in own.numbers()}
        else:
            own = spec.parameters[name].value
            params[f"{name}.own"] = model._values[name]
        kind = _ScheduledFormula if isinstance(own, OfTime) and _has_switches(spec) else Scheduled
        params[name] = kind(times, tuple(targets[i] for i in controls), values[controls], own)
    return params


def _has_switches(spec: Spec) -> bool:
    found = findings(spec, ())
    return bool(found.switches or found.hidden)
