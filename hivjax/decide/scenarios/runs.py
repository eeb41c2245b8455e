"""Running the baseline and every scenario on the same members, in one batch if they have one structure."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from hivjax.errors import HivjaxError, InputError, warn
from hivjax.model.batch import Batch, checked_batch
from hivjax.model.changes import checks
from hivjax.model.changes.declaring import Placed, added_changes, changes_in, name_of_entry, placed, target_of
from hivjax.model.changes.variants import variant
from hivjax.model.model import Model, Params, resolve
from hivjax.model.spec import Spec
from hivjax.model.strata import split
from hivjax.model.time import calendar_unit
from hivjax.numerics.arrays import Array, Numbers
from hivjax.solve.arguments import output_times
from hivjax.solve.job import Job
from hivjax.solve.records import TOTAL

BASELINE = "baseline"
_YEARS = (1950, 2101)  # in which a period of days or months is more likely a mistake

Case: TypeAlias = tuple[Spec, Batch]


class Gains(NamedTuple):
    """What each running total gains between the two times. The first scenario is the baseline."""

    by_name: dict[str, Float[np.ndarray, "scenarios members ..."]]  # without the members that failed
    ok: Bool[np.ndarray, " given_members"]
    is_ensemble: bool


def checked_between(spec: Spec, between: Numbers | None) -> tuple[float, float]:
    times = output_times(spec, between, -np.inf if between is not None else spec.start, 2)
    if times.shape != (2,) or not times[0] < times[1]:
        raise InputError("`between` must be two rising times.")
    if times[0] < spec.start:
        raise InputError(f"`between` begins at {times[0]:g}, which is before the model's start at {spec.start:g}.")
    if (
        calendar_unit(spec.time_unit) not in (None, "years")
        and spec.start < _YEARS[0] <= times[0] < times[1] <= _YEARS[1]
    ):
        warn(f"`between` looks like calendar years, but it is in the model's own time, which is in {spec.time_unit}.")
    return float(times[0]), float(times[1])


def require_concrete(batch: Batch, what: str) -> None:
    if batch.traced:
        raise InputError(f"JAX cannot trace {what}. For derivatives, give the scenario to `simulate`.")


@contextmanager
def _in_scenario(label: object) -> Iterator[None]:
    try:
        yield
    except HivjaxError as error:
        raise type(error)(f"In scenario {label!r}: {error}") from None


def cases_of(model: Model, baseline: Model, scenarios: Mapping[str, Params], until: float) -> list[Case]:
    """The baseline, which is `model` with the call's values, and then each scenario.

    Scenarios that differ only in values and changes get one structure, with a slot for each form of change. If one
    halves phi and another sets beta, each has both slots: its own is on, and the other is idle.
    """
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise InputError("Give a scenario or more, as {name: {parameter: hj.Change(...)}}.")
    labels = [BASELINE, *scenarios]
    before_changes = [resolve(baseline)]
    checks.require_within(*before_changes[0], baseline.start, until, besides=model._spec)
    changes: list[dict[_Slot, Placed]] = [{}]
    for label, settings in scenarios.items():
        if not hasattr(settings, "items"):
            raise InputError(
                f"The scenario {label!r} must be a dict from parameters to changes or values. "
                "Give {name: {parameter: hj.Change(...)}}."
            )
        others = {name: setting for name, setting in settings.items() if not changes_in(setting)}
        with _in_scenario(label):
            before_changes.append(resolve(baseline, others))
            changes.append(_by_slot(placed(before_changes[-1][0], settings)))
        _warn_if_overridden(baseline._spec, label, others)
    cases = []
    for label, (spec, batch), own in zip(labels, before_changes, changes):
        alike = [theirs for (other, _), theirs in zip(before_changes, changes) if other == spec]
        changed, values = _with_slots(spec, batch, own, alike, until)
        with _in_scenario(label):
            batch = checked_batch(changed, values)
            require_concrete(batch, "a comparison of scenarios")
            checks.require_within(changed, batch, spec.start, until, besides=spec)
            checks.warn_if_between_steps(changed, batch, spec.start, besides=spec)
            checks.require_in_range(changed, batch)
        cases.append((changed, batch))
    return cases


def _warn_if_overridden(spec: Spec, label: str, settings: Params) -> None:
    for name in settings:
        whole, indices = split(name)
        replaced = [own.target.mask for own in spec.overrides if own.target.parameter == whole and not own.is_factor]
        is_itself = bool(indices) and name_of_entry(name) in spec.coefficients
        if replaced and not is_itself and np.any(replaced & target_of(spec, name).mask):
            warn(
                f"Scenario {label!r} sets {name!r}, but the baseline replaces that by a change or a coefficient, which "
                "still holds. To act on top of it, use hj.Change."
            )


class _Slot(NamedTuple):
    """What is compiled in of a change. Scenarios whose changes differ only in their numbers share it."""

    turn: int  # how many changes of its parameter act before it
    form: object


def _by_slot(changes: Sequence[Placed]) -> dict[_Slot, Placed]:
    turns: Counter[str] = Counter()
    found = {}
    for change in changes:
        shapes = tuple((name, number.shape[1:]) for name, number in change.numbers.items())
        found[_Slot(turns[change.target.parameter], (change.target, change.is_factor, shapes))] = change
        turns[change.target.parameter] += 1
    return found


def _with_slots(
    spec: Spec, batch: Batch, own: Mapping[_Slot, Placed], alike: Sequence[Mapping[_Slot, Placed]], until: float
) -> tuple[Spec, Mapping[str, object]]:
    """The structure and the values with every change of the scenarios that are `alike`. Only its `own` are on."""
    slots = {slot: change for changes in reversed(alike) for slot, change in changes.items()}
    if not slots:
        return spec, batch.values
    switched = []
    for slot in sorted(slots, key=lambda slot: slot.turn):
        change = own[slot] if slot in own else _idle(slots[slot], spec, until)
        switched.append(change._replace(numbers={**change.numbers, "on": np.full(1, float(slot in own))}))
    added = added_changes(spec, switched)
    changed, values = variant(spec, batch.values, added)
    return changed, {**values, **added.numbers}


def _idle(change: Placed, spec: Spec, until: float) -> Placed:
    """Another scenario's change, with numbers that pass every check. Its times are kept, so that steps are shared."""
    declared = spec.range_and_doc(change.target.parameter)
    harmless = 1.0 if change.is_factor else np.clip(0.0, declared.min, declared.max)
    numbers = {name: number[:1] for name, number in change.numbers.items()}
    numbers["level"] = np.full(numbers["level"].shape, harmless)
    numbers["at"] = numbers["at"].clip(spec.start, until)
    if "until" in numbers:
        numbers["until"] = np.maximum(numbers["until"], np.nextafter(numbers["at"], np.inf))
    return change._replace(numbers=numbers, varying=frozenset())


def stacked(batches: Sequence[Batch], members: int) -> Batch:
    """All members of the first batch, then all of the second, and so on. What they all agree on stays shared."""
    values: dict[str, Array] = {}
    varying = []
    for name, first in batches[0].values.items():
        if all(name not in batch.varying and np.array_equal(batch.values[name], first) for batch in batches):
            values[name] = first
            continue
        columns = [batch.column(name) for batch in batches]
        values[name] = np.concatenate([np.broadcast_to(own, (members, *own.shape[1:])) for own in columns])
        varying.append(name)
    return Batch(values, tuple(varying))


def gains(
    cases: Sequence[Case],
    names: Sequence[str],
    between: tuple[float, float],
    *,
    dt: float | None,
    rtol: float | None,
    extended: Callable[[Spec, Batch], Case] | None = None,
) -> Gains:
    """Of the flows or outputs `names`, which `extended` may add. A member that fails anywhere is left out of all."""
    sizes = {batch.size for _, batch in cases if batch.varying}
    if len(sizes) > 1:
        raise InputError(f"All scenarios share their members, but their arrays have the lengths {sorted(sizes)}.")
    members = max(sizes, default=1)
    groups: dict[object, list[int]] = {}
    for index, (spec, batch) in enumerate(cases):
        groups.setdefault((spec, frozenset(batch.values)), []).append(index)
    found: dict[str, dict[int, np.ndarray]] = {name: {} for name in names}
    status = np.empty((len(cases), members), object)
    for group in groups.values():
        spec = cases[group[0]][0]
        batch = stacked([cases[index][1] for index in group], members)
        if extended:
            spec, batch = extended(spec, batch)
        solution = Job.of(spec, batch, between, dt=dt, rtol=rtol, outputs=[TOTAL + n for n in names]).solve(batch)
        runs = (len(group), members) if batch.varying else (1, 1)
        status[group] = np.reshape(solution.status, runs)
        for name in names:
            totals = np.reshape(solution[TOTAL + name], (*runs, 2, -1))
            gained = np.broadcast_to(totals[:, :, 1] - totals[:, :, 0], (len(group), members, totals.shape[-1]))
            found[name] |= dict(zip(group, gained))
    ok = surviving(status)
    by_name = {name: np.stack([own[index][ok] for index in range(len(cases))]) for name, own in found.items()}
    return Gains(by_name=by_name, ok=ok, is_ensemble=bool(sizes))


def surviving(status: np.ndarray) -> Bool[np.ndarray, " members"]:
    """From the status of each member in each scenario, the members that count. It warns of the others."""
    ok = (status == "ok").all(0)
    causes = ", ".join(sorted(set(status.ravel().tolist()) - {"ok"}))
    if not ok.any():
        raise InputError(
            f"Every member failed, in the baseline or in a scenario (status: {causes}). Simulate it to see why. If "
            "that works, then something that is counted, such as a cost, is not a number."
        )
    if not ok.all():
        warn(f"{np.sum(~ok)} of {len(ok)} members failed (status: {causes}), and are left out of every scenario.")
    return ok
