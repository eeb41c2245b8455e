"""Running a kernel over the members of a batch: in cache-sized tiles on all cores, or sharded over devices.

A kernel is `function(static, values, shared)`. Each of `values` has a leading axis of members, or of length one if
all share it. Its results have the members on their last axis.
"""

import math
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from functools import lru_cache, partial
from typing import Generic, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float

from hivjax.errors import InputError
from hivjax.model.batch import Batch
from hivjax.numerics.arrays import Array, Values, is_traced
from hivjax.numerics.compiling import code_space, devices
from hivjax.numerics.compiling.compiler import compile_tuned
from hivjax.numerics.compiling.forks import claim_process
from hivjax.numerics.layout import Rows, each_member, members_first, members_last
from hivjax.runtime.memory import require_memory
from hivjax.runtime.packing import Packing
from hivjax.runtime.progress import Progress
from hivjax.runtime.settings import Settings
from hivjax.runtime.threads import cores, on_all_cores
from hivjax.runtime.tiling import FEW_MEMBERS, Tiling
from hivjax.runtime.transfers import fetch

Static = TypeVar("Static", bound=Hashable)  # compiled in
Shared = TypeVar("Shared")  # arrays that all members share
Result = TypeVar("Result")
TileFunction: TypeAlias = Callable[[Static, Values, Shared], Result]

_MEMORY_SHARE = 0.8  # of an accelerator's memory that one tile may take
_MEMBERS = "members"
_SPLITS = (PartitionSpec(None, _MEMBERS), PartitionSpec(), PartitionSpec())  # of the three packed arrays


def _mesh() -> Mesh | None:
    """All devices, unless there is only one or one has been chosen."""
    is_spread = jax.device_count() > 1 and Settings.current().default_device is None
    return Mesh(np.array(jax.devices()), (_MEMBERS,)) if is_spread else None


def _sharded(function: Callable[..., Result], mesh: Mesh, split: PartitionSpec) -> Callable[..., Result]:
    """`function` with its first argument split over the devices and the others copied to all."""

    def mapped(*args: object) -> Result:
        in_specs = (split, *[PartitionSpec()] * (len(args) - 1))
        out = jax.shard_map(
            lambda *a: members_first(function(*a)),
            mesh=mesh,
            in_specs=in_specs,
            out_specs=PartitionSpec(_MEMBERS),
            check_vma=False,
        )
        return members_last(out(*args))

    return mapped


@lru_cache(maxsize=256)
def _compiled(
    kernel: TileFunction[Static, Shared, Result],
    static: Static,
    packing: Packing,
    mesh: Mesh | None,
    width: int,
    tiles: int,
    settings: Settings,
) -> jax.stages.Compiled:
    """`settings` are those in force. They only keep code that was compiled under others from being used."""
    code_space.make_room()

    def call(*arrays: Array) -> Result:
        values, shared = packing.unpack(*arrays)
        return kernel(static, values, cast(Shared, shared))

    def call_for_tiles(rows: Array, floats: Array, integers: Array) -> Result:
        """Results for the first `integers[0]` tiles, with the tiles on a new leading axis."""

        def fill(i: Array, results: Result) -> Result:
            done = one(rows[i], floats, integers)
            return jax.tree.map(lambda all_, leaf: jax.lax.dynamic_update_index_in_dim(all_, leaf, i, 0), results, done)

        one = jax.jit(lambda *arrays: members_first(call(*arrays)))
        if tiles == 1:
            return jax.tree.map(lambda leaf: leaf[None], one(rows[0], floats, integers))
        shapes = jax.eval_shape(one, rows[0], floats, integers)
        empty = jax.tree.map(lambda leaf: jax.lax.empty((len(rows), *leaf.shape), leaf.dtype), shapes)
        return jax.lax.fori_loop(0, integers[0], fill, empty)

    if mesh is None:
        rows, *common = packing.shapes(width)
        stacked = jax.ShapeDtypeStruct((tiles, *rows.shape), rows.dtype)
        return compile_tuned(jax.jit(call_for_tiles).lower(stacked, *common))
    inputs = tuple(NamedSharding(mesh, spec) for spec in _SPLITS)
    sharded = _sharded(call, mesh, _SPLITS[0])
    jitted = jax.jit(
        lambda *a: jax.tree.map(lambda r: r[None], members_first(sharded(*a))),
        in_shardings=inputs,
        out_shardings=inputs[-1],
    )
    return jitted.lower(*packing.shapes(width)).compile()


code_space.releasers.append(_compiled.cache_clear)


def _distributed(arrays: tuple[np.ndarray, ...], mesh: Mesh) -> list[Array]:
    """Every process holds all the inputs, and hands its own devices their share."""
    with jax.ensure_compile_time_eval():
        return [
            jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), array.__getitem__)
            for array, spec in zip(arrays, _SPLITS)
        ]


def run_tiles(
    kernel: TileFunction[Static, Shared, Result],
    static: Static,
    batch: Batch,
    shared: Shared,
    tiling: Tiling,
    progress: Progress | None = None,
) -> Result:
    """The kernel's results for concrete values, as NumPy arrays."""
    results = PreparedKernel(kernel, static, batch, shared, tiling).run(progress=progress)
    return jax.tree.map(lambda result: np.moveaxis(result, 0, -1), results)


class PreparedKernel(Generic[Result]):
    """A kernel that is compiled for a batch of concrete values, with those packed. A search runs it many times."""

    def __init__(
        self, kernel: TileFunction[Static, Shared, Result], static: Static, batch: Batch, shared: Shared, tiling: Tiling
    ) -> None:
        claim_process()
        self.size = batch.size
        self.placed = devices.on_host if batch.size <= FEW_MEMBERS else nullcontext
        packing, self.packed = Packing.of(batch, shared)
        self.spans = Rows(dict(packing.varying)).spans
        with self.placed():
            self.mesh = _mesh() if batch.varying else None
            device_count = self.mesh.size if self.mesh else 1
            accelerator = devices.accelerator()
            self.is_accelerated = accelerator is not None
            self.threaded = self.mesh is None and not self.is_accelerated
            self.tiles_per_call = tiling.per_call if self.threaded else 1

            def compiled(width: int) -> jax.stages.Compiled:
                whole = width * device_count
                return _compiled(kernel, static, packing, self.mesh, whole, self.tiles_per_call, Settings.current())

            width = tiling.width if batch.varying else 1
            if accelerator is not None:
                width = tiling.width_on(accelerator, math.ceil(batch.size / device_count))
                width = _narrowed_to_fit(compiled, width, _MEMORY_SHARE * accelerator.memory)
            self.call = compiled(width)
        self.width = width * device_count
        self.shapes, self.structure = jax.tree.flatten(self.call.out_info)
        require_memory(sum(math.prod(s.shape[2:]) * s.dtype.itemsize for s in self.shapes) * batch.size)

    def _tiled(self, changed: Values, count: int) -> Float[np.ndarray, "tiles rows width"]:
        """Padded with the last member, so that the last call too has whole tiles."""
        given = self.packed.rows
        rows = np.empty((len(given), (count + self.tiles_per_call) * self.width), given.dtype)
        rows[:, : self.size] = given
        for name, value in changed.items():
            rows[self.spans[name], : self.size] = value.reshape(self.size, -1).T
        rows[:, self.size :] = rows[:, self.size - 1, None]
        return np.ascontiguousarray(rows.reshape(len(rows), count + self.tiles_per_call, self.width).swapaxes(0, 1))

    def run(self, changed: Values | None = None, progress: Progress | None = None) -> Result:
        """The results, with a leading axis of members. `changed` replaces some of the values that vary."""
        _, floats, integers = self.packed
        count = math.ceil(self.size / self.width)
        rows = self._tiled(changed or {}, count)
        results = [np.empty((count, *s.shape[1:]), s.dtype) for s in self.shapes]
        per_call = 1 if count == 1 else min(self.tiles_per_call, math.ceil(count / cores()))

        def work(first: int) -> None:
            used = min(per_call, count - first)
            with_count = integers.copy()
            with_count[0] = used  # the packing's spare integer tells the compiled loop how many tiles to run
            if self.mesh:
                done = self.call(*_distributed((rows[first], floats, with_count), self.mesh))
            else:
                done = self.call(rows[first : first + self.tiles_per_call], floats, with_count)
            for result, leaf in zip(results, jax.tree.leaves(done)):
                if self.is_accelerated:
                    fetch(leaf, into=result[first : first + 1])
                else:
                    result[first : first + used] = np.asarray(leaf)[:used]

        starts = range(0, count, per_call)
        is_shared_out = self.threaded and len(starts) > 1
        running = on_all_cores(work, starts) if is_shared_out else nullcontext(map(work, starts))
        with self.placed(), running as finished:
            for first, _ in zip(starts, finished):
                if progress:
                    progress(min((first + per_call) * self.width, self.size), self.size)
        members = [result.reshape(count * self.width, *result.shape[2:])[: self.size] for result in results]
        return jax.tree.unflatten(self.structure, members)


def _narrowed_to_fit(compiled: Callable[[int], jax.stages.Compiled], width: int, memory: float) -> int:
    """Only the compiler knows how much memory a kernel needs, above all for its derivatives."""
    while usage := compiled(width).memory_analysis():
        needed = usage.argument_size_in_bytes + usage.temp_size_in_bytes + usage.output_size_in_bytes
        if needed <= memory:
            break
        if width == 1:
            raise InputError(
                f"One member needs {needed / 1e9:.3g} GB, and the device has room for {memory / 1e9:.3g} GB. "
                "Ask for fewer times or outputs, or run it on the CPU."
            )
        width = max(1, width // 2 ** math.ceil(math.log2(needed / memory)))
    return width


def trace_tiles(
    kernel: TileFunction[Static, Shared, Result], static: Static, batch: Batch, shared: Shared, tiling: Tiling
) -> Result:
    """The kernel's results as JAX operations, for use under `jit`, `grad` and `vmap`."""
    claim_process()
    varying = {name: batch.values[name] for name in batch.varying}
    fixed = {name: value for name, value in batch.values.items() if name not in varying}
    mesh = _mesh() if batch.size > 1 else None
    tile = tiling.width
    most_untiled = 2 * tile
    if accelerator := devices.accelerator():
        tile = most_untiled = tiling.width_on(accelerator, math.ceil(batch.size / (mesh.size if mesh else 1)))
    return _traced(kernel, static, tile, most_untiled, mesh, varying, fixed, shared)


@partial(jax.jit, static_argnums=(0, 1, 2, 3, 4))
def _traced(
    kernel: TileFunction[Static, Shared, Result],
    static: Static,
    tile: int,
    most_untiled: int,
    mesh: Mesh | None,
    varying: Values,
    fixed: Values,
    shared: Shared,
) -> Result:
    def padded(values: Values, multiple: int) -> Values:
        return {n: jnp.pad(v, [(0, -len(v) % multiple)] + [(0, 0)] * (v.ndim - 1), "edge") for n, v in values.items()}

    def on_one_device(varying: Values, fixed: Values, shared: Shared) -> Result:
        def one(values: Values) -> Result:
            return kernel(static, {**values, **{name: value[None] for name, value in fixed.items()}}, shared)

        size = max((len(value) for value in varying.values()), default=1)
        if size <= most_untiled:
            return one(varying)
        tiles = {name: v.reshape(-1, tile, *v.shape[1:]) for name, v in padded(varying, tile).items()}
        stacked = jax.lax.map(jax.checkpoint(one, prevent_cse=False), tiles)
        return jax.tree.map(
            lambda r: jnp.moveaxis(r, 0, -2).reshape(*r.shape[1:-1], len(r) * tile)[..., :size], stacked
        )

    if mesh is None:
        return on_one_device(varying, fixed, shared)
    members = len(next(iter(varying.values())))
    results = _sharded(on_one_device, mesh, PartitionSpec(_MEMBERS))(padded(varying, mesh.size), fixed, shared)
    return jax.tree.map(lambda result: result[..., :members], results)


def member_by_member(
    static: tuple[TileFunction[Static, Shared, Result], Static], values: Values, shared: Shared
) -> Result:
    """The kernel that applies `function(argument, values, shared)` to each member."""
    function, argument = static
    return members_last(each_member(lambda member: function(argument, member, shared), values))


def over_members(
    kernel: TileFunction[Static, Shared, Result],
    static: Static,
    batch: Batch,
    shared: Shared,
    tiling: Tiling,
    progress: Progress | None = None,
) -> Result:
    """The kernel's results with a leading axis of members, by the tuned path unless something is being traced."""
    if batch.traced or is_traced(shared):
        return members_first(trace_tiles(kernel, static, batch, shared, tiling))
    return PreparedKernel(kernel, static, batch, shared, tiling).run(progress=progress)


def map_members(
    function: TileFunction[Static, Shared, Result],
    static: Static,
    batch: Batch,
    shared: Shared | None = None,
    *,
    fits_cache: int,
    progress: Progress | None = None,
) -> Result:
    """`function(static, values, shared)` of one member, for every member. Results have a leading axis of members."""
    return over_members(
        member_by_member, (function, static), batch, cast(Shared, shared), Tiling.of(batch.size, fits_cache), progress
    )
