"""Interventions against a baseline, on the same ensemble."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.calibrate.problem.curves import TAILS_95
from hivjax.decide.counting import infection_flows
from hivjax.decide.scenarios.pasts import warn_if_a_past_is_lost
from hivjax.decide.scenarios.runs import cases_of, checked_between, gains
from hivjax.errors import InputError, require_known, warn
from hivjax.model.batch import Batch
from hivjax.model.model import Model, Params, resolve, with_values
from hivjax.model.spec import Spec

if TYPE_CHECKING:
    import pandas as pd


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
        scenarios: for each name, the parameters that it changes. Use `Change` for one from a given time on.
        params: the baseline, usually an ensemble.
        between: the times between which to count; by default the model's whole horizon.
        count: for each label, the flows or outputs to total. By default "infections" is the flows marked
            `new_infection`, and "deaths" is those marked `hiv_death`.
        dt, rtol: as in `simulate`.

    A member that fails in any scenario is left out of all, with a warning, and counted in the column `failed`.
    The table's `attrs` hold "counted", the names behind each label, and "between" with its "time_unit".

    >>> table = hj.compare(hj.load_model("sica"), {"more treatment": {"phi": 2.0}}, between=(0, 20))
    >>> bool(table.loc[("more treatment", "infections"), "averted"] > 0), table.attrs["counted"]["deaths"]
    (True, ['aids_deaths'])
    """
    import pandas as pd

    baseline = with_values(model, params)
    spec, batch = resolve(baseline)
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
    times = checked_between(spec, between)
    cases = cases_of(model, baseline, scenarios, times[1])
    warn_if_a_past_is_lost(baseline, scenarios)
    gained = gains(cases, list(dict.fromkeys(counted)), times, dt=dt, rtol=rtol)
    totals = {
        label: np.sum([gained.by_name[name].sum(-1) for name in names], axis=0) for label, names in counts.items()
    }
    rows = {
        (scenario, label): _row(own[0], own[index], failed=int(np.sum(~gained.ok)))
        for index, scenario in enumerate(scenarios, start=1)
        for label, own in totals.items()
    }
    table = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["scenario", "count"]))
    table.attrs = {"counted": counts, "between": times, "time_unit": spec.time_unit}
    return table


def _row(without: Float[np.ndarray, " members"], with_it: Float[np.ndarray, " members"], failed: int) -> _Row:
    averted = without - with_it
    median, lower, upper = np.quantile(averted, [0.5, *TAILS_95])
    return _Row(
        baseline=float(np.median(without)),
        averted=median,
        lower=lower,
        upper=upper,
        percent=100 * np.median(averted / without) if without.all() else np.nan,
        failed=failed,
    )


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
