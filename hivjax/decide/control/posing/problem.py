"""A checked problem of optimal control: the model with its schedules and its objective, and what reads them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hivjax.decide.control.posing.objective import INTEGRALS, TERMINAL, Objective
from hivjax.decide.control.posing.readers import Readers, readers
from hivjax.decide.control.posing.schedules import Target, by_parameter, scheduled
from hivjax.errors import InputError, UnknownNameError, warn
from hivjax.model.batch import Batch
from hivjax.model.coefficients.forms import Table
from hivjax.model.model import Model, resolve
from hivjax.model.spec import Spec
from hivjax.model.structure.timing import switch_times
from hivjax.model.tracing.versions import up_to_date
from hivjax.numerics.layout import Rows
from hivjax.solve.accuracy import policy
from hivjax.solve.grid import map_times

LIMIT_TOLERANCE = 1e-5  # of a limit: ten times the error of a simulation

_LIMITS_PER_PIECE = 4  # times between two knots at which the search imposes the limits
_LEAST_LIMIT_TIMES = 64  # and in the whole run, however few the knots
_JUST_BEFORE = 1e-7  # of the span: an output this long before a jump is on its near side, and has hardly moved


class Schedules(NamedTuple):
    """Several candidates, each with a schedule for every control."""

    values: Float[np.ndarray, "candidates controls knots"]
    scheduled: Bool[np.ndarray, "candidates controls"]  # a control that is not keeps the model's own value


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model  # as the caller has it
    spec: Spec  # with the schedules and the objective
    batch: Batch
    targets: tuple[Target, ...]
    bounds: Float[np.ndarray, "controls 2"]
    t: Float[np.ndarray, " knots"]
    until: float
    terminal: Mapping[str, float]
    limits: Mapping[str, float]
    cost_weights: Float[np.ndarray, " controls"]
    unused: Mapping[str, float]  # empty if a control that is not in use keeps the model's own value
    starts: int
    dt: float | None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(target.name for target in self.targets)

    @property
    def span(self) -> float:
        return self.until - self.spec.start

    @cached_property
    def readers(self) -> Readers:
        at_instants = tuple(self.spec.selected(name)[0] for name in (*self.terminal, *self.limits))
        return readers(self.spec, self.targets, at_instants)

    @cached_property
    def ceilings(self) -> Float[np.ndarray, " limits"]:
        return np.array(list(self.limits.values()), float)

    @cached_property
    def knot_shares(self) -> Float[np.ndarray, " knots"]:
        """The share of the run that is nearest to each knot."""
        return np.diff([self.t[0], *(self.t[:-1] + self.t[1:]) / 2, self.until]) / self.span

    def listed(self, used: Bool[np.ndarray, " controls"], joint: str = ", ") -> str:
        return joint.join(name for name, is_used in zip(self.names, used) if is_used)

    def constant_schedules(
        self, share: float, used: Bool[np.ndarray, " controls"]
    ) -> Float[np.ndarray, "controls knots"]:
        """Those in use held this far from their lower bounds to their upper ones, and the others as declared."""
        low, high = self.bounds.T
        idle = self.idle_levels if self.unused else low  # otherwise the schedule is not read
        levels = np.where(used, (1 - share) * low + share * high, idle)
        return np.repeat(levels[:, None], len(self.t), axis=1)

    def scheduled(self, used: Bool[np.ndarray, " controls"]) -> Bool[np.ndarray, " controls"]:
        """The controls that follow a schedule. With `unused` given, one that is not in use has a flat one."""
        return used | bool(self.unused)

    @cached_property
    def idle_levels(self) -> Float[np.ndarray, " controls"]:
        """What each control is held at when not in use; NaN if that differs among times, entries or members."""
        if self.unused:
            return np.array(list(self.unused.values()))
        found = np.full(len(self.targets), np.nan)
        for index, target in enumerate(self.targets):
            own = self.model._values.get(target.parameter)  # a coefficient has none
            if own is not None and len(levels := np.unique(np.asarray(own)[..., target.mask])) == 1:
                found[index] = levels[0]
        return found

    def describe_unused(self, used: Bool[np.ndarray, " controls"]) -> str:
        """What the controls that are not in use are held at, in words."""
        held = [(name, level) for name, level, is_used in zip(self.names, self.idle_levels, used) if not is_used]
        return ", ".join(f"{name} as in the model" if np.isnan(own) else f"{name} = {own:g}" for name, own in held)

    def require_unchanged(self) -> None:
        """What is worked out on demand must be of the problem that was solved."""
        if up_to_date(self.spec) != self.spec:
            raise InputError(
                "A value that the model, the burden or the cost reads has changed since the optimum was found. "
                "Call optimal_control again."
            )

    def members(self, schedules: Schedules) -> Batch:
        """The whole ensemble under the first candidate, then under the second, and so on."""
        batch = self.batch
        values = {name: np.concatenate([batch.values[name]] * len(schedules.scheduled)) for name in batch.varying}
        for parameter, controls in by_parameter(self.targets).items():
            values[f"{parameter}.schedule"] = schedules.values[:, controls].repeat(batch.size, axis=0)
            values[f"{parameter}.scheduled"] = schedules.scheduled[:, controls].repeat(batch.size, axis=0).astype(float)
        return Batch({**batch.values, **values}, tuple(values))

    def model_with(self, values: Float[np.ndarray, "controls knots"], chosen: Bool[np.ndarray, " controls"]) -> Model:
        """The caller's model with the chosen schedules, each as a plain `Table` where that means the same."""
        is_plain = np.array([not own.shape and own.parameter not in self.readers.in_past for own in self.targets])
        tables = {self.names[index]: Table(self.t, values[index]) for index in np.flatnonzero(chosen & is_plain)}
        others = np.flatnonzero(chosen & ~is_plain)
        targets = tuple(self.targets[index] for index in others)
        return self.model.replace({**tables, **scheduled(self.model, targets, tuple(self.t.tolist()), values[others])})

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """What a run must record for the objective and the limits."""
        return tuple(dict.fromkeys([*INTEGRALS, *self.terminal, *self.limits]))

    def selection(self, rows: Rows, name: str) -> Float[np.ndarray, " rows"]:
        """Ones in the rows of an output, or of a part of one."""
        whole, position = self.spec.selected(name)
        chosen = np.zeros(rows.size)
        chosen[np.arange(rows.size)[rows.spans[whole]].reshape(rows.shapes[whole])[position]] = 1
        return chosen

    def part_weights(self, rows: Rows) -> Float[np.ndarray, "3 rows"]:
        """From the last record of a run to its burden, its cost and its terminal cost."""
        terms = (weight * self.selection(rows, name) for name, weight in self.terminal.items())
        return np.array([*(self.selection(rows, name) for name in INTEGRALS), sum(terms, np.zeros(rows.size))])

    @cached_property
    def pulse_times(self) -> dict[str, Float[np.ndarray, " times"]]:
        """The declared times of each pulse within the run, in any member."""
        start = self.spec.start
        found = {}
        for name, pulse in self.spec.pulses.items():
            times = [self.batch.evaluate(at) for at in pulse.at]
            for every in () if pulse.every is None else np.unique(self.batch.evaluate(pulse.every)):
                times.append(start + every * np.arange(1, self.span / every + 1))
            listed = np.unique(np.concatenate([np.zeros(0), *times]))
            found[name] = listed[(listed >= start) & (listed <= self.until + self.instant)].clip(max=self.until)
        return found

    @cached_property
    def jump_times(self) -> Float[np.ndarray, " times"]:
        """The declared times after the start at which an output may jump or turn, besides the knots."""
        spec, batch = resolve(self.model)
        switches = [batch.evaluate(at) for times in switch_times(spec).values() for at in times]
        times = np.unique(np.concatenate([np.zeros(0), *switches, *self.pulse_times.values()]))
        return times[(times > self.spec.start + self.instant) & (times <= self.until)]

    @property
    def instant(self) -> float:
        return _JUST_BEFORE * self.span

    def pieces(self, least: int, least_each: int = 1) -> Float[np.ndarray, " times"]:
        """The knots and the end, with the time between each two cut into equal parts: `least` in all, or more."""
        edges = np.union1d(self.t, [self.until])
        return subdivided(edges, max(least_each, math.ceil(least / (len(edges) - 1))))

    @cached_property
    def limit_times(self) -> Float[np.ndarray, " times"]:
        """Where the search first imposes the limits; the end alone if there are none."""
        if not self.limits:
            return np.array([self.until])
        if step := policy.map_step(self.spec, "auto", self.dt):
            return map_times(self.spec.start, self.until, step)
        times = self.pieces(_LEAST_LIMIT_TIMES, _LIMITS_PER_PIECE)
        return np.unique(np.concatenate([times, self.jump_times, self.jump_times - self.instant]))


def subdivided(edges: Float[np.ndarray, " edges"], parts: int) -> Float[np.ndarray, " times"]:
    return np.interp(np.arange(parts * (len(edges) - 1) + 1) / parts, np.arange(len(edges)), edges)


def posed(
    model: Model,
    *,
    bounds: Float[np.ndarray, "controls 2"],
    t: Float[np.ndarray, " knots"],
    until: float,
    objective: Objective,
    limits: Mapping[str, float],
    unused: Mapping[str, float],
    starts: int,
    dt: float | None,
) -> Problem:
    targets = objective.form.targets
    lowest = np.repeat(bounds[:, :1], len(t), axis=1)
    try:
        spec, batch = resolve(model, scheduled(model, targets, tuple(t.tolist()), lowest))
    except UnknownNameError as error:
        # What is worked out before the run sees only the constant parameters.
        fixed = [target.name for target in targets if f"constant parameter {target.parameter!r}" in str(error)]
        if not fixed:
            raise
        raise InputError(
            f"{fixed[0]!r} cannot be a control, because the model also reads it as a constant: for an initial value, "
            "a delay, a history, or the time of a pulse or a switch. Give that use a parameter of its own."
        ) from None
    problem = Problem(
        model=model,
        spec=up_to_date(objective.added_to(spec)),
        batch=Batch({**batch.values, **objective.values}, batch.varying),
        targets=targets,
        bounds=bounds,
        t=t,
        until=until,
        terminal=objective.terminal,
        limits=limits,
        cost_weights=objective.cost_weights,
        unused=unused,
        starts=starts,
        dt=dt,
    )
    _check_instants(problem)
    return problem


def _check_instants(problem: Problem) -> None:
    """A control's value at one instant costs nothing, so what reads only that has no optimum of its own."""
    for name in problem.terminal:
        if problem.spec.selected(name)[0] in problem.readers.outputs_of_controls:
            raise InputError(
                f"The terminal cost{'' if name == TERMINAL else f' {name!r}'} reads a control, whose value at the last "
                "instant is free. Use compartments or running totals, or make it a part of the burden."
            )
    if (pulsed := problem.readers.in_pulses) and not problem.spec.dynamics.discrete:
        warn(
            f"A pulse reads {pulsed[0]!r} only at instants, while its cost is charged over time, so the optimum "
            "depends on `knots`. For the cheapest campaign, see least_cost_pulse."
        )
    if problem.limits and problem.spec.events and not problem.spec.dynamics.discrete:
        warn(
            f"The limits are checked at fixed times, so a peak just as the event {problem.spec.events[0]!r} fires "
            "may be missed. Simulate the result's model at close times to see it."
        )
