"""Intervals from the curvature, from the profile likelihood and from a parametric bootstrap."""

from dataclasses import replace

import numpy as np

from hivjax.calibrate import optimise
from hivjax.calibrate.likelihoods import LIKELIHOODS
from hivjax.calibrate.objective import Objective
from hivjax.calibrate.space import Space
from hivjax.solve.tiles import Progress

_ON_BOUND = 1e-6
_TOO_WIDE = 0.6  # an interval that spans more of the search range than this says nothing
_PROFILE_REACH = np.array([0.5, 1, 1.5, 2.5, 4, 8, 30, np.inf])  # in half-widths of the interval from the curvature
_BOOTSTRAP_CHUNK = 1024


def critical_t(values: int, unknowns: int, estimates_spread: bool) -> tuple[float, float]:
    """The 97.5% point for an estimate, and the factor that corrects a maximum-likelihood spread for small samples."""
    from scipy.special import ndtri, stdtrit

    if not estimates_spread:
        return float(ndtri(0.975)), 1.0
    spare = max(values - unknowns, 1)
    return float(stdtrit(spare, 0.975)), float(np.sqrt(values / spare))


def half_widths(curvature: np.ndarray, multiple: float) -> np.ndarray:
    """In coordinates. The box itself bounds what the data leave open, which keeps the matrix invertible."""
    sizes, directions = np.linalg.eigh(curvature)
    return multiple * np.sqrt(directions**2 @ (1 / (np.maximum(sizes, 0) + 1)))


def curvature_intervals(space: Space, u: np.ndarray, half: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
    """95% intervals as (2, size), NaN where there is none, and for each of those why."""
    ends = space.values(np.clip(np.stack([u - half, u + half]), 0, 1))
    reasons = {}
    for i, label in enumerate(space.labels):
        side = 0 if u[i] <= _ON_BOUND else 1 if u[i] >= 1 - _ON_BOUND else None
        if side is not None:
            widen = " That is only the end of the range searched: widen it with `bounds`." * bool(
                space.open_ends[side, i]
            )
            bound = (space.low, space.high)[side][i]
            reasons[label] = (
                f"{label} sits on its {('lower', 'upper')[side]} bound, "
                f"{bound:g}, so the data do not determine it.{widen}"
            )
        elif 2 * half[i] > _TOO_WIDE:
            reasons[label] = f"The data do not determine {label}: most of its range fits about as well."
        if label in reasons:
            ends[:, i] = np.nan
    return ends, reasons


def profile_intervals(
    objective: Objective, u: np.ndarray, half: np.ndarray, coordinates: list[int], rise: float
) -> np.ndarray:
    """Where the loss, minimised over the others, has risen by `rise`: (2, coordinates), NaN past a bound."""
    which, sign = np.tile(coordinates, 2), np.repeat([-1.0, 1.0], len(coordinates))
    held, rows, owners = np.eye(len(u), dtype=bool)[which], np.arange(len(which)), np.zeros(len(which), int)
    least = objective(u[None], owners[:1]).loss[0]

    def height(at: np.ndarray, nearby: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The root of the rise, which is nearly linear in the distance, relative to the one sought."""
        point = optimise.gauss_newton(
            objective, objective(np.where(held, at[:, None], nearby), owners), owners, 60, held
        )[0]
        return np.sqrt(np.maximum(point.loss - least, 0) / rise), point.u

    # Walk outwards, each point starting from the last, and then close in on the crossing.
    inner, inner_height = np.tile(u, (len(which), 1)), np.zeros(len(which))
    outer, outer_height = np.full(len(which), np.nan), np.full(len(which), np.nan)
    for reach in [*_PROFILE_REACH, *[None] * 4]:
        near = inner[rows, which]
        bracketed = ~np.isnan(outer)
        share = np.where(np.isfinite(outer_height), (1 - inner_height) / (outer_height - inner_height), 0.5)
        further = near if reach is None else np.clip(u[which] + sign * reach * np.minimum(half[which], 0.1), 0, 1)
        at = np.where(bracketed, near + np.clip(share, 0.02, 0.98) * (outer - near), further)
        found, others = height(at, inner)
        beyond = found >= 1
        inner, inner_height = np.where(beyond[:, None], inner, others), np.where(beyond, inner_height, found)
        outer, outer_height = np.where(beyond, at, outer), np.where(beyond, found, outer_height)
    near = inner[rows, which]
    crossing = near + (outer - near) * np.where(
        np.isfinite(outer_height), (1 - inner_height) / (outer_height - inner_height), np.nan
    )
    return objective.space.values(np.where(held, crossing[:, None], u))[rows, which].reshape(2, -1)


def bootstrap(
    objective: Objective, u: np.ndarray, inflation: float, count: int, seed: int, progress: Progress | None = None
) -> np.ndarray:
    """The coordinates fitted to `count` data sets drawn from the fit. Those that could not be fitted are NaN."""
    rng, scores = np.random.default_rng(seed), objective.scores(u[None], np.zeros(1, int))
    blocks = []
    for reader, m, spread, data in zip(
        objective.readers, *map(objective.split, (scores["expected"][0], scores["spread"][0], objective.data[0]))
    ):
        y, side, given = data
        wider = (
            (inflation**2 if reader.term.likelihood == "negative_binomial" else inflation)
            if reader.term.estimates_spread
            else 1
        )
        drawn = LIKELIHOODS[reader.term.likelihood].draw(rng, np.tile(m, (count, 1)), spread * wider).astype(float)
        hidden = (side != 0) & (side * (drawn - y) > 0)  # still beyond the limit at which the source stops reporting
        blocks.append(
            np.stack([np.where(hidden | np.isnan(y), y, drawn), hidden * side, np.tile(given, (count, 1))], axis=1)
        )
    resampled, found = replace(objective, data=np.concatenate(blocks, 2)), []
    for owners in np.array_split(np.arange(count), -(-count // _BOOTSTRAP_CHUNK)):
        point = optimise.gauss_newton(resampled, resampled(np.tile(u, (len(owners), 1)), owners), owners, 60)[0]
        found.append(np.where(np.isfinite(point.loss)[:, None], point.u, np.nan))
        if progress:
            progress(int(owners[-1]) + 1, count)
    return np.concatenate(found)
