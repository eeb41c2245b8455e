"""hivjax models"""

from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

import hivjax as hj
from hivjax.cli import options as o
from hivjax.cli.sources import load_source
from hivjax.cli.terminal import say
from hivjax.errors import InputError


def models(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help=f"What to describe: a catalogue name, {o.FILES}.")
    ] = None,
    preset: o.Preset = None,
    export: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the model as a model file to start from.")
    ] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """List the catalogue, describe one model, or write it as a model file."""
    if name is None:
        if export or preset:
            raise InputError("--export and --preset need a model's name.")
        # The list is kept as text, since building it would import JAX. A test holds it to the catalogue.
        listing = (resources.files("hivjax") / "catalogue" / "listing.txt").read_text("utf-8")
        say(f"Describe one with: hivjax models NAME\n\n{listing.rstrip()}")
        return
    import numpy as np
    import pandas as pd

    from hivjax.catalogue import ENTRIES
    from hivjax.data.writing import write_file
    from hivjax.model.entries import labelled, value_of
    from hivjax.report.page import Report, Table

    model = load_source(name, preset)
    if export:
        write_file(export, hj.model_text(model), overwrite, "--overwrite")
        say(f"Wrote {export}")
        return
    spec = model._spec
    parameters = [
        (entry, np.asarray(value_of(spec, model._values, entry)).tolist(), p.min, p.max, p.doc)
        for key, p in model.parameters.items()
        for entry in labelled(spec, key)
    ]
    flows = [(key, route.source, route.target, route.new_infection) for key, route in spec.routes.items()]
    facts = {"Source": spec.theory.source, "Presets": ", ".join(ENTRIES[name].presets) if name in ENTRIES else ""}
    facts |= {
        label: ", ".join(names)
        for label, names in (("Compartments", spec.initial), ("Infected", spec.infected), ("Outputs", spec.outputs))
    }
    facts |= {f"Stratum {stratum}": ", ".join(labels) for stratum, labels in spec.strata.labels}
    tables = {
        "parameters": Table("Parameters", pd.DataFrame(parameters, columns=["name", "value", "min", "max", "meaning"])),
        "flows": Table("Flows", pd.DataFrame(flows, columns=["name", "from", "to", "new infection"])),
    }
    heading = [f"{model.name}. {spec.doc}".strip(), *(f"{label}: {text}" for label, text in facts.items() if text)]
    say(Report(finding="\n".join(heading), tables=tables).text())
