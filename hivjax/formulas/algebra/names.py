"""Named parts of a formula, such as k = mu + d, and the rewriting of formulas that hold them.

SymPy sees a name as a plain symbol, which keeps its work small. The printed formulas show the names, and the public
ones have them `expanded`. So `beta / named(RATES, mu + d)` prints as "beta / k1, where k1 = mu + d".
"""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from functools import cache, lru_cache

from sympy import Add, Basic, Expr, Pow, S, Symbol, default_sort_key, powsimp

Rewrite = Callable[[Basic], Basic]
Rule = Callable[[Basic], Basic | None]

# The stems of the names that hivjax gives. They are numbered when they are printed.
UNSEEN = ""  # never printed: it only hides a function from the algebra of polynomials
RATES = "k"  # a sum of rates
CONSTANT = "c"  # any other long part
SLOPE = "a"  # an entry of a Jacobian
SHARED = "w"  # what several flows use
FORCE = "lambda"
TOTAL = "N"
UNKNOWN = "u"  # one that was brought in to solve for a steady state
NUMBER = "R"  # a reproduction number

# The marks of a name: a superscript, as in S^0 and S^*, or the subscript of R0.
DISEASE_FREE = "0"
ENDEMIC = "*"


class Named(Symbol):
    """A symbol that stands for its `definition`. Two with the same definition and labels are equal.

    If `is_own`, the stem is the model's own name for it, and is printed as it is.
    """

    __slots__ = ("stem", "definition", "mark", "is_own")

    stem: str
    definition: Expr
    mark: str
    is_own: bool

    def __new__(cls, stem: str, definition: Expr, mark: str = "", is_own: bool = False) -> "Named":
        digest = hashlib.sha256(f"{definition} {mark} {is_own}".encode()).hexdigest()
        name = Symbol.__xnew__(cls, f"{stem}:{digest[:20]}:")
        name.stem = stem
        name.definition = definition
        name.mark = mark
        name.is_own = is_own
        return name

    def __getnewargs_ex__(self) -> tuple[tuple[str, Expr, str, bool], dict[str, object]]:
        return (self.stem, self.definition, self.mark, self.is_own), {}


def named(stem: str, expression: Expr, mark: str = "", is_own: bool = False) -> Expr:
    """A number or a single symbol needs no name."""
    return expression if expression.is_number or expression.is_Atom else Named(stem, expression, mark, is_own)


def ordered(expressions: Iterable[Basic]) -> list:
    return sorted(expressions, key=default_sort_key)


def names_in(expression: Basic) -> list[Named]:
    """Those that it shows, and not those within their definitions."""
    return ordered(expression.atoms(Named))


def all_names(expressions: Iterable[Basic]) -> list[Named]:
    """Those within definitions too."""
    found: dict[Named, None] = {}
    waiting = list(expressions)
    while waiting:
        new = [name for name in names_in(waiting.pop()) if name not in found]
        found |= dict.fromkeys(new)
        waiting += [name.definition for name in new]
    return list(found)


def rewriter(rule: Rule) -> Rewrite:
    """Replaces each part for which `rule` has an answer, within definitions too. A repeated part is done once."""

    @cache
    def rewrite(part: Basic) -> Basic:
        if (answer := rule(part)) is not None:
            return answer
        if isinstance(part, Named):
            definition = rewrite(part.definition)
            return part if definition == part.definition else named(part.stem, definition, part.mark, part.is_own)
        arguments = tuple(map(rewrite, part.args))
        return part if arguments == part.args else part.func(*arguments)

    return rewrite


def substituter(values: Mapping[Basic, Basic], inlines: Callable[[Named], bool] = lambda name: False) -> Rewrite:
    """Puts in `values`, and the definition of each name that it `inlines`."""

    def rule(part: Basic) -> Basic | None:
        if part in values:
            return values[part]
        return rewrite(part.definition) if isinstance(part, Named) and inlines(part) else None

    rewrite = rewriter(rule)
    return rewrite


def expander(values: Mapping[Basic, Basic] | None = None) -> Rewrite:
    """Puts in `values`, and the definition of every name."""
    return substituter(values or {}, lambda name: True)


def expanded(expression: Basic) -> Basic:
    return expander()(expression)


@lru_cache(maxsize=2**16)
def symbols_of(expression: Basic) -> frozenset[Symbol]:
    """The plain symbols that it depends on, through any names."""
    if isinstance(expression, Named):
        return symbols_of(expression.definition)
    if isinstance(expression, Symbol):
        return frozenset([expression])
    return frozenset().union(*map(symbols_of, expression.args))


def reads(expression: Basic, symbols: Iterable[Symbol]) -> bool:
    return not symbols_of(expression).isdisjoint(symbols)


@lru_cache(maxsize=2**16)
def size(expression: Basic) -> int:
    """How many numbers and symbols it shows."""
    if isinstance(expression, Named) and expression.stem == UNSEEN:
        return size(expression.definition)
    if expression is S.NegativeOne:  # only a sign, or the bar of a fraction
        return 0
    return sum(map(size, expression.args)) if expression.args else 1


@lru_cache(maxsize=2**16)
def derivative(expression: Expr, by: Symbol) -> Expr:
    """By the chain rule through the names, which stay."""
    if by not in symbols_of(expression):
        return S.Zero
    through = [name for name in names_in(expression) if by in symbols_of(name)]
    total = Add(expression.diff(by), *(expression.diff(name) * derivative(name.definition, by) for name in through))
    has_free_powers = any(not power.exp.is_number for power in total.atoms(Pow))
    return powsimp(total, deep=True, combine="exp") if has_free_powers else total  # SymPy leaves q x^q / x
