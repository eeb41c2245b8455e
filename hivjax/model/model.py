"""The public model: a structure and the values of its parameters."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar, cast

import jax
import numpy as np

from hivjax.errors import InputError, ModelError, require_known
from hivjax.model.batch import Batch, checked_batch
from hivjax.model.coefficients.forms import Coefficient
from hivjax.model.coefficients.per_member import split_members
from hivjax.model.entries import is_entry, with_entries
from hivjax.model.kernels import Delay
from hivjax.model.parameters import Default, Params, flatten, joined_priors
from hivjax.model.parts import AgeStructured, Caption, Flow, Output, Pulse
from hivjax.model.spec import Initial, Spec
from hivjax.model.strata import Declared, Strata, split
from hivjax.model.time import Dynamics
from hivjax.model.tracing.delayed_flows import with_flows_delayed
from hivjax.model.tracing.validation import validate
from hivjax.model.tracing.versions import up_to_date
from hivjax.model.values import Parameter, Value
from hivjax.numerics.arrays import Array, Numbers, Values, as_numbers
from hivjax.numerics.distributions import Ranges

InitialValues: TypeAlias = Mapping[str, Value | Numbers | AgeStructured]
Histories: TypeAlias = Mapping[str, Value | Numbers]
Outputs: TypeAlias = Mapping[str, Callable[..., Array] | Output]

_VARIANTS: OrderedDict[object, Spec] = OrderedDict()  # lets equal variants share compiled code
_VARIANTS_KEPT = 64

Entry = TypeVar("Entry")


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
            `Output` adds a unit and a label.
        strata: each stratum's labels, or their number. Keys of `initial`, `parameters` and `outputs` then name
            their axes, as in `"I[risk, stage]"`.
        switches: times at which `flows` itself jumps, so that steps end there.
        start: the time of the initial state.
        period: the period of any seasonal terms. Sinusoids and periodic pulses supply their own.
        step: the step used under JAX transformations. By default it is tuned at the default values.
        discrete: makes the model a map with a step of this length, h: y(t + h) = y(t) + h f(t, y(t)), where f is
            the balance of the flows. Every tool then treats it as one.
        signed: whether compartments may go negative.
        free: the parameters that `fit` estimates by default.
        priors: the priors that `fit` gives to parameters when they are free, written as in `sample`. These may
            also be of single entries and of initial values, which a `Parameter`'s own `prior` cannot.
        name, doc: what tables and reports call the model, and what they say of it.
        time_unit: "hours", "days", "weeks", "months" or "years", to which dated data are converted. Any other text
            is only a label.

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
        initial: InitialValues,
        parameters: Params | None = None,
        infected: Sequence[str] = (),
        delays: Mapping[str, Delay] | None = None,
        history: Histories | None = None,
        pulses: Mapping[str, Pulse] | None = None,
        outputs: Outputs | None = None,
        strata: Declared | None = None,
        switches: Sequence[Value] = (),
        start: float = 0.0,
        period: Value | None = None,
        step: float | None = None,
        discrete: float | None = None,
        signed: bool = False,
        free: Sequence[str] = (),
        priors: Ranges | None = None,
        name: str = "model",
        doc: str = "",
        time_unit: str = "years",
    ) -> None:
        named = Strata.of(strata or {})
        initial, compartments = _without_axes(initial, named)
        parameters, arrays = _without_axes(parameters or {}, named)
        outputs, reported = _without_axes(outputs or {}, named)
        named.require_few_states(compartments)
        named = named.with_axes(arrays | compartments | reported)
        flat, coefficients, values, own_priors = flatten(parameters, named)
        functions, captions = _split_captions(outputs)
        numbers = [name for name, own in flat.items() if own.value.ndim and name.rpartition(".")[0] in coefficients]
        declared = Spec(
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
            outputs=functions,
            captions=captions,
            dynamics=Dynamics.declared(discrete, step),
            strata=named.with_axes({name: arrays[name.rpartition(".")[0]] for name in numbers}),
            switches=tuple(switches),
            start=float(as_numbers("start", start)),
            period=period,
            step=step,
            signed=signed,
            time_unit=time_unit,
            free=tuple(free),
            priors=joined_priors(own_priors, priors or {}),
        )
        self._spec = with_flows_delayed(declared)
        validate(self._spec)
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
    def parameters(self) -> dict[str, Parameter[Array]]:
        """Every number that can be set, with its current value, range, meaning and prior."""
        spec = self._spec
        return {
            name: dataclasses.replace(spec.declaration(name), value=self._values[name][()], prior=spec.priors.get(name))
            for name in dict.fromkeys([*spec.parameters, *self._values])
        }

    @property
    def outputs(self) -> tuple[str, ...]:
        """Every name that a solution can be asked for."""
        return tuple(self._spec.output_shapes)

    def replace(
        self,
        params: Params | None = None,
        *,
        initial: InitialValues | None = None,
        history: Histories | None = None,
        outputs: Outputs | None = None,
    ) -> "Model":
        """A copy with other values. A parameter may become a coefficient, or by `Parameter` get another range.

        Args:
            params: values by parameter. An array gives one value for each member of an ensemble.
            initial, history: values by compartment.
            outputs: outputs to add, or to take the place of those with the same names.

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

    def __reduce__(self) -> tuple[Callable[..., "Model"], tuple[Spec, Values]]:
        return assemble, (up_to_date(self._spec), self._values)

    def __repr__(self) -> str:
        return f"Model({self.name!r}: {', '.join(self.compartments)}; {len(self._values)} parameters)"


def _without_axes(entries: Mapping[str, Entry], strata: Strata) -> tuple[dict[str, Entry], dict[str, tuple[str, ...]]]:
    """The entries by their plain names, and the strata that their keys name."""
    plain = {}
    axes = {}
    for key, entry in entries.items():
        name, own = split(key) if strata.labels else (key, ())
        if name in plain:
            raise ModelError(f"{name!r} is declared twice.")
        strata.shape(own)
        plain[name] = entry
        axes[name] = own
    return plain, axes


def assemble(spec: Spec, values: Values) -> Model:
    model = object.__new__(Model)
    model._spec = spec
    model._values = dict(values)
    return model


def resolve(
    model: Model,
    params: Params | None = None,
    *,
    initial: InitialValues | None = None,
    history: Histories | None = None,
    outputs: Outputs | None = None,
    check_cycles: bool = True,
) -> tuple[Spec, Batch]:
    """The structure and the checked values that a call's arguments describe."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, not {repr(model)[:60]}. Get one from hj.load_model or hj.Model.")
    spec = up_to_date(model._spec)
    values = dict(model._values)
    given = {"params": params, "initial": initial, "history": history}
    for label, mapping in given.items():
        if mapping is not None and not hasattr(mapping, "items"):
            raise InputError(f"`{label}` must be a dict from names to values, not {type(mapping).__name__}.")
    numbers: dict[str, object] = {}
    redeclared: dict[str, Default | Parameter[Default]] = {}
    for name, setting in () if params is None else params.items():
        if isinstance(setting, Coefficient | Parameter) or callable(setting):
            declared, varying = split_members(spec, str(name), setting)
            redeclared[str(name)] = cast("Default | Parameter[Default]", declared)
            numbers = varying | numbers
        else:
            numbers[str(name)] = setting
    functions: dict[str, dict[str, Value | AgeStructured]] = {"initial": {}, "history": {}}
    for kind, settings in (("initial", initial), ("history", history)):
        for name, value in (settings or {}).items():
            if name not in spec.initial and split(name)[1]:
                numbers[f"{name}.{kind}"] = value
                continue
            require_known("compartment", name, spec.initial)
            if name in spec.ages and not isinstance(value, AgeStructured) and kind == "initial":
                value = AgeStructured(cast(float, value), spec.ages[name].max_age)
            if callable(value) or isinstance(value, AgeStructured | str):
                functions[kind][name] = value
                values.pop(f"{name}.{kind}", None)
            else:
                number = as_numbers(f"Parameter '{name}.{kind}'", value)
                shape = spec.shapes.get(name, ())
                numbers[f"{name}.{kind}"] = number if number.ndim else number + np.zeros(shape)
    if redeclared or outputs or any(functions.values()):
        new_history = cast(Histories, functions["history"])
        spec, values = _variant(spec, values, redeclared, functions["initial"], new_history, outputs or {})
    entries = {name: numbers.pop(name) for name in list(numbers) if is_entry(spec, name)}
    for name in numbers.keys() & spec.parameters.keys() & spec.strata.axes_of.keys():
        value = as_numbers(f"Parameter {name!r}", numbers[name])
        numbers[name] = value if value.ndim else spec.strata.filled(name, value)
    batch = checked_batch(spec, {**values, **numbers}, check_cycles)
    return spec, with_entries(spec, batch, entries) if entries else batch


def with_values(model: Model, params: Params | None) -> Model:
    """`model.replace(params)`, with a clear error if `model` is not a model."""
    spec, batch = resolve(model, params)
    return assemble(spec, batch.values)


def current_value(spec: Spec, batch: Batch, name: str) -> Batch:
    """`batch` with an entry for `name`, which for `S.initial` is the declared initial value."""
    if name in batch.values:
        return batch
    if is_entry(spec, name):
        raise InputError(f"{name!r} is one entry of an array. Here only a whole parameter can be used.")
    spec.declaration(name)
    compartment, _, kind = name.rpartition(".")
    given = spec.initial[compartment] if kind == "initial" else spec.history.get(compartment)
    if given is None or isinstance(given, AgeStructured) or (kind == "history" and callable(given)):
        raise InputError(f"{name!r} has no value yet. Set it to a number first.")
    value = batch.evaluate(given)
    if value.ndim == 1 and spec.shapes[compartment]:
        value = np.multiply.outer(value, np.ones(spec.shapes[compartment]))
    varies = len(value) > 1 and not (value == value[0]).all()
    return Batch({**batch.values, name: value if varies else value[0]}, batch.varying + ((name,) if varies else ()))


def _variant(
    spec: Spec,
    values: dict[str, Array],
    redeclared: Params,
    initial: Mapping[str, Initial],
    history: Histories,
    outputs: Outputs,
) -> tuple[Spec, dict[str, Array]]:
    known: dict[str, Parameter[Default]] = {**spec.parameters, **spec.coefficients}
    declared: dict[str, Parameter[Default]] = {}
    replaced = set(redeclared)
    for name, value in redeclared.items():
        require_known("parameter", name, known)
        declared[name] = value if isinstance(value, Parameter) else dataclasses.replace(known[name], value=value)
        if name in spec.coefficients:
            replaced |= {f"{name}.{number}" for number in spec.coefficients[name].value.numbers()}
    flat, coefficients, new_values, new_priors = flatten(declared, spec.strata)
    functions, captions = _split_captions(outputs)

    def kept(entries: Mapping[str, Entry]) -> dict[str, Entry]:
        return {name: entry for name, entry in entries.items() if name not in replaced}

    all_parameters = kept(spec.parameters) | flat
    all_coefficients = kept(spec.coefficients) | coefficients
    gone = replaced - all_parameters.keys()
    key = (
        spec,
        tuple((name, np.shape(p.value), p.min, p.max, p.doc) for name, p in flat.items()),
        tuple((name, p.value.form(), p.min, p.max) for name, p in coefficients.items()),
        tuple(tuple(change.items()) for change in (initial, history, outputs)),
        tuple(new_priors.items()),
    )
    if key not in _VARIANTS:
        variant = dataclasses.replace(
            spec,
            parameters=all_parameters,
            coefficients=all_coefficients,
            initial={**spec.initial, **initial},
            history={**spec.history, **history},
            outputs={**spec.outputs, **functions},
            captions={name: caption for name, caption in spec.captions.items() if name not in outputs} | captions,
            free=tuple(name for name in spec.free if split(name)[0] not in gone),
            priors={name: prior for name, prior in spec.priors.items() if split(name)[0] not in gone} | new_priors,
            origin=None,
        )
        validate(variant)
        _VARIANTS[key] = variant
        if len(_VARIANTS) > _VARIANTS_KEPT:
            _VARIANTS.popitem(last=False)
    return up_to_date(_VARIANTS[key]).with_defaults(all_parameters, all_coefficients), kept(values) | new_values


def _split_captions(outputs: Outputs) -> tuple[dict[str, Callable[..., Array]], dict[str, Caption]]:
    functions = {name: output.value if isinstance(output, Output) else output for name, output in outputs.items()}
    captions = {name: Caption(own.unit, own.label) for name, own in outputs.items() if isinstance(own, Output)}
    return functions, captions


def _as_initial(name: str, value: Value | Numbers | AgeStructured) -> Initial:
    if callable(value) or isinstance(value, str | AgeStructured):
        return value
    return as_numbers(f"The initial value of {name!r}", value)
