"""Evaluating a function of large arrays as it is written. Every array has a last axis of members, or of length one."""

from collections.abc import Callable
from functools import reduce
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jaxtyping import PyTree

from hivjax.numerics.arrays import Array
from hivjax.numerics.compiling.hints import settle
from hivjax.numerics.vectorising import whole
from hivjax.numerics.vectorising.program import Operation, shape_of, trace
from hivjax.numerics.vectorising.sliced_sums import sliced_sum
from hivjax.numerics.vectorising.vectorised import of_one_member

Result = TypeVar("Result")

_MANY_USES = 16  # of each entry of a value, from which on storing it is cheaper than computing it again


class InWholes(Generic[Result]):
    """As `Vectorised`, for arrays that are too large to take apart into single numbers."""

    def __init__(self, function: Callable[..., Result], fixed: PyTree[Array], *moving: PyTree[ShapedArray]) -> None:
        self._program, self._structure = trace(function, of_one_member(fixed), *moving)
        given = jax.tree.leaves(fixed)
        self._first_moving = len(given)
        self._fixed: dict[int, Array] = dict(enumerate(given))
        self._fixed |= {number: jnp.asarray(value)[..., None] for number, value in self._program.constants.items()}
        self._moving: list[Operation] = []
        for operation in self._program.operations:
            is_fixed = all(number in self._fixed for number in operation.inputs)
            if is_fixed:
                _run(operation, self._fixed)
            if not is_fixed or operation.name == "broadcast_in_dim":  # cheaper to do again than to store and read
                self._moving.append(operation)
        self._to_store = _worth_storing(self._moving) - self._fixed.keys()

    def __call__(self, *moving: PyTree[Array]) -> Result:
        known = self._fixed | dict(enumerate(jax.tree.leaves(moving), self._first_moving))
        for operation in self._moving:
            _run(operation, known)
            for number in self._to_store.intersection(operation.outputs):
                known[number] = settle(known[number])
        return jax.tree.unflatten(self._structure, [known[number] for number in self._program.outputs])


def _worth_storing(operations: list[Operation]) -> set[int]:
    """XLA would compute a value again for each entry that it is broadcast to, and test a pad's edges in its readers."""
    found: set[int] = set()
    spread_from = {}
    for operation in operations:
        size = max((shape_of(atom).size for atom in operation.equation.outvars), default=0)
        if operation.name == "broadcast_in_dim":
            spread_from[operation.outputs[0]] = operation.inputs[0]
        if operation.name == "pad":
            found.update(operation.outputs)
        for number, atom in zip(operation.inputs, operation.equation.invars):
            if size >= _MANY_USES * shape_of(atom).size:
                found.add(spread_from.get(number, number))
    return found


def _run(operation: Operation, known: dict[int, Array]) -> None:
    operands = [known[number] for number in operation.inputs]
    if operation.name == "reduce_sum" and operands[0].size and jnp.issubdtype(operands[0].dtype, jnp.floating):
        axes = [axis - done for done, axis in enumerate(sorted(operation.equation.params["axes"]))]
        results = [reduce(sliced_sum, axes, operands[0])]
    else:
        results = whole.apply(operation, operands)
    known.update(zip(operation.outputs, results))
