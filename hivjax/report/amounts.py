"""Numbers as a budget holder reads them."""

import math

import numpy as np
from jaxtyping import Float

from hivjax.calibrate.problem.curves import TAILS_95
from hivjax.model.time import calendar_unit

WORDS = {"cost": "cost", "dalys": "DALYs", "infections": "infections", "deaths": "HIV deaths"}

SCALES = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))
_LARGEST_IN_WORDS = 1e15


def amount(value: float) -> str:
    """To three digits, as in 0.0123, 45,600 or 1.2 million."""
    rounded = float(f"{value:.3g}") + 0.0
    if not math.isfinite(value) or abs(rounded) >= _LARGEST_IN_WORDS:
        return f"{value:.3g}"
    for scale, word in SCALES:
        if abs(rounded) >= scale:
            return f"{rounded / scale:.3g} {word}"
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:.3g}"


def range_of(values: Float[np.ndarray, " members"], explained: bool = False) -> str:
    """That of 95% of the members, after a space; nothing for a lone one."""
    lower, upper = np.quantile(values, TAILS_95)
    words = "95% range " if explained else ""
    return f" ({words}{amount(lower)} to {amount(upper)})" if len(values) > 1 else ""


def signed(value: float) -> str:
    return f"+{amount(value)}" if value > 0 else amount(value)


def period(between: tuple[float, float], time_unit: str) -> str:
    unit = "" if calendar_unit(time_unit) == "years" else f" ({time_unit})"
    return f"{between[0]:g} to {between[1]:g}{unit}"
