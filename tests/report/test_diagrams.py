"""Flow diagrams: what they show, that nothing in them overlaps, and their files."""

import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
import random_models
from drawn_diagram import Measured, random_graph
from support import ROOT, SIR, model_of

import hivjax as hj
from hivjax.catalogue import ENTRIES
from hivjax.report.diagram.drawing import draw
from hivjax.report.diagram.graph import graph_of
from hivjax.report.diagram.layout import layout_of

COINFECTION = ROOT / "tests" / "models" / "coinfection.toml"
PAGE = 510  # 18 cm, in points
MARKUP = r"</svg><script>\input{x}$%&#~^ é"
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")


def word(name):
    return r"\mathrm{" + name.replace("_", r"\_") + "}"


def joining(pairs):
    """A model with a flow for each pair of compartments."""
    names = dict.fromkeys(name for pair in pairs for name in pair)
    return hj.Model(
        lambda t, y, p: {f"move_{i}": hj.Flow(a, b, y[a]) for i, (a, b) in enumerate(pairs)},
        initial=dict.fromkeys(names, 1.0),
    )


def compiled(name):
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", name]
    log = subprocess.run(command, capture_output=True, text=True, errors="replace").stdout
    assert "Output written" in log and "(1 page," in log and "Overfull" not in log, log[-2000:]
    return log


def test_each_flow_is_an_arrow_between_its_own_boxes():
    drawn = Measured(hj.plot.diagram(hj.load_model("sica"), labels="names"))
    assert drawn.arrows == {
        (None, "S", word("recruitment")),
        ("S", "I", word("infection")),
        ("I", "C", word("treatment")),
        ("C", "I", word("default")),
        ("I", "A", word("progression")),
        ("A", "I", word("aids_treatment")),
        *((name, None, word(f"deaths_{name}")) for name in "SIC"),
        ("A", None, f"{word('aids_deaths')} + {word('deaths_A')}"),
    }
    shaded = [name for name, patch in zip(drawn.names, drawn.patches) if patch.get_facecolor() != (1, 1, 1, 1)]
    assert shaded == ["I", "C", "A"]
    assert drawn.labels[np.argmax([stroke.get_linewidth() for stroke in drawn.strokes])] == word("infection")


def test_arrows_have_their_rates_though_only_the_equations_are_given():
    equations = """[equations]
S = "20 - beta * S * I - gamma * S"
I = "I * (beta * S - gamma)"
R = "gamma * I"
[new_infections]
I = "beta * S * I"
"""
    model = model_of(SIR.partition("[flows]")[0] + equations)
    expected = {(None, "S", "20"), ("S", "I", r"\beta S I"), ("S", None, r"\gamma S"), ("I", "R", r"\gamma I")}
    assert Measured(hj.plot.diagram(model)).arrows == expected


def test_names_cannot_label_equations():
    model = model_of('[initial]\nx = 1\nz = 1\n[equations]\nx = "x - x * z"\nz = "x * z - z"')
    with pytest.raises(hj.HivjaxError, match=r"\[equations\]"):
        hj.plot.diagram(model, labels="names")


@pytest.mark.parametrize("name", ENTRIES)
def test_the_catalogue_fits_a_page_with_no_overlap_and_no_crossing(name):
    model = hj.load_model(name)
    drawn = Measured(hj.plot.diagram(model))
    assert (drawn.faults(), drawn.crossings, drawn.legend) == ([], 0, [])
    assert len(drawn.boxes) == len(model.compartments) and drawn.frame.width < PAGE


def test_ten_compartments_have_only_the_crossing_that_they_must():
    drawn = Measured(hj.plot.diagram(hj.load_model(COINFECTION)))
    assert (drawn.faults(), drawn.crossings, len(drawn.lines)) == ([], 1, 31)
    assert ("I_{\\mathrm{TH}}", "L_{H}", r"\tau_{H} I_{\mathrm{TH}}") in drawn.arrows and drawn.frame.width < 1.1 * PAGE


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 20))])
def test_random_models(seed):
    model = random_models.draw(seed).model
    drawn = Measured(hj.plot.diagram(model))
    assert drawn.faults() == [] and drawn.crossings <= 1 and len(drawn.boxes) == len(model.compartments)


@pytest.mark.parametrize(
    "count", [1, 2, 5, 8, *(pytest.param(count, marks=pytest.mark.slow) for count in (3, 6, 9, 10, 12, 15, 24))]
)
def test_random_graphs_labelled_with_rates(count):
    graph = random_graph(seed=count, count=count)
    drawn = Measured(draw(layout_of(graph)))
    assert drawn.faults() == [] and drawn.crossings <= max(count // 2 - 1, 0)
    assert drawn.ends == [(arrow.source, arrow.target) for arrow in graph.arrows]


def test_a_long_label_goes_in_a_legend():
    graph = graph_of(model_of(SIR))
    rate = r"\beta (" + " + ".join(rf"\eta_{{{stage}}} I_{{{stage}}}" for stage in range(9)) + ")/N"
    drawn = Measured(draw(layout_of(graph._replace(arrows=(graph.arrows[0]._replace(label=rate), graph.arrows[1])))))
    assert ("S", "I", r"\mathrm{(a)}") in drawn.arrows and drawn.faults() == []
    assert drawn.legend == [rf"\mathrm{{(a)}}\ \ {{{rate}}}"]


def test_strata_ages_and_terms_of_equations():
    drawn = Measured(hj.plot.diagram(hj.load_model("risk_groups"), labels="names"))
    infected = r"I_{\mathrm{sex},\mathrm{risk},\mathrm{stage}}"
    assert (infected, infected, word("progression")) in drawn.arrows
    assert (r"S_{\mathrm{sex},\mathrm{risk}}", None, f"- {word('S_equation')}") in drawn.arrows
    aged = Measured(hj.plot.diagram(hj.load_model("pulse_art"), labels="names"))
    assert (r"I(\mathrm{age})", None, word("treatment")) in aged.arrows


def test_pulses_are_dashed_and_point_the_way_that_they_move_people():
    model = hj.Model(
        lambda t, y, p: {"infection": hj.Flow("S", "I", y.S * y.I)},
        initial={"S": 9.0, "I": 1.0, "V": 0.0},
        pulses={
            "campaign": hj.Pulse(lambda t, y, p: {"S": 0.7 * y.S, "V": y.V + 0.3 * y.S}, every=1),
            "arrivals": hj.Pulse(lambda t, y, p: {"I": y.I + 2}, at=[3]),
            "reset": hj.Pulse(lambda t, y, p: {"V": 0.5}, at=[4]),
        },
    )
    drawn = Measured(hj.plot.diagram(model))
    arrows = zip(drawn.ends, drawn.labels, drawn.strokes)
    dashed = {label: ends for ends, label, stroke in arrows if stroke.get_linestyle() not in ("-", "solid")}
    assert dashed == {word("campaign"): ("S", "V"), word("arrivals"): (None, "I"), word("reset"): ("V", "V")}


def test_letters_shrink_with_the_axes_that_are_given():
    ax = plt.subplots(figsize=(2, 2))[1]
    assert hj.plot.diagram(hj.load_model("sica"), ax) is ax and Measured(ax).faults() == []


@pytest.mark.parametrize(
    "model, message",
    [
        (lambda: joining([(f"X{i}", f"X{i + 1}") for i in range(39)]), "room for 24 compartments, and this has 40"),
        (lambda: joining([(f"X{i}", f"X{j}") for i in range(11) for j in range(i)]), "48 pairs .* this has 55"),
        (lambda: joining([(f"X{i}", f"X{j}") for i in range(9) for j in range(i)]), "too dense"),
        (lambda: "sica", "[Mm]odel"),
    ],
)
def test_what_is_refused(model, message):
    with pytest.raises(hj.HivjaxError, match=message):
        hj.plot.diagram(model())
    assert not plt.get_fignums()


def test_files(caplog):
    ax = hj.plot.diagram(model_of(SIR))
    for name in ("sir.pdf", "sir.svg", "sir.tikz", "sir.tex"):
        hj.plot.save(ax, name)
    pdf = Path("sir.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf and not caplog.records
    bare = Path("sir.tikz").read_text()
    assert bare.count(r"\draw[compartment") == 3 and bare.count(r"\draw[flow") == 2
    assert bare in Path("sir.tex").read_text() and "documentclass" not in bare
    hj.plot.save(hj.plot.diagram(model_of(SIR)), "again.tikz")
    assert Path("again.tikz").read_text() == bare
    with pytest.raises(hj.HivjaxError, match="exists"):
        hj.plot.save(ax, "sir.tex")
    with pytest.raises(hj.HivjaxError, match="Only a figure from `plot.diagram`"):
        hj.plot.save(hj.plot.tornado({"beta": 1.0}), "tornado.tex")
    assert not Path("tornado.tex").exists()


@pytest.fixture
def with_markup():
    flows = {MARKUP: ("β_1", "I"), "感染": ("I", None)}
    return hj.Model(
        lambda t, y, p: {name: hj.Flow(a, b, y[a]) for name, (a, b) in flows.items()}, initial={"β_1": 1.0, "I": 1.0}
    )


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_are_never_markup(with_markup):
    ax = hj.plot.diagram(with_markup, labels="names")
    hj.plot.save(ax, "names.svg")
    hj.plot.save(ax, "names.tikz")
    assert not [node for node in ElementTree.parse("names.svg").iter() if "script" in node.tag]
    labels = "".join(re.findall(r"\{\$(.*)\$\};", Path("names.tikz").read_text("utf-8")))
    assert set(re.findall(r"\\([A-Za-z]+)", labels)) == {"beta", "mathrm", "text"}


@needs_latex
def test_latex_compiles_any_names(with_markup):
    with pytest.warns(hj.HivjaxWarning, match="default fonts lack"):
        hj.plot.save(hj.plot.diagram(with_markup, labels="names"), "names.tex")
    compiled("names.tex")


@needs_latex
@pytest.mark.slow
@pytest.mark.parametrize("source", [*ENTRIES, COINFECTION], ids=lambda source: Path(source).stem)
def test_latex_compiles_the_catalogue(source):
    hj.plot.save(hj.plot.diagram(hj.load_model(source)), "model.tex")
    compiled("model.tex")


@needs_latex
def test_the_bare_picture_needs_only_what_its_first_line_says():
    hj.plot.save(draw(layout_of(random_graph(seed=0, count=4))), "rates.tikz")
    needs = re.findall(r"\\\w+\{.*?\}", Path("rates.tikz").read_text().splitlines()[0])
    body = r"\begin{document}\begin{figure}\centering\input{rates.tikz}\end{figure}\end{document}"
    Path("paper.tex").write_text("\n".join([r"\documentclass[12pt]{article}", *needs, body]))
    compiled("paper.tex")


def test_a_sum_over_a_stratum_is_not_printed_as_a_multiple():
    model = model_of("""
    [strata]
    risk = 2
    [initial]
    "S[risk]" = 1
    [parameters]
    b = 1
    [flows]
    births = { to = "S[r]", rate = "b * sum(S[q], q)" }
    """)
    assert [label for _, _, label in Measured(hj.plot.diagram(model)).arrows] == [r"\mathrm{births}"]
