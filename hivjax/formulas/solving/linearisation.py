"""The Jacobian, and the characteristic equation det(z I - J) = 0. A delay puts its factor exp(-z tau) into J.

Beside a steady state the past is flat, so a change in a delay's length has no effect of the first order. A delay that
varies therefore acts as a fixed one of its length there. A fractional order a makes it det(z^a I - J) = 0.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import sympy
from sympy import Add, Dummy, Expr, ImmutableMatrix, Matrix, Mul, Poly, S, Symbol

from hivjax.errors import NoFormulaError
from hivjax.formulas.algebra.names import CONSTANT, RATES, SLOPE, derivative, named, size, substituter
from hivjax.formulas.algebra.system import Kernel, Roles, State, System
from hivjax.formulas.algebra.tidying import Tidier, is_sum_of_rates, nested
from hivjax.formulas.solving.matrices import characteristic_coefficients, irreducible_blocks
from hivjax.formulas.solving.steady import growth_of, substituting_state, without_counters

_LARGEST_BLOCK = 8  # states that all act on each other. The determinant for more has too many terms
_SHORT_SLOPE = 2  # symbols, up to which an entry needs no name
_SHORT_COEFFICIENT = 4

Slopes = dict[Kernel | None, Matrix]  # by the past under each kernel, and under None by the present


def _slopes(system: System, states: Sequence[Symbol]) -> Slopes:
    rates = [rate for state, rate in system.rates().items() if state in states]
    slopes: Slopes = defaultdict(lambda: sympy.zeros(len(states)))
    slopes[None] = Matrix([[derivative(rate, by) for by in states] for rate in rates])
    for past, (signal, kernel) in system.delays.items():
        by_past = Matrix([derivative(rate, past) for rate in rates])
        slopes[kernel] += by_past * Matrix([[derivative(signal, by) for by in states]])
    at_rest = system.at_rest()
    return {kernel: matrix.applyfunc(at_rest) for kernel, matrix in slopes.items()}


def _together(slopes: Slopes, factor: Callable[[Kernel], Expr]) -> Matrix:
    delayed = (matrix * factor(kernel) for kernel, matrix in slopes.items() if kernel is not None)
    return sum(delayed, slopes[None])


def jacobian(system: System) -> ImmutableMatrix:
    slopes = _slopes(system, system.states)
    return ImmutableMatrix(_together(slopes, lambda kernel: kernel.transform(system.variables.root)))


def characteristic(system: System, roles: Roles, state: State) -> Expr:
    """det(z I - J) without counters, with a factor for each irreducible block. What `state` lacks stays a symbol."""
    states = without_counters(system, roles)
    root = system.variables.root
    at_state = substituting_state(system, state) if state else substituter({})
    tidier = Tidier({**system.values, **dict.fromkeys(system.states, 1.0)})
    slopes = {kernel: matrix.applyfunc(at_state) for kernel, matrix in _slopes(system, states).items()}
    if max(map(len, irreducible_blocks(*slopes.values()))) > _LARGEST_BLOCK:
        raise NoFormulaError(f"more than {_LARGEST_BLOCK} of its states all act on each other")
    if roles.scale_free:  # in the frame that grows with the population, where its composition is steady
        slopes[None] -= at_state(growth_of(system.rates(), states)) * sympy.eye(len(states))
    if system.step is not None:
        slopes[None] = sympy.eye(len(states)) + system.step * slopes[None]
    delays = {kernel: Dummy() for kernel in slopes if kernel is not None}
    named_slopes = {kernel: matrix.applyfunc(lambda entry: _slope(entry, tidier)) for kernel, matrix in slopes.items()}
    whole = _together(named_slopes, delays.__getitem__)
    of_derivative = root if system.order is None else root**system.order
    factors = [_polynomial(whole[rows, rows], of_derivative, [*delays.values()]) for rows in irreducible_blocks(whole)]
    transforms = {symbol: kernel.transform(root) for kernel, symbol in delays.items()}
    return Mul(*factors).xreplace({symbol: at_state(transform) for symbol, transform in transforms.items()})


def _slope(entry: Expr, tidier: Tidier) -> Expr:
    """Named so that the name is mostly of something positive."""
    if is_sum_of_rates(-entry):
        return -named(RATES, -entry)
    short = tidier.shortest(entry)
    if size(short) <= _SHORT_SLOPE and not short.is_Add:
        return short
    is_negative = tidier.is_negative(short)
    return -named(SLOPE, -short) if is_negative else named(SLOPE, short)


def _polynomial(matrix: Matrix, root: Expr, delays: list[Symbol]) -> Expr:
    """In the root, with a bracket for each product of the delays' factors."""
    brackets: dict[Expr, Expr] = defaultdict(lambda: S.Zero)
    for power, coefficient in enumerate(reversed(characteristic_coefficients(matrix))):
        by_delay = Poly(coefficient, *delays).as_dict() if delays else {(): sympy.expand(coefficient)}
        for powers, own in by_delay.items():
            short = nested(own)
            short = named(CONSTANT, short) if size(short) > _SHORT_COEFFICIENT and matrix.rows > 1 else short
            brackets[Mul(*(delay**n for delay, n in zip(delays, powers)))] += short * root**power
    return Add(*(factor * bracket for factor, bracket in brackets.items()))
