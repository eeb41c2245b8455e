"""Refusing a request that cannot fit in memory before any work is done."""

import contextlib
import os
from functools import cache
from pathlib import Path

from hivjax.errors import InputError


@cache
def _limit() -> float:
    """The least of the machine's memory, its container's limit and this process's limit, where they can be read."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def has_room_for(size: float) -> bool:
    return size <= 0.8 * _limit()


def require_memory(size: float) -> None:
    if not has_room_for(size):
        raise InputError(
            f"This request needs {size / 1e9:,.1f} GB, and the machine has {_limit() / 1e9:.1f} GB. Ask for fewer "
            "members, times or outputs, or use hj.summarize, which keeps only summaries or streams to disk."
        )
