"""The profile likelihood: the loss along one parameter, with the others at their best."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.calibrate.observing.observations import Z_95
from hivjax.calibrate.problem.objective import Objective
from hivjax.calibrate.problem.space import Space
from hivjax.calibrate.uncertainty.gaussian import UNIFORM_PRECISION
from hivjax.calibrate.uncertainty.intervals import SmallSample
from hivjax.numerics.levenberg_marquardt import levenberg_marquardt
from hivjax.numerics.optimise import Evaluate, Point

_PROFILE_REACH = (0.5, 1, 1.5, 2.5, 4, 8, 30, np.inf)  # in half-widths of the interval from the curvature
_LONGEST_FIRST_REACH = 0.1  # of the box
_PROFILE_REFINEMENTS = 40  # at most. A smooth profile takes three or four, and one with a cliff is halved each time
_NEAR_CROSSING = 1e-3  # from this near, a straight line finds it to many more digits
_NARROW = 1e-6  # of the distance from the estimate: a crossing that is hemmed in so closely is found
_BEYOND = 1.4  # times the distance to an interval's end; a parabola is there at twice the limit
_PER_SIDE = 15  # points of a curve on each side of the estimate, which look smooth
REFIT_STEPS = 60
RISE_95 = Z_95**2 / 2


class Profiles(NamedTuple):
    ends: Float[np.ndarray, "2 coordinates"]  # of the 95% intervals; NaN past a bound
    outermost: Float[np.ndarray, "2 coordinates free"]  # the coordinates of the last point within each
    visited: Float[np.ndarray, "points free"]  # of all the points on the way there


class ProfileCurve(NamedTuple):
    values: Float[np.ndarray, " points"]  # of one parameter, in order
    rises: Float[np.ndarray, " points"]  # of the loss above its value at the estimate
    estimate: float
    limit: float  # the rise at the ends of the 95% interval


def widened(objective: Objective, small: SmallSample) -> Objective:
    """Weighted so that the 95% limit is `RISE_95`. A small sample widens the data's part alone."""
    return replace(objective, weights=objective.weights * RISE_95 / small.rise)


def profiles(objective: Objective, point: Point, small: SmallSample, coordinates: list[int]) -> Profiles:
    """Outwards from `point`, until the loss has risen to the 95% limit."""
    return profiles_in(objective.space, widened(objective, small), point, small, coordinates)


def profiles_in(
    space: Space, objective: Evaluate, point: Point, small: SmallSample, coordinates: list[int]
) -> Profiles:
    """The same for any loss, which is weighted already so that the limit is `RISE_95`."""
    u = point.u
    half = small.half_widths(point)
    which = np.tile(coordinates, 2)
    sign = np.repeat([-1.0, 1.0], len(coordinates))
    held = np.eye(len(u), dtype=bool)[which]
    rows = np.arange(len(which))
    owners = np.zeros(len(which), int)
    least = levenberg_marquardt(objective, objective(u[None], owners[:1]), owners[:1], REFIT_STEPS)[0].loss[0]

    def height(at: np.ndarray, nearby: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The root of the rise, which is nearly linear in the distance, relative to the one sought."""
        start = objective(np.where(held, at[:, None], nearby), owners)
        point = levenberg_marquardt(objective, start, owners, REFIT_STEPS, held)[0]
        return np.sqrt(np.maximum(point.loss - least, 0) / RISE_95), point.u

    # Walk outwards, each point starting from the last, and then close in on the crossing.
    inner = np.tile(u, (len(which), 1))
    inner_height = np.zeros(len(which))
    outer = np.full(len(which), np.nan)
    outer_height = np.full(len(which), np.nan)
    unit = sign * np.minimum(half[which], _LONGEST_FIRST_REACH)
    visited = [u[None]]
    is_slow = np.zeros(len(which), bool)
    for reach in [*_PROFILE_REACH, *[np.inf] * _PROFILE_REFINEMENTS]:
        near = inner[rows, which]
        further = np.clip(u[which] + reach * unit, 0, 1)
        by_line = (1 - inner_height) / (outer_height - inner_height)
        share = np.where(np.isfinite(outer_height) & ~is_slow, by_line, 0.5)
        miss = np.minimum(1 - inner_height, outer_height - 1)
        at = np.where(np.isnan(outer), further, near + np.clip(share, 0.02, 0.98) * (outer - near))
        found, others = height(at, inner)
        beyond = found >= 1
        visited.append(others[~beyond & (at != near)])
        inner = np.where(beyond[:, None], inner, others)
        inner_height = np.where(beyond, inner_height, found)
        outer = np.where(beyond, at, outer)
        outer_height = np.where(beyond, found, outer_height)
        new_miss = np.minimum(1 - inner_height, outer_height - 1)
        is_slow = (new_miss > miss / 2) & (new_miss > _NEAR_CROSSING)
        is_open = np.isnan(outer) & np.isin(at, (0, 1))
        is_narrow = np.abs(outer - inner[rows, which]) < _NARROW * np.abs(outer - u[which])
        if np.all((new_miss < _NEAR_CROSSING) | is_open | is_narrow):
            break
    near = inner[rows, which]
    share = np.where(np.isfinite(outer_height), (1 - inner_height) / (outer_height - inner_height), np.nan)
    crossing = near + (outer - near) * share
    ends = space.values(np.where(held, crossing[:, None], u))[rows, which]
    return Profiles(ends.reshape(2, -1), inner.reshape(2, -1, len(u)), np.concatenate(visited))


def profile_curve(space: Space, objective: Evaluate, point: Point, small: SmallSample, coordinate: int) -> ProfileCurve:
    """Across the 95% interval and a little beyond, or up to a bound. The loss is weighted as for `profiles_in`."""
    found = profiles_in(space, objective, point, small, [coordinate])
    centre = point.u[coordinate]
    is_open = np.isnan(found.ends[:, 0])
    inner = found.outermost[:, 0, coordinate]
    crossings = space.coordinates(np.where(np.arange(space.size) == coordinate, found.ends, space.start))[:, coordinate]
    low, high = np.where(is_open, inner, np.clip(centre + _BEYOND * (crossings - centre), 0, 1))
    grid = np.concatenate(
        [np.linspace(low, centre, _PER_SIDE, endpoint=False), np.linspace(centre, high, _PER_SIDE + 1)]
    )

    # The others start from where the walk outwards had them, so that they stay in the estimate's own valley.
    walk = found.visited[np.argsort(found.visited[:, coordinate])]
    starts = np.stack([np.interp(grid, walk[:, coordinate], column) for column in walk.T], axis=1)
    starts[:, coordinate] = grid
    held = np.broadcast_to(np.arange(space.size) == coordinate, starts.shape)
    owners = np.zeros(len(grid), int)
    best = levenberg_marquardt(objective, objective(starts, owners), owners, REFIT_STEPS, held)[0]
    values = space.values(best.u)[:, coordinate]
    rises = (best.loss - best.loss[_PER_SIDE]) * small.rise / RISE_95
    return ProfileCurve(values=values, rises=rises, estimate=float(values[_PER_SIDE]), limit=float(small.rise))


def marginal_losses(
    objective: Objective, u: Float[np.ndarray, "members free"], held: np.ndarray, are_draws: bool = False
) -> np.ndarray:
    """Minus the log density of the `held` values, with the others integrated out by Laplace's method.

    The profile likelihood takes the others at their best, however little room they have there. They descend from `u`,
    unless those are draws from the posterior, whose loss is on average a half for each above the least nearby.
    """
    owners = np.zeros(len(u), int)
    point = levenberg_marquardt(objective, objective(u, owners), owners, 0 if are_draws else REFIT_STEPS, held)[0]
    of_others = np.where(held[:, :, None] | held[:, None], 0, point.curvature)
    log_determinants = np.linalg.slogdet(of_others + UNIFORM_PRECISION * np.eye(u.shape[1]))[1]
    log_volumes = np.sum(np.log(objective.space.slopes(point.u)) * ~held, axis=1) - log_determinants / 2
    return point.loss - log_volumes - are_draws * np.sum(~held, axis=1) / 2
