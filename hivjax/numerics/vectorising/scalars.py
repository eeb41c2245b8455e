"""The single numbers of a traced function, each as a weighted sum of products of numbers that are stored.

A flow `mu * S[2]` is one term, and a compartment's rate of change is the sum of its flows. Equal sums, and equal
stored numbers, are one object. A sum is known by its position in `Algebra.sums`, and the methods there take and give
such positions. A factor is a position in `Algebra.scalars`.
"""

from collections.abc import Collection, Hashable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from hivjax.numerics.vectorising.program import Operation

Factors: TypeAlias = tuple[int, ...]  # stored numbers, in order; none for a constant
Sum: TypeAlias = tuple[tuple[Factors, float], ...]  # each product with its weight, in order

ZERO = 0  # the position of the empty sum
_MOST_MOVING_FACTORS = 2  # a longer product is stored, and not computed again for each of its uses
_MOST_FACTORS = 4
_SAFE_WEIGHTS = (1e-20, 1e20)  # beyond, two weights stay with their own factors, or float32 might overflow


class Kind(NamedTuple):
    dtype: np.dtype
    moves: bool  # whether it changes from call to call, as the state does and a parameter does not
    varies: bool  # whether it may differ between members


class Form(NamedTuple):
    """Stored numbers of one form are computed as one array."""

    kind: Kind
    depth: int  # it reads only numbers of lesser depth
    label: Hashable


class Scalar(NamedTuple):
    """A stored number: an entry of a whole array, the result of an operation on sums, or just one sum."""

    form: Form
    operands: tuple[int, ...] = ()
    operation: Operation | None = None
    entry: tuple[int, int] | None = None  # the array's number in the program, and the place in it


def form_from(read: Collection[Form], dtype: np.dtype, label: Hashable) -> Form:
    """The form of what is computed from things of these forms."""
    kind = Kind(dtype, any(form.kind.moves for form in read), any(form.kind.varies for form in read))
    return Form(kind, 1 + max((form.depth for form in read), default=0), label)


class Algebra:
    def __init__(self) -> None:
        self.sums: list[Sum] = [()]
        self.scalars: list[Scalar] = []
        self.group: Hashable = None  # numbers stored under different values of this are never put in one array
        self._sums: dict[Sum, int] = {(): ZERO}
        self._stored: dict[Hashable, int] = {}

    def _known(self, terms: Iterable[tuple[Factors, float]]) -> int:
        ordered = tuple(sorted(term for term in terms if term[1] != 0))
        position = self._sums.setdefault(ordered, len(self.sums))
        if position == len(self.sums):
            self.sums.append(ordered)
        return position

    def constant(self, value: float) -> int:
        return self._known([((), value)])

    def value_of(self, sum_id: int) -> float | None:
        """The number if it is a constant."""
        terms = self.sums[sum_id]
        if not terms:
            return 0
        return terms[0][1] if len(terms) == 1 and not terms[0][0] else None

    def new(self, scalar: Scalar) -> int:
        self.scalars.append(scalar)
        return self._known([((len(self.scalars) - 1,), 1)])

    def read_by(self, sum_ids: Iterable[int]) -> set[int]:
        """The stored numbers in these sums."""
        return {factor for sum_id in sum_ids for factors, _ in self.sums[sum_id] for factor in factors}

    def form_of(self, sum_ids: Iterable[int], dtype: np.dtype, label: Hashable) -> Form:
        """The form of what is computed from these sums."""
        return form_from({self.scalars[factor].form for factor in self.read_by(sum_ids)}, dtype, label)

    def computed(self, operation: Operation | None, operands: tuple[int, ...], dtype: np.dtype) -> int:
        """The stored result of an operation that acts on each entry alone."""
        label = operation and operation.signature
        key = (label, operands, dtype)
        if key not in self._stored:
            form = self.form_of(operands, dtype, (label, self.group))
            self._stored[key] = self.new(Scalar(form, operands, operation))
        return self._stored[key]

    def stored(self, sum_id: int, dtype: np.dtype) -> int:
        """The same number with one factor at most, so that using it again costs nothing."""
        terms = self.sums[sum_id]
        is_plain = not terms or (len(terms) == 1 and len(terms[0][0]) <= 1)
        return sum_id if is_plain else self.computed(None, (sum_id,), dtype)

    def moving(self, factors: Factors) -> Factors:
        return tuple(factor for factor in factors if self.scalars[factor].form.kind.moves)

    def total(self, sum_ids: Iterable[int]) -> int:
        weights: dict[Factors, float] = {}
        for sum_id in sum_ids:
            for factors, weight in self.sums[sum_id]:
                weights[factors] = weights.get(factors, 0) + weight
        return self._known(weights.items())

    def negative(self, sum_id: int) -> int:
        return self._known((factors, -weight) for factors, weight in self.sums[sum_id])

    def product(self, left: int, right: int, dtype: np.dtype) -> int:
        """Brackets are not multiplied out, since a difference that is exactly zero should stay so."""
        if ZERO in (left, right):
            return ZERO
        for unit, other in ((left, right), (right, left)):
            if (sign := self.value_of(unit)) in (1, -1):
                return other if sign == 1 else self.negative(other)
        (first, first_weight), (second, second_weight) = (self._one_term(side, dtype) for side in (left, right))
        factors = tuple(sorted(first + second))
        weight = first_weight * second_weight
        if len(factors) > _MOST_FACTORS or len(self.moving(factors)) > _MOST_MOVING_FACTORS:
            stores_left = len(first) >= len(second)
        elif (
            first
            and second
            and first_weight != 1 != second_weight
            and not _SAFE_WEIGHTS[0] < abs(weight) < _SAFE_WEIGHTS[1]
        ):
            stores_left = True
        else:
            return self._known([(factors, weight)])
        longer, other = (left, right) if stores_left else (right, left)
        return self.product(self.computed(None, (longer,), dtype), other, dtype)

    def _one_term(self, sum_id: int, dtype: np.dtype) -> tuple[Factors, float]:
        return self.sums[sum_id if len(self.sums[sum_id]) == 1 else self.stored(sum_id, dtype)][0]
