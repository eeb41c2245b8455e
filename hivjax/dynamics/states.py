"""The disease-free state, the equilibria with their roots, and the periodic orbit with its Floquet multipliers."""

from dataclasses import dataclass, replace

import numpy as np

from hivjax.dynamics.discretise.collocation import ORBIT_POINTS, Collocation
from hivjax.dynamics.discretise.grid import Resolution
from hivjax.dynamics.long_run import AtEquilibrium, chosen_state
from hivjax.dynamics.outcomes import Outcome, explanation, has_value, outcome, report, require_infection
from hivjax.dynamics.refinement import Discretised, agree
from hivjax.dynamics.stability import large, spectra
from hivjax.dynamics.stability.delayed_exits import warn_of_history
from hivjax.dynamics.stability.invasion import Invasion
from hivjax.dynamics.steady import search, steady_states, validity
from hivjax.dynamics.steady.relaxation import Found, Status
from hivjax.dynamics.steady.steady_states import growth_of, prevalence_of, totals_of
from hivjax.errors import InputError, NoEquilibriumError, require_count, warn
from hivjax.model.batch import Batch
from hivjax.model.model import Model, Params, resolve
from hivjax.model.spec import Spec
from hivjax.model.structure import periodicity
from hivjax.model.structure.reduced import named_totals
from hivjax.numerics.arrays import Array, Values

_LEVEL_OF_ROOTS = 2  # of the ages and kernels, for the state at which they are taken


@dataclass(frozen=True)
class Orbit:
    """One period of a periodic solution: `orbit["I"]` at the times `t`, and the leading Floquet multipliers.

    It is stable if every multiplier has modulus below 1. A conserved total gives a multiplier of 1.

    >>> orbit = hj.periodic_orbit(hj.load_model("sica"), {"beta": hj.Sinusoid(0.002, 0.001)})
    >>> orbit["I"].shape, bool(abs(orbit.multipliers[0]) < 1)
    ((100,), True)
    """

    t: np.ndarray
    states: dict[str, Array]
    multipliers: np.ndarray

    def __getitem__(self, name: str) -> Array:
        return self.states[name]

    def __repr__(self) -> str:
        return f"Orbit({', '.join(self.states)}; largest multiplier {np.nanmax(np.abs(self.multipliers)):.4g})"


@dataclass(frozen=True)
class Equilibrium:
    """A steady state: `equilibrium["I"]`, or all of it in `state`.

    If `growth` is not zero, the population grows at that rate, and `state` is its composition at the initial size.
    """

    state: dict[str, Array]
    endemic: bool
    stable: bool | None  # None if no root could be resolved
    roots: np.ndarray
    prevalence: float
    growth: float
    multipliers: np.ndarray | None = None  # of a map

    def __getitem__(self, name: str) -> Array:
        return self.state[name]

    def __repr__(self) -> str:
        stability = {True: "stable", False: "unstable", None: "of unknown stability"}[self.stable]
        sizes = ", ".join(f"{name} = {np.sum(value):.6g}" for name, value in self.state.items())
        growth = f"; growing at {self.growth:.4g}" if self.growth else ""
        return f"Equilibrium({'endemic' if self.endemic else 'disease-free'}, {stability}: {sizes}{growth})"


def _disease_free(resolution: Resolution, values: Values, frozen_at: Array) -> tuple[Array, Array]:
    invasion = Collocation.of(resolution, values, frozen_at).remembered(Invasion)
    state = steady_states.without_residue(invasion.system, invasion.base)
    return totals_of(invasion.system, state), invasion.with_composition(
        invasion.base_outcome(*invasion.settling_checks())
    )


def disease_free(model: Model, params: Params | None = None, *, at: float | None = None) -> dict[str, Array]:
    """The state that the initial population settles to without infection, by compartment.

    For a periodic model each compartment has 100 values, at the middles of 100 equal parts of the period. For a
    population that grows or shrinks, it is the composition that it settles to, at its initial size.

    Args:
        model: from `load_model` or `Model`.
        params: values that replace the model's. An array gives one value for each member.
        at: a time at which to freeze the coefficients, for a model that is neither constant nor periodic.

    >>> print(f"{hj.disease_free(hj.load_model('sica'))['S']:.4f}")
    140.0000
    """
    require_infection(model)
    spec, batch = resolve(model, params)
    sparse = large.calculate(spec, batch, at, [large.Large.disease_free])
    totals, outcomes = sparse[0] if sparse else Discretised.of(spec, batch, at).calculate(_disease_free, batch)
    report("the disease-free state", spec, batch, outcomes)
    return named_totals(spec, batch.unbatch(totals))


def require_steady(spec: Spec, at: float | None) -> None:
    if at is None and spec.events:
        raise NoEquilibriumError(periodicity.state_event_message(spec))
    if at is None and not periodicity.is_steady(spec):
        periodic = "Use hj.periodic_orbit, or pass" if periodicity.may_repeat(spec) else "Pass"
        raise NoEquilibriumError(
            f"{spec.name!r} changes with time, so it has no equilibrium. {periodic} at=TIME to freeze the coefficients."
        )


def require_concrete(what: str, batch: Batch, single: bool = False) -> None:
    if batch.traced:
        raise InputError(f"{what} takes concrete values, and cannot be used under jit, grad or vmap.")
    if single and batch.varying:
        raise InputError(f"{what} takes one value for each parameter, not arrays.")


def equilibrium(model: Model, params: Params | None = None, *, at: float | None = None) -> dict[str, Array]:
    """The endemic equilibrium by compartment. Of several, it is the stable one that the model's start leads to.

    If none is found, a single run raises `NoEquilibriumError`, and a member of an ensemble is NaN, with a warning.
    If only unstable ones are found, one of those is given, with a warning. What is absent is exactly 0, and a
    compartment that only counts, such as cumulative deaths, is infinite.

    Args:
        model: from `load_model` or `Model`.
        params: values that replace the model's. An array gives one value for each member.
        at: a time at which to freeze the coefficients, for a model that is neither constant nor periodic.

    >>> print(f"{hj.equilibrium(hj.load_model('sica'))['I']:.4f}")
    3.9959
    """
    spec, batch = resolve(model, params)
    require_steady(spec, at)
    problem = Discretised.of(spec, batch, at)
    totals, outcomes = problem.calculate(AtEquilibrium(totals_of), batch)
    warn_of_history(problem, batch)
    report("the equilibrium", spec, batch, outcomes)
    return named_totals(spec, batch.unbatch(totals))


def resolved_states(problem: Discretised, values: Values) -> tuple[Collocation, list[Found], int]:
    """The endemic states at a level that agrees with the one below, and FOUND, or else why not."""

    def at_level(problem: Discretised) -> tuple[Collocation, list[Found], list[Array], int]:
        system = problem.system(values)
        if not system.resolution.periodic:
            found = system.remembered(search.Search)
            states = list(found.endemic)
            checks = validity.growth_checks(system) + [(np.array(bool(states)), code) for code in found.refused]
        else:
            state = steady_states.endemic(system)
            checks = validity.endemic_checks(system, state)
            states = [state] if state.status == Status.SETTLED and not validity.first_failure(checks) else []
        return system, states, [totals_of(system, state) for state in states], int(outcome(system, *checks))

    system, states, coarse, code = at_level(problem)
    if problem.resolution.is_exact or code not in (Outcome.FOUND, Outcome.UNRESOLVED):
        return system, states, code
    while True:
        system, states, fine, code = at_level(problem.finer())
        are_same = len(fine) == len(coarse) and all(any(agree(one, other) for other in coarse) for one in fine)
        if (are_same or not states) and code not in (Outcome.FOUND, Outcome.UNRESOLVED):
            return system, [], code
        if are_same and code == Outcome.FOUND:
            return system, states, Outcome.FOUND
        if not problem.can_refine:
            return system, [], Outcome.UNRESOLVED
        problem = problem.finer()
        coarse = fine


def described(system: Collocation, state: Found, found: spectra.Spectrum) -> Equilibrium:
    endemic = bool(steady_states.is_endemic(system, state))
    return Equilibrium(
        state=named_totals(system.spec, totals_of(system, state)),
        endemic=endemic,
        stable=found.stable,
        roots=found.leading().roots,
        prevalence=float(prevalence_of(system, state)) if endemic else 0.0,
        growth=float(growth_of(system, state)),
        multipliers=found.leading().multipliers,
    )


def listed(system: Collocation, endemic: list[Found], endemic_spectra: list[spectra.Spectrum]) -> list[Equilibrium]:
    """The endemic states, in their order, and then those without infection. It warns of any that may be missing."""
    found = system.remembered(search.Search)
    states = list(endemic)
    refused = list(found.refused) if endemic else []  # without any, the caller has said why
    if system.spec.infected:
        invasion = system.remembered(Invasion)
        if (code := Outcome(int(invasion.base_outcome()))) == Outcome.FOUND:
            states.append(steady_states.without_residue(system, invasion.base))
        elif code in (Outcome.DELAY_OUT_OF_RANGE, Outcome.DEPENDS_ON_THE_TRANSIT):
            refused.append(code)
    roots = [*endemic_spectra, *(spectra.spectrum(system, state) for state in states[len(endemic) :])]
    for state in found.without_infection[1:]:
        if code := validity.first_failure(validity.length_checks(system, state)):
            refused.append(code)
        elif (own := spectra.spectrum(system, state)).is_isolated:
            states.append(state)
            roots.append(own)
    for code in dict.fromkeys(refused):
        warn(f"A steady state is left out: {explanation(code, system.spec, Batch(system.values, ()))}")
    if found.is_partial:
        warn("The strains, groups or responses that can be absent are too many to combine, so states may be missing.")
    elif found.lacks_a_saddle(states, roots):
        warn("No unstable state was found between two of the stable ones, so one may be missing from the list.")
    return [described(system, *pair) for pair in zip(states, roots)]


def equilibria(model: Model, params: Params | None = None, *, at: float | None = None) -> list[Equilibrium]:
    """Every steady state that was found, by rising prevalence. A search cannot prove that there are no others.

    Each has `state`, `endemic`, `stable`, `roots`, `prevalence`, and the `growth` rate of its population.

    Args:
        model: from `load_model` or `Model`.
        params: values that replace the model's, one for each parameter.
        at: a time at which to freeze the coefficients, for a model that is neither constant nor periodic.

    >>> [(found.endemic, found.stable) for found in hj.equilibria(hj.load_model("sica"))]
    [(False, False), (True, True)]
    """
    spec, batch = resolve(model, params)
    require_concrete("equilibria", batch, single=True)
    require_steady(spec, at)
    problem = Discretised.of(spec, batch, at)
    warn_of_history(problem, batch)
    with np.errstate(all="ignore"):
        system, states, code = resolved_states(problem, batch.values)
        report("the equilibria", spec, batch, np.array([code]))
        found = listed(system, states, [spectra.spectrum(system, state) for state in states])
    return sorted(found, key=lambda one: (one.prevalence, *(float(np.sum(value)) for value in one.state.values())))


def roots(model: Model, params: Params | None = None, count: int = 6, *, at: float | None = None) -> np.ndarray:
    """The rightmost characteristic roots at the endemic equilibrium, by falling real part.

    They solve det(z I - A - sum of B_k exp(-z tau_k)) = 0, where A and B_k are the Jacobians with respect to the
    present state and to that a lag tau_k ago (Sieber et al., the manual of DDE-BIFTOOL, arXiv:1406.7144). Both roots of
    a complex pair are given. A model without delays has only as many roots as compartments. For a map with the step h,
    a root is ln(multiplier) / h. A lag that follows the state has the length that it has there. With a fractional
    order a, the roots are the Jacobian's eigenvalues, and the state is stable if all have |arg(root)| > a pi / 2.

    Args:
        model: from `load_model` or `Model`.
        params: values that replace the model's. An array gives one value for each member.
        count: how many.
        at: a time at which to freeze the coefficients, for a model that is neither constant nor periodic.

    >>> hj.roots(hj.load_model("vertical_delay"), count=3).round(4)
    array([-0.0244+0.j    , -0.1144+0.3373j, -0.1144-0.3373j])
    """
    spec, batch = resolve(model, params)
    require_steady(spec, at)
    require_concrete("roots", batch)
    problem = Discretised.of(spec, batch, at)
    problem = replace(problem, resolution=replace(problem.resolution, is_member=bool(batch.varying)))
    count = require_count("count", count, most=200)
    if not spec.delays and not spec.ages:
        count = min(count, int(np.sum(~problem.resolution.reduced.mask(problem.resolution.structure.counters))))
    table = np.full((batch.size, count), np.nan, complex)
    outcomes = np.zeros(batch.size, int)
    for member in range(batch.size):
        with np.errstate(all="ignore"):
            system = problem.system(batch.take(member).values, level=_LEVEL_OF_ROOTS)
            state, code = chosen_state(system)
            outcomes[member] = Outcome.FOUND if has_value(code) else code  # the roots say whether it is stable
            if outcomes[member] == Outcome.FOUND:
                found = spectra.spectrum(system, state, count).roots[:count]
                table[member, : len(found)] = found
                if spec.delays and not system.is_first_order and not found.size:
                    outcomes[member] = Outcome.FRACTIONAL_DELAYS
    report("the characteristic roots", spec, batch, outcomes)
    if np.isnan(table[outcomes == Outcome.FOUND]).any():
        warn(f"Fewer than {count} roots exist or could be resolved. The rest are NaN.")
    return batch.unbatch(table)


def periodic_orbit(model: Model, params: Params | None = None, count: int = 4) -> Orbit:
    """The endemic solution with the model's own period, and its leading Floquet multipliers.

    Args:
        model: from `load_model` or `Model`.
        params: values that replace the model's, one for each parameter.
        count: how many multipliers.

    >>> orbit = hj.periodic_orbit(hj.load_model("sica"), {"beta": hj.Sinusoid(0.002, 0.001)}, count=2)
    >>> orbit.multipliers.shape
    (2,)
    """
    spec, batch = resolve(model, params)
    if periodicity.is_steady(spec):
        raise NoEquilibriumError(f"{spec.name!r} is constant in time. Use hj.equilibrium and hj.roots.")
    require_concrete("periodic_orbit", batch)
    problem = Discretised.of(spec, batch)
    count = require_count("count", count)
    points = problem.resolution.steps or ORBIT_POINTS
    totals = np.full((batch.size, points, problem.resolution.reduced.totals.size), np.nan)
    leading = np.full((batch.size, count), np.nan, complex)
    times = np.zeros((batch.size, points))
    outcomes = np.zeros(batch.size, int)
    most = 1
    for member in range(batch.size):
        with np.errstate(all="ignore"):
            system, states, code = resolved_states(problem, batch.take(member).values)
            times[member] = spec.start + system.sample_times
            outcomes[member] = code or (not states) * Outcome.NO_ENDEMIC_STATE
            if states and growth_of(system, states[0]) != 0:
                outcomes[member] = Outcome.NOT_STATIONARY
            if outcomes[member] == Outcome.FOUND:
                found = spectra.multipliers(system, states[0], count)
                totals[member] = totals_of(system, states[0])
                leading[member, : len(found)] = found
                most = max(most, len(found))
    report("the periodic orbit", spec, batch, outcomes)
    times, totals, leading = batch.unbatch((times, totals, leading[:, :most]))
    return Orbit(times, named_totals(spec, totals), leading)
