"""Short forms of a formula: factored where that is cheap, and with its long sums named."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache

import sympy
from sympy import Add, Expr, Mul, Pow, S, Symbol
from sympy.polys.rings import PolyElement

from hivjax.formulas.algebra.names import (
    CONSTANT,
    RATES,
    UNSEEN,
    Named,
    all_names,
    named,
    reads,
    rewriter,
    size,
    substituter,
)
from hivjax.formulas.algebra.numbers import evaluator, is_rational, number
from hivjax.formulas.algebra.system import Values

_MOST_TERMS = 600  # when multiplied out. Beyond that, factoring takes seconds and seldom gives anything shorter
_MOST_SYMBOLS = 24  # likewise
_SHORT = 4  # symbols, up to which a factor such as 1 - p + p k is clearer without a name
_READABLE_SUM = 14  # symbols, up to which a sum gets a bracket only if that saves several


def as_rational(expression: Expr) -> Expr:
    """With each function, and each power that is not whole, behind an unseen name."""
    return rewriter(lambda part: None if is_rational(part) else Named(UNSEEN, part))(expression)


def is_rational_in(expression: Expr, unknowns: Iterable[Symbol]) -> bool:
    """For what `as_rational` gives, once the names that read the unknowns are expanded."""
    listed = list(unknowns)
    return not any(reads(name, listed) for name in expression.atoms(Named))


@lru_cache(maxsize=2**14)
def _terms(expression: Expr) -> tuple[int, int]:
    """At most how many its numerator and its denominator have when they are multiplied out."""
    if isinstance(expression, Pow) and is_rational(expression):
        counts = [math.comb(n + abs(expression.exp) - 1, abs(expression.exp)) for n in _terms(expression.base)]
        return (counts[0], counts[1]) if expression.exp > 0 else (counts[1], counts[0])
    if not isinstance(expression, Add | Mul):
        return 1, 1
    parts = [_terms(part) for part in expression.args]
    if isinstance(expression, Mul):
        return math.prod(above for above, _ in parts), math.prod(below for _, below in parts)
    common = math.prod({sympy.denom(term): below for term, (_, below) in zip(expression.args, parts)}.values())
    return sum(above * max(1, common // below) for above, below in parts), common


@lru_cache(maxsize=2**12)
def factored(expression: Expr) -> Expr:
    """Of a large sum, only the factors that all its terms show are taken out."""
    if expression.is_Number:
        return expression
    factors = (factor.as_base_exp() for factor in Mul.make_args(sympy.together(as_rational(expression))))
    return Mul(*(own**power for base, power in factors for own in (_factors_of_sum(base) if base.is_Add else [base])))


def _factors_of_sum(total: Expr) -> list[Expr]:
    """Of a polynomial. Each sum among them has the sign that makes equal ones alike."""
    if _terms(total)[0] > _MOST_TERMS or len(total.free_symbols) > _MOST_SYMBOLS:
        return [total]
    number, primitive = sympy.sring(total)[1].primitive()
    factors = [primitive.ring.domain.to_sympy(number)]
    for factor in (own.as_expr() for own in _irreducible_factors(primitive)):
        factors += [S.NegativeOne, -factor] if factor.could_extract_minus_sign() else [factor]
    return factors


def _irreducible_factors(polynomial: PolyElement) -> list[PolyElement]:
    """a x + b has the factors that a and b share, and one more. That is far quicker than SymPy's general method."""
    if len(polynomial) < 2:
        return [polynomial]
    linear = [x for x, degree in zip(polynomial.ring.gens, polynomial.degrees()) if degree == 1]
    if not linear:
        number, factors = polynomial.factor_list()
        return [polynomial.ring(number), *(factor for factor, power in factors for _ in range(power))]
    x = min(linear, key=lambda own: len(polynomial.diff(own)))
    slope = polynomial.diff(x)
    shared, slope, rest = slope.cofactors(polynomial - slope * x)
    last = [slope * x + rest] if rest else [slope, x]
    return [*_irreducible_factors(shared), *last]


def nested(total: Expr) -> Expr:
    """A sum with its commonest factor taken out, again and again: a b + a c + d becomes a (b + c) + d."""
    short = _nested(total)
    saves_several = size(short) < size(total) - 1
    has_fractions = any(sympy.denom(term).free_symbols for term in Add.make_args(total))
    return short if short.is_Mul or (not has_fractions and (saves_several or size(total) > _READABLE_SUM)) else total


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
        minuses = [term.could_extract_minus_sign() for term in total.args]
        is_negative = all(minuses) or (any(minuses) and self.is_negative(total))
        return Mul(-1, change(-total), evaluate=False) if is_negative else change(total)

    def shortest(self, expression: Expr) -> Expr:
        """Factored, as a (b + c) for a b + a c, unless that is longer. Each sum has the sign that makes it positive."""
        forms = [
            each_sum(form, lambda total: self._signed(total, nested)) for form in (factored(expression), expression)
        ]
        return min(forms, key=size)

    def simplest(self, expression: Expr) -> Expr:
        """As `shortest`, and without names that hide how terms cancel: k - mu becomes d, if k = mu + d."""
        return self.shortest(each_sum(self.shortest(expression), _opened_if_shorter))

    def with_names(self, expression: Expr) -> Expr:
        """Factored, with a name for each long factor."""
        simplest = each_sum(factored(expression), _opened_if_shorter)
        return each_sum(simplest, lambda total: self._signed(total, sum_named))


def openings(expression: Expr) -> list[Expr]:
    """As it is, then without the names of its long parts, and then without those of its sums of rates either."""

    def without(*stems: str) -> Expr:
        return substituter({}, lambda name: name.stem in stems and not name.is_own)(expression)

    return [without(), without(CONSTANT), without(CONSTANT, RATES)]


def written_size(expression: Expr) -> int:
    """With the definitions of its long parts."""
    return size(expression) + sum(size(name.definition) for name in all_names([expression]) if name.stem == CONSTANT)


def _opened_if_shorter(total: Expr) -> Expr:
    """Names can hide that terms cancel, as in k - mu where k = mu + d."""
    return min([total, *(factored(form) for form in dict.fromkeys(openings(total)) if form != total)], key=size)


def is_sum_of_rates(total: Expr) -> bool:
    return total.is_Add and all(type(term) is Symbol for term in total.args)


def sum_named(total: Expr) -> Expr:
    if is_sum_of_rates(total):
        return named(RATES, total)
    short = nested(total)
    return named(CONSTANT, short) if size(short) > _SHORT else short
