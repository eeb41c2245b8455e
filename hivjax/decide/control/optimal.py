"""The schedules of bounded controls that minimise burden plus cost."""

from collections.abc import Mapping, Sequence

import numpy as np

from hivjax.decide.control.posing import arguments
from hivjax.decide.control.posing.arguments import Bounds, Costs, Terms
from hivjax.decide.control.posing.objective import Objective
from hivjax.decide.control.posing.problem import posed
from hivjax.decide.control.result import Control
from hivjax.decide.control.solving.optima import optima
from hivjax.errors import InputError, require_count, warn
from hivjax.model.model import Model, Params, with_values
from hivjax.runtime.progress import Progress
from hivjax.solve.accuracy import policy
from hivjax.solve.arguments import step


def optimal_control(
    model: Model,
    name: str | Sequence[str],
    bounds: Bounds,
    until: float,
    *,
    cost: Costs,
    burden: Terms | None = None,
    terminal: Terms | None = None,
    limits: Mapping[str, float] | None = None,
    unused: float | Mapping[str, float] | None = None,
    params: Params | None = None,
    knots: int = 41,
    starts: int = 3,
    dt: float | None = None,
    progress: Progress | None = None,
) -> Control:
    """Make parameters functions of time within their bounds, to minimise burden plus cost.

    The total is  terminal(until) + the integral, from the model's start, of  burden(t) + sum_i w_i u_i(t)^2 / 2.

    Args:
        model: from `load_model` or `Model`.
        name: the controls: a parameter or an entry such as "treat[high]", or a list of them. With a list, the
            result's `values` is a dict.
        bounds: (low, high) for all the controls, or a dict with a pair for each.
        until: the last time.
        cost: the weight w, or a function like a model's outputs for the whole running cost; or a dict with either
            for each control.
        burden: a dict of weights by compartment, flow, output or entry; or names to add up, by default the
            infected; or such a function.
        terminal: the cost of the state at `until`, given as `burden` is.
        limits: upper limits by compartment, flow, output or entry. They hold at all times, in every member.
        unused: what a control is held at when it is not in use: a number, or a dict with one for each. By default
            it keeps the model's own value. This defines the uncontrolled model, and the `strategies()`.
        params: with arrays, one set of schedules is found for the average over that ensemble.
        knots: the number of evenly spaced times at which a schedule can bend.
        starts: the number of searches. They begin halfway between the bounds, at each bound, and then between.
        dt: the search's step, as in `simulate`.
        progress: called with the work done and the work in all.

    The optimum is the best local one that the searches find. The result's `pontryagin` checks it by another route.

    >>> best = hj.optimal_control(hj.load_model("sica"), "phi", (0, 1), 20, cost=20, burden=["I", "A"], knots=11)
    >>> bool(best.total < best.baseline), best.converged
    (True, True)
    """
    if progress not in (None, False) and not callable(progress):
        raise InputError(f"`progress` must be a function of the work done and the work in all, not {progress!r}.")
    model = with_values(model, params)
    spec = model._spec
    targets = arguments.targets(spec, name)
    end = arguments.number("until", until)
    problem = posed(
        model,
        bounds=arguments.bounds(spec, targets, bounds),
        t=arguments.knot_times(spec, end, knots, policy.map_step(spec, "auto", dt)),
        until=end,
        objective=Objective.of(spec, targets, cost, burden, terminal),
        limits=arguments.limits(spec, limits),
        unused=arguments.unused(spec, targets, unused),
        starts=require_count("starts", starts, 1, arguments.MOST_STARTS),
        dt=step(dt),
    )
    (optimum,) = optima(problem, np.ones((1, len(targets)), bool), progress)
    best = Control.of(problem, optimum, by_name=not isinstance(name, str))
    for note in best.notes:
        warn(note)
    return best
