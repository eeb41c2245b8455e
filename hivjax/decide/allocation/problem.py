"""A checked problem of allocation: the model with spending that a search can set, and its accurate runs."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hivjax.decide.allocation.arguments import Burden, Limits
from hivjax.decide.counting import Integrand
from hivjax.decide.evaluation.ledger import Discounting
from hivjax.decide.scenarios.runs import surviving
from hivjax.model.batch import Batch
from hivjax.model.changes.change import InForce
from hivjax.model.changes.declaring import Additions
from hivjax.model.changes.overrides import Override, Target
from hivjax.model.changes.variants import variant
from hivjax.model.economics.economics import Terms
from hivjax.model.spec import Spec
from hivjax.model.values import Names, Parameter
from hivjax.numerics.arrays import Array
from hivjax.solve.job import Job
from hivjax.solve.records import TOTAL
from hivjax.solve.resuming import can_resume

# No model can use a name with a slash.
_BURDEN = "allocation/burden"
_PROGRAMMES = "allocation/programmes"
_WINDOW = "allocation/window"
_IS_PLANNED = f"{_WINDOW}.on"
TOTAL_BURDEN = TOTAL + _BURDEN
_RUNS_AT_ONCE = 2048  # so that memory does not grow with the number of plans
_NARROW_TILE = 8  # up to this many runs get a tile of this width, and more get the widest

Plans: TypeAlias = Float[np.ndarray, "plans programmes"]


class Current(NamedTuple):
    """Under the model's own spending."""

    burdens: Float[np.ndarray, " members"]
    spend: Float[np.ndarray, "2 programmes"]  # means over the members, at the period's start and at its end
    capacity: Float[np.ndarray, " programmes"]  # unit_cost * saturation * eligible: spending beyond it buys little


class Runs(NamedTuple):
    burdens: Float[np.ndarray, "plans members"]  # infinite where the run failed
    status: np.ndarray
    programmes: Float[np.ndarray, "plans members ends 2 programmes"]  # spending and capacity, at the period's ends


@dataclass(frozen=True, eq=False)
class Problem:
    spec: Spec
    batch: Batch  # of the members that count, with their state at `t0`
    t0: float
    between: tuple[float, float]
    limits: Limits
    ok: Bool[np.ndarray, " given_members"]
    current: Current

    @cached_property
    def spends(self) -> tuple[str, ...]:
        """The parameters that hold a plan."""
        return tuple(map(_spend_of, self.spec.programmes))

    def under(self, plans: Plans, members: Batch) -> Batch:
        """These members under the first plan, then under the second, and so on."""
        values = {name: np.concatenate([members.values[name]] * len(plans)) for name in members.varying}
        values |= dict(zip(self.spends, plans.repeat(members.size, axis=0).T))
        return Batch({**members.values, **values}, tuple(values))

    def job(self, batch: Batch, *, dt: float | None = None, rtol: float | None = None) -> Job:
        outputs = [TOTAL_BURDEN, _PROGRAMMES]
        return Job.of(self.spec, batch, self.between, t0=self.t0, dt=dt, rtol=rtol, outputs=outputs)

    def solved(self, plans: Plans, members: Batch, *, dt: float | None = None, rtol: float | None = None) -> Runs:
        """By `simulate`'s own solver, from which every reported burden comes."""
        # Each width of tile is compiled apart, so the calls keep to one: a narrow one for a lone member.
        is_alone = self.batch.size == 1
        per_call = _NARROW_TILE if is_alone else max(1, _RUNS_AT_ONCE // members.size)
        least_runs = _NARROW_TILE if is_alone else _NARROW_TILE + 1
        found = []
        for first in range(0, len(plans), per_call):
            own = plans[first : first + per_call]
            padded = np.resize(own, (max(len(own), math.ceil(least_runs / members.size)), own.shape[1]))
            batch = self.under(padded, members)
            solution = self.job(batch, dt=dt, rtol=rtol).solve(batch)
            burdens = np.where(solution.ok, np.diff(solution[TOTAL_BURDEN])[:, 0], np.inf)
            parts = (burdens, solution.status, solution[_PROGRAMMES])
            found.append([np.reshape(part, (len(padded), -1, *np.shape(part)[1:]))[: len(own)] for part in parts])
        return Runs(*map(np.concatenate, zip(*found)))

    def burdens(self, plans: Plans, rtol: float | None = None) -> Float[np.ndarray, "plans members"]:
        return self.solved(plans, self.batch, rtol=rtol).burdens


def posed(
    spec: Spec, batch: Batch, burden: Burden, discounting: Discounting, between: tuple[float, float], limits: Limits
) -> Problem:
    spec, batch = _with_plans(spec, batch, burden, discounting)
    status = np.full(batch.size, "ok", object)
    t0 = spec.start
    # Every plan has the same past, which need be run only once. A pulse at the very start could read the plan.
    if between[0] > t0 and not spec.pulses and can_resume(spec, between[0]):
        t0 = between[0]
        batch, status = _at(spec, batch, t0)

    unknown = Current(np.zeros(batch.size), *np.zeros((2, 0)))
    problem = Problem(spec, batch, t0, between, limits, ok=np.ones(batch.size, bool), current=unknown)
    unplanned = Batch({**batch.values, _IS_PLANNED: np.zeros(())}, batch.varying)
    runs = problem.solved(limits.low[None], unplanned)
    ok = surviving(np.stack([status, runs.status[0]]))
    spend, capacity = runs.programmes[0, ok].mean(0).swapaxes(0, 1)
    current = Current(burdens=runs.burdens[0, ok], spend=spend, capacity=capacity.max(0))
    return replace(problem, batch=batch if ok.all() else batch.take(np.flatnonzero(ok)), ok=ok, current=current)


def _spend_of(programme: str) -> str:
    return f"allocation/spend/{programme}"


def _with_plans(spec: Spec, batch: Batch, burden: Burden, discounting: Discounting) -> tuple[Spec, Batch]:
    """The model with an output for the burden, and with a plan's spending from the start of the period on."""
    added = Additions({_WINDOW: Parameter(InForce(at=discounting.since, on=1.0))})
    for name in spec.programmes:
        added.declared[_spend_of(name)] = Parameter(0.0)
        added.overrides.append(Override(Target(f"{name}.spend"), _spend_of(name), window=_WINDOW))
    outputs = {_BURDEN: burden.integrand, _PROGRAMMES: _spend_and_capacity(spec)}
    planned, values = variant(spec, batch.values, added)
    return discounting.added_to(planned, Batch(values, batch.varying), outputs)


@lru_cache(maxsize=64)
def _spend_and_capacity(spec: Spec) -> Integrand:
    def output(t: Array, y: Names, p: Names, flow: Names) -> Array:
        eligible = Terms.at(spec.programmes, None, t, y, p, flow).eligible
        spend = [p[f"{name}.spend"] for name in eligible]
        capacity = [p[f"{name}.unit_cost"] * p[f"{name}.saturation"] * jnp.sum(own) for name, own in eligible.items()]
        return jnp.array([spend, capacity])

    return output


def _at(spec: Spec, batch: Batch, t: float) -> tuple[Batch, np.ndarray]:
    """The members with their state at `t` as their initial values, and the status of each one's run to there."""
    solution = Job.of(spec, batch, [t], outputs=list(spec.initial)).solve(batch)
    state = {}
    for name in spec.initial:
        level = np.nan_to_num(np.take(solution[name], 0, axis=int(bool(batch.varying))))
        state[f"{name}.initial"] = (
            level if spec.signed else np.maximum(level, 0)
        )  # a sound run is below only by rounding
    varying = tuple(dict.fromkeys([*batch.varying, *state])) if batch.varying else ()
    return Batch({**batch.values, **state}, varying), np.reshape(solution.status, -1).astype(object)
