"""What all figures share: colours, axes, labels, and their images."""

import io
from typing import TypedDict

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hivjax.errors import InputError, require_known

# Okabe and Ito's palette, which is safe for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
FORMATS = ("png", "svg", "pdf")
_TRUETYPE = 42  # many journals refuse the Type 3 fonts that Matplotlib embeds by default
_DASHES = ("-", "--", ":", "-.")


def literal(label: object) -> str:
    """A user's name as it is written: dollar signs would otherwise start mathematics."""
    return str(label)[:90].replace("$", r"\$").lstrip("_")


def require_axes(ax: object) -> None:
    if not isinstance(ax, Axes):
        raise InputError(f"`ax` must be Matplotlib axes, not {repr(ax)[:60]}.")


def labelled_axes(ax: Axes | None, x: str, y: str, height: float = 3.8) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, height), layout="constrained")[1]
    require_axes(ax)
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.yaxis.label.set_wrap(True)
    ax.locator_params(axis="x", steps=[1, 2, 5, 10])  # no tick on a year such as 2002.5
    ax.spines[["top", "right"]].set_visible(False)
    return ax


class LineStyle(TypedDict):
    color: str
    linestyle: str


def line_style(index: int) -> LineStyle:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index // len(COLOURS) % len(_DASHES)]}


def figure_of(ax: Axes) -> Figure:
    figure = ax.figure.figure  # axes may sit in a subfigure
    assert isinstance(figure, Figure)
    return figure


def image(figure: Figure, form: str) -> bytes:
    require_known("figure format", form, FORMATS)
    buffer = io.BytesIO()
    with rc_context({"pdf.fonttype": _TRUETYPE}):
        figure.savefig(buffer, format=form, dpi=150)
    return buffer.getvalue()
