"""Arrays that may be NumPy's, JAX's or traced, and what can be asked of any of them."""

from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from hivjax.errors import InputError

Array: TypeAlias = jax.Array | np.ndarray  # a tracer counts as a JAX array
Numbers: TypeAlias = ArrayLike | jax.Array  # what users may give: numbers, lists, arrays or a table's column
Values: TypeAlias = Mapping[str, Array]


class SameNumbers:
    """Copies of some members' concrete values, as the key of a cache."""

    def __init__(self, members: Sequence[Values]) -> None:
        self.values = [{name: np.array(value) for name, value in member.items()} for member in members]
        numbers = tuple((name, value.tobytes()) for member in self.values for name, value in member.items())
        self.key = (numbers, jax.dtypes.canonicalize_dtype(float))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SameNumbers) and self.key == other.key


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def in_numpy(*trees: object) -> bool:
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))


def namespace(*trees: object) -> ModuleType:
    return np if in_numpy(*trees) else jnp


def sums_by_label(values: Array, labels: np.ndarray, count: int) -> Array:
    """For each whole number below `count`, the sum of the values that have it as their label."""
    if in_numpy(values):
        return np.bincount(labels, values, count).astype(values.dtype)
    return jax.ops.segment_sum(values, labels, count)


def concrete(value: Array) -> np.ndarray | None:
    """The numbers behind a value: known under `grad`, unknown under `jit` and `vmap`."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def as_numbers(label: str, value: object) -> Array:
    """`value` as a float array, refusing what is not made of finite real numbers."""
    if is_traced(value):
        array: Array = jnp.asarray(value, float)
    else:
        try:
            raw = np.asarray(value)
            if raw.dtype.kind not in "biuf":
                raise ValueError
            array = raw.astype(float)
        except (TypeError, ValueError):
            raise InputError(f"{label} must be a number or an array of numbers, not {repr(value)[:60]}.") from None
    known = concrete(array)
    if known is not None and not np.isfinite(known).all():
        where = f" (member {np.argwhere(~np.isfinite(known))[0, 0]})" if known.ndim else ""
        raise InputError(f"{label} is NaN or infinite{where}. Give finite numbers.")
    return array


def inputs_used(function: Callable[..., object], *args: object) -> PyTree[bool]:
    """For each leaf of `args`, whether the result of `function` depends on it."""
    jaxpr = jax.make_jaxpr(function)(*args).jaxpr
    live = {id(variable) for variable in jaxpr.outvars}
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in live for variable in equation.outvars):
            live.update(map(id, equation.invars))
    return jax.tree.unflatten(jax.tree.structure(args), [id(variable) in live for variable in jaxpr.invars])


@jax.custom_jvp
def without_derivative(value: Array, source: Array) -> Array:
    """`value`, whose derivative through `source` is not available: it is NaN rather than a wrong zero."""
    return value


@without_derivative.defjvp
def _without_derivative_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[0], tangents[0] + jnp.nan * jnp.sum(tangents[1])
