"""What programmes and economics are declared with: a number, a name, or a function."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from hivjax.errors import ModelError, unknown
from hivjax.model.parts import Cohorts
from hivjax.model.values import Names, call_with, required_arguments
from hivjax.numerics.arrays import Array, Numbers, as_numbers

# The name is of a compartment, a parameter or a flow. The function is of `p`, `(t, y, p)` or `(t, y, p, flow)`.
Quantity: TypeAlias = Numbers | str | Callable[..., Array]


def checked_quantity(label: str, given: Quantity, most: float = np.inf) -> Quantity:
    """Numbers must lie from 0 to `most`. What a name or a function gives is known only in a run."""
    if isinstance(given, str) or callable(given):
        return given
    numbers = as_numbers(label, given)
    if np.any(numbers < 0) or np.any(numbers > most):
        allowed = "must not be negative" if most == np.inf else f"must lie from 0 to {most:g}"
        raise ModelError(f"{label} {allowed}, and is {numbers.tolist()}.")
    return numbers


def checked_strata(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def quantity_at(quantity: Quantity, t: Array, y: Names, p: Names, now: Names) -> Array:
    """`now` has the delays, and where they are known the flows' rates."""
    if callable(quantity):
        value = quantity(p) if required_arguments(quantity) == 1 else call_with(quantity, t, y, p, now)
    elif isinstance(quantity, str):
        source = next((names for names in (y, now, p) if quantity in names._values), None)
        if source is None:
            raise unknown("compartment, parameter or flow", quantity, [*y._values, *p._values, *now._values])
        value = source[quantity]
    else:
        value = jnp.asarray(quantity)
    return value.total if isinstance(value, Cohorts) else jnp.asarray(value) * 1.0
