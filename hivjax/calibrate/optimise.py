"""Minimising many problems at once inside the unit box: an optax optimiser, then L-BFGS, then Gauss-Newton.

Every iteration is one batched evaluation, and a member whose trial fails falls back on its own best point.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hivjax.model.values import Array

ADAM = optax.adam(0.03)
_LBFGS = optax.scale_by_lbfgs(memory_size=10)
_LONGEST_MOVE = 0.25
_STALLS = 8  # trials in a row without progress
_SETTLED = 1e-6  # the fall in the loss, a negative log likelihood, that is not worth another step


class Point(NamedTuple):
    """For each member. The loss is infinite where the evaluation failed."""

    u: np.ndarray
    loss: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray

    def take(self, members: Any) -> "Point":
        return Point(*(array[members] for array in self))


Evaluate = Callable[[np.ndarray, np.ndarray], Point]  # (coordinates, which problem each row belongs to)


def _chosen(mask: np.ndarray, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: np.where(mask.reshape(-1, *[1] * (np.ndim(a) - 1)), a, b), new, old)


@lru_cache(maxsize=16)
def _batched(optimizer: Any, loss: Callable[[Array, Any], Array] | None) -> tuple[Callable, Callable]:
    complete = optax.with_extra_args_support(optimizer)

    def update(point: Point, state: Any, context: Any) -> tuple[Array, Any]:
        extras = {} if loss is None else {"value_fn": lambda u: loss(jnp.clip(u, 0, 1), context)}
        return complete.update(point.gradient, state, point.u, value=point.loss, grad=point.gradient, **extras)

    return jax.jit(jax.vmap(complete.init)), jax.jit(jax.vmap(update))


def descend(
    evaluate: Evaluate,
    point: Point,
    owners: np.ndarray,
    optimizer: Any,
    steps: int,
    loss: Any = None,
    context: Any = None,
) -> Point:
    """The best points that `optimizer` visits. `loss(u, context)` serves optimisers that search along a line."""
    init, update = _batched(optimizer, loss)
    state, best = init(point.u), point
    for _ in range(steps):
        change, state = update(point._replace(curvature=None), state, context)  # type: ignore[arg-type]
        trial = evaluate(np.clip(point.u + np.nan_to_num(np.asarray(change)), 0, 1), owners)
        best = _chosen(trial.loss < best.loss, trial, best)
        point = _chosen(np.isfinite(trial.loss), trial, best)
    return best


def _movable(point: Point, low: Any = 0.0, high: Any = 1.0) -> np.ndarray:
    """The coordinates that are not held against a bound."""
    return ~(((point.u <= low) & (point.gradient >= 0)) | ((point.u >= high) & (point.gradient <= 0)))


def quasi_newton(
    evaluate: Evaluate, point: Point, owners: np.ndarray, steps: int, tolerance: float = 0.0
) -> tuple[Point, np.ndarray]:
    """L-BFGS with bounds, backtracking by one trial per iteration. Also says whose relative progress has stopped."""
    init, update = _batched(_LBFGS, None)
    state = fresh = init(point.u)
    length, direction = np.ones(len(point.u)), np.zeros_like(point.u)
    moved, stalls = np.ones(len(point.u), bool), np.zeros(len(point.u), int)
    for _ in range(steps):
        free = _movable(point)
        scaled, updated = update(Point(point.u, point.loss, point.gradient * free, None), state, None)  # type: ignore[arg-type]
        steepest = point.gradient * free / (np.abs(point.gradient * free).max(1, keepdims=True) + 1e-300)
        is_sound = np.sum(np.asarray(scaled) * free * point.gradient, axis=1) > 0
        state = _chosen(moved, _chosen(is_sound, updated, fresh), state)
        direction = _chosen(moved, -np.where(is_sound[:, None], np.asarray(scaled) * free, steepest), direction)
        length = np.where(moved, _LONGEST_MOVE / np.maximum(np.abs(direction).max(1), _LONGEST_MOVE), length / 4)
        stalls = np.where(length * np.abs(direction).max(1) < 1e-7, _STALLS, stalls)
        if (stalls >= _STALLS).all():
            break
        trial = evaluate(np.clip(point.u + length[:, None] * direction, 0, 1), owners)
        moved = trial.loss < point.loss
        stalls = np.where(trial.loss < point.loss * (1 - tolerance * np.sign(point.loss)), 0, stalls + 1)
        point = _chosen(moved, trial, point)
    return point, stalls >= _STALLS


def gauss_newton(
    evaluate: Evaluate, point: Point, owners: np.ndarray, steps: int, held: np.ndarray | None = None
) -> tuple[Point, np.ndarray]:
    """Levenberg-Marquardt with bounds, on the members that have not yet converged. `held` coordinates stay put."""
    point = Point(*map(np.array, point))
    size = point.u.shape[1]
    damping, converged = np.full(len(owners), 1e-3), np.zeros(len(owners), bool)
    active = np.flatnonzero(np.isfinite(point.loss))
    for _ in range(steps):
        now = point.take(active)
        free = _movable(now) if held is None else _movable(now) & ~held[active]
        scale = np.einsum("mii->m", now.curvature) / size + 1e-12

        def move(now: Point, free: np.ndarray, ridge: np.ndarray, fixed: np.ndarray) -> np.ndarray:
            matrix = np.where(free[:, :, None] & free[:, None], now.curvature, 0) + ridge[:, None, None] * np.eye(size)
            pull = (now.gradient + np.einsum("mij,mj->mi", now.curvature, fixed)) * free
            return fixed - np.linalg.solve(matrix, pull[..., None])[..., 0]

        zero = np.zeros_like(now.u)
        remaining = -0.5 * np.sum(move(now, free, 1e-13 * scale + 1e-2, zero) * now.gradient, axis=1)
        converged[active] = (remaining < _SETTLED) | (damping[active] > 1e6)
        going = ~converged[active]
        if not going.any():
            break
        active, now, free, ridge = active[going], now.take(going), free[going], (damping[active] * scale)[going]
        change = move(now, free, ridge, zero[going])
        # What would leave the box stops at its wall, and the other coordinates are solved for again.
        inside = np.clip(now.u + change, 0, 1) - now.u
        hits = np.abs(inside - change) > 1e-12
        change = np.clip(now.u + move(now, free & ~hits, ridge, inside * hits), 0, 1) - now.u
        trial = evaluate(np.clip(now.u + change, 0, 1), owners[active])
        expected = -np.sum(change * (now.gradient + 0.5 * np.einsum("mij,mj->mi", now.curvature, change)), axis=1)
        better = trial.loss < now.loss
        ratio = np.where(better, now.loss - trial.loss, 0) / np.maximum(expected, 1e-300)
        factor = np.where(better, np.maximum(0.2, 1 - (2 * np.minimum(ratio, 1) - 1) ** 3), 4)
        damping[active] = np.maximum(damping[active] * factor, 1e-14)
        for array, new in zip(point, trial):
            array[active[better]] = new[better]
    return point, converged
