"""hivjax fit"""

from pathlib import Path
from typing import Annotated

import typer

from hivjax.cli import options as o
from hivjax.cli.commands.fit_petab import fit_petab, is_petab
from hivjax.cli.commands.fit_spectrum import fit_spectrum
from hivjax.cli.session import Output, progress_bar, session
from hivjax.cli.sources import load_source
from hivjax.errors import InputError


def _text(help: str, metavar: str = "TEXT") -> object:
    return typer.Option(help=help, metavar=metavar)


def fit(
    context: typer.Context,
    model_name: Annotated[
        str,
        typer.Argument(
            callback=o.required,
            metavar="MODEL",
            help=f"A catalogue name, {o.FILES}; or, alone, a fit, PJNZ or PEtab file.",
        ),
    ],
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="The data: CSV, TSV, xls or xlsx.")] = None,
    observe: Annotated[str | None, _text("The model's output that the data are of.", "OUTPUT")] = None,
    location: Annotated[str | None, _text("A name or a code, a PJNZ file's region, or `all`.", "NAME")] = None,
    column: Annotated[str | None, _text("The value column, if there are several.", "NAME")] = None,
    free: Annotated[list[str] | None, _text("A parameter to estimate. Repeat for more.", "NAME")] = None,
    shared: Annotated[list[str] | None, _text("One to estimate once, for all locations.", "NAME")] = None,
    pooled: Annotated[
        list[str] | None, _text("One that is normal among locations, or log-normal.", "NAME[=lognormal]")
    ] = None,
    covariate: Annotated[list[str] | None, _text("A parameter that a column gives.", "NAME=COLUMN")] = None,
    doses: Annotated[
        list[str] | None, _text("The compartment that takes the file's doses, or `none`.", "[LABEL=]NAME")
    ] = None,
    likelihood: Annotated[
        str | None, _text("normal (default), lognormal, poisson, negative_binomial, binomial, probit or census.")
    ] = None,
    kind: Annotated[str | None, _text("level (default), count (per period) or cumulative.")] = None,
    scale: Annotated[str | None, _text("Multiplies the output. LO:HI estimates it within that range.")] = None,
    spread: Annotated[str | None, _text("The noise's size, or `bounds` to weight by published bounds.")] = None,
    trials: Annotated[float | None, _text("The number tested, for binomial or census.", "N")] = None,
    start: Annotated[list[str] | None, _text("A free parameter's first value.", "NAME=VALUE")] = None,
    bounds: Annotated[list[str] | None, _text("A free parameter's range.", "NAME=LO:HI")] = None,
    prior: Annotated[list[str] | None, _text("A prior.", "NAME=normal:MEAN:SD")] = None,
    preset: o.Preset = None,
    settings: o.Set = None,
    t0: Annotated[
        str | None,
        _text(
            "The time of the initial state: with dated data, a year or a date. `first` is the first record's.", "TIME"
        ),
    ] = None,
    since: Annotated[str | None, _text("Leave out earlier data.", "TIME")] = None,
    through: Annotated[str | None, _text("Leave out later data.", "TIME")] = None,
    until: Annotated[str | None, _text("Forecast to this time.", "TIME")] = None,
    profile: Annotated[bool, typer.Option("--profile", help="Add intervals from the profile likelihood.")] = False,
    posterior: Annotated[bool, typer.Option("--posterior", help="Add the posterior's medians and intervals.")] = False,
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Forecast from each of the five times before the last, and score that.")
    ] = False,
    streaks: Annotated[bool, typer.Option("--streaks", help="Let neighbouring errors be correlated.")] = False,
    by_age: Annotated[
        bool, typer.Option("--by-age", help="Fit a PJNZ file's model by age and sex, and not that of ages 15-49.")
    ] = False,
    starts: Annotated[int | None, _text("The number of starting points.", "N")] = None,
    searched_by: Annotated[
        str | None, typer.Option("--search", help="auto (default), levenberg_marquardt or optax.", metavar="TEXT")
    ] = None,
    seed: Annotated[int | None, _text("The random seed.", "N")] = None,
    dt: o.Dt = None,
    method: Annotated[str | None, _text("auto (default), explicit, implicit, or euler with --dt.")] = None,
    where: o.Where = None,
    time: o.TimeColumn = None,
    sheet: o.SheetName = None,
    decimal: o.Decimal = None,
    dayfirst: o.DayFirst = None,
    encoding: o.Encoding = None,
    calendar: o.Calendar = None,
    dated: o.Dated = None,
    count_by: o.CountBy = None,
    limit: o.Limit = None,
    as_json: o.Json = False,
    out: o.Out = None,
    page: o.Page = None,
    form: o.Format = "png",
    overwrite: o.Overwrite = False,
) -> None:
    """Fit a model to reported data, for one location or all, with intervals; EPP to a PJNZ file; or PEtab."""
    is_pjnz = o.is_pjnz(Path(model_name))
    if by_age and not is_pjnz:
        raise InputError("--by-age is for a Spectrum file, given alone: hivjax fit FILE.PJNZ --by-age")
    if is_petab(model_name) or (file is not None and is_petab(file)):
        fit_petab(context, model_name, Output(out, page, form, overwrite, as_json), starts, seed, profile)
        return

    from hivjax.calibrate.fit_file import Description
    from hivjax.calibrate.groups.pooled import PooledFits
    from hivjax.report.findings.fits import describe_fits
    from hivjax.report.findings.populations import describe_pooled_posterior

    def given(**values: object) -> dict[str, object]:
        return {key: value for key, value in values.items() if value is not None and value != {}}

    files = ["parameters.csv", "estimates.csv" if is_pjnz else "fit.json"]
    with session(context, Output(out, page, form, overwrite, as_json), files) as report:
        end = o.moment("--until", until)
        data = given(observe=observe, column=column, kind=kind, trials=trials, time=time)
        data |= given(since=o.moment("--since", since), through=o.moment("--through", through))
        data |= given(
            sheet=sheet, decimal=decimal, dayfirst=dayfirst, encoding=encoding, where=o.pairs("--where", where)
        )
        data |= given(calendar=calendar, dated=dated, count_by=count_by, limit=limit)
        data |= given(covariates=o.pairs("--covariate", covariate))
        data |= given(
            scale=_scale(scale), spread=spread if spread in (None, "bounds") else o.number("--spread", spread)
        )
        search = given(
            location=location, free=free, likelihood=likelihood, preset=preset, starts=starts, seed=seed, dt=dt
        )
        search |= given(t0=t0 if t0 == "first" else o.moment("--t0", t0), method=method, streaks=streaks or None)
        search |= given(shared=shared, pooled=_laws(pooled), doses=_targets(doses), search=searched_by)
        search |= given(set=o.numbers("--set", settings), start=o.numbers("--start", start))
        search |= given(bounds=o.ranges("--bounds", bounds), priors=o.ranges("--prior", prior))
        if is_pjnz:
            options = search | data | given(profile=profile or None, backtest=backtest or None)
            fit_spectrum(report, model_name, file, options, until, by_age)
            return
        if file is not None and o.is_pjnz(file):
            raise InputError("A PJNZ file holds its own model. Give it alone: hivjax fit FILE.PJNZ")
        if file is not None and observe is not None:
            entries = {"model": model_name, "data": [{"file": file, **data}], **search}
            description = Description(entries, Path(), load_source(model_name, preset))
        elif file is not None or data or not Path(model_name).suffix:
            raise InputError(
                "Give a model, a data file and --observe OUTPUT; or a fit file alone. "
                "`hivjax models MODEL` lists the outputs."
            )
        else:
            description = Description.read(model_name).changed(search)
        if (profile or backtest) and (description.settings.get("shared") or description.settings.get("pooled")):
            raise InputError("--profile and --backtest are not for shared or pooled parameters. Use --posterior.")
        with progress_bar("Fitting") as progress:
            found = description.run(progress)
        first, *others = found._fitted()
        together = found if isinstance(found, PooledFits) else None
        if posterior and together is None and (others or found.skipped):
            raise InputError("--posterior takes one location at a time, or locations with shared or pooled parameters.")
        with progress_bar("Sampling") as progress:
            sampled = first.sample(progress=progress) if posterior and together is None else None
            of_population = together.sample(progress=progress) if posterior and together is not None else None
        with progress_bar("Backtesting") as progress:
            tested = found.backtest(progress=progress) if backtest else None
        describe_fits(report, found, until=end, profile=profile, posterior=sampled, backtest=tested)
        if of_population is not None:
            describe_pooled_posterior(report, of_population)


def _laws(pooled: list[str] | None) -> dict[str, str]:
    return o.pairs("--pooled", [text if "=" in text else f"{text}=normal" for text in pooled or []])


def _targets(doses: list[str] | None) -> str | dict[str, str] | bool | None:
    if doses is not None and len(doses) == 1 and "=" not in doses[0]:
        return False if doses[0] == "none" else doses[0]
    return o.pairs("--doses", doses)


def _scale(text: str | None) -> float | dict[str, float] | None:
    if text is None:
        return None
    if ":" not in text:
        return o.number("--scale", text)
    low, high = (o.number("--scale", end) for end in o.interval("--scale", text)[:2])
    return {"value": (low + high) / 2, "min": low, "max": high}
