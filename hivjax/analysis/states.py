"""The disease-free state, the endemic equilibrium, and the periodic orbit with its Floquet multipliers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.analysis import rest, rhythm
from hivjax.analysis.collocation import Collocation, Resolution
from hivjax.analysis.invasion import Outcome, outcome
from hivjax.analysis.linear import jacobian, solve
from hivjax.analysis.reduced import Reduced
from hivjax.analysis.resolving import Question, report, require_infection
from hivjax.errors import InputError, NoEquilibriumError, require_count
from hivjax.model.model import Model, resolve
from hivjax.model.spec import Spec
from hivjax.model.values import Array, Values
from hivjax.solve.tiles import map_members

ORBIT_POINTS = 100
_PHASES = (np.arange(ORBIT_POINTS) + 0.5) / ORBIT_POINTS  # between the usual pulse times, never on them


@dataclass(frozen=True)
class Orbit:
    """One period of a periodic solution: `orbit["I"]` at the times `t`, and the leading Floquet multipliers.

    It is stable if every multiplier has modulus below 1. A conserved total gives a multiplier of 1.

    >>> orbit = hj.periodic_orbit(hj.load_model("sica"), {"beta": hj.Sinusoid(0.002, 0.001)})
    >>> orbit["I"].shape, bool(abs(orbit.multipliers[0]) < 1)
    ((100,), True)
    """

    t: np.ndarray
    states: dict[str, np.ndarray]
    multipliers: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:
        return self.states[name]

    def __repr__(self) -> str:
        return f"Orbit({', '.join(self.states)}; largest multiplier {np.nanmax(np.abs(self.multipliers)):.4g})"


def _totals(system: Collocation, x: Array) -> Array:
    """Compartments on the last axis, after an axis of times for a periodic state."""
    at = system.basis(system.period * _PHASES) @ x if system.resolution.periodic else x[..., 0, :]
    return at @ system.reduced.sum_matrix.T


def named(spec: Spec, totals: Array) -> dict[str, Array]:
    rows = Reduced(spec, 2).totals
    return {n: totals[..., span].reshape((*totals.shape[:-1], *rows.shapes[n]))[()] for n, span in rows.spans.items()}


def _disease_free(resolution: Resolution, values: Values, frozen_at: Array) -> tuple[Array, Array]:
    system = Collocation(resolution, values, frozen_at)
    x, found = rest.disease_free(system)
    return _totals(system, x), outcome(system, (found, Outcome.NO_DISEASE_FREE_STATE))


def first_endemic(system: Collocation) -> tuple[Array, Array]:
    states, found = rest.endemic(system)
    return states[jnp.argmax(found)], outcome(system, (found.any(), Outcome.NO_ENDEMIC_STATE))


def endemic_totals(resolution: Resolution, values: Values, frozen_at: Array) -> tuple[Array, Array]:
    system = Collocation(resolution, values, frozen_at)
    x, code = first_endemic(system)
    return _totals(system, x), code


def disease_free(model: Model, params: Mapping[str, Any] | None = None, *, at: float | None = None) -> dict[str, Array]:
    """The state that the initial population settles to without infection, by compartment.

    For a periodic model each compartment has 100 values, at the middles of 100 equal parts of the period.

    >>> print(f"{hj.disease_free(hj.load_model('sica'))['S']:.4f}")
    140.0000
    """
    require_infection(model)
    spec, batch = resolve(model, params)
    totals, outcomes = Question.of(_disease_free, spec, batch, at).answer(batch)
    report("the disease-free state", spec, batch, outcomes)
    return named(spec, batch.unbatch(totals))


def require_steady(spec: Spec, at: float | None) -> None:
    if at is None and not rhythm.is_steady(spec):
        periodic = "Use hj.periodic_orbit, or pass" if rhythm.may_repeat(spec) else "Pass"
        raise NoEquilibriumError(
            f"{spec.name!r} changes with time, so it has no equilibrium. {periodic} at=TIME to freeze the coefficients."
        )


def equilibrium(model: Model, params: Mapping[str, Any] | None = None, *, at: float | None = None) -> dict[str, Array]:
    """The endemic equilibrium by compartment. Where there are several, it is the one found from the initial state.

    If none is found, a single run raises `NoEquilibriumError`, and a member of an ensemble is NaN, with a warning.

    >>> print(f"{hj.equilibrium(hj.load_model('sica'))['I']:.4f}")
    3.9959
    """
    spec, batch = resolve(model, params)
    require_steady(spec, at)
    totals, outcomes = Question.of(endemic_totals, spec, batch, at).answer(batch)
    report("the equilibrium", spec, batch, outcomes)
    return named(spec, batch.unbatch(totals))


def _period_map(resolution: Resolution, values: Values, frozen_at: Array) -> tuple[Array, Array]:
    """The linear map from the earlier periods' states and the last end value to the same, one period later."""
    system = Collocation(resolution, values, frozen_at)
    x, back = first_endemic(system)[0], resolution.periods_back
    delayed = np.flatnonzero(system.reduced.mask(system.spec.delayed))
    memories = [system.memory(periods_back=k) for k in range(back + 1)]

    def imbalance(now: Array, known: Array) -> Array:
        earlier = known[x.shape[1] :].reshape(back, len(x), len(delayed))
        states = [now, *(x.at[:, delayed].add(change) for change in earlier)]
        past = jax.tree.map(lambda *parts: sum(parts), *map(system.past, states, memories))
        return sum(system.reactions(now, past)) - system.transport(now, system.end(x) + known[: x.shape[1]])

    zero = jnp.zeros(x.shape[1] + back * len(x) * len(delayed))
    response = -solve(jacobian(lambda now: imbalance(now, zero), x), jacobian(lambda k: imbalance(x, k), zero))
    response = response.reshape(*x.shape, -1)
    blocks = [
        jax.vmap(system.end, 2, 1)(response),
        response[:, delayed].reshape(-1, len(zero)),
        jnp.eye(len(zero))[x.shape[1] :],
    ]
    return jnp.concatenate(blocks)[: len(zero)], system.period


def periodic_orbit(model: Model, params: Mapping[str, Any] | None = None, count: int = 4) -> Orbit:
    """The endemic solution with the model's own period, and its `count` leading Floquet multipliers.

    >>> orbit = hj.periodic_orbit(hj.load_model("sica"), {"beta": hj.Sinusoid(0.002, 0.001)}, count=2)
    >>> orbit.multipliers.shape
    (2,)
    """
    spec, batch = resolve(model, params)
    if rhythm.is_steady(spec):
        raise NoEquilibriumError(f"{spec.name!r} is constant in time. Use hj.equilibrium and hj.roots.")
    if batch.traced:
        raise InputError("periodic_orbit takes concrete values, and cannot be used under jit, grad or vmap.")
    question = Question.of(endemic_totals, spec, batch)
    totals, outcomes = question.answer(batch)
    report("the periodic orbit", spec, batch, outcomes)
    maps, periods = map_members(
        _period_map, question.settled(batch).resolution.finer(), batch, question.frozen_at, fits_cache=1
    )
    multipliers = np.full((batch.size, min(require_count("count", count), maps.shape[1])), np.nan, complex)
    for member in np.flatnonzero((outcomes == Outcome.FOUND) & np.isfinite(maps).all(axis=(1, 2))):
        found = np.linalg.eigvals(maps[member])
        multipliers[member] = found[np.lexsort((-found.imag, -np.abs(found)))][: multipliers.shape[1]]
    times, totals, multipliers = batch.unbatch((spec.start + periods[:, None] * _PHASES, totals, multipliers))
    return Orbit(times, named(spec, totals), multipliers)
