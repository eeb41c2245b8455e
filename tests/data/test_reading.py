import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import real_file

import hivjax as hj


def read(text, encoding="utf-8", **options):
    with open("table.csv", "wb") as file:
        file.write(text.encode(encoding))
    return hj.read_series("table.csv", **options)


@pytest.mark.parametrize(
    ("name", "location", "time", "expected"),
    [
        ("wdi_hiv_prevalence_en_2017.csv", "Malawi", 2015, [9.1]),
        ("wdi_hiv_prevalence_en_2023.xls", "MWI", 2021, [7.7]),
        ("wdi_population_en_2017.csv", "malawi", 1960, [3618604]),
        ("unaids_new_infections_1990_2022.csv", "Malawi", 1990, [110000, 99000, 120000, False]),
        ("unaids_new_infections_1990_2022.csv", "Afghanistan", 1990, [200, np.nan, 500, True]),
        ("who_gho_plhiv_long_2021.csv", "Malawi", 2020, [990000, 930000, 1100000, False]),
        ("who_gho_plhiv_long_2021.csv", "BTN", 2000, [500]),
        ("owid_people_living_with_hiv_1990_2017.csv", "Malawi", 1990, [393370.381741]),
        ("owid_art_coverage_2000_2017.csv", "Malawi", 2017, [71]),
        ("belgium_aids_1981_1993.csv", None, 1993, [240]),
        ("australia_aids_cases_quarterly.csv", None, 1988.75, [159]),
        ("who_gho_crosstab_one_year.csv", "Zambia", 2016, [1200000, 1200000, 1300000]),
    ],
)
def test_real_downloads(name, location, time, expected):
    row = hj.read_series(real_file(name), location).to_pandas().loc[time]
    np.testing.assert_equal(row.tolist()[: len(expected)], expected)
    assert row["below"] == (location in ("BTN", "Afghanistan"))


@pytest.mark.parametrize(
    "text",
    [
        "year,cases\n1991,1234.5\n1990,12\n1992,..\n",
        "Cases in town\n\nYEAR;CASES\n1990;12\n\n1991;1.234,5\nTotal;1.246,5\nSource: ministry\n",
        'sep=|\nYear|Cases|Notes\n1990|12|\n1991|"1,234.5"|revised\n',
        "Année\tCas\r\n1990\t12\r\n1991\t1\u00a0234,5\r\n",
        "1990,12\n1991,1234.5\n",
        "Modified,Period type,Period,Cases\n2021-10-11,Year,1990,12\n2021-10-11,Year,1991,1234.5\n",
        "when,cases\n1990-01-01,12\n1991-01-01 00:00:00,1234.5\n",
        ",year,cases\n0,1990.0,12\n1,1991.0,1234.5\n",
        (
            '"Data Source","Bank",\n\n"Country Name","Country Code","1989","1990 '
            '[YR1990]","1991",\n"Malawi","MWI","","12","1234.5",\n'
        ),
        "Country,1990,,,1991,,\n,Estimate,Low,High,Estimate,Low,High\nMalawi,12,10,14,1234.5,1000,1400\n",
        "Country,Period,Value\nMalawi,1991,1 234.5 [1 000 – 1 400]\nMalawi,1990,12 [10 – 14]\nMalawi,1992,No data\n",
    ],
)
def test_the_same_table_however_it_is_laid_out(text):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252"):
        series = read(text, encoding)
        assert (series.t.tolist(), series.value.tolist()) == ([1990, 1991], [12, 1234.5])


@settings(max_examples=60)
@given(
    st.lists(st.integers(0, 10**9), min_size=2, max_size=6),
    st.sampled_from(",;\t"),
    st.sampled_from([(".", ","), (",", "."), (",", " "), (".", "")]),
    st.integers(0, 3),
)
def test_a_number_is_read_rightly_or_the_file_is_refused(numbers, separator, marks, decimals):
    values = [round(number / 1000, decimals) for number in numbers]
    cells = [f"{value:,.{decimals}f}".translate({ord("."): marks[0], ord(","): marks[1]}) for value in values]
    text = f"year{separator}rate\n" + "".join(f'{1990 + i}{separator}"{cell}"\n' for i, cell in enumerate(cells))
    assert read(text, decimal=marks[0]).value.tolist() == values
    if marks[1] != "." or decimals or separator == ";":  # a lone 1.234 in a comma-separated file is taken as decimal
        try:
            assert read(text).value.tolist() == values
        except hj.HivjaxError as error:
            assert "decimal=" in str(error)


def test_workbooks():
    import datetime

    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("Data")
    for row in (
        ["Date", "cases", "cases_lower", "cases_upper"],
        [datetime.date(2020, 7, 2), 1.234, 1, 2],
        [datetime.date(2021, 1, 1), "<5"],
    ):
        sheet.append(row)
    book.save("book.xlsx")
    series = hj.read_series("book.xlsx")
    assert (series.t.tolist(), series.value.tolist(), series.below.tolist(), series.upper[0]) == (
        [2020.5, 2021],
        [1.234, 5],
        [False, True],
        2,
    )


BY_SEX = "country,year,sex,cases\nMalawi,1990,F,1\nMalawi,1990,M,2\nMali,1990,F,3\n"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("year,cases\n", {}, "no table"),
        ("<html><table>", {}, "web page"),
        ("\0\1\2\3\xff" * 9, {}, "not text|not a text|no table"),
        ("year,a,b\n1990,1,2\n", {}, "several value columns: 'a', 'b'"),
        ("year,a,b\n1990,1,2\n", {"column": "c"}, "no value column 'c'"),
        (BY_SEX, {}, "2 locations"),
        (BY_SEX, {"location": "Malwi"}, "Did you mean 'Malawi'"),
        (BY_SEX, {"location": "Malawi"}, "lines 2 and 3: duplicate time 1990.*'sex'.*where="),
        ("year;cases\n1990;1,234\n1991;2,345\n", {}, "decimal="),
        ("year,cases\n1990,319\n1991,1.170\n", {}, "decimal="),
        ("year,cases\n1990,319\n1991,1,170\n", {}, "line 3, has more cells"),
        ("year,cases\n1990,1\n1991,2\n1992,3 or 4\n", {}, "line 4: '3 or 4' is not a number"),
        ("year,cases\n1990,1\n199l,2\n", {}, "line 3: '199l' is not a time"),
        ("year,cases\n1990,1\n1991,2\n19992,3\n", {}, "'19992' is not a time"),
        ("date,cases\n01/02/2024,1\n01/03/2024,2\n", {}, "dayfirst"),
        ("year,cases\n2010-11,1\n2011-12,2\n", {}, "span two years"),
        ("country,1990,1991\nMali,...,-\n", {}, "no data for Mali"),
        ("year,cases,lower,upper\n1990,5,7,3\n", {}, "lower bound above"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(text, options, message):
    with pytest.raises(hj.HivjaxError, match=message):
        read(text, **options)


def test_the_options_settle_it():
    assert read(BY_SEX, location="malawi", where={"Sex": "m"}).value.tolist() == [2]
    assert read("date,cases\n01/02/2024,1\n", dayfirst=True).t.tolist() == [2024 + 31 / 366]
    assert read("step,cases\n0.5,1\n1.5,2\n", time="step").t.tolist() == [0.5, 1.5]
    assert read("country,indicator,1990,1991\nMali,deaths,1,2\nMali,cases,3,4\n", column="Cases").value.tolist() == [
        3,
        4,
    ]


def test_a_cumulative_series_that_falls_is_pointed_out():
    with pytest.warns(hj.HivjaxWarning, match="falls at 1991"):
        read("year,cumulative cases\n1990,5\n1991,4\n")


def test_a_huge_file_is_refused_at_once():
    with open("huge.csv", "wb") as file:
        file.truncate(10**9)
    with pytest.raises(hj.HivjaxError, match="limit of 50 MB"):
        hj.read_series("huge.csv")


def test_parameter_tables(tmp_path):
    (tmp_path / "sets.csv").write_text("My sets\nmember;beta;mu\n0;0,5;1e-2\n1;0,25;2\n")
    assert {name: v.tolist() for name, v in hj.read_parameters("sets.csv").items()} == {
        "beta": [0.5, 0.25],
        "mu": [0.01, 2],
    }
    (tmp_path / "sets.csv").write_text("beta,mu\n0.5,\n")
    with pytest.raises(hj.HivjaxError, match="line 2: 'mu' needs a plain number"):
        hj.read_parameters("sets.csv")
