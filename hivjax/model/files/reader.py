"""Reading a model file."""

import dataclasses
import graphlib
import math
import os
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

from hivjax.errors import ModelError, hint
from hivjax.model.coefficients import Ramp, Sinusoid, Step, Table
from hivjax.model.files.document import MOST_BYTES, entry, expect, expect_keys, load_toml
from hivjax.model.files.expressions import CONSTANT, FLOW, PAST, STATE, TIME, Compiler, Scope
from hivjax.model.files.syntax import Node, normalise, parse
from hivjax.model.model import Model, assemble
from hivjax.model.parts import Flow, Pulse
from hivjax.model.text import decode, read_bytes
from hivjax.model.values import Array, Names, Parameter

FORMAT = 1
MOST_ENTRIES = 2000
MOST_TERMS = 20_000
COEFFICIENTS: dict[str, Any] = {"sinusoid": Sinusoid, "step": Step, "ramp": Ramp, "table": Table}

_SECTIONS = ("initial", "history", "parameters", "define", "flows", "equations", "pulses", "outputs")
_SETTINGS = {"name": str, "doc": str, "time_unit": str, "start": float, "step": float, "signed": bool}
_DYNAMIC = (CONSTANT, TIME, STATE, PAST)


def read_model(path: str | os.PathLike[str]) -> Model:
    return parse_model(decode(read_bytes(path, MOST_BYTES), str(path)), str(path))


@lru_cache(maxsize=32)
def parse_model(text: str, label: str) -> Model:
    """The model that `text` describes. The same text gives the same object, and so shares its compiled code."""
    model = _Reader(load_toml(text, label), label).model()
    return assemble(dataclasses.replace(model._spec, origin=("file", text)), model._values)


def _walk(node: Node) -> Iterator[Node]:
    yield node
    for part in node.parts:
        yield from _walk(part)


class _Reader:
    def __init__(self, document: dict[str, Any], label: str) -> None:
        self.document, self.label, self.terms = document, label, 0
        with entry(label, ""):
            if document.get("format", FORMAT) != FORMAT:
                raise ModelError(f"this hivjax reads format {FORMAT}, not {document['format']!r}. Upgrade hivjax.")
            expect_keys(document, [*_SECTIONS, *_SETTINGS, "format", "infected", "period", "free"], ["initial"])
            self.sections = {name: self._section(name) for name in _SECTIONS}
            if sum(map(len, self.sections.values())) > MOST_ENTRIES:
                raise ModelError(f"there are more than {MOST_ENTRIES} entries. Write so large a model in Python.")
        self.parameters = self._each("parameters", self._parameter)
        kinds: dict[str, str] = {}
        for section, kind in (("initial", STATE), ("parameters", "parameter"), ("define", "defined")):
            for name in self.sections[section]:
                with entry(label, f"[{section}] {name}"):
                    if name in kinds or name == "t":
                        raise ModelError("this name is already taken (t is time). Choose another.")
                    if not name.isidentifier() or name.startswith("_"):
                        raise ModelError("a name starts with a letter, and has only letters, digits and _.")
                varies = kind == "parameter" and not isinstance(self.parameters[name].value, float)
                kinds[name] = "coefficient" if varies else kind
        self.compiler = Compiler(dict.fromkeys(self.sections["flows"], FLOW) | kinds)

    def _section(self, name: str) -> dict[str, Any]:
        table = expect(self.document.get(name, {}), dict, f"[{name}]")
        entries = {normalise(key): value for key, value in table.items()}
        if len(entries) < len(table):
            raise ModelError(f"two names in [{name}] are the same but for how a letter is encoded. Remove one.")
        return entries

    def _each(self, section: str, read: Callable[[Any], Any], of_compartments: bool = False) -> dict[str, Any]:
        found = {}
        for name, value in self.sections[section].items():
            with entry(self.label, f"[{section}] {name}"):
                found[self._compartment(name) if of_compartments else name] = read(value)
        return found

    def model(self) -> Model:
        compiler, document = self.compiler, self.document
        self._define()
        routes = self._each("flows", self._flow)
        equations = self._each("equations", lambda text: compiler.bind(self._parse(text), _DYNAMIC), True)
        routes |= {f"{name}_equation": Flow(None, name, rate) for name, rate in equations.items()}

        def flows(t: Array, y: Names, p: Names, past: Names) -> dict[str, Flow]:
            rates = compiler.evaluate([flow.rate for flow in routes.values()], Scope(p, t, y, past))
            return {name: dataclasses.replace(flow, rate=rate) for (name, flow), rate in zip(routes.items(), rates)}

        parts = {
            "initial": self._each("initial", lambda text: compiler.value(self._parse(text))),
            "history": self._each("history", self._history, True),
            "pulses": self._each("pulses", self._pulse),
            "outputs": self._each("outputs", self._output),
        }
        with entry(self.label, ""):
            if not routes and not parts["pulses"]:
                raise ModelError("nothing changes in this model. Add [flows] or [equations].")
            settings = {key: expect(document[key], kind, key) for key, kind in _SETTINGS.items() if key in document}
            return Model(
                flows,
                parameters=self.parameters | compiler.switches,
                delays=compiler.delays,
                infected=[self._compartment(name) for name in expect(document.get("infected", []), list, "infected")],
                free=[normalise(expect(name, str, "free")) for name in expect(document.get("free", []), list, "free")],
                period=compiler.value(self._parse(document["period"])) if "period" in document else None,
                **{"name": Path(self.label).stem, **settings, **parts},
            )

    def _parse(self, value: Any) -> Node:
        if not isinstance(value, str):
            number = expect(value, float, "an expression goes in quotes, and anything else")
            if math.isinf(number):
                raise ModelError("this must be a finite number.")
            return Node("number", repr(number))
        node = parse(value)
        self.terms += sum(1 for _ in _walk(node))
        if self.terms > MOST_TERMS:
            raise ModelError(f"the file has more than {MOST_TERMS} terms. Write so large a model in Python.")
        return node

    def _compartment(self, name: Any) -> str:
        declared = self.compiler.declared(normalise(expect(name, str, "a compartment's name")))
        if declared not in self.sections["initial"]:
            raise ModelError(f"{name[:40]!r} is not a compartment in [initial]. {hint(name, self.sections['initial'])}")
        return declared

    def _parameter(self, value: Any) -> Parameter:
        if not isinstance(value, dict):
            return Parameter(expect(value, float, "a parameter (formulas belong in [define])"))
        expect_keys(value, ["value", "min", "max", "doc", *COEFFICIENTS])
        forms = [key for key in ("value", *COEFFICIENTS) if key in value]
        if len(forms) != 1:
            raise ModelError(f"give exactly one of: value, {', '.join(COEFFICIENTS)}.")
        lowest, highest = (
            expect(value.get(key, far), float, key) for key, far in (("min", -math.inf), ("max", math.inf))
        )
        given = (
            expect(value["value"], float, "value")
            if forms == ["value"]
            else self._coefficient(forms[0], value[forms[0]])
        )
        return Parameter(given, lowest, highest, expect(value.get("doc", ""), str, "doc"))

    def _coefficient(self, form: str, numbers: Any) -> Any:
        fields = dataclasses.fields(COEFFICIENTS[form])
        expect_keys(numbers, [f.name for f in fields], [f.name for f in fields if f.default is dataclasses.MISSING])
        if form == "table":
            return Table(**{k: [expect(x, float, k) for x in expect(v, list, k)] for k, v in numbers.items()})
        return COEFFICIENTS[form](
            **{k: self._parameter(v) if isinstance(v, dict) else expect(v, float, k) for k, v in numbers.items()}
        )

    def _define(self) -> None:
        nodes = self._each("define", self._parse)
        needs = {
            name: sorted({str(self.compiler.declared(n.text)) for n in _walk(node) if n.kind == "name"} & set(nodes))
            for name, node in nodes.items()
        }
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as cycle:
            circle = " -> ".join(cycle.args[1][:8])
            raise ModelError(f"{self.label}, [define]: {circle} is a circle. Define one without the others.") from None
        for name in order:
            with entry(self.label, f"[define] {name}"):
                self.compiler.define(name, nodes[name])

    def _flow(self, table: Any) -> Flow:
        expect_keys(table, ["from", "to", "rate", "new_infection"], ["rate"])
        source, target = (self._compartment(table[end]) if end in table else None for end in ("from", "to"))
        if source is None and target is None:
            raise ModelError("a flow needs `from`, `to` or both.")
        rate = self.compiler.bind(self._parse(table["rate"]), _DYNAMIC)
        return Flow(source, target, rate, expect(table.get("new_infection", False), bool, "new_infection"))

    def _history(self, text: Any) -> Any:
        bound = self.compiler.bind(self._parse(text), (CONSTANT, TIME))
        if bound.kind in ("number", "parameter"):
            return float(bound.text) if bound.kind == "number" else bound.text
        if any(kind == "coefficient" for kind, _ in self.compiler.uses(bound)):
            raise ModelError(
                "a history must be a smooth formula of t and constant parameters. Start the model earlier."
            )
        return lambda t, p: self.compiler.evaluate([bound], Scope(p, t))[0]

    def _pulse(self, table: Any) -> Pulse:
        expect_keys(table, ["every", "at", "set"], ["set"])
        changes = {
            self._compartment(name): self.compiler.bind(self._parse(text), (CONSTANT, TIME, STATE))
            for name, text in expect(table["set"], dict, "set").items()
        }
        at = table.get("at", [])
        return Pulse(
            lambda t, y, p: dict(zip(changes, self.compiler.evaluate(list(changes.values()), Scope(p, t, y)))),
            every=self.compiler.value(self._parse(table["every"])) if "every" in table else None,
            at=[self.compiler.value(self._parse(time)) for time in (at if isinstance(at, list) else [at])],
        )

    def _output(self, text: Any) -> Callable[..., Array]:
        bound = self.compiler.bind(self._parse(text), (*_DYNAMIC, FLOW))
        return lambda t, y, p, now: self.compiler.evaluate([bound], Scope(p, t, y, now))[0]
