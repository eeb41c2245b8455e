"""Equations as a figure for the HTML page, which then needs no script and no font."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from matplotlib.axes import Axes

from hivjax.errors import InputError
from hivjax.report.diagram.lettering import FONT, measure

if TYPE_CHECKING:
    from hivjax.formulas.typesetting.parts import Block

_SIZE = 12.0  # points, as are the next three
_BETWEEN_LINES = 7.0
_MARGIN = 6.0
_INDENT = 24.0
_MOST_LINES = 80
_POINTS_PER_INCH = 72


class _Line(NamedTuple):
    """Words have no left side."""

    left: str | None
    right: str


def _lines(blocks: "Sequence[Block]") -> Iterator[_Line]:
    for block in blocks:
        if isinstance(block, str):
            yield _Line(None, block)
            continue
        for words, lines in (("", block.lines), ("where", block.where)):
            if words and lines:
                yield _Line(None, words)
            for left, (first, *others) in lines:
                yield _Line(left.replace(r"\frac", r"\dfrac"), "= " + first.replace(r"\frac", r"\dfrac"))
                yield from (_Line("", r"\quad " + piece.replace(r"\frac", r"\dfrac")) for piece in others)


def draw(blocks: "Sequence[Block]") -> Axes:
    import matplotlib.pyplot as plt

    lines = list(_lines(blocks))
    if len(lines) > _MOST_LINES:
        raise InputError(f"They take {len(lines)} lines, and a figure has room for {_MOST_LINES}. See `hivjax paper`.")
    column = _INDENT + max(measure(line.left or "", _SIZE).width for line in lines)
    ax = plt.figure().add_axes((0, 0, 1, 1))
    write = partial(ax.text, fontsize=_SIZE, math_fontfamily=FONT, fontfamily="STIXGeneral")
    top = -_MARGIN
    for left, right in lines:
        size = measure(f"{left} {right}" if left is not None else "(", _SIZE)
        baseline = top - size.height + size.depth
        if left:
            write(column, baseline, f"${left}$", horizontalalignment="right")
        write(_MARGIN if left is None else column + 2, baseline, right if left is None else f"${right}$")
        top -= size.height + _BETWEEN_LINES
    to_points = _POINTS_PER_INCH / ax.figure.dpi
    right_edge = _MARGIN + max(
        text.get_position()[0] + to_points * text.get_window_extent().width
        for text in ax.texts
        if text.get_horizontalalignment() == "left"
    )
    ax.figure.set_size_inches(right_edge / _POINTS_PER_INCH, -top / _POINTS_PER_INCH)  # type: ignore[union-attr]
    ax.set(xlim=(0, right_edge), ylim=(top, 0))
    ax.set_axis_off()
    return ax
