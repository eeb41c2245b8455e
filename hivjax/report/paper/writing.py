"""A paper's folder, from the command line or from Python."""

import os

from hivjax.data.writing import Folder
from hivjax.dynamics.critical import single_model
from hivjax.errors import InputError, import_extra, own_messages, passed_on
from hivjax.formulas.symbolic import SECONDS, checked_limit
from hivjax.model.model import Model, Params
from hivjax.report.page import PAGE, Report
from hivjax.report.paper.escaping import escaped, sentence

FORMAT = "pdf"  # of the figures, which is what pdflatex includes
SOURCE = "paper.tex"
FILES = [
    SOURCE,
    "diagram.tikz",
    *(f"{name}.{FORMAT}" for name in ("diagram", "equations", "trajectories", "elasticities")),
    *(f"{name}.csv" for name in ("parameters", "thresholds", "states", "elasticities")),
]


def describe_paper(report: Report, model: Model, at: float | None, seconds: float | None) -> None:
    """The LaTeX is among the report's files. Any warning is one of its notes too."""
    import_extra("sympy", "symbolic")
    from hivjax.report.paper import latex
    from hivjax.report.paper.sections.contents import sections_of

    limit = checked_limit(SECONDS if seconds is None else seconds)
    with passed_on(stacklevel=2) as caught:
        sections = sections_of(report, single_model(model, None, "A paper"), at, limit)
    text = latex.document(escaped(model.name), sections, list(map(sentence, report.notes + own_messages(caught))))
    report.title = f"The model {model.name}"
    report.files[SOURCE] = lambda: text


def write_paper(
    folder: str | os.PathLike[str],
    model: Model,
    params: Params | None = None,
    *,
    at: float | None = None,
    seconds: float = SECONDS,
    overwrite: bool = False,
) -> list[str]:
    """Write `paper.tex` with its figures and tables, as `hivjax paper` does. It returns what was left out, and why.

    Args:
        folder: where to write.
        model: from `load_model` or `Model`.
        params: values that replace the model's, one for each parameter.
        at: a time at which to freeze the model for R0, the states and their stability.
        seconds: the time limit for the algebra of each formula.
        overwrite: whether to replace files that exist.

    >>> hj.write_paper("paper", hj.load_model("sica"))  # doctest: +SKIP
    []
    """
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"write_paper needs a folder's path first, not {repr(folder)[:60]}.")
    report = Report()
    with passed_on(stacklevel=2) as caught, Folder(folder, [*FILES, PAGE], overwrite) as staged:
        describe_paper(report, single_model(model, params, "write_paper"), at, seconds)
        images = report.draw(FORMAT)
        report.warnings = own_messages(caught)
        report.write(staged, images, FORMAT)
    return report.notes
