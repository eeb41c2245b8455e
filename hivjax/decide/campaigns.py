"""The pulsed campaign of least yearly cost that holds the exact R0 at or below a target."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np

from hivjax.dynamics.critical import critical_value
from hivjax.dynamics.thresholds import r0
from hivjax.errors import InputError, require_count
from hivjax.model.model import Model, Params, resolve, with_values
from hivjax.numerics import optimise
from hivjax.numerics.arrays import Array, as_numbers
from hivjax.numerics.optimise import Point
from hivjax.sensitivity.local import derivatives

if TYPE_CHECKING:
    import pandas as pd

_ROUNDING = 1e-9
_INSIDE = 1e-7  # of the frontier's length
_STEPS = 20


@dataclass(frozen=True)
class Campaign:
    """The cheapest proportion `p` and period `T`. If the target is out of reach, they are the strongest allowed.

    `frontier` has rows of (p, T) on which R0 equals the target: a shorter period or a higher proportion is below it.
    """

    reachable: bool
    message: str
    p: float
    T: float
    cost: float
    r0: float
    target: float
    frontier: np.ndarray

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.frontier, columns=["p", "T"])

    def __repr__(self) -> str:
        return f"Campaign({self.message})"


def least_cost_pulse(
    model: Model,
    campaign_cost: float,
    coverage_cost: float | Callable[[Array], Array],
    *,
    target: float = 1.0,
    p_range: tuple[float, float] = (0.0, 0.95),
    T_range: tuple[float, float] = (0.25, 10.0),
    params: Params | None = None,
    names: tuple[str, str] = ("p", "T"),
    points: int = 16,
) -> Campaign:
    """Minimise (campaign_cost + coverage_cost p) / T subject to R0 <= target.

    Args:
        model: one with a periodic pulse. R0 must fall with its proportion p, and rise with its period T.
        campaign_cost: of each pulse.
        coverage_cost: of treating everyone once; or a JAX function of p, for coverage that gets dearer.
        target: the highest R0 allowed.
        p_range, T_range: (low, high) for each.
        params: values that replace the model's, one for each parameter.
        names: the model's parameters for p and T.
        points: how many to find on the frontier.

    >>> hj.least_cost_pulse(hj.load_model("pulse_art"), 1, 5, p_range=(0, 0.02)).reachable
    False
    """
    model = with_values(model, params)
    if resolve(model)[1].varying:
        raise InputError("least_cost_pulse takes one value for each of the other parameters, not arrays.")
    ranges = as_numbers("p_range and T_range", [p_range, T_range])
    numbers = as_numbers(
        "The costs and the target", [campaign_cost, 0 if callable(coverage_cost) else coverage_cost, target]
    )
    if ranges.shape != (2, 2) or (np.diff(ranges) <= 0).any() or (numbers < 0).any():
        raise InputError("p_range and T_range must each be (low, high), and the costs and the target not negative.")
    (p_low, p_high), (T_low, T_high) = ranges.tolist()
    p_name, T_name = names

    def yearly(p: Array, T: Array) -> Array:
        return (campaign_cost + (coverage_cost(p) if callable(coverage_cost) else coverage_cost * p)) / T

    def number(p: float, T: float) -> float:
        return float(r0(model, {p_name: p, T_name: T}))

    def campaign(p: float, T: float, frontier: np.ndarray, reachable: bool = True) -> Campaign:
        R0 = number(p, T)
        cost = float(yearly(np.asarray(p), np.asarray(T)))
        what = f"{p_name} = {p:.4g} every {T_name} = {T:.4g}"
        message = f"{what} holds R0 at {R0:.4g}, for {cost:.5g} per unit time."
        if not reachable:
            message = (
                f"R0 <= {target:g} cannot be reached: the strongest campaign allowed, {what}, leaves R0 at {R0:.4g}."
            )
        return Campaign(reachable, message, float(p), float(T), cost, R0, target, frontier)

    strongest = number(p_high, T_low)
    weakest = number(p_low, T_high)
    if strongest > weakest * (1 + _ROUNDING):
        raise InputError(f"R0 must fall as {p_name} rises and as {T_name} shortens, but here it does not.")
    if weakest <= target:
        return campaign(p_low, T_high, np.zeros((0, 2)))
    if strongest > target:
        return campaign(p_high, T_low, np.zeros((0, 2)), reachable=False)

    def proportion(T: float) -> float:
        """The least that meets the target at this period, within its range."""
        if number(p_low, T) <= target:
            return p_low
        if number(p_high, T) >= target:
            return p_high
        return float(critical_value(model, p_name, (p_low, p_high), {T_name: T}, target=target))

    def period(p: np.ndarray | float) -> np.ndarray:
        # The frontier ends on the edge of the range, where a root cannot be bracketed: so stay just inside.
        inside = np.clip(p, first + _INSIDE * (last - first), last - _INSIDE * (last - first))
        return np.asarray(critical_value(model, T_name, (T_low, T_high), {p_name: inside}, target=target))

    first = proportion(T_low)
    last = proportion(T_high)
    shares = np.linspace(first, last, require_count("points", points, 3, 10_000))
    frontier = np.column_stack([shares, period(shares)])

    def evaluate(u: np.ndarray, _: np.ndarray) -> Point:
        p = first + (last - first) * u[0, 0]
        T = float(period(p))
        slopes = derivatives(model, "R0", {p_name: p, T_name: T}, wrt=names)
        cost, along = jax.jvp(yearly, (p, T), (np.float64(1), -slopes[p_name] / slopes[T_name]))
        return Point(u, np.array([cost]), np.array([[along * (last - first)]]), np.zeros(1))

    cheapest = np.argmin([yearly(p, T) for p, T in frontier])
    owner = np.zeros(1, int)
    point = optimise.quasi_newton(
        evaluate, evaluate(np.array([[cheapest / (points - 1)]]), owner), owner, _STEPS, tolerance=_ROUNDING
    )[0]
    p = first + (last - first) * point.u[0, 0]
    return campaign(p, max(T_low, float(period(p)) * (1 - _ROUNDING)), frontier)
