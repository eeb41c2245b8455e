"""The fit by age and sex: its model against NumPy, its data, recovery of known values, and a survey's forecast."""

import json
import zipfile
from functools import cache

import numpy as np
import pytest
from scipy import stats
from spectrum import made_up_dp, make_example, numpy_projection
from support import EXAMPLE_PJNZ, assert_close, real_file

import hivjax as hj
from hivjax.cli.main import run

with zipfile.ZipFile(EXAMPLE_PJNZ) as _archive:
    DP = _archive.read("Exampleland.DP").decode()
    XML = _archive.read("Exampleland.xml").decode()
TRUTH = make_example.AGE_SEX_TRUTH


@cache
def example():
    return hj.read_spectrum(EXAMPLE_PJNZ)


def read(text, xml=None):
    made_up_dp.write_pjnz("altered.PJNZ", text, xml=xml)
    return hj.read_spectrum("altered.PJNZ")


def test_transmission_and_prevalence_in_pregnancy_are_those_of_the_numpy_version():
    projection = read(made_up_dp.with_block(DP, "PrevSurveyUsed MV3", 2, [0] * 8), XML)  # so the file's ratios hold
    names = ["total_plhiv", "anc_prevalence_percent", "adult_survey_prevalence_percent"]
    found = hj.simulate(projection.transmission_model, TRUTH | {"hiv_fertility": 0.8}, projection.times, outputs=names)
    expected = numpy_projection.project(DP, transmission=make_example.transmission(TRUTH), fertility_factor=0.8)
    prevalence = expected["plhiv"][..., :35].sum((1, 2)) / expected["population"][..., :35].sum((1, 2))
    assert_close(found["total_plhiv"], expected["plhiv"].sum((1, 2)), 1e-6)
    for name, at_year_ends in zip(names[1:], (expected["pregnant_prevalence"], prevalence)):
        assert_close(found[name][1:], 100 * (at_year_ends[1:] + at_year_ends[:-1]) / 2, 1e-6)
    assert projection.data["adult_survey_prevalence_percent"][0].series.t.tolist() == [2006, 2012, 2018]


def test_transmission_infects_in_every_step_in_an_old_file_too():
    text = made_up_dp.with_block(made_up_dp.dp_text("5.63"), "PrevSurveyUsed MV", 2, [0] * 4)
    projection = read(text)
    params = TRUTH | {"r.walk": TRUTH["r.walk"][:1], "r.future": [*TRUTH["r.walk"][1:], *[0] * 7]}
    found = hj.simulate(projection.transmission_model, params, projection.times, outputs=["total_plhiv"])
    expected = numpy_projection.project(text, transmission=make_example.transmission(TRUTH))
    assert_close(found["total_plhiv"], expected["plhiv"].sum((1, 2)), 1e-6)


def test_data_are_pooled_and_no_survey_counts_twice():
    data = example().data
    regions = hj.read_pjnz(EXAMPLE_PJNZ).values()
    assert "adult_survey_prevalence_percent" not in data
    assert data["survey_prevalence_percent[female, 25-29]"][0].series.t.tolist() == [2006, 2012, 2018]
    assert len(set(data["anc_prevalence_percent"][0].series.site)) == 8
    census = data["census_prevalence_percent"][0].series
    np.testing.assert_allclose(census.value, np.mean([region.census.value for region in regions], axis=0))
    assert census.tested.tolist() == [100_000] * 5


def test_a_survey_that_found_no_one_counts_as_many_as_give_its_upper_bound():
    young_men = 4 + 17 + 3
    projection = read(made_up_dp.with_block(DP, "PrevSurveyData MV5", young_men, [0, 0, 0, 0.92, 5000]))
    _, zeros = projection.data["survey_prevalence_percent[male, 15-19]"]
    assert stats.binom.pmf(0, zeros.series.tested[0], 0.0092) == pytest.approx(0.025, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([str(EXAMPLE_PJNZ), "--location", "Coast"], "takes no --location"),
        ([str(EXAMPLE_PJNZ), "--method", "explicit"], "takes no --method"),
        ([str(EXAMPLE_PJNZ), "--until", "2100"], "from 1971 to 2060"),
        (["sica", "cases.csv"], "for a Spectrum file"),
    ],
)
def test_options_that_do_not_apply_are_refused(arguments, message, capsys):
    assert run(["fit", *arguments, "--by-age"]) != 0
    assert message in capsys.readouterr().err


def test_a_fit_without_data_or_without_the_survey_to_leave_out_is_refused():
    with pytest.raises(hj.HivjaxError, match="no surveys or clinics"):
        read(DP).fit(leave_out=[2005, 2011, 2017])
    with pytest.raises(hj.HivjaxError, match="no survey in 2016"):
        example().fit(leave_out=[2016])


@pytest.mark.slow
def test_the_published_check_of_transmission_on_botswana():
    """r(t) = 0.09 (0.5 / 0.09)^(1 / (1 + exp(0.25 (t - 1994)))), with the file's ratios by sex and age."""
    with zipfile.ZipFile(real_file("Botswana2018.PJNZ", "epp/files")) as archive:
        text = archive.read(next(name for name in archive.namelist() if name.endswith(".DP"))).decode()
    model = read(made_up_dp.with_block(text, "PrevSurveyUsed MV", 2, [0] * 4)).transmission_model
    params = {"r": lambda t: 0.09 * (0.5 / 0.09) ** (1 / (1 + np.e ** (0.25 * (t - 1994)))), "log_iota": np.log(0.001)}
    found = hj.simulate(model, params, [1990.5, 2000.5, 2015.5], outputs=["total_plhiv", "anc_prevalence_percent"])
    np.testing.assert_allclose(found["total_plhiv"], [17_126, 72_965, 154_386], atol=0.5)
    np.testing.assert_allclose(found["anc_prevalence_percent"], [2.428, 8.254, 10.877], atol=0.0005)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_command_recovers_the_epidemic_that_made_the_example(tmp_path, capsys):
    assert run(["fit", str(EXAMPLE_PJNZ), "--by-age", "--json", "--out", "out"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["converged"] and found["posterior"]["trusted"] and "not an official" in found["notice"]
    for name, value in (TRUTH | {"log_sex_ratio": np.log(make_example.SEX_RATIO), "hiv_fertility": 1}).items():
        estimate = found["parameters"][name]
        assert np.all(np.less(estimate["lower"], value) & np.less(value, estimate["upper"])), name
    sex_ratio = found["parameters"]["log_sex_ratio"]
    assert sex_ratio["upper"] - sex_ratio["lower"] < 0.25 * 3.92 * 0.2  # of its prior's width
    for row in found["national"][1995 - 1970 : 2021 - 1970]:  # the file's own results are the truth
        for count, widest in (("plhiv", 0.25), ("new_infections", 1.0)):
            lower, upper, truth = (row[key] for key in (f"{count}_lower", f"{count}_upper", f"stored_{count}"))
            assert lower < truth < upper < lower + widest * truth, (count, row["year"])
    assert {"counts.png", "pyramids.png", "surveys.png", "clinics.png"} <= {
        p.name for p in (tmp_path / "out").iterdir()
    }


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:.*misses the data of survey_prevalence_percent.male, 15-19")
def test_a_survey_that_was_left_out_is_forecast():
    """Malawi's survey of 2020-21, from those up to 2016. The rival is the last survey, carried forward."""
    projection = hj.read_spectrum(real_file("demo_mwi2024_v6.36.PJNZ", "epp/files"))
    found = projection.fit(leave_out=[2020], draws=400)
    assert found.last_data == 2016
    found.fit.save("fit.json")
    with pytest.raises(hj.HivjaxError, match=r"load_fit\(path, model="):
        hj.load_fit("fit.json")
    assert hj.load_fit("fit.json", model=found.fit.model).aic == found.fit.aic
    scores, errors, rivals_errors = [], [], []
    for output, (observed,) in projection.data.items():
        series = observed.series
        if series.t[-1] == 2021 and len(series) > 1:
            median, lower, upper = (curve[0] for curve in found.posterior.band(output, [2021]))
            errors.append(median - series.value[-1])
            scores.append(errors[-1] / np.hypot((upper - lower) / 3.92, series.standard_error[-1]))
            rivals_errors.append(series.value[series.t == series.t[-2]].mean() - series.value[-1])
    assert len(scores) >= 14
    assert np.mean(np.abs(scores) < 1.96) >= 0.8
    assert np.linalg.norm(errors) < 0.8 * np.linalg.norm(rivals_errors)
    print(len(scores), np.mean(np.abs(scores) < 1.96), np.sqrt(np.mean(np.square([errors, rivals_errors]), 1)))
