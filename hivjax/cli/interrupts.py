"""Ending promptly on Ctrl-C. Python raises KeyboardInterrupt only once a compilation or a kernel has returned."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from typing import NoReturn

from hivjax.cli.terminal import say

INTERRUPTED = 130  # the shell's exit status for SIGINT
MESSAGE = "hivjax: interrupted. Nothing was written."
_GRACE = 0.5  # seconds for the command to end by itself
_SHOW_CURSOR = "\x1b[?25h\n"

cleanups: list[Callable[[], None]] = []  # what must be undone if the command cannot unwind
unwinding = threading.Event()  # set once the command has taken the interrupt itself


def watch() -> None:
    """Start a thread that hears of signals at once, whatever the main thread is doing."""
    listening, signalled = socket.socketpair()
    signalled.setblocking(False)
    signal.set_wakeup_fd(signalled.detach())
    threading.Thread(target=_end_on_interrupt, args=(listening,), daemon=True).start()


def _end_on_interrupt(listening: socket.socket) -> None:
    while listening.recv(1) != bytes([signal.SIGINT]):
        pass
    time.sleep(_GRACE)
    if not unwinding.is_set():
        for cleanup in cleanups[::-1]:
            cleanup()
        sys.stderr.write(_SHOW_CURSOR if sys.stderr.isatty() else "")
        say(MESSAGE, error=True)
    leave()


def leave() -> NoReturn:
    """Exit without waiting for the tiles that are still running."""
    os._exit(INTERRUPTED)
