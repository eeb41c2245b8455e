"""Picking known rows of a table, with a reverse pass that picks rows too.

JAX would turn the pick into a scatter there, which XLA runs on a CPU as a loop of its own, one row at a time.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Bool, Int

from hivjax.numerics.arrays import Array
from hivjax.numerics.compiling.hints import NEEDS_HINTS
from hivjax.numerics.compiling.one_function import apart

_UNREAD = -1
_PREFERS_SCATTERS = jax.__version_info__[:2] == (0, 11)  # which compiles them in under half the time
_MOST_WORK = 64  # rows that the reverse pass may compute for each one picked; beyond that a scatter is cheaper
_MOST_READERS = 16  # of one row. Each adds a term to the code


def picked(table: Array, rows: Int[np.ndarray, " picks"], is_read: Bool[np.ndarray, " picks"]) -> Array:
    """`table[rows]`, or one row if that serves all. The reverse pass may skip a pick that is not read."""
    readers = np.bincount(rows[is_read]).max()
    is_costly = readers > _MOST_READERS or readers * len(table) > _MOST_WORK * len(rows)
    if _PREFERS_SCATTERS or is_costly or _is_slice(rows):
        return _rows_of(table, rows)
    read = np.where(is_read, rows, _UNREAD)
    return _pick.bind(table, rows=tuple(rows.tolist()), read=tuple(read.tolist()))


def _is_slice(rows: Int[np.ndarray, " picks"]) -> bool:
    strides = np.unique(np.diff(rows))
    return len(strides) <= 1 and bool(np.all(strides >= 0))


def _rows_of(table: Array, rows: Int[np.ndarray, " picks"]) -> Array:
    """Evenly spaced rows are a slice. One row that serves all is left for broadcasting."""
    if _is_slice(rows):
        return jax.lax.slice_in_dim(table, int(rows[0]), int(rows[-1]) + 1, int(np.diff(rows).max(initial=1)))
    return jnp.asarray(table).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _forward(table: Array, *, rows: tuple[int, ...], read: tuple[int, ...]) -> Array:
    return _rows_of(table, np.array(rows, np.int32))


def _reverse(
    cotangent: Array, table: ad.UndefinedPrimal, *, rows: tuple[int, ...], read: tuple[int, ...]
) -> list[Array | ad.Zero]:
    if isinstance(cotangent, ad.Zero):
        return [ad.Zero(table.aval)]
    from_readers = partial(_from_readers, np.array(read), table.aval.shape[0])
    # JAX 0.10 takes twice as long to compile a reverse step with many picks as one function, and gains nothing.
    return [apart(from_readers, cotangent) if NEEDS_HINTS else from_readers(cotangent)]


def _from_readers(read: Int[np.ndarray, " picks"], size: int, cotangent: Array) -> Array:
    """Each row of the table takes the cotangent of its first reader, then of its second, and so on."""
    waiting = np.flatnonzero(read != _UNREAD)
    terms = []
    while waiting.size:
        reached, first = np.unique(read[waiting], return_index=True)
        readers = np.full(size, waiting[0], np.int32)
        readers[reached] = waiting[first]
        is_reached = np.isin(np.arange(size), reached).reshape(-1, *[1] * (cotangent.ndim - 1))
        terms.append(jnp.where(is_reached, _rows_of(cotangent, readers), np.zeros((), cotangent.dtype)))
        waiting = np.delete(waiting, first)
    return sum(terms[1:], terms[0])


def _batched(tables: tuple[Array], axes: tuple[int], **picks: tuple[int, ...]) -> tuple[Array, int]:
    return _pick.bind(jnp.moveaxis(tables[0], axes[0], 1), **picks), 1


def _shape(table: ShapedArray, *, rows: tuple[int, ...], read: tuple[int, ...]) -> ShapedArray:
    return table.update(shape=(len(rows), *table.shape[1:]))


_pick = Primitive("pick_rows")
_pick.def_impl(_forward)
_pick.def_abstract_eval(_shape)
ad.deflinear2(_pick, _reverse)
batching.primitive_batchers[_pick] = _batched
mlir.register_lowering(_pick, mlir.lower_fun(_forward, multiple_results=False))
