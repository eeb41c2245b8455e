"""The stability of a steady state under Caputo's derivative of an order a below 1.

A small change that grows as exp(s t) obeys det(s^a I - J(s)) = 0, where J is the Jacobian of the flows, with each
delayed term times exp(-s lag). Without delays s^a is an eigenvalue, so s is right of the imaginary axis exactly if that
eigenvalue has |arg| < a pi / 2. That is Matignon's condition.
"""

from collections.abc import Sequence

import numpy as np

from hivjax.dynamics.stability.maps import Delayed
from hivjax.numerics.arrays import Array

_SLOWEST = 1e-10  # of the fastest rate: a smaller s^a is a root at zero
_BEYOND = 2.0  # times the fastest rate: no root lies so far out, and the determinant turns no more about zero
_FIRST_SAMPLES = 400  # over those ten decades
_SAMPLES_PER_RADIAN = 4  # of the longest delay's phase
_LARGEST_TURN = 0.5  # radians from one sample to the next, up to which no whole turn can have been missed
_MOST_HALVINGS = 30  # beside a root that is nearly on the axis
_MOST_NUMBERS = 2e7  # in all the sampled matrices, which then take about a second
_WHOLE = 0.02  # a count that is further from a whole number is not trusted


def past_the_edge(roots: np.ndarray, order: float) -> np.ndarray:
    """The distance of each eigenvalue from the rays |arg| = order pi / 2, which is positive on their unstable side."""
    angle = order * np.pi / 2 - np.abs(np.angle(roots))
    return np.abs(roots) * np.sin(np.maximum(angle, -np.pi / 2))


def count_unstable(
    now: Array, remembered: Array, terms: Sequence[Delayed], order: float, speed: float, conserved: int
) -> int | None:
    """How many roots s are right of the imaginary axis, by the argument principle, or None if it cannot tell.

    `speed` bounds the eigenvalues of J(s) there. Up to `conserved` roots at zero are expected, and do not count.
    """
    size = len(now)
    direction = np.exp(0.5j * np.pi * order)

    def jacobians(radii: np.ndarray) -> np.ndarray:
        """At s = i frequency, where `radii` are the |s^a|."""
        frequencies = radii ** (1 / order)
        total = np.asarray(now, complex)
        for coupling, lags, weights in terms:
            delay = np.exp(-1j * np.outer(frequencies, lags)) @ weights
            total = total + delay[:, None, None] * (coupling @ remembered)
        return total

    def phases(radii: np.ndarray) -> np.ndarray:
        return np.linalg.slogdet(direction * radii[:, None, None] * np.eye(size) - jacobians(radii))[0]

    least, most = _SLOWEST * speed, _BEYOND * speed
    highest = np.float64(most) ** (1 / order)
    samples = _SAMPLES_PER_RADIAN * highest * max(float(term.lags.max()) for term in terms)
    if not samples * (size**2 + sum(len(term.lags) for term in terms)) < _MOST_NUMBERS:
        return None
    even = np.linspace(0, highest, int(samples) + 2) ** order
    radii = np.union1d(np.geomspace(least, most, _FIRST_SAMPLES), even[(even > least) & (even < most)])
    sampled = phases(radii)
    for _ in range(_MOST_HALVINGS):
        turns = np.angle(sampled[1:] * sampled[:-1].conj())
        wide = np.flatnonzero(np.abs(turns) > _LARGEST_TURN)
        if not wide.size:
            break
        middles = (radii[wide] + radii[wide + 1]) / 2
        radii = np.insert(radii, wide + 1, middles)
        sampled = np.insert(sampled, wide + 1, phases(middles))
    else:
        return None

    # The contour closes through a small arc about zero and a large one. On each, every factor s^a - eigenvalue turns
    # by less than half a circle, so its angle at the end of the arc says by how much.
    near, far = np.linalg.eigvals(jacobians(np.array([least, most])))
    is_zero = np.abs(near) < least
    if is_zero.sum() > conserved:
        return None
    small_arc = is_zero.sum() * order * np.pi / 2
    large_arc = size * order * np.pi / 2 + np.angle(1 - far / (direction * most)).sum()
    count = (large_arc - small_arc - turns.sum()) / np.pi
    return round(count) if abs(count - round(count)) < _WHOLE and round(count) >= 0 else None
