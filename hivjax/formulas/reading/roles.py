"""What `model/structure` knows of a model, in symbols."""

from collections.abc import Iterable, Sequence

import numpy as np
from sympy import Add, Expr, S, Symbol

from hivjax.formulas.algebra.names import DISEASE_FREE, TOTAL, Named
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

    def weights_of(conserved: Conserved) -> list[np.ndarray]:
        """Of each conserved total. With people in transit through a delay, no sum of compartments is conserved."""
        if conserved.in_transit:
            return []
        return [1.0 * ~is_counter] if structure.scale_free else list(map(np.asarray, conserved.weights))

    whole = weights_of(structure.conserved)
    sizes = [_sum(weights, system.initial.values()) for weights in whole]

    # The totals that fix the disease-free state are those of the start with everyone cured. Where curing would change
    # a total that the whole model conserves, that one keeps its size and has priority.
    cured = _cured(system, origins(spec, structure.counters))
    with_priority = [(weights, size) for weights, size in zip(whole, sizes) if _sum(weights, cured.values()) != size]
    when_cured = [(each, _sum(each, cured.values())) for each in weights_of(structure.conserved_without_infection)]
    without_infection = _independent([(weights * ~is_infected, size) for weights, size in with_priority + when_cured])

    def total(weights: np.ndarray, size: Expr) -> Total:
        """Even a number gets a name, so that a formula shows where the size of the population enters."""
        is_plain = size.is_Symbol or size in (0, 1) or (np.count_nonzero(weights) == 1 and size not in sizes)
        return Total(_sum(weights, system.states), size if is_plain else Named(TOTAL, size, DISEASE_FREE))

    return Roles(
        infected=_chosen(system.states, is_infected),
        counters=_chosen(system.states, is_counter),
        infections=structure.infections,
        delayed_copies=structure.delayed_copies,
        totals=tuple(map(total, whole, sizes)),
        totals_without_infection=tuple(total(*pair) for pair in without_infection),
        scale_free=structure.scale_free,
        remembers_size=any(structure.degrees),
    )


def _chosen(states: Sequence[Symbol], mask: np.ndarray) -> tuple[Symbol, ...]:
    return tuple(state for state, is_chosen in zip(states, mask) if is_chosen)


def _sum(weights: np.ndarray, terms: Iterable[Expr]) -> Expr:
    return Add(*(exact(float(f"{weight:.{_DIGITS}g}")) * term for weight, term in zip(weights, terms)))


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
