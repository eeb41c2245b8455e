"""Scenarios, and least-cost campaigns and schedules."""

import pandas as pd

from hivjax.decide.campaigns import Campaign
from hivjax.decide.control.result import Control
from hivjax.model.model import Model
from hivjax.report.figures.controls import frontier
from hivjax.report.figures.schedules import control
from hivjax.report.page import Figure, Report, Table


def describe_campaign(report: Report, best: Campaign, model: Model | None = None) -> None:
    report.title = "Least-cost campaign" if model is None else f"Least-cost campaign for {model.name}"
    report.finding = best.message
    keys = ("reachable", "message", "p", "T", "cost", "target", "frontier")
    report.data = {key: getattr(best, key) for key in keys} | {"R0": best.r0}
    report.tables["frontier"] = Table(f"Campaigns with R0 = {best.target:g}", best.to_pandas())
    report.figures["frontier"] = Figure("The frontier and the best campaign.", lambda: frontier(best))


def describe_schedule(report: Report, best: Control, *, is_ensemble: bool = False) -> None:
    names = ", ".join(best.schedules)
    report.title = f"Optimal control of {names} in {best.model.name}"
    report.finding = f"The best schedule of {names} has a total of {best.total:.6g}, {best.comparison}."
    limits = [f"{name} peaks at {best.peaks[name]:.6g}, and its limit is {own:g}." for name, own in best.limits.items()]
    report.notes = [*limits, *best.notes]
    keys = ("burden", "cost", "terminal", "total", "baseline", "uncontrolled")
    totals = {key: getattr(best, key) for key in keys}
    report.data = {"control": best.name, "t": best.t, "values": best.values, "converged": best.converged, **totals}
    caption = "Totals (means over the ensemble)" if is_ensemble else "Totals"
    report.tables["totals"] = Table(caption, pd.DataFrame([totals]))
    report.tables["schedule"] = Table("Schedule", best.to_pandas().reset_index(allow_duplicates=True))
    report.figures["schedule"] = Figure("The best schedule.", lambda: control(best))


def describe_comparison(report: Report, table: pd.DataFrame) -> None:
    """Of what `compare` returns."""
    first, last = table.attrs["between"]
    report.title = "Scenarios"
    report.finding = f"What each scenario averts from {first:g} to {last:g} ({table.attrs['time_unit']})."
    report.notes = [f'"{label}" counts {", ".join(names)}.' for label, names in table.attrs["counted"].items()]
    report.tables["averted"] = Table("Medians over the members, with 95% intervals", table.reset_index())
