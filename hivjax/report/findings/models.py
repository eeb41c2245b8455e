"""What a model declares."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hivjax.model.entries import labelled, value_of
from hivjax.model.model import Model
from hivjax.report.page import Report, Table
from hivjax.report.paper.overview import Overview


def describe_model(report: Report, model: Model, presets: Sequence[str] = ()) -> None:
    spec = model._spec
    step = spec.dynamics.discrete
    order = spec.dynamics.fractional_order
    facts = {
        "Source": spec.theory.source,
        "Presets": ", ".join(presets),
        "Time": spec.time_unit + (f", in discrete steps of {step:g}" if step else ""),
        "Fractional order (Caputo)": f"{order:g}" if isinstance(order, float) else order,
        "Delays whose lengths vary": sum(delay.kernel in spec.varying for delay in spec.delays.values()),
        "Compartments": ", ".join(spec.initial),
        "Infected": ", ".join(spec.infected),
        "Flows with noise, for random runs": ", ".join(spec.noisy),
        "Outputs": ", ".join(spec.outputs),
        **{f"Stratum {stratum}": ", ".join(labels) for stratum, labels in spec.strata.labels},
    }
    lines = [f"{label}: {text}" for label, text in facts.items() if text]
    report.title = f"The model {model.name}"
    report.finding = "\n".join([f"{model.name}. {spec.doc}".strip(), *lines])
    report.figures |= Overview(model).figures()

    parameters = [
        (entry, np.asarray(value_of(spec, model._values, entry)).tolist(), declared.min, declared.max, declared.doc)
        for name, declared in model.parameters.items()
        for entry in labelled(spec, name)
    ]
    priors = [(name, str(prior)) for name, prior in spec.priors.items()]
    flows = [
        (
            name,
            route.source,
            route.target,
            route.new_infection,
            None if spec.hiv_deaths is None else name in spec.hiv_deaths,
        )
        for name, route in spec.routes.items()
    ]
    outputs = [(name, caption.label, caption.unit) for name in spec.outputs if any(caption := spec.caption(name))]
    for name, rows, headings in (
        ("parameters", parameters, ["name", "value", "min", "max", "meaning"]),
        ("priors", priors, ["name", "prior"]),
        ("flows", flows, ["name", "from", "to", "new infection", "HIV death"]),
        ("outputs", outputs, ["name", "label", "unit"]),
    ):
        report.tables[name] = Table(name.capitalize(), pd.DataFrame(rows, columns=headings))
