"""The age-sex part of a Spectrum file, which is its .DP member, and the checks that the model covers it."""

from dataclasses import dataclass
from pathlib import PurePosixPath

import numpy as np
from jaxtyping import Float, Int

from hivjax.errors import DataError
from hivjax.spectrum.reading import results, versions
from hivjax.spectrum.reading.archive import Archive
from hivjax.spectrum.reading.blocks import NO_SUFFIX, Blocks
from hivjax.spectrum.reading.inputs import InputReader, Values
from hivjax.spectrum.reading.java_xml import LayoutError
from hivjax.spectrum.reading.results import SurveyRow
from hivjax.spectrum.reading.versions import Version

_YEARS = (1900, 2200)
_WEIGHTED = 3  # Spectrum's numbers for two ways of choosing who starts ART
_LOWEST_CD4_FIRST = 4
_SAME_CHILDREN = 0.01  # two tables of 14-year-olds may differ by this share of the largest number, from rounding
_NOT_COVERED = (  # a block, the row and the value that the model needs there, and what another value means
    ("ARTCoverageSelection", 2, 0, "ART that is entered by CD4 stage, or as a rate of starting"),
    ("RegionalAdjustPopCBState", 2, 0, "a population that is rescaled to given numbers"),
    ("EnterCOVID19Deaths", 3, 0, "deaths from COVID-19"),
    ("OffARTMortRateMultiplier", 2, 1, "a multiplier of mortality off ART"),
)


@dataclass(frozen=True, eq=False)
class AgeSexFile:
    name: str
    version: Version
    years: Int[np.ndarray, " years"]
    values: Values  # of the model's parameters
    incidence_is_of_all_ages: bool  # and not of those aged 15-49
    starts_lowest_cd4_first: bool
    stored: dict[str, Float[np.ndarray, "years sexes ages"]]
    surveys: list[SurveyRow]
    doubts: tuple[str, ...]  # what the file has that the model does not cover, or that had to be assumed


def read_age_sex(archive: Archive) -> AgeSexFile:
    raw = archive.required(".DP", "has no .DP member, so it holds no population or HIV inputs by age and sex.")
    saved_by = "an unknown program"
    try:
        blocks = Blocks(raw)
        version = Version.of(blocks.required("ValidVers", 1).text())
        blocks.has_decimal_comma = "," in version.text
        saved_by = f"Spectrum {version.text}"
        _require_covered(blocks, version, archive.label)
        return _read(archive, blocks, version)
    except LayoutError as error:
        raise DataError(
            f"{archive.label} cannot be projected: {error}. It was saved by {saved_by}, and the reader knows "
            f"Spectrum {versions.OLDEST} to {versions.NEWEST}."
        ) from None


def _require_covered(blocks: Blocks, version: Version, label: str) -> None:
    children = blocks.optional("ChAged14ByCD4Cat", 1)
    if version.number < versions.OLDEST and not (children and children.holds_a_number_but_zero()):
        raise DataError(
            f"{label} was saved by Spectrum {version.text}, which does not store the children who reach 15 with HIV. "
            f"Open it in Spectrum {versions.OLDEST} or later, and save it again."
        )
    for name, row, usual, feature in _NOT_COVERED:
        if (block := blocks.optional(name, 1)) and block.number(row) != usual:
            raise DataError(f"{label} has {feature} (<{block.tag}> is {block.text(row)}), which hivjax does not cover.")


def _read(archive: Archive, blocks: Blocks, version: Version) -> AgeSexFile:
    first, last = (int(blocks.required(name, 2).number(2, *_YEARS)) for name in ("FirstYear", "FinalYear"))
    if last <= first:
        raise LayoutError(f"its years go from {first} to {last}")
    years = np.arange(first, last + 1)
    values = InputReader(blocks, version, years).values()
    allocation = blocks.optional("NewARTPatAllocationMethod", 2)
    method = allocation.number() if allocation else _WEIGHTED
    if method not in (_WEIGHTED, _LOWEST_CD4_FIRST):
        raise LayoutError(f"it chooses who starts ART by the unknown method {method:g} (<NewARTPatAllocationMethod>)")
    stored = results.stored_results(blocks, len(years))
    surveys = results.surveys(blocks)
    doubts = [*version.doubts(), *_uncovered(archive, blocks), *_doubts_of_inputs(blocks, values)]
    doubts += [f"The block <{tag}> is of an unknown variant, and was not read." for tag in blocks.passed_over]
    return AgeSexFile(
        name=_name(archive),
        version=version,
        years=years,
        values=values,
        incidence_is_of_all_ages=bool(blocks.required("EPPPopulationAges", 1).number(most=1)),
        starts_lowest_cd4_first=method == _LOWEST_CD4_FIRST,
        stored=stored,
        surveys=surveys,
        doubts=tuple(dict.fromkeys(doubts)),
    )


def _name(archive: Archive) -> str:
    """That of the file, with any region. The country itself is there only as a number."""
    name = PurePosixPath(archive.label.replace("\\", "/")).stem
    region = Blocks(archive.optional(".PJN")).optional("Projection Parameters - Subnational Region Name2", NO_SUFFIX)
    return f"{name} ({region.text()})" if region and region.text() else name


def _uncovered(archive: Archive, blocks: Blocks) -> list[str]:
    """Features with which the rest of the model still runs."""
    found = []
    if archive.members(".HV") or archive.members(".RN"):
        found.append("The file also holds the Goals model, so its own results need not follow from its inputs.")
    if (kind := blocks.optional("EpidemicTypeFromEPP", 1)) and kind.text().upper() == "CONCENTRATED":
        found.append("The file is of a concentrated epidemic. Its risk groups and their own mortality are not covered.")
    if (leapfrog := blocks.optional("UseLeapfrog", 1)) and leapfrog.number(3):
        found.append("The file's results are from leapfrog (<UseLeapfrog MV>), with which no file was tested.")
    if (migrants := blocks.optional("HIVMigrantsByAgeSex", 1)) and migrants.holds_a_number_but_zero():
        found.append("The file's migrants with HIV (<HIVMigrantsByAgeSex MV>) are not covered. All resemble residents.")
    return found


def _doubts_of_inputs(blocks: Blocks, values: Values) -> list[str]:
    found = []
    entering = np.sum(values["entrants_untreated"] + values["entrants_treated"], axis=1)
    stored = results.stored_14_year_olds(blocks, len(entering))
    if stored is not None and np.abs(entering - stored).max() > _SAME_CHILDREN * max(stored.max(), 1):
        found.append(
            "The file's 14-year-olds with HIV by CD4 class (<ChAged14ByCD4Cat MV>) do not add up to its results for "
            "that age, so the wrong number may reach 15 with HIV."
        )
    if values["art_share"].any() and not values["art_count"].any():
        found.append(
            "The file has ART in percent from the start. In such files deaths were up to 6% from Spectrum's, and 28% "
            "in the first year of ART."
        )
    return found
