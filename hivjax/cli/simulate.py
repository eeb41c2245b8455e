"""hivjax simulate"""

import math
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import hivjax as hj
from hivjax.cli import options as o
from hivjax.cli.session import Output, fresh_folder, progress_bar, session
from hivjax.errors import InputError

_MOST_PANELS = 12


def panels(model: Any, result: Any, names: list[str]) -> Any:
    """One small plot for each output."""
    import matplotlib.pyplot as plt

    names = names[:_MOST_PANELS]
    columns = min(2, len(names))
    rows = math.ceil(len(names) / columns)
    axes = plt.subplots(rows, columns, figsize=(4.4 * columns, 2.8 * rows), layout="constrained", squeeze=False)[
        1
    ].ravel()
    for ax, name in zip(axes, names):
        unit = (
            "population"
            if name in model.compartments
            else f"flow, 1/{result.time_unit}"
            if name in model._spec.routes
            else None
        )
        hj.plot.trajectories(result, name, ax, unit=unit)
        if ax is not axes[0] and ax.get_legend():
            ax.get_legend().remove()
    for ax in axes[len(names) :]:
        ax.remove()
    return axes[0]


def simulate(
    context: typer.Context,
    model_name: o.ModelName,
    preset: o.Preset = None,
    settings: o.Set = None,
    vary: o.Vary = None,
    members: o.Members = None,
    parameters: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="A table with one parameter set in each row.")
    ] = None,
    decimal: o.Decimal = None,
    sheet: o.SheetName = None,
    design: Annotated[str, typer.Option(help="How to draw the sets: lhs, sobol, random or grid.")] = "lhs",
    seed: o.Seed = 0,
    until: o.Until = None,
    points: Annotated[int, typer.Option(help="The number of output times.")] = 101,
    output: Annotated[list[str] | None, typer.Option(metavar="NAME", help="What to record. Repeat for more.")] = None,
    dt: o.Dt = None,
    rtol: Annotated[float | None, typer.Option(help="The error allowed; 1e-6 by default.")] = None,
    out: o.Out = None,
    page: o.Page = None,
    form: o.Format = "png",
    overwrite: o.Overwrite = False,
) -> None:
    """Run a model or an ensemble, and write a table and a figure."""
    import numpy as np
    import pandas as pd

    from hivjax.report.page import Figure, Table

    where = Output(out or (None if page else fresh_folder("hivjax-simulate")), page, form, overwrite)
    with session(context, where, ["trajectories.csv", "members.csv", f"trajectories.{form}"]) as report:
        varied = o.ranges("--vary", vary)
        if parameters and varied:
            raise InputError("Use either --parameters or --vary, not both.")
        sets = o.ensemble(varied, members, seed, design) | (
            hj.read_parameters(parameters, sheet=sheet, decimal=decimal) if parameters else {}
        )
        model = o.load(model_name, preset, settings, sets)
        times, spec = o.times(model, until, points), model._spec
        report.title = f"Simulation of {model.name}"
        if sets:
            with progress_bar("Simulating") as progress:
                result = hj.summarize(model, sets, times, outputs=output, dt=dt, rtol=rtol, progress=progress)
            table, names = result.to_pandas().reset_index(), list(result.mean)
            last = table[table["time"] == times[-1]].drop(columns="time")
            report.finding = (
                f"{result.ok.sum()} of {len(result.ok)} members of {model.name} ran from {times[0]:g} to {times[-1]:g}."
            )
            report.tables["members"] = Table("Members", pd.DataFrame({**sets, "status": result.status}), shown=False)
            if result.rank_error:
                report.notes.append(f"Each quantile's level is within {result.rank_error:.1%} of the one named.")
        else:
            ages = (
                np.linspace(0, min(np.ptp(times), *(a.max_age for a in spec.ages.values())), 121) if spec.ages else None
            )
            result = hj.simulate(model, times=times, outputs=output, dt=dt, rtol=rtol, ages=ages)
            if not result.ok:
                raise InputError(result.message)
            table, names = result.to_pandas().reset_index(), list(result.names)
            last = pd.DataFrame({"output": table.columns[1:], "value": table.iloc[-1, 1:].to_numpy()})
            report.finding = (
                f"{model.name} ran from {times[0]:g} to {times[-1]:g}, with an estimated error of {result.error:.1e}."
            )
            for number, name in enumerate(spec.ages, 1):
                report.figures[f"ages_{number}"] = Figure(
                    f"{name} by age and time.", partial(hj.plot.heatmap, result, name, log=True)
                )
        report.tables |= {
            "trajectories": Table("Trajectories", table, shown=False),
            "final": Table(f"At time {times[-1]:g}", last),
        }
        report.figures = {
            "trajectories": Figure("Outputs over time.", lambda: panels(model, result, names)),
            **report.figures,
        }
