"""Free spots, once boxes and links are fixed: for each label, and for each birth, death and loop with its label."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.report.diagram import geometry
from hivjax.report.diagram.geometry import Curves, Points, Rectangles, Segments
from hivjax.report.diagram.graph import Arrow
from hivjax.report.diagram.lettering import Size
from hivjax.report.diagram.links import Link

_STUB = 20.0  # the length of a birth's or a death's arrow
_LOOP = 30.0  # how far a loop's control points are from its box
_LOOP_FEET = 7.0  # from the middle of a loop to where each end meets the box
_BESIDE = 2.5  # from a label to its own arrow
_CLEAR = 3.0  # from a label to anything else
_COMFORT = 9.0  # a label that is closer than this to another arrow might be taken for that one's
_CLEAR_OF_TIP = 16.0  # a death that ended closer to another box would seem to enter it
_STROKE = 1.5  # half the side of the squares that stand for a short arrow
_SQUARES = np.linspace(0, 1, 9)
_SHARES = np.array([0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74, 0.18, 0.82, 0.1, 0.9])  # of a link's length
_SWEEPS = 12  # each arrow chooses again at most this often
# Costs, where a death that points up, and not down, costs 0.4.
_UNCOMFORTABLE = 1.5
_MISTAKABLE = 4.0
_POOR = 2.5
_FORBIDDEN = 1e3

# Where a stub meets its box, in halves of the box; its direction; and its cost as a death and as a birth.
_STUBS = np.array(
    [
        # The middle of each side
        (0, -1, 0, -1, 0.0, 0.6),
        (0, 1, 0, 1, 0.4, 0.3),
        (1, 0, 1, 0, 0.6, 0.9),
        (-1, 0, -1, 0, 0.9, 0.0),
        # The corners
        *((0.95 * x, 0.95 * y, x, y, 1.0 + 0.1 * (y - x), 1.0 + 0.1 * (x - y)) for x in (1, -1) for y in (1, -1)),
        # Off the middle, straight out
        *((0.65 * x, y, 0, y, 1.5 + 0.1 * y, 1.5 - 0.1 * y) for x in (1, -1) for y in (1, -1)),
        *((x, 0.65 * y, x, 0, 1.7, 1.7) for x in (1, -1) for y in (1, -1)),
        # Off the middle, on a slant
        *((0.7 * x, y, 0.45 * x, y, 1.8, 1.8) for x in (1, -1) for y in (1, -1)),
        *((x, 0.7 * y, x, 0.45 * y, 1.9, 1.9) for x in (1, -1) for y in (1, -1)),
    ]
)
_FOOT, _DIRECTION, _AS_DEATH, _AS_BIRTH = slice(0, 2), slice(2, 4), 4, 5  # the columns of that table
_LOOPS = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])  # in order of preference


class Options(NamedTuple):
    """The ways to draw one arrow. Each covers its label's rectangle and then, unless it is a link, its own line."""

    curves: Float[np.ndarray, "options 4 2"]
    covers: Float[np.ndarray, "options rectangles 2 2"]
    costs: Float[np.ndarray, " options"]


class Spots(NamedTuple):
    curves: list[Curves]
    labels: list[Rectangles]
    crowded: set[int]  # the arrows that found no free spot
    cramped: set[int]  # those, and the ones that found only a poor spot
    cost: float


def _label_at(points: Points, away: Points, size: Size) -> Rectangles:
    """Labels that keep clear of the line through each point, on the side `away`. On a slant a corner is nearest."""
    half = np.array([size.width, size.height]) / 2
    offset = half * np.clip(4 * away, -1, 1)
    short = np.abs(away) @ half - np.sum(offset * away, axis=-1)
    return geometry.rectangles(points + offset + (_BESIDE + short[..., None]) * away, half)


def _of_link(link: Link, size: Size) -> Options:
    points = geometry.along(link.curve, _SHARES)
    left = geometry.left_of(geometry.heading(link.curve, _SHARES))
    away = np.concatenate([side * left for side in link.sides])
    labels = _label_at(np.tile(points, (len(link.sides), 1)), away, size)
    costs = np.tile(3 * np.abs(_SHARES - 0.5), len(link.sides)) + 0.2 * (away[:, 1] < 0) + 0.1 * (away[:, 0] < 0)
    return Options(np.broadcast_to(link.curve, (len(labels), 4, 2)), labels[:, None], costs)


def _with_lines(curves: Curves, labels: Sequence[Rectangles], costs: Sequence[np.ndarray]) -> Options:
    """Each curve with each place for its label."""
    curves = np.tile(curves, (len(labels), 1, 1))
    squares = geometry.rectangles(geometry.along(curves, _SQUARES), _STROKE)
    return Options(curves, np.concatenate([np.concatenate(labels)[:, None], squares], axis=1), np.concatenate(costs))


def _of_stub(box: Rectangles, size: Size, enters: bool) -> Options:
    foot = box[0] + _STUBS[:, _FOOT] * box[1]
    out = geometry.unit(_STUBS[:, _DIRECTION])
    tip = foot + _STUB * out
    costs = _STUBS[:, _AS_BIRTH if enters else _AS_DEATH]
    left = geometry.left_of(out)
    labels = [_label_at(tip, out, size)]
    labels += [_label_at(foot + 0.6 * _STUB * out, side * left, size) for side in (1, -1)]
    labels += [_label_at(tip, np.sign(out + 1e-9) * axis, size) for axis in np.eye(2)]
    curves = geometry.straight(tip, foot) if enters else geometry.straight(foot, tip)
    # Beyond the tip is the usual place, but there a long label on a level arrow widens the whole picture.
    beyond = 0.01 * size.width * np.abs(out[:, 0])
    extras = {"beyond the tip": beyond, "left": 0.3, "right": 0.35, "level with it": beyond + 0.4, "over it": 0.4}
    return _with_lines(curves, labels, [costs + extra for extra in extras.values()])


def _of_loop(box: Rectangles, size: Size) -> Options:
    out = geometry.unit(_LOOPS)
    left = geometry.left_of(out)
    middle = box[0] + _LOOPS * box[1] - 2 * _LOOP_FEET * out * np.all(_LOOPS, axis=1, keepdims=True)
    middle -= out  # just inside the box
    start = geometry.leaving(box, middle + _LOOP_FEET * left, out)
    end = geometry.leaving(box, middle - _LOOP_FEET * left, out)
    flare = 1.4 * _LOOP_FEET * left
    curves = np.stack([start, start + _LOOP * out + flare, end + _LOOP * out - flare, end], axis=1)
    top = geometry.along(curves, np.array([0.5]))[:, 0]
    return _with_lines(curves, [_label_at(top, out, size)], [0.3 * np.arange(len(_LOOPS))])


def _penalty(clear: np.ndarray) -> np.ndarray:
    """For the least clear space round each rectangle of each option."""
    least = clear.min(axis=1)
    return _FORBIDDEN * (least < _CLEAR) + _UNCOMFORTABLE * np.clip((_COMFORT - least) / (_COMFORT - _CLEAR), 0, 1)


def _mistakable(labels: Rectangles, own: Segments, others: Segments) -> np.ndarray:
    """Whether the middle of each label is nearer to another arrow. Beside a slant, only a corner is near its own."""
    middles = geometry.rectangles(labels[:, 0], 0.0)
    to_others = geometry.clearances(middles, others).min(axis=1, initial=np.inf)
    return to_others < geometry.clearances(middles, own).min(axis=1)


def _allowed(
    index: int, arrow: Arrow, own: Options, boxes: Mapping[str, Rectangles], links: Mapping[int, Link]
) -> Options:
    """With the costs of coming near what is fixed. Options that touch it are dropped, unless all do."""
    labels = own.covers[:, 0]
    is_blocked = geometry.gaps(labels, np.array(list(boxes.values()))).min(axis=1) < _CLEAR
    if index in links:
        is_blocked |= geometry.clearances(labels, links[index].segments).min(axis=1) < _BESIDE / 2
    else:
        apart = np.abs(own.covers[:, 1:, 0] - labels[:, None, 0]) - labels[:, None, 1]
        is_blocked |= apart.max(axis=2).min(axis=1) < _BESIDE / 2
        others = [box for name, box in boxes.items() if name not in (arrow.source, arrow.target)]
        to_boxes = geometry.gaps(own.covers[:, 1:], np.array(others).reshape(-1, 2, 2))
        is_blocked |= to_boxes.min(axis=(1, 2), initial=np.inf) < _CLEAR_OF_TIP
    lines = geometry.together(link.segments for other, link in links.items() if other != index)
    clear = geometry.clearances(own.covers, lines).min(axis=2, initial=np.inf)
    costs = own.costs + _penalty(clear) + _FORBIDDEN * is_blocked
    if index in links:
        costs += _MISTAKABLE * _mistakable(labels, links[index].segments, lines)
    kept = np.flatnonzero(costs < _FORBIDDEN) if costs.min() < _FORBIDDEN else [costs.argmin()]
    return Options(own.curves[kept], own.covers[kept], costs[kept])


def _options(arrow: Arrow, size: Size, link: Link | None, boxes: Mapping[str, Rectangles]) -> Options:
    if link is not None:
        return _of_link(link, size)
    if arrow.source == arrow.target:
        return _of_loop(boxes[str(arrow.source)], size)
    enters = arrow.source is None
    return _of_stub(boxes[str(arrow.target if enters else arrow.source)], size, enters)


def spots_of(
    arrows: Sequence[Arrow], sizes: Sequence[Size], boxes: Mapping[str, Rectangles], links: Mapping[int, Link]
) -> Spots:
    """Each arrow in turn takes its best option, given the others'. One that stays crowded pushes the others away."""
    options = [
        _allowed(index, arrow, _options(arrow, size, links.get(index), boxes), boxes, links)
        for index, (arrow, size) in enumerate(zip(arrows, sizes))
    ]
    chosen: dict[int, int] = {}
    # An option grows dearer each time that it is found crowded, which breaks the deadlock between two arrows.
    grudges = [np.zeros(len(own.costs)) for own in options]

    def costs_of(index: int) -> np.ndarray:
        taken = [options[other].covers[choice] for other, choice in chosen.items() if other != index]
        clear = geometry.gaps(options[index].covers, geometry.together(taken))
        return options[index].costs + _penalty(clear.min(axis=2, initial=np.inf))

    order = sorted(range(len(arrows)), key=lambda index: len(options[index].costs))
    movable = [index for index in order if options[index].costs.min() < _FORBIDDEN]
    for sweep in range(_SWEEPS):
        is_settled = sweep > 0
        for index in movable:
            costs = costs_of(index)
            chosen[index] = int(np.argmin(costs + grudges[index] * (costs >= _FORBIDDEN)))
            if costs[chosen[index]] >= _FORBIDDEN:
                grudges[index][chosen[index]] += 1
                is_settled = False
        if is_settled:
            break
    final = np.array([costs_of(index)[chosen.get(index, 0)] for index in range(len(arrows))])
    return Spots(
        curves=[own.curves[chosen.get(index, 0)] for index, own in enumerate(options)],
        labels=[own.covers[chosen.get(index, 0), 0] for index, own in enumerate(options)],
        crowded=set(np.flatnonzero(final >= _FORBIDDEN).tolist()),
        cramped=set(np.flatnonzero(final >= _POOR).tolist()),
        cost=float(np.sum(final % _FORBIDDEN)),
    )
