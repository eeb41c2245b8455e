"""The sections in their order."""

from hivjax.model.model import Model
from hivjax.report.findings.analyses import verdict_of
from hivjax.report.page import Report
from hivjax.report.paper.sections.draft import Draft
from hivjax.report.paper.sections.model import model_section
from hivjax.report.paper.sections.states import stability_section, states_section
from hivjax.report.paper.sections.thresholds import sensitivity_section, threshold_section


def sections_of(report: Report, model: Model, at: float | None, seconds: float) -> dict[str, list[str]]:
    """The paragraphs under each heading. The figures, the tables and the notes go into `report`."""
    draft = Draft(report, model, at, seconds)
    if draft.analysis is not None:
        report.finding = verdict_of(draft.analysis)
    return {
        "The model": model_section(draft),
        "The basic reproduction number": threshold_section(draft),
        "Steady states": states_section(draft),
        "Stability and the course of the epidemic": stability_section(draft),
        "Sensitivity": sensitivity_section(draft),
    }
