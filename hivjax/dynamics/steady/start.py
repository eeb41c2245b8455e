"""The model's start with the infection taken out of it, from which the disease-free state is sought."""

import numpy as np
from jaxtyping import Float

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.steady.trace import trace_size
from hivjax.model.structure.joins import Origins, origins
from hivjax.numerics.arrays import Array, sums_by_label
from hivjax.numerics.linear import attainable, constant, solve

_SMALL_EFFECT = 0.3  # a power of the trace: anything larger is no small change
_EFFECT_OF_POWERS = 0.08  # the same where the flows take roots. It is 1e-8 of the population
_RIDGE = 1e-13  # of a matrix's size: keeps it regular where two conserved totals differ only in the infected
_RESTORED = 1e-9  # the relative error to which conserved totals must be met


def _growth_of_homes(system: Collocation, found: Origins, totals: Array) -> tuple[Array, Array]:
    """What the returning people add to each total: a share of itself, or a number if all their homes are empty."""
    xp = system.xp
    returning = sums_by_label(totals[found.away], found.group_of_away, found.groups)
    at_home = sums_by_label(totals[found.homes], found.group_of_home, found.groups)
    share = xp.where(at_home > 0, returning / xp.where(at_home > 0, at_home, 1), 0)
    number = xp.where(at_home > 0, 0, returning / np.bincount(found.group_of_home, minlength=found.groups))
    return (
        sums_by_label(share[found.group_of_home], found.homes, len(totals)),
        sums_by_label(number[found.group_of_home], found.homes, len(totals)),
    )


def _keeps(weights: Float[np.ndarray, "conserved totals"], found: Origins) -> bool:
    """Whether sending people home leaves the conserved totals as they are."""
    by_group = np.zeros((len(weights), found.groups))
    by_group[:, found.group_of_home] = weights[:, found.homes]
    lost = found.infected.copy()
    lost[found.away] = False
    return (
        np.array_equal(weights[:, found.homes], by_group[:, found.group_of_home])
        and np.array_equal(weights[:, found.away], by_group[:, found.group_of_away])
        and not weights[:, lost].any()
    )


def _restored(system: Collocation, weights: Float[np.ndarray, "conserved rows"], x: Array) -> Array:
    """`x` with the conserved totals of the start, by changes in proportion to its rows, if there are such."""
    xp = system.xp
    wanted = weights @ system.initial
    matrix = (weights * x) @ weights.T
    ridge = constant(attainable(_RIDGE) * xp.trace(matrix) + np.finfo(x.dtype).tiny)
    shares = solve(matrix + ridge * np.eye(len(weights)), (wanted - weights @ x)[:, None])[:, 0]
    factors = 1 + shares @ weights
    allowed = attainable(_RESTORED) * np.abs(weights) @ xp.abs(system.initial)
    is_met = xp.abs(weights @ (factors * x) - wanted) <= allowed
    return xp.where(xp.all(is_met) & xp.all((factors >= 0) | (x == 0)), factors * x, x)


def cured(system: Collocation) -> Float[Array, " rows"]:
    """The initial state with the infected moved back to where the flows brought them from.

    What no flow brought, such as free virus, is left out. If that changes a total that the flows conserve, the
    uninfected make it up, where they can and no delay holds a part of it.
    """
    reduced = system.reduced
    structure = system.structure
    found = origins(system.spec, structure.counters)
    share, number = _growth_of_homes(system, found, reduced.summed(system.initial))
    x = system.initial * reduced.rows_of(1 + share) + reduced.entry * reduced.rows_of(number)
    x = system.xp.where(reduced.rows_of(found.infected), 0, x)
    weights = np.array(structure.conserved.weights)
    if not weights.size or structure.conserved.in_transit or _keeps(weights, found):
        return x
    return _restored(system, np.asarray(reduced.rows_of(weights)), x)


def _small_effect(system: Collocation) -> float:
    """The most that a trace may cause, per person. A power has no finite slope at zero, so there more is allowed."""
    return trace_size(system)[0] ** (_EFFECT_OF_POWERS if system.structure.has_powers else _SMALL_EFFECT)


def trace_of_infection(system: Collocation) -> Float[Array, " rows"]:
    """How many to leave in each row when there is to be no infection.

    It is zero where a trace is no small change, as in an empty group, which it would make wholly infected.
    """
    xp = system.xp
    share, people = trace_size(system)
    x = xp.tile(xp.where(system.infected, share * people, constant(cured(system))), (system.nodes, 1))
    caused = constant(system.rates_of_change(x, np.flatnonzero(system.infected), xp.zeros(())))
    is_harmless = xp.all(xp.abs(caused) <= _small_effect(system) * people)
    return xp.where(is_harmless & system.infected, share * people, 0)
