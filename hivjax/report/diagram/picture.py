"""A diagram that has been laid out, and the style that both renderers give it. Lengths are in points, y is up."""

from typing import NamedTuple

from hivjax.report.diagram.graph import Arrow, Compartment

Point = tuple[float, float]

LINE = 0.6
INFECTION_LINE = 1.1  # heavier as well as coloured, for print in grey
INFECTION_COLOUR = "#B8400A"
INFECTED_FILL = "#F8DFCF"
CORNER = 2.5
HEAD_LENGTH = 5.5
HEAD_WIDTH = 4.4
HEAD_INSET = 1.2
DASHES = (3.0, 2.0)  # of a pulse: drawn, and left out


class Rectangle(NamedTuple):
    left: float
    bottom: float
    right: float
    top: float


class Text(NamedTuple):
    tex: str
    size: float
    bounds: Rectangle
    anchor: Point  # on the baseline
    is_centred: bool = True  # on the anchor; otherwise it starts there


class Box(NamedTuple):
    compartment: Compartment
    bounds: Rectangle
    text: Text


class Stroke(NamedTuple):
    arrow: Arrow
    curve: tuple[Point, ...]  # a cubic Bézier curve's four points, from the tail to the tip
    text: Text  # the arrow's label, or its key in the legend


class Layout(NamedTuple):
    """Everything lies between (0, 0) and (width, height)."""

    width: float
    height: float
    boxes: tuple[Box, ...]
    strokes: tuple[Stroke, ...]
    legend: tuple[Text, ...]

    @property
    def texts(self) -> list[Text]:
        every = [*(box.text for box in self.boxes), *(stroke.text for stroke in self.strokes), *self.legend]
        return [text for text in every if text.tex.strip()]
