"""The direction of imports, the public surface, and the examples in the docs."""

import ast
import graphlib
import inspect
import re
import shlex
from functools import cache

import pytest
from support import ROOT

import hivjax as hj
from hivjax.cli.main import run

LAYERS = (
    "cli report spectrum decide calibrate sensitivity formulas dynamics catalogue stochastic solve runtime data model "
    "numerics errors"
).split()
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def _marked(page):
    """Two pages sample a posterior with many thousands of runs, one fits a model with strata, one
    splits a budget by age, and one differentiates a delay that varies."""
    is_long = page.name in ("epp.md", "age_sex.md", "pooling.md", "decisions.md", "memory.md")
    return pytest.param(page, marks=[pytest.mark.slow, pytest.mark.optimised] if is_long else [])


def _module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


@cache
def _imports():
    """The modules of the package that each one imports, anywhere in its text."""
    paths = {_module_name(path): path for path in (ROOT / "hivjax").rglob("*.py")}
    found = {}
    for module, path in paths.items():
        named = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                named |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                parts = [f"{node.module}.{alias.name}" for alias in node.names if alias.name != "__version__"]
                named |= {part if part in paths else node.module for part in parts}
        found[module] = named & set(paths)
    return found


def test_imports_point_down():
    for module, imported in _imports().items():
        if module in ("hivjax", "hivjax.__main__"):
            continue
        layer = module.split(".")[1]
        for other in imported:
            if other == "hivjax":
                assert layer == "cli", f"{module} imports the whole package"
            else:
                assert LAYERS.index(other.split(".")[1]) >= LAYERS.index(layer), f"{module} imports {other}"


def test_no_imports_form_a_circle():
    assert len(list(graphlib.TopologicalSorter(_imports()).static_order())) == len(_imports())


def test_experiments_use_only_the_public_api():
    for path in (ROOT / "experiments").rglob("*.py"):
        assert not re.search(r"(from|import) hivjax\.\w|\._spec|\._values", path.read_text("utf-8")), path


def test_every_public_name_has_an_example_and_is_in_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    for home in (hj, hj.plot):
        for name in home.__all__:
            public = getattr(home, name)
            assert re.search(rf"`(plot\.)?{name}\b", page), name
            assert (inspect.isclass(public) and issubclass(public, Exception)) or ">>>" in public.__doc__, name


def _public_callables():
    for home in (hj, hj.plot):
        for name in home.__all__:
            public = getattr(home, name)
            if inspect.ismodule(public) or (inspect.isclass(public) and issubclass(public, Exception)):
                continue
            if public not in (hj.Fit, hj.Solution):  # users do not make these
                yield f"{home.__name__}.{name}", public
            if public in (hj.Model, hj.Fit, hj.Solution, hj.Series):
                methods = inspect.getmembers(public, inspect.isfunction)
                yield from ((f"{name}.{own}", method) for own, method in methods if not own.startswith("_"))


def test_every_public_function_lists_its_arguments():
    unlisted = {}
    for name, public in _public_callables():
        listing = (inspect.getdoc(public) or "").partition("Args:")[2].partition("\n\n")[0]
        heads = re.findall(r"^    ((?:\w+,\s+)*\w+):", listing, re.MULTILINE)
        arguments = [own for own in inspect.signature(public).parameters if own != "self" and own[0] != "_"]
        if missing := [own for own in arguments if own not in re.findall(r"\w+", " ".join(heads))]:
            unlisted[name] = missing
    assert unlisted == {}


def test_each_folder_has_one_subject():
    folders = {path.parent for path in (ROOT / "hivjax").rglob("*.py")}
    sizes = {_module_name(folder): len(list(folder.glob("[!_]*.py"))) for folder in folders}
    assert {name: size for name, size in sizes.items() if size > 13} == {}


@pytest.mark.parametrize("page", list(map(_marked, PAGES)), ids=lambda page: page.name)
def test_links_and_examples_in_the_docs(page, tmp_path, monkeypatch):
    """A block whose first line is `# name.ext` is written to that file. Python blocks and `console` lines are run."""
    monkeypatch.setenv("HIVJAX_CACHE", "")
    text = page.read_text("utf-8")
    scope = {}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language != "python" and (name := re.match(r"# (\S+\.\w+)\n", block)):
            (tmp_path / name[1]).write_text(block, "utf-8")
        elif language == "python":
            exec(block, scope)
        elif language == "console":
            for line in re.findall(r"^\$ hivjax (.*)", block, re.MULTILINE):
                assert run(shlex.split(line)) == 0, line
