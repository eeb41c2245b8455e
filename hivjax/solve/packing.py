"""A kernel's inputs as three arrays, because each argument of a compiled call costs time under Python's lock."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from hivjax.model.batch import Batch
from hivjax.model.values import Array


@dataclass(frozen=True)
class Packing:
    """Describes the members' values (one column each), the shared floats and the shared integers."""

    varying: tuple[tuple[str, tuple[int, ...]], ...]
    tree: Any  # of the shared values and the kernel's shared argument
    leaves: tuple[tuple[tuple[int, ...], str], ...]  # the shape and NumPy kind of each
    dtype: np.dtype

    @classmethod
    def of(cls, batch: Batch, shared: Any) -> tuple["Packing", np.ndarray, np.ndarray, np.ndarray]:
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
        varying = {name: np.asarray(batch.values[name]) for name in sorted(batch.varying)}
        leaves, tree = jax.tree.flatten(({n: v for n, v in batch.values.items() if n not in varying}, shared))
        leaves = [np.asarray(leaf) for leaf in leaves]
        rows = [np.empty((0, batch.size)), *(value.reshape(batch.size, -1).T for value in varying.values())]
        floats = [np.zeros(1), *(leaf.ravel() for leaf in leaves if leaf.dtype.kind == "f")]
        integers = [np.zeros(1, np.int32), *(leaf.ravel() for leaf in leaves if leaf.dtype.kind != "f")]
        shapes = tuple((name, value.shape[1:]) for name, value in varying.items())
        packing = cls(shapes, tree, tuple((leaf.shape, leaf.dtype.kind) for leaf in leaves), dtype)
        return (
            packing,
            np.concatenate(rows, dtype=dtype),
            np.concatenate(floats, dtype=dtype),
            np.concatenate(integers, dtype=np.int32),
        )

    def shapes(self, width: int) -> list[jax.ShapeDtypeStruct]:
        rows = sum(math.prod(shape) for _, shape in self.varying)
        floats = sum(math.prod(shape) for shape, kind in self.leaves if kind == "f")
        integers = sum(math.prod(shape) for shape, kind in self.leaves if kind != "f")
        described = (((rows, width), self.dtype), ((1 + floats,), self.dtype), ((1 + integers,), np.int32))
        return [jax.ShapeDtypeStruct(*entry) for entry in described]

    def unpack(self, rows: Array, floats: Array, integers: Array) -> tuple[dict[str, Array], Any]:
        leaves, used = [], {True: 1, False: 1}
        for shape, kind in self.leaves:
            first = used[kind == "f"]
            used[kind == "f"] += math.prod(shape)
            leaf = (floats if kind == "f" else integers)[first : first + math.prod(shape)].reshape(shape)
            leaves.append(leaf != 0 if kind == "b" else leaf)
        fixed, shared = jax.tree.unflatten(self.tree, leaves)
        values, first = {name: value[None] for name, value in fixed.items()}, 0
        for name, shape in self.varying:
            values[name] = rows[first : first + math.prod(shape)].T.reshape(rows.shape[1], *shape)
            first += math.prod(shape)
        return values, shared
