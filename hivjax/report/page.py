"""A command's findings, as text, as files and as one self-contained HTML page."""

import base64
import platform
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import metadata, resources
from typing import Any

from hivjax import __version__
from hivjax.data.writing import Folder, csv_text

PAGE = "report.html"
_ROWS_ON_PAGE = 150


@dataclass
class Table:
    caption: str
    frame: Any
    shown: bool = True  # in the terminal and on the page; a long table is only a file


@dataclass
class Figure:
    caption: str
    draw: Callable[[], Any]  # returns axes, and is called only if the figure is wanted


@dataclass
class Report:
    title: str = ""
    finding: str = ""
    notes: list[str] = field(default_factory=list)
    tables: dict[str, Table] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)
    files: dict[str, Callable[[], str]] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)  # what --json prints
    warnings: list[str] = field(default_factory=list)
    command: str = ""

    def text(self) -> str:
        parts = [self.finding]
        for table in self.tables.values():
            if table.shown and len(table.frame):
                rows = [[str(name) for name in table.frame.columns], *_cells(table.frame)]
                widths = [max(map(len, column)) for column in zip(*rows)]
                parts.append(
                    "\n".join(
                        [table.caption, *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
                    )
                )
        return "\n\n".join([*parts, *["\n".join(self.notes)] * bool(self.notes)])

    def draw(self, form: str) -> dict[str, dict[str, bytes]]:
        """Each figure as PNG, for the page, and in the format `form`."""
        import matplotlib.pyplot as plt

        from hivjax.report.plot import image

        images = {}
        for name, figure in self.figures.items():
            drawn = figure.draw().figure
            images[name] = {kind: image(drawn, kind) for kind in {"png", form}}
            plt.close(drawn)
        return images

    def page(self, images: dict[str, dict[str, bytes]]) -> str:
        import jinja2

        template = jinja2.Environment(autoescape=True).from_string(
            (resources.files(__package__) / "page.j2").read_text("utf-8")
        )
        versions = [
            f"hivjax {__version__}",
            *(f"{p} {metadata.version(p)}" for p in ("jax", "optax", "numpy")),
            f"Python {platform.python_version()}",
        ]
        return template.render(
            report=self,
            figures=[(f.caption, base64.b64encode(images[name]["png"]).decode()) for name, f in self.figures.items()],
            tables=[
                (t.caption, list(t.frame.columns), _cells(t.frame[:_ROWS_ON_PAGE]), len(t.frame))
                for t in self.tables.values()
                if t.shown and len(t.frame)
            ],
            versions=", ".join(versions),
        )

    def write(self, folder: Folder, images: dict[str, dict[str, bytes]], form: str) -> None:
        for name, table in self.tables.items():
            folder.write(f"{name}.csv", csv_text(table.frame))
        for name, content in self.files.items():
            folder.write(name, content())
        for name, kinds in images.items():
            folder.write(f"{name}.{form}", kinds[form])
        folder.write(PAGE, self.page(images))


def _cells(frame: Any) -> list[list[str]]:
    def shown(cell: Any) -> str:
        if isinstance(cell, bool):
            return "yes" if cell else "no"
        return "-" if cell is None or cell != cell else f"{cell:.6g}" if isinstance(cell, float) else str(cell)

    return [[shown(cell) for cell in row] for row in frame.astype(object).values.tolist()]
