"""hivjax sensitivity"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

import hivjax as hj
from hivjax.cli import options as o
from hivjax.cli.session import Output, progress_bar, session
from hivjax.errors import InputError, require_known

if TYPE_CHECKING:
    from hivjax.report.page import Report

_SPREAD = 0.2


def on_ratio_scale(model: Any) -> list[str]:
    """The parameters for which a change by some percent has a meaning: not dates, phases or shared periods."""

    def is_date(value: float) -> bool:
        return model.start > 1000 and abs(value - model.start) < 200

    scalars = {name: p.value for name, p in model.parameters.items() if not getattr(p.value, "shape", ())}
    return [name for name, value in scalars.items() if not name.endswith((".period", ".phase")) and not is_date(value)]


def _around(model: Any) -> dict[str, tuple]:
    found = {}
    for name in on_ratio_scale(model):
        p = model.parameters[name]
        if p.value != 0 and not name.endswith(".amplitude") and p.min < p.max:
            found[name] = (max(p.min, p.value - _SPREAD * abs(p.value)), min(p.max, p.value + _SPREAD * abs(p.value)))
    return found


def sensitivity(
    context: typer.Context,
    model_name: o.ModelName,
    of: Annotated[
        str,
        typer.Option(metavar="NAME", help="A threshold, an output, or equilibrium:I, final:I, peak:I, peak_time:I."),
    ] = "R0",
    method: Annotated[str, typer.Option(help="local (elasticities), prcc, sobol or dgsm.")] = "local",
    preset: o.Preset = None,
    settings: o.Set = None,
    vary: o.Vary = None,
    members: o.Members = None,
    seed: o.Seed = 0,
    until: o.Until = None,
    at: o.At = None,
    dt: o.Dt = None,
    as_json: o.Json = False,
    out: o.Out = None,
    page: o.Page = None,
    form: o.Format = "png",
    overwrite: o.Overwrite = False,
) -> None:
    """Rank the parameters by their effect on a threshold, an equilibrium or a trajectory."""
    require_known("--method", method, ("local", "prcc", "sobol", "dgsm"))
    with session(context, Output(out, page, form, overwrite, as_json), ["sensitivity.csv"]) as report:
        varied = o.ranges("--vary", vary)
        model = o.load(model_name, preset, settings, varied)
        common = {"times": o.times(model, until, 51), "at": at, "dt": dt}
        report.title = f"Sensitivity of {of} in {model.name}"
        report.data = {"model": model.name, "of": of, "method": method}
        if method == "local":
            sets = o.ensemble(varied, members, seed, default=256)
            found = hj.elasticities(model, of, sets, wrt=on_ratio_scale(model), **common)
            _local(report, model, of, found, bool(sets), common["times"] if of in model.outputs else None)
            return
        if not varied:
            varied = _around(model)
            report.notes.append(f"With no --vary, each parameter was varied by ±{_SPREAD:.0%}, within its range.")
        with progress_bar("Running the ensemble") as progress:
            extra = {"progress": progress} if method == "sobol" else {}
            analysis = {"prcc": hj.prcc, "sobol": hj.sobol, "dgsm": hj.derivative_measures}[method]
            result = analysis(model, of, varied, 1024 if members is None else members, seed=seed, **common, **extra)
        _global(report, model, result, {"sobol": "total"}.get(method, method))
        report.data["ranges"] = varied


def _ranked(table: Any, column: str, of: str) -> Any:
    if table[column].isna().all():
        raise InputError(f"{of} is zero or does not vary here, so there is nothing to rank.")
    return table.sort_values(column, key=abs, ascending=False)


def _local(report: "Report", model: Any, of: str, found: dict[str, Any], is_ensemble: bool, times: Any) -> None:
    import numpy as np
    import pandas as pd

    from hivjax.report.page import Figure, Table

    last = {name: values if times is None else values[..., -1] for name, values in found.items()}
    rows = [(name, *np.nanquantile(values, [0.5, 0.025, 0.975])) for name, values in last.items()]
    table = _ranked(pd.DataFrame(rows, columns=["parameter", "elasticity", "lower", "upper"]), "elasticity", of)
    what, top = of if times is None else f"{of} at time {times[-1]:g}", table.iloc[0]
    report.finding = f"{what} responds most to {top.parameter}: a 1% rise changes it by {top.elasticity:+.3g}%."
    caption = "Elasticities" + " (median, and 95% of the members)" * is_ensemble
    report.tables["sensitivity"] = Table(caption, table if is_ensemble else table.iloc[:, :2])
    report.figures["tornado"] = Figure(f"{caption}.", lambda: hj.plot.tornado(last, of=what))
    medians = {name: np.nanmedian(values, axis=0) if is_ensemble else values for name, values in found.items()}
    report.data |= {"t": times, "elasticities": medians}
    if is_ensemble:
        report.data |= {
            end: {n: np.nanquantile(v, q, axis=0) for n, v in found.items()}
            for end, q in (("lower", 0.025), ("upper", 0.975))
        }
    if times is not None:
        report.tables["over_time"] = Table(
            "", pd.DataFrame(medians, pd.Index(times, name="time")).reset_index(allow_duplicates=True), shown=False
        )
        report.figures["over_time"] = Figure(
            "Elasticities over time.",
            lambda: hj.plot.over_time(times, medians, label=f"elasticity of {of}", time_unit=model._spec.time_unit),
        )


def _global(report: "Report", model: Any, result: Any, measure: str) -> None:
    from hivjax.report.page import Figure, Table

    table = result.to_pandas()
    last = table if result.t is None else table[table["time"] == result.t[-1]].drop(columns="time")
    top = _ranked(last[last["measure"] == measure], "estimate", result.of).iloc[0]
    what = result.of if result.t is None else f"{result.of} at time {result.t[-1]:g}"
    report.finding = (
        f"{what} depends most on {top.parameter} ({measure} index {top.estimate:.3g}, "
        f"95% interval {top['lower']:.3g} to "
        f"{top['upper']:.3g}), over {result.runs} runs of which {result.failed} failed."
    )
    ordered = _ranked(last, "estimate", result.of).sort_values(
        "measure", kind="stable", key=lambda column: column != measure
    )
    report.tables["sensitivity"] = Table("Indices", ordered)
    report.figures["indices"] = Figure("Indices with 95% intervals.", lambda: hj.plot.indices(result))
    report.data |= {"t": result.t, "indices": result.estimate, "lower": result.lower, "upper": result.upper}
    report.data |= {"runs": result.runs, "failed": result.failed}
    if result.t is not None:
        report.tables["over_time"] = Table("", table, shown=False)
        label = f"{measure} index of {result.of}"
        report.figures["over_time"] = Figure(
            "Indices over time.",
            lambda: hj.plot.over_time(result.t, result[measure], label=label, time_unit=model._spec.time_unit),
        )
