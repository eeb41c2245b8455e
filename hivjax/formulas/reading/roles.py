"""What `model/structure` knows of a model, in symbols."""

from collections.abc import Iterable, Sequence

import numpy as np
from sympy import Add, Expr, S, Symbol

from hivjax.formulas.algebra.names import TOTAL, Named
from hivjax.formulas.algebra.system import Roles, State, System, Total
from hivjax.formulas.algebra.tape import exact
from hivjax.model.batch import Batch
from hivjax.model.spec import Spec
from hivjax.model.structure.conserved import Conserved
from hivjax.model.structure.facts import structure_of
from hivjax.model.structure.joins import Origins, origins
from hivjax.model.structure.reduced import Reduced
from hivjax.numerics.arrays import Values

_DIGITS = 9  # of a conserved total's weights, which are found numerically


def roles_of(spec: Spec, values: Values, system: System) -> Roles:
    structure = structure_of(spec, Batch(values))
    reduced = Reduced(spec)
    is_counter = reduced.mask(structure.counters)
    is_infected = reduced.mask(spec.infected) & ~is_counter
    cured = _cured(system, origins(spec, structure.counters))

    def totals(conserved: Conserved) -> list[np.ndarray]:
        weights = [1.0 * ~is_counter] if structure.scale_free else conserved.weights
        return [np.asarray(own) for own in weights] if not conserved.in_transit else []

    whole = totals(structure.conserved)
    # A total of the whole model comes first, since sending the infected home may not keep it.
    kept = [(weights * ~is_infected, _sum(weights, system.initial.values())) for weights in whole]
    kept += [
        (weights * ~is_infected, _sum(weights, cured.values()))
        for weights in totals(structure.conserved_without_infection)
    ]
    return Roles(
        infected=_chosen(system.states, is_infected),
        counters=_chosen(system.states, is_counter),
        infections=structure.infections,
        delayed_copies=structure.delayed_copies,
        totals=tuple(_total(system, weights, _sum(weights, system.initial.values())) for weights in whole),
        totals_without_infection=tuple(_total(system, *pair) for pair in _independent(kept)),
        scale_free=structure.scale_free,
    )


def _chosen(states: Sequence[Symbol], mask: np.ndarray) -> tuple[Symbol, ...]:
    return tuple(state for state, is_chosen in zip(states, mask) if is_chosen)


def _sum(weights: np.ndarray, terms: Iterable[Expr]) -> Expr:
    return Add(*(exact(float(f"{weight:.{_DIGITS}g}")) * term for weight, term in zip(weights, terms)))


def _total(system: System, weights: np.ndarray, value: Expr) -> Total:
    """Even a number gets a name, so that a formula shows where the size of the population enters."""
    is_plain = value.is_Symbol or value in (0, 1)
    return Total(_sum(weights, system.states), value if is_plain else Named(TOTAL, value, "0"))


def _independent(totals: list[tuple[np.ndarray, Expr]]) -> list[tuple[np.ndarray, Expr]]:
    kept: list[tuple[np.ndarray, Expr]] = []
    for weights, value in totals:
        if np.linalg.matrix_rank([weights, *(earlier for earlier, _ in kept)]) > len(kept):
            kept.append((weights, value))
    return kept


def _cured(system: System, found: Origins) -> State:
    """As `steady/start.py` has it: the infected go back to the compartments that they came from, in proportion."""
    start = list(system.initial.values())
    cured = [S.Zero if is_infected else number for number, is_infected in zip(start, found.infected)]
    for group in range(found.groups):
        homes = found.homes[found.group_of_home == group]
        returning = Add(*(start[away] for away in found.away[found.group_of_away == group]))
        at_home = Add(*(start[home] for home in homes))
        for home in homes:
            cured[home] += returning * (start[home] / at_home if at_home != 0 else S.One / len(homes))
    return dict(zip(system.states, cured))
