"""The schedule of a bounded control that minimises burden plus cost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError, require_count, require_known, warn
from hivjax.model.batch import Batch
from hivjax.model.coefficients.forms import Table
from hivjax.model.model import Model, Params, resolve, with_values
from hivjax.model.spec import Spec
from hivjax.model.values import Names, call_with
from hivjax.numerics import optimise
from hivjax.numerics.arrays import Array, as_numbers
from hivjax.numerics.optimise import Point
from hivjax.runtime.jacobians import with_slopes
from hivjax.runtime.progress import Progress
from hivjax.runtime.tiles import over_members
from hivjax.runtime.tiling import Tiling
from hivjax.sensitivity.quantities import Options, quantity
from hivjax.solve.simulate import simulate

if TYPE_CHECKING:
    import pandas as pd

Rate = Callable[..., Array]  # like a model's outputs

_ADAM_STEPS = 30
_LBFGS_STEPS = 400
_BURDEN = "control_burden"
_COST = "control_cost"
_TOTAL = "control_objective"


@dataclass(frozen=True)
class Control:
    """The best schedule, as straight lines through `values` at the times `t`.

    `total` is `burden` plus `cost`, averaged over any ensemble, and `baseline` is the total with the control held at
    its lower bound. `model` has the schedule in place.
    """

    name: str
    t: np.ndarray
    values: np.ndarray
    total: float
    burden: float
    cost: float
    baseline: float
    converged: bool
    model: Model

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame({self.name: self.values}, pd.Index(self.t, name="time"))

    def __repr__(self) -> str:
        return (
            f"Control({self.name}: burden {self.burden:.6g} + cost {self.cost:.6g} "
            f"= {self.total:.6g}, against {self.baseline:.6g})"
        )


@lru_cache(maxsize=32)
def _running_costs(spec: Spec, name: str, burden: tuple[str, ...] | Rate, cost: float | Rate) -> dict[str, Rate]:
    """Cached, so that the same problem gets the same functions and so the same compiled code."""

    def harm(t: Array, y: Names, p: Names, flow: Names) -> Array:
        if callable(burden):
            return call_with(burden, t, y, p, flow)

        def one(item: str) -> Array:
            if item in spec.initial:
                return y[item].total if item in spec.ages else y[item]  # type: ignore[union-attr]  # it is `Cohorts`
            return call_with(spec.outputs[item], t, y, p, flow) if item in spec.outputs else flow[item]

        return sum((jnp.sum(one(item)) for item in burden), jnp.zeros(()))

    def spending(t: Array, y: Names, p: Names, flow: Names) -> Array:
        return call_with(cost, t, y, p, flow) if callable(cost) else cost / 2 * p[name] ** 2

    return {_BURDEN: harm, _COST: spending, _TOTAL: lambda t, y, p, flow: harm(t, y, p, flow) + spending(t, y, p, flow)}


def optimal_control(
    model: Model,
    name: str,
    bounds: tuple[float, float],
    until: float,
    *,
    cost: float | Callable[..., Array],
    burden: str | Sequence[str] | Callable[..., Array] | None = None,
    params: Params | None = None,
    knots: int = 41,
    dt: float | None = None,
    progress: Progress | None = None,
) -> Control:
    """Make the parameter `name` a function of time within `bounds`, to minimise the integral of burden plus cost.

    Args:
        model: from `load_model` or `Model`.
        name, bounds: the parameter, and its (low, high).
        until: the last time.
        cost: a weight w, for the running cost w u^2 / 2 of the control u; or a function like a model's outputs.
        burden: compartments, flows or outputs to add up, by default the infected; or such a function.
        params: with arrays, one schedule is found for the average over that ensemble.
        knots: the number of evenly spaced times at which the schedule can bend.
        dt: as in `simulate`.
        progress: called with the work done and the work in all.

    >>> best = hj.optimal_control(hj.load_model("sica"), "phi", (0, 1), 20, cost=20, burden=["I", "A"], knots=11)
    >>> bool(best.total < best.baseline), best.converged
    (True, True)
    """
    model = with_values(model, params)
    spec = model._spec
    ends = as_numbers("bounds", bounds)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"The bounds of {name!r} must be (low, high).")
    if not as_numbers("until", until) > spec.start:
        raise InputError(f"`until` must be after the model's start, {spec.start:g}.")
    if not callable(cost) and not as_numbers("cost", cost) >= 0:
        raise InputError("The cost must not be negative.")
    if not callable(burden):
        burden = (burden,) if isinstance(burden, str) else tuple(burden or spec.infected)
        for item in burden or [""]:
            require_known("burden", item, [*spec.initial, *spec.routes, *spec.outputs])
    times = np.linspace(spec.start, until, require_count("knots", knots, 2, 2000))
    key = f"{name}.values"
    outputs = _running_costs(spec, name, burden, cost)
    # The steps are tuned with the control at its upper bound, where the dynamics are usually fastest.
    model = model.replace({name: Table(times, np.full(knots, ends[1]))}, outputs=outputs)
    model.replace({key: np.full(knots, ends[0])})
    spec, batch = resolve(model)
    batch = batch.with_members([key])
    kernel, static, shared, fits = quantity(
        spec, batch, f"final:cumulative_{_TOTAL}", Options([until], dt=dt, rtol=None if dt else 1e-5)
    ).program(batch)
    calls = 0
    unit = 1.0

    def evaluate(u: np.ndarray, _: np.ndarray) -> Point:
        nonlocal calls
        calls += 1
        if progress:
            progress(calls, _ADAM_STEPS + _LBFGS_STEPS)
        trial = Batch({**batch.values, key: np.tile(ends[0] + np.ptp(ends) * u[0], (batch.size, 1))}, batch.varying)
        totals, slopes, codes = over_members(
            with_slopes, (kernel, static, (key,)), trial, shared, Tiling.of(batch.size, fits)
        )
        if codes.any() or not np.isfinite(slopes).all():
            return Point(u, np.full(1, np.inf), np.zeros_like(u), np.zeros(1))
        return Point(
            u, np.mean(totals, keepdims=True) / unit, np.mean(slopes, 0)[None] * np.ptp(ends) / unit, np.zeros(1)
        )

    middle = np.full((1, knots), 0.5)
    owner = np.zeros(1, int)
    unit = abs(evaluate(middle, owner).loss[0]) or 1.0
    if not np.isfinite(unit):
        raise InputError(
            f"With {name} halfway between its bounds, a run fails or needs a smaller dt. Simulate it to see why."
        )
    point = optimise.descend(evaluate, evaluate(middle, owner), owner, optimise.adam(), _ADAM_STEPS)
    point, converged = optimise.quasi_newton(evaluate, point, owner, _LBFGS_STEPS, tolerance=1e-9)
    if not converged[0]:
        warn("The schedule was still improving when the optimiser stopped. Try fewer knots.")
    values = np.clip(ends[0] + np.ptp(ends) * point.u[0], *ends)

    def totals(schedule: np.ndarray) -> list[float]:
        names = [f"cumulative_{part}" for part in (_BURDEN, _COST)]
        solution = simulate(model, {key: schedule}, [until], outputs=names)
        return [float(np.mean(solution[part])) for part in names]

    harm, spent = totals(values)
    idle = sum(totals(np.full(knots, ends[0])))
    return Control(
        name, times, values, harm + spent, harm, spent, idle, bool(converged[0]), model.replace({key: values})
    )
