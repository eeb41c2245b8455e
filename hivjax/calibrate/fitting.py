"""Fitting a model to data, from many starts and for many locations in one batch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hivjax.calibrate import optimise
from hivjax.calibrate.objective import Objective
from hivjax.calibrate.observations import Link, linked
from hivjax.calibrate.optimise import Point
from hivjax.calibrate.problem import Problem
from hivjax.calibrate.result import Fit, fit_at
from hivjax.errors import DataError, InputError, require_count, warn
from hivjax.model.model import Model, with_values
from hivjax.solve.memory import require_memory
from hivjax.solve.tiles import Progress

_FIRST_STEPS = 10
_LBFGS_STEPS = 5
_SURVEY_STEPS = 25  # Gauss-Newton steps for every start; only the best few go on
_FINALISTS = 3
_FINAL_STEPS = 150
_MOST_HALVINGS = 4


class Fits(NamedTuple):
    """The fits by location, and for each location that has none, why."""

    fits: dict[str, Fit]
    skipped: dict[str, str]


@dataclass(frozen=True)
class _Search:
    starts: int
    optimizer: Any
    steps: int
    progress: Progress | None


def fit(
    model: Model,
    data: Mapping[str, Any],
    free: Sequence[str] | None = None,
    start: Mapping[str, Any] | None = None,
    *,
    params: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    likelihood: str = "normal",
    priors: Mapping[str, tuple] | None = None,
    starts: int = 32,
    seed: int = 0,
    optimizer: Any = None,
    steps: int | None = None,
    t0: float | None = None,
    dt: float | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Estimate parameters by maximum likelihood, or by the posterior mode when there are priors.

    Args:
        data: for each output's name, a `Series`, an `Observed`, or a list of them.
        free: the parameters to estimate; by default the model's own list. "I.initial" is an initial value.
        start: the first starting point. The other `starts` fill the bounds evenly.
        params: values for the parameters that stay fixed.
        bounds: (low, high) by name, in place of the declared range.
        priors: distributions by name, written as in `sample`.
        optimizer: any optax optimiser, run for `steps` steps in place of Adam. L-BFGS and Gauss-Newton follow it.
        dt: the step to search with. It is checked at the optimum, and halved there if it matters.

    >>> model = hj.load_model("sica")
    >>> data = hj.synthesize(model, "I", np.arange(1, 30), params={"beta": 0.003}, spread=0.05)
    >>> result = hj.fit(model, {"I": data}, free=["beta"])
    >>> print(f"{result.params['beta']:.4f}", result.converged)
    0.0030 True
    """
    model = with_values(model, params)
    links = linked(model._spec, data, likelihood)
    problem = Problem.of(model, links, free, start, bounds, priors, t0, dt, seed)
    _check(problem, links)
    (result,) = _fit_all(problem, [links], _search(starts, optimizer, steps, progress))
    if isinstance(result, str):
        raise InputError(f"The fit failed: {result}")
    if not result.converged:
        warn(f"The fit did not converge. {' '.join(result.notes[:1])}")
    return result


def fit_locations(
    model: Model,
    data: Mapping[str, Mapping[str, Any]],
    free: Sequence[str] | None = None,
    start: Mapping[str, Any] | None = None,
    *,
    params: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    likelihood: str = "normal",
    priors: Mapping[str, tuple] | None = None,
    starts: int = 16,
    seed: int = 0,
    optimizer: Any = None,
    steps: int | None = None,
    t0: float | None = None,
    dt: float | None = None,
    progress: Progress | None = None,
) -> Fits:
    """`fit` for many locations in one batch. `data` maps each location to its data, all observed in the same way.

    Returns `fits` by location, and `skipped`, which says why a location has none.

    >>> model, times = hj.load_model("sica"), np.arange(1, 30)
    >>> data = {name: {"I": hj.synthesize(model, "I", times, spread=0.05, seed=seed)} for seed, name in enumerate("AB")}
    >>> fits, skipped = hj.fit_locations(model, data | {"C": {"I": hj.Series([], [])}}, free=["beta"])
    >>> list(fits), skipped
    (['A', 'B'], {'C': 'no data'})
    """
    model = with_values(model, params)
    if not isinstance(data, Mapping) or not data:
        raise InputError("The data must be a dict from each location to its own dict of outputs and series.")
    sets = {place: linked(model._spec, own, likelihood) for place, own in data.items()}
    if len({tuple(map(_form, links)) for links in sets.values()}) > 1:
        raise InputError("Every location must observe the same outputs, with the same kind, scale and likelihood.")
    problem = Problem.of(model, next(iter(sets.values())), free, start, bounds, priors, t0, dt, seed)
    skipped = {}
    for place, links in sets.items():
        try:
            _check(problem, links)
        except DataError as error:
            skipped[place] = str(error)
    places = [place for place in sets if place not in skipped]
    results = (
        _fit_all(problem, [sets[p] for p in places], _search(starts, optimizer, steps, progress)) if places else []
    )
    skipped |= {place: result for place, result in zip(places, results) if isinstance(result, str)}
    return Fits({p: replace(r, location=p) for p, r in zip(places, results) if isinstance(r, Fit)}, skipped)


def _form(link: Link) -> tuple:
    return link.label, link.observed.kind, link.likelihood, link.estimates_spread, repr(link.observed.scale)


def _search(starts: int, optimizer: Any, steps: int | None, progress: Progress | None) -> _Search:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError("`optimizer` must be an optax optimiser, such as optax.adam(0.01).")
    steps = (_FIRST_STEPS if optimizer is None else 50) if steps is None else require_count("steps", steps, 0)
    return _Search(require_count("starts", starts, most=10**6), optimizer, steps, progress)


def _check(problem: Problem, links: Sequence[Link]) -> None:
    for link in links:
        link.check_values(problem.t0)
    values, unknowns = sum(len(link.series) for link in links), len(problem.space.low)
    if values <= unknowns - len(problem.priors) or any(
        link.estimates_spread and len(link.series) < 2 for link in links
    ):
        raise DataError(
            f"too few values ({values}) to estimate {unknowns} parameter(s) and the noise. Fix some parameters."
        )


def _fit_all(problem: Problem, data_sets: Sequence[Sequence[Link]], search: _Search) -> list[Fit | str]:
    objective, count = problem.objective(data_sets), len(data_sets)
    require_memory(count * search.starts * (objective.data[0].nbytes + 8 * len(problem.space.low) ** 2) * 8)
    planned, done = 1 + search.steps + _LBFGS_STEPS + _SURVEY_STEPS + _FINAL_STEPS // 5, 0.0

    def evaluate(u: np.ndarray, owners: np.ndarray) -> Point:
        nonlocal done
        done += len(u) / (count * search.starts)
        if search.progress:
            search.progress(min(int(done), planned - 1), planned)
        return objective(u, owners)

    owners = np.repeat(np.arange(count), search.starts)
    starts = np.tile(problem.space.starts(search.starts, problem.seed), (count, 1))
    point = evaluate(starts, owners)
    for _ in range(_MOST_HALVINGS if problem.dt is None else 0):  # the step may be what makes them fail
        if np.isfinite(point.loss).any():
            break
        objective = objective.finer()
        point = evaluate(starts, owners)
    failed = np.sum(~np.isfinite(point.loss).reshape(count, -1), axis=1)
    if search.optimizer is None:
        point = optimise.descend(evaluate, point, owners, optimise.ADAM, search.steps)
    else:
        point = optimise.descend(
            evaluate, point, owners, search.optimizer, search.steps, objective.traced_loss, objective.data[owners]
        )
    point = optimise.quasi_newton(evaluate, point, owners, _LBFGS_STEPS)[0]
    point = optimise.gauss_newton(evaluate, point, owners, _SURVEY_STEPS)[0]
    finalists = _best(point.loss, count, _FINALISTS)
    point, converged = optimise.gauss_newton(evaluate, point.take(finalists), owners[finalists], _FINAL_STEPS)
    best = _best(point.loss, count, 1)
    results = _finish(problem, data_sets, objective, point.take(best), converged[best], failed)
    if search.progress:
        search.progress(planned, planned)
    return results


def _best(losses: np.ndarray, groups: int, each: int) -> np.ndarray:
    table = losses.reshape(groups, -1)
    return (np.argsort(table, axis=1, kind="stable")[:, :each] + table.shape[1] * np.arange(groups)[:, None]).ravel()


def _finish(
    problem: Problem,
    data_sets: Sequence[Sequence[Link]],
    objective: Objective,
    point: Point,
    converged: np.ndarray,
    failed: np.ndarray,
) -> list[Fit | str]:
    """Check the step at each optimum against a tight solution, and go on with half the step where it matters."""
    results: list[Fit | str] = [
        "no starting point gave a run that is finite and not negative. Check the model, `start` and `bounds`."
    ] * len(data_sets)
    pending = np.flatnonzero(np.isfinite(point.loss))
    point, converged = point.take(pending), converged[pending]
    for halvings in range(_MOST_HALVINGS + 1):
        if not pending.size:
            break
        scores = objective.scores(point.u, pending)
        observed = objective.data[pending, 0]
        drift = np.where(np.isnan(observed), 0, np.abs(objective.exact_expected(point.u, pending) - scores["expected"]))
        fine = np.ones(len(pending), bool)
        for error, y, m in zip(*map(objective.split, (drift, observed, scores["expected"]))):
            fine &= error.max(1) <= np.maximum(
                0.02 * np.sqrt(np.nanmean((y - m) ** 2, axis=1)), 1e-5 * np.nanmax(np.abs(y), axis=1)
            )
        for row in np.flatnonzero(np.isfinite(point.loss) & (fine | (halvings == _MOST_HALVINGS))):
            own, place = {name: value[row] for name, value in scores.items()}, pending[row]
            outcome = "converged" if converged[row] and fine[row] else "iterations" if fine[row] else "step"
            results[place] = fit_at(
                problem, data_sets[place], objective, place, point.take(row), own, outcome, halvings, int(failed[place])
            )
        pending, u, objective = pending[~fine], point.u[~fine], objective.finer()
        if pending.size and halvings < _MOST_HALVINGS:
            point, converged = optimise.gauss_newton(objective, objective(u, pending), pending, _FINAL_STEPS)
    return results
