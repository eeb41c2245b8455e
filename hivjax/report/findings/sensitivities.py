"""Which parameters matter most."""

import numpy as np
import pandas as pd

from hivjax.errors import InputError
from hivjax.model.model import Model
from hivjax.numerics.arrays import Array
from hivjax.report.figures.sensitivities import indices, over_time, tornado
from hivjax.report.page import Figure, Report, Table
from hivjax.sensitivity.global_indices import Sensitivity

_RANKING_MEASURES = ("total", "prcc", "dgsm")  # each method has one of these


def _in_words(of: str, model: Model | None) -> str:
    """With an output's label for its name."""
    kind, colon, name = of.rpartition(":")
    label = "" if model is None else model._spec.caption(name).label
    return f"{kind}{colon}{' ' * bool(colon)}{label}" if label else of


def _ranked(table: pd.DataFrame, column: str, of: str) -> pd.DataFrame:
    if table[column].isna().all():
        raise InputError(f"{of} is zero or does not vary here, so there is nothing to rank.")
    return table.sort_values(column, key=abs, ascending=False)


def describe_elasticities(
    report: Report, found: dict[str, Array], model: Model, of: str, asked: np.ndarray, *, is_ensemble: bool
) -> None:
    """`asked` are the times, which matter only if `of` is a trajectory."""
    times = asked if of.partition("[")[0] in model.outputs else None
    of = _in_words(of, model)
    report.title = f"Sensitivity of {of} in {model.name}"
    last = {name: values if times is None else values[..., -1] for name, values in found.items()}
    rows = [(name, *np.nanquantile(values, [0.5, 0.025, 0.975])) for name, values in last.items()]
    table = _ranked(pd.DataFrame(rows, columns=["parameter", "elasticity", "lower", "upper"]), "elasticity", of)
    what = of if times is None else f"{of} at time {times[-1]:g}"
    top = table.iloc[0]
    report.finding = f"{what} responds most to {top.parameter}: a 1% rise changes it by {top.elasticity:+.3g}%."
    caption = "Elasticities" + " (median, and 95% of the members)" * is_ensemble
    report.tables["sensitivity"] = Table(caption, table if is_ensemble else table.iloc[:, :2])
    report.figures["tornado"] = Figure(f"{caption}.", lambda: tornado(last, of=what))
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
            lambda: over_time(times, medians, label=f"elasticity of {of}", time_unit=model._spec.time_unit),
        )


def describe_indices(report: Report, result: Sensitivity, model: Model | None = None) -> None:
    of = _in_words(result.of, model)
    measure = next(measure for measure in _RANKING_MEASURES if measure in result.estimate)
    report.title = f"Sensitivity of {of}" + ("" if model is None else f" in {model.name}")
    table = result.to_pandas()
    last = table if result.t is None else table[table["time"] == result.t[-1]].drop(columns="time")
    top = _ranked(last[last["measure"] == measure], "estimate", result.of).iloc[0]
    what = of if result.t is None else f"{of} at time {result.t[-1]:g}"
    report.finding = (
        f"{what} depends most on {top.parameter} ({measure} index {top.estimate:.3g}, "
        f"95% interval {top['lower']:.3g} to "
        f"{top['upper']:.3g}), over {result.runs} runs of which {result.failed} failed."
    )
    ordered = _ranked(last, "estimate", result.of).sort_values(
        "measure", kind="stable", key=lambda column: column != measure
    )
    report.tables["sensitivity"] = Table("Indices", ordered)
    report.figures["indices"] = Figure("Indices with 95% intervals.", lambda: indices(result))
    report.data |= {"t": result.t, "indices": result.estimate, "lower": result.lower, "upper": result.upper}
    report.data |= {"runs": result.runs, "failed": result.failed}
    if result.p_values is not None:
        report.data["p_values"] = result.p_values
    if (times := result.t) is not None:
        report.tables["over_time"] = Table("", table, shown=False)
        label = f"{measure} index of {of}"
        time_unit = "the model's unit" if model is None else model._spec.time_unit
        report.figures["over_time"] = Figure(
            "Indices over time.",
            lambda: over_time(times, result[measure], label=label, time_unit=time_unit),
        )
