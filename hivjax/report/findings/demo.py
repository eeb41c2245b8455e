"""The demonstration: South Africa's epidemic, from a fit to a cut and its toll."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hivjax.calibrate.fitting import fit as fit_model
from hivjax.calibrate.problem.curves import TAILS_95, Band
from hivjax.calibrate.result import Fit
from hivjax.calibrate.storage import fit_text
from hivjax.catalogue import load_model
from hivjax.data.bundled import CREDIT, example_series
from hivjax.data.writing import stacked
from hivjax.model.coefficients.random_walk import RandomWalk
from hivjax.model.model import Model
from hivjax.report.figures.national.epidemics import Panel, overview
from hivjax.report.figures.sensitivities import tornado
from hivjax.report.page import Figure, Report, Table
from hivjax.runtime.progress import Progress, Stages
from hivjax.solve.records import TOTAL
from hivjax.solve.simulate import simulate

_MEMBERS = 4096
_RISE = 0.1
_LAST = 2024
_CHANGE = 2025
_END = 2035
_YEARS = np.arange(1990, _END + 1)
_LATER = _YEARS[_YEARS >= _CHANGE]
_PREVALENCE = "prevalence_percent"
_COVERAGE = "art_coverage_percent"
_INCIDENCE = "incidence_percent"
_DATA = {_PREVALENCE: "prevalence_2024", _COVERAGE: "art_coverage_2024"}
_SCENARIO = f"half as many leave treatment from {_CHANGE}"
_CUT = 0.4
_CUT_IN_WORDS = f"a cut lowers the rate of starting treatment by {_CUT:.0%} from {_CHANGE}"
_TOLL = {"infection": "infections", "aids_deaths": "AIDS deaths"}
_IN_WORDS = {
    "beta.values": "transmission rate",
    "phi.values": "rate of starting treatment",
    "omega": "rate of leaving treatment",
    "eta_C": "infectiousness on treatment",
    "eta_A": "infectiousness with AIDS",
    "rho": "rate of progression to AIDS",
    "d": "death rate with AIDS",
    "mu": "turnover of the adult population",
}


def _fitted(progress: Progress | None) -> Fit:
    """Two random walks take the place of the model's own fall in risk and scale-up of treatment."""
    model = load_model("national").replace({
        "beta": RandomWalk([*range(1990, _LAST, 5), _LAST], 0.4),
        "phi": RandomWalk(np.arange(2004, _LAST + 1, 4), 0.2),
        "decline": 0.0,
        "heterogeneity": 0.0,
        "art_year": 2005.0,
    })  # fmt: skip
    data = {output: example_series("South Africa", indicator) for output, indicator in _DATA.items()}
    # Incidence is inferred from prevalence by way of survival, so its band must allow for doubt about that.
    priors = {"rho": ("lognormal", 0.1, 0.15)}
    return fit_model(model, data, ["beta", "phi", "seed", "rho"], priors=priors, starts=4, progress=progress)


class _WhatIf(NamedTuple):
    averted: Band  # by the scenario, in percent of the infections up to each year
    drivers: dict[str, np.ndarray]  # the percentage of infections that a rise in each parameter adds
    toll: dict[str, Band]  # the percentage that the cut adds up to each year, by flow


def _what_if(model: Model, sets: dict[str, np.ndarray]) -> _WhatIf:
    """Runs go on from the fitted state, so that the past is run only once."""
    now = simulate(model, sets, [_CHANGE])
    usual = {name: np.full(len(sets["seed"]), model.parameters[name].value) for name in _IN_WORDS if name not in sets}
    usual |= sets | {f"{name}.initial": np.asarray(now[name])[:, 0] for name in model.compartments}

    def totals(factors: dict[str, float]) -> dict[str, np.ndarray]:
        changed = usual | {name: factor * usual[name] for name, factor in factors.items()}
        solution = simulate(model, changed, _LATER[1:], t0=_CHANGE, outputs=[TOTAL + flow for flow in _TOLL])
        return {flow: np.asarray(solution[TOTAL + flow]) for flow in _TOLL}

    baseline = totals({})

    def added(factors: dict[str, float]) -> dict[str, np.ndarray]:
        return {flow: 100 * (total / baseline[flow] - 1) for flow, total in totals(factors).items()}

    def band(percent: np.ndarray) -> Band:
        return Band(*np.pad(np.quantile(percent, [0.5, *TAILS_95], axis=0), ((0, 0), (1, 0))))

    return _WhatIf(
        averted=band(-added({"omega": 0.5})["infection"]),
        drivers={name: added({name: 1 + _RISE})["infection"][:, -1] for name in _IN_WORDS},
        toll={flow: band(percent) for flow, percent in added({"phi.values": 1 - _CUT}).items()},
    )


def _draw_drivers(drivers: dict[str, np.ndarray]) -> Axes:
    ax = tornado({_IN_WORDS[name]: values for name, values in drivers.items()})
    ax.set_xlabel(f"% change in new infections, for a {_RISE:.0%} rise")
    return ax


def _bands(fit: Fit) -> dict[str, Band]:
    """Coverage stays the model's own curve: a forecast would carry its residuals on, and be cut off at 100%."""
    bands = {name: fit.band(name, _YEARS, count=_MEMBERS) for name in (_PREVALENCE, _COVERAGE, _INCIDENCE)}
    past = (curve[_YEARS <= _LAST] for curve in bands[_PREVALENCE])
    ahead = fit.forecast(_PREVALENCE, _LATER)
    return bands | {_PREVALENCE: Band(*map(np.append, past, (ahead.value, ahead.lower, ahead.upper)))}


def describe_demo(report: Report, stage: Stages) -> None:
    with stage("Fitting") as progress:
        fit = _fitted(progress)
    with stage(f"Refitting {_MEMBERS} resampled data sets") as progress:
        sets = fit.draws(_MEMBERS, progress)
    with stage("Projecting and ranking"), ThreadPoolExecutor(1) as pool:  # compiling leaves a core idle
        pending = pool.submit(_what_if, fit.model, sets)
        bands = _bands(fit)
        averted, drivers, toll = pending.result()
    medians = pd.Series({name: np.nanmedian(values) for name, values in drivers.items()}).sort_values(key=abs)[::-1]

    def at(band: Band, year: int, digits: int) -> str:
        value, lower, upper = (f"{curve[year - _END - 1]:.{digits}f}" for curve in band)
        return f"{value}% ({lower} to {upper})"

    peak = int(_YEARS[np.argmax(bands[_INCIDENCE].value)])
    errors = fit.rmse_by_series
    is_sound = fit.converged and not (fit.missed or fit.undetermined or fit._has_rival)
    main = ", ".join(f"{_IN_WORDS[name]} ({size:+.1f}%)" for name, size in medians[:3].items())
    report.title = "HIV in South Africa: an illustration"
    report.finding = "\n".join([
        "This is an illustration of hivjax, and not an official estimate.",
        (f"The model fits South Africa's adult HIV prevalence and ART coverage to {_LAST} together, with RMSEs of "
        f"{errors[_PREVALENCE]:.2f} and {errors[_COVERAGE]:.1f} percentage points."),
        (f"Yearly incidence peaked in {peak} at {at(bands[_INCIDENCE], peak, 1)}, "
        f"and was {at(bands[_INCIDENCE], _LAST, 2)} in {_LAST}."),
        f"In {_END}, prevalence is {at(bands[_PREVALENCE], _END, 1)} and coverage {at(bands[_COVERAGE], _END, 0)}.",
        f"If {_SCENARIO}, {at(averted, _END, 0)} of new infections up to {_END} are averted.",
        f"What changes those infections most, for a {_RISE:.0%} rise in each: {main}.",
        (f"If {_CUT_IN_WORDS}, there are {at(toll['infection'], _END, 0)} more infections and "
        f"{at(toll['aids_deaths'], _END, 0)} more AIDS deaths up to {_END}."),
    ])  # fmt: skip
    report.notes = [
        (f"Ranges are 95% intervals over {len(sets['seed'])} parameter sets. After {_LAST}, transmission and treatment "
        "wander as much as they have so far. The forecast of prevalence allows for the model's own error too."),
        ("The data are themselves smoothed estimates, and their own uncertainty is left out, so the ranges for past "
        "years are too narrow. Coverage is of all ages, and stands in for that of adults."),
        *([] if is_sound else fit.notes),  # a sound fit's only note is of streaks, which the one above puts plainly
        f"Data: {CREDIT}.",
    ]  # fmt: skip
    ranked = pd.DataFrame({"parameter": medians.index, "meaning": medians.index.map(_IN_WORDS), "percent": medians})
    report.tables = {
        "drivers": Table(f"What a {_RISE:.0%} rise does to new infections", ranked, shown=False),
        "parameters": Table("Estimates, with 95% intervals", fit.to_pandas().reset_index(), shown=False),
    }
    for file, name in {"projection": _PREVALENCE, "coverage": _COVERAGE, "incidence": _INCIDENCE}.items():
        report.tables[file] = Table(name, pd.DataFrame({"year": _YEARS, **bands[name]._asdict()}), shown=False)
    report.tables["averted"] = Table(_SCENARIO, pd.DataFrame({"year": _LATER, **averted._asdict()}), shown=False)
    by_count = {_TOLL[flow]: pd.DataFrame({"year": _LATER, **band._asdict()}) for flow, band in toll.items()}
    report.tables["cut"] = Table(f"Percent more if {_CUT_IN_WORDS}", stacked(by_count, "count"), shown=False)

    prevalence, coverage = (example_series("South Africa", indicator) for indicator in _DATA.values())
    panels = [
        Panel("HIV prevalence", "% of ages 15-49", _YEARS, bands[_PREVALENCE], prevalence),
        Panel("ART coverage", "% of people with HIV", _YEARS, bands[_COVERAGE], coverage),
        Panel("Incidence, inferred", "% of the uninfected a year", _YEARS, bands[_INCIDENCE]),
        Panel(f"If half as many leave ART from {_CHANGE}", "% of infections averted", _LATER, averted),
    ]
    of_the_cut = [Panel(f"More {_TOLL[flow]}", "% more, so far", _LATER, band) for flow, band in toll.items()]
    report.figures = {
        "projection": Figure(
            "Both fits, the incidence that they imply, and one scenario.",
            partial(overview, "South Africa (an illustration, not an official estimate)", panels, _LAST),
        ),
        "drivers": Figure(
            f"What drives new infections from {_CHANGE} to {_END}: median and 95% range over the parameter sets.",
            partial(_draw_drivers, drivers),
        ),
        "cut": Figure(
            f"The toll up to each year if {_CUT_IN_WORDS}.",
            partial(overview, f"If {_CUT:.0%} fewer start treatment from {_CHANGE}", of_the_cut, _LAST),
        ),
    }
    report.files["fit.json"] = partial(fit_text, fit)
