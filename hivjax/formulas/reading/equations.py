"""The `System` of a model, by tracing the same functions that the solver runs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from sympy import Basic, Symbol

from hivjax.errors import NoFormulaError
from hivjax.formulas.algebra import tape as algebra
from hivjax.formulas.algebra.system import Delay, Kernel, Move, Piece, Pulse, System, Variables
from hivjax.formulas.algebra.worker import within
from hivjax.formulas.reading.entries import entry_names, in_time
from hivjax.formulas.reading.tracing import Tape
from hivjax.model import kernels, parts
from hivjax.model.changes.change import InForce
from hivjax.model.coefficients.forms import OfTime, Ramp, Sinusoid, Step
from hivjax.model.spec import Spec
from hivjax.model.strata import split
from hivjax.model.structure.joins import OUTSIDE, ends_of
from hivjax.model.structure.reduced import Reduced
from hivjax.model.values import Names, call_with, constants, evaluate
from hivjax.numerics.arrays import Array, Values

MOST_STATES = 100  # each has an equation of its own, and a row and a column in the Jacobian
_WITH_A_FORMULA = (Sinusoid, Step, Ramp, OfTime, InForce)  # a table's or a walk's is its list of values


class Inputs(NamedTuple):
    """All that a model's functions read. A density over age has one cohort, which stands for all."""

    time: Array
    lag: Array
    age: Array
    state: Values
    parameters: Values
    coefficients: Values
    past: Values


class Reader:
    """`at` is a time that takes the place of t."""

    def __init__(self, spec: Spec, values: Values, at: float | None) -> None:
        self.spec = spec
        self.at = at
        self.totals = Reduced(spec).totals
        if self.totals.size > MOST_STATES:
            raise NoFormulaError(f"it has {self.totals.size:,} states, and formulas take at most {MOST_STATES}")
        self.starts = {name: value for name, value in values.items() if name not in spec.parameters}
        self.parameters = {name: value for name, value in values.items() if name in spec.parameters}
        taken = {*spec.initial, *spec.parameters, *spec.coefficients, *(split(key)[0] for key in spec.definitions)}
        self.variables = Variables(
            time=_free_symbol(["t", "u"], taken),
            lag=_free_symbol(["s", "u", "r"], taken),
            age=_free_symbol(["a", "x"], taken),
            root=_free_symbol(["z", "x"], taken),
        )

    def inputs(self, filled: Callable[[Sequence[str], tuple[int, ...]], np.ndarray]) -> Inputs:
        """With each array made by `filled` from the names of its entries, and its shape."""
        spec = self.spec

        def array(name: str, shape: tuple[int, ...]) -> np.ndarray:
            return filled([name], (1,)) if name in spec.ages else filled(entry_names(spec, name, shape), shape)

        now = jax.eval_shape(spec.coefficients_at, spec.start, spec.defaults) if spec.coefficients else {}
        return Inputs(
            time=filled([self.variables.time.name], ()),
            lag=filled([self.variables.lag.name], ()),
            age=filled([self.variables.age.name], (1,)),
            state={name: array(name, shape) for name, shape in self.totals.shapes.items()},
            parameters={name: array(name, np.shape(value)) for name, value in self.parameters.items()},
            coefficients={name: array(name, now[name].shape) for name in in_time(spec)},
            past={name: array(f"past {name}", shape) for name, shape in spec.delay_shapes.items()},
        )

    def needed(self, inputs: Inputs) -> dict[str, PyTree]:
        """What the equations cannot do without."""
        spec = self.spec
        t, y, p, past = self._arguments(inputs)
        fixed = constants({**inputs.parameters, **self.starts})
        lengths = dict(zip(spec.varying, spec.lengths(t, y._values, p)))
        return {
            "rates": {name: _floats(flow.rate) for name, flow in spec.rates(t, y._values, p, past._values).items()},
            "signals": {name: _floats(spec.signal(delay, t, y._values, p)) for name, delay in spec.delays.items()},
            "kernels": {name: _kernel(own.kernel, inputs.lag, fixed, lengths) for name, own in spec.delays.items()},
            "order": spec.order(inputs.parameters) if spec.is_fractional else None,
            "pulses": {name: _pulse(pulse, (t, y, p, past), fixed) for name, pulse in spec.pulses.items()},
        }

    def _optional(self, inputs: Inputs) -> dict[str, PyTree]:
        spec = self.spec
        values = {**inputs.parameters, **self.starts}
        by_formula = [name for name in in_time(spec) if isinstance(spec.coefficients[name].value, _WITH_A_FORMULA)]
        others = {name: value for name, value in inputs.coefficients.items() if name not in by_formula}
        now = spec.coefficients_at(inputs.time, values | others)
        return {
            "initial": spec.initial_state(values),
            "coefficients": {name: _floats(now[name]) for name in by_formula},
            "definitions": {name: function(*self._arguments(inputs)) for name, function in spec.definitions.items()},
        }

    def _arguments(self, inputs: Inputs) -> tuple[Array, Names, Names, Names]:
        """t, y, p and the past, as the model's functions take them."""
        spec = self.spec
        t = inputs.time if self.at is None else jnp.asarray(self.at)
        state: dict[str, PyTree] = {
            **inputs.state,
            **{n: parts.Cohorts(inputs.age, inputs.state[n]) for n in spec.ages},
        }
        p = spec.values_at(t, {**inputs.parameters, **self.starts, **inputs.coefficients})
        return t, Names("compartment", state), p, Names("delay", inputs.past)

    def read(self, seconds: float) -> tuple[System, dict[str, PyTree]]:
        """The system, and the expressions of `needed` for checking."""
        tape = Tape()
        inputs = self.inputs(tape.symbols)
        tape.age = int(inputs.age[0])
        tape.of_age = {tape.age, *(int(inputs.state[name][0]) for name in self.spec.ages)}
        needed = tape.record(self.needed, inputs)
        if unknown := [tape.unknown[place] for place in _places(needed) if place in tape.unknown]:
            raise NoFormulaError(f"it uses JAX's operation {unknown[0]!r} in a way that has no formula")
        optional = tape.record(self._optional, inputs)
        names = self._own_names(optional.pop("definitions"))
        wanted = sorted(set(_places((inputs, needed, optional))) - set(tape.unknown))
        states = [Symbol(str(tape.steps[place].constant)) for place in _places((inputs.state, inputs.past))]
        built = dict(zip(wanted, within(seconds, algebra.expressions, tape.steps, wanted, names, states)))
        as_formulas = np.vectorize(built.get, [object])  # from places on the tape
        symbols, needed_formulas, optional_formulas = jax.tree.map(as_formulas, (inputs, needed, optional))
        return self._system(symbols, needed_formulas, optional_formulas), needed_formulas

    def _own_names(self, definitions: dict[str, np.ndarray]) -> dict[int, str]:
        """What a file calls each place on the tape."""
        names: dict[int, str] = {}
        for key in self.spec.definitions:
            name, axes = split(key)
            entries = self.spec.strata.with_axes({name: axes}).entries(name, definitions[key].shape)
            names = dict(zip(definitions[key].ravel().tolist(), entries)) | names
        return names

    def _system(self, symbols: Inputs, needed: dict[str, PyTree], optional: dict[str, PyTree]) -> System:
        spec = self.spec
        states = tuple(symbol for name in spec.initial for symbol in np.ravel(symbols.state[name]))
        starts = spec.initial_state({**self.parameters, **self.starts})
        return System(
            states=states,
            aged=tuple(symbols.state[name][0] for name in spec.ages),
            values={
                symbol: float(value)
                for name, values in self.parameters.items()
                for symbol, value in zip(np.ravel(symbols.parameters[name]), np.ravel(values))
            },
            coefficients={
                symbol: formula
                for name in in_time(spec)
                for symbol, formula in np.broadcast(symbols.coefficients[name], optional["coefficients"].get(name))
            },
            moves=tuple(move for name in spec.routes for move in self._moves(name, needed["rates"][name], states)),
            delays={
                past: Delay(signal, _kernel_of(self.variables.lag, needed["kernels"][name]))
                for name in spec.delays
                for past, signal in np.broadcast(symbols.past[name], needed["signals"][name])
            },
            pulses=tuple(_pulse_of(name, needed["pulses"][name], symbols) for name in spec.pulses),
            initial={
                state: algebra.exact(float(number)) if formula is None else formula
                for name in spec.shapes
                for state, formula, number in np.broadcast(symbols.state[name], optional["initial"][name], starts[name])
            },
            variables=self.variables,
            step=None if spec.dynamics.discrete is None else algebra.exact(spec.dynamics.discrete),
            order=needed["order"].item() if spec.is_fractional else None,
            signed=spec.signed,
        )

    def _moves(self, flow: str, rates: np.ndarray, states: Sequence[Symbol]) -> Iterable[Move]:
        route = self.spec.routes[flow]
        for *ends, rate in np.broadcast(*ends_of(self.totals, route), rates):
            source, target = (None if end == OUTSIDE else states[end] for end in ends)
            if rate != 0 and source != target:
                yield Move(flow, source, target, rate, bool(route.new_infection))


def _free_symbol(choices: Sequence[str], taken: set[str]) -> Symbol:
    """The first of `choices` that is free, or else the first with a number. It is then taken."""
    numbered = (f"{choices[0]}{number}" for number in range(1, len(taken) + 2))
    name = next(name for name in (*choices, *numbered) if name not in taken)
    taken.add(name)
    return Symbol(name)


def _floats(value: Array | float) -> Array:
    return jnp.asarray(value, float)


def _places(tree: PyTree) -> list[int]:
    return [place for places in jax.tree.leaves(tree) for place in places.ravel().tolist()]


def _kernel(
    kernel: kernels.Kernel, lag: Array, p: Names, lengths: Mapping[kernels.Varying, Array]
) -> dict[str, list[tuple[Array, ...]]]:
    """The fields of `Kernel`."""
    if isinstance(kernel, kernels.Varying):
        return {"masses": [(lengths[kernel], _floats(1))], "pieces": []}
    if isinstance(kernel, kernels.Points | kernels.Tabulated):
        points = [(evaluate(at, p), evaluate(weight, p)) for at, weight in zip(kernel.lags, kernel.weights)]
        if isinstance(kernel, kernels.Points):
            return {"masses": list(points), "pieces": []}
        lines = [
            (first + (second - first) * (lag - start) / (end - start), start, end)
            for (start, first), (end, second) in zip(points, points[1:])
        ]
        return {"masses": [], "pieces": list(lines)}
    if isinstance(kernel, kernels.Gamma):
        density = lag ** (evaluate(kernel.shape, p) - 1) * jnp.exp(-lag / evaluate(kernel.scale, p))
    elif isinstance(kernel, kernels.Window):
        density = kernel.density(lag, p)
    else:
        raise NoFormulaError(f"its kernel {type(kernel).__name__} has no density")
    return {"masses": [], "pieces": [(density, *(evaluate(edge, p) for edge in kernel.edges))]}


def _kernel_of(lag: Symbol, fields: dict[str, list[tuple[np.ndarray, ...]]]) -> Kernel:
    masses = tuple((at.item(), weight.item()) for at, weight in fields["masses"])
    return Kernel(lag, masses, tuple(Piece(*(part.item() for part in piece)) for piece in fields["pieces"]))


def _pulse(pulse: parts.Pulse, arguments: tuple[Array, Names, Names, Names], fixed: Names) -> dict[str, PyTree]:
    return {
        "after": {name: _floats(value) for name, value in call_with(pulse.set, *arguments[:3]).items()},
        "every": None if pulse.every is None else evaluate(pulse.every, fixed),
        "at": [evaluate(time, fixed) for time in pulse.at],
        "when": None if pulse.when is None else call_with(pulse.when, *arguments) > 0,
    }


def _pulse_of(name: str, fields: dict[str, PyTree], symbols: Inputs) -> Pulse:
    def single(key: str) -> Basic | None:
        return None if fields[key] is None else fields[key].item()

    changed = (np.broadcast(symbols.state[compartment], after) for compartment, after in fields["after"].items())
    after = {state: value for pairs in changed for state, value in pairs if value != state}
    return Pulse(name, after, single("every"), tuple(time.item() for time in fields["at"]), single("when"))
