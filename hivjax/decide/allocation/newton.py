"""Settling plans that are near an optimum, by Newton's method with few runs of the whole ensemble."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.decide.allocation.slopes import MeanBurden
from hivjax.decide.allocation.splits import Rows, Splits

Curvatures: TypeAlias = Float[np.ndarray, "plans programmes programmes"]
Chosen: TypeAlias = Int[np.ndarray, " chosen"]  # some of the plans

_SETTLED = 2e-5  # of the budget. After a step this short, far less is left
_NO_GAIN = 1e-14  # of the burden, which is rounding
_ROUGH_GAIN = 1e-7  # of the burden: what steps that members choose for themselves can hide
_NEAR = 0.02  # in the search's coordinates: after a shorter move the curvature is updated, and not measured again
_PROBE = 1e-4  # of a programme's capacity, by which the gradient is differenced
_BACKTRACK = 4  # a step that fails is tried again this many times shorter
_MOST_STEPS = 60  # a few do near an optimum, and some dozens from a corner
_SNAP = 1e-12  # in the search's coordinates: this near a bound is on it, but for rounding


class Settled(NamedTuple):
    u: Rows
    burden: Float[np.ndarray, " plans"]
    gradient: Rows  # by spending
    converged: Bool[np.ndarray, " plans"]


def settled(whole: MeanBurden, sample: MeanBurden, splits: Splits, u: Rows, tolerance: float = _SETTLED) -> Settled:
    """The gradient is that of the `whole` ensemble. The curvature is the sample's, corrected along each step."""
    descent = _Descent(whole, sample, splits, u)
    going = np.flatnonzero(np.isfinite(descent.burden))
    for _ in range(_MOST_STEPS):
        if going.size:
            going, steps = descent.proposed(going, tolerance)
        if not going.size:
            break
        descent.try_steps(going, steps)
    return Settled(descent.u, descent.burden, descent.gradient / splits.units, descent.converged)


class _Descent:
    """Several plans, each at the best point that it has reached."""

    def __init__(self, whole: MeanBurden, sample: MeanBurden, splits: Splits, u: Rows) -> None:
        self.whole = whole
        self.sample = sample
        self.splits = splits
        self.u = u.copy()
        self.burden, self.gradient, curvature = self._evaluated(splits, u)
        self.curvature = _probed(sample, splits, u)[2] if curvature is None else curvature
        self.damping = np.ones(len(u))  # the share of Newton's step to try next
        self.converged = np.zeros(len(u), bool)

    def proposed(self, plans: Chosen, tolerance: float) -> tuple[Chosen, Rows]:
        """Those of the plans that have a step worth trying, and those steps. The others end here."""
        splits = self.splits.take(plans)
        full_steps = splits.newton_steps(self.u[plans], self.gradient[plans], self.curvature[plans])
        steps = self.damping[plans, None] * full_steps
        expected_gain = -np.sum(full_steps * self.gradient[plans], axis=1)
        size = np.abs(self.burden[plans])
        is_short = np.max(np.abs(steps) * splits.units, axis=1) <= tolerance * splits.budgets
        has_ended = is_short | (np.abs(expected_gain) <= _NO_GAIN * size)

        # A step that is short without damping is the last, and is taken without another run.
        is_last = is_short & (self.damping[plans] == 1)
        last = plans[is_last]
        self.u[last] = self._moved(last, steps[is_last])
        self.gradient[last] += np.einsum("pij,pj->pi", self.curvature[last], steps[is_last])
        self.converged[plans] = is_last | (has_ended & (expected_gain <= _ROUGH_GAIN * size))
        return plans[~has_ended], steps[~has_ended]

    def try_steps(self, plans: Chosen, steps: Rows) -> None:
        trial = self._moved(plans, steps)
        burden, gradient, curvature = self._evaluated(self.splits.take(plans), trial)
        is_better = burden < self.burden[plans]
        self.damping[plans] = np.where(is_better, 1.0, self.damping[plans] / _BACKTRACK)
        moved = plans[is_better]
        changes = gradient[is_better] - self.gradient[moved]
        self.u[moved] = trial[is_better]
        self.burden[moved] = burden[is_better]
        self.gradient[moved] = gradient[is_better]
        if curvature is None:
            self._update_curvature(moved, steps[is_better], changes)
        else:
            self.curvature[moved] = curvature[is_better]

    def _evaluated(self, splits: Splits, u: Rows) -> tuple[Float[np.ndarray, " plans"], Rows, Curvatures | None]:
        """The burden and its gradient. If the sample is the whole, the same batch gives the curvature."""
        if self.sample is self.whole:
            return _probed(self.whole, splits, u)
        burden, gradient = self.whole(u * splits.units)
        return burden, gradient * splits.units, None

    def _update_curvature(self, plans: Chosen, steps: Rows, changes: Rows) -> None:
        for plan, step, change in zip(plans, steps, changes):
            self.curvature[plan] = _bfgs(self.curvature[plan], step, change)
        stale = plans[np.abs(steps).max(1, initial=0) > _NEAR]
        if stale.size:
            self.curvature[stale] = _probed(self.sample, self.splits.take(stale), self.u[stale])[2]

    def _moved(self, plans: Chosen, steps: Rows) -> Rows:
        u = self.u[plans] + steps
        low = self.splits.low[plans]
        high = self.splits.high[plans]
        return np.where(u < low + _SNAP, low, np.where(u > high - _SNAP, high, u))


def _probed(sample: MeanBurden, splits: Splits, u: Rows) -> tuple[Float[np.ndarray, " plans"], Rows, Curvatures]:
    """The burden, its gradient, and by forward differences of that the curvature, which is zero if a run fails."""
    count, programmes = u.shape
    probes = _PROBE * splits.units / np.where(splits.budgets > 0, splits.budgets, 1.0)[:, None]
    moves = np.eye(programmes + 1, programmes, -1) * probes[:, None]  # none, and then one for each programme
    burden, gradient = sample(((u[:, None] + moves) * splits.units[:, None]).reshape(-1, programmes))
    gradient = gradient.reshape(count, -1, programmes) * splits.units[:, None]
    differences = (gradient[:, 1:] - gradient[:, :1]) / probes[..., None]
    is_sound = np.isfinite(burden).reshape(count, -1).all(1)
    curvature = np.where(is_sound[:, None, None], (differences + differences.swapaxes(1, 2)) / 2, 0)
    return burden.reshape(count, -1)[:, 0], gradient[:, 0], curvature


def _bfgs(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> Float[np.ndarray, "programmes programmes"]:
    """H + y y' / (s' y) - H s s' H / (s' H s), which gives the gradient's change y over the step s.

    That needs both to bend upwards along the step. Otherwise H is kept.
    """
    expected = curvature @ step
    if step @ change <= 0 or step @ expected <= 0:
        return curvature
    return curvature + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / (step @ expected)
