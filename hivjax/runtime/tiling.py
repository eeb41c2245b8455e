"""How many members are stepped together, on a CPU and on an accelerator."""

import math
from typing import NamedTuple

import jax

from hivjax.numerics.compiling.devices import Accelerator
from hivjax.numerics.layout import bucket

FEW_MEMBERS = 128  # up to this many are left to the CPU: an accelerator would spend its time on starting kernels
_ACCELERATOR_WIDTH = 1024  # an accelerator wants this many times the members that fit a CPU's cache
_TILES_PER_CALL = 8  # enough to make the cost of a call small
_CALL_BYTES = 2**22  # results larger than this take longer to copy than a call costs
_SIZES_PER_DOUBLING = 4  # so a tile on an accelerator is at most a fifth padding
_USUAL_MEMBERS = 1024
_COPIES_OF_RESULTS = 4  # that a traced run holds, at a guess


class Tiling(NamedTuple):
    width: int  # members that one core steps together
    per_call: int  # tiles that one compiled call can take, since each call costs time under Python's lock
    fits_cache: int
    bytes_per_member: int = 0  # of the results
    sizes_per_doubling: int = _SIZES_PER_DOUBLING

    @classmethod
    def of(cls, members: int, fits_cache: int, bytes_per_member: int = 0) -> "Tiling":
        """Sizes come from a short list, to limit compilations."""
        width = min(bucket(math.ceil(members / jax.device_count()), 1, 8), fits_cache)
        is_small = width * bytes_per_member * _TILES_PER_CALL <= _CALL_BYTES
        return cls(width, _TILES_PER_CALL if is_small and members > 2 * width else 1, fits_cache, bytes_per_member)

    @classmethod
    def for_searches(cls, fits_cache: int) -> "Tiling":
        """For calls whose number of members keeps changing. A CPU then compiles one size, and an accelerator few."""
        return cls.of(_USUAL_MEMBERS, fits_cache)._replace(sizes_per_doubling=1)

    def width_on(self, accelerator: Accelerator, members: int) -> int:
        """The width for one device's share of the members: equal tiles, and as few as its memory seems to allow."""
        fits_memory = accelerator.memory / (_COPIES_OF_RESULTS * max(self.bytes_per_member, 1))
        widest = max(1, min(self.fits_cache * _ACCELERATOR_WIDTH, fits_memory))
        width = math.ceil(members / math.ceil(members / widest))
        grain = max(1, 2 ** int(math.log2(width)) // self.sizes_per_doubling)
        return grain * math.ceil(width / grain)
