"""The burden, the cost and the terminal cost, as outputs of the model. Their weights are parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.decide.control.posing import arguments
from hivjax.decide.control.posing.arguments import Costs, Rate, Terms
from hivjax.decide.control.posing.schedules import Target
from hivjax.decide.counting import summed
from hivjax.errors import InputError
from hivjax.model.spec import Spec
from hivjax.model.values import Names, Parameter, call_with
from hivjax.numerics.arrays import Array
from hivjax.solve.records import TOTAL

# No model can use a name with a slash.
BURDEN = "control/burden"
COST = "control/cost"
TERMINAL = "control/terminal"
PAST = "control/past/"  # before the name of a delay
INTEGRALS = (TOTAL + BURDEN, TOTAL + COST)
_WEIGHTS = "control/weights"


@dataclass(frozen=True)
class _Form:
    """What is compiled in. Problems that differ only in their weights share it."""

    targets: tuple[Target, ...]
    costs: tuple[Rate | None, ...] | Rate  # None stands for w u^2 / 2
    burden: tuple[str, ...] | Rate
    terminal: Rate | None


@dataclass(frozen=True)
class Objective:
    form: _Form
    weights: Float[np.ndarray, " weights"]  # of each control's cost, and then of the burden's terms
    terminal: Mapping[str, float]  # weights by output

    @classmethod
    def of(
        cls, spec: Spec, targets: tuple[Target, ...], cost: Costs, burden: Terms | None, terminal: Terms | None
    ) -> "Objective":
        costs = arguments.costs(targets, cost)
        each = [costs] * len(targets) if callable(costs) else costs
        terms = {} if callable(burden) else arguments.burden(spec, burden, terminal is not None)
        at_end = {TERMINAL: 1.0} if callable(terminal) else {}
        if terminal is not None and not callable(terminal):
            at_end = arguments.weights(spec, "terminal", terminal)
        if not terms and not at_end and not callable(burden):
            raise InputError("`burden` is empty and there is no `terminal` cost, so the controls have nothing to do.")
        form = _Form(
            targets=targets,
            costs=costs if callable(costs) else tuple(own if callable(own) else None for own in costs),
            burden=burden if callable(burden) else tuple(terms),
            terminal=terminal if callable(terminal) else None,
        )
        cost_weights = [0.0 if callable(own) else own for own in each]
        return cls(form=form, weights=np.array([*cost_weights, *terms.values()]), terminal=at_end)

    @property
    def cost_weights(self) -> Float[np.ndarray, " controls"]:
        """Zero for a control whose cost is a function."""
        return self.weights[: len(self.form.targets)]

    @property
    def values(self) -> dict[str, Array]:
        return {_WEIGHTS: self.weights}

    def added_to(self, spec: Spec) -> Spec:
        """`spec`, whose controls must be scheduled, with the objective's outputs and one for each delay."""
        return _with_outputs(spec, self.form, len(self.weights))


@lru_cache(maxsize=32)
def _with_outputs(spec: Spec, form: _Form, weights: int) -> Spec:
    """Cached, so that the same problem gets the same compiled code."""
    outputs = {BURDEN: _burden(spec, form), COST: _cost(form)}
    if form.terminal is not None:
        outputs[TERMINAL] = _one_number("terminal", form.terminal)
    outputs |= {PAST + name: _delayed(name) for name in spec.delays}
    parameters = {**spec.parameters, _WEIGHTS: Parameter(np.ones(weights))}
    return replace(spec, outputs={**spec.outputs, **outputs}, parameters=parameters)


def _delayed(name: str) -> Rate:
    return lambda t, y, p, flow: flow[name]


def _one_number(label: str, function: Rate) -> Rate:
    def checked(t: Array, y: Names, p: Names, flow: Names) -> Array:
        try:
            value = jnp.asarray(call_with(function, t, y, p, flow), float)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                f"The function for `{label}` needs a plain number where it gets one that JAX traces. Use jax.numpy in "
                "place of NumPy or math, and jnp.where in place of `if`."
            ) from error
        if value.size != 1:
            raise InputError(f"The function for `{label}` must give one number, not the shape {value.shape}. Sum it.")
        return value.reshape(())

    return checked


def _burden(spec: Spec, form: _Form) -> Rate:
    if callable(form.burden):
        return _one_number("burden", form.burden)
    terms = [summed(spec, name) for name in form.burden]
    first = len(form.targets)

    def burden(t: Array, y: Names, p: Names, flow: Names) -> Array:
        weights = p[_WEIGHTS]
        return sum((weights[first + i] * term(t, y, p, flow) for i, term in enumerate(terms)), jnp.zeros(()))

    return burden


def _cost(form: _Form) -> Rate:
    if callable(form.costs):
        return _one_number("cost", form.costs)
    functions = [None if own is None else _one_number("cost", own) for own in form.costs]
    targets = form.targets

    def cost(t: Array, y: Names, p: Names, flow: Names) -> Array:
        total = jnp.zeros(())
        for index, (target, own) in enumerate(zip(targets, functions)):
            total += p[_WEIGHTS][index] / 2 * jnp.mean(target.levels(p) ** 2) if own is None else own(t, y, p, flow)
        return total

    return cost
