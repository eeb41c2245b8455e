"""A Change, and a coefficient for one entry, against closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SIR, model_of

import hivjax as hj

TIMES = np.array([1.0, 2, 3, 4, 6])
# Each compartment counts its rate, so it is the integral of that rate.
COUNTERS = """
[strata]
risk = ["high", "low"]
[initial]
X = 0
Y = "k"
"Z[risk]" = 0
W = 0
[parameters]
k = { value = 2, min = 0, max = 10 }
"r[risk]" = [3, 1]
wave = { sinusoid = { mean = 2, amplitude = 1, period = 4 }, min = 0, max = 4 }
[equations]
X = "k"
Y = "initial(Y)"
"Z[q]" = "r[q]"
W = "wave"
"""


def run(params, name):
    return hj.simulate(model_of(COUNTERS), params, TIMES)[name]


def within(first, last=np.inf):
    """How long each of TIMES has been in that span."""
    return np.clip(TIMES, first, last) - first


def test_changes_act_in_the_order_of_their_times_on_each_members_own_value():
    own = np.array([1.0, 2, 4])[:, None]
    to = np.array([5.0, 6, 7])
    changes = [hj.Change(3, factor=0.5), hj.Change(2, to=to, until=4)]
    model = model_of(COUNTERS).replace({"k": changes})
    solution = hj.simulate(model, {"k": own[:, 0]}, TIMES)
    expected = own * (within(0, 2) + 0.5 * within(4)) + to[:, None] * (within(2, 3) + 0.5 * within(3, 4))
    np.testing.assert_allclose(solution["X"], expected, rtol=1e-9)
    np.testing.assert_allclose(solution["Y"], own * (1 + TIMES), rtol=1e-9, err_msg="the start has its own value")


def test_an_entry_takes_a_change_or_a_coefficient():
    changes = {"r[high]": hj.Step(3, 5, at=2), "r": hj.Change(4, factor=[2, 0]), "r.high.after": hj.Change(3, to=7)}
    found = run(changes, "Z")
    expected = 3 * within(0, 2) + 5 * within(2, 3) + 7 * within(3, 4) + 14 * within(4)
    np.testing.assert_allclose(found[:, 0], expected, rtol=1e-9)
    np.testing.assert_allclose(found[:, 1], within(0, 4), rtol=1e-9)


@pytest.mark.parametrize("name", ["wave", "wave.mean"])
def test_a_coefficient_or_one_of_its_numbers(name):
    def swing(t):
        return (1 - np.cos(np.pi * t / 2)) * 2 / np.pi

    later = np.maximum(TIMES, 3)
    expected = 2 * TIMES + swing(TIMES) - 0.25 * (2 * within(3) + (name == "wave") * (swing(later) - swing(3)))
    np.testing.assert_allclose(run({name: hj.Change(3, factor=0.75)}, "W"), expected, rtol=2e-6)


@pytest.mark.slow
def test_a_change_in_a_season_leaves_no_threshold():
    seasonal = model_of(SIR).replace({"beta": hj.Sinusoid(0.5, 0.1)})
    with pytest.raises(hj.NoThresholdError):
        hj.r0(seasonal, {"beta.mean": hj.Change(3, factor=0.5)})
    np.testing.assert_allclose(hj.r0(seasonal, {"beta.mean": hj.Change(3, factor=0.5)}, at=4), 1, rtol=1e-9)


@pytest.mark.slow
def test_derivatives_by_its_size_and_its_time():
    def total(factor, at):
        return hj.simulate(model_of(COUNTERS), {"k": hj.Change(at, factor=factor)}, [6.0], dt=0.5)["X"][0]

    np.testing.assert_allclose(jax.grad(total, (0, 1))(0.25, 2.2), [2 * 3.8, 2 * 0.75], rtol=1e-9)


def test_in_a_map_it_waits_for_a_step_to_start():
    model = hj.Model(
        lambda t, y, p: {"in": hj.Flow(None, "X", p.k)}, initial={"X": 0}, parameters={"k": 1.0}, discrete=1
    )
    found = hj.simulate(model, {"k": hj.Change([2, 1.5], to=0, until=[4, 4.5])}, [6])["X"]
    np.testing.assert_allclose(found[:, 0], [4, 3])


@pytest.mark.slow
def test_a_function_of_age_and_a_pulse():
    def flows(t, y, p):
        return {"exit": hj.Flow("I", None, y.I.rate(p.eta))}

    model = hj.Model(
        flows,
        initial={"I": hj.AgeStructured(lambda age: jnp.exp(-age), max_age=10), "C": 0},
        parameters={"eta": hj.OfAge(lambda age, level: level + 0 * age, {"level": 0.2}), "gift": 1.0},
        pulses={"yearly": hj.Pulse(lambda t, y, p: {"C": y.C + p.gift}, every=1)},
    )
    solution = hj.simulate(model, {"eta": hj.Change(2, factor=3), "gift": hj.Change(2, to=10)}, [0, 3], rtol=1e-4)
    np.testing.assert_allclose(solution["I"][1] / solution["I"][0], np.exp(-1), rtol=1e-4)
    np.testing.assert_allclose(solution["C"][1], 21)


@pytest.mark.slow
def test_a_change_is_kept_by_files_pickles_formulas_and_fits():
    truth = model_of(SIR).replace({"beta": [hj.Change(8, factor=0.4, until=20), hj.Change(30, to=0.9)]})
    times = np.arange(1.0, 40)
    expected = hj.simulate(truth, times=times)["I"]
    for copy in (model_of(hj.model_text(truth)), pickle.loads(pickle.dumps(truth))):
        np.testing.assert_allclose(hj.simulate(copy, times=times)["I"], expected, rtol=1e-9)
    maths = hj.symbolic(truth, at=10)
    values = {"beta": 0.5, "gamma": 0.25, "beta.change": 1, "beta.change.factor": 0.4, "beta.change2": 0}
    assert float(maths.r0.subs({s: values.get(s.name, 7) for s in maths.r0.free_symbols})) == pytest.approx(0.8)

    guess = truth.replace({"beta": 0.6, "beta.change.factor": 0.7})
    data = {"I": hj.Series(times, expected, standard_error=0.1)}
    hj.fit(guess, data, ["beta", "beta.change.factor"], starts=2).save("fit.json")
    assert hj.load_fit("fit.json").params == pytest.approx({"beta": 0.5, "beta.change.factor": 0.4}, rel=1e-4)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (lambda: {"k": hj.Change(2)}, "either `to` or `factor`"),
        (lambda: {"k": hj.Change(2, to=1, until=2)}, "end after it begins"),
        (lambda: {"k": hj.Change(2, to=11)}, "outside its range"),
        (lambda: {"k": hj.Change(2, factor=[1, 6])}, "After its change, 'k' is 12 for member 1"),
        (lambda: {"wave": hj.Change(2, factor=1.5)}, "After its change, 'wave' is 4.5"),
        (lambda: {"wave.mean": hj.Change(2, to=0.5)}, "After its change, 'wave' is -0.5"),
        (lambda: {"k": [hj.Change([1, 3], to=1), hj.Change(2, to=0)]}, "one order for some members"),
        (lambda: {"k": hj.Change(2, to=1, until=3), "k.change.at": 4}, "must be later"),
        (lambda: {"k": hj.Change(-1, to=1)}, "outside the run"),
        (lambda: {"k": hj.Change(2026, to=1)}, "outside the run"),
        (lambda: {"X.initial": hj.Change(2, to=1)}, "only before the run"),
        (lambda: {"k[high]": hj.Change(2, to=1)}, "one number"),
        (lambda: {"r": hj.Change(2, to=np.ones((3, 3)))}, r"shape \(3, 3\)"),
        (lambda: {"k": [hj.Change(2, to=1), 3]}, "only changes"),
    ],
)
def test_a_bad_change_is_refused(params, message):
    with pytest.raises(hj.HivjaxError, match=message):
        run(params(), "X")


@pytest.mark.parametrize("name", ["tau", "width", "opening", "seed"])
def test_a_change_that_the_model_would_not_follow_is_refused(name):
    model = model_of("""
    [initial]
    X = "seed"
    [parameters]
    tau = 1
    width = 1
    opening = 3
    seed = 1
    [equations]
    X = "(t > opening) - 0.1 * lag(X, tau) - 0.1 * spread(X, density(exp(-s / width), 0, 2))"
    """)
    with pytest.raises(hj.HivjaxError, match="would do nothing" if name == "seed" else "cannot change during a run"):
        model.replace({name: hj.Change(2, factor=2)})
