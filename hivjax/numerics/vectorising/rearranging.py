"""JAX's operations that only move entries about, applied to arrays of whole numbers that stand for those entries."""

import math
from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np

from hivjax.numerics.arrays import Array
from hivjax.numerics.vectorising.program import Operation, shape_of

PLAIN = frozenset(
    "broadcast_in_dim concatenate copy pad reshape rev slice split squeeze stack transpose unstack".split()
)
INDEXED = frozenset("dynamic_slice dynamic_update_slice gather scatter scatter-add".split())


def rearranged(name: str, options: Mapping, operands: list[np.ndarray]) -> list[np.ndarray]:
    first = operands[0]
    match name:
        case "broadcast_in_dim":
            added = [axis for axis in range(len(options["shape"])) if axis not in options["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(first, added), options["shape"])]
        case "concatenate":
            return [np.concatenate(operands, options["dimension"])]
        case "pad":
            return [_padded(first, operands[1], options["padding_config"])]
        case "reshape":
            ordered = first if options["dimensions"] is None else first.transpose(options["dimensions"])
            return [ordered.reshape(options["new_sizes"])]
        case "rev":
            return [np.flip(first, options["dimensions"])]
        case "slice":
            strides = options["strides"] or [1] * first.ndim
            return [np.asarray(first[tuple(map(slice, options["start_indices"], options["limit_indices"], strides))])]
        case "split":
            return np.split(first, np.cumsum(options["sizes"])[:-1], options["axis"])
        case "squeeze":
            return [first.squeeze(tuple(options["dimensions"]))]
        case "stack":
            return [np.stack(operands, options["axis"])]
        case "transpose":
            return [first.transpose(options["permutation"])]
        case "unstack":
            return list(map(np.asarray, np.moveaxis(first, options["axis"], 0)))
    return [first]


def _padded(entries: np.ndarray, filler: np.ndarray, margins: tuple[tuple[int, int, int], ...]) -> np.ndarray:
    """A negative margin cuts entries off."""
    for axis, (before, after, between) in enumerate(margins):
        rows = np.moveaxis(entries, axis, 0)
        places = before + (1 + between) * np.arange(len(rows))
        length = before + after + len(rows) + between * max(len(rows) - 1, 0)
        inside = (places >= 0) & (places < length)
        padded = np.full((length, *rows.shape[1:]), filler)
        padded[places[inside]] = rows[inside]
        entries = np.moveaxis(padded, 0, axis)
    return entries


def for_product(operands: list[np.ndarray], dimensions: jax.lax.DotDimensionNumbers) -> list[np.ndarray]:
    """The two sides of a matrix product, so that they broadcast to (batched, left's own, right's own, summed)."""
    lined_up = []
    for array, summed, batched, other_side in zip(operands, *dimensions, (2, 1)):
        groups = (batched, [axis for axis in range(array.ndim) if axis not in (*summed, *batched)], summed)
        ordered = array.transpose([axis for group in groups for axis in group])
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        lined_up.append(np.expand_dims(ordered.reshape(sizes), other_side))
    return lined_up


def indexed(
    operation: Operation, operands: list[np.ndarray], indices: dict[int, np.ndarray], dtype: np.dtype
) -> list[np.ndarray] | None:
    """`indices` are the values of those operands that are indices. It is None if one of them is out of bounds."""
    pool = np.zeros(0, int)
    arguments = []
    for place, entries in enumerate(operands):
        if place in indices:
            arguments.append(indices[place])
        else:
            arguments.append((len(pool) + np.arange(entries.size, dtype=dtype)).reshape(entries.shape))
            pool = np.append(pool, entries)
    if "fill_value" in (options := operation.equation.params):
        operation = replace(operation, equation=operation.equation.replace(params={**options, "fill_value": np.nan}))
    with jax.ensure_compile_time_eval(), jax.debug_nans(False):
        places = np.asarray(operation.apply(*arguments)[0])
    return None if np.isnan(places).any() else [np.asarray(pool[places.astype(int)])]


def targets(scatter_add: Operation, indices: np.ndarray) -> np.ndarray:
    """For each update, the place in the flattened array to which it is added, or -1 if it is dropped."""
    whole, _, updates = (np.zeros(given.shape, given.dtype) for given in map(shape_of, scatter_add.equation.invars))

    def scattered(updates: Array) -> Array:
        return scatter_add.apply(whole, indices, updates)[0]

    numbers = np.arange(1, whole.size + 1, dtype=whole.dtype).reshape(whole.shape)
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.vjp(scattered, updates)[1](numbers)[0]).astype(int) - 1
