"""The flows as a paper groups them: with a total N, a force of infection, and each state's exits in one bracket."""

import operator
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import sympy
from sympy import Add, Basic, Expr, Mul, Pow, S, Symbol

from hivjax.errors import NoFormulaError
from hivjax.formulas.algebra.names import FORCE, SHARED, TOTAL, Named, all_names, expander, reads, size, substituter
from hivjax.formulas.algebra.system import Move, System

MOST_SYMBOLS = 2_000_000  # in a result. SymPy takes minutes to print or to substitute in more
_LONG_FORCE = 5  # symbols, from which a force of infection gets a name. beta I / N needs none
_SHORT_ENOUGH_TO_EXPAND = 16  # symbols
_LONG_TOTAL = 3  # compartments


def parts_of(term: Expr, changing: Iterable[Symbol]) -> tuple[Expr, Expr]:
    """The factors that do not read the state, and those that do."""
    state = frozenset(changing)
    factors = Mul.make_args(term)
    return Mul(*(f for f in factors if not reads(f, state))), Mul(*(f for f in factors if reads(f, state)))


def per_person(rate: Expr, source: Symbol | None) -> Expr | None:
    """None if the source is no factor of the rate."""
    factors = list(Mul.make_args(sympy.factor_terms(rate) if rate.is_Add else rate))
    if source not in factors:
        return None
    factors.remove(source)
    return Mul(*factors)


def forces(system: System) -> list[Expr]:
    """The rates of infection per person. Those that differ only by a constant are one, with their common factors."""
    constants: dict[Expr, list[Expr]] = defaultdict(list)
    for move in system.moves:
        if move.new_infection and (each := per_person(move.rate, move.source)) is not None:
            constant, of_state = parts_of(each, system.changing)
            constants[of_state].append(constant)
    return [
        of_state * Mul(*frozenset.intersection(*(frozenset(Mul.make_args(own)) for own in constants[of_state])))
        for of_state in constants
        if of_state != 1
    ]


def with_factor_replaced(system: System, factor: Expr, symbol: Symbol) -> System:
    wanted = set(Mul.make_args(factor))

    def replaced(rate: Expr) -> Expr:
        whole = sympy.factor_terms(rate) if rate.is_Add else rate
        if wanted <= set(Mul.make_args(whole)):
            return whole / factor * symbol
        return Add(*map(replaced, rate.args)) if rate.is_Add else rate

    return replace(system, moves=tuple(move._replace(rate=replaced(move.rate)) for move in system.moves))


def _powers_in(rate: Expr) -> set[Pow]:
    return rate.atoms(Pow).union(*(name.definition.atoms(Pow) for name in all_names([rate])))


def with_usual_names(system: System) -> System:
    """N and lambda, where the model has no names of its own for them."""

    divisors = {power.base for move in system.moves for power in _powers_in(move.rate) if power.exp.is_negative}
    totals = {
        own for own in divisors if len(own.args) >= _LONG_TOTAL and own.is_Add and set(own.args) <= set(system.states)
    }
    system = system.rewritten(substituter({total: Named(TOTAL, total) for total in totals}))
    for force in forces(system):
        of_state = parts_of(force, system.changing)[1]
        if isinstance(of_state, Named) and of_state.is_own:
            continue
        is_shared = isinstance(of_state, Named) and of_state.stem == SHARED
        written = substituter({}, partial(operator.eq, of_state))(force) if is_shared else force
        if size(written) >= _LONG_FORCE:
            system = with_factor_replaced(system, force, Named(FORCE, written))
    return system


def grouped_terms(system: System, moves: Iterable[Move] | None = None) -> dict[Symbol, tuple[list[Expr], Expr]]:
    """For each state, the terms of its equation, and apart from them the rate at which each of its people leaves."""
    grouped = {}
    for state, moved in system.terms(system.moves if moves is None else moves).items():
        terms = []
        exits = S.Zero
        for term in (term for whole in moved for term in Add.make_args(whole)):
            constant, of_state = parts_of(term, system.changing)
            if of_state == state and is_loss(constant):
                exits -= constant
            else:
                terms.append(term)
        grouped[state] = _collected(terms, system), exits
    return grouped


def _collected(terms: list[Expr], system: System) -> list[Expr]:
    """Gains that differ only by a constant become one term, and so do losses: (1 - p) x + p x is x."""
    constants: dict[tuple[Expr, bool], list[Expr]] = defaultdict(list)
    for term in terms:
        constant, of_state = parts_of(term, system.changing)
        constants[of_state, is_loss(term)].append(constant)
    collected = []
    for (of_state, _), own in constants.items():
        total = Add(*own)
        forms = [total, sympy.expand_mul(total)] if own[1:] and size(total) <= _SHORT_ENOUGH_TO_EXPAND else [total]
        collected.append(min(forms, key=size) * of_state)
    return collected


def is_loss(term: Expr) -> bool:
    """Whether it is written with a minus, which SymPy may have moved into a bracket."""
    signs = (all(map(is_loss, factor.args)) if factor.is_Add else factor.is_negative for factor in Mul.make_args(term))
    return sum(map(bool, signs)) % 2 == 1


def written_out(system: System, formulas: Iterable[Basic]) -> list[Basic]:
    """Without names, and with the delays and the coefficients as functions of time."""
    plain = list(map(expander(system.in_time()), formulas))
    if (total := sum(map(size, plain))) > MOST_SYMBOLS:
        raise NoFormulaError(f"written out it has {total:,} symbols, and the limit is {MOST_SYMBOLS:,}")
    return plain
