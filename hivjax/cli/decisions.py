"""What `compare` and `optimize` share: a model or a saved fit with its members, its period, and changes as text."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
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
DISCOUNT = 0.03  # as in the library, which --help must not wait for
FILES = ["totals.csv", "spending.csv", "affected.csv", "acceptability.csv"]

Source = Annotated[
    str,
    typer.Argument(
        callback=o.required, metavar="MODEL", help=f"A saved fit, a PJNZ file, a catalogue name, {o.FILES}."
    ),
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
    is_of_spectrum: bool = False

    def describe(self, report: "Report") -> None:
        report.assumptions += [self.source] if self.source else []
        report.assumptions += [self.clock.description] if self.clock and self.clock.unit else []
        if self.is_of_spectrum:
            from hivjax.report.findings.spectrum.national import with_notice
            from hivjax.spectrum.national import NOTICE

            report.finding = f"{NOTICE}\n\n{report.finding}"
            report.tables = {name: with_notice(table) for name, table in report.tables.items()}
            report.data["notice"] = NOTICE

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


def change_option(help: str) -> object:
    """--change, whose text `scenarios` reads."""
    return typer.Option(metavar="NAME*FACTOR@TIME", help=help)


def scenarios(texts: list[str] | None, time: Callable[[str, str], float]) -> "dict[str, dict[str, list[hj.Change]]]":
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
        until = None if match["until"] is None else time("--change", match["until"].strip())
        change = hj.Change(time("--change", match["at"].strip()), until=until, **size)
        label = (match["scenario"] or unlabelled).strip()
        found.setdefault(label, {}).setdefault(match["name"].strip(), []).append(change)
    return found


def check_wtp(model: "hj.Model", wtp: float | None) -> None:
    from hivjax.model.economics.validation import require_dalys

    if wtp is not None:
        require_dalys(model._spec, "Or leave out --wtp.")
        if not 0 <= wtp < math.inf:
            raise InputError(f"--wtp is what a DALY is worth, so it must be a number from 0 up, not {wtp:g}.")


def is_saved_fit(source: str) -> bool:
    return Path(source).suffix.lower() == ".json"


def subject(context: typer.Context, usual_members: int = MEMBERS) -> Subject:
    """From the options that both commands have: MODEL, --preset, --set, --vary, --members, --seed, and a fit's."""
    given = SimpleNamespace(**context.params)
    varied = o.ranges("--vary", given.vary)
    if is_saved_fit(given.source):
        if o.given(context, "seed") and not (varied or given.posterior):
            raise InputError("A saved fit's refits follow its own seed, so --seed is only for --posterior or --vary.")
        return _of_saved_fit(given, varied, usual_members)
    if given.posterior or given.fits_model:
        raise InputError(f"--posterior and --model are for a saved fit, and {given.source[:80]!r} is a model.")
    is_of_spectrum = o.is_pjnz(Path(given.source))
    if not is_of_spectrum:
        model = o.load(given.source, given.preset, given.settings, varied)
    elif given.preset is None:
        model = hj.read_spectrum(given.source).model.replace(o.set_values(given.settings, varied))
    else:
        raise InputError(f"{given.source} is a Spectrum file, which has no presets.")
    sets = o.ensemble(o.by_entry(model, varied), given.members, given.seed, default=usual_members)
    words = f"The parameter sets vary {', '.join(varied)}." if varied else ""
    return Subject(model, sets, source=words, is_of_spectrum=is_of_spectrum)


def _of_saved_fit(given: SimpleNamespace, varied: dict[str, o.Interval], usual_members: int) -> Subject:
    from hivjax.calibrate.sampling.posterior import LEAST_ESS

    if given.preset is not None:
        raise InputError(f"{given.source} is a saved fit, which has no presets.")
    fit = hj.load_fit(given.source, None if given.fits_model is None else load_source(given.fits_model))
    values = o.set_values(given.settings, varied)
    model = fit.model.replace(values)
    others = o.by_entry(model, varied)
    _check_against_the_fit(fit, [*values, *varied])
    least = LEAST_ESS if given.posterior else 2
    count = require_count("--members", max(usual_members, least) if given.members is None else given.members, least)
    with progress_bar("Drawing from the fit") as progress:
        if given.posterior:
            sets = fit.sample(count, seed=given.seed, progress=progress).draws()
        else:
            sets = fit.draws(count, progress)
    if others:
        sets |= hj.sample(others, len(next(iter(sets.values()))), seed=given.seed)
    drawn = "draws from the posterior" if given.posterior else "refits to resampled data"
    also = f", and they also vary {', '.join(varied)}" if varied else ""
    words = f"The parameter sets are {drawn}, for {', '.join(fit.params)}{also}."
    return Subject(model, sets, fit._problem.solving.clock, words)


def _check_against_the_fit(fit: "hj.Fit", names: list[str]) -> None:
    """`names` are set or varied."""
    from hivjax.model.changes.checks import moving_the_state
    from hivjax.model.strata import split

    if not fit.converged or fit.missed or fit.undetermined or fit._has_rival:
        warn(f"The decision rests on a fit that is in doubt. {' '.join(fit.notes)}")
    for name in names:
        if any(name in (own, split(own)[0]) or split(name)[0] == own for own in fit.params):
            raise InputError(f"{name!r} was fitted, so it cannot be set or varied. Change it from some time on.")
    moving = moving_the_state(fit.model._spec) if names else frozenset()
    if of_the_past := [name for name in names if split(name)[0] in moving or name.endswith(".initial")]:
        warn(f"The past changes too with {', '.join(of_the_past)}, so the members may no longer fit the data.")
