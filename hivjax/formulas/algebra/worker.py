"""Running algebra under a time limit.

SymPy can spend hours inside one multiplication of whole numbers, where Python cannot be interrupted. So it runs in a
process of its own, which ends itself at the limit. That process is kept for the next call.
"""

import atexit
import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from hivjax.errors import HivjaxError, NoFormulaError, TimeLimitError

Result = TypeVar("Result")


class _Worker:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.process: subprocess.Popen[bytes] | None = None

    def started(self) -> subprocess.Popen[bytes]:
        if self.process is None or self.process.poll() is not None:
            self.stop()
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                # With one seed for hashes, SymPy orders its sets alike in every run.
                env={
                    **os.environ,
                    "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
                    "PYTHONHASHSEED": "0",
                },
            )
            assert self.process.stdout is not None
            if not self.process.stdout.read(1):
                raise HivjaxError(f"The algebra needs a second Python process, and {sys.executable!r} did not start.")
        return self.process

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.communicate()
            self.process = None

    def answer(self, request: bytes) -> tuple[object, BaseException | None]:
        with self.lock:
            try:
                process = self.started()
                assert process.stdin is not None and process.stdout is not None
                process.stdin.write(request)
                process.stdin.flush()
                return pickle.load(process.stdout)
            except BaseException:  # after Ctrl-C too, since its next answer would be to this request
                self.stop()
                raise


_workers: dict[int, _Worker] = {}  # by process, since a forked one must not share its parent's pipes


@atexit.register
def _stop() -> None:
    if os.getpid() in _workers:
        _workers[os.getpid()].stop()


def within(seconds: float, function: Callable[..., Result], *arguments: object) -> Result:
    """`function(*arguments)`, or a `TimeLimitError`."""
    worker = _workers.setdefault(os.getpid(), _Worker())
    start = time.monotonic()
    try:
        result, error = worker.answer(pickle.dumps((seconds, pickle.dumps((function, arguments)))))
    except (EOFError, pickle.UnpicklingError):
        if time.monotonic() - start < seconds:
            raise NoFormulaError("the process that did its algebra was ended, perhaps for lack of memory") from None
        raise TimeLimitError(f"its algebra passed the time limit of {seconds:.3g} seconds") from None
    if error is not None:
        raise error
    return result  # type: ignore[return-value]


def _outcome(call: bytes) -> bytes:
    try:
        function, arguments = pickle.loads(call)
        return pickle.dumps((function(*arguments), None))
    except HivjaxError as error:
        return pickle.dumps((None, error))
    except Exception as error:  # SymPy raises many kinds on what it cannot do
        return pickle.dumps((None, NoFormulaError(f"SymPy failed on it ({type(error).__name__}: {str(error)[:200]})")))


def serve() -> None:
    """The other process. It leaves when its parent does, which closes the pipe."""
    import sympy  # noqa: F401  # before the clock starts

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = sys.stdout.buffer
    answers.write(b"\n")
    while True:
        answers.flush()
        seconds, call = pickle.load(sys.stdin.buffer)
        faulthandler.dump_traceback_later(seconds, exit=True)
        outcome = _outcome(call)
        faulthandler.cancel_dump_traceback_later()
        answers.write(outcome)
