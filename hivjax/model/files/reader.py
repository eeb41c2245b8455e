"""Reading a model file."""

import dataclasses
import graphlib
import math
import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import numpy as np

from hivjax.errors import ModelError, hint
from hivjax.model.changes.checks import require_within
from hivjax.model.coefficients.forms import Coefficient
from hivjax.model.files import decisions, declarations
from hivjax.model.files.document import (
    FORMAT,
    MOST_ENTRIES,
    MOST_TERMS,
    entry,
    expect,
    expect_keys,
    load_toml,
)
from hivjax.model.files.flows import DYNAMIC, FlowFormulas
from hivjax.model.files.infections import Equations, Infection, Key
from hivjax.model.files.language.evaluation import CONSTANT, FLOW, STATE, TIME, Scope, walk
from hivjax.model.files.language.expressions import Compiler, Formula
from hivjax.model.files.language.products import Multiplier
from hivjax.model.files.language.syntax import Node, normalise, parse
from hivjax.model.flows import Flow
from hivjax.model.indexing import Indices, Placement, letters_of
from hivjax.model.model import Model, assemble, resolve
from hivjax.model.parameters import Params, checked_prior, joined_priors
from hivjax.model.parts import Caption, Output, Pulse
from hivjax.model.spec import Route, Spec
from hivjax.model.strata import Strata, joined, split
from hivjax.model.tracing.validation import validate
from hivjax.model.values import Names, Value
from hivjax.numerics.arrays import Array
from hivjax.numerics.distributions import Ranges

_SECTIONS = "strata initial history parameters priors define flows equations new_infections pulses outputs".split()
_SECTIONS += ["programmes", "economics", "changes"]
_SETTINGS = "name doc time_unit start step discrete signed format infected period free switches all_outputs".split()
_SETTINGS += ["fractional_order"]

Read = TypeVar("Read")


@lru_cache(maxsize=32)
def parse_model(text: str, label: str) -> Model:
    """The model that `text` describes. The same text gives the same object, and so shares its compiled code."""
    reader = _Reader(load_toml(text, label), label)
    model = reader.model()
    spec = dataclasses.replace(
        model._spec, origin=("file", text), on_request=reader.on_request(model._spec), definitions=reader.definitions()
    )
    return assemble(spec.keeping_traces_of(model._spec), model._values)


def _with_changes(model: Model, changes: Params, free: list[str], priors: Ranges) -> Model:
    """`free` and `priors` come last, since they may name the numbers of a change."""
    spec, batch = resolve(model, changes)
    require_within(spec, batch, spec.start, math.inf, besides=model._spec)
    spec = dataclasses.replace(spec, free=tuple(free), priors=joined_priors(spec.priors, priors))
    validate(spec)
    return assemble(spec, batch.values)


class _Reader:
    def __init__(self, document: dict[str, object], label: str) -> None:
        self.document = document
        self.label = label
        self.terms = 0
        with entry(label, ""):
            if document.get("format", FORMAT) != FORMAT:
                raise ModelError(f"this hivjax reads format {FORMAT}, not {document['format']!r}. Upgrade hivjax.")
            expect_keys(document, [*_SECTIONS, *_SETTINGS], ["initial"])
            self.sections = {name: self._section(name) for name in _SECTIONS}
            if sum(map(len, self.sections.values())) > MOST_ENTRIES:
                raise ModelError(f"there are more than {MOST_ENTRIES} entries. Write so large a model in Python.")
        self.strata = strata = self._strata()
        self.captions = self._take_captions()
        self._each("initial", lambda key, _: strata.shape(split(key)[1]))
        self.compartments = dict(split(key) for key in self.sections["initial"])
        with entry(label, "[initial]"):
            strata.require_few_states(self.compartments)
        self.parameters = self._each(
            "parameters", lambda key, value: declarations.parameter(value, strata.shape(split(key)[1]))
        )
        self.programmes = self._each("programmes", decisions.ProgrammeTable.read)
        axes = self.compartments | dict(split(key) for key in self.parameters)
        self.compiler = Compiler(dict.fromkeys(self.sections["flows"], FLOW) | self._kinds(), strata, axes)

    def _section(self, name: str) -> dict[str, object]:
        table = expect(self.document.get(name, {}), dict, f"[{name}]")
        entries = {normalise(key): value for key, value in table.items()}
        if len(entries) < len(table):
            raise ModelError(f"two names in [{name}] are the same but for how a letter is encoded. Remove one.")
        return entries

    def _strata(self) -> Strata:
        def labels(name: str, given: object) -> tuple[str, ...]:
            if isinstance(given, list):
                return Strata.of({name: [normalise(x) if isinstance(x, str) else x for x in given]}).labels_of[name]
            return Strata.of({name: expect(given, int, "a stratum that is no list of labels")}).labels_of[name]

        return Strata(tuple(self._each("strata", labels).items()))

    def _take_captions(self) -> dict[str, Caption]:
        """The units and labels in [outputs], which is left with the formulas alone."""
        captions: dict[str, Caption] = {}
        outputs = self.sections["outputs"]
        for key in [key for key, given in outputs.items() if isinstance(given, dict)]:
            with entry(self.label, f"[outputs] {key}"):
                table = expect_keys(outputs[key], ["value", *Caption._fields], ["value"])
                caption = Caption(*(expect(table.get(field, ""), str, field) for field in Caption._fields))
                if captions.setdefault(split(key)[0], caption) != caption:
                    raise ModelError("another part of this output has another unit or label. Declare them once.")
            outputs[key] = table["value"]
        return captions

    def _kinds(self) -> dict[str, str]:
        kinds: dict[str, str] = {}
        for section, kind in (("initial", STATE), ("parameters", "parameter"), ("define", "defined")):
            for key in self.sections[section]:
                name, indices = split(key)
                is_another_piece = indices and kinds.get(name) == kind == "defined"
                with entry(self.label, f"[{section}] {key}"):
                    if (name in kinds and not is_another_piece) or name == "t":
                        raise ModelError("this name is already taken (t is time). Choose another.")
                    if not name.isidentifier() or name.startswith("_"):
                        raise ModelError("a name starts with a letter, and has only letters, digits and _.")
                varies = kind == "parameter" and isinstance(self.parameters[key].value, Coefficient)
                kinds[name] = "coefficient" if varies else kind
        return kinds | {name: kind for table in self.programmes.values() for name, kind in table.kinds().items()}

    def _each(self, section: str, read: Callable[[str, object], Read]) -> dict[str, Read]:
        found = {}
        for key, value in self.sections[section].items():
            with entry(self.label, f"[{section}] {key}"):
                found[key] = read(key, value)
        return found

    def _formulas(self, section: str, of_compartments: bool = False) -> dict[str, list[Formula]]:
        """For each name in the section, the formulas that give its entries."""
        found: dict[str, list[Formula]] = {}
        for key, text in self.sections[section].items():
            name, indices = split(key) if self.strata.labels else (key, ())
            with entry(self.label, f"[{section}] {key}"):
                name = self._compartment(name) if of_compartments else name
                found.setdefault(name, []).append(Formula(indices, self._parse(text)))
        return found

    def _bound(self, section: str, name: str, formulas: list[Formula], allowed: Iterable[str]) -> Node:
        with entry(self.label, f"[{section}] {'; '.join(joined(name, formula.indices) for formula in formulas)}"):
            axes = self.compartments[name] if section in ("equations", "history") else None
            rest = Node("number", "0") if section == "equations" else None
            return self.compiler.bind_array(name, formulas, allowed, axes, rest)

    def model(self) -> Model:
        compiler = self.compiler
        unbound = self._each("flows", self._parsed_flow)
        early = self._define(unbound)
        moves = {name: early.get(name) or self._bound_flow(name, flow) for name, flow in unbound.items()}
        moves = self._each("flows", lambda name, _: moves[name].with_the_rest_bound(compiler))
        with entry(self.label, ""):
            infected = [self._compartment(name) for name in expect(self.document.get("infected", []), list, "infected")]
        equations = self._formulas("equations", of_compartments=True)
        if self.sections["new_infections"]:
            infections, equations = self._infections_apart(equations, infected)
            moves |= self._flows_of_infections(infections)
        for name, formulas in equations.items():
            if (flow := f"{name}_equation") in moves:
                raise ModelError(
                    f"{self.label}, [flows] {flow}: this is the name of {name}'s equation. Choose another."
                )
            bound = self._bound("equations", name, formulas, DYNAMIC)
            moves[flow] = FlowFormulas.of_equation(name, [own.node for own in formulas], bound, compiler)

        def flows(t: Array, y: Names, p: Names, past: Names) -> dict[str, Flow]:
            nodes = [node for move in moves.values() for node in move.nodes]
            values = iter(compiler.evaluate(nodes, Scope(p, t, y, past)))
            return {name: move.flow(values) for name, move in moves.items()}

        initial = self._each("initial", self._initial)
        history = {name: self._history(name, own) for name, own in self._formulas("history", True).items()}
        pulses = self._each("pulses", self._pulse)
        outputs = dict(self._output(name, own) for name, own in self._formulas("outputs").items())
        priors = self._each("priors", lambda name, given: checked_prior(name, declarations.prior(given)))
        programmes = self._each("programmes", lambda name, _: self.programmes[name].programme(compiler))
        economics = None
        if section := self.sections["economics"]:
            economics = decisions.economics(section, self.label, compiler, self._parse, self._compartment)
        changes = self._each("changes", lambda _, given: decisions.changes(given))
        with entry(self.label, ""):
            if not moves and not pulses:
                raise ModelError("nothing changes in this model. Add [flows] or [equations].")
            get = self.document.get
            free = [normalise(expect(name, str, "free")) for name in expect(get("free", []), list, "free")]
            model = Model(
                flows,
                strata=self.strata.labels_of,
                initial=initial,
                history=history,
                pulses=pulses,
                outputs=outputs,
                switches=[self._constant(time) for time in expect(get("switches", []), list, "switches")],
                period=self._constant(get("period")) if "period" in self.document else None,
                parameters={**self.parameters, **compiler.switches},
                delays=compiler.delays,
                infected=infected,
                programmes=programmes,
                economics=economics,
                free=() if changes else free,
                name=expect(get("name", Path(self.label).stem), str, "name"),
                doc=expect(get("doc", ""), str, "doc"),
                time_unit=expect(get("time_unit", "years"), str, "time_unit"),
                start=expect(get("start", 0), float, "start"),
                step=expect(get("step"), float, "step") if "step" in self.document else None,
                discrete=declarations.number(get("discrete"), "discrete") if "discrete" in self.document else None,
                fractional_order=self._order(),
                priors={} if changes else priors,
                signed=expect(get("signed", False), bool, "signed"),
            )
            return _with_changes(model, changes, free, priors) if changes else model

    def _order(self) -> float | str | None:
        given = self.document.get("fractional_order")
        if isinstance(given, str) and (name := self.compiler.declared(normalise(given.strip()))):
            return name
        if given is None or (isinstance(given, str) and given.isidentifier()):  # the model names what is unknown
            return given
        if isinstance(given, str) and any(part.kind == "name" for part in walk(parse(given))):
            raise ModelError("`fractional_order` is a number or one parameter's name, and cannot be a formula.")
        return declarations.number(given, "fractional_order")

    def on_request(self, spec: Spec) -> dict[str, Callable[..., Array]]:
        """With `all_outputs`, the parameters and definitions that a solution can be asked for too."""
        with entry(self.label, ""):
            if not expect(self.document.get("all_outputs", False), bool, "all_outputs"):
                return {}
        kinds = self.compiler.kinds.items()
        return {
            n: self.compiler.function(Node(kind, n))
            for n, kind in kinds
            if kind != FLOW and n not in spec.output_shapes
        }

    def definitions(self) -> dict[str, Callable[..., Array]]:
        """Those of [define], by their names with their strata."""
        names = [name for name in self.compiler.definitions if self.compiler.kinds.get(name) == "defined"]
        names = [name for name in names if not name.endswith(".eligible")]  # which would lend its name to any equal sum
        return {joined(n, self.compiler.axes.get(n, ())): self.compiler.function(Node("defined", n)) for n in names}

    def _infections_apart(
        self, equations: dict[str, list[Formula]], infected: list[str]
    ) -> tuple[list[Infection], dict[str, list[Formula]]]:
        """The terms that [new_infections] names, and the equations without them."""
        for name, formulas in equations.items():
            self._bound("equations", name, formulas, DYNAMIC)  # so that a mistake is reported where it is written
        definitions = {name: own[0].node for name, own in self._formulas("define").items() if not own[0].indices}
        by_key = {(name, formula.indices): formula.node for name, own in equations.items() for formula in own}
        parted = Equations(by_key, Multiplier(self.compiler.declared, definitions), self.compartments)

        def letters(key: Key) -> set[str]:
            return set(letters_of(self._end(joined(*key))[1]))

        def gives_way(key: Key) -> bool:
            """Whether another key may give some of its entries, where a shifted index falls off the end."""
            written = [part.text for node in walk(by_key[key]) if node.kind == "index" for part in node.parts]
            return len(equations[key[0]]) > 1 and bool(letters(key)) and any(re.search("[+-]", w) for w in written)

        for name, formulas in self._formulas("new_infections", of_compartments=True).items():
            for indices, terms in formulas:
                with entry(self.label, f"[new_infections] {joined(name, indices)}"):
                    if name not in infected:
                        raise ModelError(f"{name!r} is not infected. List it in `infected`, above the first section.")
                    parted.name((name, indices), terms)
                    if gives_way((name, indices)):
                        raise ModelError("its equation has a shifted index. Write this infection under [flows].")
        infections = parted.infections(
            infected, lambda one, other: letters(one) == letters(other) and not gives_way(one)
        )
        rest = {
            name: [Formula(formula.indices, parted.rest[name, formula.indices]) for formula in own]
            for name, own in equations.items()
        }
        return infections, rest

    def _flows_of_infections(self, infections: list[Infection]) -> dict[str, FlowFormulas]:
        """`I_infection`, and if I has several, `I_infection_2` and so on."""
        flows: dict[str, FlowFormulas] = {}
        for found in infections:
            source, leaves = self._end(found.source and joined(*found.source))
            target, arrives = self._end(joined(*found.target))
            earlier = sum(flow.route.target == target for flow in flows.values())
            name = f"{target}_infection" + (f"_{earlier + 1}" if earlier else "")
            if name in self.compiler.kinds:
                raise ModelError(f"{self.label}: {name!r} is the name of a flow of [new_infections]. Choose another.")
            self.compiler.kinds[name] = FLOW
            route = Route(source, target, True, Placement(leaves, arrives) if leaves or arrives else None)
            flows[name] = self._bound_flow(name, FlowFormulas(route, found.rate))
        return flows

    def _parse(self, value: object) -> Node:
        if not isinstance(value, str):
            number = expect(value, float, "an expression goes in quotes, and anything else")
            if math.isinf(number):
                raise ModelError("this must be a finite number.")
            return Node("number", repr(number))
        node = parse(value, self.compiler.kinds)
        self.terms += sum(1 for _ in walk(node))
        if self.terms > MOST_TERMS:
            raise ModelError(f"the file has more than {MOST_TERMS} terms. Write so large a model in Python.")
        return node

    def _constant(self, text: object) -> Value:
        return self.compiler.value(self._parse(text))

    def _compartment(self, written: object) -> str:
        name = normalise(expect(written, str, "a compartment's name"))
        declared = self.compiler.declared(name)
        if declared is None or declared not in self.compartments:
            raise ModelError(f"{name[:40]!r} is not a compartment in [initial]. {hint(name, self.compartments)}")
        return declared

    def _initial(self, key: str, value: object) -> Value | np.ndarray:
        name, axes = split(key)
        compiler = self.compiler
        shape = self.strata.shape(axes)
        if not isinstance(value, list):
            return compiler.constant(compiler.bind_array(name, [Formula(axes, self._parse(value))], (CONSTANT,), axes))
        items = [compiler.bind(self._parse(item), (CONSTANT,)) for item in declarations.nested(value, shape)]
        if all(item.kind == "number" for item in items):
            return np.reshape([float(item.text) for item in items], shape)
        return lambda p: compiler.evaluate([Node("list", "", tuple(items))], Scope(p))[0].reshape(shape)

    def _define(self, flows: dict[str, FlowFormulas]) -> dict[str, FlowFormulas]:
        """Bind the definitions, each after what it reads. The flows that had to be bound on the way are returned."""
        compiler = self.compiler
        starts = self._starts()
        formulas = self._formulas("define") | starts
        for name, table in self.programmes.items():
            with entry(self.label, f"[programmes] {name}"):
                formulas |= table.definitions(self._parse)
        rates = {name: [Formula((), flow.rate)] for name, flow in flows.items() if compiler.kinds[name] == FLOW}
        needs = {}
        for name, own in (formulas | rates).items():
            nodes = [node for formula in own for node in walk(formula.node)]
            read = [compiler.declared(n.text) if n.kind in ("name", "index") else compiler.start_of(n) for n in nodes]
            delayed = {flow for formula in own for flow in compiler.delayed_flows(formula.node)}
            needs[name] = sorted(set(map(str, read)) & set(formulas) | delayed)
        needed = {name for names in needs.values() for name in names}
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as cycle:
            circle = " -> ".join(cycle.args[1][:8])
            if own_past := [name for name in cycle.args[1] if name in rates]:
                raise ModelError(
                    f"{self.label}, [flows] {own_past[0]}: {circle} is a circle, in which a flow is delayed within its "
                    "own rate. Only compartments have a history, so write the delay in terms of those."
                ) from None
            raise ModelError(f"{self.label}, [define]: {circle} is a circle. Define one without the others.") from None
        early: dict[str, FlowFormulas] = {}
        for name in order:
            if name in rates:
                if name in needed:
                    early[name] = self._bound_flow(name, flows[name])
                continue
            if name in starts:
                with entry(self.label, f"[initial] {name.removesuffix('.initial')}"):
                    bound = Node("unless set", name, (compiler.bind(starts[name][0].node, (CONSTANT,)),))
            else:
                section = "programmes" if "." in name else "define"
                bound = self._bound(section, name, formulas[name], DYNAMIC)
            compiler.define(name, bound)
        return early

    def _starts(self) -> dict[str, list[Formula]]:
        """The initial values that `initial(X)` can read, which are ordered and bound like definitions."""
        if not re.search(r"initial\s*\(", str(self.document)):
            return {}
        formulas = self._each("initial", lambda _, given: None if isinstance(given, list) else self._parse(given))
        return {f"{name}.initial": [Formula((), node)] for name, node in formulas.items() if node and "[" not in name}

    def _end(self, written: object) -> tuple[str | None, Indices]:
        if written is None:
            return None, ()
        name, indices = split(normalise(expect(written, str, "a compartment's name")))
        name = self._compartment(name)
        return name, self.compiler.indexer.resolve(name, indices, self.compartments[name])

    def _parsed_flow(self, name: str, given: object) -> FlowFormulas:
        if self.strata.labels and split(name)[1]:
            raise ModelError("a flow's name takes no indices. It runs over the letters in `from` and `to`.")
        flow = FlowFormulas.read(given, self._parse, self._end)
        if flow.route.events in self.sections["flows"]:
            raise ModelError(f"`event` names the flow {flow.route.events!r}. Give that flow `changes` instead.")
        return flow

    def _bound_flow(self, name: str, flow: FlowFormulas) -> FlowFormulas:
        with entry(self.label, f"[flows] {name}"):
            return flow.with_rate_bound(name, self.compiler)

    def _history(self, name: str, formulas: list[Formula]) -> Value:
        bound = self._bound("history", name, formulas, (CONSTANT, TIME))
        if bound.kind in ("number", "parameter") and not bound.indices:
            return self.compiler.constant(bound)
        return lambda t, p: self.compiler.evaluate([bound], Scope(p, t))[0]

    def _pulse(self, _: str, given: object) -> Pulse:
        table = expect_keys(given, ["every", "at", "when", "at_start", "set"], ["set"])
        compiler = self.compiler
        formulas: dict[str, list[Formula]] = {}
        for key, text in expect(table["set"], dict, "set").items():
            name, indices = split(normalise(key))
            formulas.setdefault(self._compartment(name), []).append(Formula(indices, self._parse(text)))
        changes = [
            compiler.bind_array(name, own, (CONSTANT, TIME, STATE), self.compartments[name], Node(STATE, name))
            for name, own in formulas.items()
        ]
        at = table.get("at", [])
        at_start = table.get("at_start", False)
        return Pulse(
            lambda t, y, p: dict(zip(formulas, compiler.evaluate(changes, Scope(p, t, y)))),
            every=self._constant(table["every"]) if "every" in table else None,
            at=[self._constant(time) for time in (at if isinstance(at, list) else [at])],
            when=self.compiler.function(compiler.bind(self._parse(table["when"]), DYNAMIC))
            if "when" in table
            else None,
            at_start=at_start if isinstance(at_start, bool) else self._constant(at_start),
        )

    def _output(self, name: str, formulas: list[Formula]) -> tuple[str, Output]:
        bound = self._bound("outputs", name, formulas, (*DYNAMIC, FLOW))
        key = joined(name, [index.stratum for index in bound.indices if bound.kind == "pieces"])
        return key, Output(self.compiler.function(bound), **self.captions.get(name, Caption())._asdict())
