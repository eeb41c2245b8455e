"""The probit and site likelihoods on a model that is not EPP, against SciPy and a closed-form curve."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import model_of

import hivjax as hj
from hivjax.calibrate.likelihoods.base import Noise
from hivjax.calibrate.observing.linking import linked

SI = """
infected = ["I"]
[initial]
S = 99
I = 1
[parameters]
beta = { value = 0.3, min = 0.05, max = 1 }
[flows]
infection = { from = "S", to = "I", rate = "beta * S * I / 100", new_infection = true }
[outputs]
prevalence_percent = "I"
"""
SURVEYS = hj.Series([4, 8, 8], [3.4, 9.5, 11.0], site=["a", "b", "c"], standard_error=[0.4, 0.8, 1.1])
CLINICS = hj.Series(
    [2, 5, 9, 2, 6, 9, 9, 7],
    [0.0, 6.1, 17.0, 4.0, 12.5, 22.0, 19.0, 5.5],
    site=list("AAABBBBC"),
    routine=[0, 0, 0, 0, 0, 0, 1, 1],
    tested=[40, 300, 250, 500, 400, 350, 3000, 900],
)
CENSUS = hj.Series([7, 8, 9], [8.6, 9.9, 15.2], tested=[2e4, 3e4, 3e4])


def true_probit(t, beta):
    return stats.norm.ppf(1 / (1 + 99 * np.exp(-beta * t)))


def sampled(series):
    share = (series.tested * series.value / 100 + 0.5) / (series.tested + 1)
    probit = stats.norm.ppf(share)
    return probit, share * (1 - share) / (series.tested * stats.norm.pdf(probit) ** 2)


def of_surveys(beta):
    probit = stats.norm.ppf(SURVEYS.value / 100)
    deviation = SURVEYS.standard_error / 100 / stats.norm.pdf(probit)
    return stats.norm.logpdf(probit, true_probit(SURVEYS.t, beta), deviation).sum()


# For each likelihood, which pairs of the clinics' values have one random effect.
SAME_SITE = CLINICS.site[:, None] == CLINICS.site
SAME_EFFECT = {"sites": SAME_SITE, "split_sites": SAME_SITE & (CLINICS.routine[:, None] == CLINICS.routine)}
each_clinic_likelihood = pytest.mark.parametrize("of_sites", SAME_EFFECT)


def of_clinics(of_sites, beta, bias, extra_variance, routine_offset):
    """One multivariate normal for all values, integrated adaptively over the variance between sites."""
    probit, variance = sampled(CLINICS)
    mean = true_probit(CLINICS.t, beta) + bias

    def integrand(between):
        covariance = np.diag(variance + extra_variance) + between * SAME_EFFECT[of_sites]
        density = stats.multivariate_normal.pdf(probit, mean + routine_offset * CLINICS.routine, covariance)
        return density * between**-1.58 * np.exp(-1 / (93 * between))

    return np.log(integrate.quad(integrand, 0, 0.3, points=[0.003, 0.03])[0])


def of_census(beta, bias, extra_variance):
    probit, variance = sampled(CENSUS)
    return stats.norm.logpdf(probit, true_probit(CENSUS.t, beta) + bias, np.sqrt(variance + extra_variance)).sum()


def link_of(series, likelihood):
    (link,) = linked(model_of(SI)._spec, {"prevalence_percent": series}, likelihood)
    return link


def scored(link, **own):
    m = 100 * stats.norm.cdf(true_probit(link.series.t, 0.3))
    return float(link.likelihood.log_likelihood(m, link.reported(), Noise(link.given, own)))


@each_clinic_likelihood
def test_clinics_have_the_density_of_one_multivariate_normal(of_sites):
    own = {"bias": 0.1, "extra_variance": 0.004, "routine_offset": -0.2}
    assert scored(link_of(CLINICS, of_sites), **own) == pytest.approx(of_clinics(of_sites, 0.3, **own), abs=1e-6)


def test_without_routine_testing_there_is_nothing_to_split():
    shared, split = (
        scored(link_of(CLINICS.between(0, 6), kind), bias=0.1, extra_variance=0.004) for kind in SAME_EFFECT
    )
    assert shared == split


@each_clinic_likelihood
def test_drawn_values_are_correlated_only_where_they_have_one_effect(of_sites):
    link = link_of(CLINICS, of_sites)
    noise = Noise(link.given, {"bias": 0.0, "extra_variance": 0.0, "routine_offset": 0.0})
    m = np.tile(100 * stats.norm.cdf(true_probit(CLINICS.t, 0.3)), (10_000, 1))
    drawn = link.likelihood.sample(np.random.default_rng(0), m, link.reported(), noise)
    are_correlated = np.abs(stats.spearmanr(drawn).statistic) > 0.05  # five standard errors
    np.testing.assert_array_equal(are_correlated, SAME_EFFECT[of_sites])


@pytest.mark.slow
@each_clinic_likelihood
def test_a_fit_has_scipys_likelihood_at_its_mode_and_is_saved_whole(of_sites):
    kinds = {"probit": SURVEYS, of_sites: CLINICS, "census": CENSUS}
    data = {"prevalence_percent": [hj.Observed(series, likelihood=kind) for kind, series in kinds.items()]}
    fit = hj.fit(model_of(SI), data, free=["beta"], starts=4)
    names = ["beta", *(f"prevalence_percent[2].{name}" for name in ("bias", "extra_variance", "routine_offset"))]
    names += [f"prevalence_percent[3].{name}" for name in ("bias", "extra_variance")]
    mode = np.array([fit.params[name] for name in names])

    def log_likelihood(x):
        return of_surveys(x[0]) + of_clinics(of_sites, *x[:4]) + of_census(x[0], *x[4:])

    def log_posterior(x):
        return log_likelihood(x) - np.sum((x[[1, 3, 4]] - [0.15, 0, 0]) ** 2) / 2 - (x[2] + x[5]) / 0.015

    assert fit.converged
    assert fit.log_likelihood == pytest.approx(log_likelihood(mode), abs=1e-3)
    nudged = np.concatenate([mode + np.diag(0.05 * mode), mode - np.diag(0.05 * mode)])
    assert max(map(log_posterior, nudged)) < log_posterior(mode) + 1e-4

    fit.save("fit.json")
    again = hj.load_fit("fit.json")
    assert again._links[1].likelihood == fit._links[1].likelihood and again._links[1].likelihood.name == of_sites
    assert json.loads(Path("fit.json").read_text())["version"] == {"sites": 3, "split_sites": 5}[of_sites]
    assert again.params == fit.params and again.residuals().equals(fit.residuals())
    assert set(again.residuals().loc["prevalence_percent[2]", "site"]) == set("ABC")
    np.testing.assert_allclose(again.band("S", [10], count=16), fit.band("S", [10], count=16))


def test_importance_sampling_follows_a_ridge_as_quadrature_does():
    """With surveys at two times, a small seed and fast growth fit nearly as well as the reverse."""
    data = {"prevalence_percent": hj.Observed(SURVEYS, likelihood="probit")}
    fit = hj.fit(model_of(SI), data, free=["beta", "I.initial"], bounds={"I.initial": (0.1, 5)}, starts=4)
    posterior = fit.sample(4000, method="importance")
    axes = {"beta": np.linspace(0.05, 1, 1900), "I.initial": np.linspace(0.1, 5, 2000)}
    beta, seed = (grid[..., None] for grid in np.meshgrid(*axes.values(), indexing="ij", sparse=True))
    infected = (99 + seed) / (1 + 99 / seed * np.exp(-beta * (99 + seed) / 100 * SURVEYS.t))
    probit = special.ndtri(SURVEYS.value / 100)
    errors = (probit - special.ndtri(np.minimum(infected / 100, 1))) * 100 * stats.norm.pdf(probit)
    density = np.exp(-np.sum((errors / SURVEYS.standard_error) ** 2, -1) / 2)
    assert posterior.trusted and posterior.ess > 2000
    for (name, axis), marginal in zip(axes.items(), (density.sum(1), density.sum(0))):
        below = (np.cumsum(marginal) - marginal / 2) / marginal.sum()
        reached = np.interp([posterior.params[name], *posterior.intervals[name]], axis, below)
        assert (np.abs(reached - [0.5, 0.025, 0.975]) < [0.035, 0.012, 0.012]).all()  # three standard errors


@pytest.mark.parametrize(
    ("series", "likelihood", "message"),
    [
        (hj.Series([1, 2], [3, 4]), "probit", "needs standard errors"),
        (hj.Series([1, 2], [0, 4], standard_error=1), "probit", "not a percentage above 0"),
        (hj.Series([1, 2], [3, 4], tested=100), "sites", "needs the site of each value"),
        (hj.Series([1, 2], [3, 4], tested=100), "split_sites", "split_sites likelihood needs the site"),
        (hj.Series([1, 2], [3, 4], site=["a", "b"]), "sites", "needs `trials`"),
        (hj.Series([1, 2], [3, 140], tested=100), "census", "not a percentage from 0 to 100"),
    ],
)
def test_what_is_missing_is_named(series, likelihood, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.fit(model_of(SI), {"prevalence_percent": series}, free=["beta"], likelihood=likelihood)
