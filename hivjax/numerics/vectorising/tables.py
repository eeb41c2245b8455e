"""Putting single numbers together again: those of one form are the rows of a table, with a column for each member.

Sums are laid out as a sparse matrix in ELLPACK form. The first term of every row is one array expression, the second
term another, and so on. So the code for a thousand compartments and their flows is no longer than that for ten.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Int

from hivjax.numerics.vectorising.expansion import Expansion
from hivjax.numerics.vectorising.program import Operation
from hivjax.numerics.vectorising.scalars import Form, Sum

_MOST_TERMS = 16  # in a row; a longer sum is added up in parts, which keeps the code short
_TERMS_PER_PART = 8
_USUAL_TERMS = 4  # a row with more, and with over twice the mean, is summed apart, or all rows would pay for it


@dataclass(eq=False)
class Table:
    """Its rows are the entries of the `given` arrays, or an `operation` on its operands, or else its one operand."""

    size: int
    moves: bool
    operands: list["Sums"] = field(default_factory=list)
    operation: Operation | None = None
    given: tuple[int, ...] = ()
    rows_read: int = 0
    readers: int = 0

    @property
    def is_reused(self) -> bool:
        return self.readers > 1 or self.rows_read > self.size


class Pick(NamedTuple):
    table: Table
    rows: Int[np.ndarray, " rows"]


class Column(NamedTuple):
    """One term of each row that is `present`: its weight, times a row of each of some tables."""

    weights: np.ndarray
    picks: list[Pick]
    present: Bool[np.ndarray, " rows"]


class Sums(NamedTuple):
    size: int
    dtype: np.dtype
    columns: list[Column]


class Call(NamedTuple):
    """An operation on whole arrays. An operand is the number of one, or a table that holds its entries."""

    operation: Operation
    operands: list[int | Table]
    moves: bool


Place: TypeAlias = tuple[Table, int]


class _Term(NamedTuple):
    coefficient: Sum  # of numbers that do not move
    places: tuple[Place, ...]


class Layout:
    """The `steps` that compute a program's `outputs`, in order."""

    def __init__(self, expansion: Expansion) -> None:
        self.steps: list[Table | Call] = []
        self._expansion = expansion
        self._algebra = expansion.algebra
        self._places: dict[int, Place] = {}
        self._arrays: dict[int, Table] = {}
        by_form: dict[Form, list[int]] = defaultdict(list)
        for scalar in sorted(self._needed()):
            by_form[self._algebra.scalars[scalar].form].append(scalar)
        work: list[tuple[Form, list[int] | Operation]] = list(by_form.items())
        work += [(form, operation) for operation, form in expansion.whole_operations]
        for form, part in sorted(work, key=lambda item: item[0].depth):
            if isinstance(part, Operation):
                self.steps.append(Call(part, list(map(self._array, part.inputs)), form.kind.moves))
            elif self._algebra.scalars[part[0]].entry:
                self._add_given(form, part)
            else:
                self._add_computed(form, part)
        self.outputs = list(map(self._array, expansion.program.outputs))

    def _needed(self) -> set[int]:
        expansion = self._expansion
        wanted = [*expansion.program.outputs, *(n for whole, _ in expansion.whole_operations for n in whole.inputs)]
        needed = self._algebra.read_by(
            number for value in wanted if value not in expansion.whole for number in expansion.entries[value].flat
        )
        for scalar in reversed(range(len(self._algebra.scalars))):
            if scalar in needed:
                needed |= self._algebra.read_by(self._algebra.scalars[scalar].operands)
        return needed

    def _add_given(self, form: Form, scalars: list[int]) -> None:
        entries = {scalar: entry for scalar in scalars if (entry := self._algebra.scalars[scalar].entry)}
        arrays = tuple(dict.fromkeys(array for array, _ in entries.values()))
        starts = np.cumsum([0, *(self._expansion.shapes[array].size for array in arrays)]).tolist()
        table = Table(starts[-1], form.kind.moves, given=arrays)
        start_of = dict(zip(arrays, starts))
        self._places |= {scalar: (table, start_of[array] + place) for scalar, (array, place) in entries.items()}
        self.steps.append(table)

    def _add_computed(self, form: Form, scalars: list[int]) -> None:
        rows = [self._algebra.scalars[scalar] for scalar in scalars]
        operation = rows[0].operation
        dtypes = (
            [self._expansion.shapes[number].dtype for number in operation.inputs] if operation else [form.kind.dtype]
        )
        operands = [
            self._sums([self._algebra.sums[row.operands[place]] for row in rows], dtype, form.kind.moves)
            for place, dtype in enumerate(dtypes)
        ]
        table = Table(len(rows), form.kind.moves, operands, operation)
        self._places |= {scalar: (table, row) for row, scalar in enumerate(scalars)}
        self.steps.append(table)

    def _array(self, number: int) -> int | Table:
        expansion = self._expansion
        if number in expansion.whole:
            return number
        if number not in self._arrays:
            kind = expansion.form_of(number).kind
            rows = [self._algebra.sums[entry] for entry in expansion.entries[number].flat]
            self._arrays[number] = self._table_of(self._sums(rows, kind.dtype, kind.moves), kind.moves)
        return self._arrays[number]

    def _table_of(self, sums: Sums, moves: bool) -> Table:
        self.steps.append(table := Table(sums.size, moves, [sums]))
        return table

    def _sums(self, rows: Sequence[Sum], dtype: np.dtype, moves: bool) -> Sums:
        return self._in_columns([self._terms(row, moves) for row in rows], dtype, moves)

    def _terms(self, row: Sum, moves: bool) -> list[_Term]:
        """In a row that moves, like terms are collected: a x + b x is (a + b) x, and a + b is computed beforehand."""
        if not moves:
            return [_Term((((), weight),), self._at(factors)) for factors, weight in row]
        like = defaultdict(list)
        for factors, weight in row:
            moving = self._algebra.moving(factors)
            like[moving].append((tuple(factor for factor in factors if factor not in moving), weight))
        return [_Term(tuple(coefficient), self._at(moving)) for moving, coefficient in like.items()]

    def _at(self, factors: Iterable[int]) -> tuple[Place, ...]:
        return tuple(self._places[factor] for factor in factors)

    def _in_columns(self, rows: list[list[_Term]], dtype: np.dtype, moves: bool) -> Sums:
        columns: dict[tuple[tuple[Table, ...], int], dict[int, _Term]] = defaultdict(dict)
        for row, terms in enumerate(self._shortened(rows, dtype, moves)):
            taken: dict[tuple[Table, ...], int] = defaultdict(int)
            for term in terms:
                tables = tuple(table for table, _ in term.places)
                columns[tables, taken[tables]][row] = term
                taken[tables] += 1
        return Sums(len(rows), dtype, [self._column(terms, len(rows), dtype) for terms in columns.values()])

    def _shortened(self, rows: list[list[_Term]], dtype: np.dtype, moves: bool) -> list[list[_Term]]:
        """The same rows, of which the long ones read their parts from a table of their own."""
        usual = max(_USUAL_TERMS, 2 * sum(map(len, rows)) / max(len(rows), 1))
        counts = {
            row: math.ceil(len(terms) / _TERMS_PER_PART) if len(terms) > _MOST_TERMS else 1
            for row, terms in enumerate(rows)
            if len(terms) > min(usual, _MOST_TERMS)
        }
        if not counts:
            return rows
        parts = [rows[row][part::count] for row, count in counts.items() for part in range(count)]
        table = self._table_of(self._in_columns(parts, dtype, moves), moves)
        places = iter(range(len(parts)))
        in_parts = {row: [_Term((((), 1),), ((table, next(places)),)) for _ in range(n)] for row, n in counts.items()}
        return self._shortened([in_parts.get(row, terms) for row, terms in enumerate(rows)], dtype, moves)

    def _column(self, terms: dict[int, _Term], size: int, dtype: np.dtype) -> Column:
        present = np.isin(np.arange(size), list(terms))
        # A row without this term computes a neighbour's and discards it, so that it meets no infinity of its own.
        filled = [terms[row] for row in np.maximum.accumulate(np.where(present, np.arange(size), min(terms))).tolist()]
        picks = [self._pick(places) for places in zip(*(term.places for term in filled))]
        distinct = {coefficient: row for row, coefficient in enumerate(dict.fromkeys(t.coefficient for t in filled))}
        if not any(factors for coefficient in distinct for factors, _ in coefficient):
            return Column(np.array([term.coefficient[0][1] for term in filled], dtype), picks, present)
        table = self._table_of(self._sums(list(distinct), dtype, moves=False), moves=False)
        picks.insert(0, self._pick([(table, distinct[term.coefficient]) for term in filled]))
        return Column(np.ones(size, dtype), picks, present)

    def _pick(self, places: Sequence[Place]) -> Pick:
        table = places[0][0]
        table.readers += 1
        table.rows_read += len(places)
        return Pick(table, np.array([row for _, row in places], np.int32))
