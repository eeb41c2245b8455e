"""A layout on Matplotlib's axes."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.text import Text

from hivjax.model.model import Model
from hivjax.report.diagram import geometry, picture
from hivjax.report.diagram.graph import graph_of
from hivjax.report.diagram.layout import layout_of
from hivjax.report.diagram.lettering import FONT
from hivjax.report.diagram.picture import Box, Layout, Stroke
from hivjax.report.figures.canvas import require_axes

_POINTS_PER_INCH = 72


class Drawn(Artist):
    """Keeps the layout with its axes, and the letters in proportion to the boxes when the axes change size."""

    zorder = -1  # before the letters are drawn

    def __init__(self, layout: Layout, letters: list[Text]) -> None:
        super().__init__()
        self.layout = layout
        self.letters = letters
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        scale = self.get_transform().get_matrix()[0, 0] / renderer.points_to_pixels(1.0)
        for letters, text in zip(self.letters, self.layout.texts):
            letters.set_fontsize(scale * text.size)


def diagram(model: Model, ax: Axes | None = None, *, labels: str | None = None) -> Axes:
    """A model's flow diagram. `save` writes it as SVG, PDF, PNG or TikZ.

    Infected compartments are shaded, new infections are heavy red arrows, and pulses are dashed. An array is one box.
    A model with more than 24 compartments, or with arrows too tangled to follow, is refused.

    Args:
        model: any model.
        ax: the axes to draw on, to which it is scaled; by default new ones of its own size.
        labels: "rates", which needs the extra `symbolic`, or the flows' "names". By default rates, if it has them.

    >>> hj.plot.save(hj.plot.diagram(hj.load_model("sica")), "sica.tex")
    """
    return draw(layout_of(graph_of(model, labels)), ax)


def draw(layout: Layout, ax: Axes | None = None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(layout.width / _POINTS_PER_INCH, layout.height / _POINTS_PER_INCH))
        ax = figure.add_axes((0, 0, 1, 1))
    require_axes(ax)
    ax.set(xlim=(0, layout.width), ylim=(0, layout.height), aspect="equal")
    ax.set_axis_off()
    for box in layout.boxes:
        _box(ax, box)
    for stroke in layout.strokes:
        _stroke(ax, stroke)
    ax.add_artist(Drawn(layout, [_letters(ax, text) for text in layout.texts]))
    return ax


def _letters(ax: Axes, text: picture.Text) -> Text:
    side = "center" if text.is_centred else "left"
    letters = ax.text(*text.anchor, f"${text.tex}$", size=text.size, ha=side, va="baseline", math_fontfamily=FONT)
    letters.set(color="black", parse_math=True, in_layout=False)
    return letters


def _box(ax: Axes, box: Box) -> None:
    left, bottom, right, top = box.bounds
    fill = picture.INFECTED_FILL if box.compartment.infected else "white"
    shape = f"round, pad=0, rounding_size={picture.CORNER}"
    ax.add_artist(
        FancyBboxPatch((left, bottom), right - left, top - bottom, shape, fc=fill, ec="black", lw=picture.LINE)
    )


def _stroke(ax: Axes, stroke: Stroke) -> None:
    colour = picture.INFECTION_COLOUR if stroke.arrow.new_infection else "black"
    width = picture.INFECTION_LINE if stroke.arrow.new_infection else picture.LINE
    start, first, second, tip = np.array(stroke.curve)
    ahead = geometry.unit(tip - second)
    back = tip - picture.HEAD_LENGTH * ahead
    notch = back + picture.HEAD_INSET * ahead
    barb = picture.HEAD_WIDTH / 2 * geometry.left_of(ahead)
    line = Path([start, first, second, notch], [Path.MOVETO, Path.CURVE4, Path.CURVE4, Path.CURVE4])
    dashes = (0, [length / width for length in picture.DASHES]) if stroke.arrow.pulse else "-"  # in line widths
    ax.add_artist(PathPatch(line, fill=False, ec=colour, lw=width, ls=dashes, snap=False))
    ax.add_artist(Polygon([tip, back + barb, notch, back - barb], fc=colour, lw=0))
