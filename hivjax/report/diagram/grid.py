"""Which cell of a grid each compartment gets: a seeded annealing of many arrangements at once.

Costs are in units of one cell's length of arrow.
"""

from collections import deque
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.report.diagram.graph import Graph
from hivjax.report.diagram.lettering import measure

CROSSING = 3.0
_DETOUR = 1.8  # a box is in the way, so the arrow must bend
_SLANT = 0.5
_BACKWARD = 1.2  # for each column that the flow runs from right to left
_UPRIGHT = 0.3  # a one-way flow that runs up or down. Twice this for an infection, and none for an exchange
_UPWARD = 0.05
_LONG_LABEL = 0.004  # for each point of width, on an arrow that is not level
_NO_FREE_SIDE = 0.35  # for a birth, a death or a loop
_USUAL_SIDE_TAKEN = 0.12  # deaths point down, and births come from the left
_OUT_OF_ORDER = 0.01  # breaks ties: compartments are read in the order in which they were declared
_SPRAWL = 0.05  # for each row and column

_COLUMNS = 6  # as many as a page has room for
_ROWS = 4
_COMPARTMENTS_PER_EXTRA_ROW = 8  # which leaves about half of the cells free, or more
_TEAMS = 6  # of chains that never mix, so that they end in arrangements that really differ
_CHAINS = 16 * _TEAMS
_STEPS = 70  # for each compartment
_HOT = 1.5  # at first a chain often accepts another crossing
_COLD = 0.04  # and at last only what breaks a tie
_CULL_EVERY = 60  # steps, after which the worst quarter of each team restarts from its best
_SHIFTS = 0.1  # the share of moves that shift a whole part of the picture


class Arrangement(NamedTuple):
    cells: Int[np.ndarray, "compartments 2"]  # the column from the left, and the row from the top
    cost: float


class _Board(NamedTuple):
    """What depends on the grid alone. A line is numbered `first cell * cells + second cell`."""

    cells: Int[np.ndarray, "cells 2"]
    steps: Int[np.ndarray, "lines 2"]
    passes: Bool[np.ndarray, "lines cells"]
    cross: Bool[np.ndarray, "lines lines"]
    side: Int[np.ndarray, " lines"]  # a bit for the side by which it leaves its first cell; 0 if it slants


_LEFT, _RIGHT, _ABOVE, _BELOW = 1, 2, 4, 8  # bits, for the sides of a box
_SETS_OF_SIDES = 16
_CELL_OVER_CLEARANCE = 3  # a line within a third of a cell from its middle runs through its box


@lru_cache(maxsize=8)
def _board(columns: int, rows: int) -> _Board:
    cells = np.array(list(np.ndindex(columns, rows)))
    first, second = np.divmod(np.arange(len(cells) ** 2), len(cells))
    steps = cells[second] - cells[first]
    offsets = cells - cells[first, None]
    cross_product = steps[:, :1] * offsets[..., 1] - steps[:, 1:] * offsets[..., 0]
    dot_product = np.einsum("lk,lck->lc", steps, offsets)
    squared = np.sum(steps**2, axis=1, keepdims=True)
    is_alongside = (dot_product > 0) & (dot_product < squared)
    passes = is_alongside & ((_CELL_OVER_CLEARANCE * cross_product) ** 2 < squared)
    sides = np.sign(cross_product).astype(np.int8)
    straddles = sides[:, first] * sides[:, second] < 0  # the ends of one line lie on both sides of the other
    dx, dy = steps.T
    side = (dy == 0) * np.where(dx < 0, _LEFT, _RIGHT) + (dx == 0) * np.where(dy < 0, _ABOVE, _BELOW)
    return _Board(cells, steps, passes, straddles & straddles.T, side)


def _depths(graph: Graph) -> dict[str, int]:
    """The fewest arrows that lead to each compartment from one where people start."""
    born = {arrow.target for arrow in graph.arrows if arrow.source is None}
    fed = {arrow.target for arrow in graph.arrows if arrow.source not in (None, arrow.target)}
    depths: dict[str, int] = {}
    for root in sorted(graph.compartments, key=lambda c: (c.infected, c.name not in born, c.name in fed)):
        queue = deque([(root.name, 0)])
        while queue:
            name, depth = queue.popleft()
            if name not in depths:
                depths[name] = depth
                queue += [(a.target, depth + 1) for a in graph.arrows if a.source == name and a.target is not None]
    return depths


class _Costs:
    def __init__(self, graph: Graph, board: _Board) -> None:
        self.board = board
        names = [compartment.name for compartment in graph.compartments]
        depths = _depths(graph)
        links = []
        by_line = []
        for pair in combinations(names, 2):
            arrows = [arrow for arrow in graph.arrows if {arrow.source, arrow.target} == set(pair)]
            if not arrows:
                continue
            sources = {arrow.source for arrow in arrows}
            links.append([names.index(n) for n in sorted(pair, key=lambda n: (depths[n], n not in sources))])
            if any(arrow.new_infection for arrow in arrows):
                upright = 2 * _UPRIGHT
            elif len(sources) == 1:
                upright = _UPRIGHT
            else:  # an exchange both ways reads well up and down
                upright = 0.0
            by_line.append(self._of_lines(upright, max(measure(arrow.label).width for arrow in arrows)))
        self.first, self.second = np.array(links, int).reshape(-1, 2).T
        self.by_line = np.array(by_line).reshape(len(links), len(board.steps))
        apart = [(i, j) for i, j in combinations(range(len(links)), 2) if not {*links[i]} & {*links[j]}]
        self.may_cross = np.array(apart, int).reshape(-1, 2).T
        self.leaves = np.eye(len(names))[self.first]
        self.enters = np.eye(len(names))[self.second]
        self.by_sides = np.array([self._of_sides(graph, name) for name in names])

    def _of_lines(self, upright: float, label_width: float) -> Float[np.ndarray, " lines"]:
        dx, dy = self.board.steps.T
        return (
            np.hypot(dx, dy)
            + _SLANT * ((dx != 0) & (dy != 0))
            + _BACKWARD * np.maximum(-dx, 0)
            + upright * (dx == 0)
            + _UPWARD * (dy < 0)
            + _LONG_LABEL * label_width * (dy != 0)
        )

    @staticmethod
    def _of_sides(graph: Graph, name: str) -> list[float]:
        """For each set of sides that links take."""
        ends = [(arrow.source, arrow.target) for arrow in graph.arrows]
        wanted = sum(map(ends.count, [(None, name), (name, None), (name, name)]))
        usual = _LEFT * ((None, name) in ends) + _BELOW * ((name, None) in ends)
        return [
            _NO_FREE_SIDE * max(wanted + taken.bit_count() - 4, 0) + _USUAL_SIDE_TAKEN * (taken & usual).bit_count()
            for taken in range(_SETS_OF_SIDES)
        ]

    def __call__(self, places: Int[np.ndarray, "chains compartments"]) -> Float[np.ndarray, " chains"]:
        board = self.board
        count = places.shape[1]
        lines = places[:, self.first] * len(board.cells) + places[:, self.second]
        reverse = places[:, self.second] * len(board.cells) + places[:, self.first]
        occupied = np.zeros((len(places), len(board.cells)), bool)
        np.put_along_axis(occupied, places, True, axis=1)
        in_the_way = np.any(board.passes[lines] & occupied[:, None], axis=2)
        # Two links on one side add up to another side's bit. That is rare, since one of them is then a detour.
        taken = (board.side[lines] * ~in_the_way) @ self.leaves + (board.side[reverse] * ~in_the_way) @ self.enters
        cells = board.cells[places]
        return (
            self.by_line[np.arange(len(self.first)), lines].sum(axis=1)
            + _DETOUR * in_the_way.sum(axis=1)
            + CROSSING * board.cross[lines[:, self.may_cross[0]], lines[:, self.may_cross[1]]].sum(axis=1)
            + self.by_sides[np.arange(count), taken.astype(int) % _SETS_OF_SIDES].sum(axis=1)
            + _OUT_OF_ORDER * np.sum(np.diff(cells, axis=1) < 0, axis=(1, 2))
            + np.ptp(cells, axis=1) @ [_SPRAWL, 2 * _SPRAWL]
        )


def _moved(places: np.ndarray, shape: tuple[int, int], random: np.random.Generator) -> np.ndarray:
    """Each chain with one compartment in another cell, whose owner takes the old one; or with a part shifted."""
    chains, count = places.shape
    old = places[np.arange(chains), random.integers(count, size=chains)][:, None]
    if random.random() < _SHIFTS:
        axis = random.integers(2)
        cells = list(np.unravel_index(places, shape))
        # Whole rows slide along themselves, or whole columns, so no two compartments can land in one cell.
        slides = cells[1 - axis] >= np.unravel_index(old, shape)[1 - axis]
        cells[axis] = cells[axis] + slides * random.choice([-1, 1], (chains, 1))
        return np.ravel_multi_index(cells, shape, mode="wrap")
    beside = np.unravel_index(places[np.arange(chains), random.integers(count, size=chains)], shape)
    new = np.ravel_multi_index(tuple(beside + random.integers(-1, 2, (2, chains))), shape, mode="clip")[:, None]
    return np.where(places == old, new, np.where(places == new, old, places))


def arrangements(graph: Graph) -> list[Arrangement]:
    """The best that each team finds. The grid's costs are only a guide, so each is then worked out in full."""
    count = len(graph.compartments)
    rows = _ROWS + count // _COMPARTMENTS_PER_EXTRA_ROW
    shape = (min(count, _COLUMNS), min(count, rows))
    board = _board(*shape)
    costs_of = _Costs(graph, board)
    random = np.random.default_rng(0)
    places = np.array([random.permutation(len(board.cells))[:count] for _ in range(_CHAINS)])
    costs = costs_of(places)
    for step, temperature in enumerate(np.geomspace(_HOT, _COLD, _STEPS * count), 1):
        tried = _moved(places, shape, random)
        new_costs = costs_of(tried)
        accepted = new_costs - costs < temperature * random.exponential(size=_CHAINS)
        places[accepted] = tried[accepted]
        costs[accepted] = new_costs[accepted]
        if step % _CULL_EVERY == 0:
            best, *_, worst = np.split(_ranked(costs), 4, axis=1)
            places[worst] = places[best]
            costs[worst] = costs[best]
    leaders = _ranked(costs)[:, 0]
    distinct = leaders[np.unique(costs[leaders].round(6), return_index=True)[1]]
    return [Arrangement(_packed(board.cells[places[chain]]), float(costs[chain])) for chain in distinct]


def _ranked(costs: Float[np.ndarray, " chains"]) -> Int[np.ndarray, "teams members"]:
    """The chains of each team, the best first."""
    teams = np.arange(_CHAINS).reshape(_TEAMS, -1)
    return np.take_along_axis(teams, np.argsort(costs[teams], kind="stable"), axis=1)


def _packed(cells: np.ndarray) -> np.ndarray:
    """Without empty rows and columns."""
    return np.stack([np.unique(along, return_inverse=True)[1] for along in cells.T], axis=1)
