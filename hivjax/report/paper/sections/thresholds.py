"""R0: its formula, its value, and how it responds to each parameter."""

import numpy as np

from hivjax.errors import NoFormulaError
from hivjax.formulas.reading.entries import in_time
from hivjax.report.figures.sensitivities import tornado
from hivjax.report.page import Figure, Table
from hivjax.report.paper import latex
from hivjax.report.paper.escaping import sentence
from hivjax.report.paper.sections.draft import R0, Draft
from hivjax.sensitivity.local import elasticities

_DIGITS = 4  # of a threshold
_MOST_ELASTICITIES = 40  # a page
_NEGLIGIBLE = 1e-9  # an elasticity below this is a rounded zero
_FOUR_DECIMALS = 1e-3  # the least elasticity of which four decimals show two digits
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
        paragraphs += draft.formula("the formula of the disease-free state", "disease_free")
        paragraphs += draft.formula("the formula of R0", "r0") or draft.formula("F and V", "matrices")
    else:
        draft.leave_out(
            "the formulas of R0, of the steady states and of their stability",
            "The model is periodic, so R0 is computed from its cycle. Freeze it at a time (--at) for those of "
            "constant coefficients.",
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
        elif " of " in name:  # as in "R0 of hiv", for one of several infections
            sentences.append(f"The {sentence(name)} is {number}.")
    return " ".join(sentences)


def sensitivity_section(draft: Draft) -> list[str]:
    if not draft.has_r0:
        return []
    paragraphs = draft.formula("the formulas of the elasticities", "elasticities") if draft.is_steady else []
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
    draft.report.figures["elasticities"] = Figure("The elasticities of R0.", lambda: tornado(shown))

    caption = f"The elasticities of ${R0}$."
    others = ""
    if len(shown) < len(acting):
        others = " All others are smaller."
    elif len(acting) < len(found) == len(single):
        others = " That of any other parameter is 0."
    rows = [
        (draft.symbol(name), f"${value:+.4f}$" if abs(value) >= _FOUR_DECIMALS else latex.number(value, 2))
        for name, value in shown.items()
    ]
    return [
        r"Table~\ref{tab:elasticities} and Figure~\ref{fig:elasticities} have the values. "
        rf"${R0}$ responds most to {draft.symbol(names[0])}: a rise of 1\% changes it by about ${values[0]:+.3g}$\%.",
        latex.table("elasticities", caption + others, "lr", ["Parameter", "Elasticity"], rows),
        latex.figure("elasticities", caption),
    ]
