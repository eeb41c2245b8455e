"""hivjax analyze"""

from dataclasses import asdict

import typer

import hivjax as hj
from hivjax.cli import options as o
from hivjax.cli.session import Output, session
from hivjax.cli.simulate import panels

_OPENINGS = {
    "no threshold": "No threshold",
    "on the threshold": "The infection is on the threshold",
    "depends on the start": "The outcome depends on the start",
    "undecided": "Undecided",
}


def analyze(
    context: typer.Context,
    model_name: o.ModelName,
    preset: o.Preset = None,
    settings: o.Set = None,
    at: o.At = None,
    as_json: o.Json = False,
    out: o.Out = None,
    page: o.Page = None,
    form: o.Format = "png",
    overwrite: o.Overwrite = False,
) -> None:
    """Say what becomes of the infection and why, checked against a simulation."""
    import numpy as np

    from hivjax.report.page import Figure, Table

    with session(context, Output(out, page, form, overwrite, as_json), ["thresholds.csv"]) as report:
        model = o.load(model_name, preset, settings)
        found = hj.analyze(model, at=at)
        report.title = f"Analysis of {model.name}"
        opening = _OPENINGS.get(found.verdict, f"The infection {found.verdict}")
        report.finding = f"{opening}. {found.reason}"
        report.data = {"model": model.name, **asdict(found)}
        state = {name: float(np.sum(value)) for name, value in (found.equilibrium or {}).items()}
        for name, caption, columns, rows in (
            ("thresholds", "Thresholds", ["quantity", "value"], found.thresholds),
            (
                "equilibrium",
                "Endemic state"
                + " (mean over the period)" * (found.multipliers is not None)
                + " (composition, at the initial size)" * bool(found.thresholds.get("endemic_population_growth")),
                ["compartment", "value"],
                state,
            ),
            ("conditions", "Published conditions", ["condition", "holds"], found.conditions),
            (
                "effective_r",
                "Reproduction number along the trajectory, frozen at each time",
                ["time", "value"],
                found.effective_r or {},
            ),
        ):
            if rows:
                report.tables[name] = Table(caption, {columns[0]: list(rows), columns[1]: list(rows.values())})
        for name, caption, values in (
            ("roots", "Rightmost characteristic roots", found.roots),
            ("multipliers", "Leading Floquet multipliers", found.multipliers),
        ):
            if values is not None:
                report.tables[name] = Table(caption, {"real": values.real.tolist(), "imaginary": values.imag.tolist()})
        if sum(one.endemic for one in found.equilibria) > 1:
            listed = [
                {"kind": "endemic" if one.endemic else "disease-free", "stable": one.stable}
                | {name: float(np.sum(value)) for name, value in one.state.items()}
                for one in found.equilibria
            ]
            report.tables["equilibria"] = Table(
                "Every steady state found", {key: [row[key] for row in listed] for key in listed[0]}
            )
        if np.isinf(list(state.values())).any():
            report.notes.append("A compartment that only counts, and that nothing reads, rises for ever: it is inf.")
        if found.effective_r:
            report.notes.append(f"For example: --at {model.start:g}")
        names = list(model.compartments)
        report.figures["trajectories"] = Figure(
            "From the initial state.", lambda: panels(model, hj.simulate(model, outputs=names, rtol=1e-4), names)
        )
