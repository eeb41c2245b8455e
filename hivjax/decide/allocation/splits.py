"""The geometry of a budget: the plans that spend it all, within their bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from hivjax.numerics.optimise import Point, Region

Rows = Float[np.ndarray, "plans programmes"]

_FLAT = 1e-9  # of the steepest slope: the least curvature that a Newton step assumes, which sends it to a bound


def projected(points: Rows, weights: Rows, low: Rows, high: Rows, totals: Float[np.ndarray, " plans"]) -> Rows:
    """For each point the nearest u between the finite bounds, with sum(weights * u) equal to its total.

    That is clip(point - m * weights) for one number m. The sum is linear in m between the values at which an entry
    meets a bound, so it is found exactly.
    """
    corners = np.sort(np.concatenate([(points - high) / weights, (points - low) / weights], axis=1))
    at_corners = np.clip(points[:, None] - corners[..., None] * weights[:, None], low[:, None], high[:, None])
    sums = np.sum(at_corners * weights[:, None], axis=2)  # they fall
    after = np.clip(np.sum(sums > totals[:, None], axis=1), 1, corners.shape[1] - 1)
    rows = np.arange(len(points))
    fall = sums[rows, after - 1] - sums[rows, after]
    share = np.clip((sums[rows, after - 1] - totals) / np.where(fall > 0, fall, 1), 0, 1)[:, None]
    first = at_corners[rows, after - 1]
    last = at_corners[rows, after]
    return np.clip(np.where(share < 1, first + share * (last - first), last), low, high)


@dataclass(frozen=True, eq=False)
class Splits(Region):
    """For each of several searches, its plans in the coordinates u = spend / unit.

    A programme's burden curves as 1 / capacity, so with a unit of sqrt(capacity * budget) all curve about alike.
    """

    budgets: Float[np.ndarray, " plans"]
    units: Rows
    low: Rows
    high: Rows

    @classmethod
    def of(cls, budget: float, low: np.ndarray, high: np.ndarray, capacity: np.ndarray) -> "Splits":
        """For one search."""
        whole = budget or 1.0
        units = np.sqrt(np.where(capacity > 0, np.minimum(capacity, whole), whole) * whole)[None]
        most = np.minimum(high, low + (budget - low.sum()))
        return cls(np.array([budget]), units, low / units, np.maximum(most, low) / units)

    def repeated(self, searches: int) -> "Splits":
        return self.take(np.zeros(searches, int))

    def take(self, searches: np.ndarray) -> "Splits":
        return Splits(self.budgets[searches], self.units[searches], self.low[searches], self.high[searches])

    def spend(self, u: Rows, low: np.ndarray, high: np.ndarray) -> Rows:
        """The plans in money. One that is on a bound is exactly on it."""
        return np.where(u <= self.low, low, np.where(u >= high / self.units, high, u * self.units))

    def nearest(self, u: Rows) -> Rows:
        return projected(u, self.units, self.low, self.high, self.budgets)

    def movable(self, u: Rows, gradient: Rows) -> Bool[np.ndarray, "plans programmes"]:
        """The programmes that the steepest way down, at the same budget, does not hold against a bound."""
        at_low = u <= self.low
        at_high = u >= self.high
        reach = np.linalg.norm(gradient, axis=1, keepdims=True)  # no projection is longer
        down = projected(-gradient, self.units, -reach * ~at_low, reach * ~at_high, np.zeros(len(u)))
        return ~(at_low | at_high) | (np.abs(down) > _FLAT * reach)

    def along_face(self, point: Point) -> Callable[[np.ndarray], np.ndarray]:
        free = self.movable(point.u, point.gradient)
        normal = self.units * free
        normal = normal / np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), np.finfo(float).tiny)
        return lambda vector: free * (vector - normal * np.sum(vector * normal, axis=1, keepdims=True))

    def newton_steps(
        self, u: Rows, gradient: Rows, curvature: Float[np.ndarray, "plans programmes programmes"]
    ) -> Rows:
        """Towards the least of each quadratic model, at the same budget and within the bounds."""
        rows = zip(self.movable(u, gradient), gradient, curvature, self.units, self.low - u, self.high - u)
        return np.array([_newton_step(*row) for row in rows])


def _newton_step(
    free: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    normal: np.ndarray,
    least: np.ndarray,
    most: np.ndarray,
) -> Float[np.ndarray, " programmes"]:
    """A programme that meets a bound on the way stays there, and the others go on."""
    free = free.copy()
    step = np.zeros(len(gradient))
    least_curvature = _FLAT * np.abs(gradient).max()
    while free.sum() > 1 and least_curvature > 0:
        plane = np.linalg.svd(normal[free][None])[2][1:].T  # the directions that keep the budget
        bends, axes = np.linalg.eigh(plane.T @ curvature[np.ix_(free, free)] @ plane)
        axes = plane @ axes
        slopes = axes.T @ (gradient + curvature @ step)[free]
        move = np.zeros(len(step))
        move[free] = -axes @ (slopes / np.maximum(np.abs(bends), least_curvature))  # downhill where it is concave too
        room = np.where(move > 0, most, least) - step
        shares = np.divide(room, move, out=np.full(len(step), np.inf), where=move != 0)
        if shares.min() >= 1:
            return step + move
        blocked = shares.argmin()
        step += shares[blocked] * move
        step[blocked] = (most if move[blocked] > 0 else least)[blocked]
        free[blocked] = False
    return step
