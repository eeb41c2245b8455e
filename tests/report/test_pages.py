"""Pages written from Python, and the labels and units in them."""

from pathlib import Path

import numpy as np
import pytest
from support import SIR, model_of

import hivjax as hj
from hivjax.cli.main import run

LABELLED = SIR + '[outputs]\nseen = { value = "I / 10", unit = "percent", label = "Prevalence <all ages>" }\n'


def test_a_page_has_a_section_for_each_result():
    model = model_of(LABELLED)
    sol = hj.simulate(model, times=np.arange(10))
    fit = hj.fit(model, {"seen": hj.synthesize(model, "seen", np.arange(1, 10), spread=0.05)}, ["beta"], starts=2)
    results = [model, sol, fit, hj.compare(model, {"<b>less": {"beta": 0.3}}, between=(0, 9)), sol.to_pandas()]
    hj.write_report("page.html", *results)
    page = Path("page.html").read_text("utf-8")
    assert page.count("<section>") == len(results) and page.count("data:image/png") == 4
    assert "Prevalence &lt;all ages&gt; (percent): data" in page and "&lt;b&gt;less" in page and "<b>" not in page
    for ax in (hj.plot.trajectories(sol, "seen"), hj.plot.fit(fit)):
        assert ax.get_ylabel() == "Prevalence <all ages> (percent)"


def test_nothing_is_overwritten_or_half_written():
    Path("page.html").write_text("mine")
    with pytest.raises(hj.HivjaxError, match="exists"):
        hj.write_report("page.html", model_of(SIR))
    with pytest.raises(hj.HivjaxError, match="cannot show a dict"):
        hj.write_report("page.html", model_of(SIR), {}, overwrite=True)
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


def test_the_tables_of_a_command_have_labels_and_units(capsys):
    Path("model.toml").write_text(LABELLED)
    assert run(["simulate", "model.toml", "--until", "9", "--out", "out"]) == 0
    assert "Prevalence <all ages>  percent" in capsys.readouterr().out
    assert Path("out/trajectories.csv").read_text().startswith("time,S,I,R,seen\n")
