"""The public model: a structure and the values of its parameters."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar, cast

import jax
import numpy as np

from hivjax.errors import InputError, ModelError, require_known
from hivjax.model.batch import Batch, checked_batch
from hivjax.model.changes import checks, declaring
from hivjax.model.changes.declaring import Additions
from hivjax.model.changes.variants import variant
from hivjax.model.coefficients.forms import Coefficient
from hivjax.model.coefficients.per_member import split_members
from hivjax.model.economics.economics import Economics
from hivjax.model.economics.programmes import NUMBERS, Programmes, outputs_of, parameters_of, reading_coverage
from hivjax.model.entries import is_entry, with_entries
from hivjax.model.flows import Flow
from hivjax.model.kernels import Delay
from hivjax.model.parameters import Declarations, Default, Params, flatten, joined_priors, with_range_of_order
from hivjax.model.parts import AgeStructured, Outputs, Pulse, split_captions
from hivjax.model.spec import Histories, Initial, Spec
from hivjax.model.strata import Declared, Strata, split
from hivjax.model.time import Dynamics
from hivjax.model.tracing.delayed_flows import with_flows_delayed
from hivjax.model.tracing.validation import validate
from hivjax.model.tracing.versions import up_to_date
from hivjax.model.values import Parameter, Value
from hivjax.numerics.arrays import Array, Numbers, Values, as_numbers
from hivjax.numerics.distributions import Ranges

InitialValues: TypeAlias = Mapping[str, Value | Numbers | AgeStructured]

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
        programmes: named `Programme` objects, whose spending buys coverage.
        economics: an `Economics`, for costs and DALYs.
        switches: times at which `flows` itself jumps, so that steps end there.
        start: the time of the initial state.
        period: the period of any seasonal terms. Sinusoids and periodic pulses supply their own.
        step: the step used under JAX transformations. By default it is tuned at the default values.
        discrete: makes the model a map with a step of this length, h: y(t + h) = y(t) + h f(t, y(t)), where f is
            the balance of the flows. Every tool then treats it as one.
        fractional_order: makes each derivative Caputo's, of this order, which is above 0 and at most 1. It is a number
            or a parameter's name. Rates are used as written, and are not raised to that power.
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
        parameters: Declarations | None = None,
        infected: Sequence[str] = (),
        delays: Mapping[str, Delay] | None = None,
        history: Histories | None = None,
        pulses: Mapping[str, Pulse] | None = None,
        outputs: Outputs | None = None,
        strata: Declared | None = None,
        programmes: Programmes | None = None,
        economics: Economics | None = None,
        switches: Sequence[Value] = (),
        start: float = 0.0,
        period: Value | None = None,
        step: float | None = None,
        discrete: float | None = None,
        fractional_order: float | str | None = None,
        signed: bool = False,
        free: Sequence[str] = (),
        priors: Ranges | None = None,
        name: str = "model",
        doc: str = "",
        time_unit: str = "years",
    ) -> None:
        named = Strata.of(strata or {})
        initial, compartments = _without_axes(initial, named)
        programmes = _checked_programmes(programmes, taken=[*initial, *(parameters or {}), *(outputs or {})])
        parameters, arrays = _without_axes({**(parameters or {}), **parameters_of(programmes)}, named)
        outputs, reported = _without_axes({**(outputs or {}), **outputs_of(programmes)}, named)
        named.require_few_states(compartments)
        named = named.with_axes(arrays | compartments | reported)
        flat, coefficients, values, own_priors = flatten(parameters, named)
        functions, captions = split_captions(outputs)
        numbers = [name for name, own in flat.items() if own.value.ndim and name.rpartition(".")[0] in coefficients]
        declared = Spec(
            name=name,
            doc=doc,
            flows=flows,
            initial={key: _as_initial(key, value) for key, value in initial.items()},
            parameters=with_range_of_order(flat, fractional_order),
            coefficients=coefficients,
            infected=(infected,) if isinstance(infected, str) else tuple(infected),
            delays=dict(delays or {}),
            history=dict(history or {}),
            pulses=dict(pulses or {}),
            outputs=functions,
            captions=captions,
            programmes=programmes,
            economics=economics,
            dynamics=Dynamics.declared(discrete, step, fractional_order),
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
        self._spec = with_flows_delayed(_reading_coverage(declared))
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
        """A copy with other values. A parameter may become a coefficient, have a `Change`, or get another range.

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


def _checked_programmes(programmes: Programmes | None, taken: Sequence[str]) -> Programmes:
    if not isinstance(programmes, Mapping | None):
        raise ModelError(f"`programmes` must be a dict of name: hj.Programme(...), not {repr(programmes)[:40]}.")
    for key in taken:
        name, _, part = split(key)[0].partition(".")
        if name in (programmes or {}) and part in (*NUMBERS, "coverage"):
            raise ModelError(f"{key!r} is declared twice: once by the programme {name!r}.")
    return dict(programmes or {})


def _reading_coverage(spec: Spec) -> Spec:
    """With the programmes' coverage in the `p` of every function that sees the state."""
    if not spec.programmes:
        return spec

    def reading(part: Entry, *fields: str) -> Entry:
        functions = {name: own for name in fields if callable(own := getattr(part, name, None))}
        twin = copy.copy(part)
        vars(twin).update({name: reading_coverage(own, spec.programmes) for name, own in functions.items()})
        return twin

    def reading_in(delay: Delay) -> Delay:
        twin = reading(delay, "of")
        if isinstance(delay, Delay):  # validation refuses what is not
            vars(twin).update(kernel=reading(delay.kernel, "length"))
        return twin

    return dataclasses.replace(
        spec,
        flows=reading_coverage(spec.flows, spec.programmes),
        outputs={name: reading_coverage(output, spec.programmes) for name, output in spec.outputs.items()},
        pulses={name: reading(pulse, "set", "when") for name, pulse in spec.pulses.items()},
        delays={name: reading_in(delay) for name, delay in spec.delays.items()},
    )


def assemble(spec: Spec, values: Values) -> Model:
    model = object.__new__(Model)
    model._spec = spec
    model._values = dict(values)
    return model


def by_years(model: Model, horizon: float, longest_run: float, sums_so_far: frozenset[str]) -> Model:
    """The model with what only one with yearly inputs and results declares. `Spec` says what each is."""
    spec = dataclasses.replace(model._spec, horizon=horizon, longest_run=longest_run, sums_so_far=sums_so_far)
    return assemble(spec.keeping_traces_of(model._spec), model._values)


def resolve(
    model: Model,
    params: Params | None = None,
    *,
    initial: InitialValues | None = None,
    history: Histories | None = None,
    outputs: Outputs | None = None,
    check_courses: bool = True,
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
    numbers, added, changes = _sorted_out(spec, {} if params is None else params)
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
    if added.declared or outputs or any(functions.values()):
        spec, values = variant(
            spec, values, added, functions["initial"], cast(Histories, functions["history"]), outputs
        )
    if changes:
        of_changes = declaring.added_changes(spec, declaring.placed(spec, changes))
        spec, values = variant(spec, values, of_changes)
        numbers = of_changes.numbers | numbers  # a number that is given by its own name wins
    entries = {name: numbers.pop(name) for name in list(numbers) if is_entry(spec, name)}
    for name in entries:
        if (own := declaring.name_of_entry(name)) in spec.coefficients:
            raise InputError(f"{name!r} is the coefficient {own!r} in this model. Set the numbers of that.")
    for name in numbers.keys() & spec.parameters.keys() & spec.strata.axes_of.keys():
        value = as_numbers(f"Parameter {name!r}", numbers[name])
        numbers[name] = value if value.ndim else spec.strata.filled(name, value)
    batch = checked_batch(spec, {**values, **numbers}, check_courses)
    batch = with_entries(spec, batch, entries) if entries else batch
    if spec.overrides and check_courses and params is not None and not batch.traced:
        checks.require_in_range(spec, batch)
    return spec, batch


def _sorted_out(spec: Spec, params: Params) -> tuple[dict[str, object], Additions, dict[str, object]]:
    """The plain values, what is declared anew, and the changes."""
    numbers: dict[str, object] = {}
    added = Additions()
    changes: dict[str, object] = {}
    for key, setting in params.items():
        name = str(key)
        if declaring.changes_in(setting):
            changes[name] = setting
        elif not (isinstance(setting, Coefficient | Parameter) or callable(setting)):
            numbers[name] = setting
        elif is_entry(spec, name):
            declaring.add_coefficient_of_entry(added, spec, name, setting)
        else:
            declared, varying = split_members(spec, name, setting)
            added.declared[name] = cast("Default | Parameter[Default]", declared)
            added.numbers |= varying
    return added.numbers | numbers, added, changes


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


def _as_initial(name: str, value: Value | Numbers | AgeStructured) -> Initial:
    if callable(value) or isinstance(value, str | AgeStructured):
        return value
    return as_numbers(f"The initial value of {name!r}", value)
