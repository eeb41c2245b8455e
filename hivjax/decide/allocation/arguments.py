"""Checks of the arguments of `allocate`."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from hivjax.decide.counting import Integrand
from hivjax.decide.evaluation.ledger import UNDISCOUNTED, Ledger
from hivjax.errors import InputError, UnknownNameError, hint, require_known
from hivjax.model.spec import Spec
from hivjax.numerics.arrays import Numbers, as_numbers
from hivjax.solve.arguments import number
from hivjax.solve.records import running_totals

Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]]

MOST_BUDGETS = 200
_ROUNDING = 1e-12  # of a budget, by which the sum of its bounds may miss it
_HOW_TO_DECLARE = {
    "dalys": "Declare `disability` or `years_lost`, under [economics] in a file or in hj.Economics",
    "infections": "Mark its flows of infections with new_infection = true",
    "deaths": "Mark its flows of HIV deaths with hiv_death = true",
}


class Limits(NamedTuple):
    """The least and the most that each programme may get."""

    low: Float[np.ndarray, " programmes"]
    high: Float[np.ndarray, " programmes"]


class Burden(NamedTuple):
    name: str
    integrand: Integrand
    is_measure: bool  # and not an output

    @property
    def is_discounted(self) -> bool:
        return self.name not in UNDISCOUNTED


def checked_burden(ledger: Ledger, name: str) -> Burden:
    """A measure that the model does not declare may still be the name of an output, which then stands for it."""
    spec = ledger.spec
    if not isinstance(name, str):
        raise InputError(f"`burden` is 'dalys', 'infections', 'deaths' or an output's name, not {repr(name)[:60]}.")
    if name in _HOW_TO_DECLARE and name in ledger.measures:
        return Burden(name, ledger.total(name), is_measure=True)
    try:
        whole = spec.selected(name)[0]
    except UnknownNameError:
        if name in _HOW_TO_DECLARE:
            raise InputError(
                f"{spec.name!r} cannot give the burden {name!r}. {_HOW_TO_DECLARE[name]}, or name an output."
            ) from None
        known = [*_HOW_TO_DECLARE, *spec.initial, *spec.outputs, *spec.routes]
        raise InputError(f"{spec.name!r} cannot give the burden {name[:80]!r}. {hint(name, known)}") from None
    if running_totals(spec, (whole,)):
        raise InputError(f"A burden is totalled over time, and {name!r} is a total already. Name the flow or output.")
    return Burden(name, ledger.of_output(name), is_measure=False)


def checked_limits(spec: Spec, bounds: Bounds | None) -> Limits:
    """`bounds`, within the range that the model declares for each programme's spending."""
    if not spec.programmes:
        raise InputError(
            f"{spec.name!r} has no programmes to fund. Declare them under [programmes], or by hj.Programme."
        )
    if not isinstance(bounds, Mapping | None):
        raise InputError(f"`bounds` must be a dict from programmes to (least, most), not {repr(bounds)[:60]}.")
    ranges = {name: spec.range_and_doc(f"{name}.spend") for name in spec.programmes}
    ends = {name: (declared.min, declared.max) for name, declared in ranges.items()}
    for name, pair in (bounds or {}).items():
        require_known("programme (in `bounds`)", name, ends)
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InputError(f"The bounds of {name!r} must be (least, most), with None for an open end.")
        low = 0.0 if pair[0] is None else number(f"The lower bound of {name!r}", pair[0])
        is_open = pair[1] is None or (isinstance(pair[1], float) and pair[1] == np.inf)
        high = np.inf if is_open else number(f"The upper bound of {name!r}", np.asarray(pair[1]))
        if not 0 <= low <= high:
            raise InputError(f"The bounds of {name!r} must not be negative, and must rise; not {low:g} to {high:g}.")
        own_low, own_high = ends[name]
        if low > own_high or high < own_low:
            raise InputError(f"The bounds of {name!r} lie outside the range of its spend, [{own_low:g}, {own_high:g}].")
        ends[name] = (max(low, own_low), min(high, own_high))
    return Limits(*np.array(list(ends.values())).T)


def checked_budgets(given: Numbers, within: Limits) -> Float[np.ndarray, " budgets"]:
    values = np.atleast_1d(as_numbers("The budget", given))
    if values.ndim != 1 or not 0 < len(values) <= MOST_BUDGETS:
        raise InputError(f"The budget must be one number, or a list of 1 to {MOST_BUDGETS}.")
    if values.min() < 0:
        raise InputError(f"The budget must not be negative, and is {values.min():g}.")
    if values.min() < (least := within.low.sum()) * (1 - _ROUNDING):
        raise InputError(
            f"The budget {values.min():g} is infeasible: the lower bounds need {least:g}. Raise it, or lower them."
        )
    if values.max() > (most := within.high.sum()) * (1 + _ROUNDING):
        raise InputError(
            f"The budget {values.max():g} is infeasible: the upper bounds allow only {most:g}. Lower it, or raise them."
        )
    return values.clip(least, most)
