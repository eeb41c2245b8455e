"""Taking a program's arrays apart into single numbers.

An array becomes an array of positions in `Algebra.sums`. Slicing, stacking and padding then only move those positions,
and leave no code. An operation that has no rule here, or whose arrays are large, stays whole. A `number` is
that of one of the program's values.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jaxtyping import Int

from hivjax.numerics.arrays import is_traced
from hivjax.numerics.vectorising import rearranging
from hivjax.numerics.vectorising.program import Operation, Program, shape_of
from hivjax.numerics.vectorising.scalars import ZERO, Algebra, Form, Kind, Scalar, form_from
from hivjax.numerics.vectorising.whole import ELEMENTWISE

Entries: TypeAlias = Int[np.ndarray, "*shape"]

_LARGEST = 4096  # entries; a larger array makes a long enough loop as it is
_LONGEST_PRODUCT = 16  # terms in an entry of a matrix product; a longer one is faster in the linear algebra library
_SMALL_PRODUCT = 512  # terms in a whole product that is not worth a call of that library
_MOST_PRODUCT_TERMS = 2**17  # more would take seconds to look through
_SHORT = 4  # an array with fewer entries is computed together with any others of its form
_LONG_PROGRAM = 600  # operations; in a longer one all arrays of one form share a table, to keep the code short
_CHEAP_TERMS = 2  # a sum with more is stored if it is used twice
_OF_CONSTANTS: dict[str, Callable[..., float]] = {
    "add": operator.add, "sub": operator.sub, "mul": operator.mul, "neg": operator.neg, "max": np.maximum,
    "min": np.minimum,
    "lt": operator.lt, "le": operator.le, "gt": operator.gt, "ge": operator.ge, "eq": operator.eq, "ne": operator.ne,
    "and": operator.and_, "or": operator.or_, "convert_element_type": operator.pos,
}  # fmt: skip


class WholeOperation(NamedTuple):
    operation: Operation
    form: Form


class Expansion:
    """Each of the program's values is in `entries`, in `whole`, or in both."""

    def __init__(self, program: Program, shapes: dict[int, ShapedArray], kinds: dict[int, Kind]) -> None:
        """`shapes` and `kinds` are those of the inputs."""
        self.algebra = Algebra()
        self.program = program
        self.shapes = shapes | {number: jax.typeof(value) for number, value in program.constants.items()}
        self.entries: dict[int, Entries] = {}
        self.whole = {number: self._input_form(number, kind) for number, kind in kinds.items()}
        self.whole |= {n: self._input_form(n, Kind(self.shapes[n].dtype, False, False)) for n in program.constants}
        self.whole_operations: list[WholeOperation] = []
        self._uses = Counter(number for operation in program.operations for number in set(operation.inputs))
        for operation in program.operations:
            self._expand(operation)

    def _input_form(self, number: int, kind: Kind) -> Form:
        """Inputs of one form are copied into one array, which a large one that moves is not worth."""
        return Form(kind, 0, number if kind.moves and self.shapes[number].size >= _SHORT else None)

    def _expand(self, operation: Operation) -> None:
        results = list(map(shape_of, operation.equation.outvars))
        self.shapes.update(zip(operation.outputs, results))
        gets_own_table = len(self.program.operations) <= _LONG_PROGRAM and results[0].size >= _SHORT
        self.algebra.group = operation.outputs[0] if gets_own_table else None
        can_expand = all(map(_can_expand, (self.shapes[number] for number in operation.inputs + operation.outputs)))
        found = self._by_rule(operation, results[0]) if can_expand else None
        if found is None:
            self._keep_whole(operation)
            return
        for number, entries, result in zip(operation.outputs, found, results):
            is_shared = self._uses[number] > 1
            self.entries[number] = self._stored(entries, result.dtype, _CHEAP_TERMS) if is_shared else entries

    def _keep_whole(self, operation: Operation) -> None:
        forms = [self.form_of(number) for number in operation.inputs]
        for number in operation.outputs:
            self.whole[number] = form_from(forms, self.shapes[number].dtype, number)
        self.whole_operations.append(WholeOperation(operation, self.whole[operation.outputs[0]]))

    def form_of(self, number: int) -> Form:
        if number in self.whole:
            return self.whole[number]
        return self.algebra.form_of(self.entries[number].flat, self.shapes[number].dtype, None)

    def _entries_of(self, number: int) -> Entries:
        if number not in self.entries:
            shape = self.shapes[number]
            constant = self.program.constants.get(number)
            if constant is None or is_traced(constant):
                form = self.whole[number]._replace(depth=self.whole[number].depth + 1)
                entries = [self.algebra.new(Scalar(form, entry=(number, place))) for place in range(shape.size)]
            else:
                entries = list(map(self.algebra.constant, np.ravel(np.asarray(constant)).tolist()))
            self.entries[number] = np.array(entries, int).reshape(shape.shape)
        return self.entries[number]

    def _stored(self, entries: Entries, dtype: np.dtype, most_terms: int = 0) -> Entries:
        algebra = self.algebra

        def stored(sum_id: int) -> int:
            terms = algebra.sums[sum_id]
            is_cheap = len(terms) <= most_terms or len({algebra.moving(f) for f, _ in terms}) <= most_terms
            return sum_id if is_cheap else algebra.stored(sum_id, dtype)

        return _each(stored, entries)

    def _by_rule(self, operation: Operation, result: ShapedArray) -> list[Entries] | None:
        name = operation.equation.primitive.name
        options = operation.equation.params
        if name not in (*ELEMENTWISE, *rearranging.PLAIN, *rearranging.INDEXED, "reduce_sum", "dot_general", "iota"):
            return None
        operands = [self._entries_of(number) for number in operation.inputs]
        is_real = jnp.issubdtype(result.dtype, jnp.floating)
        if name == "iota":
            return [_each(self.algebra.constant, np.indices(result.shape)[options["dimension"]])]
        if name == "settle":
            return [self._stored(operands[0], result.dtype)]
        if name in ELEMENTWISE:
            return [self._elementwise(operation, operands, result)]
        if name in rearranging.PLAIN:
            if name == "broadcast_in_dim" and result.size > operands[0].size:
                operands = [self._stored(operands[0], result.dtype, 1)]
            return rearranging.rearranged(name, options, operands)
        if not is_real:
            return None
        if name == "reduce_sum":
            return [self._summed(operands[0], options["axes"])]
        if name == "dot_general":
            return self._matrix_product(operation, operands, result)
        return self._indexed(operation, operands, result)

    def _elementwise(self, operation: Operation, operands: list[Entries], result: ShapedArray) -> Entries:
        algebra = self.algebra
        name = operation.equation.primitive.name
        dtypes = [self.shapes[number].dtype for number in operation.inputs]
        dtype = result.dtype
        is_real = jnp.issubdtype(dtype, jnp.floating)
        if name == "convert_element_type" and dtypes[0] == dtype:
            return operands[0]
        operands = [e if e.size == result.size else self._stored(e, own, 1) for e, own in zip(operands, dtypes)]

        def entry(*sum_ids: int) -> int:
            constants = list(map(algebra.value_of, sum_ids))
            if name == "select_n" and constants[0] is not None:
                return sum_ids[1 + int(constants[0])]
            if name in _OF_CONSTANTS and None not in constants:
                typed = (np.array(value).astype(own).item() for value, own in zip(constants, dtypes))  # 1.0 == True
                return algebra.constant(np.array(_OF_CONSTANTS[name](*typed)).astype(dtype).item())
            found = self._arithmetic(operation, sum_ids, dtype) if is_real else None
            return algebra.computed(operation, sum_ids, dtype) if found is None else found

        return np.broadcast_to(_each(entry, *operands), result.shape)

    def _arithmetic(self, operation: Operation, sum_ids: tuple[int, ...], dtype: np.dtype) -> int | None:
        algebra = self.algebra
        match operation.equation.primitive.name, sum_ids:
            case "add" | "add_any", _:
                return algebra.total(sum_ids)
            case "sub", (left, right):
                return algebra.total([left, algebra.negative(right)])
            case "neg", (sum_id,):
                return algebra.negative(sum_id)
            case "mul", (left, right) if all(self.shapes[number].dtype == dtype for number in operation.inputs):
                return algebra.product(left, right, dtype)
            case "div", (left, right) if self._moves(left) and not self._moves(right):
                # A division is slow, and the reciprocal of a parameter is computed only once.
                return algebra.product(left, algebra.computed(operation, (algebra.constant(1), right), dtype), dtype)
        return None

    def _moves(self, sum_id: int) -> bool:
        return any(self.algebra.moving(factors) for factors, _ in self.algebra.sums[sum_id])

    def _summed(self, entries: Entries, axes: Sequence[int]) -> Entries:
        last = np.moveaxis(entries, axes, range(-len(axes), 0))
        kept = last.shape[: last.ndim - len(axes)]
        rows = last.reshape(math.prod(kept), math.prod(last.shape[len(kept) :]))
        return np.array([self.algebra.total(row) for row in rows.tolist()], int).reshape(kept)

    def _matrix_product(
        self, operation: Operation, operands: list[Entries], result: ShapedArray
    ) -> list[Entries] | None:
        dimensions = operation.equation.params["dimension_numbers"]
        terms = result.size * math.prod(operands[0].shape[axis] for axis in dimensions[0][0])
        if not 0 < terms <= _MOST_PRODUCT_TERMS or any(self.shapes[n].dtype != result.dtype for n in operation.inputs):
            return None
        nonzero_terms = terms * min(np.mean(entries != ZERO) for entries in operands)
        has_shared_side = not all(self.form_of(number).kind.varies for number in operation.inputs)
        if has_shared_side and nonzero_terms > max(_SMALL_PRODUCT, _LONGEST_PRODUCT * result.size):
            return None
        operands = [self._stored(e, result.dtype, 1) if e.size < terms else e for e in operands]
        left, right = rearranging.for_product(operands, dimensions)
        products = _each(lambda a, b: self.algebra.product(a, b, result.dtype), left, right)
        return [self._summed(products, [3]).reshape(result.shape)]

    def _indexed(self, operation: Operation, operands: list[Entries], result: ShapedArray) -> list[Entries] | None:
        """Reading or writing at indices, if those are constants."""
        indices = {}
        for place, number in enumerate(operation.inputs):
            if jnp.issubdtype(self.shapes[number].dtype, jnp.integer):
                values = list(map(self.algebra.value_of, operands[place].flat))
                if None in values:
                    return None
                indices[place] = np.array(values, self.shapes[number].dtype).reshape(operands[place].shape)
        if operation.equation.primitive.name != "scatter-add":
            return rearranging.indexed(operation, operands, indices, result.dtype)
        parts = [[number] for number in operands[0].flat]
        for target, number in zip(rearranging.targets(operation, indices[1]).flat, operands[2].flat):
            if target >= 0:
                parts[target].append(number)
        return [np.array(list(map(self.algebra.total, parts)), int).reshape(result.shape)]


def _can_expand(shape: ShapedArray) -> bool:
    is_number = isinstance(shape.dtype, np.dtype) and shape.dtype.kind in "bif"
    return is_number and shape.size <= _LARGEST


def _each(function: Callable[..., int], *arrays: np.ndarray) -> Entries:
    if len({array.shape for array in arrays}) > 1:
        arrays = tuple(np.broadcast_arrays(*arrays))
    return np.array(list(map(function, *(array.ravel().tolist() for array in arrays))), int).reshape(arrays[0].shape)
