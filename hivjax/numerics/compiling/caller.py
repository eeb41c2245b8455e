"""Small functions of one member's values, compiled once and then called from NumPy."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import TypeVar, cast

import jax
import numpy as np
from jax.stages import CompilerOptions

from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.compiling import code_space, devices
from hivjax.numerics.compiling.compiler import compile_tuned
from hivjax.numerics.compiling.forks import claim_process

Result = TypeVar("Result")
Shapes = tuple[tuple[int, ...], ...]

# Most of these programs run a few times, so optimising them would take longer than it could save.
_HASTY: CompilerOptions = {"xla_backend_optimization_level": cast(str, 0), "xla_llvm_disable_expensive_passes": True}
if jax.__version_info__ < (0, 11):
    _HASTY["xla_cpu_use_fusion_emitters"] = False


@lru_cache(maxsize=512)
def _program(
    function: Callable, static: Hashable, names: tuple[str, ...], shapes: Shapes, is_frequent: bool, dtype: np.dtype
) -> Callable:
    """The function of one flat vector, since passing an array costs more than the whole of a small program."""
    code_space.make_room()
    ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])

    def unpacked(flat: Array) -> object:
        arrays = [flat[start:end].reshape(shape) for start, end, shape in zip(ends, ends[1:], shapes)]
        return function(static, dict(zip(names, arrays)), *arrays[len(names) :])

    vector = jax.ShapeDtypeStruct((ends[-1],), dtype)
    traced, results = jax.make_jaxpr(unpacked, return_shape=True)(vector)
    # A model may close over traced values. Only its structure is asked for then, which stand-ins show as well.
    known = [np.full(c.shape, 0.7, c.dtype) if isinstance(c, jax.core.Tracer) else c for c in traced.consts]
    lowered = jax.jit(lambda flat: jax.core.eval_jaxpr(traced.jaxpr, known, flat)).lower(vector)
    program = compile_tuned(lowered) if is_frequent or devices.platform() != "cpu" else lowered.compile(_HASTY)
    tree = jax.tree.structure(results)
    return lambda flat: jax.tree.unflatten(tree, [np.asarray(leaf) for leaf in program(flat.astype(vector.dtype))])


code_space.releasers.append(_program.cache_clear)


class Caller:
    """Calls functions of `values`: compiled, with NumPy results, if `eager`, and otherwise as part of a trace."""

    def __init__(self, values: Values, eager: bool) -> None:
        claim_process()
        self.values = values
        self.eager = eager
        if eager:
            self._names = tuple(sorted(values))
            self._shapes = tuple(np.shape(values[name]) for name in self._names)
            self._flat = np.concatenate([np.zeros(1)[:0], *(np.ravel(values[name]) for name in self._names)])

    def __call__(
        self, function: Callable[..., Result], static: Hashable, *arrays: Array | float, is_frequent: bool = False
    ) -> Result:
        """`function(static, values, *arrays)`. One that `is_frequent` is worth optimising."""
        if not self.eager:
            return function(static, self.values, *arrays)
        dtype = jax.dtypes.canonicalize_dtype(float)
        shapes = self._shapes + tuple(map(np.shape, arrays))
        with devices.on_host():  # an accelerator would be waited for at each of many tiny calls
            program = _program(function, static, self._names, shapes, is_frequent, dtype)
            return program(np.concatenate([self._flat, *map(np.ravel, arrays)]))
