"""Why a member has no result, and telling the user."""

from enum import IntEnum

import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.errors import HivjaxError, InputError, NoEquilibriumError, NoThresholdError, warn
from hivjax.model.batch import Batch
from hivjax.model.model import Model, resolve
from hivjax.model.spec import Spec
from hivjax.model.structure import periodicity
from hivjax.model.structure.reduced import Reduced
from hivjax.numerics.arrays import Array, Values, concrete
from hivjax.numerics.compiling.caller import Caller


class Outcome(IntEnum):
    FOUND = 0
    OUT_OF_RANGE = 1
    NOT_PERIODIC = 2
    NO_DISEASE_FREE_STATE = 3
    SELF_SUSTAINING = 4
    NO_ENDEMIC_STATE = 5
    UNRESOLVED = 6
    INFECTED_INFLOW = 7
    NOT_A_NUMBER = 8
    INFINITE_SLOPE = 9
    SEARCH_FAILED = 10
    NOT_STATIONARY = 11
    CYCLES_WITHOUT_INFECTION = 12
    OVERDRAWN = 13
    TOO_MANY_TURNS = 14
    DEPENDS_ON_THE_COURSE = 15
    UNDEFINED = 16
    UNSTABLE = 17  # the state exists, and is returned
    NOT_BRANCHING = 18
    DELAY_OUT_OF_RANGE = 19
    DEPENDS_ON_THE_TRANSIT = 20
    FRACTIONAL_PERIOD = 21
    FRACTIONAL_POPULATION = 22
    FRACTIONAL_DELAYS = 23
    NOT_EXPONENTIAL = 24


# With a fractional order these are no faults, so a list of the usual thresholds leaves them out without a word.
NO_SUCH_RATE = (Outcome.NOT_EXPONENTIAL, Outcome.FRACTIONAL_POPULATION, Outcome.FRACTIONAL_DELAYS)


def has_value(code: Array) -> Array:
    return (code == Outcome.FOUND) | (code == Outcome.UNSTABLE)


_NOT_FOUND = "no endemic state was found. The infection may die out or grow without bound: see hj.analyze.{transit}"
_IN_TRANSIT = " Nor is one found if a total is conserved only with those who are waiting out a delay that varies."
_PROBLEMS: dict[int, tuple[type[HivjaxError], str]] = {
    Outcome.OUT_OF_RANGE: (InputError, "a parameter or a kernel is outside its range."),
    Outcome.NOT_PERIODIC: (
        NoThresholdError,
        "the flows and pulses do not repeat after the longest period that the model names. A switch may come only "
        f"once, or a `period` that all others divide may be missing. {periodicity.FROZEN_REMEDY}",
    ),
    Outcome.NO_DISEASE_FREE_STATE: (
        NoThresholdError,
        "no disease-free state was found. Without infection the population does not seem to settle. It may grow or "
        "shrink only if every flow is in proportion to its size, which mass action and constant births are not."
        "{lengths}",
    ),
    Outcome.INFECTED_INFLOW: (
        NoThresholdError,
        "there is no disease-free state, because infected people arrive even when there are none.",
    ),
    Outcome.NOT_A_NUMBER: (
        NoThresholdError,
        "{flows} or its slope is NaN or infinite when no one is infected. If a group is empty, divide by "
        "where(N > 0, N, 1) in place of its size N.",
    ),
    Outcome.INFINITE_SLOPE: (
        NoThresholdError,
        "the rates per infected person have no limit that could be found as the infection vanishes.",
    ),
    Outcome.SELF_SUSTAINING: (
        NoThresholdError,
        "the infected do not decline even without new infections. Mark every flow that creates infection with "
        "new_infection, and leave out of `infected` any compartment that no one leaves. If that is so already, a rate "
        "of leaving is 0 at these values, and R0 is infinite.",
    ),
    Outcome.CYCLES_WITHOUT_INFECTION: (
        NoThresholdError,
        "the map overshoots its disease-free state by more in each step, so even without infection the population "
        "does not settle there. hj.equilibria has its multipliers. A shorter step in `discrete` may settle it.",
    ),
    Outcome.OVERDRAWN: (
        NoThresholdError,
        "in one step of the map more people leave an infected compartment than are in it, so R0 is no threshold. "
        "hj.equilibria has the multipliers. Use a shorter step in `discrete`.",
    ),
    Outcome.NO_ENDEMIC_STATE: (NoEquilibriumError, _NOT_FOUND),
    Outcome.SEARCH_FAILED: (NoEquilibriumError, _NOT_FOUND),
    Outcome.NOT_STATIONARY: (
        NoEquilibriumError,
        "the prevalence settles, but the population keeps growing or shrinking. hj.analyze and hj.equilibria give "
        "its composition and growth rate, and hj.thresholds(names='endemic_prevalence') the prevalence.",
    ),
    Outcome.UNRESOLVED: (
        HivjaxError,
        "the result did not settle as the grid was refined. A rate may be very fast for the period, have a very "
        "short burst, or jump where the state crosses a threshold. Write a burst with `mod`, or as a pulse.",
    ),
    Outcome.DEPENDS_ON_THE_COURSE: (
        NoEquilibriumError,
        "the infection dies out, and what it leaves in this closed population depends on its course. Use final:NAME.",
    ),
    Outcome.UNDEFINED: (
        NoEquilibriumError,
        "it has no value at the steady state, as a share of the infected has none where the infection dies out.",
    ),
    Outcome.NOT_BRANCHING: (
        NoThresholdError,
        "the infected do not act one by one. Each event that one of them sets off must have a positive rate, add whole "
        "individuals and remove no other, and a pulse may only move or remove them. See that all `changes` are whole.",
    ),
    Outcome.TOO_MANY_TURNS: (
        HivjaxError,
        "its switches turn more often in a period than those of the members that were tried. Analyse it apart.",
    ),
    Outcome.DELAY_OUT_OF_RANGE: (
        InputError,
        "the length of the delay {delays} is negative, above its `longest` or not a number at the steady state, or "
        "somewhere along the period.",
    ),
    Outcome.DEPENDS_ON_THE_TRANSIT: (
        NoEquilibriumError,
        "the state is one of a line of states, as when a total is conserved only with those who are waiting out a "
        "delay. With a delay that varies, or a `fractional_order` below 1, the start does not say which. Simulate it.",
    ),
    Outcome.FRACTIONAL_PERIOD: (
        NoThresholdError,
        "with a `fractional_order` below 1 the memory begins at the start, so no solution repeats, and there is no "
        f"periodic threshold or orbit. {periodicity.FROZEN_REMEDY}",
    ),
    Outcome.FRACTIONAL_POPULATION: (
        NoEquilibriumError,
        "the population is free to grow or shrink, and with a `fractional_order` below 1 its composition then has no "
        "equations of its own. hj.r0 is given. For the rest, simulate it.",
    ),
    Outcome.FRACTIONAL_DELAYS: (
        NoThresholdError,
        "the characteristic equation of a model with both delays and a `fractional_order` below 1 is not solved for "
        "its roots. R0 and the steady states are given.",
    ),
    Outcome.NOT_EXPONENTIAL: (
        NoThresholdError,
        "with a `fractional_order` below 1 a decline follows a power of time, so it has no exponential rate. Whether "
        "an infection declines is told by R0.",
    ),
}


def outcome(system: Collocation, *checks: tuple[Array, Outcome]) -> Array:
    """The outcome of the first check that fails."""
    basics = [
        (system.in_range, Outcome.OUT_OF_RANGE),
        (system.grid.has_every_turn, Outcome.TOO_MANY_TURNS),
        (system.remembered(Collocation.repeats), Outcome.NOT_PERIODIC),
        (system.is_first_order | (not system.resolution.periodic), Outcome.FRACTIONAL_PERIOD),
        (system.remembered(Collocation.lengths_of_time_hold), Outcome.DELAY_OUT_OF_RANGE),
        (system.remembered(Collocation.sees_the_rates), Outcome.UNRESOLVED),
    ]
    code = np.int32(Outcome.FOUND)
    for holds, otherwise in reversed((*basics, *checks)):
        code = system.xp.where(holds, code, np.int32(otherwise))
    return system.xp.asarray(code)


def _rates_without_infection(reduced: Reduced, values: Values) -> dict[str, Array]:
    t = np.asarray(reduced.spec.start)
    x = reduced.initial(values) * ~reduced.mask(reduced.spec.infected)
    return {name: flow.rate for name, flow in reduced.flows(t, x, values, reduced.signal(t, x, values)).items()}


def _undefined_flows(spec: Spec, batch: Batch, member: int) -> str:
    rates = {} if batch.traced else Caller(batch.take(member).values, True)(_rates_without_infection, Reduced(spec))
    names = [repr(name) for name, rate in rates.items() if not np.isfinite(rate).all()]
    return f"the flow {' and '.join(names)}" if names else "a flow"


def explanation(code: int, spec: Spec, batch: Batch, member: int = 0) -> str:
    return _PROBLEMS[code][1].format(
        flows=_undefined_flows(spec, batch, member) if code == Outcome.NOT_A_NUMBER else "",
        delays=" or ".join(repr(name) for name, delay in spec.delays.items() if delay.kernel in spec.varying),
        lengths=" A delay that varies must not depend on that size either." if spec.varying else "",
        transit=_IN_TRANSIT if spec.varying else "",
    )


def warn_of_unstable(spec: Spec, batch: Batch, codes: np.ndarray) -> None:
    members = np.flatnonzero(codes == Outcome.UNSTABLE)
    if not members.size:
        return
    which = f" for {members.size} of {batch.size} members (first: {members[0]})" if batch.varying else ""
    doubt = ", or could not be shown to be stable" if batch.varying or batch.traced else ""
    warn(
        f"No stable endemic state of {spec.name!r} was found{which}. The one that is used is unstable{doubt}, "
        "so a simulation need not approach it. See hj.analyze."
    )


def report(what: str, spec: Spec, batch: Batch, outcomes: Array) -> None:
    """Raise if a single run has no result, and warn if members of an ensemble have none."""
    codes = concrete(outcomes)
    if codes is None:
        return
    codes = np.where(codes == Outcome.SEARCH_FAILED, Outcome.NO_ENDEMIC_STATE, codes)
    warn_of_unstable(spec, batch, codes)
    for code in np.unique(codes[~has_value(codes)]).tolist():
        members = np.flatnonzero(codes == code)
        why = explanation(code, spec, batch, int(members[0]))
        if not batch.varying:
            raise _PROBLEMS[code][0](f"For {what} of {spec.name!r}: {why}")
        warn(f"{what} is NaN for {members.size} of {batch.size} members (first: {members[0]}): {why}")


def require_infection(model: Model | Spec) -> None:
    spec = model if isinstance(model, Spec) else resolve(model)[0]
    marking = "Mark the flows of infection with new_infection, or name terms of [equations] in [new_infections]."
    if not spec.infected:
        raise NoThresholdError(
            f"{spec.name!r} does not say what is infected. List the compartments in `infected`. {marking}"
        )
    if not any(route.new_infection and route.target in spec.infected for route in spec.routes.values()):
        raise NoThresholdError(f"{spec.name!r} does not say what brings new infections into `infected`. {marking}")
