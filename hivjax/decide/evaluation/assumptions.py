"""What an evaluation rests on, in words."""

import numpy as np

from hivjax.decide.evaluation.ledger import Discounting, Ledger
from hivjax.model.economics.quantities import Quantity
from hivjax.model.time import calendar_unit


def _shown(quantity: Quantity) -> str:
    if callable(quantity):
        return "by the model's formula"
    if isinstance(quantity, str):
        return quantity
    values = np.unique(np.asarray(quantity)).tolist()
    listed = " or ".join(f"{value:g}" for value in values)
    return f"{listed}, by stratum" if len(values) > 1 else listed


def assumptions(ledger: Ledger, discounting: Discounting) -> list[str]:
    spec = ledger.spec
    economics = ledger.economics
    found = [
        _counted("Infections", ledger.infections, "new_infection"),
        _counted("Deaths", ledger.deaths, "hiv_death"),
    ]
    if economics.gives_dalys:
        weights = "; ".join(f"{name} {_shown(weight)}" for name, weight in economics.disability.items())
        lost = "none" if economics.years_lost is None else _shown(economics.years_lost)
        found.append(
            f"DALYs are years lived with disability (weights: {weights or 'none'}) and years lost to HIV deaths (for "
            f"each: {lost}). A death's years count in full, also beyond the period."
        )
    if "cost" in ledger.measures:
        unit = str(calendar_unit(spec.time_unit)).removesuffix("s")
        parts = ["the programmes' spending a year"] if spec.programmes else []
        parts += [] if economics.cost is None else [f"the model's other costs, which are a rate per {unit}"]
        found.append(f"Costs are {', and '.join(parts)}. Money is in the model's own currency.")
    elif economics.gives_dalys:
        found.append("Costs are not counted, because the model has neither programmes nor a `cost`.")
    if discounting.discount:
        found.append(
            f"Costs and DALYs are discounted at {100 * discounting.discount:g}% a year from the period's start. "
            "Infections and deaths are not discounted."
        )
    return found


def _counted(label: str, flows: tuple[str, ...], mark: str) -> str:
    if not flows:
        return f"{label} are not counted, because no flow is marked {mark}."
    return f"{label} are the {'flows' if len(flows) > 1 else 'flow'} {', '.join(flows)}."
