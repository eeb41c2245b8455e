"""Coefficients whose numbers differ between members, as `Step(before=draws, after=draws / 2, at=2020)` does."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError, require_known
from hivjax.model.coefficients.forms import Coefficient, OfAge, OfTime, Ramp, Sinusoid, Step
from hivjax.model.spec import Spec
from hivjax.model.values import Parameter
from hivjax.numerics.arrays import as_numbers

HasMembers: TypeAlias = Callable[[tuple[int, ...]], bool]  # whether an array of this shape has an axis of members


def split_members(spec: Spec, name: str, setting: object) -> tuple[object, dict[str, object]]:
    """What to declare in place of the parameter or coefficient `name`, and the numbers that vary between members."""
    require_known("parameter", name, [*spec.parameters, *spec.coefficients])
    if isinstance(setting, Parameter):
        declared, varying = split_members(spec, name, setting.value)
        return replace(setting, value=declared), varying
    return without_members(name, setting, partial(_has_members, spec, name))


def without_members(name: str, setting: object, has_members: HasMembers) -> tuple[object, dict[str, object]]:
    """The setting as for the first member, and its numbers that vary between members."""
    if isinstance(setting, Sinusoid | Step | Ramp):
        numbers = {key: number for key, number in setting.numbers().items() if not isinstance(number, Parameter)}
        arrays = {key: as_numbers(f"Parameter '{name}.{key}'", number) for key, number in numbers.items()}
        own = {key: array for key, array in arrays.items() if has_members(array.shape)}
        declared = copy.copy(setting)
        vars(declared).update({key: array[0] for key, array in own.items()})
        return declared, {f"{name}.{key}": array for key, array in own.items()}
    if isinstance(setting, Coefficient) or callable(setting):
        _require_one_member(name, setting if isinstance(setting, Coefficient) else OfTime(setting), has_members)
    return setting, {}


def _has_members(spec: Spec, name: str, shape: tuple[int, ...]) -> bool:
    """Whether an array has one axis more than the parameter. Without strata, one as long as a compartment is groups."""
    if not shape:
        return False
    if spec.strata.labels:
        return len(shape) > len(spec.strata.axes_of.get(name, ())) and len(shape) > _declared_axes(spec, name)
    is_groups = any(shape[0] in compartment for compartment in spec.shapes.values())
    return len(shape) > _declared_axes(spec, name) and not is_groups


def _declared_axes(spec: Spec, name: str) -> int:
    if name in spec.parameters:
        return np.ndim(spec.parameters[name].value)
    return len(jax.eval_shape(lambda: spec.coefficients_at(np.zeros(()), spec.defaults).get(name, 0.0)).shape)


def _require_one_member(name: str, form: Coefficient, has_members: HasMembers) -> None:
    """A function that gives a value for each member would be summed into one flow."""
    if not isinstance(form, OfTime) or isinstance(form, OfAge):
        return
    own = {key: number.value if isinstance(number, Parameter) else number for key, number in form.numbers().items()}
    arrays = {key: as_numbers(f"Parameter '{name}.{key}'", number) for key, number in own.items()}
    shape = jax.eval_shape(lambda t, numbers: jnp.zeros(np.shape(form.function(t, **numbers))), 0.0, arrays).shape
    if has_members(shape):
        raise InputError(
            f"The function for {name!r} gives an array of shape {shape}, where one member's value is expected. Give "
            f"hj.OfTime a number such as {{'level': 1.0}}, and then the members' values as '{name}.level'."
        )
