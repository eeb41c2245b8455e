"""The inputs of the age-sex model in a .DP member, as the values of its parameters.

Yearly inputs begin with the file's second year, since the first only has the population to start from.
"""

import numpy as np
from jaxtyping import Float

from hivjax.spectrum.groups import (
    AGE_GROUPS,
    ALL_BANDS,
    BAND_OF_AGE,
    BAND_WIDTH,
    CD4_CEILINGS,
    FIRST_AGE,
    OPEN_AGE,
    UNDER_50,
    beers_weights,
)
from hivjax.spectrum.reading.blocks import NO_SUFFIX, Block, Blocks
from hivjax.spectrum.reading.java_xml import LayoutError
from hivjax.spectrum.reading.versions import Version

Values = dict[str, np.ndarray]

_STAGES = len(CD4_CEILINGS)
_FERTILE_BANDS = UNDER_50 // BAND_WIDTH
_SEX = np.arange(2)[:, None]
_CHILD_STATUSES = 7  # four routes of infection without ART, and then three durations on it
_UNTREATED_STATUSES = 4
_STAGE_OF_CHILD_CLASS = np.array(  # how a child's CD4 class, from the highest down, is shared among adult stages
    [
        [1, 0, 0, 0, 0, 0, 0],
        [1, 0, 0, 0, 0, 0, 0],
        [1, 0, 0, 0, 0, 0, 0],
        [0, 1, 0, 0, 0, 0, 0],
        [0, 0, 2 / 3, 1 / 3, 0, 0, 0],
        [0, 0, 0, 0, 0.35, 0.21, 0.44],
    ]
)
_SYMPTOMATIC_STAGE = 3  # 200-249, which stands for those whom symptoms made eligible under a threshold of 200
_SPECIAL_GROUP_ROWS = range(4, 10)
_PREGNANT_WOMEN_ROW = 3
_ROUNDED_SHARES = 0.02  # by which percentages that were typed in may miss their total
_ROUNDING = 1e-6  # in persons: Spectrum leaves counts a little below zero


def by_sex(first_row: int, rows: int) -> np.ndarray:
    """The rows of a block that has these many for men, and then as many for women."""
    return first_row + rows * _SEX + np.arange(rows)


class InputReader:
    def __init__(self, blocks: Blocks, version: Version, years: np.ndarray) -> None:
        self.blocks = blocks
        self.version = version
        self.years = years
        self.count = len(years)
        self.to_single_ages = beers_weights(version.has_middle_panel_to_74)

    def values(self) -> Values:
        return (
            self._demography()
            | self._entrants()
            | self._fertility()
            | self._incidence()
            | self._natural_history()
            | self._treatment()
        )

    def _yearly(self, block: Block, rows: int | np.ndarray, least: float = 0.0, most: float = np.inf) -> np.ndarray:
        return block.yearly(np.asarray(rows), self.count, least, most)[1:]

    def _demography(self) -> Values:
        blocks = self.blocks
        survival = self._yearly(blocks.required("SurvRate", 2), by_sex(3, OPEN_AGE + 2), most=1)
        totals = self._yearly(blocks.required("MigrRate", 2), np.array([4, 6]), least=-np.inf)
        shares = self._yearly(blocks.required("MigrAgeDist", 2), by_sex(3, ALL_BANDS), least=-np.inf)
        migrants = totals[..., None] * _summing_to_one(shares) @ self.to_single_ages
        if not self.version.has_calendar_years:  # half of them have a birthday before the year ends
            half = migrants / 2
            migrants[..., :OPEN_AGE] = half[..., :OPEN_AGE]
            migrants[..., 1:] += half[..., :-1]
        return {
            "initial_population": self._population()[0, :, FIRST_AGE:],
            "survival": survival[..., FIRST_AGE:-1],
            "survival_over_80": survival[..., -1],
            "migrants": migrants[..., FIRST_AGE:],
        }

    def _population(self) -> Float[np.ndarray, "years sexes 81"]:
        return self.blocks.required("BigPop", 3).rows(by_sex(3, OPEN_AGE + 1), self.count)

    def _entrants(self) -> Values:
        """Each year's are the 14-year-olds of the year before."""
        classes = len(_STAGE_OF_CHILD_CLASS)
        rows = by_sex(2, classes * _CHILD_STATUSES).reshape(2, classes, _CHILD_STATUSES)
        children = self.blocks.required("ChAged14ByCD4Cat", 1).yearly(rows, self.count, least=-_ROUNDING)[:-1].clip(0)
        by_stage = np.einsum("ysct,cm->tyms", children, _STAGE_OF_CHILD_CLASS)
        uninfected = self._population()[:-1, :, FIRST_AGE - 1] - children.sum((2, 3))
        if (uninfected < 0).any():
            raise LayoutError("it has more 14-year-olds with HIV than 14-year-olds")
        return {
            "entrants": uninfected,
            "entrants_untreated": by_stage[:_UNTREATED_STATUSES].sum(0),
            "entrants_treated": by_stage[_UNTREATED_STATUSES:].sum(0),
        }

    def _fertility(self) -> Values:
        blocks = self.blocks
        bands = np.arange(_FERTILE_BANDS)
        band_of_age = BAND_OF_AGE[:UNDER_50]
        shares = _summing_to_one(self._yearly(blocks.required("ASFR", 1), 3 + bands))
        total = self._yearly(blocks.required("TFR", 1), 2)
        on_art = blocks.required("RatioWomenOnART", 1, 2)
        by_band = on_art.row(2, _FERTILE_BANDS) if on_art.variant == 2 else np.full(_FERTILE_BANDS, on_art.number())
        location = blocks.optional("FRRbyLocation", 1)
        factor = location.number() if location else 1.0
        return {
            "fertility": (total[:, None] * shares / BAND_WIDTH)[:, band_of_age],
            "hiv_fertility_by_age": factor * self._yearly(blocks.required("HIVTFR", 3, 4), 2 + bands)[:, band_of_age],
            "hiv_fertility_by_cd4": blocks.required("FertCD4Discount", 1).row(2, _STAGES, skip=1),
            "hiv_fertility_on_art": factor * by_band[band_of_age],
        }

    def _incidence(self) -> Values:
        blocks = self.blocks
        source = int(blocks.required("IncidenceOptions", 1).number(most=10))
        incidence = self._yearly(blocks.required("IncidenceByFit", 3, 4), 2 + source, most=100) / 100
        if blocks.required("EPPPrevAdj", 1).number():  # Spectrum scaled it towards EPP's prevalence
            incidence = incidence * self._yearly(blocks.required("IncidenceAdjustmentFactor", 1), 2)
        if sexes := blocks.optional("HIVSexRatio", 1):
            sex_ratio = self._yearly(sexes, 2 if sexes.cells(2) else 3)
        else:
            pattern = int(blocks.required("IncEpidemicRGIdx", 1).number(most=100))
            sex_ratio = self._yearly(blocks.required("SexRatioByEpidPatt", 1), 3 + pattern)
        age_ratios = self._yearly(blocks.required("DistOfHIV", 2), by_sex(3, ALL_BANDS)) @ self.to_single_ages
        return {
            "incidence_rate": incidence,
            "sex_ratio": sex_ratio,
            "age_ratios": age_ratios[..., FIRST_AGE:].clip(0),
            "art_infectiousness": np.array(1 - blocks.required("AdultInfectReduc", 1).number(most=1)),
        }

    def _natural_history(self) -> Values:
        blocks = self.blocks
        durations = ("0to6", "7to12", "Gt12")
        progression = _by_stage(blocks.required("AdultAnnRateProgressLowerCD4", 1), 3, 4)
        progression[-1] = 0  # the file has filler there
        values = {
            "stage_at_infection": _by_stage(blocks.required("AdultDistNewInfectionsCD4", 1), 3, 4, most=100) / 100,
            "progression": progression,
            "untreated_mortality": _by_stage(blocks.required("AdultMortByCD4NoART", 1), 3, 4),
        }
        if (np.abs(values["stage_at_infection"].sum(0) - 1) > _ROUNDED_SHARES).any():
            raise LayoutError("the percentages of <AdultDistNewInfectionsCD4 MV> do not add up to 100")
        for k, duration in enumerate(durations, 1):
            values[f"art_mortality_{k}"] = _by_stage(blocks.required(f"AdultMortByCD4WithART{duration}", 2), 2, 3)
        if excess := blocks.optional("AdultNonAIDSExcessMort", 1):
            rates = {"excess_mortality": _by_stage(excess, 2, 4), "excess_mortality_on_art": _by_stage(excess, 3, 5)}
            values |= rates if np.any(list(rates.values())) else {}
        trend = np.ones((self.count - 1, len(durations)))
        if trends := blocks.optional("MortalityRates", 1, 2):
            trend = self._yearly(trends, np.array([2, 2, 3 if trends.variant == 2 else 2]))
        multiplier = blocks.optional("MortalityRatesMultiplier", 1)
        return values | {
            "art_mortality_trend": trend,
            "art_mortality_factor": np.array(multiplier.number() if multiplier else 1.0),
        }

    def _treatment(self) -> Values:
        blocks = self.blocks
        lost = self._yearly(blocks.required("PercLostFollowup", 1), 2, most=100) / 100
        if (lost == 1).any():
            raise LayoutError("<PercLostFollowup MV> has everyone drop out of ART in a year")
        weight = blocks.optional("NewARTPatAlloc", 1)
        return (
            self._targets()
            | self._eligibility()
            | {
                "dropout_rate": -np.log1p(-lost),
                "median_cd4_at_start": self._yearly(blocks.required("MedCD4CountInit", 1), 2),
                "weight_of_mortality": np.array(weight.number(most=1) if weight else 0.5),
            }
        )

    def _targets(self) -> Values:
        blocks = self.blocks
        rows = np.array([4, 5])
        reported = blocks.required("HAARTBySex", 1).yearly(rows, self.count)
        is_percent = blocks.required("HAARTBySexPerNum", 1).yearly(rows, self.count, most=1) > 0
        if (reported[is_percent] > 100).any():
            raise LayoutError("<HAARTBySex MV> has a percentage above 100")
        if np.any(np.maximum.accumulate(is_percent & (reported > 0)) & ~is_percent):
            raise LayoutError("its ART is a count again after a percentage, for which Spectrum's rule is not known")
        counts = reported
        flag = blocks.optional("AdultARTAdjFactorFlag", NO_SUFFIX)
        if flag is None or flag.number():
            if moved := blocks.optional("AdultPatsAllocToFromOtherRegion", NO_SUFFIX):
                counts = counts + moved.yearly([3, 4], self.count, least=-np.inf)
            if factors := blocks.optional("AdultARTAdjFactor", NO_SUFFIX):
                counts = counts * factors.yearly([3, 4], self.count)
        counts = np.where(is_percent, 0, counts)
        if (counts < 0).any():
            raise LayoutError("it gives more patients on ART to other regions than it has")
        if counts[0].any():
            raise LayoutError("it has adults on ART in its first year, when the model has no one with HIV")
        return {
            "art_count": counts[1:],
            "art_share": np.where(is_percent, reported / 100, 0)[1:],
            "art_is_share": is_percent[1:].astype(float),
        }

    def _eligibility(self) -> Values:
        years = self.years[1:]
        threshold = self._yearly(self.blocks.required("CD4ThreshHoldAdults", 1), 2)[:, None]
        groups = self.blocks.required("PopsEligTreat", 1)

        def in_force(row: int) -> np.ndarray:
            is_used, _, since = groups.row(row, 3)
            return (is_used > 0) & (years >= since)

        special = sum(in_force(row) * groups.row(row, 2, most=100)[1] / 100 for row in _SPECIAL_GROUP_ROWS)
        is_for_everyone = threshold > CD4_CEILINGS[1]  # files write 750 or 999
        by_count = (threshold >= CD4_CEILINGS) | is_for_everyone
        by_symptoms = (threshold == CD4_CEILINGS[_SYMPTOMATIC_STAGE + 1]) & (np.arange(_STAGES) == _SYMPTOMATIC_STAGE)
        return {
            "eligible_by_cd4": by_count.astype(float),
            "eligible_by_symptoms": by_symptoms.astype(float),
            "special_eligible": np.minimum(special, 1),
            "pregnant_eligible": in_force(_PREGNANT_WOMEN_ROW).astype(float),
        }


def _by_stage(block: Block, men: int, women: int, most: float = np.inf) -> Float[np.ndarray, "stages sexes groups"]:
    """Each row has the stages of the first age group, then those of the second, and so on."""
    values = block.rows([men, women], len(AGE_GROUPS) * _STAGES, most=most)
    return values.reshape(len(AGE_GROUPS), _STAGES, 2).transpose(1, 2, 0)


def _summing_to_one(shares: np.ndarray) -> np.ndarray:
    """Over the last axis. Shares whose sum is zero stay as they are."""
    total = shares.sum(-1, keepdims=True)
    return shares / np.where(total == 0, 1, total)
