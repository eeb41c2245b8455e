"""SBML files against closed forms. Each document holds many independent parts, to share one compilation."""

import math
import re
import sys

import numpy as np
import pytest
from support import model_of

import hivjax as hj
from hivjax.errors import HivjaxError, ModelError

libsbml = pytest.importorskip("libsbml")

MATHML = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
LISTS = {
    "functionDefinition": "FunctionDefinitions", "compartment": "Compartments", "species": "Species",
    "parameter": "Parameters", "initialAssignment": "InitialAssignments", r"\w+Rule": "Rules",
    "constraint": "Constraints", "reaction": "Reactions", "event": "Events",
}  # fmt: skip


def maths(formula):
    if formula.startswith("<"):
        return MATHML.format(formula)
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def document(*elements, level=(3, 2), attributes=""):
    lists = {name: "".join(e for e in elements if re.match(rf"<{tag}\b", e)) for tag, name in LISTS.items()}
    body = "".join(f"<listOf{name}>{items}</listOf{name}>" for name, items in lists.items() if items)
    space = f"http://www.sbml.org/sbml/level{level[0]}/version{level[1]}{'/core' * (level[0] == 3)}"
    return f'<sbml xmlns="{space}" level="{level[0]}" version="{level[1]}" {attributes}><model>{body}</model></sbml>'


def parameters(**values):
    return [f'<parameter id="{id_}" value="{value}" constant="false"/>' for id_, value in values.items()]


def compartment(id_, size):
    return f'<compartment id="{id_}" size="{size}" constant="false"/>'


def species(id_, start, inside="cell", amount=False, boundary=False):
    flags = f'hasOnlySubstanceUnits="{amount}" boundaryCondition="{boundary}" constant="false"'
    flags = flags.replace("True", "true").replace("False", "false")
    return f'<species id="{id_}" compartment="{inside}" {start} {flags}/>'


def rule(kind, id_, formula):
    return f'<{kind}Rule variable="{id_}">{maths(formula)}</{kind}Rule>'


def assigned(**formulas):
    return [*parameters(**dict.fromkeys(formulas, 0)), *(rule("assignment", *item) for item in formulas.items())]


def start(id_, formula):
    return f'<initialAssignment symbol="{id_}">{maths(formula)}</initialAssignment>'


def function(id_, formula):
    return f'<functionDefinition id="{id_}">{maths(formula)}</functionDefinition>'


def reaction(id_, reactants, products, law, local="", attributes=""):
    def listed(tag, counts):
        given = {s: f'id="{n}"' if isinstance(n, str) else f'stoichiometry="{n}"' for s, n in counts.items()}
        items = "".join(f'<speciesReference species="{s}" {n} constant="false"/>' for s, n in given.items())
        return f"<listOf{tag}>{items}</listOf{tag}>" if items else ""

    local = f"<listOfLocalParameters>{local}</listOfLocalParameters>" if local else ""
    ends = listed("Reactants", reactants) + listed("Products", products)
    law = f"<kineticLaw>{maths(law)}{local}</kineticLaw>"
    return f'<reaction id="{id_}" reversible="false" {attributes}>{ends}{law}</reaction>'


def event(trigger, priority=None, initial="true", persistent="true", frozen="true", extra="", **changes):
    items = "".join(f'<eventAssignment variable="{id_}">{maths(x)}</eventAssignment>' for id_, x in changes.items())
    extra += f"<priority>{maths(priority)}</priority>" if priority else ""
    trigger = f'<trigger initialValue="{initial}" persistent="{persistent}">{maths(trigger)}</trigger>'
    body = f"{trigger}{extra}<listOfEventAssignments>{items}</listOfEventAssignments>"
    return f'<event useValuesFromTriggerTime="{frozen}">{body}</event>'


@pytest.fixture
def load(tmp_path):
    def loaded(text, name="model.xml", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return hj.load_model(tmp_path / name)

    return loaded


def assert_solves_to(model, times, expected, params=None, **options):
    sol = hj.simulate(model, params, times, outputs=list(expected), **options)
    for id_, values in expected.items():
        np.testing.assert_allclose(sol[id_], np.broadcast_to(values, len(times)), rtol=2e-5, atol=1e-8, err_msg=id_)


DECAY = [*parameters(x=1), rule("rate", "x", "-x")]
SIR = document(
    compartment("town", 2),
    *(species(id_, f'initialConcentration="{n}"', "town") for id_, n in {"S": 990, "I": 10, "R": 0}.items()),
    *parameters(beta=0.5, gamma=0.25),
    reaction("infection", {"S": 1, "I": 1}, {"I": 2}, "town * beta * S * I / (S + I + R)"),
    reaction("recovery", {"I": 1}, {"R": 1}, "town * gamma * I"),
)


def test_each_id_means_what_it_does_in_the_file(load):
    text = document(
        compartment("cell", 2), compartment("bath", 5), compartment("growing", 1), rule("rate", "growing", "1"),
        species("A", 'initialAmount="6"'), species("B", 'initialConcentration="0"', "bath"),
        species("N", 'initialConcentration="4" conversionFactor="three"', amount=True),
        species("F", 'initialAmount="8"', boundary=True), species("D", 'initialConcentration="3"', "growing"),
        species("G", 'initialAmount="2"', "growing", boundary=True), species("H", 'initialAmount="0"', amount=True),
        *parameters(k=100, three=3), rule("assignment", "n", "2 * time"),
        reaction("move", {"A": 1, "F": 1}, {"B": 2, "N": 1}, "k * A * cell", '<localParameter id="k" value="0.5"/>'),
        reaction("feed", {}, {"D": 1, "H": "n"}, "F"),
    )  # fmt: skip
    t = np.array([0, 1, 3.0])
    moved = 6 * (1 - np.exp(-0.5 * t))
    expected = {"A": (6 - moved) / 2, "B": 2 * moved / 5, "N": 8 + 3 * moved, "F": 4, "D": (3 + 4 * t) / (1 + t)}
    expected |= {"G": 2 / (1 + t), "H": 4 * t**2, "move": 0.5 * (6 - moved), "cell": 2, "k": 100, "n": 2 * t}
    assert_solves_to(load(text), t, expected)


def test_reserved_ids_and_initial_assignments_that_follow_what_is_set(load):
    model = load(document(
        *parameters(t=1, _k=0, pi=3, exp=0, member=0, cumulative_cases=0, t__loss=7, total=0, seed=2),
        *parameters(**{"lambda": 1}),
        *assigned(cases="2 * t"), start("_k", "lambda / 2"), start("t", "seed + 1"), start("total", "cases + time"),
        rule("rate", "t", "-_k * t"), rule("rate", "cumulative_cases", "cases"), rule("rate", "member", "total"),
        rule("assignment", "exp", "<apply><times/><ci>pi</ci><pi/></apply>"),
    ))  # fmt: skip
    t = np.array([0, 2.0])
    for params, x0, k in (({"seed": 4, "lambda": 2}, 5, 1), ({"t_.initial": 9}, 9, 0.5)):
        x = x0 * np.exp(-k * t)
        expected = {"t": x, "_k": k, "cases": 2 * x, "cumulative_cases": 2 * (x0 - x) / k, "member": 2 * x0 * t}
        assert_solves_to(model, t, expected | {"exp": 3 * math.pi, "t__loss": 7}, params)
    changed = model_of(hj.model_text(model.replace({"t_.initial": 9})))
    assert float(changed._spec.initial_state(changed._values)["t_"]) == 9
    assert {"t", "total", "cases", "member"} <= set(changed.outputs)


def test_the_functions_of_mathml(load):
    formulas = {
        "log(2, 8) + log10(100) + ln(exponentiale)": 6, "root(3, 27) + sqrt(16)": 7, "factorial(4)": 24,
        "quotient(-7, 2) + 10 * rem(-7, 2)": -13, "sec(1) + coth(1)": 1 / math.cos(1) + 1 / math.tanh(1),
        "arccot(2) + arcsech(0.5)": math.atan(0.5) + math.acosh(2), "(-2)^2 - -2^2 + 2^3^2": 520,
        "8 / (4 / 2) - (3 - 1)": 2, "max(1, 3, 2) + min(4) + ceil(-1.5)": 6,
        "xor(true, true, true) + implies(false, false)": 2,
        "lt(1, 2, 3) + lt(1, 3, 2) + (2 && 3) + (0 || 2) + !5": 3, "piecewise(1, false, 2, true, 3)": 2,
        "twice(twice(1, 2), 3)": 11, "avogadro / 1e23": 6.02214179, '<cn type="rational">1<sep/>4</cn>': 0.25,
        f"<apply><plus/>{'<cn>1.000001</cn>' * 600}</apply>": 600.0006,
        f"piecewise({', '.join(f'{i}, {i} == 45' for i in range(50))})": 45,
    }  # fmt: skip
    named = {f"f{i}": formula for i, formula in enumerate(formulas)}
    model = load(document(function("twice", "lambda(f0, b, 2 * f0 + b)"), *assigned(**named)))
    assert_solves_to(model, [0, 1], dict(zip(named, formulas.values())))


def test_events_that_are_due_together_or_at_the_start(load):
    text = document(
        *parameters(x=0, a=1, b=2, c=1, d=0, gate=1, kept=0, dropped=0, early=0, never=0, just=0, chain=0, hit=0, t0=0),
        rule("rate", "x", "1"),
        event("x > 1", a="b"), event("x > 1", b="a"),
        event("time >= 2", "1", frozen="false", c="c + 1"), event("2 < time", "2", frozen="false", c="10 * c"),
        event("time >= t0 + 2", "0", d="c"), event("x > 0", risen="1"), *parameters(risen=0),
        event("x > 2.5 && gate > 0", "5", gate="0"), event("x > 2.5 && gate > 0", "4", kept="1"),
        event("x > 2.5 && gate > 0", "3", persistent="false", dropped="1"),
        event("x < 9", initial="false", early="1"), event("time >= t0", never="1"), event("time > t0", just="1"),
        event("early > 0", chain="1"), event("time == 1.5", hit="1"),
    )  # fmt: skip
    expected = {"a": [1, 2, 2], "b": [2, 1, 1], "c": [1, 11, 11], "d": [0, 1, 1], "kept": [0, 0, 1], "dropped": 0}
    expected |= {"risen": [0, 1, 1]}
    assert_solves_to(
        load(text), [0, 2, 3], expected | {"early": 1, "never": 0, "just": 1, "chain": 1, "hit": [0, 1, 1]}
    )


def test_delays_that_are_nested_or_change_and_what_came_before_the_start(load):
    text = document(
        *parameters(x=0, w=0, clock=0, wait=1), start("w", "time"),
        rule("rate", "x", "2 * time"), rule("rate", "w", "0"), rule("rate", "clock", "2"),
        event("time > 2.5", wait="2"),
        *assigned(once="delay(x, 1)", nested="delay(once + time, 0.5)", past="delay(w, 1)", stepped="delay(x, wait)",
                  moving="delay(clock, time / 2)"),
    )  # fmt: skip
    t = np.array([0.25, 2, 3])
    expected = {"once": [0, 1, 4], "nested": np.maximum(t - 1.5, 0) ** 2 + t - 0.5, "past": [-0.75, 0, 0]}
    assert_solves_to(load(text), t, expected | {"stepped": [0, 1, 1], "moving": t})


def test_delays_whose_lengths_follow_time_or_the_state(load):
    text = document(
        *parameters(x=0, z=1), rule("rate", "x", "2 * time"), rule("rate", "z", "-delay(z, time / 2)"),
        *assigned(by_state="delay(x, x / 4)", inner="delay(delay(x, time / 2 + 0.5), 1)",
                  outer="delay(delay(x, 0.25), time / 2)", late="delay(x, piecewise(time - 2, time > 2, 0))"),
    )  # fmt: skip
    t = np.array([1.0, 3.0])
    series = sum((-t) ** n / (math.factorial(n) * 2 ** (n * (n - 1) / 2)) for n in range(20))
    expected = {"by_state": (t - t**2 / 4) ** 2, "inner": [0, 0.25], "outer": (t / 2 - 0.25) ** 2, "late": [1, 4]}
    assert_solves_to(load(text), t, expected | {"z": series})


LEVEL_1 = """<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model name="old">
<listOfCompartments><compartment name="c"/></listOfCompartments>
<listOfSpecies>
<species name="A" compartment="c" initialAmount="4"/><species name="B" compartment="c" initialAmount="0"/>
</listOfSpecies><listOfParameters><parameter name="y" value="0"/></listOfParameters>
<listOfRules><parameterRule name="y" formula="log(sqr(A))"/></listOfRules>
<listOfReactions><reaction name="r"><listOfReactants><speciesReference species="A"/></listOfReactants>
<listOfProducts><speciesReference species="B" stoichiometry="3" denominator="2"/></listOfProducts>
<kineticLaw formula="k * pow(A, 1)"><listOfParameters><parameter name="k" value="1"/></listOfParameters></kineticLaw>
</reaction></listOfReactions></model></sbml>"""
LEVEL_2 = document(
    '<compartment id="c" size="1"/>', '<species id="A" compartment="c" initialAmount="4" name="café&#10;x = 1"/>',
    '<species id="B" compartment="c" initialAmount="0"/>', *assigned(y="ln(A^2)"),
    '<reaction id="r"><listOfReactants><speciesReference species="A"/></listOfReactants><listOfProducts>'
    f'<speciesReference species="B"><stoichiometryMath>{maths("3 / 2")}</stoichiometryMath></speciesReference>'
    f'</listOfProducts><kineticLaw>{maths("k * A")}<listOfParameters><parameter id="k" value="1"/></listOfParameters>'
    "</kineticLaw></reaction>", level=(2, 4),
)  # fmt: skip


@pytest.mark.parametrize("text", [LEVEL_1, LEVEL_2], ids=["1", "2"])
def test_earlier_levels(load, text):
    model = load(f'<?xml version="1.0" encoding="ISO-8859-1"?>\n{text}', "model.sbml", "latin-1")
    A = 4 * np.exp(-2.0)
    assert_solves_to(model, [1], {"A": A, "B": 1.5 * (4 - A), "y": 2 * np.log(A)}, {"r_k": 2})


RULES = document(
    *parameters(S=1, I=0.01, beta=0.5), rule("rate", "S", "0.1 - beta * S * I - 0.1 * S"),
    rule("rate", "I", "-0.25 * I + beta * S * I"),
)  # fmt: skip


@pytest.mark.parametrize(
    ("source", "flow"),
    [
        (SIR, 'infection_flow = { from = "S", to = "I", rate = "infection / town"'),
        (RULES, 'S_to_I = { from = "S", to = "I", rate = "beta * S * I"'),
    ],
    ids=["reactions", "rate rules"],
)
def test_infections_can_be_marked_in_the_export(load, source, flow):
    text = hj.model_text(load(source, "model.txt", "utf-16"))
    marked = text.replace("infected = []", 'infected = ["I"]').replace(flow, f"{flow}, new_infection = true")
    assert np.isclose(hj.r0(model_of(marked)), 2)


@pytest.mark.slow
def test_a_fit_of_an_sbml_model_opens_without_the_file(load, tmp_path):
    model = load(SIR)
    times = np.arange(2, 40, 2.0)
    data = hj.simulate(model, {"beta": 0.6}, times)["I"] * (1 + 0.01 * (-1) ** np.arange(len(times)))
    fit = hj.fit(model, {"I": hj.Series(times, data)}, free=["beta"])
    fit.save(tmp_path / "fit.json")
    (tmp_path / "model.xml").unlink()
    assert np.isclose(hj.load_fit(tmp_path / "fit.json").model.parameters["beta"].value, 0.6, rtol=0.01)


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
RANDOM = '<annotation><distribution xmlns="http://sbml.org/annotations/distribution"/></annotation>'
CELL = [compartment("cell", 1), species("A", 'initialAmount="1"')]
DOUBLING = [function(f"f{i}", f"lambda(x, f{i + 1}(x + x))") for i in range(30)] + [function("f30", "lambda(x, x)")]
REFUSED = {
    "algebraic rule": document(*DECAY, f"<algebraicRule>{maths('x - 1')}</algebraicRule>"),
    "constraint": document(*DECAY, f"<constraint>{maths('x > 0')}</constraint>"),
    "event delay": document(*DECAY, event("x < 0.5", extra=f"<delay>{maths('1')}</delay>", x="1")),
    "fast reaction": document(*CELL, reaction("r", {"A": 1}, {}, "A", attributes='fast="true"'), level=(3, 1)),
    "package 'comp'": document(*DECAY, attributes=COMP),
    "random draw": document(function("f", "lambda(m, m)").replace("<math", f"{RANDOM}<math"), *assigned(y="f(0)")),
    "rateOf": document(*DECAY, *assigned(y="rateOf(x)")),
    "priority that is a formula": document(*DECAY, event("x < 0.5", "x", x="1"), event("x < 0.5", "1", x="2")),
    "assigns a delayed value": document(*DECAY, event("x < 0.5", x="delay(x, 1)")),
    "length of a delay depends on a delayed value": document(*DECAY, *assigned(y="delay(x, delay(x, 1))")),
    "depends on a delayed value": document(*DECAY, *assigned(y="delay(delay(x, x), 1)")),
    "resizes the compartment": document(*CELL, event("time > 1", cell="2", A="1")),
    "no kinetic law": document(*CELL, '<reaction id="r" reversible="false"/>'),
    "both a rule and a reaction": document(*CELL, reaction("r", {"A": 1}, {}, "A"), rule("rate", "A", "1")),
    "has two rules": document(*DECAY, rule("rate", "x", "1")),
    "id of two things": document(*DECAY, *parameters(x=2)),
    "'k' is not declared, or has no value": document('<parameter id="k" constant="true"/>', *assigned(y="k")),
    "go in a circle": document(*assigned(y="z", z="y")),
    "calls itself": document(function("f", "lambda(x, f(x))"), *assigned(y="f(1)")),
    "more than 20000 terms": document(*DOUBLING, *assigned(y="f0(1)")),
    "nested more than 150": document(*assigned(y="<apply><minus/>" * 200 + "<cn>1</cn>" + "</apply>" * 200)),
    "more than 2000 arguments": document(*assigned(y=f"<apply><plus/>{'<cn>1</cn>' * 2001}</apply>")),
    "not valid SBML": document(*DECAY).replace('value="1"', 'value="1,5"'),
    "not well-formed": document(*DECAY)[:-20],
    "not SBML": "<html/>",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_read_is_refused_by_name(load, cause):
    with pytest.raises(ModelError, match=f"model.xml.*{cause}"):
        load(REFUSED[cause])


def test_annotations_are_passed_over(load):
    layout = '<listOfLayouts xmlns="http://projects.eml.org/bcb/sbml/level2"><odd a="é"/></listOfLayouts>'
    assert load(LEVEL_2.replace("<model>", f"<model><annotation>{layout}</annotation>")).compartments == ("A", "B")


def test_faults_in_drawings_are_passed_over_and_others_are_not(load):
    space = "http://www.sbml.org/sbml/level3/version1"
    spaces = " ".join(f'xmlns:{p}="{space}/{p}/version1" {p}:required="false"' for p in ("layout", "render", "groups"))
    drawing = (
        '<groups:listOfGroups/><layout:listOfLayouts><layout:layout layout:id="1 é"><odd/><annotation><a/></annotation>'
        '</layout:layout><render:listOfGlobalRenderInformation><render:globalRenderInformation render:id="x"/>'
        "</render:listOfGlobalRenderInformation></layout:listOfLayouts>"
    )
    text = document(*DECAY, level=(3, 1), attributes=spaces).replace("<parameter ", '<parameter render:odd="1" ')
    for drawn in (text.replace("<model>", f"<model>{drawing}"), text.replace("</model>", f"{drawing}</model>")):
        assert hj.model_text(load(drawn)) == hj.model_text(load(document(*DECAY, level=(3, 1))))
        with pytest.raises(ModelError, match="not valid SBML"):
            load(drawn.replace('value="1"', 'value="1,5"'))


@pytest.mark.slow
def test_events_of_equal_priority_fire_in_a_random_order(load):
    contest = [event("clock >= 1", "1", persistent="false", clock="0", **{x: f"{x} + 1"}) for x in "ABC"]
    both = [event("clock >= 0.5", "2", frozen="false", last=x, fired="fired + 1") for x in "12"]
    after = event("clock >= 0.5", "0", frozen="false", second="second + (last == 2)")
    values = parameters(A=0, B=0, C=0, clock=0, last=0, fired=0, second=0)
    with pytest.warns(hj.HivjaxWarning, match="equal priorities"):
        model = load(document(*values, rule("rate", "clock", "1"), *contest, *both, after))
    sol = hj.simulate(model, {"lot.initial": [0.1, 0.7]}, [300.25], dt=1)
    wins = np.array([sol[x][:, 0] for x in "ABC"])
    assert wins.sum(0).tolist() == [300, 300] and sol["fired"][:, 0].tolist() == [600, 600]
    assert np.abs(wins - 100).max() < 3 * math.sqrt(300 * 2 / 9) and (wins[:, 0] != wins[:, 1]).any()
    assert np.abs(sol["second"] - 150).max() < 3 * math.sqrt(300 / 4)


def test_equal_priorities_that_do_not_compete_draw_no_lots(load):
    events = [event("time > 1", "1", x="1"), event("time > 2", "1", x="2"), event("time > 1", "1", y="1")]
    assert load(document(*parameters(x=0, y=0), *events)).compartments == ("x", "y")


def test_a_trigger_of_equality_and_a_rule_at_the_very_time(load):
    rules = assigned(inverse="piecewise(0, time <= 0, 1 / time)", half="quotient(time, 2)")
    model = load(document(*DECAY, event("x == 0.5", x="1"), *rules))
    t = np.array([0, 1, 2.0])
    assert_solves_to(model, t, {"x": np.exp(-(t % math.log(2))), "inverse": [0, 1, 0.5], "half": [0, 0, 1]})


def test_no_entity_is_resolved(load, tmp_path):
    (tmp_path / "other.txt").write_text("0.123")
    doctype = f'<!DOCTYPE sbml [<!ENTITY other SYSTEM "{(tmp_path / "other.txt").as_uri()}">]>'
    with pytest.raises(ModelError, match="DOCTYPE"):
        load(doctype + document(*assigned(y="<cn>&other;</cn>")))


def test_the_extra_is_named_if_it_is_missing(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(HivjaxError, match=r"\[sbml\]"):
        load(SIR)
