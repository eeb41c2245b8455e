"""hivjax fit"""

import contextlib
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import hivjax as hj
from hivjax.cli import options as o
from hivjax.cli.session import Output, progress_bar, session
from hivjax.errors import DataError, InputError, NoThresholdError

if TYPE_CHECKING:
    from hivjax.report.page import Report


def _text(help: str, metavar: str = "TEXT") -> Any:
    return typer.Option(help=help, metavar=metavar)


def fit(
    context: typer.Context,
    model_name: Annotated[
        str, typer.Argument(metavar="MODEL", help="A catalogue name or a model file; or, alone, a fit file.")
    ],
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="The data: CSV, TSV, xls or xlsx.")] = None,
    observe: Annotated[str | None, _text("The model's output that the data are of.", "OUTPUT")] = None,
    location: Annotated[str | None, _text("A name or a code, or `all`.", "NAME")] = None,
    column: Annotated[str | None, _text("The value column, if there are several.", "NAME")] = None,
    free: Annotated[list[str] | None, _text("A parameter to estimate. Repeat for more.", "NAME")] = None,
    likelihood: Annotated[
        str | None, _text("normal (default), lognormal, poisson, negative_binomial or binomial.")
    ] = None,
    kind: Annotated[str | None, _text("level (default), count (per period) or cumulative.")] = None,
    scale: Annotated[str | None, _text("Multiplies the output. LO:HI estimates it within that range.")] = None,
    spread: Annotated[str | None, _text("The noise's size, or `bounds` to weight by published bounds.")] = None,
    trials: Annotated[float | None, _text("The number tested, for the binomial likelihood.", "N")] = None,
    start: Annotated[list[str] | None, _text("A free parameter's first value.", "NAME=VALUE")] = None,
    bounds: Annotated[list[str] | None, _text("A free parameter's range.", "NAME=LO:HI")] = None,
    prior: Annotated[list[str] | None, _text("A prior.", "NAME=normal:MEAN:SD")] = None,
    preset: o.Preset = None,
    settings: o.Set = None,
    t0: Annotated[float | None, _text("The time of the model's initial state.", "TIME")] = None,
    since: Annotated[float | None, _text("Leave out earlier data.", "TIME")] = None,
    through: Annotated[float | None, _text("Leave out later data.", "TIME")] = None,
    until: Annotated[float | None, _text("Forecast to this time.", "TIME")] = None,
    profile: Annotated[bool, typer.Option("--profile", help="Add intervals from the profile likelihood.")] = False,
    starts: Annotated[int | None, _text("The number of starting points.", "N")] = None,
    seed: Annotated[int | None, _text("The random seed.", "N")] = None,
    dt: o.Dt = None,
    where: Annotated[list[str] | None, _text("Keep only the rows with this value.", "COLUMN=VALUE")] = None,
    time: Annotated[str | None, _text("The column of times, if it is not recognised.", "NAME")] = None,
    sheet: o.SheetName = None,
    decimal: o.Decimal = None,
    dayfirst: Annotated[bool | None, typer.Option("--dayfirst/--monthfirst", help="How to read 01/02/2024.")] = None,
    encoding: Annotated[str | None, _text("The file's encoding, if it is guessed wrongly.")] = None,
    as_json: o.Json = False,
    out: o.Out = None,
    page: o.Page = None,
    form: o.Format = "png",
    overwrite: o.Overwrite = False,
) -> None:
    """Fit a model to reported data, for one location or all, with intervals."""
    from hivjax.calibrate.description import Description

    def given(**values: Any) -> dict[str, Any]:
        return {key: value for key, value in values.items() if value is not None and value != {}}

    with session(context, Output(out, page, form, overwrite, as_json), ["parameters.csv", "fit.json"]) as report:
        data = given(observe=observe, column=column, kind=kind, trials=trials, since=since, through=through, time=time)
        data |= given(
            sheet=sheet, decimal=decimal, dayfirst=dayfirst, encoding=encoding, where=o.pairs("--where", where)
        )
        data |= given(
            scale=_scale(scale), spread=spread if spread in (None, "bounds") else o.number("--spread", spread)
        )
        search = given(
            location=location, free=free, likelihood=likelihood, preset=preset, t0=t0, starts=starts, seed=seed, dt=dt
        )
        search |= given(set=o.numbers("--set", settings), start=o.numbers("--start", start))
        search |= given(bounds=o.ranges("--bounds", bounds), priors=o.ranges("--prior", prior))
        if file is not None and observe is not None:
            description = Description({"model": model_name, "data": [{"file": file, **data}], **search}, Path())
        elif file is not None or data or not Path(model_name).suffix:
            raise InputError(
                "Give a model, a data file and --observe OUTPUT; or a fit file alone. "
                "`hivjax models MODEL` lists the outputs."
            )
        else:
            description = Description.read(model_name)
            for key, value in search.items():
                description.settings[key] = (
                    description.settings.get(key, {}) | value if isinstance(value, dict) else value
                )
        with progress_bar("Fitting") as progress:
            fits, skipped = description.run(progress)
        if not fits:
            raise DataError(
                "No location could be fitted. For {}: {}".format(*max(skipped.items(), key=lambda item: len(item[1])))
            )
        report.data = {"fits": [_record(result, profile) for result in fits.values()]}
        report.data["skipped"] = [{"location": place, "reason": reason} for place, reason in skipped.items()]
        if len(fits) == 1 and not skipped:
            describe_fit(report, next(iter(fits.values())), until)
        else:
            _describe_all(report, fits, skipped, until)


def _scale(text: str | None) -> Any:
    if text is None or ":" not in text:
        return text and o.number("--scale", text)
    low, high = (o.number("--scale", end) for end in o.interval("--scale", text)[:2])
    return {"value": (low + high) / 2, "min": low, "max": high}


def _record(result: Any, profile: bool) -> dict[str, Any]:
    from hivjax.calibrate.storage import estimates

    record = {"location": result.location, "parameters": estimates(result)}
    record |= {
        key: getattr(result, key) for key in ("rmse", "converged", "aic", "undetermined", "notes", "failed_starts")
    }
    return record | ({"profile": result.profile()} if profile else {})


def _forecast(result: Any, until: float) -> Any:
    import numpy as np
    import pandas as pd

    tables = []
    for name in result.rmse_by_series:
        seen = result.residuals().loc[name].index.to_numpy()
        if o.number("--until", until) <= seen[-1]:
            raise InputError(f"--until must be after the last data, at {seen[-1]:g}.")
        step = max(np.diff(seen, prepend=-np.inf)[-1] if len(seen) > 1 else 1, (until - seen[-1]) / 200)
        times = np.append(np.arange(seen[-1] + step, until - step / 2, step), until)
        tables.append(pd.DataFrame({"series": name, "time": times, **result.band(name, times)._asdict()}))
    return pd.concat(tables)


def describe_fit(report: "Report", result: Any, until: float | None) -> None:
    from hivjax.analysis import rhythm
    from hivjax.calibrate.storage import fit_text
    from hivjax.report.page import Figure, Table

    spec, record = result.model._spec, report.data["fits"][0]
    report.title, report.finding = f"Fit of {spec.name}", f"{result._headline()}."
    table = result.to_pandas().reset_index()
    if "profile" in record:
        table[["profile lower", "profile upper"]] = list(record["profile"].values())
    report.tables["parameters"] = Table("Estimates, with 95% intervals", table)
    report.tables["residuals"] = Table("Residuals", result.residuals().reset_index(), shown=False)
    report.notes += [
        *result.notes,
        *[f"{result.failed_starts} starting points failed and were dropped."] * bool(result.failed_starts),
    ]
    with contextlib.suppress(NoThresholdError):
        at = None if rhythm.is_steady(spec) or rhythm.may_repeat(spec) else result.t0
        hj.r0(result.model, at=at)
        band = result.r0(at=at)
        record["R0"] = {**band._asdict(), "at": at}
        report.finding += (
            f"\nR0{'' if at is None else f' in {at:g}'} is {band.value:.3g} "
            f"(95% interval {band.lower:.3g} to {band.upper:.3g})."
        )
    if until is not None:
        forecast = _forecast(result, until)
        report.tables["forecast"], record["forecast"] = (
            Table("Forecast, with 95% bands", forecast),
            forecast.to_dict("records"),
        )
    for number, name in enumerate(result.rmse_by_series, 1):
        draw = partial(hj.plot.fit, result, name, until=until)
        report.figures["fit" if number == 1 else f"fit_{number}"] = Figure(f"{name}: data and fitted curve.", draw)
    report.files["fit.json"] = lambda: fit_text(result)


def _describe_all(report: "Report", fits: dict[str, Any], skipped: dict[str, str], until: float | None) -> None:
    import pandas as pd

    from hivjax.calibrate.storage import fit_text
    from hivjax.report.page import Figure, Table

    name = next(iter(fits.values())).model.name
    rows = [
        {"location": place, "rmse": f.rmse, "converged": f.converged, "undetermined": " ".join(f.undetermined)}
        for place, f in fits.items()
    ]
    summary = pd.DataFrame(rows)
    report.title = f"Fits of {name}"
    report.finding = (
        f"Fitted {name} to {len(fits)} locations, of which {summary['converged'].sum()} converged, and skipped "
        f"{len(skipped)}. The median RMSE is {summary['rmse'].median():.3g}."
    )
    report.tables["fits"] = Table("Fits", summary)
    estimates = pd.concat({place: result.to_pandas() for place, result in fits.items()}, names=["location"])
    report.tables["parameters"] = Table("Estimates", estimates.reset_index(), shown=False)
    report.tables["skipped"] = Table(
        "Skipped", pd.DataFrame(list(skipped.items()), columns=["location", "reason"]), shown=False
    )
    for reason in dict.fromkeys(skipped.values()):
        report.notes.append(
            f"Skipped ({reason}): {'; '.join(place for place, why in skipped.items() if why == reason)}."
        )
    if until is not None:
        forecasts = {place: _forecast(result, until) for place, result in fits.items()}
        report.tables["forecast"] = Table(
            "Forecasts", pd.concat(forecasts, names=["location"]).reset_index(level=0), shown=False
        )
        for record, forecast in zip(report.data["fits"], forecasts.values()):
            record["forecast"] = forecast.to_dict("records")
    for number, result in enumerate(fits.values(), 1):
        stem = "".join(letter if letter.isascii() and letter.isalnum() else "_" for letter in result.location)[:40]
        report.files[f"fit_{number}_{stem}.json"] = partial(fit_text, result)
    worst = max(fits.values(), key=lambda result: result.rmse)
    report.figures["worst"] = Figure("The fit with the largest RMSE.", lambda: hj.plot.fit(worst, until=until))
