"""A declared map, by the tools that solve it, against its closed form x (1 + r h)^n."""

import jax
import numpy as np
import pytest
from support import model_of

import hivjax as hj

GROWTH = model_of("""
discrete = 0.5
[initial]
X = 2
[parameters]
r = { value = 0.4, min = 0, max = 2 }
[flows]
gain = { to = "X", rate = "r * X" }
""")


def test_values_between_steps_lie_on_a_line_and_a_change_waits_for_a_step():
    np.testing.assert_allclose(hj.simulate(GROWTH, times=[1, 1.25])["X"], [2 * 1.2**2, 2 * 1.2**2 * 1.1], rtol=1e-12)
    stopped = hj.simulate(GROWTH, {"r": hj.Step(0.4, 0, at=np.array([1.0, 1.2]))}, [3])
    np.testing.assert_allclose(stopped["X"][:, 0], [2 * 1.2**2, 2 * 1.2**3], rtol=1e-12)


def test_without_64_bit_mode_the_steps_are_the_same_or_are_refused():
    halve = hj.Pulse(lambda t, y, p: {"X": y.X / 2}, at=[3.3, 7.25, 9.7])
    with jax.enable_x64(False):
        model = hj.Model(
            lambda t, y, p: {"gain": hj.Flow(None, "X", 0.5 * y.X)}, initial={"X": 1}, pulses={"p": halve}, discrete=0.1
        )
        found = hj.simulate(model, times=[3.3, 9.7, 20])["X"]
        with pytest.raises(hj.HivjaxError, match="64-bit mode off"):
            hj.simulate(model, times=[2000], t0=1990)
    np.testing.assert_allclose(found, 1.05 ** np.array([33, 97, 200]) / [2, 8, 8], rtol=1e-4)


def test_derivatives_are_those_of_the_map():
    slope = 2 * 6 * 1.2**5 * 0.5
    assert jax.grad(lambda r: hj.simulate(GROWTH, {"r": r}, [3])["X"][0])(0.4) == pytest.approx(slope, rel=1e-10)
    for of in ("final:X", "peak:X"):
        assert hj.derivatives(GROWTH, of, times=[3])["r"] == pytest.approx(slope, rel=1e-10)


def test_a_fit_is_of_the_map_and_so_is_the_saved_one():
    steps = np.arange(1, 9)
    hj.fit(GROWTH, {"X": hj.Series(steps / 2, 2 * 1.35**steps)}, ["r"], starts=2).save("fit.json")
    fit = hj.load_fit("fit.json")
    assert fit.params["r"] == pytest.approx(0.7, rel=1e-6)
    assert fit.band("X", [5]).value[0] == pytest.approx(2 * 1.35**10, rel=1e-5)


@pytest.mark.parametrize("other", [{"method": "explicit"}, {"dt": 0.1}])
def test_another_stepper_is_refused(other):
    with pytest.raises(hj.HivjaxError, match="is a map"):
        hj.simulate(GROWTH, **other)
    with pytest.raises(hj.HivjaxError, match="is a map"):
        hj.fit(GROWTH, {"X": hj.Series([1, 2, 3], [3, 4, 6])}, ["r"], **other)
