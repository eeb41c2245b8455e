"""Bringing a tile's results back from an accelerator.

JAX's own copy goes to pageable memory on one thread, which takes many times longer than a GPU takes to solve.
"""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from hivjax.runtime.threads import cores

_SMALL_BYTES = 2**20  # a plain copy of so little is over before the threads have started
_PIECE_BYTES = 2**28  # pinned memory cannot be swapped out and JAX never gives it back, so more goes in pieces


def fetch(tile: jax.Array, into: np.ndarray) -> None:
    """Fill `into` from `tile`. Both have the shape (1, members, ...)."""
    if tile.nbytes < _SMALL_BYTES:
        into[:] = np.asarray(tile)
        return
    members = tile.shape[1]
    per_piece = min(members, max(1, _PIECE_BYTES * members // tile.nbytes))
    with jax.ensure_compile_time_eval():  # the caller may be tracing something else
        tile = tile.addressable_data(0)  # each of several devices holds all of it
        pinned = tile.sharding.with_memory_kind("pinned_host")
        for first in range(0, members, per_piece):
            start = min(first, members - per_piece)  # the last piece overlaps, so that one slicing is compiled
            piece = tile if per_piece == members else jax.lax.dynamic_slice_in_dim(tile, start, per_piece, axis=1)
            _copy_on_all_cores(np.asarray(jax.device_put(piece, pinned))[0], into[0, start : start + per_piece])


def _copy_on_all_cores(source: np.ndarray, target: np.ndarray) -> None:
    with ThreadPoolExecutor(cores()) as pool:  # not the tiles' own threads, since the caller may be one of them
        list(pool.map(np.copyto, np.array_split(target, cores()), np.array_split(source, cores())))
