"""A fit as versioned JSON."""

import json
import math
import os
from dataclasses import asdict
from typing import TypeVar

import numpy as np

from hivjax import __version__
from hivjax.calibrate.estimate import Estimate, Number, estimates
from hivjax.calibrate.likelihoods import LIKELIHOODS, likelihood_named
from hivjax.calibrate.likelihoods.probit import SplitSites, UnbiasedCensus
from hivjax.calibrate.observing.clock import Clock
from hivjax.calibrate.observing.dosing import Dosing, Route, dosed
from hivjax.calibrate.observing.observations import Link, Observed
from hivjax.calibrate.problem.objective import Refinement
from hivjax.calibrate.problem.problem import Problem, Solving
from hivjax.calibrate.problem.space import Space
from hivjax.calibrate.problem.unknowns import Unknowns
from hivjax.calibrate.uncertainty.gaussian import Gaussian
from hivjax.calibrate.uncertainty.scales import Scales, Shrunken
from hivjax.catalogue import ENTRIES, load_model
from hivjax.data.doses import Doses
from hivjax.data.series import DETAILS, FIELDS, Series, even_periods
from hivjax.data.times.dates import BY_DAY, BY_MONTH, are_years
from hivjax.data.writing import json_text
from hivjax.errors import DataError, HivjaxError, InputError, ModelError, require_known
from hivjax.model.files.reader import parse_model
from hivjax.model.files.text import decode, read_bytes
from hivjax.model.files.writer import model_text
from hivjax.model.model import Model, assemble, with_values
from hivjax.model.time import PER_YEAR
from hivjax.model.values import Parameter

VERSIONS = (1, 2, 3, 4, 5)
_MOST_BYTES = 50_000_000
_MOST_HALVINGS = 8
_RESULTS = ("converged", "rmse_by_series", "spreads", "log_likelihood", "aic", "failed_starts", "location")
_BY_SERIES = ("rmse_by_series", "spreads")
_DESCRIBED = ("inclusive", "name", "location", "time_unit")
_OF_DOSES = ("t", "amount", "into", "duration", "after_values")
_RIVAL_NOTE = "Another optimum"  # before fits stored "has_rival", only a note that began so told of one
_BOX = {"low": "low", "high": "high", "knee": "linear_width", "start": "start", "open_ends": "open_ends"}  # by JSON key

Result = TypeVar("Result", bound=Estimate)


def fit_text(fit: Estimate) -> str:
    problem = fit._problem
    return json_text({
        "format": "hivjax-fit",
        "version": _version(fit),
        "hivjax": __version__,
        "model": _model_entry(problem.model, problem.dosing),
        "parameters": estimates(fit),
        **{key: getattr(fit, key) for key in (*_RESULTS, "undetermined", "missed", "notes", "volatilities")},
        "has_rival": fit._has_rival,
        "data": list(map(_data_entry, fit._links, fit._fitted, fit._weights)),
        "search": {"names": problem.space.names} | {key: getattr(problem.space, name) for key, name in _BOX.items()},
        "priors": problem.forms,
        **asdict(problem.solving),
        "seed": problem.seed,
        **fit._refinement._asdict(),
        "shrunken": _shrunken_entry(fit._shrunken),
    })  # fmt: skip


def _version(fit: Estimate) -> int:
    """The first, unless a reader of that version would get the fit wrong."""
    if fit._shrunken or fit._problem.dosing or any(map(_is_of_version_5, fit._links)):
        return 5
    if fit._problem.solving.clock.unit is not None:
        return 4
    if any(link.series.details or link.likelihood.in_percent for link in fit._links):
        return 3
    has_new_errors = any(link.observed.streaks or link.series.inclusive.any() for link in fit._links)
    counts = [link.series for link in fit._links if link.is_count and link.observed.period is None]
    has_own_periods = any(not np.allclose(series.period, even_periods(series.t)) for series in counts)
    has_own_stepper = fit._problem.solving.method != "auto" or fit._refinement.robust
    return 2 if has_new_errors or has_own_periods or has_own_stepper or fit.volatilities else 1


def _is_of_version_5(link: Link) -> bool:
    has_new_details = link.series.limit is not None or link.series.replicate is not None
    return link.has_increments or has_new_details or isinstance(link.likelihood, SplitSites | UnbiasedCensus)


def _shrunken_entry(shrunken: Shrunken | None) -> dict[str, object] | None:
    if shrunken is None:
        return None
    return {
        "plain": shrunken.scales.is_plain,
        "log": shrunken.scales.is_log,
        "centre": shrunken.working.centre,
        "root": shrunken.working.root,
        "population_centre": shrunken.population_centre,
        "population_precision": shrunken.population_precision,
    }


def _stored_shrunken(entry: dict | None, space: Space) -> Shrunken | None:
    if entry is None:
        return None
    scales = Scales(space, np.array(entry["plain"], bool), np.array(entry["log"], bool))
    keys = ("centre", "root", "population_centre", "population_precision")
    centre, root, *of_population = (np.array(entry[key], float) for key in keys)
    return Shrunken(scales, Gaussian(centre, root), *of_population)


def _model_entry(model: Model, dosing: Dosing | None) -> dict[str, object]:
    if dosing is not None:  # the doses are among its values
        added = model._spec.parameters.keys() - dosing.plain.parameters.keys()
        plain = assemble(dosing.plain, {name: value for name, value in model._values.items() if name not in added})
        doses = {"routes": dosing.routes, "values": {name: model._values[name] for name in sorted(added)}}
        return _model_entry(plain, None) | {"doses": doses}
    kind, source = model._spec.origin or ("python", None)
    if source is None:
        try:
            source = model_text(model)
            kind = "file"
        except ModelError:
            source = model.name  # what a file cannot hold is passed to load_fit again
    return {"kind": kind, "source": source, "values": model._values}


def _data_entry(link: Link, fitted: np.ndarray, weight: float) -> dict[str, object]:
    series = link.series
    observed = link.observed
    form = likelihood_named(observed.likelihood or "normal")
    if form.name not in LIKELIHOODS or LIKELIHOODS[form.name].suited_to(series) != form:
        raise InputError(f"The likelihood of {link.label!r} was written in Python, so a saved fit cannot hold it.")
    return {
        "label": link.label,
        "output": link.output,
        "likelihood": form.name,
        **{key: getattr(observed, key) for key in ("kind", "spread", "trials", "period", "streaks")},
        "scale": asdict(observed.scale) if isinstance(observed.scale, Parameter) else observed.scale,
        "series": {key: getattr(series, key) for key in (*FIELDS, "period", "unit", *_DESCRIBED)} | series.details,
        "doses": None if series.doses is None else {key: getattr(series.doses, key) for key in _OF_DOSES},
        "fitted": fitted,
        "weight": weight,
        "increments": link.has_increments,
    }


def read_fit(kind: type[Result], path: str | os.PathLike[str], model: Model | None) -> Result:
    try:
        document = json.loads(decode(read_bytes(path, _MOST_BYTES), str(path)))
        if document["format"] != "hivjax-fit":
            raise ValueError("its format is another")
        if document["version"] not in VERSIONS:
            raise DataError(
                f"{path} has format version {document['version']!r}, and this hivjax reads up to {VERSIONS[-1]}. "
                "Upgrade hivjax."
            )
        return _restored(kind, document, _stored_model(document["model"], str(path), model))
    except HivjaxError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        raise DataError(
            f"{path} is not a saved fit, or is damaged ({type(error).__name__}: {str(error)[:80]})."
        ) from None


def _numbers(value: object) -> Number:
    array = np.array(value, float)
    return array if array.ndim else float(array)


def _stored_model(entry: dict, label: str, model: Model | None) -> Model:
    kind = entry["kind"]
    source = entry["source"]
    if model is None and kind == "catalogue":
        require_known("catalogue model", source, ENTRIES)
        model = load_model(source)
    elif model is None and kind == "file" and "=" in source:  # earlier releases gave that kind to a bare name too
        model = parse_model(source, f"the model in {label}")
    elif model is None and source in ENTRIES:
        raise DataError(
            f"{label} is a fit of {source!r} with changes that a file cannot hold, such as a PJNZ region's inputs. "
            "Pass that model as load_fit(path, model=...)."
        )
    elif model is None:
        raise DataError(
            f"{label} is a fit of {source!r}, which was written in Python. Pass it as load_fit(path, model=...)."
        )
    return with_values(model, entry["values"])


def _stored_link(entry: dict, clock: Clock, t0: float) -> Link:
    scale = entry["scale"]
    stored = entry["series"]
    if isinstance(scale, dict):
        low = -math.inf if scale["min"] is None else scale["min"]
        high = math.inf if scale["max"] is None else scale["max"]
        scale = Parameter(scale["value"], low, high, scale["doc"], prior=scale.get("prior"))
    # A fit that states no periods was made with even ones.
    periods = stored["period"] if "period" in stored else even_periods(np.array(stored["t"], float))
    described = {key: stored.get(key) for key in (*_DESCRIBED, *DETAILS)}
    described["doses"] = Doses(**entry["doses"]) if entry.get("doses") else None
    series = Series(*(stored[key] for key in FIELDS), period=periods, unit=stored.get("unit", ""), **described)
    how = {key: entry[key] for key in ("kind", "spread", "trials", "period")}
    how["likelihood"] = likelihood_named(entry["likelihood"]).suited_to(series)
    observed = Observed(series, scale=scale, streaks=entry.get("streaks"), **how)
    return Link(entry["label"], entry["output"], observed, clock, t0, as_totals=not entry.get("increments"))


def _stored_clock(document: dict) -> Clock:
    """A fit that stored none was made without converting its times."""
    if "clock" not in document:
        return Clock(calendar=BY_DAY if are_years(document["t0"]) else None)
    entry = document["clock"]
    if entry["unit"] not in (None, *PER_YEAR) or entry["calendar"] not in (None, BY_DAY, BY_MONTH):
        raise ValueError("its clock is of no known kind")
    return Clock(unit=entry["unit"], t0=float(entry["t0"]), start=float(entry["start"]), calendar=entry["calendar"])


def _restored(kind: type[Result], document: dict, model: Model) -> Result:
    clock = _stored_clock(document)
    dosing = None
    if doses := document["model"].get("doses"):
        model, dosing = dosed(model, [Route(*route) for route in doses["routes"]])
        model = with_values(model, doses["values"])
    links = tuple(_stored_link(entry, clock, float(document["t0"])) for entry in document["data"])
    # The order comes from lists, since tools may reorder the keys of a JSON object.
    stored = {name: document["parameters"][name] for name in document["search"]["names"]}
    params = {name: _numbers(entry["value"]) for name, entry in stored.items()}
    box = [np.array(document["search"][key], bool if key == "open_ends" else float) for key in _BOX]
    space = Space(tuple((name, np.shape(value)) for name, value in params.items()), *box)
    forms = {name: tuple(document["priors"][name]) for name in params if name in document["priors"]}
    solving = Solving.of(model._spec, document["t0"], document["dt"], document.get("method", "auto"), clock)
    unknowns = Unknowns.in_box(model._spec, space, forms)
    problem = Problem(model, space, forms, solving, document["seed"], unknowns, dosing)
    results = {key: document[key] for key in _RESULTS}
    results["aic"] = _numbers(results["aic"])  # JSON has null for NaN
    for key in _BY_SERIES:
        results[key] = {link.label: _numbers(results[key][link.label]) for link in links if link.label in results[key]}
    return kind(
        params=params,
        intervals={name: (_numbers(entry["lower"]), _numbers(entry["upper"])) for name, entry in stored.items()},
        undetermined=tuple(document["undetermined"]),
        missed=tuple(document.get("missed", ())),
        notes=tuple(document["notes"]),
        volatilities={walk.name: float(document["volatilities"][walk.name]) for walk in problem.priors.walks},
        **results,
        _problem=problem,
        _links=links,
        _fitted=tuple(np.array(entry["fitted"], float) for entry in document["data"]),
        _refinement=Refinement(bool(document.get("robust")), min(int(document["halvings"]), _MOST_HALVINGS)),
        _weights=tuple(float(entry.get("weight", 1)) for entry in document["data"]),
        _has_rival=bool(document.get("has_rival", any(note.startswith(_RIVAL_NOTE) for note in document["notes"]))),
        _shrunken=_stored_shrunken(document.get("shrunken"), space),
    )
