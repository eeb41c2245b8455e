"""Reading what a model file declares for decisions: [programmes], [economics] and [changes]."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from hivjax.errors import ModelError
from hivjax.model.changes.change import Change
from hivjax.model.coefficients.forms import Coefficient
from hivjax.model.economics import programmes
from hivjax.model.economics.economics import Economics
from hivjax.model.economics.quantities import Quantity
from hivjax.model.files import declarations
from hivjax.model.files.document import entry, expect, expect_keys
from hivjax.model.files.language.evaluation import CONSTANT, COVERAGE, FLOW, PAST, STATE, TIME, Scope
from hivjax.model.files.language.expressions import Compiler, Formula
from hivjax.model.files.language.syntax import Node, normalise
from hivjax.model.strata import split
from hivjax.model.values import Parameter, constants

Parse: TypeAlias = Callable[[object], Node]

_ANYTHING = (CONSTANT, TIME, STATE, PAST, FLOW)


def _by_name(table: Mapping[str, object]) -> dict[str, dict[tuple[str, ...], object]]:
    """The keys `x[a]` and `x[b]` as pieces of `x`."""
    found: dict[str, dict[tuple[str, ...], object]] = {}
    for key, value in table.items():
        name, indices = split(normalise(key))
        found.setdefault(name, {})[indices] = value
    return found


def _formulas(pieces: Mapping[tuple[str, ...], object], parse: Parse) -> list[Formula]:
    return [Formula(indices, parse(value)) for indices, value in pieces.items()]


def _plain(name: str, pieces: Mapping[tuple[str, ...], object]) -> object:
    if list(pieces) != [()]:
        raise ModelError(f"{name!r} takes no indices.")
    return pieces[()]


class ProgrammeTable(NamedTuple):
    """One table of [programmes]. Its coverage and its eligible are bound like the entries of [define]."""

    name: str
    numbers: dict[str, Parameter[float | np.ndarray | Coefficient]]
    eligible: dict[tuple[str, ...], object]

    @classmethod
    def read(cls, name: str, given: object) -> "ProgrammeTable":
        table = _by_name(expect(given, dict, "a programme"))
        expect_keys(table, [*programmes.NUMBERS, "eligible"], ["spend", "unit_cost", "eligible"])
        eligible = table.pop("eligible")
        numbers = {number: declarations.parameter(_plain(number, pieces)) for number, pieces in table.items()}
        return cls(name, {"saturation": Parameter(1.0), **numbers}, eligible)

    def kinds(self) -> dict[str, str]:
        """Those of the names that it gives to expressions."""
        varies = {number: isinstance(own.value, Coefficient) for number, own in self.numbers.items()}
        own = {number: "coefficient" if is_varying else "parameter" for number, is_varying in varies.items()}
        own |= {"eligible": "defined", "coverage": "defined"}
        return {f"{self.name}.{part}": kind for part, kind in own.items()}

    def definitions(self, parse: Parse) -> dict[str, list[Formula]]:
        eligible = Node("name", f"{self.name}.eligible")
        total = eligible if () in self.eligible else Node("call", "sum", (eligible,))
        numbers = (Node("name", f"{self.name}.{number}") for number in programmes.NUMBERS)
        return {
            eligible.text: _formulas(self.eligible, parse),
            f"{self.name}.coverage": [Formula((), Node("call", COVERAGE, (*numbers, total)))],
        }

    def programme(self, compiler: Compiler) -> programmes.Programme:
        eligible = f"{self.name}.eligible"
        return programmes.Programme(
            spend=self.numbers["spend"],
            unit_cost=self.numbers["unit_cost"],
            saturation=self.numbers["saturation"],
            eligible=_quantity(compiler, compiler.definitions[eligible]),
            strata=compiler.axes[eligible],
        )


def _quantity(compiler: Compiler, bound: Node) -> Quantity:
    """Plain numbers stay numbers, so that they are checked at once and a report can list them."""
    if compiler.uses(bound):
        return compiler.function(bound)
    with jax.ensure_compile_time_eval():
        return np.asarray(compiler.evaluate([bound], Scope(constants({})))[0])


def economics(
    section: Mapping[str, object], label: str, compiler: Compiler, parse: Parse, compartment: Callable[[str], str]
) -> Economics:
    table = _by_name(section)
    with entry(label, "[economics]"):
        expect_keys(table, ["cost", "disability", "years_lost"])
        weights = expect(_plain("disability", table.pop("disability", {(): {}})), dict, "disability")
    quantities: dict[str, Quantity] = {}
    strata = {}
    for name, pieces in table.items():
        with entry(label, f"[economics] {name}"):
            bound = compiler.bind_array(name, _formulas(pieces, parse), _ANYTHING, None)
            quantities[name] = _quantity(compiler, bound)
            strata[name] = tuple(index.stratum for index in bound.indices if bound.kind == "pieces")
    disability = {}
    for written, pieces in _by_name(weights).items():
        with entry(label, f"[economics] disability of {written}"):
            name = compartment(written)
            axes = () if list(pieces) == [()] else compiler.axes[name]
            bound = compiler.bind_array(name, _formulas(pieces, parse), _ANYTHING, axes, Node("number", "0"))
            disability[name] = _quantity(compiler, bound)
    with entry(label, "[economics]"):
        return Economics(
            cost=quantities.get("cost"), disability=disability, years_lost=quantities.get("years_lost"), strata=strata
        )


def changes(given: object) -> list[Change]:
    """Of one key in [changes]."""
    if isinstance(given, dict) and any(isinstance(inner, dict | list) for inner in given.values()):
        raise ModelError('a change holds single numbers, and a name with a point needs quotes: "art.spend" = { ... }.')
    tables = given if isinstance(given, list) and given else [given]
    checked = [expect_keys(table, ["at", "to", "factor", "until"], ["at"]) for table in tables]
    return [Change(**{key: declarations.number(value, key) for key, value in table.items()}) for table in checked]
