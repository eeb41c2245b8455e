"""What all figures share: colours, axes, labels, and their images."""

import io
import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypedDict

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hivjax.errors import InputError, require_known
from hivjax.model.notation import tex_names
from hivjax.model.strata import joined, split

# Okabe and Ito's palette, which is safe for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
FORMATS = ("png", "svg", "pdf")
_TRUETYPE = 42  # many journals refuse the Type 3 fonts that Matplotlib embeds by default
_DASHES = ("-", "--", ":", "-.")
MOST_LINES = len(COLOURS) * len(_DASHES)  # that `line_style` tells apart
_FEW_LINES = 4  # a longer legend would cover the lines, so it goes beside them
_LEGEND_ROWS = 14
_WORD = r"\mathrm"  # how TeX for a name begins if that is no symbol
_SCREEN_DPI = 150
_PANEL_HEIGHT = 2.8


def literal(label: object) -> str:
    """A user's name as it is written: dollar signs would otherwise start mathematics."""
    return str(label)[:90].replace("$", r"\$").lstrip("_")


def symbols(names: Iterable[str]) -> dict[str, str]:
    """Names as a paper prints them: beta1 is a Greek letter with a subscript, and prevalence stays a word.

    The labels of strata stay in their brackets, since as subscripts they are too small to read in a legend.
    """
    parts = {name: split(str(name)) for name in names}
    tex = tex_names(whole for whole, _ in parts.values())
    printed = {whole: literal(whole) if own.startswith(_WORD) else f"${own}$" for whole, own in tex.items()}
    return {name: joined(printed[whole], list(map(literal, indices))) for name, (whole, indices) in parts.items()}


def symbol(name: str) -> str:
    return symbols([name])[name]


def with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({literal(unit)})" if unit else label


def require_axes(ax: object) -> None:
    if not isinstance(ax, Axes):
        raise InputError(f"`ax` must be Matplotlib axes, not {repr(ax)[:60]}.")


def labelled_axes(ax: Axes | None, x: str, y: str, height: float = 3.8) -> Axes:
    """Labelled with plain text, which may be a user's."""
    return typeset_axes(ax, literal(x), literal(y), height)


def typeset_axes(ax: Axes | None, x: str, y: str, height: float = 3.8) -> Axes:
    """The labels may hold mathematics, so a user's text in them must come from `literal` or `symbol`."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, height), layout="constrained")[1]
    require_axes(ax)
    ax.set(xlabel=x, ylabel=y)
    ax.yaxis.label.set_wrap(True)
    ax.locator_params(axis="x", steps=[1, 2, 5, 10])  # no tick on a year such as 2002.5
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panel_axes(count: int, width: float = 4.4) -> list[Axes]:
    """Of a new figure, two in a row."""
    import matplotlib.pyplot as plt

    columns = min(2, count)
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(width * columns, _PANEL_HEIGHT * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def add_legend(ax: Axes, most_inside: int = _FEW_LINES) -> None:
    """With each label once."""
    entries = {label: handle for handle, label in zip(*ax.get_legend_handles_labels())}
    if 0 < len(entries) <= most_inside:
        ax.legend(entries.values(), entries, frameon=False, fontsize="small")
    elif 0 < len(entries) <= MOST_LINES:
        columns = math.ceil(len(entries) / _LEGEND_ROWS)
        ax.legend(
            entries.values(),
            entries,
            frameon=False,
            fontsize="small",
            loc="upper left",
            bbox_to_anchor=(1, 1),
            ncols=columns,
        )


def legend_below(*axes: Axes) -> None:
    """One for all these axes of a figure, with each label once."""
    entries = {label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels())}
    axes[0].figure.legend(
        entries.values(), entries.keys(), frameon=False, fontsize="small", loc="outside lower center", ncols=4
    )


class LineStyle(TypedDict):
    color: str
    linestyle: str


def line_style(index: int) -> LineStyle:
    """Neighbours differ in their dashes too, for print in grey."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def figure_of(ax: Axes) -> Figure:
    figure = ax.figure.figure  # axes may sit in a subfigure
    assert isinstance(figure, Figure)
    return figure


@contextmanager
def _with_truetype() -> Iterator[None]:
    """fontTools, which embeds the fonts, would log that the dates in Matplotlib's Computer Modern are too early."""

    def is_news(record: logging.LogRecord) -> bool:
        return "timestamp" not in record.getMessage()

    logger = logging.getLogger("fontTools.ttLib.tables._h_e_a_d")
    logger.addFilter(is_news)
    try:
        with rc_context({"pdf.fonttype": _TRUETYPE}):
            yield
    finally:
        logger.removeFilter(is_news)


def image(figure: Figure, form: str, dpi: int = _SCREEN_DPI) -> bytes:
    require_known("figure format", form, FORMATS)
    buffer = io.BytesIO()
    with _with_truetype():
        figure.savefig(buffer, format=form, dpi=dpi)
    return buffer.getvalue()
