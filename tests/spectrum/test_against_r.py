"""The model, the likelihoods and the reader against the open R packages and the official program.

The real files are not distributed, and the tests skip without them.
"""

import json

import numpy as np
import pandas as pd
import pytest
from support import assert_close, real_file

import hivjax as hj
from hivjax.calibrate.likelihoods.base import Noise
from hivjax.calibrate.observing.linking import linked
from hivjax.cli.main import run

REGIONS = {
    "malawi_central": ("demo_mwi2019_central.PJNZ", "Central Region"),
    "botswana_urban": ("Botswana2018.PJNZ", "Urban"),
}
COLUMNS = {
    "population": ("population_persons", 1),
    "prevalence": ("prevalence_percent", 100),
    "incidence": ("incidence_percent", 100),
    "on_art": ("on_art_persons", 1),
    "aids_deaths_per_year": ("aids_deaths_persons", 1),
    "anc_prevalence": ("anc_prevalence_percent", 100),
}
INPUTS = {
    "entrants": "entrants_per_year",
    "migrants": "net_migrants_per_year",
    "exit_rate": "exit50_rate",
    "mortality": "background_mortality",
    "art_target": "art_target",
    "first_eligible_stage": "first_eligible_stage",
    "special_eligible": "special_eligible_fraction",
    "r": "r",
}
each_region = pytest.mark.parametrize("name", REGIONS)


def table(name):
    return pd.read_csv(real_file(f"{name}.csv", "epp/reference"))


def stated(name):
    return json.loads(real_file(f"{name}_fixed.json", "epp/reference").read_text())


def region_of(name):
    file, region = REGIONS[name]
    return hj.read_pjnz(real_file(file, "epp/files"))[region]


@pytest.fixture
def shared_effects(monkeypatch):
    """R gives a clinic one random effect for both kinds of testing."""
    monkeypatch.setattr("hivjax.spectrum.regions._CLINIC_LIKELIHOOD", "sites")


@pytest.mark.usefixtures("shared_effects")
@each_region
def test_euler_steps_give_the_simulation_and_the_likelihood(name):
    fixed = stated(name)
    steps = table(f"{name}_steps")
    expected = table(f"{name}_simulation")
    given = fixed["parameters"]
    times = expected["year"].to_numpy() + 0.5
    mortality = np.array(fixed["mortality_by_stage_then_untreated_0to6m_6to12m_over1y"]).T
    model = hj.load_model("epp").replace({
        **{key: hj.Table(steps["t"], steps[column]) for key, column in INPUTS.items()},
        **dict(zip(["untreated_mortality", "art_mortality_1", "art_mortality_2", "art_mortality_3"], mortality)),
        "anc_ratio": hj.Table(times, fixed["anc_ratio_by_year_from_1970"]),
        "progression": [*fixed["cd4_progression"], 0],
        "initial_population": fixed["initial_population"],
        "log_iota": given["log_iota"],
    })  # fmt: skip
    sol = hj.simulate(model, times=times, method="euler", dt=0.1)
    for column, (output, factor) in COLUMNS.items():
        floor = 1e-9 * expected[column].max()
        np.testing.assert_allclose(sol[output] / factor, expected[column], rtol=1e-6, atol=floor, err_msg=column)

    own = {
        "surveys": {},
        "anc_sites": {
            "bias": given["anc_bias"],
            "extra_variance": given["site_extra_variance"],
            "routine_offset": given["rt_site_offset"],
        },
        "anc_census": {"bias": given["census_bias"], "extra_variance": given["census_extra_variance"]},
    }
    for term, link in zip(own, linked(model._spec, region_of(name).data, "normal"), strict=True):
        m = np.interp(link.series.t, times, sol[link.output])
        found = link.likelihood.log_likelihood(m, link.reported(), Noise(link.given, own[term]))
        assert found == pytest.approx(fixed["log_likelihood"][term], abs=1e-6), term


@each_region
def test_the_reader_gives_the_clinics_and_surveys(name):
    region = region_of(name)
    fixed = stated(name)
    sites = table(f"{name}_anc_sites")
    clinics = region.clinics
    found = sorted(zip(clinics.site, clinics.t - 0.5, clinics.routine, clinics.value / 100, clinics.tested))
    wanted = sorted(zip(sites["site"].str.strip(), sites["year"], sites["type"] == "ancrt", sites["prev"], sites["n"]))
    assert [row[:3] for row in found] == [row[:3] for row in wanted]
    np.testing.assert_allclose([row[3:] for row in found], [row[3:] for row in wanted])
    for series, rows, size in (
        (region.surveys, fixed["surveys"], region.surveys.standard_error / 100),
        (region.census, fixed["anc_census"], region.census.tested),
    ):
        wanted = sorted(tuple(row.values()) for row in rows)
        np.testing.assert_allclose(sorted(zip(series.t - 0.5, series.value / 100, size)), wanted)


def at_stated_values(name):
    """The reader's model. R has slightly slower progression than the XML states, so that is set too."""
    fixed = stated(name)
    given = fixed["parameters"]
    values = {f"r.{key}": given[key] for key in ("log_r0", "log_rinf", "log_alpha", "t_mid", "walk")}
    values |= {"log_iota": given["log_iota"], "progression": [*fixed["cd4_progression"], 0]}
    return region_of(name).model.replace(values)


@pytest.mark.slow
@each_region
def test_the_readers_inputs_give_nearly_the_same_curves(name):
    """R's transmission rate lags a step after 2003, which is 0.5% of it.

    Botswana's ART number for 2017 is left out: R takes it from the .ep4 member, where it is 1.5% above the XML's.
    """
    expected = table(f"{name}_simulation").query("year != 2017" if name == "botswana_urban" else "year > 0")
    sol = hj.simulate(at_stated_values(name), times=expected["year"].to_numpy() + 0.5, method="euler")
    for column, (output, factor) in COLUMNS.items():
        assert_close(sol[output] / factor, expected[column], 0.006)


@pytest.mark.slow
@each_region
def test_continuous_time_changes_prevalence_as_rs_short_steps_do(name):
    """R's two step sizes are extrapolated to zero. Its short steps seed in an instant, so ours is centred there."""
    before_lag = "year < 2003"  # from then on, R's transmission rate is a step late
    coarse, fine = (table(f"{name}_simulation{suffix}").query(before_lag) for suffix in ("", "_dt1024"))
    model = at_stated_values(name)
    times = coarse["year"].to_numpy() + 0.5
    stepped = hj.simulate(model, times=times, method="euler")["prevalence_percent"]
    continuous = hj.simulate(model, {"seed_time": 1975.45}, times)["prevalence_percent"]
    assert_close(continuous - stepped, 100 * (fine - coarse)["prevalence"] * 0.1 / (0.1 - 1 / 1024), 0.006)


@pytest.mark.parametrize(
    ("file", "message"),
    [("DominicanRepublic2017.PJNZ", "concentrated epidemic"), ("Netherlands2017.PJNZ", "no EPP part")],
)
def test_files_of_other_kinds_are_refused(file, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.read_pjnz(real_file(file, "epp/files"))


def test_maputos_own_fit_is_the_one_calibrated_to_its_survey():
    (region,) = hj.read_pjnz(real_file("Mozambique_Maputo_Cidade2018.PJNZ", "epp/files")).values()
    stored = region.stored["prevalence_percent"]
    assert np.interp(2015.5, stored.t, stored.value) == pytest.approx(region.surveys.value[-1], abs=0.1)


def test_the_reader_gives_the_counts_of_the_official_best_curve():
    wanted = table("official_malawi_central_best_fit")
    stored = region_of("malawi_central").stored
    for output, column in (
        ("living_with_hiv_persons", "annualNumWithHIV"),
        ("new_infections_persons", "annualNumNewHIV"),
        ("aids_deaths_persons", "annualAIDSDeaths"),
    ):
        np.testing.assert_array_equal(stored[output].t, wanted["year"] + 0.5)
        np.testing.assert_allclose(stored[output].value, wanted[column], rtol=1e-8)


def posterior_in(name):
    """For 1995 to 2018, in percent: the median of prevalence and the ends of its interval, and median incidence."""
    columns = [*(f"prevalence_{end}" for end in ("median", "lower", "upper")), "incidence_median"]
    return 100 * table(name).set_index("year").loc[1995:2018, columns].to_numpy()


def our_posterior_of_malawi(seed, capsys):
    """As `posterior_in` has it."""
    path = real_file(REGIONS["malawi_central"][0], "epp/files")
    assert run(["fit", str(path), "--json", "--seed", seed]) == 0
    (fit,) = json.loads(capsys.readouterr().out)["fits"]
    assert fit["posterior"]["ess"] >= 1000 and fit["posterior"]["trusted"]
    rows = pd.DataFrame(fit["estimates"]).set_index(["series", "time"]).sort_index()
    prevalence, incidence = (rows.loc[f"{what}_percent"].loc[1995:2019] for what in ("prevalence", "incidence"))
    return np.column_stack([prevalence[["value", "lower", "upper"]], incidence["value"]])


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.usefixtures("shared_effects")
def test_malawi_agrees_with_rs_posterior_for_two_seeds(capsys):
    curves = [posterior_in("malawi_central_posterior_imis"), *(our_posterior_of_malawi(seed, capsys) for seed in "01")]
    for (a, b), share in {(1, 0): 1, (2, 0): 1, (1, 2): 0.5}.items():
        assert (np.abs(curves[a] - curves[b])[:, :3] <= share * np.array([0.15, 0.25, 0.25])).all()
        np.testing.assert_allclose(curves[a][:, 3], curves[b][:, 3], rtol=share * 0.1)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("seed", ["0", "1"])
def test_malawi_agrees_with_the_official_posterior(seed, capsys):
    """The official model has more than ours and R's, and R's medians are up to 0.21 points and 15% from it.

    All of prevalence gets the 0.25 points that the ends get against R. With one effect for each clinic, they miss it.
    """
    official = posterior_in("official_malawi_central_posterior")
    ours = our_posterior_of_malawi(seed, capsys)
    np.testing.assert_allclose(ours[:, :3], official[:, :3], rtol=0, atol=0.25)
    np.testing.assert_allclose(ours[:, 3], official[:, 3], rtol=0.15)


@pytest.mark.slow
@pytest.mark.optimised
def test_botswanas_summary_tells_of_its_deaths(capsys):
    assert run(["fit", str(real_file("Botswana2018.PJNZ", "epp/files")), "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    (gap,) = [gap for gap in document["national"]["gaps"] if gap["series"] == "aids_deaths_persons"]
    assert (gap["widest_year"], round(gap["stored"])) == (2017, 3789 + 2372)  # the XML's urban and rural deaths
    assert "most of all in 2017" in document["summary"] and "below the file's 6,160" in document["summary"]
