"""`hivjax paper`: what it says, what it leaves out, and that it compiles."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import REFERENCE, ROOT, SIR, model_of, real_file

import hivjax as hj
from hivjax.catalogue import ENTRIES
from hivjax.cli.main import run

MARKUP = r"50% of $x_1$ & #2 ~ ^ \input{secret} \\ {b} <script>"
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex") or not shutil.which("pdftotext"), reason="needs TeX")


def compiled(folder):
    """The PDF's text."""
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper"]
    for _ in range(2):
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace").stdout
    assert "Output written" in log and "Overfull" not in log and "undefined" not in log, log[-2000:]
    return subprocess.check_output(["pdftotext", "paper.pdf", "-"], cwd=folder, text=True)


def sections(folder):
    return re.findall(r"\\section\*?\{(.*)\}", Path(folder, "paper.tex").read_text("utf-8"))


@pytest.fixture(scope="module")
def sica(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sica") / "paper"
    assert run(["paper", "sica", "--out", str(folder)]) == 0
    return folder


def test_the_paper_on_sica_has_every_part_and_the_published_numbers(sica):
    text = (sica / "paper.tex").read_text("utf-8")
    assert len(sections(sica)) == 5 and "Notes" not in sections(sica)
    assert r"\frac{\mathrm{d}C}{\mathrm{d}t} &= \phi I - (\mu + \omega) C" in text
    assert r"\mathcal{R}_{0} = 1.828$" in text and r"\Upsilon_{\beta} &= 1" in text and "P(z) &= z^{4}" in text
    assert all((sica / name).exists() for name in re.findall(r"\\fitted\{(\w+\.pdf)\}", text))
    assert "The formula above gives the column ``Endemic''" in text
    states = pd.read_csv(sica / "states.csv")
    assert states.iloc[1, :4].tolist() == pytest.approx([76.5820, 3.9959, 38.3171, 0.2973], abs=1e-4)
    assert pd.read_csv(sica / "elasticities.csv", index_col=0).loc["beta"].item() == pytest.approx(1)


@needs_latex
def test_it_compiles(sica):
    assert "The basic reproduction number" in compiled(sica)


def test_an_edited_paper_is_not_overwritten(sica, capsys):
    before = (sica / "paper.tex").read_bytes()
    assert run(["paper", "vertical_delay", "--out", str(sica)]) == 2 and "--overwrite" in capsys.readouterr().err
    with pytest.raises(hj.HivjaxError, match="overwrite"):
        hj.write_paper(sica, hj.load_model("vertical_delay"))
    assert (sica / "paper.tex").read_bytes() == before


def test_the_page_has_the_diagram_and_the_equations_and_needs_no_network(sica):
    hj.write_report("model.html", hj.load_model("sica"))
    for page in (sica / "report.html", Path("model.html")):
        html = page.read_text("utf-8")
        assert "The flows." in html and "The equations." in html
        assert "<script" not in html and not re.search(r'(src|href)="(?!data:|#)', html)


def test_users_text_stays_text():
    text = SIR.replace("min = 0 }", f"min = 0, doc = '[1] {MARKUP}' }}")
    hj.write_paper("out", model_of(f"name = '{MARKUP}'\ndoc = '{MARKUP}'\ntime_unit = '\\relax%'\n{text}"))
    source = Path("out/paper.tex").read_text("utf-8")
    assert r"\input" not in source and r"\relax" not in source
    assert "<script>" not in Path("out/report.html").read_text("utf-8")
    if not needs_latex.args[0]:
        printed = " ".join(compiled("out").split())
        assert printed.count(r"\input{secret}") >= 3 and printed.count("50% of") >= 3


@pytest.mark.slow
def test_what_a_model_lacks_is_left_out_with_the_reason():
    decay = model_of('[initial]\nX = 1\n[parameters]\nk = 2\n[equations]\nX = "3 - k * X"')
    notes = hj.write_paper("decay", decay)
    assert "The basic reproduction number" not in sections("decay") and "Steady states" in sections("decay")
    assert any("infected" in note for note in notes) and r"X^{*} &= \frac{3}{k}" in Path("decay/paper.tex").read_text()

    trend = model_of(SIR).replace({"beta": hj.Step(0.5, 0.3, at=5)})
    (note,) = hj.write_paper("trend", trend)
    assert "neither constant nor periodic" in note and "Sensitivity" not in sections("trend")
    hj.write_paper("frozen", trend, at=20)
    assert r"\mathcal{R}_{0} = 1.2$" in Path("frozen/paper.tex").read_text("utf-8")


@pytest.mark.slow
def test_without_sympy_a_paper_names_the_extra_and_a_diagram_has_names():
    script = """
import sys
sys.modules["sympy"] = None
import hivjax as hj
from hivjax.cli.main import run
assert r"$\\mathrm{infection}$" in [text.get_text() for text in hj.plot.diagram(hj.load_model("sica")).texts]
sys.exit(run(["paper", "sica", "--out", "out"]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 2 and "[symbolic]" in done.stderr and not Path("out").exists(), done.stderr


@needs_latex
@pytest.mark.slow
@pytest.mark.parametrize("name", [*ENTRIES, ROOT / "tests" / "models" / "coinfection.toml"])
def test_each_catalogue_model_compiles(name):
    assert run(["paper", str(name), "--out", "out"]) == 0
    assert "Parameters and initial values" in compiled("out")
    if name in REFERENCE:
        r0 = pd.read_csv("out/thresholds.csv", index_col=0).loc["R0"].item()
        assert r0 == pytest.approx(float(hj.r0(hj.load_model(name))), rel=1e-6)


@needs_latex
@pytest.mark.slow
def test_sbml_compiles():
    assert run(["paper", str(real_file("models/BIOMD0000000663.xml", "sbml")), "--out", "out"]) == 0
    assert "The model is" in compiled("out")
