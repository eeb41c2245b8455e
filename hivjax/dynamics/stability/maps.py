"""The stability of a map: its multipliers, and whether R0 is a threshold for it.

A small change is multiplied in each step by I + h J, where J is the Jacobian of the flows. So a state that the flows
would approach can be overshot, by more in each step: a multiplier below -1 is period doubling.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.dynamics.discretise.collocation import Collocation, Linearisation
from hivjax.dynamics.steady.relaxation import Found
from hivjax.errors import HivjaxError
from hivjax.numerics.arrays import Array
from hivjax.numerics.linear import Matrix, attainable, constant, perron_root, spectral_radius

_NEUTRAL = 1e-6  # a conserved total gives a multiplier of 1, to about this accuracy
_MOST_UNKNOWNS = 1500  # all eigenvalues of a matrix of this size take a few seconds
_ROUNDING = 1e-13  # a multiplier that shrinks a change to this within the longest lag cannot be told from 0


class Delayed(NamedTuple):
    """The term: coupling times the sum of weight s(t - lag), where s is what the delays remember."""

    coupling: Float[Array, "rows remembered"]
    lags: Float[Array, " lags"]
    weights: Float[Array, " lags"]


def exponents(
    system: Collocation, now: Array, remembered: Array, terms: Sequence[Delayed], growth: float
) -> np.ndarray:
    """log(multiplier) / h at a fixed point, from the companion matrix, which moves the state and its past on a step.

    `now` is the Jacobian by the present state, less the population's own relative change.
    """
    step = system.resolution.step
    size = len(now)
    read = np.flatnonzero(sum((np.abs(term.coupling).sum(0) for term in terms), np.zeros(len(remembered))))
    depth = (
        max((round(float(term.lags[term.weights != 0].max(initial=0)) / step) for term in terms), default=0)
        if read.size
        else 0
    )
    unknowns = size + depth * len(read)
    if unknowns > _MOST_UNKNOWNS and depth:
        raise HivjaxError(
            f"The multipliers of the map {system.spec.name!r} need {unknowns} numbers for the {depth} steps of its "
            f"delays, past the limit of {_MOST_UNKNOWNS}. Use a longer step, or remove `discrete`."
        )
    # What the delays remember now and at each earlier step, in terms of the unknowns.
    history = np.zeros(((depth + 1) * len(read), unknowns))
    history[: len(read), :size] = remembered[read]
    history[len(read) :, size:] = np.eye(unknowns - size)
    change = np.pad(now, ((0, 0), (0, unknowns - size)))
    for coupling, lags, weights in terms:
        by_step = np.bincount(np.round(lags / step).astype(int), weights, depth + 1)[: depth + 1]
        change += np.kron(by_step, coupling[:, read]) @ history
    moved = np.eye(size, unknowns) + step * np.exp(-growth * step) * change
    multipliers = np.linalg.eigvals(np.vstack([moved, history[: unknowns - size]])).astype(complex)
    sizes = np.abs(multipliers)
    if depth:  # rounding scatters the many multipliers that are 0 over a circle
        multipliers = multipliers[(sizes ** (depth + 1) > _ROUNDING) | (sizes == sizes.max())]
    return np.log(np.abs(multipliers)) / step + 1j * np.angle(multipliers) / step


def _step_matrices(
    system: Collocation, state: Found, rows: np.ndarray, slopes: Array
) -> Float[Array, "nodes rows rows"]:
    """I + h J for each element of the grid, after its pulse."""
    if not system.resolution.periodic:
        return np.eye(len(rows)) + system.resolution.step * slopes
    return system.at_element_starts(state.x, rows)[1] + system.mass[:, None, None] * slopes


def _chained(system: Collocation, matrices: Float[Array, "nodes rows rows"]) -> Matrix:
    """The product, with the first matrix acting first. Neighbours are paired, so that a trace stays short."""
    while len(matrices) > 1:
        paired = len(matrices) // 2 * 2
        matrices = system.xp.concatenate([matrices[1:paired:2] @ matrices[:paired:2], matrices[paired:]])
    return matrices[0]


def monodromy(system: Collocation, state: Found, rows: np.ndarray) -> Matrix:
    """What becomes of a small change in `rows` over the period, or one step, apart from the population's growth."""
    slopes = system.linearise(state.x, state.growth, rows).slopes.by_state.sum(1)
    length = system.period if system.resolution.periodic else system.resolution.step
    return _chained(system, _step_matrices(system, state, rows, slopes)) * system.xp.exp(-state.growth * length)


def attracts(system: Collocation, disease_free: Found) -> Array:
    """Whether the uninfected do settle at this state, and do not cycle about it. Their delays are not looked at."""
    rows = np.flatnonzero(system.counted & ~system.infected)
    if not rows.size:
        return np.array(True)
    state = constant(disease_free)
    is_stable = spectral_radius(constant(monodromy(system, state, rows))) <= 1 + attainable(_NEUTRAL)
    if not system.spec.delays:
        return is_stable
    linear = constant(system.linearise(state.x, state.growth, rows))
    cannot_be_checked = system.xp.any(linear.slopes.by_past.sum(1) @ linear.signal_slopes != 0)
    return is_stable | cannot_be_checked


def keeps_order(system: Collocation, base: Found, rows: np.ndarray, linear: Linearisation) -> Array:
    """Whether the infected `rows` grow or decay without changing sign in each step, as R0 needs to be a threshold.

    That holds if no more people leave a row in one step than are in it. Otherwise the multipliers must show it.
    """
    xp = system.xp
    new_infections, transitions = constant(linear.slopes.by_state).swapaxes(0, 1)
    staying = constant(_step_matrices(system, base, rows, transitions))
    tolerance = attainable(_NEUTRAL)
    none_overdrawn = xp.all(xp.diagonal(staying, axis1=1, axis2=2) >= -tolerance)
    if system.resolution.periodic or system.spec.delays:
        return none_overdrawn
    whole = staying[0] + system.resolution.step * new_infections[0]
    leader_is_positive = spectral_radius(whole) <= perron_root(whole) * (1 + tolerance)
    return none_overdrawn | (leader_is_positive & (spectral_radius(staying[0]) < 1))
