"""Solving rational equations as one does by hand: for one unknown at a time, down to a linear or a quadratic one.

A solution is a chain, in which each unknown is given in terms of those before it.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import sympy
from sympy import Add, Expr, Mul, Poly, S, Symbol

from hivjax.formulas.algebra.names import UNSEEN, Rewrite, expander, ordered, substituter
from hivjax.formulas.algebra.numbers import at_generic_point, number
from hivjax.formulas.algebra.system import State
from hivjax.formulas.algebra.tidying import Tidier, factored, openings, written_size

Chain = tuple[tuple[Symbol, Expr], ...]
Equations = tuple[tuple[Symbol | None, Poly], ...]  # each with the unknown whose equation it is

_MOST_TERMS = 60  # of an equation in its unknowns. One that has more does not come down to a quadratic
_DIGITS = 60  # of the numbers at the generic point
_ROUNDING = 1e-25  # what is left of a zero at the generic point, whose numbers are about 1


class Problem(NamedTuple):
    """The `equations` are zero, and hold the unknowns only rationally. Those in `last` are solved for last."""

    equations: Sequence[tuple[Symbol | None, Expr]]
    unknowns: Sequence[Symbol]
    nonzero: Collection[Symbol] = ()
    last: Collection[Symbol] = ()

    def rewritten(self, rewrite: Rewrite) -> "Problem":
        return self._replace(equations=[(owner, rewrite(equation)) for owner, equation in self.equations])


def resolved(chain: Chain) -> State:
    """Each unknown in terms of the parameters alone."""
    state: State = {}
    for unknown, value in chain:
        state[unknown] = value.xreplace(state)
    return state


class _Awkwardness(NamedTuple):
    """Of solving one equation for one unknown. The least is eliminated first, and the earlier fields count most."""

    has_other_unknowns: bool
    solves_for_a_force: bool  # a force of infection is kept for last, as papers do
    divides_by_a_state: bool
    has_inflow: bool  # those without one give ratios, and leave a common factor that then drops out
    defines_a_force: bool
    degree_of_divisor: int
    terms: int
    is_of_another_state: bool


class _Elimination:
    """If it `names` long coefficients on the way, the work stays small, but a factor can be hidden."""

    def __init__(self, problem: Problem, tidier: Tidier | None = None, names: bool = False) -> None:
        self.problem = problem
        self.tidier = tidier
        self.names = names
        self.generic = at_generic_point(problem.unknowns)
        self.factors = cache(self._factors)
        self.is_stuck = False  # whether some equations were left with several unknowns
        self.degrees: dict[Expr, int] = {}  # of the polynomials of those roots that are only numbers

    def chains(self) -> Iterator[Chain]:
        unknowns = tuple(self.problem.unknowns)
        equations = ((owner, self._numerator(equation)) for owner, equation in self.problem.equations)
        return self._solve(tuple(equations), unknowns)

    def _numerator(self, equation: Expr) -> Poly:
        """Without its zero coefficients, its constant factor, and the powers of unknowns that are not zero."""
        polynomial = Poly(sympy.numer(sympy.together(equation)), *self.problem.unknowns)
        terms = {powers: own for powers, own in polynomial.terms() if self.generic(own) != 0}
        if not terms:
            return Poly(0, *polynomial.gens)
        common = [min(own) * (x in self.problem.nonzero) for x, own in zip(polynomial.gens, zip(*terms))]
        tidy = self.tidier.with_names if self.tidier and self.names else factored
        coefficients = _without_common_factor([tidy(own) for own in terms.values()])
        lowered = (tuple(power - least for power, least in zip(powers, common)) for powers in terms)
        return Poly.from_dict(dict(zip(lowered, coefficients)), *polynomial.gens)

    def _factors(self, equation: Poly) -> list[Poly]:
        """Those that hold unknowns. The generic point tells cheaply whether there are several."""
        if equation.total_degree() < 2:
            return [equation]
        powers, rest = equation.terms_gcd()
        if any(powers):
            return [Poly(x, *equation.gens) for x, power in zip(equation.gens, powers) if power] + [rest]
        if len(_with_unknowns(self.generic(equation.as_expr()), equation)) < 2:
            return [equation]
        return [self._numerator(factor) for factor in dict.fromkeys(_with_unknowns(equation.as_expr(), equation))]

    def _solve(self, equations: Equations, unknowns: tuple[Symbol, ...]) -> Iterator[Chain]:
        equations = tuple((owner, equation) for owner, equation in equations if not equation.is_zero)
        if any(equation.is_ground for _, equation in equations):
            return
        if any(equation.length() > _MOST_TERMS for _, equation in equations):
            self.is_stuck = True
            return
        if not unknowns:
            yield ()
            return
        for place, (owner, equation) in enumerate(equations):
            factors = self.factors(equation)
            if len(factors) > 1 or factors[0].total_degree() < equation.total_degree():
                for factor in factors:
                    yield from self._solve((*equations[:place], (owner, factor), *equations[place + 1 :]), unknowns)
                return
        linear = [(place, x) for place, (_, own) in enumerate(equations) for x in unknowns if own.degree(x) == 1]
        if linear:
            place, unknown = min(linear, key=lambda choice: self._awkwardness(equations[choice[0]], choice[1]))
            yield from self._eliminate(equations, unknowns, place, unknown)
        elif len(unknowns) == 1 and equations:
            lowest = min((equation for _, equation in equations), key=Poly.total_degree)
            yield from (((unknowns[0], root),) for root in self._roots(Poly(lowest.as_expr(), unknowns[0])))
        elif len(equations) >= len(unknowns):  # with fewer, no solution is isolated
            self.is_stuck = True

    def _awkwardness(self, owned: tuple[Symbol | None, Poly], unknown: Symbol) -> _Awkwardness:
        owner, equation = owned
        forces = self.problem.last
        states = [x for x in equation.gens if x not in forces]
        pivot = equation.diff(unknown)
        return _Awkwardness(
            has_other_unknowns=sum(degree > 0 for degree in equation.degree_list()) != 1,
            solves_for_a_force=unknown in forces,
            divides_by_a_state=any(pivot.degree(state) for state in states),
            has_inflow=equation.as_expr().xreplace(dict.fromkeys(states, S.Zero)) != 0,
            defines_a_force=owner in forces,
            degree_of_divisor=pivot.total_degree(),
            terms=equation.length(),
            is_of_another_state=owner != unknown,
        )

    def _eliminate(
        self, equations: Equations, unknowns: tuple[Symbol, ...], place: int, unknown: Symbol
    ) -> Iterator[Chain]:
        pivot, constant = map(factored, Poly(equations[place][1].as_expr(), unknown).all_coeffs())
        left = tuple(x for x in unknowns if x != unknown)
        choices = [
            [(owner, factor) for factor in self._substituted(equation, unknown, -constant, pivot)]
            for owner, equation in (*equations[:place], *equations[place + 1 :])
        ]
        for others in itertools.product(*choices):
            for chain in self._solve(others, left):
                yield (*chain, (unknown, -constant / pivot))

    def _substituted(self, equation: Poly, unknown: Symbol, above: Expr, below: Expr) -> list[Poly]:
        """With `above / below` for the unknown: the factors that show before it is multiplied out, and the rest."""
        if not equation.degree(unknown):
            return [equation]
        rising = Poly(equation.as_expr(), unknown).all_coeffs()[::-1]
        terms = [factored(own) * above**n * below ** (len(rising) - 1 - n) for n, own in enumerate(rising) if own != 0]
        terms = [term for term in terms if term != 0]
        if not terms:
            return [Poly(0, *equation.gens)]
        rests = _without_common_factor(terms)
        shared = set(_with_unknowns(terms[0] / rests[0], equation)) - set(_with_unknowns(below, equation))
        return [self._numerator(factor) for factor in (Add(*rests), *ordered(shared))]

    def _roots(self, polynomial: Poly) -> list[Expr]:
        """Beyond a quadratic only a trial has them, as numbers. They show whether true solutions are out of reach."""
        if polynomial.degree() > 2:
            roots = polynomial.nroots(_DIGITS, maxsteps=500) if polynomial.domain.is_Numerical else []
            self.degrees |= dict.fromkeys(roots, polynomial.degree())
            return roots
        a, b, c = polynomial.all_coeffs()
        if self.tidier:
            forms = [_without_common_factor(list(map(factored, form))) for form in zip(*map(openings, (a, b, c)))]
            a, b, c = map(self.tidier.with_names, min(forms, key=lambda form: sum(map(written_size, form))))
        if a.could_extract_minus_sign():
            a, b, c = -a, -b, -c
        return [(-b + sign * sympy.sqrt(b**2 - 4 * a * c, evaluate=False)) / (2 * a) for sign in (1, -1)]


def _with_unknowns(expression: Expr, equation: Poly) -> list[Expr]:
    """Its factors that hold an unknown of `equation`, each as often as it divides."""
    factors = (factor.as_base_exp() for factor in Mul.make_args(factored(expression)))
    return [base for base, power in factors if base.has(*equation.gens) for _ in range(power)]


def _without_common_factor(products: list[Expr]) -> list[Expr]:
    powers = [product.as_coeff_Mul()[1].as_powers_dict() for product in products]
    shared = Mul(*(base ** min(own.get(base, S.Zero) for own in powers) for base in powers[0]))
    return [product / shared for product in products]


def _true_solutions(elimination: _Elimination) -> list[Chain]:
    """Clearing the denominators adds false ones, and a factor that two equations share gives one twice."""
    problem = elimination.problem
    equations = [elimination.generic(equation) for _, equation in problem.equations]
    found: dict[tuple[complex, ...], Chain] = {}
    for chain in elimination.chains():
        point: State = {}
        for unknown, value in chain:
            point[unknown] = sympy.expand(elimination.generic(value).xreplace(point).evalf(_DIGITS))
        evaluate = expander(point)
        values = [number(evaluate, unknown) for unknown in problem.unknowns]
        scale = max(1.0, *map(abs, values)) ** 2
        solves = all(abs(number(evaluate, equation)) < _ROUNDING * scale for equation in equations)
        if solves and all(abs(number(evaluate, unknown)) > _ROUNDING for unknown in problem.nonzero):
            found.setdefault(tuple(complex(f"{value:.12g}") for value in values), chain)
    return list(found.values())


class Trial(NamedTuple):
    """What the elimination does with numbers for the parameters, which is quick."""

    problem: Problem
    closed_forms: int
    obstacle: str  # why there may be other solutions; empty if none was met


def trial(problem: Problem) -> Trial:
    elimination = _Elimination(problem.rewritten(at_generic_point(problem.unknowns)))
    found = _true_solutions(elimination)
    degrees = [elimination.degrees[chain[0][1]] for chain in found if chain[0][1] in elimination.degrees]
    obstacle = "do not come down to one in a single unknown" if elimination.is_stuck else ""
    if degrees:
        obstacle = f"come down to a polynomial of degree {max(degrees)}"
    return Trial(problem, len(found) - len(degrees), obstacle)


def solutions(trials: Sequence[Trial], tidier: Tidier) -> list[list[Chain]]:
    """The isolated ones that have a closed form, by each way of posing one problem that finds the most of them."""
    expected = trials[0].closed_forms
    if not expected:
        return [[]]
    ways = [_true_solutions(_Elimination(tried.problem, tidier, names=True)) for tried in trials]
    if max(map(len, ways)) < expected:
        without_names = trials[0].problem.rewritten(substituter({}, lambda name: name.stem != UNSEEN))
        ways.append(_true_solutions(_Elimination(without_names, tidier)))
    return [chains for chains in ways if len(chains) == max(map(len, ways))]
