"""Models that the command line takes from Python files."""

import sys

import pytest

import hivjax as hj
from hivjax.cli.main import run

MINE = """
import hivjax as hj
print("building")
def build():
    return hj.Model(lambda t, y, p: {"loss": hj.Flow("S", None, p.k * y.S)}, initial={"S": 1}, parameters={"k": 1})
model, rate = build(), 3
if __name__ == "__main__":
    raise SystemExit
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HIVJAX_CACHE", "")
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(MINE)
    return tmp_path


@pytest.mark.parametrize("name", ["model", "build"])
def test_a_model_or_its_builder_in_a_python_file(name, capsys):
    assert run(["models", f"mine.py:{name}"]) == 0
    printed = capsys.readouterr()
    assert "loss" in printed.out and "building" not in printed.out


@pytest.mark.parametrize(
    ("text", "source", "message"),
    [
        (MINE, "mine.py", "mine.py:model"),
        (MINE, "mine.py:modle", "Did you mean 'model'"),
        (MINE, "mine.py:rate", "neither a hj.Model nor"),
        (MINE, "other.py:model", "no such file"),
        ("\nmodel = 1 / 0", "mine.py:model", "line 2: ZeroDivisionError"),
        ("\n\nmodel = (", "mine.py:model", "line 3: SyntaxError"),
        ("raise SystemExit(0)", "mine.py:model", "line 1: the file exits"),
    ],
)
def test_mistakes_in_a_python_file(folder, text, source, message, capsys):
    (folder / "mine.py").write_text(text)
    assert run(["simulate", source]) == 2
    assert message in " ".join(capsys.readouterr().err.split())


def test_only_the_command_line_runs_python(folder, capsys):
    (folder / "fit.toml").write_text('model = "mine.py:model"\n[[data]]\nfile = "a.csv"\nobserve = "S"\n')
    assert run(["fit", "fit.toml"]) == 2
    with pytest.raises(hj.HivjaxError, match="import the model"):
        hj.load_model("mine.py:model")
    printed = capsys.readouterr()
    assert "only where a command line" in " ".join(printed.err.split()) and "building" not in printed.out + printed.err
