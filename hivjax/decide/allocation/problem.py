"""A checked problem of allocation: the model with spending that a search can set, and its accurate runs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hivjax.decide.allocation.arguments import Burden, Limits
from hivjax.decide.counting import Integrand
from hivjax.decide.evaluation.ledger import Discounting
from hivjax.decide.scenarios.pasts import course_of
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
_CAPACITY = "allocation/capacity"
_WINDOW = "allocation/window"
_IS_PLANNED = f"{_WINDOW}.on"
TOTAL_BURDEN = TOTAL + _BURDEN
_RUNS_AT_ONCE = 2048  # so that memory does not grow with the number of plans
_NARROW_TILE = 8  # up to this many runs get a tile of this width, and more get the widest
_SPENDING_TIMES = 1200  # at which spending that changes is averaged; a year or a month is often a whole number of them
_SPENDING_MEMBERS = 1000

Plans: TypeAlias = Float[np.ndarray, "plans programmes"]


class Runs(NamedTuple):
    burdens: Float[np.ndarray, "plans members"]  # infinite where the run failed
    status: np.ndarray
    capacity: Float[np.ndarray, "plans members 2 programmes"]  # at the period's start and at its end


@dataclass(frozen=True, eq=False)
class PlannedModel:
    """The model with a plan's spending from the start of the period on, and with an output for the burden."""

    spec: Spec
    t0: float  # at which the members' states are known
    between: tuple[float, float]
    has_members: bool

    @cached_property
    def spends(self) -> tuple[str, ...]:
        """The parameters that hold a plan."""
        return tuple(map(_spend_of, self.spec.programmes))

    def spending(self, plans: Plans, members: int) -> dict[str, np.ndarray]:
        """The values of `spends`: the first plan for each member, then the second, and so on."""
        return dict(zip(self.spends, plans.repeat(members, axis=0).T))

    def under(self, plans: Plans, members: Batch) -> Batch:
        """These members under the first plan, then under the second, and so on."""
        values = {name: np.concatenate([members.values[name]] * len(plans)) for name in members.varying}
        values |= self.spending(plans, members.size)
        return Batch({**members.values, **values}, tuple(values))

    def job(self, batch: Batch, *, dt: float | None = None, rtol: float | None = None) -> Job:
        return Job.of(self.spec, batch, self.between, t0=self.t0, dt=dt, rtol=rtol, outputs=[TOTAL_BURDEN, _CAPACITY])

    def solved(self, plans: Plans, members: Batch, *, dt: float | None = None, rtol: float | None = None) -> Runs:
        """By `simulate`'s own solver, from which every reported burden comes."""
        found = []
        for count, padded in self._calls(plans, members.size):
            batch = self.under(padded, members)
            solution = self.job(batch, dt=dt, rtol=rtol).solve(batch)
            burdens = np.where(solution.ok, np.diff(solution[TOTAL_BURDEN])[:, 0], np.inf)
            parts = (burdens, solution.status, solution[_CAPACITY])
            found.append([np.reshape(part, (len(padded), -1, *np.shape(part)[1:]))[:count] for part in parts])
        return Runs(*map(np.concatenate, zip(*found)))

    def unplanned(self, members: Batch) -> Runs:
        """Under the model's own spending, by the same compiled code."""
        switched_off = Batch({**members.values, _IS_PLANNED: np.zeros(())}, members.varying)
        return self.solved(np.zeros((1, len(self.spends))), switched_off)

    def _calls(self, plans: Plans, members: int) -> Iterator[tuple[int, Plans]]:
        """How many plans each call has, and those with repeats to fill its tile.

        Each width of tile is compiled apart, so all calls keep to one: a narrow one if there is no ensemble.
        """
        per_call = max(1, _RUNS_AT_ONCE // members) if self.has_members else _NARROW_TILE
        least_plans = math.ceil((_NARROW_TILE + 1) / members) if self.has_members else _NARROW_TILE
        for first in range(0, len(plans), per_call):
            own = plans[first : first + per_call]
            yield len(own), np.resize(own, (max(len(own), least_plans), own.shape[1]))


class Current(NamedTuple):
    """Under the model's own spending."""

    burdens: Float[np.ndarray, " members"]
    spend: Float[np.ndarray, " programmes"]  # means over the members and the period
    is_constant: bool  # whether that spending is the same all through the period
    capacity: Float[np.ndarray, " programmes"]  # unit_cost * saturation * eligible: spending beyond it buys little


@dataclass(frozen=True, eq=False)
class Problem:
    model: PlannedModel
    members: Batch  # those that count, with their state at the model's `t0`
    ok: Bool[np.ndarray, " given_members"]
    limits: Limits
    current: Current
    _screened: dict[object, np.ndarray] = field(default_factory=dict)

    def screened(self, plans: Plans, dt: float | None, rtol: float) -> Float[np.ndarray, "plans members"]:
        """The burdens of all members. The last are kept, since choosing the steps and the search ask for the same."""
        key = (plans.tobytes(), dt, rtol)
        if key not in self._screened:
            self._screened.clear()
            self._screened[key] = self.model.solved(plans, self.members, dt=dt, rtol=rtol).burdens
        return self._screened[key]

    @property
    def programmes(self) -> tuple[str, ...]:
        return tuple(self.model.spec.programmes)


def posed(
    spec: Spec, batch: Batch, burden: Burden, discounting: Discounting, between: tuple[float, float], limits: Limits
) -> Problem:
    planned, members = _with_plans(spec, batch, burden, discounting)
    # Every plan has the same past, which need be run only once. A pulse at the very start could read the plan.
    resumes = between[0] > spec.start and not spec.pulses and can_resume(planned, between[0])
    status = np.full(batch.size, "ok", object)
    if resumes:
        members, status = _at(planned, members, between[0])
    model = PlannedModel(planned, between[0] if resumes else spec.start, between, has_members=batch.size > 1)
    runs = model.unplanned(members)
    ok = surviving(np.stack([status, runs.status[0]]))
    courses = _spending(spec, batch, between)
    current = Current(
        burdens=runs.burdens[0, ok],
        spend=np.array([course.mean() for course in courses]),
        is_constant=not any(np.ptp(course) for course in courses),
        capacity=runs.capacity[0, ok].mean(0).max(0),
    )
    return Problem(model, members.take(np.flatnonzero(ok)), ok, limits, current)


def _spend_of(programme: str) -> str:
    return f"allocation/spend/{programme}"


def _spending(spec: Spec, batch: Batch, between: tuple[float, float]) -> list[Float[np.ndarray, " #times"]]:
    """Each programme's own through the period, as a mean over the members."""
    times = np.linspace(*between, 2 * _SPENDING_TIMES + 1)[1::2]
    some = batch.take(slice(None, None, math.ceil(batch.size / _SPENDING_MEMBERS)))
    changed = {override.target.parameter for override in spec.overrides}
    found = []
    for name in (f"{programme}.spend" for programme in spec.programmes):
        is_plain = name in spec.parameters and name not in changed
        course = np.asarray(batch.column(name))[:, None] if is_plain else course_of(spec, some, name, times)
        found.append(course.mean(0))
    return found


def _with_plans(spec: Spec, batch: Batch, burden: Burden, discounting: Discounting) -> tuple[Spec, Batch]:
    added = Additions({_WINDOW: Parameter(InForce(at=discounting.since, on=1.0))})
    for name in spec.programmes:
        added.declared[_spend_of(name)] = Parameter(0.0)
        added.overrides.append(Override(Target(f"{name}.spend"), _spend_of(name), window=_WINDOW))
    outputs = {_BURDEN: burden.integrand, _CAPACITY: _capacity(spec)}
    planned, values = variant(spec, batch.values, added)
    return discounting.added_to(planned, Batch(values, batch.varying), outputs)


@lru_cache(maxsize=64)
def _capacity(spec: Spec) -> Integrand:
    def capacity(t: Array, y: Names, p: Names, flow: Names) -> Array:
        eligible = Terms.at(spec.programmes, None, t, y, p, flow).eligible
        return jnp.array([p[f"{n}.unit_cost"] * p[f"{n}.saturation"] * jnp.sum(own) for n, own in eligible.items()])

    return capacity


def _at(spec: Spec, batch: Batch, t: float) -> tuple[Batch, np.ndarray]:
    """The members with their state at `t` as their initial values, and the status of each one's run to there."""
    solution = Job.of(spec, batch, [t], outputs=list(spec.initial)).solve(batch)
    state = {}
    for name in spec.initial:
        level = np.nan_to_num(np.take(solution[name], 0, axis=1 if batch.varying else 0))
        # A sound run is below zero only by rounding, which an initial value must not be.
        state[f"{name}.initial"] = level if spec.signed else np.maximum(level, 0)
    varying = tuple(dict.fromkeys([*batch.varying, *state])) if batch.varying else ()
    return Batch({**batch.values, **state}, varying), np.reshape(solution.status, -1).astype(object)
