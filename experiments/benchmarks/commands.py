"""Whole commands, timed from the shell's side, beside the same commands of release 0.1.0."""

import functools
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).parents[2]
RELEASE = "69feab8"


@functools.cache
def release_folder() -> Path:
    folder = Path(tempfile.mkdtemp())
    archive = subprocess.check_output(["git", "archive", RELEASE, "hivjax"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def seconds(source: Path, arguments: list[str], calls: int) -> list[float]:
    """The time of each of several calls. The first starts with an empty cache of compiled code."""
    scratch, times = tempfile.mkdtemp(), []
    settings = {"PYTHONPATH": str(source), "HIVJAX_CACHE": str(Path(scratch, "cache")), "PYTHONDONTWRITEBYTECODE": ""}
    # As pip would. Otherwise whichever runs first pays for the bytecode of the libraries too.
    libraries = [Path(find_spec(name).origin).parent for name in ("jax", "numpy", "pandas", "rich", "scipy", "typer")]
    subprocess.run([sys.executable, "-m", "compileall", "-q", source / "hivjax", *libraries], check=True)
    for _ in range(calls):
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "hivjax", *arguments],
            cwd=scratch,
            env=os.environ | settings,
            capture_output=True,
            check=True,
        )
        times.append(time.perf_counter() - start)
    return times


def beside_release(arguments: list[str], calls: int) -> tuple[list[float], list[float]]:
    return seconds(ROOT, arguments, calls), seconds(release_folder(), arguments, calls)
