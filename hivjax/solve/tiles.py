"""Running a kernel over the members of a batch: in cache-sized tiles on all cores, or sharded over devices.

A kernel is `function(static, values, shared)`. Each of `values` has a leading axis of members, or of length one if
all share it. Its results have the members on their last axis.
"""

import math
import os
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hivjax.model.batch import Batch
from hivjax.model.values import Array, Values, is_traced
from hivjax.solve.grid import bucket
from hivjax.solve.layout import each_member
from hivjax.solve.memory import require_memory

Kernel = Callable[[Any, Values, Any], Any]
Progress = Callable[[int, int], None]  # called with the work done and the work in all

_ACCELERATOR_WIDTH = 1024  # a GPU wants this many times the members that fit a CPU's cache
_MEMBERS = "members"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child does not inherit the threads."""
    return ThreadPoolExecutor(cores(), thread_name_prefix="hivjax")


@cache
def _mesh() -> Mesh | None:
    return Mesh(np.array(jax.devices()), (_MEMBERS,)) if jax.device_count() > 1 else None


def tile_size(members: int, fits_cache: int) -> int:
    """Members per call on one device. Sizes come from a short list, to limit compilations."""
    per_device = math.ceil(members / jax.device_count())
    if jax.default_backend() != "cpu":
        return min(bucket(per_device, 1, 4), fits_cache * _ACCELERATOR_WIDTH)
    return min(1 if per_device == 1 else bucket(per_device, 8, 4), fits_cache)


@dataclass(frozen=True)
class _Packing:
    """All values in two arrays, because each argument of a compiled call costs time under Python's lock."""

    varying: tuple[tuple[str, tuple[int, ...]], ...]
    fixed: tuple[tuple[str, tuple[int, ...]], ...]

    @classmethod
    def of(cls, batch: Batch) -> tuple["_Packing", np.ndarray, np.ndarray]:
        names = sorted(batch.values)
        varying = {name: np.asarray(batch.values[name]) for name in names if name in batch.varying}
        fixed = {name: np.asarray(batch.values[name]) for name in names if name not in batch.varying}
        rows = np.concatenate([np.empty((0, batch.size)), *(v.reshape(batch.size, -1).T for v in varying.values())])
        numbers = np.concatenate([np.empty(0), *(value.ravel() for value in fixed.values())])
        packing = cls(tuple((n, v.shape[1:]) for n, v in varying.items()), tuple((n, v.shape) for n, v in fixed.items()))
        dtype = jax.dtypes.canonicalize_dtype(float)
        return packing, rows.astype(dtype, copy=False), numbers.astype(dtype)

    def unpack(self, rows: Array, numbers: Array) -> dict[str, Array]:
        values = {}
        for entries, source in ((self.varying, rows), (self.fixed, numbers[:, None])):
            at = 0
            for name, shape in entries:
                values[name] = source[at : at + math.prod(shape)].T.reshape(source.shape[1], *shape)
                at += math.prod(shape)
        return values


def _sharded(function: Callable[..., Any], mesh: Mesh, split: PartitionSpec) -> Callable[..., Any]:
    """`function` with its first argument split over the devices and the others copied to all."""

    def members_first(*args: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), function(*args))

    def mapped(*args: Any) -> Any:
        in_specs = (split, *[PartitionSpec()] * (len(args) - 1))
        out = jax.shard_map(members_first, mesh=mesh, in_specs=in_specs, out_specs=PartitionSpec(_MEMBERS), check_vma=False)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), out(*args))

    return mapped


@lru_cache(maxsize=256)
def _compiled(kernel: Kernel, static: Hashable, packing: _Packing, mesh: Mesh | None, tree: Any, shapes: tuple) -> Any:
    def call(rows: Array, numbers: Array, shared: Any) -> Any:
        return kernel(static, packing.unpack(rows, numbers), shared)

    arguments = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
    if mesh is None:
        options = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else None
        return jax.jit(call, compiler_options=options).lower(*arguments).compile()
    split, whole = PartitionSpec(None, _MEMBERS), NamedSharding(mesh, PartitionSpec())
    jitted = jax.jit(_sharded(call, mesh, split), in_shardings=(NamedSharding(mesh, split), whole, whole), out_shardings=whole)
    return jitted.lower(*arguments).compile()


def _place(array: np.ndarray, mesh: Mesh | None, spec: PartitionSpec) -> Array:
    array = np.asarray(array, jax.dtypes.canonicalize_dtype(np.asarray(array).dtype))
    with jax.ensure_compile_time_eval():
        if mesh is None:
            return jax.device_put(array)
        return jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), array.__getitem__)


def run_tiles(
    kernel: Kernel, static: Hashable, batch: Batch, shared: Any, tile: int, progress: Progress | None = None
) -> Any:
    """The kernel's results for concrete values, as NumPy arrays."""
    mesh = _mesh() if batch.varying else None
    width = 1 if not batch.varying else tile * (mesh.size if mesh else 1)
    packing, rows, numbers = _Packing.of(batch)
    numbers, shared = jax.tree.map(partial(_place, mesh=mesh, spec=PartitionSpec()), (numbers, shared))
    leaves, tree = jax.tree.flatten((np.empty((len(rows), width), rows.dtype), numbers, shared))
    call = _compiled(kernel, static, packing, mesh, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
    shapes, structure = jax.tree.flatten(call.out_info)
    require_memory(sum(math.prod(s.shape[:-1]) * s.dtype.itemsize for s in shapes) * batch.size)
    results = [np.empty((*s.shape[:-1], batch.size), s.dtype) for s in shapes]

    def work(first: int) -> None:
        chunk = rows[:, first : first + width]
        count = chunk.shape[1]
        chunk = np.pad(chunk, ((0, 0), (0, width - count)), "edge") if count < width else np.ascontiguousarray(chunk)
        done = call(_place(chunk, mesh, PartitionSpec(None, _MEMBERS)) if mesh else chunk, numbers, shared)
        for result, leaf in zip(results, jax.tree.leaves(done)):
            result[..., first : first + count] = np.asarray(leaf)[..., :count]

    starts = range(0, batch.size, width)
    threaded = len(starts) > 1 and mesh is None and jax.default_backend() == "cpu"
    # Leaving the loop early, as Ctrl-C does, cancels the tiles that have not begun.
    for first, _ in zip(starts, (_pool(os.getpid()).map if threaded else map)(work, starts)):
        if progress:
            progress(min(first + width, batch.size), batch.size)
    return jax.tree.unflatten(structure, results)


def trace_tiles(kernel: Kernel, static: Hashable, batch: Batch, shared: Any, tile: int) -> Any:
    """The kernel's results as JAX operations, for use under `jit`, `grad` and `vmap`."""
    varying = {name: batch.values[name] for name in batch.varying}
    fixed = {name: value for name, value in batch.values.items() if name not in varying}
    return _traced(kernel, static, tile, _mesh() if batch.size > 1 else None, varying, fixed, shared)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _traced(kernel: Kernel, static: Hashable, tile: int, mesh: Mesh | None, varying: Values, fixed: Values, shared: Any) -> Any:
    def padded(values: Values, multiple: int) -> Values:
        return {n: jnp.pad(v, [(0, -len(v) % multiple)] + [(0, 0)] * (v.ndim - 1), "edge") for n, v in values.items()}

    def on_one_device(varying: Values, fixed: Values, shared: Any) -> Any:
        def one(values: Values) -> Any:
            return kernel(static, {**values, **{name: value[None] for name, value in fixed.items()}}, shared)

        size = max((len(value) for value in varying.values()), default=1)
        if size <= 2 * tile:
            return one(varying)
        tiles = {name: v.reshape(-1, tile, *v.shape[1:]) for name, v in padded(varying, tile).items()}
        stacked = jax.lax.map(jax.checkpoint(one, prevent_cse=False), tiles)
        return jax.tree.map(lambda r: jnp.moveaxis(r, 0, -2).reshape(*r.shape[1:-1], len(r) * tile)[..., :size], stacked)

    if mesh is None:
        return on_one_device(varying, fixed, shared)
    members = len(next(iter(varying.values())))
    results = _sharded(on_one_device, mesh, PartitionSpec(_MEMBERS))(padded(varying, mesh.size), fixed, shared)
    return jax.tree.map(lambda result: result[..., :members], results)


def _each(static: tuple[Callable[..., Any], Hashable], values: Values, shared: Any) -> Any:
    function, argument = static
    results = each_member(lambda member: function(argument, member, shared), values)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), results)


def map_members(
    function: Kernel, static: Hashable, batch: Batch, shared: Any = None, *, fits_cache: int, progress: Progress | None = None
) -> Any:
    """`function(static, values, shared)` of one member, for every member. Results have a leading axis of members."""
    tile = tile_size(batch.size, fits_cache)
    if batch.traced or is_traced(shared):
        return jax.tree.map(lambda r: jnp.moveaxis(r, -1, 0), trace_tiles(_each, (function, static), batch, shared, tile))
    return jax.tree.map(lambda r: np.moveaxis(r, -1, 0), run_tiles(_each, (function, static), batch, shared, tile, progress))
