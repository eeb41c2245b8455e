"""The equations of a steady state, and the disease-free state."""

import math
from collections.abc import Iterable, Mapping

import sympy
from sympy import Add, Basic, Expr, S, Symbol

from hivjax.errors import NoFormulaError
from hivjax.formulas.algebra.names import Rewrite, expanded, reads, rewriter, substituter
from hivjax.formulas.algebra.numbers import evaluator, number, on_branch
from hivjax.formulas.algebra.system import Roles, State, System, Total, Values
from hivjax.formulas.algebra.tidying import Tidier, as_rational, factored, is_rational_in
from hivjax.formulas.solving.elimination import Problem, resolved, solutions, trial

_TRACE = 1e-12  # of the population, in each empty compartment, to tell which side of a switch at zero holds
_MOST_TRANSCENDENTAL = 2  # unknowns that SymPy's general solver is asked for


def without_counters(system: System, roles: Roles) -> list[Symbol]:
    return [state for state in system.states if state not in roles.counters]


def on_branch_at(system: System, state: Values) -> System:
    """The system without its switches, as it is beside `state`."""
    sizes = {symbol: value for symbol, value in state.items() if abs(value) < float("inf")}
    trace = _TRACE * (max(map(abs, sizes.values())) or 1)
    point = {**system.values, **{symbol: sizes.get(symbol) or trace for symbol in system.states}}
    evaluate = evaluator(point)
    point |= {past: number(evaluate, delay.signal).real for past, delay in system.delays.items()}
    return system.rewritten(on_branch(point, system.changing))


def has_switches(system: System) -> bool:
    return on_branch_at(system, dict.fromkeys(system.states, 1.0)).moves != system.moves


def substituting_state(system: System, values: Mapping[Symbol, Expr]) -> Rewrite:
    """Puts in `values`, and opens every name that reads the state. 0^q is 0 if q is positive in the model."""
    put_in = substituter(values, lambda name: reads(name, system.changing))
    evaluate = evaluator(system.values)

    def vanishing(part: Basic) -> Basic | None:
        if not (part.is_Pow and part.base == 0):
            return None
        return S.Zero if number(evaluate, part.exp).real > 0 else S.NaN

    without_powers_of_zero = rewriter(vanishing)
    return lambda formula: without_powers_of_zero(put_in(formula))


def growth_of(rates: State, people: Iterable[Symbol]) -> Expr:
    """The rate at which a population grows."""
    listed = list(people)
    return factored(sympy.expand_mul(Add(*(rates[state] for state in listed)))) / Add(*listed)


def steady_equations(rates: State, roles: Roles, totals: Iterable[Total]) -> list[tuple[Symbol | None, Expr]]:
    """Of the states in `rates`. A population that can grow is steady in its composition."""
    growth = growth_of(rates, rates) if roles.scale_free else S.Zero
    absent = {symbol: S.Zero for total in totals for symbol in total.of_states.free_symbols if symbol not in rates}
    equations: list[tuple[Symbol | None, Expr]] = [(state, rate - growth * state) for state, rate in rates.items()]
    return equations + [(None, total.of_states.xreplace(absent) - total.value) for total in totals]


def with_counters(system: System, roles: Roles, state: State) -> State:
    """In the order of the compartments. A counter rises for ever, unless nothing enters it."""
    at_state = substituting_state(system, state)
    rates = {counter: at_state(system.at_rest()(system.rates()[counter])) for counter in roles.counters}
    counters = {counter: system.initial[counter] if rate == 0 else S.Infinity for counter, rate in rates.items()}
    return {symbol: (state | counters)[symbol] for symbol in system.states}


def disease_free(system: System, roles: Roles, numerical: Values) -> State:
    """Of the solutions without infection, the one that is `numerical` at the model's values."""
    system = on_branch_at(system, numerical)
    empty = dict.fromkeys(roles.infected, S.Zero)
    unknowns = [state for state in without_counters(system, roles) if state not in empty]
    without_infection = substituting_state(system, empty)
    at_rest = system.at_rest()
    rates = {state: without_infection(at_rest(rate)) for state, rate in system.rates().items() if state in unknowns}
    equations = [
        (owner, as_rational(equation))
        for owner, equation in steady_equations(rates, roles, roles.totals_without_infection)
    ]
    tidier = Tidier(system.values)
    if not unknowns:
        found: list[State] = [{}]
    elif all(is_rational_in(equation, unknowns) for _, equation in equations):
        found = [resolved(chain) for chain in solutions([trial(Problem(equations, unknowns))], tidier)[0]]
    elif len(unknowns) <= _MOST_TRANSCENDENTAL:
        try:
            found = sympy.solve([expanded(equation) for _, equation in equations], unknowns, dict=True)
        except NotImplementedError:
            found = []
    else:
        found = []
    evaluate = evaluator(system.values)

    def distance(state: State) -> float:
        apart = sum(abs(number(evaluate, state.get(symbol, symbol)) - numerical[symbol]) for symbol in unknowns)
        return math.inf if math.isnan(apart) else apart

    if not found:
        raise NoFormulaError("its equations without infection do not come down to linear or quadratic ones")
    nearest = min(found, key=distance)
    return with_counters(system, roles, empty | {state: tidier.shortest(nearest[state]) for state in unknowns})
