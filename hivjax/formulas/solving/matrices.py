"""Determinants and inverses of matrices of formulas. Each entry stands as one symbol, and is not multiplied out."""

from sympy import Dummy, Expr, Matrix, S
from sympy.polys.matrices import DomainMatrix
from sympy.utilities.iterables import strongly_connected_components

from hivjax.formulas.algebra.tidying import nested


def irreducible_blocks(*matrices: Matrix) -> list[list[int]]:
    """The sets of rows that all lead to each other in these matrices, each after those that it reads."""
    edges = sorted({place for matrix in matrices for place in matrix.todok()})
    return [sorted(rows) for rows in strongly_connected_components((range(matrices[0].rows), edges))]


def _in_symbols(matrix: Matrix) -> tuple[DomainMatrix, dict[Expr, Expr]]:
    """The matrix with a symbol for each entry, and the entry that each symbol stands for."""
    symbols = {entry: Dummy() for entry in matrix.values()}
    plain = DomainMatrix.from_Matrix(matrix.applyfunc(lambda entry: symbols.get(entry, S.Zero)))
    return plain.to_dense(), {symbol: entry for entry, symbol in symbols.items()}


def adjugate_of(matrix: Matrix) -> tuple[Matrix, Expr]:
    """The adjugate and the determinant."""
    plain, entries = _in_symbols(matrix)
    adjugate, determinant = plain.adj_det()
    return adjugate.to_Matrix().xreplace(entries), nested(plain.domain.to_sympy(determinant).xreplace(entries))


def characteristic_coefficients(matrix: Matrix) -> list[Expr]:
    """Of det(z I - matrix), from the highest power of z down."""
    plain, entries = _in_symbols(matrix)
    return [plain.domain.to_sympy(coefficient).xreplace(entries) for coefficient in plain.charpoly()]
