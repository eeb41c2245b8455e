"""Strata in model files and in Python, against the same equations written for SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import assert_close, central_difference, model_of

import hivjax as hj
from hivjax.cli.main import run

STRATIFIED = """
infected = ["I"]
[strata]
risk = ["high", "low"]
stage = 3
[initial]
"S[risk]" = [95, 900]
"I[risk, stage]" = [[5, 0, 0], [0, 0, 0]]
[parameters]
"mixing[risk, risk]" = [[0.6, 0.2], [0.02, 0.05]]
"exit[stage]" = { value = [4, 0.2, 0.5], min = 0 }
mu = 0.02
[define]
"N[r]" = "S[r] + sum(I[r, k], k)"
"force[r]" = "sum(mixing[r, q] * sum(I[q, k], k) / N[q], q)"
[flows]
infection = { from = "S[r]", to = "I[r, 1]", rate = "force[r] * S[r]", new_infection = true }
progression = { from = "I[r, k]", to = "I[r, k + 1]", rate = "exit[k] * I[r, k]" }
deaths = { from = "I[r, 3]", rate = "exit[3] * I[r, 3]" }
[outputs]
"prevalence[r]" = "1 - S[r] / N[r]"
"""
MODEL = model_of(STRATIFIED)
MIXING = np.array([[0.6, 0.2], [0.02, 0.05]])
EXIT = np.array([4, 0.2, 0.5])
TIMES = [0.0, 5, 20]
SMALL = '[strata]\nrisk = ["high", "low"]\nstage = 3\n[initial]\n"x[risk, stage]" = [[1, 2, 3], [4, 5, 6]]\ny = 0\n'
X = np.array([[1.0, 2, 3], [4, 5, 6]])


def infected(mixing=MIXING, exit=EXIT, seed=5.0):
    def slope(t, y):
        S = y[:2]
        I = y[2:].reshape(2, 3)
        new = mixing @ (I.sum(1) / (S + I.sum(1))) * S
        return np.concatenate([-new, (np.column_stack([new, (exit * I)[:, :-1]]) - exit * I).ravel()])

    start = [95, 900, seed, 0, 0, 0, 0, 0]
    return solve_ivp(slope, (0, 20), start, "DOP853", TIMES, rtol=1e-11, atol=1e-11).y[2:].T.reshape(-1, 2, 3)


def rate_of(text, name="x"):
    """The slope at the start, by one Euler step."""
    sol = hj.simulate(model_of("signed = true\n" + SMALL + text), times=[0, 1], dt=1, method="euler")
    return sol[name][1] - sol[name][0]


def test_a_stratified_file_and_its_labels():
    sol = hj.simulate(MODEL, times=TIMES)
    assert_close(sol["I"], infected(), 1e-6)
    assert_close(sol["I[low, 2]"], infected()[:, 1, 1], 1e-5)
    assert_close(sol["I[high,stage]"], infected()[:, 0], 1e-5)
    assert_close(sol["cumulative_infection[low]"], 900 - sol["S"][:, 1], 1e-5)
    assert {"S[low]", "I[high, 3]", "prevalence[high]"} <= set(sol.to_pandas())
    assert sol.to_xarray()["I"].sel(risk="low", stage="2").values.tolist() == sol["I"][:, 1, 1].tolist()
    legend = hj.plot.trajectories(sol, "S").get_legend()
    assert [text.get_text() for text in legend.texts] == ["$S$[high]", "$S$[low]"]


def test_the_same_model_in_python():
    def flows(t, y, p):
        new = p.mixing @ (y.I.sum(1) / (y.S + y.I.sum(1))) * y.S
        arrivals = jnp.column_stack([new, (p.exit * y.I)[:, :-1]])
        return {"infection": hj.Flow("S", None, new), "course": hj.Flow(None, "I", arrivals - p.exit * y.I)}

    model = hj.Model(
        flows,
        strata={"risk": ["high", "low"], "stage": 3},
        initial={"S[risk]": [95, 900], "I[risk, stage]": 0},
        parameters={"mixing[risk, risk]": MIXING, "exit[stage]": EXIT},
    )
    sol = hj.simulate(model, times=TIMES, initial={"I[high, 1]": 5}, outputs=["I", "infection[low]"])
    assert_close(sol["I"], infected(), 1e-6)
    assert list(sol.to_pandas())[-2:] == ["I[low, 3]", "infection[low]"]


def test_entries_can_be_set_varied_and_differentiated():
    sol = hj.simulate(MODEL, {"exit[2]": [0.2, 0.4], "mixing[high, low]": 0.3, "I.initial[high, 1]": 7}, TIMES)
    assert_close(sol["I"][1], infected(np.array([[0.6, 0.3], [0.02, 0.05]]), np.array([4, 0.4, 0.5]), 7), 1e-6)
    expected = central_difference(lambda x: infected(exit=np.array([4, x, 0.5]))[-1, 1, 1], 0.2)
    assert hj.derivatives(MODEL, "final:I[low, 2]", times=[20])["exit[2]"] == pytest.approx(expected, rel=1e-5)
    by_jax = jax.grad(lambda x: hj.simulate(MODEL, {"exit[2]": x}, [20])["I[low, 2]"][0])(0.2)
    assert by_jax == pytest.approx(expected, rel=1e-5)
    with pytest.raises(hj.HivjaxError, match=r"'exit\[2\]' is -1"):
        MODEL.replace({"exit[2]": -1})
    with pytest.raises(hj.HivjaxError, match="'hihg' is not a label of risk. Did you mean 'high'"):
        MODEL.replace({"mixing[hihg, low]": 1})


def test_r0_is_that_of_the_next_generation_matrix():
    sizes = np.array([95.0, 900])
    matrix = MIXING * sizes[:, None] / sizes * (1 / EXIT).sum()
    assert hj.r0(MODEL) == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-8)


def test_labels_on_the_command_line(tmp_path, capsys):
    (tmp_path / "m.toml").write_text(STRATIFIED)
    assert (
        run(["simulate", "m.toml", "--set", "exit[1]=3", "--vary", "mixing[high,low]=0.1:0.3", "--members", "8"]) == 0
    )
    assert "I[high, 2]" in capsys.readouterr().out
    assert run(["sensitivity", "m.toml", "--of", "final:I[low, 2]", "--until", "20"]) == 0
    assert "mixing[low, high]" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('[equations]\n"x[r, k]" = "x[r, k - 1] - x[r, k]"', [[-1, -1, -1], [-4, -1, -1]]),
        ('[equations]\n"x[r, k]" = "x[r, k - 1] - x[r, k]"\n"x[r, 1]" = "7"', [[7, -1, -1], [7, -1, -1]]),
        ('[equations]\n"x[r, k + 1]" = "x[r, k]"', [[0, 1, 2], [0, 4, 5]]),
        ('[equations]\n"x[low, k]" = "k * sum(x[q, j] * (j == k), q, j)"', [[0, 0, 0], [5, 14, 27]]),
        ('[equations]\n"x[r, k]" = "(r == low) / x[r, k + 2]"', [[0, 0, 0], [1 / 6, 0, 0]]),
        ('[flows]\nmove = { from = "x[r, k]", to = "x[q, k]", rate = "x[r, k]" }', [[3, 3, 3], [-3, -3, -3]]),
        ('[flows]\nback = { from = "x[r, k]", to = "x[r, 1]", rate = "1" }', [[2, -1, -1], [2, -1, -1]]),
        ('[flows]\nout = { from = "x[high, k]", to = "y", rate = "sum(x)" }', [[-21, -21, -21], [0, 0, 0]]),
        ('[define]\n"z[high]" = "1"\n"z[low]" = "x[low, 2]"\n[equations]\n"x[r, k]" = "z[r]"', [[1] * 3, [5] * 3]),
        (
            '[define]\n"d[k, j]" = "x[low, k] * x[high, j]"\n[equations]\n"x[high, k]" = "d[k, k]"',
            [[4, 10, 18], [0] * 3],
        ),
        ('[pulses]\ncut = { at = 0.5, set = { "x[high, k]" = "x[low, k]" } }', [[3, 3, 3], [0, 0, 0]]),
        (
            '[history]\n"x[r, k]" = "k"\n[equations]\n"x[r, k]" = "lag(x[r, k], 2) + lag(2 * x[low, k], 3)"',
            [[3, 6, 9]] * 2,
        ),
        (
            '[parameters]\n"b[risk]" = { step = { before = [1, 2], after = 0, at = 5 } }\n'
            '[equations]\n"x[r, 2]" = "b[r]"',
            [[0, 1, 0], [0, 2, 0]],
        ),
    ],
)
def test_what_indices_mean(text, expected):
    np.testing.assert_allclose(rate_of(text), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[equations]\n"x[hihg, k]" = "1"', r"\[equations\] x\[hihg, k\].*Did you mean 'high'"),
        ('[equations]\n"x[r, k]" = "x[k, r]"', "stands for both"),
        ('[equations]\n"x[r, 4]" = "1"', "'4' is neither a label of stage"),
        ('[equations]\ny = "x[r, 1]"', "nothing runs over 'r'"),
        ('[equations]\ny = "x"', r"takes 2 indices.*sum\(x\)"),
        ('[equations]\ny = "sum(x[high, 1], k)"', "no index in it uses"),
        ('[equations]\n"x[r, k]" = "1"\n"x[low, 1]" = "2"', "same entry"),
        ('[define]\n"z[high]" = "1"\n[equations]\ny = "1"', r"z\[low\] has no formula"),
        ('[parameters]\n"b[stage]" = [1, 2]\n[equations]\ny = "1"', r"\[parameters\] b\[stage\].*shape 3"),
        ('[parameters]\n"b[age]" = 1\n[equations]\ny = "1"', "Unknown stratum 'age'"),
        ('[parameters]\n"b[risk]" = 1\n[equations]\n"x[r, k]" = "lag(y, b[r])"', "one number"),
    ],
)
def test_mistakes_name_their_entry(text, message):
    with pytest.raises(hj.HivjaxError, match=message):
        model_of(SMALL + text)


def test_the_program_does_not_grow_with_the_strata_and_there_is_a_limit():
    def text(groups):
        return f"""[strata]\ng = {groups}\n[initial]\n"x[g]" = 1\n"z[g]" = 0\n[parameters]\na = 1
[flows]\nageing = {{ from = "x[i]", to = "x[i + 1]", rate = "a * x[i] / sum(x)" }}"""

    def length(groups):
        model = model_of(text(groups))
        return str(jax.make_jaxpr(lambda a: hj.simulate(model, {"a": a}, [1], dt=0.5)["x"])(1.0)).count(" = ")

    assert length(1000) < 1.1 * length(100)  # a longer sum is added up in one more round
    assert length(5000) == length(10_000)
    with pytest.raises(hj.HivjaxError, match="30,000 states. The limit is 20,000"):
        model_of(text(15_000))


def test_partnerships_balance_in_the_catalogue_model():
    """With one chance of transmission and one prevalence, each sex acquires as many infections as the other."""
    model = hj.load_model("risk_groups").replace({"beta": 0.05, "compromise": 0.2})
    by_sex = hj.simulate(model, times=[0.0, 1], outputs=["infection"])["infection"][0].sum(1)
    assert by_sex[0] == pytest.approx(by_sex[1], rel=1e-12)


def test_one_entry_is_fitted_to_one_entry(tmp_path):
    times = np.linspace(1, 20, 12)
    data = hj.synthesize(MODEL, "I[low, 2]", times, params={"exit[2]": 0.3}, spread=1e-4)
    fit = hj.fit(MODEL, {"I[low,2]": data}, free=["exit[2]"], starts=2)
    fit.save("fit.json")
    assert hj.load_fit("fit.json").params == {"exit[2]": pytest.approx(0.3, rel=1e-3)}
    assert fit.model.parameters["exit"].value == pytest.approx([4, 0.3, 0.5], rel=1e-3)
