"""What a program could rely on in a release. Run with that release installed, this writes `promised.json`."""

import contextlib
import dataclasses
import inspect
import io
import json
import os
from pathlib import Path

import typer

import hivjax as hj
from hivjax.cli.main import app, run

HERE = Path(__file__).parent
COMMANDS = [
    "analyze sir.toml",
    "sensitivity sir.toml --vary beta=0.4:0.6 --members 8",
    "sensitivity sir.toml --method prcc --members 16",
    "fit fit.toml --until 40",
    "optimize sir.toml --control u=0:0.5 --knots 5 --cost 1000 --until 10",
]


def arguments(function):
    """Each argument's name, how it may be passed, and its default."""
    try:
        declared = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [[p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)] for p in declared]


def public_names():
    """The arguments of every public function, class and method. An attribute has none."""
    found = {name: getattr(hj, name) for name in hj.__all__ if name != "plot"}
    found |= {f"plot.{name}": getattr(hj.plot, name) for name in hj.plot.__all__}
    for name, kind in list(found.items()):
        if inspect.isclass(kind) and not issubclass(kind, Exception) and name in ("Model", "Solution", "Fit", "Series"):
            fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
            found |= {f"{name}.{part}": getattr(kind, part, None) for part in (*dir(kind), *fields) if part[0] != "_"}
    del found["Solution"], found["Fit"]  # only hivjax makes these
    return {name: arguments(item) if callable(item) else [] for name, item in found.items()}


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: sorted(flag for p in command.params for flag in p.opts if flag[0] == "-")
        for name, command in commands.items()
    }


def key_paths(document, prefix=""):
    if isinstance(document, list):
        return set().union(*(key_paths(item, prefix) for item in document))
    if not isinstance(document, dict):
        return set()
    return set().union(*({prefix + key} | key_paths(item, f"{prefix}{key}/") for key, item in document.items()))


def json_keys(command):
    with contextlib.chdir(HERE), contextlib.redirect_stdout(io.StringIO()) as printed:
        assert run([*command.split(), "--json"]) == 0
    return sorted(key_paths(json.loads(printed.getvalue())))


def simulated():
    sol = hj.simulate(hj.load_model(HERE / "model.toml"), times=[2002.0, 2006, 2012], rtol=1e-8)
    return {name: sol[name].tolist() for name in sol.names}


def reopened():
    fit = hj.load_fit(HERE / "saved_fit.json")
    return {"params": fit.params, "rmse": fit.rmse, "log_likelihood": fit.log_likelihood, "aic": fit.aic}


if __name__ == "__main__":
    os.environ["HIVJAX_CACHE"] = ""
    cases = hj.read_series(HERE / "cases.csv")
    hj.fit(hj.load_model(HERE / "sir.toml"), {"I": cases}, likelihood="poisson", starts=4).save(HERE / "saved_fit.json")
    promised = {"names": public_names(), "flags": flags(), "json": {line: json_keys(line) for line in COMMANDS}}
    promised |= {"simulated": simulated(), "reopened": reopened()}
    sections = (
        f" {json.dumps(key)}: {{\n"
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items())
        + "\n }"
        for key, part in promised.items()
    )
    (HERE / "promised.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
