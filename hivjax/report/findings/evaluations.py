"""Scenarios with their costs and their toll, for someone who holds a budget."""

from functools import partial

import numpy as np
import pandas as pd

from hivjax.calibrate.problem.curves import TAILS_95
from hivjax.decide.evaluation.result import Evaluation
from hivjax.decide.frontier import DOMINATED, EFFICIENT
from hivjax.model.entries import value_of
from hivjax.report import amounts
from hivjax.report.amounts import WORDS, amount, range_of, signed
from hivjax.report.figures import decisions as figures
from hivjax.report.page import Figure, Report, Table

_HEALTH = ("deaths", "infections", "dalys")  # in the order in which they are told


def describe_evaluation(report: Report, result: Evaluation, wtp: float | None = None, period: str = "") -> None:
    """`period` is in words, if the model's own times would not do."""
    period = period or amounts.period(result.between, result.model._spec.time_unit)
    names = ", ".join(map(str, result.scenarios[1:]))
    report.title = f"{names}: the effect from {period}" if len(result.scenarios) == 2 else f"Scenarios from {period}"
    sentences = [
        f'From {period}, "{name}" {toll(result, index)}.' for index, name in enumerate(result.scenarios) if index
    ]
    report.finding = "\n".join([*sentences, *_choice(result, wtp)])
    report.data = {"model": result.model.name, **record(result, wtp)}
    report.tables["totals"] = _totals(result)
    add_details(report, result, wtp)
    report.assumptions = assumptions(result)


def toll(result: Evaluation, scenario: int) -> str:
    """As in "brings 300 more HIV deaths (95% range 200 to 400), and saves 2 million"."""
    measures = [measure for measure in _HEALTH if measure in result.measures]
    health = [_more_or_fewer(_without_noise(result, own, scenario), WORDS[own], own == measures[0]) for own in measures]
    clauses = [f"brings {listed(health)}"] if health else []
    if "cost" in result.measures:
        extra = _without_noise(result, "cost", scenario)
        verb = "saves {}" if extra.mean() < 0 else "costs {} more"
        size = extra if extra.mean() >= 0 else -extra
        clauses.append(verb.format(amount(size.mean()) + range_of(size)) if extra.any() else "costs the same")
    return ", and ".join(clauses)


def _without_noise(result: Evaluation, measure: str, scenario: int) -> np.ndarray:
    """The differences from the baseline, or zeros if all are within the solver's error."""
    extra = result._extra(measure)[scenario]
    is_real = np.any(np.abs(extra) > result._rtol * np.abs(result._groups[()][measure][0]))
    return extra if is_real else np.zeros_like(extra)


def _more_or_fewer(extra: np.ndarray, noun: str, is_first: bool) -> str:
    if not extra.any():
        return f"no change in {noun}"
    size = extra if extra.mean() >= 0 else -extra
    return f"{amount(size.mean())} {'more' if extra.mean() >= 0 else 'fewer'} {noun}{range_of(size, is_first)}"


def listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _choice(result: Evaluation, wtp: float | None) -> list[str]:
    if not result._has_ratios:
        return []
    found = []
    status, icer = result._frontier
    if len(result.scenarios) == 2 and status == (EFFICIENT, EFFICIENT):
        is_saving = np.isfinite(icer[0])
        found.append(
            f"That is {amount(np.nanmax(icer))} {'saved for each DALY lost' if is_saving else 'for each DALY averted'}."
        )
    elif len(result.scenarios) == 2 and DOMINATED in status:
        found.append("It is no dearer, and no worse." if status[0] == DOMINATED else "It is no cheaper, and no better.")
    return found + best_choice(result, wtp)


def best_choice(result: Evaluation, wtp: float | None) -> list[str]:
    """A sentence, if a DALY has a price."""
    if wtp is None:
        return []
    benefit = result._net_benefit(wtp, result._extra("dalys"), result._extra("cost"))
    best = int(benefit.mean(1).argmax())
    choice = f'If a DALY is worth {amount(wtp)}, the best choice is "{result.scenarios[best]}"'
    if benefit.shape[1] > 1:
        choice += f", as it is for {share(result.acceptability(wtp).iloc[best])} of the parameter sets"
        choice += f". Removing all doubt would be worth {amount(float(result.evpi(wtp)))}"
    return [f"{choice}."]


def share(value: float) -> str:
    """It is 0% or 100% only if it is exactly so."""
    return f"{np.clip(value, 0.01, 0.99) if 0 < value < 1 else value:.0%}"


def record(result: Evaluation, wtp: float | None) -> dict[str, object]:
    """For JSON. Each total is a mean over the members, with the range of 95% of them."""

    def summary(values: np.ndarray) -> dict[str, float]:
        return dict(zip(("value", "lower", "upper"), (values.mean(), *np.quantile(values, TAILS_95))))

    table = result.to_pandas()
    scenarios: dict[str, dict[str, object]] = {}
    for index, name in enumerate(result.scenarios):
        scenarios[name] = {measure: summary(result._groups[()][measure][index]) for measure in result.measures}
        scenarios[name]["extra"] = {measure: summary(result._extra(measure)[index]) for measure in result.measures}
        scenarios[name] |= {key: table[key].iloc[index] for key in ("icer", "status") if key in table}
    found: dict[str, object] = {
        "between": result.between,
        "discount": result.discount,
        "members": int(result.ok.sum()),
        "failed": result.failed,
        "scenarios": scenarios,
        "by_stratum": {own: result.to_pandas(own).reset_index().to_dict("records") for own in result.by_stratum},
    }
    if wtp is not None:
        found |= {"wtp": wtp, "acceptability": result.acceptability(wtp).to_dict(), "evpi": result.evpi(wtp)}
    return found


def _totals(result: Evaluation) -> Table:
    table = result.to_pandas().reset_index()
    cells = {"scenario": table["scenario"], **{WORDS[own]: table[own].map(amount) for own in result.measures}}
    if result._has_ratios:
        cells["cost per DALY averted"] = [
            amount(icer) if np.isfinite(icer) else "the cheapest" if status == EFFICIENT else status
            for icer, status in zip(table["icer"], table["status"])
        ]
    return Table("Totals", table, readable=pd.DataFrame(cells), first=True)


def add_details(report: Report, result: Evaluation, wtp: float | None) -> None:
    """Who is affected, the cost-effectiveness plane and acceptability, as far as the model gives them."""
    is_ensemble = result.ok.sum() > 1
    health = [measure for measure in _HEALTH if measure in result.measures]
    groups = figures.affected_groups(result)
    if health:
        ranges = " Lines span 95% of the parameter sets." if is_ensemble else ""
        report.figures["affected"] = Figure(
            f"The change from the baseline, over the whole period.{ranges}",
            partial(figures.affected, result, health),
            heading="Who is affected" if len(groups) > 1 else "The effect on health",
        )
        report.tables["affected"] = _affected(result, health, groups)
    if not result._has_ratios:
        return
    cloud = " Each small mark is one parameter set, and the large one is their mean." if is_ensemble else ""
    report.figures["plane"] = Figure(
        f"The cost-effectiveness plane. Further right is healthier, and lower is cheaper.{cloud}",
        partial(figures.plane, result, wtp),
        heading="Cost against health",
    )
    if is_ensemble:
        values = figures.wtp_range(result, wtp)
        curves = result.acceptability(values)
        if np.ptp(curves.to_numpy(), axis=0).any():  # flat lines would say nothing that the plane does not
            caption = "How sure the choice is, for each value that is put on a DALY."
            report.figures["acceptability"] = Figure(caption, partial(figures.acceptability, result, values))
        curves = curves.reset_index(allow_duplicates=True)
        curves.insert(len(curves.columns), "evpi", result.evpi(values), allow_duplicates=True)
        report.tables["acceptability"] = Table("Acceptability and EVPI", curves, shown=False)


def _affected(result: Evaluation, health: list[str], shown: list[tuple[str, ...]]) -> Table:
    """The file has every stratum and measure. The page has the groups that hold all that is counted."""
    numbers = [
        (name, *(group or ("", "")), measure, values[0].mean(), extra.mean(), *np.quantile(extra, TAILS_95))
        for index, name in enumerate(result.scenarios[1:], start=1)
        for group, measures in result._groups.items()
        for measure, values in measures.items()
        if measure in result.measures
        for extra in [result._extra(measure, group)[index]]
    ]
    headings = ["scenario", "stratum", "label", "measure", "baseline", "change", "lower", "upper"]
    cells = [
        (name, figures.group_name(group), *(_change(result._extra(measure, group)[index]) for measure in health))
        for index, name in enumerate(result.scenarios[1:], start=1)
        for group in shown
    ]
    readable = pd.DataFrame(cells, columns=["scenario", "group", *map(WORDS.get, health)])
    readable = readable.iloc[:, 1:] if len(result.scenarios) == 2 else readable
    return Table(
        "Change from the baseline", pd.DataFrame(numbers, columns=headings), readable=readable, under="affected"
    )


def _change(extra: np.ndarray) -> str:
    return signed(extra.mean()) + range_of(extra)


def assumptions(result: Evaluation) -> list[str]:
    model = result.model
    spec = model._spec
    members = int(result.ok.sum())
    found = [f"The model is {model.name}. {spec.doc}".strip()]
    if members > 1:
        found.append(
            f"Each figure is a mean over {members} parameter sets, the same for every scenario, and each range holds "
            "95% of them. What the sets do not vary counts as known, and so does the model's structure."
        )
    else:
        found.append("One set of parameters was run, so there are no ranges. That does not make the figures certain.")
    if result.failed:
        found.append(f"{result.failed} more parameter set(s) failed, and are left out of every scenario alike.")
    found += result.notes
    if spec.programmes:
        found.append(
            "Spending buys coverage with diminishing returns. "
            + " ".join(_programme(result, n) for n in spec.programmes)
        )
    return found


def _programme(result: Evaluation, name: str) -> str:
    spec = result.model._spec

    def told(number: str, scale: float = 1.0, sign: str = "") -> str:
        key = f"{name}.{number}"
        if key not in spec.parameters or any(override.target.parameter == key for override in spec.overrides):
            return "a changing amount"
        values = scale * np.atleast_1d(value_of(spec, result.model._values, key))
        return amount(values.mean()) + sign + range_of(values)

    cost = told("unit_cost")
    most = told("saturation", 100, "%")
    return f"For {name}, a person's year costs {cost} at first, and coverage is at most {most}."
