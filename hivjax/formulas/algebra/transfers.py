"""Who moves where, also in a model that is written as equations: a term that one loses and others gain is a transfer.

The transfers always add up to the model's own equations.
"""

from collections import defaultdict

import sympy
from sympy import Add, Expr, Mul, S, Symbol

from hivjax.formulas.algebra.flows import is_loss, parts_of
from hivjax.formulas.algebra.names import expanded, reads
from hivjax.formulas.algebra.system import Move, System


def transfers(system: System) -> list[Move]:
    """The moves, with those that only add terms to an equation taken apart and matched."""
    kept = []
    constants: dict[Expr, dict[Symbol, Expr]] = defaultdict(lambda: defaultdict(lambda: S.Zero))
    flow_into: dict[Symbol, str] = {}
    for move in system.moves:
        if move.source is not None or move.target is None or move.new_infection:
            kept.append(move)
            continue
        flow_into.setdefault(move.target, move.flow)
        for term in _terms(move.rate, system):
            constant, of_state = parts_of(term, system.changing)
            constants[of_state][move.target] += constant
    for of_state, by_state in constants.items():
        for source, target, constant in _matched(by_state, of_state):
            kept.append(Move(flow_into[target or source], source, target, constant * of_state, False))
    return kept


def _terms(rate: Expr, system: System) -> list[Expr]:
    """With brackets multiplied out if they read the state, unless they are a share such as 1 - N / K."""
    if rate.is_Add:
        return [term for part in rate.args for term in _terms(part, system)]
    for factor in Mul.make_args(rate):
        if factor.is_Add and reads(factor, system.changing) and not any(term.is_number for term in factor.args):
            return [term for part in factor.args for term in _terms(rate / factor * part, system)]
    return [rate]


def _remainder(loss: Expr, gains: list[Expr]) -> Expr | None:
    """What remains of a loss after these gains, or None if they are not part of it."""
    rest = sympy.expand_mul(expanded(loss - Add(*gains)))
    return None if any(map(is_loss, Add.make_args(rest))) else rest


def _targets_that_fit(loss: Expr, gains: dict[Symbol, Expr]) -> list[Symbol]:
    """All are tried together first, since p k and (1 - p) k are a part of k only as a sum."""
    if _remainder(loss, list(gains.values())) is not None:
        return list(gains)
    targets: list[Symbol] = []
    for target in gains:
        if _remainder(loss, [gains[state] for state in (*targets, target)]) is not None:
            targets.append(target)
    return targets


def _matched(constants: dict[Symbol, Expr], of_state: Expr) -> list[tuple[Symbol | None, Symbol | None, Expr]]:
    """For terms that differ only by a constant: the source, the target and the constant of each transfer."""
    gains: dict[Symbol, Expr] = {}
    losses: dict[Symbol, Expr] = {}
    for state, constant in constants.items():
        terms = Add.make_args(constant)
        gains[state] = Add(*(term for term in terms if not is_loss(term)))
        losses[state] = -Add(*filter(is_loss, terms))
    found: list[tuple[Symbol | None, Symbol | None, Expr]] = []
    for source in (state for state, loss in losses.items() if loss != 0):
        # A constant term could be anyone's, so it joins no two compartments.
        targets = [state for state, gain in gains.items() if gain != 0 and state != source and of_state != 1]
        targets = _targets_that_fit(losses[source], {target: gains[target] for target in targets})
        rest = _remainder(losses[source], [gains[target] for target in targets]) if targets else losses[source]
        found += [(source, target, gains.pop(target)) for target in targets] + [(source, None, rest)]
    found += [(None, target, gain) for target, gain in gains.items()]
    return [transfer for transfer in found if transfer[2] != 0]
