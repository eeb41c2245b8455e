"""The strains or pathogens of a model: the sets of infected compartments that can each spread without the others."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.discretise.grid import Resolution
from hivjax.dynamics.outcomes import Outcome, outcome
from hivjax.dynamics.stability.invasion import Invasion
from hivjax.dynamics.steady import faces, steady_states, validity
from hivjax.dynamics.steady.faces import Face
from hivjax.dynamics.steady.relaxation import Found, Status
from hivjax.dynamics.steady.search import MOST_INVADERS
from hivjax.numerics.arrays import Array, Values

OWN_R0 = "R0 of "
INVASION = "invasion of "

Totals = tuple[int, ...]  # by their indices, which unlike those of the rows are the same at every resolution


class Strain(NamedTuple):
    name: str
    labelled: str  # its other name, by the labels of its strata
    cycle: Totals  # through which it is passed on
    reach: Totals  # those, and all the infected that they lead to


def _rows(system: Collocation, totals: Totals) -> Face:
    return np.asarray(system.reduced.rows_of(np.isin(np.arange(system.reduced.totals.size), totals)))


def _totals(system: Collocation, rows: Face) -> Totals:
    return tuple(np.flatnonzero(system.reduced.holding(rows)).tolist())


def _reach(system: Collocation, infected: Face) -> Face:
    return faces.closure(system, infected | ~system.infected) & system.infected


def _name(system: Collocation, cycle: Face, by_label: bool) -> str:
    """The strain's compartments, with the first entry where it has only some of one.

    That entry has its place from 0, unless `by_label` or unless a label could be taken for a place.
    """
    names = []
    for name, span in system.reduced.rows.spans.items():
        if cycle[span].all():
            names.append(name)
        elif cycle[span].any():
            shape = system.reduced.rows.shapes[name]
            places = np.unravel_index(cycle[span].argmax(), shape)
            labels = system.spec.all_strata.axis_labels(name, shape)
            has_numbers = any(label.isdigit() for own in labels for label in own)
            entry = [own[place] for own, place in zip(labels, places)] if by_label or has_numbers else places
            names.append(f"{name}[{','.join(map(str, entry))}]")
    return "+".join(names)


def of(system: Collocation) -> list[Strain]:
    """The strains. A model with only one, with too many, or with `signed` values has none."""
    if system.reduced.holding(system.infected).sum() < 2 or not system.structure.infections or system.spec.signed:
        return []
    links = faces.links_on(system, ~system.infected)
    cycles = [cycle for cycle in faces.cycles(links, system.infected) if links.new[np.ix_(cycle, cycle)].any()]
    if not 2 <= len(cycles) <= MOST_INVADERS:
        return []
    return [
        Strain(
            _name(system, rows, False),
            _name(system, rows, True),
            _totals(system, rows),
            _totals(system, _reach(system, rows)),
        )
        for rows in cycles
    ]


def at_disease_free(system: Collocation, cycle: Totals) -> Invasion:
    return Invasion(system, system.remembered(Invasion).base, np.flatnonzero(_rows(system, cycle)))


@dataclass(frozen=True)
class OwnR0:
    """The calculation of one strain's R0."""

    cycle: Totals

    def __call__(self, resolution: Resolution, values: Values, frozen_at: Array) -> tuple[Array, Array]:
        system = Collocation.of(resolution, values, frozen_at)
        of_base = system.remembered(Invasion).outcome()
        number, code = at_disease_free(system, self.cycle).next_generation()
        return number, system.xp.where(of_base == Outcome.FOUND, code, of_base)


@dataclass(frozen=True)
class _Alone:
    """The endemic state with every other strain absent."""

    reach: Totals

    def __call__(self, system: Collocation) -> Found:
        face = system.counted & (~system.infected | _rows(system, self.reach))
        return steady_states.endemic(system, partial(steady_states.on_face, face=face))


@dataclass(frozen=True)
class InvasionNumber:
    """The calculation of a strain's invasion number at the endemic state of the `resident`.

    With `or_disease_free`, that state takes its place wherever the resident dies out.
    """

    invaders: Totals
    resident: Totals
    or_disease_free: bool = False

    def __call__(self, resolution: Resolution, values: Values, frozen_at: Array) -> tuple[Array, Array]:
        system = Collocation.of(resolution, values, frozen_at)
        xp = system.xp
        rows = _rows(system, self.invaders)
        state = system.remembered(_Alone(self.resident))
        is_valid = validity.endemic_checks(system, state)
        if self.or_disease_free:
            healthy = system.remembered(Invasion).base
            lasts = OwnR0(self.resident)(resolution, values, frozen_at)[0] > 1
            is_gone = (state.status == Status.VANISHED) & ~lasts
            state = state.replaced_if(is_gone, healthy, xp)

        def creates_invaders(flow: str) -> bool:
            """Someone who has the invader, and catches the resident too, is no new case of the invader."""
            source = system.spec.routes[flow].source
            return source is None or not rows[system.reduced.rows.spans[source]].all()

        structure = replace(system.structure, infections=tuple(filter(creates_invaders, system.structure.infections)))
        own = Collocation(replace(resolution, structure=structure), values, frozen_at)
        number, code = Invasion(own, state, np.flatnonzero(rows)).next_generation(state.growth)
        exists = outcome(system, *is_valid, (state.status == Status.SETTLED, Outcome.NO_ENDEMIC_STATE))
        return number, xp.where(exists == Outcome.FOUND, code, exists)


def own_label(strain: str) -> str:
    return OWN_R0 + strain


def invasion_label(invader: str, resident: str) -> str:
    return f"{INVASION}{invader} at {resident}"


def numbers(
    system: Collocation, or_disease_free: bool = False, by_label: bool = False
) -> dict[str, OwnR0 | InvasionNumber]:
    """The calculations by name. A strain that the resident itself gives rise to has no invasion number."""
    found = [strain._replace(name=strain.labelled) if by_label else strain for strain in system.remembered(of)]
    calculations: dict[str, OwnR0 | InvasionNumber] = {}
    for invader in found:
        calculations[own_label(invader.name)] = OwnR0(invader.cycle)
        for resident in (other for other in found if not set(invader.cycle) & set(other.reach)):
            both = _reach(system, _rows(system, invader.reach + resident.reach))
            invaders = _totals(system, both & ~_rows(system, resident.reach))
            calculations[invasion_label(invader.name, resident.name)] = InvasionNumber(
                invaders, resident.reach, or_disease_free
            )
    return calculations
