"""The slopes of a model with powers of its state, in the limit of no infection.

A slope such as a + b I^w is far from its limit even at the least I that a float can hold, if w is small. At a geometric
series of traces it approaches that limit geometrically, and Aitken's extrapolation is then exact.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation, Linearisation
from hivjax.dynamics.steady.relaxation import Found
from hivjax.dynamics.steady.trace import is_empty, trace_size
from hivjax.numerics.arrays import Array
from hivjax.numerics.linear import attainable, constant

_TRACES = 4  # three give a limit, and the fourth checks it
_SPACING_POWER = -1 / 20  # of the least trace: the factor from each trace to the next
_STILL = 1e-12  # a relative change from one trace to the next that is rounding
_PURE_POWER = 1e-11  # the relative difference between two successive ratios that is rounding
_NEGLIGIBLE = 1e-15  # of the largest slope, or of 1 since that slope may be one that diverges
_SAME_LIMIT = 1e-6
_FAR_POWER = 0.42  # of the smallest float: what stands for zero, and whose reciprocal stands for infinity


class Limit(NamedTuple):
    linear: Linearisation
    is_certain: Array
    is_infinite: Array  # whether any slope is. It then stands as a huge number


def _ratio(top: Array, bottom: Array, xp: ModuleType) -> Array:
    return xp.where(bottom != 0, top / xp.where(bottom != 0, bottom, 1), 1)


def _aitken(series: Array, xp: ModuleType) -> Array:
    first, second, third = series
    last = third - second
    bend = last - (second - first)
    return third - xp.where(bend != 0, last * _ratio(last, bend, xp), 0)


def _limit(series: Array, xp: ModuleType) -> tuple[Array, Array, Array]:
    """From values at ever smaller traces: their limits, whether those are certain, and whether any is infinite.

    What vanishes or grows without bound is carried on to one far smaller trace, so that ratios of such values hold.
    """
    fixed = constant(series)
    sizes = xp.abs(fixed[-1])
    changes = xp.diff(fixed, axis=0)
    moves = xp.abs(changes[-1]) > attainable(_STILL) * sizes
    ratios = _ratio(fixed[1:], fixed[:-1], xp)
    is_power = xp.abs(ratios[-1] - ratios[-2]) <= attainable(_PURE_POWER) * ratios[-1]
    vanishes = moves & (ratios[-1] < 1) & (is_power | (sizes < _NEGLIGIBLE * xp.minimum(sizes.max(), 1)))
    growth = _ratio(changes[-1], changes[-2], xp)
    diverges = moves & (growth > 1)

    # A power changes by exp(order) from trace to trace. All go on for as many traces as take the slowest to exp(far).
    orders = xp.log(xp.abs(xp.where(vanishes, ratios[-1], xp.where(diverges, growth, 1))) + np.finfo(sizes.dtype).tiny)
    slowest = xp.where(vanishes | diverges, xp.abs(orders), np.inf).min()
    far = -_FAR_POWER * np.log(np.finfo(sizes.dtype).tiny)
    carried_on = series[-1] * xp.exp(xp.clip(far * orders / slowest, -2 * far, far))

    converges = moves & ~vanishes & ~diverges
    limit = _aitken(xp.where(converges, series[1:], 0), xp)
    is_certain = xp.abs(constant(limit) - _aitken(fixed[:-1], xp)) <= attainable(_SAME_LIMIT) * sizes
    return xp.where(converges, limit, carried_on), xp.all(is_certain | ~converges), xp.any(diverges)


def in_the_limit(system: Collocation, base: Found, rows: np.ndarray) -> Limit:
    """The linearisation at `base` as what it lacks vanishes."""
    xp = system.xp
    share, people = trace_size(system)
    is_absent = system.infected & is_empty(system, constant(base.x))
    traces = share * people * share ** (_SPACING_POWER * np.arange(_TRACES)[::-1])

    def at(trace: Array) -> Linearisation:
        return system.linearise(xp.where(is_absent, trace, base.x), base.growth, rows, arrivals_only=True)

    if system.resolution.eager:
        series = jax.tree.map(lambda *leaves: np.stack(leaves), *map(at, traces))
    else:
        series = jax.vmap(at)(traces)
    leaves, tree = jax.tree.flatten(series)
    limits, is_certain, diverges = _limit(xp.concatenate([leaf.reshape(_TRACES, -1) for leaf in leaves], axis=1), xp)
    parts = xp.split(limits, np.cumsum([leaf[0].size for leaf in leaves])[:-1])
    linear = jax.tree.unflatten(tree, [part.reshape(leaf.shape[1:]) for part, leaf in zip(parts, leaves)])

    # In an empty group a trace is everyone, and causes infections however small it is. There is to be none, then.
    least = series.slopes.value[-1]
    is_harmless = xp.all(xp.abs(linear.slopes.value) <= xp.maximum(xp.abs(least) / 2, np.sqrt(share) * people))
    plain = system.linearise(base.x, base.growth, rows, arrivals_only=True)
    linear = jax.tree.map(lambda one, other: xp.where(is_harmless, one, other), linear, plain)
    return Limit(linear, is_certain=is_certain | ~is_harmless, is_infinite=diverges & is_harmless)


def zero_or_infinite(number: Array, xp: ModuleType) -> Array:
    """A reproduction number that only the trace of infection keeps from being one of those."""
    least = np.finfo(number.dtype).eps ** 2
    return xp.where(xp.abs(number) < least, 0, xp.where(number > 1 / least, np.inf, number))
