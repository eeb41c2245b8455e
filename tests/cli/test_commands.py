import errno
import json
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import SIR

import hivjax as hj
from hivjax.catalogue import ENTRIES
from hivjax.cli.main import run

HOSTILE = "=cmd|<script>$\\x$"


@pytest.fixture(autouse=True)
def files(_in_scratch_folder, monkeypatch):
    monkeypatch.setenv("HIVJAX_CACHE", "")
    Path("sir.toml").write_text(SIR)
    Path("empty.csv").touch()
    rows = [f"{place},{t},{y}" for place in (HOSTILE, "B") for t, y in ((2, 16), (4, 26), (6, 41), (8, 63))]
    Path("cases.csv").write_text("\n".join(["country,t,cases", *rows, "C,2,.."]))


def printed(capsys, line, *more):
    assert run([*line.split(), *more]) == 0
    return capsys.readouterr().out


def test_help_and_version_do_not_import_jax():
    script = (
        "import sys; from hivjax.cli.main import run; run(['--help']); run(['fit', "
        "'--help']); run(['--version']); sys.exit('jax' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith(f"hivjax {hj.__version__}\n")


@pytest.mark.optimised
@pytest.mark.slow
def test_demo(capsys):
    text = printed(capsys, "demo")
    assert "not an official estimate" in text
    assert "4096 parameter sets" in text
    assert "rate of starting treatment" in text and "are averted" in text
    fit = hj.load_fit("hivjax-demo/fit.json")
    assert fit.rmse_by_series["prevalence_percent"] <= 0.15 and fit.rmse_by_series["art_coverage_percent"] <= 2.5
    assert fit.converged and not fit.undetermined
    assert pd.read_csv("hivjax-demo/averted.csv")["lower"].iloc[-1] > 0
    assert pd.read_csv("hivjax-demo/coverage.csv")["upper"].max() < 100
    last = pd.read_csv("hivjax-demo/projection.csv").iloc[-1]
    assert last["year"] == 2035
    assert last["lower"] < last["value"] < last["upper"]
    assert Path("hivjax-demo/report.html").read_text().count("data:image/png") == 3
    assert (pd.read_csv("hivjax-demo/cut.csv").query("year == 2035")["lower"] > 0).all()


def test_models(capsys):
    assert "pulse_art" in printed(capsys, "models")
    assert "years from birth to maturity" in printed(capsys, "models vertical_delay")
    printed(capsys, "models sica --preset disease_free --export mine.toml")
    assert hj.load_model("mine.toml").parameters["beta"].value == 0.001


def test_simulate_and_nothing_is_overwritten_unasked(capsys):
    Path("sets.csv").write_text("beta\n0.4\n0.5\n0.6\n")
    line = "simulate sir.toml --parameters sets.csv --until 10 --out results --format svg"
    printed(capsys, line)
    table = pd.read_csv("results/trajectories.csv").set_index(["output", "time"])
    assert table.loc[("I", 10), "q50"] == pytest.approx(hj.simulate(hj.load_model("sir.toml"), times=[10])["I"][0])
    assert "<svg" in Path("results/trajectories.svg").read_text()
    assert run(line.split()) == 2
    assert "--overwrite" in capsys.readouterr().err
    printed(capsys, line, "--overwrite")
    printed(capsys, "simulate sir.toml")
    assert "hivjax-simulate-2" in printed(capsys, "simulate sir.toml")


def test_analyze(capsys):
    assert printed(capsys, "analyze sica --preset disease_free").startswith("The infection dies out")
    document = json.loads(printed(capsys, "analyze sica --json --report page.html"))
    assert (document["verdict"], document["stable"]) == ("persists", True)
    assert document["thresholds"]["R0"] == pytest.approx(1.8281, abs=1e-4)
    assert "hivjax analyze sica" in Path("page.html").read_text()


def test_sensitivity(capsys):
    assert json.loads(printed(capsys, "sensitivity sir.toml --json"))["elasticities"] == pytest.approx(
        {"beta": 1, "gamma": -1}
    )
    indices = json.loads(
        printed(capsys, "sensitivity sir.toml --of I --method sobol --members 64 --json --out indices")
    )["indices"]
    assert indices["total"]["beta"][0] is None  # nothing varies at the start
    assert indices["total"]["beta"][1] > indices["total"]["gamma"][1]


def test_fit_all_locations_and_names_stay_text(capsys):
    document = json.loads(
        printed(capsys, "fit sir.toml cases.csv --observe I --free beta --location all --json --out fits")
    )
    assert [fit["location"] for fit in document["fits"]] == [HOSTILE, "B"]
    assert document["skipped"] == [{"location": "C", "reason": "no data"}]
    beta = document["fits"][0]["parameters"]["beta"]
    assert beta["lower"] < beta["value"] == pytest.approx(0.5, abs=0.01)
    assert pd.read_csv("fits/fits.csv")["location"][0] == f"'{HOSTILE}"
    assert "<script>" not in Path("fits/report.html").read_text()
    Path("again.toml").write_text(
        'model = "sir.toml"\nfree = ["beta"]\n[[data]]\nfile = "cases.csv"\nobserve = "I"\nlocation = "B"'
    )
    (again,) = json.loads(printed(capsys, "fit again.toml --json --profile --until 12"))["fits"]
    assert again["parameters"]["beta"] == pytest.approx(beta, rel=1e-4)
    assert [row["time"] for row in again["forecast"]] == [10, 12]


def test_optimize(capsys):
    best = json.loads(
        printed(capsys, "optimize sir.toml --control gamma=0.25:1 --cost 500 --until 10 --knots 4 --json --out best")
    )
    assert best["total"] < best["baseline"]
    assert "cannot be reached" in printed(
        capsys, "optimize pulse_art --campaign-cost 1 --coverage-cost 1 --p-range 0:0.01"
    )


@pytest.mark.parametrize(
    "line",
    [
        "nonsense",
        "simulate",
        "simulate sika",
        "simulate missing.toml",
        "simulate .",
        "simulate cases.csv",
        "simulate sica --preset x",
        "simulate sica --set beta",
        "simulate sica --set beta=nan",
        "simulate sica --set beta=0,5",
        "simulate sica --vary beta=1",
        "simulate sica --vary beta=2:1",
        "simulate sica --vary beta=-2:1",
        "simulate sica --vary beta=0:1 --members 0",
        "simulate sica --vary beta=0:1 --members 99999999999",
        "simulate sica --members 5",
        "simulate sica --until -1",
        "simulate sica --until 1e300",
        "simulate sica --until abc",
        "simulate sica --parameters empty.csv",
        "simulate sica --parameters cases.csv",
        "simulate sica --format gif",
        "simulate sica --out sir.toml",
        "simulate sica --out sir.toml/below",
        "simulate sica --seed -1 --vary beta=0:1",
        "analyze sica --set zeta=1",
        "analyze empty.csv",
        "sensitivity sica --of nothing",
        "sensitivity sica --method guess",
        "sensitivity national",
        "sensitivity sica --method prcc --members 2",
        "fit sica",
        "fit sir.toml",
        "fit sica cases.csv",
        "fit sica empty.csv --observe I",
        "fit sica cases.csv --observe I",
        "fit sica cases.csv --observe I --location B",
        "fit sica cases.csv --observe I --location C --free beta",
        ("fit sica cases.csv --observe I --location B --free beta --scale x"),
        "optimize sica",
        "optimize sica --campaign-cost 1 --coverage-cost 1",
        "optimize sica --control zeta=0:1 --cost 1",
        "models nothing",
        "models pulse_art --export x.toml",
    ],
)
def test_a_mistake_gives_one_line_and_writes_nothing(line, capsys, monkeypatch):
    monkeypatch.setattr("hivjax.cli.terminal._PATIENCE", 600)  # on a busy machine, a status would be a second line
    before = set(Path().iterdir())
    assert run(line.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n"), set(Path().iterdir())) == ("", 1, before)


@pytest.mark.parametrize(
    ("error", "status", "word"),
    [(KeyboardInterrupt(), 130, "interrupted"), (OSError(errno.ENOSPC, "No space left on device"), 2, "No space")],
)
def test_ctrl_c_or_a_full_disk_leaves_earlier_results_whole(error, status, word, capsys, monkeypatch):
    printed(capsys, "simulate sir.toml --out results")
    before = {path: path.read_bytes() for path in Path("results").iterdir()}
    opened = Path.open

    def failing(path, mode="r", *args, **options):
        if path.name == "report.html" and "w" in mode:
            raise error
        return opened(path, mode, *args, **options)

    monkeypatch.setattr(Path, "open", failing)
    assert run("simulate sir.toml --until 5 --out results --overwrite".split()) == status
    assert word in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path("results").iterdir()} == before


def test_the_list_of_models_is_the_catalogues_and_needs_no_jax():
    """After a change to the catalogue, update hivjax/catalogue/listing.txt."""
    script = "import sys; from hivjax.cli.main import run; run(['models']); sys.exit('jax' in sys.modules)"
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()[4:]
    expected = [[name, ", ".join(entry.presets), hj.load_model(name)._spec.doc] for name, entry in ENTRIES.items()]
    assert [re.split(" {2,}", line.strip()) for line in lines] == expected
