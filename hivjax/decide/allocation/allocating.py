"""The entry point for allocation."""

import math

import numpy as np

from hivjax.decide.allocation import arguments
from hivjax.decide.allocation.arguments import Bounds
from hivjax.decide.allocation.notes import FAILED_PLANS, UNSETTLED, helps, notes
from hivjax.decide.allocation.plan import Plan
from hivjax.decide.allocation.problem import Problem, posed
from hivjax.decide.allocation.search import Optimum, Search
from hivjax.decide.allocation.targets import ladder, least_budget
from hivjax.decide.evaluation.doubts import warn_of_doubtful_dalys
from hivjax.decide.evaluation.ledger import USUAL_DISCOUNT, Discounting, Ledger
from hivjax.decide.scenarios.runs import checked_between, require_concrete
from hivjax.errors import InputError, warn
from hivjax.model.changes.checks import require_within
from hivjax.model.economics.validation import units_per_year
from hivjax.model.model import Model, Params, resolve, with_values
from hivjax.numerics.arrays import Numbers
from hivjax.solve.arguments import number


def allocate(
    model: Model,
    budget: Numbers | None,
    params: Params | None = None,
    *,
    between: tuple[float, float] | None = None,
    burden: str = "dalys",
    bounds: Bounds | None = None,
    discount: float = USUAL_DISCOUNT,
    target: float | None = None,
) -> Plan:
    """The split of a yearly budget among the model's programmes with the least burden, on average over the members.

    The plan takes the place of the model's own spending from the start of `between`, is constant, and spends the whole
    budget. Epidemics are not convex, so the search has many starts, with each programme alone among them. It uses exact
    gradients, with optax's L-BFGS and then Newton's method.

    Args:
        model: one with `programmes`.
        budget: money a year. A list gives a `frontier`. With None, the least budget that meets `target` is found.
        params: values that replace the model's; usually an ensemble, such as a fit's draws.
        between: the period; by default the model's whole horizon.
        burden: "dalys", "infections" or "deaths" over the period, as in `cost_effectiveness`. Or any output, flow or
            compartment, whose discounted integral is then the burden.
        bounds: (least, most) by programme, with None for an open end.
        discount: a share a year, from the start of the period. Infections and deaths are not discounted.
        target: the most burden that is allowed. See the result's `reachable`.

    >>> plan = hj.allocate(hj.load_model("programmes"), 210e6, between=(2026, 2036), bounds={"prep": (5e6, None)})
    >>> round(sum(plan.spend.values())), plan.burden < plan.current_burden
    (210000000, True)
    """
    baseline = with_values(model, params)
    spec, batch = resolve(baseline)
    require_concrete(batch, "an allocation")
    limits = arguments.checked_limits(spec, bounds)
    if (budget is None) == (target is None):
        raise InputError("Give either a budget, or None as the budget and a `target` for the burden.")
    budgets = None if budget is None else arguments.checked_budgets(budget, limits)
    target = None if target is None else number("target", target)
    times = checked_between(spec, between)
    require_within(spec, batch, spec.start, times[1], besides=model._spec)
    discounting = Discounting.of(spec, discount, times[0])
    ledger = Ledger.of(spec, batch)
    counted = arguments.checked_burden(ledger, burden)
    if counted.is_measure and counted.name == "dalys":
        warn_of_doubtful_dalys(ledger, batch)

    problem = posed(spec, batch, counted, discounting, times, limits)
    search = Search(problem, ladder(problem) if budgets is None else budgets)
    if target is None:
        assert budgets is not None
        frontier = [search.optimum(own) for own in budgets.tolist()]
        best = frontier[-1]
        reachable = True
    else:
        best, reachable, frontier = least_budget(search, target)
    if unsettled := [own.budget for own in (frontier if target is None else [best]) if not own.converged]:
        warn(f"{UNSETTLED} The budget is {unsettled[0]:g}.")
    if best.some_failed:
        warn(FAILED_PLANS)

    span = (times[1] - times[0]) / units_per_year(spec, "Spending is")
    years = discounting.years(span) if counted.is_discounted else span
    marginal_cost = np.divide(-years, best.gradient, out=np.full(len(best.spend), np.inf), where=helps(problem, best))
    missed = [] if reachable else [_unreachable(best, frontier[-1], burden, target)]
    return Plan(
        budget=best.budget if reachable else math.inf,
        spend=_by_programme(problem, best.spend),
        current=_by_programme(problem, problem.current.spend),
        burden_name=burden,
        burdens=best.burdens,
        current_burdens=problem.current.burdens,
        marginal_cost=_by_programme(problem, marginal_cost),
        bounds=dict(zip(spec.programmes, zip(limits.low.tolist(), limits.high.tolist()))),
        between=times,
        discount=discounting.discount,
        target=target,
        reachable=reachable,
        converged=not unsettled,
        ok=problem.ok,
        notes=(*missed, *notes(problem, best, burden)),
        model=baseline,
        _frontier=np.array([[own.budget, own.burden, *own.spend] for own in frontier]),
        _is_of_an_output=not counted.is_measure,
    )


def _by_programme(problem: Problem, values: np.ndarray) -> dict[str, float]:
    return dict(zip(problem.programmes, values.tolist()))


def _unreachable(least: Optimum, top: Optimum, burden: str, target: float | None) -> str:
    return (
        f"No budget was found that brings {burden} down to {target:g}. Budgets up to {top.budget:.3g} a year were "
        f"tried, and the least burden was {least.burden:.6g}. The spending shown is the one that gives it."
    )
