"""How a model's time runs: its unit, and whether it flows, goes in steps or has a fractional order."""

import math
from dataclasses import dataclass
from numbers import Real

from hivjax.errors import ModelError

JUST_AFTER = 1e-7  # of a map's step: a change this soon after its start, as by a typed 0.1666666667, applies to it
DAYS_PER_YEAR = 365.25  # the Julian year. Between two known dates, count the calendar's days instead
PER_YEAR = {
    "hours": 24 * DAYS_PER_YEAR,
    "days": DAYS_PER_YEAR,
    "weeks": DAYS_PER_YEAR / 7,
    "months": 12.0,
    "years": 1.0,
}


def calendar_unit(time_unit: str) -> str | None:
    """The key of `PER_YEAR` that `time_unit` names, in either number or case. Any other text is only a label."""
    plural = time_unit.strip().lower().removesuffix("s") + "s"
    return plural if plural in PER_YEAR else None


@dataclass(frozen=True)
class Dynamics:
    """The kind of a model's dynamics. Solving, analysis, fitting and export all read it here.

    Without a step the flows are the right side of dy/dt = f(t, y). With a step h they define the map
    y(t + h) = y(t) + h f(t, y(t)). With a fractional order a they are the right side of Caputo's
    D^a y = f(t, y), whose memory begins where the run does.
    """

    discrete: float | None = None  # the map's step
    from_fit: bool = False  # a fit with method="euler" made it a map, so a call may still ask for another method
    fractional_order: float | str | None = None  # a number, or a parameter's name

    @classmethod
    def declared(cls, discrete: float | None, step: float | None, order: float | str | None = None) -> "Dynamics":
        if order is not None:
            if discrete is not None:
                raise ModelError("A model is a `discrete` map or has a `fractional_order`, but not both. Remove one.")
            return cls(fractional_order=_checked_order(order))
        if discrete is None:
            return cls()
        if isinstance(discrete, bool) or not isinstance(discrete, Real) or not 0 < discrete < math.inf:
            raise ModelError(
                f"`discrete` is the length of the map's step, so it must be a positive number, not {discrete!r}."
            )
        if step not in (None, discrete):
            raise ModelError(f"A map with discrete = {discrete:g} takes no other step. Remove step = {step!r}.")
        return cls(float(discrete))


def _checked_order(order: float | str) -> float | str:
    if isinstance(order, str):
        return order
    if isinstance(order, bool) or not isinstance(order, Real) or not 0 < order <= 1:
        raise ModelError(
            f"`fractional_order` must be a number above 0 and at most 1, or a parameter's name, not {repr(order)[:40]}."
        )
    return float(order)
