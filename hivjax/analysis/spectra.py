"""The characteristic roots at the endemic equilibrium, with delays."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from hivjax.analysis import rest
from hivjax.analysis.collocation import Collocation, Resolution
from hivjax.analysis.invasion import Outcome, outcome
from hivjax.analysis.linear import jacobian
from hivjax.analysis.reduced import chebyshev, interpolation
from hivjax.analysis.resolving import Question, report
from hivjax.analysis.states import require_steady
from hivjax.errors import InputError, require_count, warn
from hivjax.model.batch import Batch
from hivjax.model.model import Model, resolve
from hivjax.model.spec import Spec
from hivjax.model.values import Array, Values
from hivjax.solve.tiles import map_members

_MOST_UNKNOWNS = 1500
_KERNEL_LEVEL = 4  # enough panels to follow the oscillations of the roots that are asked for


class Linearised(NamedTuple):
    """x' = now x + sum over kernels of coupling (sum of weight x(t - lag)), at the state of each starting point."""

    totals: Array
    found: Array
    now: Array
    couplings: list[Array]
    rules: list[tuple[Array, Array]]
    outcome: Array


def _linearised(resolution: Resolution, values: Values, frozen_at: Array) -> Linearised:
    system = Collocation(resolution, values, frozen_at)
    states, found = rest.endemic(system)
    kernels = system.spec.kernels

    def slopes(x: Array) -> tuple[Array, list[Array]]:
        past = system.past(x, system.resting_memory)

        def through(kernel: Any, earlier: Array) -> Array:
            moved = system.past(earlier, system.resting_memory)
            return sum(
                system.reactions(
                    x, {n: moved[n] if d.kernel == kernel else past[n] for n, d in system.spec.delays.items()}
                )
            )

        now = jacobian(lambda z: sum(system.reactions(z, past)), x)
        return now, [jacobian(lambda z, kernel=kernel: through(kernel, z), x) for kernel in kernels]  # type: ignore[misc]

    fine = Collocation(replace(resolution, level=_KERNEL_LEVEL), values, frozen_at)
    rules = [(lags[0], weights[0]) for lags, weights in map(fine.lags, kernels)]
    code = outcome(system, (jnp.any(found), Outcome.NO_ENDEMIC_STATE))
    return Linearised(states[:, 0] @ system.reduced.sum_matrix.T, found, *jax.vmap(slopes)(states), rules, code)


class Spectra:
    """The equilibria that were found for a batch, ready to give their roots."""

    def __init__(self, spec: Spec, batch: Batch, at: float | None = None, reseeds: int = 2) -> None:
        require_steady(spec, at)
        if batch.traced:
            raise InputError("Characteristic roots take concrete values, and cannot be used under jit, grad or vmap.")
        question = Question.of(_linearised, spec, batch, at)  # type: ignore[arg-type]
        # Ageing adds roots of the discretisation, which are told apart by moving with the resolution.
        levels = [
            replace(question.resolution, level=level, reseeds=reseeds) for level in ((4, 3) if spec.ages else (1,))
        ]
        self.best, *self._checks = (
            map_members(_linearised, r, batch, question.frozen_at, fits_cache=8) for r in levels
        )

    def roots(self, member: int, count: int, start: int | None = None) -> np.ndarray:
        """Up to `count` rightmost roots, at the first equilibrium or the one from the given starting point."""
        start = int(np.argmax(self.best.found[member])) if start is None else start
        found = _rightmost(self.best, member, start, None if self._checks else count)
        for check in self._checks:
            found = found[_matched(found, _rightmost(check, member, start, None), 1e-4)]
        return found[:count]


def _rightmost(linear: Linearised, member: int, start: int, count: int | None) -> np.ndarray:
    now = linear.now[member, start]
    terms = [
        (c[member, start], lags[member], weights[member]) for c, (lags, weights) in zip(linear.couplings, linear.rules)
    ]
    delayed = np.flatnonzero(sum((np.abs(coupling).sum(0) for coupling, _, _ in terms), np.zeros(len(now))))
    longest = max((lags.max() for _, lags, _ in terms), default=0.0)
    speed = np.abs(np.linalg.eigvals(np.abs(now) + sum(np.abs(coupling) for coupling, _, _ in terms))).max()
    if not delayed.size or longest * speed < 1e-9:
        return _sorted(np.linalg.eigvals(now + sum(coupling for coupling, _, _ in terms)))

    def eigenvalues(nodes: int) -> np.ndarray:
        """Those of the generator that shifts the history, on Chebyshev nodes over the longest lag."""
        at, barycentric, slopes = chebyshev(nodes)
        pick, identity = np.eye(len(now))[delayed], np.eye(len(delayed))
        history = block_diag(pick, np.eye((nodes - 1) * len(delayed)))
        top = (
            sum(np.kron(w @ interpolation(at, barycentric, lags / longest), c[:, delayed]) for c, lags, w in terms)
            @ history
        )
        top[:, : len(now)] += now
        return _sorted(np.linalg.eigvals(np.vstack([top, np.kron(-slopes[1:] / longest, identity) @ history])))

    most = max(48, _MOST_UNKNOWNS // len(delayed))
    nodes = int(min(24 + longest * speed / 2, 160, most / 2))
    coarse = eigenvalues(nodes)
    while True:
        nodes = nodes * 3 // 2
        fine = eigenvalues(nodes)
        matched = _matched(fine, coarse, 1e-7)
        if count is None or matched[:count].all() or nodes * 3 // 2 > min(most, 400):
            return fine[matched]
        coarse = fine


def _sorted(roots: np.ndarray) -> np.ndarray:
    return roots[np.lexsort((-roots.imag, -roots.real))].astype(complex)


def _matched(roots: np.ndarray, others: np.ndarray, tolerance: float) -> np.ndarray:
    scale = np.abs(roots) + 1e-2 * np.abs(roots[:3]).max(initial=0)
    return np.abs(roots[:, None] - others[None]).min(axis=1, initial=np.inf) <= tolerance * scale


def is_stable(roots: np.ndarray) -> bool:
    """Whether no root is to the right of the imaginary axis. A conserved total gives a root at zero."""
    return bool(roots.real.max() <= 1e-8 * np.abs(roots).max())


def roots(
    model: Model, params: Mapping[str, Any] | None = None, count: int = 6, *, at: float | None = None
) -> np.ndarray:
    """The rightmost characteristic roots at the endemic equilibrium, by falling real part.

    Both roots of a complex pair are given. A model without delays has only as many roots as compartments.

    >>> hj.roots(hj.load_model("vertical_delay"), count=3).round(4)
    array([-0.0244+0.j    , -0.1144+0.3373j, -0.1144-0.3373j])
    """
    spec, batch = resolve(model, params)
    spectra = Spectra(spec, batch, at)
    report("the characteristic roots", spec, batch, spectra.best.outcome)
    count = require_count("count", count, most=200)
    count = count if spec.delays or spec.ages else min(count, spectra.best.now.shape[-1])
    table = np.full((batch.size, count), np.nan, complex)
    solved = np.flatnonzero(spectra.best.outcome == Outcome.FOUND)
    for member in solved.tolist():
        found = spectra.roots(member, count)
        table[member, : len(found)] = found
    if np.isnan(table[solved]).any():
        warn(f"Fewer than {count} roots exist or could be resolved. The rest are NaN.")
    return batch.unbatch(table)
