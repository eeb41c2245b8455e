"""One expression as TeX that both LaTeX and Matplotlib read, with its terms and factors in a paper's order."""

import re
from collections.abc import Callable
from decimal import Decimal

from sympy import Add, Basic, Expr, Function, Integral, Max, Min, Mul, Piecewise, Pow, Rational, S, Symbol, exp
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter

from hivjax.formulas.algebra.flows import is_loss

Rank = tuple[int, int]  # the kind of a symbol, and its place among those of that kind

# Kinds of factor, in the order in which they are printed.
CONSTANT, FUNCTION, BRACKET, FORCE, STATE, ROOT, INTEGRAL = range(7)

_DIGITS = 10  # of a number. More are only what arithmetic has left
_PLAIN_NUMBERS = (1e-4, 1e6)  # beyond these, a number has a power of ten
_LONG_EXPONENT = 14  # in letters
_SIGN_WIDTH = 2.4  # of +, - and =, with their spaces, in letters
_SMALL = 0.75  # the width of a bracket, and of a letter in a subscript
_CAPITAL = 1.4
_LONGEST_RATIO = 9999
_TEX_FUNCTIONS = "ln sin cos tan arcsin arccos arctan sinh cosh tanh".split()
_OTHER_NAMES = {name: f"arc{name[1:]}" for name in "asin acos atan asinh acosh atanh".split()} | {"log": "ln"}


class Indicator(Function):
    """1 where its condition holds, and 0 elsewhere."""


def number_tex(number: float, digits: int = _DIGITS) -> str:
    if abs(number) == float("inf"):
        return r"\infty" if number > 0 else r"-\infty"
    if number == 0 or _PLAIN_NUMBERS[0] <= abs(number) < _PLAIN_NUMBERS[1]:
        return format(Decimal(f"{number:.{digits}g}"), "f")
    mantissa, power = f"{number:.{digits - 1}e}".split("e")
    return rf"{mantissa.rstrip('0').rstrip('.')} \times 10^{{{int(power)}}}".removeprefix(r"1 \times ")


def width(tex: str) -> float:
    """About how many letters wide it is."""
    text = re.sub(r"\\(left|right|mathrm|mathcal|mathbf|operatorname|text)\b|\\,", "", tex)
    text = re.sub(r"\\(exp|log|sin|cos|tan|tanh|max|min|int|sqrt)\b", "xxx", text)
    tokens = iter(re.findall(r"\\[A-Za-z]+|\\.|\S", text))

    def group() -> float:
        return sum(map(item, iter(lambda: next(tokens, "}"), "}")))

    def item(token: str) -> float:
        if token == "{":
            return group()
        if token == r"\frac":
            return max(item(next(tokens)), item(next(tokens))) + 0.5
        if token in "_^":
            return _SMALL * item(next(tokens))
        return _SIGN_WIDTH if token in "+-=<>" else _CAPITAL if token.isupper() else _SMALL if token in "()," else 1

    return group()


def bracketed(tex: str) -> str:
    is_tall = any(command in tex for command in (r"\frac", r"\int", r"\sqrt", "("))
    return rf"\left({tex}\right)" if is_tall else f"({tex})"


def _side_by_side(factors: list[str]) -> str:
    """Words would run together without a space."""
    tex = ""
    for before, factor in zip(["", *factors], factors):
        is_beside_a_word = before and any(own.startswith(r"\mathrm") for own in (before, factor))
        tex += (r"\, " if is_beside_a_word else " ") + factor
    return tex.strip()


def signed(term: Expr) -> tuple[int, list[Expr]]:
    """Its sign, and its factors without any minus that all the terms of a bracket share."""
    factors = []
    for factor in Mul.make_args(term):
        is_negative = all(map(is_loss, factor.args)) if factor.is_Add else factor.is_Number and factor < 0
        factors.append(Add(*(-own for own in Add.make_args(factor))) if is_negative else factor)
    return -1 if is_loss(term) else 1, [factor for factor in factors if factor != 1]


def with_indicators(piecewise: Piecewise) -> Expr:
    """As a sum, which fits on a line and in a label."""
    terms = []
    earlier: Basic = S.false
    for value, condition in piecewise.args:
        terms.append(value * Indicator(condition & ~earlier))
        earlier |= condition
    return Add(*terms)


class Printer(LatexPrinter):
    """`label` and `rank` say how a symbol is written, and where it stands in a product."""

    def __init__(self, label: Callable[[Symbol], str], rank: Callable[[Symbol], Rank], root: Symbol) -> None:
        super().__init__({"ln_notation": True})
        self.label = label
        self.rank = rank
        self.root = root
        self.is_inline = False  # whether a fraction is written with a slash

    def _place(self, factor: Expr) -> Rank:
        base = factor.base if isinstance(factor, Pow) and factor.exp.is_Integer else factor
        if isinstance(base, Symbol | AppliedUndef):
            rank = self.rank(base if isinstance(base, Symbol) else Symbol(base.name))
        elif isinstance(base, exp) and base.has(self.root):
            rank = (ROOT, 1)
        else:
            rank = (INTEGRAL if isinstance(base, Integral) else BRACKET if base.is_Add else FUNCTION, 0)
        return (-1, 0) if factor.is_number else rank

    def in_order(self, terms: list[Expr]) -> list[Expr]:
        """Gains before losses, and each by its last symbols. A polynomial in the root starts with its highest power."""

        def place(term: Expr) -> tuple:
            of_root = [factor.as_base_exp() for factor in Mul.make_args(term) if factor.has_free(self.root)]
            delays = [base for base, _ in of_root if base != self.root]
            # With a fractional order, each power is a multiple of that.
            degree = sum(power.as_coeff_Mul()[0] for base, power in of_root if base == self.root)
            ranks = sorted((self._place(factor) for factor in Mul.make_args(term) if factor != -1), reverse=True)
            return len(delays), -degree, is_loss(term), not term.is_number, ranks

        return sorted(terms, key=place)

    def term(self, term: Expr) -> str:
        """With its sign in front."""
        sign, factors = signed(term)
        return f"{'+' if sign > 0 else '-'} {self._product(factors, alone=sign > 0)}"

    def _product(self, factors: list[Expr], alone: bool) -> str:
        """A sum that is `alone` needs no brackets."""
        above: list[Expr] = []
        below: list[Expr] = []
        after: list[Expr] = []
        is_fraction = any(factor.is_Pow and factor.exp.is_negative for factor in factors)
        for factor in sorted(factors, key=self._place):
            if factor.is_Pow and factor.exp.is_negative:
                below.append(1 / factor)
            elif factor.is_Rational and (_is_ratio(factor) or (factor.q == 2 and is_fraction)):
                above += [S(factor.p)] * (factor.p != 1)
                below.append(S(factor.q))
            else:
                (after if isinstance(factor, Integral) else above).append(factor)
        if not below:
            return self._factors(above + after, alone)
        if self.is_inline:
            divisor = self._factors(below, False)
            return f"{self._factors(above + after, False)}/{bracketed(divisor) if below[1:] else divisor}"
        fraction = rf"\frac{{{self._factors(above, True)}}}{{{self._factors(below, True)}}}"
        return " ".join([fraction, *map(self._print, after)])

    def _factors(self, factors: list[Expr], alone: bool) -> str:
        if alone and len(factors) == 1:
            return self._print(factors[0])
        printed = [bracketed(self._print(factor)) if factor.is_Add else self._print(factor) for factor in factors]
        apart = [r"\cdot " * bool(place and tex[0].isdigit()) + tex for place, tex in enumerate(printed)]
        return _side_by_side(apart) or "1"

    def _print_Add(self, total: Add, order: None = None) -> str:
        if all(abs(term.as_coeff_Mul()[0]) == S.Half for term in total.args):
            return rf"\frac{{{self._print(Add(*(2 * term for term in total.args)))}}}{{2}}"
        if all(map(is_loss, total.args)):
            return f"-{bracketed(self._print(Add(*(-term for term in total.args))))}"
        return " ".join(map(self.term, self.in_order(list(total.args)))).removeprefix("+ ")

    def _print_Mul(self, product: Expr) -> str:
        return self.term(product).removeprefix("+ ")

    def _print_Pow(self, power: Pow) -> str:
        if power.exp.is_negative:
            return self._print_Mul(power)
        base = self._print(power.base)
        if power.exp.is_Rational and power.exp.p == 1:
            return rf"\sqrt{{{base}}}" if power.exp.q == 2 else rf"\sqrt[{power.exp.q}]{{{base}}}"
        is_plain = isinstance(power.base, Symbol | AppliedUndef) or (power.base.is_Integer and power.base > 0)
        return f"{base if is_plain and '^' not in base else bracketed(base)}^{{{self._print(power.exp)}}}"

    def _print_Rational(self, number: Rational) -> str:
        if _is_ratio(number):
            return "-" * bool(number < 0) + rf"\frac{{{abs(number.p)}}}{{{number.q}}}"
        return number_tex(float(number))

    def _print_Float(self, number: Expr) -> str:
        return number_tex(float(number))

    def _print_Symbol(self, symbol: Symbol, style: str = "plain") -> str:
        return self.label(symbol)

    _print_Named = _print_Symbol

    def _print_AppliedUndef(self, function: AppliedUndef) -> str:
        return self.label(Symbol(function.name)) + bracketed(self._listed(function))

    def _listed(self, function: Basic) -> str:
        return ", ".join(map(self._print, function.args))

    def _print_Function(self, function: Function, exp: None = None) -> str:
        name = _OTHER_NAMES.get(type(function).__name__, type(function).__name__.lower())
        shown = rf"\{name}" if name in _TEX_FUNCTIONS else rf"\operatorname{{{name}}}"
        return shown + bracketed(self._listed(function))

    _print_Mod = _print_log = _print_Function

    def _print_ExpBase(self, power: exp, exp: None = None) -> str:
        exponent = self._print(power.args[0])
        is_long = r"\frac" in exponent or width(exponent) > _LONG_EXPONENT
        return rf"\exp{bracketed(exponent)}" if is_long else rf"{{\mathrm{{e}}}}^{{{exponent}}}"

    def _print_Max(self, largest: Max | Min, exp: None = None) -> str:
        first, *others = self.in_order(list(largest.args))
        if isinstance(largest, Max) and others == [-first]:
            return rf"\left|{self._print(first)}\right|"
        return rf"\{type(largest).__name__.lower()}" + bracketed(", ".join(map(self._print, [first, *others])))

    _print_Min = _print_Max

    def _print_Indicator(self, indicator: Indicator) -> str:
        return rf"\mathbf{{1}}\left[{self._print(indicator.args[0])}\right]"

    def _print_Heaviside(self, step: Function, exp: None = None) -> str:
        return rf"\mathbf{{1}}\left[{self._print(step.args[0])} > 0\right]"

    def _print_Integral(self, integral: Integral) -> str:
        tex = self._factors([integral.function], alone=False)
        for limits in integral.limits:
            variable, lowest, highest = map(self._print, limits)
            tex = rf"\int_{{{lowest}}}^{{{highest}}} {tex} \,\mathrm{{d}}{variable}"
        return tex


def _is_ratio(number: Rational) -> bool:
    """As 1/70 is, and 0.35 is not."""
    return 10**_DIGITS % number.q != 0 and max(abs(number.p), number.q) <= _LONGEST_RATIO
