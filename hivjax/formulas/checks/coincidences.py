"""What is special about a model's own values, where it has no disease-free state for others."""

from collections import defaultdict

from sympy import Expr, S, Symbol

from hivjax.formulas.algebra.names import reads
from hivjax.formulas.algebra.system import System
from hivjax.formulas.checks.members import Member, Members
from hivjax.model.batch import Batch
from hivjax.model.structure.facts import structure_of

_NUDGE = 0.99  # if lowering a parameter by 1% loses a conserved total, it must equal the others of its value


def zero_parameters(system: System) -> tuple[Symbol, ...]:
    return tuple(parameter for parameter, value in system.values.items() if value == 0 and _acts(parameter, system))


def _acts(parameter: Symbol, system: System) -> bool:
    return any(reads(move.rate, [parameter]) for move in system.moves)


def coincidences(system: System, members: Members) -> dict[Symbol, Expr]:
    """The parameters that are zero, and those that must equal another to conserve a total, as births may deaths."""
    alike: dict[float, list[Symbol]] = defaultdict(list)
    for parameter, value in system.values.items():
        if value != 0 and _acts(parameter, system):
            alike[value].append(parameter)
    held: dict[Symbol, Expr] = dict.fromkeys(zero_parameters(system), S.Zero)

    def totals(member: Member) -> int:
        return len(structure_of(members.spec, Batch(member.values)).conserved_without_infection.weights)

    for value, parameters in alike.items():
        if len(parameters) < 2:
            continue
        needed = [one for one in parameters if totals(members.at_point({one: _NUDGE * value})) < totals(members.own)]
        if needed:
            held |= dict.fromkeys(needed[:-1], needed[-1])
    return held
