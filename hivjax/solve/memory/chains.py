"""A distributed delay as a sum of exponentials: a chain of stages that is fed from a few points in the past.

The kernel is replaced by Erlang densities of one rate r, which start again at each *tap*: the ends of its window and
any corners. With x_i for the signal as it was a tap's lag ago, the delay is z_1 in

    z_j' = r (z_(j+1) - z_j + sum_i a_ij x_i),

so it costs some rows of the state and a look into the past for each tap, however long the window is. The gains a_ij
are fitted by least squares to the kernel's Fourier transform, which makes them a fixed linear map of the density.
Lags here are shares of the window, so that one map serves members whose windows differ.
"""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from hivjax.model.kernels import Kernel, Tabulated, Window
from hivjax.model.structure.timing import is_zero
from hivjax.model.values import Names, Value, constants, evaluate
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.quadrature import gauss, panel_rule

NODES_PER_PANEL = 8
# Even panels, then ever shorter ones towards the start of the window, where a gamma density is singular.
_PANEL_EDGES = np.concatenate([[0.0], 2.0 ** np.arange(-91, -13, 3), 2.0 ** np.arange(-13, -4), np.arange(1, 17) / 16])
_MOST_TAPPED_CORNERS = 12  # a table with more is fitted as one curve
_FREQUENCIES = np.geomspace(0.03, 100, 160)  # in radians per mean lag
_FALL = 3  # the kink that the start leaves in the past, integrated once, holds each frequency to this inverse power
_SLOW_WEIGHT = 10.0  # slow changes last, where a kink passes once, so they count this much more
_RIDGE = (
    1e-2  # of the misfit that is aimed at, for each unit of gain. Large gains that cancel magnify the steps' errors
)


def corners(kernel: Kernel) -> tuple[Value, ...]:
    """Where the density itself has one."""
    return kernel.corners if isinstance(kernel, Tabulated) else ()


def taps(kernel: Kernel) -> tuple[Value, ...]:
    lo, hi = kernel.edges
    return (lo, *corners(kernel), hi) if len(corners(kernel)) <= _MOST_TAPPED_CORNERS else (lo, hi)


def reads_the_present(kernel: Kernel) -> bool:
    """Whether its first tap is the signal now, which needs no look into the past."""
    return is_zero(taps(kernel)[0])


def earlier_taps(kernel: Kernel) -> tuple[Value, ...]:
    return taps(kernel)[reads_the_present(kernel) :]


def chain_of(name: str) -> str:
    return f"{name} in stages"


def taps_of(name: str) -> str:
    return f"{name} at its taps"


def gains_of(kernel: int) -> str:
    """This and `rate_of` name numbers among a member's values. No model can use these names."""
    return f"run/gains {kernel}"


def rate_of(kernel: int) -> str:
    return f"run/rate {kernel}"


class Chain(NamedTuple):
    """What all members share of one kernel's chain."""

    rate: Float[Array, ""]  # times the window's length
    nodes: Float[Array, " nodes"]
    masses: Float[Array, " nodes"]  # of the quadrature
    to_gains: Float[Array, "taps stages nodes"]  # from the density at the nodes
    to_passed: Float[Array, "taps stages nodes+1"]  # Erlang weights on the history at the nodes, and before them
    misfit: Float[Array, ""]  # the largest over the pilot

    @property
    def stages(self) -> int:
        return self.to_gains.shape[1]

    def of_member(self, kernel: Window, values: Values) -> tuple[Float[Array, "taps stages"], Array]:
        """Its gains and its rate."""
        p = constants(values)
        lo, hi = (evaluate(edge, p) for edge in kernel.edges)
        return self.to_gains @ density_at(kernel, self.nodes, self.masses, p), self.rate / (hi - lo)


def density_at(kernel: Window, nodes: Array, masses: Array, p: Names) -> Float[Array, " nodes"]:
    lo, hi = (evaluate(edge, p) for edge in kernel.edges)
    density = kernel.density(lo + (hi - lo) * nodes, p)
    return density / (masses @ density)


def slope(stages: Float[Array, "stages *shape"], inputs: list[Array], gains: Array, rate: Array) -> Array:
    """Of one member's chain, from the signal at each tap."""
    following = jnp.concatenate([stages[1:], jnp.zeros_like(stages[:1])])
    fed = sum(jnp.multiply.outer(own, signal) for own, signal in zip(gains, inputs))
    return rate * (following - stages + fed)


def filled(chain: Chain, gains: Array, history: Float[Array, "*shape samples"]) -> Float[Array, "stages *shape"]:
    """One member's chain at the start, from the history at the nodes and the window's end, or its one value.

    z_j(0) is the sum of a_i(j+n) times what has passed n + 1 stages: the integral of Erlang_(n+1)(u) x(-tap_i - u) du.
    """
    weights = chain.to_passed if history.shape[-1] > 1 else chain.to_passed.sum(-1, keepdims=True)
    passed = jnp.tensordot(weights, history, (-1, -1))  # (taps, stages passed, ...)
    ahead = np.add.outer(np.arange(chain.stages), np.arange(chain.stages))  # where they entered, for each stage
    entered = jnp.pad(gains, ((0, 0), (0, chain.stages)))[:, ahead]
    return jnp.einsum("ijn,in...->j...", entered, passed)


class UnitWindow(NamedTuple):
    """A window from 0 to 1, as the fit sees it."""

    taps: tuple[float, ...]
    corners: tuple[float, ...]
    mean: float  # of a typical member's kernel

    @property
    def panel_edges(self) -> np.ndarray:
        return np.union1d(_PANEL_EDGES, self.corners)


@lru_cache(maxsize=32)
def quadrature(shape: UnitWindow) -> tuple[np.ndarray, np.ndarray, Complex[np.ndarray, "frequencies nodes"]]:
    """Nodes, masses, and the map from a density there to its transform. That is exact for each panel's polynomial."""
    from scipy.special import spherical_jn

    edges = shape.panel_edges
    nodes, masses = map(np.asarray, panel_rule(edges, NODES_PER_PANEL))
    at, weights = gauss(NODES_PER_PANEL)
    degrees = np.arange(NODES_PER_PANEL)
    to_legendre = (2 * degrees + 1)[:, None] * np.polynomial.legendre.legvander(2 * at - 1, degrees[-1]).T * weights
    frequencies = _FREQUENCIES[:, None, None] / shape.mean
    widths = np.diff(edges)[:, None]
    of_legendre = widths * (-1j) ** degrees * spherical_jn(degrees, frequencies * widths / 2)
    transform = np.exp(-1j * frequencies * (edges[:-1, None] + widths / 2)) * (of_legendre @ to_legendre)
    return nodes, masses, transform.reshape(len(_FREQUENCIES), -1)


def weighted(transforms: Complex[np.ndarray, "frequencies columns"]) -> Float[np.ndarray, "rows columns"]:
    """So that a column's norm is about the relative error that it would cause, in a model as fast as its delay."""
    weights = np.sqrt(np.gradient(_FREQUENCIES)) * (_SLOW_WEIGHT / (1 + _FREQUENCIES**8) + (1 + _FREQUENCIES) ** -_FALL)
    return np.concatenate([weights[:, None] * transforms.real, weights[:, None] * transforms.imag])


class LeastSquares(NamedTuple):
    """For the gains of one chain, which sum to 1. Its factors are kept apart, since their product loses many digits."""

    basis: Float[np.ndarray, "rows gains"]  # the weighted transform of each gain
    left: Float[np.ndarray, "rows directions"]
    right: Float[np.ndarray, "gains directions"]

    def gains(self, transforms: Float[np.ndarray, "rows columns"], masses: Array | float = 1.0) -> np.ndarray:
        """For each column, which is the weighted transform of a density of that mass."""
        even = np.ones((len(self.right), 1)) * masses / len(self.right)
        return even + self.right @ (self.left.T @ (transforms - self.basis @ even))


@lru_cache(maxsize=1024)
def least_squares(shape: UnitWindow, stages: int, rate: float, aim: float) -> LeastSquares:
    s = 1j * _FREQUENCIES[:, None, None] / shape.mean
    each = np.exp(-s * np.array(shape.taps)[:, None]) * (rate / (rate + s)) ** np.arange(1, stages + 1)
    basis = weighted(each.reshape(len(s), -1))
    free = np.linalg.svd(np.ones((1, basis.shape[1])))[2][1:].T  # the changes that keep the sum
    left, sizes, right = np.linalg.svd(basis @ free, full_matrices=False)
    return LeastSquares(basis, left, free @ right.T * (sizes / (sizes**2 + (_RIDGE * aim) ** 2)))


@lru_cache(maxsize=32)
def fitted(shape: UnitWindow, stages: int, rate: float, aim: float) -> Chain:
    from scipy.stats import gamma

    nodes, masses, transform = quadrature(shape)
    to_gains = least_squares(shape, stages, rate, aim).gains(weighted(transform), masses)
    since_tap = nodes[None, None] - np.array(shape.taps)[:, None, None]
    within = masses * gamma.pdf(since_tap, np.arange(1, stages + 1)[:, None], scale=1 / rate)
    to_passed = np.concatenate([within, 1 - within.sum(-1, keepdims=True)], axis=-1)
    return Chain(
        np.asarray(rate), nodes, masses, to_gains.reshape(len(shape.taps), stages, -1), to_passed, misfit=np.zeros(())
    )
