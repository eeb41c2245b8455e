"""Findings, as text, as files and as one self-contained HTML page."""

import base64
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import metadata, resources
from itertools import islice
from typing import TYPE_CHECKING, TypeAlias

from hivjax import __version__
from hivjax.data.writing import Folder, csv_text
from hivjax.errors import HivjaxError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from hivjax.model.parts import Caption

PAGE = "report.html"
_ROWS_ON_PAGE = 150

Images: TypeAlias = dict[str, dict[str, bytes]]  # by the figure's name, and then by format


@dataclass
class Table:
    caption: str
    columns: "pd.DataFrame | Mapping[str, Sequence[object]]"  # plain lists spare a quick command loading pandas
    shown: bool = True  # in the terminal and on the page; a long table is only a file
    readable: "pd.DataFrame | None" = None  # what is shown in place of `columns`, which the file has
    under: str = ""  # the figure that it follows on the page; by default it follows them all
    first: bool = False  # whether it comes before the figures

    @property
    def _shown(self) -> "pd.DataFrame | Mapping[str, Sequence[object]]":
        return self.columns if self.readable is None else self.readable

    @property
    def headings(self) -> list[str]:
        return [str(name) for name in self._shown]

    @property
    def length(self) -> int:
        return max((len(column) for _, column in self._shown.items()), default=0)

    def cells(self, most_rows: int | None = None) -> list[list[str]]:
        rows = zip(*(column for _, column in self._shown.items()))
        return [[_cell(value) for value in row] for row in islice(rows, most_rows)]

    def csv(self) -> bytes:
        import pandas as pd

        return csv_text(pd.DataFrame(self.columns))


@dataclass
class Figure:
    caption: str
    draw: Callable[[], "Axes"]  # called only if the figure is wanted
    is_optional: bool = False  # whether a model may lack it, in which case a note says why
    heading: str = ""


@dataclass
class Report:
    title: str = ""
    finding: str = ""
    notes: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    tables: dict[str, Table] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)
    files: dict[str, Callable[[], str]] = field(default_factory=dict)
    data: dict[str, object] = field(default_factory=dict)  # what --json prints
    warnings: list[str] = field(default_factory=list)
    command: str = ""

    def text(self) -> str:
        parts = [self.finding]
        for table in self.tables.values():
            if table.shown and table.length:
                parts.append("\n".join([table.caption, *aligned([table.headings, *table.cells()])]))
        if self.notes:
            parts.append("\n".join(self.notes))
        if self.assumptions:
            parts.append("\n".join(["Assumptions", *(f"- {line}" for line in self.assumptions)]))
        return "\n\n".join(parts)

    def draw(self, form: str) -> Images:
        """Each figure as PNG, for the page, and in the format `form`."""
        import matplotlib.pyplot as plt

        from hivjax.report.figures.canvas import figure_of, image

        images = {}
        for name, figure in list(self.figures.items()):
            try:
                drawn = figure_of(figure.draw())
            except HivjaxError as error:
                if not figure.is_optional:
                    raise
                self.notes.append(f"Left out of the page: the {name}. {error}")
                del self.figures[name]
                continue
            images[name] = {kind: image(drawn, kind) for kind in {"png", form}}
            plt.close(drawn)
        return images

    def write(self, folder: Folder, images: Images, form: str) -> None:
        for name, table in self.tables.items():
            folder.write(f"{name}.csv", table.csv())
        for name, content in self.files.items():
            folder.write(name, content())
        for name, kinds in images.items():
            folder.write(f"{name}.{form}", kinds[form])
        folder.write(PAGE, page_text([(self, images)]))


def page_text(sections: Sequence[tuple[Report, Images]]) -> str:
    """One page, with a section for each report and its images."""
    import jinja2

    template = (resources.files(__package__) / "page.j2").read_text("utf-8")
    versions = [
        f"hivjax {__version__}",
        *(f"{package} {metadata.version(package)}" for package in ("jax", "optax", "numpy")),
        f"Python {platform.python_version()}",
    ]
    encoded = [
        (report, {name: base64.b64encode(kinds["png"]).decode() for name, kinds in images.items()})
        for report, images in sections
    ]
    page = jinja2.Environment(autoescape=True).from_string(template)
    return page.render(sections=encoded, first=sections[0][0], most_rows=_ROWS_ON_PAGE, versions=", ".join(versions))


def captioned(table: "pd.DataFrame", column: str, caption: Callable[[str], "Caption"]) -> "pd.DataFrame":
    """With the label and the unit of each name in `column`, if any has one."""
    captions = {name: caption(name) for name in dict.fromkeys(table[column])}
    described = table.copy()
    for field_ in ("label", "unit"):
        texts = {name: getattr(own, field_) for name, own in captions.items()}
        if any(texts.values()):
            described.insert(len(described.columns), field_, table[column].map(texts), allow_duplicates=True)
    return described


def aligned(rows: list[list[str]]) -> list[str]:
    """Indented lines, with the cells in columns."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or value != value:
        return "-"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
