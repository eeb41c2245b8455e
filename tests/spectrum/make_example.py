"""Writes hivjax/data/example.PJNZ: a made-up country in the layout of a Spectrum file.

Its data are drawn from `epp` at the values in TRUTH, and its "stored fit" is that true curve. One region lists its
surveys as files did up to 2018, and the other as they have since.

Its .DP is the same country by age and sex, with the epidemic that the age-sex model makes at AGE_SEX_TRUTH.

    PYTHONPATH=tests python -m spectrum.make_example hivjax/data/example.PJNZ

With --keep-xml after the path, the file's XML stays as it is and only the rest is written anew.
"""

import sys
import zipfile
from xml.sax.saxutils import escape

import numpy as np
from scipy.special import ndtr, ndtri
from spectrum import made_up_dp

import hivjax as hj

YEARS, ART_YEARS, DATA_YEARS = (np.arange(first, 2026) for first in (1970, 1995, 1985))
TRUTH = {
    "Coast": {"r.log_r0": -0.6, "r.t_mid": 1995.0, "log_iota": -7.5, "r.walk": [0.02, -0.05, 0, -0.03]},
    "Highlands": {"r.log_r0": -0.7, "r.t_mid": 1996.0, "log_iota": -7.2, "r.walk": [-0.04, 0, 0.03, 0]},
}
# Chosen so that prevalence at 15-49 follows that of both regions together.
AGE_SEX_TRUTH = {
    "r.log_r0": -0.68,
    "r.log_rinf": -2.72,
    "r.log_alpha": -1.21,
    "r.t_mid": 1995.7,
    "r.walk": [-0.03, 0, 0.055, 0.04],
    "log_iota": -7.38,
}
SEED_TIME, SEX_RATIO = 1975.5, 1.38
LOCATION_FERTILITY = 0.9  # brings prevalence in pregnant women close to that behind the clinics' data
DP_YEARS = np.arange(1970, 2031)
SIZES = {"Coast": 600e3, "Highlands": 900e3}
SENTINEL = [1992, 1995, 1998, 2001, 2004, 2007, 2010]
ROUTINE = [2016, 2018, 2020]
SURVEYS = [2005, 2011, 2017]
CENSUS = [2016, 2017, 2018, 2019, 2020]


def on_art(years):
    return np.interp(years, [2003, 2010, 2020, 2025], [0, 70e3, 230e3, 250e3])


def cd4_threshold(years):
    return np.select([years < 2010, years < 2016], [200, 350], 999)


def value(item):
    if isinstance(item, str):
        return item if item.startswith("<") else f"<string>{escape(item)}</string>"
    if isinstance(item, bool | np.bool_):
        return f"<boolean>{str(item).lower()}</boolean>"
    if np.ndim(item) == 0:
        return f"<double>{item:.7g}</double>"
    kept = [(index, one) for index, one in enumerate(item) if np.ndim(one) or one]  # zeros are left out
    items = "".join(f'<void index="{index}">{value(one)}</void>' for index, one in kept)
    return f'<array length="{len(item)}">{items}</array>\n'


def bean(kind, inner="", **properties):
    voids = "".join(f'<void property="{name}">{value(item)}</void>\n' for name, item in properties.items())
    return f'<object class="epp2011.core.sets.{kind}">\n{inner}{voids}</object>'


def fields(**given):
    setter = '<void method="getField"><string>{}</string><void method="set">{}</void></void>'
    return "".join(setter.format(name, value(item)) for name, item in given.items())


def member(name):
    return f'<object class="java.lang.Enum" method="valueOf"><string>{name}</string></object>'


def added(items):
    return "".join(f'<void method="add">{item}</void>' for item in items)


def columns(years, values):
    table = np.full((*np.shape(values)[:-1], len(DATA_YEARS)), -1.0)
    table[..., np.array(years) - DATA_YEARS[0]] = values
    return table


def surveillance(name, truth, rng):
    def tested(years, size, shift):
        probit = ndtri(truth["anc_prevalence_percent"][np.array(years) - YEARS[0]] / 100) + shift
        found = 100 * rng.binomial(size, ndtr(probit + rng.normal(0, 0.04, probit.shape))) / size
        return columns(years, found.round(2)), columns(years, np.full(found.shape, size))

    effects = 0.15 + rng.normal(0, 0.15, (4, 1))
    data = {"siteNames": [f"{name} clinic {number}" for number in "1234"], "siteSelected": [True] * 4}
    data["survData"], data["survSampleSizes"] = tested(SENTINEL, 400, effects)
    data["PMTCTData"], data["PMTCTSiteSampleSizes"] = tested(ROUTINE, 2000, effects - 0.1)
    data["censusPMTCTSurvData"], data["censusPMTCTSampleSizes"] = tested(CENSUS, 50_000, 0.0)
    found = (truth["prevalence_percent"][np.array(SURVEYS) - YEARS[0]] + rng.normal(0, 0.5, 3)).round(1)
    if name == "Highlands":
        return data | {
            "surveyYears": [*SURVEYS, 2009],
            "surveyHIV": [*found, -1],
            "surveyStandardError": [0.5] * 4,
            "surveyIsUsed": [True, True, True, False],
        }
    figures = [f'<void property="aggregateData">{fields(surveyHIV=y, surveyStandardError=0.5)}</void>' for y in found]
    surveys = [bean("SurveyData", fields(name=f"Survey {t}", year=t) + inner) for t, inner in zip(SURVEYS, figures)]
    return data | {"surveyData": f'<object class="java.util.ArrayList">{added(surveys)}</object>'}


def region(name, truth, rng):
    population = SIZES[name] * np.exp(0.025 * (YEARS - YEARS[0]))
    return bean(
        "ProjectionSet",
        name=name,
        priorT0vr=1975,
        pop15to49=population.round(),
        pop15=(0.044 * population).round(),
        pop50=(0.013 * population).round(),
        netMigration=np.full(len(YEARS), 1000 if name == "Coast" else -1000),
        dataInputMode=member("ANC"),
        bayesMediansPrevTrendNoCal=truth["prevalence_percent"] / 100,
        bayesMediansIncidTrendNoCal=truth["incidence_percent"] / 100,
        annualAIDSDeaths=truth["aids_deaths_persons"],
        **surveillance(name, truth, rng),
    )


def write(path, truths):
    rng = np.random.default_rng(1)
    usual = {name: p.value for name, p in hj.load_model("epp").parameters.items()}
    workset = bean(
        "Workset",
        f'<void property="eppSetChildren">{added(region(name, truths[name], rng) for name in TRUTH)}</void>',
        worksetCountry="Exampleland",
        lastEditedByEPPVersion="2020_R2",
        worksetStartYear=YEARS[0],
        worksetEndYear=YEARS[-1],
        epidemicType=member("GENERALIZED"),
        lambdaCD4=usual["progression"][:-1],
        newInfectsCD4=usual["stage_at_infection"],
        muCD4=usual["untreated_mortality"],
        **{f"alpha{k}CD4": usual[f"art_mortality_{k}"] for k in (1, 2, 3)},
        infectReducART=0.7,
        artDataStartYear=ART_YEARS[0],
        firstLine=on_art(ART_YEARS),
        firstLinePercent=np.zeros(len(ART_YEARS), bool),
        adultART50Plus=np.full(len(ART_YEARS), 0.2),
        eligibilityThresholdCD4=cd4_threshold(ART_YEARS),
        sp_spec=[bean("Workset$SP_Value", fields(enabled=True, pctHIV=10, year=2012))],
        ancAdjSpectrum=np.interp(DATA_YEARS, [1985, 2005, 2025], [0.9, 1.0, 1.2]),
    )
    with zipfile.ZipFile(path, "w") as archive:
        text = f'<?xml version="1.0" encoding="UTF-8"?>\n<java>{workset}</java>'
        archive.writestr(zipfile.ZipInfo("Exampleland.xml"), text, zipfile.ZIP_DEFLATED)


def write_xml(path):
    outputs = ["prevalence_percent", "anc_prevalence_percent", "incidence_percent", "aids_deaths_persons"]
    truths = {name: dict.fromkeys(outputs, np.full(len(YEARS), 10.0)) for name in TRUTH}
    for _ in range(4):  # the surveys divide ART between the regions, which changes what the surveys find
        write(path, truths)
        regions = hj.read_pjnz(path)
        truths = {name: hj.simulate(regions[name].model, TRUTH[name], YEARS + 0.5, method="euler") for name in TRUTH}
    write(path, truths)


def r_hybrid(truth):
    """r as a function of time, by summing the slope of its logarithm. The walk is level after its last span."""
    edges = np.linspace(1970, 2031, 61_001)
    fallen = 1 / (1 + np.exp(-np.exp(truth["r.log_alpha"]) * (edges - truth["r.t_mid"])))
    logistic = truth["r.log_r0"] - (truth["r.log_r0"] - truth["r.log_rinf"]) * fallen
    spans = np.maximum((edges[1:] + edges[:-1]) / 2 - 2003, 0) / 5
    walk = np.r_[truth["r.walk"], np.zeros(6)][spans.astype(int)] / np.sqrt(5)
    blended = np.minimum(spans, 1)
    log_r = logistic[0] + np.r_[0, np.cumsum((1 - blended) * np.diff(logistic) + blended * walk * np.diff(edges))]
    return lambda t: np.exp(np.interp(t, edges, log_r))


def transmission(truth):
    return r_hybrid(truth), np.exp(truth["log_iota"]), SEED_TIME


def age_sex_text():
    rows, always = made_up_dp.rows, np.ones(len(DP_YEARS))
    in_percent = np.tile(YEARS[-1] < DP_YEARS, (2, 1))
    counts = np.outer([0.38, 0.62], on_art(DP_YEARS)) * ~in_percent
    percent = [np.interp(DP_YEARS, [2025, 2030], ends) for ends in ([58, 70], [60, 75])] * in_percent
    inputs = {
        "HAARTBySex MV": {3: counts.sum(0), **rows(4, counts + percent)},
        "HAARTBySexPerNum MV": rows(4, in_percent.astype(int)),
        "AdultARTAdjFactor": rows(3, [always, always]),
        "CD4ThreshHoldAdults MV": {2: cd4_threshold(DP_YEARS)},
        "PopsEligTreat MV": rows(3, [[0, 0, 2015]] * 6 + [[1, 10, 2012]]),
        "NewARTPatAlloc MV": {2: [0.5, 0.5]},
        "MortalityRatesMultiplier MV": {2: [1]},
        "HIVSexRatio MV": {3: SEX_RATIO * always},
        "DistOfHIV MV2": rows(3, made_up_dp.AGE_RATIOS[..., None] * always),
        "FRRbyLocation MV": {2: [LOCATION_FERTILITY]},
    }
    return made_up_dp.dp_text("6.35", DP_YEARS[-1], inputs=inputs, transmission=transmission(AGE_SEX_TRUTH))


if __name__ == "__main__":
    path = sys.argv[1]
    if "--keep-xml" not in sys.argv:
        write_xml(path)
    with zipfile.ZipFile(path) as archive:
        xml = archive.read("Exampleland.xml")
    made_up_dp.write_pjnz(path, age_sex_text(), xml=xml)
