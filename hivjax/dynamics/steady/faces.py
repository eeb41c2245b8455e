"""The faces of a model: the sets of rows that can hold people while all others stay empty.

The rows that stay empty are a siphon, in the words of Petri nets: a strain, a second pathogen, an immune response.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from hivjax.dynamics.discretise.collocation import Collocation, Linearisation
from hivjax.model.structure.joins import joined_to_the_infected

Face: TypeAlias = Bool[np.ndarray, " rows"]

_ABSENT = 1e-100  # of a row's usual size. Unlike zero it leaves ratios defined
_NO_LINK = 1e-30  # of the largest slope or size: above what such a trace causes, even through its square root
_SAME_SLOPE = 1e-12  # slopes at two random states that agree to this are constants


class Links(NamedTuple):
    """[i, j]: whether row j acts on row i."""

    new: Bool[np.ndarray, "rows rows"]  # by new infections
    every: Bool[np.ndarray, "rows rows"]


def random_state(system: Collocation, face: Face, seed: int = 0) -> np.ndarray:
    people = np.abs(system.initial[system.counted]).sum() or 1.0
    x = people * np.random.default_rng(seed).uniform(0.1, 1, len(face)) / len(face)
    return np.tile(np.where(face, x, _ABSENT * x), (system.nodes, 1))


def _linearised(system: Collocation, x: np.ndarray) -> Linearisation:
    return system.linearise(x, np.zeros(()), np.arange(x.shape[1]))


def _slopes(linear: Linearisation) -> Float[np.ndarray, "2 rows rows"]:
    """Their sizes, over all times and delays: by new infections, and by everything else."""
    through = np.abs(linear.slopes.by_past).sum(0) @ np.abs(linear.signal_slopes).sum(0)
    return np.abs(linear.slopes.by_state).sum(0) + through


def _links(system: Collocation, linear: Linearisation) -> Links:
    slopes = np.nan_to_num(_slopes(linear), nan=0, posinf=0)
    # A power below 1 has a huge slope at a trace, which is no scale for the others.
    new, rest = slopes > _NO_LINK * slopes[slopes < 1 / _NO_LINK].max(initial=0)
    total = system.reduced.rows_of(np.arange(system.reduced.totals.size))
    return Links(new, new | rest | (total[:, None] == total))


def links_on(system: Collocation, face: Face) -> Links:
    return _links(system, _linearised(system, random_state(system, face)))


def closure(system: Collocation, present: Face) -> Face:
    """The least face that has the rows `present`: those that fill, sooner or later, when only they hold people."""
    while not present[system.counted].all():
        x = random_state(system, present)
        linear = _linearised(system, x)
        # An arrival and its delayed exit cancel at a constant state, so the delayed terms are counted apart.
        delayed = (np.abs(linear.slopes.by_past) * np.abs(linear.signals)[:, None, None]).sum(-1)
        change = (np.abs(linear.slopes.value) + delayed).sum((0, 1))
        if system.resolution.periodic and system.spec.pulses:
            change += np.abs(system.at_element_starts(x, np.arange(1))[0]).sum(0)
        filled = present | (system.counted & ~(change <= _NO_LINK * x.max()))
        if (filled == present).all():
            break
        links = _links(system, linear).every
        while (filled != present).any():
            newly = filled & ~present
            present = filled
            filled = present | (system.counted & links[:, newly].any(1))
    return present & system.counted


def cycles(links: Links, among: Face) -> list[Face]:
    """The sets of rows, out of `among`, in which each leads to every other."""
    from scipy.sparse.csgraph import connected_components

    rows = np.flatnonzero(among)
    labels = np.full(len(among), -1)
    count, labels[rows] = connected_components(links.every[np.ix_(rows, rows)], connection="strong")
    return sorted((labels == label for label in range(count)), key=np.argmax)


def least_face(system: Collocation) -> Face:
    """What every face has: those whom infection draws on, what is conserved, and all that they lead to."""
    reduced = system.reduced
    at_risk = reduced.mask(system.spec.routes[name].source for name in system.structure.infections)
    weights = np.array(system.structure.conserved.weights).reshape(-1, reduced.totals.size)
    return closure(system, (at_risk | reduced.rows_of(np.any(weights, axis=0))) & ~system.infected)


def _constant_slopes(system: Collocation) -> Bool[np.ndarray, "rows rows"]:
    one, other = (_linearised(system, random_state(system, system.counted, seed)) for seed in range(2))
    return np.isclose(_slopes(one), _slopes(other), rtol=_SAME_SLOPE, atol=0).all(0)


def responses(system: Collocation) -> list[Face]:
    """The rows that no flow joins to the infected, and that grow at a rate per head that the state sets, as CTL do.

    Such a row can have several levels under one force of infection.
    """
    spec = system.spec
    apart = system.counted & ~system.infected & ~system.reduced.mask([*joined_to_the_infected(spec), *spec.ages])
    if not apart.any() or spec.signed:
        return []
    rows = np.flatnonzero(apart & ~np.diagonal(system.remembered(_constant_slopes)))
    return [np.arange(len(apart)) == row for row in rows]


def possible_invaders(system: Collocation, base: Face) -> list[Face]:
    """The cycles of rows outside `base` that may keep themselves up. The others decay unless they are fed."""
    if base[system.counted].all():
        return []
    is_constant = system.remembered(_constant_slopes)
    infects = links_on(system, system.counted).new

    def may_last(cycle: Face) -> bool:
        own = np.ix_(cycle, cycle)
        if system.structure.infections and system.infected[cycle].any():
            return bool(infects[own].any())
        return not is_constant[own].all()

    return list(filter(may_last, cycles(links_on(system, base), system.counted & ~base)))
