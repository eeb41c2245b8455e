"""The values of formulas: in many digits for the checks, and exactly at one generic point to guide the algebra."""

import hashlib
from collections.abc import Mapping, Sequence

import sympy
from sympy import Add, Basic, Expr, Float, Integral, Max, Min, Mul, Piecewise, Pow, Rational, S, Symbol

from hivjax.formulas.algebra.names import UNSEEN, Named, Rewrite, reads, rewriter
from hivjax.formulas.algebra.system import Values

_HIGHEST_POWER = 16  # that counts as part of a polynomial
_DIGITS = 40  # so that no cancellation in a formula reaches the digits that are compared
_GENERIC_BITS = 24  # a polynomial that is not zero is then zero at the generic point about once in a million times


def evaluator(point: Mapping[Symbol, complex]) -> Rewrite:
    """An integral over a variable that has a value, as the age has, is over that one cohort."""

    def rule(part: Basic) -> Basic | None:
        if part in point:
            value = complex(point[part])
            return Float(value.real, _DIGITS) + sympy.I * Float(value.imag, _DIGITS)
        if isinstance(part, Named):
            return rewrite(part.definition)
        return rewrite(part.function) if isinstance(part, Integral) and part.variables[0] in point else None

    rewrite = rewriter(rule)
    return rewrite


def number(evaluate: Rewrite, expression: Basic) -> complex:
    """NaN where it has no value."""
    try:
        value = evaluate(expression)
        return complex(value.evalf(17)) if isinstance(value, Expr) else complex(bool(value))
    except (TypeError, ValueError, ZeroDivisionError):
        return complex("nan")


def values_at(expressions: Sequence[Basic], points: Sequence[Mapping[Symbol, complex]]) -> list[list[complex]]:
    return [[number(evaluate, expression) for expression in expressions] for evaluate in map(evaluator, points)]


def generic_value(symbol: object) -> Rational:
    """A number with nothing special about it, and the same in every run."""
    digest = int.from_bytes(hashlib.sha256(str(symbol).encode()).digest()[: _GENERIC_BITS // 8])
    return Rational(1 + digest, 2**_GENERIC_BITS)


def is_rational(part: Basic) -> bool:
    """Whether it is a ratio of polynomials in its own parts."""
    is_whole_power = isinstance(part, Pow) and part.exp.is_Integer and abs(part.exp) <= _HIGHEST_POWER
    return isinstance(part, Add | Mul | Symbol) or bool(part.is_Rational or is_whole_power)


def at_generic_point(unknowns: Sequence[Symbol] = ()) -> Rewrite:
    """Puts in exact numbers for all but the `unknowns`. What is zero there is taken to be zero everywhere."""

    def rule(part: Basic) -> Basic | None:
        if isinstance(part, Named) and part.stem != UNSEEN:
            return rewrite(part.definition)
        if isinstance(part, Symbol):
            return None if part in unknowns else generic_value(part)
        is_exact = not part.args or is_rational(part) or (part.is_Pow and abs(part.exp) == S.Half)
        return None if is_exact else generic_value(hash(part))

    rewrite = rewriter(rule)
    return rewrite


def on_branch(point: Values, changing: frozenset[Symbol]) -> Rewrite:
    """Replaces each switch that reads the state by the side of it that holds at `point`."""
    evaluate = evaluator(point)

    def rule(part: Basic) -> Basic | None:
        if isinstance(part, Piecewise) and any(reads(condition, changing) for _, condition in part.args):
            return rewrite(next(side for side, condition in part.args if number(evaluate, condition) == 1))
        if isinstance(part, Max | Min) and reads(part, changing):
            choose = max if isinstance(part, Max) else min
            return rewrite(choose(part.args, key=lambda side: number(evaluate, side).real))
        return None

    rewrite = rewriter(rule)
    return rewrite
