"""The reader of a file's age-sex part, on altered copies of the example."""

import zipfile

import numpy as np
import pytest
from spectrum.made_up_dp import renamed, with_block, without_block, write_pjnz
from support import EXAMPLE_PJNZ, real_file

import hivjax as hj

with zipfile.ZipFile(EXAMPLE_PJNZ) as _archive:
    DP = _archive.read("Exampleland.DP").decode()
YEARS = 61


def read(text):
    write_pjnz("altered.PJNZ", text)
    return hj.read_spectrum("altered.PJNZ")


def zipped(members):
    with zipfile.ZipFile("altered.PJNZ", "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return "altered.PJNZ"


@pytest.mark.parametrize(
    "members",
    [
        {"folder\\a.dp": DP.lstrip("\ufeff").replace("\r\n", "\n"), "__MACOSX/._a.dp": "?"},
        {"a.DP": DP.replace("6.35", '"6,35"', 1), "a.xml": "a damaged EPP part"},
    ],
    ids=["unix", "decimal comma"],
)
def test_the_way_it_was_saved_changes_nothing(members):
    found, usual = (hj.read_spectrum(path).to_pandas() for path in (zipped(members), EXAMPLE_PJNZ))
    np.testing.assert_array_equal(found["plhiv"], usual["plhiv"])


@pytest.mark.parametrize(
    ("alter", "message"),
    [
        (lambda: renamed(DP, "BigPop MV3", "BigPop MV4"), "<BigPop MV4> is of an unknown variant"),
        (lambda: renamed(DP, "SurvRate MV2", "SurvRate MV"), "<SurvRate MV> is of an unknown variant"),
        (lambda: renamed(DP, "FRRbyLocation MV", "FRRbyLocation MV2"), "<FRRbyLocation MV2> is of an unknown variant"),
        (lambda: without_block(DP, "TFR MV"), "no block <TFR>"),
        (lambda: with_block(DP, "ARTCoverageSelection MV", 2, [1]), "entered by CD4 stage"),
        (lambda: with_block(DP, "RegionalAdjustPopCBState MV", 2, [1]), "rescaled"),
        (lambda: with_block(DP, "EnterCOVID19Deaths_MV", 3, [1]), "COVID-19"),
        (lambda: with_block(DP, "OffARTMortRateMultiplier MV", 2, [1.2]), "mortality off ART"),
        (lambda: with_block(DP, "NewARTPatAllocationMethod MV2", 2, [2]), "unknown method 2"),
        (lambda: with_block(DP, "HAARTBySexPerNum MV", 4, [0] * 56 + [1, 0, 0, 0, 0]), "count again"),
        (lambda: with_block(DP, "TFR MV", 2, [4] * 30), "30 values, where 61"),
        (lambda: with_block(DP, "TFR MV", 2, [4] * 62), "62 values for 61 years"),
        (lambda: with_block(DP, "MigrRate MV2", 4, ['"1,051"'] * YEARS), "which is not a number"),
        (lambda: with_block(DP, "TFR MV", 2, ["nan"] * YEARS), "impossible value"),
        (lambda: with_block(DP, "TFR MV", 2, ["four"] * YEARS), "'four', which is not a number"),
        (lambda: with_block(DP, "SurvRate MV2", 30, [1.5] * YEARS), "impossible value 1.5"),
        (lambda: with_block(DP, "FinalYear MV2", 2, [1e9]), "impossible value"),
        (lambda: DP[: len(DP) // 2], "cannot be projected"),
        (lambda: "", "no block <ValidVers>"),
        (lambda: "<a>\n" * 200_000, "more than 100,000 blocks"),
    ],
)
def test_what_is_unknown_or_not_covered_is_refused_by_name(alter, message):
    with pytest.raises(hj.HivjaxError, match=message):
        read(alter())


@pytest.mark.parametrize(
    ("alter", "message"),
    [
        (lambda: with_block(DP, "ValidVers MV", 2, ["6.9"]), "may have other rules"),
        (lambda: with_block(DP, "EpidemicTypeFromEPP MV", 2, ["CONCENTRATED"]), "concentrated epidemic"),
        (lambda: renamed(DP, "NewARTPatAllocationMethod MV2", "NewARTPatAllocationMethod MV"), "was not read"),
        (lambda: with_block(DP, "EPPPopulationAges MV", 2, [1]), "far from the file's own results"),
        (lambda: without_block(DP, "OnARTBySingleAge MV"), "people on ART, so those are not checked"),
        (lambda: with_block(DP, "HIVBySingleAge MV2", 17, [1e5] * YEARS), "14-year-olds with HIV"),
    ],
)
def test_what_is_in_doubt_is_warned_of_and_noted(alter, message):
    with pytest.warns(hj.HivjaxWarning, match=message):
        projection = read(alter())
    assert message in repr(projection)


def test_a_damaged_or_oversized_archive_is_refused(tmp_path):
    (tmp_path / "cut.PJNZ").write_bytes(EXAMPLE_PJNZ.read_bytes()[:5000])
    with pytest.raises(hj.HivjaxError, match="damaged"):
        hj.read_spectrum("cut.PJNZ")
    for members, message in [
        ({"a.DP": " " * 100_000_001}, "the limit"),
        ({"a.xml": ""}, r"no \.DP member"),
        ({"a.DP": DP, "b.DP": DP}, r"2 \.DP members"),
    ]:
        with pytest.raises(hj.HivjaxError, match=message):
            hj.read_spectrum(zipped(members))


def test_a_real_file_without_entrants_is_refused():
    with pytest.raises(hj.HivjaxError, match="5.562, which does not store the children"):
        hj.read_spectrum(real_file("Netherlands2017.PJNZ", "epp/files"))
