"""The exact Jacobian of a JAX function as sparse matrices, in memory that grows with the function's own arithmetic.

The function's linearisation is followed operation by operation, with a sparse matrix in place of each array. A total
that many rows read, such as a population's size, would fill those rows. So it becomes an unknown of its own:

    J x = A x + B z,  where z = C x + D z.
"""

import math
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jax.core import ShapedArray
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from hivjax.errors import HivjaxError
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.compiling.caller import Caller
from hivjax.numerics.vectorising import rearranging
from hivjax.numerics.vectorising.program import Operation, Program, shape_of, trace

Vector = Float[np.ndarray, " rows"]
Function = Callable[..., Array]  # of a static argument, values, a time and a state

_DENSEST_ROW = 32  # an array whose rows have more entries than this becomes unknowns of its own
_MOST_DENSE_ENTRIES = 2**24  # in the Jacobian of an operation that has no rule here
_NEGLIGIBLE = 1e-30  # of the largest entry
_SAME = ("settle", "convert_element_type", "add", "add_any")


class TooDenseError(HivjaxError):
    """The function has a large operation whose Jacobian cannot be kept sparse."""


class Jacobian(NamedTuple):
    direct: sparse.csr_array  # A
    by_totals: sparse.csr_array  # B
    totals: sparse.csr_array  # C
    nested: sparse.csr_array  # D

    def among(self, rows: Bool[np.ndarray, " rows"]) -> "Jacobian":
        return Jacobian(self.direct[rows][:, rows], self.by_totals[rows], self.totals[:, rows], self.nested)

    def scaled(self, factor: float) -> "Jacobian":
        return self._replace(direct=factor * self.direct, by_totals=factor * self.by_totals)

    def shifted(self, shift: float) -> "Jacobian":
        """J + shift I."""
        return self._replace(direct=self.direct + shift * sparse.eye_array(self.direct.shape[0], format="csr"))

    def plus(self, other: "Jacobian") -> "Jacobian":
        return Jacobian(
            direct=self.direct + other.direct,
            by_totals=sparse.hstack([self.by_totals, other.by_totals], "csr"),
            totals=sparse.vstack([self.totals, other.totals], "csr"),
            nested=sparse.block_diag([self.nested, other.nested], "csr"),
        )

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(matrix.data).all() for matrix in self)

    @property
    def row_sizes(self) -> Vector:
        """About the size of each row's largest entry. The diagonal alone would miss those that go through totals."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.direct.shape[1])
        return np.maximum(np.abs(self.direct.diagonal()), np.abs(self.times(signs)))

    def times(self, x: Vector) -> Vector:
        z = part = self.totals @ x
        while (part := self.nested @ part).any() and np.isfinite(part).all():  # a total reads only earlier ones
            z = z + part
        return self.direct @ x + self.by_totals @ z

    @property
    def _with_totals(self) -> sparse.csc_array:
        """The matrix for x and z together."""
        of_totals = sparse.eye_array(self.nested.shape[0]) - self.nested
        return sparse.block_array([[self.direct, self.by_totals], [-self.totals, of_totals]]).tocsc()

    def solve(self, right: Float[np.ndarray, "rows *columns"]) -> Float[np.ndarray, "rows *columns"]:
        """x in J x = right, which is NaN if J is singular."""
        if (factors := _factorised(self._with_totals)) is None:
            return np.full(right.shape, np.nan)
        return factors.solve(np.concatenate([right, np.zeros((self.nested.shape[0], *right.shape[1:]))]))[: len(right)]

    def is_m_matrix(self) -> bool:
        """Whether its signs and pivots prove that its inverse has no negative entry, however large those are."""
        matrix = self._with_totals
        beside_diagonal = matrix - sparse.diags_array(matrix.diagonal())
        if beside_diagonal.max() > _NEGLIGIBLE * abs(matrix).max() or (factors := _factorised(matrix)) is None:
            return False
        return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


def _factorised(matrix: sparse.csc_array) -> SuperLU | None:
    """Pivots stay on the diagonal, since taking a total's row early would fill all the others."""
    try:
        return splu(matrix, diag_pivot_thresh=0)
    except RuntimeError:  # it is singular
        return None


class _Linearised:
    """The operations of a function's linearisation that depend on the direction, and those that come before."""

    def __init__(self, function: Function, static: Hashable, values: Values, size: int) -> None:
        def along(direction: Array, values: Values, t: Array, x: Array) -> list[Array]:
            value, linear = jax.linearize(lambda x: function(static, values, t, x), x)
            return [value, linear(direction)]

        self.program: Program = trace(along, np.zeros(size), values, np.zeros(()), np.zeros(size))[0]
        self.linear: list[Operation] = []
        self.before: list[Operation] = []
        self.moving = {0}
        for operation in self.program.operations:
            is_linear = not self.moving.isdisjoint(operation.inputs)
            (self.linear if is_linear else self.before).append(operation)
            self.moving.update(operation.outputs if is_linear else ())
        read = {number for operation in self.linear for number in operation.inputs}
        self.needed = sorted(read - self.moving | {self.program.outputs[0]})


@lru_cache(maxsize=32)
def _linearised(function: Function, static: Hashable, shapes: tuple[tuple[str, tuple], ...], size: int) -> _Linearised:
    return _Linearised(function, static, {name: np.zeros(shape) for name, shape in shapes}, size)


def _coefficients(linearised: _Linearised, values: Values, t: Array, x: Array) -> list[Array]:
    known = dict(enumerate(jax.tree.leaves((values, t, x)), 1)) | linearised.program.constants
    for operation in linearised.before:
        known.update(zip(operation.outputs, operation.apply(*(known[number] for number in operation.inputs))))
    return [known[number] for number in linearised.needed]


def linearise(function: Function, static: Hashable, call: Caller, t: Array, x: Vector) -> tuple[Vector, Jacobian]:
    """`function(static, call.values, t, x)`, which has the shape of `x`, and its Jacobian by `x`."""
    size = len(x)
    shapes = tuple((name, np.shape(value)) for name, value in call.values.items())
    linearised = _linearised(function, static, shapes, size)
    known = dict(zip(linearised.needed, map(np.asarray, call(_coefficients, linearised, t, x))))
    arrays = [atom for step in linearised.linear for atom in (*step.equation.invars, *step.equation.outvars)]
    most_columns = size + sum(shape_of(atom).size for atom in arrays)
    slopes = {0: sparse.eye_array(size, most_columns, format="csr")}
    totals = [sparse.csr_array((0, most_columns))]

    def as_unknowns(slope: sparse.csr_array) -> sparse.csr_array:
        first = size + sum(earlier.shape[0] for earlier in totals)
        totals.append(slope)
        return sparse.eye_array(slope.shape[0], most_columns, k=first, format="csr")

    for operation in linearised.linear:
        operands = sparse.vstack([slopes[number] for number in operation.inputs if number in slopes], "csr")
        for number, local in zip(operation.outputs, _local_jacobians(operation, known)):
            is_mixed = local.nnz > _DENSEST_ROW * operands.shape[0]  # each operand would be copied into many rows
            slope = local @ (as_unknowns(operands) if is_mixed and operands.nnz > operands.shape[0] else operands)
            is_dense = np.diff(slope.indptr).max(initial=0) > _DENSEST_ROW
            slopes[number] = as_unknowns(slope) if is_dense else slope
    value, result = linearised.program.outputs
    top = slopes.get(result, sparse.csr_array((size, most_columns)))
    bottom = sparse.vstack(totals, "csr")
    columns = size + bottom.shape[0]
    return known[value], Jacobian(top[:, :size], top[:, size:columns], bottom[:, :size], bottom[:, size:columns])


def _local_jacobians(operation: Operation, known: dict[int, np.ndarray]) -> list[sparse.csr_array]:
    """For each result of a linear operation, its matrix by the operands that are not `known`, one after another."""
    places = []  # for each entry of each operand its column, or -1 if it is known
    width = 0
    for number, atom in zip(operation.inputs, operation.equation.invars):
        size = shape_of(atom).size
        places.append((np.full(size, -1) if number in known else width + np.arange(size)).reshape(shape_of(atom).shape))
        width += size * (number not in known)
    results = list(map(shape_of, operation.equation.outvars))
    terms = _terms(operation, places, [known.get(number) for number in operation.inputs], results[0])
    if terms is None:
        return _dense_jacobians(operation, known, width)
    matrices = []
    for result, parts in zip(results, terms):
        rows, columns, weights = map(np.concatenate, zip(*(map(np.ravel, np.broadcast_arrays(*p)) for p in parts)))
        kept = (rows >= 0) & (columns >= 0) & (weights != 0)
        matrices.append(sparse.csr_array((weights[kept] * 1.0, (rows[kept], columns[kept])), (result.size, width)))
    return matrices


def _terms(
    operation: Operation, places: list[np.ndarray], values: list, result: ShapedArray
) -> list[list[tuple]] | None:
    """For each result, arrays of rows, columns and weights that broadcast together. None if there is no rule."""
    name = operation.equation.primitive.name
    options = operation.equation.params
    rows = np.arange(result.size).reshape(result.shape)
    if name in rearranging.PLAIN:
        moved = rearranging.rearranged(name, options, places)
        return [[(np.arange(part.size), part.ravel(), 1)] for part in moved]
    if name == "scatter-add":
        return [[(rows, places[0], 1), (rearranging.targets(operation, values[1]), places[2], 1)]]
    if name in rearranging.INDEXED:
        indices = {i: value for i, value in enumerate(values) if value is not None and value.dtype.kind in "iu"}
        found = rearranging.indexed(operation, places, indices, result.dtype)
        return None if found is None else [[(rows, found[0], 1)]]
    if name == "reduce_sum":
        return [[(np.expand_dims(rows, tuple(options["axes"])), places[0], 1)]]
    if name == "dot_general":
        sides = [place if value is None else value for place, value in zip(places, values)]
        left, right = rearranging.for_product(sides, options["dimension_numbers"])
        rows = rows.reshape(len(left), left.shape[1], right.shape[2], 1)
        return [[(rows, left, right) if values[0] is None else (rows, right, left)]]
    weights = _weights(name, values)
    return None if weights is None else [[(rows, place, weight) for place, weight in zip(places, weights)]]


def _weights(name: str, values: list) -> list | None:
    """Of each operand, in an operation that acts on each entry alone."""
    match name:
        case "neg":
            return [-1]
        case "sub":
            return [1, -1]
        case "mul":
            return [0 if other is None else other for other in reversed(values)]
        case "div":
            return [1 / values[1], 0]
        case "select_n":
            return [0, *(values[0] == branch for branch in range(len(values) - 1))]
    return [1] * len(values) if name in _SAME else None


def _dense_jacobians(operation: Operation, known: dict[int, np.ndarray], width: int) -> list[sparse.csr_array]:
    shapes = list(map(shape_of, operation.equation.invars))
    height = max(shape_of(atom).size for atom in operation.equation.outvars)
    if width * max(width, height) > _MOST_DENSE_ENTRIES:
        raise TooDenseError(f"its flows apply `{operation.name}` to {width:,} numbers at once")

    def applied(flat: Array) -> list[Array]:
        operands = []
        for number, shape in zip(operation.inputs, shapes):
            taken = 0 if number in known else math.prod(shape.shape)
            operands.append(known[number] if number in known else flat[:taken].reshape(shape.shape).astype(shape.dtype))
            flat = flat[taken:]
        return operation.apply(*operands)

    with jax.ensure_compile_time_eval():
        columns = jax.vmap(applied, out_axes=-1)(np.eye(width))
    return [sparse.csr_array(np.asarray(matrix).reshape(-1, width)) for matrix in columns]
