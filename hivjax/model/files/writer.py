"""Writing a model as a model file, by printing the arithmetic that JAX records for its functions."""

import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from hivjax.errors import ModelError
from hivjax.model import kernels
from hivjax.model.changes.change import InForce
from hivjax.model.economics.programmes import NUMBERS
from hivjax.model.files.declarations import COEFFICIENTS
from hivjax.model.files.document import FORMAT
from hivjax.model.files.language.expressions import TimeSwitch
from hivjax.model.files.language.printing import Term, interpret, number
from hivjax.model.files.reader import parse_model
from hivjax.model.model import Model, resolve
from hivjax.model.parameters import number_of
from hivjax.model.parts import AgeStructured, Pulse
from hivjax.model.values import Names, Parameter, Value, call_with
from hivjax.numerics.arrays import Array, Numbers
from hivjax.numerics.distributions import Distribution

_SHARED_LENGTH = 12  # a longer term that is used twice gets a name
_LAG = "s"  # what a kernel's density is a function of


class _Writer:
    def __init__(self, model: Model) -> None:
        self.spec = model._spec
        self.values = model._values
        spec = self.spec
        self.plain = [name for name in spec.parameters if name.rpartition(".")[0] not in spec.coefficients]
        forms = {name: declared.value for name, declared in spec.coefficients.items()}
        self.switches = {name: form for name, form in forms.items() if isinstance(form, TimeSwitch)}
        self.coefficients = [name for name, form in forms.items() if not isinstance(form, TimeSwitch | InForce)]
        self.of_programmes = [f"{name}.{part}" for name in spec.programmes for part in (*NUMBERS, "coverage")]
        self.defined: dict[Term, str] = {}

    def trace(
        self, function: Callable[..., object], past: Mapping[str, Term] | None = None, clock: str = "t"
    ) -> PyTree[Term]:
        """The terms that `function(t, y, p, past)` returns."""
        parameters = [*self.plain, *self.coefficients, *self.of_programmes]
        starts = {n: number(value) for n, value in self.values.items() if n.endswith(".initial")}
        terms = (
            Term(clock),
            {n: Term(n) for n in self.spec.initial},
            {n: Term(n) for n in parameters} | starts,
            dict(past or {}),
        )
        leaves, tree = jax.tree.flatten(terms, is_leaf=lambda leaf: isinstance(leaf, Term))

        def flat(*numbers: Array) -> object:
            t, y, p, earlier = jax.tree.unflatten(tree, numbers)
            for name, switch in self.switches.items():
                p[name] = switch.evaluate(t, {}, Names("parameter", p))
            return function(t, Names("compartment", y), Names("parameter", p), Names("delay", earlier))

        program, shape = jax.make_jaxpr(flat, return_shape=True)(*[np.float64(1)] * len(leaves))
        return jax.tree.unflatten(jax.tree.structure(shape), interpret(program.jaxpr, program.consts, leaves))

    def value(self, value: Value | Numbers | AgeStructured) -> Term:
        if isinstance(value, AgeStructured):
            raise ModelError("it has age structure")
        if callable(value):
            return self.trace(lambda t, y, p, _: value(p))
        return Term(value) if isinstance(value, str) else number(value)

    def history(self, entry: Value | Numbers) -> Term:
        return self.trace(lambda t, y, p, _: call_with(entry, t, p)) if callable(entry) else self.value(entry)

    def text(self, term: Term, least: int = 0) -> str:
        if term in self.defined:
            return self.defined[term]
        body = term.form.format(*(self.text(part, rank) for part, rank in term.parts)) if term.parts else term.form
        return body if term.rank >= least else f"({body})"

    def quoted(self, term: Term) -> str:
        text = self.text(term)
        return text if re.fullmatch(r"-?[\d.]+(e[+-]?\d+)?", text) else json.dumps(text, ensure_ascii=False)

    def delay(self, delay: kernels.Delay) -> Term:
        of = delay.of
        kernel = delay.kernel
        signal = Term(of) if isinstance(of, str) else self.trace(lambda t, y, p, _: call_with(of, t, y, p))

        def listed(values: Iterable[Value]) -> str:
            return ", ".join(self.text(self.value(value)) for value in values)

        if isinstance(kernel, kernels.Varying):
            length = self.text(self.trace(lambda t, y, p, _: call_with(kernel.length, t, y, p)))
            longest = "" if kernel.longest in (None, math.inf) else f", {listed([kernel.longest or 0.0])}"
            return Term(f"lag({self.text(signal)}, {length}{longest})")
        if isinstance(kernel, kernels.Points) and len(kernel.lags) == 1:
            return Term(f"lag({self.text(signal)}, {listed(kernel.lags)})")
        if isinstance(kernel, kernels.Points | kernels.Tabulated):
            form = (
                f"{'points' if isinstance(kernel, kernels.Points) else 'table'}([{listed(kernel.lags)}], "
                f"[{listed(kernel.weights)}])"
            )
        elif isinstance(kernel, kernels.Gamma):
            form = f"gamma({listed([kernel.shape, kernel.scale, kernel.cutoff])})"
        elif isinstance(kernel, kernels.Density):
            form = f"density({self.text(self.density(kernel))}, {listed(kernel.edges)})"
        else:
            form = f"uniform({listed(kernel.edges)})"
        return Term(f"spread({self.text(signal)}, {form})")

    def density(self, kernel: kernels.Density) -> Term:
        def traced(clock: str) -> Term:
            return self.trace(lambda s, y, p, _: call_with(kernel.function, s, p), clock=clock)

        if traced(clock="t").reads(_LAG):
            raise ModelError(f"a kernel's density reads a parameter named {_LAG!r}, which there means the lag")
        return traced(clock=_LAG)

    def definitions(self, terms: list[Term]) -> list[str]:
        uses: Counter[Term] = Counter()
        order = []

        def visit(term: Term) -> None:
            uses[term] += 1
            if uses[term] == 1:
                for part, _ in term.parts:
                    visit(part)
                order.append(term)

        for term in terms:
            visit(term)
        spec = self.spec
        taken = {*spec.parameters, *spec.coefficients, *spec.output_shapes}
        names = (name for count in itertools.count(1) if (name := f"term{count}") not in taken)
        lines: list[str] = []
        for term in order:
            if uses[term] > 1 and term.parts and len(self.text(term)) > _SHARED_LENGTH:
                name = next(names)
                lines.append(f"{name} = {self.quoted(term)}")
                self.defined[term] = name
        return lines

    def parameter(self, name: str) -> str:
        if name in self.coefficients:
            return _inline([self.coefficient(name), *_range_and_doc(self.spec.coefficients[name])])
        fields = [f"value = {_toml_number(self.values[name])}"]
        fields += _range_and_doc(self.spec.parameters[name])
        return _inline(fields + ([f"prior = {self.prior(name)}"] if name in self.spec.priors else []))

    def coefficient(self, name: str) -> str:
        declared = self.spec.coefficients[name]
        form = next((key for key, kind in COEFFICIENTS.items() if type(declared.value) is kind), None)
        if form is None:
            raise ModelError(f"{name!r} is a Python function")
        fields = {key: repr(setting) for key, setting in declared.value.settings().items()}
        for key in declared.value.numbers():
            value = np.asarray(self.values[f"{name}.{key}"])
            own = _range_and_doc(self.spec.parameters[f"{name}.{key}"])
            if own == _range_and_doc(number_of(name, declared, key)):
                fields[key] = repr(value.tolist())
            elif value.ndim:
                raise ModelError(f"'{name}.{key}' has a range or a doc of its own, which a file's {form} cannot")
            else:
                fields[key] = _inline([f"value = {value.tolist()!r}", *own])
        return f"{form} = {_inline(_entries(fields))}"

    def prior(self, name: str) -> str:
        prior = self.spec.priors[name]
        if isinstance(prior, Distribution):
            raise ModelError(f"the prior of {name!r} is a SciPy distribution, and not a form such as ('normal', 0, 1)")
        return _string([item if isinstance(item, str) else float(item) for item in prior])

    def chance(self, t: Array, y: Names, p: Names, past: Names) -> dict[str, dict[str, Array]]:
        """For each flow, what it declares beside its rate."""
        found: dict[str, dict[str, Array]] = {}
        for name, flow in self.spec.rates(t, y._values, p, past._values).items():
            found[name] = {} if flow.noise is None else {"noise": 1.0 * flow.noise}
            if flow.events is not None:
                is_loss = flow.events.name in self.spec.routes and flow.source is not None
                found[name] |= {"events": flow.events.rate, "size": -flow.events.size if is_loss else flow.events.size}
        return found

    def flow(self, name: str, rate: Term, chance: Mapping[str, Mapping[str, Term]]) -> str:
        route = self.spec.routes[name]
        own = chance[name]
        fields = [f"{key} = {_string(end)}" for key, end in (("from", route.source), ("to", route.target)) if end]
        if route.events:
            product = f"({self.text(own['size'])}) * {route.events}"
            fields += [f"rate = {_string(product)}", f"event = {_string(route.events)}"]
        else:
            fields += [f"rate = {self.quoted(rate)}", *["event = false"] * route.is_net]
        sides = {side: other for side, other in self.spec.routes.items() if other.events == name}
        changes = {
            str(other.source or other.target): self.quoted(chance[side]["size"]) for side, other in sides.items()
        }
        if changes:
            fields.append(f"changes = {_inline(_entries(changes))}")
        if route.has_noise:
            fields.append(f"noise = {self.quoted(own['noise'])}")
        if route.new_infection:
            fields.append("new_infection = true")
        if route.hiv_death is not None:
            fields.append(f"hiv_death = {_string(bool(route.hiv_death))}")
        return _inline(fields)

    def output(self, name: str, value: Term) -> str:
        caption = self.spec.caption(name)._asdict()
        fields = [f"{key} = {_string(text)}" for key, text in caption.items() if text]
        return _inline([f"value = {self.quoted(value)}", *fields]) if fields else self.quoted(value)

    def pulse(self, pulse: Pulse, past: Mapping[str, Term]) -> str:
        after = self.trace(lambda t, y, p, _: dict(call_with(pulse.set, t, y, p)))
        changes = _entries({name: self.quoted(term) for name, term in after.items()})
        return _inline([self.timing(pulse, past), f"set = {_inline(changes)}"])

    def times(self, times: Iterable[Value]) -> str:
        return f"[{', '.join(self.quoted(self.value(time)) for time in times)}]"

    def timing(self, pulse: Pulse, past: Mapping[str, Term]) -> str:
        if (when := pulse.when) is not None:
            at_start = f", at_start = {self.quoted(self.value(pulse.at_start))}" if pulse.at_start else ""
            return f"when = {self.quoted(self.trace(lambda *now: call_with(when, *now), past))}{at_start}"
        return f"at = {self.times(pulse.at)}" if pulse.at else f"every = {self.quoted(self.value(pulse.every or 0))}"

    def sections(self) -> dict[str, list[str]]:
        spec = self.spec
        values = self.values
        past = {name: self.delay(delay) for name, delay in spec.delays.items()}
        terms = self.trace(lambda t, y, p, earlier: spec.observe(t, y._values, p, earlier._values), past)
        economic = self.trace(lambda t, y, p, earlier: spec.economic_terms(t, y._values, p, earlier._values), past)
        outputs = [name for name in spec.outputs if name not in self.of_programmes]
        flows = [name for name, route in spec.routes.items() if route.events not in spec.routes]
        chance = self.trace(self.chance, past)
        definitions = self.definitions([terms[name] for name in (*flows, *outputs)])
        given = {n: values.get(f"{n}.history", spec.history.get(n)) for n in spec.initial}
        history = {name: self.history(entry) for name, entry in given.items() if entry is not None}
        declared = [name for name in (*self.plain, *self.coefficients) if name not in self.of_programmes]
        on_request = [name for name in spec.on_request if name not in declared and "." not in name]  # all_outputs
        named = {events: chance[name]["events"] for name in flows if (events := spec.routes[name].events)}
        named |= {name: terms[name] for name in on_request}
        definitions += _entries({name: self.quoted(term) for name, term in named.items()})
        starts = {**spec.initial, **{n: values[f"{n}.initial"] for n in spec.initial if f"{n}.initial" in values}}
        return {
            "initial": _entries({name: self.quoted(self.value(start)) for name, start in starts.items()}),
            "history": _entries({name: self.quoted(term) for name, term in history.items()}),
            "parameters": _entries({name: self.parameter(name) for name in declared}),
            "priors": _entries({name: self.prior(name) for name in spec.priors if name not in self.plain}),
            "define": definitions,
            "flows": _entries({name: self.flow(name, terms[name], chance) for name in flows}),
            "pulses": _entries({name: self.pulse(pulse, past) for name, pulse in spec.pulses.items()}),
            "outputs": _entries({name: self.output(name, terms[name]) for name in outputs}),
            **{f"programmes.{_key(name)}": self.programme(name, economic.eligible[name]) for name in spec.programmes},
            "economics": self.economics(economic) if spec.economics else [],
            "changes": self.changes(),
        }

    def programme(self, name: str, eligible: Term) -> list[str]:
        numbers = {number: self.parameter(f"{name}.{number}") for number in NUMBERS}
        return _entries(numbers | {"eligible": self.quoted(eligible)})

    def economics(self, terms: PyTree[Term]) -> list[str]:
        fields = {name: self.quoted(term) for name in ("cost", "years_lost") if (term := getattr(terms, name))}
        weights = _entries({name: self.quoted(weight) for name, weight in terms.disability.items()})
        return _entries(fields | {"disability": _inline(weights)})

    def changes(self) -> list[str]:
        tables: dict[str, list[str]] = {}
        latest: dict[str, float] = {}
        for override in self.spec.overrides:
            name = override.target.parameter
            window = self.spec.coefficients.get(override.window or "")
            if window is None or not isinstance(window.value, InForce):
                raise ModelError(f"{name!r} is changed in a way that a file cannot say")
            numbers = {key: self.values[f"{override.window}.{key}"] for key in window.value.numbers()}
            if numbers["at"] < latest.get(name, -math.inf):
                raise ModelError(f"the changes of {name!r} act out of the order of their times")
            latest[name] = float(numbers["at"])
            numbers["factor" if override.is_factor else "to"] = self.values[override.level]
            tables.setdefault(name, []).append(_inline(_entries({k: _toml_number(v) for k, v in numbers.items()})))
        return _entries({name: f"[{', '.join(own)}]" for name, own in tables.items()})

    def settings(self) -> list[str]:
        spec = self.spec
        optional = {
            "doc": spec.doc,
            "infected": list(spec.infected),
            "free": list(spec.free),
            "start": spec.start,
            "discrete": spec.dynamics.discrete,
            "fractional_order": spec.dynamics.fractional_order,
            "step": None if spec.dynamics.discrete else spec.step,
            "signed": spec.signed,
            "all_outputs": bool(spec.on_request),
        }
        entries: dict[str, object] = {"format": FORMAT, "name": spec.name, "time_unit": spec.time_unit}
        entries |= {key: value for key, value in optional.items() if value}
        period = {} if spec.period is None else {"period": self.quoted(self.value(spec.period))}
        switches = {"switches": self.times(spec.switches)} if spec.switches else {}
        return _entries({key: _string(value) for key, value in entries.items()} | period | switches)


def _range_and_doc(declared: Parameter[object]) -> list[str]:
    ends = {"min": declared.min, "max": declared.max}
    fields = [f"{key} = {_toml_number(float(end))}" for key, end in ends.items() if math.isfinite(end)]
    return fields + ([f"doc = {_string(declared.doc)}"] if declared.doc else [])


def _toml_number(value: Array | float) -> str:
    """Or a list of them. A whole number is written without its point."""
    return repr(np.asarray(value).tolist()).removesuffix(".0")


def _string(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _inline(fields: Iterable[str]) -> str:
    return f"{{ {', '.join(fields)} }}"


def _key(name: str) -> str:
    return name if re.fullmatch("[A-Za-z0-9_]+", name) else _string(name)


def _entries(table: Mapping[str, str]) -> list[str]:
    return [f"{_key(name)} = {text}" for name, text in table.items()]


def model_text(model: Model) -> str:
    """A model file for `model` with its current values, to start a variant from.

    The file keeps all that sets the model's numbers. What it cannot hold is refused by name: age structure, arrays,
    SciPy's distributions as priors, and functions other than those of its expressions.

    Args:
        model: one member, written in Python or read from a file. One that is as its file left it gives that text.

    >>> print(hj.model_text(hj.load_model("sica")))
    format = 1
    ...
    recruitment = { to = "S", rate = "Lambda" }
    ...
    """
    spec, batch = resolve(model)
    if spec.origin and spec.origin[0] == "file" and not batch.varying:
        original = parse_model(spec.origin[1], spec.name)._values
        if original.keys() == batch.values.keys() and all(
            np.array_equal(v, batch.values[n]) for n, v in original.items()
        ):
            return spec.origin[1]
    try:
        if spec.ages or any(spec.shapes.values()) or batch.varying:
            raise ModelError("it has age structure" if spec.ages else "it uses arrays")
        writer = _Writer(model)
        lines = writer.settings()
        for section, entries in writer.sections().items():
            lines += ["", f"[{section}]", *entries] if entries else []
        text = "\n".join(lines) + "\n"
        parse_model(text, "its text")
    except ModelError as error:
        is_from_a_file = spec.origin and spec.origin[0] == "file"
        remedy = "Change the values in its own file, or save its fit" if is_from_a_file else "Keep it in Python"
        raise ModelError(
            f"{spec.name!r} cannot be written as a model file: {str(error).rstrip('.')}. {remedy}."
        ) from None
    return text
