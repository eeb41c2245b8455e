"""`jax.vmap` of one operation on whole arrays, with the members kept on the last axis.

`vmap` moves the members to the front, so the innermost loop would run over a few stages or groups. With the members
last, every operation is a loop over whole vectors, and short sums can be written out so that XLA fuses them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn

from hivjax.numerics.arrays import Array
from hivjax.numerics.vectorising.program import Operation

_LONGEST_WRITTEN_OUT = 8  # terms of a sum; a longer one is faster as a product of matrices
ELEMENTWISE = frozenset(
    "abs add add_any and ceil convert_element_type cos div eq exp expm1 floor ge gt integer_pow is_finite le log log1p "
    "logistic lt max min mul ne neg not or pow select_n settle sign sin sqrt square stop_gradient sub tanh".split()
)


class _Value(NamedTuple):
    array: Array
    varies: bool  # whether it has a last axis of members


def apply(operation: Operation, operands: list[Array]) -> list[Array]:
    """Every operand and result has a last axis of members, or of length one if they share it."""
    inputs = [_Value(array, True) if array.shape[-1] > 1 else _Value(array[..., 0], False) for array in operands]
    arrays = [value.array for value in inputs]
    if not any(value.varies for value in inputs):
        return [jnp.asarray(array)[..., None] for array in operation.apply(*arrays)]
    if (array := _by_rule(operation.equation, inputs)) is not None:
        return [array]
    axes = [value.array.ndim - 1 if value.varies else None for value in inputs]
    return jax.vmap(operation.apply, axes, -1)(*arrays)


def _by_rule(equation: JaxprEqn, inputs: list[_Value]) -> Array | None:
    """The result of the commonest operations, of which some input varies; None for any other."""
    name = equation.primitive.name
    options = equation.params
    first = inputs[0].array
    if len(equation.outvars) != 1 or not isinstance(result := equation.outvars[0].aval, ShapedArray):
        return None
    members = next(value.array.shape[-1] for value in inputs if value.varies)
    shape = (*result.shape, members)
    if name in ELEMENTWISE:
        return equation.primitive.bind(*(jnp.broadcast_to(_with_members(value), shape) for value in inputs), **options)
    if name == "squeeze" or (name == "reshape" and options["dimensions"] is None):
        return first.reshape(shape)
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(first, shape, (*options["broadcast_dimensions"], result.ndim))
    if name == "transpose":
        return first.transpose(*options["permutation"], result.ndim)
    if name == "concatenate":
        parts = [_with_members(value) for value in inputs]
        return lax.concatenate([jnp.broadcast_to(p, (*p.shape[:-1], members)) for p in parts], options["dimension"])
    if name == "pad" and not inputs[1].varies:
        return lax.pad(first, inputs[1].array, (*options["padding_config"], (0, 0, 0)))
    if name == "reduce_sum" and jnp.issubdtype(result.dtype, jnp.floating):
        return _summed(first, options["axes"])
    if name == "dot_general" and inputs[0].array.dtype == inputs[1].array.dtype == result.dtype:
        return _product(inputs[0], inputs[1], options["dimension_numbers"])
    return None


def _with_members(value: _Value) -> Array:
    return value.array if value.varies else jnp.asarray(value.array)[..., None]


def _summed(array: Array, axes: Sequence[int]) -> Array:
    for axis in sorted(axes, reverse=True):
        length = array.shape[axis]
        if 0 < length <= _LONGEST_WRITTEN_OUT:
            terms = [lax.index_in_dim(array, i, axis, keepdims=False) for i in range(length)]
            array = sum(terms[1:], terms[0])
        else:
            array = jnp.tensordot(np.ones(length, array.dtype), array, (0, axis), precision="highest")
    return array


def _product(left: _Value, right: _Value, numbers: lax.DotDimensionNumbers) -> Array:
    (left_summed, right_summed), (left_kept, right_kept) = numbers
    a = _with_members(left)
    b = _with_members(right)
    # Axes are numbered for einsum: those of the left operand by position, then the right's own, then the members.
    shared = dict(zip((*right_summed, *right_kept), (*left_summed, *left_kept)))
    left_axes = list(range(a.ndim - 1))
    right_axes = [shared.get(axis, a.ndim + axis) for axis in range(b.ndim - 1)]
    own = [axis for axis in (*left_axes, *right_axes) if axis not in shared.values()]
    kept = [*left_kept, *own]
    members = a.ndim + b.ndim
    terms = math.prod(a.shape[axis] for axis in left_summed)
    if terms > _LONGEST_WRITTEN_OUT and not (left.varies and right.varies):
        operands = (left.array, left_axes + [members] * left.varies, right.array, right_axes + [members] * right.varies)
        return jnp.einsum(*operands, [*kept, members], precision="highest")  # type: ignore[call-overload]
    order = [*left_summed, *kept]

    def lined_up(array: Array, axes: list[int]) -> Array:
        ordered = array.transpose(*(axes.index(axis) for axis in order if axis in axes), len(axes))
        return jnp.expand_dims(ordered, [place for place, axis in enumerate(order) if axis not in axes])

    return _summed(lined_up(a, left_axes) * lined_up(b, right_axes), range(len(left_summed)))
