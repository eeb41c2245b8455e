"""The steady states that have a closed form, each checked, and what is known of any others."""

import contextlib
import time
from typing import NamedTuple

import numpy as np
from sympy import Expr, S, Symbol

from hivjax.errors import HivjaxError, NoFormulaError, TimeLimitError, warn
from hivjax.formulas.algebra.system import State
from hivjax.formulas.algebra.worker import within
from hivjax.formulas.checks.coincidences import zero_parameters
from hivjax.formulas.checks.members import Member, agree, quietly
from hivjax.formulas.derivation import Basis, Derivation, kept
from hivjax.formulas.solving import endemic, steady

SAME_STATE = 1e-5  # a numerical state is good to about 1e-9, except beside a fold


class Equilibria(NamedTuple):
    states: list[State]  # the disease-free one first, if it has a formula
    caveat: str  # why the list may lack some; empty if there is no sign of that
    zeros: tuple[Symbol, ...] = ()  # the parameters that are held at 0, because the general formulas divide by them


@kept
def equilibria(derivation: Derivation) -> Equilibria:
    with derivation.refusing("the steady states"):
        derivation.require_plain()
        derivation.require_steady_composition()
        if derivation.basis().roles.remembers_size:
            raise NoFormulaError("it has delays, and a population that grows or shrinks")
    search = _Search(derivation, derivation.basis())
    zeros: tuple[Symbol, ...] = ()
    with derivation.refusing("the endemic states" if derivation.spec.infected else "the steady states"):
        search.run()
        if search.divides_by_zero and (zeros := zero_parameters(search.system)):
            held = {**search.members.held, **dict.fromkeys(zeros, S.Zero)}
            search = _Search(derivation, derivation.basis_holding(held))
            search.r0 = None  # it is the general one
            search.run()
            warn(f"The endemic formulas hold where {' = '.join(map(str, zeros))} = 0, as in the model.")
        reason = "; ".join(dict.fromkeys(search.obstacles))
        if reason and not any(map(search.roles.is_endemic, search.states)):
            raise NoFormulaError(reason)
    if reason:
        warn(f"There may be other steady states, for which no formula was found: {reason}. See hj.equilibria.")
    return Equilibria(search.states, reason, zeros)


class _Search:
    def __init__(self, derivation: Derivation, basis: Basis) -> None:
        self.derivation = derivation
        self.system, self.roles, self.compare = basis
        self.members = self.compare.members
        self.obstacles: list[str] = []
        self.states: list[State] = []
        self.divides_by_zero = False
        self.r0: Expr | None = None
        with contextlib.suppress(HivjaxError):
            self.states.append(derivation.disease_free())
            self.r0 = derivation.r0()

    def _numerical(self, member: Member) -> list[np.ndarray]:
        numerical = self.derivation.numerical
        with contextlib.suppress(HivjaxError), quietly():
            return [numerical.flat(found.state) for found in numerical.equilibria(member.values) if found.endemic]
        return []

    def run(self) -> None:
        system = self.system
        own = self._numerical(self.members.own)
        start = self.derivation.numerical.flat(self.derivation.spec.initial_state(self.members.own.values))
        beside = dict(zip(system.states, (own[-1] if own else start).tolist()))  # it picks the sides of any switches
        deadline = time.monotonic() + self.derivation.seconds
        candidates = []
        try:
            for face in self.derivation.run(endemic.faces, system, self.roles, beside):
                seconds = max(deadline - time.monotonic(), 0.01)
                found = within(seconds, endemic.on_face, system, self.roles, beside, face, self.r0)
                candidates += found.candidates
                self.obstacles += [f"its equations {found.obstacle}"] if found.obstacle else []
        except TimeLimitError:
            self.obstacles.append(f"its algebra passed the time limit of {self.derivation.seconds:.3g} seconds")
        for candidate in candidates:
            if any(self._are_same(candidate.state, other) for other in self.states):
                continue
            if not self._is_defined(candidate.state):
                self.divides_by_zero = True
                self.obstacles.append("the formula for one divides by zero at the model's values")
            elif self._holds(candidate):
                self.states.append(candidate.state)
        if within(self.derivation.seconds, steady.has_switches, system):
            self.obstacles.append("its rates switch with the state, and only one side of each switch was solved")
        if not self.obstacles:
            self._compare(self.members.own, own)
            self._compare(self.members.wide[0], self._numerical(self.members.wide[0]))

    def _are_same(self, first: State, second: State) -> bool:
        def numbers(state: State) -> np.ndarray:
            formulas = [state[symbol] for symbol in self.system.states]
            return self.members.evaluated(formulas, [self.members.wide[0].point])

        return agree(numbers(first), numbers(second), SAME_STATE)

    def _is_defined(self, state: State) -> bool:
        formulas = [state[symbol] for symbol in steady.without_counters(self.system, self.roles)]
        return bool(np.isfinite(self.members.evaluated(formulas, [self.members.own.point])).all())

    def _holds(self, candidate: endemic.Candidate) -> bool:
        """Whether the flows balance at it, wherever it exists. If not, that is noted among the obstacles."""
        others = [*self.members.wide, *map(self.members.at_point, candidate.witnesses)]
        with quietly():  # a verdict is None where the state does not exist
            at_own = self.compare.is_steady(candidate.state, self.roles, self.members.own)
            elsewhere = [self.compare.is_steady(candidate.state, self.roles, member) for member in others]
        fails_somewhere = False in (at_own, *elsewhere)
        holds_elsewhere = True in elsewhere
        if not fails_somewhere:
            return holds_elsewhere
        if at_own and holds_elsewhere:
            warn("The formula for a steady state holds at the model's values, but not at all others that were tried.")
            return True
        self.obstacles.append("what was derived for one does not balance the flows")
        return False

    def _compare(self, member: Member, numerical: list[np.ndarray]) -> None:
        known = [x for state in self.states if (x := self.compare.numbers_of(state, member)) is not None]
        if not all(any(agree(x, found, SAME_STATE) for x in known) for found in numerical):
            self.obstacles.append("a numerical search finds one that the algebra does not")


def endemic_states(derivation: Derivation) -> list[State]:
    return list(filter(derivation.basis().roles.is_endemic, equilibria(derivation).states))
