"""Evaluating a function by its tables. Every array has a last axis of members, or of length one if they share it."""

from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jaxtyping import PyTree

from hivjax.numerics.arrays import Array
from hivjax.numerics.compiling.hints import settle
from hivjax.numerics.vectorising import whole
from hivjax.numerics.vectorising.expansion import Expansion
from hivjax.numerics.vectorising.picking import picked
from hivjax.numerics.vectorising.program import trace
from hivjax.numerics.vectorising.scalars import Kind
from hivjax.numerics.vectorising.tables import Call, Column, Layout, Sums, Table

Result = TypeVar("Result")
Known = dict[int | Table, Array]  # whole arrays by their numbers in the program, and tables


class Vectorised(Generic[Result]):
    """`function(fixed, *moving)` of one member, for all. What depends on `fixed` alone is computed here, once.

    `moving` gives one member's shapes. Sums and products may be regrouped, so results can differ in their rounding.
    A term whose constant weight is zero is left out, even where it would be NaN.
    """

    def __init__(self, function: Callable[..., Result], fixed: PyTree[Array], *moving: PyTree[ShapedArray]) -> None:
        arguments = (of_one_member(fixed), *moving)
        program, self._structure = trace(function, *arguments)
        self._moving = moving
        given = jax.tree.leaves(fixed)
        shapes = [ShapedArray(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments)]
        kinds = [Kind(leaf.dtype, moves=False, varies=leaf.shape[-1] > 1) for leaf in given]
        kinds += [Kind(shape.dtype, moves=True, varies=True) for shape in shapes[len(given) :]]
        expansion = Expansion(program, dict(enumerate(shapes)), dict(enumerate(kinds)))
        self._program = program
        self._shapes = expansion.shapes
        self._layout = Layout(expansion)
        self._first_moving = len(given)
        self._fixed: Known = dict(enumerate(given))
        self._run(self._fixed, moves=False)

    def __call__(self, *moving: PyTree[Array]) -> Result:
        leaves = jax.tree.leaves(jax.tree.map(lambda _, leaf: leaf, self._moving, moving))  # the same as were traced
        known: Known = {**self._fixed, **dict(enumerate(leaves, self._first_moving))}
        self._run(known, moves=True)
        outputs = [self._array(known, *output) for output in zip(self._layout.outputs, self._program.outputs)]
        return jax.tree.unflatten(self._structure, outputs)

    def _run(self, known: Known, moves: bool) -> None:
        for step in self._layout.steps:
            if step.moves != moves:
                continue
            if isinstance(step, Call):
                operands = [self._array(known, *operand) for operand in zip(step.operands, step.operation.inputs)]
                known.update(zip(step.operation.outputs, whole.apply(step.operation, operands)))
            else:
                known[step] = self._table(known, step)

    def _array(self, known: Known, source: int | Table, number: int) -> Array:
        if source in self._program.constants:
            return jnp.asarray(self._program.constants[number])[..., None]
        return known[source].reshape(*self._shapes[number].shape, known[source].shape[-1])

    def _table(self, known: Known, table: Table) -> Array:
        if table.given:
            parts = [self._array(known, number, number) for number in table.given]
            width = max(part.shape[-1] for part in parts)
            rows = [part.reshape(-1, part.shape[-1]) for part in parts]
            if len(rows) == 1:
                return rows[0]
            return settle(jnp.concatenate([jnp.broadcast_to(part, (len(part), width)) for part in rows]))
        operands = [_added(known, sums) for sums in table.operands]
        result = table.operation.apply(*jnp.broadcast_arrays(*operands))[0] if table.operation else operands[0]
        return settle(result) if table.is_reused and table.moves else result


def of_one_member(tree: PyTree[Array]) -> PyTree[ShapedArray]:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), tree)


def over_last_axis(function: Callable[..., Result], fixed: PyTree[Array], *moving: PyTree[Array]) -> Result:
    return Vectorised(function, fixed, *of_one_member(moving))(*moving)


def _added(known: Known, sums: Sums) -> Array:
    first, *rest = [_term(known, column) for column in sums.columns] or [jnp.zeros((1, 1), sums.dtype)]
    total = sum(rest, first)
    return jnp.broadcast_to(total, (sums.size, total.shape[-1]))


def _term(known: Known, column: Column) -> Array:
    weights = column.weights[:, None]
    factors = [picked(known[table], rows, column.present) for table, rows in column.picks]
    if not factors or (weights != 1).any():
        factors.insert(0, jnp.asarray(weights[:1] if (weights == weights[0]).all() else weights))
    term = factors[0]
    for factor in factors[1:]:
        term = term * factor
    return term if column.present.all() else jnp.where(column.present[:, None], term, np.zeros((), term.dtype))
