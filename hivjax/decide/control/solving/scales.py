"""The sizes against which a search measures its steps and its progress, so that no unit changes its course."""

import numpy as np
from jaxtyping import Bool, Float

from hivjax.decide.control.posing.problem import Problem
from hivjax.decide.control.solving.merit import Merit

_LEAST_CURVATURE = 1.0  # in units of what is at stake, over a control's range: what is assumed of the burden


def size_of(merit: Merit) -> float:
    """The size of the total, as the sum of its parts without their signs."""
    return sum(map(abs, merit.parts.tolist())) or 1.0


def reach(problem: Problem, used: Bool[np.ndarray, " controls"], merit: Merit) -> float:
    """How much of the total the controls can change, by its slopes."""
    ranges = np.ptp(problem.bounds, axis=1, keepdims=True)
    return float(np.abs(merit.slopes * ranges)[used].sum())


def at_stake(merit: Merit, first_reach: float) -> float:
    """The part of the total that the controls can change. Tolerances are shares of it, however large the rest is."""
    cost = abs(float(merit.parts[1]))
    return min(size_of(merit), first_reach + cost) or size_of(merit)


def curvatures(problem: Problem, unit: float, objective_weight: float = 1.0) -> Float[np.ndarray, "controls knots"]:
    """A guess at the merit's curvature in each knot, as a multiple of `unit` over the control's range."""
    ranges = np.ptp(problem.bounds, axis=1, keepdims=True)
    of_costs = objective_weight * problem.cost_weights[:, None] * ranges**2 * problem.span / unit
    return (of_costs + _LEAST_CURVATURE) * problem.knot_shares


def first_order_gain(
    problem: Problem, used: Bool[np.ndarray, " controls"], values: Float[np.ndarray, "controls knots"], merit: Merit
) -> float:
    """The gain that the slopes promise, if every knot went all the way to a bound."""
    low, high = problem.bounds.T[..., None]
    return float((merit.slopes * (values - np.where(merit.slopes > 0, low, high)))[used].sum())
