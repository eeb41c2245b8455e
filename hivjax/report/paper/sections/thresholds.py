"""R0: its formula, its value, and how it responds to each parameter."""

import numpy as np
from matplotlib.axes import Axes

from hivjax.dynamics.stability.strains import INVASION, OWN_R0
from hivjax.errors import NoFormulaError
from hivjax.formulas.reading.entries import in_time
from hivjax.formulas.typesetting.parts import R0, Parts
from hivjax.model.notation import tex_name
from hivjax.report.figures.sensitivities import tornado
from hivjax.report.page import Figure, Table
from hivjax.report.paper import latex
from hivjax.report.paper.sections.draft import Draft
from hivjax.sensitivity.local import elasticities

_DIGITS = 4  # of a threshold
_MOST_ELASTICITIES = 40  # a page
_NEGLIGIBLE = 1e-9  # an elasticity below this is a rounded zero
_TIE = 1e-6  # relative
_FOUR_DECIMALS = 1e-3  # the least elasticity of which four decimals show two digits
_WIDTH = 4.8  # inches of the figure, as is the next
_BAR = 0.2
_OTHER_THRESHOLDS = {
    "growth_rate": "A small infection grows at the rate {}.",
    "population_growth": "Without infection the population grows at the rate {}.",
    "R0_prevalence": "The threshold number for the share infected is {}.",
}
_OF_A_CYCLE = (
    "It is the number by which new infections must be divided for a small infection neither to grow nor to decay "
    "over the cycle."
)


def threshold_section(draft: Draft) -> list[str]:
    if draft.analysis is None:
        return []
    if not draft.has_r0:
        draft.leave_out("R0, the steady states and the elasticities", draft.analysis.reason)
        return []
    thresholds = draft.analysis.thresholds
    draft.report.tables["thresholds"] = Table(
        "Thresholds", {"quantity": list(thresholds), "value": list(thresholds.values())}
    )
    paragraphs = [] if draft.at is None else [_freezing(draft, draft.at)]
    if draft.is_steady:
        paragraphs += draft.formula("the formula of the disease-free state", Parts.disease_free)
        paragraphs += draft.formula("the formula of R0", Parts.r0) or draft.formula("F and V", Parts.matrices)
    else:
        remedy = "" if draft.spec.ages else " Freeze it at a time (--at) for those of constant coefficients."
        draft.leave_out(
            "the formulas of R0, of the steady states and of their stability",
            f"The model is periodic, so R0 is computed from its cycle.{remedy}",
        )
    return [*paragraphs, _numbers(thresholds, draft.is_steady)]


def _freezing(draft: Draft, at: float) -> str:
    values = draft.analysed._values
    single = [name for name in in_time(draft.spec) if not np.ndim(values[name])]
    listed = ", ".join(latex.equality(draft.symbols[name], float(values[name])) for name in single)
    when = f", when {listed}" if listed else ""
    pulses = " Its pulses are left out." if draft.spec.pulses else ""
    return f"From here on the model is frozen at the time {latex.number(at)}{when}.{pulses}"


def _numbers(thresholds: dict[str, float], is_steady: bool) -> str:
    sentences = [rf"At the values of Table~\ref{{tab:parameters}}, {latex.equality(R0, thresholds['R0'], _DIGITS)}."]
    if not is_steady:
        sentences.append(_OF_A_CYCLE)
    for name, value in thresholds.items():
        number = latex.number(value, _DIGITS)
        if name in _OTHER_THRESHOLDS:
            sentences.append(_OTHER_THRESHOLDS[name].format(number))
        elif name.startswith(OWN_R0):
            sentences.append(f"The {_infection(name.removeprefix(OWN_R0))} has its own number of {number}.")
        elif name.startswith(INVASION):
            invader, _, resident = name.removeprefix(INVASION).partition(" at ")
            where = f"Where the {_infection(resident)} is endemic"
            sentences.append(f"{where}, the {_infection(invader)} has the invasion number {number}.")
    return " ".join(sentences)


def _infection(strain: str) -> str:
    """A strain is named by its compartments, as in "L+I"."""
    return f"infection in $({', '.join(map(tex_name, strain.split('+')))})$"


def sensitivity_section(draft: Draft) -> list[str]:
    if not draft.has_r0:
        return []
    paragraphs = draft.formula("the formulas of the elasticities", Parts.elasticities) if draft.is_steady else []
    with draft.leaving_out("the values of the elasticities"):
        paragraphs += _elasticities(draft)
    return paragraphs


def _elasticities(draft: Draft) -> list[str]:
    found = elasticities(draft.analysed, "R0", at=draft.at)
    single = {name: float(value) for name, value in found.items() if not np.ndim(value)}
    acting = [(name, value) for name, value in single.items() if abs(value) > _NEGLIGIBLE]
    if not acting:
        raise NoFormulaError("R0 is zero or infinite, or no single parameter changes it.")
    acting.sort(key=lambda pair: -abs(pair[1]))
    names, values = zip(*acting)
    draft.report.tables["elasticities"] = Table("Elasticities of R0", {"parameter": names, "elasticity": values})
    shown = dict(acting[:_MOST_ELASTICITIES])
    draft.report.figures["elasticities"] = Figure("The elasticities of R0.", lambda: _draw(shown))

    caption = f"The elasticities of ${R0}$."
    has_zeros = len(acting) < len(single)
    are_all_single = len(single) == len(found)
    others = ""
    if len(shown) < len(acting):
        others = " All others are smaller."
    elif has_zeros and are_all_single:
        others = " That of any other parameter is 0."
    strongest = [name for name, value in shown.items() if abs(value) > (1 - _TIE) * abs(values[0])]
    rows = [
        (draft.symbol(name), f"${value:+.4f}$" if abs(value) >= _FOUR_DECIMALS else latex.number(value, 2))
        for name, value in shown.items()
    ]
    return [
        r"Table~\ref{tab:elasticities} and Figure~\ref{fig:elasticities} have the values. "
        rf"${R0}$ responds most to {draft.listed(strongest)}: a rise of 1\% in {draft.symbol(names[0])} changes it by "
        rf"about ${values[0]:+.3g}$\%.",
        latex.table("elasticities", caption + others, "lr", ["Parameter", "Elasticity"], rows),
        latex.figure("elasticities", caption),
    ]


def _draw(values: dict[str, float]) -> Axes:
    ax = tornado(values)
    ax.figure.set_size_inches(_WIDTH, 0.9 + _BAR * len(ax.patches))  # type: ignore[union-attr]
    return ax
