"""The public model: a structure and the values of its parameters."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from hivjax.errors import InputError, ModelError, require_known
from hivjax.model.batch import Batch, checked_batch
from hivjax.model.coefficients import Coefficient, OfTime
from hivjax.model.kernels import Delay
from hivjax.model.parts import AgeStructured, Flow, Pulse
from hivjax.model.spec import Spec
from hivjax.model.values import Array, Parameter, Value, Values, as_numbers, concrete, constants, evaluate

_SMALLEST_POSITIVE = 1e-30
_VARIANTS: OrderedDict[Hashable, Spec] = OrderedDict()  # lets equal variants share compiled code
_VARIANTS_KEPT = 64


@jax.tree_util.register_pytree_node_class
class Model:
    """A model, written once: a JAX function `flows(t, y, p, past)` that returns named flows, and its declarations.

    Args:
        flows: returns a dict of `Flow`. `y`, `p` and `past` give compartments, parameters and delays by attribute.
        initial: the compartments in order. Each is a number, an array (groups), a parameter's name, a function of
            `p`, or `AgeStructured`.
        parameters: numbers, arrays, coefficients such as `Sinusoid`, or `Parameter` to add a range and a meaning.
        infected: the infected compartments, needed for thresholds.
        delays: named results of `lag` and `spread`.
        history: values before the start, as numbers or functions of `(t, p)`. The default is the initial state.
        pulses: named `Pulse` objects.
        outputs: named functions of `(t, y, p)` or `(t, y, p, flow)`; `flow` gives flows' rates and delays.
        switches: times at which `flows` itself jumps, so that steps end there.
        start: the time of the initial state.
        period: the period of any seasonal terms. Sinusoids and periodic pulses supply their own.
        step: the step used under JAX transformations. By default it is tuned at the default values.
        signed: whether compartments may go negative.
        free: the parameters that `fit` estimates by default.

    >>> def flows(t, y, p):
    ...     return {
    ...         "infection": hj.Flow("S", "I", p.beta * y.S * y.I / (y.S + y.I + y.R), new_infection=True),
    ...         "recovery": hj.Flow("I", "R", p.gamma * y.I),
    ...     }
    >>> sir = hj.Model(flows, initial={"S": 990, "I": 10, "R": 0}, parameters={"beta": 0.5, "gamma": 0.25},
    ...                infected=["I"])
    >>> print(f"{hj.r0(sir):.4f}")
    2.0000
    """

    _spec: Spec
    _values: dict[str, Array]

    def __init__(
        self,
        flows: Callable[..., Mapping[str, Flow]],
        *,
        initial: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        infected: Sequence[str] = (),
        delays: Mapping[str, Delay] | None = None,
        history: Mapping[str, Any] | None = None,
        pulses: Mapping[str, Pulse] | None = None,
        outputs: Mapping[str, Callable[..., Array]] | None = None,
        switches: Sequence[Value] = (),
        start: float = 0.0,
        period: Value | None = None,
        step: float | None = None,
        signed: bool = False,
        free: Sequence[str] = (),
        name: str = "model",
        doc: str = "",
        time_unit: str = "years",
    ) -> None:
        flat, coefficients, values = _flatten(parameters or {})
        self._spec = Spec(
            name=name,
            doc=doc,
            flows=flows,
            initial={key: _as_initial(key, value) for key, value in initial.items()},
            parameters=flat,
            coefficients=coefficients,
            infected=(infected,) if isinstance(infected, str) else tuple(infected),
            delays=dict(delays or {}),
            history=dict(history or {}),
            pulses=dict(pulses or {}),
            outputs=dict(outputs or {}),
            switches=tuple(switches),
            start=float(as_numbers("start", start)),
            period=period,
            step=step,
            signed=signed,
            time_unit=time_unit,
            free=tuple(free),
        )
        _validate(self._spec)
        self._values = dict(checked_batch(self._spec, values).values)

    @property
    def name(self) -> str:
        return self._spec.name

    @property
    def start(self) -> float:
        return self._spec.start

    @property
    def compartments(self) -> tuple[str, ...]:
        return tuple(self._spec.initial)

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Every number that can be set, with its current value, range and meaning."""
        names = dict.fromkeys([*self._spec.parameters, *self._values])
        return {n: dataclasses.replace(self._spec.declaration(n), value=self._values[n][()]) for n in names}

    @property
    def outputs(self) -> tuple[str, ...]:
        """Every name that a solution can be asked for."""
        return tuple(self._spec.output_shapes)

    def replace(
        self,
        params: Mapping[str, Any] | None = None,
        *,
        initial: Mapping[str, Any] | None = None,
        history: Mapping[str, Any] | None = None,
        outputs: Mapping[str, Callable[..., Array]] | None = None,
    ) -> "Model":
        """A copy with other values. A parameter may become a coefficient, or by `Parameter` get another range.

        >>> float(hj.load_model("sica").replace({"beta": 0.001}).parameters["beta"].value)
        0.001
        """
        spec, batch = resolve(self, params, initial=initial, history=history, outputs=outputs)
        return assemble(spec, batch.values)

    def tree_flatten(self) -> tuple[tuple[dict[str, Array]], Spec]:
        return (self._values,), self._spec

    @classmethod
    def tree_unflatten(cls, spec: Spec, children: tuple[dict[str, Array]]) -> "Model":
        return assemble(spec, children[0])

    def __repr__(self) -> str:
        return f"Model({self.name!r}: {', '.join(self.compartments)}; {len(self._values)} parameters)"


def assemble(spec: Spec, values: Values) -> Model:
    model = object.__new__(Model)
    model._spec, model._values = spec, dict(values)
    return model


def resolve(
    model: Model,
    params: Mapping[str, Any] | None = None,
    *,
    initial: Mapping[str, Any] | None = None,
    history: Mapping[str, Any] | None = None,
    outputs: Mapping[str, Callable[..., Array]] | None = None,
) -> tuple[Spec, Batch]:
    """The structure and the checked values that a call's arguments describe."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, not {repr(model)[:60]}. Get one from hj.load_model or hj.Model.")
    spec, values = model._spec, dict(model._values)
    given = {"params": params, "initial": initial, "history": history}
    for label, mapping in given.items():
        if mapping is not None and not hasattr(mapping, "items"):
            raise InputError(f"`{label}` must be a dict from names to values, not {type(mapping).__name__}.")
    numbers = {} if params is None else {str(name): value for name, value in params.items()}
    redeclared = {
        n: numbers.pop(n) for n, v in list(numbers.items()) if isinstance(v, Coefficient | Parameter) or callable(v)
    }
    changes: dict[str, dict[str, Any]] = {"initial": {}, "history": {}, "outputs": dict(outputs or {})}
    for kind in ("initial", "history"):
        for name, value in (given[kind] or {}).items():
            require_known("compartment", name, spec.initial)
            if name in spec.ages and not isinstance(value, AgeStructured) and kind == "initial":
                value = dataclasses.replace(spec.ages[name], density=value)
            if callable(value) or isinstance(value, AgeStructured | str):
                changes[kind][name] = value
                values.pop(f"{name}.{kind}", None)
            else:
                shape = spec.shapes.get(name, ())
                numbers[f"{name}.{kind}"] = value + np.zeros(shape) if shape and np.ndim(value) == 0 else value
    if redeclared or any(changes.values()):
        spec, values = _variant(spec, values, redeclared, changes)
    return spec, checked_batch(spec, values | numbers)


def with_values(model: Model, params: Mapping[str, Any] | None) -> Model:
    """`model.replace(params)`, with a clear error if `model` is not a model."""
    spec, batch = resolve(model, params)
    return assemble(spec, batch.values)


def current_value(spec: Spec, batch: Batch, name: str) -> Batch:
    """`batch` with an entry for `name`, which for `S.initial` is the declared initial value."""
    if name in batch.values:
        return batch
    spec.declaration(name)
    compartment, _, kind = name.rpartition(".")
    given = spec.initial[compartment] if kind == "initial" else spec.history.get(compartment)
    if given is None or (kind == "history" and callable(given)):
        raise InputError(f"{name!r} has no value yet. Set it to a number first.")
    value = batch.evaluate(given)
    varies = len(value) > 1 and not (value == value[0]).all()
    return Batch({**batch.values, name: value if varies else value[0]}, batch.varying + ((name,) if varies else ()))


def _variant(
    spec: Spec, values: dict[str, Array], redeclared: Mapping[str, Any], changes: Mapping[str, Mapping[str, Any]]
) -> tuple[Spec, dict[str, Array]]:
    known = {**spec.parameters, **spec.coefficients}
    declared = {}
    for name, value in redeclared.items():
        require_known("parameter", name, known)
        declared[name] = value if isinstance(value, Parameter) else dataclasses.replace(known[name], value=value)
    flat, coefficients, new_values = _flatten(declared)

    def kept(entries: Mapping[str, Any]) -> dict[str, Any]:
        replaced = {f"{n}.{k}" for n in declared if n in spec.coefficients for k in known[n].value.numbers()}
        return {name: v for name, v in entries.items() if name not in declared and name not in replaced}

    key = (
        spec,
        tuple((name, np.shape(p.value), p.min, p.max, p.doc) for name, p in flat.items()),
        tuple((name, p.value.form(), p.min, p.max) for name, p in coefficients.items()),
        tuple(tuple(change.items()) for change in changes.values()),
    )
    if key not in _VARIANTS:
        variant = dataclasses.replace(
            spec,
            parameters=kept(spec.parameters) | flat,
            coefficients=kept(spec.coefficients) | coefficients,
            initial={**spec.initial, **changes["initial"]},
            history={**spec.history, **changes["history"]},
            outputs={**spec.outputs, **changes["outputs"]},
            free=tuple(name for name in spec.free if name in flat or name in kept(spec.parameters)),
            origin=None,
        )
        _validate(variant)
        _VARIANTS[key] = variant
        if len(_VARIANTS) > _VARIANTS_KEPT:
            _VARIANTS.popitem(last=False)
    return _VARIANTS[key], kept(values) | new_values


def _flatten(parameters: Mapping[str, Any]) -> tuple[dict[str, Parameter], dict[str, Parameter], dict[str, Array]]:
    """Split declarations into plain numbers (a coefficient gives several), coefficients, and the numbers' values."""
    flat, coefficients = {}, {}
    for name, given in parameters.items():
        declared = given if isinstance(given, Parameter) else Parameter(given)
        if not declared.min <= declared.max:
            raise ModelError(f"Parameter {name!r} has min {declared.min} above max {declared.max}.")
        form = OfTime(declared.value) if callable(declared.value) else declared.value
        if not isinstance(form, Coefficient):
            flat[name] = declared
            continue
        coefficients[name] = dataclasses.replace(declared, value=form)
        for number, value in form.numbers().items():
            lowest = _SMALLEST_POSITIVE if number in form.positive else -math.inf
            bounds = (declared.min, declared.max) if number in form.levels else (lowest, math.inf)
            own = Parameter(value, *bounds, doc=f"{number} of {declared.doc or name}")
            flat[f"{name}.{number}"] = value if isinstance(value, Parameter) else own
    values = {name: as_numbers(f"Parameter {name!r}", declared.value) for name, declared in flat.items()}
    for name, value in values.items():
        known = concrete(value)
        stand_in = np.full(value.shape, np.clip(1.0, flat[name].min, flat[name].max))
        flat[name] = dataclasses.replace(flat[name], value=stand_in if known is None else known)
    return flat, coefficients, values


def _as_initial(name: str, value: Any) -> Any:
    if callable(value) or isinstance(value, str | AgeStructured):
        return value
    return as_numbers(f"The initial value of {name!r}", value)


def _validate(spec: Spec) -> None:
    """Trace every function once, so that a mistake shows when the model is made."""
    if not spec.initial:
        raise ModelError("A model needs at least one compartment in `initial`.")
    if spec.step is not None and not 0 < spec.step < math.inf:
        raise ModelError(f"step must be a positive number, not {spec.step!r}.")
    for name in spec.infected:
        require_known("compartment (in `infected`)", name, spec.initial)
    for name in spec.free:
        spec.declaration(name)
    for label, kind, entries in (("delays", Delay, spec.delays), ("pulses", Pulse, spec.pulses)):
        if not all(isinstance(entry, kind) for entry in entries.values()):
            raise ModelError(f"Each entry of `{label}` must come from hj.lag or hj.spread, or be a hj.Pulse.")
    for name in [*spec.history, *(d.of for d in spec.delays.values() if isinstance(d.of, str))]:
        require_known("compartment without age structure (in `history` or a delay)", name, spec.shapes)
    names = [*spec.initial, *spec.routes, *spec.outputs, *(f"{name}_inflow" for name in spec.ages)]
    names += [f"cumulative_{name}" for name in (*spec.routes, *spec.outputs)]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ModelError(f"{twice!r} names two things. Compartments, flows and outputs need different names.")

    for name, value in spec.initial.items():
        if not spec.signed and isinstance(value, float | np.ndarray) and np.min(value) < 0:
            raise ModelError(f"{name!r} starts negative. If it is not a population, declare the model signed.")

    def trace(t: Array, state: Values, values: Values, past: Values) -> None:
        p = constants(values)
        times = [*spec.switches, *(at for pulse in spec.pulses.values() for at in pulse.at), spec.period]
        times += [pulse.every for pulse in spec.pulses.values()] + [e for k in spec.kernels for e in k.edges]
        if any(value is not None and np.ndim(evaluate(value, p)) for value in times):
            raise ModelError("A delay, a period or a time of a pulse or switch must be one number, not an array.")
        spec.in_range(values)
        spec.observe_at(t, state, values, past)
        for pulse in spec.pulses.values():
            spec.jump(pulse, t, state, spec.values_at(t, values))
        for name in spec.history:
            spec.history_at(name, t, values)

    jax.eval_shape(trace, *spec.probe())
