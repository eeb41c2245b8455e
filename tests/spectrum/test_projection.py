"""The age-sex projection against Spectrum's stored results, and against a plain NumPy version of its rules."""

import json
import zipfile
from functools import cache, partial

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from spectrum import made_up_dp, numpy_projection
from support import EXAMPLE_PJNZ, assert_close, central_difference, real_file

import hivjax as hj
from hivjax.cli.main import run

COUNTS = ["population", "plhiv", "new_infections", "aids_deaths", "on_art"]
with zipfile.ZipFile(EXAMPLE_PJNZ) as _archive:
    EXAMPLE_DP = _archive.read("Exampleland.DP").decode()


@cache
def example():
    return hj.read_spectrum(EXAMPLE_PJNZ)


def read(text):
    made_up_dp.write_pjnz("made_up.PJNZ", text)
    return hj.read_spectrum("made_up.PJNZ")


def assert_like_numpy(found, expected):
    for name in COUNTS:
        by_band = np.add.reduceat(expected[name], np.arange(0, 66, 5), axis=-1)
        np.testing.assert_allclose(found[name], by_band, rtol=1e-8, atol=1e-6, err_msg=name)


def factor_from(at, factor, until=np.inf):
    return lambda t: factor if at - 1e-6 < t < until - 1e-6 else 1.0


CASES = [
    ("5.63", {"percent_years": True, "median_cd4": True}),
    ("6.44", {"method_4": True, "excess_mortality": True, "incidence_15_plus": True, "count_adjustments": True}),
    *(
        pytest.param(version, {"percent_years": True}, marks=pytest.mark.slow)
        for version in ("5.756", "5.87", "6.13", "6.2 Beta 29")
    ),
]


@pytest.mark.parametrize(("version", "features"), CASES)
def test_every_version_and_feature_with_a_scenario(version, features):
    text = made_up_dp.dp_text(version, **features)
    scenario = {
        "art": hj.Change(2015, factor=0.6, until=2022.3),
        "dropout": hj.Change(2012, factor=3),
        "incidence": hj.Change(2020, factor=0.5),
    }
    found = read(text).run(scenario)
    assert_like_numpy(found.baseline, numpy_projection.project(text))
    factors = {
        "art": factor_from(2015, 0.6, 2022.3),
        "dropout": factor_from(2012, 3),
        "incidence": factor_from(2020, 0.5),
    }
    assert_like_numpy(found.scenario, numpy_projection.project(text, **factors))


@pytest.mark.parametrize(
    ("file", "table", "of_adults", "of_bands"),
    [
        ("Botswana2018", "botswana2018", [0.008, 0.04, 0.001, 0.74, 1.6], [0.04, 0.15, 0.001, 2.0, 9.5]),
        ("Mozambique_Maputo_Cidade2018", "maputo2018", [0.005, 0.03, 0.001, 0.76, 1.1], [0.02, 0.07, 0.001, 1.4, 4.5]),
        ("demo_mwi2024_v6.36", "malawi2024", [0.013, 0.13, 0.001, 1.9, 0.12], [0.05, 0.34, 0.005, 2.9, 1.6]),
    ],
)
def test_real_files_agree_with_spectrum_and_say_how_well(file, table, of_adults, of_bands, capsys):
    assert run(["project", str(real_file(f"{file}.PJNZ", "epp/files")), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    keys = ["year", "sex", "age_band"]
    ours = pd.DataFrame(printed["estimates"]).set_index(keys)[COUNTS]
    theirs = pd.read_csv(real_file(f"{table}_spectrum.csv", "spectrum/reference")).set_index(keys)
    assert ours.index.equals(theirs.index)

    def largest(ours, theirs):
        return (100 * (ours / theirs - 1).abs())[theirs >= 100].max().to_numpy()

    totals = largest(ours.groupby("year").sum(), theirs.groupby("year").sum())
    assert (totals <= of_adults).all() and (largest(ours, theirs) <= of_bands).all()
    assert [abs(row["total_percent"]) for row in printed["agreement"]] == pytest.approx(totals, abs=1e-4)
    assert printed["warnings"] == []


def test_a_file_whose_results_do_not_follow_from_its_inputs_is_warned_of():
    with pytest.warns(hj.HivjaxWarning) as caught:
        hj.read_spectrum(real_file("SouthAfrica.PJNZ", "spectrum/files"))
    assert "Goals" in str(caught[0].message) and "far from the file's own results" in str(caught[-1].message)


@settings(max_examples=5)
@given(at=st.integers(19_900, 20_250).map(lambda tenths: tenths / 10), factor=st.floats(0, 1.3))
def test_nothing_moves_before_a_change_and_a_factor_of_one_moves_nothing(at, factor):
    projection = example()
    members = {"art": hj.Change(at, factor=np.array([factor, 1.0]))}
    found = hj.simulate(projection.model, members, projection.times, outputs=COUNTS)
    before = projection.times <= at
    for name, baseline in projection.run().baseline.items():
        assert_close(found[name][0, before], baseline[before], 1e-10)
        assert_close(found[name][1], baseline, 1e-10)


@pytest.mark.parametrize("name", ["migrants", "hiv_fertility"])
def test_a_change_at_a_years_end_leaves_that_year_alone(name):
    outputs = ["total_population", "anc_prevalence_percent"]
    found = hj.simulate(
        example().model, {name: hj.Change(2020, factor=np.array([1, 2]))}, [2020, 2021], outputs=outputs
    )
    usual, changed = np.stack([found[output] for output in outputs], axis=-1)
    np.testing.assert_allclose(changed[0], usual[0], rtol=1e-12)
    assert not np.allclose(changed[1], usual[1], rtol=1e-5)


def test_a_yearly_count_is_not_summed_over_time_again():
    model = example().model
    funded = example().with_programmes({"a": hj.Programme(spend=1, unit_cost=1, eligible="S")}, {}, since=2020)
    for call in (
        lambda: hj.simulate(model, outputs=["cumulative_new_infections[male, 20-24]"]),
        lambda: hj.compare(model, {"cut": {"art": 0.5}}, count={"deaths": "total_aids_deaths"}),
        lambda: hj.allocate(funded, 1, between=(2020, 2025), burden="total_new_infections"),
    ):
        with pytest.raises(hj.HivjaxError, match="over the year so far"):
            call()
    with pytest.raises(hj.NoThresholdError, match="yearly inputs"):
        hj.r0(model)


def test_prevention_in_one_group_or_for_as_many_members_as_there_are_years():
    model, baseline = example().model, example().run().baseline["new_infections"][2020 - 1970]
    halved = {"susceptibility[female, 15-19]": hj.Change(2020, factor=0.5), "feedback": 0}
    ratios = (
        hj.simulate(model, halved, [2021], outputs=["new_infections"])["new_infections"][0, :, :7] / baseline[:, :7]
    )
    np.testing.assert_allclose(ratios, [[1] * 7, [0.5] + [1] * 6], atol=2e-3)
    factors = np.linspace(0, 1, len(example().years) - 1)
    members = {"incidence": hj.Change(2020, factor=factors), "feedback": 0}
    found = hj.simulate(model, members, [2021], outputs=["total_new_infections"])["total_new_infections"]
    np.testing.assert_allclose(found[:, 0], factors * baseline.sum(), rtol=1e-3)


def test_a_scenario_that_does_less_than_it_seems_says_so():
    inputs = {"PercLostFollowup MV": {2: [0] * 56}, "HAARTBySex MV": {4: [0] * 40 + [5e6] * 16}}
    scenario = {"art": hj.Change(2020, factor=0.8, until=2022), "dropout": hj.Change(2020, factor=2)}
    notes = " ".join(read(made_up_dp.dp_text(inputs=inputs)).run(scenario).notes)
    assert all(words in notes for words in ("no dropout", "only enough eligible", "brief interruption"))
    assert example().run({"art": hj.Change(2020, factor=0.8), "dropout": hj.Change(2020, factor=2)}).notes == ()
    with pytest.warns(hj.HivjaxWarning, match="between two steps"):
        assert "changes no count" in example().run({"incidence": hj.Change(2025.01, to=0, until=2025.09)}).notes[0]


def test_compare_counts_the_infections_and_deaths_of_the_years_between():
    cut = {"art": hj.Change(2021, factor=0.6)}
    table = hj.compare(example().model, {"cut": cut}, between=(2021, 2026))
    baseline, changed = (numpy_projection.project(EXAMPLE_DP, art=art) for art in (None, factor_from(2021, 0.6)))
    years = np.isin(baseline["years"], range(2021, 2026))
    for label, name in (("infections", "new_infections"), ("deaths", "aids_deaths")):
        averted = np.sum(baseline[name][years] - changed[name][years])
        assert table.loc[("cut", label), "averted"] == pytest.approx(averted, rel=1e-8)


def test_the_gradient_includes_the_feedback_on_transmission():
    def ours(factor):
        changes = {"art": hj.Change(2018, factor=factor[0]), "dropout": hj.Change(2015, factor=factor[1])}
        return hj.simulate(example().model, changes, [2025], outputs=["new_infections"])["new_infections"].sum()

    def theirs(art, dropout):
        found = numpy_projection.project(EXAMPLE_DP, art=factor_from(2018, art), dropout=factor_from(2015, dropout))
        return found["new_infections"][2024 - 1970].sum()

    for art in (0.9, 1.0):  # at 1, the rule that stops treatment must add nothing
        by_art = central_difference(partial(theirs, dropout=1.5), art)
        by_dropout = central_difference(partial(theirs, art), 1.5)
        np.testing.assert_allclose(jax.grad(ours)(np.array([art, 1.5])), [by_art, by_dropout], rtol=1e-5)


@pytest.mark.slow
def test_a_run_is_resumed_at_a_year_end_or_within_a_year():
    projection = example()
    for time in (2010, 2010.4):
        first = hj.simulate(projection.model, times=[time])
        rest = hj.simulate(projection.model, times=projection.times[-1:], initial=first, outputs=COUNTS)
        for name, baseline in projection.run().baseline.items():
            assert_close(rest[name][0], baseline[-1], 1e-10)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_budget_is_split_as_a_search_of_the_numpy_version_would():
    # Eligible numbers are fixed, so that each effect is a constant factor which the NumPy version can take.
    programmes = {
        "art": hj.Programme(spend=50e6, unit_cost=150, eligible=lambda t, y, p: 4e5),
        "prep": hj.Programme(spend=10e6, unit_cost=5, saturation=0.6, eligible=lambda t, y, p: 3e6),
    }
    effects = {
        "art": lambda t, y, p: p["art.coverage"] / 0.7,
        "incidence": lambda t, y, p: 1 - 0.9 * p["prep.coverage"],
    }
    model = example().with_programmes(programmes, effects, since=2021)
    plan = hj.allocate(model, 60e6, between=(2021, 2031), burden="infections")

    def infections(on_art):
        art = factor_from(2021, np.tanh(on_art / 60e6) / 0.7)
        incidence = factor_from(2021, 1 - 0.54 * np.tanh((60e6 - on_art) / 9e6))
        return numpy_projection.project(EXAMPLE_DP, art=art, incidence=incidence)["new_infections"][-10:].sum()

    best = plan.spend["art"]
    assert 1e6 < best < 59e6
    assert plan.burden == pytest.approx(infections(best), rel=1e-7)
    assert min(infections(best - 0.5e6), infections(best + 0.5e6), infections(1e6), infections(59e6)) > plan.burden


def test_the_command_writes_a_scenario_with_the_notice_everywhere(tmp_path, capsys):
    assert run(["project", str(EXAMPLE_PJNZ), "--change", "art*0.6@2025", "--until", "2033", "--out", "out"]) == 0
    text = capsys.readouterr().out
    assert text.index("not an official estimate") < text.index("National counts") < text.index("Largest difference")
    assert "inputs end in 2030" in text
    tables = {path.stem: pd.read_csv(path) for path in (tmp_path / "out").glob("*.csv")}
    assert all(table["notice"].str.contains("not an official estimate").all() for table in tables.values())
    on_art = {name: tables[name].groupby("year")["on_art"].sum() for name in ("estimates", "scenario", "stored")}
    assert on_art["scenario"].index[-1] == 2033
    assert on_art["scenario"][2024] == pytest.approx(on_art["stored"][2024], rel=1e-6)
    assert on_art["scenario"][2025] == pytest.approx(0.6 * 250e3, rel=1e-3)  # the year's migrants come on top
    assert (tmp_path / "out" / "pyramids.png").exists()


def test_the_commands_compare_and_inspect_take_a_file_without_an_epp_part(capsys):
    made_up_dp.write_pjnz("a.PJNZ", EXAMPLE_DP)
    assert run(["compare", "a.PJNZ", "--change", "incidence*0.5@2021", "--between", "2021:2026", "--json"]) == 0
    assert "not an official estimate" in json.loads(capsys.readouterr().out)["notice"]
    assert run(["inspect", "a.PJNZ"]) == 0
    assert "Surveys by age and sex: 2005, 2011, 2017" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--change", "art*0.6@2040"], "too late"),
        (["--change", "art*0.6@2025", "--until", "2020"], "too late"),
        (["--change", "art*0.6@1950"], "outside the run"),
        (["--change", "arts*0.6@2025"], "Did you mean 'art'"),
        (["--change", "art*-1@2025"], "outside its range"),
        (["--change", "a:art*0.6@2025", "--change", "b:art*0.5@2025"], "one scenario"),
        (["--until", "2061"], "from 1971 to 2060"),
        (["--until", "2020.5"], "must be a year"),
    ],
)
def test_a_scenario_that_cannot_be_run_is_refused(flags, message, capsys):
    assert run(["project", str(EXAMPLE_PJNZ), *flags]) != 0
    assert message in capsys.readouterr().err


def test_a_run_beyond_the_inputs_or_with_too_fast_a_rate_is_refused():
    with pytest.raises(hj.HivjaxError, match="only until 2061"):
        hj.simulate(example().model, times=[2062])
    with pytest.raises(hj.HivjaxError, match="more people from a group than it holds"):
        example().run({"dropout_rate": hj.Change(2020, to=30)})
