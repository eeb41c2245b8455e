"""The public face of the formulas."""

import math
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from hivjax.dynamics.critical import single_model
from hivjax.errors import InputError, import_extra
from hivjax.formulas.reading.entries import in_time
from hivjax.model.model import Model, Params, resolve
from hivjax.model.structure.periodicity import require_a_long_run

if TYPE_CHECKING:
    from hivjax.formulas.derivation import Derivation
    from hivjax.formulas.results import Formulas

SECONDS = 20.0  # for the algebra of one formula. Any that is short enough to print takes a few at most
_MOST_SECONDS = 86_400.0


def symbolic(
    model: Model, params: Params | None = None, *, at: float | None = None, seconds: float = SECONDS
) -> "Formulas":
    """A model's formulas as SymPy expressions, in plain symbols that are named as its parameters and compartments are.

    Each is derived when it is first asked for, and is returned only if it gives the numerical result at the model's
    values and at random ones. Otherwise `NoFormulaError` gives the reason. It needs the extra `symbolic`.

    Args:
        model: from `load_model` or `Model`, with at most 100 states.
        params: values that replace the model's, one for each parameter. They choose between the sides of a switch.
        at: a time at which to freeze the model. Each coefficient is then a constant symbol.
        seconds: the time limit for the algebra of each formula.

    >>> maths = hj.symbolic(hj.load_model("vertical_delay"))
    >>> maths.disease_free["S"], maths.r0
    (Q0/d, (beta + epsilon*gamma*exp(-d*tau))/(d + delta))
    """
    derivation = derivation_of(single_model(model, params, "symbolic"), at, seconds)
    from hivjax.formulas.results import Formulas

    return Formulas(derivation)


def checked_limit(seconds: object) -> float:
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 < float(seconds) <= _MOST_SECONDS:
        raise InputError(f"`seconds` must be a positive number up to {_MOST_SECONDS:,.0f}, not {repr(seconds)[:60]}.")
    return float(seconds)


def frozen(model: Model, at: float) -> Model:
    """With each coefficient as a parameter, at its value then. Any t in its flows stays."""
    if isinstance(at, bool) or not isinstance(at, Real) or not math.isfinite(at):
        raise InputError(f"`at` must be one finite time, not {repr(at)[:60]}.")
    spec, batch = resolve(model)
    now = spec.coefficients_at(np.asarray(float(at)), batch.values)
    constants = {name: replace(spec.coefficients[name], value=np.asarray(now[name])) for name in in_time(spec)}
    return model.replace(constants)


def derivation_of(model: Model, at: float | None = None, seconds: float = SECONDS) -> "Derivation":
    """SymPy is imported only here, since it is an extra."""
    import_extra("sympy", "symbolic")
    from hivjax.formulas.derivation import Derivation

    model = single_model(model, None, "A formula")
    require_a_long_run(model._spec)
    return Derivation(model if at is None else frozen(model, at), at, checked_limit(seconds))
