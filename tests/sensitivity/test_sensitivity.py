import numpy as np
import pytest
from scipy import stats
from support import SIR, assert_close, central_difference, model_of

import hivjax as hj

SICA = hj.load_model("sica")
RANGES = {"beta": (0.001, 0.003), "mu": (0.01, 0.02), "phi": (0.5, 1.5)}
ISHIGAMI = model_of("""
signed = true
[initial]
y = "sin(a) + 7 * sin(b)^2 + 0.1 * c^4 * sin(a)"
[parameters]
a = 0
b = 0
c = 0
[equations]
y = "0"
""")
# y = t exp(-k t)
HUMP = model_of('[initial]\nx = 1\ny = 0\n[parameters]\nk = 0.7\n[equations]\nx = "-k * x"\ny = "x - k * y"')


def finite_elasticity(model, name, function):
    value = float(model.parameters[name].value)
    return central_difference(lambda x: function({name: x}), value, 1e-4) * value / function({})


@pytest.mark.parametrize(
    ("name", "threshold", "parameters"),
    [
        ("sica", "growth_rate", ["beta", "mu"]),
        ("vertical_delay", "growth_rate", ["tau", "delta"]),
        ("staged_vertical", "R0_permanence", ["mu.mean", "mu.amplitude"]),
        ("staged_vertical", "stability_margin", ["mu.mean", "Lambda.amplitude"]),
        ("vaccine", "R_star", ["beta1.amplitude", "mu"]),
        ("pulse_art", "R0", ["p", "T"]),
        ("pulse_art", "r_K1", ["p", "eta"]),
    ],
)
def test_elasticities_of_thresholds_match_finite_differences(name, threshold, parameters):
    model = hj.load_model(name)
    expected = {p: finite_elasticity(model, p, lambda v: hj.thresholds(model, v)[threshold]) for p in parameters}
    assert hj.elasticities(model, threshold, wrt=parameters) == pytest.approx(
        expected, rel=1e-3 if "margin" in threshold else 1e-5
    )


@pytest.mark.parametrize(
    ("name", "output", "parameter"),
    [
        ("sica", "I", "phi"),
        ("vertical_delay", "I", "tau"),
        ("staged_vertical", "I", "h"),
        ("vaccine", "I2", "beta1.amplitude"),
        ("pulse_art", "A", "T"),
    ],
)
def test_elasticities_of_trajectories_match_finite_differences(name, output, parameter):
    model = hj.load_model(name)
    options = {"times": [3.0, 17.0], "dt": 0.2}
    expected = finite_elasticity(model, parameter, lambda v: hj.simulate(model, v, **options)[output])
    assert_close(hj.elasticities(model, output, wrt=[parameter], **options)[parameter], expected, 1e-5)


def test_peak_and_its_time():
    for of in ("peak:y", "peak_time:y"):
        np.testing.assert_allclose(hj.elasticities(HUMP, of, {"k": [0.7, 1.1]}, times=[8], dt=0.1)["k"], -1, rtol=1e-6)


def test_a_peak_between_the_samples_is_reported_and_more_times_resolve_it():
    sets = {"k": [0.7, 150.0]}  # the second peaks at 0.007, and the samples are 0.01 apart
    with pytest.warns(hj.HivjaxWarning, match="In 1 of 2 runs the peak of y .* more than 801 times"):
        hj.elasticities(HUMP, "peak:y", sets, times=[8], dt=5e-4)
    with pytest.warns(hj.HivjaxWarning, match="too sharp"):
        hj.prcc(HUMP, "peak:y", {"k": (100, 200), "x.initial": (1, 2)}, 16, times=[8], dt=5e-4)
    found = hj.elasticities(HUMP, "peak:y", sets, times=np.linspace(0, 8, 16001), dt=5e-4)
    np.testing.assert_allclose(found["k"], -1, rtol=1e-5)


def test_designs():
    ranges = {
        "a": ("loguniform", 1, 100),
        "b": ("normal", 1, 2),
        "c": ("lognormal", 3, 0.5),
        "d": ("beta", 2, 5),
        "e": ("triangular", 0, 1, 4),
    }
    laws = [
        stats.loguniform(1, 100),
        stats.norm(1, 2),
        stats.lognorm(0.5, scale=3),
        stats.beta(2, 5),
        stats.triang(0.25, 0, 4),
    ]
    for design in ("lhs", "sobol"):
        for values, law in zip(hj.sample(ranges, 256, design=design).values(), laws):
            assert np.floor(256 * np.sort(law.cdf(values)) + 1e-7).tolist() == list(range(256))
    first, again, other = (hj.sample(ranges, 4, design="random", seed=seed)["a"].tolist() for seed in (1, 1, 2))
    assert first == again != other
    with pytest.raises(hj.HivjaxError, match="'a'.*ranges must rise"):
        hj.sample({"a": (2, 1)}, 4)


def test_sobol_indices_of_the_ishigami_function():
    result = hj.sobol(ISHIGAMI, "final:y", dict.fromkeys("abc", (-np.pi, np.pi)), 8192, times=[0])
    a = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2
    b = 49 / 8
    ac = 0.01 * np.pi**8 * 8 / 225
    for measure, parts in {"first": (a, b, 0), "total": (a + ac, b, ac)}.items():
        for name, part in zip("abc", parts):
            assert result.lower[measure][name] < part / (a + b + ac) < result.upper[measure][name]
            assert result[measure][name] == pytest.approx(part / (a + b + ac), abs=0.01)


def test_sobol_indices_match_salib():
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    problem = {"num_vars": 3, "names": list(RANGES), "bounds": list(RANGES.values())}
    runs = hj.simulate(SICA, dict(zip(RANGES, sample(problem, 1024, calc_second_order=False, seed=1).T)), [50])["I"][
        :, 0
    ]
    theirs = analyze(problem, np.array(runs), calc_second_order=False, seed=1)
    ours = hj.sobol(SICA, "I", RANGES, 1024, times=[50])
    for measure, key in (("first", "S1"), ("total", "ST")):
        for i, name in enumerate(RANGES):
            assert ours.lower[measure][name][0] < theirs[key][i] < ours.upper[measure][name][0]


def test_prcc_matches_correlated_residuals():
    sets = hj.sample(RANGES, 300)
    x = stats.rankdata(np.column_stack(list(sets.values())), axis=0)
    y = stats.rankdata(hj.r0(SICA, sets))
    result = hj.prcc(SICA, "R0", RANGES, 300)
    for i, name in enumerate(RANGES):
        others = np.column_stack([np.ones(300), np.delete(x, i, axis=1)])
        residuals = [v - others @ np.linalg.lstsq(others, v)[0] for v in (x[:, i], y)]
        assert result["prcc"][name] == pytest.approx(np.corrcoef(*residuals)[0, 1], abs=1e-10)
        # The same test is that of the parameter's slope in a regression on all the ranks.
        design = np.column_stack([x[:, i], others])
        slopes, squares = np.linalg.lstsq(design, y)[:2]
        freedom = 300 - design.shape[1]
        error = np.sqrt(squares[0] / freedom * np.linalg.inv(design.T @ design)[0, 0])
        assert result.p_values[name] == pytest.approx(2 * stats.t.sf(abs(slopes[0] / error), freedom), rel=1e-6, abs=0)
    assert list(result.to_pandas()["p_value"]) == list(result.p_values.values())


def test_failed_members_are_counted_and_reported():
    """Above a = 0.5 the infection multiplies without any new infections, and so has no R0."""
    model = model_of(SIR.replace("[flows]", 'a = 0\n[flows]\nmore = { to = "I", rate = "a * I / 2" }'))
    with pytest.warns(hj.HivjaxWarning, match="of 64 runs failed.*For the first, the infected do not decline"):
        result = hj.prcc(model, "R0", {"a": (0, 0.8)}, 64)
    assert result.failed == np.sum(hj.sample({"a": (0, 0.8)}, 64)["a"] > 0.5)


def test_scenarios_avert_what_the_final_size_relation_says():
    from scipy.optimize import brentq

    def infections(beta):
        return 990 - brentq(lambda S: S - 990 * np.exp(-beta / 0.25 * (1000 - S) / 1000), 0, 990)

    table = hj.compare(model_of(SIR), {"distancing": {"beta": 0.3}}, {"beta": [0.5, 0.6, 0.7]}, between=(0, 600))
    row = table.loc["distancing", "infections"]
    assert row["averted"] == pytest.approx(infections(0.6) - infections(0.3), rel=1e-5)
    assert row["lower"] < row["averted"] < row["upper"]
