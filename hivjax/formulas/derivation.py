"""Each formula of one model, with its names: derived when it is first asked for, checked, and kept."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar, cast

from sympy import Expr, ImmutableMatrix, Symbol

from hivjax.dynamics.outcomes import require_infection
from hivjax.errors import HivjaxError, NoFormulaError, TimeLimitError, warn
from hivjax.formulas.algebra import flows
from hivjax.formulas.algebra.names import substituter
from hivjax.formulas.algebra.system import Roles, State, System, Values
from hivjax.formulas.algebra.worker import within
from hivjax.formulas.checks.coincidences import coincidences
from hivjax.formulas.checks.comparisons import Comparisons
from hivjax.formulas.checks.members import Members, quietly
from hivjax.formulas.checks.numerical import Numerical
from hivjax.formulas.reading.equations import Reader
from hivjax.formulas.reading.roles import roles_of
from hivjax.formulas.solving import linearisation, next_generation, steady
from hivjax.model.model import Model, resolve
from hivjax.model.structure import periodicity

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Basis(NamedTuple):
    """What the formulas of steady states rest on."""

    system: System
    roles: Roles
    compare: Comparisons


def kept(
    method: Callable[Concatenate["Derivation", Arguments], Result],
) -> Callable[Concatenate["Derivation", Arguments], Result]:
    """A refusal is kept too, so that no time limit is waited for twice."""

    @functools.wraps(method)
    def remembering(self: "Derivation", /, *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        call = (method, *arguments, *named.items())
        if call not in self.outcomes:
            try:
                self.outcomes[call] = method(self, *arguments, **named)
            except HivjaxError as error:
                self.outcomes[call] = error
        if isinstance(outcome := self.outcomes[call], HivjaxError):
            raise outcome
        return cast(Result, outcome)

    return remembering


class Derivation:
    """`model` has one member. With `at`, it is `frozen` at that time."""

    def __init__(self, model: Model, at: float | None, seconds: float) -> None:
        self.model = model
        self.at = at
        self.seconds = seconds
        self.outcomes: dict[tuple[object, ...], object] = {}
        self.spec, batch = resolve(self.model)
        self.values = batch.values
        self.numerical = Numerical(self.model, at)
        with self.refusing("the equations"):
            reader = Reader(self.spec, self.values, at)
            system, traced = reader.read(seconds)
            self.system = self.run(flows.with_usual_names, system)
            self.compare = Comparisons(self.system, Members(self.spec, self.values, seconds), self.numerical)
            self.compare.equations(reader, traced)

    def run(self, function: Callable[..., Result], *arguments: object) -> Result:
        return within(self.seconds, function, *arguments)

    @contextlib.contextmanager
    def refusing(self, what: str) -> Iterator[None]:
        """Turns a reason into a whole message."""
        try:
            yield
        except NoFormulaError as error:
            remedy = " A larger `seconds` allows more." if isinstance(error, TimeLimitError) else ""
            refusal = type(error)(f"No formula was found for {what} of {self.spec.name!r}: {error}.{remedy}")
            refusal.reason = str(error)
            raise refusal from None

    @property
    def is_steady(self) -> bool:
        return self.at is not None or periodicity.is_steady(self.spec)

    def require_plain(self, needs_steady: bool = True) -> None:
        if self.spec.ages:
            raise NoFormulaError("it has age structure")
        if needs_steady and not self.is_steady:
            raise NoFormulaError("it changes with time. Freeze it with at=TIME")

    def require_steady_composition(self) -> None:
        """The shares of a growing population have equations of their own only at the first order."""
        if self.spec.is_fractional and self.basis().roles.scale_free:
            raise NoFormulaError("it has a fractional order, and a population that grows or shrinks")

    @kept
    def jacobian(self) -> ImmutableMatrix:
        with self.refusing("the Jacobian"):
            self.require_plain(needs_steady=bool(self.spec.delays))
            jacobian = self.run(linearisation.jacobian, self.system)
            self.compare.jacobian(jacobian)
        return jacobian

    def basis_holding(self, held: Mapping[Symbol, Expr]) -> Basis:
        """With other values put in for the parameters in `held`. Its roles are those at random values."""
        system = self.system.rewritten(substituter(held))
        members = Members(self.spec, self.values, self.seconds, held)
        roles = roles_of(self.spec, members.narrow[0].values, system)
        return Basis(system, roles, Comparisons(system, members, self.numerical))

    @kept
    def _numerical_disease_free(self) -> Values:
        with quietly():
            return dict(zip(self.system.states, self.numerical.disease_free(self.values).tolist()))

    def _disease_free_on(self, basis: Basis) -> tuple[Basis, State]:
        state = self.run(steady.disease_free, basis.system, basis.roles, self._numerical_disease_free())
        basis.compare.members.verify_equal("the disease-free state", list(state.values()), self.numerical.disease_free)
        return basis, state

    @kept
    def _basis_and_disease_free(self) -> tuple[Basis, State]:
        """For any values if it can be, and else with what is special about the model's own."""
        require_infection(self.spec)
        with self.refusing("the disease-free state"):
            self.require_plain()
            try:
                return self._disease_free_on(self.basis_holding({}))
            except NoFormulaError as error:
                held = {} if isinstance(error, TimeLimitError) else coincidences(self.system, self.compare.members)
                if not held:
                    raise
            found = self._disease_free_on(self.basis_holding(held))
        listed = ", ".join(f"{symbol} = {value}" for symbol, value in held.items())
        warn(f"The formulas of steady states and of R0 hold where {listed}, as in the model.")
        return found

    @kept
    def basis(self) -> Basis:
        """A model can have steady states though it has no disease-free one."""
        with contextlib.suppress(HivjaxError):
            return self._basis_and_disease_free()[0]
        return self.basis_holding({})

    def disease_free(self) -> State:
        return self._basis_and_disease_free()[1]

    @kept
    def matrices(self) -> next_generation.Matrices:
        require_infection(self.spec)
        with self.refusing("F, V and R0"):
            self.require_plain()
        state = self.disease_free()
        system, roles, compare = self.basis()
        with self.refusing("F and V"):
            found = self.run(next_generation.matrices, system, roles, state, self._numerical_disease_free())
            compare.members.verify_equal("F and V", [*found.F, *found.V], self.numerical.matrices)
        return found

    @kept
    def r0(self) -> Expr:
        matrices = self.matrices()
        with self.refusing("R0"):
            r0 = self.run(next_generation.reproduction_number, matrices, self.system.values)
            self.basis().compare.members.verify_equal("R0", [r0], self.numerical.r0)
        return r0

    @kept
    def elasticities(self) -> dict[Symbol, Expr]:
        r0 = self.r0()
        with self.refusing("the elasticities of R0"):
            found = self.run(next_generation.elasticities, r0, self.system.values)
            self.basis().compare.elasticities(found)
        return found

    def characteristic(self, state: State) -> Expr:
        """A compartment that `state` lacks stays a symbol."""
        return self._characteristic(tuple(state.items()))

    @kept
    def _characteristic(self, entries: tuple[tuple[Symbol, Expr], ...]) -> Expr:
        state = dict(entries)
        with self.refusing("the characteristic equation"):
            self.require_plain()
            system, roles, compare = self.basis()
            if system.delays and (roles.scale_free or system.step is not None):
                raise NoFormulaError("it has delays, and is a map or has a population that grows or shrinks")
            self.require_steady_composition()
            polynomial = self.run(linearisation.characteristic, system, roles, state)
            compare.characteristic(polynomial, state, roles)
        return polynomial

    def plain(self, *formulas: Expr) -> list[Expr]:
        """Without names, and with what depends on time as functions of it."""
        with self.refusing("this"):
            return self.run(flows.written_out, self.system, formulas)
