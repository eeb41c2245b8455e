"""Nodes and weights for integration and interpolation on [0, 1]."""

import numpy as np

from hivjax.numerics.arrays import Array, namespace


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def panel_rule(edges: Array, count: int) -> tuple[Array, Array]:
    """A Gauss rule of `count` nodes on each panel between consecutive `edges`."""
    nodes, weights = gauss(count)
    widths = (edges[1:] - edges[:-1])[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


def chebyshev(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Chebyshev-Lobatto nodes on [0, 1], their barycentric weights and their differentiation matrix."""
    nodes = (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
    weights = (-1.0) ** np.arange(count)
    weights[[0, -1]] /= 2
    slopes = weights[None] / weights[:, None] / (nodes[:, None] - nodes[None] + np.eye(count))
    return nodes, weights, slopes - np.diag(slopes.sum(1))


def interpolation(nodes: np.ndarray, weights: np.ndarray, at: Array) -> Array:
    """The Lagrange polynomials at the points `at`, as (points, nodes)."""
    gaps = at[:, None] - nodes[None]
    terms = weights[None] / namespace(at).where(gaps == 0, np.sqrt(np.finfo(gaps.dtype).tiny), gaps)
    return terms / terms.sum(1, keepdims=True)
