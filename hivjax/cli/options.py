"""Options that several commands share, and how their text is read."""

import datetime
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import hivjax as hj
from hivjax.cli.sources import load_source
from hivjax.errors import InputError, require_count

if TYPE_CHECKING:
    import numpy as np

Interval = tuple[str | float, ...]

FILES = "a model file, an SBML file, or FILE.py:NAME, which runs that file"


def required(parameter: typer.CallbackParam, value: object) -> object:
    """Typer 0.16 with Click 8.3 or newer lets a missing argument through."""
    if value is None:
        raise InputError(f"Missing argument {parameter.metavar!r}. See --help.")
    return value


ModelName = Annotated[
    str, typer.Argument(callback=required, metavar="MODEL", help=f"A catalogue name (see `hivjax models`), {FILES}.")
]
Preset = Annotated[str | None, typer.Option(help="A catalogue model's preset.")]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter. Repeat for more.")]
Vary = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=LO:HI", help="Vary a parameter uniformly, or as in NAME=normal:MEAN:SD. Repeat for more."
    ),
]
Members = Annotated[int | None, typer.Option(help="The number of parameter sets to draw.")]
Seed = Annotated[int, typer.Option(help="The random seed.")]
Until = Annotated[float | None, typer.Option(help="The last time.")]
At = Annotated[float | None, typer.Option(help="Freeze the coefficients at this time, for a model with no threshold.")]
Dt = Annotated[
    float | None, typer.Option(help="The largest step. By default the steps are chosen to meet the tolerance.")
]
Stepper = Annotated[
    str,
    typer.Option("--stepper", help="auto, explicit, implicit (for stiff models), or euler (discrete time, with --dt)."),
]
Decimal = Annotated[str | None, typer.Option(help="The table's decimal mark, if it is ambiguous.")]
SheetName = Annotated[str | None, typer.Option(help="The workbook's sheet, if several hold a table.")]
Where = Annotated[list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep only the rows with this value.")]
TimeColumn = Annotated[str | None, typer.Option(metavar="NAME", help="The column of times, if it is not recognised.")]
DayFirst = Annotated[bool | None, typer.Option("--dayfirst/--monthfirst", help="How to read 01/02/2024.")]
Calendar = Annotated[
    str | None, typer.Option(help="What numbered weeks or codes such as 202005 are: iso, epi or months.")
]
Dated = Annotated[str | None, typer.Option(help="Whether counts are dated at the start or the end of their period.")]
CountBy = Annotated[
    str | None, typer.Option(metavar="PERIOD", help="Count rows by day, week, epiweek, month, quarter or year.")
]
Limit = Annotated[
    float | None, typer.Option(help="The assay's lower limit, at which TND and lower values are censored.")
]
Encoding = Annotated[str | None, typer.Option(help="The file's encoding, if it is guessed wrongly.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="A folder for the tables, figures and report.html.")]
Page = Annotated[Path | None, typer.Option("--report", metavar="FILE", help="Write one self-contained HTML page.")]
Format = Annotated[str, typer.Option("--format", help="The figures' format: png, svg or pdf.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]


def given(context: typer.Context, *names: str) -> list[str]:
    """The flags, of these parameters of the command, that the command line has."""
    sources = {
        own.opts[0]: context.get_parameter_source(own.name) for own in context.command.params if own.name in names
    }
    return [flag for flag, source in sources.items() if source and source.name != "DEFAULT"]


def pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    found = {}
    for text in texts or []:
        name, sign, value = (part.strip() for part in text.partition("="))
        if not sign or not name or name in found:
            raise InputError(f"{flag} takes NAME=VALUE, once for each name; not {text[:60]!r}.")
        found[name] = value
    return found


def number(label: str, text: str | float) -> float:
    try:
        value = float(text)
    except ValueError:
        raise InputError(f"{label} needs a number, with a point for decimals; not {str(text)[:40]!r}.") from None
    if not math.isfinite(value):
        raise InputError(f"{label} needs a finite number, not {text}.")
    return value


def moment(label: str, text: str | None) -> float | datetime.datetime | None:
    """A number, or a date such as 2024-01-31."""
    if text is None or not re.match(r"\d{4}-\d", text):
        return None if text is None else number(label, text)
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{label} needs a number, or a date such as 2024-01-31; not {text[:40]!r}.") from None


def numbers(flag: str, texts: list[str] | None) -> dict[str, float]:
    return {name: number(f"{flag} {name}", text) for name, text in pairs(flag, texts).items()}


def interval(label: str, text: str) -> Interval:
    """LO:HI, or a distribution's name and its numbers."""
    first, *rest = text.split(":")
    is_named = first[:1].isalpha() and first.lower() not in ("nan", "inf")
    if not rest or (not is_named and len(rest) > 1):
        raise InputError(f"{label} needs LO:HI, not {text[:40]!r}.")
    return (first if is_named else number(label, first), *(number(label, part) for part in rest))


def ends(label: str, text: str) -> tuple[float, float]:
    """LO:HI alone."""
    low, *rest = interval(label, text)
    if isinstance(low, str):
        raise InputError(f"{label} needs LO:HI, not {text[:40]!r}.")
    return low, float(rest[0])


def is_pjnz(path: Path) -> bool:
    """By its ending, or for a file that was zipped again, by the members that Spectrum writes."""
    import zipfile

    if path.suffix.lower() != ".zip":
        return path.suffix.lower() == ".pjnz"
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.lower().endswith((".pjn", ".spt", ".ep1", ".pjnz")) for name in archive.namelist())
    except (zipfile.BadZipFile, OSError):
        return False


def ranges(flag: str, texts: list[str] | None) -> dict[str, Interval]:
    return {name: interval(f"{flag} {name}", text) for name, text in pairs(flag, texts).items()}


def load(source: str, preset: str | None, settings: list[str] | None, varied: Iterable[str] = ()) -> "hj.Model":
    values = set_values(settings, varied)
    return load_source(source, preset).replace(values)


def set_values(settings: list[str] | None, varied: Iterable[str]) -> dict[str, float]:
    """Those of --set, of which none may be varied too."""
    values = numbers("--set", settings)
    if both := set(values) & set(varied):
        raise InputError(f"{both.pop()!r} is both set and varied. Do one or the other.")
    return values


def by_entry(model: "hj.Model", varied: dict[str, Interval]) -> dict[str, Interval]:
    """A range for a parameter with strata is one for each of its entries."""
    from hivjax.model.entries import labelled

    return {entry: given for name, given in varied.items() for entry in labelled(model._spec, name)}


def ensemble(
    varied: dict[str, Interval], members: int | None, seed: int, design: str = "lhs", default: int = 1024
) -> "dict[str, np.ndarray]":
    if members is not None and not varied:
        raise InputError("--members needs something to vary. Add --vary NAME=LO:HI.")
    return hj.sample(varied, default if members is None else members, design=design, seed=seed) if varied else {}


def times(model: "hj.Model", until: float | None, points: int) -> "np.ndarray":
    import numpy as np

    end = model.start + model._spec.horizon if until is None else number("--until", until)
    if end <= model.start:
        raise InputError(f"--until is a time, and must be after the model's start at {model.start:g}.")
    return np.linspace(model.start, end, require_count("--points", points, 2, 10**6))
