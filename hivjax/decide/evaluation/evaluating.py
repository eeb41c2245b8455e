"""The entry point for cost-effectiveness."""

from collections.abc import Mapping, Sequence

import numpy as np

from hivjax.decide.evaluation.assumptions import assumptions
from hivjax.decide.evaluation.doubts import warn_of_doubtful_dalys
from hivjax.decide.evaluation.ledger import ENTRIES, UNDISCOUNTED, USUAL_DISCOUNT, Discounting, Ledger
from hivjax.decide.evaluation.result import Evaluation
from hivjax.decide.scenarios.pasts import warn_if_a_past_is_lost
from hivjax.decide.scenarios.runs import BASELINE, Case, cases_of, checked_between, gains
from hivjax.errors import InputError
from hivjax.model.batch import Batch
from hivjax.model.economics.validation import require_dalys
from hivjax.model.model import Model, Params, resolve, with_values
from hivjax.model.spec import Spec
from hivjax.solve.request import DEFAULT_RTOL


def cost_effectiveness(
    model: Model,
    scenarios: Mapping[str, Params],
    params: Params | None = None,
    *,
    between: tuple[float, float] | None = None,
    discount: float = USUAL_DISCOUNT,
    dt: float | None = None,
    rtol: float | None = None,
) -> Evaluation:
    """Costs, DALYs, infections and deaths in each scenario, and what follows from them for a decision.

    Each is a total over `between`. Costs and DALYs have the weight (1 + discount)^-t, with t in years from its start.
    An incremental cost-effectiveness ratio (ICER) is a ratio of means over the members, which all scenarios share.
    A member that fails in any scenario is left out of all, with a warning.

    Args:
        model: one with `economics` that give DALYs. For infections and deaths alone, see `compare`.
        scenarios: for each name, the parameters that it changes, usually by `Change`. The name "baseline" is taken.
        params: the baseline, usually an ensemble such as a fit's draws.
        between: the times between which to count; by default the model's whole horizon.
        discount: a share a year.
        dt, rtol: as in `simulate`.

    >>> cut = {"art.spend": hj.Change(at=2026, factor=0.6)}
    >>> result = hj.cost_effectiveness(hj.load_model("programmes"), {"cut": cut}, between=(2026, 2036))
    >>> bool(result.totals["cut"]["deaths"] > result.totals["baseline"]["deaths"])
    True
    """
    require_dalys(resolve(model)[0], "For infections and deaths alone, use hj.compare.")
    return evaluated(model, scenarios, params, between=between, discount=discount, dt=dt, rtol=rtol)


def evaluated(
    model: Model,
    scenarios: Mapping[str, Params],
    params: Params | None,
    *,
    between: tuple[float, float] | None,
    discount: float,
    dt: float | None = None,
    rtol: float | None = None,
) -> Evaluation:
    """The same with whichever measures the model has."""
    baseline = with_values(model, params)
    spec, batch = resolve(baseline)
    times = checked_between(spec, between)
    cases = cases_of(model, baseline, scenarios, times[1])
    if BASELINE in scenarios:
        raise InputError(f"The name {BASELINE!r} is that of the model as it is. Give the scenario another.")
    ledger = Ledger.of(spec, batch)
    if not ledger.measures:
        raise InputError(
            f"{spec.name!r} declares nothing to count. Mark its flows with new_infection = true or hiv_death = true."
        )
    is_discounted = any(measure not in UNDISCOUNTED for measure in ledger.measures)
    discounting = Discounting.of(spec, discount if is_discounted else 0.0, times[0])
    warn_if_a_past_is_lost(baseline, scenarios)
    warn_of_doubtful_dalys(ledger, batch)

    def with_ledger(spec: Spec, batch: Batch) -> Case:
        return discounting.added_to(spec, batch, {ENTRIES: ledger.entries})

    gained = gains(cases, [ENTRIES], times, dt=dt, rtol=rtol, extended=with_ledger)
    return Evaluation(
        scenarios=(BASELINE, *scenarios),
        measures=ledger.measures,
        between=times,
        discount=discounting.discount,
        ok=gained.ok,
        notes=tuple(assumptions(ledger, discounting)),
        model=baseline,
        _groups=ledger.read(gained.by_name[ENTRIES]),
        _is_ensemble=gained.is_ensemble,
        _uncertain=_uncertain(cases, gained.ok),
        _rtol=rtol or DEFAULT_RTOL["float64"],
    )


def _uncertain(cases: Sequence[Case], ok: np.ndarray) -> dict[str, list[np.ndarray]]:
    """The values that differ between members, by name. A scenario may have others than the baseline's."""
    found: dict[str, list[np.ndarray]] = {}
    for _, batch in cases:
        for name in batch.varying:
            values = np.asarray(batch.values[name])[ok]
            if not any(np.array_equal(values, known) for known in found.setdefault(name, [])):
                found[name].append(values)
    return found
