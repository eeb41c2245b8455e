"""Each kind of formula as a few displays, with the words that join them."""

from collections.abc import Sequence

from sympy import Expr, Max, Mul, Piecewise, S, Symbol

from hivjax.errors import HivjaxError, NoFormulaError, require_known
from hivjax.formulas.algebra.flows import grouped_terms, is_loss
from hivjax.formulas.algebra.names import DISEASE_FREE, ENDEMIC, NUMBER, Named, all_names, reads
from hivjax.formulas.algebra.system import Pulse, State
from hivjax.formulas.derivation import Derivation
from hivjax.formulas.equilibria import endemic_states, equilibria
from hivjax.formulas.solving.endemic import are_twins, has_square_root
from hivjax.formulas.solving.next_generation import marked
from hivjax.formulas.typesetting.printer import number_tex, width
from hivjax.formulas.typesetting.typesetter import LINE, Display, Line, Row, Typesetter

Block = str | Display  # words may hold mathematics between dollar signs, and nothing else of TeX

_R = r"\mathcal{R}"
R0 = _R + "_{0}"
USUAL = ("equations", "disease_free", "r0", "equilibria")
_LARGEST_MATRIX = 12  # rows, beyond which not even one letter for each entry fits the page
_MOST_ZEROS = 10  # that are named one by one
_BETWEEN_DEFINITIONS = 5  # letters


class Parts:
    """One object for one document, since it defines each name only once."""

    def __init__(self, derivation: Derivation) -> None:
        self.derivation = derivation
        self.system = derivation.system
        self.typesetter = Typesetter(self.system)
        self.tex = self.typesetter.tex
        self.display = self.typesetter.display
        # Not one of them may be a letter of the model's.
        self.F, self.V, self.J = (self.typesetter.free_letter(one, rf"\mathbf{{{one}}}") for one in "FVJ")
        self.P = self.typesetter.free_letter("P", r"\chi", r"\mathcal{P}")
        self.any_parameter = self.typesetter.free_letter("x", "q", r"\vartheta", r"\ell")

    def _listed(self, symbols: Sequence[Symbol]) -> str:
        return ", ".join(f"${self.typesetter.label(symbol)}$" for symbol in symbols)

    def equations(self) -> list[Block]:
        system = self.system
        rows = []
        for state, (terms, exits) in grouped_terms(system).items():
            leaving = [Mul(-1, exits, state)] if exits != 0 else []
            rows.append(Row(self._change(state), [*sorted(terms, key=is_loss), *leaving]))
        time = self.tex(system.variables.time)
        rows += [Row(f"{self.typesetter.label(aged)}({time}, 0)", [system.inflow(aged)]) for aged in system.aged]
        blocks: list[Block] = [self.display(rows)]
        if system.step is not None:
            blocks.append(rf"Time goes in steps of $\Delta {time} = {self.tex(system.step)}$.")
        blocks += self._memory()
        by_formula = [Row(self.tex(name), [own]) for name, own in system.coefficients.items() if own is not None]
        if by_formula:
            blocks += ["The coefficients that change with time are", self.display(by_formula)]
        if tabulated := [name for name, own in system.coefficients.items() if own is None]:
            blocks.append(f"These functions of time are given by their values: {self._listed(tabulated)}.")
        return blocks + [block for pulse in system.pulses if pulse.after for block in self._pulse(pulse)]

    def _memory(self) -> list[Block]:
        """What the equations alone do not say of a fractional order, or of a delay that the state sets."""
        system = self.system
        blocks: list[Block] = []
        if system.order is not None:
            time = self.tex(system.variables.time)
            blocks.append(
                f"Here ${self._caputo(system.order)}$ is Caputo's derivative of order ${self.tex(system.order)}$, "
                f"with memory from ${time} = {number_tex(self.derivation.spec.start)}$."
            )
        if any(reads(lag, system.states) for delay in system.delays.values() for lag, _ in delay.kernel.masses):
            blocks.append("In the length of a delay, each compartment has its present value.")
        return blocks

    def _caputo(self, order: Expr) -> str:
        return rf"{{}}^{{\mathrm{{C}}}}\mathrm{{D}}_{{{self.tex(self.system.variables.time)}}}^{{{self.tex(order)}}}"

    def _change(self, state: Symbol) -> str:
        """The left side of its equation."""
        name = self.typesetter.label(state)
        time, _, age, _ = map(self.tex, self.system.variables)
        if state in self.system.aged:
            return rf"\frac{{\partial {name}}}{{\partial {time}}} + \frac{{\partial {name}}}{{\partial {age}}}"
        if self.system.order is not None:
            return f"{self._caputo(self.system.order)} {name}"
        change = r"\mathrm{d}" if self.system.step is None else r"\Delta "
        return rf"\frac{{{change}{name}}}{{{change}{time}}}"

    def _pulse(self, pulse: Pulse) -> list[Block]:
        time, _, age, _ = map(self.tex, self.system.variables)
        if pulse.when is not None:
            timing = f"Each time that ${self.tex(pulse.when)}$ turns true"
        elif pulse.every is not None:
            timing = f"At intervals of ${self.tex(pulse.every)}$"
        else:
            timing = f"At ${time} = " + "$, $".join(map(self.tex, pulse.at)) + "$"
        rows = []
        for state, after in pulse.after.items():
            arguments = f"{time}^{{+}}, {age}" if state in self.system.aged else f"{time}^{{+}}"
            rows.append(Row(f"{self.typesetter.label(state)}({arguments})", [after]))
        return [f"{timing}, the state jumps to", self.display(rows)]

    def _require_room(self, rows: int) -> None:
        if rows > _LARGEST_MATRIX:
            raise NoFormulaError(f"A matrix of {rows} rows does not fit the page. The limit is {_LARGEST_MATRIX}.")

    def jacobian(self) -> list[Block]:
        self._require_room(len(self.system.states))
        matrix = self.derivation.jacobian()
        return [f"The Jacobian, by {self._listed(self.system.states)}, is", self.display([Row(self.J, [matrix])])]

    def _state(self, state: State, mark: str) -> list[Block]:
        names = marked({symbol: state[symbol] for symbol in self.system.states}, mark)
        rows = [Row(names[symbol], [state[symbol]]) for symbol in _in_reading_order(state, names)]
        blocks: list[Block] = [self.display(rows)] if rows else []
        absent = [symbol for symbol in names if names[symbol] == 0]
        if rows and len(absent) > _MOST_ZEROS:
            blocks.append("with 0 in every other compartment.")
        elif absent:
            zeros = " = ".join(f"{self.typesetter.label(symbol)}^{{{mark}}}" for symbol in absent)
            blocks.append(f"{'with ' if rows else ''}${zeros} = 0$.")
        return blocks

    def disease_free(self) -> list[Block]:
        state = self.derivation.disease_free()
        grows = ", as a composition of the initial population," if self.derivation.basis().roles.scale_free else ""
        return [f"The disease-free state{grows} is", *self._state(state, DISEASE_FREE)]

    def r0(self) -> list[Block]:
        F, V = self.derivation.matrices()
        order = f"For the infected in the order {self._listed(self.derivation.basis().roles.infected)}"
        r0 = self.derivation.r0()
        name = Named(NUMBER, r0, DISEASE_FREE)
        if F.rows > _LARGEST_MATRIX:
            return ["The spectral radius of the next-generation matrix is", self.display([Row(name, [r0])])]
        return [
            f"{order}, the new infections ${self.F}$, the other transfers ${self.V}$ and the spectral radius of "
            f"${self.F} {self.V}^{{-1}}$ are",
            self.display([Row(self.F, [F]), Row(self.V, [V]), Row(name, [r0])]),
        ]

    def matrices(self) -> list[Block]:
        """For where their spectral radius has no formula."""
        F, V = self.derivation.matrices()
        self._require_room(F.rows)
        order = f"For the infected in the order {self._listed(self.derivation.basis().roles.infected)}"
        return [
            rf"{order}, $\mathcal{{R}}_{{0}}$ is the spectral radius of ${self.F} {self.V}^{{-1}}$, with",
            self.display([Row(self.F, [F]), Row(self.V, [V])]),
        ]

    def elasticities(self) -> list[Block]:
        elasticities = self.derivation.elasticities()
        r0 = self.derivation.r0()
        x = self.any_parameter
        if not isinstance(r0, Max):
            rows = [Row(rf"\Upsilon_{{{self.tex(name)}}}", [own]) for name, own in elasticities.items()]
            meaning = rf"$\Upsilon_{{{x}}} = ({x} / {R0}) \, \partial {R0} / \partial {x}$"
            return [f"The elasticities {meaning} are", self.display(rows)] if rows else []
        rows = [
            Row(rf"\Upsilon_{{{self.tex(name)}}}^{{{self.tex(number)}}}", [own])
            for number in sorted(r0.args, key=self.tex)
            for name, cases in elasticities.items()
            if (own := _where_largest(cases, number, r0.args)) != 0
        ]
        meaning = rf"$\Upsilon_{{{x}}}^{{{_R}}} = ({x} / {_R}) \, \partial {_R} / \partial {x}$"
        opening = r"$\mathcal{R}_{0}$ has the elasticities of the largest of its numbers"
        return [f"{opening}. With {meaning}, those that are not 0 are", self.display(rows)]

    def equilibria(self) -> list[Block]:
        """The endemic ones."""
        _, caveat, zeros = equilibria(self.derivation)
        states = endemic_states(self.derivation)
        kind = "endemic" if self.derivation.basis().roles.infected else "steady"
        if not states:
            return [f"No isolated {kind} state was found by solving the equations."]
        blocks: list[Block] = []
        if zeros:
            blocks.append(f"Let ${' = '.join(map(self.tex, zeros))} = 0$, as in the model.")
        for number, state in enumerate(states):
            if number and self.derivation.run(are_twins, states[number - 1], state):
                blocks.append("Another is the same, with the opposite sign before the square root.")
                continue
            is_alone = len(states) == 1 and not caveat and not has_square_root(state)
            opening = "Another is" if number else f"{'The' if is_alone else 'One'} {kind} state is"
            blocks += [opening, *self._state(state, ENDEMIC)]
        condition = "real" if self.system.signed else "real and not negative"
        blocks.append(f"{'It' if len(states) == 1 else 'Each'} exists where its values are {condition}.")
        if len(states) == 1 and has_square_root(states[0]):
            blocks.append("With the other sign of the root, it existed at none of many random values.")
        return [*blocks, f"There may be others: {caveat}."] if caveat else blocks

    def characteristic(self) -> list[Block]:
        return self._characteristic("any steady state", {})

    def characteristic_without_infection(self) -> list[Block]:
        """It falls into factors, so it may be within reach where the general one is not."""
        return self._characteristic("the disease-free state", marked(self.derivation.disease_free(), DISEASE_FREE))

    def _characteristic(self, where: str, state: State) -> list[Block]:
        polynomial = self.derivation.characteristic(state)
        root = self.tex(self.system.variables.root)
        return [
            f"At {where} the characteristic equation is ${self.P}({root}) = 0$, with",
            self.display([Row(f"{self.P}({root})", [polynomial])], mark="" if state else ENDEMIC),
        ]


def _where_largest(cases: Expr, number: Expr, numbers: Sequence[Expr]) -> Expr:
    """The case that holds where one strain's number is the largest."""
    if not isinstance(cases, Piecewise):
        return cases
    winning = {own: S(int(own == number)) for own in numbers}
    return next(formula for formula, condition in cases.args if condition.xreplace(winning))


def _in_reading_order(state: State, names: State) -> list[Symbol]:
    """Those that are not 0 in the model's order, except that each comes after those that its formula reads."""
    ordered: list[Symbol] = []
    waiting = [symbol for symbol in names if names[symbol] != 0]
    while waiting:
        unread = {names[symbol] for symbol in waiting}
        ordered.append(next(symbol for symbol in waiting if unread.isdisjoint(all_names([state[symbol]]))))
        waiting.remove(ordered[-1])
    return ordered


def lines_in(blocks: Sequence[Block]) -> int:
    displays = [block for block in blocks if isinstance(block, Display)]
    shown = sum(len(line.right) for display in displays for line in display.lines)
    packed = (side_by_side(own.where) or [piece for line in own.where for piece in line.right] for own in displays)
    return shown + sum(map(len, packed))


def side_by_side(lines: Sequence[Line]) -> list[str] | None:
    """As few rows as hold these definitions, or None if one of them takes more than a row."""
    rows: list[str] = []
    for left, right in lines:
        if len(right) > 1:
            return None
        joined = rf"{rows[-1]}, \qquad {left} = {right[0]}" if rows else ""
        if joined and width(joined) + _BETWEEN_DEFINITIONS * joined.count(r"\qquad") <= LINE:
            rows[-1] = joined
        else:
            rows.append(f"{left} = {right[0]}")
    return rows


def _environment(lines: Sequence[Line], end: str, packs: bool) -> str:
    rows = side_by_side(lines) if packs else None
    if rows is not None and len(rows) < len(lines):
        name = "gather*"
    else:
        name = "align*"
        rows = [f"{left} &= " + " \\\\\n    &\\quad {}".join(right) for left, right in lines]
    return f"\\begin{{{name}}}\n  " + ", \\\\\n  ".join(rows) + f"{end}\n\\end{{{name}}}"


def latex(blocks: Sequence[Block]) -> str:
    """A display ends its sentence, unless the words after it start with a small letter."""
    pieces = []
    for block, following in zip(blocks, [*blocks[1:], ""]):
        if isinstance(block, str):
            pieces.append(block)
            continue
        end = "," if isinstance(following, str) and following[:1].islower() else "."
        pieces.append(_environment(block.lines, "," if block.where else end, packs=False))
        if block.where:
            pieces += ["where", _environment(block.where, end, packs=True)]
    return "\n".join(pieces)


def latex_of(derivation: Derivation, wanted: Sequence[str]) -> str:
    """Of the `wanted` parts, or else of the `USUAL` ones, with a comment for each that is refused."""
    parts = Parts(derivation)
    for name in wanted:
        require_known("part", name, [*USUAL, "jacobian", "matrices", "elasticities", "characteristic"])
    texts = []
    for name in wanted or USUAL:
        try:
            texts.append(latex(getattr(parts, name)()))
        except HivjaxError as error:
            if wanted:
                raise
            texts.append(f"% {' '.join(str(error).split())}")
    return "\n\n".join(dict.fromkeys(texts)) + "\n"
