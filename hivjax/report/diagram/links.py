"""The arrows between two boxes: straight where that is clear, and otherwise bent. Opposite ones run side by side."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hivjax.report.diagram import geometry
from hivjax.report.diagram.geometry import Curves, Rectangles, Segments
from hivjax.report.diagram.graph import Arrow
from hivjax.report.diagram.grid import CROSSING

_LANE = 3.5  # from the middle of a pair of arrows to each
_CLEAR_OF_BOXES = 5.0
_CLEAR_OF_ARROWS = 4.5  # at an arrow's ends, where a head needs room
_BENDS = (14, 26, 40, 56, 76, 100, 130)  # how far the control points are to one side
_SHORTENED = 0.8  # the control points move out with the ends, which must not make the arc overshoot
# Each way is a bend, how far along the control points are, and a shift of the whole arrow to one side.
_WAYS = np.array(
    [(0, 1 / 3, shift) for shift in (0, -4, 4, -8, 8)]
    + [(side * bend, lead, 0) for bend in _BENDS for side in (1, -1) for lead in (0.25, 0.05)]
)
# In the grid's units of cost.
_BENT = 0.6
_PER_POINT_ASIDE = 0.012
_ALONGSIDE = 1.0  # for each point of an outline that is close to another arrow
_FORBIDDEN = 1e3


class Link(NamedTuple):
    curve: Curves
    segments: Segments
    sides: tuple[int, ...]  # on which its label may go: 1 is the left, as one follows the arrow


class Links(NamedTuple):
    by_arrow: dict[int, Link]
    blocked: set[int]  # the arrows that found no clear way
    crossings: int  # between bundles
    cost: float


def _bundles(arrows: Sequence[Arrow]) -> list[list[int]]:
    """The arrows between each two boxes, in twos, since each needs an outer side for its label."""
    between = defaultdict(list)
    for index, arrow in enumerate(arrows):
        if None not in (arrow.source, arrow.target) and arrow.source != arrow.target:
            between[frozenset([arrow.source, arrow.target])].append(index)
    return [own[first : first + 2] for own in between.values() for first in range(0, len(own), 2)]


def _ways(source: Rectangles, target: Rectangles, lane: float) -> Curves:
    bend, lead, shift = _WAYS.T[..., None]
    step = target[0] - source[0]
    aside = geometry.left_of(step)
    first = source[0] + lead * step + bend * aside
    second = target[0] - lead * step + bend * aside
    out = first - source[0]
    back = second - target[0]
    # Room for the whole pair is left within the box.
    offset = lane + shift * (1 - abs(lane) / (2 * _LANE))
    start = geometry.leaving(source, source[0] + offset * geometry.left_of(out), out)
    end = geometry.leaving(target, target[0] - offset * geometry.left_of(back), back)
    first = start + out + offset * geometry.unit(aside - geometry.left_of(out)) / 2
    second = end + back + offset * geometry.unit(aside + geometry.left_of(back)) / 2
    first = start + _SHORTENED * (first - start)
    second = end + _SHORTENED * (second - end)
    return np.where(bend[..., None] == 0, geometry.straight(start, end), np.stack([start, first, second, end], axis=1))


def _alone(ways: Curves, others: Rectangles) -> np.ndarray:
    """The cost of each way, whatever other arrows do."""
    segments = geometry.pieces(ways)
    clear = geometry.clearances(others, segments.reshape(-1, 2, 2)).min(axis=0, initial=np.inf)
    is_blocked = clear.reshape(len(ways), -1).min(axis=1) < _CLEAR_OF_BOXES
    bend, _, shift = np.abs(_WAYS.T)
    return _FORBIDDEN * is_blocked + _BENT * (bend > 0) + _PER_POINT_ASIDE * (bend + 3 * shift)


def _among(ways: Curves, drawn: Segments, ends: geometry.Points) -> np.ndarray:
    """What each way costs for meeting the arrows that are drawn, whose `ends` it must leave clear."""
    segments = geometry.pieces(ways).reshape(len(ways), -1, 2, 2)
    crossed = geometry.crossings(segments, drawn).sum(axis=(1, 2))
    clear = geometry.clearances(geometry.rectangles(geometry.outline(ways), 0.0), drawn).min(axis=-1, initial=np.inf)
    is_close = clear < _CLEAR_OF_ARROWS
    of_ends = geometry.clearances(geometry.rectangles(ends, 0.0), segments.reshape(-1, 2, 2))
    covers = of_ends.min(axis=0, initial=np.inf).reshape(len(ways), -1).min(axis=1) < _CLEAR_OF_ARROWS
    crowds = covers | is_close[..., [0, -1]].any(axis=(1, 2))
    return CROSSING * crossed + _ALONGSIDE * np.maximum(is_close.sum(axis=(1, 2)) - crossed, 0) + _FORBIDDEN * crowds


def links_of(arrows: Sequence[Arrow], boxes: Mapping[str, Rectangles]) -> Links:
    bundles = _bundles(arrows)
    ways = []
    alone = []
    for bundle in bundles:
        ends = (str(arrows[bundle[0]].source), str(arrows[bundle[0]].target))
        lanes = [_LANE, -_LANE] if len(bundle) == 2 else [0.0]
        ways.append(np.stack([_ways(boxes[ends[0]], boxes[ends[1]], lane) for lane in lanes], axis=1))
        others = np.array([box for name, box in boxes.items() if name not in ends]).reshape(-1, 2, 2)
        alone.append(_alone(ways[-1], others))

    chosen: dict[int, int] = {}
    segments: dict[int, Segments] = {}
    costs = np.zeros(len(bundles))

    def choose(own: int) -> None:
        rest = [other for other in chosen if other != own]
        drawn = geometry.together(segments[other] for other in rest)
        ends = geometry.together(ways[other][chosen[other], :, ::3] for other in rest).reshape(-1, 2)
        order = np.argsort(alone[own], kind="stable")
        if _among(ways[own][order[:1]], drawn, ends)[0] == 0:
            order = order[:1]
        totals = alone[own][order] + _among(ways[own][order], drawn, ends)
        chosen[own] = order[totals.argmin()]
        costs[own] = totals.min()
        segments[own] = np.concatenate([geometry.segments_of(curve) for curve in ways[own][chosen[own]]])

    # Short, straight ones have the first choice. Those that were hindered then choose again, knowing all the others.
    lengths = [np.linalg.norm(own[0, 0, 3] - own[0, 0, 0]) for own in ways]
    for own in sorted(range(len(bundles)), key=lambda own: (alone[own].min(), lengths[own])):
        choose(own)
    for own in np.flatnonzero(costs > 0).tolist():
        choose(own)

    by_arrow = {}
    for own, bundle in enumerate(bundles):
        for index, curve, outer in zip(bundle, ways[own][chosen[own]], (1, -1)):
            way = 1 if arrows[index].source == arrows[bundle[0]].source else -1
            sides = (way * outer,) if len(bundle) == 2 else (1, -1)
            by_arrow[index] = Link(curve[::way], geometry.segments_of(curve), sides)
    blocked = {index for bundle, cost in zip(bundles, costs) if cost >= _FORBIDDEN for index in bundle}
    crossings = sum(bool(geometry.crossings(one, other).any()) for one, other in combinations(segments.values(), 2))
    return Links(by_arrow=by_arrow, blocked=blocked, crossings=crossings, cost=float(np.sum(costs % _FORBIDDEN)))
