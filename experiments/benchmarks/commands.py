"""Whole commands, to be timed from the shell's side, beside the same commands of release 0.1.0."""

import functools
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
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


def runner(source: Path, arguments: list[str]) -> Callable[[], object]:
    """A function that runs the command. Its first call finds an empty cache of compiled code."""
    scratch = tempfile.mkdtemp()
    settings = {"PYTHONPATH": str(source), "HIVJAX_CACHE": str(Path(scratch, "cache")), "PYTHONDONTWRITEBYTECODE": ""}
    # As pip would. Otherwise whichever runs first pays for the bytecode of the libraries too.
    libraries = [Path(find_spec(name).origin).parent for name in ("jax", "numpy", "pandas", "rich", "scipy", "typer")]
    subprocess.run([sys.executable, "-m", "compileall", "-q", source / "hivjax", *libraries], check=True)
    command = [sys.executable, "-m", "hivjax", *arguments]
    return lambda: subprocess.run(command, cwd=scratch, env=os.environ | settings, capture_output=True, check=True)


def beside_release(arguments: list[str]) -> list[Callable[[], object]]:
    return [runner(ROOT, arguments), runner(release_folder(), arguments)]
