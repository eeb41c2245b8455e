"""The stability of one state: characteristic roots of an equilibrium, and Floquet multipliers of an orbit."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.stability import fractional, maps
from hivjax.dynamics.stability.maps import Delayed
from hivjax.dynamics.steady import steady_states
from hivjax.dynamics.steady.relaxation import Found
from hivjax.numerics.arrays import Array, namespace
from hivjax.numerics.linear import Number, solve
from hivjax.numerics.quadrature import chebyshev, interpolation

LEADING_ROOTS = 6
_MOST_UNKNOWNS = 1500
_KERNEL_LEVEL = 4  # enough panels to follow the oscillations of the roots that are asked for
_AGE_LEVELS = (4, 3)  # ageing adds roots of the discretisation, which are told apart by moving with the level
_NEUTRAL = 1e-10  # a real part below this share of the fastest rate is rounding
NEUTRAL_MULTIPLIER = 1e-6  # a conserved total gives a multiplier of 1, to about this accuracy
_SAME_ANGLE = 1e-12  # a real multiplier has the angle 0 or pi, up to rounding
_LARGEST_DENSE = 400  # above this size, Arnoldi's method finds the leading multipliers sooner than QR finds all


class Spectrum(NamedTuple):
    roots: np.ndarray  # by falling real part
    rounding: float
    neutral: int = 0  # how many are zero because a total is conserved, or the population's size is free
    step: float = 0.0  # of a map, whose roots are log(multiplier) / step
    order: float = 1.0
    counted_unstable: int | None = None  # where the unstable roots can be counted, but none is found

    def leading(self) -> "Spectrum":
        """With the few roots that results show."""
        return self._replace(roots=self.roots[:LEADING_ROOTS])

    @property
    def multipliers(self) -> np.ndarray | None:
        """What one step of a map multiplies a small change by."""
        if not self.step:
            return None
        sizes = np.exp(self.step * self.roots.real)
        return np.where(self.alternates, -sizes, sizes * np.exp(1j * self.step * self.roots.imag))

    @property
    def alternates(self) -> Bool[np.ndarray, " roots"]:
        """The roots of a map whose multipliers are negative."""
        return np.isclose(np.abs(self.roots.imag) * self.step, np.pi, rtol=_SAME_ANGLE, atol=0)

    @property
    def deciding(self) -> np.ndarray:
        """The roots without the neutral ones."""
        return self.roots[np.argsort(np.abs(self.roots))[self.neutral :]]

    @property
    def excess(self) -> np.ndarray:
        """How far each deciding root is past the edge of stability. At the first order that is its real part."""
        return self.deciding.real if self.order >= 1 else fractional.past_the_edge(self.deciding, self.order)

    @property
    def unstable(self) -> int:
        """How many roots are past that edge."""
        return self.counted_unstable or int(np.sum(self.excess > self.rounding))

    @property
    def stable(self) -> bool | None:
        return self.unstable == 0 if self.roots.size or self.counted_unstable is not None else None

    @property
    def is_isolated(self) -> bool:
        """Whether the state is no part of a line of states, such as those in which an epidemic can leave people."""
        return bool(self.stable is not None and (np.abs(self.deciding) > self.rounding).all())

    @property
    def slowest_rate(self) -> float:
        """The rate of the slowest growth or decay, or infinity if there is none."""
        rates = np.abs(self.excess)
        return float(rates[rates > self.rounding].min(initial=np.inf))


def spectrum(system: Collocation, state: Found, count: int = LEADING_ROOTS, face: np.ndarray | None = None) -> Spectrum:
    """The roots at an equilibrium, for changes within `face`. The first `count` are resolved if they can be."""
    totals = system.reduced.holding(system.counted if face is None else face)
    if not system.spec.ages:
        return _spectrum(system, state, count, totals)
    levels = [steady_states.at_level(system, state, level) for level in _AGE_LEVELS]
    fine, coarse = (_spectrum(finer, moved, None, finer.reduced.rows_of(totals)) for finer, moved in levels)
    return fine._replace(roots=fine.roots[_matched(fine.roots, coarse.roots, 1e-4)])


def delay_system(system: Collocation, state: Found, rows: np.ndarray) -> tuple[Array, Array, list[Delayed]]:
    """Near an equilibrium: the Jacobian by the present, that of what the delays remember, and the delayed terms."""
    xp = system.xp
    linear = system.linearise(state.x, state.growth, rows)
    system = system.with_lengths(linear.lengths)
    now = linear.slopes.by_state[0].sum(0) - system.relative_change(state.growth) * np.eye(len(rows))
    by_past = linear.slopes.by_past[0].sum(0)
    terms = []
    for span, kernel, degree in system.delays:
        lags, weights = (part[0] for part in system.grid.rules[kernel])
        coupling = xp.pad(by_past[:, span], ((0, 0), (span.start, by_past.shape[1] - span.stop)))
        terms.append(Delayed(coupling, lags, weights * xp.exp(-degree * state.growth * lags)))
    return now, linear.signal_slopes[0], terms


def generator(now: Array, remembered: Array, terms: list[Delayed], longest: Number, nodes: int) -> Array:
    """The matrix that moves the state on, and shifts what is `remembered` along Chebyshev nodes over `longest`."""
    xp = namespace(now, remembered, longest)
    at, barycentric, slopes = chebyshev(nodes)
    earlier = (nodes - 1) * len(remembered)
    history = xp.block(
        [[remembered, np.zeros((len(remembered), earlier))], [np.zeros((earlier, len(now))), np.eye(earlier)]]
    )
    reads = sum(xp.kron((w @ interpolation(at, barycentric, lags / longest))[None], c) for c, lags, w in terms)
    shifts = np.kron(-slopes[1:], np.eye(len(remembered))) / longest
    return xp.vstack([reads @ history + xp.pad(now, ((0, 0), (0, earlier))), shifts @ history])


def _spectrum(system: Collocation, state: Found, count: int | None, face: np.ndarray) -> Spectrum:
    if system.delays and not system.resolution.is_exact and not system.spec.ages:
        system = Collocation(replace(system.resolution, level=_KERNEL_LEVEL), system.values, system.origin)
    now, remembered, terms = delay_system(system, state, np.flatnonzero(system.counted))
    # The history is kept of the signals, or of the rows that they read if those are fewer.
    read = remembered.any(0)
    if read.sum() <= len(remembered):
        terms = [term._replace(coupling=term.coupling @ remembered[:, read]) for term in terms]
        remembered = np.eye(len(now))[read]
    sizes = np.abs(now) + sum(np.abs(term.coupling @ remembered) for term in terms)
    if not np.isfinite(sizes).all():
        return Spectrum(np.zeros(0, complex), 0.0)
    speed = float(np.abs(np.linalg.eigvals(sizes)).max())
    kept = face[system.counted]  # the speed is that of the whole, since nothing at all may move within a face
    now = now[np.ix_(kept, kept)]
    remembered = remembered[:, kept]
    terms = [term._replace(coupling=term.coupling[kept]) for term in terms]
    step = system.resolution.step
    order = float(system.order)
    neutral = system.structure.scale_free + len(system.structure.conserved.weights)
    if order < 1 and any(term.coupling.any() and term.lags.any() for term in terms):
        unstable = fractional.count_unstable(now, remembered, terms, order, speed, neutral)
        return Spectrum(np.zeros(0, complex), 0.0, order=order, counted_unstable=unstable)
    if step:
        roots = _sorted(maps.exponents(system, now, remembered, terms, float(state.growth)))
    else:
        roots = _rightmost(now, remembered, terms, speed, count)
    near_zero = int(np.sum(np.abs(roots) < _NEUTRAL**0.5 * speed))
    return Spectrum(roots=roots, rounding=_NEUTRAL * speed, neutral=min(neutral, near_zero), step=step, order=order)


def _rightmost(now: Array, remembered: Array, terms: list[Delayed], speed: float, count: int | None) -> np.ndarray:
    delayed = np.flatnonzero(sum((np.abs(term.coupling).sum(0) for term in terms), np.zeros(len(remembered))))
    longest = max((term.lags.max() for term in terms), default=0.0)
    if not delayed.size or longest * speed < 1e-9:
        return _sorted(np.linalg.eigvals(now + sum(term.coupling @ remembered for term in terms)))

    in_use = [term._replace(coupling=term.coupling[:, delayed]) for term in terms]

    def eigenvalues(nodes: int) -> np.ndarray:
        return _sorted(np.linalg.eigvals(generator(now, remembered[delayed], in_use, longest, nodes)))

    most = max(48, _MOST_UNKNOWNS // len(delayed))
    nodes = int(min(16 + longest * speed / 2, 80, most / 2))
    coarse = eigenvalues(nodes)
    while True:
        nodes = nodes * 3 // 2
        fine = eigenvalues(nodes)
        # Slow roots are resolved whatever the comparison says: two that coincide move by the root of rounding.
        matched = _matched(fine, coarse, 1e-7) | (np.abs(fine) * longest < nodes / 6)
        if count is None or matched[:count].all() or nodes * 3 // 2 > min(most, 400):
            return fine[matched]
        coarse = fine


def _sorted(roots: np.ndarray) -> np.ndarray:
    return roots[np.lexsort((-roots.imag, -roots.real))].astype(complex)


def _matched(roots: np.ndarray, others: np.ndarray, tolerance: float) -> np.ndarray:
    scale = np.abs(roots) + 1e-2 * np.abs(roots[:3]).max(initial=0)
    return np.abs(roots[:, None] - others[None]).min(axis=1, initial=np.inf) <= tolerance * scale


def multipliers(system: Collocation, orbit: Found, count: int, face: np.ndarray | None = None) -> np.ndarray:
    """The leading eigenvalues of the map from the last end value and the earlier periods to the same, a period on."""
    rows = np.flatnonzero(system.counted if face is None else face)
    if system.resolution.steps:
        matrix = maps.monodromy(system, orbit, rows)
        return _by_size(np.linalg.eigvals(matrix) if np.isfinite(matrix).all() else np.full(len(rows), np.nan))[:count]
    linear = system.linearise(orbit.x, orbit.growth, rows)
    system = system.with_lengths(linear.lengths)
    size = len(rows)
    by_state, by_past = (system.mass[:, None, None] * part.sum(1) for part in linear.slopes[1:])
    longest = max((float(lags.max()) for lags, _ in system.grid.rules), default=0.0)
    remembered = np.flatnonzero(np.tile(system.reduced.mask(system.spec.delayed)[rows], system.nodes))

    def coupling(periods_back: int) -> np.ndarray:
        total = np.zeros((system.nodes * size,) * 2)
        for span, kernel, degree in system.delays:
            memory = system.memory(kernel, system.rate_of_signal(degree, orbit.growth), periods_back=periods_back)
            total += system.through(by_past[..., span], memory, linear.signal_slopes[:, span])
        return total

    _, within, by_end = system.transport(orbit.x, rows)
    own = system.blocks(by_state) - orbit.growth * np.diag(np.repeat(system.mass, size)) + coupling(0) - within
    earlier = [coupling(back + 1)[:, remembered] for back in range(math.ceil(longest / system.period))]
    response = np.asarray(solve(own, np.hstack([by_end, *(-part for part in earlier)])))
    newest = np.vstack([system.end(size) @ response, response[remembered]])
    unknowns = response.shape[1]
    if not np.isfinite(newest).all():
        return np.full(min(count, unknowns), np.nan, complex)

    def one_period_on(known: np.ndarray) -> np.ndarray:
        return np.concatenate([newest @ known, known[size:]])[:unknowns]

    found = None
    if unknowns > max(_LARGEST_DENSE, count + 4):
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        operator = LinearOperator((unknowns, unknowns), one_period_on, dtype=float)
        options = {"v0": np.ones(unknowns), "ncv": min(unknowns, 3 * count + 60), "tol": 1e-10, "maxiter": 100}
        with suppress(ArpackError):
            found = eigs(operator, count + 2, return_eigenvectors=False, **options)
    if found is None:
        found = np.linalg.eigvals(one_period_on(np.eye(unknowns)))
    return _by_size(found)[:count]


def _by_size(multipliers: np.ndarray) -> np.ndarray:
    return multipliers[np.lexsort((-multipliers.imag, -np.abs(multipliers)))].astype(complex)


def is_stable_orbit(leading: np.ndarray) -> bool | None:
    return None if np.isnan(leading[0]) else bool(abs(leading[0]) < 1 + NEUTRAL_MULTIPLIER)
