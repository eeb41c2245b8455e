"""The figures of a paper: the data that each one draws, and its labels."""

import pickle
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import SIR, model_of

import hivjax as hj

TIMES = np.arange(0, 40.0, 2)
EPIDEMIC = model_of(
    SIR
    + """
[outputs]
share = { value = "I / 1000", unit = "share", label = "Prevalence" }
cost = { value = "3 * I", unit = "US$", label = '$\\nonsense$' }
"""
)
PATCHES = hj.Model(
    lambda t, y, p: {"loss": hj.Flow("I", None, p.mu * y.I), "fading": hj.Flow("V", None, y.V)},
    strata={"x": 3, "sex": ["f", "m"]},
    initial={"I[x]": np.array([1.0, 2, 4]), "V[x, sex]": np.arange(1.0, 7).reshape(3, 2)},
    parameters={"mu[x]": np.array([0.1, 0.2, 0.3])},
)


@pytest.fixture(scope="module")
def runs():
    return hj.simulate(EPIDEMIC, {"beta": [0.5, 0.75, 1.0], "gamma": [0.25, 0.25, 0.5]}, TIMES)


def legend(ax):
    ax.figure.draw_without_rendering()  # which parses all the mathematics
    return [text.get_text() for text in ax.get_legend().texts]


def test_several_outputs_together():
    sol = hj.simulate(EPIDEMIC, times=TIMES[::-1])
    ax = hj.plot.trajectories(sol, ["I", "R"], unit="persons")
    assert (legend(ax), ax.get_ylabel()) == (["$I$", "$R$"], "$I$, $R$ (persons)")
    for line, name in zip(ax.lines, "IR", strict=True):
        assert_array_equal(line.get_data(), [TIMES, sol[name][::-1]])
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()
    mixed = hj.plot.trajectories(sol, ["I", "share", "cost"])
    assert legend(mixed) == ["$I$", "Prevalence (share)", r"\$\nonsense\$ (US\$)"]
    hj.plot.save(ax, "both.pdf")
    assert b"/FontFile2" in Path("both.pdf").read_bytes() and b"/Type3" not in Path("both.pdf").read_bytes()


def test_groups_do_not_repeat_the_label_of_their_axis():
    model = hj.Model(
        lambda t, y, p: {"loss": hj.Flow("I", None, y.I)},
        strata={"sex": ["f", "m"]},
        initial={"I[sex]": np.array([1.0, 2])},
        outputs={"twice[sex]": hj.Output(lambda t, y, p: 2 * y.I, label="Twice as many")},
    )
    ax = hj.plot.trajectories(hj.simulate(model, times=[0, 1]), "twice")
    assert (ax.get_ylabel(), legend(ax), ax.lines[1].get_ydata()[0]) == ("Twice as many", ["f", "m"], 4)


def test_an_ensemble_has_a_median_and_bands_for_each_output(runs):
    ax = hj.plot.trajectories(runs, ["I", "R"])
    assert_allclose([line.get_ydata() for line in ax.lines], [np.median(runs[name], axis=0) for name in "IR"])
    widest = ax.collections[2].get_paths()[0].vertices[:, 1]
    assert widest.max() == pytest.approx(np.quantile(runs["R"], 0.975, axis=0).max())


def test_a_summary_without_a_median_shows_its_mean():
    summary = hj.summarize(EPIDEMIC, {"beta": [0.5, 0.75, 1.0]}, TIMES, quantiles=[0.1, 0.9])
    ax = hj.plot.trajectories(summary, "I")
    assert legend(ax) == ["80% of members", "mean"]
    assert_array_equal(ax.lines[0].get_ydata(), summary.mean["I"])
    with pytest.raises(hj.HivjaxError, match="a summary does not keep"):
        hj.plot.trajectories(summary, "I", by="beta")


def test_a_curve_for_each_value(runs):
    ax = hj.plot.trajectories(pickle.loads(pickle.dumps(runs)), "I", by="beta")
    assert legend(ax) == [r"$\beta$ = 0.5", r"$\beta$ = 0.75", r"$\beta$ = 1"]
    assert_array_equal([line.get_ydata() for line in ax.lines], runs["I"])
    both = hj.plot.trajectories(runs, ["I", "R"], by=["beta", "gamma"])
    assert legend(both)[4] == r"$R$, $\beta$ = 0.75, $\gamma$ = 0.25"
    assert_array_equal(both.lines[4].get_ydata(), runs["R"][1])


def test_the_labels_of_starts_close_values_and_entries():
    sol = hj.simulate(EPIDEMIC, times=TIMES + 2000, t0=2000, initial={"I": [1.00001, 1.00002, 20000]})
    labels = legend(hj.plot.trajectories(sol, "I", by="I.initial"))
    assert labels == ["$I$(2000) = 1.00001", "$I$(2000) = 1.00002", "$I$(2000) = 20000"]
    sol = hj.simulate(PATCHES, {"mu[2]": [0.5, 0.7]}, TIMES)
    assert legend(hj.plot.trajectories(sol, "I[2]", by="mu[2]")) == [r"$\mu$[2] = 0.5", r"$\mu$[2] = 0.7"]
    with pytest.raises(hj.HivjaxError, match=r"such as 'mu\[1\]'"):
        hj.plot.trajectories(sol, "I[2]", by="mu")


def test_a_failed_member_is_left_out_aloud():
    model = hj.Model(lambda t, y, p: {"use": hj.Flow("x", None, p.k)}, initial={"x": 1.0}, parameters={"k": 0.1})
    with pytest.warns(hj.HivjaxWarning):
        sol = hj.simulate(model, {"k": [5, 0.1]}, [0, 1])
    with pytest.warns(hj.HivjaxWarning, match="left out of the figure"):
        ax = hj.plot.trajectories(sol, "x", by="k")
    assert legend(ax) == ["$k$ = 0.1"] and ax.lines[0].get_ydata() == pytest.approx([1, 0.9])


def test_a_phase_plane_from_several_starts():
    model = hj.load_model("sica")
    sol = hj.simulate(model, times=TIMES, initial={"S": [100, 20], "I": [10, 30]})
    ax = hj.plot.phase(sol, "S", ["I", "C"], unit="persons", equilibria=hj.equilibria(model))
    *paths, healthy, endemic = ax.lines
    assert_allclose([path.get_data() for path in paths], np.stack([sol["S"], sol["I"] + sol["C"]], axis=1))
    # Silva and Torres's equilibria.
    assert_allclose([healthy.get_xydata()[0], endemic.get_xydata()[0]], [[140, 0], [76.582, 42.313]], atol=1e-3)
    assert legend(ax) == ["unstable equilibrium", "stable equilibrium"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$S$ (persons)", "$I$ + $C$ (persons)")


def test_arrowheads_point_forward_in_time(runs):
    ax = hj.plot.phase(runs, "S", "R", by="beta")
    assert legend(ax)[0] == r"$\beta$ = 0.5"
    assert [np.sign(np.subtract(head.xy, head.xyann)).tolist() for head in ax.texts] == [[-1, 1]] * 3


def test_a_heat_map_over_a_stratum():
    times = np.array([2.0, 0, 1])
    sol = hj.simulate(PATCHES, times=times)
    ax = hj.plot.heatmap(sol, "I")
    expected = np.array([[1], [2], [4]]) * np.exp(-np.outer([0.1, 0.2, 0.3], np.sort(times)))
    assert_allclose(ax.collections[0].get_array(), expected, rtol=1e-5)
    assert (ax.get_ylabel(), [label.get_text() for label in ax.get_yticklabels()]) == ("$x$", ["1", "2", "3"])
    ax = hj.plot.heatmap(sol, "V[2, sex]", log=True)
    assert ax.get_ylabel() == "sex" and ax.collections[0].get_array()[:, 0].tolist() == [3, 4]
    with pytest.raises(hj.HivjaxError, match=r"2 strata.*'V\[1, sex\]'"):
        hj.plot.heatmap(sol, "V")
    with pytest.raises(hj.HivjaxError, match="member must be"):
        hj.plot.heatmap(sol, "I", member=1)


def test_a_branch_against_r0_when_that_is_not_linear_in_the_parameter():
    model = hj.Model(
        lambda t, y, p: {
            "infection": hj.Flow("S", "I", y.S * y.I / 100, new_infection=True),
            "recovery": hj.Flow("I", "S", p.gamma * y.I),
        },
        initial={"S": 99.0, "I": 1.0},
        parameters={"gamma": 0.5, "idle": 1.0},
        infected=["I"],
    )
    table = hj.bifurcation(model, "gamma", [0.25, 2])
    ax = hj.plot.bifurcation(table, "I", against="R0", unit="persons")
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    r0, infected = lines["endemic, stable"].T
    assert len(r0) > 10 and r0.max() == pytest.approx(4)
    assert_allclose(infected, 100 * (1 - 1 / r0), atol=1e-3)
    assert_allclose(lines["forward bifurcation"], [[1, 0]], atol=1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$R_{0}$", "$I$ at equilibrium (persons)")
    assert hj.plot.bifurcation(table, "I").get_xlabel() == r"$\gamma$"
    with pytest.raises(hj.HivjaxError, match="Unknown horizontal axis"):
        hj.plot.bifurcation(table, "I", against="S")
    with pytest.raises(hj.HivjaxError, match="R0 does not change with idle"):
        hj.plot.bifurcation(hj.bifurcation(model, "idle", [1, 2]), "I", against="R0")


def test_thresholds_against_a_parameter():
    found = hj.thresholds(EPIDEMIC, {"gamma": [1, 0.25, 0.5]}, names=["R0"])
    ax = hj.plot.thresholds(found, "gamma", [1, 0.25, 0.5], unit="1/year")
    assert_allclose(ax.lines[0].get_data(), [[0.25, 0.5, 1], [2, 1, 0.5]])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.lines[1].get_ydata()[0]) == (r"$\gamma$ (1/year)", "$R_{0}$", 1)
    with pytest.raises(hj.HivjaxError, match="one list of values of 'gamma'"):
        hj.plot.thresholds(found, "gamma", [1, 2])


def test_profiles_are_those_of_a_straight_line():
    model = hj.Model(
        lambda t, y, p: {"growth": hj.Flow(None, "x", p.beta)}, initial={"x": 20.0}, parameters={"beta": 2.0}
    )
    t = np.arange(1.0, 13)
    seen = 20 + 2 * t + np.random.default_rng(0).normal(size=len(t))
    result = hj.fit(model, {"x": hj.Series(t, seen)}, ["beta", "x.initial"], likelihood="normal", starts=2)
    slope, start = hj.plot.profile(result).figure.axes
    curve, limit, estimate = slope.lines
    betas, falls = curve.get_data()
    squares = np.var(seen - betas[:, None] * t, axis=1)  # with the best start for each
    assert_allclose(falls, len(t) / 2 * np.log(squares / squares.min()), atol=0.01)
    assert estimate.get_xdata()[0] == pytest.approx(np.polyfit(t, seen, 1)[0], rel=1e-4)
    assert np.interp(result.profile("beta")["beta"], betas, falls) == pytest.approx(limit.get_ydata(), rel=0.01)
    assert (slope.get_xlabel(), start.get_xlabel()) == (r"$\beta$", r"$x_{\mathrm{initial}}$")
    with pytest.raises(hj.HivjaxError, match="`ax` has room for one"):
        hj.plot.profile(result, ax=slope)


@pytest.mark.parametrize(
    "figure, message",
    [
        (lambda sol: hj.plot.trajectories(sol, []), "list of different names"),
        (lambda sol: hj.plot.trajectories(sol, ["I", "Q"]), "Unknown output 'Q'"),
        (lambda sol: hj.plot.trajectories(sol, "I", "R"), "`ax` must be"),
        (lambda sol: hj.plot.trajectories(EPIDEMIC, "I"), "not a Model"),
        (lambda sol: hj.plot.trajectories(sol, "I", by="bta"), "Did you mean 'beta'"),
        (lambda sol: hj.plot.trajectories(sol, "I", by="gamma"), "same gamma"),
        (lambda sol: hj.plot.trajectories(jax.tree.map(np.asarray, sol), "I", by="beta"), "JAX transformation"),
        (lambda sol: hj.plot.trajectories(hj.simulate(EPIDEMIC, times=TIMES), "I", by="beta"), "one run"),
        (lambda sol: hj.plot.phase(sol, "S", "I", equilibria={"S": 1}), "from `hj.equilibria`"),
        (lambda sol: hj.plot.phase(hj.simulate(PATCHES, times=TIMES), "I", "I[1]"), "has groups"),
        (lambda sol: hj.plot.heatmap(sol, "I"), "one number at each time"),
        (lambda sol: hj.plot.profile(sol), "not of a Solution"),
    ],
)
def test_what_is_refused(runs, figure, message):
    with pytest.raises(hj.HivjaxError, match=message):
        figure(runs)
    assert not plt.get_fignums()
