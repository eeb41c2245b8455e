"""Taking a run up again from where it ended."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hivjax.errors import InputError
from hivjax.model.spec import Spec
from hivjax.model.time import JUST_AFTER
from hivjax.model.values import Names, call_with
from hivjax.numerics.arrays import Array, Values, concrete, inputs_used
from hivjax.solve.solution import Solution


class Checkpoint(NamedTuple):
    """All that the rest of a run depends on. Any pulse or event at its time has happened."""

    t: float
    state: dict[str, Array]  # by compartment, after any axis of members

    @classmethod
    def at_end(cls, spec: Spec, solution: Solution) -> "Checkpoint":
        """At a solution's latest time, for a run of the model `spec`."""
        _require_no_past(spec)
        if solution.time_unit != spec.time_unit or solution._strata.labels != spec.strata.labels:
            raise InputError(
                f"The solution has other strata or another time unit than {spec.name!r}, so it cannot start it."
            )
        if (ok := concrete(solution.ok)) is not None and not ok.all():
            raise InputError(f"A run that failed cannot be resumed. {solution.message}")
        last = int(np.argmax(solution.t))
        t = float(solution.t[last])
        if _is_within_a_step(spec, t - solution._t0):
            raise InputError(f"The solution ends at {t:g}, within a step of the map. End it where a step starts.")
        at_last = (slice(None),) * np.ndim(solution.ok) + (last,)
        return cls(t=t, state={name: solution[name][at_last] for name in spec.initial})


def can_resume(spec: Spec, t: float) -> bool:
    """Whether the state at `t` of a run from the model's start is all that the rest depends on."""
    return not _needs_of_the_past(spec) and not _is_within_a_step(spec, t - spec.start)


def _is_within_a_step(spec: Spec, elapsed: float) -> bool:
    step = spec.dynamics.discrete
    return step is not None and abs(math.remainder(elapsed, step)) > JUST_AFTER * step


def _needs_of_the_past(spec: Spec) -> list[str]:
    needs = [f"the delay {name!r}" for name in spec.delays]
    needs += [f"the age-structured compartment {name!r}" for name in spec.ages]
    needs += ["the fractional order"] * spec.is_fractional
    return needs or [f"initial({name})" for name in _initial_values_read(spec)]


def _require_no_past(spec: Spec) -> None:
    if needs := _needs_of_the_past(spec):
        raise InputError(
            f"A solution does not hold the past that {needs[0]} needs, so its run cannot be resumed. "
            "Simulate from the start, with a Change for what changes."
        )


@lru_cache(maxsize=256)
def _initial_values_read(spec: Spec) -> tuple[str, ...]:
    """The compartments whose first value the model goes on reading."""

    def everything(t: Array, state: Values, values: Values, past: Values) -> list[object]:
        p = spec.values_at(t, values)
        functions = [one for pulse in spec.pulses.values() for one in (pulse.set, pulse.when) if one is not None]
        of_pulses = [
            call_with(function, t, Names("compartment", state), p, Names("delay", past)) for function in functions
        ]
        return [spec.observe(t, state, p, past), of_pulses]

    t, state, values, past = spec.probe()
    initial = {f"{name}.initial": state[name] for name in spec.shapes}
    read = inputs_used(everything, t, state, {**values, **initial}, past)[2]
    return tuple(name for name in spec.shapes if read[f"{name}.initial"])
