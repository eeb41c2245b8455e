"""A checked problem of optimal control: the model with its schedules and its objective, and what reads them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hivjax.decide.control.objective import INTEGRALS, TERMINAL, Objective
from hivjax.decide.control.readers import Readers, readers
from hivjax.decide.control.schedules import Target, by_parameter, scheduled
from hivjax.errors import InputError, UnknownNameError, warn
from hivjax.model.batch import Batch
from hivjax.model.coefficients.forms import Table
from hivjax.model.model import Model, resolve
from hivjax.model.spec import Spec
from hivjax.model.structure.timing import switch_times
from hivjax.model.tracing.versions import up_to_date
from hivjax.numerics.layout import Rows

_LIMITS_PER_PIECE = 4  # times between two knots at which the search imposes the limits
_LEAST_LIMIT_TIMES = 64  # and in the whole run, however few the knots
_JUST_BEFORE = 1e-7  # of the span: an output this long before a jump is on its near side, and has hardly moved


class Schedules(NamedTuple):
    """Several candidates, each with a schedule for every control."""

    values: Float[np.ndarray, "candidates controls knots"]
    used: Bool[np.ndarray, "candidates controls"]  # one that is not has the model's own value, and costs nothing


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
    has_joint_cost: bool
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

    def held(self, shares: Sequence[float]) -> Schedules:
        """For each share, all controls held that far from their lower bounds to their upper ones."""
        unit = np.ones((len(shares), len(self.targets), len(self.t))) * np.reshape(shares, (-1, 1, 1))
        return Schedules(self.within_bounds(unit), np.ones(unit.shape[:2], bool))

    def within_bounds(self, unit: Float[np.ndarray, "*some controls knots"]) -> Float[np.ndarray, "*some controls knots"]:
        low, high = self.bounds.T[..., None]
        return np.clip((1 - unit) * low + unit * high, low, high)

    def members(self, schedules: Schedules) -> Batch:
        """The whole ensemble under the first candidate, then under the second, and so on."""
        batch = self.batch
        values = {name: np.concatenate([batch.values[name]] * len(schedules.used)) for name in batch.varying}
        for parameter, controls in by_parameter(self.targets).items():
            values[f"{parameter}.schedule"] = schedules.values[:, controls].repeat(batch.size, axis=0)
            values[f"{parameter}.used"] = schedules.used[:, controls].repeat(batch.size, axis=0).astype(float)
        return Batch({**batch.values, **values}, tuple(values))

    def model_with(self, values: Float[np.ndarray, "controls knots"]) -> Model:
        """The caller's model with these schedules, each as a plain `Table` where that means the same."""
        is_plain = [not target.shape and target.parameter not in self.readers.in_past for target in self.targets]
        tables = {target.name: Table(self.t, own) for target, own, plain in zip(self.targets, values, is_plain) if plain}
        others = tuple(target for target, plain in zip(self.targets, is_plain) if not plain)
        params = scheduled(self.model, others, tuple(self.t.tolist()), values[~np.array(is_plain)])
        return self.model.replace({**tables, **params})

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

    def limited_rows(self, rows: Rows) -> list[int]:
        return [int(self.selection(rows, name).argmax()) for name in self.limits]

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

    def pieces(self, parts: int) -> Float[np.ndarray, " times"]:
        """The start, the knots and the end, with the time between each two cut into equal parts."""
        edges = np.union1d(self.t, [self.until])
        return np.interp(np.arange(parts * (len(edges) - 1) + 1) / parts, np.arange(len(edges)), edges)

    @cached_property
    def limit_times(self) -> Float[np.ndarray, " times"]:
        """Where the search imposes the limits; the end alone if there are none."""
        if not self.limits:
            return np.array([self.until])
        times = self.pieces(max(_LIMITS_PER_PIECE, -(-_LEAST_LIMIT_TIMES // (len(self.t) - 1))))
        return np.unique(np.concatenate([times, self.jump_times, self.jump_times - self.instant]))


def posed(
    model: Model,
    bounds: Float[np.ndarray, "controls 2"],
    t: Float[np.ndarray, " knots"],
    until: float,
    objective: Objective,
    limits: Mapping[str, float],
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
        has_joint_cost=objective.has_joint_cost,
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
