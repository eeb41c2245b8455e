"""A fit as versioned JSON."""

import json
import math
import os
from dataclasses import asdict
from typing import Any

import numpy as np

from hivjax import __version__
from hivjax.calibrate.observations import Link, Observed
from hivjax.calibrate.problem import Problem
from hivjax.calibrate.result import Fit
from hivjax.calibrate.space import Space
from hivjax.catalogue import ENTRIES, load_model
from hivjax.data.series import FIELDS, Series
from hivjax.data.writing import json_text
from hivjax.errors import DataError, HivjaxError, ModelError, require_known
from hivjax.model.files.reader import parse_model
from hivjax.model.files.writer import model_text
from hivjax.model.model import Model, with_values
from hivjax.model.text import decode, read_bytes
from hivjax.model.values import Parameter

FORMAT = 1
_MOST_BYTES = 50_000_000
_RESULTS = ("converged", "rmse_by_series", "spreads", "log_likelihood", "aic", "failed_starts", "location")
_BY_SERIES = ("rmse_by_series", "spreads")
_BOX = ("low", "high", "knee", "start", "open_ends")


def _described(model: Model) -> dict[str, Any]:
    kind, source = model._spec.origin or ("python", None)
    if source is None:
        try:
            kind, source = "file", model_text(model)
        except ModelError:
            source = model.name  # what a file cannot hold is passed to load_fit again
    return {"kind": kind, "source": source, "values": model._values}


def estimates(fit: Fit) -> dict[str, dict[str, Any]]:
    return {n: dict(zip(("value", "lower", "upper"), (value, *fit.intervals[n]))) for n, value in fit.params.items()}


def fit_text(fit: Fit) -> str:
    problem, data = fit._problem, []
    for link, fitted in zip(fit._links, fit._fitted):
        series, observed = link.series, link.observed
        data.append({
            "label": link.label,
            "output": link.output,
            **{key: getattr(observed, key) for key in ("kind", "likelihood", "spread", "trials", "period")},
            "scale": asdict(observed.scale) if isinstance(observed.scale, Parameter) else observed.scale,
            "series": {key: getattr(series, key) for key in (*FIELDS, "name", "location")},
            "fitted": fitted,
        })  # fmt: skip
    return json_text({
        "format": "hivjax-fit",
        "version": FORMAT,
        "hivjax": __version__,
        "model": _described(problem.model),
        "parameters": estimates(fit),
        **{key: getattr(fit, key) for key in (*_RESULTS, "undetermined", "notes")},
        "data": data,
        "search": {key: getattr(problem.space, key) for key in ("names", *_BOX)},
        **{key: getattr(problem, key) for key in ("priors", "t0", "dt", "seed")},
        "halvings": fit._halvings,
    })  # fmt: skip


def load_fit(path: str | os.PathLike[str], model: Model | None = None) -> Fit:
    """A fit that `Fit.save` wrote. `model` is needed only if it was written in Python and no file could hold it.

    >>> model = hj.load_model("sica")
    >>> result = hj.fit(model, {"I": hj.synthesize(model, "I", np.arange(1, 30), spread=0.05)}, free=["beta"])
    >>> result.save("fit.json")
    >>> hj.load_fit("fit.json").params == result.params
    True
    """
    try:
        document = json.loads(decode(read_bytes(path, _MOST_BYTES), str(path)))
        if document["format"] != "hivjax-fit":
            raise ValueError("its format is another")
        if document["version"] != FORMAT:
            raise DataError(
                f"{path} has format version {document['version']!r}, and this hivjax reads {FORMAT}. Upgrade hivjax."
            )
        return _restored(document, str(path), model)
    except HivjaxError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        raise DataError(
            f"{path} is not a saved fit, or is damaged ({type(error).__name__}: {str(error)[:80]})."
        ) from None


def _numbers(value: Any) -> Any:
    array = np.array(value, float)
    return array if array.ndim else float(array)


def _restored(document: dict[str, Any], label: str, model: Model | None) -> Fit:
    kind, source, values = (document["model"][key] for key in ("kind", "source", "values"))
    if model is None and kind == "catalogue":
        require_known("catalogue model", source, ENTRIES)
        model = load_model(source)
    elif model is None and kind == "file":
        model = parse_model(source, f"the model in {label}")
    elif model is None:
        raise DataError(
            f"{label} is a fit of {source!r}, which was written in Python. Pass it as load_fit(path, model=...)."
        )
    links = []
    for entry in document["data"]:
        scale, stored = entry["scale"], entry["series"]
        if isinstance(scale, dict):
            low, high = (
                far if scale[key] is None else scale[key] for key, far in (("min", -math.inf), ("max", math.inf))
            )
            scale = Parameter(scale["value"], low, high, scale["doc"])
        series = Series(*(stored[key] for key in FIELDS), name=stored["name"], location=stored["location"])
        observed = Observed(
            series, entry["kind"], scale, entry["likelihood"], entry["spread"], entry["trials"], entry["period"]
        )
        links.append(Link(entry["label"], entry["output"], observed))
    # The order comes from lists, since tools may reorder the keys of a JSON object.
    params = {name: _numbers(document["parameters"][name]["value"]) for name in document["search"]["names"]}
    box = [np.array(document["search"][key], bool if key == "open_ends" else float) for key in _BOX]
    space = Space(tuple((name, np.shape(value)) for name, value in params.items()), *box)
    priors = {name: tuple(form) for name, form in document["priors"].items()}
    results = {key: document[key] for key in _RESULTS}
    for key in _BY_SERIES:
        results[key] = {link.label: results[key][link.label] for link in links if link.label in results[key]}
    return Fit(
        params=params,
        intervals={name: (_numbers(e["lower"]), _numbers(e["upper"])) for name, e in document["parameters"].items()},
        undetermined=tuple(document["undetermined"]),
        notes=tuple(document["notes"]),
        **results,
        _problem=Problem(with_values(model, values), space, priors, document["t0"], document["dt"], document["seed"]),
        _links=tuple(links),
        _fitted=tuple(np.array(entry["fitted"], float) for entry in document["data"]),
        _halvings=min(int(document["halvings"]), 8),
    )
