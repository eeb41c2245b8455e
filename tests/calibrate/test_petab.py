"""PEtab problems: small ones against closed forms and SciPy, and published ones against their stated values."""

import json
import sys
from pathlib import Path

import libsbml
import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import linalg, optimize, stats
from support import real_file

import hivjax as hj
from hivjax.calibrate.petab.search import Objective
from hivjax.cli.main import run

YAML = """\
format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
"""
PARAMETERS = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"


def sbml(species, parameters, reactions, *, size=1.0, amounts=(), starts=None, rules=None):
    """`species` has initial amounts. Those in `amounts` are meant as amounts, and the others as concentrations."""
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    compartment = model.createCompartment()
    compartment.setId("blood")
    compartment.setSize(size)
    for name, amount in species.items():
        one = model.createSpecies()
        one.setId(name)
        one.setCompartment("blood")
        one.setInitialAmount(amount)
        one.setHasOnlySubstanceUnits(name in amounts)
    for name, value in parameters.items():
        one = model.createParameter()
        one.setId(name)
        one.setValue(value)
        one.setConstant(name not in (rules or {}))
    for index, (source, target, law) in enumerate(reactions):
        reaction = model.createReaction()
        reaction.setId(f"r{index}")
        for name, create in ((source, reaction.createReactant), (target, reaction.createProduct)):
            if name:
                create().setSpecies(name)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
    for name, formula in (starts or {}).items():
        one = model.createInitialAssignment()
        one.setSymbol(name)
        one.setMath(libsbml.parseL3Formula(formula))
    for name, formula in (rules or {}).items():
        one = model.createAssignmentRule()
        one.setVariable(name)
        one.setMath(libsbml.parseL3Formula(formula))
    return libsbml.writeSBMLToString(document)


DECAY = sbml({"V": 100}, {"c": 1, "V0": 100}, [("V", None, "blood * c * V")], starts={"V": "V0"})
TIMES = np.array([0, 1, 1, 2, 3, 4, 5, 6.0])
LOADS = np.array([930, 660, 540, 410, 190, 150, 77, 52.0])


def written(model=DECAY, index=YAML, **changed):
    """A viral decay, but for the tables that are `changed`. Each is a list of lines, with | for a tab."""
    tables = {
        "conditions": ["conditionId", "treated"],
        "observables": ["observableId|observableFormula|noiseFormula|observableTransformation", "load|V|sigma|log"],
        "measurements": [
            "observableId|simulationConditionId|time|measurement",
            *(f"load|treated|{t}|{y}" for t, y in zip(TIMES, LOADS)),
        ],
        "parameters": [PARAMETERS, "c|lin|0|5|1|1", "V0|log10|1e-3|1e6|100|1", "sigma|log|1e-6|100|3|1"],
    }
    for name, lines in (tables | changed).items():
        Path(f"{name}.tsv").write_text("\n".join(lines).replace("|", "\t") + "\n", "utf-8")
    Path("model.xml").write_text(model, "utf-8")
    Path("problem.yaml").write_text(index, "utf-8")
    return "problem.yaml"


def test_conditions_set_species_sizes_and_what_initial_assignments_read():
    reactions = [("A", None, "blood * k * A"), ("B", None, "k * B")]
    parameters = {"k": 0.3, "dose": 5, "fast": 0.9, "both": 0}
    model = sbml(
        {"A": 8, "B": 6, "C": 0}, parameters, reactions, size=2, amounts=["B"], starts={"C": "dose * A"},
        rules={"both": "A + B"},
    )  # fmt: skip
    conditions = [
        "conditionId|A|B|blood|k|dose|offset",
        "own|NaN|||||1",
        "big|||4|fast||shift",
        "set|start|3|4|0.1|shift|0",
    ]
    rows = [(name, condition) for condition in ("set", "own", "big") for name in ("a", "b", "c")]
    path = written(
        model,
        conditions=conditions,
        observables=["observableId|observableFormula|noiseFormula", "a|A|1", "b|both - A + offset * time|1", "c|C|1"],
        measurements=["observableId|simulationConditionId|time|measurement|lab", *(f"{n}|{c}|2|1|x" for n, c in rows)],
        parameters=[PARAMETERS, "start|lin|||7|0", "shift|lin|||10|0"],
    )
    table = hj.read_petab(path).simulations({"start": 9})
    slow, own, fast = np.exp(-2 * np.array([0.1, 0.3, 0.9]))
    expected = [9 * slow, 3 * slow, 90, 4 * own, 6 * own + 2, 20, 2 * fast, 6 * fast + 20, 10]
    np.testing.assert_allclose(table["simulation"], expected, rtol=1e-7)
    assert list(table) == ["observableId", "simulationConditionId", "time", "measurement", "lab", "simulation"]
    assert list(zip(table["observableId"], table["simulationConditionId"])) == rows


def test_each_noise_model_with_overrides_from_several_files():
    kinds = [(scale, law) for scale in ("lin", "log", "log10") for law in ("normal", "laplace")]
    observables = ["observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution"]
    for i, (scale, law) in enumerate(kinds):
        value = f"observableParameter1_y{i} * V + piecewise(observableParameter2_y{i}, time > 1, 0)"
        observables.append(f"y{i}|{value}|noiseParameter1_y{i} + y{i} / 1000|{scale}|{law}")
    heading = "observableId|simulationConditionId|time|measurement|observableParameters|noiseParameters"
    path = written(
        index=YAML.replace("[measurements.tsv]", "[measurements.tsv, more.tsv]"),
        observables=observables,
        measurements=[heading, *(f"y{i}|treated|1|70|2;5|sigma" for i in range(6))],
        more=[heading, *(f"y{i}|treated|2|40|sigma; 5|0.5" for i in range(6))],
    )
    expected = 0
    for scale, law in kinds:
        for y, m, spread in ((200 / np.e, 70, 3), (300 / np.e**2 + 5, 40, 0.5)):
            to_scale = {"lin": float, "log": np.log, "log10": np.log10}[scale]
            stretch = {"lin": 1, "log": m, "log10": m * np.log(10)}[scale]
            family = stats.norm if law == "normal" else stats.laplace
            expected += family.logpdf(to_scale(m), to_scale(y), spread + y / 1000) - np.log(stretch)
    assert hj.read_petab(path).log_likelihood() == pytest.approx(expected, abs=1e-6)


def test_a_logarithm_in_a_formula_keeps_the_digits_of_small_values():
    model = sbml({"V": 100}, {"c": 1, "V0": 1, "noiseParameter1_load": 7}, [("V", None, "c * V")])
    observables = ["observableId|observableFormula|noiseFormula", "load|ln(V / 100)|noiseParameter1_load"]
    measurements = ["observableId|simulationConditionId|time|measurement|noiseParameters", "load|treated|60|-58|sigma"]
    problem = hj.read_petab(written(model, observables=observables, measurements=measurements))
    assert problem.log_likelihood() == pytest.approx(stats.norm.logpdf(-58, -60, 3), abs=1e-6)


@pytest.mark.slow
def test_a_rebound_from_very_low_values_and_a_fall_below_zero():
    observables = ["observableId|observableFormula|noiseFormula", "load|V|sigma"]
    measurements = ["observableId|simulationConditionId|time|measurement", "load|treated|120|1"]
    model = sbml({"V": 100}, {"c": 1, "V0": 100}, [("V", None, "c * (60 - time) / 30 * V + (V0 - 100)")])
    problem = hj.read_petab(written(model, observables=observables, measurements=measurements))
    assert problem.simulations()["simulation"][0] == pytest.approx(100, rel=1e-6)
    assert problem.simulations({"c": 0, "V0": 101})["simulation"][0] == pytest.approx(-20, rel=1e-6)


def exchange():
    """A + B is conserved. The steady state before treatment passes on B, and A is set anew or passed on too."""
    heading = "observableId|preequilibrationConditionId|simulationConditionId|time|measurement"
    return written(
        sbml({"A": 1, "B": 2}, {"up": 1, "down": 1}, [("A", "B", "up * A"), ("B", "A", "down * B")]),
        conditions=["conditionId|up|A", "rest|slow|total", "kept|2|", "dosed|2|5"],
        observables=["observableId|observableFormula|noiseFormula", "a|A|.5"],
        measurements=[heading, "a|rest|kept|0.4|1", "a|rest|dosed|0.4|1", "a|rest|dosed|inf|1", "a||kept|inf|1"],
        parameters=[PARAMETERS, "slow|log10|1e-6|10|1e-4|1", "down|log|1e-6|10|3e-4|1", "total|lin|0|20|6|1"],
    )


def exchanged(slow, down, total):
    b = (total + 2) * slow / (slow + down)
    rest = down / (2 + down)
    courses = [(a + b) * rest + (a - (a + b) * rest) * np.exp(-0.4 * (2 + down)) for a in (total + 2 - b, 5)]
    return np.array([*courses, (5 + b) * rest, 3 * rest])


def test_steady_states_keep_what_is_conserved_however_slowly_they_are_reached():
    found = hj.read_petab(exchange()).simulations()["simulation"]
    np.testing.assert_allclose(found, exchanged(1e-4, 3e-4, 6), rtol=1e-6)


@pytest.mark.slow
def test_derivatives_pass_through_steady_states():
    problem = hj.read_petab(exchange())
    space = problem._parameters.space
    u = space.coordinates(np.array([[1e-4, 3e-4, 6], [0.7, 0.7, 2]]))  # the second starts at its steady state
    found = Objective.of(problem._measurements, problem._parameters).simulated(u).values.slopes
    for own, slopes in zip(u, found):
        steps = 1e-6 * np.eye(3)
        expected = [(exchanged(*space.values(own + h)) - exchanged(*space.values(own - h))) / 2e-6 for h in steps]
        np.testing.assert_allclose(slopes.T, expected, rtol=1e-4, atol=1e-8)


@pytest.mark.slow
def test_an_infection_that_preequilibration_clears_does_not_come_back():
    heading = "observableId|preequilibrationConditionId|simulationConditionId|time|measurement"
    path = written(
        sbml({"V": 1}, {"c": 1}, [("V", None, "c * V")]),
        conditions=["conditionId|c", "treated|1e-3", "stopped|-3"],
        measurements=[heading, "load|treated|stopped|50|1"],
        parameters=[PARAMETERS, "sigma|lin|||1|0"],
    )
    assert hj.read_petab(path).simulations()["simulation"][0] == 0


def at_rest(model):
    return hj.read_petab(
        written(
            model,
            measurements=["observableId|simulationConditionId|time|measurement", "load|treated|inf|1"],
            parameters=[PARAMETERS, "V0|lin|||1|0", "sigma|lin|||1|0"],
        )
    )


def test_the_steady_state_is_the_one_that_attracts_the_start_or_else_there_is_none():
    model = sbml({"V": 1}, {"V0": 1}, [(None, "V", "piecewise(1, V0 > 9, V * (V - 1) * (3 - V))")], starts={"V": "V0"})
    problem = at_rest(model)
    found = [problem.simulations({"V0": start})["simulation"][0] for start in (0.99, 1.01)]
    np.testing.assert_allclose(found, [0, 3], atol=1e-8)
    with pytest.raises(hj.HivjaxError, match="No steady state was reached for the condition treated"):
        problem.log_likelihood({"V0": 10})


@pytest.mark.slow
def test_a_cycle_is_no_steady_state_and_nor_is_a_tiny_infection_that_grows():
    cycle = sbml({"V": 1, "W": 0}, {"V0": 1}, [(None, "V", "-W"), (None, "W", "V")])
    with pytest.raises(hj.HivjaxError, match="No steady state"):
        at_rest(cycle).simulations()
    growth = sbml({"V": 1e-30}, {"V0": 1}, [(None, "V", "1e-3 * V * (V0 - V)")])
    assert at_rest(growth).simulations()["simulation"][0] == pytest.approx(1, rel=1e-7)


def test_a_fit_is_the_regression_of_the_logarithms():
    calls = []
    result = hj.read_petab(written()).fit(starts=4, progress=lambda *counts: calls.append(counts))
    line = stats.linregress(TIMES, np.log(LOADS))
    errors = np.log(LOADS) - line.intercept - line.slope * TIMES
    expected = {"c": -line.slope, "V0": np.exp(line.intercept), "sigma": np.sqrt(np.mean(errors**2))}
    assert result.params == pytest.approx(expected, rel=1e-3)
    half = stats.t.ppf(0.975, len(TIMES) - 2) * line.stderr
    for ends in (result.intervals["c"], result.profile(["c"])["c"]):
        assert ends == pytest.approx((-line.slope - half, -line.slope + half), abs=0.005 * half)
    rates, falls = hj.plot.profile(result, "c").lines[0].get_data()
    squares = np.var(np.log(LOADS) + rates[:, None] * TIMES, axis=1)
    np.testing.assert_allclose(falls, len(TIMES) / 2 * np.log(squares / np.mean(errors**2)), atol=0.01)
    best = np.sum(stats.norm.logpdf(errors, 0, expected["sigma"]) - np.log(LOADS))
    assert (result.log_likelihood, result.aic) == pytest.approx((best, 6 - 2 * best), abs=1e-5)
    np.testing.assert_allclose(result.residuals()["standardised"], errors / expected["sigma"], atol=2e-3)
    assert result.converged and not result.notes and "converged" in repr(result)
    assert calls[-1][0] == calls[-1][1]


LOG_PRIORS = {
    "normal|0.3;0.02": lambda c: stats.norm.logpdf(c, 0.3, 0.02),
    "laplace|0.3;0.005": lambda c: stats.laplace.logpdf(c, 0.3, 0.005),
    "logNormal|-1;0.3": lambda c: stats.lognorm.logpdf(c, 0.3, scale=np.exp(-1)),
    "logLaplace|-1;0.3": lambda c: stats.loglaplace.logpdf(c, 1 / 0.3, scale=np.exp(-1)),
    "parameterScaleNormal|-1;0.1": lambda c: stats.norm.logpdf(np.log10(c), -1, 0.1),
    "parameterScaleLaplace|-1;0.1": lambda c: stats.laplace.logpdf(np.log10(c), -1, 0.1),
    "uniform|0.6;2": lambda c: stats.uniform.logpdf(c, 0.6, 1.4),
    "parameterScaleUniform|-2;-0.5": lambda c: stats.uniform.logpdf(np.log10(c), -2, 1.5),
}


@pytest.mark.parametrize("prior", LOG_PRIORS)
def test_objective_priors(prior):
    heading = f"{PARAMETERS}|objectivePriorType|objectivePriorParameters"
    rows = [f"c|log10|1e-3|10|1|1|{prior}", "V0|lin|||1000|0", "sigma|lin|||0.5|0"]
    result = hj.read_petab(written(parameters=[heading, *rows])).fit(starts=2)
    c = np.linspace(0.01, 2, 199_001)
    of_data = stats.lognorm.logpdf(LOADS, 0.5, scale=1000 * np.exp(-c[:, None] * TIMES)).sum(1)
    best = np.argmax(of_data + LOG_PRIORS[prior](c))
    assert result.params["c"] == pytest.approx(c[best], abs=2e-4)
    assert result.log_likelihood == pytest.approx(of_data[best], abs=0.01)
    assert result.undetermined == (("c",) if "niform" in prior else ())


def test_starts_follow_the_initialization_priors():
    heading = f"{PARAMETERS}|initializationPriorType|initializationPriorParameters"
    rows = ["c|lin|0|5|1|1|normal|0;2", "V0|log10|1|1e6||1|parameterScaleLaplace|3;0.2", "sigma|log|1e-4|1|3|1"]
    problem = hj.read_petab(written(parameters=[heading, *rows]))
    first, *others = problem._parameters.space.values(problem._parameters.starts(1025, seed=0))
    c, load, sigma = np.transpose(others)
    assert first == pytest.approx([1, 1000, 1])
    assert np.mean(c == 0) == pytest.approx(0.5, abs=0.01)
    assert stats.kstest(np.log10(load), stats.laplace(3, 0.2).cdf).statistic < 0.01
    assert stats.kstest(np.log10(sigma), stats.uniform(-4, 4).cdf).statistic < 0.01
    with pytest.raises(hj.HivjaxError, match="no nominalValue for V0"):
        problem.log_likelihood()


def test_laplace_noise_gives_the_least_absolute_deviations():
    heading = "observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution"
    result = hj.read_petab(written(observables=[heading, "load|V|sigma|log|laplace"])).fit(starts=4)
    count = len(TIMES)
    terms = np.column_stack([np.ones(count), TIMES, np.eye(count), -np.eye(count)])
    bounds = [(None, None)] * 2 + [(0, None)] * 2 * count
    least = optimize.linprog([0, 0, *np.ones(2 * count)], A_eq=terms, b_eq=np.log(LOADS), bounds=bounds).fun
    best = -count * (1 + np.log(2 * least / count)) - np.log(LOADS).sum()
    assert result.converged and best - 2e-3 < result.log_likelihood < best + 1e-6


def test_the_command(capsys):
    path = written(parameters=[PARAMETERS, "c|lin|0|5|1|1", "V0|lin|||1000|0", "sigma|lin|||0.01|0"])
    assert run(["fit", path, "--starts", "2", "--seed", "3", "--json", "--out", "results"]) == 0
    (record,) = json.loads(capsys.readouterr().out)["fits"]
    slope = -np.sum(TIMES * np.log(LOADS / 1000)) / np.sum(TIMES**2)
    half = 1.96 * 0.01 / np.sqrt(np.sum(TIMES**2))
    expected = {"value": slope, "lower": slope - half, "upper": slope + half}
    assert record["parameters"]["c"] == pytest.approx(expected, abs=1e-5)
    assert "as far from the curve as their noise allows" in record["notes"][0]
    assert {"fit.png", "residuals.csv", "report.html"} <= {file.name for file in Path("results").iterdir()}
    for flags in (["--free", "c"], ["--posterior"], ["--dt", "1"], ["--t0", "0"]):
        assert run(["fit", path, *flags]) != 0
        assert f"takes no {flags[0]}" in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("problem.yaml", "version: 1", "version: 2.0.0", "only PEtab format 1"),
        ("problem.yaml", "model.xml", "'https://example.invalid/model.xml'", "remote address"),
        ("problem.yaml", "model.xml", "model.xml, other.xml", "several models"),
        ("problem.yaml", "model.xml", "conditions.tsv", "PySB"),
        ("problem.yaml", "problems:", "problems:\n- {}", "several problems"),
        ("problem.yaml", "problems:", "extensions: {sciml: {}}\nproblems:", "extensions"),
        ("problem.yaml", "- sbml", "- mapping_files: [a.tsv]\n  sbml", "mapping table"),
        ("problem.yaml", "- sbml", "- measurement_files: [a.tsv]\n  sbml", "repeats a key"),
        ("problem.yaml", "measurements.tsv", "measurements.tsv, ./measurements.tsv", "a file twice"),
        ("observables.tsv", "Transformation", "transformation", "spells observableTransformation"),
        ("observables.tsv", "\tV\t", "\tW\t", "reads W"),
        ("observables.tsv", "\tV\t", "\t__import__('os')\t", "cannot be read"),
        ("observables.tsv", "\tV\t", "\tV * observableParameter1_load\t", "line 2: observableParameters has 0"),
        ("observables.tsv", "\tV\t", "\t1 / 0\t", "cannot be read"),
        ("observables.tsv", "\tlog", "\tlogit", "Choose from: lin, log, log10"),
        ("conditions.tsv", "conditionId\ntreated", "conditionId\tv\ntreated\t1", "sets 'v', which nothing reads"),
        ("conditions.tsv", "conditionId\ntreated", "conditionId\tc\ntreated\t1", "Set it in one place"),
        ("conditions.tsv", "conditionId\ntreated", "conditionId\tV\ntreated\t1,5", "V is '1,5'"),
        ("parameters.tsv", "c\tlin", "cc\tlin", "nor a table reads cc"),
        ("parameters.tsv", "c\tlin", "c\tlog", "must be positive"),
        ("parameters.tsv", "c\tlin", "V\tlin", "not as a constant parameter"),
        ("measurements.tsv", "930.0", "0", "line 2: measurement is 0, which has no log"),
        ("measurements.tsv", "930.0", "NaN", "not a number"),
        ("measurements.tsv", "930.0", "930\t1", "under no heading"),
        ("measurements.tsv", "6.0", "-6", "before the start"),
        ("measurements.tsv", "treated\t6", "treatd\t6", "Did you mean 'treated'"),
    ],
)
def test_what_is_refused(file, old, new, message):
    path = written()
    Path(file).write_text(Path(file).read_text().replace(old, new))
    with pytest.raises(hj.HivjaxError, match=message):
        hj.read_petab(path)


def test_a_past_that_preequilibration_leaves_open_is_refused():
    heading = "observableId|preequilibrationConditionId|simulationConditionId|time|measurement"
    measurements = [heading, "load|treated|treated|1|1"]
    parameters = {"c": 1, "V0": 1, "first": 0}
    for law, starts, message in (("first * V", {"first": "V"}, "first reads V"), ("delay(V, 1)", {}, "has a delay")):
        model = sbml({"V": 1}, parameters, [("V", None, law)], starts=starts)
        with pytest.raises(hj.HivjaxError, match=message):
            hj.read_petab(written(model, measurements=measurements))


def test_values_that_give_no_likelihood_are_named():
    problem = hj.read_petab(written())
    cases = {"noise of load is -1": {"sigma": -1}, "no logarithm": {"V0": -5}, "Did you mean 'V0'": {"v0": 1}}
    for message, params in cases.items():
        with pytest.raises(hj.HivjaxError, match=message):
            problem.log_likelihood(params)


def test_without_the_package_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "petab", None)
    with pytest.raises(hj.HivjaxError, match=r"\[petab\]"):
        hj.read_petab(written())


@pytest.mark.slow
@pytest.mark.parametrize("case", [f"{case:04}" for case in (1, 2, 3, 5, 6, 7, 9, 10, 11, 13, 14, 15, 17, 18, 19)])
def test_the_petab_test_suite(case):
    folder = real_file(case, "petab/suite")
    problem = hj.read_petab(folder / f"_{case}.yaml")
    stated = yaml.safe_load((folder / f"_{case}_solution.yaml").read_text())
    assert problem.log_likelihood() == pytest.approx(stated["llh"], abs=1e-6)
    expected = pd.read_csv(folder / "_simulations.tsv", sep="\t")["simulation"]
    np.testing.assert_allclose(problem.simulations()["simulation"], expected, atol=1e-7)


def benchmark(name):
    """The problem, and the simulated values that come with it."""
    folder = real_file(name, "petab")
    stated = pd.read_csv(folder / f"simulatedData_{name}.tsv", sep="\t")["simulation"]
    return hj.read_petab(folder / f"{name}.yaml"), stated


@pytest.mark.slow
def test_the_simulations_of_rahman():
    problem, stated = benchmark("Rahman_MBS2016")
    np.testing.assert_allclose(problem.simulations()["simulation"], stated, rtol=2e-7)


@pytest.mark.slow
def test_the_simulations_of_perelson():
    problem, stated = benchmark("Perelson_Science1996")
    table = problem.simulations()
    burst, targets, c, delta, k = (problem.nominal[name] for name in ("NN", "T0", "c", "delta", "K0"))
    rates = np.array([[-delta, k * targets, 0], [0, -c, 0], [burst * delta, 0, -c]])
    expected = [(linalg.expm(rates * t) @ [15061.32075, 1.86e6, 0])[1:].sum() for t in table["time"]]
    np.testing.assert_allclose(table["simulation"], expected, rtol=1e-7)

    def errors(rates):
        return problem.simulations({"c": rates[0], "delta": rates[1]})["simulation"] / stated - 1

    # The stated values were not computed at the nominal c and delta, but one other pair gives all 16.
    assert np.abs(optimize.least_squares(errors, [c, delta], diff_step=1e-5).fun).max() < 1e-7


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["Perelson_Science1996", "Rahman_MBS2016"])
def test_the_hiv_problems_fit_at_least_as_well_as_their_nominal_values(name):
    problem = benchmark(name)[0]
    result = problem.fit(starts=8)
    assert result.converged and result.log_likelihood >= problem.log_likelihood()
    assert result.log_likelihood == pytest.approx(problem.log_likelihood(result.params), abs=1e-9)
    hj.write_report("page.html", result)
    assert name in Path("page.html").read_text("utf-8")
