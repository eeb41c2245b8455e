"""Parameters as users give them, turned into the flat numbers, coefficients and priors that a model keeps."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from hivjax.errors import ModelError
from hivjax.model.changes.change import Change
from hivjax.model.coefficients.forms import Coefficient, OfTime
from hivjax.model.strata import Strata
from hivjax.model.values import Parameter
from hivjax.numerics.arrays import Array, Numbers, as_numbers, concrete
from hivjax.numerics.distributions import Range, Ranges, distribution

Default: TypeAlias = Numbers | Coefficient | Callable[..., Array]
Declarations: TypeAlias = Mapping[str, Default | Parameter[Default]]
Params: TypeAlias = Mapping[str, Default | Parameter[Default] | Change | Sequence[Change]]

_SMALLEST_POSITIVE = 1e-30  # the lower bound of a period or a width


class Flattened(NamedTuple):
    numbers: dict[str, Parameter[Array]]  # a coefficient gives several
    coefficients: dict[str, Parameter[Coefficient]]
    values: dict[str, Array]  # of the numbers, which may be traced
    priors: dict[str, Range]


def number_of(name: str, coefficient: Parameter[Coefficient], number: str) -> Parameter[object]:
    """One of a coefficient's numbers, with the range and the meaning that it has unless it is given its own."""
    form = coefficient.value
    lowest = _SMALLEST_POSITIVE if number in form.positive else -math.inf
    bounds = (coefficient.min, coefficient.max) if number in form.levels else (lowest, math.inf)
    return Parameter(form.numbers()[number], *bounds, doc=f"{number} of {coefficient.doc or name}")


def flatten(parameters: Declarations, strata: Strata) -> Flattened:
    plain: dict[str, Parameter[object]] = {}
    coefficients = {}
    for name, given in parameters.items():
        declared = given if isinstance(given, Parameter) else Parameter(given)
        _require_a_range(name, declared)
        if isinstance(declared.value, Change):
            raise ModelError(f"{name!r} needs a value of its own. Then give the Change in `params`, or to `replace`.")
        form = OfTime(declared.value) if callable(declared.value) else declared.value
        if not isinstance(form, Coefficient):
            plain[name] = declared
            continue
        if declared.prior is not None:
            example = f"{name}.{next(iter(form.numbers()), 'level')}"
            raise ModelError(
                f"{name!r} is a coefficient, so it has no prior. Give one to a number such as {example!r}."
            )
        coefficients[name] = Parameter(form, declared.min, declared.max, declared.doc)
        for number, value in form.numbers().items():
            key = f"{name}.{number}"
            if key in parameters:
                raise ModelError(f"{key!r} is declared twice: as a parameter, and by the coefficient {name!r}.")
            usual = number_of(name, coefficients[name], number)
            plain[key] = _over(usual, value) if isinstance(value, Parameter) else usual
            _require_a_range(key, plain[key])
    flat: dict[str, Parameter[Array]] = {}
    values = {}
    for name, entry in plain.items():
        values[name] = strata.filled(name, as_numbers(f"Parameter {name!r}", entry.value))
        known = concrete(values[name])
        stand_in = np.full(values[name].shape, np.clip(1.0, entry.min, entry.max))
        flat[name] = Parameter(stand_in if known is None else known, entry.min, entry.max, entry.doc)
    priors = {name: checked_prior(name, entry.prior) for name, entry in plain.items() if entry.prior is not None}
    return Flattened(flat, coefficients, values, priors)


def _require_a_range(name: str, declared: Parameter[object]) -> None:
    if not declared.min <= declared.max:
        raise ModelError(f"Parameter {name!r} has min {declared.min} above max {declared.max}.")


def _over(usual: Parameter[object], own: Parameter[object]) -> Parameter[object]:
    """A number that is given only a prior keeps its coefficient's range."""
    has_only_a_prior = own.prior is not None and (own.min, own.max) == (-math.inf, math.inf)
    return replace(own, min=usual.min, max=usual.max) if has_only_a_prior else own


def checked_prior(name: str, prior: Range) -> Range:
    distribution(name, prior)
    return _comparable(prior)


def _comparable(prior: Range) -> Range:
    return tuple(prior) if isinstance(prior, list | np.ndarray) else prior


def joined_priors(own: Ranges, listed: Ranges) -> dict[str, Range]:
    for name in own.keys() & listed.keys():
        if own[name] != _comparable(listed[name]):
            raise ModelError(f"{name!r} has a `prior` of its own, and another in `priors`. Keep one of them.")
    return {**own, **listed}


def with_range_of_order(flat: Mapping[str, Parameter[Array]], order: float | str | None) -> dict[str, Parameter[Array]]:
    """The parameters, with the one that is the fractional order held between 0 and 1. A fit then seeks it there."""
    return {
        name: replace(own, min=max(own.min, 0.0), max=min(own.max, 1.0)) if name == order else own
        for name, own in flat.items()
    }
