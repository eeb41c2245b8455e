"""A model's formulas as plain SymPy expressions."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, ImmutableMatrix, Symbol

from hivjax.dynamics.states import Equilibrium
from hivjax.errors import InputError, unknown, warn
from hivjax.formulas.algebra.names import ENDEMIC, size
from hivjax.formulas.algebra.system import State
from hivjax.formulas.algebra.tape import exact
from hivjax.formulas.checks.members import quietly
from hivjax.formulas.derivation import Derivation
from hivjax.formulas.equilibria import equilibria
from hivjax.formulas.reading.entries import entry_names
from hivjax.formulas.solving.next_generation import marked
from hivjax.formulas.typesetting.parts import latex_of
from hivjax.model.strata import joined, split

_SHORT_VALUE = 6  # symbols. A longer value of a state stays whole in the algebra of the characteristic equation


class ByName(dict[str, Expr]):
    """Formulas by compartment or parameter. An entry of an array is `"I[high]"`, and `"I"` lists them all."""

    def __missing__(self, name: str) -> Expr | list[Expr]:
        if (entry := joined(*split(str(name)))) in self:
            return self[entry]
        if entries := [formula for key, formula in self.items() if split(key)[0] == name]:
            return entries
        raise unknown("name", name, self)


class SteadyState(ByName):
    """Formulas by compartment. It is `endemic` unless all of its infected compartments are 0."""

    endemic: bool = False


class Formulas:
    """What `symbolic` returns.

    Attributes:
        equations: each compartment's rate of change. A delayed one is a function of time, as in I(t - tau).
        order: of the derivative that `equations` gives. It is 1 unless the model has a `fractional_order`.
        jacobian: its rows and columns are in the order of `equations`. A delay brings its factor exp(-z tau).
        disease_free: the state that `disease_free` gives, by compartment.
        F, V: new infections and other transfers, among the compartments that `infected` lists in order.
        r0: the spectral radius of F V^-1.
        elasticities: of R0, for each parameter in it.
        z: the symbol of the characteristic equation.
    """

    def __init__(self, derivation: Derivation) -> None:
        self._derivation = derivation
        self.z = derivation.system.variables.root
        self.order = sympy.S.One if derivation.system.order is None else derivation.system.order

    def _by_name(self, formulas: Mapping[Symbol, Expr]) -> ByName:
        return ByName(zip(map(str, formulas), self._derivation.plain(*formulas.values())))

    def _state(self, state: State) -> SteadyState:
        found = SteadyState(self._by_name({symbol: state[symbol] for symbol in self._derivation.system.states}))
        infected = self.infected
        found.endemic = not infected or any(found[name] != 0 for name in infected)
        return found

    @cached_property
    def equations(self) -> ByName:
        return self._by_name(self._derivation.system.rates())

    @cached_property
    def jacobian(self) -> ImmutableMatrix:
        return self._derivation.plain(self._derivation.jacobian())[0]

    @cached_property
    def infected(self) -> tuple[str, ...]:
        return tuple(map(str, self._derivation.basis().roles.infected))

    @cached_property
    def disease_free(self) -> SteadyState:
        return self._state(self._derivation.disease_free())

    @cached_property
    def F(self) -> ImmutableMatrix:
        return self._derivation.plain(self._derivation.matrices().F)[0]

    @cached_property
    def V(self) -> ImmutableMatrix:
        return self._derivation.plain(self._derivation.matrices().V)[0]

    @cached_property
    def r0(self) -> Expr:
        return self._derivation.plain(self._derivation.r0())[0]

    @cached_property
    def elasticities(self) -> ByName:
        return self._by_name(self._derivation.elasticities())

    def equilibria(self) -> list[SteadyState]:
        """The steady states that have a closed form, from the disease-free one on.

        Each exists at the values at which it is real and not negative. It warns if there may be others, and refuses
        if those may be the only endemic ones.
        """
        return [self._state(state) for state in equilibria(self._derivation).states]

    def characteristic(self, state: Mapping[str, object] | Equilibrium | None = None) -> Expr:
        """det(z I - J), whose roots z decide whether a steady state is stable. For a map they are its multipliers.

        With a fractional order it is det(z^order I - J). A delay that varies has its length at the state.

        Args:
            state: formulas or numbers by compartment, as from `equilibria`. Without it they stay symbols.
        """
        derivation = self._derivation
        given = {} if state is None else self._read(state.state if isinstance(state, Equilibrium) else state)
        long = marked({symbol: value for symbol, value in given.items() if size(value) > _SHORT_VALUE}, ENDEMIC)
        polynomial = derivation.characteristic(given | long)
        if given:
            _, roles, compare = derivation.basis()
            whole = dict.fromkeys(roles.counters, sympy.S.Zero) | given
            with quietly():
                is_steady = compare.is_steady(whole, roles, compare.members.own)
            if is_steady and compare.has_wrong_length(whole, compare.members.own):
                warn("At that state a delay is negative or above its `longest`, so no run can stay there.")
            is_negative = any(value.is_negative for value in given.values()) and not derivation.system.signed
            if is_steady is False or is_negative:
                warn("That state is not steady at the model's values, so these roots say nothing of its stability.")
        return derivation.plain(polynomial)[0]

    def _read(self, state: object) -> State:
        derivation = self._derivation
        if not isinstance(state, Mapping):
            raise InputError(f"`state` must be a dict by compartment, or one of `equilibria`, not {repr(state)[:60]}.")
        names = [str(symbol) for symbol in derivation.system.states]
        given: State = {}
        for name, value in state.items():
            shape = derivation.spec.shapes.get(str(name), ())
            entries = entry_names(derivation.spec, joined(*split(str(name))), shape)
            if entries[0] not in names:
                raise unknown("compartment", name, names)
            values = np.ravel(np.array(value, object))
            if len(values) != len(entries):
                raise InputError(f"state[{name!r}] needs {len(entries)} value(s), not {len(values)}.")
            given |= {Symbol(entry): _formula(entry, one) for entry, one in zip(entries, values)}
        counters = derivation.basis().roles.counters
        if missing := [name for name in names if Symbol(name) not in given and Symbol(name) not in counters]:
            raise InputError(f"`state` lacks {', '.join(missing[:8])}. Give every compartment.")
        known = {*derivation.system.values, *derivation.system.states}
        if others := sorted({str(s) for value in given.values() for s in value.free_symbols if s not in known}):
            raise InputError(
                f"`state` has the symbol {others[0]}, which is not the plain Symbol of a name in the model."
            )
        return given

    def latex(self, *parts: str) -> str:
        """The formulas as LaTeX for amsmath, with names for their repeated parts.

        Args:
            parts: any of "equations", "jacobian", "disease_free", "matrices", "r0", "elasticities", "equilibria" and
                "characteristic". By default the equations, the states and R0, with a comment for any that is refused.
        """
        return latex_of(self._derivation, parts)

    def __repr__(self) -> str:
        return f"Formulas({self._derivation.spec.name!r}: {', '.join(self._derivation.spec.initial)})"


def _formula(name: str, value: object) -> Expr:
    if isinstance(value, Expr):
        return value
    if not isinstance(value, int | float | np.number):
        raise InputError(f"state[{name!r}] must be a number or a SymPy expression, not {repr(value)[:60]}.")
    return exact(float(value))
