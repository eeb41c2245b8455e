"""What `compare` and `optimize` share: a model or a saved fit with its members, its period, and changes as text."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import hivjax as hj
from hivjax.cli import options as o
from hivjax.cli.sources import load_source
from hivjax.cli.terminal import progress_bar
from hivjax.errors import InputError, require_count, warn

if TYPE_CHECKING:
    import numpy as np

    from hivjax.calibrate.observing.clock import Clock
    from hivjax.report.page import Report

MEMBERS = 200  # enough for a 95% range to a few percent
FILES = ["totals.csv", "spending.csv", "affected.csv", "acceptability.csv"]

Source = Annotated[
    str,
    typer.Argument(callback=o.required, metavar="MODEL", help=f"A saved fit (fit.json), a catalogue name, {o.FILES}."),
]
Between = Annotated[str | None, typer.Option(metavar="FIRST:LAST", help="The period to count, such as 2026:2036.")]
Discount = Annotated[float, typer.Option(help="The yearly rate at which costs and DALYs are discounted.")]
Wtp = Annotated[float | None, typer.Option(help="The willingness to pay for a DALY averted.")]
Posterior = Annotated[
    bool, typer.Option("--posterior", help="Draw a saved fit's members from its posterior, and not from refits.")
]
FitsModel = Annotated[
    str | None, typer.Option("--model", metavar="MODEL", help="The model of a saved fit that does not hold its own.")
]

_CHANGE = re.compile(
    r"(?:(?P<scenario>[^:\[\]*=@]+):)?(?P<name>[^*=@]+)(?P<sign>[*=])(?P<value>[^@]+)@(?P<at>[^:]+)(?::(?P<until>.+))?"
)


@dataclass(frozen=True)
class Subject:
    model: "hj.Model"
    params: "dict[str, np.ndarray]"
    clock: "Clock | None" = None  # of a fit whose dated data were converted to the model's unit of time
    source: str = ""  # where the members come from, as a sentence

    def describe(self, report: "Report") -> None:
        report.assumptions += [self.source] if self.source else []
        report.assumptions += [self.clock.description] if self.clock and self.clock.unit else []

    def time(self, label: str, text: str) -> float:
        """In the model's time, from that of the fit's data."""
        if self.clock is None:
            return o.number(label, text)
        return float(self.clock.model_times(self.clock.data_times(label, o.moment(label, text))))

    def between(self, text: str | None) -> tuple[tuple[float, float], str]:
        """In the model's time, and in words if that is not how it was given."""
        first, sign, last = (part.strip() for part in (text or "").partition(":"))
        if not sign:
            raise InputError("Give the period as --between FIRST:LAST, such as 2026:2036.")
        words = f"{first} to {last}" if self.clock and self.clock.unit else ""
        return (self.time("--between", first), self.time("--between", last)), words

    def scenarios(self, texts: list[str] | None) -> "dict[str, dict[str, list[hj.Change]]]":
        """Changes with the same label make one scenario. Those without any make one that is named after them."""
        if not texts:
            raise InputError('Give a --change, such as "art.spend*0.6@2026".')
        matches = []
        for text in texts:
            if (match := _CHANGE.fullmatch(text.strip())) is None:
                raise InputError(
                    "--change takes NAME*FACTOR@TIME or NAME=VALUE@TIME, perhaps with LABEL: before it and :UNTIL "
                    f"after; not {text[:80]!r}."
                )
            matches.append(match)
        unlabelled = ", ".join(match[0] for match in matches if not match["scenario"])
        found: dict[str, dict[str, list[hj.Change]]] = {}
        for match in matches:
            size = {"factor" if match["sign"] == "*" else "to": o.number(f"--change {match[0]}", match["value"])}
            until = None if match["until"] is None else self.time("--change", match["until"].strip())
            change = hj.Change(self.time("--change", match["at"].strip()), until=until, **size)
            label = (match["scenario"] or unlabelled).strip()
            found.setdefault(label, {}).setdefault(match["name"].strip(), []).append(change)
        return found


def require_economics(model: "hj.Model", wtp: float | None) -> None:
    economics = model._spec.economics
    if wtp is not None and not (economics and economics.gives_dalys):
        raise InputError(f"--wtp is what a DALY is worth, and {model.name!r} gives none. Declare its [economics].")
    if wtp is not None and not 0 <= wtp < float("inf"):
        raise InputError(f"--wtp is what a DALY is worth, so it must be a number from 0 up, not {wtp:g}.")


def is_saved_fit(source: str) -> bool:
    return Path(source).suffix.lower() == ".json"


def subject(
    source: str,
    *,
    preset: str | None,
    settings: list[str] | None,
    vary: list[str] | None,
    members: int | None,
    seed: int,
    posterior: bool,
    fits_model: str | None,
) -> Subject:
    varied = o.ranges("--vary", vary)
    if not is_saved_fit(source):
        if posterior or fits_model:
            raise InputError(f"--posterior and --model are for a saved fit, and {source[:80]!r} is a model.")
        model = o.load(source, preset, settings, varied)
        sets = o.ensemble(o.by_entry(model, varied), members, seed, default=MEMBERS)
        return Subject(model, sets, source=f"The parameter sets vary {', '.join(varied)}." if varied else "")
    if preset is not None:
        raise InputError(f"{source} is a saved fit, which has no presets.")
    fit = hj.load_fit(source, None if fits_model is None else load_source(fits_model))
    values = o.numbers("--set", settings)
    _require_unfitted(fit, values, varied)
    count = require_count("--members", MEMBERS if members is None else members, 2, 10**6)
    if not fit.converged or fit.missed or fit.undetermined or fit._has_rival:
        warn(f"The decision rests on a fit that is in doubt. {' '.join(fit.notes)}")
    with progress_bar("Drawing from the fit") as progress:
        sets = fit.sample(count, seed=seed, progress=progress).draws() if posterior else fit.draws(count, progress)
    model = fit.model.replace(values)
    if varied:
        sets |= hj.sample(o.by_entry(model, varied), len(next(iter(sets.values()))), seed=seed)
    drawn = "draws from the posterior" if posterior else "refits to resampled data"
    others = f", and they also vary {', '.join(varied)}" if varied else ""
    words = f"The parameter sets are {drawn}, for {', '.join(fit.params)}{others}."
    return Subject(model, sets, fit._problem.solving.clock, words)


def _require_unfitted(fit: "hj.Fit", values: dict[str, float], varied: dict[str, o.Interval]) -> None:
    from hivjax.model.strata import split

    if both := values.keys() & varied.keys():
        raise InputError(f"{both.pop()!r} is both set and varied. Do one or the other.")
    for name in (*values, *varied):
        if any(name in (own, split(own)[0]) or split(name)[0] == own for own in fit.params):
            raise InputError(
                f"{name!r} was fitted, so it cannot be set or varied. To change it from some time on, use a change."
            )
