"""One step of the Dormand-Prince 5(4) Runge-Kutta pair, with its error estimate and dense output."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from hivjax.model.values import Array

ORDER = 5
STAGE_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1])
_COUPLING = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_QUARTIC = np.array([
    -12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072,
    701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423,
])  # fmt: skip
_FIRST, _LAST, _MEAN = np.eye(7)[0], np.eye(7)[6], np.array([*_COUPLING[-1], 0])
# The cubic Hermite interpolant plus a quartic bump, in powers of theta.
_DENSE = np.array([
    _FIRST,
    3 * _MEAN - 2 * _FIRST - _LAST + _QUARTIC,
    _FIRST + _LAST - 2 * _MEAN - 2 * _QUARTIC,
    _QUARTIC,
]).tolist()  # fmt: skip
_INTERIOR = (1, 3)  # stages whose times are used again, so that their look-ups into the past serve twice
_QUINTIC = np.linalg.inv(
    [*(np.arange(1, 6) * theta ** np.arange(5) for theta in (0.0, *STAGE_TIMES[list(_INTERIOR)], 1.0)), np.ones(5)]
).tolist()


def _combine(weights: Sequence[float], slopes: Sequence[Array]) -> Array:
    first, *rest = (weight * slope for weight, slope in zip(weights, slopes) if weight)
    return sum(rest, first)


def advance(
    slope_at: Callable[[int, Array], Array], y: Array, first_slope: Array, h: Array
) -> tuple[Array, list[Array]]:
    """The state after a step of length `h`, and the seven slopes. `slope_at(i, y)` is taken at `STAGE_TIMES[i]`."""
    slopes = [first_slope]
    for stage, weights in enumerate(_COUPLING, start=1):
        moved = y + h * _combine(weights, slopes)
        slopes.append(slope_at(min(stage, len(STAGE_TIMES) - 1), moved))
    return moved, slopes


def local_error(slopes: Sequence[Array], h: Array) -> Array:
    return h * _combine(_ERROR, slopes)


def horner(coefficients: Sequence[Array], x: Array) -> Array:
    return reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))


def dense_slopes(slopes: Sequence[Array]) -> list[Array]:
    """The fourth-order interpolant: q0 to q3 in y(t + s) = y + s (q0 + q1 theta + ...), where theta = s / h."""
    return [_combine(weights, slopes) for weights in _DENSE]


def interior_slopes(
    slope_at: Callable[[int, Array], Array], y: Array, slopes: Sequence[Array], h: Array
) -> list[Array]:
    """Two more slopes, taken on the fourth-order interpolant."""
    fractions = (STAGE_TIMES[i] ** np.arange(1, 5) @ np.array(_DENSE) for i in _INTERIOR)
    return [slope_at(i, y + h * _combine(weights.tolist(), slopes)) for i, weights in zip(_INTERIOR, fractions)]


def quintic_slopes(slopes: Sequence[Array], interior: Sequence[Array]) -> list[Array]:
    """The fifth-order interpolant, q0 to q4, through the step's ends and four of its slopes."""
    known = [slopes[0], *interior, slopes[-1], _combine(_COUPLING[-1], slopes)]
    return [slopes[0], *(_combine(weights, known) for weights in _QUINTIC[1:])]
