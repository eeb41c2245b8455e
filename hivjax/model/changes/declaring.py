"""From a `Change`, or a coefficient for one entry, to the parameters and overrides that a model gains."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import jax
import numpy as np

from hivjax.errors import InputError, require_known
from hivjax.model.changes.change import Change, InForce
from hivjax.model.changes.overrides import Override, Target
from hivjax.model.coefficients.forms import Coefficient, OfAge
from hivjax.model.coefficients.per_member import without_members
from hivjax.model.parameters import Default
from hivjax.model.spec import Spec
from hivjax.model.strata import split
from hivjax.model.values import Parameter
from hivjax.numerics.arrays import Array, Numbers, as_numbers, concrete

OF_A_CHANGE = re.compile(r"\.change\d*\.")  # in the names that `added_changes` gives


@dataclass
class Additions:
    """What a call declares, besides plain values."""

    declared: dict[str, Default | Parameter[Default]] = field(default_factory=dict)  # as for one member
    numbers: dict[str, object] = field(default_factory=dict)  # those of them that differ between members
    overrides: list[Override] = field(default_factory=list)


class Placed(NamedTuple):
    """A checked change. Each of its `numbers` has a leading axis of members, or of one."""

    target: Target
    is_factor: bool
    numbers: dict[str, Array]  # "level", and those of `InForce`
    varying: frozenset[str]

    @property
    def begins(self) -> float:
        """In the earliest member. One that is being traced counts as the last."""
        known = concrete(self.numbers["at"])
        return np.inf if known is None else float(known.min())


def target_of(spec: Spec, name: str) -> Target:
    whole, indices = (name, ()) if name in spec.parameters else split(name)
    owner, _, part = whole.rpartition(".")
    if owner in spec.initial and part in ("initial", "history"):
        raise InputError(f"{name!r} is read only before the run, so it cannot change in time. Use a Pulse.")
    require_known("parameter", whole, [*spec.parameters, *spec.coefficients])
    if whole in spec.parameters:
        shape = np.shape(spec.parameters[whole].value)
    elif isinstance(spec.coefficients[whole].value, OfAge):
        shape = ()
    elif whole in spec.strata.axes_of:
        shape = spec.strata.shape(spec.strata.axes_of[whole])
    else:
        shape = jax.eval_shape(spec.coefficients_at, spec.start, spec.defaults)[whole].shape
    if not indices:
        return Target.whole(whole, shape)
    if not shape:
        raise InputError(f"{whole!r} is one number, so it has no entry {name!r}.")
    position = spec.all_strata.position(name, shape)
    return Target(whole, shape, tuple(None if isinstance(place, slice) else place for place in position))


def changes_in(setting: object) -> Sequence[Change]:
    """Those of one value in `params`, which may be a list."""
    listed = setting if isinstance(setting, list | tuple) else [setting]
    found = [item for item in listed if isinstance(item, Change)]
    if found and len(found) < len(listed):
        raise InputError("A list of changes must hold only changes.")
    return found


def placed(spec: Spec, settings: Mapping[str, object]) -> list[Placed]:
    """The changes among `settings`, in the order in which they act."""
    found = [_placed(spec, name, change) for name, setting in settings.items() for change in changes_in(setting)]
    found.sort(key=lambda change: change.begins)
    for earlier, later in itertools.combinations(found, 2):
        _require_one_order(earlier, later)
    return found


def _require_one_order(earlier: Placed, later: Placed) -> None:
    """All members have one order, which matters unless both changes are factors."""
    name = earlier.target.parameter
    if name != later.target.parameter or (earlier.is_factor and later.is_factor):
        return
    first, second = (concrete(change.numbers["at"]) for change in (earlier, later))
    if first is None or second is None or not np.any(earlier.target.mask & later.target.mask):
        return
    if (len(first) == len(second) or 1 in (len(first), len(second))) and np.any(first > second):
        raise InputError(f"Two changes in {name!r} come in one order for some members, and in the other for the rest.")


def _placed(spec: Spec, name: str, change: Change) -> Placed:
    target = target_of(spec, name)
    is_factor = change.factor is not None
    given = {"at": change.at, "until": change.until, "level": change.factor if is_factor else change.to}
    numbers = {key: as_numbers(key, cast(Numbers, value)) for key, value in given.items() if value is not None}
    varying = {key for key, number in numbers.items() if number.ndim}
    shape = numbers["level"].shape
    if shape == target.own_shape:
        varying.discard("level")
    elif shape[1:] not in ((), target.own_shape):
        entries = f"the shape {target.own_shape}, " if target.own_shape else ""
        raise InputError(
            f"The Change of {name!r} has values of shape {shape}. Give one number, {entries}or one for each member."
        )
    numbers = {key: number if key in varying else number[None] for key, number in numbers.items()}
    return Placed(target=target, is_factor=is_factor, numbers=numbers, varying=frozenset(varying))


def added_changes(spec: Spec, changes: Sequence[Placed]) -> Additions:
    """Their numbers become parameters: `phi.change.at` and `phi.change.factor`, then `phi.change2.at` and so on."""
    added = Additions()
    for change in changes:
        parameter = change.target.parameter
        names = (f"{parameter}.change{count if count > 1 else ''}" for count in itertools.count(1))
        window = next(name for name in names if name not in {*spec.parameters, *spec.coefficients, *added.declared})
        level = f"{window}.{'factor' if change.is_factor else 'to'}"
        first = {key: number[0] for key, number in change.numbers.items()}
        usual = spec.range_and_doc(parameter)
        if change.is_factor:
            least = 0.0 if usual.min >= 0 else -np.inf
            added.declared[level] = Parameter(first.pop("level"), least, doc=f"factor by which {parameter} is changed")
        else:
            added.declared[level] = Parameter(first.pop("level"), usual.min, usual.max, f"new value of {parameter}")
        added.declared[window] = Parameter(InForce(**first), doc=f"the change in {parameter}")
        added.numbers |= {level if key == "level" else f"{window}.{key}": change.numbers[key] for key in change.varying}
        added.overrides.append(Override(change.target, level, change.is_factor, window))
    return added


def name_of_entry(name: str) -> str:
    """That of the coefficient which stands for an entry: `uptake.high` for `uptake[high]`."""
    whole, indices = split(name)
    return ".".join([whole, *indices])


def add_coefficient_of_entry(added: Additions, spec: Spec, name: str, setting: object) -> None:
    target = target_of(spec, name)
    usual = spec.range_and_doc(target.parameter)
    given = setting if isinstance(setting, Parameter) else Parameter(setting, usual.min, usual.max, usual.doc)
    if not (isinstance(given.value, Coefficient) or callable(given.value)) or isinstance(given.value, OfAge):
        raise InputError(f"{name!r} is an entry, so it takes a number, a Change or a coefficient of time.")
    own = name_of_entry(name)
    override = Override(target, own)
    if override not in spec.overrides:
        if own in spec.parameters or own in spec.coefficients:
            raise InputError(f"The coefficient for {name!r} would be named {own!r}, which the model has already.")
        added.overrides.append(override)
    form, varying = without_members(own, given.value, lambda shape: len(shape) > len(target.own_shape))
    added.declared[own] = Parameter(cast(Default, form), given.min, given.max, given.doc)
    added.numbers |= varying
