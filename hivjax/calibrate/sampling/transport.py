"""A density fitted to weighted points that may lie along a thin curved ridge.

Each coordinate in turn is a polynomial of those before it, plus a residual whose size also depends on them. The terms
are chosen one at a time, so there are few, and they follow the ridge beyond the points. The residuals are then nearly
round, and a mixture of Student's t covers what is left.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from hivjax.calibrate.sampling.mixture import FREEDOM, Mixture
from hivjax.calibrate.sampling.particles import effective, resampled

_WORTH_A_TERM = 12.0  # twice the gain in log-likelihood that a term must bring; chance seldom gives it to one of 100
_MOST_TERMS = 30  # beyond the linear ones
_REACH = 5.0  # standard deviations, beyond which the polynomials are held level
_MOST_STRETCH = 1.0  # of the logarithm of a residual's size
_ESS_PER_DIMENSION = 40  # effective points that each component of the mixture needs for each coordinate
_MOST_COMPONENTS = 4  # the map has taken out the curve, so few are needed

Term: TypeAlias = tuple[int, ...]  # the coordinates that it multiplies


class Form(NamedTuple):
    """Which terms a map may choose from."""

    uses_principal_axes: (
        bool  # whether its coordinates are the principal axes, the longest first, or else the parameters
    )
    curving: int | None  # how many of the first coordinates may enter other than linearly; None for all
    degree: int
    freedom: float = FREEDOM  # of the mixture's components


def _products(y: Float[np.ndarray, "size points"], terms: list[Term]) -> Float[np.ndarray, "terms points"]:
    return np.array([y[term[0]] if len(term) == 1 else y[list(term)].clip(-_REACH, _REACH).prod(0) for term in terms])


@dataclass(frozen=True, eq=False)
class _Polynomial:
    terms: list[Term]
    coefficients: np.ndarray

    @classmethod
    def fitted(
        cls,
        y: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray,
        terms: list[Term],
        candidates: list[Term],
        degree: int,
    ) -> "_Polynomial":
        """By least squares on `terms`, and on whichever `candidates`, or multiples of those chosen, are worth it."""
        root = np.sqrt(weights)
        points = effective(weights)
        terms = list(terms)
        basis = np.linalg.qr((_products(y, terms) * root).T)[0].T

        def unexplained(rows: np.ndarray) -> np.ndarray:
            return rows - rows @ basis.T @ basis

        left = unexplained(values * root)
        names = list(candidates)
        rows = unexplained(_products(y, names).reshape(len(names), len(root)) * root)
        for _ in range(_MOST_TERMS if names else 0):
            sizes = np.einsum("tp,tp->t", rows, rows) + 1e-12 * weights.sum()
            shares = (rows @ left) ** 2 / sizes / (left @ left + 1e-300)
            best = int(np.argmax(shares))
            if points * shares[best] < _WORTH_A_TERM:
                break
            chosen = names[best]
            direction = rows[best] / np.sqrt(sizes[best])
            terms.append(chosen)
            basis = np.vstack([basis, direction])
            left = left - direction * (direction @ left)
            rows -= np.outer(rows @ direction, direction)
            if 1 < len(chosen) < degree:
                curved = {index for term in terms if len(term) > 1 for index in term}
                if higher := sorted({tuple(sorted((*chosen, index))) for index in curved} - set(names)):
                    names = names + higher
                    rows = np.vstack([rows, unexplained(_products(y, higher) * root)])
        return cls(terms, np.linalg.lstsq((_products(y, terms) * root).T, values * root, rcond=None)[0])

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return self.coefficients @ _products(y, self.terms)


@dataclass(frozen=True, eq=False)
class _Conditional:
    """One coordinate, given those before it."""

    mean: _Polynomial
    stretch: _Polynomial
    log_size: float

    @classmethod
    def fitted(cls, before: np.ndarray, values: np.ndarray, weights: np.ndarray, form: Form) -> "_Conditional":
        linear: list[Term] = [(index,) for index in range(len(before))]
        squares: list[Term] = list(combinations_with_replacement(range(len(before))[: form.curving], 2))
        mean = _Polynomial.fitted(before, values, weights, [(), *linear], squares, form.degree)
        sizes = np.abs(values - mean(before))
        usual = np.average(sizes, weights=weights) + 1e-12
        # This is fitted as the logarithm of the size, since log x is about x - 1.
        stretch = _Polynomial.fitted(before, sizes / usual - 1, weights, [()], linear[: form.curving], form.degree)
        return cls(mean, stretch, float(np.log(usual)))

    def log_sizes(self, before: np.ndarray) -> np.ndarray:
        return self.log_size + np.clip(self.stretch(before), -_MOST_STRETCH, _MOST_STRETCH)


def _loosest_first(covariance: Float[np.ndarray, "size size"]) -> list[int]:
    """The coordinate that the others determine best comes last, where it can depend on them all."""
    left = list(range(len(covariance)))
    order = []
    while left:
        conditional_precisions = np.diag(np.linalg.inv(covariance[np.ix_(left, left)]))
        order.append(left.pop(int(np.argmax(conditional_precisions))))
    return order[::-1]


def _axes(
    offsets: Float[np.ndarray, "points size"], weights: Float[np.ndarray, " points"], uses_principal_axes: bool
) -> Float[np.ndarray, "size size"]:
    """Takes offsets from the centre to coordinates of unit variance, each of which depends on those before."""
    sizes = np.sqrt(np.average(offsets**2, 0, weights)) + 1e-300
    scaled = offsets / sizes
    correlation = (scaled.T * weights) @ scaled / weights.sum() + 1e-12 * np.eye(len(sizes))
    if not uses_principal_axes:
        return np.diag(1 / sizes)[:, _loosest_first(correlation)]
    variances, directions = np.linalg.eigh(correlation)
    return (directions / np.sqrt(variances) / sizes[:, None])[:, ::-1]


@dataclass(frozen=True, eq=False)
class Transport:
    centre: Float[np.ndarray, " size"]
    axes: Float[np.ndarray, "size size"]
    conditionals: list[_Conditional]
    mixture: Mixture

    @classmethod
    def fitted(
        cls,
        rng: np.random.Generator,
        x: Float[np.ndarray, "points size"],
        weights: Float[np.ndarray, " points"],
        form: Form,
        components: int | None = None,
    ) -> "Transport":
        """By default the mixture has as many `components` as the points can support."""
        centre = np.average(x, 0, weights)
        axes = _axes(x - centre, weights, form.uses_principal_axes)
        y = ((x - centre) @ axes).T
        conditionals = [_Conditional.fitted(y[:index], y[index], weights, form) for index in range(len(y))]
        residuals = _straightened(conditionals, y)[0][resampled(rng, weights, len(x))]
        components = components or int(np.clip(effective(weights) / (_ESS_PER_DIMENSION * len(y)), 1, _MOST_COMPONENTS))
        return cls(centre, axes, conditionals, Mixture.fitted(rng, residuals, components, form.freedom))

    def with_components(
        self, rng: np.random.Generator, x: Float[np.ndarray, "points size"], components: int
    ) -> "Transport":
        """The same map, with another mixture for these points of equal weight."""
        return replace(self, mixture=Mixture.fitted(rng, self._residuals(x)[0], components, self.mixture.freedom))

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count size"]:
        return self._points(self.mixture.draw(rng, count))[0]

    def step(
        self, rng: np.random.Generator, x: Float[np.ndarray, "points size"], lengths: Float[np.ndarray, " points"]
    ) -> tuple[Float[np.ndarray, "points size"], Float[np.ndarray, " points"]]:
        """A step that is reversible under this density, and what it adds to the log of Metropolis's ratio."""
        before, log_volume = self._residuals(x)
        after = self.mixture.step(rng, before, lengths)
        moved, new_log_volume = self._points(after)
        return moved, self.mixture.log_density(before) - self.mixture.log_density(after) + new_log_volume - log_volume

    def log_density(self, x: Float[np.ndarray, "points size"]) -> Float[np.ndarray, " points"]:
        """Up to a constant that depends only on the size, the same as a `Mixture` leaves out."""
        residuals, log_volume = self._residuals(x)
        return self.mixture.log_density(residuals) - log_volume + np.linalg.slogdet(self.axes)[1]

    def _residuals(self, x: Float[np.ndarray, "points size"]) -> tuple[np.ndarray, np.ndarray]:
        return _straightened(self.conditionals, ((x - self.centre) @ self.axes).T)

    def _points(self, residuals: Float[np.ndarray, "points size"]) -> tuple[np.ndarray, np.ndarray]:
        """The reverse of `_residuals`, with the same volumes."""
        y = residuals.T.copy()
        log_volume = np.zeros(len(residuals))
        for index, one in enumerate(self.conditionals):
            log_sizes = one.log_sizes(y[:index])
            y[index] = one.mean(y[:index]) + np.exp(log_sizes) * y[index]
            log_volume += log_sizes
        return self.centre + y.T @ np.linalg.inv(self.axes), log_volume


def _straightened(conditionals: list[_Conditional], y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals as (points, size), and the logarithm of the volume that a unit of them stands for."""
    means = np.array([one.mean(y[:index]) for index, one in enumerate(conditionals)])
    log_sizes = np.array([one.log_sizes(y[:index]) for index, one in enumerate(conditionals)])
    return ((y - means) * np.exp(-log_sizes)).T, log_sizes.sum(0)
