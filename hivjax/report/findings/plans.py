"""The best split of a budget, for the one who holds it."""

import math
from functools import partial

import numpy as np
import pandas as pd

from hivjax.decide.allocation.plan import Plan
from hivjax.report import amounts
from hivjax.report.amounts import WORDS, amount, range_of, signed
from hivjax.report.figures import decisions as figures
from hivjax.report.findings import evaluations
from hivjax.report.page import Figure, Report, Table

_UNITS = {"dalys": "DALY", "infections": "infection", "deaths": "death"}
_KEYS = (
    "budget spend current burden current_burden beats_current marginal_cost reachable target converged notes".split()
)
_SAME_BUDGET = 1e-6


def describe_plan(report: Report, plan: Plan, wtp: float | None = None, period: str = "") -> None:
    """`period` is in words, if the model's own times would not do."""
    period = period or amounts.period(plan.between, plan.model._spec.time_unit)
    evaluation = plan.evaluation
    report.title = f"The best split of {amount(plan.budget)} a year" if plan.reachable else "The target is out of reach"
    report.finding = "\n".join([*_answer(plan, period), *evaluations.best_choice(evaluation, wtp)])
    report.notes = list(plan.notes)
    report.data = {
        "model": plan.model.name,
        "burden_name": plan.burden_name,
        **{key: getattr(plan, key) for key in _KEYS},
        "frontier": plan.frontier.to_dict("records"),
        **evaluations.record(evaluation, wtp),
        "failed": plan.failed + evaluation.failed,
    }
    report.figures["spending"] = Figure(
        "Spending a year on each programme.", partial(figures.spending, plan), heading="Current against best spending"
    )
    report.tables["spending"] = _spending(plan)
    evaluations.add_details(report, evaluation, wtp)
    if plan.target is None and len(plan.frontier) > 1:
        report.figures["frontier"] = Figure(
            "The least burden that each budget allows.", partial(figures.budgets, plan), heading="Other budgets"
        )
        readable = plan.frontier.map(amount).rename(columns={"burden": _noun(plan)})
        report.tables["frontier"] = Table("The best split of each", plan.frontier, readable=readable, under="frontier")
    report.assumptions = [
        f"The plan minimises the mean of {_noun(plan)}. It begins at the start of the period, stays the same from "
        "year to year, and spends the whole budget. The baseline is current spending.",
        *_bounds(plan),
        *evaluations.assumptions(evaluation),
    ]


def _noun(plan: Plan) -> str:
    return f"the total of {plan.burden_name}" if plan._is_of_an_output else WORDS[plan.burden_name]


def _answer(plan: Plan, period: str) -> list[str]:
    noun = f"in {_noun(plan)}" if plan._is_of_an_output else _noun(plan)
    current = sum(plan.current.values())
    if not plan.reachable:
        return [
            f"No budget was found that meets the target of {amount(plan.target or 0)} {noun} from {period}. The least "
            f"is {amount(plan.burden)}{range_of(plan.burdens)}, with {amount(sum(plan.spend.values()))} a year."
        ]
    averted = plan.current_burdens - plan.burdens
    size = averted if averted.mean() >= 0 else -averted
    percent = f", or {abs(averted.mean() / plan.current_burden):.1%}" if plan.current_burden else ""
    is_same = math.isclose(current, plan.budget, rel_tol=_SAME_BUDGET)
    against = "current spending" + ("" if is_same else f" of {amount(current)}")
    found = [
        f"From {period}, the best split of {amount(plan.budget)} a year {'averts' if averted.mean() >= 0 else 'adds'} "
        f"{amount(size.mean())} {noun}{range_of(size, explained=True)}{percent}, compared with {against}."
    ]
    is_ensemble = len(averted) > 1
    if plan.target is not None:
        least = (
            f"The least budget that meets the target of {amount(plan.target)} {noun} is {amount(plan.budget)} a year."
        )
        met = evaluations.share(float(np.mean(plan.burdens <= plan.target)))
        found.insert(
            0, f"{least} It does so on average, and for {met} of the parameter sets." if is_ensemble else least
        )
    if is_ensemble:
        beats = evaluations.share(plan.beats_current)
        found.append(f"It beats current spending for {beats} of the {len(averted)} parameter sets.")
    return found


def _spending(plan: Plan) -> Table:
    table = plan.to_pandas().reset_index()
    unit = "unit" if plan._is_of_an_output else _UNITS[plan.burden_name]
    cells = {
        "programme": table["programme"],
        "current": table["current"].map(amount),
        "best": table["spend"].map(amount),
        "change": (table["spend"] - table["current"]).map(signed),
        f"cost of averting one more {unit}": [
            amount(own) if own < math.inf else "no gain" for own in table["marginal_cost"]
        ],
    }
    return Table("Spending a year", table, readable=pd.DataFrame(cells), under="spending")


def _bounds(plan: Plan) -> list[str]:
    limits = [f"{name} gets at least {amount(low)}" for name, (low, _) in plan.bounds.items() if low > 0]
    limits += [f"{name} gets at most {amount(high)}" for name, (_, high) in plan.bounds.items() if high < math.inf]
    return [f"In a year, {evaluations.listed(limits)}."] if limits else []
