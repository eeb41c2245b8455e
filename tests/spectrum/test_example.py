"""`epp` as an ordinary model, and the whole command on the synthetic country, whose true curves are known."""

import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLE_PJNZ

import hivjax as hj
from hivjax.calibrate.problem.curves import Band
from hivjax.cli.main import run
from hivjax.report.findings.spectrum.national import _summary
from hivjax.spectrum.counts import Gap, gaps_between
from hivjax.spectrum.national import COUNTS, NOTICE, Epidemic, NationalEstimates

TIMES = np.arange(2000, 2006) + 0.5
LEVEL = [1000] * len(TIMES)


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
    document = json.loads(capsys.readouterr().out)
    fits = {fit["location"]: fit for fit in document["fits"]}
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
    assert "not an official estimate" in page and page.count("data:image/png") == 7
    assert page.index("National counts") < page.index("adult prevalence")
    assert all(NOTICE in path.read_text("utf-8") for path in Path("out").glob("*.csv"))
    national = {row["series"]: row for row in document["national"]["counts"]}
    assert tuple(national) == COUNTS
    for series, row in national.items():
        assert row["value"] == rows["Total"].loc[(series, row["time"]), "value"]


@pytest.mark.slow
@pytest.mark.optimised
def test_only_a_fit_of_the_whole_file_has_national_counts(capsys, monkeypatch):
    monkeypatch.setattr("hivjax.spectrum.national._DRAWS", 1000)
    with zipfile.ZipFile(EXAMPLE_PJNZ) as whole, zipfile.ZipFile("coast.PJNZ", "w") as part:
        xml = whole.read("Exampleland.xml").decode()
        part.writestr("a.xml", re.sub(r'ProjectionSet(">\s*<void property="name"><string>Highlands)', r"Other\1", xml))
    assert run(["fit", "coast.PJNZ", "--json"]) == 0
    alone = json.loads(capsys.readouterr().out)
    assert [fit["location"] for fit in alone["fits"]] == [alone["national"]["location"]] == ["Coast"]
    assert "National counts (the file's only region, Coast)" in alone["summary"]
    assert run(["fit", str(EXAMPLE_PJNZ), "--location", "Coast", "--json"]) == 0
    chosen = json.loads(capsys.readouterr().out)
    assert chosen["national"] is None and "There are no national counts" in chosen["summary"]


@pytest.mark.parametrize(
    ("ours", "stored", "expected"),
    [
        ([81, 119, 100, 100, 100, 100], [100] * 6, []),
        ([100, 70, 50, 130, 100, 79], [100] * 6, [(2001, 2002, 2002), (2003, 2003, 2003), (2005, 2005, 2005)]),
        ([1, 4, 50, 100, 50, 1], [4, 1, 50, 100, 50, 4], [(2005, 2005, 2005)]),
        ([100] * 6, [50, np.nan, 100, np.nan, 0, 100], [(2000, 2000, 2000), (2004, 2004, 2004)]),
        ([0] * 6, [0] * 6, []),
    ],
    ids=["near", "both sides", "small only before the epidemic", "missing and zero", "nobody"],
)
def test_gaps_are_the_runs_of_years_that_are_far(ours, stored, expected):
    gaps = gaps_between("deaths", TIMES, np.array(ours, float), np.array(stored, float))
    assert [(gap.first_year, gap.last_year, gap.widest_year) for gap in gaps] == expected


def level_epidemic(name, stored):
    """Every output is 1000 in every year, and `stored` has the file's values."""
    bands = dict.fromkeys([*COUNTS, "prevalence_percent", "incidence_percent"], Band(*np.array([LEVEL] * 3, float)))
    series = {output: hj.Series(TIMES, values) for output, values in stored.items()}
    on_art = series.pop("on_art_persons", None)
    return Epidemic(name, TIMES, bands, series, TIMES[-1], _art_numbers=on_art)


def summary_of(national, *regions):
    by_name = {region.name: region for region in regions or [national]}
    found = NationalEstimates("Land", by_name, national if regions else None, {}, {}, {}, (), national)
    return "\n".join(_summary(found))


@pytest.mark.parametrize("count", COUNTS)
def test_the_summary_tells_of_any_count_in_any_year(count):
    epidemic = level_epidemic("A", dict.fromkeys(COUNTS, LEVEL) | {count: [1000, 2000, 1000, 1000, 1000, 1000]})
    assert epidemic.gaps == [Gap(count, 2001, 2001, 2001, 1000, 2000)]
    summary = summary_of(epidemic)
    assert "in 2001: 1,000, 50% below the file's" in summary
    assert ("too few people with HIV" if count == "on_art_persons" else "The cause is not known") in summary


def test_the_summary_tells_of_regions_whose_gaps_cancel():
    regions = [
        level_epidemic(name, {"aids_deaths_persons": [deaths] * 6}) for name, deaths in (("A", 500), ("B", 1500))
    ]
    summary = summary_of(level_epidemic("Total", dict.fromkeys(COUNTS, LEVEL)), *regions)
    assert "Within 20% of the file" in summary and "as tabled below: A; B." in summary


def test_the_summary_says_what_it_could_not_check():
    summary = summary_of(level_epidemic("A", {"incidence_percent": [800] * 6}))
    assert "incidence in 2000 to 2005" in summary and "so incidence is compared instead" in summary
    assert "no usable number of AIDS deaths a year, so that is not checked" in summary
    assert "Within" not in summary_of(level_epidemic("A", {}))
