"""Minimising many problems at once inside the unit box or another region, with optax.

Every iteration is one batched evaluation, and a member whose trial fails falls back on its own best point. With
NumPy's arrays the loop runs in Python, and under JAX's tracing it is one compiled loop.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.errors import InputError
from hivjax.numerics.arrays import Array, Values, is_traced

if TYPE_CHECKING:
    import optax

_ADAM_RATE = 0.03  # of the box's width
_LBFGS_MEMORY = 10
_LONGEST_MOVE = 0.25
_SHORTEST_MOVE = 1e-7
_BACKTRACK = 4
_STALLS = 8  # trials in a row without progress

Tree = TypeVar("Tree")
TracedLoss = Callable[[Array, Values], Array]  # of one member's coordinates, and of what else it needs


class Point(NamedTuple):
    """For each member. The loss is infinite where the evaluation failed."""

    u: Float[np.ndarray, "members free"]
    loss: Float[np.ndarray, " members"]
    gradient: Float[np.ndarray, "members free"]
    curvature: Float[np.ndarray, "members ..."]  # (members, free, free) where it is known

    def take(self, members: np.ndarray | int) -> "Point":
        return Point(*(array[members] for array in self))


Evaluate = Callable[[np.ndarray, np.ndarray], Point]  # (coordinates, which problem each row belongs to)


@cache
def adam() -> "optax.GradientTransformation":
    import optax

    return optax.adam(_ADAM_RATE)


@cache
def _lbfgs() -> "optax.GradientTransformation":
    import optax

    return optax.scale_by_lbfgs(memory_size=_LBFGS_MEMORY)


def _arrays_of(tree: object) -> ModuleType:
    return jnp if is_traced(tree) else np


def chosen(mask: Bool[np.ndarray, " members"], new: Tree, old: Tree) -> Tree:
    """`new` for the members in `mask`, and `old` for the others."""
    xp = _arrays_of((mask, new, old))
    return jax.tree.map(lambda a, b: xp.where(mask.reshape(-1, *[1] * (np.ndim(a) - 1)), a, b), new, old)


def _repeated(step: Callable[[Tree], Tree], state: Tree, most: int | Array, goes_on: Callable[[Tree], Array]) -> Tree:
    if is_traced(state):
        counted = jax.lax.while_loop(
            lambda c: (c[0] < most) & goes_on(c[1]), lambda c: (c[0] + 1, step(c[1])), (0, state)
        )
        return counted[1]
    for _ in range(int(most)):
        if not goes_on(state):
            break
        state = step(state)
    return state


@lru_cache(maxsize=16)
def _batched(optimizer: "optax.GradientTransformation", loss: TracedLoss | None) -> tuple[Callable, Callable]:
    import optax

    complete = optax.with_extra_args_support(optimizer)

    def update(u: Array, value: Array, gradient: Array, state: "optax.OptState", context: Values) -> tuple:
        extras = {} if loss is None else {"value_fn": lambda u: loss(jnp.clip(u, 0, 1), context)}
        return complete.update(gradient, state, u, value=value, grad=gradient, **extras)

    return jax.jit(jax.vmap(complete.init)), jax.jit(jax.vmap(update))


def require_usable(optimizer: "optax.GradientTransformation", size: int) -> None:
    """Trace one step on a plain bowl, so that an optimiser that needs more than a fit gives is refused at once."""
    usage = (
        "`optimizer` must be an optax optimiser that steps one vector from its gradient, its loss and the loss "
        "function, such as optax.adam(0.01), optax.sgd(0.001) or optax.lbfgs()."
    )
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(usage)
    u = np.zeros((2, size))
    try:
        init, update = _batched(optimizer, lambda u, _: jnp.sum(u**2))
        change, _ = jax.eval_shape(lambda u: update(u, u[:, 0], u, init(u), None), u)
        if change.shape != u.shape:
            raise ValueError("its step has another shape than the parameters")
    except Exception as error:  # noqa: BLE001 - each optimiser fails in its own way
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:120]}"
        raise InputError(f"{usage} This one needs something else ({cause}).") from None


class _Descent(NamedTuple):
    point: Point
    best: Point
    state: "optax.OptState"


def descend(
    evaluate: Evaluate,
    point: Point,
    owners: np.ndarray,
    optimizer: "optax.GradientTransformation",
    steps: int | Array,
    loss: TracedLoss | None = None,
    context: Values | None = None,
) -> Point:
    """The best points that `optimizer` visits. `loss(u, context)` serves optimisers that search along a line."""
    init, update = _batched(optimizer, loss)
    xp = _arrays_of(point)

    def step(now: _Descent) -> _Descent:
        change, state = update(now.point.u, now.point.loss, now.point.gradient, now.state, context)
        trial = evaluate(xp.clip(now.point.u + xp.nan_to_num(xp.asarray(change)), 0, 1), owners)
        best = chosen(trial.loss < now.best.loss, trial, now.best)
        return _Descent(point=chosen(xp.isfinite(trial.loss), trial, best), best=best, state=state)

    return _repeated(step, _Descent(point, point, init(point.u)), steps, lambda _: np.array(True)).best


def movable(point: Point) -> Bool[np.ndarray, "members free"]:
    """The coordinates that are not held against a bound."""
    return ~(((point.u <= 0) & (point.gradient >= 0)) | ((point.u >= 1) & (point.gradient <= 0)))


class Region:
    """Where a search may go: the unit box, unless a subclass says otherwise."""

    def along_face(self, point: Point) -> Callable[[np.ndarray], np.ndarray]:
        """The projection of each member's vector onto the directions in which its point is free to move."""
        free = movable(point)
        return lambda vector: vector * free

    def nearest(self, u: Float[np.ndarray, "members free"]) -> Float[np.ndarray, "members free"]:
        return _arrays_of(u).clip(u, 0, 1)


UNIT_BOX = Region()


class _LineSearch(NamedTuple):
    point: Point
    state: "optax.OptState"
    direction: Float[np.ndarray, "members free"]
    length: Float[np.ndarray, " members"]  # of the last trial, along the direction
    moved: Bool[np.ndarray, " members"]  # whether that trial was taken
    stalls: Int[np.ndarray, " members"]


def quasi_newton(
    evaluate: Evaluate,
    point: Point,
    owners: np.ndarray,
    steps: int | Array,
    tolerance: float = 0.0,
    least_gain: float = 0.0,
    region: Region = UNIT_BOX,
) -> tuple[Point, Bool[np.ndarray, " members"]]:
    """L-BFGS with bounds, backtracking by one trial per iteration. Also says whose progress has stopped.

    A step is progress if the loss falls by the share `tolerance` of itself, and by `least_gain`.
    """
    init, update = _batched(_lbfgs(), None)
    xp = _arrays_of(point)
    fresh = init(point.u)

    def step(now: _LineSearch) -> _LineSearch:
        point = now.point
        along_face = region.along_face(point)
        gradient = along_face(point.gradient)
        scaled, updated = update(point.u, point.loss, gradient, now.state, None)
        scaled = along_face(xp.asarray(scaled))
        steepest = gradient / (xp.abs(gradient).max(1, keepdims=True) + 1e-300)
        leads_down = xp.sum(scaled * gradient, axis=1) > 0
        state = chosen(now.moved, chosen(leads_down, updated, fresh), now.state)
        direction = chosen(now.moved, -chosen(leads_down, scaled, steepest), now.direction)

        longest = xp.abs(direction).max(1)
        length = xp.where(now.moved, _LONGEST_MOVE / xp.maximum(longest, _LONGEST_MOVE), now.length / _BACKTRACK)
        trial = evaluate(region.nearest(point.u + length[:, None] * direction), owners)
        moved = trial.loss < point.loss
        progressed = trial.loss < point.loss * (1 - tolerance * xp.sign(point.loss)) - least_gain
        stalls = xp.where(length * longest < _SHORTEST_MOVE, _STALLS, now.stalls + 1)
        stalls = xp.where(progressed, 0, stalls)
        return _LineSearch(chosen(moved, trial, point), state, direction, length, moved, stalls)

    members = len(point.u)
    first = _LineSearch(
        point=point,
        state=fresh,
        direction=xp.zeros_like(point.u),
        length=xp.ones(members),
        moved=xp.ones(members, bool),
        stalls=xp.zeros(members, int),
    )
    last = _repeated(step, first, steps, lambda now: xp.any(now.stalls < _STALLS))
    return last.point, last.stalls >= _STALLS
