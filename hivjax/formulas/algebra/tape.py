"""A list of operations on single numbers, as SymPy expressions."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import sympy
from sympy import Add, Basic, Expr, Integral, Max, Min, Mul, Piecewise, Rational, S, Symbol

from hivjax.errors import NoFormulaError
from hivjax.formulas.algebra.names import SHARED, expanded, named, reads, size

_SMALL_DENOMINATOR = 1000  # a number is a fraction if it rounds to one this simple, as 1 / 70 does
_SHARE_OF_PI = 12  # and likewise a multiple of pi, or of its inverse
_LONG = 12  # symbols, from which a part that is used twice gets a name
_HIGHEST_EXACT_POWER = 64  # of a number. A higher one could have more digits than the machine holds


class Step(NamedTuple):
    """`operands` are the places of earlier steps. A "symbol" has its name as `constant`, and a "number" its value."""

    operation: str
    operands: tuple[int, ...] = ()
    constant: str | float | bool | None = None


def exact(number: float) -> Expr:
    """The number as it was most likely written."""
    if not math.isfinite(number):
        return sympy.sympify(number)
    for unit, largest in ((S.One, _SMALL_DENOMINATOR), (S.Pi, _SHARE_OF_PI), (1 / S.Pi, _SHARE_OF_PI)):
        share = Fraction(number / float(unit)).limit_denominator(largest)
        is_simple = unit == 1 or abs(share.numerator) <= _SHARE_OF_PI
        if is_simple and math.isclose(share * float(unit), number, rel_tol=4e-16):
            return Rational(share) * unit
    return Rational(repr(number))


def _power(base: Expr, exponent: Expr) -> Expr:
    is_huge = exponent.is_number and abs(exponent) > _HIGHEST_EXACT_POWER and base.as_coeff_Mul()[0] != 1
    return base ** (sympy.Float(exponent) if is_huge else exponent)


def _indicator(condition: Basic) -> Expr:
    return Piecewise((1, condition), (0, True))


def _unequal(left: Expr, right: Expr) -> Basic:
    if isinstance(left, Piecewise) and right == 0 and left == _indicator(left.args[0].cond):
        return left.args[0].cond
    return sympy.Ne(left, right)


_SAME_NAME = "exp log sqrt cbrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor sign erf erfc"
OPERATIONS: dict[str, Callable[..., Basic]] = {
    **{name: getattr(sympy, name) for name in _SAME_NAME.split()},
    "add": Add,
    "add_any": Add,
    "sub": operator.sub,
    "mul": Mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": _power,
    "square": lambda x: x**2,
    "rsqrt": lambda x: 1 / sympy.sqrt(x),
    "exp2": lambda x: _power(S(2), x),
    "expm1": lambda x: sympy.exp(x) - 1,
    "log1p": lambda x: sympy.log(1 + x),
    "logistic": lambda x: 1 / (1 + sympy.exp(-x)),
    "lgamma": sympy.loggamma,
    "sine_of_turns": lambda turns: sympy.sin(sympy.expand_mul(2 * S.Pi * turns)),
    "abs": lambda x: Max(x, -x),  # SymPy's own would take a plain symbol for a complex number
    "ceil": sympy.ceiling,
    "remainder": sympy.Mod,
    "floor_divide": lambda x, y: sympy.floor(x / y),
    "max": Max,
    "min": Min,
    "clamp": lambda lowest, x, highest: Min(Max(x, lowest), highest),
    "lt": sympy.Lt,
    "le": sympy.Le,
    "gt": sympy.Gt,
    "ge": sympy.Ge,
    "eq": sympy.Eq,
    "ne": _unequal,
    "and": sympy.And,
    "or": sympy.Or,
    "xor": sympy.Xor,
    "not": sympy.Not,
    "indicator": _indicator,
    "select_n": lambda condition, if_false, if_true: Piecewise((if_true, condition), (if_false, True)),
    "over_ages": lambda integrand, age: Integral(integrand, (age, 0, S.Infinity)),
}


def _unguarded(choice: Sequence[Basic], people: Collection[Symbol]) -> Expr | None:
    """`where(N > 0, x / N, 0)` as x / N, and `where(N > 0, N, 1)` as N, for a population N. None for other choices."""
    condition, if_false, if_true = choice[0], choice[1], choice[-1]
    if not isinstance(condition, sympy.Eq | sympy.Ne | sympy.Gt | sympy.Le) or condition.rhs != 0:
        return None
    population = condition.lhs
    if not all(term in people for term in Add.make_args(expanded(population))):
        return None
    usual = if_true if isinstance(condition, sympy.Ne | sympy.Gt) else if_false
    divides = any(factor.as_base_exp() == (population, -1) for factor in Mul.make_args(usual))
    return usual if divides or (usual == population and expanded(population).is_Add) else None


def expressions(
    steps: Sequence[Step], wanted: Sequence[int], names: Mapping[int, str], states: Collection[Symbol]
) -> list[Basic]:
    """The `wanted` steps. Those in `names` keep the model's name for them, and long shared ones get one."""
    uses = Counter(set(wanted))
    for place in reversed(range(len(steps))):
        if uses[place]:
            uses.update(set(steps[place].operands))
    built: dict[int, Basic] = {}
    for place in sorted(uses):
        operation, operands, constant = steps[place]
        parts = [built[operand] for operand in operands]
        if operation == "symbol":
            value = Symbol(str(constant))
        elif operation == "number":
            value = S(constant) if isinstance(constant, bool) else exact(float(constant or 0))
        elif operation == "select_n" and (usual := _unguarded(parts, states)) is not None:
            value = usual
        else:
            value = OPERATIONS[operation](*parts)
        if isinstance(value, Expr) and place in names:
            value = named(names[place], value, is_own=True)
        elif isinstance(value, Expr) and uses[place] > 1 and size(value) >= _LONG and reads(value, states):
            value = named(SHARED, value)
        built[place] = value
    if any(built[place].has(S.NaN, S.ComplexInfinity) for place in wanted):
        raise NoFormulaError("one of its expressions divides by zero, whatever its values are")
    return [built[place] for place in wanted]
