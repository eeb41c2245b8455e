"""The mean of outcomes given some inputs, by regression on bases of rising size."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

_MOST_TERMS = 260  # of one basis, which keeps the work near a second for 100,000 members
_MEMBERS_PER_TERM = 4
_SPLINE_SIZES = (4, 5, 6, 8, 12, 20, 32)  # basis functions along one input
_CUBIC = 3
_RANK = 1e-11  # of the largest eigenvalue: directions below it are repeats of others

Columns = Float[np.ndarray, "members columns"]


def conditional_means(inputs: Columns, outcomes: Columns) -> Columns:
    """Each outcome by the basis that predicts it best for a member that is left out."""
    best = np.broadcast_to(outcomes.mean(0), outcomes.shape).copy()
    members = len(inputs)
    least_error = np.mean(((outcomes - best) * members / (members - 1)) ** 2, axis=0)
    for basis in _bases(inputs, min(_MOST_TERMS, members // _MEMBERS_PER_TERM)):
        sizes, directions = np.linalg.eigh(basis.T @ basis)
        kept = sizes > _RANK * sizes.max()
        orthonormal = basis @ (directions[:, kept] / np.sqrt(sizes[kept]))
        fitted = orthonormal @ (orthonormal.T @ outcomes)
        leverage = np.sum(orthonormal**2, axis=1, keepdims=True)
        error = np.mean(((outcomes - fitted) / np.maximum(1 - leverage, _RANK)) ** 2, axis=0)
        is_better = error < least_error
        best[:, is_better] = fitted[:, is_better]
        least_error = np.minimum(error, least_error)
    return best


def _bases(inputs: Columns, most: int) -> Iterator[Columns]:
    """Polynomials; splines of each input, alone and with the products of pairs; and products of all the splines."""
    standard = (inputs - inputs.mean(0)) / inputs.std(0)
    count = inputs.shape[1]
    for degree in range(1, _CUBIC + 2):
        if math.comb(count + degree, degree) <= most:
            yield _polynomials(standard, degree)
    for size in _SPLINE_SIZES:
        if count * (size + 1) > most:
            return
        splines = [_splines(column, size) for column in inputs.T]
        additive = np.concatenate([standard, *splines], axis=1)
        yield additive
        if count > 1 and additive.shape[1] + math.comb(count + 2, 2) <= most:
            yield np.concatenate([additive, _polynomials(standard, 2)], axis=1)
        if count > 1 and size**count <= most:
            yield np.transpose([np.prod(picks, axis=0) for picks in itertools.product(*(own.T for own in splines))])


def _polynomials(standard: Columns, degree: int) -> Columns:
    factors = [np.ones(len(standard)), *standard.T]
    terms = np.transpose([np.prod(picks, axis=0) for picks in itertools.combinations_with_replacement(factors, degree)])
    return terms / np.maximum(np.sqrt(np.mean(terms**2, axis=0)), _RANK)


def _splines(column: Float[np.ndarray, " members"], size: int) -> Columns:
    """Cubic B-splines of the input's rank, so that a skewed input has as many members under each as any other."""
    from scipy.interpolate import BSpline
    from scipy.stats import rankdata

    knots = np.pad(np.linspace(0, 1, size - _CUBIC + 1), _CUBIC, "edge")
    return BSpline.design_matrix(rankdata(column) / (len(column) + 1), knots, _CUBIC).toarray()
