"""A model's flows, delays and pulses as SymPy expressions. An entry of an array is a symbol of its own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from sympy import Add, Basic, Expr, Function, Integral, S, Symbol, exp

from hivjax.formulas.algebra.names import CONSTANT, Rewrite, expander, named, reads, substituter

Values = Mapping[Symbol, float]
State = dict[Symbol, Expr]


class Move(NamedTuple):
    """One entry of a flow. An end that is None is outside the model."""

    flow: str
    source: Symbol | None
    target: Symbol | None
    rate: Expr
    new_infection: bool


class Piece(NamedTuple):
    density: Expr
    shortest: Expr
    longest: Expr


class Kernel(NamedTuple):
    """Point masses and pieces of a density in `lag`, not yet scaled to a total of 1.

    A delay that varies is one mass, whose lag reads the present time or state.
    """

    lag: Symbol
    masses: tuple[tuple[Expr, Expr], ...] = ()  # each lag with its weight
    pieces: tuple[Piece, ...] = ()

    def _integral(self, of_lag: Expr, piece: Piece) -> Expr:
        factor, integrand = (piece.density * of_lag).as_independent(self.lag, as_Add=False)
        return factor * Integral(integrand, (self.lag, piece.shortest, piece.longest))

    def _total(self) -> Expr:
        areas = [self._integral(S.One, piece) for piece in self.pieces]
        areas = [area.doit() if area.atoms(Integral).pop().function.is_polynomial(self.lag) else area for area in areas]
        total = Add(*(weight for _, weight in self.masses), *areas)
        return named(CONSTANT, total) if total.has(Integral) else total

    def mean(self, of_lag: Expr) -> Expr:
        at_masses = (weight * of_lag.xreplace({self.lag: lag}) for lag, weight in self.masses)
        return Add(*at_masses, *(self._integral(of_lag, piece) for piece in self.pieces)) / self._total()

    def transform(self, root: Symbol) -> Expr:
        """The mean of exp(-root lag): what the delay does to a change that grows at the rate `root`."""
        if len(self.pieces) == 1 and not reads(self.pieces[0].density, [self.lag]):
            _, shortest, longest = self.pieces[0]
            return (exp(-root * shortest) - exp(-root * longest)) / (root * (longest - shortest))
        return self.mean(exp(-root * self.lag))


class Delay(NamedTuple):
    signal: Expr  # what is remembered, in the symbols of the present
    kernel: Kernel


class Pulse(NamedTuple):
    """It has one of `every`, `at` and `when`."""

    name: str
    after: State
    every: Expr | None
    at: tuple[Expr, ...]
    when: Basic | None


class Variables(NamedTuple):
    """t, s, a and z, unless the model has those names."""

    time: Symbol
    lag: Symbol
    age: Symbol
    root: Symbol


@dataclass(frozen=True)
class System:
    states: tuple[Symbol, ...]
    aged: tuple[Symbol, ...]  # the states that are densities over age
    values: Values  # of the parameters
    coefficients: Mapping[Symbol, Expr | None]  # that change with time, each with its formula if it has one
    moves: tuple[Move, ...]
    delays: Mapping[Symbol, Delay]  # by the symbols that stand for them in the rates
    pulses: tuple[Pulse, ...]
    initial: State
    variables: Variables
    step: Expr | None  # of a map
    order: Expr | None  # of Caputo's derivative, in a fractional model
    signed: bool  # whether states may be negative

    @property
    def changing(self) -> frozenset[Symbol]:
        """The symbols of the state, now and in the past."""
        return frozenset([*self.states, *self.delays])

    def terms(self, moves: Iterable[Move]) -> dict[Symbol, list[Expr]]:
        """What each state gains and loses by `moves`. What enters a density over age is left to `inflow`."""
        terms: dict[Symbol, list[Expr]] = {state: [] for state in self.states}
        for move in moves:
            if move.source is not None:
                terms[move.source].append(-move.rate)
            if move.target is not None and move.target not in self.aged:
                terms[move.target].append(self._arriving(move))
        return terms

    def _arriving(self, move: Move) -> Expr:
        return Integral(move.rate, (self.variables.age, 0, S.Infinity)) if move.source in self.aged else move.rate

    def inflow(self, aged: Symbol) -> Expr:
        """What enters a density at age zero."""
        return Add(*(self._arriving(move) for move in self.moves if move.target == aged))

    def rates(self, moves: Iterable[Move] | None = None) -> State:
        """Each state's rate of change, by all moves or by some."""
        return {state: Add(*own) for state, own in self.terms(self.moves if moves is None else moves).items()}

    def at_rest(self) -> Rewrite:
        """Replaces each delay by its present value, as for a state that has held for all the past."""
        return substituter({past: delay.signal for past, delay in self.delays.items()})

    def remembered(self, past: Symbol) -> Expr:
        """A delay as a paper writes it, such as I(t - tau)."""
        signal, kernel = self.delays[past]
        then = self.variables.time - kernel.lag
        earlier = {symbol: Function(symbol.name)(then) for symbol in (*self.states, *self.coefficients)}
        return kernel.mean(expander({**earlier, self.variables.time: then})(signal))

    def in_time(self) -> State:
        """The delays, the coefficients and the densities as functions of time."""
        time, _, age, _ = self.variables
        present = {symbol: Function(symbol.name)(time) for symbol in self.coefficients}
        present |= {symbol: Function(symbol.name)(time, age) for symbol in self.aged}
        return present | {past: expander(present)(self.remembered(past)) for past in self.delays}

    def rewritten(self, rewrite: Rewrite) -> "System":
        """With the rates and the signals changed."""
        moves = tuple(move._replace(rate=rewrite(move.rate)) for move in self.moves)
        delays = {past: delay._replace(signal=rewrite(delay.signal)) for past, delay in self.delays.items()}
        return replace(self, moves=moves, delays=delays)


class Total(NamedTuple):
    """A sum of states that keeps its value."""

    of_states: Expr
    value: Expr


@dataclass(frozen=True)
class Roles:
    """What `model/structure` found, for the algebra of steady states."""

    infected: tuple[Symbol, ...]
    counters: tuple[Symbol, ...]
    infections: tuple[str, ...]
    delayed_copies: tuple[str, ...]
    totals: tuple[Total, ...]
    totals_without_infection: tuple[Total, ...]
    scale_free: bool
    remembers_size: bool  # whether a delay's signal grows with such a population, and so differs from its present value

    def is_endemic(self, state: State) -> bool:
        """Every state is, in a model with no infected compartments."""
        return not self.infected or any(state[symbol] != 0 for symbol in self.infected)
