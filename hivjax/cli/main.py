"""The `hivjax` command. JAX is imported only once a command runs."""

import gc
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from hivjax import __version__
from hivjax.cli import interrupts
from hivjax.cli.commands import (
    analyze,
    compare,
    demo,
    fit,
    inspect,
    models,
    optimize,
    paper,
    project,
    sensitivity,
    simulate,
)
from hivjax.cli.terminal import say
from hivjax.errors import HivjaxError

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
for command in (
    demo.demo,
    models.models,
    simulate.simulate,
    analyze.analyze,
    sensitivity.sensitivity,
    inspect.inspect,
    fit.fit,
    project.project,
    compare.compare,
    optimize.optimize,
    paper.paper,
):
    app.command()(command)


@app.callback(invoke_without_command=True)
def overview(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """Simulate, analyse and fit HIV/AIDS transmission models. Start with: hivjax demo"""
    if version or context.invoked_subcommand is None:
        say(f"hivjax {__version__}" if version else context.get_help())
        raise typer.Exit


def run(arguments: Sequence[str]) -> int:
    """The exit status: 2 for a user's mistake, 130 for Ctrl-C."""
    try:
        status = app(list(arguments), prog_name="hivjax", standalone_mode=False, obj=list(arguments)) or 0
    except (KeyboardInterrupt, typer.Abort):
        status = interrupts.INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        if (message := _explanation(error)) is None:
            raise
        say(f"hivjax: {' '.join(message.split())[:1500]}", error=True)
        return 2
    if status == interrupts.INTERRUPTED:
        interrupts.unwinding.set()
        say(interrupts.MESSAGE, error=True)
    return status


def _explanation(error: Exception) -> str | None:
    if isinstance(error, HivjaxError):
        return str(error)
    if hasattr(error, "format_message"):
        return f"{error.format_message()} See --help."
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "The machine ran out of memory. Ask for fewer members or times."
    return f"{error.filename or 'Output'}: {error.strerror}." if isinstance(error, OSError) else None


def main() -> None:
    gc.set_threshold(100_000, 20, 100)  # importing and tracing make many objects, and few of them are garbage
    interrupts.watch()
    status = run(sys.argv[1:])
    if status == interrupts.INTERRUPTED:
        interrupts.leave()
    gc.freeze()  # Python would otherwise search them all once more as it exits
    sys.exit(status)
