"""The public face of the formulas."""

from numbers import Real
from typing import TYPE_CHECKING

from hivjax.dynamics.critical import single_model
from hivjax.errors import InputError, import_extra
from hivjax.model.model import Model, Params

if TYPE_CHECKING:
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
    import_extra("sympy", "symbolic")
    from hivjax.formulas.derivation import Derivation
    from hivjax.formulas.results import Formulas

    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 < seconds <= _MOST_SECONDS:
        raise InputError(f"`seconds` must be a positive number up to {_MOST_SECONDS:,.0f}, not {repr(seconds)[:60]}.")
    return Formulas(Derivation(single_model(model, params, "symbolic"), at, float(seconds)))
