"""One call for what becomes of the infection, and the numbers behind the answer.

The thresholds and steady states say what can happen. A simulation from the model's own start says what does.
"""

from dataclasses import dataclass, field

import numpy as np

from hivjax.dynamics import named, states
from hivjax.dynamics.effective import effective_r
from hivjax.dynamics.outcomes import NO_SUCH_RATE, Outcome, explanation, report, require_infection
from hivjax.dynamics.published import published, warn_of_assumptions
from hivjax.dynamics.refinement import Discretised
from hivjax.dynamics.stability.delayed_exits import warn_of_history
from hivjax.dynamics.states import Equilibrium
from hivjax.dynamics.steady.steady_states import prevalence_of
from hivjax.dynamics.verdict.evidence import Evidence
from hivjax.dynamics.verdict.judgement import DIES_OUT, NO_THRESHOLD, UNDECIDED, Judgement, judge
from hivjax.dynamics.verdict.small_infection import check_threshold
from hivjax.errors import HivjaxError, InputError, warn
from hivjax.model.batch import Batch
from hivjax.model.model import Model, Params, resolve
from hivjax.model.structure import periodicity
from hivjax.model.structure.reduced import named_totals
from hivjax.numerics.arrays import Array

_CHANGES = "The model is neither constant nor periodic in time. Freeze its coefficients at one time to get R0 there."
_EFFECTIVE_TIMES = 10  # at which a model without a threshold has its reproduction number listed


@dataclass(frozen=True)
class Analysis:
    """What becomes of the infection.

    Attributes:
        verdict: "dies out", "persists", "grows without bound", "depends on the start", "drives the population down",
            "is diluted", "on the threshold", "no threshold" or "undecided".
        equilibrium: the endemic state that the start leads to; for a periodic model, the mean of the orbit.
        roots: the rightmost characteristic roots at that state, as from `hj.roots`.
        multipliers: the leading multipliers of the orbit over its period, or of a map's fixed point over one step.
        equilibria: every steady state found, as from `hj.equilibria`.
        confirmed: whether a simulation agrees with the thresholds and states; None if it could not tell.
    """

    verdict: str
    reason: str
    thresholds: dict[str, float] = field(default_factory=dict)
    conditions: dict[str, bool] = field(default_factory=dict)
    equilibrium: dict[str, Array] | None = None
    stable: bool | None = None
    roots: np.ndarray | None = None
    multipliers: np.ndarray | None = None
    effective_r: dict[float, float] | None = None
    equilibria: list[Equilibrium] = field(default_factory=list)
    confirmed: bool | None = None

    def __repr__(self) -> str:
        return f"Analysis({self.verdict}: {self.reason})"


def _thresholds(problem: Discretised, batch: Batch) -> tuple[dict[str, float], dict[str, int]]:
    """Those that exist, and the outcomes of the others."""
    numbers = {}
    missing = {}
    for name in named.usual_names(problem.resolution.structure):
        (value,), (code,) = problem.calculate(named.EXACT[name], batch)
        if code == Outcome.FOUND:
            numbers[name] = float(value)
        else:
            missing[name] = int(code)
    if "R0" not in numbers or "population_growth" in missing:
        numbers.pop("R0_prevalence", None)
    if "R0" not in numbers:
        return numbers, missing
    return numbers | named.strain_numbers(problem, batch)[0], missing


def analyze(model: Model, params: Params | None = None, *, at: float | None = None) -> Analysis:
    """What becomes of the infection, with the thresholds, the endemic state and its stability.

    The verdict is checked against a simulation from the model's own start. If they disagree it is "undecided", with
    a warning. R0's side of 1 is checked against a simulation of a very small infection.

    Args:
        model: a model that marks its `infected` compartments and its flows of `new_infection`.
        params: one value for each parameter that is to differ from the model's.
        at: a time at which to freeze the coefficients.

    >>> found = hj.analyze(hj.load_model("sica"))
    >>> found.verdict, found.confirmed
    ('persists', True)
    """
    spec, batch = resolve(model, params)
    if batch.varying or batch.traced:
        raise InputError("analyze takes one concrete value for each parameter. For an ensemble, use hj.thresholds.")
    require_infection(spec)
    if at is None and spec.events:
        return _without_threshold(model.replace(params), periodicity.state_event_message(spec))
    if at is None and not periodicity.is_steady(spec) and not periodicity.may_repeat(spec):
        return _without_threshold(model.replace(params), _CHANGES)
    problem = Discretised.of(spec, batch, at)
    numbers, missing = _thresholds(problem, batch)
    if missing.get("R0") == Outcome.NOT_PERIODIC:
        return _without_threshold(model.replace(params), f"Its flows do not repeat from period to period. {_CHANGES}")
    if missing.get("R0") == Outcome.FRACTIONAL_PERIOD:
        return _without_threshold(model.replace(params), f"There is no R0: {explanation(missing['R0'], spec, batch)}")
    if missing.get("R0") in (Outcome.OUT_OF_RANGE, Outcome.DELAY_OUT_OF_RANGE):
        report("R0", spec, batch, np.array([missing["R0"]]))
    for name, code in missing.items() if "R0" in numbers else ():
        if code not in NO_SUCH_RATE:
            warn(f"{name} is left out: {explanation(code, spec, batch)}")
    warn_of_assumptions(spec, batch)
    stuck = warn_of_history(problem, batch)
    why_no_r0 = explanation(missing["R0"], spec, batch) if "R0" in missing else ""
    with np.errstate(all="ignore"):
        evidence = Evidence(problem, batch, numbers, stuck)
        if evidence.search_outcome == Outcome.FRACTIONAL_POPULATION:
            reason = f"There is no verdict, because {explanation(evidence.search_outcome, spec, batch)}"
            return Analysis(UNDECIDED, reason, thresholds=numbers)
        if evidence.search_outcome != Outcome.FOUND:
            warn(f"The endemic state is left out: {explanation(evidence.search_outcome, spec, batch)}")
        found = judge(evidence, "" if at is None else f" with the coefficients frozen at {at:g}", why_no_r0)
        if found.confirmed is False:
            warn(f"A simulation of {spec.name!r} contradicts its thresholds and states, so there is no verdict.")
        elif "R0" in numbers and not _is_threshold_right(problem, batch, numbers, found):
            found = found._replace(confirmed=False)
        return _assembled(evidence, found, batch)


def _is_threshold_right(problem: Discretised, batch: Batch, numbers: dict[str, float], found: Judgement) -> bool:
    """The run from the start has been one of a small infection if that decayed, or if the size makes no difference."""
    has_decayed = found.verdict == DIES_OUT and numbers["R0"] < 1
    is_shown = bool(found.confirmed) and (has_decayed or problem.resolution.structure.linear)
    return check_threshold(problem, batch, numbers["R0"], numbers.get("growth_rate", np.nan), simulates=not is_shown)


def _assembled(evidence: Evidence, found: Judgement, batch: Batch) -> Analysis:
    system = evidence.system
    spec = evidence.system.spec
    index = found.state
    numbers = dict(evidence.numbers)
    listed = [] if evidence.periodic else states.listed(system, evidence.states, evidence.spectra)
    means = None
    roots = None
    multipliers = None
    if index is not None:
        if evidence.periodic:
            multipliers = evidence.multipliers[index]
        else:
            roots = listed[index].roots
            multipliers = listed[index].multipliers
        means = named_totals(spec, states.totals_of(system, evidence.states[index], over_time=False))
        if system.structure.scale_free:
            numbers["endemic_prevalence"] = float(prevalence_of(system, evidence.states[index]))
            numbers["endemic_population_growth"] = evidence.growths[index]
    return Analysis(
        verdict=found.verdict,
        reason=found.reason,
        thresholds=numbers | {name: float(value[0]) for name, value in published(spec, batch, "thresholds").items()},
        conditions={name: bool(holds[0]) for name, holds in published(spec, batch, "conditions").items()},
        equilibrium=means,
        stable=None if index is None else evidence.stable[index],
        roots=roots,
        multipliers=multipliers,
        equilibria=sorted(listed, key=lambda one: one.prevalence),
        confirmed=found.confirmed,
    )


def _without_threshold(model: Model, reason: str) -> Analysis:
    spec = model._spec
    times = spec.start + np.linspace(0, spec.horizon, _EFFECTIVE_TIMES)
    try:
        along = None if spec.ages else dict(zip(times.tolist(), effective_r(model, times=times).tolist()))
    except HivjaxError:
        along = None
    return Analysis(NO_THRESHOLD, reason, effective_r=along)
