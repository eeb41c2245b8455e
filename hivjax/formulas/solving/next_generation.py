"""F, V and R0, the spectral radius of F V^-1 (van den Driessche 2017, Infectious Disease Modelling 2:288-303)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import sympy
from sympy import Add, Expr, ImmutableMatrix, Matrix, Max, Mul, Piecewise, Rational, S, Symbol

from hivjax.errors import NoFormulaError
from hivjax.formulas.algebra.names import (
    CONSTANT,
    DISEASE_FREE,
    NUMBER,
    RATES,
    Named,
    Rewrite,
    derivative,
    expanded,
    named,
    reads,
    size,
    substituter,
    symbols_of,
)
from hivjax.formulas.algebra.numbers import at_generic_point
from hivjax.formulas.algebra.system import Kernel, Move, Roles, State, System, Values
from hivjax.formulas.algebra.tidying import Tidier, as_rational, each_sum, factored, nested, sum_named
from hivjax.formulas.solving.matrices import adjugate_of, irreducible_blocks
from hivjax.formulas.solving.steady import growth_of, on_branch_at, substituting_state, without_counters

_LARGEST_BLOCK = 12  # infected states that all lead to each other. The inverse of V for more has too many terms
_LONGEST_FRACTION = 36  # symbols, which about fill a line
_LONG_ENTRY = 12  # symbols, beyond which an entry of F or V gets a name


class Matrices(NamedTuple):
    """Their rows and columns are the infected states."""

    F: ImmutableMatrix
    V: ImmutableMatrix


def _split(system: System, roles: Roles) -> tuple[list[Move], list[Move]]:
    """New infections as they arrive, with their delayed copies; and everything else."""
    new = []
    rest = []
    without_past = substituter(dict.fromkeys(system.delays, S.Zero))
    for move in system.moves:
        if move.flow in roles.infections:
            new.append(move._replace(source=None))
            rest.append(move._replace(target=None))
        elif move.flow in roles.delayed_copies:
            new.append(move._replace(rate=move.rate - without_past(move.rate)))
            rest.append(move._replace(rate=without_past(move.rate)))
        else:
            rest.append(move)
    return new, rest


def marked(state: State, mark: str) -> State:
    """Each value as S^0, say, even if it is a single symbol."""
    return {symbol: value if value == 0 else Named(symbol.name, value, mark, True) for symbol, value in state.items()}


def _is_derived_state(name: Named) -> bool:
    """One that is just a number of the model's start keeps its name."""
    return name.is_own and name.mark == DISEASE_FREE and (name.definition == 1 or not name.definition.is_number)


def _with_smaller_past(system: System, roles: Roles, disease_free: State) -> Rewrite:
    """As `System.at_rest`, for a population that grows: a delay remembers fewer uninfected people than there are."""
    if not system.delays:
        return system.at_rest()
    people = without_counters(system, roles)
    rates = {state: system.at_rest()(rate) for state, rate in system.rates().items()}
    growth = factored(expanded(substituting_state(system, disease_free)(growth_of(rates, people))))

    def remembered(signal: Expr, kernel: Kernel) -> Expr:
        earlier = {state: state * sympy.exp(-growth * kernel.lag) for state in people if state not in roles.infected}
        if not reads(signal, earlier):
            return signal
        return kernel.mean(substituting_state(system, earlier)(signal))

    return substituter({past: remembered(*delay) for past, delay in system.delays.items()})


def matrices(system: System, roles: Roles, disease_free: State, numerical: Values) -> Matrices:
    system = on_branch_at(system, numerical)
    at_state = substituting_state(system, marked(disease_free, DISEASE_FREE))
    at_rest = _with_smaller_past(system, roles, disease_free) if roles.scale_free else system.at_rest()
    written_out = substituter({}, _is_derived_state)
    tidier = Tidier(system.values)

    def slopes(moves: list[Move], sign: int) -> ImmutableMatrix:
        by_state = system.rates(moves)
        rates = [sign * at_rest(by_state[state]) for state in roles.infected]
        matrix = ImmutableMatrix([[at_state(derivative(rate, by)) for by in roles.infected] for rate in rates])
        if matrix.has(S.NaN, S.ComplexInfinity, S.Infinity, S.NegativeInfinity):
            raise NoFormulaError("its flows have no derivative, as formulas, where no one is infected")
        # Shares of the population are often simpler than the compartments that they are made of.
        forms = [matrix.applyfunc(tidier.shortest), written_out(matrix).applyfunc(tidier.shortest)]
        return min(forms, key=lambda form: sum(map(size, form)) + len(form.atoms(Named)))

    new, rest = _split(system, roles)
    V = Matrix(slopes(rest, -1))
    for row in range(V.rows):
        V[row, row] = named(RATES, V[row, row]) if V[row, row].is_Add else V[row, row]
    return Matrices(slopes(new, 1), ImmutableMatrix(V))


def _hidden(matrix: Matrix) -> Matrix:
    return matrix.applyfunc(lambda entry: as_rational(named(CONSTANT, entry) if size(entry) > _LONG_ENTRY else entry))


def _solved(V: Matrix, arrivals: Matrix) -> Matrix:
    """V^-1 arrivals, one circle at a time, so that a chain of stages gives a product for each."""
    stays = sympy.zeros(*arrivals.shape)
    for rows in irreducible_blocks(V):
        if len(rows) > _LARGEST_BLOCK:
            raise NoFormulaError(f"more than {_LARGEST_BLOCK} of its infected states all lead to each other")
        entering = arrivals[rows, :] - V[rows, :] * stays
        if entering.is_zero_matrix:
            continue
        adjugate, determinant = adjugate_of(V[rows, rows])
        if at_generic_point()(determinant) == 0:
            raise NoFormulaError("V has no inverse, as when people leave a compartment only after a delay")
        for row, own in zip(rows, (adjugate * entering).tolist()):
            stays[row, :] = Matrix([[nested(entry) / sum_named(determinant) for entry in own]])
    return stays


class _Radius:
    def __init__(self, values: Values) -> None:
        self.tidier = Tidier(values)

    def of_product(self, F: Matrix, V: Matrix) -> list[Expr]:
        """The spectral radius of each part of F V^-1 that can spread by itself."""
        return [radius for rows in irreducible_blocks(F, V) for radius in self._of_part(F[rows, rows], V[rows, rows])]

    def _of_part(self, F: Matrix, V: Matrix) -> list[Expr]:
        """By the next-generation matrix with small domain.

        If F is `arrivals` times `caused`, then `caused` V^-1 `arrivals` has the same radius, and only rank(F) rows.
        """
        generic = F.applyfunc(at_generic_point())
        independent_columns = list(generic.rref()[1])
        independent_rows = list(generic.T.rref()[1])
        rank = len(independent_rows)
        entered = [row for row in range(F.rows) if not F[row, :].is_zero_matrix]
        infectious = [column for column in range(F.cols) if not F[:, column].is_zero_matrix]
        identity = sympy.eye(F.rows)
        if rank == 0:
            return []
        if rank == 1:
            return [self._of_rank_one(F[entered, :], _solved(V, identity[:, entered]))]
        if rank == len(entered):
            arrivals = identity[:, entered]
            caused = F[entered, :]
        elif rank == len(infectious):
            arrivals = F[:, infectious]
            caused = identity[infectious, :]
        else:
            adjugate, determinant = adjugate_of(F[independent_rows, independent_columns])
            arrivals = (F[:, independent_columns] * adjugate / determinant).applyfunc(self.tidier.shortest)
            caused = F[independent_rows, :]
        self._require_closed_form(caused.applyfunc(at_generic_point()), V.applyfunc(at_generic_point()), arrivals)
        return self.of_matrix(self._without_zeros(caused * _solved(V, arrivals)))

    def _of_rank_one(self, caused: Matrix, stays: Matrix) -> Expr:
        """The trace: as one fraction if that is short, or else as the sum of what each stage gives."""
        by_stage = [
            [self.tidier.shortest(a * b) for a, b in zip(caused[n, :], stays[:, n])] for n in range(caused.rows)
        ]
        total = Add(*map(_with_common_numerator, by_stage))
        fraction = self.tidier.simplest(total)
        return fraction if size(fraction) <= min(size(total), _LONGEST_FRACTION) else total

    def _require_closed_form(self, caused: Matrix, V: Matrix, arrivals: Matrix) -> None:
        """By a trial with numbers, which spares the algebra if it would be in vain."""
        if V.det(method="domain-ge") != 0:
            self.of_matrix(caused * V.inv() * arrivals.applyfunc(at_generic_point()))

    def _without_zeros(self, matrix: Matrix) -> Matrix:
        return matrix.applyfunc(lambda entry: entry if at_generic_point()(entry) != 0 else S.Zero)

    def of_matrix(self, K: Matrix) -> list[Expr]:
        parts = [K[rows, rows] for rows in irreducible_blocks(K)]
        return [self._of_irreducible(part) for part in parts if not part.is_zero_matrix]

    def _of_irreducible(self, K: Matrix) -> Expr:
        if K.rows == 1:
            return self.tidier.simplest(K[0, 0])
        is_of_rank_one = K.applyfunc(at_generic_point()).rank() == 1
        K = K.applyfunc(lambda entry: named(NUMBER, self.tidier.shortest(entry)))
        if is_of_rank_one:
            return K.trace()
        period, first = _period(K)
        if period > 1:  # as when each sex infects only the other
            return self._of_irreducible((K**period)[first, first]) ** Rational(1, period)
        if K.rows == 2:
            return (K.trace() + sympy.sqrt((K[0, 0] - K[1, 1]) ** 2 + 4 * K[0, 1] * K[1, 0])) / 2
        raise NoFormulaError(
            f"it is the largest root of a polynomial of degree {K.rows}, one for each kind of new case"
        )


def _with_common_numerator(terms: list[Expr]) -> Expr:
    """The sum of the terms, with the factors that all their numerators share in front."""
    terms = [term for term in terms if term != 0]
    shared = Mul.make_args(sympy.numer(terms[0])) if terms else ()
    common = Mul(*(factor for factor in shared if all(factor in Mul.make_args(term) for term in terms)))
    return common * Add(*(term / common for term in terms))


def _period(K: Matrix) -> tuple[int, list[int]]:
    """After how many generations infection can return to a kind of case, and the smallest set that takes turns."""
    generation = {0: 0}
    for _ in range(K.rows):
        generation = {
            **{row: generation[column] + 1 for row, column in K.todok() if column in generation},
            **generation,
        }
    period = math.gcd(*(generation[column] + 1 - generation[row] for row, column in K.todok()))
    turns = [[row for row in range(K.rows) if generation[row] % period == turn] for turn in range(period)]
    return period, min(turns, key=len)


def _written_out_if_simple(factor: Expr) -> Expr:
    """Lambda / mu in place of S^0."""
    is_simple = isinstance(factor, Named) and _is_derived_state(factor) and not factor.definition.has(Add)
    return factor.definition if is_simple else factor


def reproduction_number(found: Matrices, values: Values) -> Expr:
    """Of several strains, it is the largest of their own numbers."""
    radii = _Radius(values).of_product(*(_hidden(Matrix(matrix)) for matrix in found))
    radii = [Mul(*map(_written_out_if_simple, Mul.make_args(radius))) for radius in radii]
    radii = list(dict.fromkeys(each_sum(radius, sum_named) if radius.is_Mul else radius for radius in radii))
    if len(radii) < 2:
        return radii[0] if radii else S.Zero
    return Max(*(named(NUMBER, radius) for radius in radii))


def _elasticity(expression: Expr, parameter: Symbol, tidier: Tidier) -> Expr:
    """That of a product is the sum of those of its factors."""
    if parameter not in symbols_of(expression):
        return S.Zero
    if isinstance(expression, Max):
        largest = [
            sympy.And(*(side >= other for other in expression.args if other != side)) for side in expression.args
        ]
        sides = [_elasticity(side, parameter, tidier) for side in expression.args]
        return Piecewise(*zip(sides, [*largest[:-1], True]))
    if isinstance(expression, Named) and not expression.definition.is_Add:
        return _elasticity(expression.definition, parameter, tidier)
    if isinstance(expression, Mul):
        return Add(*(_elasticity(factor, parameter, tidier) for factor in expression.args))
    if expression.is_Pow and expression.exp.is_number:
        return expression.exp * _elasticity(expression.base, parameter, tidier)
    return tidier.shortest(parameter * derivative(expression, parameter)) / expression


def elasticities(r0: Expr, values: Values) -> dict[Symbol, Expr]:
    """For each parameter p in it, (p / R0) dR0/dp."""
    tidier = Tidier(values)
    whole = Named(NUMBER, r0, DISEASE_FREE) if r0.is_Add else r0
    parameters: Sequence[Symbol] = [parameter for parameter in values if parameter in symbols_of(r0)]
    return {parameter: _constant_if_so(_elasticity(whole, parameter, tidier)) for parameter in parameters}


def _constant_if_so(elasticity: Expr) -> Expr:
    """At a generic point, only one that is constant comes out as a whole number or a half."""
    value = at_generic_point()(as_rational(elasticity))
    return value if (2 * value).is_Integer else elasticity
