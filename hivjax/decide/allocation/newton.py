"""Settling plans that are near an optimum, by Newton's method with few runs of the whole ensemble."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hivjax.decide.allocation.slopes import Ensemble
from hivjax.decide.allocation.splits import Rows, Splits

_SETTLED = 2e-5  # of the budget. After a step this short, far less is left
_NO_GAIN = 1e-14  # of the burden, which is rounding
_ROUGH_GAIN = 1e-7  # of the burden: what steps that members choose for themselves can hide
_NEAR = 0.02  # in the search's coordinates: after a shorter move the curvature is updated, and not measured again
_PROBE = 1e-4  # of a programme's capacity, by which the gradient is differenced
_BACKTRACK = 4
_MOST_STEPS = 60
_SNAP = 1e-12  # in the search's coordinates: this near a bound is on it, but for rounding


class Settled(NamedTuple):
    u: Rows
    burden: Float[np.ndarray, " plans"]
    gradient: Rows  # by spending
    converged: Bool[np.ndarray, " plans"]


def settled(ensemble: Ensemble, sample: Ensemble, splits: Splits, u: Rows, tolerance: float = _SETTLED) -> Settled:
    """The gradient is the ensemble's. The curvature is the sample's, corrected along each step by the rule of BFGS."""
    u = u.copy()
    burden, gradient = _evaluated(ensemble, splits, u)
    curvature = _curvatures(sample, splits, u)
    lengths = np.ones(len(u))
    converged = np.zeros(len(u), bool)
    going = np.flatnonzero(np.isfinite(burden))
    for _ in range(_MOST_STEPS):
        if not going.size:
            break
        own = splits.take(going)
        whole_steps = own.newton_steps(u[going], gradient[going], curvature[going])
        steps = lengths[going, None] * whole_steps
        promise = -np.sum(whole_steps * gradient[going], axis=1)
        is_short = np.max(np.abs(steps) * own.units, axis=1) <= tolerance * own.budgets
        is_done = is_short | (np.abs(promise) <= _NO_GAIN * np.abs(burden[going]))
        is_whole = is_short & (lengths[going] == 1)
        converged[going] = is_whole | (is_done & (promise <= _ROUGH_GAIN * np.abs(burden[going])))
        trial = _on_bounds(own, u[going] + steps)
        last = going[is_whole]  # its step is taken on trust
        u[last] = trial[is_whole]
        gradient[last] += np.einsum("pij,pj->pi", curvature[last], steps[is_whole])

        going, trial, steps = going[~is_done], trial[~is_done], steps[~is_done]
        if not going.size:
            break
        new_burden, new_gradient = _evaluated(ensemble, splits.take(going), trial)
        is_better = new_burden < burden[going]
        lengths[going] = np.where(is_better, 1.0, lengths[going] / _BACKTRACK)
        moved = going[is_better]
        curvature[moved] = _updated(curvature[moved], steps[is_better], new_gradient[is_better] - gradient[moved])
        u[moved], burden[moved], gradient[moved] = trial[is_better], new_burden[is_better], new_gradient[is_better]
        far = moved[np.abs(steps[is_better]).max(1, initial=0) > _NEAR] if sample is not ensemble else moved
        if far.size:
            curvature[far] = _curvatures(sample, splits.take(far), u[far])
    return Settled(u=u, burden=burden, gradient=gradient / splits.units, converged=converged)


def _on_bounds(splits: Splits, u: Rows) -> Rows:
    return np.where(u < splits.low + _SNAP, splits.low, np.where(u > splits.high - _SNAP, splits.high, u))


def _evaluated(ensemble: Ensemble, splits: Splits, u: Rows) -> tuple[Float[np.ndarray, " plans"], Rows]:
    burden, gradient = ensemble(u * splits.units)
    return burden, gradient * splits.units


def _curvatures(sample: Ensemble, splits: Splits, u: Rows) -> Float[np.ndarray, "plans programmes programmes"]:
    """By forward differences of the exact gradient, all in one batch."""
    count, programmes = u.shape
    probes = _PROBE * splits.units / np.where(splits.budgets > 0, splits.budgets, 1.0)[:, None]
    moves = np.eye(programmes + 1, programmes, -1) * probes[:, None]
    burden, gradient = sample(((u[:, None] + moves) * splits.units[:, None]).reshape(-1, programmes))
    gradient = gradient.reshape(count, -1, programmes) * splits.units[:, None]
    differences = (gradient[:, 1:] - gradient[:, :1]) / probes[..., None]
    is_sound = np.isfinite(burden).reshape(count, -1).all(1)
    return is_sound[:, None, None] * (differences + differences.swapaxes(1, 2)) / 2


def _updated(curvature: np.ndarray, steps: Rows, changes: Rows) -> Float[np.ndarray, "plans programmes programmes"]:
    """So that each gives the change in the gradient that its step brought. It is kept where either bends down."""
    expected = np.einsum("pij,pj->pi", curvature, steps)
    bends = [np.sum(steps * vector, axis=1)[:, None, None] for vector in (changes, expected)]
    is_convex = (bends[0] > 0) & (bends[1] > 0)
    seen, replaced = (
        vector[:, :, None] * vector[:, None] / np.where(is_convex, bend, 1)
        for vector, bend in zip((changes, expected), bends)
    )
    return curvature + is_convex * (seen - replaced)
