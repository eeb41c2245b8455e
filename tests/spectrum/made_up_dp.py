"""The .DP text of a made-up country in Spectrum's layout, and ways to alter it.

Until it is written, a file is {tag: {row: values}}, with rows counted from the tag and values from the fourth cell.
Inputs differ by sex, age and year wherever they can, so that a reader that takes a neighbouring row is found out.
"""

import csv
import io
import zipfile

import numpy as np
from spectrum.numpy_projection import UNDER_50, project, ratio

FIRST_YEAR = 1970
VERSIONS = ("5.63", "5.756", "5.87", "6.13", "6.2 Beta 29", "6.35", "6.44")
SURVEY_YEARS = (2005, 2011, 2017)
SURVEY_SIZES = (1500, 1300, 1100, 950, 800, 650, 500, 400, 300)  # of each sex, in the bands 15-19 to 55-59
ADULTS, GROWTH = 1.5e6, 0.025  # those aged 15-49 in the first year, and the rate at which they grow without HIV
AGE_RATIOS = np.zeros((2, 17))  # of incidence, at the means of their priors
AGE_RATIOS[:, 3:10] = np.exp([[-1.4, -0.28, 0, 0.3, 0.3, -0.3, -0.6], [-0.2, 0.05, 0, -0.4, -0.45, -0.6, -0.7]])
AGE_RATIOS[0, 10:] = AGE_RATIOS[0, 9] * np.array([0.727, 0.572, 0.525, 0.537, 0.516, 0.333, 0])
AGE_RATIOS[1, 10:] = AGE_RATIOS[1, 9] * np.array([0.765, 0.544, 0.381, 0.333, 0.389, 0, 0])


def rows(first, table):
    """The rows of an array whose last axis runs along a row, numbered from `first`."""
    table = np.asarray(table)
    return dict(enumerate(table.reshape(-1, table.shape[-1]), first))


def bump(x, middle, width):
    return np.exp(-0.5 * ((x - middle) / width) ** 2)


def demography(years):
    elapsed = years - FIRST_YEAR
    hazard = 0.003 + 0.00012 * np.exp(0.08 * np.r_[0:81, 88])  # the last is that within the open group
    survival = np.exp(-np.multiply.outer(np.outer([1.15, 0.9], hazard), np.exp(-0.004 * elapsed))).round(5)
    stable = np.cumprod(survival[:, :81, 0] * np.exp(-GROWTH), axis=1)
    stable[:, 80] /= 1 - survival[:, 81, 0] * np.exp(-GROWTH)
    stable *= ADULTS / stable[:, 15:50].sum()
    population = np.zeros((2, 81, len(years)))
    population[:, 14:, 0] = stable[:, 14:]
    population[:, 14] = np.outer(stable[:, 14], np.exp(GROWTH * elapsed))
    bands = np.arange(17)[:, None]
    # The old move against the young, so some shares are negative. Neither set of shares sums to 100.
    moving = np.array([20 * bump(bands, middle + elapsed / 100, 2) - bump(bands, 14, 1.5) for middle in (5, 4.4)])
    bearing = 24 * bump(np.arange(7)[:, None], 1.8 + elapsed / 150, 1.7)
    return {
        "BigPop MV3": rows(3, population),
        "SurvRate MV2": rows(3, survival),
        "MigrRate MV2": {4: (3000 * np.sin(elapsed / 4)).round(), 6: (2000 * np.sin(elapsed / 5 + 1)).round()},
        "MigrAgeDist MV2": rows(3, moving.round(2)),
        "TFR MV": {2: np.interp(years, [1980, 2030], [6.2, 3.6])},
        "ASFR MV": {2: [5], **rows(3, bearing.round(2))},
    }


def incidence(years, version, incidence_15_plus):
    percent = (years > 1975) * (1.4 * bump(years, 1996, 5) + 0.4 * bump(years, 2010, 11))
    sex_ratio = np.interp(years, [1975, 1995, 2030], [0.7, 1.35, 1.6])
    # The young gain a little over time, and some are infected in the open group.
    trend = np.exp(np.outer(7 - np.arange(17), years - 2000) / 1500)
    age_ratios = (AGE_RATIOS + 0.03 * (np.arange(17) == 16))[..., None] * trend
    blocks = {
        "IncidenceOptions MV": {2: [1]},
        "IncidenceByFit MV4": rows(2, np.outer([0.5, 1, 0.8, 1.2, 0, 0], percent)),  # the others are stale
        "EPPPopulationAges MV": {2: [int(incidence_15_plus)]},
        "EPPPrevAdj MV": {2: [1]},
        "IncidenceAdjustmentFactor MV": {2: 1 + 0.1 * np.sin(years / 6)},
        "IncEpidemicRGIdx MV": {2: [1]},
        "DistOfHIV MV2": rows(3, age_ratios.round(4)),
        "AdultInfectReduc MV": {2: [0.7]},
        "EpidemicTypeFromEPP MV": {2: ["GENERALIZED"]},
    }
    if version < 6:
        in_use = 1 if version == 5.87 else 0.6
        blocks["SexRatioByEpidPatt MV"] = rows(3, np.outer([0.9, in_use, 0.5, 0.4, 0.3, 0.2], sex_ratio))
    if version != 5.87:
        blocks["HIVSexRatio MV"] = {2 if version < 6 else 3: sex_ratio}
    return blocks


def natural_history(years, version, excess_mortality):
    def varied(by_stage, by_age, by_sex):
        return np.outer(by_sex, np.outer(by_age, by_stage))

    high = 59.6 + np.array([[5, 1, -1, -4], [6, 2, -2, -5]])
    at_infection = np.zeros((2, 4, 7))
    at_infection[..., 0], at_infection[..., 1] = high, 100 - high
    progression = [0.1525, 0.256, 0.4025, 0.688, 0.481, 0.765, 0.5]  # the last is filler
    untreated = [0.0045, 0.0115, 0.031, 0.0825, 0.2215, 0.595, 1.5965]
    treated = {
        "0to6": [0.0045, 0.0115, 0.0307, 0.0611, 0.0984, 0.1677, 0.3207],
        "7to12": [0.0045, 0.0115, 0.0181, 0.0177, 0.0237, 0.0397, 0.0627],
        "Gt12": [0.0040, 0.0111, 0.0080, 0.0078, 0.0110, 0.0196, 0.0319],
    }
    blocks = {
        "AdultDistNewInfectionsCD4 MV": rows(3, at_infection.reshape(2, 28)),
        "AdultAnnRateProgressLowerCD4 MV": rows(3, varied(progression, [0.85, 0.95, 1.05, 1.2], [1.02, 0.98])),
        "AdultMortByCD4NoART MV": rows(3, varied(untreated, [0.8, 0.95, 1.05, 1.15], [1.04, 0.96])),
    }
    for duration, rates in treated.items():
        blocks[f"AdultMortByCD4WithART{duration} MV2"] = rows(2, varied(rates, [1.1, 0.95, 1.05, 1.25], [1.15, 0.85]))
    trends = [np.interp(years, [2004, 2018], ends) for ends in ([1.2, 0.9], [1.5, 0.7])]
    if version < 5.7:
        blocks["MortalityRates MV"] = {2: trends[0]}
    else:
        blocks |= {"MortalityRates MV2": rows(2, trends), "OffARTMortRateMultiplier MV": {2: [1]}}
    if version >= 6.3:
        blocks["MortalityRatesMultiplier MV"] = {2: [0.95]}
    if excess_mortality or version >= 6.37:
        excess = varied(0.001 * np.arange(1, 8), [0.5, 1, 1.5, 3], [1.2, 0.7, 0.9, 0.4])
        blocks["AdultNonAIDSExcessMort MV"] = rows(2, excess * excess_mortality)
    return blocks


def treatment(years, version, percent_years, median_cd4, method_4, count_adjustments):
    # The programme outruns its eligible in 2006, and in 2014 shrinks faster than people leave it.
    total = np.interp(years, [2002, 2004, 2006, 2013, 2014, 2020, 2030], [0, 20e3, 150e3, 190e3, 165e3, 300e3, 370e3])
    counts = np.outer([0.4, 0.6], total).round()
    in_percent = percent_years & (years >= np.array([[2018], [2019]]))
    percent = [np.interp(years, [2018, 2025], ends) for ends in ([68, 85], [72, 92])]
    groups = [[1, 7, 2011], [1, 4, 2007], [0, 20, 2009], [1, 2.5, 2013], [0, 1, 2015], [0, 0, 2015], [0, 5, 2015]]
    thresholds = np.array([200, 250, 350, 500, 999])[np.searchsorted([2009, 2011, 2014, 2017], years, side="right")]
    # Medians pass through several stages, and years without one come before and after.
    medians = np.interp(years, [2005, 2012, 2019], [80, 290, 560], left=0, right=0).round()
    blocks = {
        "HAARTBySex MV": {3: total.round() * ~in_percent.any(0), **rows(4, np.where(in_percent, percent, counts))},
        "HAARTBySexPerNum MV": {3: 0 * years, **rows(4, in_percent.astype(int))},
        "CD4ThreshHoldAdults MV": {2: thresholds},
        "PopsEligTreat MV": rows(3, groups),
        "PercLostFollowup MV": {2: np.interp(years, [2004, 2020], [6, 3], left=0)},
        "MedCD4CountInit MV": {2: medians * median_cd4},
        "NewARTPatAlloc MV": {2: [0.3, 0.7]},
        "ARTCoverageSelection MV": {2: [0]},
    }
    if method_4 or version >= 5.7:
        blocks["NewARTPatAllocationMethod MV2"] = {2: [4 if method_4 else 3]}
    moved = (counts * [[0.03], [-0.02]]).round()
    factors = np.array([np.interp(years, [2005, 2025], ends) for ends in ([0.98, 0.9], [1.02, 0.95])])
    has_flag = 6.3 <= version < 6.4
    if has_flag:  # the factors are there even when the flag switches them off
        blocks["AdultARTAdjFactorFlag"] = {2: [int(count_adjustments)]}
    if count_adjustments or version >= 6.3:
        blocks["AdultARTAdjFactor"] = rows(3, factors if count_adjustments or has_flag else np.ones_like(factors))
    if count_adjustments or version >= 6.4:
        blocks["AdultPatsAllocToFromOtherRegion"] = rows(3, moved if count_adjustments else np.zeros_like(moved))
    return blocks


def entrants_and_fertility(years, version):
    infected = np.outer([380, 420], (years >= 1992) * bump(years, 2015, 8))
    treated = np.interp(years, [2004, 2022], [0, 0.7])
    by_status = np.r_[np.outer([0.5, 0.25, 0.15, 0.1], 1 - treated), np.outer([0.05, 0.1, 0.85], treated)]
    children = np.einsum("sy,c,ky->scky", infected, [0.08, 0.12, 0.16, 0.24, 0.22, 0.18], by_status)
    by_age = np.outer([1.3, 1.05, 0.95, 0.85, 0.8, 0.7, 0.65], np.interp(years, [1990, 2020], [1.02, 0.98]))
    blocks = {
        "ChAged14ByCD4Cat MV": rows(2, children.round(2)),
        "HIVTFR MV3" if version < 5.7 else "HIVTFR MV4": rows(2, by_age.round(3)),
        "FertCD4Discount MV": {2: ["", 1, 0.95, 0.85, 0.75, 0.65, 0.45, 0.35]},
    }
    if version < 5.7:
        return blocks | {"RatioWomenOnART MV": {2: [0.9]}}
    on_art = [1.2, 1.0, 0.95, 0.9, 0.85, 0.8, 0.75]
    return blocks | {"RatioWomenOnART MV2": {2: on_art}, "FRRbyLocation MV": {2: [1.05]}}


def settings(years, name, version):
    blocks = {
        "VersionNum MV2": {2: [5.1]},
        "ValidVers MV": {2: [name]},
        "FirstYear MV2": {2: years[:1]},
        "FinalYear MV2": {2: years[-1:]},
        "RegionalAdjustPopCBState MV": {2: [0]},
    }
    if version >= 6:
        blocks["EnterCOVID19Deaths_MV"] = {3: [0]}
    if version >= 6.4:
        blocks["UseLeapfrog MV"] = {3: [0]}
    return blocks


def stored_results(blocks, found):
    def all_ages(name):
        return np.pad(found[name].transpose(1, 2, 0), ((0, 0), (15, 0), (0, 0)))

    def with_both_sexes(name):
        men, women = all_ages(name)
        return rows(2, np.stack([men + women, men, women], axis=1))

    population, plhiv = all_ages("population"), all_ages("plhiv")
    population[:, 14] = [blocks["BigPop MV3"][3 + 81 * sex + 14] for sex in (0, 1)]
    plhiv[:, 14] = np.reshape(list(blocks["ChAged14ByCD4Cat MV"].values()), (2, 42, -1)).sum(1)
    return {
        "BigPop MV3": rows(3, population),
        "HIVBySingleAge MV2": rows(3, plhiv),
        "AidsDeathsByAge MV2": rows(3, all_ages("aids_deaths")),
        "NewInfectionsBySingleAge MV": with_both_sexes("new_infections"),
        "OnARTBySingleAge MV": with_both_sexes("on_art"),
    }


def survey(found, year, calendar, rng):
    """[both sexes, men, women; 17 bands; count, prevalence, its bounds, size]"""
    when = np.isin(found["years"], [year - 1, year] if calendar else [year])
    plhiv, population = (found[name][when, :, :45].reshape(-1, 2, 9, 5).sum(3) for name in ("plhiv", "population"))
    positive = rng.binomial(SURVEY_SIZES, (plhiv / population).mean(0))
    n = np.outer([2, 1, 1], SURVEY_SIZES)
    y = np.vstack([positive.sum(0), positive]) / n
    # Wilson's bounds, which stay apart where nobody was positive.
    middle, half = y + 1.96**2 / (2 * n), 1.96 * np.sqrt(y * (1 - y) / n + (1.96 / (2 * n)) ** 2)
    lower, upper = ((middle + side * half) / (1 + 1.96**2 / n) for side in (-1, 1))
    table = np.zeros((3, 17, 5))
    table[:, 3:12, 1:] = np.stack([100 * y, 100 * np.maximum(lower, 0), 100 * upper, n], axis=-1)
    return table.round(5)


def surveys(found, version):
    slots, data, suffix = (
        (4, "MV3", "MV") if version < 5.7 else (5, "MV4", "MV2") if version < 6.3 else (8, "MV5", "MV3")
    )
    years = [year for year in SURVEY_YEARS if year <= found["years"][-1]]
    spare = slots - len(years)
    rng = np.random.default_rng(1)
    tables = [survey(found, year, version >= 6.2, rng) for year in years] + [np.zeros((3, 17, 5))] * spare
    blocks = {
        f"PrevSurveyData {data}": {n: row for i, one in enumerate(tables) for n, row in rows(4 + 52 * i, one).items()},
        f"PrevSurveyUsed {suffix}": {2: [1] * len(years) + [0] * spare},
        f"PrevSurveyYear {suffix}": {2: years + [1990] * spare},
    }
    if version >= 5.7:
        unused = [f"Prevalence survey {n + 1}" for n in range(len(years), slots)]
        blocks[f"PrevSurveyName {suffix}"] = {2: [f"Household survey, {year}" for year in years] + unused}
    return blocks


def cells(values):
    values = [values] if isinstance(values, str) or np.isscalar(values) else values
    return [value if isinstance(value, str) else f"{value + 0:.7g}" for value in values]


def joined(lines):
    """Spectrum pads all rows to one width."""
    width = max(map(len, lines)) + 1
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerows(line + [""] * (width - len(line)) for line in lines)
    return "\ufeff" + text.getvalue()


def written(blocks):
    lines = [["Tag", "Description", "Notes", "Data"], []]
    for tag, block in blocks.items():
        lines.append([f"<{tag}>"])
        for row in range(1, max(block) + 1):
            lines.append(["", "<Value>" if row == 2 else "", "", *cells(block.get(row, []))])
        lines.append(["<End>"])
    return joined(lines)


def incidence_from(transmission, blocks):
    """The blocks that give as incidence what r(t) makes of these inputs."""
    found = project(written(blocks), transmission=transmission)
    infected = found["new_infections"][..., UNDER_50].sum((1, 2))
    susceptible = (found["population"] - found["plhiv"])[..., UNDER_50].sum((1, 2))
    percent = np.r_[0, 100 * ratio(infected[1:], susceptible[:-1])]
    return {
        "IncidenceByFit MV4": rows(2, np.outer([0, 1, 0, 0, 0, 0], percent)),
        "EPPPopulationAges MV": {2: [0]},
        "EPPPrevAdj MV": {2: [0]},
        "IncidenceAdjustmentFactor MV": {2: np.ones_like(percent)},
    }


def dp_text(
    version="6.35",
    last_year=2025,
    *,
    percent_years=False,
    median_cd4=False,
    method_4=False,
    excess_mortality=False,
    incidence_15_plus=False,
    count_adjustments=False,
    inputs=None,
    transmission=None,
):
    """A whole file, whose stored results and surveys follow from its inputs.

    A feature's blocks are written even in a version that would lack them. `percent_years` begin in 2018 for men and
    2019 for women. `inputs` is {tag: {row: values}}, and replaces or adds rows before the results are computed.
    With `transmission`, as in `project`, the file's incidence is that of the epidemic which it makes.
    """
    years = np.arange(FIRST_YEAR, last_year + 1)
    number = float(version.split()[0])
    blocks = (
        settings(years, version, number)
        | demography(years)
        | incidence(years, number, incidence_15_plus)
        | natural_history(years, number, excess_mortality)
        | treatment(years, number, percent_years, median_cd4, method_4, count_adjustments)
        | entrants_and_fertility(years, number)
    )
    for tag, block in (inputs or {}).items():
        blocks[tag] = blocks.get(tag, {}) | block
    if transmission is not None:
        blocks |= incidence_from(transmission, blocks)
    found = project(written(blocks))
    return written(blocks | stored_results(blocks, found) | surveys(found, number))


def located(text, tag):
    """All rows of a text, and the numbers of those that open and close a block."""
    lines = list(csv.reader(io.StringIO(text.removeprefix("\ufeff"), newline="")))
    firsts = [line[0] for line in lines]
    start = firsts.index(f"<{tag}>")
    return [line[:-1] for line in lines], start, firsts.index("<End>", start)


def with_block(text, tag, row, values):
    """With one row's cells replaced from the fourth on, by one value or several. The stored results stay."""
    lines, start, end = located(text, tag)
    assert 0 < row < end - start, f"{tag} has no row {row}"
    lines[start + row][3:] = cells(values)
    return joined(lines)


def renamed(text, tag, new_tag):
    lines, start, _ = located(text, tag)
    lines[start][0] = f"<{new_tag}>"
    return joined(lines)


def without_block(text, tag):
    lines, start, end = located(text, tag)
    return joined(lines[:start] + lines[end + 1 :])


def pjn_text(name, country_code, region):
    """Unlike those of a .DP, these blocks have no closing tag."""
    lines = [["Tag", "Description", "Notes", "Data"], []]
    for tag, label, values in [
        ("Projection Name", "Name of the projection", [name]),
        ("Projection Parameters", "Country Code", [country_code]),
        ("Projection Parameters - Subnational Region Name2", "Subnational Region Name and Code", [region, 0]),
    ]:
        lines += [[f"<{tag}>"], ["", label], *(["", "", "", *cells(value)] for value in values), []]
    return joined(lines)


def write_pjnz(path, text, *, name="Exampleland", country_code=0, region="", xml=None):
    """Zips a .DP text with a .PJN, and with EPP's XML if that is given. Returns the path."""
    members = {"xml": xml, "DP": text, "PJN": pjn_text(name, country_code, region)}
    with zipfile.ZipFile(path, "w") as archive:
        for ending, content in members.items():
            if content is not None:
                archive.writestr(zipfile.ZipInfo(f"{name}.{ending}"), content, zipfile.ZIP_DEFLATED)
    return path
