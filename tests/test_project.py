"""The direction of imports, the public surface, and the examples in the docs."""

import ast
import inspect
import re
import shlex

import pytest
from support import ROOT

import hivjax as hj
from hivjax.cli.main import run

LAYERS = "cli report control calibrate sensitivity dynamics catalogue solve parallel data model errors".split()
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def _marked(page):
    """One page samples a posterior with thousands of runs of a large model."""
    return pytest.param(page, marks=[pytest.mark.slow, pytest.mark.optimised] if page.name == "epp.md" else [])


def test_imports_point_down():
    for rank, layer in enumerate(LAYERS[:-1]):
        for path in (ROOT / "hivjax" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                names = (
                    [node.module]
                    if isinstance(node, ast.ImportFrom)
                    else [a.name for a in node.names]
                    if isinstance(node, ast.Import)
                    else []
                )
                for name in (name.split(".") for name in names if name.startswith("hivjax")):
                    if len(name) > 1:
                        assert LAYERS.index(name[1]) >= rank, f"{path} imports {name}"
                    else:
                        assert layer == "cli" or node.names[0].name == "__version__", (
                            f"{path} imports the whole package"
                        )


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


@pytest.mark.parametrize("page", list(map(_marked, PAGES)), ids=lambda page: page.name)
def test_links_and_examples_in_the_docs(page, tmp_path, monkeypatch):
    """A block whose first line is `# name.ext` is written to that file. Python blocks and `console` lines are run."""
    monkeypatch.setenv("HIVJAX_CACHE", "")
    text, scope = page.read_text("utf-8"), {}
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
