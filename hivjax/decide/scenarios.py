"""Interventions against a baseline, on the same ensemble."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hivjax.errors import InputError, require_known, warn
from hivjax.model.batch import Batch
from hivjax.model.coefficients.forms import Step
from hivjax.model.model import Model, Params, resolve
from hivjax.model.spec import Spec
from hivjax.model.structure.facts import structure_of
from hivjax.solve.arguments import output_times
from hivjax.solve.records import TOTAL
from hivjax.solve.simulate import simulate

if TYPE_CHECKING:
    import pandas as pd

_LEVELS = (0.025, 0.5, 0.975)


class _Totals(NamedTuple):
    by_label: dict[str, Float[np.ndarray, " #members"]]
    ok: Bool[np.ndarray, " #members"]


class _Row(NamedTuple):
    baseline: float
    averted: float
    lower: float
    upper: float
    percent: float
    failed: int


def compare(
    model: Model,
    scenarios: Mapping[str, Params],
    params: Params | None = None,
    *,
    between: tuple[float, float] | None = None,
    count: Mapping[str, str | Sequence[str]] | None = None,
    dt: float | None = None,
    rtol: float | None = None,
) -> "pd.DataFrame":
    """A DataFrame of what each scenario averts, member by member against the baseline: the median and 95% interval.

    Args:
        model: from `load_model` or `Model`.
        scenarios: for each name, the parameters that it changes. Use `Step` for a change from a given time on.
        params: the baseline, usually an ensemble.
        between: the times between which to count; by default the model's whole horizon.
        count: for each label, the flows or outputs to total. By default "infections" is the flows marked
            `new_infection`, and "deaths" is those marked `hiv_death`.
        dt, rtol: as in `simulate`.

    The table's `attrs` hold "counted", the names behind each label, and "between" with its "time_unit".

    >>> table = hj.compare(hj.load_model("sica"), {"more treatment": {"phi": 2.0}}, between=(0, 20))
    >>> bool(table.loc[("more treatment", "infections"), "averted"] > 0), table.attrs["counted"]["deaths"]
    (True, ['aids_deaths'])
    """
    import pandas as pd

    spec, batch = resolve(model, params)
    if count is None:
        counts = _default_counts(spec, batch)
    else:
        counts = {label: [names] if isinstance(names, str) else list(names) for label, names in count.items()}
    if not counts or not scenarios:
        raise InputError("compare needs a scenario, and something to count: pass count={label: flow names}.")
    for label, names in counts.items():
        if not names or len(set(names)) < len(names):
            raise InputError(f"count[{label!r}] must name one flow or more, and each only once.")
    counted = [name for names in counts.values() for name in names]
    for name in counted:
        require_known("flow or output to count", name, [*spec.routes, *spec.outputs])
    times = output_times(spec, between, spec.start, 2)
    if times.shape != (2,) or not times[0] < times[1]:
        raise InputError("`between` must be two rising times.")
    baseline = model.replace(params)

    def totals(changes: Params) -> _Totals:
        solution = simulate(baseline, changes, times, outputs=[TOTAL + name for name in counted], dt=dt, rtol=rtol)
        ok = np.atleast_1d(solution.ok)
        gained = {name: np.diff(solution[TOTAL + name].reshape(len(ok), 2, -1).sum(-1))[:, 0] for name in counted}
        by_label = {label: sum((gained[name] for name in names), np.zeros(1)) for label, names in counts.items()}
        return _Totals(by_label=by_label, ok=ok)

    without = totals({})
    rows = {}
    for scenario, changes in scenarios.items():
        with_it = totals(changes)
        _warn_if_the_past_differs(scenario, changes, batch)
        ok = with_it.ok & without.ok
        if not ok.any():
            raise InputError(f"Every member failed in scenario {scenario!r} or in the baseline.")
        for label in counts:
            rows[scenario, label] = _row(without.by_label[label], with_it.by_label[label], ok)
    table = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["scenario", "count"]))
    table.attrs = {"counted": counts, "between": tuple(times.tolist()), "time_unit": spec.time_unit}
    return table


def _row(
    without: Float[np.ndarray, " #members"], with_it: Float[np.ndarray, " #members"], ok: Bool[np.ndarray, " members"]
) -> _Row:
    before = np.broadcast_to(without, ok.shape)[ok]
    averted = before - np.broadcast_to(with_it, ok.shape)[ok]
    lower, median, upper = np.quantile(averted, _LEVELS)
    return _Row(
        baseline=float(np.median(before)),
        averted=median,
        lower=lower,
        upper=upper,
        percent=100 * np.median(averted / before) if before.all() else np.nan,
        failed=int(np.sum(~ok)),
    )


def infection_flows(spec: Spec, batch: Batch) -> list[str]:
    """The flows that are counted as infections."""
    if spec.delays:  # a marked flow may only move on, after a delay, those who were already counted
        return list(structure_of(spec, batch, with_conserved=False).infections)
    return [name for name, route in spec.routes.items() if route.new_infection and route.target in spec.infected]


def _default_counts(spec: Spec, batch: Batch) -> dict[str, list[str]]:
    infections = infection_flows(spec, batch)
    deaths = _guessed_deaths(spec) if spec.hiv_deaths is None else list(spec.hiv_deaths)
    return {label: names for label, names in {"infections": infections, "deaths": deaths}.items() if names}


def _guessed_deaths(spec: Spec) -> list[str]:
    """For a model that marks no flow, the deaths by their names, with a warning."""
    exits = [name for name, route in spec.routes.items() if route.source in spec.infected and route.target is None]
    guessed = ["aids_deaths"] if "aids_deaths" in spec.routes else [name for name in exits if "death" in name.lower()]
    if guessed:
        left_out = [name for name in exits if name not in guessed]
        warn(
            f'{spec.name!r} does not say which flows are HIV deaths, so "deaths" was guessed from their names: it '
            f"counts {', '.join(guessed)}{', and not ' * bool(left_out)}{', '.join(left_out)}. Mark each HIV death "
            "with hiv_death = true in a model file or Flow(..., hiv_death=True), or pass `count`."
        )
    return guessed


def _warn_if_the_past_differs(scenario: str, changes: Params, baseline: Batch) -> None:
    for name, change in changes.items():
        if isinstance(change, Step) and name in baseline.varying and np.ndim(np.asarray(change.before)) == 0:
            warn(
                f"In scenario {scenario!r}, all members share one {name!r} before the step, where the baseline's "
                f"differ, so the two part before the intervention. Give Step(before=params[{name!r}], ...)."
            )
