"""Every threshold and long-run quantity by its name, for `thresholds`, maps, critical values and sensitivities."""

from dataclasses import replace

import numpy as np

from hivjax.dynamics.long_run import AtEquilibrium, Observed
from hivjax.dynamics.outcomes import Outcome, require_infection
from hivjax.dynamics.published import published_names
from hivjax.dynamics.refinement import Calculation, Discretised
from hivjax.dynamics.stability import invasion, strains
from hivjax.dynamics.steady.steady_states import growth_of, prevalence_of
from hivjax.errors import InputError, unknown
from hivjax.model.batch import Batch
from hivjax.model.structure.facts import Structure
from hivjax.numerics.arrays import Array, Values
from hivjax.solve.memory import extents

EXACT: dict[str, Calculation] = {
    "R0": invasion.r0,
    "growth_rate": invasion.growth_rate,
    "R0_prevalence": invasion.r0_prevalence,
    "population_growth": invasion.population_growth,
    "endemic_prevalence": AtEquilibrium(prevalence_of, may_grow=True),
    "endemic_population_growth": AtEquilibrium(growth_of, may_grow=True),
}
AT_EQUILIBRIUM = "equilibrium:"  # and then the name of an output
USUAL = 0.618  # of a range: a value with nothing special about it


def usual_names(structure: Structure) -> tuple[str, ...]:
    of_growth = ("R0_prevalence", "population_growth") if structure.scale_free else ()
    return ("R0", "growth_rate", *of_growth)


def is_named(name: str) -> bool:
    return name in EXACT or name.startswith((AT_EQUILIBRIUM, strains.OWN_R0, strains.INVASION))


def needs_endemic_state(name: str) -> bool:
    """Whether the quantity needs an endemic state, and so has none below that state's threshold."""
    return isinstance(EXACT.get(name), AtEquilibrium) or name.startswith((AT_EQUILIBRIUM, strains.INVASION))


def _usual(problem: Discretised, batch: Batch) -> Values:
    """Values well inside the members' ranges. At an end, as with an efficacy of 1, a strain may be switched off."""
    nominal = extents.nominal(problem.resolution.spec, batch)

    def inside(column: Array) -> Array:
        return column.min(0) + USUAL * np.ptp(column, axis=0)

    return {name: inside(value) if name in nominal.varying else value for name, value in nominal.values.items()}


def _of_strains(
    problem: Discretised, batch: Batch, or_disease_free: bool = False, by_label: bool = False
) -> dict[str, Calculation]:
    if not problem.resolution.spec.infected:
        return {}
    with np.errstate(all="ignore"):
        return dict(strains.numbers(problem.untraced().system(_usual(problem, batch)), or_disease_free, by_label))


def calculation(name: str, problem: Discretised, batch: Batch, or_disease_free: bool = False) -> Calculation:
    """With `or_disease_free`, that state takes the place of an endemic one wherever the infection dies out."""
    spec = problem.resolution.spec
    if str(name).startswith(AT_EQUILIBRIUM):
        output = name.removeprefix(AT_EQUILIBRIUM)
        whole = spec.selected(output)[0]
        if whole not in (*spec.initial, *spec.outputs, *spec.routes) and whole.startswith("cumulative_"):
            raise InputError(f"{output!r} is a running total, which has no equilibrium. Name its rate.")
        return AtEquilibrium(Observed(output), or_disease_free)
    require_infection(spec)
    if name in EXACT:
        found = EXACT[name]
        return replace(found, or_disease_free=or_disease_free) if isinstance(found, AtEquilibrium) else found
    by_strain = _of_strains(problem, batch, or_disease_free)
    by_strain |= _of_strains(problem, batch, or_disease_free, by_label=True)
    name = name.replace(", ", ",")
    if name not in by_strain:
        raise unknown("threshold", name, [*EXACT, *by_strain, *published_names(spec)])
    return by_strain[name]


def strain_numbers(problem: Discretised, batch: Batch) -> tuple[dict[str, float], dict[str, int]]:
    """For one member, each strain's R0 and invasion numbers as far as they exist, and the outcomes of all."""
    found = {name: problem.calculate(own, batch) for name, own in _of_strains(problem, batch).items()}
    outcomes = {name: int(codes[0]) for name, (_, codes) in found.items()}
    return {name: float(values[0]) for name, (values, _) in found.items() if outcomes[name] == Outcome.FOUND}, outcomes
