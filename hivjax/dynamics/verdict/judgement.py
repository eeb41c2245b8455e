"""From the evidence to a verdict, and the sentences that give its reason."""

from typing import NamedTuple

import numpy as np

from hivjax.dynamics.steady.course import E_FOLDS
from hivjax.dynamics.steady.steady_states import prevalence_of
from hivjax.dynamics.verdict import fate
from hivjax.dynamics.verdict.evidence import Evidence
from hivjax.dynamics.verdict.fate import Fate, Seen

DIES_OUT = "dies out"
PERSISTS = "persists"
UNBOUNDED = "grows without bound"
DEPENDS = "depends on the start"
DRIVES_DOWN = "drives the population down"
DILUTED = "is diluted"
ON_THRESHOLD = "on the threshold"
NO_THRESHOLD = "no threshold"
UNDECIDED = "undecided"

_AT_THRESHOLD = 1e-8  # about the accuracy of R0
_FATES = {
    Fate.SETTLES: "settles there",
    Fate.STAYS: "keeps the infection",
    Fate.FADES: "loses the infection",
    Fate.GROWS: "has an infection that keeps growing",
    Fate.COLLAPSES: "has a population that dies out with the infection still in it",
    Fate.UNCLEAR: "has not settled",
    Fate.FAILED: "failed",
}
_FATES_IF_DILUTED = _FATES | {Fate.FADES: "has a prevalence near zero"}


class Judgement(NamedTuple):
    verdict: str
    reason: str
    confirmed: bool | None = True
    state: int | None = None


def _what_happened(seen: Seen, fates: dict[Fate, str] = _FATES) -> str:
    if not len(seen.run.t):
        return "failed at once"
    status = f" ({seen.run.status})" if seen.fate is Fate.FAILED else ""
    return f"{fates[seen.fate]}{status} by time {seen.run.t[-1]:.4g}"


def _endemic(evidence: Evidence, index: int | None) -> str:
    if index is None:
        return "no endemic state was found"
    stability = {True: "a stable", False: "an unstable", None: "an"}[evidence.stable[index]]
    kind = "orbit" if evidence.periodic else "composition" if any(evidence.growths) else "equilibrium"
    doubling = ", which the map overshoots by more in each step (period doubling)" * evidence.doubles_period(index)
    return f"there is {stability} endemic {kind}{doubling}"


def _among_others(evidence: Evidence, index: int | None) -> str:
    """Which state is meant, if another is stable."""
    stable = evidence.stable.count(True)
    if index is None or stable == bool(evidence.stable[index]):
        return ""
    infected = evidence.system.mean(evidence.states[index].x) @ evidence.system.infected
    others = f"There are {stable} stable ones" if stable > 1 else "Another is stable"
    return f" {others}; this one has {infected:.5g} in the infected compartments."


def _lasting(evidence: Evidence, index: int | None, check: str, confirmed: bool | None = True) -> Judgement:
    """The verdict on an infection that a small introduction establishes."""
    reason = f"and {_endemic(evidence, index)}."
    if index is None or not evidence.growths[index]:
        return Judgement(PERSISTS, f"{reason}{_among_others(evidence, index)} {check}", confirmed, index)
    growth = evidence.growths[index]
    healthy = evidence.numbers.get("population_growth", np.nan)
    prevalence = prevalence_of(evidence.system, evidence.states[index])
    reason += f" The prevalence there is {prevalence:.5g}, and the population's growth rate {growth:.4g}. {check}"
    return Judgement(DRIVES_DOWN if growth < 0 <= healthy else PERSISTS, reason, confirmed, index)


def _disagreement(evidence: Evidence, check: str) -> Judgement:
    reason = f"and {_endemic(evidence, evidence.best)}. {check} These disagree, so neither is asserted."
    return Judgement(UNDECIDED, reason, False, evidence.best)


def _from_the_start(seen: Seen, fates: dict[Fate, str] = _FATES) -> str:
    return f"A simulation from the model's start {_what_happened(seen, fates)}."


def _why_unstable(evidence: Evidence, seen: Seen) -> str:
    """What to add if a run settles at a state that is not stable."""
    if seen.state is None or evidence.stable[seen.state] is not False:
        return ""
    return " It does so only because that start has none of what would lead away from it."


def _above_threshold(evidence: Evidence, seen: Seen) -> Judgement:
    best = evidence.best
    check = _from_the_start(seen)
    exists = f"and {_endemic(evidence, best)}."
    if seen.fate is Fate.SETTLES:
        return _lasting(evidence, seen.state, check + _why_unstable(evidence, seen))
    if seen.fate is Fate.STAYS and evidence.stuck and best is None:
        return _disagreement(evidence, check)
    if seen.fate is Fate.STAYS:
        elsewhere = " It is not at that state: it may oscillate, or approach it slowly." * (best is not None)
        return _lasting(evidence, best, check + elsewhere)
    if seen.fate in (Fate.GROWS, Fate.COLLAPSES):
        verdict = UNBOUNDED if seen.fate is Fate.GROWS else DRIVES_DOWN
        return Judgement(DEPENDS if True in evidence.stable else verdict, f"{exists} {check}", True, best)
    if seen.fate is Fate.FADES:
        any_returns, own_returns = fate.can_return(evidence.system, seen.run)
        if not any_returns and True not in evidence.stable:
            outbreak = "so there is an outbreak, which then burns out."
            too_few = "but too few are susceptible at the model's start for an outbreak."
            return Judgement(DIES_OUT, f"{outbreak if fate.has_outbreak(seen.run) else too_few} {check}", True, best)
        if not own_returns:
            lacking = " That start lacks the strain or group in which the infection spreads." * any_returns
            return Judgement(DEPENDS, f"{exists} {check}{lacking}", True, best)
        check = (
            "From the model's start the infection first falls so low that a real one could fade out, but what is left "
            "grows again."
        )
    if best is None:
        return Judgement(UNDECIDED, f"so a small infection grows, but no endemic state was found. {check}", None)
    beside = evidence.observe_beside(best)
    check += f" A simulation from beside that state {_what_happened(beside)}."
    if beside.fate in (Fate.SETTLES, Fate.STAYS):
        return _lasting(evidence, best, check, True if seen.fate is Fate.FADES else None)
    if evidence.stable[best] and beside.fate in (Fate.FADES, Fate.GROWS, Fate.COLLAPSES):
        return _disagreement(evidence, check)
    return _lasting(evidence, best, check, None)


def _below_threshold(evidence: Evidence, seen: Seen) -> Judgement:
    best = evidence.best if seen.state is None else seen.state
    check = _from_the_start(seen)
    could_tell = None if seen.fate in (Fate.UNCLEAR, Fate.FAILED) else True
    if seen.fate is Fate.STAYS and not evidence.system.is_first_order:
        could_tell = None  # no length of a run rules out a slow power of time
    elif seen.fate is Fate.STAYS:
        rate = evidence.numbers.get("growth_rate", 0.0) - evidence.numbers.get("population_growth", 0.0)
        could_tell = True if abs(rate) * (seen.run.t[-1] - seen.run.t[0]) > E_FOLDS / 2 else None
    lasts = could_tell and seen.fate is not Fate.FADES
    if True in evidence.stable or (lasts and best is not None):
        check += _why_unstable(evidence, seen)
        reason = f"so a small infection decays, but {_endemic(evidence, best)}, and a large one lasts. {check}"
        return Judgement(DEPENDS, reason, could_tell, best)
    if lasts:
        return _disagreement(evidence, check)
    if evidence.numbers["R0"] > 1:
        check = _from_the_start(seen, _FATES_IF_DILUTED)
        reason = f"so the number infected grows, but more slowly than the population. {check}"
        return Judgement(DILUTED, reason, could_tell)
    other = " An unstable endemic state exists too, so a large infection may last." * (best is not None)
    how = "" if evidence.system.is_first_order else ", as a power of time"
    return Judgement(DIES_OUT, f"so a small infection decays{how}.{other} {check}", could_tell, best)


def judge(evidence: Evidence, frozen: str, why_no_r0: str) -> Judgement:
    threshold = evidence.threshold
    numbers = evidence.numbers
    if threshold is None:
        seen = evidence.observe()
        opening = f"There is no R0{frozen}: {why_no_r0} The other parts were sought,"
        if seen.fate is Fate.SETTLES:
            found = _lasting(evidence, seen.state, _from_the_start(seen) + _why_unstable(evidence, seen))
        else:
            reason = f"and {_endemic(evidence, evidence.best)}. {_from_the_start(seen)}"
            found = Judgement(NO_THRESHOLD, reason, None, evidence.best)
        return found._replace(reason=f"{opening} {found.reason}")
    opening = f"R0 = {numbers['R0']:.5g}{frozen}"
    has_two_thresholds = abs(threshold - numbers["R0"]) > _AT_THRESHOLD
    if has_two_thresholds:
        opening += (
            f". Without infection the population's growth rate is {numbers['population_growth']:.4g}, and the "
            f"threshold for prevalence, {threshold:.5g}"
        )
    if abs(threshold - 1) < _AT_THRESHOLD:
        reason = f"{opening}, so a small infection neither grows nor decays."
        return Judgement(ON_THRESHOLD, reason, None, evidence.best)
    found = (_above_threshold if threshold > 1 else _below_threshold)(evidence, evidence.observe())
    side = "above" if threshold > 1 else "below"
    return found._replace(reason=f"{opening}{',' * has_two_thresholds} is {side} 1, {found.reason}")
