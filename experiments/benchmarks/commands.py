"""Whole commands, timed from the shell's side, beside the same commands of release 0.1.0."""

import functools
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).parents[2]
RELEASE = "69feab8"
WARM_CALLS = 5  # one call alone varies by a quarter on a shared machine


@functools.cache
def release_folder() -> Path:
    folder = Path(tempfile.mkdtemp())
    archive = subprocess.check_output(["git", "archive", RELEASE, "hivjax"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def timer(source: Path, arguments: list[str]) -> Callable[[], float]:
    """A function that runs the command and gives its time. Its first call finds an empty cache of compiled code."""
    scratch = tempfile.mkdtemp()
    settings = {"PYTHONPATH": str(source), "HIVJAX_CACHE": str(Path(scratch, "cache")), "PYTHONDONTWRITEBYTECODE": ""}
    # As pip would. Otherwise whichever runs first pays for the bytecode of the libraries too.
    libraries = [Path(find_spec(name).origin).parent for name in ("jax", "numpy", "pandas", "rich", "scipy", "typer")]
    subprocess.run([sys.executable, "-m", "compileall", "-q", source / "hivjax", *libraries], check=True)

    def seconds() -> float:
        start = time.perf_counter()
        command = [sys.executable, "-m", "hivjax", *arguments]
        subprocess.run(command, cwd=scratch, env=os.environ | settings, capture_output=True, check=True)
        return time.perf_counter() - start

    return seconds


def beside_release(arguments: list[str], warm_too: bool) -> dict[str, tuple[float, float]]:
    """Our time and the release's: cold, and the best of several warm calls in which the two take turns."""
    ours, theirs = timer(ROOT, arguments), timer(release_folder(), arguments)
    times = {"cold": (ours(), theirs())}
    if warm_too:
        our_times, their_times = zip(*[(ours(), theirs()) for _ in range(WARM_CALLS)])
        times["warm"] = (min(our_times), min(their_times))
    return times
