"""The reader of PJNZ files, on the synthetic example and on altered copies of it."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from spectrum import make_example as made
from support import EXAMPLE_PJNZ

import hivjax as hj
from hivjax.cli.main import run
from hivjax.spectrum.regions import art_numbers

with zipfile.ZipFile(EXAMPLE_PJNZ) as _archive:
    XML = _archive.read("Exampleland.xml").decode()


def archive(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile("altered.PJNZ", "w", method) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return "altered.PJNZ"


def altered(old, new):
    assert old in XML
    return archive({"a.xml": XML.replace(old, new)})


@pytest.mark.parametrize("name", made.TRUTH)
def test_both_layouts_give_what_was_written(name):
    region = hj.read_pjnz(EXAMPLE_PJNZ)[name]
    assert region.surveys.t.tolist() == [year + 0.5 for year in made.SURVEYS]
    assert region.surveys.standard_error.tolist() == [0.5] * 3
    assert set(region.clinics.site) == {f"{name} clinic {number}" for number in "1234"}
    assert set(zip(region.clinics.t - 0.5, region.clinics.routine, region.clinics.tested)) == {
        *((year, False, 400) for year in made.SENTINEL),
        *((year, True, 2000) for year in made.ROUTINE),
    }
    assert (region.census.t - 0.5).tolist() == made.CENSUS
    assert (region.country, region.last_year, region.notes) == ("Exampleland", 2025, ())


@pytest.mark.parametrize(
    "members",
    [
        {"A.XML": XML, "a.DP": "", "epptmplt/other.xml": "<a/>", "__MACOSX/._A.XML": "?"},
        {"folder\\a.xml": "\ufeff" + XML.replace("\n", "\r\n")},
        {"a.xml": XML.replace("UTF-8", "UTF-16").encode("utf-16")},
    ],
    ids=["other members", "windows", "utf-16"],
)
def test_the_way_it_was_saved_changes_nothing(members):
    found, usual = (hj.read_pjnz(path)["Coast"].clinics for path in (archive(members), EXAMPLE_PJNZ))
    np.testing.assert_array_equal(found.value, usual.value)


def test_an_untested_version_is_noted():
    assert "saved by EPP 2026_R1" in hj.read_pjnz(altered("2020_R2", "2026_R1"))["Coast"].notes[0]


def test_a_fit_that_was_calibrated_afterwards_is_taken_from_its_final_curves():
    mode = '<void property="dataInputMode">'
    xml = XML.replace(mode, f'<void property="calibrationType">{made.member("ToLastSurvey")}</void>{mode}')
    curves = (
        "2000,9,9\n==\nLand\\Coast:BOTH,NO,50.0\nPOP 1 INC 1\n2000,7.5,0.5,100\n2001,7,0.4,100\n=\n2000,-1,0,0,0\n=="
    )
    coast, highlands = hj.read_pjnz(archive({"a.xml": xml, "b.SPT": curves})).values()
    found = {output: series.value.tolist() for output, series in coast.stored.items()}
    assert found == {"prevalence_percent": [7.5, 7], "incidence_percent": [0.5, 0.4]}
    assert not highlands.stored and "No such curve" in highlands.notes[0]


@pytest.mark.parametrize(("counted", "is_kept"), [([10, 40, 90], True), ([10, 20, 0], False)])
def test_stored_counts_are_kept_only_if_they_match_the_stored_prevalence(counted, is_kept):
    arrays = {
        "annualPrevalences": [0.01, 0.02, 0.03],
        "annualPopWithHIV": [1000, 2000, 3000],
        "annualNumWithHIV": counted,
        "annualNumNewHIV": [10, 32, 55],
    }
    seed_year = '<void property="priorT0vr">'
    added = "".join(f'<void property="{name}">{made.value(array)}</void>' for name, array in arrays.items())
    region = hj.read_pjnz(altered(seed_year, added + seed_year))["Coast"]
    if is_kept:
        assert region.stored["living_with_hiv_persons"].value.tolist() == counted and not region.notes
        assert region.stored["new_infections_persons"].value.tolist() == arrays["annualNumNewHIV"]
    else:
        assert region.stored.keys().isdisjoint(["living_with_hiv_persons", "new_infections_persons"])
        assert "not its prevalence times its population" in region.notes[0]


def test_a_clinic_stays_one_clinic_and_its_routine_testing_has_its_own_effect():
    region = hj.read_pjnz(EXAMPLE_PJNZ)["Coast"]
    assert region.data["anc_prevalence_percent"].likelihood == "split_sites"
    assert "40 values from 4 clinics" in repr(region)


def test_art_numbers_are_those_under_50_at_mid_year():
    found = [art_numbers(region) for region in hj.read_pjnz(EXAMPLE_PJNZ).values()]
    in_2015 = sum(series.between(2015, 2016).value.item() for series in found)
    assert in_2015 == pytest.approx(0.8 * (134e3 + 150e3) / 2)  # the ends of 2014 and 2015, on the example's line


def test_surveys_under_an_unknown_name_do_not_vanish_unremarked():
    region = hj.read_pjnz(altered('"surveyData"', '"householdSurveys"'))["Coast"]
    assert "No list of household surveys" in region.notes[-1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("GENERALIZED", "CONCENTRATED", "concentrated epidemic.*Coast, Highlands"),
        ("GENERALIZED", "MIXED", "layout that hivjax does not know.*MIXED"),
        ("sets.Workset", "sets.Other", "does not know: its XML holds no EPP workset"),
        ('"pop15to49"', '"adults"', "does not know: `pop15to49` is missing.*tested on 2018_R2 and 2020_R2"),
        ("<double>600000</double>", "<double>NaN</double>", "`pop15to49` holds the impossible value nan"),
        ("<double>600000</double>", "<double>600 000</double>", "where a number should be"),
        ('length="56"', 'length="2000000000"', "not an array of at most"),
        ('length="56"', 'length="50"', "outside its length"),
        ("<string>Highlands</string>", "<string>Coast</string>", "same name"),
        ("<string>Coast</string>", '<object idref="gone"/>', "refers to something"),
        ("</java>", "", "damaged: its XML cannot be read"),
        ("<java>", '<!DOCTYPE java [<!ENTITY a "b">]><java>', "declares a document type"),
        ("<java>", "<java>" + "<a>" * 100 + "</a>" * 100, "nested more than 64 deep"),
    ],
)
def test_xml_that_cannot_be_used_is_explained(old, new, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.read_pjnz(altered(old, new))


def test_archives_that_cannot_be_used_are_explained(monkeypatch):
    def refusal(path):
        with pytest.raises(hj.HivjaxError) as caught:
            hj.read_pjnz(path)
        return str(caught.value)

    assert "no EPP part" in refusal(archive({"a.DP": "Spectrum alone"}))
    assert "2 .xml members" in refusal(archive({"a.xml": XML, "b.xml": XML}))
    assert "not compressed as Spectrum does" in refusal(archive({"a.xml": XML}, zipfile.ZIP_BZIP2))
    assert "unpacks to more than 100 MB" in refusal(archive({"a.xml": b" " * 100_000_001}))
    raw = EXAMPLE_PJNZ.read_bytes()
    for damaged in (raw[: len(raw) // 2], raw[:4000] + bytes(50) + raw[4050:], b"year,cases\n"):
        Path("damaged.PJNZ").write_bytes(damaged)
        assert "is damaged, or is not a PJNZ file" in refusal("damaged.PJNZ")
    monkeypatch.setattr("hivjax.spectrum.reading.java_xml.MOST_ELEMENTS", 1000)
    assert "more than 1000 elements" in refusal(EXAMPLE_PJNZ)


def test_inspect(capsys):
    assert run(["inspect", str(EXAMPLE_PJNZ)]) == 0
    text = capsys.readouterr().out
    assert "Regions (2): Coast; Highlands" in text
    assert "40 values, 1992 to 2020, from 4 sites; 12 are of routine testing" in text
    assert run(["inspect", str(EXAMPLE_PJNZ), "--location", "high", "--json"]) == 0
    (region,) = json.loads(capsys.readouterr().out)["regions"]
    assert (region["location"], len(region["clinics"]), region["surveys"][0]["time"]) == ("Highlands", 40, 2005.5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit {} --location Desert", "Coast"),
        ("fit {} --until 2200", "--until must be a year"),
        ("fit {} --observe S", "takes no --observe"),
        ("fit national {}", "Give it alone"),
        ("inspect {} --sheet 1", "not a table"),
    ],
)
def test_mistakes_on_the_command_line(line, message, capsys):
    assert run([word.format(EXAMPLE_PJNZ) for word in line.split()]) == 2
    assert message in capsys.readouterr().err
