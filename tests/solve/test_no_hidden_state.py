"""A result never depends on earlier calls."""

import math
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import compilations

import hivjax as hj


def decay(rate):
    return hj.Model(lambda t, y, p: {"loss": hj.Flow("y", None, rate() * y.y)}, initial={"y": 1})


def final(model, params=None):
    return hj.simulate(model, params, [1], dt=0.05)["y"][0]


@pytest.mark.parametrize("holder", [{0: 1.0}, np.ones(1), pd.Series([1.0])], ids=["dict", "array", "opaque"])
def test_a_changed_variable_is_seen_and_old_code_is_used_again(holder):
    model = decay(lambda: holder[0])
    assert final(model) == pytest.approx(math.exp(-1))
    holder[0] = 2.0
    assert final(model) == pytest.approx(math.exp(-2))
    holder[0] = 1.0
    with compilations() as seen:
        assert final(model) == pytest.approx(math.exp(-1))
    assert not seen


def test_a_function_that_is_passed_again_is_traced_again():
    scenario = types.SimpleNamespace(rate=1.0)
    model = hj.Model(lambda t, y, p: {"loss": hj.Flow("y", None, p.k * y.y)}, initial={"y": 1}, parameters={"k": 0})

    def rate(t):
        return scenario.rate + 0 * t

    first = hj.simulate(model, {"k": rate}, [1], dt=0.05)
    scenario.rate = 3.0
    assert final(model, {"k": rate}) == pytest.approx(math.exp(-3), rel=1e-6)
    with pytest.raises(hj.HivjaxError, match="has changed since"):
        first["loss"]


def test_traced_values_in_initial_states_pulses_and_histories():
    def last(x):
        model = hj.Model(
            lambda t, y, p, past: {"gain": hj.Flow(None, "y", past.y)},
            initial={"y": x[0]},
            history={"y": lambda t: x[1]},
            delays={"y": hj.lag("y", 2.0)},
            pulses={"cut": hj.Pulse(lambda t, y: {"y": x[2] * y.y}, at=[0.5])},
        )
        return final(model)

    x = jnp.array([1.0, 2.0, 3.0])  # y(1) = x2 (x0 + x1 / 2) + x1 / 2
    np.testing.assert_allclose(jax.jit(jax.grad(last))(x), [3, 2, 2], rtol=1e-9)


def test_a_variant_keeps_its_own_values_and_shares_its_code():
    model = hj.Model(lambda t, y, p: {"gain": hj.Flow(None, "y", p.k)}, initial={"y": 0}, parameters={"k": 0})
    final(model, {"k": hj.Sinusoid(1, 0.5, period=50)})
    fast = model.replace({"k": hj.Sinusoid(1, 0.9, period=0.05)})
    with compilations() as seen:
        final(model, {"k": hj.Sinusoid(2, 0.5, period=40)})
    assert not seen
    sol = jax.jit(lambda model: hj.simulate(model, times=[20.0125]))(fast)
    assert sol["y"][0] == pytest.approx(20.0125 + 0.045 / (2 * math.pi), rel=1e-6)


def test_thread_local_settings_reach_the_tiles():
    model = hj.Model(lambda t, y, p: {"loss": hj.Flow("y", None, p.k * y.y)}, initial={"y": 1}, parameters={"k": 0})
    rates = np.linspace(0, 1, 2000)
    with jax.enable_x64(False):
        single = hj.simulate(model, {"k": rates}, [1], dt=0.1)["y"]
    double = hj.simulate(model, {"k": rates}, [1], dt=0.1)["y"]
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(single[:, 0], np.exp(-rates), rtol=1e-5)
