"""Rectangles, segments and cubic Bézier curves, many at a time. Lengths are in points, and y points up."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

Points: TypeAlias = Float[np.ndarray, "*many 2"]
Rectangles: TypeAlias = Float[np.ndarray, "*many 2 2"]  # the centre, and half of the width and of the height
Segments: TypeAlias = Float[np.ndarray, "*many 2 2"]  # the two ends
Curves: TypeAlias = Float[np.ndarray, "*many 4 2"]  # the start, two control points, and the end

_PIECES = 10  # a curve is tested as this many segments, which stray from it by well under a point


def rectangles(centres: Points, halves: Points | float) -> Rectangles:
    return np.stack(np.broadcast_arrays(centres, halves), axis=-2)


def together(parts: Iterable[Rectangles | Segments]) -> Rectangles | Segments:
    """One list from any number of lists, or from none."""
    return np.concatenate([np.zeros((0, 2, 2)), *parts])


def unit(vectors: Points) -> Points:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), np.finfo(float).tiny)


def left_of(directions: Points) -> Points:
    """The unit normals."""
    return unit(directions)[..., ::-1] * [-1, 1]


def straight(start: Points, end: Points) -> Curves:
    return np.stack([start, (2 * start + end) / 3, (start + 2 * end) / 3, end], axis=-2)


def is_straight(curve: Curves) -> bool:
    return bool(np.abs(curve - straight(curve[0], curve[3])).max() < 1e-6)


def along(curves: Curves, shares: np.ndarray) -> Points:
    """The points of each curve at these values of its parameter."""
    s = shares[:, None]
    return np.hstack([(1 - s) ** 3, 3 * s * (1 - s) ** 2, 3 * s**2 * (1 - s), s**3]) @ curves


def heading(curves: Curves, shares: np.ndarray) -> Points:
    s = shares[:, None]
    return unit(np.hstack([(1 - s) ** 2, 2 * s * (1 - s), s**2]) @ np.diff(curves, axis=-2))


def outline(curves: Curves) -> Points:
    return along(curves, np.linspace(0, 1, _PIECES + 1))


def pieces(curves: Curves) -> Segments:
    points = outline(curves)
    return np.stack([points[..., :-1, :], points[..., 1:, :]], axis=-2)


def segments_of(curve: Curves) -> Segments:
    """As few as stand for one curve."""
    return curve[None, ::3] if is_straight(curve) else pieces(curve)


def leaving(box: Rectangles, inside: Points, directions: Points) -> Points:
    """Where rays from inside a box meet its edge."""
    centre, half = box
    with np.errstate(divide="ignore"):
        reach = (half - np.sign(directions) * (inside - centre)) / np.abs(directions)
    return inside + reach.min(axis=-1, keepdims=True) * directions


def gaps(some: Rectangles, others: Rectangles) -> Float[np.ndarray, "*many others"]:
    """The clear space between rectangles, along the axis that has more. It is negative where they overlap."""
    x, y = (
        np.abs(some[..., 0, axis, None] - others[:, 0, axis]) - some[..., 1, axis, None] - others[:, 1, axis]
        for axis in range(2)
    )
    return np.maximum(x, y)


def clearances(some: Rectangles, segments: Segments) -> Float[np.ndarray, "*many segments"]:
    """The same between rectangles and segments, which their bounds or the segment's own line may keep apart."""
    steps = segments[:, 1] - segments[:, 0]
    middles = segments.mean(axis=1)
    normals = left_of(steps)
    to_line = np.abs(some[..., 0, :] @ normals.T - np.sum(middles * normals, axis=1))
    return np.maximum(gaps(some, rectangles(middles, np.abs(steps) / 2)), to_line - some[..., 1, :] @ np.abs(normals).T)


def crossings(some: Segments, others: Segments) -> Bool[np.ndarray, "*many others"]:
    normals = left_of(others[:, 1] - others[:, 0])
    sides = some @ normals.T > np.sum(others[:, 0] * normals, axis=1)
    own_normals = left_of(some[..., 1, :] - some[..., 0, :])
    level = np.sum(some[..., 0, :] * own_normals, axis=-1, keepdims=True)
    are_parted = (own_normals @ others[:, 0].T > level) != (own_normals @ others[:, 1].T > level)
    return are_parted & (sides[..., 0, :] != sides[..., 1, :])
