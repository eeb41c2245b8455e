"""From a graph to a picture in which nothing overlaps. The same graph always gives the same picture."""

import string
from collections.abc import Iterator
from itertools import count, product

import numpy as np

from hivjax.errors import InputError, require_known
from hivjax.report.diagram import geometry
from hivjax.report.diagram.geometry import Points, Rectangles
from hivjax.report.diagram.graph import FEWER_BOXES, MOST_ARROWS, MOST_COMPARTMENTS, Graph, require_room
from hivjax.report.diagram.grid import arrangements
from hivjax.report.diagram.lettering import LABEL_SIZE, NAME_SIZE, measure
from hivjax.report.diagram.picture import Box, Layout, Rectangle, Stroke, Text
from hivjax.report.diagram.spacing import Draft, drafts_of

_MOST_JOINS = 48  # two for each compartment that there is room for; the search takes time as their square
_MARGIN = 4.0
_ABOVE_LEGEND = 12.0
_LEGEND_GAPS = (18.0, 4.0)  # between its columns, and between its rows


def layout_of(graph: Graph) -> Layout:
    _check(graph)
    drafts = [draft for arrangement in arrangements(graph) for draft in drafts_of(graph, arrangement)]
    if not drafts:
        raise InputError(
            f"The {len(graph.arrows)} arrows among these {len(graph.compartments)} compartments are too dense to draw "
            f"legibly. {FEWER_BOXES}"
        )
    return _finished(graph, min(drafts, key=lambda draft: draft.cost))


def _check(graph: Graph) -> None:
    require_room(len(graph.compartments), "compartments", MOST_COMPARTMENTS)
    require_room(len(graph.arrows), "arrows", MOST_ARROWS)
    joins = {frozenset([arrow.source, arrow.target]) for arrow in graph.arrows if arrow.source != arrow.target}
    require_room(sum(None not in ends for ends in joins), "pairs of joined compartments", _MOST_JOINS)
    names = [compartment.name for compartment in graph.compartments]
    for arrow in graph.arrows:
        ends = [end for end in (arrow.source, arrow.target) if end is not None]
        if not ends:
            raise InputError("An arrow needs a compartment at one end at least.")
        for end in ends:
            require_known("compartment at the end of an arrow", end, names)


def _keys() -> Iterator[str]:
    for length in count(1):
        for letters in product(string.ascii_lowercase, repeat=length):
            yield rf"\mathrm{{({''.join(letters)})}}"


def _legend(entries: list[str], left: float, top: float, width: float) -> list[Rectangles]:
    """Row by row, in as many columns as fit."""
    if not entries:
        return []
    halves = np.array([measure(entry)[:2] for entry in entries]) / 2
    cell = 2 * halves.max(axis=0) + _LEGEND_GAPS
    columns = max(int((width + _LEGEND_GAPS[0]) // cell[0]), 1)
    row, column = np.divmod(np.arange(len(entries)), columns)
    centres = np.stack([left + column * cell[0] + halves[:, 0], top - (row + 0.5) * cell[1]], axis=1)
    return list(geometry.rectangles(centres, halves))


def _corners(rectangles: list[Rectangles]) -> Points:
    return np.array([centre + sign * half for centre, half in rectangles for sign in (-1, 1)]).reshape(-1, 2)


def _finished(graph: Graph, draft: Draft) -> Layout:
    """With keys and their legend, and with the origin in the lower left corner."""
    spots = draft.spots
    keys = dict(zip(dict.fromkeys(arrow.label for arrow in graph.arrows if arrow.label in draft.keyed), _keys()))
    entries = [rf"{key}\ \ {{{label}}}" for label, key in keys.items()]
    ink = np.concatenate([_corners([*draft.boxes.values(), *spots.labels]), *map(geometry.outline, spots.curves)])
    left, bottom = ink.min(axis=0)
    legend = _legend(entries, left, bottom - _ABOVE_LEGEND, np.ptp(ink[:, 0]))
    ink = np.concatenate([ink, _corners(legend)])
    origin = ink.min(axis=0) - _MARGIN

    def bounds(centre: Points, half: Points) -> Rectangle:
        return Rectangle(*(centre - half - origin).tolist(), *(centre + half - origin).tolist())

    def text(tex: str, centre: Points, size: float = LABEL_SIZE, is_centred: bool = True) -> Text:
        width, height, depth = measure(tex, size)
        own = bounds(centre, np.array([width, height]) / 2)
        return Text(tex, size, own, (own.left + is_centred * width / 2, own.bottom + depth), is_centred)

    width, height = (np.ptp(ink, axis=0) + 2 * _MARGIN).tolist()
    return Layout(
        width=width,
        height=height,
        boxes=tuple(
            Box(compartment, bounds(*box), text(compartment.label, box[0], NAME_SIZE))
            for compartment, box in zip(graph.compartments, draft.boxes.values())
        ),
        strokes=tuple(
            Stroke(arrow, tuple(map(tuple, (curve - origin).tolist())), text(keys.get(arrow.label, arrow.label), at[0]))
            for arrow, curve, at in zip(graph.arrows, spots.curves, spots.labels)
        ),
        legend=tuple(text(entry, at[0], is_centred=False) for entry, at in zip(entries, legend)),
    )
