"""The threads that tiles run on."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from hivjax.runtime.settings import Settings

Result = TypeVar("Result")

_limiting = threading.Lock()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    """Two threads for each core, so that its next tile is waiting while the last one's results are copied."""
    return ThreadPoolExecutor(2 * cores(), thread_name_prefix="hivjax")


@cache
def _lapack() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def lapack_on_one_thread() -> Iterator[None]:
    """SciPy's LAPACK, if it is loaded, has threads of its own that would fight ours for the cores."""
    with contextlib.ExitStack() as stack:
        if "scipy.linalg" in sys.modules and _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_lapack().limit(limits=1))
        yield


@contextlib.contextmanager
def on_all_cores(work: Callable[[int], None], tasks: Sequence[int]) -> Iterator[Iterator[None]]:
    """An iterator that advances as the tasks end, in order. Leaving early, as Ctrl-C does, cancels those not begun."""
    settings = Settings.current()

    def work_as_caller(task: int) -> None:
        with settings.applied():
            work(task)

    with lapack_on_one_thread():  # JAX uses it too
        endings = _pool().map(work_as_caller, tasks)
        assert isinstance(endings, Generator)
        with contextlib.closing(endings):
            yield endings


def side_by_side(calls: Sequence[Callable[[], Result]]) -> list[Result]:
    """The calls' results. None of them may use these threads itself."""
    results: dict[int, Result] = {}
    with on_all_cores(lambda index: results.update({index: calls[index]()}), range(len(calls))) as finished:
        return [results[index] for index, _ in enumerate(finished)]
