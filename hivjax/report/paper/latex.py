"""The frame of the document, and its tables and figures. It needs only the packages of a basic TeX Live."""

import math
from collections.abc import Sequence
from importlib import resources

import jinja2

from hivjax import __version__
from hivjax.formulas.typesetting.printer import number_tex
from hivjax.report.diagram.tikz import stand_ins

_DIGITS = 6  # of a value. Computed ones are good to more
_LINES_ON_A_PAGE = 40  # of a table, beyond which it runs over pages
_LETTERS_IN_A_CELL = 58  # on one line of the widest column


def number(value: float, digits: int = _DIGITS) -> str:
    return "--" if math.isnan(value) else f"${number_tex(value, digits)}$"


def equality(symbol: str, value: float, digits: int = _DIGITS) -> str:
    return f"${symbol} = {number_tex(value, digits)}$"


def complex_number(value: complex) -> str:
    """One with an imaginary part stands for its conjugate too."""
    pair = rf" \pm {number_tex(abs(value.imag), 4)} \,\mathrm{{i}}" if value.imag else ""
    return f"${number_tex(value.real, 4)}{pair}$"


def wrapped(centimetres: float, flush: str = "left") -> str:
    """A table's column whose text may take several lines."""
    ragged = "right" if flush == "left" else "left"
    return rf">{{\ragged{ragged}\arraybackslash}}p{{{centimetres}cm}}"


def table(label: str, caption: str, columns: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """`columns` is as for a tabular, and all else is LaTeX already."""
    title = rf"\caption{{{caption}}} \label{{tab:{label}}}"
    head = rf"\hline {' & '.join(headings)} \\ \hline"
    body = [rf"  {' & '.join(row)} \\" for row in rows]
    if sum(1 + max(map(len, row)) // _LETTERS_IN_A_CELL for row in rows) <= _LINES_ON_A_PAGE:
        opening = [r"\begin{table}[!htbp]", r"  \centering", f"  {title}", rf"  \begin{{tabular}}{{{columns}}}"]
        return "\n".join([*opening, f"  {head}", *body, r"  \hline", r"  \end{tabular}", r"\end{table}"])
    # A longtable overfills a page that it shares with a float, so it has its own pages.
    opening = [r"\clearpage", rf"\begin{{longtable}}{{{columns}}}", rf"  {title} \\"]
    repeated = [rf"  {head} \endfirsthead", rf"  {head} \endhead", r"  \hline \endfoot"]
    return "\n".join([*opening, *repeated, *body, r"\end{longtable}", r"\clearpage"])


def figure(name: str, caption: str) -> str:
    """Of the file NAME.pdf, shrunk if the page is too small for it."""
    lines = [
        r"\begin{figure}[!htbp]",
        r"  \centering",
        rf"  \fitted{{{name}.pdf}}",
        rf"  \caption{{{caption}}} \label{{fig:{name}}}",
        r"\end{figure}",
    ]
    return "\n".join(lines)


def document(title: str, sections: dict[str, list[str]], notes: Sequence[str]) -> str:
    """From the paragraphs of each section."""
    text = (resources.files(__package__) / "paper.tex.j2").read_text("utf-8")
    # LaTeX has its own use for Jinja's braces.
    environment = jinja2.Environment(
        block_start_string="((*", block_end_string="*))", variable_start_string="(((", variable_end_string=")))",
        comment_start_string="((=", trim_blocks=True, keep_trailing_newline=True,
    )  # fmt: skip
    written = {heading: paragraphs for heading, paragraphs in sections.items() if paragraphs}
    missing = stand_ins("".join([title, *notes, *(paragraph for own in written.values() for paragraph in own)]))
    return environment.from_string(text).render(
        title=title, sections=written, notes=notes, stand_ins=missing, version=__version__
    )
