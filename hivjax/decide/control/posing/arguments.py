"""Checking what `optimal_control` is given."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias, TypeVar, cast

import numpy as np
from jaxtyping import Float

from hivjax.decide.control.posing.schedules import Target
from hivjax.decide.counting import infection_flows
from hivjax.errors import InputError, require_count, require_known
from hivjax.model.batch import check_range
from hivjax.model.changes.declaring import target_of
from hivjax.model.coefficients.forms import OfAge
from hivjax.model.model import Model, resolve
from hivjax.model.spec import Spec
from hivjax.model.strata import split
from hivjax.numerics.arrays import Array, as_numbers
from hivjax.solve.grid import map_times
from hivjax.solve.records import running_totals

Rate: TypeAlias = Callable[..., Array]  # like a model's outputs
Bounds: TypeAlias = tuple[float, float] | Mapping[str, tuple[float, float]]
Costs: TypeAlias = float | Rate | Mapping[str, float | Rate]
Terms: TypeAlias = str | Sequence[str] | Mapping[str, float] | Rate

Setting = TypeVar("Setting")

_MOST_KNOTS = 2000
MOST_STARTS = 64  # each has a thread


def number(label: str, value: object) -> float:
    checked = as_numbers(label, value)
    if checked.ndim:
        raise InputError(f"{label} must be one number, not {repr(value)[:60]}.")
    return float(checked)


def names(label: str, given: object) -> list[str]:
    is_list = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    each = list(cast(Iterable[object], given)) if is_list else [given]
    if not all(isinstance(name, str) for name in each):
        raise InputError(f"`{label}` must be a name or a list of names, not {repr(given)[:60]}.")
    listed = [str(name) for name in each]
    if twice := [name for name in listed if listed.count(name) > 1]:
        raise InputError(f"`{label}` has {twice[0]!r} twice. Give it once.")
    return listed


def targets(spec: Spec, given: str | Sequence[str]) -> tuple[Target, ...]:
    found = tuple(_target(spec, name) for name in names("name", given))
    if not found:
        raise InputError("`name` is empty. Name one parameter or more as the controls.")
    for index, target in enumerate(found):
        for other in found[:index]:
            if other.parameter == target.parameter and set(other.entries) & set(target.entries):
                raise InputError(f"The controls {other.name!r} and {target.name!r} set the same entry. Keep one.")
    return found


def _target(spec: Spec, name: str) -> Target:
    found = target_of(spec, name)
    whole = found.parameter
    if (owner := whole.rpartition(".")[0]) in spec.coefficients:
        raise InputError(f"{name!r} is a number of the coefficient {owner!r}, so it is constant. Control {owner!r}.")
    if whole in spec.coefficients and isinstance(spec.coefficients[whole].value, OfAge):
        raise InputError(f"{whole!r} is a function of age, which a schedule in time cannot stand for.")
    if any(override.target.parameter == whole for override in spec.overrides):
        raise InputError(
            f"{whole!r} has a Change, or a coefficient for an entry, which would act on top of its schedule. "
            "Use the model without that."
        )
    entries = np.flatnonzero(found.mask)
    return Target(name=name, parameter=whole, shape=found.shape, entries=tuple(entries.tolist()))


def _for_each(label: str, given: Mapping[str, Setting], controls: tuple[Target, ...]) -> list[Setting]:
    names = [target.name for target in controls]
    for key in given:
        require_known(f"control (in `{label}`)", key, names)
    if missing := [name for name in names if name not in given]:
        raise InputError(f"`{label}` lacks the control {missing[0]!r}. Give each its own, or one for all.")
    return [given[name] for name in names]


def bounds(spec: Spec, controls: tuple[Target, ...], given: Bounds) -> Float[np.ndarray, "controls 2"]:
    pairs = _for_each("bounds", given, controls) if isinstance(given, Mapping) else [given] * len(controls)
    checked = []
    for target, pair in zip(controls, pairs):
        ends = np.asarray(as_numbers(f"A bound of {target.name!r}", pair))
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise InputError(f"The bounds of {target.name!r} must be (low, high).")
        _require_in_range(spec, target, "A bound", ends)
        checked.append(ends)
    return np.array(checked)


def _require_in_range(spec: Spec, target: Target, label: str, values: Float[np.ndarray, " values"]) -> None:
    declared = spec.range_and_doc(target.parameter)
    check_range(f"{label} of {target.name!r}", values, declared.min, declared.max, varies=False)


def unused(spec: Spec, controls: tuple[Target, ...], given: float | Mapping[str, float] | None) -> dict[str, float]:
    """The levels that are declared for controls that are not in use."""
    if given is None:
        return {}
    each = _for_each("unused", given, controls) if isinstance(given, Mapping) else [given] * len(controls)
    levels = {target.name: number(f"`unused` for {target.name!r}", own) for target, own in zip(controls, each)}
    for target in controls:
        _require_in_range(spec, target, "The unused level", np.array([levels[target.name]]))
    return levels


def costs(controls: tuple[Target, ...], given: Costs) -> list[float | Rate] | Rate:
    """Each control's weight or function; or one function of several controls, which cannot be shared out."""
    if callable(given) and len(controls) > 1:
        return given
    each = _for_each("cost", given, controls) if isinstance(given, Mapping) else [given] * len(controls)
    return [cost if callable(cost) else _cost_weight(target.name, cost) for target, cost in zip(controls, each)]


def _cost_weight(name: str, given: object) -> float:
    weight = number(f"The cost of {name!r}", given)
    if weight < 0:
        raise InputError(f"The cost of {name!r} must not be negative.")
    return weight


def weights(spec: Spec, label: str, given: Terms) -> dict[str, float]:
    """Of the named terms of a burden or a terminal cost."""
    if isinstance(given, Mapping):
        found = {name: number(f"The weight of {name!r} in `{label}`", weight) for name, weight in given.items()}
    else:
        found = dict.fromkeys(names(label, given), 1.0)
    _require_outputs(spec, label, list(found))
    return found


def burden(spec: Spec, given: Terms | None, has_terminal: bool) -> dict[str, float]:
    found = weights(spec, "burden", spec.infected if given is None else given)
    if given is None and not found:
        raise InputError(f"{spec.name!r} does not say which compartments are infected. Give a `burden`.")
    if not found and not isinstance(given, Mapping) and not has_terminal:
        return burden(spec, None, has_terminal)  # with nothing else to minimise, an empty list asks for the default
    if totals := running_totals(spec, tuple(spec.selected(name)[0] for name in found)):
        raise InputError(
            f"The burden is integrated over time, and {totals[0]!r} is an integral already. "
            "Name what it adds up, or give it in `terminal`."
        )
    return found


def limits(spec: Spec, given: Mapping[str, float] | None) -> dict[str, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"`limits` must be a dict from outputs to their upper limits, not {repr(given)[:60]}.")
    _require_outputs(spec, "limits", list(given))
    for name in given:
        if math.prod(spec.shape_of(name)) > 1:
            first = next(iter(spec.all_strata.entries(name, spec.shape_of(name))))
            raise InputError(
                f"{name!r} has several entries, so a limit could be on each or on their sum. "
                f"Limit entries such as {first!r}, or declare an output for the sum."
            )
    return {name: number(f"The upper limit of {name!r}", limit) for name, limit in given.items()}


def _require_outputs(spec: Spec, label: str, names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        known = spec.output_shapes
        require_known(f"compartment, flow or output (in `{label}`)", name if name in known else split(name)[0], known)
        if (same := seen.setdefault(repr(spec.selected(name)), name)) != name:
            raise InputError(f"In `{label}`, {same!r} and {name!r} are the same. Give it once.")


def knot_times(spec: Spec, until: float, knots: int, map_step: float | None) -> Float[np.ndarray, " knots"]:
    require_count("knots", knots, 2, _MOST_KNOTS)
    if not until > spec.start:
        raise InputError(f"`until` must be after the model's start, {spec.start:g}.")
    if map_step:
        # A map reads a control only as a step starts, so further knots would have no one best value.
        starts = map_times(spec.start, until, map_step)[:-1]
        if len(starts) < 2:
            raise InputError(f"{spec.name!r} is a map, and takes only one step up to {until:g}. A schedule needs two.")
        if len(starts) <= knots:
            return starts
    return np.linspace(spec.start, until, knots)


def counted(model: Model, given: str | Sequence[str] | None) -> list[str]:
    """The flows or outputs that are counted as infections."""
    spec, batch = resolve(model)
    found = infection_flows(spec, batch) if given is None else names("count", given)
    if not found:
        raise InputError(
            f"There are no infections to count in {spec.name!r}. Declare `infected` and mark a flow as "
            "`new_infection`, or name the flows in strategies(count=...)."
        )
    for name in found:
        require_known("flow or output to count", name, [*spec.routes, *spec.outputs])
    return found
