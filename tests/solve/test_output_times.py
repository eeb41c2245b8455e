"""An output has the value that its expression gives at the very time that was asked for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import model_of

import hivjax as hj

FORMULAS = {
    "floor(t)": np.floor,
    "ceil(t)": np.ceil,
    "mod(t, 2)": lambda t: t % 2,
    "t <= 0": lambda t: t <= 0,
    "t > 5": lambda t: t > 5,
    "t == 5": lambda t: t == 5,
    "sqrt(t)": np.sqrt,
    "gain": lambda t: 1 + (t > 3),
    "cover": lambda t: t >= 4,
    "doses": lambda t: t >= 2,
}
MODEL = """
{head}
[initial]
X = 0
doses = 0
[parameters]
cover = {{ step = {{ before = 0, after = 1, at = 4 }} }}
[flows]
gain = {{ to = "X", rate = "1 + (t > 3){more}" }}
[pulses]
dose = {{ {timing}, set = {{ doses = "1" }} }}
[outputs]
"""


@pytest.mark.parametrize(
    ("parts", "options"),
    [
        ({}, {}),
        pytest.param({"more": " + (X < -1)", "timing": 'when = "floor(t) > 1"'}, {}, marks=pytest.mark.slow),
        pytest.param({}, {"times": np.arange(0, 6, 1 / 64)}, marks=pytest.mark.slow),
        pytest.param({"head": "switches = [5]"}, {"t0": -0.7}, marks=pytest.mark.slow),
        pytest.param({"head": "discrete = 0.5"}, {}, marks=pytest.mark.slow),
        pytest.param({"timing": 'when = "t == 2"'}, {}, marks=pytest.mark.slow),
        pytest.param({}, {"dtype": "float32"}, marks=pytest.mark.slow),
    ],
    ids=["grid", "own steps", "interpolated", "later origin", "map", "meeting", "float32"],
)
def test_whatever_else_the_model_holds(parts, options):
    outputs = "".join(f'out{i} = "{text}"\n' for i, text in enumerate(FORMULAS))
    model = model_of(MODEL.format(**{"head": "", "more": "", "timing": "at = 2"} | parts) + outputs)
    sol = hj.simulate(model, **{"times": np.arange(7.0)} | options)
    for i, (text, formula) in enumerate(FORMULAS.items()):
        np.testing.assert_allclose(sol[f"out{i}"], formula(sol.t), rtol=1e-6, err_msg=text)
    np.testing.assert_array_equal(sol["gain"], 1 + (sol.t > 3))


def test_a_guarded_formula_keeps_its_gradient_at_the_start():
    model = hj.Model(
        lambda t, y, p: {"gain": hj.Flow(None, "X", p.r)},
        initial={"X": 0},
        parameters={"r": 2.0},
        outputs={"mean": lambda t, y, p: jnp.where(t > 0, p.r * y.X / t, 0) + p.r * jnp.floor(t)},
    )
    slope = jax.grad(lambda r: hj.simulate(model, {"r": r}, [0, 1, 2], dt=1)["mean"].sum())(2.0)
    assert slope == pytest.approx(4 + 4 + 3)


@pytest.mark.parametrize("when", ["every = 1", "at = [1, 2, 3]"])
def test_a_pulse_reads_its_own_time(when):
    pulse = f'{{ {when}, set = {{ X = "floor(t)", Y = "Y + (t >= 2) + 10 * (mod(t, 2) == 0) + 100 * (t > 2)" }} }}'
    model = model_of(f'initial = {{ X = 0, Y = 0 }}\nequations = {{ X = "0" }}\npulses = {{ dose = {pulse} }}')
    solution = hj.simulate(model, times=[1.5, 2.5, 3.5])
    np.testing.assert_array_equal([solution["X"], solution["Y"]], [[1, 2, 3], [0, 11, 112]])


def test_a_maps_rate_cannot_test_the_time_for_equality():
    text = 'discrete = 1\ninitial = {{ X = 0 }}\nequations = {{ X = "{}" }}'
    with pytest.raises(hj.HivjaxError, match="window of one step"):
        hj.simulate(model_of(text.format("mod(t, 7) == 0")), times=[15])
    for rate in ("mod(t, 7) < 1", "mod(floor(t), 7) == 0"):
        assert hj.simulate(model_of(text.format(rate)), times=[15])["X"][0] == pytest.approx(3)
