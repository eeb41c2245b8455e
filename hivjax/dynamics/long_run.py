"""The one endemic state that stands for a member's long run, and any quantity there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.discretise.grid import Resolution
from hivjax.dynamics.outcomes import Outcome, has_value, outcome
from hivjax.dynamics.stability import strains
from hivjax.dynamics.stability.certainty import is_surely_stable
from hivjax.dynamics.stability.invasion import Invasion
from hivjax.dynamics.stability.spectra import is_stable_orbit, multipliers, spectrum
from hivjax.dynamics.steady import faces, search, steady_states, validity
from hivjax.dynamics.steady.endemic import may_be_invaded
from hivjax.dynamics.steady.relaxation import Found, Status
from hivjax.dynamics.steady.steady_states import growth_of, with_counters
from hivjax.dynamics.steady.trace import is_empty
from hivjax.model.structure.reduced import Reduced, named_totals, split
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.linear import attainable, constant

_LARGER_TRACE = 1e5  # times the usual one
_VANISHES = 2  # an output that is this many times as large at the larger trace is owed to the trace
_SAME_LIMIT = 1e-6


def _is_stable(system: Collocation, state: Found) -> Array:
    """In NumPy the roots decide. A batch has a quick test, and none for an orbit."""
    if not system.resolution.eager:
        return np.array(True) if system.resolution.periodic else is_surely_stable(system, state)
    if state.status != Status.SETTLED:
        return np.array(False)
    if system.resolution.periodic:
        return np.array(is_stable_orbit(multipliers(system, state, 1)) is not False)
    return np.array(is_surely_stable(system, state) or spectrum(system, state).stable is not False)


def chosen_state(system: Collocation) -> tuple[Found, Array]:
    """A stable endemic state if one is found, and the outcome. A single run gets the one that its start leads to."""
    resolution = system.resolution
    can_list = resolution.eager and not resolution.periodic
    state = search.preferred(system) if can_list and not resolution.is_member else steady_states.endemic(system)
    is_stable = _is_stable(system, state)
    if can_list and resolution.is_member and not is_stable:
        state = search.preferred(system)
        is_stable = _is_stable(system, state)
    checks = validity.endemic_checks(system, state)
    if can_list and state.status == Status.VANISHED:  # a list of states holds none that fails those checks
        checks += [(np.array(False), code) for code in system.remembered(search.Search).refused]
    return state, outcome(
        system,
        *checks,
        (state.status != Status.SEARCHING, Outcome.SEARCH_FAILED),
        (state.status == Status.SETTLED, Outcome.NO_ENDEMIC_STATE),
        (is_stable, Outcome.UNSTABLE),
    )


def _dies_out(system: Collocation) -> tuple[Found, Array]:
    """The disease-free state, and whether an infection that has no endemic state must die out, rather than grow."""
    invasion = system.remembered(Invasion)
    number, code = constant(invasion.next_generation(invasion.base.growth))
    sources = [system.spec.routes[name].source for name in system.structure.infections]
    # An infection that draws only on compartments, in a population that is not renewed, runs out of people.
    burns_out = not _ends_where_it_started(system) and None not in sources
    return steady_states.without_residue(system, invasion.base), (code == Outcome.FOUND) & ((number <= 1) | burns_out)


def _ends_where_it_started(system: Collocation) -> bool:
    """Whether an infection that dies out leaves no lasting mark, as it does in a closed population with immunity.

    It leaves one where more totals are conserved without it than with it, since it can then change those for good.
    """
    structure = system.structure
    return len(structure.conserved_without_infection.weights) <= len(structure.conserved.weights)


@dataclass(frozen=True)
class AtEquilibrium:
    """The calculation of a quantity at the endemic state.

    With `or_disease_free`, that state takes its place wherever the infection dies out.
    """

    measure: Callable[[Collocation, Found], Array]
    or_disease_free: bool = False
    may_grow: bool = False  # whether the quantity has a meaning in a population that grows or shrinks

    def is_ambiguous(self, system: Collocation) -> bool:
        """Whether strains or responses give this member several stable endemic states."""
        if not faces.responses(system) and not (may_be_invaded(system) and system.remembered(strains.of)):
            return False
        states = system.remembered(search.Search).endemic
        return len(states) > 1 and sum(bool(spectrum(system, state).stable) for state in states) > 1

    def __call__(self, resolution: Resolution, values: Values, frozen_at: Array) -> tuple[Array, Array]:
        system = Collocation.of(resolution, values, frozen_at)
        xp = system.xp
        state, code = chosen_state(system)
        is_gone: Array = np.array(False)
        may_have_died_out = not resolution.eager or code == Outcome.NO_ENDEMIC_STATE
        if self.or_disease_free and system.structure.infections and may_have_died_out:
            healthy, decays = _dies_out(system)
            is_gone = (code == Outcome.NO_ENDEMIC_STATE) & decays
            state = state.replaced_if(is_gone, healthy, xp)
        value = self.measure(system, state)
        if self.or_disease_free:
            is_known = _ends_where_it_started(system) | xp.all(value == 0)
            code = xp.where(is_gone, xp.where(is_known, Outcome.FOUND, Outcome.DEPENDS_ON_THE_COURSE), code)
        grows = (growth_of(system, state) != 0) & (not self.may_grow)
        code = xp.where(has_value(code) & xp.all(xp.isnan(value)), Outcome.UNDEFINED, code)
        return value, xp.where(has_value(code) & grows, Outcome.NOT_STATIONARY, code).astype(np.int32)


def _observed(static: tuple[Reduced, str], values: Values, t: Array, x: Array, past: Array) -> Array:
    reduced, name = static
    return reduced.spec.observe_at(t, reduced.named(x, values), values, split(reduced.signals, past))[name]


@dataclass(frozen=True)
class Observed:
    """A compartment, a flow or an output at a state, or a part of one such as `I[high]`."""

    name: str

    def __call__(self, system: Collocation, state: Found) -> Array:
        xp = system.xp
        whole, position = system.spec.selected(self.name)
        if whole in system.spec.initial:
            return named_totals(system.spec, steady_states.totals_of(system, state))[whole][position]

        def at(x: Array) -> Array:
            signals = system.pointwise.signals(system.origin + system.grid.times, x, np.arange(1))[0]
            past = system.at(x).past(signals, state.growth)
            return system.call(_observed, (system.reduced, whole), system.origin, x[0], past[0])[position]

        # What is absent holds a trace. A ratio of two such has no limit, which shows when they are enlarged unequally.
        x = with_counters(system, state)
        unequal = _LARGER_TRACE * (1 + np.sqrt(np.arange(x.shape[1]) / x.shape[1]) / 2)
        value = at(x)
        other = constant(at(xp.where(is_empty(system, state.x) & system.counted, unequal * x, x)))
        is_same = (other == value) | (xp.abs(other - value) <= attainable(_SAME_LIMIT) * xp.abs(value))
        return xp.where(is_same, value, xp.where(xp.abs(other) > _VANISHES * xp.abs(value), 0, np.nan))
