"""Descending from many starts at once, to see in which basins they lie."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hivjax.decide.allocation.problem import Plans
from hivjax.decide.allocation.slopes import MeanBurden
from hivjax.decide.allocation.splits import Rows, Splits
from hivjax.numerics.optimise import Point, quasi_newton

_BURDEN_UNIT = 1e-9  # of the current burden: so small that any gradient which matters is above 1
_SAME_BASIN = 0.05  # in the search's coordinates
_MOST_CANDIDATES = 6
_BULGE = 1e-3  # of the range of the burden: how far below a tangent plane it must be, to count as not convex
_ROUNDING = 1e-12  # of the burden


class Basins(NamedTuple):
    candidates: Rows  # the best of the ends that may each lie in a basin of their own
    seems_convex: bool


def explored(mean_burden: MeanBurden, splits: Splits, starts: Plans, steps: int) -> Basins:
    """By this many steps of optax's L-BFGS, within the budget and the bounds. `splits` is for one budget."""
    own = splits.repeated(len(starts))
    # optax shortens its first step for a gradient below 1, which would make it depend on the burden's unit.
    unit = _BURDEN_UNIT * (np.abs(mean_burden.problem.current.burdens).mean() or 1.0)

    def evaluate(u: Rows, _: np.ndarray | None = None) -> Point:
        burden, gradient = mean_burden(u * own.units)
        return Point(u, burden / unit, gradient * own.units / unit, curvature=np.zeros(len(u)))

    first = evaluate(own.nearest(starts / own.units))
    ends, _ = quasi_newton(evaluate, first, np.zeros(len(starts), int), steps, region=own)
    seen = Point(*map(np.concatenate, zip(first, ends)))
    kept = ends.take(~_drain_to_a_better_one(ends))
    return Basins(
        candidates=kept.u[ranked(kept.u, kept.loss, _SAME_BASIN)[:_MOST_CANDIDATES]],
        seems_convex=seems_convex(seen.u, seen.loss, seen.gradient, seen.u, seen.loss),
    )


def _most_falls(u: Rows, gradient: Rows, others: Rows) -> Float[np.ndarray, "plans others"]:
    """By how much a convex burden could fall from each plan to each of the others: it stays above its tangents."""
    return np.einsum("ip,ijp->ij", gradient, u[:, None] - others)


def seems_convex(u: Rows, burden: np.ndarray, gradient: Rows, others: Rows, of_others: np.ndarray) -> bool:
    """Whether the burden at the other plans lies above the tangent plane at each of the first."""
    sound = np.isfinite(burden)
    known = np.isfinite(of_others)
    if not (sound.any() and known.any()):
        return False
    values = np.concatenate([burden[sound], of_others[known]])
    falls = burden[sound, None] - of_others[known]
    allowed = _BULGE * np.ptp(values) + _ROUNDING * np.abs(values).max()
    return bool(np.all(falls <= _most_falls(u[sound], gradient[sound], others[known]) + allowed))


def _drain_to_a_better_one(ends: Point) -> Bool[np.ndarray, " plans"]:
    """The ends from which the burden falls to a better end as a convex function would.

    An end in another basin fails that: the way to the better one leads uphill, or falls by more than its slope allows.
    """
    sound = np.isfinite(ends.loss)
    own = ends.take(sound)
    falls = own.loss[:, None] - own.loss
    drains = np.zeros(len(sound), bool)
    drains[sound] = np.any((falls > 0) & (falls <= _most_falls(own.u, own.gradient, own.u)), axis=1)
    return drains


def ranked(u: Rows, burden: Float[np.ndarray, " plans"], apart: float) -> list[int]:
    """Best first, without those that lie beside a better one. Failures are left out, unless all are."""
    kept: list[int] = []
    for index in np.argsort(burden, kind="stable").tolist():
        if not kept or (np.isfinite(burden[index]) and np.abs(u[kept] - u[index]).max(1).min() > apart):
            kept.append(index)
    return kept
