"""hivjax models"""

from pathlib import Path
from typing import Annotated

import typer

import hivjax as hj
from hivjax.cli import options as o
from hivjax.cli.session import say
from hivjax.errors import InputError


def models(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="A catalogue name or a model file to describe.")
    ] = None,
    preset: o.Preset = None,
    export: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the model as a model file to start from.")
    ] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """List the catalogue, describe one model, or write it as a model file."""
    import numpy as np
    import pandas as pd

    from hivjax.catalogue import ENTRIES
    from hivjax.data.writing import write_file
    from hivjax.report.page import Report, Table

    if name is None:
        if export or preset:
            raise InputError("--export and --preset need a model's name.")
        rows = [(key, ", ".join(entry.presets), hj.load_model(key)._spec.doc) for key, entry in ENTRIES.items()]
        table = Table("Models", pd.DataFrame(rows, columns=["name", "presets", "what it is"]))
        say(Report(finding="Describe one with: hivjax models NAME", tables={"": table}).text())
        return
    model = hj.load_model(name, preset)
    if export:
        write_file(export, hj.model_text(model), overwrite, "--overwrite")
        say(f"Wrote {export}")
        return
    spec = model._spec
    parameters = [(key, np.asarray(p.value).tolist(), p.min, p.max, p.doc) for key, p in model.parameters.items()]
    flows = [(key, route.source, route.target, route.new_infection) for key, route in spec.routes.items()]
    facts = {"Source": spec.theory.source, "Presets": ", ".join(ENTRIES[name].presets) if name in ENTRIES else ""}
    facts |= {
        label: ", ".join(names)
        for label, names in (("Compartments", spec.initial), ("Infected", spec.infected), ("Outputs", spec.outputs))
    }
    tables = {
        "parameters": Table("Parameters", pd.DataFrame(parameters, columns=["name", "value", "min", "max", "meaning"])),
        "flows": Table("Flows", pd.DataFrame(flows, columns=["name", "from", "to", "new infection"])),
    }
    heading = [f"{model.name}. {spec.doc}".strip(), *(f"{label}: {text}" for label, text in facts.items() if text)]
    say(Report(finding="\n".join(heading), tables=tables).text())
