"""`epp` as an ordinary model, and the whole command on the synthetic country, whose true curves are known."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLE_PJNZ

import hivjax as hj
from hivjax.cli.main import run


def test_the_number_on_art_follows_its_target_in_an_ensemble():
    targets = np.array([[0, 30e3], [0, 60e3]])  # reached in a straight line from 2003.9 to 2020.9
    sol = hj.simulate(hj.load_model("epp"), {"art_target.values": targets}, [2018.0, 2025.0], method="euler")
    np.testing.assert_allclose(sol["on_art_persons"], targets[:, 1:] * [14 / 17, 1], rtol=1e-3)
    assert sol["aids_deaths_persons"][1, 0] < sol["aids_deaths_persons"][0, 0]


def test_a_programme_that_stops_at_once():
    stopped = {"art_target": hj.Table([2004, 2020, 2020], [0, 60e3, 0])}
    on_art = hj.simulate(hj.load_model("epp"), stopped, [2019.9, 2020.5, 2030], method="euler")["on_art_persons"]
    assert on_art[0] > 50e3 and 0 <= on_art[1] < 0.02 * on_art[0] and abs(on_art[2]) < 1e-3


@pytest.mark.slow
def test_effective_r_starts_at_the_rate_times_the_time_spent_infected():
    model = hj.load_model("epp")
    times = [1971.5, 1975.5]  # the second is when seeding begins
    p = {name: declared.value for name, declared in model.parameters.items()}
    leaving = p["progression"] + p["untreated_mortality"] + p["exit_rate"] + p["mortality"]
    years_infected = np.linalg.solve(np.diag(leaving) - np.diag(p["progression"][:-1], -1), p["stage_at_infection"])
    fallen = 1 / (1 + np.exp(-np.exp(p["r.log_alpha"]) * (np.array(times) - p["r.t_mid"])))
    rate = np.exp(p["r.log_r0"] - (p["r.log_r0"] - p["r.log_rinf"]) * fallen)
    np.testing.assert_allclose(hj.effective_r(model, times=times), rate * years_infected.sum(), rtol=1e-6)


@pytest.mark.slow
def test_effective_r_hardly_moves_when_the_first_few_are_treated():
    before, after = hj.effective_r(hj.load_model("epp"), {"art_target.values": [0, 100]}, [2003.85, 2004.05])
    assert after == pytest.approx(before, rel=0.02)


@pytest.mark.slow
@pytest.mark.optimised
def test_every_region_and_their_total_cover_the_truth(capsys, monkeypatch):
    monkeypatch.setattr("hivjax.spectrum.national._DRAWS", 1000)
    assert run(["fit", str(EXAMPLE_PJNZ), "--until", "2030", "--json", "--out", "out"]) == 0
    fits = {fit["location"]: fit for fit in json.loads(capsys.readouterr().out)["fits"]}
    assert list(fits) == ["Coast", "Highlands", "Total"]
    rows = {name: pd.DataFrame(fit["estimates"]).set_index(["series", "time"]) for name, fit in fits.items()}
    for name in ("Coast", "Highlands"):
        truth = pd.DataFrame(fits[name]["stored"]).query("time > 1990").set_index(["series", "time"])["value"]
        bands = rows[name].loc[truth.index]
        assert truth.between(bands["lower"], bands["upper"]).mean() > 0.8
    deaths = {name: table.loc["aids_deaths_persons"].loc[1995:] for name, table in rows.items()}
    assert deaths["Total"].index[-1] == 2030.5
    np.testing.assert_allclose(deaths["Total"]["value"], (deaths["Coast"] + deaths["Highlands"])["value"], rtol=0.06)
    page = Path("out/report.html").read_text("utf-8")
    assert "not an official estimate" in page and page.count("data:image/png") == 6
