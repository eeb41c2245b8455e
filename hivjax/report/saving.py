"""Figures as files."""

import os
from pathlib import Path

from matplotlib.axes import Axes

from hivjax.data.writing import write_file
from hivjax.errors import InputError, require_known
from hivjax.report.diagram.drawing import Drawn
from hivjax.report.diagram.tikz import document, tikz
from hivjax.report.figures.canvas import FORMATS, figure_of, image, require_axes

_AS_TIKZ = {"tex": document, "tikz": tikz}
_PRINT_DPI = 300  # of a PNG, and of a heat map within a PDF or an SVG


def save(ax: Axes, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write the figure that holds `ax` as PNG, SVG or PDF, by the ending of `path`.

    A `diagram` may also be a LaTeX document (.tex), or a bare TikZ picture to `\\input` (.tikz).
    Those hold the diagram alone, without anything that was added to its axes.

    Args:
        ax: as the other functions here return.
        path: the file to write.
        overwrite: whether to replace one that exists.

    >>> hj.plot.save(hj.plot.tornado({"beta": 1.0}), "tornado.pdf")
    """
    require_axes(ax)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` must be a file's name, not {repr(path)[:60]}.")
    form = Path(path).suffix.lstrip(".").lower()
    require_known("figure format", form, [*FORMATS, *_AS_TIKZ])
    if form in FORMATS:
        write_file(path, image(figure_of(ax), form, _PRINT_DPI), overwrite)
        return
    layouts = [artist.layout for artist in ax.artists if isinstance(artist, Drawn)]
    if not layouts:
        raise InputError(f"Only a figure from `plot.diagram` can be saved as .{form}. Save this one as .pdf for LaTeX.")
    write_file(path, _AS_TIKZ[form](layouts[-1]).encode(), overwrite)
