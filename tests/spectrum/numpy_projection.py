"""The age-sex model (docs/models/age_sex.md) in plain NumPy, with its own reader of a .DP text.

It is a second implementation for the tests to compare with, so it shares nothing with hivjax and is not optimised.
The axes are sex, age 15..80, CD4 stage and duration of ART: N is [2, 66], U is [2, 66, 7] and A is [2, 66, 7, 3].
"""

import csv
import io
import re
from types import SimpleNamespace

import numpy as np

STEPS = 10
H = 1 / STEPS
AGES = np.arange(15, 81)
UNDER_50 = AGES < 50
WOMEN = 1
CD4_FROM = np.array([500, 350, 250, 200, 100, 50, 0])
CD4_TO = np.array([1000, 500, 350, 250, 200, 100, 50])
CHILD_TO_ADULT_STAGE = np.array(
    [
        [1, 0, 0, 0, 0, 0, 0],
        [1, 0, 0, 0, 0, 0, 0],
        [1, 0, 0, 0, 0, 0, 0],
        [0, 1, 0, 0, 0, 0, 0],
        [0, 0, 2 / 3, 1 / 3, 0, 0, 0],
        [0, 0, 0, 0, 0.35, 0.21, 0.44],
    ]
)
MIDDLE_PANEL = [
    [-117, 804, 1570, -284, 27],
    [-20, 160, 2200, -400, 60],
    [50, -280, 2460, -280, 50],
    [60, -400, 2200, 160, -20],
    [27, -284, 1570, 804, -117],
]
NEXT_TO_LAST_PANEL = [
    [-15, -84, 822, 1468, -191],
    [-38, 72, 172, 1992, -198],
    [-28, 112, -248, 2272, -108],
    [13, 28, -402, 2268, 93],
    [68, -128, -344, 2000, 404],
]
LAST_PANEL = [
    [115, -284, -158, 1508, 819],
    [129, -356, 54, 844, 1329],
    [84, -256, 184, 64, 1924],
    [-45, 100, 130, -780, 2595],
    [-283, 796, -210, -1636, 3333],
]


def ratio(top, bottom, empty=0.0):
    return np.where(bottom == 0, empty, top / np.where(bottom == 0, 1, bottom))


class Blocks:
    """The cells of a .DP text by tag and row, from the fourth cell on."""

    def __init__(self, text):
        self.lines = list(csv.reader(io.StringIO(text.removeprefix("\ufeff"), newline="")))
        self.starts = {line[0][1:-1]: n for n, line in enumerate(self.lines) if line and line[0].startswith("<")}

    def __contains__(self, tag):
        return tag in self.starts

    def cells(self, tag, row):
        return [cell for cell in self.lines[self.starts[tag] + row][3:] if cell.strip()]

    def row(self, tag, row=2):
        return np.array(self.cells(tag, row), float)

    def rows(self, tag, first, *shape):
        return np.array([self.row(tag, first + n) for n in range(np.prod(shape))]).reshape(*shape, -1)

    def scalar(self, tag, absent=None):
        return absent if tag not in self and absent is not None else self.row(tag)[0]


def single_ages(bands, early):
    """[sex, 17 bands, year] to [sex, ages 0..80, year] by Beers' weights. Ages under 10 are not needed, and stay 0."""
    weights = np.zeros((81, 17))
    for band in range(2, 14):
        weights[5 * band : 5 * band + 5, band - 2 : band + 3] = MIDDLE_PANEL
    if early:
        weights[70:75, 12:17] = MIDDLE_PANEL
    else:
        weights[70:75, 11:16] = NEXT_TO_LAST_PANEL
    weights[75:80, 11:16] = LAST_PANEL
    weights[80, 16] = 10_000
    return np.einsum("ab,sby->say", weights / 10_000, bands)


def read_demography(dp, p):
    p.population = dp.rows("BigPop MV3", 3, 2, 81)
    p.survival = dp.rows("SurvRate MV2", 3, 2, 82)
    shares = dp.rows("MigrAgeDist MV2", 3, 2, 17)
    totals = np.array([dp.row("MigrRate MV2", 4), dp.row("MigrRate MV2", 6)])
    summed = shares.sum(1, keepdims=True)
    p.migrants = single_ages(totals[:, None] * shares / np.where(summed == 0, 100, summed), p.early_weights)
    shares = dp.rows("ASFR MV", 3, 7)
    p.fertility = np.repeat(dp.row("TFR MV") * ratio(shares, shares.sum(0)) / 5, 5, axis=0)
    children = dp.rows("ChAged14ByCD4Cat MV", 2, 2, 6, 7)
    p.untreated_at_14 = np.einsum("scy,cm->smy", children[:, :, :4].sum(2), CHILD_TO_ADULT_STAGE)
    p.treated_at_14 = np.einsum("scy,cm->smy", children[:, :, 4:].sum(2), CHILD_TO_ADULT_STAGE)


def read_incidence(dp, p):
    p.incidence = dp.row("IncidenceByFit MV4", 2 + int(dp.scalar("IncidenceOptions MV"))) / 100
    if dp.scalar("EPPPrevAdj MV") == 1:
        p.incidence = p.incidence * dp.row("IncidenceAdjustmentFactor MV")
    p.incidence_ages = AGES >= 15 if dp.scalar("EPPPopulationAges MV") == 1 else UNDER_50
    if "HIVSexRatio MV" in dp:
        p.sex_ratio = dp.row("HIVSexRatio MV", 2 if dp.cells("HIVSexRatio MV", 2) else 3)
    else:
        p.sex_ratio = dp.row("SexRatioByEpidPatt MV", 3 + int(dp.scalar("IncEpidemicRGIdx MV")))
    p.age_ratio = np.maximum(single_ages(dp.rows("DistOfHIV MV2", 3, 2, 17), p.early_weights), 0)[:, 15:]
    p.omega = 1 - dp.scalar("AdultInfectReduc MV")


def read_natural_history(dp, p):
    def by_age(tag, men, women):
        groups = np.array([dp.row(tag, men), dp.row(tag, women)]).reshape(2, 4, 7)
        return np.repeat(groups, [10, 10, 10, 36], axis=1)

    p.c = by_age("AdultDistNewInfectionsCD4 MV", 3, 4) / 100
    p.g = (1 - np.exp(-by_age("AdultAnnRateProgressLowerCD4 MV", 3, 4) * H)) / H
    p.g[..., 6] = 0
    p.mu = by_age("AdultMortByCD4NoART MV", 3, 4)
    p.alpha = np.stack([by_age(f"AdultMortByCD4WithART{k} MV2", 2, 3) for k in ("0to6", "7to12", "Gt12")], -1)
    p.alpha *= dp.scalar("MortalityRatesMultiplier MV", absent=1)
    p.alpha_trend = np.ones((3, len(p.years)))
    if "MortalityRates MV2" in dp:
        p.alpha_trend[:] = [dp.row("MortalityRates MV2", row) for row in (2, 2, 3)]
    elif "MortalityRates MV" in dp:
        p.alpha_trend[:] = dp.row("MortalityRates MV")
    p.excess_off_art = p.excess_on_art = np.zeros_like(p.mu)
    if "AdultNonAIDSExcessMort MV" in dp:
        p.excess_off_art = by_age("AdultNonAIDSExcessMort MV", 2, 4)
        p.excess_on_art = by_age("AdultNonAIDSExcessMort MV", 3, 5)


def read_treatment(dp, p):
    given = dp.rows("HAARTBySex MV", 4, 2)
    p.in_percent = dp.rows("HAARTBySexPerNum MV", 4, 2) == 1
    p.art_share = given / 100
    p.art_count = given
    if dp.scalar("AdultARTAdjFactorFlag", absent=1) != 0:
        if "AdultPatsAllocToFromOtherRegion" in dp:
            p.art_count = p.art_count + dp.rows("AdultPatsAllocToFromOtherRegion", 3, 2)
        if "AdultARTAdjFactor" in dp:
            p.art_count = p.art_count * dp.rows("AdultARTAdjFactor", 3, 2)
    p.threshold = dp.row("CD4ThreshHoldAdults MV")
    pregnant, *others = dp.rows("PopsEligTreat MV", 3, 7)
    p.pregnant_eligible = (pregnant[0] == 1) & (p.years >= pregnant[2])
    p.special_share = sum(used * percent / 100 * (p.years >= first) for used, percent, first in others)
    p.dropout = -np.log(1 - dp.row("PercLostFollowup MV") / 100)
    p.median_cd4 = dp.row("MedCD4CountInit MV")
    p.mortality_weight = dp.scalar("NewARTPatAlloc MV", absent=0.5)
    p.method = dp.scalar("NewARTPatAllocationMethod MV2", absent=3)


def read_fertility_with_hiv(dp, p, factor):
    """F as [age 15..49, stage, year] without ART, and as [age 15..49, stage, duration, year] with it."""
    location = factor * dp.scalar("FRRbyLocation MV", absent=1)
    by_age = np.repeat(dp.rows("HIVTFR MV4" if "HIVTFR MV4" in dp else "HIVTFR MV3", 2, 7), 5, axis=0)
    p.f_untreated = location * by_age[:, None, :] * dp.row("FertCD4Discount MV")[:, None]
    on_art = dp.row("RatioWomenOnART MV2") if "RatioWomenOnART MV2" in dp else [dp.scalar("RatioWomenOnART MV")] * 7
    established = np.broadcast_to(location * np.repeat(on_art, 5)[:, None, None], p.f_untreated.shape)
    p.f_treated = np.stack([p.f_untreated, established, established], axis=2)


def read_inputs(dp_text, fertility_factor=1.0):
    """The year is the last axis of every yearly input."""
    dp = Blocks(dp_text)
    version = float(re.match(r"\d+(\.\d+)?", dp.cells("ValidVers MV", 2)[0].replace(",", "."))[0])
    p = SimpleNamespace(
        years=np.arange(int(dp.scalar("FirstYear MV2")), int(dp.scalar("FinalYear MV2")) + 1),
        scaled_mortality=version >= 5.73,
        early_weights=version < 5.8,  # this change came between 5.756 and 5.87
        infections_in_steps=version >= 6,  # and these two between 5.87 and 6.13
        dropouts_recover=version >= 6,
        calendar=version >= 6.2,
    )
    read_demography(dp, p)
    read_incidence(dp, p)
    read_natural_history(dp, p)
    read_treatment(dp, p)
    read_fertility_with_hiv(dp, p, fertility_factor)
    return p


def with_hiv(U, A):
    return U.sum(2) + A.sum((2, 3))


def aged(p, i, X, at_14):
    survival = p.survival[:, 15:, i].reshape(2, 67, *[1] * (X.ndim - 2))
    moved = survival * np.concatenate([at_14[:, None], X], axis=1)
    moved[:, -2] += moved[:, -1]  # the open group keeps its own survivors
    return moved[:, :-1]


def migrated(N, U, A, arrivals):
    factor = 1 + ratio(arrivals, N)
    return N * factor, U * factor[..., None], A * factor[..., None, None]


def mid_year_arrivals(p, i, N, N_before):
    M = p.migrants[..., i]
    arrivals = (M[:, 14:80] + M[:, 15:81]) / 2 * (1 + p.survival[:, 15:81, i]) / 2
    open_survival = ratio(N[:, -1], N_before[:, -2] + N_before[:, -1])
    arrivals[:, -1] = (M[:, 79] / 2 + M[:, 80]) * (1 + open_survival) / 2
    return arrivals


def infections(p, i, rate, S_for_totals, S, ages):
    """A year's infections by sex and age, if the incidence at `ages` is `rate`."""
    totals = S_for_totals[:, ages].sum(1)
    weighted = totals * [1, p.sex_ratio[i]]
    J = rate * totals.sum() * ratio(weighted, weighted.sum())
    exposed = p.age_ratio[..., i] * S
    return J[:, None] * ratio(exposed, exposed[:, ages].sum(1, keepdims=True))


def infectious_share(p, N, U, A, weights):
    return ((U.sum(2) + p.omega * A.sum((2, 3))) * weights).sum() / (N * weights).sum()


def leaving_art(p, leavers):
    """Where in U those who leave each entry of A arrive."""
    if not p.dropouts_recover:
        return leavers.sum(-1)
    arriving = leavers[..., 0] + leavers[..., 1]
    arriving[..., :-1] += leavers[..., 1:, 2]
    arriving[..., 0] += leavers[..., 0, 2]
    return arriving


def progressed(p, i, U, A, delta):
    """U*, A*, and the yearly rates of AIDS deaths and of excess deaths."""
    kappa = ratio(U, U + A.sum(3), empty=1) if p.scaled_mortality else 1
    alpha = p.alpha * p.alpha_trend[:, i]
    change_U = leaving_art(p, delta * A) - (p.g + kappa * p.mu + p.excess_off_art) * U
    change_U[..., 1:] += (p.g * U)[..., :-1]
    change_A = -(np.array([2, 2, 0]) + alpha + p.excess_on_art[..., None] + delta) * A
    change_A[..., 1:] += 2 * A[..., :-1]
    aids = with_hiv(kappa * p.mu * U, alpha * A)
    excess = with_hiv(p.excess_off_art * U, p.excess_on_art[..., None] * A)
    return U + H * change_U, A + H * change_A, aids, excess


def eligibility(p, i):
    """The shares e0, the shares e, and the stages that are open to all."""
    threshold = p.threshold[i]
    under = (threshold >= CD4_TO) | (threshold > 500)
    is_open = under | ((threshold == 200) & (np.arange(7) == 3))
    return np.where(under, 1, p.special_share[i]), np.where(is_open, 1, p.special_share[i]), is_open


def fertile_with_hiv(p, i, U, A):
    """Women of 15-49 weighted by F: the untreated by age and stage, and all with HIV by age."""
    untreated = p.f_untreated[..., i] * U[WOMEN, UNDER_50]
    return untreated, untreated.sum(1) + (p.f_treated[..., i] * A[WOMEN, UNDER_50]).sum((1, 2))


def chance_of_starting(p, i, Z, E, U, mu):
    """For one sex, by stage."""
    if p.median_cd4[i] > 0:
        below = np.clip((p.median_cd4[i] - CD4_FROM) / (CD4_TO - CD4_FROM), 0, 1)
        return sum(side * min(1, ratio(Z, 2 * (side * E).sum())) for side in (below, 1 - below))
    if p.method == 4:
        chance = np.zeros(7)
        for m in reversed(range(7)):
            taken = min(Z, E[m])
            chance[m] = ratio(taken, E[m])
            Z = Z - taken
        return chance
    mean_mu = ratio((mu * U).sum(0), U.sum(0))
    w = p.mortality_weight
    return Z * (ratio(1 - w, E.sum()) + w * ratio(mean_mu, (mean_mu * E).sum()))


def pregnant_prevalence(p, i, N, U, A, N_before, H_before):
    H_now = with_hiv(U, A)
    phi = ratio(fertile_with_hiv(p, i, U, A)[1], H_now[WOMEN, UNDER_50])
    mean_H = (H_now + H_before)[WOMEN, UNDER_50] / 2
    mean_S = (N + N_before)[WOMEN, UNDER_50] / 2 - mean_H
    births = p.fertility[:, i] * (mean_S + mean_H)
    return ratio((births * ratio(phi * mean_H, mean_S + phi * mean_H)).sum(), births.sum())


def run(p, art, dropout, incidence, transmission, baseline):
    """The results, and the infectious share at the start of each step, which is a scenario's `baseline`."""
    N, U, A = p.population[:, 15:, 0], np.zeros((2, 66, 7)), np.zeros((2, 66, 7, 3))
    names = ("population", "plhiv", "new_infections", "aids_deaths", "on_art")
    out = {name: np.zeros((len(p.years), 2, 66)) for name in names}
    out |= {"years": p.years, "pregnant_prevalence": np.zeros(len(p.years))}
    out["population"][0] = N
    infectious = np.zeros((len(p.years), STEPS))
    once_a_year = transmission is None and not p.infections_in_steps

    for i in range(1, len(p.years)):
        start = p.years[i] - (0 if p.calendar else 0.5)
        N_before, H_before, art_before = N, with_hiv(U, A), A.sum((1, 2, 3))
        S_before = N_before - H_before
        treated_at_14 = np.zeros((2, 7, 3))
        treated_at_14[..., 2] = p.treated_at_14[..., i - 1]
        N = aged(p, i, N, p.population[:, 14, i - 1])
        U = aged(p, i, U, p.untreated_at_14[..., i - 1])
        A = aged(p, i, A, treated_at_14)
        if not p.calendar:
            N, U, A = migrated(N, U, A, mid_year_arrivals(p, i, N, N_before))
        births = p.fertility[:, i] * (N_before + N)[WOMEN, UNDER_50] / 2
        e0, e, is_open = eligibility(p, i)
        treated_or_eligible = A.sum((1, 2, 3)) + (e * U.sum(1)).sum(1)
        factors = []

        for j in range(1, STEPS + 1):
            tau = start + (j - 1) / STEPS
            S = N - with_hiv(U, A)
            infectious[i, j - 1] = infectious_share(p, N, U, A, UNDER_50)
            feedback = 1 if baseline is None else ratio(infectious[i, j - 1], baseline[i, j - 1], empty=1)
            factors.append(incidence(tau) * feedback)
            if transmission is not None:
                r, iota, seed_time = transmission
                weights = np.select([AGES == 15, AGES < 50, AGES == 50], [(j - 1) / STEPS, 1, 1 - (j - 1) / STEPS])
                rate = r(tau) * infectious_share(p, N, U, A, weights) + iota * (abs(tau - seed_time) < H / 2)
                I = infections(p, i, rate * factors[-1], S, S, UNDER_50)
            elif once_a_year:
                I = np.zeros((2, 66))
            else:
                I = infections(p, i, p.incidence[i] * factors[-1], S_before, S, p.incidence_ages)

            U_star, A_star, aids, excess = progressed(p, i, U, A, p.dropout[i] * dropout(tau))
            a = art(tau)
            z, stopping = np.zeros_like(U), np.zeros_like(A)
            for s in range(2):
                untreated = U[s].sum(0)
                E = e * untreated
                if s == WOMEN and p.pregnant_eligible[i]:
                    fertile, all_fertile = fertile_with_hiv(p, i, U, A)
                    E = E + ~is_open * (ratio(births, S[s, UNDER_50] + all_fertile) @ fertile)
                if p.in_percent[s, i]:
                    kept = art_before[s] * ratio(a, art(start - H), empty=1)
                    T = (1 - j / STEPS) * kept + j / STEPS * a * p.art_share[s, i] * treated_or_eligible[s]
                else:
                    counted = ~p.in_percent[s]
                    T = a * np.interp(start + j / STEPS, p.years[counted] + 1, p.art_count[s, counted])
                treated = A_star[s].sum()
                Z = min(max(T - treated, 0), (e0 * untreated).sum())
                chance = chance_of_starting(p, i, Z, E, U[s], p.mu[s])
                z[s] = np.minimum(np.minimum(chance, 1) * E * ratio(U[s], untreated), U_star[s])
                if a < 1:
                    stopping[s] = min(ratio(max(treated - T, 0), treated), 1 - a) * A_star[s]

            U = U_star - z + H * p.c * I[..., None] + leaving_art(p, stopping)
            A = A_star - stopping
            A[..., 0] += z
            N = N - H * (aids + excess)
            out["new_infections"][i] += H * I
            out["aids_deaths"][i] += H * aids

        if once_a_year:
            I = infections(p, i, p.incidence[i] * np.mean(factors), S_before, N - with_hiv(U, A), p.incidence_ages)
            U = U + p.c * I[..., None]
            out["new_infections"][i] = I
        if p.calendar:
            N, U, A = migrated(N, U, A, p.migrants[:, 15:, i])
        out["population"][i], out["plhiv"][i], out["on_art"][i] = N, with_hiv(U, A), A.sum((2, 3))
        out["pregnant_prevalence"][i] = pregnant_prevalence(p, i, N, U, A, N_before, H_before)
    return out, infectious


def unchanged(tau):
    return 1.0


def project(dp_text, *, art=None, dropout=None, incidence=None, transmission=None, fertility_factor=1.0):
    """Results as [year, sex, age 15..80], with "years" and "pregnant_prevalence" as [year].

    `art`, `dropout` and `incidence` make a scenario: each gives a factor from the time at the start of a step.
    `transmission` is (r, iota, seed_time), with r a function of that time, and replaces the file's incidence.
    `fertility_factor` multiplies the relative fertility of all women with HIV.
    """
    p = read_inputs(dp_text, fertility_factor)
    scenario = (art, dropout, incidence)
    baseline = None
    if any(scenario) and transmission is None:  # with r(t), infections follow the infectious by themselves
        _, baseline = run(p, unchanged, unchanged, unchanged, None, None)
    return run(p, *(factor or unchanged for factor in scenario), transmission, baseline)[0]
