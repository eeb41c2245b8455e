"""What becomes of the infection."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from hivjax.dynamics.verdict.analysis import Analysis
from hivjax.model.model import Model
from hivjax.numerics.arrays import Array
from hivjax.report.page import Figure, Report, Table
from hivjax.report.paper.overview import Overview
from hivjax.solve.simulate import simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIGURE_RTOL = 1e-4  # finer than a figure can show
_OPENINGS = {
    "no threshold": "No threshold",
    "on the threshold": "The infection is on the threshold",
    "depends on the start": "The outcome depends on the start",
    "undecided": "Undecided",
}


def verdict_of(found: Analysis) -> str:
    opening = _OPENINGS.get(found.verdict, f"The infection {found.verdict}")
    return f"{opening}. {found.reason}"


def describe_analysis(report: Report, found: Analysis, model: Model | None = None) -> None:
    """With the model, figures show its flows, its equations and its course."""
    report.title = "Analysis" if model is None else f"Analysis of {model.name}"
    report.finding = verdict_of(found)
    order = 1.0 if model is None else float(model._spec.order(model._values))
    report.tables = _tables(found, order)
    if np.isinf(list(_totals(found.equilibrium or {}).values())).any():
        report.notes.append("A compartment that only counts, and that nothing reads, rises for ever: it is inf.")
    if model is None:
        return
    if found.effective_r:
        report.notes.append(f"To freeze the coefficients at a time, and analyse that model, give --at {model.start:g}.")
    report.data = {"model": model.name, **asdict(found)}
    report.figures |= Overview(model).figures()
    report.figures["trajectories"] = Figure("From the initial state.", lambda: _course(model))


def _course(model: Model) -> "Axes":
    from hivjax.report.figures.solutions import panels

    names = list(model.compartments)
    return panels(simulate(model, outputs=names, rtol=_FIGURE_RTOL), names, model._spec)


def _totals(state: Mapping[str, Array]) -> dict[str, float]:
    return {name: float(np.sum(value)) for name, value in state.items()}


def _tables(found: Analysis, order: float) -> dict[str, Table]:
    is_orbit = found.multipliers is not None and not found.equilibria  # a map's fixed point has multipliers too
    endemic = "Endemic state (mean over the period)" if is_orbit else "Endemic state"
    if found.thresholds.get("endemic_population_growth"):
        endemic += " (composition, at the initial size)"
    frozen = "Reproduction number along the trajectory, frozen at each time"
    eigenvalues = f"Rightmost eigenvalues, which are stable where |arg| > {order:g} pi / 2"
    tables = {}
    for name, caption, (key, value), rows in (
        ("thresholds", "Thresholds", ("quantity", "value"), found.thresholds),
        ("equilibrium", endemic, ("compartment", "value"), _totals(found.equilibrium or {})),
        ("conditions", "Published conditions", ("condition", "holds"), found.conditions),
        ("effective_r", frozen, ("time", "value"), found.effective_r or {}),
    ):
        if rows:
            tables[name] = Table(caption, {key: list(rows), value: list(rows.values())})
    for name, caption, values in (
        ("roots", eigenvalues if order < 1 else "Rightmost characteristic roots", found.roots),
        ("multipliers", "Leading Floquet multipliers" if is_orbit else "Leading multipliers", found.multipliers),
    ):
        if values is not None and values.size:
            tables[name] = Table(caption, {"real": values.real.tolist(), "imaginary": values.imag.tolist()})
    if sum(one.endemic for one in found.equilibria) > 1:
        listed = [
            {"kind": "endemic" if one.endemic else "disease-free", "stable": one.stable} | _totals(one.state)
            for one in found.equilibria
        ]
        tables["equilibria"] = Table(
            "Every steady state found", {key: [row[key] for row in listed] for key in listed[0]}
        )
    return tables
