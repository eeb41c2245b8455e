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
from hivjax.numerics.arrays import Values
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
_OF_STRAINS = ("R0 of ", "invasion of ")


def usual_names(structure: Structure) -> tuple[str, ...]:
    of_growth = ("R0_prevalence", "population_growth") if structure.scale_free else ()
    return ("R0", "growth_rate", *of_growth)


def is_named(name: str) -> bool:
    return name in EXACT or name.startswith((AT_EQUILIBRIUM, *_OF_STRAINS))


def is_across(name: str) -> bool:
    """Whether the quantity needs an endemic state, and so has another value across that state's threshold."""
    return isinstance(EXACT.get(name), AtEquilibrium) or name.startswith((AT_EQUILIBRIUM, _OF_STRAINS[1]))


def _fullest(problem: Discretised, batch: Batch) -> Values:
    """Values with each parameter as far from zero as it is in any member, so that no strain is switched off."""
    nominal = extents.nominal(problem.resolution.spec, batch)

    def largest(column: np.ndarray) -> np.ndarray:
        return np.take_along_axis(column, np.abs(column).argmax(0)[None], 0)[0]

    return {n: largest(np.asarray(v)) if n in nominal.varying else v for n, v in nominal.values.items()}


def _of_strains(problem: Discretised, batch: Batch, across: bool = False) -> dict[str, Calculation]:
    if not problem.resolution.spec.infected:
        return {}
    with np.errstate(all="ignore"):
        return dict(strains.numbers(problem.untraced().system(_fullest(problem, batch)), across))


def calculation(name: str, problem: Discretised, batch: Batch, across: bool = False) -> Calculation:
    """`across` a threshold, a quantity of an endemic state is that of the disease-free state where it dies out."""
    spec = problem.resolution.spec
    if str(name).startswith(AT_EQUILIBRIUM):
        output = name.removeprefix(AT_EQUILIBRIUM)
        whole = spec.selected(output)[0]
        if whole not in (*spec.initial, *spec.outputs, *spec.routes) and whole.startswith("cumulative_"):
            raise InputError(f"{output!r} is a running total, which has no equilibrium. Name its rate.")
        return AtEquilibrium(Observed(output), across)
    require_infection(spec)
    if name in EXACT:
        found = EXACT[name]
        return replace(found, across=across) if isinstance(found, AtEquilibrium) else found
    by_strain = _of_strains(problem, batch, across)
    if name not in by_strain:
        raise unknown("threshold", name, [*EXACT, *by_strain, *published_names(spec)])
    return by_strain[name]


def strain_numbers(problem: Discretised, batch: Batch) -> tuple[dict[str, float], dict[str, int]]:
    """For one member, each strain's R0 and invasion numbers as far as they exist, and the outcomes of all."""
    found = {name: problem.calculate(own, batch) for name, own in _of_strains(problem, batch).items()}
    outcomes = {name: int(codes[0]) for name, (_, codes) in found.items()}
    return {name: float(values[0]) for name, (values, _) in found.items() if outcomes[name] == Outcome.FOUND}, outcomes
