"""How far apart rows and columns must be for everything to find room, and which labels must give way to keys."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hivjax.report.diagram import geometry
from hivjax.report.diagram.geometry import Rectangles
from hivjax.report.diagram.graph import Arrow, Graph
from hivjax.report.diagram.grid import Arrangement
from hivjax.report.diagram.lettering import NAME_SIZE, Size, measure
from hivjax.report.diagram.links import links_of
from hivjax.report.diagram.spots import Spots, spots_of

PAGE = 510.0  # 18 cm: the width of a journal's page, within its margins
_MOST_CROSSINGS = 12  # a reader can follow no more
_LONGEST_LABEL = 170.0  # 6 cm
_KEY = r"\mathrm{(m)}"  # as wide as any
_WORTH_A_KEY = 45.0  # a shorter label is not replaced only to fit the page
_LEAST_BOX = np.array([34.0, 26.0])
_COMMON_WIDTH = 80.0  # boxes are made as wide as the widest, up to this
_PADDING = 12.0  # round a name in its box, in all
_LEAST_GAPS = (44.0, 42.0)  # between columns, and between rows
_ROUND_A_LABEL = 18.0  # what a level arrow needs beyond its label's width
_WIDEN = (14.0, 10.0)
_ROUNDS = 10
_PATIENCE = 3  # the rounds in which a crowded label gets more room, before it gets a key
_GROW_BOXES = 3.0  # a crowded box needs a longer edge for its arrows
# In the grid's units of cost.
_PER_KEY = 1.0
_PER_POINT = 0.01  # of the width and the height
_PER_POINT_OFF_THE_PAGE = 0.04  # a wider picture must be shrunk, letters and all
_PER_SPOT = 0.3


class Draft(NamedTuple):
    boxes: dict[str, Rectangles]
    spots: Spots
    keyed: frozenset[str]  # the labels that go in the legend
    cost: float


class _Spacing:
    def __init__(self, graph: Graph, arrangement: Arrangement) -> None:
        self.graph = graph
        self.cells = {compartment.name: cell for compartment, cell in zip(graph.compartments, arrangement.cells)}
        names = np.array([measure(compartment.label, NAME_SIZE)[:2] for compartment in graph.compartments])
        sizes = np.maximum(names + _PADDING, _LEAST_BOX)
        self.box_sizes = np.maximum(sizes, np.minimum(sizes.max(axis=0), _COMMON_WIDTH))
        self.extra = [np.zeros(last) for last in arrangement.cells.max(axis=0)]  # for each gap along each axis
        self.keyed = {arrow.label for arrow in graph.arrows if measure(arrow.label).width > _LONGEST_LABEL}

    def size(self, arrow: Arrow) -> Size:
        return measure(_KEY if arrow.label in self.keyed else arrow.label)

    def _ends(self, arrow: Arrow) -> np.ndarray:
        return np.array([self.cells[end] for end in (arrow.source, arrow.target) if end is not None])

    def _level(self) -> list[Arrow]:
        """The arrows from one column to the next in a row, whose labels set the gaps."""
        return [arrow for arrow in self.graph.arrows if np.ptp(self._ends(arrow), axis=0).tolist() == [1, 0]]

    def boxes(self) -> dict[str, Rectangles]:
        gaps = [np.full(len(extra), least) for extra, least in zip(self.extra, _LEAST_GAPS)]
        for arrow in self._level():
            column = self._ends(arrow)[:, 0].min()
            gaps[0][column] = max(gaps[0][column], self.size(arrow).width + _ROUND_A_LABEL)
        cells = np.array(list(self.cells.values()))
        centres = np.zeros(cells.shape)
        for axis, sign in enumerate((1, -1)):
            thickness = np.zeros(len(gaps[axis]) + 1)
            np.maximum.at(thickness, cells[:, axis], self.box_sizes[:, axis])
            steps = gaps[axis] + self.extra[axis] + (thickness[:-1] + thickness[1:]) / 2
            centres[:, axis] = sign * np.cumsum([0, *steps])[cells[:, axis]]
        return dict(zip(self.cells, geometry.rectangles(centres, self.box_sizes / 2)))

    def fit_the_page(self) -> None:
        """Keys for the longest labels, as far as that makes the picture narrower."""
        for arrow in sorted(self._level(), key=lambda arrow: -self.size(arrow).width):
            if self.size(arrow).width > _WORTH_A_KEY and _extent(self.boxes().values())[0] > PAGE:
                self.keyed.add(arrow.label)

    def widen(self, arrows: list[Arrow], axes: tuple[int, ...]) -> None:
        """The gaps that these arrows span, or else those on both sides of them."""
        for axis in axes:
            is_tight = np.zeros(len(self.extra[axis]), bool)
            for arrow in arrows:
                low, *_, high = np.sort(np.tile(self._ends(arrow)[:, axis], 2))
                is_tight[slice(low, high) if high > low else slice(max(low - 1, 0), low + 1)] = True
            self.extra[axis] += _WIDEN[axis] * is_tight


def _extent(rectangles: Iterable[Rectangles]) -> np.ndarray:
    centres, halves = np.array(list(rectangles)).swapaxes(0, 1)
    return np.max(centres + halves, axis=0) - np.min(centres - halves, axis=0)


def _cost(spacing: _Spacing, boxes: dict[str, Rectangles], spots: Spots) -> float:
    width, height = _extent([*boxes.values(), *spots.labels])
    of_size = _PER_POINT * (width + height) + _PER_POINT_OFF_THE_PAGE * max(width - PAGE, 0)
    return of_size + _PER_SPOT * spots.cost + _PER_KEY * len(spacing.keyed)


def drafts_of(graph: Graph, arrangement: Arrangement) -> Iterator[Draft]:
    """Ever roomier drafts in which nothing overlaps, until none is cramped. There may be no draft at all."""
    spacing = _Spacing(graph, arrangement)
    spacing.fit_the_page()
    for attempt in range(_ROUNDS):
        boxes = spacing.boxes()
        links = links_of(graph.arrows, boxes)
        if links.crossings > _MOST_CROSSINGS:
            return
        spots = spots_of(graph.arrows, [spacing.size(arrow) for arrow in graph.arrows], boxes, links.by_arrow)
        crowded = [graph.arrows[index] for index in links.blocked | spots.crowded]
        is_late = attempt >= _PATIENCE
        if not crowded:
            yield Draft(
                boxes, spots, frozenset(spacing.keyed), arrangement.cost + links.cost + _cost(spacing, boxes, spots)
            )
            if is_late or not spots.cramped:
                return
        tight = crowded or [graph.arrows[index] for index in spots.cramped]
        spacing.widen(tight, (0, 1) if is_late or _extent(boxes.values())[0] < PAGE else (1,))
        if is_late:
            spacing.keyed |= {arrow.label for arrow in crowded if measure(arrow.label).width > measure(_KEY).width}
        if links.blocked or attempt > _PATIENCE:
            spacing.box_sizes += _GROW_BOXES
