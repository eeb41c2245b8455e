"""A test of an equilibrium's stability that runs in a batch. What passes is stable, and what fails may still be.

The Cayley transform takes the roots left of the imaginary axis into the unit circle, where repeated squaring tells
whether any lies outside. It needs no eigensolver. Without delays, what is stable at the first order is so at any lower.
"""

import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.stability import maps, spectra
from hivjax.dynamics.steady.relaxation import Found
from hivjax.numerics.arrays import Array
from hivjax.numerics.linear import attainable, constant, perron_root, product, solve, spectral_radius

_NEUTRAL = 4e-10  # of a transformed root above 1: the real part that `spectra.py` takes for rounding gives as much
_NODES = 20  # over the longest lag
_RESOLVED = 12.0  # radians in that lag, up to which those nodes follow an oscillation
_MOST_UNKNOWNS = 240  # with delays. The squarings then take as long as a look at the roots themselves
_ROUGH_SQUARINGS = 12


def is_surely_stable(system: Collocation, state: Found) -> Array:
    xp = system.xp
    state = constant(state)
    rows = np.flatnonzero(system.counted)
    if system.resolution.step:
        radius = spectral_radius(constant(maps.monodromy(system, state, rows)))
        return (radius <= 1 + attainable(_NEUTRAL)) & (not system.delays)
    if system.delays and len(rows) + _NODES * system.reduced.signals.size > _MOST_UNKNOWNS:
        return np.array(False)

    now, remembered, terms = constant(spectra.delay_system(system, state, rows))
    sizes = xp.abs(now) + sum(xp.abs(product(term.coupling, remembered)) for term in terms)
    speed = spectral_radius(sizes, _ROUGH_SQUARINGS) + np.finfo(now.dtype).tiny
    matrix = now
    is_resolved: Array = np.array(True)
    if terms:
        longest = xp.max(xp.array([1 / speed, *(term.lags.max() for term in terms)]))
        matrix = spectra.generator(now, remembered, terms, longest, _NODES)
        # A faster root cannot be right of the axis if each loop through the other terms weakens it (Gershgorin).
        damping = xp.maximum(-xp.diagonal(now), 0)
        gains = (sizes - xp.diag(damping)) / xp.hypot(_RESOLVED / longest, damping)[:, None]
        is_resolved = perron_root(gains, _ROUGH_SQUARINGS) < 1
        is_resolved &= system.is_first_order
    shift = speed * np.eye(len(matrix))
    return is_resolved & (spectral_radius(solve(shift - matrix, shift + matrix)) <= 1 + attainable(_NEUTRAL))
