"""The trace of infection: a vanishing number that stands for no one, and the sizes below which a thing is owed to it.

It gives terms such as sqrt(I / N) and I / (I + A) their limits. In 64 bits it is 1e-103 of the population. What it
causes through a cube root is 1e-34, and `negligible` lies above that and far below anything real.
"""

import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.numerics.arrays import Array
from hivjax.numerics.linear import constant

_TRACE_POWER = 1 / 3  # of the smallest float: the square of a trace is still a number
_NEGLIGIBLE_POWER = 1 / 4  # of the trace
_EMPTY = 1e-60  # of the largest compartment: what a trace leaves in the compartments that it leads to is less


def trace_size(system: Collocation) -> tuple[float, Array]:
    """The share of the population that counts as a trace, and that population."""
    people = constant(system.xp.abs(system.initial * system.counted).sum())
    return float(np.finfo(people.dtype).tiny) ** _TRACE_POWER, system.xp.where(people > 0, people, 1)


def negligible(system: Collocation) -> float:
    """The share of a size or a rate up to which it may be caused by a trace alone."""
    precision = np.finfo(system.initial.dtype)
    return float(min(precision.tiny ** (_TRACE_POWER * _NEGLIGIBLE_POWER), precision.eps))


def is_empty(system: Collocation, x: Array) -> Array:
    """Where the state `x` has no one, or only a trace."""
    xp = system.xp
    share, people = trace_size(system)
    return xp.abs(x) <= xp.maximum(_EMPTY * xp.abs(x).max(), 2 * share * people)


def without_trace(system: Collocation, x: Array) -> Array:
    return system.xp.where(is_empty(system, x), 0, x)
