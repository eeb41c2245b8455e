"""hivjax demo"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import typer

import hivjax as hj
from hivjax.cli import options as o
from hivjax.cli.sensitivity import on_ratio_scale
from hivjax.cli.session import Output, fresh_folder, progress_bar, session

_MEMBERS = 4096
_END = 2035
_OBSERVED = "prevalence_percent"


def demo(
    context: typer.Context,
    out: o.Out = None,
    page: o.Page = None,
    form: o.Format = "png",
    overwrite: o.Overwrite = False,
) -> None:
    """Fit South Africa's HIV prevalence, project it to 2035, and rank what drives it."""
    import numpy as np
    import pandas as pd

    from hivjax.calibrate.storage import fit_text
    from hivjax.data.bundled import CREDIT
    from hivjax.report.page import Figure, Table

    where = Output(out or (None if page else fresh_folder("hivjax-demo")), page, form, overwrite)
    with session(context, where, ["parameters.csv", "projection.csv", "drivers.csv", "fit.json"]) as report:
        with progress_bar("Fitting") as progress:
            fit = hj.fit(hj.load_model("national"), {_OBSERVED: hj.example_series("South Africa")}, progress=progress)
        with progress_bar(f"Refitting {_MEMBERS} resampled data sets") as progress:
            sets = fit.draws(_MEMBERS, progress)
        with progress_bar("Projecting and ranking"), ThreadPoolExecutor(2) as pool:  # compiling leaves a core idle
            model, years, names = fit.model, np.arange(1990, _END + 1), on_ratio_scale(fit.model)
            ranked = partial(hj.elasticities, model, params=sets, wrt=names)
            pending = {
                "R0 in 1990": pool.submit(ranked, "R0", at=1990),
                f"prevalence in {_END}": pool.submit(ranked, f"final:{_OBSERVED}", times=[_END], dt=0.25),
            }
            band = fit.band(_OBSERVED, years, count=_MEMBERS)
            r0 = fit.r0(at=1990, count=_MEMBERS)
            drivers = {what: found.result() for what, found in pending.items()}
        medians = pd.DataFrame(
            {what: {name: np.nanmedian(v) for name, v in found.items()} for what, found in drivers.items()}
        )
        top = {
            what: ", ".join(f"{n} ({medians[what][n]:+.2f})" for n in medians[what].abs().nlargest(3).index)
            for what in drivers
        }
        report.title = "HIV in South Africa: an illustration"
        report.finding = "\n".join([
            "This is an illustration of hivjax, and not an official estimate.",
            ("The national model fits South Africa's adult HIV prevalence, 1990-2015, "
            f"with an RMSE of {fit.rmse:.3f} percentage points."),
            (f"Over {len(next(iter(sets.values())))} parameter sets from the fit's uncertainty, "
            f"R0 in 1990 is {r0.value:.1f} (95%: {r0.lower:.1f} to {r0.upper:.1f})."),
            f"Prevalence in {_END} is {band.value[-1]:.1f}% ({band.lower[-1]:.1f} to {band.upper[-1]:.1f}).",
            *(f"What drives {what} (% change per 1% rise): {text}." for what, text in top.items()),
        ])  # fmt: skip
        report.notes = [*fit.notes, f"Data: {CREDIT}."]
        report.tables = {
            "parameters": Table("Estimates, with 95% intervals", fit.to_pandas().reset_index()),
            "projection": Table("Prevalence", pd.DataFrame({"year": years, **band._asdict()}), shown=False),
            "drivers": Table("Median elasticities", medians.rename_axis("parameter").reset_index(), shown=False),
        }

        def projection() -> object:
            ax = hj.plot.fit(fit, until=_END, count=_MEMBERS)
            ax.set(xlabel="year", ylabel="HIV prevalence (% of ages 15-49)", title="South Africa (illustration only)")
            return ax

        report.figures["projection"] = Figure("The fit and its projection.", projection)
        for name, (what, found) in zip(("drivers_r0", "drivers_prevalence"), drivers.items()):
            caption = f"What drives {what}: median and 95% range over the parameter sets."
            report.figures[name] = Figure(caption, partial(hj.plot.tornado, found, of=what))
        report.files["fit.json"] = lambda: fit_text(fit)
