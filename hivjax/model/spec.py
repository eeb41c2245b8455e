"""A model's structure, without its numbers. Compiled code is cached for each structure."""

import copy
import math
import pickle
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeAlias, cast

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import PyTree

from hivjax.errors import ModelError, UnknownNameError, hint, require_known
from hivjax.model.changes.overrides import Override, overridden
from hivjax.model.coefficients.forms import Coefficient
from hivjax.model.economics.economics import Economics, Terms
from hivjax.model.economics.programmes import Programmes
from hivjax.model.flows import Flow, with_side_flows
from hivjax.model.indexing import Placement
from hivjax.model.kernels import Delay, Kernel, Varying
from hivjax.model.parts import AgeStructured, Caption, Cohorts, Pulse, Theory, sum_rows
from hivjax.model.strata import Position, Strata, split
from hivjax.model.time import Dynamics
from hivjax.model.tracing.fingerprint import Fingerprint
from hivjax.model.values import Names, Parameter, Value, call_with, constants, evaluate
from hivjax.numerics.arrays import Array, Numbers, Values, inputs_used
from hivjax.numerics.distributions import Range

PROBE_COHORTS = 97  # unlike any array compartment's length, so a rate per cohort is recognised by its shape

Initial: TypeAlias = Value | Array | AgeStructured
Histories: TypeAlias = Mapping[str, Value | Numbers]


class Route(NamedTuple):
    source: str | None
    target: str | None
    new_infection: bool
    placement: Placement | None = None
    hiv_death: bool | None = None
    shape: tuple[int, ...] = ()  # of its rate
    events: str | None = None  # that it moves with, unless they are its own. For one of `changes`, that flow's name
    is_net: bool = False
    has_noise: bool = False

    @classmethod
    def of(cls, flow: Flow) -> "Route":
        return cls(
            source=flow.source,
            target=flow.target,
            new_infection=flow.new_infection,
            placement=flow.placement,
            hiv_death=flow.hiv_death,
            shape=jnp.shape(flow.rate),
            events=None if flow.events is None else flow.events.name,
            is_net=flow.is_net,
            has_noise=flow.noise is not None,
        )

    def flow(self, rate: Array) -> Flow:
        return Flow(
            self.source,
            self.target,
            rate,
            self.new_infection,
            hiv_death=self.hiv_death,
            placement=self.placement,
            is_net=self.is_net,
        )


class Version(NamedTuple):
    spec: "Spec"
    contents: object  # its routes, and the numbers that its functions read when they were traced


@dataclass
class Lineage:
    """What a structure's functions have been seen to compute. `versions.up_to_date` keeps it."""

    versions: list[Version] = field(default_factory=list)  # the current one is last
    captured: list[object] | None = None
    expected: Fingerprint | None = None  # in a pickled copy, what the original computed


@dataclass(frozen=True, eq=False)
class Spec:
    """Two of these are equal only if one is the other `with_defaults`."""

    name: str
    doc: str
    flows: Callable[..., Mapping[str, Flow]]
    initial: Mapping[str, Initial]
    parameters: Mapping[str, Parameter[Array]]  # flat: a coefficient's numbers are `beta.mean` and so on
    coefficients: Mapping[str, Parameter[Coefficient]]  # each with the range that it must stay in
    infected: tuple[str, ...]
    delays: Mapping[str, Delay]
    history: Mapping[str, Value | Numbers]
    pulses: Mapping[str, Pulse]
    outputs: Mapping[str, Callable[..., Array]]
    switches: tuple[Value, ...]
    start: float
    period: Value | None
    step: float | None
    signed: bool
    time_unit: str
    free: tuple[str, ...]
    strata: Strata = Strata()
    on_request: Mapping[str, Callable[..., Array]] = field(default_factory=dict)  # outputs that are not listed
    definitions: Mapping[str, Callable[..., Array]] = field(default_factory=dict)  # a file's names, for its formulas
    captions: Mapping[str, Caption] = field(default_factory=dict)  # of the outputs that declare one
    priors: Mapping[str, Range] = field(default_factory=dict)  # that `fit` uses unless it is given others
    overrides: tuple[Override, ...] = ()  # in the order in which they act
    programmes: Programmes = field(default_factory=dict)
    economics: Economics | None = None
    dynamics: Dynamics = Dynamics()
    horizon: float = 100.0  # the span that is simulated when no times are given
    longest_run: float = math.inf  # the span for which it has inputs
    sums_so_far: frozenset[str] = frozenset()  # outputs and compartments that count up from zero in each year
    theory: Theory = field(default_factory=Theory)
    origin: tuple[str, str] | None = None  # ("catalogue", name) or ("file", text): how a saved fit finds it again
    identity: object = field(default_factory=object, init=False)
    lineage: Lineage = field(default_factory=Lineage, init=False, repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Spec) and other.identity is self.identity

    def __hash__(self) -> int:
        return id(self.identity)

    def __copy__(self) -> "Spec":
        twin = object.__new__(Spec)
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> "Spec":
        return self

    def __reduce__(self) -> tuple[Callable[..., "Spec"], tuple[bytes]]:
        """The declarations without their traces. cloudpickle takes the lambdas and closures that pickle cannot."""
        declared = {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.init}
        try:
            expected = None if self.origin else Fingerprint.of(self.program)
            return _unpickled, (cloudpickle.dumps((declared, expected)),)
        except (TypeError, pickle.PicklingError) as error:
            raise ModelError(
                f"{self.name!r} cannot be pickled, because its functions hold something that cannot be: "
                f"{str(error)[:120]}. Pass such values as parameters."
            ) from None

    def with_defaults(
        self, parameters: Mapping[str, Parameter[Array]], coefficients: Mapping[str, Parameter[Coefficient]]
    ) -> "Spec":
        """The same structure, and so the same compiled code, with other default values."""
        if parameters is self.parameters:
            return self
        twin = copy.copy(self)
        vars(twin).update(parameters=parameters, coefficients=coefficients)
        vars(twin).pop("defaults", None)
        return twin

    def keeping_traces_of(self, original: "Spec") -> "Spec":
        """This copy of a model, spared from tracing again the flows and delays that it shares with the `original`."""
        for name in ("shapes", "delay_shapes", "routes", "holds_tracers"):
            vars(self)[name] = getattr(original, name)
        return self

    @cached_property
    def defaults(self) -> dict[str, Array]:
        return {name: parameter.value for name, parameter in self.parameters.items()}

    @cached_property
    def ages(self) -> dict[str, AgeStructured]:
        return {name: value for name, value in self.initial.items() if isinstance(value, AgeStructured)}

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each compartment without age structure."""
        plain = jax.eval_shape(self.initial_state, self.defaults)
        return {name: plain[name].shape for name in self.initial if name in plain}

    @cached_property
    def kernels(self) -> tuple[Kernel, ...]:
        return tuple(dict.fromkeys(delay.kernel for delay in self.delays.values()))

    @cached_property
    def varying(self) -> tuple[Varying, ...]:
        """The kernels of the delays whose lengths vary during a run."""
        return tuple(kernel for kernel in self.kernels if isinstance(kernel, Varying))

    @property
    def is_fractional(self) -> bool:
        return self.dynamics.fractional_order is not None

    def order(self, values: Values) -> Array:
        """Of the derivative on the left side."""
        return evaluate(self.dynamics.fractional_order or 1.0, constants(values))

    @cached_property
    def events(self) -> tuple[str, ...]:
        """The pulses that the state sets off."""
        return tuple(name for name, pulse in self.pulses.items() if pulse.when is not None)

    def initial_state(self, values: Values) -> dict[str, Array]:
        """The compartments without age structure, at the start."""
        state = {}
        for name, declared in self.initial.items():
            if not isinstance(declared, AgeStructured):
                given = values.get(f"{name}.initial")
                state[name] = (
                    self.strata.filled(name, evaluate(declared, constants(values))) if given is None else given
                )
        return state

    def initial_density(self, name: str, age: Array, values: Values) -> Array:
        density = self.ages[name].density
        return jnp.broadcast_to(call_with(density, age, constants(values)) if callable(density) else density, age.shape)

    def history_at(self, name: str, t: Array, values: Values) -> Array:
        given = values.get(f"{name}.history", self.history.get(name))
        if given is None:
            return self.initial_state(values)[name]
        if callable(given):
            return jnp.broadcast_to(call_with(given, t, self.values_at(t, values)), self.shapes[name])
        return jnp.broadcast_to(evaluate(given, constants(values)), self.shapes[name])

    def values_at(self, t: Array, values: Values, leads: Values | None = None) -> Names:
        """The parameters as the model reads them at time `t`. `values` may have the coefficients already."""
        now = self._with_coefficients(t, values, leads)
        if self.overrides:
            # A file's `initial(X)` stays what it was, though its formula's parameters change.
            computed = [name for name, start in self.initial.items() if isinstance(start, str) or callable(start)]
            starts = self.initial_state(values) if computed else {}
            now |= {f"{name}.initial": starts[name] for name in computed}
            now = overridden(now, self.overrides)
        return Names("parameter", now)

    def coefficients_at(self, t: Array, values: Values, leads: Values | None = None) -> dict[str, Array]:
        """The coefficients of time alone, for computing them once and passing them on with `values`.

        Any change to a whole coefficient is left to `values_at`.
        """
        now = self._with_coefficients(t, values, leads)
        return {name: jnp.asarray(now[name], float) for name in self.coefficients if not callable(now[name])}

    def _with_coefficients(self, t: Array, values: Values, leads: Values | None) -> dict[str, Array]:
        """`values`, and each coefficient that it lacks. A coefficient's clock runs ahead by its lead."""
        now = dict(values)

        def add(names: Iterable[str], numbers: Values) -> None:
            """The coefficients among `names`, computed from `numbers`."""
            for name in names:
                if name in self.coefficients and name not in now:
                    form = self.coefficients[name].value
                    own = {number: numbers[f"{name}.{number}"] for number in form.numbers()}
                    now[name] = form.evaluate(t + (leads or {}).get(name, 0.0), own, constants(numbers))

        # A coefficient must see any change in its own numbers, so they come in three rounds: when the changes are in
        # force, then the coefficients that stand for entries, and then the rest.
        of_plain = [override for override in self.overrides if override.target.parameter in self.parameters]
        add([override.window for override in of_plain if override.window], values)
        if of_entries := [override.level for override in of_plain if override.window is None]:
            add(of_entries, overridden(now, [override for override in of_plain if override.window]))
        add(self.coefficients, overridden(now, of_plain) if of_plain else values)
        return now

    def signal(self, delay: Delay, t: Array, state: Values, p: Names) -> Array:
        """What `delay` remembers, at one time."""
        if isinstance(delay.of, str):
            return state[delay.of]
        return jnp.asarray(call_with(delay.of, t, Names("compartment without age structure", state), p))

    def lengths(self, t: Array, state: Values, p: Names) -> list[Array]:
        """Of the delays that vary, at one time."""
        found = [jnp.asarray(call_with(own.length, t, Names("compartment", state), p)) for own in self.varying]
        if any(length.ndim for length in found):
            raise ModelError("A delay's length is one number. For lengths that differ, declare a delay for each group.")
        return [length.astype(float) for length in found]

    def length_limits(self, values: Values) -> list[Array]:
        """The `longest` of each delay that varies, which is infinite if it has none."""
        return [kernel.limit(constants(values)) for kernel in self.varying]

    def rates(self, t: Array, state: Values, p: Names, past: Values) -> dict[str, Flow]:
        flows = call_with(self.flows, t, Names("compartment", state), p, Names("delay", past))
        if not isinstance(flows, Mapping) or not all(isinstance(flow, Flow) for flow in flows.values()):
            raise ModelError(f"The flows of {self.name!r} must be returned as a dict of name: hj.Flow(...).")
        return with_side_flows(flows, self.infected, self.ages)

    def balance(self, flows: Mapping[str, Flow], state: Values) -> tuple[dict[str, Array], dict[str, Array]]:
        """Each compartment's rate of change by `flows`, and apart from it the inflow at age zero."""
        change: dict[str, Array] = {name: jnp.zeros_like(_people(y)) for name, y in state.items()}
        inflow: dict[str, Array] = {name: jnp.zeros((), change[name].dtype) for name in self.ages}
        for flow in flows.values():
            if flow.source is not None:
                change[flow.source] = change[flow.source] - self._moved(flow, flow.source, leaves=True)
            if flow.target in self.ages:
                inflow[flow.target] = inflow[flow.target] + sum_rows(jnp.ravel(flow.rate))
            elif flow.target is not None:
                change[flow.target] = change[flow.target] + self._moved(flow, flow.target, leaves=False)
        return change, inflow

    def _moved(self, flow: Flow, end: str, leaves: bool) -> Array:
        if flow.placement is not None:
            return flow.placement.at(flow.placement.source if leaves else flow.placement.target, flow.rate)
        return sum_rows(jnp.ravel(flow.rate)) if self.shapes.get(end) == () and jnp.ndim(flow.rate) else flow.rate

    def observe(self, t: Array, state: Values, p: Names, past: Values) -> dict[str, Array]:
        """Every flow's rate, every inflow at age zero and every declared output."""
        flows = self.rates(t, state, p, past)
        seen: dict[str, Array] = {
            name: jnp.sum(flow.rate) if flow.source in self.ages else jnp.asarray(flow.rate)
            for name, flow in flows.items()
        }
        now = Names("flow or delay", {**past, **seen})
        seen |= {f"{name}_inflow": rate for name, rate in self.balance(flows, state)[1].items()}
        for name, output in (*self.on_request.items(), *self.outputs.items()):
            seen[name] = self.strata.filled(
                name, jnp.asarray(call_with(output, t, Names("compartment", state), p, now))
            )
        return seen

    def economic_terms(self, t: Array, state: Values, p: Names, past: Values) -> Terms | None:
        if not self.programmes and self.economics is None:
            return None
        seen = self.observe(t, state, p, past)
        now = Names("flow or delay", {**past, **{name: seen[name] for name in self.routes}})
        return Terms.at(self.programmes, self.economics, t, Names("compartment", state), p, now)

    def jump(self, pulse: Pulse, t: Array, state: Values, p: Names) -> dict[str, Array]:
        """The state after a pulse. Age-structured compartments are given as people per cohort."""
        after = {name: _people(y) for name, y in state.items()}
        for name, value in call_with(pulse.set, t, Names("compartment", state), p).items():
            require_known("compartment in a pulse", name, after)
            if jnp.shape(value) != after[name].shape and (name in self.ages or jnp.ndim(value)):
                raise ModelError(
                    f"A pulse gives {name!r} a value of the wrong shape. "
                    f"For an age-structured compartment, scale y.{name}.people."
                )
            after[name] = jnp.broadcast_to(value, after[name].shape)
        return after

    def condition(self, event: Pulse, t: Array, state: Values, p: Names, past: Values) -> Array:
        """Whether the condition of an event holds."""
        assert event.when is not None
        value = jnp.asarray(call_with(event.when, t, Names("compartment", state), p, Names("delay", past)))
        if value.ndim:
            raise ModelError(
                f"The `when` of a pulse must give one number, not an array of shape {value.shape}. "
                "Declare a pulse for each group, or combine them with jnp.any or a sum."
            )
        return value > 0

    def may_fire_at_start(self, values: Values) -> Array:
        """For each event, whether it fires if its condition holds from the start."""
        return jnp.array([evaluate(self.pulses[name].at_start, constants(values)) != 0 for name in self.events], bool)

    def probe(self) -> tuple[Array, Values, Values, Values]:
        """Stand-ins for time, state, parameters and the past, for tracing the model's functions."""
        state: dict[str, PyTree] = {
            name: Cohorts(np.ones(PROBE_COHORTS), np.ones(PROBE_COHORTS)) if name in self.ages
            else np.ones(self.shapes[name])
            for name in self.initial
        }  # fmt: skip
        past = {name: np.ones(shape) for name, shape in self.delay_shapes.items()}
        return np.array(self.start), state, self.defaults, past

    def _trace_signal(self, tracer: Callable[..., PyTree], delay: Delay) -> PyTree:
        state = {name: np.ones(shape) for name, shape in self.shapes.items()}
        return tracer(lambda t, y, v: self.signal(delay, t, y, self.values_at(t, v)), 0.0, state, self.defaults)

    @cached_property
    def delay_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: self._trace_signal(jax.eval_shape, delay).shape for name, delay in self.delays.items()}

    @cached_property
    def delayed(self) -> tuple[str, ...]:
        """The compartments whose past is needed."""
        used = [self._trace_signal(inputs_used, delay)[1] for delay in self.delays.values()]
        return tuple(name for name in self.shapes if any(uses[name] for uses in used))

    @cached_property
    def routes(self) -> dict[str, Route]:
        found: dict[str, Route] = {}

        def record(t: Array, state: Values, values: Values, past: Values) -> None:
            for name, flow in self.rates(t, state, self.values_at(t, values), past).items():
                self._check_flow(name, flow)
                found[name] = Route.of(flow)

        jax.eval_shape(record, *self.probe())
        return found

    @property
    def noisy(self) -> tuple[str, ...]:
        """The flows that declare noise, and so have Brownian motions of their own."""
        return tuple(name for name, route in self.routes.items() if route.has_noise and route.events not in self.routes)

    @property
    def hiv_deaths(self) -> tuple[str, ...] | None:
        """The flows of HIV deaths, or None if no flow says whether it is one."""
        if all(route.hiv_death is None for route in self.routes.values()):
            return None
        return tuple(name for name, route in self.routes.items() if route.hiv_death)

    def _check_flow(self, name: str, flow: Flow) -> None:
        if not isinstance(flow.hiv_death, bool | np.bool_ | None):
            raise ModelError(f"`hiv_death` of flow {name!r} must be True or False, not {flow.hiv_death!r}.")
        if flow.source is None and flow.target is None and not flow.changes:
            raise ModelError(f"Flow {name!r} needs a source, a target or both.")
        shape = jnp.shape(flow.rate)
        if flow.noise is not None and flow.events is None and jnp.shape(flow.noise) not in ((), shape):
            raise ModelError(f"Flow {name!r} has a rate of shape {shape}, but noise of shape {jnp.shape(flow.noise)}.")
        for end in (flow.source, flow.target):
            if end is not None:
                require_known(f"compartment (in flow {name!r})", end, self.initial)
        if flow.source in self.ages and shape != (PROBE_COHORTS,):
            raise ModelError(
                f"Flow {name!r} leaves an age-structured compartment, so it needs a rate for each cohort: "
                f"write y.{flow.source}.rate(per_person_rate)."
            )
        if flow.source not in self.ages and shape == (PROBE_COHORTS,) and self.ages:
            raise ModelError(f"Flow {name!r} has a rate for each cohort. Sum it over age with .integral(...).")
        for end in (flow.source, flow.target):
            if end is not None and flow.placement is None and self.shapes.get(end, ()) not in ((), shape):
                raise ModelError(
                    f"Flow {name!r} has a rate of shape {shape}, but {end!r} has shape {self.shapes[end]}. "
                    "Give one rate for each group."
                )

    def observe_at(self, t: Array, state: Values, values: Values, past: Values) -> dict[str, Array]:
        return self.observe(t, state, self.values_at(t, values), past)

    @cached_property
    def output_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of everything that a solution can hold, by name."""
        seen = jax.eval_shape(self.observe_at, *self.probe())
        order = [*self.outputs, *self.routes, *(f"{name}_inflow" for name in self.ages)]
        shapes = {name: self.shapes.get(name, ()) for name in self.initial}
        shapes |= {n: seen[n].shape for n in order} | {f"cumulative_{n}": seen[n].shape for n in order}
        return shapes | {n: seen[n].shape for n in self.on_request}

    def selected(self, name: str) -> tuple[str, Position]:
        """The output that `name` is, or is part of as `I[high, 1]` is of `I`, and which part."""
        if name in self.output_shapes:
            return name, ()
        whole = split(name)[0]
        require_known("output", whole, self.output_shapes)
        return whole, self.all_strata.position(name, self.output_shapes[whole])

    def require_summable(self, name: str) -> None:
        """That the integral over time of this output or compartment has a meaning."""
        if split(name)[0] in self.sums_so_far:
            raise ModelError(
                f"{name!r} is a sum over the year so far, so it cannot be summed over time again. Add up its values at "
                'the ends of the years, or count flows: `compare` does, and "infections" and "deaths" are burdens.'
            )

    def caption(self, name: str) -> Caption:
        """The unit and the label of an output, of a part of one such as `prevalence[high]`, or of its running total."""
        return caption_in(self.captions, name)

    def shape_of(self, name: str) -> tuple[int, ...]:
        """Of an output, or a part of one, for one member at one time."""
        whole, position = self.selected(name)
        return np.empty(self.output_shapes[whole])[position].shape

    @cached_property
    def all_strata(self) -> Strata:
        """`strata`, with the axes that flows, running totals and initial values take from what was declared."""
        if not self.strata.labels:
            return self.strata
        axes = dict(self.strata.axes_of)
        for name, route in self.routes.items():
            if route.placement is not None:
                axes[name] = tuple(index.stratum for index in route.placement.running)
            elif ends := [end for end in (route.source, route.target) if end in self.strata.axes_of]:
                axes[name] = axes[str(ends[0])]
        axes |= {f"cumulative_{name}": axes[name] for name in (*self.routes, *self.outputs) if name in axes}
        for kind in ("initial", "history"):
            axes |= {f"{name}.{kind}": axes[name] for name in self.initial if name in axes}
        return self.strata.with_axes(axes)

    @cached_property
    def outputs_of_age(self) -> frozenset[str]:
        """The declared outputs that read ages themselves, and not only totals and flows."""
        t, state, values, past = self.probe()
        now = {**past, **{name: np.ones(shape) for name, shape in self.output_shapes.items()}}

        def reads_age(output: Callable[..., Array]) -> bool:
            def value(y: Values) -> Array:
                return call_with(output, t, Names("compartment", y), self.values_at(t, values), Names("flow", now))

            used = inputs_used(value, state)[0]
            return any(used[name].age for name in self.ages)

        return frozenset(name for name, output in self.outputs.items() if self.ages and reads_age(output))

    @cached_property
    def uses_time(self) -> bool:
        """Whether the flows change with time, directly or through a coefficient."""

        def rates(t: Array, state: Values, values: Values, past: Values) -> list[Array]:
            p = self.values_at(t, values)
            return [*(flow.rate for flow in self.rates(t, state, p, past).values()), *self.lengths(t, state, p)]

        in_signals = any(self._trace_signal(inputs_used, delay)[0] for delay in self.delays.values())
        return in_signals or inputs_used(rates, *self.probe())[0]

    def call_every_function(self, t: Array, state: Values, values: Values, past: Values) -> list[object]:
        """All that the model's own functions compute, for tracing them together."""
        p = self.values_at(t, values)
        fixed = constants(values)
        times = [*self.switches, *(edge for kernel in self.kernels for edge in kernel.edges)]
        times += [time for pulse in self.pulses.values() for time in (*pulse.at, pulse.every) if time is not None]
        times += [kernel.longest for kernel in self.varying if kernel.longest is not None]
        instants = [evaluate(time, fixed) for time in (*times, self.period) if time is not None]
        if any(map(np.ndim, instants)):
            raise ModelError("A delay, a period or a time of a pulse or switch must be one number, not an array.")
        plain = {name: state[name] for name in self.shapes}
        noises = [flow.noise for flow in self.rates(t, state, p, past).values()] if self.noisy else []
        return [
            noises,
            instants,
            self.in_range(values),
            self.may_fire_at_start(values),
            self.initial_state(values),
            self.observe(t, state, p, past),
            self.economic_terms(t, state, p, past),
            [self.initial_density(name, cast(Cohorts, state[name]).age, values) for name in self.ages],
            [self.signal(delay, t, plain, p) for delay in self.delays.values()],
            [self.jump(pulse, t, state, p) for pulse in self.pulses.values()],
            *self.lengths(t, state, p),
            [self.condition(self.pulses[name], t, state, p, past) for name in self.events],
            [self.history_at(name, t, values) for name in self.history],
        ]

    @cached_property
    def program(self) -> ClosedJaxpr:
        return jax.make_jaxpr(lambda *probe: self.call_every_function(*probe))(*self.probe())

    @cached_property
    def holds_tracers(self) -> bool:
        """Whether the model's functions close over values that are being traced."""
        return any(isinstance(const, jax.core.Tracer) for const in self.program.consts)

    def declaration(self, name: str) -> Parameter[Array]:
        """A parameter's range and meaning; `S.initial`, `S.history` and `beta[high]` count as parameters."""
        if name in self.parameters:
            return self.parameters[name]
        whole, indices = split(name)
        if indices:
            declared = self.declaration(whole)
            return replace(declared, value=declared.value[self.all_strata.position(name, declared.value.shape)])
        if name in self.coefficients:
            own = hint(name, self.parameters)
            raise UnknownNameError(f"{name!r} is a coefficient, so set one of its numbers, or give a Change. {own}")
        compartment, _, kind = name.rpartition(".")
        if compartment not in self.shapes or kind not in ("initial", "history"):
            require_known("parameter", name, [*self.parameters, *(f"{c}.initial" for c in self.shapes)])
        lowest = -math.inf if self.signed else 0.0
        return Parameter(np.zeros(self.shapes[compartment]), lowest, doc=f"{kind} value of {compartment}")

    def range_and_doc(self, name: str) -> Parameter[object]:
        """Of a whole parameter or a coefficient."""
        return self.coefficients.get(name) or self.parameters[name]

    def in_range(self, values: Values) -> Array:
        """Whether one member's values are allowed, for when they cannot be checked before the run."""
        checks = [kernel.is_valid(constants(values)) for kernel in self.kernels]
        checks += [self.order(values) > 0] if self.is_fractional else []
        for name, value in values.items():
            declared = self.declaration(name)
            checks.append(jnp.all((value >= declared.min) & (value <= declared.max)))
        return jnp.all(jnp.stack(checks)) if checks else jnp.array(True)


def caption_in(captions: Mapping[str, Caption], name: str) -> Caption:
    """`Spec.caption`, for results that carry the captions without the model."""
    whole, indices = split(name)
    declared = captions.get(whole, Caption())
    integrand = captions.get(whole.removeprefix("cumulative_"), declared)
    if whole not in captions and integrand.label:
        declared = Caption(label=f"{integrand.label}, cumulative")
    if indices and declared.label:
        return declared._replace(label=f"{declared.label} [{', '.join(indices)}]")
    return declared


@lru_cache(maxsize=32)
def _unpickled(packed: bytes) -> Spec:
    """Cached, so that a worker compiles a model once and not for each task."""
    declared, expected = pickle.loads(packed)
    spec = Spec(**declared)
    spec.lineage.expected = expected
    return spec


def _people(compartment: Array | Cohorts) -> Array:
    return compartment.people if isinstance(compartment, Cohorts) else compartment
