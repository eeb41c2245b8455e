"""A diagram measured on its axes, by Matplotlib's own geometry, and random graphs to draw."""

from itertools import combinations

import numpy as np
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path

from hivjax.report.diagram.graph import Arrow, Compartment, Graph

RATES = [
    r"\mu",
    r"\mu + d",
    r"\gamma_{1}",
    r"\rho",
    r"(1 - p) \sigma",
    r"\frac{\alpha}{1 + k T}",
    r"\beta (I + \eta_{C} C)/N",
    r"\mathrm{progression}",
]
_SHARES = np.linspace(0, 1, 40)
_AT_A_CORNER = 1.0  # an arrow that starts at a rounded corner is this far within the box's bounds


def _cross(one, other):
    """Whether two lines of many points cross. Matplotlib's own test also counts lines that are only parallel."""

    def straddled(line, by):
        steps = np.diff(line, axis=0)[:, None]
        offsets = by[None] - line[:-1, None]
        turns = steps[..., 0] * offsets[..., 1] - steps[..., 1] * offsets[..., 0]
        return turns[:, :-1] * turns[:, 1:] < -1e-12

    return bool(np.any(straddled(one, other) & straddled(other, one).T))


class Measured:
    """In points. `arrows` maps each label to its arrows, as the names of the boxes at their tails and tips."""

    def __init__(self, ax):
        ax.figure.set_dpi(720)  # letters are measured in whole pixels
        ax.figure.draw_without_rendering()
        to_points = ax.transData.inverted()
        parts = ax.get_children()
        self.frame = ax.viewLim
        self.patches = [part for part in parts if isinstance(part, FancyBboxPatch)]
        self.strokes = [part for part in parts if isinstance(part, PathPatch)]
        self.boxes = [patch.get_bbox() for patch in self.patches]
        tips = [part.get_xy()[0] for part in parts if isinstance(part, Polygon)]
        self.lines = [
            Path([*next(segment for segment, _ in stroke.get_path().iter_bezier() if segment.degree)(_SHARES), tip])
            for stroke, tip in zip(self.strokes, tips)
        ]
        self.bounds = [text.get_window_extent().transformed(to_points) for text in ax.texts]
        texts = [text.get_text()[1:-1] for text in ax.texts]
        self.names = texts[: len(self.boxes)]
        self.labels = texts[len(self.boxes) :][: len(self.lines)]
        self.legend = texts[len(self.boxes) + len(self.lines) :]
        self.ends = [(self._box_at(line.vertices[0]), self._box_at(line.vertices[-1])) for line in self.lines]
        self.arrows = {(*ends, label) for ends, label in zip(self.ends, self.labels)}

    def _box_at(self, point):
        return next((name for name, box in zip(self.names, self.boxes) if box.padded(0.5).contains(*point)), None)

    @property
    def crossings(self):
        return sum(_cross(one.vertices, other.vertices) for one, other in combinations(self.lines, 2))

    def faults(self):
        count = len(self.boxes)
        solids = list(zip([*self.names, *self.labels, *self.legend], [*self.boxes, *self.bounds[count:]]))
        found = [f"{a} overlaps {b}" for (a, one), (b, other) in combinations(solids, 2) if one.overlaps(other)]
        for label, line in zip(self.labels, self.lines):
            hit = [name for name, solid in solids if line.intersects_bbox(solid.padded(-_AT_A_CORNER), filled=False)]
            found += [f"the arrow {label} runs through {name}" for name in hit]
        for name, box, text in zip(self.names, self.boxes, self.bounds):
            if box.count_contains(text.corners()) < 4:
                found.append(f"{name} is larger than its box")
        ink = np.concatenate([*(solid.corners() for _, solid in solids), *(line.vertices for line in self.lines)])
        if self.frame.count_contains(ink) < len(ink):
            found.append("something is cut off")
        return found


def random_graph(seed, count):
    """Each compartment is reached from a recent one, and has deaths. There are ways back, short cuts and loops."""
    random = np.random.default_rng(seed)
    names = [f"X_{{{index}}}" for index in range(count)]
    ends = [(None, names[0]), *((name, None) for name in names)]
    ends += [(names[random.integers(max(index - 3, 0), index)], names[index]) for index in range(1, count)]
    ends += [(names[a], names[b]) for a, b in random.integers(count, size=(count * 2 // 3, 2))]
    arrows = [Arrow(*pair, RATES[random.integers(len(RATES))]) for pair in dict.fromkeys(ends)]
    return Graph(tuple(Compartment(name, name, name != names[0]) for name in names), tuple(arrows))
