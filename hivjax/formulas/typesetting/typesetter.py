"""Formulas as displays that fit the page. It decides which names are shown, numbers them, and defines each once."""

from collections.abc import Sequence
from functools import cache
from itertools import count
from typing import NamedTuple

from sympy import Add, Basic, Expr, Function, ImmutableMatrix, Mul, Piecewise, Symbol
from sympy.core.function import AppliedUndef

from hivjax.formulas.algebra import names
from hivjax.formulas.algebra.names import Named, all_names, names_in, reads, rewriter, size, symbols_of
from hivjax.formulas.algebra.system import System
from hivjax.formulas.typesetting import printer
from hivjax.formulas.typesetting.printer import Printer, Rank, width, with_indicators
from hivjax.model.notation import tex_name, tex_names

LINE = 70  # letters that fit a line of 16 cm at 11 points, with some to spare
_SHORT = 16  # letters, up to which a formula is clearer without names
_MAY_BE_WRITTEN_OUT = (names.RATES, names.CONSTANT, names.SLOPE, names.SHARED)
_KINDS = (names.UNKNOWN, names.NUMBER, names.FORCE, names.SHARED, names.CONSTANT, names.SLOPE, names.TOTAL, names.RATES)
_BETWEEN_COLUMNS = 2  # letters


class Row(NamedTuple):
    """`left` = the sum of `terms`, in their order. A name on the left is thereby defined."""

    left: str | Named
    terms: Sequence[Expr | ImmutableMatrix]


class Line(NamedTuple):
    left: str
    right: list[str]  # its pieces, if it is too long for one line


class Display(NamedTuple):
    lines: list[Line]
    where: list[Line]  # the names that are new in it


class Typesetter:
    def __init__(self, system: System) -> None:
        self.system = system
        rates = [move.rate for move in system.moves]
        self._in_flows = all_names(rates)
        own = [name.stem for name in self._in_flows if name.is_own]
        # A coefficient stands where its first number was declared.
        wholes = [Symbol(parameter.name.rpartition(".")[0] or parameter.name) for parameter in system.values]
        constants = [whole if whole in system.coefficients else own for whole, own in zip(wholes, system.values)]
        declared = list(dict.fromkeys([*constants, *system.values, *system.coefficients, *system.states]))
        self._tex = tex_names([*map(str, declared), *own])
        self._order = {symbol: place for place, symbol in enumerate(declared)}
        self._numbered: dict[Named, str] = {}
        self._defined: set[Named | str] = set()
        self._mark = ""
        self.printer = Printer(self.label, self._rank, system.variables.root)
        self.width_of = cache(self._width_of)
        self._reads_the_state = cache(self._is_of_state)
        time, _, age, _ = system.variables
        self._of_time = {symbol: Function(symbol.name)(time) for symbol in system.coefficients}
        self._of_time |= {symbol: Function(symbol.name)(time, age) for symbol in system.aged}
        self.shown = rewriter(self._as_shown)

    def _as_shown(self, part: Basic) -> Basic | None:
        if isinstance(part, Named) and part.stem == names.UNSEEN:
            return self.shown(part.definition)
        if part in self.system.delays:
            return self.shown(self.system.remembered(part))
        return self.shown(with_indicators(part)) if isinstance(part, Piecewise) else self._of_time.get(part)

    def _is_of_state(self, name: Named) -> bool:
        earlier = {
            Symbol(function.name) for own in all_names([name]) for function in own.definition.atoms(AppliedUndef)
        }
        return reads(name, self.system.changing) or not earlier.isdisjoint(self.system.states)

    def _rank(self, symbol: Symbol) -> Rank:
        if symbol in self._order:
            return printer.STATE if symbol in self.system.states else printer.CONSTANT, self._order[symbol]
        if not isinstance(symbol, Named):
            return printer.ROOT if symbol == self.system.variables.root else printer.STATE, -1
        if symbol.is_own and symbol.mark:
            return self._rank(Symbol(symbol.stem))
        numbered = list(self._numbered)
        place = len(self._order) + (numbered.index(symbol) if symbol in numbered else len(numbered))
        return printer.FORCE if self._reads_the_state(symbol) else printer.CONSTANT, place

    def label(self, symbol: Symbol) -> str:
        if not isinstance(symbol, Named):
            tex = self._tex.get(symbol.name) or tex_name(symbol.name)
            return f"{tex}^{{{self._mark}}}" if self._mark and symbol in self.system.states else tex
        if symbol.is_own:
            tex = self._tex.get(symbol.stem) or tex_name(symbol.stem)
        else:
            tex = self._numbered.get(symbol, f"{symbol.stem[0]}_{{0}}")  # before it has a number, for its width
        mark = self._superscript(symbol)
        return f"{tex}^{{{mark}}}" if mark else tex

    def _superscript(self, name: Named) -> str:
        """In a display about a steady state, a total or a force has that state's mark, as in N^*."""
        if self._mark and name.stem not in (names.SLOPE, names.CONSTANT) and self._reads_the_state(name):
            return self._mark
        return name.mark if name.is_own else ""

    def _number(self, name: Named) -> None:
        """N and lambda have no number if the flows have only one of them."""
        if name.is_own or name in self._numbered:
            return
        letter = r"\mathcal{R}" if name.stem == names.NUMBER else tex_name(name.stem)
        is_alone = (
            name.stem in (names.TOTAL, names.FORCE) and [own.stem for own in self._in_flows].count(name.stem) == 1
        )
        first = [f"{letter}_{{0}}"] if name.mark else [letter] if is_alone else []
        taken = {*self._tex.values(), *self._numbered.values()}
        numbered = (f"{letter}_{{{'0,' * bool(name.mark)}{number}}}" for number in count(1))
        self._numbered[name] = next(tex for options in (first, numbered) for tex in options if tex not in taken)

    def free_letter(self, *choices: str) -> str:
        """The first that the model does not use, or else the last."""
        return next((tex for tex in choices if tex not in self._tex.values()), choices[-1])

    def is_defined(self, name: Named) -> bool:
        return name in self._defined or (name.is_own and not name.mark and name.stem in self._defined)

    def _define(self, name: Named) -> None:
        self._number(name)
        self._defined.add(name.stem if name.is_own and not name.mark else name)

    def tex(self, formula: Expr) -> str:
        """Within a line of text or a label. Its names are numbered, and not defined."""
        shown = self.shown(formula)
        for name in names_in(shown):
            self._number(name)
        return self.printer.doprint(shown)

    def brief(self, rate: Expr) -> str:
        """For a label: without the time of the present, and with a slash for a fraction."""
        timeless = {function: symbol for symbol, function in self._of_time.items()}
        shown = self.shown(rate).xreplace(timeless)
        for name in names_in(shown):
            self._number(name)
        self.printer.is_inline = True
        try:
            return self.printer.doprint(shown)
        finally:
            self.printer.is_inline = False

    def display(self, rows: Sequence[Row], mark: str = "") -> Display:
        """With `mark`, the states are those of a steady state, and have it as a superscript."""
        self._mark = mark
        lefts = [self.shown(row.left) if isinstance(row.left, Named) else row.left for row in rows]
        for left in lefts:
            if isinstance(left, Named):
                self._define(left)
        draft = _Draft(self, [self._left(left) for left in lefts], [list(map(self.shown, row.terms)) for row in rows])
        draft.write_out_names()
        draft.name_what_is_too_wide()
        new = draft.new_names()
        for name in new:
            self._define(name)
        lines = self._lines(draft.lefts, draft.rights)
        where = self._lines(list(map(self.label, new)), [self._terms(draft.definitions[name]) for name in new])
        self._mark = ""
        return Display(lines, where)

    def _left(self, left: str | Symbol) -> str:
        return left if isinstance(left, str) else self.label(left)

    def _terms(self, formula: Expr) -> list[Expr]:
        is_long = formula.is_Add and width(self.printer.doprint(formula)) > LINE / 2
        return self.printer.in_order(list(formula.args)) if is_long else [formula]

    def _lines(self, lefts: Sequence[str], rights: Sequence[Sequence[Expr | ImmutableMatrix]]) -> list[Line]:
        """They are aligned at their signs, so the widest left side takes room from them all."""
        room = LINE - max(map(width, lefts), default=0) - width("=")
        return [self._line(left, terms, room) for left, terms in zip(lefts, rights)]

    def _line(self, left: str, terms: Sequence[Expr | ImmutableMatrix], room: float) -> Line:
        if len(terms) == 1 and isinstance(terms[0], ImmutableMatrix):
            rows = r" \\ ".join(" & ".join(map(self.printer.doprint, row)) for row in terms[0].tolist())
            return Line(left, [rf"\left(\begin{{array}}{{{'c' * terms[0].cols}}} {rows} \end{{array}}\right)"])
        pieces = [""]
        for term in map(self.printer.term, self._terms(terms[0]) if len(terms) == 1 else terms):
            if pieces[-1] and width(f"{pieces[-1]} {term}") > room:
                pieces.append("")
            pieces[-1] = f"{pieces[-1]} {term}".strip()
        return Line(left, [pieces[0].removeprefix("+ ") or "0", *pieces[1:]])

    def _width_of(self, formula: Expr | ImmutableMatrix) -> float:
        if not isinstance(formula, ImmutableMatrix):
            return width(self.printer.doprint(formula))
        return sum(max(map(self.width_of, column)) + _BETWEEN_COLUMNS for column in formula.T.tolist())


class _Draft:
    """One display while its names are chosen. `definitions` has those that are still to be defined."""

    def __init__(self, typesetter: Typesetter, lefts: list[str], rights: list[list[Expr]]) -> None:
        self.typesetter = typesetter
        self.lefts = lefts
        self.rights = rights
        self.room = LINE - max(map(width, lefts)) - width("=")
        self.definitions: dict[Named, Expr] = {}
        self._collect([term for terms in rights for term in terms])

    def _collect(self, formulas: Sequence[Basic]) -> None:
        for name in (name for formula in formulas for name in names_in(formula)):
            if name not in self.definitions and not self.typesetter.is_defined(name):
                self._collect([name.definition])
                self.definitions[name] = name.definition

    def _formulas(self) -> list[Expr]:
        return [*(term for terms in self.rights for term in terms), *self.definitions.values()]

    def _replace(self, replaced: dict[Expr, Expr]) -> None:
        self.rights = [[term.xreplace(replaced) for term in terms] for terms in self.rights]
        self.definitions = {name: own.xreplace(replaced) for name, own in self.definitions.items()}

    def write_out_names(self) -> None:
        """A name is dropped if it is used once and its formula fits there, or if what uses it stays short."""
        for name in [name for name in self.definitions if name.stem in _MAY_BE_WRITTEN_OUT and not name.is_own]:
            users = [formula for formula in self._formulas() if formula.has(name)]
            replaced = {name: self.definitions[name]}
            widest = max((self.typesetter.width_of(user.xreplace(replaced)) for user in users), default=0)
            is_used_once = sum(user.count(name) for user in users) == 1
            may_fill_the_line = is_used_once and name.stem != names.RATES
            if widest <= (self.room if may_fill_the_line else _SHORT):
                del self.definitions[name]
                self._replace(replaced)

    def name_what_is_too_wide(self) -> None:
        """A sum can be broken between its terms, but a fraction, a bracket and a matrix cannot."""
        while part := next(filter(None, map(self._to_name, self._formulas())), None):
            name = Named(names.SLOPE if self._is_entry(part) else names.CONSTANT, part)
            self._replace({part: name})
            self.definitions[name] = part

    def _is_entry(self, part: Expr) -> bool:
        return any(isinstance(formula, ImmutableMatrix) and part in list(formula) for formula in self._formulas())

    def _to_name(self, formula: Expr | ImmutableMatrix) -> Expr | None:
        measure = self.typesetter.width_of
        if isinstance(formula, ImmutableMatrix):
            parts = [entry for entry in formula.values() if size(entry) > 1] if measure(formula) > self.room else []
        else:
            wide = [term for term in Add.make_args(formula) if measure(term) > self.room]
            bound = {self.typesetter.system.variables.lag, self.typesetter.system.variables.age}
            parts = [
                part for term in wide for part in term.atoms(Add, Mul) if part != term and not symbols_of(part) & bound
            ]
            parts = [part for part in parts if part.is_Add and measure(part) > _SHORT] or parts
        return max(names.ordered(parts), key=measure, default=None)

    def new_names(self) -> list[Named]:
        """Those still in use: kind by kind, and in the order in which a reader meets them."""
        found: list[Named] = []
        waiting = [term for terms in self.rights for term in terms]
        while waiting:
            formula = waiting.pop(0)
            if isinstance(formula, ImmutableMatrix) or formula.is_Add:
                parts = self.typesetter.printer.in_order(list(formula.args)) if formula.is_Add else formula.values()
                waiting[:0] = parts
                continue
            new = [name for name in names_in(formula) if name in self.definitions and name not in found]
            found += new
            waiting += [self.definitions[name] for name in new]
        return sorted(found, key=lambda name: -1 if name.is_own else _KINDS.index(name.stem))
