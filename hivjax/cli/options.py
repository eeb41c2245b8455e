"""Options that several commands share, and how their text is read."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

import hivjax as hj
from hivjax.errors import InputError, require_count

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A catalogue name (see `hivjax models`) or a model file.")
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
Decimal = Annotated[str | None, typer.Option(help="The table's decimal mark, if it is ambiguous.")]
SheetName = Annotated[str | None, typer.Option(help="The workbook's sheet, if several hold a table.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="A folder for the tables, figures and report.html.")]
Page = Annotated[Path | None, typer.Option("--report", metavar="FILE", help="Write one self-contained HTML page.")]
Format = Annotated[str, typer.Option("--format", help="The figures' format: png, svg or pdf.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]


def pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    found = {}
    for text in texts or []:
        name, sign, value = (part.strip() for part in text.partition("="))
        if not sign or not name or name in found:
            raise InputError(f"{flag} takes NAME=VALUE, once for each name; not {text[:60]!r}.")
        found[name] = value
    return found


def number(label: str, text: Any) -> float:
    try:
        value = float(text)
    except ValueError:
        raise InputError(f"{label} needs a number, with a point for decimals; not {text[:40]!r}.") from None
    if not math.isfinite(value):
        raise InputError(f"{label} needs a finite number, not {text}.")
    return value


def numbers(flag: str, texts: list[str] | None) -> dict[str, float]:
    return {name: number(f"{flag} {name}", text) for name, text in pairs(flag, texts).items()}


def interval(label: str, text: str) -> tuple:
    """LO:HI, or a distribution's name and its numbers."""
    first, *rest = text.split(":")
    is_named = first[:1].isalpha() and first.lower() not in ("nan", "inf")
    if not rest or (not is_named and len(rest) > 1):
        raise InputError(f"{label} needs LO:HI, not {text[:40]!r}.")
    return (first if is_named else number(label, first), *(number(label, part) for part in rest))


def ranges(flag: str, texts: list[str] | None) -> dict[str, tuple]:
    return {name: interval(f"{flag} {name}", text) for name, text in pairs(flag, texts).items()}


def load(source: str, preset: str | None, settings: list[str] | None, varied: Any = ()) -> Any:
    values = numbers("--set", settings)
    if both := set(values) & set(varied):
        raise InputError(f"{both.pop()!r} is both set and varied. Do one or the other.")
    return hj.load_model(source, preset).replace(values)


def ensemble(
    varied: dict[str, tuple], members: int | None, seed: int, design: str = "lhs", default: int = 1024
) -> dict[str, Any]:
    if members is not None and not varied:
        raise InputError("--members needs something to vary. Add --vary NAME=LO:HI.")
    return hj.sample(varied, default if members is None else members, design=design, seed=seed) if varied else {}


def times(model: Any, until: float | None, points: int) -> Any:
    import numpy as np

    end = model.start + model._spec.horizon if until is None else number("--until", until)
    if end <= model.start:
        raise InputError(f"--until is a time, and must be after the model's start at {model.start:g}.")
    return np.linspace(model.start, end, require_count("--points", points, 2, 10**6))
