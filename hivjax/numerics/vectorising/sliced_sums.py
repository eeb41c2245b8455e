"""Sums over an axis that are written as sums of slices, which XLA fuses and vectorises on CPUs.

Its own sum over any but the last axis transposes the array, or calls a library. Written by hand, the slices would
each be padded in reverse mode. So this is an operation of its own, whose transpose is a broadcast.
"""

from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from hivjax.numerics.arrays import Array
from hivjax.numerics.compiling.hints import settle

_MOST_SLICES = 12  # in one round. Each is a copy of the code that computes the array


def sliced_sum(array: Array, axis: int) -> Array:
    return _sum.bind(array, axis=axis)


def in_slices(combine: Callable[[jax.Array, jax.Array], jax.Array], array: Array, axis: int) -> jax.Array:
    """`combine` of all entries along the axis, in rounds that each join a few slices."""
    length = array.shape[axis]
    if length <= _MOST_SLICES:
        return reduce(combine, [lax.index_in_dim(array, index, axis, keepdims=False) for index in range(length)])
    count = next((n for n in range(_MOST_SLICES, 2, -1) if length % n == 0), _MOST_SLICES)
    size = length // count
    slices = [lax.slice_in_dim(array, index * size, (index + 1) * size, axis=axis) for index in range(count)]
    joined = in_slices(combine, settle(reduce(combine, slices)), axis)
    rest = lax.slice_in_dim(array, count * size, length, axis=axis)
    return combine(joined, in_slices(combine, rest, axis)) if rest.size else joined


def _without_axis(array: ShapedArray, *, axis: int) -> ShapedArray:
    return array.update(shape=array.shape[:axis] + array.shape[axis + 1 :], weak_type=False)


def _transposed(cotangent: Array, array: ad.UndefinedPrimal, *, axis: int) -> list[Array]:
    return [jnp.broadcast_to(jnp.expand_dims(cotangent, axis), array.aval.shape)]


def _batched(arrays: tuple[Array], batch_axes: tuple[int], *, axis: int) -> tuple[Array, int]:
    (batch_axis,) = batch_axes
    return sliced_sum(arrays[0], axis + (batch_axis <= axis)), batch_axis - (batch_axis > axis)


_sum = Primitive("sliced_sum")
_sum.def_impl(jnp.sum)
_sum.def_abstract_eval(_without_axis)
ad.deflinear2(_sum, _transposed)
batching.primitive_batchers[_sum] = _batched
mlir.register_lowering(_sum, mlir.lower_fun(jnp.sum, multiple_results=False))
mlir.register_lowering(_sum, mlir.lower_fun(partial(in_slices, jnp.add), multiple_results=False), platform="cpu")
