"""Short forms of a formula: factored where that is cheap, and with its long sums named."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache

import sympy
from sympy import Add, Basic, Expr, Mul, Pow, Symbol

from hivjax.formulas.algebra.names import CONSTANT, RATES, UNSEEN, Named, named, reads, rewriter, size, substituter
from hivjax.formulas.algebra.numbers import evaluator, number
from hivjax.formulas.algebra.system import Values

_MOST_TERMS = 600  # when multiplied out. Beyond that, factoring takes seconds and seldom gives anything shorter
_MOST_SYMBOLS = 24  # likewise
_SHORT = 4  # symbols, up to which a factor such as 1 - p + p k is clearer without a name
_READABLE_SUM = 14  # symbols, up to which a sum gets a bracket only if that saves several
_HIGHEST_POWER = 16  # that counts as part of a polynomial


def _is_rational(part: Basic) -> bool:
    is_whole_power = isinstance(part, Pow) and part.exp.is_Integer and abs(part.exp) <= _HIGHEST_POWER
    return isinstance(part, Add | Mul | Symbol) or bool(part.is_Rational or is_whole_power)


def as_rational(expression: Expr) -> Expr:
    """With each function, and each power that is not whole, behind an unseen name."""
    return rewriter(lambda part: None if _is_rational(part) else Named(UNSEEN, part))(expression)


def is_rational_in(expression: Expr, unknowns: Iterable[Symbol]) -> bool:
    """For what `as_rational` gives, once the names that read the unknowns are expanded."""
    listed = list(unknowns)
    return not any(reads(name, listed) for name in expression.atoms(Named))


@lru_cache(maxsize=2**14)
def _terms(expression: Expr) -> tuple[int, int]:
    """At most how many its numerator and its denominator have when they are multiplied out."""
    if isinstance(expression, Pow) and _is_rational(expression):
        counts = [math.comb(n + abs(expression.exp) - 1, abs(expression.exp)) for n in _terms(expression.base)]
        return (counts[0], counts[1]) if expression.exp > 0 else (counts[1], counts[0])
    if not isinstance(expression, Add | Mul):
        return 1, 1
    parts = [_terms(part) for part in expression.args]
    if isinstance(expression, Mul):
        return math.prod(above for above, _ in parts), math.prod(below for _, below in parts)
    common = math.prod({sympy.denom(term): below for term, (_, below) in zip(expression.args, parts)}.values())
    return sum(above * max(1, common // below) for above, below in parts), common


def factored(expression: Expr) -> Expr:
    """Only its common factors are taken out if it is large."""
    rational = as_rational(expression)
    largest = max(max(_terms(factor)) for factor in Mul.make_args(rational))
    is_small = largest <= _MOST_TERMS and len(rational.free_symbols) <= _MOST_SYMBOLS
    return sympy.factor(rational) if is_small else sympy.factor_terms(rational)


def nested(total: Expr) -> Expr:
    """A sum with its commonest factor taken out, again and again: a b + a c + d becomes a (b + c) + d."""
    short = _nested(total)
    return short if size(total) > _READABLE_SUM or size(short) < size(total) - 1 else total


def _nested(total: Expr) -> Expr:
    terms = Add.make_args(total)
    rests: dict[Expr, dict[Expr, Expr]] = defaultdict(dict)  # for each factor, the terms that have it and what is left
    for term in terms:
        factors = Mul.make_args(term)
        for factor in factors:
            base, power = (factor.base, factor.exp) if factor.is_Pow and factor.exp.is_Integer else (factor, 1)
            if not factor.is_number and power > 0:
                rests[base][term] = Mul(*(other for other in factors if other != factor), base ** (power - 1))
    common = max(rests, key=lambda factor: (len(rests[factor]), size(factor)), default=None)
    if common is None or len(rests[common]) < 2:
        return total
    others = (term for term in terms if term not in rests[common])
    return common * nested(Add(*rests[common].values())) + nested(Add(*others))


def each_sum(product: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """With `change` made to each factor that is a sum, or a whole power of one."""
    factors = []
    for factor in Mul.make_args(product):
        base, power = factor.as_base_exp()
        factors.append(change(base) ** power if base.is_Add and power.is_Integer else factor)
    return Mul(*factors)


class Tidier:
    """`values` decide the signs: a factor is written as 1 - p, and not as p - 1, if that is positive at them."""

    def __init__(self, values: Values) -> None:
        self._evaluate = evaluator(values)

    def is_negative(self, expression: Expr) -> bool:
        return number(self._evaluate, expression).real < 0

    def _signed(self, total: Expr, change: Callable[[Expr], Expr]) -> Expr:
        is_negative = self.is_negative(total) or all(term.could_extract_minus_sign() for term in total.args)
        return Mul(-1, change(-total), evaluate=False) if is_negative else change(total)

    def shortest(self, expression: Expr) -> Expr:
        forms = [
            each_sum(form, lambda total: self._signed(total, nested)) for form in (factored(expression), expression)
        ]
        return min(forms, key=size)

    def with_names(self, expression: Expr) -> Expr:
        """Factored, with a name for each long factor."""
        simplest = each_sum(factored(expression), _opened_if_shorter)
        return each_sum(simplest, lambda total: self._signed(total, sum_named))


def _opened_if_shorter(total: Expr) -> Expr:
    """Names can hide that terms cancel, as in k - mu where k = mu + d."""
    forms = [total]
    for stems in ((CONSTANT,), (CONSTANT, RATES)):
        opened = substituter({}, lambda name, own=stems: name.stem in own and not name.is_own)(total)
        forms += [factored(opened)] if opened != total else []
    return min(forms, key=size)


def is_sum_of_rates(total: Expr) -> bool:
    return total.is_Add and all(type(term) is Symbol for term in total.args)


def sum_named(total: Expr) -> Expr:
    if is_sum_of_rates(total):
        return named(RATES, total)
    short = nested(total)
    return named(CONSTANT, short) if size(short) > _SHORT else short
