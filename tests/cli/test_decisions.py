"""`hivjax compare`, and `hivjax optimize` for a budget."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT, SIR

import hivjax as hj
from hivjax.cli.main import run

CUT = " ".join(f'--change "<i>cut: {name}.spend*0.6@1"' for name in ("prep", "testing", "retention"))


@pytest.fixture(autouse=True)
def files(_in_scratch_folder, monkeypatch):
    monkeypatch.setenv("HIVJAX_CACHE", "")
    Path("model.toml").write_text((ROOT / "tests" / "models" / "three_programmes.toml").read_text())
    Path("sir.toml").write_text(SIR)


def answer(capsys, line):
    assert run([*shlex.split(line), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_toll_of_a_cut(capsys):
    found = answer(capsys, f"compare model.toml {CUT} --between 0:15 --wtp 1e-4 --out cut")
    extra = found["scenarios"]["<i>cut"]["extra"]
    np.testing.assert_allclose([extra[own]["value"] for own in ("deaths", "dalys")], [23772.9, 389526], rtol=1e-5)
    assert found["acceptability"] == {"baseline": 1, "<i>cut": 0}
    page = Path("cut/report.html").read_text()
    assert "brings 23,800 more HIV deaths" in page and "<i>" not in page
    assert pd.read_csv("cut/totals.csv")["status"].tolist() == ["efficient", "efficient"]


@pytest.mark.slow
def test_a_budget_and_a_target(capsys):
    found = answer(capsys, "optimize model.toml --budget 2 --budget 8 --bounds prep=:3 --between 0:15 --out plan")
    np.testing.assert_allclose(list(found["spend"].values()), [0.37182, 5.05192, 2.57626], atol=8e-4)
    assert found["frontier"][0]["burden"] == pytest.approx(2064213, rel=1e-5)
    page = Path("plan/report.html").read_text()
    parts = ["averts 114,000 DALYs", "Current against best", "effect on health", "Cost against health", "Assumptions"]
    assert sorted(parts, key=page.index) == parts
    least = answer(capsys, "optimize model.toml --target dalys=1145623 --between 0:15")
    assert least["budget"] == pytest.approx(6.69866, rel=1e-4)
    beyond = answer(capsys, "optimize model.toml --target dalys=1 --between 0:15 --report beyond.html")
    assert (beyond["reachable"], beyond["budget"]) == (False, None)


@pytest.mark.slow
def test_a_saved_fit_keeps_the_clock_of_its_data(capsys):
    """The model is in months, and its infections come at a constant rate."""
    Path("monthly.toml").write_text("""
    time_unit = "months"
    [initial]
    I = 0
    [parameters]
    rate = { value = 8, min = 0, max = 100 }
    [flows]
    infection = { to = "I", rate = "rate", new_infection = true }
    """)
    days = np.array(["2021-01-01", "2022-01-01", "2023-01-01", "2024-01-01"], "datetime64[D]")
    data = {"I": hj.Series(days, [120, 241, 359, 480], standard_error=1)}
    hj.fit(hj.load_model("monthly.toml"), data, ["rate"], t0=2020).save("fit.json")
    for option in ("", "--posterior"):
        found = answer(capsys, f'compare fit.json --change "rate*1.5@2026:2027" --between 2025:2030 {option}')
        extra = found["scenarios"]["rate*1.5@2026:2027"]["extra"]["infections"]
        assert found["members"] == 200 and 59.5 < extra["lower"] < 60 < extra["upper"] < 60.5
    assert run(shlex.split("compare fit.json --change rate*2@2026 --between 2025:2030 --set rate=1")) == 2
    assert "was fitted" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare model.toml --between 0:15", "Give a --change"),
        ("compare model.toml --change beta*0.5 --between 0:15", "NAME*FACTOR@TIME"),
        ("compare model.toml --change beta*0.5@1", "--between FIRST:LAST"),
        ("compare model.toml --change beta*0.5@2026 --between 0:15", "outside the run"),
        ("compare model.toml --change beta*0.5@1 --between 0:15 --posterior", "for a saved fit"),
        ("compare model.toml --change beta*0.5@1 --between 0:15 --wtp -1", "from 0 up"),
        ("compare sir.toml --change beta*0.5@1 --between 0:15 --wtp 500", "cannot give DALYs"),
        ("compare sir.toml --change beta*0.5@1 --between 0:15 --discount 0.05", "declares no economics"),
        ("optimize sir.toml --budget 8 --between 0:15", "no programmes"),
        ("optimize model.toml --budget -8 --between 0:15", "must not be negative"),
        ("optimize model.toml --budget 8 --bounds prep=9: --between 0:15", "infeasible"),
        ("optimize model.toml --budget 8 --bounds prep=9 --between 0:15", "LO:HI"),
        ("optimize model.toml --budget 8 --target dalys=1 --between 0:15", "either --budget"),
        ("optimize model.toml --budget 8 --knots 5 --between 0:15", "--knots is for a control"),
        ("optimize model.toml --target dalys=1 --burden deaths --between 0:15", "one burden"),
        ("optimize model.toml --control beta=0:1 --cost 1 --between 0:15", "Give --budget"),
    ],
)
def test_a_mistake_is_named(capsys, line, message):
    assert run(shlex.split(line)) == 2
    assert message in capsys.readouterr().err
