"""Steady states in closed form, for each set of infected compartments that can be present without the others."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import sympy
from sympy import Add, Basic, Expr, Max, S, Symbol

from hivjax.formulas.algebra.flows import forces, grouped_terms, with_factor_replaced
from hivjax.formulas.algebra.names import (
    CONSTANT,
    DISEASE_FREE,
    ENDEMIC,
    NUMBER,
    RATES,
    UNKNOWN,
    UNSEEN,
    Named,
    all_names,
    named,
    rewriter,
    size,
    substituter,
    symbols_of,
)
from hivjax.formulas.algebra.numbers import at_generic_point
from hivjax.formulas.algebra.system import Roles, State, System, Values
from hivjax.formulas.algebra.tidying import Tidier, as_rational, factored, is_rational_in
from hivjax.formulas.solving.elimination import Chain, Problem, Trial, solutions, trial
from hivjax.formulas.solving.steady import (
    on_branch_at,
    steady_equations,
    substituting_state,
    with_counters,
    without_counters,
)
from hivjax.formulas.solving.witnesses import witnesses

_FEW_STATES = 8  # up to which the equations are tried as they are too. With more, that seldom ends well
_MOST_FACES = 32
_DIGITS = 50  # at the generic point, whose numbers are about 1
_SAME = 1e-25
_ABOVE_THRESHOLD = 2.0  # stands for R0 where a sign is chosen, so that R0 - 1 is written so at any values

Face = frozenset[Symbol]  # the infected states that are present


class Candidate(NamedTuple):
    state: State  # in the order in which its values follow from each other
    witnesses: list[Values]  # values of the parameters at which it exists


class Found(NamedTuple):
    candidates: list[Candidate]
    obstacle: str  # as in `Trial`


def faces(system: System, roles: Roles, beside: Values) -> list[Face]:
    """From the smallest up. What is present fills those that it feeds."""
    system = on_branch_at(system, beside)
    rates = {state: system.at_rest()(rate) for state, rate in system.rates().items() if state in roles.infected}

    def filled(present: Face) -> Face:
        absent = [state for state in roles.infected if state not in present]
        emptied = substituting_state(system, dict.fromkeys(absent, S.Zero))
        fed = {state for state in absent if at_generic_point()(emptied(rates[state])) != 0}
        return filled(present | fed) if fed else present

    found = {filled(frozenset()), frozenset(roles.infected), *(filled(frozenset([state])) for state in roles.infected)}
    while len(found) < _MOST_FACES and (more := {filled(a | b) for a, b in itertools.combinations(found, 2)} - found):
        found |= more
    return sorted(found, key=lambda face: (len(face), sorted(map(roles.infected.index, face))))


def _problem(system: System, roles: Roles, present: Face, with_forces: bool) -> Problem:
    """With the forces of infection as unknowns of their own, the other equations are mostly linear."""
    absent = {state: S.Zero for state in roles.infected if state not in present}
    system = system.rewritten(system.at_rest()).rewritten(substituting_state(system, absent))
    extra = {Symbol(f"force {n}"): force for n, force in enumerate(forces(system))} if with_forces else {}
    for symbol, force in extra.items():
        system = with_factor_replaced(system, force, symbol)
    unknown = set(without_counters(system, roles)) - set(absent)
    rates = {
        state: Add(*terms)
        - state * (named(RATES, exits) if exits.is_Add and not symbols_of(exits) & set(extra) else exits)
        for state, (terms, exits) in grouped_terms(system).items()
        if state in unknown
    }
    equations = steady_equations(rates, roles, roles.totals if present else roles.totals_without_infection)
    equations += [(symbol, symbol - force) for symbol, force in extra.items()]
    rational = [(owner, as_rational(equation)) for owner, equation in equations]
    return Problem(rational, [*rates, *extra], nonzero=present | set(extra), last=set(extra))


def on_face(system: System, roles: Roles, beside: Values, present: Face, r0: Expr | None) -> Found:
    """By whichever way of posing it gets furthest, and of two that do, by that with the shorter formulas."""
    system = on_branch_at(system, beside)
    plain, with_forces = (_problem(system, roles, present, own) for own in (False, True))
    if not plain.unknowns:
        return Found([], "")
    if not all(is_rational_in(equation, plain.unknowns) for _, equation in plain.equations):
        return Found([], "are not ratios of polynomials in the compartments")
    trials = [trial(with_forces)]
    if with_forces.last and len(plain.unknowns) <= _FEW_STATES:
        trials.append(trial(plain))
    furthest = [tried for tried in trials if _reach(tried) == max(map(_reach, trials))]
    ways = [_existing(chains, system, roles, r0) for chains in solutions(furthest, Tidier(system.values))]
    return Found(min(ways, key=lambda way: sum(_length(one.state) for one in way)), furthest[0].obstacle)


def _existing(chains: Sequence[Chain], system: System, roles: Roles, r0: Expr | None) -> list[Candidate]:
    thresholds = [] if r0 is None else _strain_numbers(r0)
    witnessed = ((chain, witnesses(chain, system, thresholds)) for chain in chains)
    return [Candidate(_state(chain, system, roles, thresholds), at) for chain, at in witnessed if at]


def _reach(tried: Trial) -> tuple[bool, int]:
    return not tried.obstacle, tried.closed_forms


def _length(state: State) -> int:
    """In print, where the other compartments and the thresholds are there already."""
    values = list(state.values())
    return sum(map(size, values)) + sum(size(name.definition) for name in all_names(values) if not name.mark)


def _strain_numbers(r0: Expr) -> Sequence[Expr]:
    return r0.args if isinstance(r0, Max) else [Named(NUMBER, r0, DISEASE_FREE)]


def _state(chain: Chain, system: System, roles: Roles, thresholds: Sequence[Expr]) -> State:
    tidier = Tidier({**system.values, **dict.fromkeys(thresholds, _ABOVE_THRESHOLD)})
    known: State = {}
    state: State = {}
    for unknown, value in chain:
        value = value.xreplace(known)
        if not value.has(S.Half):  # the exponent of a square root, whose form `_roots` has chosen
            value = tidier.simplest(value) if known else tidier.with_names(value)
        value = _through_thresholds(value, thresholds, tidier)
        if unknown in system.states:
            state[unknown] = value
            known[unknown] = value if value == 0 else Named(unknown.name, value, ENDEMIC, True)
        else:
            known[unknown] = named(UNKNOWN, value)
    state |= {absent: S.Zero for absent in roles.infected if absent not in state}
    return state | with_counters(system, roles, state)


def _through_thresholds(value: Expr, thresholds: Sequence[Expr], tidier: Tidier) -> Expr:
    """With each sum that is a multiple of R0 - 1 written so."""
    open_sums = substituter(
        {}, lambda name: name.stem in (CONSTANT, NUMBER) or (name.is_own and name.mark == DISEASE_FREE)
    )

    excesses = {threshold: _sums_in(open_sums(threshold) - 1) for threshold in thresholds}

    def rule(part: Basic) -> Basic | None:
        if isinstance(part, Named) and part.stem != CONSTANT:
            return part
        if not isinstance(part, Add | Named) or any(name.mark == ENDEMIC for name in part.atoms(Named)):
            return None
        factors = _sums_in(open_sums(part))
        for threshold, excess in excesses.items():
            if excess and excess <= factors:
                return (threshold - 1) * tidier.with_names(open_sums(part) / (open_sums(threshold) - 1))
        return None

    return rewriter(rule)(value)


def _sums_in(expression: Expr) -> set[frozenset[Expr]]:
    """The factors of its numerator that are sums, each with either sign."""
    return {frozenset([factor, -factor]) for factor in sympy.Mul.make_args(factored(expression)) if factor.is_Add}


def are_twins(first: State, second: State) -> bool:
    """Whether they differ only in the sign of a square root."""
    flipped = rewriter(lambda part: -part if part.is_Pow and part.exp == S.Half else None)
    generic = at_generic_point()
    shown = substituter({}, lambda name: name.stem == UNSEEN)
    differences = (generic(flipped(shown(first[symbol]))) - generic(shown(second[symbol])) for symbol in first)
    # A counter is infinite in both, so their difference is NaN.
    return all(one is S.NaN or abs(complex(one.evalf(_DIGITS))) < _SAME for one in differences)


def has_square_root(state: State) -> bool:
    formulas = [*state.values(), *(name.definition for name in all_names(state.values()))]
    return any(power.exp == S.Half for formula in formulas for power in formula.atoms(sympy.Pow))
