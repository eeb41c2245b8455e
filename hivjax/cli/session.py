"""What surrounds every command: the compilation cache, progress, warnings, and writing the results."""

import contextlib
import os
import re
import shlex
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from hivjax.errors import HivjaxWarning, require_known

if TYPE_CHECKING:
    from hivjax.report.page import Report

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_LOG_EVERY = 3.0  # seconds between progress lines when standard error is not a terminal


def say(text: str, error: bool = False) -> None:
    """Print without control characters from users' files, and without failing on letters that the terminal lacks."""
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    print(_CONTROLS.sub("", text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def fresh_folder(stem: str) -> Path:
    """`stem`, or the first of stem-2, stem-3 and so on that does not exist."""
    return next(path for n in count(1) if not (path := Path(stem if n == 1 else f"{stem}-{n}")).exists())


def _keep_compiled_code() -> None:
    import jax

    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = os.environ.get("HIVJAX_CACHE", str(home / "hivjax"))
    with contextlib.suppress(OSError):
        if folder:
            os.makedirs(folder, mode=0o700, exist_ok=True)
        if folder and os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", folder)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    if not sys.stderr.isatty():
        last = time.monotonic()

        def log(done: int, total: int) -> None:
            nonlocal last
            if time.monotonic() - last > _LOG_EVERY:
                last = time.monotonic()
                say(f"{label}: {100 * done // total}%", error=True)

        yield log
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@dataclass(frozen=True)
class Output:
    folder: Path | None
    page: Path | None
    form: str
    overwrite: bool
    as_json: bool = False


@contextlib.contextmanager
def session(context: typer.Context, output: Output, files: Sequence[str]) -> Iterator["Report"]:
    """Check where the results go, let the command fill in a report, then write and print it."""
    from hivjax.data.writing import Folder, json_text
    from hivjax.report.page import PAGE, Report

    require_known("--format", output.form, ("png", "svg", "pdf"))
    report = Report(command=shlex.join(["hivjax", *context.obj]))
    with contextlib.ExitStack() as stack:
        folder, page = (
            None if place is None else stack.enter_context(Folder(place, names, output.overwrite, "--overwrite"))
            for place, names in (
                (output.folder, [*files, PAGE]),
                (output.page and output.page.parent, [output.page.name] if output.page else []),
            )
        )
        os.environ.setdefault("MPLBACKEND", "Agg")
        _keep_compiled_code()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", HivjaxWarning)
            yield report
            images = report.draw(output.form) if folder or page else {}
        report.warnings = list(dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, HivjaxWarning)))
        if folder:
            report.write(folder, images, output.form)
        if page and output.page:
            page.write(output.page.name, report.page(images))
    for warning in report.warnings:
        say(f"warning: {warning}", error=True)
    if output.as_json:
        say(json_text({**report.data, "warnings": report.warnings}).rstrip())
        return
    say(report.text())
    if folder:
        say(f"\nWrote {', '.join(folder.written)} to {folder.path}")
    if page:
        say(f"Wrote {output.page}")
